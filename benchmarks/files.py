"""Reading files of a million rows, against pandas.

usage: python benchmarks/files.py
"""

import functools
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import footprint, print_footprint, race, shown, versions

import immopt

ROWS = 10**6


def files(rows: int) -> dict[str, tuple[Any, dict[str, Any], dict[str, Any]]]:
    """Each with the options for writing it, and those that pandas needs to read it."""
    random = np.random.default_rng(0)
    plain = pd.DataFrame(
        {"t": np.arange(rows) / 8, "x": random.normal(size=rows).round(6), "y": random.random(rows).round(6)}
    )
    commas = {"sep": ";", "decimal": ","}
    return {
        "plain numbers": (plain, {}, {}),
        "a column of text": (plain.assign(well=random.choice(["A1", "B12", "blank"], rows)), {}, {}),
        "dates with times": (
            plain.assign(t=pd.date_range("2020-01-01", periods=rows, freq="min")),
            {},
            {"parse_dates": ["t"]},
        ),
        "decimal commas": (plain, commas, commas),
        "two empty cells": (plain.assign(x=plain.x.mask(plain.index.isin([1000, rows // 2]))), {}, {}),
        "a tenth of the cells empty": (plain.assign(x=plain.x.mask(random.random(rows) < 0.1)), {}, {}),
    }


def measure_memory(path: str) -> None:
    immopt.load("decay")  # This imports the reader.
    print_footprint(lambda: immopt.read(path))


def main() -> None:
    print(versions())
    print("| 10⁶ rows with | Time | Times as long as pandas | Peak memory, in sizes of the numbers |")
    print("|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for label, (frame, writing, reading) in files(ROWS).items():
            frame.to_csv(path, index=False, **writing)
            ours, theirs = race(lambda: immopt.read(path), functools.partial(pd.read_csv, path, **reading), rounds=7)
            assert np.array_equal(immopt.read(path)["x"], frame.x, equal_nan=True)
            peak = 2**20 * footprint(__file__, path)[1]
            print(f"| {label} | {shown(ours)} | {ours / theirs:.1f}× | {peak / (3 * 8 * ROWS):.1f}× |", flush=True)


if __name__ == "__main__":
    measure_memory(sys.argv[1]) if sys.argv[1:] else main()
