"""Finding the tables among a file's rows, by their structure alone.

A table is a run of rows that have their numbers in the same columns. Rows at its edges that begin with a word are its
header, settings or totals. What follows a line of text continues it if the columns are the same and the first of them
goes on in its direction, and is another section if not.
"""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator

from immopt.files import headers
from immopt.files.cells import BLANK, DATE, NUMBER, TEXT, Dialect, is_damaged
from immopt.files.headers import Header
from immopt.files.rows import MARGIN, Row, size_of

_BESIDE = re.compile(rf"{TEXT}.*{BLANK}(?=[{NUMBER}{DATE}]{{2}})")  # Settings, an empty column, and then the data.
_HEADING = re.compile(r"^\s*[$\[<]|[:=]\s*$")
_LONGEST_ASIDE = 3  # Lines of text that may interrupt a table.
_FEWEST = 3  # Rows that show a table's width so clearly that other rows at its edges are no part of it.
_LONG_COLUMN = 10  # A bare column of numbers outweighs rows of several if it is so many times as long.
ABOVE = 60  # Rows above a table that may tell of it.


@dataclasses.dataclass
class Section:
    rows: list[Row]
    numeric: tuple[int, ...]  # The columns that hold numbers in its usual row,
    width: int  # and the cells of that.
    above: list[Row]
    header: Header = dataclasses.field(default_factory=lambda: Header([]))
    skipped: list[Row] = dataclasses.field(default_factory=list)  # Rows in it or at its edges that are left out.
    first_column: int = 0  # Before this are settings.
    comments: list[Row] = dataclasses.field(default_factory=list)  # Those between its rows, and titles there.
    labels: tuple[int, ...] = ()  # Columns that are known to be text, however like numbers their cells are.

    @property
    def names(self) -> list[str]:
        return self.header.names

    @property
    def is_labelled(self) -> bool:
        """Whether its rows begin with words, as settings do too."""
        return not self.first_column and self.rows[0].kinds[0] == TEXT

    @property
    def title(self) -> str:
        """The last line above it that is a single phrase."""
        titles = (row.text for row in reversed(self.above[-4:]) if len(row.kinds.strip(BLANK)) < 2 and not row.values)
        return next((text.strip(' \t,;[]"') for text in titles if text.split() != self.names), "")

    @property
    def size(self) -> int:
        return size_of(self.rows)

    @property
    def merit(self) -> tuple[bool, float, int]:
        """Rows that begin with words count less, unless they have names above them. So does a single column."""
        is_bare = self.width == 1 and self.size > _LONG_COLUMN
        weight = 1 / _LONG_COLUMN if is_bare else 0.5 if self.is_labelled and not self.names else 1
        return len(self.numeric) > 1 or is_bare, self.size * weight, len(self.numeric)


def _usual(run: list[Row]) -> tuple[tuple[int, ...], int, int]:
    """The numeric columns of the commonest kind of row, its width, and where its data begin."""
    plain = next((k for k, row in enumerate(run) if row.values and row.kinds[0] != TEXT), 0)
    if run[plain:][1:] and all(row.values == len(row.kinds) > 1 for row in run[plain:]):
        run = run[plain:]  # Rows of nothing but numbers, under settings.
    counts: collections.Counter[str] = collections.Counter()
    for row in run:
        counts[row.kinds] += row.size
    shapes: collections.Counter[tuple[tuple[int, ...], int]] = collections.Counter()
    first = max((match.end() for kinds in counts if (match := _BESIDE.match(kinds))), default=0)
    if any(kinds[first : first + 1] == TEXT or kinds[first - 1 : first] not in ("", BLANK) for kinds in counts):
        first = 0
    indents = {len(kinds) - len(kinds.lstrip(BLANK)) for kinds in counts if kinds[0] != TEXT}
    if not first and len(indents) == 1 and min(indents) > 1 and any(kinds[0] == TEXT for kinds in counts):
        # Settings that end early.
        first = min(indents) * all(kinds[min(indents) :][:2] == NUMBER * 2 for kinds in counts)
    for kinds, count in counts.items():
        shapes[tuple(k for k, kind in enumerate(kinds) if kind in (NUMBER, DATE) and k >= first), len(kinds)] += count
    # Rows of several numbers are the table even if most rows have one, unless they are settings above a long column.
    bare = counts[NUMBER] > _LONG_COLUMN * sum(count for kinds, count in counts.items() if kinds != NUMBER)
    several = [(numeric, count) for (numeric, _), count in shapes.items() if len(numeric) > 1]
    dense = any(10 * count >= min(len(run), 20) and not (bare and numeric[0] > 0) for numeric, count in several)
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


def is_dashes(row: Row) -> bool:
    """As a line of units is, where no column has one."""
    return not row.text.strip(' \t,;|"-–—*')


