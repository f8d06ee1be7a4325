"""MATLAB's `load`, for tables."""

import os

from immopt.compiler.jit import Array
from immopt.files import matfile
from immopt.files.datasets import locate
from immopt.files.decoding import lines_of
from immopt.files.table import Table, parse

MAX_BYTES = 2**29


def read_table(
    name: str | os.PathLike[str],
    delimiter: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
) -> Table:
    """As `load`, with the names of the columns."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    path = locate(name)
    try:
        size = path.stat().st_size  # Zero for a pipe, whose length shows only in the reading.
        with path.open("rb") as file:
            data = file.read((size or MAX_BYTES) + 1) if size <= MAX_BYTES else b""
        if max(size, len(data)) > MAX_BYTES:
            raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB")
        if matfile.is_binary(path.name, data):
            return Table(matfile.read(data, variable), [])
        if variable is not None:
            raise ValueError("variable= applies to binary MAT-files, and this is text")
        return parse(lines_of(data), delimiter, decimal)
    except ValueError as error:
        raise ValueError(f"{os.fspath(name)}: {error}") from None


def load(
    name_or_path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
) -> Array:
    """Read a table of numbers from a text file, a MAT-file or a named data set.

    Parameters
    ----------
    name_or_path : str or path
        A bare name, with or without ``.dat``, is looked for in the working folder, the folder named by
        ``IMMOPT_DATA``, the user's cache and the bundled data sets, in that order.
    delimiter, decimal : str, optional
        The character between cells (a space for any blanks) and the decimal mark. Both are detected.
    variable : str, optional
        Which variable to take from a MAT-file that has several.

    Returns
    -------
    ndarray
        2-D, float64. An empty cell is NaN.

    Raises
    ------
    ValueError
        With the line's number, if the file is ragged or ambiguous. Also if it is past the limits: 512 MiB,
        2²⁴ characters in a line, 2²⁸ numbers in a MAT variable.

    Examples
    --------
    >>> from immopt import load
    >>> load("efit1").shape
    (45, 2)
    """
    return read_table(name_or_path, delimiter, decimal, variable).values
