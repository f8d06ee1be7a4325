"""From a section's rows to a table's columns."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.files import dates, dialects, headers
from immopt.files.cells import BLANK, DATE, LIMIT, MISSING, NUMBER, TEXT, Dialect, is_damaged, kind_of
from immopt.files.dialects import Row
from immopt.files.sections import Section
from immopt.files.table import Column

_CODE = re.compile(r"\d[-_/:]\d")  # As in a part number. No number that is merely mistyped has that in every row.


class Reading(NamedTuple):
    """What the user has said about a file."""

    delimiter: str | None = None
    decimal: str | None = None
    variable: str | None = None
    section: str | int | None = None
    sheet: str | int | None = None
    header: int | None = None
    missing: tuple[str | float, ...] = ()
    dayfirst: bool | None = None
    lines: Any = None  # As a range, once it is checked.
    encoding: str | None = None


def _cells(section: Section, dialect: Dialect, width: int) -> list[list[str]]:
    """Each row's cells. Text may run on past the last column, and cells after the last number may be left out."""
    rows, needed, table = section.rows, section.numeric[-1] + 1, []
    for row in rows:
        cells = dialect.split(row.text)
        if len(cells) != width:
            extra = row.kinds[width:].strip(BLANK)
            remark = dialect.delimiter == " " and TEXT in row.kinds[needed:width][:1]
            if len(cells) < needed or (extra and not remark):
                usual = next(other for other in rows if len(other.kinds) == section.width)
                wrong = next((k for k in section.numeric if row.kinds[k : k + 1] == TEXT), None)
                if wrong is not None:
                    raise ValueError(_not_a_number(row.line, wrong, cells[wrong], dialect))
                packed = (
                    "; if each line holds several points, the rows are packed" if row is rows[-1] and width > 3 else ""
                )
                raise ValueError(
                    f"line {row.line} has {len(cells)} columns, but line {usual.line} has {section.width}{packed}"
                )
            cells[width - 1 :] = [" ".join(cells[width - 1 :]).strip()] if len(cells) > width else cells[width - 1 :]
            cells += [""] * (width - len(cells))
        table.append(cells)
    return table


def _not_a_number(line: int, column: int, cell: str, dialect: Dialect) -> str:
    advice = "correct it, or if it stands for a missing value, name it with missing="
    if Dialect(" ", "," if dialect.decimal == "." else ".").number(cell) is not None:
        advice = f"the other rows have {dialect.decimal!r} as their decimal mark"
    return f"line {line}, column {column + 1}: {cell[:40]!r} is not a number; {advice}"


def without(values: np.ndarray, missing: Sequence[str | float], dialect: Dialect) -> None:
    """Make NaN of the numbers that stand for missing values."""
    for code in missing:
        number = code if not isinstance(code, str) else Dialect(" ", ".").number(code) or dialect.number(code)
        if number is not None:
            values[values == number] = math.nan


def _float(cell: str, dialect: Dialect) -> float | None:
    """`dialect.number`, but quicker, for a cell that is known to be no text."""
    try:
        value = float(cell)
    except ValueError:
        return dialect.number(cell)
    return dialect.number(cell) if math.isinf(value) else value


def _heading(section: Section, k: int) -> list[str]:
    """A column's name, and what stands above and below that."""
    return [cells[k] for cells in (section.names, *section.header.others) if k < len(cells)]


def dated_numbers(parts: Any, first: str, k: int, section: Section, reading: Reading) -> tuple[Any, str, str]:
    """The values of column k, their unit, and a warning."""
    values, unit, is_guess = dates.numbers(parts, first, reading.dayfirst, " ".join(_heading(section, k)))
    note = f"column {k + 1}: {first!r} is read as hours:minutes. "
    note += "If it is minutes:seconds, divide by 60, or put mm:ss in its name"
    return values, unit, note * is_guess


