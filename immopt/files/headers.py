"""The names of a table's columns, from the right one of the lines above it."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from immopt.files.cells import BLANK, DATE, NUMBER, TEXT, Dialect, stands_for_a_reading
from immopt.files.rows import Row

_PREFIXED = r"[fpnµμumckMG]?(?:[smglLAJKMNSTVWFCHΩ]|Hz|Pa|eV|mol|bar|Torr|[Oo]hms?|rad|sec|[Vv]olts?)"
_BASE = rf"(?:{_PREFIXED}|h|hr|min|d|yr|dB|atm|psi|cc|deg|°[CF]?|Å)"
_FACTOR = rf"(?:{_BASE}|1)(?:\^?-?[0-9²³⁻¹]+)?"
_UNIT = re.compile(
    rf"[\[(].*[\])]|{_FACTOR}(?:[/·*. ]{_FACTOR})*|[%‰#-]|--|bits|a\.? ?u\.?|arb\..*|AU|OD|RFU|ppm|ppb|rpm|cps|"
    r"(?i:counts?(?:/\w+)?|seconds?|minutes?|hours?|days?|years?|degrees?|celsius|kelvin|amperes?|percent|units?)|"
)
_BRACKETED = re.compile(r"\S+(?:\s+(?:[\[(][^\])]*[\])]|/\s*\S+))*")
_RULE = re.compile(r"[\s|+:]*[-=_~*]{3}[-=_~*\s|+:]*")  # A line that is drawn under the names.
_END_OF_HEADER = re.compile(r"(?i)\W*(?:end|begin|start)[ _]*(?:of[ _]*)?(?:comments?|header|data)\W*")
_ONE_NAME = re.compile(
    r"(?i)\s*(?:(_[\w.\[\]-]+)(?:\s+#\d+)?|col(?:umn)?[ .]?\d+\s*[:=]\s*(\S.*?))\s*"
)  # As in CIF files.
_LOOKED_AT = 4  # Lines above the table.


def split(row: Row, width: int, dialect: Dialect) -> list[str]:
    """A line as names. Between blanks, names may hold blanks themselves, so several ways are tried."""
    cells = dialect.split(row.text)
    if len(cells) < width and re.match(r"\s*[%#]\S", row.rest):  # Not a comment after all.
        whole = split(Row(row.line, row.text + row.rest, row.kinds), width, dialect)
        if len(whole) == width or (len(whole) > width and not any(whole[width:])):
            return whole
    if dialect.delimiter != " " and (len(cells) > 1 or row.kinds):
        return cells
    text = row.text.strip()
    unlabelled = re.sub(r"^[\w ]+:\s", "", text).strip()  # As in "Data:  y  x".
    ways = [dialect.split(unlabelled), cells, re.split(r"\s{2,}|\t", unlabelled), _BRACKETED.findall(unlabelled)]
    ways += [re.split(r"\s*[,;]\s*", unlabelled), re.findall(r"\S.*?[\])]", unlabelled)]
    return next((way for way in ways if len(way) == width), cells)


def fitted(names: list[str], rows: list[Row], width: int, dialect: Dialect) -> list[str] | None:
    """A name for each column, and perhaps for further ones, if these can be the table's."""
    kinds = rows[-1].kinds
    used = len(kinds.rstrip(BLANK))
    if len(names) == width - 1 and names:
        clock = kinds.find(DATE * 2)
        if dialect.delimiter == " " and clock >= 0:  # One name for a date and its time.
            return [*names[:clock], "", *names[clock:]]
        if used == width and rows[0].text.lstrip().startswith(('"', "1 ", "1\t")) and len(names) > 1:
            return ["", *names]  # R's row names.
    if dialect.delimiter == "\t" and len(names) == used - 1 and all(row.kinds[0] == BLANK for row in rows):
        return ["", *names] + [""] * (width - used)  # The rows are indented, and the names are not.
    remarks = len(names) == width + 1 and any(row.kinds[width : width + 1] == TEXT for row in rows)
    if len(names) == width or remarks or (len(names) >= max(used, 2) and dialect.delimiter != " "):
        return names + [""] * (width - len(names))
    return None


def _is_units(names: list[str]) -> bool:
    return sum(bool(_UNIT.fullmatch(name)) for name in names) > 0.6 * len(names)


def _may_be_units(cells: list[str], width: int) -> bool:
    """Some columns may have no unit, and some units are not known."""
    known = sum(bool(_UNIT.fullmatch(cell)) for cell in cells if cell)
    return _is_units(cells) or (len(cells) < width and 4 * known >= len(cells))


def _are_readings(cells: list[str]) -> bool:
    """Whether these are what an instrument writes in place of numbers."""
    are_words = [stands_for_a_reading(cell) or cell.lower() in ("blank", "low", "high") for cell in cells]
    return any(are_words[1:]) and 2 * sum(are_words) >= len(cells)


