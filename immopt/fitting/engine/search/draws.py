"""Drawing values for a parameter, on the scales of the data.

Each draw first picks what kind of quantity the parameter is. The odds begin with the trace's hint, if there is one,
and grow for the kinds that have led to good fits. The generator is Park and Miller's, begun anew for every curve.
"""

import math

from immopt.compiler.jit import inner
from immopt.fitting.engine.search import scales
from immopt.fitting.engine.search.scales import HIGH, LEAST, LOW, USUAL
from immopt.fitting.engine.search.state import (
    ANGLE,
    ANGULAR_FREQUENCY,
    ANYTHING,
    COMPOUND,
    FREQUENCY,
    HINTED,
    KINDS,
    LENGTH,
    LEVEL,
    LIKE_THE_BEST,
    LOGARITHM,
    NUMBER,
    PEAKS,
    PERIOD,
    POSITION,
    RATE,
    Search,
)

# The first odds of each kind, in their order. They were set on the benchmark's problems.
_ODDS = (45.0, 2.0, 2.0, 2.0, 0.5, 0.5, 0.4, 1.5, 0.8, 0.9, 0.6, 0.3, 0.4, 1.5)
_NEGATIVE = 0.2  # The share of sizes that are given a minus sign.
_NARROW = 30.0  # A `_sharpness` from which plain numbers may be of its size.
_MODULUS = 2**31 - 1
_MULTIPLIER = 48271


@inner
def begin(s: Search) -> None:
    s.seed = 20260101
    s.spot_axis = -1
    s.may_oscillate = False
    for j in range(s.n):
        s.may_oscillate |= s.kind[j] == HINTED or s.kind[j] == ANGULAR_FREQUENCY or s.kind[j] == ANGLE
        for kind in range(KINDS):
            s.odds[j, kind] = _ODDS[kind] if kind != HINTED or s.kind[j] != HINTED else 0.0


@inner
def uniform(s: Search, low: float, high: float) -> float:
    s.seed = s.seed * _MULTIPLIER % _MODULUS
    return low + (high - low) * (s.seed / _MODULUS)


@inner
def chance(s: Search, probability: float) -> bool:
    return uniform(s, 0.0, 1.0) < probability


@inner
def _either(s: Search, probability: float, value: float, other: float) -> float:
    """The first value, with this probability."""
    if chance(s, probability):
        return value
    return other


@inner
def below(s: Search, count: int) -> int:
    return int(uniform(s, 0.0, float(count)))


@inner
def _size(s: Search, low: float, high: float) -> float:
    return math.exp(uniform(s, math.log(low), math.log(high)))


@inner
def _signed(s: Search, size: float) -> float:
    return _either(s, _NEGATIVE, -size, size)


@inner
def _point(s: Search, axis: int) -> float:
    """A predictor's value, mostly where much is unexplained. Positions on different axes are those of one point."""
    if s.spot_axis < 0 or s.spot_axis == axis:
        low = 0
        high = s.m - 1
        salience = s.salience
        target = uniform(s, 0.0, salience[high])
        while low < high:
            middle = (low + high) // 2
            if salience[middle] < target:
                low = middle + 1
            else:
                high = middle
        s.spot = low if chance(s, 0.6) else below(s, s.m)
    s.spot_axis = axis
    return s.cells[s.axis_cells[axis], s.spot]


@inner
def _position(s: Search, axis: int) -> float:
    low = s.scales[axis, LOW]
    high = s.scales[axis, HIGH]
    if chance(s, 0.85):
        return _point(s, axis) + s.scales[axis, LEAST] * uniform(s, -0.5, 0.5)
    outside = (high - low) * _size(s, 1e-3, 3.0)
    if chance(s, 0.5):
        return low - outside
    return high + outside


@inner
def _length(s: Search, axis: int) -> float:
    """A distance along the axis, or something like a distance from its zero."""
    if chance(s, 0.7):
        span = s.scales[axis, HIGH] - s.scales[axis, LOW]
        return _size(s, 0.5 * s.scales[axis, LEAST if chance(s, 0.3) else USUAL], 2.0 * span)
    return abs(_point(s, axis)) * (1.0 if chance(s, 0.4) else _size(s, 0.02, 50.0))


@inner
def _angular_frequency(s: Search, axis: int) -> float:
    if s.may_oscillate and chance(s, 0.6) and (s.peaks_axis == axis or s.peaks_axis < 0 or chance(s, 0.1)):
        if s.peaks_axis != axis:
            scales.periodogram(s, axis)
        peak = s.peaks[int(PEAKS * uniform(s, 0.0, 1.0) ** 2)]
        return _either(s, 0.8, peak, 0.5 * peak)  # The square of a wave has twice its frequency.
    highest = math.pi / s.scales[axis, USUAL]
    span = s.scales[axis, HIGH] - s.scales[axis, LOW]
    if chance(s, 0.4):
        return uniform(s, 0.0, highest)
    return _size(s, 0.5 / span, highest)