def _has_the_width(row: Row, numeric: tuple[int, ...], width: int) -> bool:
    """Cells after the last number may be left out, and a remark may follow."""
    return (
        len(row.kinds) > numeric[-1]
        and row.kinds[width:].strip(BLANK)[:1] in ("", TEXT)
        and (row.values > 0 or TEXT not in row.kinds)
        and not (row.kinds[numeric[0]] == TEXT and len(row.kinds) != width)
    )


def _trimmed(run: list[Row], above: list[Row], dialect: Dialect) -> tuple[Section | None, list[Row]]:
    """The table in a run of rows, and the rows after it."""
    numeric, width, first_column = _usual(run)
    if not numeric:
        return None, run
    first, last = 0, len(run)

    def is_count(row: Row) -> bool:
        return len(row.kinds.rstrip(BLANK)) == 1 < width and row.text.strip(" \t,;") == str(
            size_of(run[first + 1 : last])
        )

    def is_plate_header(row: Row) -> bool:
        """A corner, and the numbers of the columns."""
        cells, below = dialect.split(row.text), run[first + 1].kinds
        return (
            len(cells) > 3
            and below[0] == TEXT
            and cells[1:] == [str(k) for k in range(1, len(cells))]
            and row is run[0]
        )

    def is_phrase(row: Row) -> bool:
        """Such as "12 samples", above rows that have no words."""
        words = [cell for cell, kind in zip(dialect.split(row.text), row.kinds, strict=False) if kind == TEXT]
        is_worded = bool(words) and all(word.islower() and word.isalpha() and len(word) > 3 for word in words)
        return is_worded and dialect.delimiter == " " and all(TEXT not in other.kinds for other in run[first + 1 :][:5])

    def is_above(row: Row) -> bool:
        return _is_labelled(row, numeric[0], dialect) or is_count(row) or is_dashes(row) or is_phrase(row)

    fits = [k for k, row in enumerate(run) if _has_the_width(row, numeric, width)]
    is_long = len(fits) >= _FEWEST and len(fits) == fits[-1] - fits[0] + 1
    is_plate = len(run) > 2 and is_plate_header(run[0])
    first = int(is_plate)
    while first < last - 1 and is_above(run[first]):
        first += 1
    while last - 1 > first and _is_labelled(run[last - 1], numeric[0], dialect):
        last -= 1
    ragged = []
    if is_long and first < fits[0]:  # Lines of other numbers above the table.
        end = next((k for k in fits if not _is_labelled(run[k], numeric[0], dialect)), fits[0])
        ragged, first = run[first:end], end
    if is_long and all(len(row.kinds) < width for row in run[fits[-1] + 1 : last]):  # Short rows below it.
        ragged, last = ragged + run[fits[-1] + 1 : last], min(last, fits[-1] + 1)
    section = Section(run[first:last], numeric, width, (above + run[:first])[-ABOVE:], first_column=first_column)
    section.header = (
        Header(dialect.split(run[0].text), run[0])
        if is_plate
        else headers.find(section.above, section.rows, width, dialect)
    )
    taken = section.header.row
    if first and taken is not None and taken.line < run[0].line and first <= 2 and not ragged:
        # There is a row between the header and the table.
        strays = [
            row for row in run[:first] if row.values and len(row.kinds) >= width and not _is_units_row(row, width)
        ]
        if len(strays) == 1:  # More likely a mistyped row than a setting.
            section.rows[:0] = strays
        else:
            ragged = strays
    edges = run[first - 1 : first] + run[last : last + 1]
    section.skipped = [row for row in ragged if row is not taken] + [
        row for row in edges if row.values and len(row.kinds) == width and row not in (taken, *section.rows[:2])
    ]
    return section, run[last:]


def _leading(rows: list[Row], column: int, dialect: Dialect) -> list[float]:
    cells = (dialect.split(row.text)[column] for row in rows if row.kinds[column : column + 1] == NUMBER)
    return [value for value in map(dialect.number, cells) if value is not None]


def starts_again(before: list[Row], after: list[Row], column: int, dialect: Dialect) -> bool:
    """Whether a column that has run one way jumps back between these rows."""
    old, new = _leading(before[-MARGIN:], column, dialect), _leading(after[:MARGIN], column, dialect)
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
        and (len(asides) > 1 or not last.names or not (between or section.rows)[0].follows(last.rows[-1]))
    )
    if (len(asides) > _LONGEST_ASIDE and not repeated) or renamed or not set(section.numeric) <= set(last.numeric):
        return False
    if last.width == 1 and len(section.rows) < _FEWEST and any(_HEADING.search(row.text) for row in asides):
        return False  # A setting and its value, under a single column.
    if starts_again(last.rows, section.rows, last.numeric[0], dialect):
        return False
    last.rows += section.rows
    last.comments += between
    last.skipped += [row for row in asides + section.skipped if row not in last.skipped and row not in section.rows[:2]]
    return True


