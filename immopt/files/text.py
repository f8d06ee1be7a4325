"""Reading a table from lines of text: choosing its section, and saying what was passed over."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from immopt.files import dialects, headers, sections, suspicions
from immopt.files.cells import MISSING, NUMBER, TEXT, Dialect
from immopt.files.columns import Reading, columns_of
from immopt.files.decoding import Text, text_of
from immopt.files.dialects import Row
from immopt.files.headers import Header
from immopt.files.sections import Section
from immopt.files.table import Table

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
    found[0].header = headers.given(head, found[0].rows, found[0].width, dialect)
    return found[:1]


def _parts(found: list[Section], dialect: Dialect) -> tuple[Section, list[Section]]:
    """The best table, and all blocks that could be asked for.

    Rows that begin with words, above a table, are settings.
    """
    plain = [s for s in found if len(s.numeric) > 1 and len(s.rows) > 1 and not s.is_labelled]
    settings = [s for s in found if s.is_labelled and not s.names and plain and s.rows[0] < plain[-1].rows[0]]
    best = max(found, key=lambda section: (not any(section is other for other in settings), section.merit))

    def is_table(s: Section) -> bool:
        is_alike = s.rows[0] > best.rows[0] and s.width == best.width and len(s.rows) > 3
        return len(s.numeric) > 1 and len(s.rows) > 1 and (s.rows[0].kinds[0] != TEXT or is_alike)

    return best, [part for s in found if s is best or is_table(s) for part in sections.blocks(s, dialect)]


def _chosen(best: Section, parts: list[Section], wanted: str | int | None) -> tuple[Section, list[str]]:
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
        alike = [section for section in parts if (section.numeric, section.width) == (best.numeric, best.width)]
        return dataclasses.replace(best, rows=[row for section in alike for row in section.rows]), []
    named = [part for part in parts if part.title.casefold() == str(wanted).casefold()]
    named = named or [part for k, part in enumerate(parts, 1) if str(k) == str(wanted)]
    if not named:
        raise ValueError(f"there is no section {wanted!r}; the sections are {_listed(parts)}")
    return named[0], []


class Layout(NamedTuple):
    section: Section
    notes: list[str]
    parts: list[Section]  # All that could have been chosen.


def _named_lines(rows: list[Row], dialect: Dialect, reading: Reading) -> Section:
    if reading.section is not None:
        raise ValueError("lines= and section= both say where the data are; give one of them")
    section = sections.named([row for row in rows if row.line != reading.header], reading.lines, dialect)
    if reading.header:
        if (head := next((row for row in rows if row.line == reading.header), None)) is None:
            raise ValueError(f"header={reading.header}: that line is empty; say header=0")
        section.header = headers.given(head, section.rows, section.width, dialect)
    return section


def layout(rows: list[Row], dialect: Dialect, reading: Reading) -> Layout:
    notes: list[str] = []
    parts: list[Any] = []
    if reading.lines:
        section = _named_lines(rows, dialect, reading)
    else:
        found = _under_header(rows, dialect, reading.header) if reading.header else sections.find(rows, dialect)
        if not found:
            raise ValueError("the file holds no rows of numbers; if it does, say delimiter= and decimal=")
        best, parts = _parts(found, dialect)
        section, notes = _chosen(best, parts, reading.section)
    if reading.header == 0:
        section.header = Header([])
    if reading.decimal is None and reading.delimiter is None and dialect.delimiter == ",":
        above = [row for row in section.above[-1:] if row.kinds and not reading.lines]
        dialects.refuse_split_decimals(section.rows, dialect.split(above[0].text) if above else [])
    if skipped := sorted(set(section.skipped)):
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        is_packed = (
            section.width > 3
            and skipped[-1] > section.rows[-1]
            and 0 < len(skipped[-1].kinds) == skipped[-1].kinds.count(NUMBER)
        )
        notes.append(
            f"skipped line {skipped[0].line} ({skipped[0].text.strip()[:40]!r}){more}, in or next to the table. "
            + "If each line holds several points, the rows are packed, and the last ones are lost. " * is_packed
            + "If that is data, correct it; if not, a # before it says so, "
            + f"as does lines={section.rows[0].line, section.rows[-1].line}"
        )
    if section.header.is_short and section.header.row:
        line = section.header.row.line
        notes.append(
            f"line {line} has fewer names than there are columns, and is taken to name the first ones; "
            f"say header={line} if that is right"
        )
    return Layout(section, notes, parts)


def finished(table: Table, found: Layout, rows: list[Row], reading: Reading) -> Found:
    """With what was found in the file, and the warnings."""
    section, notes, parts = found
    header = section.header.row
    table._found |= {
        "header": header and header.line,
        "others": [f"Tables, for section=: {_listed(parts)}"] * (len(parts) > 1),
    }
    doubts = () if reading.lines else suspicions.about(table, section, rows)
    return table, notes + [text for text in doubts if reading.header is None or "header=" not in text]


def _table(rows: list[Row], dialect: Dialect, reading: Reading) -> Found:
    found = layout(rows, dialect, reading)
    columns = list(filter(None, columns_of(found.section, dialect, reading)))
    lines = np.array([row.line for row in found.section.rows])
    return finished(Table(columns, "", lines, {"last": rows[-1].line}), found, rows, reading)


def of_rows(rows: list[Row], dialect: Dialect, reading: Reading) -> Found:
    """A refusal that names no option gets the lines that can be read."""
    try:
        return _table(rows, dialect, reading)
    except ValueError as error:
        lines = sections.longest_run([row for row in rows if not reading.lines or row.line in reading.lines])
        if lines is None or re.search(r"\b(?:decimal|delimiter|section|header|lines)=|the sections are", str(error)):
            raise
        raise ValueError(f"{error}. The longest run of like rows is read with lines={lines}") from None


def rows_of(text: Text, reading: Reading) -> tuple[list[Row], Dialect]:
    rows, dialect = dialects.rows_of(text.lines, reading.delimiter, reading.decimal, reading.lines)
    words = {code for code in reading.missing if isinstance(code, str)}
    for k, row in enumerate(rows if words else ()):
        if TEXT in row.kinds:  # A word that the user has named does not make its row a line of text.
            cells = zip(dialect.split(row.text), row.kinds, strict=True)
            rows[k] = row._replace(kinds="".join(MISSING if cell in words else kind for cell, kind in cells))
    return rows, dialect


def of_text(found: Found, text: Text, dialect: Dialect) -> Found:
    """With how the text was read."""
    table, notes = found
    table._found |= {"encoding": text.encoding, **dialect._asdict()}
    if text.is_guess and not "".join(table.names).isascii():
        notes = [
            *notes,
            f"the text is not UTF-8, and is read as {text.encoding}. If the names are garbled, say encoding=",
        ]
    return table, notes


def parse(data: bytes, reading: Reading) -> Found:
    text = text_of(data, reading.encoding, reading.lines)
    rows, dialect = rows_of(text, reading)
    return of_text(of_rows(rows, dialect, reading), text, dialect)
