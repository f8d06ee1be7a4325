"""All the cells of a text, with what each of them holds.

A cell's shape is its text with 0 for each digit. A file has few shapes however long it is, so what a cell holds is
asked once for each shape, and the answer holds for every line.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from immopt.base.threads import Team, cores
from immopt.files import strings
from immopt.files.cells import MAY_BE_A_VALUE, MISSING, TEXT, Dialect, kind_of
from immopt.files.lines import PIECE, Lines
from immopt.files.splitting import split
from immopt.files.strings import Indices, Strings

_THREADS = 4  # More would wait for each other.
_FOR_ARROW = bytes.maketrans(b",dD", b".ee")


T = TypeVar("T")


class _Piece(NamedTuple):
    """Some lines, split. Its shapes have numbers of their own."""

    cells: Strings
    widths: Indices  # Of the lines.
    shapes: Strings
    shape_at: Indices


def _on_threads(task: Callable[[int], T], count: int) -> list[T]:
    """For each of so many pieces. A short file has two, and needs no threads."""
    if count <= 2:
        return list(map(task, range(count)))
    results: dict[int, T] = {}

    def keep(k: int) -> None:
        results[k] = task(k)

    with Team(min(_THREADS, cores())) as team:
        team.run([functools.partial(keep, k) for k in range(count)])
    return [results[k] for k in range(count)]


def _piece(lines: Lines, dialect: Dialect) -> _Piece:
    cells, widths = split(lines, dialect)
    shapes, shape_at = strings.distinct(strings.shapes_of(cells))
    return _Piece(cells, widths, shapes, shape_at.astype(np.min_scalar_type(len(shapes))))


def _pieces(lines: Lines, dialect: Dialect) -> list[_Piece]:
    """The last holds one empty cell."""
    cuts = np.unique(np.r_[np.searchsorted(lines.offsets, np.arange(0, len(lines.data), PIECE)), lines.size])
    pieces = _on_threads(lambda k: _piece(lines.part(cuts[k], cuts[k + 1]), dialect), cuts.size - 1)
    return [*pieces, _piece(Lines(b"\n", np.arange(2), np.arange(2)), Dialect("\t", "."))]


def _joined(pieces: list[_Piece], starts: Indices, dialect: Dialect) -> tuple[Strings, Indices, np.ndarray]:
    """The shapes of all pieces; and for each cell, the number of its shape and its value as a plain number, or NaN."""
    shapes, renumbered = strings.united([piece.shapes for piece in pieces])
    is_plain = strings.matching(shapes, rf"^\s*{dialect.plain_number}\s*$")
    has_odd_marks = strings.matching(shapes, "[,dD]")[is_plain].any()
    has_blanks = strings.matching(shapes, r"\s")[is_plain].any()
    shape_at = np.empty(starts[-1], np.min_scalar_type(len(shapes)))
    values = np.empty(starts[-1])

    def fill(k: int) -> None:
        cells = pieces[k].cells
        if has_odd_marks:
            cells = strings.translated(cells, _FOR_ARROW)
        if has_blanks:
            cells = strings.trimmed(cells)
        own = slice(starts[k], starts[k + 1])
        shape_at[own] = renumbered[k].take(pieces[k].shape_at)
        values[own] = strings.as_floats(cells, is_plain.take(shape_at[own]))

    _on_threads(fill, len(pieces))
    return shapes, shape_at, values


class Grid:
    """The cells of all lines in one row, and after them an empty one, which stands for those that a line lacks.

    A cell's place is its number in that row.
    """

    def __init__(self, lines: Lines, dialect: Dialect, missing: set[str], has_its_own_marks: bool = True) -> None:
        self.lines = lines
        self.dialect = dialect
        self.has_its_own_marks = has_its_own_marks  # A sheet's numbers get their decimal marks from us.
        pieces = _pieces(lines, dialect)
        self._cells = [piece.cells for piece in pieces]
        self._starts = np.cumsum([0, *map(len, self._cells)])
        widths = np.concatenate([np.zeros(1, np.int32), *(piece.widths for piece in pieces[:-1])])
        self._firsts = np.cumsum(widths, out=widths)
        shapes, self.shape_at, self.values = _joined(pieces, self._starts, dialect)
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
        """Piece by piece, since Arrow would first copy all cells into one array."""
        if (places[1:] < places[:-1]).any():
            ascending, order = np.unique(places, return_inverse=True)
            return strings.taken(self.taken(ascending), order)
        cuts = np.searchsorted(places, self._starts)

        def of_piece(k: int) -> Strings:
            return strings.taken(self._cells[k], places[cuts[k] : cuts[k + 1]] - self._starts[k])

        return strings.joined(_on_threads(of_piece, len(self._cells)))

    def text(self, place: int) -> str:
        piece = int(np.searchsorted(self._starts, place, "right")) - 1
        return str(self._cells[piece][int(place - self._starts[piece])].as_py()).strip()
