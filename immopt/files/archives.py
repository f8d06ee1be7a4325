"""Zip archives and workbooks, read only after their unpacked size is known to be bearable."""

import csv
import datetime
import io
import re
import zipfile
from typing import Any

from immopt.files import comments, text, thousands
from immopt.files.cells import NUMBER, Dialect, kind_of
from immopt.files.decoding import plain
from immopt.files.grid import Grid
from immopt.files.lines import Lines, lines_of
from immopt.files.options import Reading

MAX_UNPACKED = 2**31
MAX_CELLS = 2**25  # In the rectangle that a sheet's cells span.

# A cell that has only a format closes its own tag, and takes no memory.
_REFERENCE = re.compile(rb"""<(?:\w+:)?c\s[^>]{0,200}?\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^>]{0,200}(?<!/)>""")
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_FIRST_TRUE_DATE = datetime.datetime(1900, 3, 1)  # Before it, Excel's calendar has a day that never was.


def _check_span(name: str, rows: int, letters: bytes) -> None:
    columns = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
    if rows * columns > MAX_CELLS:
        raise OverflowError(f"{name} spans more than the limit of {MAX_CELLS:,} cells")


def checked_archive(data: bytes) -> zipfile.ZipFile:
    """Every member is read through once, which shows a size that was stated falsely."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise OverflowError(f"unpacked, it is larger than the limit of {MAX_UNPACKED >> 20} MiB")
        for member in archive.infolist():
            rows, letters, carried = 0, b"", b""
            with archive.open(member) as stream:
                while piece := stream.read(2**22):
                    for column, row in _REFERENCE.findall(carried + piece) if member.filename.endswith(".xml") else ():
                        rows, letters = max(rows, int(row)), max(letters, column.upper(), key=lambda s: (len(s), s))
                    carried = piece[-512:]
            _check_span(member.filename, rows, letters)
    except OverflowError as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        raise ValueError(f"damaged zip archive ({error})") from None
    return archive


def _as_duration(value: Any) -> Any:
    """Clock times that a sheet has added up past midnight come as dates in the first weeks of 1900."""
    if type(value) is datetime.date:
        value = datetime.datetime.combine(value, datetime.time()) if value.year <= 1900 else value
    if isinstance(value, datetime.datetime) and _DAY_ZERO <= value < _FIRST_TRUE_DATE:
        return value - _DAY_ZERO
    return value


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else str(value).replace(".", decimal)
    return " ".join(plain(str(value)).replace("\0", " ").split())


def _decimal_of(cells: list[list[Any]]) -> str | None:
    """The decimal mark of the numbers that are stored as text, if they show one."""
    texts = {value.strip() for values in cells for value in values if isinstance(value, str)}
    shown = [mark for mark in ".," if thousands.shows_the_decimal_mark(texts, Dialect("\t", mark))]
    return shown[0] if len(shown) == 1 else None


def _lines(cells: list[list[Any]], decimal: str) -> Lines:
    """A sheet as the lines of a text file."""
    timed = {k for values in cells for k, value in enumerate(values) if isinstance(value, datetime.time)}
    lines = io.StringIO()
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n")
    for values in cells:
        values = [_as_duration(value) if k in timed else value for k, value in enumerate(values)]
        writer.writerow(_as_text(value, decimal) for value in values)
    return lines_of(lines.getvalue().encode())


def _has_numbers(values: list[Any]) -> bool:
    return any(not isinstance(value, str) or NUMBER in (kind_of(value, "."), kind_of(value, ",")) for value in values)


def of_workbook(data: bytes, reading: Reading) -> text.Found:
    """The named sheet, or the one with the most rows of numbers."""
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names, wanted = list(book.sheet_names), reading.sheet
        if wanted is None and str(reading.section) in names:
            wanted, reading = reading.section, reading._replace(section=None)
        chosen = [name for name in names if wanted is None or name.casefold() == str(wanted).casefold()]
        chosen = chosen or [name for k, name in enumerate(names, 1) if str(k) == str(wanted)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in chosen}
    except BaseException as error:  # A panic in calamine is no Exception.
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        raise ValueError(f"not a workbook, or a damaged one ({error}); a zip archive must be unpacked") from None
    if not sheets:
        raise ValueError(f"there is no sheet {wanted!r}; the sheets are {', '.join(names)}")
    sizes = {name: sum(map(_has_numbers, cells)) for name, cells in sheets.items()}
    best = max(sizes, key=sizes.__getitem__)
    reading = reading._replace(delimiter="\t", decimal=reading.decimal or _decimal_of(sheets[best]))
    dialect = Dialect("\t", reading.decimal or ".")
    lines, removed = comments.find(_lines(sheets[best], dialect.decimal), dialect, [], reading.comments or ())
    table, notes = text.of_grid(Grid(lines, dialect, reading.missing_words, has_its_own_marks=False), removed, reading)
    if others := [name for name, size in sizes.items() if size > 1 and name != best]:
        notes.append(f"the sheet {best!r} was read, as the longest; choose {', '.join(map(repr, others))} with sheet=")
        table._found["others"] += [f"Other sheets, for sheet=: {', '.join(others)}"]
    table._found["others"].insert(0, f"The sheet is {best!r}")
    return table, notes
