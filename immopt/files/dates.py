"""Dates and clock times as numbers: days since the first date, or with a time of day, seconds.

Cells that differ in their digits alone are read together, so a long column takes little time.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.files.strings import with_zeros

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_CLOCK = (
    r"(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?P<fraction>[.,]\d+)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|[+-]\d\d:?\d\d)?"
)
_DATES = (
    r"(?P<year>\d{4})(?:[-/]|\.(?=\d+\.))(?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?",
    r"(?P<first>\d\d?)[-/.](?P<other>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
    rf"(?P<day>\d\d?)[-. ]+(?P<name>{_MONTH})[-, ]+(?P<year>\d{{4}}|\d\d)",
    rf"(?P<name>{_MONTH}) (?:(?P<day>\d\d?),? )?(?P<year>\d{{4}})",
)
_FORMS = [re.compile(form, re.I | re.A) for form in (*(rf"{date}(?:(?:T|,? +){_CLOCK})?" for date in _DATES), _CLOCK)]
LONGEST = 60  # Letters in a cell.
_DAY = 86400

_MINUTES = re.compile(r"(?<![hH:])\bm+(?:in)?[:. ]s+(?:ec)?\b|\bmin(?:ute)?s?\b", re.I)  # In a name or a unit.
_HOURS = re.compile(r"\bh+[:.]m|\b(?:h|hrs?|hours?)\b", re.I)
# What is found in a cell. Where the order is `open`, month and day are the first and the second number. A `short` time
# has two numbers only.
_PARTS = np.dtype(
    [(name, "?") for name in ("found", "dated", "open", "timed", "short", "wrong")]
    + [("year", "i2"), ("month", "i1"), ("day", "i1"), ("seconds", "f8")]
)


class BadDate(ValueError):
    """Its arguments are the row, and what is wrong."""


def _match(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None) if len(cell) < LONGEST else None


def looks_like(cell: str) -> bool:
    return _match(cell) is not None


def _fill(parts: Any, texts: dict[str, str], number: Callable[..., Any]) -> None:
    """For cells of one shape. `number` gives the digits of a group, or of a piece of it."""
    parts["found"], parts["dated"], parts["open"], parts["timed"] = (
        True,
        *(key in texts for key in ("year", "first", "hour")),
    )
    if "year" in texts:
        year = number("year")
        parts["year"] = year if len(texts["year"]) == 4 else year + np.where(year < 69, 2000, 1900)
        parts["month"] = (
            MONTHS.index(texts["name"][:3].lower()) + 1
            if "name" in texts
            else number("first" if "first" in texts else "month")
        )
        parts["day"] = number("other") if "first" in texts else number("day") if "day" in texts else 1
    if "hour" in texts:
        hour, minute, second = (number(name) if name in texts else 0 for name in ("hour", "minute", "second"))
        if "fraction" in texts and "second" not in texts:  # 12:34.5 is minutes and seconds.
            hour, minute, second = 0, hour, minute
        else:
            parts["wrong"], parts["short"] = (minute > 59) | (second > 60), texts.keys() <= {"hour", "minute"}
        if "half" in texts:
            hour = hour % 12 + 12 * (texts["half"].lower() == "pm")
        parts["seconds"] = 3600 * hour + 60 * minute + second
        if "fraction" in texts:
            parts["seconds"] += number("fraction", 1) / 10.0 ** (len(texts["fraction"]) - 1)
        if (zone := texts.get("zone", "z"))[0] in "+-":
            parts["seconds"] -= int(zone[0] + "1") * (3600 * number("zone", 1, 3) + 60 * number("zone", -2))


def _value_of(digits: np.ndarray) -> np.ndarray:
    """Of each row of digits."""
    values = np.zeros(len(digits))
    for column in digits.T:
        values *= 10
        values += column - ord("0")
    return values


def parsed(cells: Any) -> Any:
    """What is found in each of an array of byte strings."""
    letters = np.ascontiguousarray(cells).view(np.uint8).reshape(cells.size, -1)
    zeroed = with_zeros(letters)
    shapes = zeroed.view(cells.dtype)[:, 0]
    found = np.zeros(cells.size, _PARTS)
    alike = np.array_equal(zeroed[1:], zeroed[:-1])
    kinds, places = (shapes[:1], None) if alike else np.unique(shapes, return_inverse=True)
    for k, shape in enumerate(kind.decode("latin-1") for kind in kinds):
        if match := _match(shape.strip()):
            rows = slice(None) if places is None else np.flatnonzero(places == k)
            digits, parts = letters[rows, len(shape) - len(shape.lstrip()) :], found[rows]

            def number(
                name: str, first: int = 0, end: int | None = None, match: Any = match, digits: Any = digits
            ) -> Any:
                return _value_of(digits[:, slice(*match.span(name))][:, first:end])

            _fill(parts, {name: text for name, text in match.groupdict().items() if text}, number)
            found[rows] = parts
    return found


def _refuse(flags: Any, cause: str) -> None:
    if flags.any():
        raise BadDate(int(flags.argmax()), cause)


def _days(parts: Any, dayfirst: bool | None) -> Any:
    """Since 1970."""
    month, day, unsure = parts["month"], parts["day"], parts["open"]
    if dayfirst is None and (telling := unsure & (np.maximum(month, day) > 12)).any():
        dayfirst = bool(month[telling.argmax()] > 12)
    if dayfirst is None:
        _refuse(unsure & (month != day), "could have the day or the month first; say dayfirst=True or dayfirst=False")
    if dayfirst:
        month, day = np.where(unsure, day, month), np.where(unsure, month, day)
    months = (parts["year"].astype(np.int32) - 1970) * 12 + month - 1
    months[~parts["found"]] = months[parts["found"].argmax()]
    firsts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int32)
    months -= months.min()
    _refuse(parts["found"] & ((month < 1) | (month > 12) | (day < 1) | (day > np.diff(firsts)[months])), "is no date")
    return firsts[months] + day - 1


def numbers(parts: Any, first_cell: str, dayfirst: bool | None, heading: str) -> tuple[Any, str, bool]:
    """The values, which are NaN for cells that are no dates; their unit and origin; and whether that is a guess.

    `heading` is what stands above the column.
    """
    found, first = parts["found"], int(parts["found"].argmax())
    _refuse(found & (parts["dated"] != parts["dated"][first]), "is unlike the first date or time of its column")
    _refuse(parts["wrong"], "is no time of day")
    values, is_guess = np.where(found, parts["seconds"], np.nan), False
    if parts["dated"][first]:
        days, is_timed = _days(parts, dayfirst), parts["timed"].any()
        unit = f"seconds since {first_cell}" if is_timed else f"days since {np.datetime64(int(days[first]), 'D')}"
        values += (days - days[first]) * (float(_DAY) if is_timed else 1.0) - values[first]
    elif parts["short"][first] and _MINUTES.search(heading) and not _HOURS.search(heading):
        values, unit = np.where(parts["short"], values / 60, values), "seconds since 0:00, read as minutes:seconds"
    else:
        times = values[found]
        is_guess = parts["short"][first] and not _HOURS.search(heading) and (times[0] < 3600 or times.max() > _DAY)
        midnights = np.r_[False, (times[:-1] > 0.75 * _DAY) & (times[1:] < 0.25 * _DAY)]
        values[found] += _DAY * np.cumsum(midnights)
        unit = "seconds since 0:00" + (", read as hours:minutes" if parts["short"][first] else ":00")
    return values, unit, bool(is_guess)
