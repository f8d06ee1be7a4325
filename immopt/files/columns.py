"""From a section's cells to a table's columns."""

import math
import re
from collections.abc import Sequence

import numpy as np

from immopt.files import dates, headers, strings, thousands
from immopt.files.body import Body, not_a_number
from immopt.files.cells import DATE, LIMIT, MISSING, NUMBER, TEXT, Dialect, is_damaged
from immopt.files.strings import Indices
from immopt.files.table import Column

_CODE = re.compile(r"\d[-_/:]\d")  # As in a part number. No number that is merely mistyped has that in every row.


def without(values: np.ndarray, missing: Sequence[str | float], dialect: Dialect) -> None:
    """Make NaN of the numbers that stand for missing values."""
    for code in missing:
        number = code if not isinstance(code, str) else Dialect(" ", ".").number(code) or dialect.number(code)
        if number is not None:
            values[values == number] = math.nan


def _said(body: Body, k: int, i: int, words: str) -> str:
    return f"line {body.lines[i]}, column {k + 1}: {words}"


def _is_mistyped(body: Body, k: int, words: Indices) -> bool:
    cells = (body.cell(k, i) for i in words)
    return all(cell[0].isdigit() and is_damaged(cell) and not _CODE.search(cell) for cell in cells)


def _with_words(body: Body, k: int, words: Indices, count: int, wanted: str = "a number") -> Column:
    """A column of text, or one of `count` values and some wrong cells."""
    is_text = words.size > count and k not in body.section.numeric and not _is_mistyped(body, k, words)
    is_text = is_text or k < body.section.first_column or k in body.section.labels
    fault = not_a_number(body.cell(k, words[0]), body.dialect).replace("a number", wanted)
    return Column("", body.texts(k), _said(body, k, words[0], fault), is_text)


def _dates(body: Body, k: int, dated: Indices) -> Column:
    """A clock time that stands beside a date is read together with it."""
    last = dated[-1]
    cells, first = strings.as_bytes(body.strings(k), dates.LONGEST), body.cell(k, dated[0])
    before = body.cell(k - 1, last) if k else ""
    if dates.looks_like(before) and ":" not in before and ":" in body.cell(k, last)[:3]:
        days = strings.as_bytes(body.strings(k - 1), dates.LONGEST)
        joined = np.char.add(np.char.add(np.char.strip(days), b" "), np.char.strip(cells))
        cells = np.where(body.has_kind(k, DATE), joined, b"")
        first = f"{body.cell(k - 1, dated[0])} {first}"
    try:
        parts = dates.parsed(cells)
        values, unit, is_guess = dates.numbers(parts, first, body.reading.dayfirst, " ".join(body.heading(k)))
    except dates.BadDate as error:
        i, cause = error.args
        return Column("", body.texts(k), _said(body, k, i, f"{body.cell(k, i)!r} {cause}"))
    note = f"column {k + 1}: {first!r} is read as hours:minutes. "
    note += "If it is minutes:seconds, divide by 60, or put mm:ss in its name"
    return Column("", values, unit=unit, note=note * is_guess)


def _note_on_limits(body: Body, k: int) -> str:
    limits = body.where(k, [j for j, shape in body.shapes(k, MISSING).items() if LIMIT.fullmatch(shape)])
    if not limits.size:
        return ""
    words = f"{body.cell(k, limits[0])!r} is a limit and no value. {limits.size} such cells are taken as missing, "
    return _said(body, k, limits[0], words + "which can bias a fit; missing= accepts that")


def _doubt(body: Body, k: int, shapes: dict[int, str], dialect: Dialect) -> str:
    doubtful = thousands.doubtful(list(shapes.values()), dialect, body.reading, body.shows_its_mark)
    rows = body.where(k, [j for j, shape in shapes.items() if shape in doubtful])
    if not rows.size:
        return ""
    cell = body.cell(k, rows[0])
    if dialect.decimal in cell and body.shows_a_zero:
        return ""
    return f"line {body.lines[rows[0]]}: {thousands.advice(cell, body.shows_its_mark)}"


def _numbers(body: Body, k: int, shapes: dict[int, str]) -> Column:
    values = body.plain_numbers(k)
    dialect = thousands.dialect_of(list(shapes.values()), body.dialect, body.reading)
    others = [j for j, shape in shapes.items() if dialect != body.dialect or not dialect.is_plain(shape)]
    rows = np.r_[body.where(k, others), np.flatnonzero(np.isinf(values))]  # Infinity may be too large a number.
    if rows.size:
        cells, places = strings.distinct(body.strings(k, rows))
        numbers = [thousands.value(cell.strip(), dialect, body.reading) for cell in cells.to_pylist()]
        values[rows] = np.array(numbers, float)[places]
        if None in numbers:
            return _with_words(body, k, np.sort(rows[np.isnan(values[rows])]), values.size)
    without(values, body.reading.missing, dialect)
    return Column("", values, _doubt(body, k, shapes, dialect), note=_note_on_limits(body, k))


def _column(body: Body, k: int) -> Column:
    """It has no name yet."""
    numbers, texts, times = (body.shapes(k, kind) for kind in (NUMBER, TEXT, DATE))
    if not (texts or times):
        return _numbers(body, k, numbers)
    dated = body.where(k, times)
    count = body.where(k, numbers).size
    words = body.where(k, texts | times)
    if dated.size <= max(count, words.size - dated.size) or k < body.section.first_column:
        return _with_words(body, k, words, count)
    if texts or numbers:
        return _with_words(body, k, body.where(k, texts | numbers), dated.size, "a date")
    return _dates(body, k, dated)


def _sigma(body: Body, k: int) -> np.ndarray | None:
    """The errors in a column of cells such as 667+-25."""
    shapes = body.shapes(k, NUMBER)
    rows = body.where(k, [j for j, shape in shapes.items() if body.dialect.sigma(shape) is not None])
    if not rows.size:
        return None
    sigma = np.full(body.lines.size, np.nan)
    sigma[rows] = np.array([body.dialect.sigma(body.cell(k, i)) for i in rows.tolist()], float)
    return sigma


def _named(body: Body, k: int, name: str) -> Column:
    others = [text for text in body.heading(k)[1:] if text and text != name]
    aliases = tuple(alias for text in others for alias in (text, f"{text} {name}", f"{name} {text}"))
    is_aside = k < body.section.first_column
    return _column(body, k)._replace(name=name, aliases=aliases, stated=headers.unit(name, others), is_aside=is_aside)


def columns_of(body: Body) -> list[Column]:
    """Without the empty ones with which spreadsheets pad a table. The errors of values come last."""
    names = (body.section.names + [""] * body.width)[: body.width]
    used = [k for k, name in enumerate(names) if name or not body.is_empty(k)]
    columns = {k: _named(body, k, names[k]) for k in range(used[0], used[-1] + 1)}
    sigmas = {k: sigma for k, column in columns.items() if not column.fault and (sigma := _sigma(body, k)) is not None}
    errors = []
    for k, sigma in sigmas.items():
        name = f"{names[k]}_sigma".lstrip("_")
        is_alone = len(sigmas) == 1 and "sigma" not in names
        errors.append(Column("sigma" if is_alone else name, sigma, aliases=(name,)))
    return [*columns.values(), *errors]
