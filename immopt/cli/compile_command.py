"""`immopt compile`: filling the cache ahead of time, with a process on each core."""

import functools
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import immopt
from immopt.base.threads import cores
from immopt.compiler import notice
from immopt.fitting.execution.setup import all_routines
from immopt.toolbox.driver.session import SOLVERS

_MOST_PROCESSES = 8  # More would mostly compile the same shared parts again.


def _curves() -> None:
    """These kernels take their types from a call."""
    t = np.linspace(0, 4, 20)
    table = np.column_stack([t, np.exp(-t) + np.exp(-3 * t)])
    immopt.mexpfit(table, [0.8, 3.5])
    for ends in (None, 0, 1):
        immopt.splinefit(table, [0, 1, 2, 3, 4], ends)


def _huber() -> None:
    immopt.linhuber([1, 2, 3], [1, 2, 9], None, None, 0.1)
    immopt.huberobj(lambda x: (x, np.eye(2)), [1, 2], 0.5)


def _tasks() -> dict[str, Callable[[], Any]]:
    tasks: dict[str, Callable[[], Any]] = {"mexpfit, splinefit": _curves, "linhuber, huberobj": _huber}
    for name, routine in all_routines().items():
        tasks[f"fit: {name}"] = functools.partial(getattr, routine, "address")
    for name in set(immopt.__all__) - {"plot"}:
        getattr(immopt, name)
    for solver in sorted(SOLVERS, key=lambda solver: solver.name):
        tasks[solver.name] = functools.partial(getattr, solver.step, "call")
    return tasks


def compile_share(share: int, shares: int) -> None:
    notice.silence()
    for name, task in list(_tasks().items())[share::shares]:
        began = perf_counter()
        task()
        print(f"{name}: {perf_counter() - began:.1f} s", flush=True)


def run(options: Namespace) -> int:
    shares = 1 if getattr(sys, "frozen", False) else min(cores(), _MOST_PROCESSES)
    script = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as m; m.compile_share({{}}, {shares})"
    others = [subprocess.Popen([sys.executable, "-c", script.format(share)]) for share in range(1, shares)]
    try:
        compile_share(0, shares)
        return 2 if {process.wait() for process in others} - {0} else 0
    finally:
        for process in others:
            process.kill()
