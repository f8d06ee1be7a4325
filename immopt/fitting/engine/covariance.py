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

_FADED = 1e-8  # On exact data, a column that has shrunk to this share, of itself and of the data, is zero.


@inner
def _is_dead(s: Covariance, j: int) -> bool:
    length = s.lengths[j]
    faded = length <= _FADED * s.longest[j] and length * abs(s.x[j]) <= _FADED * s.size
    return length == 0.0 or (faded and is_exact(s, s.precision))


@inner
def estimate(s: Covariance, at_minimum: bool) -> None:
    """Set `root`, `undetermined`, `dof` and `rss`. Where there is no minimum, no parameter is determined.

    With the pivoted triangle [T S], the columns of T⁻¹S tell which parameters can trade off against the
    ones past the rank. The others have the covariance (TᵀT)⁻¹ whatever those do.
    """
    for j in range(s.n):
        s.frozen[j] = s.held[j] or _is_dead(s, j)
    factorize_free(s)
    rank = s.rank
    root = s.root
    inverse = s.S
    s.dof = s.points + s.priors - rank
    s.rss = s.nr * s.nr
    if s.absolute:
        s.deviation = 1.0
    elif s.dof > 0:
        s.deviation = s.nr / math.sqrt(s.dof)
    else:
        s.deviation = math.inf
    if s.priors and not s.absolute and (s.dof > 0 or s.known_scale):
        s.deviation = s.prior_scale
    if s.has_loss:
        links.call(s, TO_LOSS, SCATTER)
    known = at_minimum and s.deviation < math.inf
    qr.invert(s.R, rank, inverse)
    clear(root)
    for i in range(s.n):
        j = s.order[i]
        s.undetermined[j] = i >= rank or not known
        root[j, i] = 1.0 if i >= rank else 0.0
        for k in range(i, rank if known else 0):
            root[j, k] = s.deviation * inverse[i, k]
        for k in range(rank, s.n if i < rank else 0):
            trade = 0.0
            for between in range(i, rank):
                trade += inverse[i, between] * s.R[between, k]
            if abs(trade) * s.lengths[j] > math.sqrt(s.tolerance) * s.lengths[s.order[k]]:
                s.undetermined[j] = 1
                root[j, k] = -trade
