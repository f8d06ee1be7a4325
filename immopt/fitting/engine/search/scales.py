"""What the data say before any fit: the scales of the predictors, and where and at what frequencies they stand out."""

import math

from immopt.compiler.jit import inner
from immopt.compiler.lanes import WIDTH, fma, load, store, total, zeros
from immopt.compiler.primitives import clear
from immopt.fitting.engine.search.state import PEAKS, Search

LOW, HIGH, LEAST, USUAL = range(4)
_OVERSAMPLING = 3.0  # Frequencies of the periodogram for each that the span can tell apart.
_MOST_WORK = 4e7  # Frequencies times points.
_UNEVEN = 3.0  # Uneven points can show frequencies so many times the Nyquist frequency of their mean spacing.


@inner
def _measure_axis(s: Search, axis: int) -> None:
    t, w = s.cells[s.axis_cells[axis]], s.w
    low, high, least, last = math.inf, -math.inf, math.inf, math.nan
    for i in range(s.m):
        if w[i] and abs(t[i]) < math.inf:
            low, high = min(low, t[i]), max(high, t[i])
            least, last = abs(t[i] - last) if 0.0 < abs(t[i] - last) < least else least, t[i]
    if not low < high:
        low = low if 0.0 < abs(low) < math.inf else 1.0
        high, least = low + abs(low), abs(low)
    usual = max(least, (high - low) / (_UNEVEN * max(s.points, s.full_size)))
    s.scales[axis, LOW], s.scales[axis, HIGH], s.scales[axis, LEAST], s.scales[axis, USUAL] = low, high, least, usual


@inner
def note_unexplained(s: Search) -> None:
    """Take a new `unexplained`."""
    running, r, salience = 0.0, s.unexplained, s.salience
    for i in range(s.m):
        running += r[i] * r[i]
        salience[i] = running
    s.peaks_axis = -1


@inner
def measure(s: Search) -> None:
    """Take the scales, and as what is unexplained, the data less their mean."""
    for axis in range(s.axes):
        _measure_axis(s, axis)
    w, y, weight, mean, s.y_size = s.w, s.y, 0.0, 0.0, 0.0
    for i in range(s.m):
        weight, mean = weight + w[i] * w[i], mean + w[i] * w[i] * y[i]
        s.y_size = max(s.y_size, abs(y[i]))
    for i in range(s.m):
        s.unexplained[i] = w[i] * (mean / weight - y[i])
    s.y_size = s.y_size or 1.0
    note_unexplained(s)


@inner
def _keep_peak(s: Search, omega: float, height: float) -> None:
    heights, at = s.scratch[4], PEAKS
    while at and heights[at - 1] < height:
        at -= 1
        if at + 1 < PEAKS:
            heights[at + 1], s.peaks[at + 1] = heights[at], s.peaks[at]
    if at < PEAKS:
        heights[at], s.peaks[at] = height, omega


@inner
def periodogram(s: Search, axis: int) -> None:
    """Put into `peaks` the angular frequencies at which most is unexplained. Each point's phasor is turned in steps."""
    low, span = s.scales[axis, LOW], s.scales[axis, HIGH] - s.scales[axis, LOW]
    step = 2.0 * math.pi / (_OVERSAMPLING * span)
    real, imaginary, cosine, sine = s.scratch[0], s.scratch[1], s.scratch[2], s.scratch[3]
    clear(s.scratch[:5])
    for i in range(s.m):
        angle = step * (s.cells[s.axis_cells[axis], i] - low)
        if s.w[i] and abs(angle) < math.inf:
            real[i], cosine[i], sine[i] = s.unexplained[i], math.cos(angle), math.sin(angle)
    for k in range(PEAKS):
        s.peaks[k] = step * (k + 1)
    before, last = 0.0, 0.0
    for k in range(1, 2 + int(min(math.pi / (s.scales[axis, USUAL] * step), _MOST_WORK / s.m))):
        along, across = zeros(), zeros()
        for i in range(0, real.size, WIDTH):
            a, b, c, d = load(real, i), load(imaginary, i), load(cosine, i), load(sine, i)
            a, b = fma(a, c, -(b * d)), fma(a, d, b * c)
            store(real, i, a)
            store(imaginary, i, b)
            along, across = along + a, across + b
        height = total(along) ** 2 + total(across) ** 2
        if before < last >= height:  # The top of the parabola through the three.
            _keep_peak(s, step * (k - 1 + 0.5 * (height - before) / (2.0 * last - before - height)), last)
        before, last = last, height
    s.peaks_axis = axis
