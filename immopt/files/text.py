"""Reading a table from lines of text: choosing its section, and saying what was passed over."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from immopt.files import dialects, headers, sections, suspicions
from immopt.files.cells import MISSING, NUMBER, TEXT, Dialect
from immopt.files.columns import Reading, table_of, without
from immopt.files.decoding import encoding_of, lines_of
from immopt.files.dialects import Row
from immopt.files.sections import Section
from immopt.files.table import Table, of_matrix

LARGE = 2**18  # Bytes, from which the layout is taken from the two ends of a file.
_END = 2**15

Found = tuple[Table, list[str]]  # With the warnings about it.


def _listed(found: list[Section]) -> str:
    entries = [
        f"{k} ({f'{section.title}, ' if section.title else ''}line {section.rows[0].line}, {len(section.rows)} rows)"
        for k, section in enumerate(found[:6], 1)
    ]
    return ", ".join(entries) + ", …" * (len(found) > 6)


def _under_header(rows: list[Row], dialect: Dialect, line: int) -> list[Section]:
    """The table that follows the line which the user has named, with that line's names."""
    head = next((row for row in rows if row.line == line), None)
    found = sections.find([row for row in rows if row.line > line], dialect) if head else []
    if head is None or not found:
        raise ValueError(f"header={line}: that line is empty, or no numbers follow it")
    for section in found[:1]:
        names = headers.split(head, section.width, dialect)
        section.names = headers.fitted(names, section.rows, section.width, dialect) or []
        if not section.names:
            raise ValueError(
                f"header={line}: that line has {len(names)} names, and the rows have {section.width} columns"
            )
    return found[:1]


def _chosen(found: list[Section], dialect: Dialect, wanted: str | int | None) -> tuple[Section, list[str]]:
    best = max(found, key=lambda section: section.merit)
    tables = [s for s in found if s is best or (len(s.numeric) > 1 and len(s.rows) > 1 and s.rows[0].kinds[0] != TEXT)]
    parts = [part for section in tables for part in sections.blocks(section, dialect)]
    if wanted is None:
        if len(parts) == 1:
            return best, []
        rows = {row.line for row in best.rows}
        taken = [str(k) for k, part in enumerate(parts, 1) if part.rows[0].line in rows]
        what = (
            f"{', '.join(taken[:6])}{', …' * (len(taken) > 6)} were stacked"
            if len(taken) > 1
            else f"the longest, {taken[0]}, was read"
        )
        return best, [
            f"there are {len(parts)} blocks: {_listed(parts)}. Of these {what}; "
            "choose with section=, or stack alike ones with section='all'"
        ]
    if wanted == "all":
        alike = [section for section in tables if (section.numeric, section.width) == (best.numeric, best.width)]
        return dataclasses.replace(best, rows=[row for section in alike for row in section.rows]), []
    named = [part for part in parts if part.title.casefold() == str(wanted).casefold()]
    named = named or [part for k, part in enumerate(parts, 1) if str(k) == str(wanted)]
    if not named:
        raise ValueError(f"there is no section {wanted!r}; the sections are {_listed(parts)}")
    return named[0], []


def _layout(rows: list[Row], dialect: Dialect, reading: Reading) -> tuple[Section, list[str]]:
    found = _under_header(rows, dialect, reading.header) if reading.header else sections.find(rows, dialect)
    if not found:
        raise ValueError("the file holds no rows of numbers")
    section, notes = _chosen(found, dialect, reading.section)
    if reading.header == 0:
        section.names = []
    if reading.decimal is None and reading.delimiter is None and dialect.delimiter == ",":
        above = [row for row in section.above[-1:] if row.kinds]
        dialects.refuse_split_decimals(section.rows, dialect.split(above[0].text) if above else [])
    if skipped := sorted(set(section.skipped)):
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(
            f"skipped line {skipped[0].line} ({skipped[0].text.strip()[:40]!r}){more}, in or next to the table. "
            "If that is data, correct it; if not, a # before it says so"
        )
    return section, notes


def _warnings(table: Table, section: Section, rows: list[Row], reading: Reading) -> list[str]:
    return [text for text in suspicions.about(table, section, rows) if reading.header is None or "header=" not in text]


def of_rows(rows: list[Row], dialect: Dialect, reading: Reading) -> Found:
    section, notes = _layout(rows, dialect, reading)
    table = table_of(section, dialect, reading)
    return table, notes + _warnings(table, section, rows, reading)


def _rows(data: bytes, reading: Reading) -> tuple[list[Row], Dialect]:
    rows, dialect = dialects.rows_of(lines_of(data), reading.delimiter, reading.decimal)
    words = {code for code in reading.missing if isinstance(code, str)}
    for k, row in enumerate(rows if words else ()):
        if TEXT in row.kinds:  # A word that the user has named does not make its row a line of text.
            cells = zip(dialect.split(row.text), row.kinds, strict=True)
            rows[k] = row._replace(kinds="".join(MISSING if cell in words else kind for cell, kind in cells))
    return rows, dialect


def parse(data: bytes, reading: Reading) -> Found:
    return of_rows(*_rows(data, reading), reading)


def _count_lines(file: Any) -> int:
    file.seek(0)
    return 1 + sum(
        int(np.count_nonzero(np.frombuffer(piece, np.uint8) == 10)) for piece in iter(lambda: file.read(2**18), b"")
    )


def in_bulk(path: Any, reading: Reading) -> Found | None:
    """A large file of plain numbers, by NumPy's reader. None if anything in it needs a closer look."""
    with open(path, "rb") as file:
        head = file.read(_END).rpartition(b"\n")[0] + b"\n"
        file.seek(-_END, os.SEEK_END)
        tail = file.read().partition(b"\n")[2]
        if encoding_of(head) != "utf-8" or reading.section is not None or b"\r\r" in head:
            return None
        try:
            rows, dialect = _rows(head + tail, reading)
            section, notes = _layout(rows, dialect, reading)
            sample = table_of(section, dialect, reading)
        except ValueError:
            return None
        first, last, lines = section.rows[0].line, section.rows[-1].line, (head + tail).count(b"\n") + 1
        plain = {row.kinds for row in section.rows} == {NUMBER * len(sample.names)} and dialect.decimal == "."
        if (
            notes
            or not plain
            or not first <= head.count(b"\n") < last
            or any(column.fault for column in sample._columns)
        ):
            return None
        count = _count_lines(file) - (lines - last) - first + 1
    try:
        with warnings.catch_warnings(action="error"):  # It warns of a blank line, which may divide blocks.
            delimiter = None if dialect.delimiter == " " else dialect.delimiter
            matrix = np.loadtxt(
                path, float, None, delimiter, None, first - 1, ndmin=2, encoding="latin-1", max_rows=count
            )
    except (ValueError, Warning):
        return None
    if matrix.shape != (count, len(sample.names)) or any(map(np.isinf, (np.nanmin(matrix), np.nanmax(matrix)))):
        return None
    without(matrix, reading.missing, dialect)
    table = of_matrix(matrix, sample.names, range(first, first + count))
    return table, _warnings(table, section, rows, reading)
