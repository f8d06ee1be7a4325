"""Finding the tables among a file's rows, by their structure alone.

A table is a run of rows that have their numbers in the same columns. Rows at its edges that begin with a word are its
header, settings or totals. What follows a line of text continues it if the columns are the same and the first of them
goes on in its direction, and is another section if not.
"""

import collections
import dataclasses
import itertools
import re

from immopt.files import headers
from immopt.files.cells import BLANK, DATE, NUMBER, TEXT, Dialect, is_damaged
from immopt.files.dialects import Row

_BESIDE = re.compile(rf"{TEXT}.*{BLANK}(?=[{NUMBER}{DATE}]{{2}})")  # Settings, an empty column, and then the data.
_LONGEST_ASIDE = 3  # Lines of text that may interrupt a table.
ABOVE = 60  # Rows above a table that may tell of it.


@dataclasses.dataclass
class Section:
    rows: list[Row]
    numeric: tuple[int, ...]  # The columns that hold numbers in its usual row,
    width: int  # and the cells of that.
    above: list[Row]
    names: list[str] = dataclasses.field(default_factory=list)
    skipped: list[Row] = dataclasses.field(default_factory=list)  # Rows in it or at its edges that are left out.
    first_column: int = 0  # Before this are settings.

    @property
    def title(self) -> str:
        """The last line above it that is a single phrase."""
        titles = (row.text for row in reversed(self.above[-4:]) if len(row.kinds.strip(BLANK)) < 2 and not row.values)
        return next((text.strip(' \t,;[]"') for text in titles if text.split() != self.names), "")

    @property
    def merit(self) -> tuple[bool, int, int]:
        return len(self.numeric) > 1, len(self.rows), len(self.numeric)


def _usual(run: list[Row]) -> tuple[tuple[int, ...], int, int]:
    """The numeric columns of the commonest kind of row, its width, and where its data begin."""
    counts = collections.Counter(row.kinds for row in run)
    shapes: collections.Counter[tuple[tuple[int, ...], int]] = collections.Counter()
    first = max((match.end() for kinds in counts if (match := _BESIDE.match(kinds))), default=0)
    if any(kinds[first : first + 1] == TEXT or kinds[first - 1 : first] not in ("", BLANK) for kinds in counts):
        first = 0
    for kinds, count in counts.items():
        shapes[tuple(k for k, kind in enumerate(kinds) if kind in (NUMBER, DATE) and k >= first), len(kinds)] += count
    dense = any(len(numeric) > 1 and 10 * count >= min(len(run), 20) for (numeric, _), count in shapes.items())
    numeric, width = max(
        shapes, key=lambda shape: (dense and len(shape[0]) > 1, shapes[shape], len(shape[0]), -shape[1])
    )
    return numeric, width, first


def _is_labelled(row: Row, lead: int, dialect: Dialect) -> bool:
    """Whether it has a word, or nothing, where the table has its first number, or begins with one where that does."""
    kind = row.kinds[lead : lead + 1]
    return not is_damaged(dialect.split(row.text)[lead]) if kind == TEXT else not kind


def _is_units_row(row: Row, width: int) -> bool:
    """Whether its numbers are all beyond the table's columns, as an oscilloscope's settings beside the units are."""
    return set(row.kinds[: width - 1]) == {TEXT} and len(row.kinds) > width > 2


def _trimmed(run: list[Row], above: list[Row], dialect: Dialect) -> tuple[Section | None, list[Row]]:
    """The table in a run of rows, and the rows after it."""
    numeric, width, first_column = _usual(run)
    if not numeric:
        return None, run
    first, last = 0, len(run)

    def is_count(row: Row) -> bool:
        return len(row.kinds.rstrip(BLANK)) == 1 < width and row.text.strip(" \t,;") == str(last - first - 1)

    def is_dashes(row: Row) -> bool:
        return not row.text.strip(' \t,;|"-–—')

    while first < last - 1 and (
        _is_labelled(run[first], numeric[0], dialect) or is_count(run[first]) or is_dashes(run[first])
    ):
        first += 1
    while last - 1 > first and _is_labelled(run[last - 1], numeric[0], dialect):
        last -= 1
    section = Section(run[first:last], numeric, width, (above + run[:first])[-ABOVE:], first_column=first_column)
    section.names, taken = headers.find(section.above, section.rows, width, dialect)
    if first and taken is not None and taken.line < run[0].line and first <= 2:  # Between header and rows is a row.
        strays = [
            row for row in run[:first] if row.values and len(row.kinds) >= width and not _is_units_row(row, width)
        ]
        section.rows[:0] = strays
    edges = run[first - 1 : first] + run[last : last + 1]
    section.skipped = [
        row for row in edges if row.values and len(row.kinds) == width and row not in (taken, *section.rows[:2])
    ]
    return section, run[last:]


