"""A short way for a small fit that is made again: the same formula and options, on other data of that length.

It skips what the earlier calls have checked and built, and runs the same engine on the same state, so the result is the
same to the bit. It answers only with a plain minimum that the model confirms. For all else it returns None, and `fit`
goes the long way, which a formula cannot notice.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import RoutinePointer, pointer_address
from immopt.fitting.engine import state
from immopt.fitting.inputs.arrays import are_plain, numbers, predictors, unit_of
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.inputs.options import Options
from immopt.fitting.model import Problem
from immopt.fitting.results.solution import Solution
from immopt.fitting.workers.job import agrees
from immopt.fitting.workers.loop import ADVANCE
from immopt.fitting.workers.setup import Evaluator
from immopt.fitting.workers.spares import MOST_POINTS
from immopt.fitting.workers.worker import Worker
from immopt.models.pointwise import for_arrays
from immopt.models.tracing.fingerprint import Likeness

_KEPT = 32
_NUMBERS = frozenset({float, int, np.float64})
_DEAF = RoutinePointer(lambda _: state.FAILED)  # An engine that asks for the verdict or the search then gives up.
_SEEN, _BY_T = "once, and may never come again", "with a trace that holds for one t only"
_READY: dict[Any, Any] = {}  # A `_Ready`, or one of those two.


class Repeat(NamedTuple):
    key: Any  # What the fit has in common with its repeats,
    t: Any  # and the rest.
    y: Any
    p0: Any
    sigma: Any


def repeat_of(likeness: Likeness, t: Any, y: Any, p0: Any, sigma: Any, options: Options) -> Repeat | None:
    """For a fit without bounds or further keywords. None if it is not of the plain kind that can be repeated."""
    if likeness.numbers is None or options.jac is not None or options.poisson or options.gamma < math.inf:
        return None
    if type(p0) is dict:
        order, p0 = tuple(p0), list(p0.values())
    else:
        order, p0 = None, p0.tolist() if type(p0) is np.ndarray and p0.dtype.kind in "fi" else p0
    if type(p0) not in (list, tuple) or not _NUMBERS.issuperset(map(type, p0)):
        return None
    if not are_plain(t, y):
        size = len(y) if type(y) is list else getattr(y, "size", None)
        if type(size) is not int or size > MOST_POINTS or unit_of(t) is not None or unit_of(y) is not None:
            return None
        if not are_plain(t := predictors(t), y := numbers(y, "y")):
            return None
    if not (1 < y.size <= MOST_POINTS and (sigma is None or type(sigma) in _NUMBERS or are_plain(sigma, y))):
        return None
    return Repeat((likeness, y.size, order or len(p0), sigma is None, options), t, y, p0, sigma)


class _Ready:
    """A state that lacks only the data and the start, and a solution that lacks only the answer."""

    def __init__(self, problem: Problem, curves: Curves, evaluator: Evaluator, solution: Solution) -> None:
        with Worker(problem, curves, evaluator) as worker:
            self.s = s = worker.s
        s.python, s.count, s.work = pointer_address(_DEAF), 1, 2**50  # One small descent is short enough for Ctrl-C.
        m, row = s.m, s.cells[s.first_row] if evaluator.is_open_to(curves.shared_t) else np.empty(s.y.size)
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
        found = out.tolist()
        rss, dof, stop, evaluations, iterations, _, _, points = found[2 * n :]
        if stop not in state.SUCCESSES or points < self.m or math.inf in found or math.isnan(t.dot(t)):
            return None
        params, kept, root = out[:n].copy(), self.kept.copy(), s.root.copy()
        theirs = for_arrays(model, t, params)(t.copy(), *params.flat)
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


def _entry(repeat: Repeat) -> tuple[Any, Any]:
    """Where the fit is kept, and what is there, which is taken away so that no other thread has it meanwhile."""
    key = repeat.key
    entry = _READY.pop(key, None)
    if entry is _BY_T:
        _READY[key], key = entry, (key, repeat.t.tobytes())
        entry = _READY.pop(key, None)
    return key, entry


def solve(model: Any, repeat: Repeat) -> Solution | None:
    key, entry = _entry(repeat)
    try:
        if type(entry) is _Ready:
            with np.errstate(all="ignore"):
                return entry.solve(model, *repeat[1:])
    except Exception:  # The long way meets it too, and explains it.
        pass
    finally:
        if entry:
            _READY[key] = entry
    return None


def note(repeat: Repeat, problem: Problem, curves: Curves, solution: Solution) -> None:
    """Take note of a fit that has gone the long way."""
    known, order = problem.unknowns, repeat.key[2]
    if solution.untraced or solution.stop not in state.SUCCESSES or solution.starts or solution.null.size:
        return
    if order not in (known.names, known.free.size) or known.free.size < len(known.names) or known.unstarted:
        return
    if problem.model is not solution.model or not are_plain(curves.shared_t, curves.Y):
        return
    if len(_READY) >= _KEPT:
        _READY.clear()
    key, entry = _entry(repeat)
    if entry is _SEEN and not isinstance(traced := problem.trace(curves), str):
        evaluator = Evaluator(*traced)
        entry = _Ready(problem, curves, evaluator, solution)
        if not evaluator.is_open_to(curves.shared_t):
            _READY[repeat.key], key = _BY_T, (repeat.key, repeat.t.tobytes())
    _READY[key] = entry or _SEEN