def changes_at_a_gap(rows: list[Row], k: int) -> bool:
    """Whether an empty line comes before row k, and the rows have their words in other columns from there on."""
    near = rows[max(k - 2, 0) : k + 2]
    if len(near) < 4 or rows[k].follows(rows[k - 1]) or rows[k].kinds == rows[k - 1].kinds:
        return False
    if not all(row.values for row in near):
        return False
    a, b, c, d = ([j for j, kind in enumerate(row.kinds[:2]) if kind == TEXT] for row in near)
    return a == b != c == d and not is_damaged(rows[k].text.split()[0][:12].rstrip(",;"))


def _with_ends(rows: list[Row]) -> Iterator[Row]:
    """With a line of text where one table may end and another begin, and after the last row."""
    for k, row in enumerate(rows):
        if changes_at_a_gap(rows, k):
            yield Row(0, "", TEXT)
        yield row
    yield Row(0, "", TEXT)


def find(rows: list[Row], dialect: Dialect) -> list[Section]:
    """All the tables, in their order."""
    sections: list[Section] = []
    between: list[Row] = []
    run: list[Row] = []
    comments: list[Row] = []
    for row in _with_ends(rows):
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
                if section:
                    sections[-1].comments += [comment for comment in comments if comment.line < run[-1].line]
                between = rest if section else between + rest
                between += [comment for comment in comments if comment.line > run[-1].line]
                run, comments = [], []
            between += [row] if row.line else []
    return sections


def _is_all_damaged(row: Row, before: Row, dialect: Dialect) -> bool:
    """Whether a row without numbers is one of mistyped numbers."""
    cells = [cell for cell in dialect.split(row.text) if cell]
    return len(row.kinds) == len(before.kinds) and bool(cells) and all(map(is_damaged, cells))


def _is_sorted(values: list[float]) -> bool:
    return sorted(values) in (values, values[::-1])


def blocks(section: Section, dialect: Dialect) -> list[Section]:
    """The parts of a table that blank lines or comments divide, where its first column starts again.

    If that column runs in no order, it takes both a blank line and a comment, or two blank lines.
    """
    rows, cuts, comments = section.rows, [0], {row.line: row for row in section.comments}
    is_sorted = rows[-1].end - rows[0].line < size_of(rows) or _is_sorted(_leading(rows, section.numeric[0], dialect))
    titles = [section.above]
    for k in range(1, len(rows)):
        if not rows[k].follows(rows[k - 1]) and k + 1 < len(rows) and rows[k + 1].follows(rows[k]):
            following = rows[k : k + MARGIN]
            unbroken = [row for j, row in enumerate(following) if row.line == rows[k].line + j]
            gap = [comments.get(line) for line in range(rows[k - 1].end + 1, rows[k].line)]
            is_divided = not is_sorted and len(gap) > 1 and None in gap and k - cuts[-1] > 1
            if is_divided or starts_again(rows[max(cuts[-1], k - MARGIN) : k], unbroken, section.numeric[0], dialect):
                cuts.append(k)
                titles.append(list(filter(None, gap)) or section.above)
    ends = zip(cuts, [*cuts[1:], len(rows)], titles, strict=True)
    return [dataclasses.replace(section, rows=rows[first:end], above=above) for first, end, above in ends]


def named(rows: list[Row], wanted: range, dialect: Dialect) -> Section:
    """The lines that the user has named. All are data, but for a first one of names. Those above may give names too."""
    inside = [row for row in rows if row.line in wanted and row.kinds]
    if not any(row.values for row in inside):
        last = rows[-1].end if rows else 0
        if wanted.start > last:
            raise ValueError(f"the lines that were asked for begin at {wanted.start}, but the file ends at line {last}")
        raise ValueError(f"lines={wanted.start, min(wanted.stop - 1, last)}: those lines hold no numbers")
    first = next(k for k, row in enumerate(inside) if row.values)
    numeric, width, first_column = _usual([row for row in inside if row.values])
    above = [row for row in rows if row.line < inside[first].line][-ABOVE:]
    section = Section(inside[first:], numeric, width, above, first_column=first_column)
    if above and above[-1].kinds == inside[first].kinds:  # Rows of the table that were not asked for.
        above = [row for row in rows if row.line < above[-1].line and row.kinds != inside[first].kinds][-ABOVE:]
    section.header = headers.find(above, section.rows, width, dialect)._replace(is_short=False)
    return section


def longest_run(rows: list[Row]) -> tuple[int, int] | None:
    """The first and the last line of the most rows in a row that are all alike."""
    runs = [list(run) for _, run in itertools.groupby((row for row in rows if row.kinds), lambda row: row.kinds)]
    best = max(
        (run for run in runs if run[0].values), key=lambda run: size_of(run) * min(run[0].values, 2), default=None
    )
    return (best[0].line, best[-1].end) if best else None