def _best(above: list[Row], rows: list[Row], width: int, dialect: Dialect) -> tuple[list[str], Row | None]:
    """The last line that has a name for each column, unless that holds units or numbers and follows another."""
    filled = [k for k, kind in enumerate(rows[-1].kinds[:width]) if kind != BLANK]
    found: list[tuple[list[str], Row]] = []
    worded = [row for row in above if not (_RULE.fullmatch(row.text) or _END_OF_HEADER.fullmatch(row.text))]
    for row in reversed(worded[-_LOOKED_AT:]):
        names = fitted(split(row, width, dialect), rows, width, dialect)
        if names is None or (not row.kinds and found and found[0][1].kinds and not _is_units(found[0][0][:width])):
            if found or (row.kinds.count(TEXT) > 1 and not _may_be_units(dialect.split(row.text), width)):
                break
            continue
        if any(names[:width]) and (not row.kinds or TEXT in row.kinds):
            found.append((names, row))
    if len(found) > 1 and found[0][1].kinds == found[1][1].kinds and NUMBER in found[0][1].kinds[:width]:
        return [], None  # Names beside numbers, line after line, are settings.
    complete = [entry for entry in found if all(entry[0][k] for k in filled[1:])]
    wordy = [entry for entry in complete if NUMBER not in entry[1].kinds[:width]]
    for k, (names, row) in enumerate(found):
        beneath = k > 0 and _is_units([found[k - 1][0][j] for j in filled])
        beneath = beneath or (k == 1 and _are_readings([found[0][0][j] for j in filled]))
        if beneath and (names, row) in wordy and not _is_units([names[j] for j in filled]):
            return names, row
    if complete and complete[0] not in wordy and wordy and wordy[0][1].line == complete[0][1].line - 1:
        return wordy[0]
    return (complete or found)[0] if found else ([], None)


class Header(NamedTuple):
    names: list[str]
    row: Row | None = None
    others: tuple[list[str], ...] = ()  # The cells of the lines next to it, which hold units or the rest of the names.
    is_short: bool = False  # It has fewer names than there are columns.


def _beside(row: Row, above: list[Row], width: int, dialect: Dialect) -> Iterator[tuple[Row, list[str]]]:
    for other in above:
        is_beside = other.line - row.line in (-1, 1) or (other.line == row.line + 2 and other is above[-1])
        if is_beside and not other.values and not _RULE.fullmatch(other.text):
            cells = split(other, width, dialect)
            if dialect.delimiter == " " and len(cells) < width and other.line > row.line:  # Under which name is each?
                ends = np.array([match.end() for match in re.finditer(r"\S+", row.text)])
                found = {int(abs(ends - match.end()).argmin()): match[0] for match in re.finditer(r"\S+", other.text)}
                cells = [found.get(k, "") for k in range(width)] if ends.size == width and _is_units(cells) else cells
            if len(cells) >= width:
                yield other, cells


def find(above: list[Row], rows: list[Row], width: int, dialect: Dialect) -> Header:
    """A name that its line lacks is taken from the line before."""
    listed = [_ONE_NAME.fullmatch(row.text) for row in above[-width:]]
    if len(listed) == width and all(listed):
        return Header([(match[1] or match[2]).lstrip("_") for match in listed if match], above[-width])
    names, row = _best(above, rows, width, dialect)
    if row is None:
        last = above[-1] if above and above[-1].line == rows[0].line - 1 and dialect.delimiter != " " else None
        if last is None or not 2 <= len(last.kinds) == last.kinds.count(TEXT) < width or ":" in last.text:
            return Header([])
        return Header([*dialect.split(last.text), *[""] * (width - len(last.kinds))], last, (), True)
    others = list(_beside(row, above, width, dialect))
    for other, cells in others:
        if other.line < row.line and all(cell or not name for name, cell in zip(names, cells, strict=False)):
            names = [name or cell for name, cell in zip(names, cells + [""] * len(names), strict=False)]
    return Header(names, row, tuple(cells for _, cells in others))


def given(row: Row, rows: list[Row], width: int, dialect: Dialect) -> Header:
    """From the line that the user has named. Numbers that are one short head all columns but the first."""
    names = split(row, width, dialect)
    if found := fitted(names, rows, width, dialect):
        return Header(found, row)
    if len(names) > width:
        raise ValueError(
            f"header={row.line}: that line has {len(names)} names, and the rows have {width} columns; say header=0"
        )
    names = ["", *names] if len(names) == width - 1 == row.values else names
    return Header(names + [""] * (width - len(names)), row)


def unit(name: str, others: Iterable[str]) -> str:
    """As the file states it: in a line of units, or in brackets after the name."""
    bracketed = re.search(r"[\[(]([^\])]+)[\])]$", name)
    return next(
        (text.strip("[]()") for text in others if text and _UNIT.fullmatch(text)), bracketed[1] if bracketed else ""
    )
