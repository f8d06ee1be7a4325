"""Reading a table of numbers from lines of text. What could be read in two ways is refused."""

import array
import re
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.files.cells import Dialect, split_comment

Line = tuple[int, str]  # With its number in the file.

_DIALECTS = [Dialect(*pair) for pair in (";.", ";,", "\t.", ",.", "\t,", " .", " ,", ",,", "|.", "|,")]
_SAMPLE = 200  # Lines from each end of the file that decide its dialect.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}") for mark in ".,"}
_UNIT = re.compile(r"[\[(].*[\])]|[pnµumckM]?(?:[smglLAJKNVW]|Hz|Pa|eV|mol)|h|min|%|°C?|a\.u\.|counts|-|")
_LOOKS_NUMERIC = re.compile(r"[+-]?[.,]?[0-9]")


class Table(NamedTuple):
    values: Array
    names: list[str]  # Empty if the file has no header.


def _content(lines: list[str]) -> tuple[list[Line], list[Line]]:
    """The lines that hold something, and the comments that have a line to themselves."""
    content, comments = [], []
    for number, line in enumerate(lines, 1):
        text, comment = split_comment(line)
        if text.strip(' \t,;"'):
            content.append((number, text))
        elif comment:
            comments.append((number, comment))
    rows = [text.rstrip() for _, text in content[-_SAMPLE:] if _LOOKS_NUMERIC.match(text.lstrip())]
    if rows and all(row.find(";") == len(row) - 1 for row in rows):  # MATLAB's rows, "1 2 3;".
        content = [(number, text.rstrip().removesuffix(";")) for number, text in content]
    return content, comments


def _choose_dialect(content: list[Line], delimiter: str | None, decimal: str | None) -> Dialect:
    """The dialect under which most lines are rows of numbers, and then most of one length."""
    sample = [text for _, text in content[:_SAMPLE] + content[_SAMPLE:][-_SAMPLE:]]
    if decimal is None:  # Whole numbers at both ends say nothing of the decimal mark.
        sample += [text for _, text in content[_SAMPLE:-_SAMPLE] if "," in text][:1]
    options = [Dialect(delimiter, mark) for mark in ".,"] if delimiter else _DIALECTS
    if delimiter is None and not any('"' in text for text in sample):  # Only quotes let a comma be both.
        options = [dialect for dialect in options if dialect != (",", ",")]

    def score(dialect: Dialect) -> tuple[float, ...]:
        rows = [dialect.split(text[:10_000]) for text in sample]
        rows = [cells[:-1] if len(text) > 10_000 else cells for cells, text in zip(rows, sample, strict=True)]
        widths = [len(cells) for cells in rows if dialect.is_numeric(cells)]
        numbers = sum(bool(cell) and dialect.number(cell) is not None for cells in rows for cell in cells)
        several = [width for width in widths if width > 1]
        return len(several), len(widths), 0 if widths else numbers, len(set(widths)) == 1

    return max((d for d in options if decimal in (None, d.decimal)), key=score)


def _refuse_damaged_row(preamble: list[Line], dialect: Dialect, width: int) -> None:
    """A first row with a typing error must not pass for a header."""
    headers = 0
    for number, text in preamble:
        cells = dialect.split(text)
        numbers = [cell for cell in cells if cell and dialect.number(cell) is not None]
        damaged = len(numbers) > 1 and cells[0] in numbers and len(numbers) >= len(cells) - 1
        last, whole = number == preamble[-1][0], all(map(str.isdigit, numbers))
        damaged |= last and not whole and len(numbers) >= max(2, width - 1) and 2 * len(numbers) > len(cells)
        if len(cells) == width:
            damaged |= cells[0] in numbers or all(_LOOKS_NUMERIC.match(cell) for cell in cells)
            damaged |= last and bool(numbers) and (headers > 0 or not whole)
            headers += not numbers
        if damaged:
            raise _not_a_number(number, cells, dialect)


def _not_a_number(number: int, cells: list[str], dialect: Dialect, advice: str = "") -> ValueError:
    column, cell = next((k, cell) for k, cell in enumerate(cells, 1) if dialect.number(cell) is None)
    advice = advice or "correct it, or start the line with # to leave it out"
    if Dialect(" ", "," if dialect.decimal == "." else ".").number(cell) is not None:
        advice = f"the other rows have {dialect.decimal!r} as their decimal mark"
    return ValueError(f"line {number}, column {column}: {cell[:40]!r} is not a number; {advice}")


