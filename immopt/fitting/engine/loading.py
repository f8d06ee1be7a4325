"""A chunk of curves in the engine's state, and taking the next one from it."""

import math
from collections.abc import Sequence

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, load, store, total, where, zeros
from immopt.compiler.primitives import copy, flat
from immopt.compiler.state import indices, matrix, vector
from immopt.fitting.engine import links
from immopt.fitting.engine.residuals import weigh
from immopt.fitting.engine.search.state import Search
from immopt.fitting.engine.state import Engine
from immopt.linalg.vectors import norm
from immopt.models.odes.state import Integrator


class Batch(Search, Engine):
    """The whole state, with a chunk of curves. A single fit is a chunk of one."""

    integrators: Sequence[
        Integrator
    ] = ()  # Of a traced model's differential equations. The program has their addresses.

    purpose: int
    count: int  # Curves loaded.
    curve: int
    omit: bool  # Points with NaN are left out, rather than fail their curve.
    trials: float  # For the first descent.
    is_heat: bool  # That is one stretch of a race among starts, so it is rough and is not judged.
    confirming: bool  # After a fit, the values at a point nearby are wanted too, in xnew and the cells.
    is_shuffled: bool  # The points are not in the order of t.
    has_details: bool  # The rows of `out` go on after the summary.
    Y = matrix("curves", "m")
    maxevals = vector("curves")
    most_works = vector("curves")
    # These have a row for each curve, or one for all.
    sigma = matrix("sigmas", "m")
    starts = matrix("starts", "n")
    targets = matrix("targets", "priors")
    T = matrix("times", "predictors")
    sigma_t = matrix("times", "spreads")
    sequence = indices("times", "m")  # The points in the order of t, if they are shuffled.

    argument = vector("predictors")  # t as a compiled model gets it.
    out = matrix("curves", "outputs")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        sizes.update(predictors=sizes["rows"] * sizes["m"], spreads=sizes["uncertain"] * sizes["m"])
        super().derive(sizes)


@inner
def own_row(s: Batch, rows: Array) -> int:
    """The present curve's, of an array that has a row for each curve or one for all."""
    return min(s.curve, rows.shape[0] - 1)


@inner
def _load_t(s: Batch) -> None:
    row = own_row(s, s.T)
    for k in range(s.t.shape[0]):
        copy(s.T[row][k * s.m : (k + 1) * s.m], s.t[k])
        for i in range(s.m, s.w.size):
            s.t[k, i] = s.t[k, s.m - 1]  # Padding that is as harmless as a real point.
    for k in range(s.spread.shape[0]):
        copy(s.sigma_t[row][k * s.m : (k + 1) * s.m], s.spread[k])
    links.place_t(s)


@inner
def _is_missing(s: Batch, i: int, sigma: float) -> bool:
    missing = math.isnan(s.y[i]) or math.isnan(sigma)
    for k in range(s.t.shape[0]):
        missing |= math.isnan(s.t[k, i])
    for k in range(s.spread.shape[0]):
        missing |= math.isnan(s.spread[k, i])
    return missing


@inner
def _is_possible(s: Batch, i: int, sigma: float) -> bool:
    """y may be exact only where t is not."""
    is_uncertain = False
    for k in range(s.spread.shape[0]):
        if not 0.0 <= s.spread[k, i] < math.inf:
            return False
        is_uncertain |= s.spread[k, i] > 0.0
    return not math.isinf(s.y[i]) and (0.0 < s.w[i] < math.inf or (is_uncertain and sigma == 0.0))


@inner
def _sift(s: Batch) -> bool:
    """Give each point that is left out the weight 0, and say whether the others are usable."""
    sigma = s.sigma[own_row(s, s.sigma)]
    for i in range(s.m):
        missing = _is_missing(s, i, sigma[i])
        if (missing and s.omit) or sigma[i] == math.inf:
            s.y[i] = s.w[i] = 0.0
            s.points -= 1
            for k in range(s.spread.shape[0]):
                s.spread[k, i] = 0.0
        elif missing or not _is_possible(s, i, sigma[i]):
            return False
    return True


@inner
def load_points(s: Batch) -> bool:
    """Set t, y and the weights, and say whether the data are usable."""
    if s.curve == 0 or s.t.size:
        _load_t(s)
    y = s.y
    w = s.w
    copy(s.Y[s.curve], y)
    copy(s.sigma[own_row(s, s.sigma)], w)
    for i in range(s.m, w.size):
        w[i] = math.inf

    ordinary = zeros()
    for i in range(0, w.size, WIDTH):
        weights = 1.0 / load(w, i)
        store(w, i, weights)
        is_odd = ~(abs(load(y, i)) < math.inf) | ~(0.0 < weights) | ~(weights < math.inf)
        ordinary = ordinary + where(is_odd, zeros(), 1.0)
    s.points = s.m
    usable = (total(ordinary) == s.m and not s.spread.size and norm(flat(s.t)) < math.inf) or _sift(s)

    weigh(y, w, s.r)
    s.size = norm(s.r)
    s.is_zero = s.size == 0.0
    return usable
