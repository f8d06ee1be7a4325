"""The rows in which a table is looked for.

Where a table begins and ends is decided near its edges. So the lines deep inside a long run of data are not looked at
one by one: a single row stands for a whole stretch of them.
"""

from typing import NamedTuple

import numpy as np

from immopt.files import comments
from immopt.files.cells import MISSING, values_in
from immopt.files.dialects import RULE
from immopt.files.grid import Grid
from immopt.files.options import Reading
from immopt.files.strings import Flags, Indices

MARGIN = 20  # Lines on each side of an edge that are seen one by one.

_CHANGES = 50  # At each end of the file, so many changes of the width or of the first cell's kind count as edges.
_STRETCHES = 200  # A long file is seen in at least so many places.


class Row(NamedTuple):
    line: int
    text: str
    kinds: str  # Empty for a comment that has its line to itself.
    rest: str = ""  # The comment after the text, with its mark. It may be a name, such as %T.
    end: int = 0  # The last line that it stands for,
    size: int = 1  # and how many rows of the file those are.

    @property
    def values(self) -> int:
        return values_in(self.kinds)

    def follows(self, other: "Row") -> bool:
        return self.line == other.end + 1


def size_of(rows: list[Row]) -> int:
    return sum(row.size for row in rows)


def _seen(patterns: list[str], pattern_at: Indices, named: Indices) -> Flags:
    """The lines that are rows of their own."""
    is_data = np.array([values_in(kinds) > 0 or MISSING in kinds for kinds in patterns])
    forms: dict[tuple[int, str, bool], int] = {}
    keys = [(len(kinds), kinds[:1], values_in(kinds) > 0) for kinds in patterns]
    form_of = np.array([forms.setdefault(key, len(forms)) for key in keys], np.int32)
    changes = np.flatnonzero(np.diff(form_of[pattern_at]))
    ends = [0, pattern_at.size - 1]
    edges = np.r_[ends, named, np.flatnonzero(~is_data[pattern_at]), changes[:_CHANGES], changes[-_CHANGES:]]
    seen = np.zeros(pattern_at.size, bool)
    for distance in range(-MARGIN - 1, MARGIN + 2):
        seen[np.clip(edges + distance, 0, pattern_at.size - 1)] = True
    seen[:: pattern_at.size // _STRETCHES + 1] = True
    # Patterns are numbered in the order in which they first appear.
    seen[np.searchsorted(np.maximum.accumulate(pattern_at), np.arange(min(len(patterns), _STRETCHES)))] = True
    return seen


def rows_of(grid: Grid, removed: dict[int, str], reading: Reading) -> list[Row]:
    """Empty lines and drawn lines are left out. `removed` has the comments."""
    patterns, pattern_at = grid.patterns, grid.pattern_at
    numbers = grid.lines.numbers
    named = [reading.header or 0, *((reading.lines.start, reading.lines.stop) if reading.lines else ())]
    seen = _seen(patterns, pattern_at, np.searchsorted(numbers, named))
    has_values = np.array([values_in(kinds) > 0 for kinds in patterns])[pattern_at]
    firsts = np.flatnonzero(seen | np.r_[True, seen[:-1]]).tolist()
    rows = []
    for first, end in zip(firsts, [*firsts[1:], seen.size], strict=True):
        k = first + int(has_values[first:end].argmax()) if end > first + 1 else first
        text, rest = grid.lines.text(k), removed.get(k, "")
        line, last = int(numbers[first]), int(numbers[end]) - 1
        if has_values[k] or end > first + 1 or not RULE.fullmatch(text):
            rows.append(Row(line, text, patterns[pattern_at[k]], rest, last, end - first))
        elif words := comments.words_of(rest, reading.comments):
            rows.append(Row(line, words, "", "", last))
    return rows


def indices_of(rows: list[Row], grid: Grid) -> Indices:
    """Of all the lines that the rows stand for."""
    sizes = np.array([row.size for row in rows])
    firsts = np.searchsorted(grid.lines.numbers, [row.line for row in rows])
    return np.repeat((firsts - np.cumsum(sizes) + sizes).astype(np.int32), sizes) + np.arange(
        sizes.sum(), dtype=np.int32
    )
