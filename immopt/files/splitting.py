"""Splitting many lines into cells at once, as `Dialect.split` splits one."""

import re

import numpy as np

from immopt.files import strings
from immopt.files.cells import Dialect
from immopt.files.lines import Lines
from immopt.files.strings import Indices, Strings

_QUOTE = ord('"')
_QUOTED = r'"(?:[^"]|"")*"'
_STAND_IN = "\x1f"  # For a delimiter that has several bytes.


def _with_regular_quotes(lines: Lines, dialect: Dialect) -> Lines:
    """Such that quotes come in pairs around cells. A stray one, as in 5" pipe, is put into a quoted cell."""
    if b'"' not in lines.data:
        return lines
    between = strings.literal(dialect.delimiter)
    cell = rf'(?: *{_QUOTED} *|[^"{between}]*)'
    regular = (
        rf'^\s*(?:(?:{_QUOTED}|[^"\s]+)\s+)*$' if dialect.delimiter == " " else rf"^{cell}(?:{between}{cell})*\n?$"
    )
    mended = {}
    for k in np.flatnonzero(~strings.matching(lines.strings, regular)).tolist():
        cells = ['"' + cell.replace('"', '""') + '"' for cell in dialect.split(lines.text(k))]
        mended[k] = dialect.delimiter.join(cells)
    return lines.replaced(mended)


def _with_a_short_delimiter(lines: Lines, delimiter: str) -> Lines:
    outside = re.compile(f"({_QUOTED})|{re.escape(delimiter)}")
    texts = map(lines.text, range(lines.size))
    return lines.replaced({k: outside.sub(lambda match: match[1] or _STAND_IN, text) for k, text in enumerate(texts)})


def _cells(lines: Lines, delimiter: str) -> tuple[Strings, Indices]:
    letters = np.frombuffer(lines.data, np.uint8)
    divides = letters <= ord(" ") if delimiter == " " else (letters == ord(delimiter)) | (letters == ord("\n"))
    quotes = np.flatnonzero(letters == _QUOTE) if b'"' in lines.data else np.empty(0, int)
    if quotes.size:
        divides &= ~np.logical_xor.accumulate(letters == _QUOTE)
        doubled = 2 * np.flatnonzero(letters[quotes[::2] - 1] == _QUOTE)
        quotes = np.delete(quotes, doubled)  # Of two in a row, one stays in the cell.
    if delimiter == " ":
        edges = np.flatnonzero(np.diff(divides, prepend=True))
        ends = edges[1::2]
        offsets = np.cumsum(ends - edges[::2])
        widths = np.diff(np.searchsorted(ends, lines.offsets))
    else:
        ends = np.flatnonzero(divides)
        offsets = ends - np.arange(ends.size)
        widths = np.diff(np.flatnonzero(letters.take(ends) == ord("\n")), prepend=-1)
    if quotes.size:
        offsets -= np.searchsorted(quotes, ends)
        divides[quotes] = True
    return strings.strings(strings.kept(letters, ~divides), np.r_[0, offsets]), widths.astype(np.int32)


def split(lines: Lines, dialect: Dialect) -> tuple[Strings, Indices]:
    """The cells of all lines in one row, and how many each line has."""
    lines = _with_regular_quotes(lines, dialect)
    if dialect.delimiter.isascii():
        return _cells(lines, dialect.delimiter)
    return _cells(_with_a_short_delimiter(lines, dialect.delimiter), _STAND_IN)