def _leading(rows: list[Row], column: int, dialect: Dialect) -> list[float]:
    cells = (dialect.split(row.text)[column] for row in rows if row.kinds[column : column + 1] == NUMBER)
    return [value for value in map(dialect.number, cells) if value is not None]


def starts_again(before: list[Row], after: list[Row], column: int, dialect: Dialect) -> bool:
    """Whether a column that has run one way jumps back between these rows."""
    old, new = _leading(before[-20:], column, dialect), _leading(after[:20], column, dialect)
    for sign in (1, -1):
        runs = all(sign * (b - a) >= 0 for part in (old, new) for a, b in itertools.pairwise(part))
        if len(old) > 1 and len(new) > 1 and runs and sign * (old[-1] - old[0]) > 0 and sign * (new[0] - old[-1]) < 0:
            return True
    return False


def _continues(last: Section, section: Section, between: list[Row], dialect: Dialect) -> bool:
    """Whether a run of rows goes on with the table before it. If so, it is added."""
    if (section.numeric, section.width) != (last.numeric, last.width) and (
        len(section.rows) > 2 or section.width != last.width
    ):
        return False
    known = {row.text.strip() for row in last.above}
    asides = [row for row in between if row.kinds and row.text.strip() not in known]
    repeated = bool(last.names) and section.names == last.names
    renamed = (
        bool(section.names)
        and not repeated
        and (len(asides) > 1 or not last.names or between[0].line > last.rows[-1].line + 1)
    )
    if (len(asides) > _LONGEST_ASIDE and not repeated) or renamed or not set(section.numeric) <= set(last.numeric):
        return False
    if starts_again(last.rows, section.rows, last.numeric[0], dialect):
        return False
    last.rows += section.rows
    last.skipped += [row for row in asides + section.skipped if row not in last.skipped and row not in section.rows[:2]]
    return True


def find(rows: list[Row], dialect: Dialect) -> list[Section]:
    """All the tables, in their order."""
    sections: list[Section] = []
    between: list[Row] = []
    run: list[Row] = []
    comments: list[Row] = []
    for row in [*rows, Row(0, "", TEXT)]:
        if not row.kinds:
            (comments if run else between).append(row)
        elif row.values or TEXT not in row.kinds or (run and _is_all_damaged(row, run[-1], dialect)):
            run.append(row)
        else:
            if run:
                section, rest = _trimmed(run, between, dialect)
                joined = section and sections and _continues(sections[-1], section, section.above, dialect)
                if section and not joined:
                    sections.append(section)
                between = rest if section else between + rest
                between += [comment for comment in comments if comment.line > run[-1].line]
                run, comments = [], []
            between.append(row)
    return sections


def _is_all_damaged(row: Row, before: Row, dialect: Dialect) -> bool:
    """Whether a row without numbers is one of mistyped numbers."""
    cells = [cell for cell in dialect.split(row.text) if cell]
    return len(row.kinds) == len(before.kinds) and bool(cells) and all(map(is_damaged, cells))


def blocks(section: Section, dialect: Dialect) -> list[Section]:
    """The parts of a table that blank lines or comments divide, where its first column starts again."""
    rows, cuts = section.rows, [0]
    for k in range(1, len(rows)):
        if rows[k].line > rows[k - 1].line + 1:
            following = rows[k : k + 20]
            unbroken = [row for j, row in enumerate(following) if row.line == rows[k].line + j]
            if starts_again(rows[max(cuts[-1], k - 20) : k], unbroken, section.numeric[0], dialect):
                cuts.append(k)
    return [dataclasses.replace(section, rows=rows[a:b]) for a, b in itertools.pairwise([*cuts, len(rows)])]
