"""All the cells of a text, with what each of them holds.

A cell's shape is its text with 0 for each digit. A file has few shapes however long it is, so what a cell holds is
asked once for each shape, and the answer holds for every line.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from immopt.files import strings
from immopt.files.cells import MAY_BE_A_VALUE, MISSING, TEXT, Dialect, kind_of
from immopt.files.lines import Lines
from immopt.files.splitting import split
from immopt.files.strings import Indices, Strings

_PIECE = 2**19  # Bytes that are split at once. So many stay in the processor's cache.
_THREADS = 4  # More would wait for each other.
_SHAPES = bytes.maketrans(b"123456789", b"0" * 9)
_FOR_ARROW = bytes.maketrans(b",dD", b".ee")


class _Piece(NamedTuple):
    cells: Strings
    widths: Indices  # Of the lines.
    shapes: Strings
    shape_at: Indices
    values: np.ndarray


def _piece(lines: Lines, dialect: Dialect) -> _Piece:
    cells, widths = split(lines, dialect)
    shapes, shape_at = strings.distinct(strings.translated(cells, _SHAPES))
    is_plain = strings.matching(shapes, rf"^\s*{dialect.plain_number}\s*$")
    numbers = strings.translated(cells, _FOR_ARROW) if strings.matching(shapes, "[,dD]")[is_plain].any() else cells
    numbers = strings.trimmed(numbers) if strings.matching(shapes, r"\s")[is_plain].any() else numbers
    return _Piece(cells, widths, shapes, shape_at, strings.as_floats(numbers, is_plain.take(shape_at)))


def _pieces(lines: Lines, dialect: Dialect) -> list[_Piece]:
    """The last holds one empty cell."""
    cuts = np.unique(np.r_[np.searchsorted(lines.offsets, np.arange(0, len(lines.data), _PIECE)), lines.size])
    empty = _piece(Lines(b"\n", np.arange(2), np.arange(2)), Dialect("\t", "."))
    if cuts.size == 2:
        return [_piece(lines, dialect), empty]
    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        return [*pool.map(lambda first, end: _piece(lines.part(first, end), dialect), cuts[:-1], cuts[1:]), empty]


class Grid:
    """The cells of all lines in one row, and after them an empty one, which stands for those that a line lacks.

    A cell's place is its number in that row.
    """

    def __init__(self, lines: Lines, dialect: Dialect, missing: set[str], has_its_own_marks: bool = True) -> None:
        self.lines, self.dialect = lines, dialect
        self.has_its_own_marks = has_its_own_marks  # A sheet's numbers get their decimal marks from us.
        pieces = _pieces(lines, dialect)
        self._cells = [piece.cells for piece in pieces]
        self._starts = np.cumsum([0, *map(len, self._cells)])
        self._firsts = np.concatenate([np.zeros(1, np.int32), *(piece.widths for piece in pieces[:-1])]).cumsum(
            dtype=np.int32
        )
        self.values = np.concatenate([piece.values for piece in pieces])  # NaN where a cell is no plain number.
        shapes, self.shape_at = strings.united([(piece.shapes, piece.shape_at) for piece in pieces])
        del pieces

        others = np.flatnonzero(strings.matching(shapes, MAY_BE_A_VALUE))
        texts = map(str.strip, strings.taken(shapes, others).to_pylist())
        self.shapes = dict(zip(others.tolist(), texts, strict=True))  # All but those that are surely text.
        self.kinds = np.full(len(shapes) + 1, ord(TEXT), np.uint8)  # By shape. The last is for the user's codes.
        self.kinds[others] = [ord(kind_of(shape, dialect.decimal)) for shape in self.shapes.values()]
        self.kinds[-1] = ord(MISSING)
        if words := "|".join(map(strings.literal, missing - {""})):
            is_code = np.concatenate([strings.matching(cells, rf"^\s*(?:{words})\s*$") for cells in self._cells])
            self.shape_at[is_code] = len(shapes)

        # The different strings of kinds that the lines have, and which of them each line has.
        patterns, self.pattern_at = strings.distinct(strings.strings(self.kinds[self.shape_at], self._firsts))
        self.patterns: list[str] = patterns.to_pylist()

    def extents(self, rows: Indices) -> tuple[Indices, Indices]:
        """The place of each line's first cell, and its width."""
        firsts = self._firsts.take(rows)
        return firsts, self._firsts[1:].take(rows) - firsts

    @property
    def empty(self) -> int:
        return self.values.size - 1

    def taken(self, places: Indices) -> Strings:
        return strings.taken_from_all(self._cells, places)

    def text(self, place: int) -> str:
        piece = int(np.searchsorted(self._starts, place, "right")) - 1
        return str(self._cells[piece][int(place - self._starts[piece])].as_py()).strip()
