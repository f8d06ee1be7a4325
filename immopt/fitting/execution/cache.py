"""The one cache of `fit`: traces, and idle workers. Making either costs more than a small fit.

A trace is kept under the model's fingerprint, so a changed global gives another one. With t as a symbol it serves all
data of one length, and otherwise only this t. The reason why a model is not traced is kept under the fingerprint's
outline alone, since such a model often counts its calls. A worker is kept under all that its state depends on.
Anything here may be dropped at any time.
"""

import itertools
import operator
from typing import Any

import numpy as np
from numpy import ndarray

from immopt.base.inputs import FLOAT
from immopt.fitting.execution.setup import Evaluator
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.models.tracing import fingerprint
from immopt.models.tracing.fingerprint import MOST_NUMBERS
from immopt.models.tracing.recording import Call, record
from immopt.models.tracing.symbols import Untraceable

_MOST_ENTRIES = 160
_USES = 30  # Of a refusal, before tracing is tried again.
_CACHE: dict[Any, Any] = {}


def _keep(key: Any, value: Any) -> None:
    if len(_CACHE) >= _MOST_ENTRIES:
        _CACHE.clear()
    _CACHE[key] = value


def _call(problem: Problem, curves: Curves) -> Call:
    unknowns = problem.unknowns
    own = len(curves.own_t)
    t = curves.t_from if own else curves.shared_t
    return Call(t, unknowns.constants.tolist(), unknowns.free.tolist(), curves.points, own, curves.parts == 2)


def _recorded(model: Any, call: Call, key: Any) -> Evaluator | str:
    try:
        trace = record(model, call)
    except Untraceable as error:
        return str(error)
    if not key or (call.points > MOST_NUMBERS and trace.rows):
        return Evaluator(trace.program, trace.scalars, trace.rows)
    _keep(key, evaluator := Evaluator(trace.program, trace.scalars, [row.copy() for row in trace.rows], None, []))
    return evaluator


def trace(problem: Problem, curves: Curves) -> Evaluator | str:
    """How to run the model traced, or else the reason that it is not."""
    if problem.options.jac is not None or curves.whitening and curves.is_correlated:
        if problem.options.jac is not None:
            return "it comes with jac"
        return "sigma is a covariance matrix"
    model = problem.model
    unknowns = problem.unknowns
    t = curves.shared_t
    own = len(curves.own_t)
    if not (own or type(t) is ndarray):
        return _recorded(model, _call(problem, curves), None)
    free = unknowns.free
    fixed = () if free.size == len(unknowns.names) else tuple(np.delete(unknowns.constants, free).tolist())
    form = free.tobytes(), fixed, curves.points, curves.parts, (own, curves.several) if own else (t.shape, t.dtype)
    outline, numbers = fingerprint.of(model)
    for_any_t = numbers is not None and (outline, numbers, form)
    may_open = not own and curves.parts == 1 and t.dtype is FLOAT and t.shape == (curves.points,)
    if may_open and (found := _CACHE.get(for_any_t)):
        program, scalars, rows, _, confirmed = found
        return Evaluator(program, scalars, [t, *rows], None, confirmed)
    small = not own and t.size <= MOST_NUMBERS and not t.dtype.hasobject
    for_this_t = for_any_t if own else for_any_t and small and (for_any_t, t.tobytes())
    if found := _CACHE.get(for_this_t):
        return found
    if (refusal := _CACHE.get((outline, form))) and next(refusal[1]) < _USES:
        return refusal[0]
    _CACHE.pop((outline, form), None)
    call = _call(problem, curves)
    if may_open and for_any_t and for_any_t not in _CACHE:
        found = _recorded(model, call._replace(t=operator.itemgetter(0), open_rows=1, with_blocks=False), for_any_t)
        if not isinstance(found, str):
            return found._replace(rows=[t, *found.rows])
        _keep(for_any_t, None)
    if isinstance(traced := _recorded(model, call, for_this_t), str):
        _keep((outline, form), (traced, itertools.count()))
    return traced


def idle_workers(problem: Problem, curves: Curves, evaluator: Evaluator) -> list[Worker] | None:
    """Where a worker for this one curve waits between fits, or None if it must not be kept.

    Whoever takes one from the list has it alone.
    """
    program = evaluator.program
    noise = problem.noise
    options = problem.options
    if options.jac is not None or hasattr(noise, "function"):
        return None
    tolerances = tuple(evaluator.scalars) if program and program.equations else ()
    key = (
        id(program), tolerances, curves.points, curves.parts, curves.nan_policy, len(curves.own_t),
        type(noise), noise.absolute, options, problem.unknowns.shape(),
    )  # fmt: skip
    if not (entry := _CACHE.get(key)):
        _keep(key, entry := ([], program))  # The program must outlive the key, which holds its identity.
    return entry[0]
