"""`immopt read`, and the reading of a table for every command."""

import contextlib
import warnings
from argparse import Namespace
from typing import Any

from immopt.files.loading import read
from immopt.files.table import Table


def table_of(options: Namespace, wanted: tuple[str, ...] = ()) -> Table:
    """In a file of arrays, the `wanted` columns choose among vectors of different lengths."""
    reading = {
        name: getattr(options, name)
        for name in "decimal variable section sheet header missing dayfirst encoding comments thousands".split()
    }
    reading["delimiter"] = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    if options.lines is not None:
        ends = options.lines.split(":")
        if len(ends) != 2 or not all(end.isdecimal() for end in ends if end):
            raise ValueError(f"--lines takes FIRST:LAST, such as 20:400 or 20:; not {options.lines!r}")
        reading["lines"] = tuple(int(end) if end else None for end in ends)
    if not (len(wanted) > 1 and options.variable is None and options.file.lower().endswith((".mat", ".npz"))):
        return read(options.file, **reading)
    with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
        return read(options.file, **reading)
    with contextlib.suppress(ValueError):
        if not any(name.isdecimal() for name in wanted):
            named: dict[str, Any] = reading | {"variable": ",".join(dict.fromkeys(wanted))}
            return read(options.file, **named)
    return read(options.file, **reading)


def run(options: Namespace) -> int:
    print(table_of(options))
    return 0
