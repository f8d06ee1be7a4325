"""Reading files of a million rows, against pandas.

usage: python benchmarks/files.py
"""

import functools
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import race, shown, versions

import immopt

ROWS = 10**6


def files() -> dict[str, tuple[Any, dict[str, Any], dict[str, Any]]]:
    """Each with the options for writing it, and those that pandas needs to read it."""
    random = np.random.default_rng(0)
    plain = pd.DataFrame(
        {"t": np.arange(ROWS) / 8, "x": random.normal(size=ROWS).round(6), "y": random.random(ROWS).round(6)}
    )
    commas = {"sep": ";", "decimal": ","}
    return {
        "plain numbers": (plain, {}, {}),
        "a column of text": (plain.assign(well=random.choice(["A1", "B12", "blank"], ROWS)), {}, {}),
        "dates with times": (
            plain.assign(t=pd.date_range("2020-01-01", periods=ROWS, freq="min")),
            {},
            {"parse_dates": ["t"]},
        ),
        "decimal commas": (plain, commas, commas),
        "two empty cells": (plain.assign(x=plain.x.mask(plain.index.isin([1000, ROWS // 2]))), {}, {}),
        "a tenth of the cells empty": (plain.assign(x=plain.x.mask(random.random(ROWS) < 0.1)), {}, {}),
    }


def main() -> None:
    print(versions())
    print("| 10⁶ rows with | Time | Times as long as pandas | Peak memory, in sizes of the numbers |")
    print("|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for label, (frame, writing, reading) in files().items():
            frame.to_csv(path, index=False, **writing)
            ours, theirs = race(lambda: immopt.read(path), functools.partial(pd.read_csv, path, **reading), rounds=2)
            tracemalloc.start()
            table = immopt.read(path)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert np.array_equal(table["x"], frame.x, equal_nan=True)
            print(f"| {label} | {shown(ours)} | {ours / theirs:.1f}× | {peak / (3 * 8 * ROWS):.1f}× |", flush=True)


if __name__ == "__main__":
    main()
