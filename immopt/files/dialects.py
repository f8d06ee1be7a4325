"""Choosing the delimiter and the decimal mark: those of a well-formed table, or else those that give most numbers."""

import collections
import re

import numpy as np

from immopt.files import comments
from immopt.files.cells import TEXT, Dialect, shape_of, values_in
from immopt.files.lines import Lines
from immopt.files.options import Reading

_DIALECTS = [Dialect(*pair) for pair in (";.", ";,", "\t.", ",.", "\t,", " .", " ,", ",,", "|.", "|,")]
_AT_EACH_END, _BETWEEN = 100, 100  # Lines in the sample.
_LOOKED_AT = 1000  # Letters of each.
_HALVED = re.compile(r"[+-]?[0-9.]+[;,\t| ].*[0-9]|[0-9].*[;\t|]|.*[;\t|].*[0-9]")  # What a wrong delimiter leaves.
RULE = re.compile(r"[\s,;|+\"]*(?:[-=_*~]{5,}[-=_*~\s,;|+\"]*)?")  # An empty row, or a line drawn across.


def sample_of(lines: Lines, wanted: range | None) -> list[str]:
    """Lines from both ends and from between them, and the first with a comma, since whole numbers show no mark."""
    first, end = np.searchsorted(lines.numbers[:-1], [wanted.start, wanted.stop]) if wanted else (0, lines.size)
    places = range(first, end)
    chosen = {*places[:_AT_EACH_END], *places[-_AT_EACH_END:], *places[:: len(places) // _BETWEEN + 1]}
    if len(places) > _AT_EACH_END:
        comma = lines.data.find(b",", lines.offsets[first + _AT_EACH_END], lines.offsets[end])
        chosen |= {int(np.searchsorted(lines.offsets, comma, "right")) - 1} - {-1}
    return [text for text in map(lines.text, sorted(chosen)) if not RULE.fullmatch(text)]


def _weight(cells: list[str], kinds: str, dialect: Dialect) -> float:
    """How well a row speaks for a dialect. Thousands separators are rarer than decimal marks."""
    if any(kind == TEXT and _HALVED.match(cell) for cell, kind in zip(cells, kinds, strict=False)):
        return 0.4
    if any(
        dialect.other_mark in cell and kind != TEXT and dialect.swapped().is_plain(cell)
        for cell, kind in zip(cells, kinds, strict=False)
    ):
        return 0.8
    return 0.9 if kinds[:1] == TEXT else 1.0


def _score(texts: list[str], dialect: Dialect) -> tuple[float, float, int]:
    several: dict[int, float] = collections.defaultdict(float)  # Rows of several numbers, by their width.
    some, clean = 0.0, 0
    for text, count in collections.Counter(texts).items():
        kinds = dialect.kinds(text)[: -1 if len(text) == _LOOKED_AT else None]
        values = values_in(kinds)
        weight = count * _weight(dialect.split(text), kinds, dialect)
        if values > 1 or (values and len(kinds) > 1 and TEXT not in kinds):
            several[len(kinds)] += weight
            clean += count * (TEXT not in kinds)
        some += weight * bool(values)
    rows = 0.3 * sum(several.values()) + 0.7 * max(several.values(), default=0)  # Rows of one width count most.
    return round(rows if rows > 0.1 * some else 0, 6), round(some, 6), clean


def _is_well_formed(texts: list[str], dialect: Dialect) -> bool:
    """Whether a line of names is followed by rows of its width, which hold numbers."""
    if dialect.delimiter == " " or len(texts) < 2:
        return False
    head = dialect.kinds(texts[0])
    if len(head) < 2 or values_in(head + dialect.swapped().kinds(texts[0])):
        return False
    rows = [dialect.kinds(text) for text in set(texts)]
    return all(len(kinds) == len(head) for kinds in rows) and any(map(values_in, rows))


def choose(sample: list[str], reading: Reading) -> Dialect:
    options = [Dialect(reading.delimiter, mark) for mark in ".,"] if reading.delimiter else _DIALECTS
    options = [dialect for dialect in options if reading.decimal in (None, dialect.decimal)]
    if reading.delimiter is None:
        taken = {reading.thousands, *(reading.comments or ())} - {","}
        has_quotes = any('"' in text for text in sample)  # Only they let a comma be both marks.
        options = [one for one in options if one.delimiter not in taken and (has_quotes or one != (",", ","))]
    shapes = [shape_of(text[:_LOOKED_AT]) for text in sample]
    texts = {}
    for delimiter in {dialect.delimiter for dialect in options}:
        contents = {text: comments.content(text, delimiter, reading.comments) for text in set(shapes)}
        texts[delimiter] = [contents[text] for text in shapes if contents[text]]
    best = max(options, key=lambda dialect: _score(texts[dialect.delimiter], dialect))
    if not any(TEXT in best.kinds(text) for text in set(shapes[1:])):
        return best
    plain = [dialect for dialect in options if _is_well_formed(shapes, dialect)]
    return max(plain, key=lambda dialect: _score(shapes, dialect), default=best)
