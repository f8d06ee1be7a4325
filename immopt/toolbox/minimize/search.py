"""The line search along h, one evaluation at a time, for `linesearch` and `ucminf`.

With φ(α) = f(x + αh), it first expands an interval [a, b] until that holds an acceptable α, and then
refines it by parabolas. The best point so far is `alpha`, with `xbest`, `fbest` and `gbest`.
"""

import math

from immopt.base.run import OVERFLOW, Run, finish
from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.primitives import axpy, copy, dot
from immopt.compiler.state import vector
from immopt.linalg.vectors import gather, largest, norm


class Search(Run):
    choice: float  # 0 for the exact search.
    cp1: float
    cp2: float
    most: float  # The limit on evaluations in one search.
    amax: float
    used: int
    refining: bool
    slope0: float  # φ′(0)
    threshold: float  # T, which the slope must reach.
    at: float  # The α being evaluated.
    slope: float  # φ′ there.
    a: float
    fa: float
    slope_a: float
    b: float
    fb: float
    alpha: float
    fbest: float
    slope_ratio: float
    xbest = vector("n")
    gbest = vector("n")
    gnew = vector("n")


@inner
def _ask(s: Search, alpha: float) -> bool:
    s.at = alpha
    copy(s.x, s.xnew)
    axpy(alpha, s.h, s.xnew)
    if not largest(s.xnew) < math.inf:
        finish(s, OVERFLOW)
    return True


@inner
def begin_search(s: Search) -> bool:
    """Start from x, f and g. True if a point is to be evaluated, and False if h is not downhill."""
    s.alpha, s.slope_ratio, s.used, s.refining, s.fbest = 0.0, 1.0, 0, False, s.f
    copy(s.x, s.xbest)
    copy(s.g, s.gbest)
    s.slope0 = dot(s.h, s.g)
    if s.slope0 >= -10.0 * EPS * norm(s.h) * norm(s.g):
        return False
    s.threshold = s.cp2 * s.slope0 if s.choice else s.cp1 * abs(s.slope0)
    s.a, s.fa, s.slope_a = 0.0, s.f, s.slope0
    return _ask(s, min(1.0, s.amax))


@inner
def _record(s: Search, f: float) -> None:
    s.alpha, s.fbest, s.slope_ratio = s.at, f, s.slope / s.slope0
    copy(s.xnew, s.xbest)
    copy(s.gnew, s.gbest)


@inner
def _raise_lower_end(s: Search, f: float) -> None:
    s.a, s.fa, s.slope_a = s.at, f, s.slope


@inner
def _decreases(s: Search, f: float) -> bool:
    return f < s.f + (s.cp1 * s.slope0 * s.at if s.choice else 0.0)


@inner
def _interpolate(s: Search) -> bool:
    """Ask for the minimizer of the parabola on [a, b], kept away from the ends."""
    s.refining, w = True, s.b - s.a
    C = s.fb - s.fa - w * s.slope_a
    if not C >= 5.0 * s.n * EPS * s.b:
        return _ask(s, 0.5 * (s.a + s.b))
    return _ask(s, min(max(s.a + 0.1 * w, s.a - 0.5 * s.slope_a * (w * w / C)), s.b - 0.1 * w))


@inner
def _expand(s: Search, f: float) -> bool:
    s.b, s.fb = s.at, f
    if _decreases(s, f):
        _record(s, f)
        further = s.slope < min(s.threshold, 0.0) and s.used < s.most and s.b < s.amax
        if s.choice or further:
            _raise_lower_end(s, f)
        if further:
            return _ask(s, s.amax if 2.5 * s.b >= s.amax else 2.0 * s.b)
    if s.used >= s.most or (s.b >= s.amax and s.slope < s.threshold):
        return False
    if s.choice and s.a > 0.0 and s.slope >= s.threshold:
        return False
    return _interpolate(s)


@inner
def _refine(s: Search, f: float) -> bool:
    better = _decreases(s, f) if s.choice else f < s.fbest
    if better:
        _record(s, f)
    if better if s.choice else s.slope < 0.0:
        _raise_lower_end(s, f)
    else:
        s.b, s.fb = s.at, f
    if s.choice:
        done = better and s.slope > s.threshold
    else:
        done = abs(s.slope) <= s.threshold or s.b - s.a < s.cp2 * s.b
    collapsed = s.most == math.inf and not s.a < 0.5 * (s.a + s.b) < s.b  # The only end, with no limit.
    return not (done or collapsed or s.used >= s.most) and _interpolate(s)


@inner
def continue_search(s: Search, f: float, g: Array) -> bool:
    """Take the evaluation at xnew. True if another point is to be evaluated."""
    gather(g, s.gnew)
    s.slope = dot(s.h, s.gnew)
    s.used += 1
    return _refine(s, f) if s.refining else _expand(s, f)