@inner
def _number(s: Search) -> float:
    if chance(s, 0.7):
        return _signed(s, _size(s, 0.05, 30.0))
    return uniform(s, -1.0, 3.0)


@inner
def _sharpness(s: Search) -> float:
    """How far the data are from t = 0, in their span. A resonance within them has a quality factor of that size."""
    return abs(s.scales[0, LOW]) / (s.scales[0, HIGH] - s.scales[0, LOW])


@inner
def _hinted(s: Search, j: int) -> float:
    kind = s.kind[j]
    axis = s.axis[j]
    power = s.power[j]
    unit = abs(s.factor[j])
    if s.y_power[j]:
        unit *= (s.y_size * _size(s, 0.1, 3.0)) ** s.y_power[j]
    if kind == NUMBER:
        if s.axes and not s.y_power[j] and _sharpness(s) > _NARROW:
            unit *= _either(s, 0.5, _sharpness(s), 1.0)
        if s.y_power[j] and chance(s, 0.7):
            return _signed(s, unit)
        return unit * _number(s)
    if kind == ANGLE:
        return unit * uniform(s, -math.pi, math.pi)
    if kind == POSITION and chance(s, 0.9 if s.factor[j] > 0.0 else 0.4):
        place = _position(s, axis)
        return math.copysign(unit, s.factor[j]) * (place if power == 1.0 else abs(place) ** power)
    if kind == ANGULAR_FREQUENCY and chance(s, 0.85):
        return unit * _angular_frequency(s, axis) ** -power
    return _signed(s, unit * _length(s, axis) ** power)


@inner
def _of_kind(s: Search, j: int, kind: int) -> float:
    if kind == HINTED:
        return _hinted(s, j)
    if kind == LIKE_THE_BEST and s.members:  # Its own value there, or that of another parameter, as of a like term.
        return s.ends[0, j if chance(s, 0.4) else below(s, s.n)] * _size(s, 0.2, 5.0)
    if kind == ANGLE:
        return uniform(s, -4.0, 4.0)
    if kind == LEVEL:
        return _signed(s, (s.y_size * _size(s, 0.02, 5.0)) ** _either(s, 0.7, 1.0, -1.0))
    if kind == ANYTHING:
        return _signed(s, _size(s, 1e-12, 1e12) if chance(s, 0.5) else _size(s, 1e-4, 1e6))
    if kind == NUMBER or kind == LIKE_THE_BEST or not s.axes:
        return _number(s)
    axis = below(s, s.axes)
    if kind == POSITION:
        return _position(s, axis)
    if kind == LENGTH or kind == RATE:
        return _signed(s, _length(s, axis) ** (1.0 if kind == LENGTH else -1.0))
    if kind == LOGARITHM:
        return math.log(_length(s, axis) + 1e-300) * (1.0, -1.0, 0.4343, -0.4343)[below(s, 4)]
    if kind == COMPOUND:
        y_power = (0.0, 0.0, 1.0, -1.0)[below(s, 4)]
        return _signed(s, _length(s, axis) ** (2.0, -2.0, 1.0, -1.0, 0.5, -3.0)[below(s, 6)] * s.y_size**y_power)
    omega = _angular_frequency(s, axis)
    if kind == FREQUENCY:
        return omega / (2.0 * math.pi)
    if kind == PERIOD:
        return 2.0 * math.pi / omega
    return omega


@inner
def _kind(s: Search, j: int) -> int:
    odds = s.odds[j]
    total = 0.0
    for kind in range(KINDS):
        total += odds[kind]
    left = uniform(s, 0.0, total)
    for kind in range(KINDS):
        left -= odds[kind]
        if left < 0.0:
            return kind
    return NUMBER


@inner
def value(s: Search, j: int) -> float:
    """A value within the parameter's bounds. Its kind is noted in `drawn`."""
    low = s.lower[j]
    high = s.upper[j]
    if not (high - low < math.inf and chance(s, 0.3)):
        for _ in range(8):
            s.drawn[j] = _kind(s, j)
            x = _of_kind(s, j, s.drawn[j])
            if not low <= x <= high:
                x = -x
            if low <= x <= high and abs(x) < math.inf:
                return x
    s.drawn[j] = ANYTHING
    if high - low < math.inf:
        if low > 0.0 and chance(s, 0.5):
            return min(max(_size(s, low, high), low), high)
        return uniform(s, low, high)
    if low > -math.inf:
        edge = low
    elif high < math.inf:
        edge = high
    else:
        edge = 0.0
    return edge + (abs(edge) or 1.0) * _size(s, 1e-3, 1e3) * (-1.0 if high < math.inf else 1.0)
