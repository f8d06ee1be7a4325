"""`read`, and MATLAB's `load`."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.files import archives, arrays, suspicions, text
from immopt.files.cells import Dialect
from immopt.files.columns import without
from immopt.files.datasets.catalog import locate
from immopt.files.options import Reading, checked
from immopt.files.table import Table

MAX_BYTES = 2**29

_ZIP, _OLD_EXCEL, _NUMPY = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY"


def _of_arrays(name: str, data: bytes, reading: Reading) -> Table | None:
    if "," in (reading.variable or ""):
        names = [part.strip() for part in str(reading.variable).split(",")]
        tables = {part: _of_arrays(name, data, reading._replace(variable=part)) for part in names}
        return arrays.together(tables) if None not in tables.values() else None  # type: ignore[arg-type]
    if data.startswith(_NUMPY):
        return arrays.of_npy(data)
    if data.startswith(_ZIP) and any(name.endswith(".npy") for name in archives.checked_archive(data).namelist()):
        return arrays.of_npz(data, reading.variable)
    return arrays.of_mat(data, reading.variable) if arrays.is_mat(name, data) else None


def _of_bytes(name: str, data: bytes, reading: Reading) -> text.Found:
    if (table := _of_arrays(name, data, reading)) is not None:
        if given := [
            option
            for option in ("section", "sheet", "header", "lines", "encoding")
            if getattr(reading, option) is not None
        ]:
            raise ValueError(f"{given[0]}= does not apply to a file of arrays; choose one with variable=")
        for column in table._columns:
            if not column.fault:
                without(column.values, reading.missing, Dialect(" ", "."))
        notes = [note[0].lower() + note[1:] for note in table._found.get("others", ())]
        return table, notes + list(() if table._matrix is None else suspicions.along_rows(table._matrix))
    if reading.variable is not None:
        raise ValueError("variable= applies to binary MAT-files and NumPy's archives")
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return archives.of_workbook(data, reading)
    if reading.sheet is not None:
        raise ValueError("sheet= applies to workbooks, and this is text; a part of it is chosen with section=")
    return text.parse(data, reading)


def _found(path: Any, reading: Reading) -> text.Found:
    # A pipe's size is zero, since its length shows only in the reading.
    size = path.stat().st_size if isinstance(path, Path) else 0
    if path is None:
        data = (
            sys.stdin.buffer.read(MAX_BYTES + 1)
            if hasattr(sys.stdin, "buffer")
            else sys.stdin.read(MAX_BYTES + 1).encode()
        )
    else:
        with path.open("rb") as file:
            data = file.read((size or MAX_BYTES) + 1) if size <= MAX_BYTES else b""
    if max(size, len(data)) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB")
    return _of_bytes(path.name if path else "", data, reading)


def read(
    name_or_path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
    section: str | int | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    missing: Any = None,
    dayfirst: bool | None = None,
    lines: tuple[int | None, int | None] | None = None,
    encoding: str | None = None,
    comments: str | Sequence[str] | None = None,
    thousands: str | None = None,
) -> Table:
    """Find the table in a text file, a workbook, a MAT-file, a NumPy file or a named data set.

    Parameters
    ----------
    name_or_path : str or path
        A bare name, with or without ``.dat``, is looked for in the working folder, the folder named by
        ``IMMOPT_DATA``, the user's cache and the bundled data sets, in that order. ``"-"`` is standard input.
    delimiter, decimal : str, optional
        The character between cells (a space for any blanks) and the decimal mark. Both are detected.
    variable : str, optional
        Which array of a MAT-file or an ``.npz`` file, or several with commas between them.
    section, sheet : str or int, optional
        Which table of several, and which sheet: by its title, or counted from 1. By default the longest.
    header : int, optional
        The line that holds the names, counted from 1, or 0 for none.
    missing : number, str or a list of them, optional
        Codes that stand for a missing value, beside the usual words.
    dayfirst : bool, optional
        For dates such as 01/02/2024.
    lines : (first, last), optional
        The lines that hold the data, counted from 1, with None for an end of the file. No other line then matters.
    encoding : str, optional
        Such as "cp1251". It is detected.
    comments : str or a list of them, optional
        The marks that begin a comment anywhere outside quotes, such as "//", or "" for none. By default #, % and !
        do so at the start of a line, and after a row's last number.
    thousands : str, optional
        The separator between groups of three digits: a comma, a point, a space or an apostrophe. It is detected
        where the column leaves no doubt.

    Returns
    -------
    Table
        With `names`, and columns by name or position. Printed, it shows how the file was read. What was guessed or
        passed over raises an ImmoptWarning.

    Raises
    ------
    ValueError
        With the line's number, if the file is ragged or ambiguous. A wrong cell raises when its column is used.

    Examples
    --------
    >>> from pathlib import Path
    >>> from immopt import read
    >>> _ = Path("cases.csv").write_text("date,ward,cases\\n2021-05-10,A,27\\n2021-05-14,B,9\\n")
    >>> table = read("cases.csv")
    >>> table.names, table["date"], table.units
    (['date', 'ward', 'cases'], array([0., 4.]), {'date': 'days since 2021-05-10'})
    """
    reading = checked(
        Reading(
            delimiter,
            decimal,
            variable,
            section,
            sheet,
            header,
            missing,
            dayfirst,
            lines,
            encoding,
            comments,
            thousands,
        )
    )
    source = "standard input" if name_or_path == "-" else os.fspath(name_or_path)
    try:
        table, notes = _found(None if name_or_path == "-" else locate(name_or_path), reading)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    except MemoryError:
        raise MemoryError(f"{source}: there is not enough memory to read it; cut it into smaller files") from None
    table._source = source
    for note in notes:
        warn(f"{source}: {note}")
    return table


def load(
    name_or_path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
    columns: Any = None,
    section: str | int | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    missing: Any = None,
    dayfirst: bool | None = None,
    lines: tuple[int | None, int | None] | None = None,
    encoding: str | None = None,
    comments: str | Sequence[str] | None = None,
    thousands: str | None = None,
) -> Array:
    """The numbers of a table as a 2-D float64 array, with NaN where one is missing.

    `columns` chooses by name, or by position from 0. By default all but those of text are taken. The other arguments
    are those of `read`.

    Examples
    --------
    >>> from immopt import load
    >>> load("efit1").shape
    (45, 2)
    """
    options = Reading(
        delimiter, decimal, variable, section, sheet, header, missing, dayfirst, lines, encoding, comments, thousands
    )
    return read(name_or_path, **options._asdict())._as_matrix(columns)