def _column(
    k: int, name: str, cells: Sequence[str], shapes: set[str], section: Section, dialect: Dialect, reading: Reading
) -> Column:
    words = {code for code in reading.missing if isinstance(code, str)}
    plain = (
        dialect.decimal == "." and not words and {kinds[k : k + 1] for kinds in shapes} <= {NUMBER, MISSING, BLANK, ""}
    )
    numbers = [
        _float(cell, dialect) if plain else math.nan if cell in words else dialect.number(cell) for cell in cells
    ]
    odd = [i for i, number in enumerate(numbers) if number is None]
    dated = [i for i in odd if kind_of(cells[i], dialect.decimal) == DATE]
    counted = sum(number == number for number in numbers) - len(odd)
    unit, note, lines = "", "", section.rows
    if len(dated) > max(counted, len(odd) - len(dated)) and k >= section.first_column:
        try:
            parts = dates.parsed(np.array([cell[:60].encode("latin-1", "replace") for cell in cells]))
            numbers, unit, note = dated_numbers(parts, cells[int(parts["found"].argmax())], k, section, reading)
        except dates.BadDate as error:
            i, cause = error.args
            return Column(name, np.array(cells), f"line {lines[i].line}, column {k + 1}: {cells[i]!r} {cause}")
        odd = [
            i for i, cell in enumerate(cells) if kind_of(cell, dialect.decimal) in (TEXT, NUMBER) and cell not in words
        ]
        counted = len(dated)
    if odd:
        mistyped = k in section.numeric or all(
            cells[i][0].isdigit() and is_damaged(cells[i]) and not _CODE.search(cells[i]) for i in odd
        )
        is_text = k < section.first_column or (len(odd) > counted and not mistyped)
        fault = _not_a_number(lines[odd[0]].line, k, cells[odd[0]], dialect)
        return Column(name, np.array(cells, object), fault.replace("a number", "a date") if unit else fault, is_text)
    values = np.array(numbers, float)
    without(values, () if unit else reading.missing, dialect)
    gaps = np.flatnonzero(np.isnan(values)).tolist()
    if limits := [i for i in gaps if LIMIT.fullmatch(cells[i]) and cells[i] not in words]:
        note = (
            f"line {lines[limits[0]].line}, column {k + 1}: {cells[limits[0]]!r} is a limit and no value. "
            f"{len(limits)} such cells are taken as missing, which can bias a fit; missing= accepts that"
        )
    return Column(name, values, "", False, unit, note)


def follows_its_date(row: Row, k: int, dialect: Dialect) -> bool:
    """A clock time that stands beside a date is read together with it."""
    cells = dialect.split(row.text) if row.kinds[max(k - 1, 0) : k + 1] == DATE * 2 else None
    return cells is not None and ":" not in cells[k - 1] and ":" in cells[k][:3]


def _with_its_date(cells: Sequence[Sequence[str]], k: int, last: Row, dialect: Dialect) -> Sequence[str]:
    if follows_its_date(last, k, dialect):
        return [f"{date} {time}" if date and time else "" for date, time in zip(cells[k - 1], cells[k], strict=True)]
    return cells[k]


def columns_of(section: Section, dialect: Dialect, reading: Reading) -> list[Column | None]:
    """One for each cell of a row, or None for those that only pad the table; and then those of values' errors."""
    rows, names = section.rows, section.names
    shapes = {kinds.rstrip(BLANK) for kinds in {row.kinds for row in rows}}
    remarks = any(kinds[section.width :][:1] == TEXT for kinds in shapes)
    width = max(section.width + remarks, min(len(names), max(map(len, shapes))))
    cells = list(zip(*_cells(section, dialect, width), strict=True))
    names = (names + [""] * width)[:width]
    columns = [
        _column(k, names[k], _with_its_date(cells, k, rows[-1], dialect), shapes, section, dialect, reading)
        for k in range(width)
    ]  # type: ignore[arg-type]
    if reading.decimal is None and not dialects.shows_its_mark(cells, dialect):
        for k, column in enumerate(columns):
            if (
                not column.fault
                and not column.unit
                and (i := dialects.thousands(cells[k], dialect.decimal)) is not None
            ):
                columns[k] = column._replace(
                    fault=f"line {rows[i].line}: {cells[k][i]!r} is ambiguous. If {dialect.decimal!r} is the "
                    f"decimal mark, say so with decimal={dialect.decimal!r}; "
                    "if it groups thousands, save the file without it"
                )
    used = [k for k in range(width) if names[k] or any(cells[k])]  # Spreadsheets pad a table with empty columns.
    for k, column in enumerate(columns):
        others = [text for text in _heading(section, k)[1:] if text and text != column.name]
        aliases = tuple(alias for text in others for alias in (text, f"{text} {column.name}", f"{column.name} {text}"))
        columns[k] = column._replace(
            aliases=aliases, stated=headers.unit(column.name, others), is_aside=k < section.first_column
        )
    measured = [
        k for k in used if not columns[k].fault and any(mark in "".join(cells[k]) for mark in ("+-", "+/-", "±"))
    ]
    for k in measured:
        sigma, name = np.array([dialect.sigma(cell) for cell in cells[k]], float), f"{names[k]}_sigma".lstrip("_")
        is_alone = len(measured) == 1 and "sigma" not in names
        columns.append(Column("sigma" if is_alone else name, sigma, aliases=(name,)))
    return [column if used[0] <= k <= used[-1] or k >= width else None for k, column in enumerate(columns)]
