"""This checkout against an earlier one, on the work of the other benchmarks.

usage: python benchmarks/earlier.py FOLDER [WORD ...]

FOLDER holds the earlier checkout, as `git worktree add FOLDER COMMIT` makes it. With words, only the rows whose names
hold one of them are timed. All rows take about half an hour. It needs the extra `benchmark`.

Each checkout runs in a process of its own, and the two take turns. So a machine whose speed changes slows both alike,
and the ratios are far steadier than those between two runs of a benchmark.
"""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from statistics import median
from time import perf_counter, sleep

from jobs import JOBS
from timing import shown, versions

import immopt

LAUNCHES = 3  # One process may be a few percent quicker than the next, for as long as it lives.
TURNS = 20  # In each launch. A slow row gets fewer,
SECONDS = 2.0  # so that it takes about so long,
LEAST_TURNS = 3  # but at least so many.
TURN_SECONDS = 0.01  # A quick call is repeated until it has taken so long.
PAUSE = 0.15  # After a long call. BLAS's threads go on spinning, and would slow the other process.


def serve() -> None:
    """For each name that is read, print the seconds that a call takes."""
    warnings.simplefilter("ignore")
    print(Path(immopt.__file__).parents[1], flush=True)
    present = None
    for line in sys.stdin:
        if line != present:
            present = line
            call = JOBS[line.strip()]()
            call()
        count = 0
        began = perf_counter()
        while (seconds := perf_counter() - began) < TURN_SECONDS:
            call()
            count += 1
        if count == 1:
            sleep(PAUSE)
        print(seconds / count, flush=True)


def _launched(folder: Path) -> subprocess.Popen[str]:
    command = [sys.executable, __file__, "--serve"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True)
    if server.stdout.readline().strip() != str(folder):
        raise SystemExit(f"{folder} is no checkout of immopt")
    return server


def _seconds(server: subprocess.Popen[str], name: str) -> float:
    print(name, file=server.stdin, flush=True)
    answer = server.stdout.readline()
    if not answer:
        raise SystemExit(f"{name} has failed; the cause is printed above")
    return float(answer)


def _turns(earlier: subprocess.Popen[str], present: subprocess.Popen[str], name: str) -> list[tuple[float, float]]:
    """The first turn is left out, since it prepares the work."""
    longest = max(_seconds(earlier, name), _seconds(present, name))
    count = min(TURNS, max(LEAST_TURNS, int(SECONDS / (2 * longest))))
    return [(_seconds(earlier, name), _seconds(present, name)) for _ in range(count)]


def main(folder: str, *words: str) -> None:
    names = [name for name in JOBS if not words or any(word in name for word in words)]
    turns: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for _ in range(LAUNCHES):
        with _launched(Path(folder).resolve()) as earlier, _launched(Path(__file__).resolve().parents[1]) as present:
            for name in names:
                turns[name] += _turns(earlier, present, name)

    print(versions())
    print("| Work | Earlier | Now | Times as long, the median of the turns |\n|---|---|---|---|")
    for name, pairs in turns.items():
        before, now = zip(*pairs, strict=True)
        ratio = median(new / old for old, new in pairs)
        print(f"| {name} | {shown(min(before))} | {shown(min(now))} | {ratio:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    elif sys.argv[1:]:
        main(*sys.argv[1:])
    else:
        raise SystemExit(__doc__)
