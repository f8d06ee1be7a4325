"""Telling comments from cells that hold a #, a % or a !.

Marks that the user has named begin a comment anywhere outside quotes. Otherwise, between blanks, a comment begins at a
mark that starts a word. In a delimited table a mark is an ordinary letter, as in "mouse #1" or "10% FBS", unless it
starts the line or follows the row's last number.
"""

import collections
import re
from typing import NamedTuple

from immopt.files import strings
from immopt.files.cells import BLANK, DATE, MISSING, NUMBER, TEXT, Dialect, values_in
from immopt.files.lines import Lines

MARKS = "#%!"

_NO_ERROR = r"(?!#(?:N/A|NV\b|[A-ZÄÖÜÉ/0]{3,9}[!?]))"  # A spreadsheet's #N/A or #DIV/0! is a cell.
_QUOTED = r'"[^"]*"'
_LEADING = re.compile(rf"\s*{_NO_ERROR}[{MARKS}]")
_AMONG_BLANKS = re.compile(
    rf"{_QUOTED}|{_NO_ERROR}(?P<mark>^[{MARKS}]|(?<=\s)[{MARKS}](?![,;\t)\]])|(?<=[0-9.])[{MARKS}](?= ?[^\W\d]))"
)
_AFTER_A_NUMBER = re.compile(rf"{_QUOTED}|(?<=[0-9.])(?P<mark> +[{MARKS}](?![,;\t)\]])|[,;\t|] *[{MARKS}] )")
_MOST_COUNTED = 200  # Cells. The engine of patterns does not count much further.


class Comments(NamedTuple):
    lines: Lines  # Without them.
    removed: dict[int, str]  # By the index of the line, each with its mark.


def _start(pattern: re.Pattern[str], line: str) -> int:
    return next((match.start() for match in pattern.finditer(line) if match["mark"]), len(line))


def _named(marks: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(rf"{_QUOTED}|{_NO_ERROR}(?P<mark>{'|'.join(map(re.escape, marks)) or '(?!)'})")


def content(line: str, delimiter: str, marks: tuple[str, ...] | None) -> str:
    """A line without its comment, as far as that can be told from the line alone."""
    if marks is not None:
        return line[: _start(_named(marks), line)]
    if not any(mark in line for mark in MARKS):
        return line
    if _LEADING.match(line):
        return ""
    return line[: _start(_AMONG_BLANKS if delimiter == " " else _AFTER_A_NUMBER, line)]


def words_of(comment: str, marks: tuple[str, ...] | None) -> str:
    """Without the marks before them."""
    return comment.lstrip().lstrip("".join(marks or MARKS) + " ")


def _usual_kinds(sample: list[str], dialect: Dialect) -> str:
    """Those of the commonest row. Lines that have no mark show them best, and next those that fit a line of names."""
    whole = {line: dialect.kinds(line) for line in sample}
    cut = {line: dialect.kinds(content(line, dialect.delimiter, None)) for line in sample}
    named = {len(kinds) for line, kinds in whole.items() if not values_in(kinds) and not _LEADING.match(line)} - {1}
    choices = (
        [line for line in sample if values_in(whole[line]) > 1 and not any(mark in line for mark in MARKS)],
        [line for line in sample if len(cut[line]) in named and "%" not in line],  # "10 % FBS" is rather a label.
        [line for line in sample if len(whole[line]) in named],
        sample,
    )
    for lines, kinds in zip(choices, (whole, cut, whole, cut), strict=True):
        if counts := collections.Counter(kinds[line] for line in lines if values_in(kinds[line])):
            return counts.most_common(1)[0][0]
    return ""


def _letter(delimiter: str) -> str:
    """As Python's patterns and RE2's both take it."""
    return f"\\x{ord(delimiter):02x}" if delimiter.isascii() else delimiter


def _ending_rows(lines: Lines, usual: str, dialect: Dialect) -> dict[int, int]:
    """Where the comments begin that follow a row's cells."""
    between = _letter(dialect.delimiter)
    blanks = " " if dialect.delimiter == "\t" else r" \t"
    cell = rf'(?: *{_QUOTED} *|[^"{between}]*)'
    value = rf'[{blanks}]*(?:[^\s"{between}]*?[0-9.]|(?i:na|nan|#n/a|-+))'
    remark = rf"[{blanks}]+[{MARKS}](?:\s*$|[^,;\t)\]])|[{MARKS}] ?[A-Za-z]{{2}}"

    def cells(count: int) -> str:
        return rf"^(?:{cell}{between}){{{count if count < _MOST_COUNTED else f'{_MOST_COUNTED},'}}}"

    width = len(usual.rstrip(BLANK))
    last_number = max(usual.rfind(NUMBER), usual.rfind(MISSING), 0)
    places = [
        rf"({cells(width)}[{between}{blanks}]*?)[{blanks}]*[{MARKS}]",  # Beyond the last column.
        rf"({cells(last_number)}{value})(?:{remark})",
        rf"(^{value})[{blanks}]+[{MARKS}][^{between}]*$",  # In a line of one cell.
    ]
    if width == len(usual):  # As a part of the last cell, it would make the row too long.
        places.append(rf"({cells(width - 1)}{cell}?)[{blanks}]+[{MARKS}] [^\"]*{between}")
    starts: dict[int, int] = {}
    for pattern in reversed(list(map(re.compile, places))):
        found = {k: pattern.match(lines.text(k)) for k in lines.matching(pattern.pattern, MARKS).tolist()}
        starts |= {k: match.end(1) for k, match in found.items() if match}
    return starts


def _whole_lines(lines: Lines, usual: str, dialect: Dialect) -> list[int]:
    """A mark may also begin a row's label, as in "#1". If the rest is another row's label, that row is set aside."""
    found = [k for k in lines.matching(rf"^\s*[{MARKS}]", MARKS).tolist() if _LEADING.match(lines.text(k))]
    alike = {k for k in found if TEXT in usual and _is_alike(dialect.kinds(lines.text(k)), usual)}
    if not alike:
        return found
    first_cells = strings.without(lines.strings, rf"(?s){_letter(dialect.delimiter)}.*")
    labels = set(strings.as_objects(first_cells))
    return [k for k in found if k not in alike or words_of(dialect.split(lines.text(k))[0], None) in labels - {""}]


def _is_alike(kinds: str, usual: str) -> bool:
    """Whether a row has the usual width, and no word where the usual one has a number."""
    pairs = zip(kinds, usual, strict=False)
    return len(kinds) == len(usual) and not any(kind == TEXT and other in (NUMBER, DATE) for kind, other in pairs)


def find(lines: Lines, dialect: Dialect, sample: list[str], marks: tuple[str, ...] | None) -> Comments:
    letters = MARKS if marks is None else [mark[0] for mark in marks]
    marked = lines.counts(letters).nonzero()[0].tolist()
    usual = _usual_kinds(sample, dialect) if marked and marks is None and dialect.delimiter != " " else ""
    if len(usual) > 1:
        starts = _ending_rows(lines, usual, dialect) | dict.fromkeys(_whole_lines(lines, usual, dialect), 0)
    else:
        starts = {k: len(content(lines.text(k), " ", marks)) for k in marked}
    texts = {k: lines.text(k) for k in starts}
    kept = {k: text[: starts[k]].rstrip() for k, text in texts.items() if starts[k] < len(text)}
    return Comments(lines.replaced(kept), {k: texts[k][len(text) :] for k, text in kept.items()})
