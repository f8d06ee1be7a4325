"""The cells of a section, column by column."""

import functools
from collections.abc import Collection

import numpy as np

from immopt.files import strings, thousands
from immopt.files.cells import BLANK, TEXT, Dialect
from immopt.files.grid import Grid
from immopt.files.options import Reading
from immopt.files.rows import Row, indices_of
from immopt.files.sections import Section
from immopt.files.strings import Flags, Indices, Strings


def not_a_number(cell: str, dialect: Dialect) -> str:
    advice = "correct it, or if it stands for a missing value, name it with missing="
    if dialect.swapped().number(cell) is not None:
        advice = f"the other rows have {dialect.decimal!r} as their decimal mark"
    return f"{cell[:40]!r} is not a number; {advice}"


def _ragged(row: Row, section: Section, dialect: Dialect) -> str:
    wrong = next((k for k in section.numeric if row.kinds[k : k + 1] == TEXT), None)
    if wrong is not None:
        return f"line {row.line}, column {wrong + 1}: {not_a_number(dialect.split(row.text)[wrong], dialect)}"
    usual = next((other for other in section.rows if len(other.kinds) == section.width), section.rows[0])
    cause = f"line {row.line} has {len(row.kinds)} columns, but line {usual.line} has {section.width}"
    is_packed = row.line == section.rows[-1].line and section.width > 3
    return cause + "; if each line holds several points, the rows are packed" * is_packed


def _width(section: Section, patterns: Collection[str]) -> int:
    """A column of remarks counts, and so do named columns that only some rows reach."""
    has_remarks = any(kinds[section.width :][:1] == TEXT for kinds in patterns)
    widest = max(len(kinds.rstrip(BLANK)) for kinds in patterns)
    return max(section.width + has_remarks, min(len(section.names), widest))


class Body:
    """Text may run on past the last column, and cells after the last number may be left out.

    k is the number of a column, and i that of a row. Making one raises ValueError if a row has the wrong width.
    """

    def __init__(self, section: Section, grid: Grid, reading: Reading) -> None:
        self.section = section
        self.reading = reading
        self.dialect = grid.dialect
        self._grid = grid
        self._rows = indices_of(section.rows, grid)
        self.lines = grid.lines.numbers[self._rows]

        pattern_at = grid.pattern_at[self._rows]
        patterns = {j: grid.patterns[j] for j in np.flatnonzero(np.bincount(pattern_at)).tolist()}
        self.width = _width(section, patterns.values())
        if wrong := [j for j, kinds in patterns.items() if self._is_ragged(kinds)]:
            i = int(np.isin(pattern_at, wrong).argmax())
            row = Row(int(self.lines[i]), grid.lines.text(self._rows[i]), patterns[pattern_at[i]])
            raise ValueError(_ragged(row, section, self.dialect))
        longer = [j for j, kinds in patterns.items() if kinds[self.width :].strip(BLANK)]
        self._running_on = np.flatnonzero(np.isin(pattern_at, longer)).tolist() if longer else []

        self._firsts, self._widths = grid.extents(self._rows)
        widths = set(map(len, patterns.values()))
        is_rectangle = len(widths) == 1 and bool((np.diff(self._firsts) == self._widths[0]).all())
        self._step = widths.pop() if is_rectangle else 0  # From a cell to the one below it.
        self._shapes = [np.flatnonzero(np.bincount(self._shape_at(k))).tolist() for k in range(self.width)]

    def _is_ragged(self, kinds: str) -> bool:
        needed = self.section.numeric[-1] + 1
        is_remark = self.dialect.delimiter == " " and kinds[needed : self.width][:1] == TEXT
        return len(kinds) < needed or bool(kinds[self.width :].strip(BLANK) and not is_remark)

    def _places(self, k: int) -> Indices | slice:
        """Those of column k's cells in the grid."""
        if k < self._step:
            return slice(self._firsts[0] + k, self._firsts[-1] + k + 1, self._step)
        return np.where(k < self._widths, self._firsts + np.intp(k), self._grid.empty)

    def _shape_at(self, k: int) -> Indices:
        return self._grid.shape_at[self._places(k)]

    def strings(self, k: int, rows: Indices | slice = slice(None)) -> Strings:
        return self._grid.taken(np.r_[self._places(k)][rows])

    def cell(self, k: int, i: int) -> str:
        return self._grid.text(self._firsts[i] + k) if k < self._widths[i] else ""

    def texts(self, k: int) -> np.ndarray:
        texts = strings.as_objects(self.strings(k))
        for i in self._running_on if k == self.width - 1 else ():
            texts[i] = " ".join(self.dialect.split(self._grid.lines.text(self._rows[i]))[k:])
        return texts

    def plain_numbers(self, k: int) -> np.ndarray:
        """NaN for the other cells."""
        return np.array(self._grid.values[self._places(k)])

    def shapes(self, k: int, kind: str) -> dict[int, str]:
        """Those of one kind that the column has, by their numbers."""
        return {j: self._grid.shapes.get(j, "") for j in self._shapes[k] if self._grid.kinds[j] == ord(kind)}

    def has_kind(self, k: int, kind: str) -> Flags:
        return self._grid.kinds[self._shape_at(k)] == ord(kind)

    def where(self, k: int, shapes: Collection[int]) -> Indices:
        """The rows in which the column has one of these shapes."""
        if not shapes:
            return np.empty(0, int)
        is_chosen = np.zeros(self._grid.kinds.size, bool)
        is_chosen[list(shapes)] = True
        return np.flatnonzero(is_chosen.take(self._shape_at(k)))

    def is_empty(self, k: int) -> bool:
        return len(self.shapes(k, BLANK)) == len(self._shapes[k])

    def heading(self, k: int) -> list[str]:
        """A column's name, and what stands above and below that."""
        return [cells[k] for cells in (self.section.names, *self.section.header.others) if k < len(cells)]

    @functools.cached_property
    def shows_its_mark(self) -> bool:
        """Whether the user, or some number of the table, tells which mark is the decimal one."""
        shapes = (self._grid.shapes.get(j, "") for j in set().union(*self._shapes))
        is_shown = self._grid.has_its_own_marks and thousands.shows_the_decimal_mark(shapes, self.dialect)
        return self.reading.decimal is not None or is_shown

    @functools.cached_property
    def shows_a_zero(self) -> bool:
        """Whether a number such as 0,125 shows that its mark does not stand between thousands."""
        cells = self._grid.taken(np.r_[tuple(map(self._places, range(self.width)))])
        return self._grid.has_its_own_marks and bool(
            strings.matching(cells, rf"^\s*[+-]?0[0-9]*[{self.dialect.decimal}][0-9]+\s*$").any()
        )
