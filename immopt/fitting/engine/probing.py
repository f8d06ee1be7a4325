"""The model's slope along one direction, by a difference whose step finds its own scale.

No step is tied to a unit: one that is lost in rounding, or that shows too much curvature, is changed and taken again.
Probes stay within the bounds.
"""

import math

from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.lanes import WIDTH, load, store
from immopt.fitting.engine import links
from immopt.fitting.engine.residuals import weighted_norm
from immopt.fitting.engine.state import Differences

FORWARD = 0.57  # A forward step is precision to this power: as short as leaves six digits, since x may dwarf its scale.
FINE = 0.5  # Of the step that balances the worst rounding against curvature, since the usual rounding is less.
_TRIES = 10
_COARSE_TRIES = 3
# For a step that is not felt, and for one that meets values that are not finite.
_GROWTH = 1e4
_RETREAT = 1e-3
_CRUDE = 0.005  # With more rounding than this and no bend in sight, a step grows until rounding is a thousandth.
_LARGEST = 0.1  # No step changes the model's terms by more than this share.


@inner
def room(s: Differences, sign: float) -> float:
    """How far the bounds let the centre move along the direction, or against it."""
    least = math.inf
    if s.bounded:
        for j in range(s.n):
            move = sign * s.direction[j]
            if move != 0.0:
                least = min(least, ((s.upper[j] if move > 0.0 else s.lower[j]) - s.centre[j]) / move)
    return least


@inner
def visit(s: Differences, multiple: float, change: Array) -> None:
    """Evaluate at the centre plus so many shifts, and set the change of the values."""
    for j in range(s.n):
        s.xnew[j] = min(max(s.centre[j] + multiple * s.shift[j], s.lower[j]), s.upper[j])
    links.evaluate(s)
    values = s.cells[s.n]
    base = s.base
    for i in range(0, values.size, WIDTH):
        store(change, i, load(values, i) - load(base, i))


@inner
def set_shift(s: Differences, h: float) -> None:
    """h times the direction, as floating point takes it."""
    for j in range(s.n):
        s.shift[j] = (s.centre[j] + h * s.direction[j]) - s.centre[j]


@inner
def difference(s: Differences, h: float, central: bool) -> tuple[float, float]:
    """Set `shift` and `change` for a step of about h. Returns the norms of the first and second differences."""
    ahead = room(s, 1.0)
    behind = room(s, -1.0)
    symmetric = central and min(ahead, behind) >= h
    if not symmetric:  # One-sided, and with two probes of second order all the same.
        h = min(h, 0.5 * max(ahead, behind))
        if not ahead >= 2.0 * h:
            h = -h
    set_shift(s, h)
    values = s.cells[s.n]
    change = s.change
    second = 0.0
    visit(s, 1.0, change)
    if central:
        multiple = -1.0 if symmetric else 2.0
        visit(s, multiple, values)
        for i in range(0, values.size, WIDTH):
            bend = 0.5 * (load(values, i) - multiple * load(change, i))
            store(change, i, load(change, i) - bend)
            store(values, i, bend)
        second = weighted_norm(s, values)
    return weighted_norm(s, change), second


@inner
def _better_step(s: Differences, first: float, second: float, terms: float, central: bool) -> float:
    """The factor by which the step should change; 1 if it is good. `terms` is the size of what is rounded."""
    if not first + second < math.inf:
        return _RETREAT
    if first == 0.0:
        return _GROWTH if second == 0.0 else _RETREAT
    rounding = max(s.precision * s.level, EPS * terms) / first
    if not central:
        excess = rounding * s.forward_step / s.precision
        too_long = s.level > 0.0 and first > 1e-3 * s.level and excess < 1e-3
        if excess > 30.0 or too_long:
            return min(max(excess, 1e-6), _GROWTH)
        return 1.0
    # The relative error is about rounding + bend², and they go as 1/h and h².
    hidden = second < 4.0 * rounding * first  # The bend is lost in rounding.
    if hidden and rounding > _CRUDE:
        return min(1e3 * rounding, _GROWTH)
    bend = rounding if hidden else second / first
    ideal = min((0.5 * rounding / (bend * bend)) ** (1.0 / 3.0), _LARGEST * terms / first)
    good = rounding + bend * bend < 10.0 * s.precision ** (2.0 / 3.0) or 0.25 < ideal < 4.0
    return 1.0 if good else max(ideal, 1.0 / _GROWTH)


@inner
def _most_tries(s: Differences, finite: bool) -> int:
    if s.coarse:
        return _COARSE_TRIES
    return _TRIES if finite else 3 * _TRIES


@inner
def slope(
    s: Differences, h: float, least: float, most: float, axis: int, terms: float, central: bool
) -> tuple[float, float]:
    """Find a good step from h on, and leave its `shift` and `change`. Returns the step, and the error of the change.

    The step stays above `least`, and is not chased beyond `most` while it has no effect. Along an axis the size of the
    parameter's own term is found on the way. Along another direction `terms` gives that of all.
    """
    ceiling = math.inf
    tries = 0
    while True:
        h = max(h, least)
        first, second = difference(s, h, central)
        own = first * abs(s.centre[axis] / s.shift[axis]) if axis >= 0 and s.shift[axis] else terms
        size = s.level + own + first
        wanted = h * _better_step(s, first, second, size, central)
        noise = max(s.precision * s.level, EPS * size)
        finite = first + second < math.inf
        if not finite:
            ceiling = wanted
        if first <= noise or axis < 0:
            wanted = min(wanted, max(h, most))
        wanted = max(min(wanted, ceiling), least)
        tries += 1
        if wanted == h or s.halt or tries >= _most_tries(s, finite):
            s.cramped = s.cramped or (first <= noise and ceiling < math.inf)
            if not finite:
                return h, math.nan
            curved = min(second, first) ** 2 / first if first else 0.0
            return h, noise + (curved if central else first * (s.precision / s.forward_step))
        h = wanted
