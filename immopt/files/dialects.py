"""From the lines of a text file to rows, in the dialect under which most of them are numbers."""

import bisect
import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from immopt.files.cells import DATE, NUMBER, TEXT, Dialect, split_comment

_DIALECTS = [Dialect(*pair) for pair in (";.", ";,", "\t.", ",.", "\t,", " .", " ,", ",,", "|.", "|,")]
_SAMPLE = 200  # Lines from each end of the file that decide its dialect.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}") for mark in ".,"}
_STARTS_WITH_NUMBER = re.compile(r"\s*[+-]?[.,]?[0-9]")
_HALVED = re.compile(r"[+-]?[0-9.]+[;,\t| ].*[0-9]|[0-9].*[;\t|]|.*[;\t|].*[0-9]")  # What a wrong delimiter leaves.
_RULE = re.compile(r"[\s,;|+\"]*(?:[-=_*~]{5,}[-=_*~\s,;|+\"]*)?")  # An empty row, or a line drawn across.
_OPEN_CELL, _CLOSED_CELL = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")+$'), re.compile(r'(?:[^"]|"")*"(?:[,;\t|]|$)')
_LONGEST_CELL = 20  # Lines.


class Row(NamedTuple):
    line: int
    text: str
    kinds: str  # Empty for a comment that has its line to itself.
    rest: str = ""  # The comment after the text, with its mark. It may be a name, such as %T.

    @property
    def values(self) -> int:
        return self.kinds.count(NUMBER) + self.kinds.count(DATE)


def _choose(content: list[str], delimiter: str | None, decimal: str | None) -> Dialect:
    sample = content[:_SAMPLE] + content[_SAMPLE:][-_SAMPLE:]
    if decimal is None:  # Whole numbers at both ends say nothing of the decimal mark.
        sample += [text for text in content[_SAMPLE:-_SAMPLE] if "," in text][:1]
    options = [Dialect(delimiter, mark) for mark in ".,"] if delimiter else _DIALECTS
    if delimiter is None and not any('"' in text for text in sample):  # Only quotes let a comma be both.
        options = [dialect for dialect in options if dialect != (",", ",")]

    def score(dialect: Dialect) -> tuple[float, ...]:
        several: dict[int, float] = collections.defaultdict(float)  # By the row's width.
        some, clean = 0.0, 0
        for text in sample:
            cut = len(text) > 10_000
            kinds, cells = dialect.kinds(text[:10_000])[: -1 if cut else None], dialect.split(text[:10_000])
            values = kinds.count(NUMBER) + kinds.count(DATE)
            texts = [cell for cell, kind in zip(cells, kinds, strict=False) if kind == TEXT]
            weight = 0.4 if any(map(_HALVED.match, texts)) else 1.0 if kinds[:1] != TEXT else 0.9
            if values > 1 or (values and len(kinds) > 1 and not texts):
                several[len(kinds)], clean = several[len(kinds)] + weight, clean + (not texts)
            some += weight * bool(values)
        rows = 0.3 * sum(several.values()) + 0.7 * max(several.values(), default=0)  # Rows of one width count most.
        return round(rows if rows > 0.1 * some else 0, 6), round(some, 6), clean

    return max((dialect for dialect in options if decimal in (None, dialect.decimal)), key=score)


def _joined(lines: list[str]) -> list[str]:
    """A quoted cell may hold line breaks. Its further lines are added to the first, and left empty."""
    lines = list(lines)
    for k in [k for k, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        if lines[k].count('"') % 2 and _OPEN_CELL.search(lines[k]):
            end = next((j for j in range(k + 1, min(k + _LONGEST_CELL, len(lines))) if lines[j].count('"') % 2), None)
            if end and _CLOSED_CELL.match(lines[end]):
                lines[k : end + 1] = [" ".join(lines[k : end + 1])] + [""] * (end - k)
    return lines


def rows_of(
    lines: list[str], delimiter: str | None, decimal: str | None, wanted: range | None = None
) -> tuple[list[Row], Dialect]:
    """The lines that hold something. If some are `wanted`, those alone tell the dialect."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint.
        delimiter, lines = delimiter or declared[1], ["", *lines[1:]]
    numbers, texts, rests, comments = [], [], [], []
    for number, line in enumerate(_joined(lines), 1):
        text, comment = split_comment(line)
        if not _RULE.fullmatch(text):
            numbers.append(number)
            texts.append(text)
            rests.append(line[len(text) :])
        elif comment:
            comments.append(Row(number, comment, ""))
    inside = (
        slice(*(bisect.bisect_left(numbers, end) for end in (wanted.start, wanted.stop))) if wanted else slice(None)
    )
    last = [text.rstrip() for text in texts[inside][-_SAMPLE:] if _STARTS_WITH_NUMBER.match(text)]
    if last and all(text.find(";") == len(text) - 1 for text in last):  # MATLAB's rows, "1 2 3;".
        texts = [text.rstrip().removesuffix(";") for text in texts]
    dialect = _choose(texts[inside], delimiter, decimal)
    rows = list(map(Row, numbers, texts, map(dialect.kinds, texts), rests))
    return sorted(rows + comments) if comments else rows, dialect


def thousands(cells: Sequence[str], mark: str) -> int | None:
    """1,234 may be just over one, or over a thousand. Returns the first such cell of a column that leaves that open."""
    grouped = next((k for k, cell in enumerate(cells) if _GROUPED[mark].fullmatch(cell)), None)
    return grouped if mark == "," or any(len(cell) == 3 and cell.isdigit() for cell in cells) else None


def shows_its_mark(columns: Sequence[Sequence[str]], dialect: Dialect) -> bool:
    """Whether the delimiter, or some number, tells that the decimal mark is one."""
    mark = dialect.decimal
    if (mark == ",") == (dialect.delimiter == ";"):
        return True
    numbers = (cell for cells in columns for cell in cells if mark in cell and dialect.number(cell) is not None)
    return any(not _GROUPED[mark].fullmatch(cell) for cell in numbers)


def refuse_split_decimals(rows: list[Row], above: list[str]) -> None:
    """Whole numbers between commas may really be the halves of numbers with decimal commas."""
    if not all(re.fullmatch(r"[+-]?[0-9]+,[0-9]+(?:,[+-]?[0-9]+,[0-9]+)*", row.text.strip()) for row in rows):
        return
    halved = 2 * len(above) == len(rows[0].kinds) and " " not in above[0]
    for row in rows:
        if halved or re.search(r",0[0-9]|(?:^|,)-0,", row.text):
            raise ValueError(
                f"line {row.line}: {row.text.strip()[:40]!r} is ambiguous. Say delimiter=',' if commas separate the "
                "columns, or decimal=',' if they are decimal marks"
            )
