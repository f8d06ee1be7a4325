"""All the cells of a text, split at once.

A cell's shape is its text with 0 for each digit. A file has few shapes however long it is, so what a cell holds is
asked once for each shape, and the answer holds for every line.
"""

import re

import numpy as np

from immopt.files import strings
from immopt.files.cells import MAY_BE_A_VALUE, MISSING, TEXT, Dialect, kind_of
from immopt.files.lines import Lines
from immopt.files.strings import Flags, Indices, Strings

_SHAPES = bytes.maketrans(b"123456789", b"0" * 9)
_FOR_ARROW = bytes.maketrans(b",dD", b".ee")
_QUOTE = ord('"')
_QUOTED = r'"(?:[^"]|"")*"'
_STAND_IN = "\x1f"  # For a delimiter that has several bytes.


def _with_regular_quotes(lines: Lines, dialect: Dialect) -> Lines:
    """Such that quotes come in pairs around cells. A stray one, as in 5" pipe, is put into a quoted cell."""
    if b'"' not in lines.data:
        return lines
    between = f"\\x{{{ord(dialect.delimiter):x}}}"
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


def _split(lines: Lines, delimiter: str) -> tuple[bytes, Indices, Indices]:
    """The letters of all cells, where each cell begins among them, and the first cell of each line."""
    letters = np.frombuffer(lines.data, np.uint8)
    divides = letters <= ord(" ") if delimiter == " " else (letters == ord(delimiter)) | (letters == ord("\n"))
    quotes = np.flatnonzero(letters == _QUOTE) if b'"' in lines.data else np.empty(0, int)
    offsets: Indices
    if quotes.size:
        divides &= ~np.logical_xor.accumulate(letters == _QUOTE)
        opening = quotes[::2]
        quotes = np.delete(quotes, 2 * np.flatnonzero(letters[opening - 1] == _QUOTE))  # Of two in a row, one stays.
    if delimiter == " ":
        edges = np.flatnonzero(np.diff(divides, prepend=True))
        ends = edges[1::2]
        offsets = np.cumsum(ends - edges[::2], dtype=np.int32)
        firsts = np.searchsorted(ends, lines.offsets)
    else:
        ends = np.flatnonzero(divides)
        offsets = ends.astype(np.int32) - np.arange(ends.size, dtype=np.int32)
        firsts = np.r_[0, np.flatnonzero(letters[ends] == ord("\n")) + 1]
    if quotes.size:
        offsets -= np.searchsorted(quotes, ends).astype(np.int32)
        divides[quotes] = True
    cells = letters[~divides].tobytes()
    last = np.int32(len(cells))
    return cells, np.concatenate([[np.int32(0)], offsets, [last]]), firsts


class Grid:
    """The cells of all lines in one row, and after them an empty one, which stands for those that a line lacks."""

    def __init__(self, lines: Lines, dialect: Dialect, missing: set[str], has_its_own_marks: bool = True) -> None:
        self.has_its_own_marks = has_its_own_marks  # A sheet's numbers get their decimal marks from us.
        self.lines, self.dialect = lines, dialect
        lines, delimiter = _with_regular_quotes(lines, dialect), dialect.delimiter
        if not delimiter.isascii():
            lines, delimiter = _with_a_short_delimiter(lines, delimiter), _STAND_IN
        self._letters, self._offsets, self.firsts = _split(lines, delimiter)
        self.cells = strings.strings(self._letters, self._offsets)
        shapes, self.shape_at = strings.distinct(strings.strings(self._letters.translate(_SHAPES), self._offsets))
        self.kinds = np.full(len(shapes) + 1, ord(TEXT), np.uint8)  # By shape. The last is for the user's codes.
        self.kinds[-1] = ord(MISSING)
        others = np.flatnonzero(strings.matching(shapes, MAY_BE_A_VALUE))
        self._padded = dict(zip(others.tolist(), strings.taken(shapes, others).to_pylist(), strict=True))
        self.shapes = {k: shape.strip() for k, shape in self._padded.items()}  # All but those that are surely text.
        self.kinds[others] = [ord(kind_of(shape, dialect.decimal)) for shape in self.shapes.values()]
        if missing - {""}:
            words = "|".join(rf"\Q{word}\E" for word in missing - {""})
            self.shape_at = np.where(strings.matching(self.cells, rf"^\s*(?:{words})\s*$"), len(shapes), self.shape_at)
        self.empty = len(self.cells) - 1
        # The different strings of kinds that the lines have, and which of them each line has.
        patterns, self.pattern_at = strings.distinct(strings.strings(self.kinds[self.shape_at], self.firsts))
        self.patterns: list[str] = patterns.to_pylist()

    def places(self, rows: Indices, width: int) -> Indices:
        """The cells of these lines, with a row for each column."""
        firsts, ends = self.firsts[rows], self.firsts[rows + 1]
        places = np.arange(width)[:, None] + firsts
        if (ends - firsts).min() < width:
            places[places >= ends] = self.empty
        return places

    def has_kind(self, kind: str, places: Indices) -> Flags:
        return self.kinds[self.shape_at[places]] == ord(kind)

    def taken(self, places: Indices) -> Strings:
        return strings.taken(self.cells, places)

    def text(self, place: int) -> str:
        return self._letters[self._offsets[place] : self._offsets[place + 1]].decode().strip()

    def plain_numbers(self) -> np.ndarray:
        """The value of each cell that is a plain number, and NaN for the others."""
        plain = [k for k, shape in self.shapes.items() if self.dialect.is_plain(shape)]
        is_plain = np.zeros(self.kinds.size, bool)
        is_plain[plain] = True
        written = set("".join(self._padded[k] for k in plain))
        cells = self.cells
        if written & set(",dD"):
            cells = strings.strings(self._letters.translate(_FOR_ARROW), self._offsets)
        if any(letter.isspace() for letter in written):
            cells = strings.trimmed(cells)
        return strings.as_floats(cells, is_plain[self.shape_at])
