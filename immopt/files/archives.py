"""Zip archives and workbooks, read only after their unpacked size is known to be bearable."""

import csv
import datetime
import io
import re
import zipfile
from typing import Any

from immopt.files import text
from immopt.files.cells import Dialect
from immopt.files.columns import Reading
from immopt.files.dialects import Row

MAX_UNPACKED = 2**31
MAX_CELLS = 2**25  # In the rectangle that a sheet's cells span.

_REFERENCE = re.compile(rb"""<(?:\w+:)?c\s[^>]{0,200}?\br=["']([A-Za-z]{1,7})(\d{1,10})""")
_CELLS = Dialect("\t", ".")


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
                    carried = piece[-256:]
            _check_span(member.filename, rows, letters)
    except OverflowError as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        raise ValueError(f"damaged zip archive ({error})") from None
    return archive


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return " ".join(str(value).split())


def _rows(cells: list[list[Any]]) -> list[Row]:
    """A sheet as the lines of a text file."""
    rows = []
    for number, values in enumerate(cells, 1):
        line = io.StringIO()
        csv.writer(line, delimiter="\t", lineterminator="").writerow(map(_as_text, values))
        if line.getvalue().strip('\t"'):
            rows.append(Row(number, line.getvalue(), _CELLS.kinds(line.getvalue())))
    return rows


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
        sheets = {name: _rows(book.get_sheet_by_name(name).to_python(skip_empty_area=False)) for name in chosen}
    except BaseException as error:  # A panic in calamine is no Exception.
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        raise ValueError(f"not a workbook, or a damaged one ({error}); a zip archive must be unpacked") from None
    if not sheets:
        raise ValueError(f"there is no sheet {wanted!r}; the sheets are {', '.join(names)}")
    sizes = {name: sum(row.values > 0 for row in rows) for name, rows in sheets.items()}
    best = max(sizes, key=sizes.__getitem__)
    table, notes = text.of_rows(sheets[best], _CELLS, reading._replace(decimal="."))
    if others := [name for name, size in sizes.items() if size > 1 and name != best]:
        notes.append(f"the sheet {best!r} was read, as the longest; choose {', '.join(map(repr, others))} with sheet=")
        table._found["others"] += [f"Other sheets, for sheet=: {', '.join(others)}"]
    table._found["others"].insert(0, f"The sheet is {best!r}")
    return table, notes
