"""What the user has said about a file, and the checks of it."""

import numbers
import sys
from typing import Any, NamedTuple


class Reading(NamedTuple):
    """The arguments of `read`."""

    delimiter: str | None = None
    decimal: str | None = None
    variable: str | None = None
    section: str | int | None = None
    sheet: str | int | None = None
    header: int | None = None
    missing: tuple[str | float, ...] = ()
    dayfirst: bool | None = None
    lines: Any = None  # As a range, once it is checked.
    encoding: str | None = None
    comments: Any = None  # As a tuple of marks, once it is checked.
    thousands: str | None = None

    @property
    def missing_words(self) -> set[str]:
        return {code for code in self.missing if isinstance(code, str)}


def _lines(given: Any) -> range:
    ends = list(given) if isinstance(given, tuple | list) else []
    ends = [end if end is not None else usual for end, usual in zip(ends, (1, sys.maxsize - 1, 0), strict=False)]
    if len(ends) != 2 or not all(isinstance(end, numbers.Integral) for end in ends) or not 1 <= ends[0] <= ends[1]:
        raise ValueError(f"lines must be (first, last), counted from 1; not {given!r}")
    return range(ends[0], ends[1] + 1)


def _marks(given: Any, delimiter: str | None) -> tuple[str, ...]:
    marks = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(mark, str) and mark == mark.strip() and '"' not in mark for mark in marks):
        raise ValueError(f"comments must be a mark such as '#' or '//', a list of them, or '' for none; not {given!r}")
    if delimiter in marks:
        raise ValueError(f"{delimiter!r} cannot be both the delimiter and the mark of comments")
    return tuple(filter(None, marks))


def _decimal(reading: Reading) -> str | None:
    """A point between thousands leaves the comma as the decimal mark, and the other way round."""
    if reading.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {reading.decimal!r}")
    if reading.thousands not in (None, ",", ".", " ", "'"):
        raise ValueError(f"""thousands must be ',', '.', ' ' or "'", not {reading.thousands!r}""")
    if reading.thousands is not None and reading.thousands == reading.decimal:
        raise ValueError(f"{reading.decimal!r} cannot be both the decimal mark and the thousands separator")
    if reading.thousands == reading.delimiter == " ":
        raise ValueError("a blank cannot be both the delimiter and the thousands separator")
    return {",": ".", ".": ","}.get(reading.thousands or "", reading.decimal)


def checked(reading: Reading) -> Reading:
    if reading.delimiter is not None and (len(reading.delimiter) != 1 or reading.delimiter in '"\r\n\0'):
        raise ValueError(f"delimiter must be one character, not {reading.delimiter!r}")
    if reading.header is not None and not (isinstance(reading.header, numbers.Integral) and reading.header >= 0):
        raise ValueError(f"header must be the number of a line, from 1, or 0 for none; not {reading.header!r}")
    if reading.encoding is not None:
        try:
            b"0".decode(reading.encoding, "replace")
        except (LookupError, TypeError):
            raise ValueError(f"encoding must be a name such as 'cp1251' or 'utf-8', not {reading.encoding!r}") from None
    codes: Any = () if reading.missing is None else reading.missing
    codes = (codes,) if isinstance(codes, str | numbers.Real) else codes
    return reading._replace(
        decimal=_decimal(reading),
        lines=None if reading.lines is None else _lines(reading.lines),
        comments=None if reading.comments is None else _marks(reading.comments, reading.delimiter),
        missing=tuple(code.strip() if isinstance(code, str) else float(code) for code in codes),
    )
