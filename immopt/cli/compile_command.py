"""`immopt compile`: filling the cache ahead of time."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

import immopt
from immopt.compiler import notice
from immopt.fitting.workers.setup import ALL_ROUTINES, routine
from immopt.toolbox.driver.session import SOLVERS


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


def _tasks() -> Iterator[tuple[str, Callable[[], Any]]]:
    for name in ALL_ROUTINES:
        yield (
            f"fit: {name.partition('.')[2].removesuffix('.SERVE').lower()}",
            functools.partial(getattr, routine(name), "address"),
        )
    for name in immopt.__all__:
        if name != "plot":
            getattr(immopt, name)
    for solver in SOLVERS:
        yield solver.name, functools.partial(getattr, solver.step, "call")
    yield "mexpfit, splinefit", _curves
    yield "linhuber, huberobj", _huber


def run(options: Namespace) -> int:
    notice.silence()
    for name, task in _tasks():
        began = perf_counter()
        task()
        print(f"{name}: {perf_counter() - began:.1f} s", flush=True)
    return 0
