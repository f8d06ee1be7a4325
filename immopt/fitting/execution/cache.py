"""The one cache of `fit`: traces, and idle workers. Making either costs more than a small fit.

A trace is kept under the model's fingerprint, so a changed global gives another one. Anything here may be dropped at
any time.
"""

import dataclasses
import operator
from collections.abc import Hashable
from typing import Any

from numpy import ndarray

from immopt.base.inputs import FLOAT
from immopt.fitting.execution.evaluators import Compiled, Evaluator, Traced
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.models.signatures import Function
from immopt.models.tracing import fingerprint
from immopt.models.tracing.fingerprint import MOST_NUMBERS
from immopt.models.tracing.recording import Call, record
from immopt.models.tracing.symbols import Untraceable

UNCONFIRMED = "its trace does not give the model's own values"
_MOST_ENTRIES = 160
_USES = 30  # Of a refusal, before tracing is tried again.
_CACHE: dict[Hashable, Any] = {}


@dataclasses.dataclass
class _Traces:
    """What is known of one model, with its free parameters and the shape of its data."""

    for_any_t: Traced | None = None  # With t as a symbol.
    needs_t: bool = False  # The model cannot be traced so.
    for_one_t: dict[bytes, Traced] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class _Refusal:
    """Why a model is not traced. It is kept apart from the model's numbers, since such a model may count calls."""

    reason: str
    uses: int = 0


def _keep(key: Hashable, value: Any) -> Any:
    if len(_CACHE) >= _MOST_ENTRIES:
        _CACHE.clear()
    _CACHE[key] = value
    return value


def _call(problem: Problem, curves: Curves) -> Call:
    unknowns = problem.unknowns
    t = curves.t_from if curves.own_t else curves.shared_t
    constants = unknowns.constants.tolist()
    return Call(t, constants, unknowns.free.tolist(), curves.points, len(curves.own_t), curves.parts == 2)


def _form(problem: Problem, curves: Curves) -> Hashable:
    """All that a trace depends on, but for the model and the values of t."""
    unknowns = problem.unknowns
    fixed: tuple[float, ...] = ()
    if unknowns.free.size < len(unknowns.names):
        free = set(unknowns.free.tolist())
        fixed = tuple(value for j, value in enumerate(unknowns.constants.tolist()) if j not in free)
    t = curves.shared_t
    layout = (len(curves.own_t), curves.several) if curves.own_t else (t.shape, t.dtype)
    return unknowns.free.tobytes(), fixed, curves.points, curves.parts, layout


def _recorded(function: Function, call: Call, is_kept: bool) -> Traced:
    """A trace that is kept has its own copy of the model's arrays, and remembers whether it has been confirmed."""
    trace = record(function, call)
    if is_kept and (call.points <= MOST_NUMBERS or not trace.rows):
        return Traced(trace.program, trace.scalars, [row.copy() for row in trace.rows], [])
    return Traced(trace.program, trace.scalars, trace.rows)


def _for_any_t(function: Function, call: Call, known: _Traces) -> Traced | None:
    try:
        traced = _recorded(function, call._replace(t=operator.itemgetter(0), open_rows=1, with_blocks=False), True)
    except Untraceable:
        known.needs_t = True
        return None
    if traced.confirmed is not None:
        known.for_any_t = traced
    return traced


def _with_t(function: Function, problem: Problem, curves: Curves, known: _Traces) -> Traced:
    """The trace for this t, from what is known or recorded now."""
    t = curves.shared_t
    if not (curves.own_t or known.needs_t) and curves.parts == 1 and t.dtype is FLOAT and t.shape == (curves.points,):
        traced = known.for_any_t or _for_any_t(function, _call(problem, curves), known)
        if traced:
            return traced.with_rows([t, *traced.rows])

    if not curves.own_t and (t.size > MOST_NUMBERS or t.dtype.hasobject):
        return _recorded(function, _call(problem, curves), False)
    key = b"" if curves.own_t else t.tobytes()
    if traced := known.for_one_t.get(key):
        return traced
    traced = _recorded(function, _call(problem, curves), True)
    if traced.confirmed is not None:
        if len(known.for_one_t) >= _USES:
            known.for_one_t.clear()
        known.for_one_t[key] = traced
    return traced


def trace(problem: Problem, curves: Curves) -> Traced | str:
    """The model traced, or else the reason that it is not."""
    if problem.model.jac is not None:
        return "it comes with jac"
    if curves.whitening and curves.is_correlated:
        return "the noise is correlated" if curves.covariance is None else "sigma is a covariance matrix"
    function = problem.function
    if not (curves.own_t or type(curves.shared_t) is ndarray):
        try:
            return _recorded(function, _call(problem, curves), False)
        except Untraceable as error:
            return str(error)

    form = _form(problem, curves)
    outline, numbers = fingerprint.of(function)
    known = _CACHE.get((outline, numbers, form))
    if not (known and (known.for_any_t or known.for_one_t)):
        refusal = _CACHE.get((outline, form))
        if refusal and refusal.uses < _USES:
            refusal.uses += 1
            return refusal.reason
    try:
        if numbers is None:  # The model reaches too much to be known again.
            return _recorded(function, _call(problem, curves), False)
        return _with_t(function, problem, curves, known or _keep((outline, numbers, form), _Traces()))
    except Untraceable as error:
        return _keep((outline, form), _Refusal(str(error))).reason


def evaluator(problem: Problem, curves: Curves, traces: bool = True) -> Evaluator:
    """The quickest way to run this model on these curves. An adapter is slow to compile, so only a batch gets one."""
    traced = trace(problem, curves) if traces and curves.count else UNCONFIRMED
    if isinstance(traced, Traced):
        is_called_without_gaps = curves.own_t and (curves.sigma_t or curves.masks or curves.nan_policy == "omit")
        if not (traced.program.mixes_points and is_called_without_gaps):
            return traced
        traced = "its values depend on each other, and its t has gaps or errors"
    return (curves.count > 1 and Compiled.of(problem, curves, traced)) or Evaluator(traced)


def idle_workers(problem: Problem, curves: Curves, evaluator: Evaluator) -> list[Worker] | None:
    """Where a worker for this one curve waits between fits, or None if it must not be kept.

    Whoever takes one from the list has it alone.
    """
    unknowns = problem.unknowns
    if problem.noise.function is not None or isinstance(evaluator, Compiled):
        return None
    priors = len(unknowns.priors.rows) if unknowns.priors else 0
    key = (
        evaluator.key(), evaluator.source(problem), type(problem.noise), unknowns.free.tobytes(), len(unknowns.names),
        priors, curves.points, curves.parts, len(curves.own_t),
    )  # fmt: skip
    entry = _CACHE.get(key) or _keep(key, ([], evaluator.program))  # The key holds the identity of the program.
    return entry[0]
