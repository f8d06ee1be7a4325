"""From a section's rows to a table's columns."""

import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from immopt.files import dates, headers, strings, thousands
from immopt.files.cells import BLANK, DATE, LIMIT, NUMBER, TEXT, Dialect, is_damaged
from immopt.files.grid import Grid
from immopt.files.options import Reading
from immopt.files.rows import Row, indices_of
from immopt.files.sections import Section
from immopt.files.strings import Indices, Strings
from immopt.files.table import Column

_CODE = re.compile(r"\d[-_/:]\d")  # As in a part number. No number that is merely mistyped has that in every row.


def without(values: np.ndarray, missing: Sequence[str | float], dialect: Dialect) -> None:
    """Make NaN of the numbers that stand for missing values."""
    for code in missing:
        number = code if not isinstance(code, str) else Dialect(" ", ".").number(code) or dialect.number(code)
        if number is not None:
            values[values == number] = math.nan


def _not_a_number(cell: str, dialect: Dialect) -> str:
    advice = "correct it, or if it stands for a missing value, name it with missing="
    if dialect.swapped().number(cell) is not None:
        advice = f"the other rows have {dialect.decimal!r} as their decimal mark"
    return f"{cell[:40]!r} is not a number; {advice}"


def _ragged(row: Row, section: Section, dialect: Dialect) -> str:
    wrong = next((k for k in section.numeric if row.kinds[k : k + 1] == TEXT), None)
    if wrong is not None:
        return f"line {row.line}, column {wrong + 1}: {_not_a_number(dialect.split(row.text)[wrong], dialect)}"
    usual = next((other for other in section.rows if len(other.kinds) == section.width), section.rows[0])
    cause = f"line {row.line} has {len(row.kinds)} columns, but line {usual.line} has {section.width}"
    is_packed = row.line == section.rows[-1].line and section.width > 3
    return cause + "; if each line holds several points, the rows are packed" * is_packed


