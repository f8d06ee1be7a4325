"""Tracing a model once, and not at each fit.

A trace is kept under the model's whole likeness, so a changed global gives another one. With t as a symbol it serves
all data of one length, and otherwise only this t. A refusal is kept under the outline alone, since a model that is no
formula often counts its calls. Should a number make it a formula meanwhile, it is still fitted rightly, by real calls.
"""

import itertools
import operator
from typing import Any, NamedTuple

import numpy as np

from immopt.base.inputs import FLOAT
from immopt.compiler.jit import Array
from immopt.models.machine.program import Program
from immopt.models.tracing.fingerprint import MOST_NUMBERS, Likeness
from immopt.models.tracing.recording import record
from immopt.models.tracing.symbols import Untraceable

_USES = 30  # Of a refusal, before tracing is tried again.
_KEPT = 128
_TRACES: dict[Any, Any] = {}
_REFUSALS: dict[Any, Any] = {}


class Traced(NamedTuple):
    program: Program
    scalars: list[float]
    rows: list[Array]


class Call(NamedTuple):
    """How a model is called: the arguments of `record`."""

    t: Any
    constants: list[float]
    free: list[int]
    points: int
    open_rows: int
    is_complex: bool


def _keep(table: dict[Any, Any], key: Any, value: Any) -> None:
    if len(table) >= _KEPT:
        table.clear()
    table[key] = value


def _recorded(model: Any, call: Call, key: Any) -> Traced | str:
    try:
        trace = record(model, *call)
    except Untraceable as error:
        return str(error)
    traced = Traced(trace.program, trace.scalars, trace.rows)
    if key and (call.points <= MOST_NUMBERS or not trace.rows):
        _keep(_TRACES, key, traced := traced._replace(rows=[row.copy() for row in trace.rows]))
    return traced


def trace(model: Any, likeness: Likeness, call: Call, several: bool) -> Traced | str:
    """The model as a program, or else the reason that it is none. `several` tells how it takes its open rows."""
    t, constants, free, points, open_rows, is_complex = call
    if not (open_rows or type(t) is np.ndarray):
        return _recorded(model, call, None)
    fixed = () if len(free) == len(constants) else tuple(c for j, c in enumerate(constants) if j not in free)
    form = tuple(free), fixed, points, is_complex, (open_rows, several) if open_rows else (t.shape, t.dtype)
    may_open = not (open_rows or is_complex) and t.shape == (points,) and t.dtype is FLOAT
    for_any = likeness.numbers is not None and (likeness, form)
    if may_open and (found := _TRACES.get(for_any)):
        return found._replace(rows=[t, *found.rows])
    small = not open_rows and t.size <= MOST_NUMBERS and not t.dtype.hasobject
    for_this = for_any if open_rows else for_any and small and (for_any, t.tobytes())
    if for_this and (found := _TRACES.get(for_this)):
        return found
    if (refusal := _REFUSALS.get((likeness.outline, form))) and next(refusal[1]) < _USES:
        return refusal[0]
    if may_open and for_any and for_any not in _TRACES:
        found = _recorded(model, call._replace(t=operator.itemgetter(0), open_rows=1), for_any)
        if not isinstance(found, str):
            return found._replace(rows=[t, *found.rows])
        _keep(_TRACES, for_any, None)
    found = _recorded(model, call, for_this)
    if isinstance(found, str):
        _keep(_REFUSALS, (likeness.outline, form), (found, itertools.count()))
    else:
        _REFUSALS.pop((likeness.outline, form), None)
    return found
