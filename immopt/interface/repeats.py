"""A short way for a small fit that is made again: the same plain formula and options, on other data of that length.

It skips what the earlier calls have checked and built, and runs the same engine on the same state, so the result is the
same to the bit. It answers only with a plain minimum that the model confirms. For all else it returns None, and `fit`
goes the long way, which a formula cannot notice.
"""

import math
from types import FunctionType
from typing import Any

import numpy as np

from immopt.compiler.jit import RoutinePointer, pointer_address
from immopt.core.inputs import FLOAT
from immopt.engine import state
from immopt.fitting.data import Curves
from immopt.fitting.inputs import are_plain
from immopt.fitting.model import Problem
from immopt.fitting.options import Options
from immopt.formulas.recall import fingerprint, recalled
from immopt.inference.solution import Solution
from immopt.running.job import agrees
from immopt.running.loop import ADVANCE
from immopt.running.spares import MOST_POINTS
from immopt.running.worker import Evaluator, Worker

_KEPT = 16
_NUMBERS = frozenset({float, int, np.float64})
_DEAF = RoutinePointer(lambda _: state.FAILED)  # An engine that asks for the verdict or the search then gives up.
_READY: dict[Any, "_Ready | None"] = {}  # None for a fit that has been seen once, and may never come again.


def key_of(model: Any, t: Any, y: Any, p0: Any, sigma: Any, options: Options) -> Any:
    """What a fit without bounds or further keywords has in common with its repeats. None if it can have none."""
    if type(model) is not FunctionType or model.__dict__ or options.jac is not None:
        return None
    if not (are_plain(t, y) and 1 < y.size <= MOST_POINTS):
        return None
    if type(p0) is np.ndarray:
        if p0.dtype is not FLOAT or p0.ndim != 1:
            return None
    elif type(p0) not in (list, tuple) or not _NUMBERS.issuperset(map(type, p0)):
        return None
    if not (sigma is None or type(sigma) in _NUMBERS or are_plain(sigma, y)):
        return None
    mark = fingerprint(model)
    return mark and (mark, y.size, len(p0), sigma is None, options)


class _Ready:
    """A state that lacks only the data and the start, and a solution that lacks only the answer."""

    def __init__(self, problem: Problem, curves: Curves, evaluator: Evaluator, solution: Solution) -> None:
        with Worker(problem, curves, evaluator) as worker:
            self.s = s = worker.s
        s.python, s.count, s.work = pointer_address(_DEAF), 1, 2**50  # One small descent is short enough for Ctrl-C.
        m, row = s.m, s.cells[s.first_row]
        self.new, self.m, self.n = s.block.copy(), m, s.n
        self.inputs = row[:m], row[m:], s.Y[0], s.sigma[0], s.starts[0]
        self.outputs = s.values[:m], s.r[:m], s.out[0]
        self.kept = np.ones(m, bool)
        self.fields = vars(solution) | dict.fromkeys(("model", "t", "y", "sigma"))

    def solve(self, model: Any, t: Any, y: Any, p0: Any, sigma: Any) -> Solution | None:
        s, n, (times, padding, data, spread, start), (values, r, out) = self.s, self.n, self.inputs, self.outputs
        s.block[:] = self.new
        times[:], padding[:], data[:], start[:] = t, t[-1], y, p0
        if sigma is not None:
            spread[:] = sigma
        ADVANCE(s)
        numbers = out.tolist()
        rss, dof, stop, evaluations, iterations, _, _, points = numbers[2 * n :]
        if stop not in state.SUCCESSES or points < self.m or math.inf in numbers or math.isnan(t.dot(t)):
            return None
        params, kept, root = out[:n].copy(), self.kept.copy(), s.root.copy()
        theirs = model(t.copy(), *params.flat)
        if not (are_plain(theirs, y) and agrees(values, theirs, None)):
            return None
        solution = Solution.__new__(Solution)
        solution.__dict__ = {
            **self.fields,
            "model": model, "t": t.copy(), "y": y.copy(), "sigma": None if sigma is None else spread.copy(),
            "kept": kept, "used": kept, "params": params, "stderr": out[n : 2 * n].copy(), "root": root,
            "residuals": y - values, "weighted_residuals": -r, "rss": rss, "dof": int(dof), "stop": int(stop),
            "iterations": int(iterations), "evaluations": int(evaluations), "stored_model": {},
        }  # fmt: skip
        return solution


def solve(key: Any, model: Any, t: Any, y: Any, p0: Any, sigma: Any) -> Solution | None:
    ready = _READY.get(key) and _READY.pop(key, None)  # No other thread has it meanwhile.
    if not ready:
        return None
    try:
        with np.errstate(all="ignore"):
            return ready.solve(model, t, y, p0, sigma)
    except Exception:  # The long way meets it too, and explains it.
        return None
    finally:
        _READY[key] = ready


def note(key: Any, problem: Problem, curves: Curves, solution: Solution) -> None:
    """Take note of a fit that has gone the long way."""
    known, options = problem.unknowns, problem.options
    plain = solution.stop in state.SUCCESSES and not (solution.starts or solution.null.size or known.unstarted)
    if _READY.get(key) or solution.untraced or not plain or options.poisson or options.gamma < math.inf:
        return
    if key not in _READY:
        if len(_READY) >= _KEPT:
            _READY.clear()
        _READY[key] = None
    elif trace := recalled(problem.model, known.start.tolist(), known.free.tolist(), curves.points):
        _READY[key] = _Ready(problem, curves, Evaluator(trace.program, trace.scalars, [curves.shared_t]), solution)
