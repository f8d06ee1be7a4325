"""Splitting a line of a table into cells, and telling what a cell holds."""

import csv
import functools
import math
import re
from typing import NamedTuple

from immopt.files import dates

# What a cell holds, as a letter, so that a row's kinds are a string. A BLANK is empty, and MISSING is a word for that.
NUMBER, DATE, BLANK, MISSING, TEXT = "nd_mt"

_NUMBER = r"[+-]?(?:[0-9]+(?:{0}[0-9]*)?|{0}[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_NUMBERS = {mark: re.compile(_NUMBER.format(re.escape(mark))) for mark in ".,"}
_PLUS_MINUS = r" ?(?:\+/?-|±) ?"
_MEASURED = {
    mark: re.compile(f"({number.pattern}){_PLUS_MINUS}({number.pattern})") for mark, number in _NUMBERS.items()
}
_INFINITIES = {sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")}
# "Na" is sodium. Spreadsheets' errors come in many languages.
_MISSING = re.compile(
    r"NA|na|(?i:[+-]?nan|<na>|n/a|n\.a\.|n\.?d\.?|null|none|missing|nat|#n/a|#nv|-?1\.#(?:ind|qnan)0*)"
    r"|#[A-ZÄÖÜÉ/0]{3,9}[!?]|[-–—]{1,4}|[.?]|\*+"
)
LIMIT = re.compile(r"[<>≤≥]=? ?[+-]?[.,]?[0-9][0-9.,eE+-]*")  # A value beyond what could be measured.
_DIGITS = str.maketrans("123456789", "0" * 9)
# A comment starts the line, follows a space, or starts with a word. 5%, "5 %;" and #N/A are cells.
_COMMENT = re.compile(
    r'"[^"]*"|(?P<mark>(?!#(?:N/A|NV\b|[A-ZÄÖÜÉ/0]{3,9}[!?]))'
    r"(?:^[%#]|(?<=\s)[%#](?![,;\t)\]])|(?<=[0-9.])[%#](?= ?[^\W\d])))"
)


class Dialect(NamedTuple):
    delimiter: str  # A space stands for any run of blanks.
    decimal: str

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split() if self.delimiter == " " else [cell.strip() for cell in line.split(self.delimiter)]
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is missing, or None if it is not a number that float64 can hold."""
        if not _NUMBERS[self.decimal].fullmatch(cell):
            if measured := _MEASURED[self.decimal].fullmatch(cell):
                return self.number(measured[1])
            return math.nan if kind_of(cell, self.decimal) in (BLANK, MISSING) else _INFINITIES.get(cell.lower())
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            value = float(cell.replace(",", ".").lower().replace("d", "e"))
        return None if math.isinf(value) else value

    def sigma(self, cell: str) -> float | None:
        """The second number of a cell such as 667+-25."""
        return self.number(measured[2]) if (measured := _MEASURED[self.decimal].fullmatch(cell)) else None

    def kinds(self, line: str) -> str:
        """Those of the line's cells. Lines that differ in their digits alone have the same."""
        return _kinds(self, line.translate(_DIGITS))


@functools.lru_cache(maxsize=4096)
def _kinds(dialect: Dialect, shape: str) -> str:
    return "".join(kind_of(cell, dialect.decimal) for cell in dialect.split(shape))


def kind_of(cell: str, decimal: str) -> str:
    if not cell:
        return BLANK
    if _NUMBERS[decimal].fullmatch(cell) or cell.lower() in _INFINITIES or _MEASURED[decimal].fullmatch(cell):
        return NUMBER
    if _MISSING.fullmatch(cell.replace("0.#", "1.#")) or LIMIT.fullmatch(cell):
        return MISSING
    return DATE if dates.looks_like(cell) else TEXT


def is_damaged(cell: str) -> bool:
    """Whether a text is more like a mistyped number than like a word."""
    digits, letters = sum(map(str.isdigit, cell)), sum(map(str.isalpha, cell))
    foreign = len(re.sub(r"[\d\s.,'+-]|(?<=\d)[eE]", "", cell))
    return (digits > letters and foreign <= 2 and not re.match(r"[^\W\d]{2}|\w_|\w+_", cell)) or (
        digits > 0 and bool(re.fullmatch(r"[+-]?(?:\d.{0,3}|[lIoO]?[.,]?\d*[.,]\d*[lIoO]?)", cell))
    )


def split_comment(line: str) -> tuple[str, str]:
    """A line's content, and the comment that ends it."""
    if "%" in line or "#" in line:
        for match in _COMMENT.finditer(line):
            if match["mark"]:
                return line[: match.start()].rstrip(), line[match.end() :].lstrip("%# ")
    return line, ""