class Body:
    """The cells of a section. Text may run on past the last column, and cells after the last number may be left out."""

    def __init__(self, section: Section, grid: Grid, reading: Reading) -> None:
        self.section, self.grid, self.reading, self.dialect = section, grid, reading, grid.dialect
        self.rows = indices_of(section.rows, grid)
        self.lines = grid.lines.numbers[self.rows]
        pattern_at = grid.pattern_at[self.rows]
        patterns = {k: grid.patterns[k] for k in np.flatnonzero(np.bincount(pattern_at)).tolist()}
        has_remarks = any(kinds[section.width :][:1] == TEXT for kinds in patterns.values())
        widest = max(len(kinds.rstrip(BLANK)) for kinds in patterns.values())
        self.width = max(section.width + has_remarks, min(len(section.names), widest))
        if wrong := [k for k, kinds in patterns.items() if self._is_ragged(kinds)]:
            i = int(np.isin(pattern_at, wrong).argmax())
            row = Row(int(self.lines[i]), grid.lines.text(self.rows[i]), patterns[pattern_at[i]])
            raise ValueError(_ragged(row, section, self.dialect))
        longer = [k for k, kinds in patterns.items() if kinds[self.width :].strip(BLANK)]
        self.running_on = np.flatnonzero(np.isin(pattern_at, longer)) if longer else np.empty(0, int)
        self._firsts, self._widths = grid.extents(self.rows)
        widths = set(map(len, patterns.values()))
        is_rectangle = len(widths) == 1 and bool((np.diff(self._firsts) == self._widths[0]).all())
        self._step = widths.pop() if is_rectangle else 0  # From a cell to the one below it.
        self.shapes = [np.flatnonzero(np.bincount(self._shape_at(k))).tolist() for k in range(self.width)]
        shapes = (grid.shapes.get(k, "") for k in set().union(*self.shapes))
        is_shown = grid.has_its_own_marks and thousands.shows_the_decimal_mark(shapes, self.dialect)
        self.shows_mark = reading.decimal is not None or is_shown

    def _is_ragged(self, kinds: str) -> bool:
        needed = self.section.numeric[-1] + 1
        is_remark = self.dialect.delimiter == " " and kinds[needed : self.width][:1] == TEXT
        return len(kinds) < needed or bool(kinds[self.width :].strip(BLANK) and not is_remark)

    def _places(self, k: int) -> Indices | slice:
        """Those of column k's cells in the grid."""
        if k < self._step:
            return slice(self._firsts[0] + k, self._firsts[-1] + k + 1, self._step)
        return np.where(k < self._widths, self._firsts + np.intp(k), self.grid.empty)

    def _shape_at(self, k: int) -> Indices:
        return self.grid.shape_at[self._places(k)]

    def _strings(self, k: int, rows: Indices | slice = slice(None)) -> Strings:
        return self.grid.taken(np.r_[self._places(k)][rows])

    def cell(self, k: int, i: int) -> str:
        return self.grid.text(self._firsts[i] + k) if k < self._widths[i] else ""

    def _said(self, k: int, i: int, words: str) -> str:
        return f"line {self.lines[i]}, column {k + 1}: {words}"

    def _shapes_of(self, k: int, kind: str) -> dict[int, str]:
        """Those that column k has of one kind, by their numbers."""
        return {j: self.grid.shapes.get(j, "") for j in self.shapes[k] if self.grid.kinds[j] == ord(kind)}

    def _where(self, k: int, shapes: Sequence[int] | dict[int, str]) -> Indices:
        """The rows in which column k has one of the shapes."""
        if not shapes:
            return np.empty(0, int)
        is_chosen = np.zeros(self.grid.kinds.size, bool)
        is_chosen[list(shapes)] = True
        return np.flatnonzero(is_chosen.take(self._shape_at(k)))

    def heading(self, k: int) -> list[str]:
        """A column's name, and what stands above and below that."""
        return [cells[k] for cells in (self.section.names, *self.section.header.others) if k < len(cells)]

    def is_empty(self, k: int) -> bool:
        return len(self._shapes_of(k, BLANK)) == len(self.shapes[k])

    def _texts(self, k: int) -> np.ndarray:
        texts = strings.as_objects(self._strings(k))
        for i in self.running_on.tolist() if k == self.width - 1 else ():
            texts[i] = " ".join(self.dialect.split(self.grid.lines.text(self.rows[i]))[k:])
        return texts

    def _is_mistyped(self, k: int, words: Indices) -> bool:
        cells = (self.cell(k, i) for i in words)
        return all(cell[0].isdigit() and is_damaged(cell) and not _CODE.search(cell) for cell in cells)

    def _with_words(self, k: int, words: Indices, count: int, wanted: str = "a number") -> Column:
        """A column of text, or one of `count` values and some wrong cells."""
        is_text = words.size > count and k not in self.section.numeric and not self._is_mistyped(k, words)
        is_text = is_text or k < self.section.first_column or k in self.section.labels
        fault = _not_a_number(self.cell(k, words[0]), self.dialect).replace("a number", wanted)
        return Column("", self._texts(k), self._said(k, words[0], fault), is_text)

    def _dates(self, k: int, dated: Indices) -> Column:
        """A clock time that stands beside a date is read together with it."""
        last = dated[-1]
        cells, first = strings.as_bytes(self._strings(k), dates.LONGEST), self.cell(k, dated[0])
        before = self.cell(k - 1, last) if k else ""
        if dates.looks_like(before) and ":" not in before and ":" in self.cell(k, last)[:3]:
            days = strings.as_bytes(self._strings(k - 1), dates.LONGEST)
            joined = np.char.add(np.char.add(np.char.strip(days), b" "), np.char.strip(cells))
            cells = np.where(self.grid.kinds[self._shape_at(k)] == ord(DATE), joined, b"")
            first = f"{self.cell(k - 1, dated[0])} {first}"
        try:
            parts = dates.parsed(cells)
            values, unit, is_guess = dates.numbers(parts, first, self.reading.dayfirst, " ".join(self.heading(k)))
        except dates.BadDate as error:
            i, cause = error.args
            return Column("", self._texts(k), self._said(k, i, f"{self.cell(k, i)!r} {cause}"))
        note = f"column {k + 1}: {first!r} is read as hours:minutes. "
        note += "If it is minutes:seconds, divide by 60, or put mm:ss in its name"
        return Column("", values, unit=unit, note=note * is_guess)

    def _note_on_limits(self, k: int) -> str:
        limits = self._where(k, [j for j in self.shapes[k] if LIMIT.fullmatch(self.grid.shapes.get(j, ""))])
        if not limits.size:
            return ""
        words = f"{self.cell(k, limits[0])!r} is a limit and no value. {limits.size} such cells are taken as missing, "
        return self._said(k, limits[0], words + "which can bias a fit; missing= accepts that")

    def _doubt(self, k: int, shapes: dict[int, str], dialect: Dialect) -> str:
        doubtful = thousands.doubtful(list(shapes.values()), dialect, self.reading, self.shows_mark)
        rows = self._where(k, [j for j, shape in shapes.items() if shape in doubtful])
        if not rows.size:
            return ""
        cell = self.cell(k, rows[0])
        if dialect.decimal in cell and self._shows_a_zero:
            return ""
        return f"line {self.lines[rows[0]]}: {thousands.advice(cell, self.shows_mark)}"

    @functools.cached_property
    def _shows_a_zero(self) -> bool:
        """Whether a number such as 0,125 shows that its mark does not stand between thousands."""
        cells = self.grid.taken(np.r_[tuple(map(self._places, range(self.width)))])
        return bool(strings.matching(cells, rf"^\s*[+-]?0[0-9]*[{self.dialect.decimal}][0-9]+\s*$").any())

    def _numbers(self, k: int, shapes: dict[int, str]) -> Column:
        values = np.array(self.grid.values[self._places(k)])
        dialect = thousands.dialect_of(list(shapes.values()), self.dialect, self.reading)
        others = [j for j, shape in shapes.items() if dialect != self.dialect or not dialect.is_plain(shape)]
        rows = np.r_[self._where(k, others), np.flatnonzero(np.isinf(values))]  # Infinity may be too large a number.
        if rows.size:
            cells, places = strings.distinct(self._strings(k, rows))
            numbers = [thousands.value(cell.strip(), dialect, self.reading) for cell in cells.to_pylist()]
            values[rows] = np.array(numbers, float)[places]
            if None in numbers:
                return self._with_words(k, np.sort(rows[np.isnan(values[rows])]), values.size)
        without(values, self.reading.missing, dialect)
        return Column("", values, self._doubt(k, shapes, dialect), note=self._note_on_limits(k))

    def column(self, k: int) -> Column:
        """It has no name yet."""
        numbers, texts, times = (self._shapes_of(k, kind) for kind in (NUMBER, TEXT, DATE))
        if not (texts or times):
            return self._numbers(k, numbers)
        dated, count = self._where(k, times), self._where(k, numbers).size
        if dated.size <= max(count, self._where(k, texts).size) or k < self.section.first_column:
            return self._with_words(k, self._where(k, texts | times), count)
        if texts or numbers:
            return self._with_words(k, self._where(k, texts | numbers), dated.size, "a date")
        return self._dates(k, dated)

    def sigma(self, k: int) -> np.ndarray | None:
        """The errors in a column of cells such as 667+-25."""
        shapes = self._shapes_of(k, NUMBER)
        rows = self._where(k, [j for j, shape in shapes.items() if self.dialect.sigma(shape) is not None])
        if not rows.size:
            return None
        sigma = np.full(self.rows.size, np.nan)
        sigma[rows] = np.array([self.dialect.sigma(self.cell(k, i)) for i in rows.tolist()], float)
        return sigma


def _named(body: Body, k: int, name: str) -> Column:
    others = [text for text in body.heading(k)[1:] if text and text != name]
    aliases = tuple(alias for text in others for alias in (text, f"{text} {name}", f"{name} {text}"))
    is_aside = k < body.section.first_column
    return body.column(k)._replace(name=name, aliases=aliases, stated=headers.unit(name, others), is_aside=is_aside)


def columns_of(body: Body) -> list[Column]:
    """Without the empty ones with which spreadsheets pad a table. The errors of values come last."""
    names = (body.section.names + [""] * body.width)[: body.width]
    used = [k for k, name in enumerate(names) if name or not body.is_empty(k)]
    columns = {k: _named(body, k, names[k]) for k in range(used[0], used[-1] + 1)}
    sigmas = {k: sigma for k, column in columns.items() if not column.fault and (sigma := body.sigma(k)) is not None}
    errors = []
    for k, sigma in sigmas.items():
        name = f"{names[k]}_sigma".lstrip("_")
        is_alone = len(sigmas) == 1 and "sigma" not in names
        errors.append(Column("sigma" if is_alone else name, sigma, aliases=(name,)))
    return [*columns.values(), *errors]
