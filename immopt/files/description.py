"""A table in words: what was found in the file, so that a wrong guess can be seen and overruled."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_SHOWN_ROWS, _SHOWN_COLUMNS, _SHOWN_SPANS = 5, 12, 6
_DELIMITERS = {" ": "blanks", "\t": "tabs", ",": "commas", ";": "semicolons"}


def spans(lines: Any) -> list[tuple[int, int]]:
    """Rising numbers as the first and the last of each unbroken stretch."""
    if isinstance(lines, range):
        return [(lines[0], lines[-1])]
    lines = np.asarray(lines)
    cuts = np.flatnonzero(np.diff(lines) != 1)
    return (
        list(zip(lines[np.r_[0, cuts + 1]].tolist(), lines[np.r_[cuts, -1]].tolist(), strict=True))
        if lines.size
        else []
    )


def merged(found: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Rising spans, with those that touch as one."""
    joined: list[tuple[int, int]] = []
    for first, last in found:
        if joined and joined[-1][1] + 1 == first:
            first = joined.pop()[0]
        joined.append((first, last))
    return joined


def listed(found: list[tuple[int, int]]) -> str:
    parts = [f"{first}" if first == last else f"{first} to {last}" for first, last in found[:_SHOWN_SPANS]]
    return ", ".join(parts) + ", ..." * (len(found) > _SHOWN_SPANS)


def _kind(column: Any) -> str:
    if column.fault:
        return (
            "settings beside the data"
            if column.is_aside
            else "text"
            if column.is_text
            else f"unreadable: {column.fault}"
        )
    missing = int(np.isnan(column.values).sum())
    kind = "empty" if missing == column.values.size else "dates or times" if column.unit else "numbers"
    return kind + f", {missing:,} missing" * (0 < missing < column.values.size)


def _aligned(rows: list[list[str]], justify: Any) -> list[str]:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(justify, row, widths)).rstrip() for row in rows]


def _account(table: Any) -> str:
    """Each line of the file is data, the header, a comment, or skipped."""
    found = table._found
    used, header, comments = found.get("data") or spans(table._lines), found.get("header"), found.get("comments", [])
    taken = sorted([*used, *comments, *[(header, header)] * bool(header), (found.get("last", 0) + 1,) * 2])
    gaps = [(a + 1, b - 1) for (_, a), (b, _) in zip([(0, 0), *taken], taken, strict=False) if b > a + 1]
    parts = [f"Lines used: {listed(used)}", f"names from line {header}" if header else "no line of names"]
    parts += [f"comments: {listed(comments)}"] * bool(comments)
    return "; ".join([*parts, f"skipped: {listed(gaps) or 'none'}"])


def describe(table: Any) -> str:
    columns, found, count = table._columns, table._found, len(table)
    lines = [f"{table._source or 'A table'}: {count:,} rows, {len(columns)} columns"]
    if table._lines is not None:
        lines.append(_account(table))
    if "delimiter" in found:
        delimiter = _DELIMITERS.get(found["delimiter"], repr(found["delimiter"]))
        lines.append(
            f"Text in {found['encoding']}, with {delimiter} between cells and {found['decimal']!r} as the decimal mark"
        )
    rows = [
        [str(k), column.name, column.unit or column.stated, _kind(column)]
        for k, column in enumerate(columns[: 4 * _SHOWN_COLUMNS], 1)
    ]
    lines += [
        "Columns:",
        *_aligned([["", "name", "unit", "kind"], *rows], str.ljust),
        *["  ..."] * (len(columns) > len(rows)),
    ]
    shown = [
        [
            table._label(k),
            *(
                f"{value:.10g}" if isinstance(value, float) else str(value)[:24]
                for value in column.values[:_SHOWN_ROWS]
            ),
        ]
        for k, column in enumerate(columns[:_SHOWN_COLUMNS])
    ]
    lines += ["First rows:", *_aligned(list(map(list, zip(*shown, strict=True))), str.rjust)]
    return "\n".join([*lines, *found.get("others", ())])
