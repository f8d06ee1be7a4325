"""Signs that a table, though read as it stands, does not mean what it seems to."""

import bisect
import re
from collections.abc import Iterator

import numpy as np

from immopt.compiler.jit import Array
from immopt.files.cells import TEXT
from immopt.files.rows import Row
from immopt.files.sections import ABOVE, Section
from immopt.files.table import Column, Table

_STEP = re.compile(
    r"delta[ _]?[xt]\b|\bincrement\b|\bx[ _]?incr|sampl\w*[ _]?(?:interval|period|rate|freq)|\bdt\b|time[ _]?step", re.I
)
_ANY_STEP = re.compile(r"(?i)step|interval|\bdx\b|spacing|dwell")  # These do beside a start, or over one column.
_START = re.compile(r"(?i)start|first|origin|\b[tx]_?0\b")
_TIME = re.compile(r"(?i)(?:t|x|x_value|time\w*|zeit|temps|sec\w*|ms|min\w*|elapsed|date\w*)(?:\b|_)")
_PACKED = re.compile(r"\(\w\+\+\(\w\.\.\w\)\)")  # JCAMP's notation.
_NUMBER = re.compile(r"(?<![^\W_])[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?")
_LOOKED_AT = 2000  # Rows.


def _runs_one_way(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.size and ((steps >= 0).all() or (steps <= 0).all()) and steps.any())


def _holds_the_times(column: Column, header: str) -> bool:
    """Whether a column could be the times of evenly spaced samples, and is not just their numbers."""
    values = column.values[:_LOOKED_AT]
    is_counter = column.name.lower() == "x" and (np.diff(values) == 1).all()
    if column.unit or (_TIME.match(column.name) and not is_counter and not np.isnan(values).all()):
        return True
    if not _runs_one_way(values):
        return False
    step, bend = (
        abs(values[-1] - values[0]) / (values.size - 1),
        abs(values - np.linspace(values[0], values[-1], values.size)),
    )
    stated = abs(np.array(_NUMBER.findall(header.replace(",", " ")), float))
    is_stated = (abs(np.r_[stated, 1 / stated] / step - 1) < 0.1).any() and bend.max() < step
    return bool(is_stated or (step != 1 and bend.max() < max(0.25 * step, 0.03 * np.ptp(values))))


def along_rows(matrix: Array) -> Iterator[str]:
    if matrix.shape[1] > max(2 * len(matrix), 5) and len(matrix) > 1 and _runs_one_way(matrix[0]):
        yield "the curves seem to run along the rows, with t in the first; if so, use load(...).T"


def _may_be_labels(first: Array, rest: Array) -> bool:
    """Whether a first row of numbers is unlike the others, as a header would be."""
    gaps, fractions = np.isnan(first), (rest % 1 > 0).mean(axis=0) > 0.5
    labels = first[1:] if gaps[0] else first
    counting = np.array_equal(labels, np.arange(labels.size)) and labels.size > 1 and (rest[:, -1] % 1 > 0).any()
    corner = gaps[0] and not np.isnan(rest[:, 0]).any() and first.size > 2 and _runs_one_way(labels)
    sizes = first[:2].tolist() == [len(rest), first.size] and (rest[:, 0] % 1 > 0).any()
    sparse = gaps.sum() > 1 and not np.isnan(rest[:, gaps]).any()
    whole = first.size > 3 and (first[1:] % 1 == 0).all() and fractions[1:].all() and _runs_one_way(first[1:])
    with np.errstate(all="ignore"):
        apart = (
            first.size > 2 and len(rest) > 3 and (abs(first - rest.mean(axis=0)) > 10 * np.ptp(rest, axis=0))[1:].all()
        )
    return bool(counting or corner or sizes or sparse or whole or apart)


def _wraps(matrix: Array) -> bool:
    """Whether the rows, one after the other, are a smoother curve than the columns are."""
    if min(matrix.shape) < 3 or not np.isfinite(matrix).all():
        return False
    down, along = abs(np.diff(matrix, axis=0)).mean(), abs(np.diff(matrix, axis=1)).mean()
    return bool(max(along, abs(matrix[1:, 0] - matrix[:-1, -1]).mean()) < 0.6 * down)


def _announces(text: str, count: int) -> bool:
    """Whether a line gives the start, step and end of so many points."""
    numbers = list(map(float, _NUMBER.findall(text)[:3]))
    if len(numbers) < 3:
        return False
    start, *others = numbers
    return any(step and abs((end - start) / step + 1 - count) < 0.01 for step, end in (others, others[::-1]))


def _is_packed(table: Table, matrix: Array, section: Section, preamble: list[str]) -> bool:
    first_row, width = section.rows[0], section.width
    is_announced = any(_announces(text, len(table) * width) for text in preamble[-3:])
    is_announced |= TEXT in first_row.kinds and _announces(first_row.text[:1000], (len(table) - 1) * width)
    if any(map(_PACKED.search, preamble)) or (is_announced and width > 2):
        return True
    return not any(table.names) and matrix.shape[1] > 3 and (_wraps(matrix) or _wraps(matrix[:, 1:]))


def _hint_of_implied_times(table: Table, numeric: list[Column], above: str) -> str:
    if numeric[0] is table._columns[0] and len(table) > 2 and np.isnan(numeric[0].values[:_LOOKED_AT]).all():
        hint = "its first column is empty"
    elif step := _STEP.search(above) or ((len(numeric) == 1 or _START.search(above)) and _ANY_STEP.search(above)):
        hint = f"its header gives a step ({step[0]})"
    else:
        return ""
    return "" if any(_holds_the_times(column, above) for column in numeric) else hint


@np.errstate(all="ignore")
def about(table: Table, section: Section, rows: list[Row]) -> list[str]:
    numeric = [column for column in table._columns if not (column.fault or column.is_aside)]
    if not numeric or len(table) < 2:
        return []
    preamble = [row.text[:1000] for row in rows[: bisect.bisect_left(rows, section.rows[0])][-ABOVE:]]
    matrix = np.column_stack([column.values[:_LOOKED_AT] for column in numeric])
    is_unnamed, notes = not any(table.names), []
    if _is_packed(table, matrix, section, preamble):
        notes.append(
            "the rows seem packed: each line holds several values of one curve, so the columns are not t and y. "
            "Join them with load(...).ravel(), leaving out a leading x, and make t from the header"
        )
    elif is_unnamed and any(along_rows(matrix)):
        notes += along_rows(matrix)
    elif hint := _hint_of_implied_times(table, numeric, "\n".join(preamble)):
        notes.append(
            f"the time axis seems only implied: {hint}, and no column holds the times. "
            "Make t as start + step·row; a formula on the command line can use `row`, which counts from 0"
        )
    if is_unnamed and len(matrix) > 2 and _may_be_labels(matrix[0], matrix[1:]):
        line = section.rows[0].line
        notes.append(
            f"line {line} is taken as data, but may be a header of numbers; say header={line} if it is, or header=0"
        )
    return notes
