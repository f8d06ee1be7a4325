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
_INSTEAD = re.compile(
    r"(?i)over(?:flow|load|range)?|ovrflw|under(?:flow)?|sat(?:urated)?|err(?:or)?|fail(?:ed)?|invalid|empty|bdl|lod"
)
_BLANKS = re.compile(r"[^\x00- ]+")
# Digits in groups of three, by the decimal mark. In India, the higher groups have two.
_GROUPED = {
    ".": re.compile(r"[+-]?[0-9]{1,3}(?:([ '’,])[0-9]{3}(?:\1[0-9]{3})*|(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]+)?"),
    ",": re.compile(r"[+-]?[0-9]{1,3}([ '’.])[0-9]{3}(?:\1[0-9]{3})*(?:,[0-9]+)?"),
}
_DIGITS = str.maketrans("123456789", "0" * 9)
# Whatever does not match this is text. It spares a closer look at each of a million names.
MAY_BE_A_VALUE = rf"(?i)^\s*(?:[^\pL\s]|$|n|inf|missing|{'|'.join(dates.MONTHS)})"


class Dialect(NamedTuple):
    delimiter: str  # A space stands for any run of blanks.
    decimal: str

    @property
    def other_mark(self) -> str:
        return "," if self.decimal == "." else "."

    @property
    def plain_number(self) -> str:
        """The pattern."""
        return _NUMBERS[self.decimal].pattern

    def swapped(self) -> "Dialect":
        return Dialect(self.delimiter, self.other_mark)

    def split(self, line: str) -> list[str]:
        if '"' not in line and self.delimiter == " ":
            return _BLANKS.findall(line)
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
        return [cell.strip() for cell in cells]

    def is_plain(self, cell: str) -> bool:
        """Whether it is a number that has nothing but a sign, digits, the decimal mark and an exponent."""
        return _NUMBERS[self.decimal].fullmatch(cell) is not None

    def grouping(self, cell: str) -> str:
        """The thousands separator of a number that has one."""
        grouped = _GROUPED[self.decimal].fullmatch(cell)
        return (grouped[1] or ",") if grouped else ""

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is missing, or None if it is not a number that float64 can hold."""
        if self.is_plain(cell):
            value = float(cell.replace(",", ".").lower().replace("d", "e"))
            return None if math.isinf(value) else value
        if separator := self.grouping(cell):
            return self.number(cell.replace(separator, ""))
        if measured := _MEASURED[self.decimal].fullmatch(cell):
            return self.number(measured[1])
        return math.nan if kind_of(cell, self.decimal) in (BLANK, MISSING) else _INFINITIES.get(cell.lower())

    def sigma(self, cell: str) -> float | None:
        """The second number of a cell such as 667+-25."""
        return self.number(measured[2]) if (measured := _MEASURED[self.decimal].fullmatch(cell)) else None

    def kinds(self, line: str) -> str:
        """Those of the line's cells."""
        return "".join(kind_of(shape, self.decimal) for shape in self.split(shape_of(line)))


def shape_of(text: str) -> str:
    """With 0 for each digit."""
    return text.translate(_DIGITS)


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str, decimal: str) -> str:
    """Cells that differ in their digits alone are of the same kind."""
    if not cell:
        return BLANK
    if _NUMBERS[decimal].fullmatch(cell) or cell.lower() in _INFINITIES or _MEASURED[decimal].fullmatch(cell):
        return NUMBER
    if any(grouped.fullmatch(cell) for grouped in _GROUPED.values()):
        return NUMBER
    if _MISSING.fullmatch(cell.replace("0.#", "1.#")) or LIMIT.fullmatch(cell):
        return MISSING
    return DATE if dates.looks_like(cell) else TEXT


def values_in(kinds: str) -> int:
    return kinds.count(NUMBER) + kinds.count(DATE)


def stands_for_a_reading(cell: str) -> bool:
    """Whether a word is what an instrument writes in place of a number."""
    return _INSTEAD.fullmatch(cell) is not None


def is_damaged(cell: str) -> bool:
    """Whether a text is more like a mistyped number than like a word."""
    digits, letters = sum(map(str.isdigit, cell)), sum(map(str.isalpha, cell))
    foreign = len(re.sub(r"[\d\s.,'+-]|(?<=\d)[eE]", "", cell))
    return (digits > letters and foreign <= 2 and not re.match(r"[^\W\d]{2}|\w_|\w+_", cell)) or (
        digits > 0 and bool(re.fullmatch(r"[+-]?(?:\d.{0,3}|[lIoO]?[.,]?\d*[.,]\d*[lIoO]?)", cell))
    )
