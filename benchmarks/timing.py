"""Timing contenders against each other, and measuring a job's memory in a process of its own."""

import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any


def race(*contenders: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The seconds that each call takes: the best of several rounds, in which the contenders take turns."""
    repeats = []
    for call in contenders:
        call()
        began = perf_counter()
        call()
        repeats.append(1 + int(0.03 / (perf_counter() - began)))
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for k, call in enumerate(contenders):
            began = perf_counter()
            for _ in range(repeats[k]):
                call()
            best[k] = min(best[k], (perf_counter() - began) / repeats[k])
    return best


def check_agreement(ours: Any, theirs: Any, errors: Any) -> None:
    """End the benchmark unless the answers are within a hundredth of a standard error of each other."""
    if not (abs(ours - theirs) < 0.01 * errors).all():
        raise SystemExit(f"the answers differ: {ours} and {theirs}")


def shown(seconds: float) -> str:
    unit, factor = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1)
    return f"{seconds * factor:.3g} {unit}"


def _status(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def print_footprint(call: Callable[[], Any]) -> None:
    """Print the seconds that a call takes, and by how many MiB it raises the peak of memory. Linux only."""
    before = _status("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    began = perf_counter()
    call()
    print(perf_counter() - began, _status("VmHWM") - before)


def footprint(script: str, *arguments: Any) -> tuple[float, float]:
    """What `print_footprint` prints when a script is run with these arguments."""
    printed = subprocess.run([sys.executable, script, *map(str, arguments)], check=True, capture_output=True, text=True)
    seconds, mebibytes = map(float, printed.stdout.split())
    return seconds, mebibytes


def _process(code: str, cache: str) -> float:
    began = perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return perf_counter() - began


def first_answer(ours: str, peer: str, rounds: int) -> list[float]:
    """The seconds that a new process takes for our code with an empty cache and a filled one, and for the peer's."""
    found = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            found.append([_process(code, cache) for code in (ours, ours, peer)])
    return list(map(min, *found))


def versions() -> str:
    import numba
    import numpy
    import scipy

    packages = ", ".join(f"{module.__name__} {module.__version__}" for module in (numpy, scipy, numba))
    return f"{platform.machine()}, Python {platform.python_version()}, {packages}"
