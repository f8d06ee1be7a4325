"""A Jacobian by differences whose steps find the parameters' scales, one evaluation at a time.

Forward differences serve far from the solution, and central ones near it. No step is tied to a unit: one
that is lost in rounding, or that shows too much curvature, is changed and taken again. Probes stay within
the bounds.
"""

import math

from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.lanes import WIDTH, load, store
from immopt.compiler.primitives import axpy, copy
from immopt.linalg.vectors import norm
from immopt.fitting.residuals import weighted
from immopt.fitting.state import PROBE, Fit

_MOST_TRIES = 10


@inner
def _ask(s: Fit) -> None:
    """Ask for the first or second probe of the present column."""
    j = s.column
    x, h = s.centre[j], s.spacing[j] if s.central else s.spacing[j] * s.precision ** (1.0 / 6.0)
    above, below = s.upper[j] - x, x - s.lower[j]
    h = max(h, 4.0 * EPS * abs(x))
    if s.central and min(above, below) >= h:
        step = -h if s.side else h
    else:  # One-sided, and with two probes of second order all the same.
        h = min(h, 0.5 * max(above, below))
        step = (h if above >= 2.0 * h else -h) * (1 + s.side)
    copy(s.centre, s.xnew)
    s.xnew[j] = min(max(x + step, s.lower[j]), s.upper[j])
    s.phase = PROBE


@inner
def _begin_column(s: Fit, j: int) -> None:
    s.column, s.side, s.tries, s.shortened, s.ceiling = j, 0, 0, 0, math.inf
    usual = s.precision ** (1.0 / 3.0) * abs(s.centre[j])
    if not s.central or s.spacing[j] == 0.0:
        s.spacing[j] = usual if usual > 0.0 else s.precision ** (1.0 / 3.0)
    _ask(s)


@inner
def begin(s: Fit) -> None:
    """Start on the Jacobian at xnew, whose values have just come."""
    copy(s.xnew, s.centre)
    copy(s.cells[s.n], s.base)
    s.cramped = False
    _begin_column(s, 0)


@inner
def _weighted_norm(s: Fit) -> float:
    """The weighted norm of the row of values, which it overwrites."""
    values = s.cells[s.n]
    for i in range(0, values.size, WIDTH):
        store(values, i, weighted(load(values, i), load(s.w, i)))
    return norm(values)


@inner
def _chord(s: Fit, h: float, out: Array) -> None:
    """The slope from the centre to the probe at the distance h."""
    for i in range(0, out.size, WIDTH):
        store(out, i, (load(s.cells[s.n], i) - load(s.base, i)) / h)


@inner
def _estimate(s: Fit) -> tuple[float, float]:
    """Put the derivative into its row. Returns the norms of the first and second differences."""
    j, values = s.column, s.cells[s.n]
    slope, h, second = s.cells[j], s.xnew[j] - s.centre[j], 0.0
    if s.central:  # The row holds the first probe's chord. Extrapolate from the two to a step of zero.
        share = s.offset / (h - s.offset)
        _chord(s, h, values)
        axpy(-1.0, slope, values)
        axpy(-share, values, slope)
        second = _weighted_norm(s) * abs(s.offset * share)
    else:
        _chord(s, h, slope)
    copy(slope, values)
    return _weighted_norm(s) * abs(s.offset if s.central else h), second


@inner
def _better_step(s: Fit, first: float, second: float) -> float:
    """The factor by which the step should change; 1 if it is good."""
    size = s.size + s.cost
    if not first + second < math.inf:
        return 1e-3
    if first == 0.0:
        return 1e4 if second == 0.0 else 1e-3
    if not s.central:
        ideal = math.sqrt(s.precision) * size / first
        return ideal if ideal > 1e3 or ideal < 1e-4 else 1.0
    # The relative error is about rounding + bend², and they go as 1/h and h².
    rounding = s.precision * size / first
    if rounding > 0.01 and second < 4.0 * s.precision * size:
        return min(1e3 * rounding, 1e4)
    bend = max(second / first, rounding)
    ideal = min((0.5 * rounding / (bend * bend)) ** (1.0 / 3.0), 0.1 * size / first)
    good = rounding + bend * bend < 10.0 * s.precision ** (2.0 / 3.0) or 0.25 < ideal < 4.0
    return 1.0 if good else max(ideal, 1e-4)


@inner
def _notice_noise(s: Fit, first: float, second: float) -> None:
    """Curvature that no shorter step straightens, until the model stops responding, is noise in the model."""
    flat, noise = first + second == 0.0, s.wobble / (s.size + s.cost)
    if s.shortened == s.tries > 0 and noise < 1e-4 and (flat or (s.tries >= 3 and second > 0.1 * first)):
        s.precision, s.shortened = max(s.precision, noise), -1
        s.spacing[s.column] = s.precision ** (1.0 / 3.0) * max(abs(s.centre[s.column]), s.spacing[s.column])
    s.wobble = second


@inner
def take(s: Fit) -> bool:
    """Take a probe's values. True when the Jacobian is complete, with xnew and its values restored."""
    j = s.column
    if s.central and s.side == 0:
        s.offset, s.side = s.xnew[j] - s.centre[j], 1
        _chord(s, s.offset, s.cells[j])
        _ask(s)
        return False
    first, second = _estimate(s)
    spacing, finite = s.spacing[j], first + second < math.inf
    _notice_noise(s, first, second)
    wanted = spacing * _better_step(s, first, second) if s.spacing[j] == spacing else s.spacing[j]
    unfelt = first <= s.precision * (s.size + s.cost)
    if s.centre[j] != 0.0 and unfelt:  # A parameter without effect is not chased far.
        wanted = min(wanted, max(spacing, 0.1 * max(abs(s.centre[j]), abs(s.x0[j]), 1.0)))
    if not finite:
        s.ceiling = wanted
    wanted = min(wanted, s.ceiling)
    s.tries += 1
    if wanted != spacing and s.tries < (_MOST_TRIES if finite else 3 * _MOST_TRIES):
        s.spacing[j], s.side = wanted, 0
        s.shortened += s.central and wanted < spacing
        _ask(s)
        return False
    s.cramped = s.cramped or (unfelt and s.ceiling < math.inf)
    if j + 1 < s.n:
        _begin_column(s, j + 1)
        return False
    copy(s.centre, s.xnew)
    copy(s.base, s.cells[s.n])
    return True