def _refuse_thousands(rows: list[Line], dialect: Dialect) -> None:
    """1,234 may be just over one, or over a thousand, unless another cell or the delimiter tells."""
    mark = dialect.decimal
    if (mark == ",") == (dialect.delimiter == ";"):
        return
    found: dict[int, tuple[int, str]] = {}
    hundreds = set()
    for number, text in rows:
        for column, cell in enumerate(dialect.split(text)):
            if _GROUPED[mark].fullmatch(cell):
                found.setdefault(column, (number, cell))
            elif mark in cell:
                return
            elif cell.isdigit() and len(cell) == 3:
                hundreds.add(column)
    for column, (number, cell) in found.items():
        if mark == "," or column in hundreds:
            raise ValueError(
                f"line {number}: {cell!r} is ambiguous. If {mark!r} is the decimal mark, say so with "
                f"decimal={mark!r}; if it groups thousands, save the file without it"
            )


def _refuse_split_decimals(rows: list[Line], header: list[str]) -> None:
    """Whole numbers between commas may really be the halves of numbers with decimal commas."""
    if not all(re.fullmatch(r"[+-]?[0-9]+,[0-9]+(?:,[+-]?[0-9]+,[0-9]+)*", text.strip()) for _, text in rows):
        return
    halved = 2 * len(header) == rows[0][1].count(",") + 1 and " " not in header[0]
    for number, text in rows:
        if halved or re.search(r",0[0-9]|(?:^|,)-0,", text):
            raise ValueError(
                f"line {number}: {text.strip()[:40]!r} is ambiguous. Say delimiter=',' if commas separate the "
                "columns, or decimal=',' if they are decimal marks"
            )


def _values(rows: list[Line], dialect: Dialect, width: int) -> tuple[Array, list[bool]]:
    """The numbers, and for each column whether any of its cells is filled."""
    values, filled = array.array("d"), [False] * width
    for number, text in rows:
        cells = dialect.split(text)
        numbers = list(map(dialect.number, cells))
        if None in numbers:
            raise _not_a_number(number, cells, dialect)
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} columns, but line {rows[0][0]} has {width}")
        values.extend(numbers)  # type: ignore[arg-type]
        if not all(filled):
            filled = [before or bool(cell) for before, cell in zip(filled, cells, strict=True)]
    return np.array(values).reshape(-1, width), filled


def _names(above: list[Line], dialect: Dialect, width: int) -> list[str]:
    """The header: the last line with a cell for each column, unless that holds units and follows another."""
    headers = [cells for _, text in above if len(cells := dialect.split(text)) == width]
    if len(headers) > 1 and all(map(_UNIT.fullmatch, headers[-1])):
        headers.pop()
    return headers[-1] if headers else []


def parse(lines: list[str], delimiter: str | None = None, decimal: str | None = None) -> Table:
    """The table in these lines. Raises ValueError, with the line's number, rather than guess."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint.
        delimiter, lines = delimiter or declared[1], ["", *lines[1:]]
    content, comments = _content(lines)
    if not content:
        raise ValueError("the file holds no rows of numbers")
    dialect = _choose_dialect(content, delimiter, decimal)
    first = next((k for k, (_, text) in enumerate(content) if dialect.is_numeric(dialect.split(text))), None)
    if first is None:
        for number, text in content[1:] + content[:1]:
            if re.search("[0-9]", text):
                raise _not_a_number(number, dialect.split(text), dialect, "every column must hold numbers only")
        raise ValueError("the file holds no rows of numbers")
    preamble, rows = content[:first], content[first:]
    width = len(dialect.split(rows[0][1]))
    _refuse_damaged_row(preamble, dialect, width)
    if decimal is None:
        _refuse_thousands(rows, dialect)
        if delimiter is None and dialect.delimiter == ",":
            _refuse_split_decimals(rows, dialect.split(preamble[-1][1]) if preamble else [])
    values, filled = _values(rows, dialect, width)

    names = _names([line for line in comments if line[0] < rows[0][0]][-1:] + preamble[-2:], dialect, width)
    # Spreadsheets pad a table with unnamed, empty columns.
    used = [k for k in range(width) if filled[k] or (names and names[k])]
    kept = slice(used[0], used[-1] + 1)
    return Table(np.ascontiguousarray(values[:, kept]), names[kept])
