"""Priors, as rows under the Jacobian.

They are in standard deviations, and the data's residuals in some unit s. If that is not known, it is estimated at each
accepted point as ‖r‖/√ν, where ν counts the points less the parameters that the data, and not the priors, determine.
So a very wide prior changes nothing, and a very narrow one is a fixed value.
"""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.primitives import copy, dot, scale
from immopt.fitting.engine import links
from immopt.fitting.engine.codes import ACCEPT, DONE, MEASURE, PRIORS
from immopt.fitting.engine.state import Priors
from immopt.linalg import qr

_STEADY = 1e-4  # Of ν.
_LEAST = 1e-10  # Of the data: the noise that exact data are taken to have.


@inner
def _estimate_scale(s: Priors) -> None:
    freedom = s.points + s.leverage
    for j in range(s.n):
        freedom -= not s.held[j]
    s.prior_scale = s.known_scale or max(s.data_cost, _LEAST * s.size, 1e-150) / math.sqrt(max(freedom, 1.0))


@inner
def _add_cost(s: Priors) -> None:
    s.cost = qr.length(s.data_cost, s.prior_scale * math.sqrt(s.new_penalty))


@inner
def _measure(s: Priors) -> None:
    if s.maps_priors:
        links.ask(s, PRIORS)
    s.new_penalty = 0.0
    for k in range(s.priors):
        s.prior_rows[k, s.n] = dot(s.xnew, s.prior_rows[k]) - s.prior_targets[k]
        if not math.isnan(s.prior_targets[k]):
            s.new_penalty += s.prior_rows[k, s.n] ** 2
    if not s.started:
        s.leverage = 0.5 * s.priors
        _estimate_scale(s)
    _add_cost(s)


@inner
def _absorb(s: Priors) -> None:
    """Add the rows to the triangle in S, and find how many parameters they determine."""
    for k in range(s.priors):
        if not math.isnan(s.prior_targets[k]):
            scale(s.prior_scale, s.prior_rows[k], s.row)
            for j in range(s.n + 1):
                qr.rotate(s.S[j], s.row, j)
    s.leverage = 0.0
    if not (s.known_scale):
        for k in range(s.priors):
            share = 0.0
            for j in range(s.n):
                left = s.prior_scale * s.prior_rows[k, j]
                for i in range(j):
                    left -= s.S[i, j] * s.row[i]
                s.row[j] = left / s.S[j, j] if s.S[j, j] else 0.0
                share += s.row[j] ** 2
            s.leverage += min(share, 1.0)


def serve(s: Priors) -> int:
    if s.task == MEASURE:
        _measure(s)
    elif s.task == ACCEPT:
        _estimate_scale(s)
        _add_cost(s)
        s.penalty = s.new_penalty
        s.data_nr = s.data_cost
    else:
        for left in range(3, -1, -1):  # The scale and the leverage depend on each other.
            before = s.leverage
            copy(s.S, s.whole)
            _absorb(s)
            if not left or s.known_scale or abs(s.leverage - before) < _STEADY * s.points:
                break
            _estimate_scale(s)
            _add_cost(s)
            s.nr = s.cost
            copy(s.whole, s.S)
        qr.column_norms(s.S, 0, s.new_lengths)
    return DONE


SERVE = Routine(serve, Priors)
