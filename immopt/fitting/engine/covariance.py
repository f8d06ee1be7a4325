"""The covariance of the fitted parameters, from the triangle of the Jacobian at the solution."""

import math

from immopt.compiler.jit import inner
from immopt.compiler.primitives import clear
from immopt.fitting.engine import links
from immopt.fitting.engine.bounds import factorize_free
from immopt.fitting.engine.codes import SCATTER, TO_LOSS
from immopt.fitting.engine.point import is_exact
from immopt.fitting.engine.state import Covariance
from immopt.linalg import qr
from immopt.linalg.vectors import norm

_FADED = 1e-8  # On exact data, a column that has shrunk to this share, of itself and of the data, is zero.
IDLE = 1  # A lost parameter has no effect, or is pressed against a bound;
TRADED = 2  # or others make up for it.
TELLING = 0.01  # The least leverage of a prior that says something. It is then at most 10 times as wide as the error.


@inner
def _is_dead(s: Covariance, j: int) -> bool:
    length = s.lengths[j]
    faded = length <= _FADED * s.longest[j] and length * abs(s.x[j]) <= _FADED * s.size
    return length == 0.0 or (faded and is_exact(s, s.precision))


@inner
def _leverage(s: Covariance, k: int) -> float:
    """The share of a parameter that prior k determines, and not the data. S must hold the inverse of the triangle."""
    if math.isnan(s.prior_targets[k]):
        return 0.0
    total = 0.0
    for column in range(s.rank):
        part = 0.0
        for i in range(column + 1):
            part += s.prior_scale * s.prior_rows[k, s.order[i]] * s.S[i, column]
        total += part * part
    return total


@inner
def _estimate_noise(s: Covariance) -> None:
    """A prior is one more measurement, unless it says nothing."""
    s.dof = s.points - s.rank
    s.leverage = 0.0
    for k in range(s.priors):
        share = _leverage(s, k)
        s.leverage += share
        s.dof += share >= TELLING
    s.rss = s.nr * s.nr
    if s.absolute:
        s.deviation = 1.0
    elif s.priors and (s.dof > 0 or s.known_scale):
        s.deviation = s.prior_scale
    elif s.dof > 0:
        s.deviation = s.nr / math.sqrt(s.dof)
    else:
        s.deviation = math.inf
    if s.has_loss:
        links.call(s, TO_LOSS, SCATTER)


@inner
def _note_trades(s: Covariance, i: int) -> None:
    """With the pivoted triangle [T U], row i of T⁻¹U tells how that parameter can trade off against those past the
    rank."""
    j = s.order[i]
    for k in range(s.rank, s.n):
        trade = 0.0
        for between in range(i, s.rank):
            trade += s.S[i, between] * s.R[between, k]
        is_dragged = s.is_at_limit and abs(trade * s.x[s.order[k]]) > norm(s.root[j][: s.rank])  # When that doubles.
        if is_dragged or abs(trade) * s.lengths[j] > math.sqrt(s.tolerance) * s.lengths[s.order[k]]:
            s.undetermined[j] = 1
            s.root[j, k] = -trade


@inner
def estimate(s: Covariance, at_minimum: bool) -> None:
    """Set `root`, `undetermined`, `dof` and `rss`. Where there is no minimum, no parameter is determined.

    The parameters within the rank have the covariance (TᵀT)⁻¹, unless they can trade off against the others.
    """
    for j in range(s.n):
        s.frozen[j] = s.held[j] or s.lost[j] == IDLE or _is_dead(s, j)
    factorize_free(s)
    qr.invert(s.R, s.rank, s.S)
    _estimate_noise(s)

    has_errors = at_minimum and s.deviation < math.inf
    clear(s.root)
    for i in range(s.n):
        j = s.order[i]
        s.undetermined[j] = i >= s.rank or s.lost[j] != 0 or not has_errors
        if i >= s.rank:
            s.root[j, i] = 1.0 - s.held[j]
            continue
        if has_errors:
            for k in range(i, s.rank):
                s.root[j, k] = s.deviation * s.S[i, k]
        _note_trades(s, i)
