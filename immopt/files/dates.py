"""Dates and clock times as numbers: days since the first date, or with a time of day, seconds."""

import datetime
import math
import re
from collections.abc import Sequence

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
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
_DAY = 86400

Parts = dict[str, str]


class BadDate(ValueError):
    """Its arguments are the row, and what is wrong."""


def _parts(cell: str) -> Parts | None:
    for form in _FORMS if len(cell) < 60 else ():
        if match := form.fullmatch(cell):
            return {name: text for name, text in match.groupdict().items() if text}
    return None


def looks_like(cell: str) -> bool:
    return _parts(cell) is not None


def _seconds(parts: Parts) -> float:
    hour, minute, second = (int(parts.get(name, 0)) for name in ("hour", "minute", "second"))
    if "fraction" in parts and "second" not in parts:  # 12:34.5 is minutes and seconds.
        hour, minute, second = 0, hour, minute
    elif minute > 59 or second > 60:
        raise ValueError("is no time of day")
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = parts.get("zone", "").replace(":", "")
    shift = int(zone[:3]) * 3600 + int(zone[0] + zone[3:]) * 60 if zone[:1] in ("+", "-") else 0
    return 3600 * hour + 60 * minute + second + float(parts.get("fraction", "0").replace(",", ".")) - shift


def _day(parts: Parts, dayfirst: bool | None) -> int:
    year = int(parts["year"])
    year += 0 if len(parts["year"]) == 4 else 2000 if year < 69 else 1900
    if "first" in parts:
        day, month = (int(parts[name]) for name in (("first", "other") if dayfirst else ("other", "first")))
    else:
        month = _MONTHS.index(parts["name"][:3].lower()) + 1 if "name" in parts else int(parts["month"])
        day = int(parts.get("day", 1))
    try:
        return datetime.date(year, month, day).toordinal()
    except ValueError:
        raise ValueError("is no date") from None


def _order(parsed: list[Parts | None]) -> bool:
    """Whether the day comes first, if the dates show it."""
    pairs = [
        (row, int(parts["first"]), int(parts["other"]))
        for row, parts in enumerate(parsed)
        if parts and "first" in parts
    ]
    decided = next((first > 12 for _, first, other in pairs if max(first, other) > 12), None)
    for row, first, other in pairs if decided is None else ():
        if first != other:
            raise BadDate(row, "could have the day or the month first; say dayfirst=True or dayfirst=False")
    return bool(decided)


def numbers(cells: Sequence[str], dayfirst: bool | None) -> tuple[list[float], str]:
    """The values, which are NaN for cells that are no dates, and their unit and origin in words."""
    parsed = list(map(_parts, cells))
    dayfirst = _order(parsed) if dayfirst is None else dayfirst
    found = [parts for parts in parsed if parts]
    dated, timed = "year" in found[0], any("hour" in parts for parts in found)
    values, origin, days, last = [], None, 0, 0.0
    for row, parts in enumerate(parsed):
        if not parts:
            values.append(math.nan)
            continue
        try:
            if ("year" in parts) != dated:
                raise ValueError("is unlike the first date or time of its column")
            day, second = _day(parts, dayfirst) if dated else 0, _seconds(parts)
        except ValueError as error:
            raise BadDate(row, str(error)) from None
        origin = origin or (day, second if dated else 0.0, cells[row])
        days += not dated and last > 0.75 * _DAY and second < 0.25 * _DAY  # The clock has passed midnight.
        values.append((day - origin[0] + days) * _DAY + (second - origin[1]) if timed else day - origin[0])
        last = second
    if dated and origin:
        return values, f"seconds since {origin[2]}" if timed else f"days since {datetime.date.fromordinal(origin[0])}"
    short = "second" not in found[0] and "fraction" not in found[0]
    return values, "seconds since 0:00" + (", read as hours:minutes" if short else ":00")
