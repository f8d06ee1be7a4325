"""Splitting a line of a table into cells, and reading a cell as a number."""

import csv
import math
import re
from typing import NamedTuple

_NUMBER = r"[+-]?(?:[0-9]+(?:{0}[0-9]*)?|{0}[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_NUMBERS = {mark: re.compile(_NUMBER.format(re.escape(mark))) for mark in ".,"}
_WORDS = dict.fromkeys(("", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null"), math.nan) | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
# A comment starts the line, follows a space, or starts with a word. 5%, "5 %;" and #N/A are cells.
_COMMENT = re.compile(
    r'"[^"]*"|(?P<mark>(?!#(?:N/A|NV\b|[A-Z/0]{3,6}[!?]))'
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
        """The cell's value, NaN if it is empty, or None if it is not a number that float64 can hold."""
        if not _NUMBERS[self.decimal].fullmatch(cell):
            return _WORDS.get(cell.lower())
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            value = float(cell.replace(",", ".").lower().replace("d", "e"))
        return None if math.isinf(value) else value

    def is_numeric(self, cells: list[str]) -> bool:
        return any(cells) and all(self.number(cell) is not None for cell in cells)


def split_comment(line: str) -> tuple[str, str]:
    """A line's content, and the comment that ends it."""
    if "%" in line or "#" in line:
        for match in _COMMENT.finditer(line):
            if match["mark"]:
                return line[: match.start()].rstrip(), line[match.end() :].lstrip("%# ")
    return line, ""
