"""The well-formed table: a line of names, and under it rows that all have as many cells. No guess overrules it."""

import re

import numpy as np

from immopt.files.cells import DATE, NUMBER, TEXT, Dialect, is_damaged, stands_for_a_reading
from immopt.files.headers import Header
from immopt.files.rows import Row
from immopt.files.sections import Section, changes_at_a_gap, is_dashes

_SUMMARY = re.compile(r"(?i)(?:mean|average|avg|median|sum|total|min|max|sd|std|stdev|sem|end)\b")


def _holds_labels(k: int, rows: list[Row], other_columns: int, dialect: Dialect) -> bool:
    """Whether a column of numbers and words names samples, as blank, 1, 2 and QC do."""
    cells = [(dialect.split(row.text)[k], row.kinds[k]) for row in rows]
    words = [cell for cell, kind in cells if kind == TEXT]
    numbers = [cell for cell, kind in cells if kind in (NUMBER, DATE)]
    if not all(number.isdigit() for number in numbers):
        return False
    if any(is_damaged(word) or stands_for_a_reading(word) or _SUMMARY.match(word) for word in words):
        return False
    repeats = len(words) > 1 and len(set(numbers)) < len(numbers)
    return (k == 0 and other_columns > 1) or (repeats and other_columns > 0)


def _has_the_other_mark(k: int, rows: list[Row], dialect: Dialect) -> bool:
    """Whether a column is text only because its numbers have another decimal mark than the others."""
    return dialect.swapped().is_plain(dialect.split(rows[0].text)[k])


def find(rows: list[Row], dialect: Dialect) -> list[Section]:
    """The table, if the file is one."""
    content = [row for row in rows if row.kinds]
    if len(content) < 2 or any(len(row.kinds) != len(content[0].kinds) for row in content):
        return []
    head, *body = content
    if head.values or set(head.kinds[1:]) != {TEXT} or len(dialect.split(head.text)) != len(head.kinds):
        return []
    if is_dashes(body[0]) or any(changes_at_a_gap(rows, k) for k in range(len(rows))):
        return []
    kinds = np.array([np.frombuffer(row.kinds.encode(), np.uint8) for row in body])
    is_word, is_value = kinds == ord(TEXT), (kinds == ord(NUMBER)) | (kinds == ord(DATE))
    sizes = np.array([row.size for row in body])
    numeric = np.flatnonzero(sizes @ is_value > sizes @ is_word).tolist()
    labels = [k for k in numeric if is_word[:, k].any() and _holds_labels(k, body, len(numeric) - 1, dialect)]
    numeric = [k for k in numeric if k not in labels]
    if not numeric or is_word[[0, -1], numeric[0]].any():  # Settings above the table, or totals below it.
        return []
    if (is_word[:, numeric].any(axis=1) & ~is_value.any(axis=1)).any():  # Units, or a title.
        return []
    labels += [k for k in np.flatnonzero(~is_value.any(axis=0)).tolist() if not _has_the_other_mark(k, body, dialect)]
    above = [row for row in rows if row.line < body[0].line]
    between = [row for row in rows if not row.kinds and body[0].line < row.line < body[-1].line]
    header = Header(dialect.split(head.text), head)
    return [Section(body, tuple(numeric), len(head.kinds), above, header, comments=between, labels=tuple(labels))]
