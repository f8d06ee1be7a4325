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
    t = s.cells[s.axis_cells[axis]]
    w = s.w
    low = math.inf
    high = -math.inf
    least = math.inf
    last = math.nan
    for i in range(s.m):
        if w[i] and abs(t[i]) < math.inf:
            low = min(low, t[i])
            high = max(high, t[i])
            if 0.0 < abs(t[i] - last) < least:
                least = abs(t[i] - last)
            last = t[i]
    if not low < high:
        if not 0.0 < abs(low) < math.inf:
            low = 1.0
        high = low + abs(low)
        least = abs(low)
    usual = max(least, (high - low) / (_UNEVEN * max(s.points, s.full_size)))
    s.scales[axis, LOW] = low
    s.scales[axis, HIGH] = high
    s.scales[axis, LEAST] = least
    s.scales[axis, USUAL] = usual


@inner
def note_unexplained(s: Search) -> None:
    """Take a new `unexplained`."""
    running = 0.0
    r = s.unexplained
    salience = s.salience
    for i in range(s.m):
        running += r[i] * r[i]
        salience[i] = running
    s.peaks_axis = -1


@inner
def measure(s: Search) -> None:
    """Take the scales, and as what is unexplained, the data less their mean."""
    for axis in range(s.axes):
        _measure_axis(s, axis)
    w = s.w
    y = s.y
    weight = 0.0
    mean = 0.0
    s.y_size = 0.0
    for i in range(s.m):
        weight = weight + w[i] * w[i]
        mean = mean + w[i] * w[i] * y[i]
        s.y_size = max(s.y_size, abs(y[i]))
    for i in range(s.m):
        s.unexplained[i] = w[i] * (mean / weight - y[i])
    s.y_size = s.y_size or 1.0
    note_unexplained(s)


@inner
def _keep_peak(s: Search, omega: float, height: float) -> None:
    heights = s.heights
    at = PEAKS
    while at and heights[at - 1] < height:
        at -= 1
        if at + 1 < PEAKS:
            heights[at + 1] = heights[at]
            s.peaks[at + 1] = s.peaks[at]
    if at < PEAKS:
        heights[at] = height
        s.peaks[at] = omega


@inner
def periodogram(s: Search, axis: int) -> None:
    """Put into `peaks` the angular frequencies at which most is unexplained. Each point's phasor is turned in steps."""
    low = s.scales[axis, LOW]
    span = s.scales[axis, HIGH] - s.scales[axis, LOW]
    step = 2.0 * math.pi / (_OVERSAMPLING * span)
    real = s.phasors[0]
    imaginary = s.phasors[1]
    cosine = s.phasors[2]
    sine = s.phasors[3]
    clear(s.phasors)
    clear(s.heights)
    for i in range(s.m):
        angle = step * (s.cells[s.axis_cells[axis], i] - low)
        if s.w[i] and abs(angle) < math.inf:
            real[i] = s.unexplained[i]
            cosine[i] = math.cos(angle)
            sine[i] = math.sin(angle)
    for k in range(PEAKS):
        s.peaks[k] = step * (k + 1)
    before = 0.0
    last = 0.0
    for k in range(1, 2 + int(min(math.pi / (s.scales[axis, USUAL] * step), _MOST_WORK / s.m))):
        along = zeros()
        across = zeros()
        for i in range(0, real.size, WIDTH):
            a = load(real, i)
            b = load(imaginary, i)
            c = load(cosine, i)
            d = load(sine, i)
            a, b = fma(a, c, -(b * d)), fma(a, d, b * c)
            store(real, i, a)
            store(imaginary, i, b)
            along = along + a
            across = across + b
        height = total(along) ** 2 + total(across) ** 2
        if before < last >= height:  # The top of the parabola through the three.
            _keep_peak(s, step * (k - 1 + 0.5 * (height - before) / (2.0 * last - before - height)), last)
        before = last
        last = height
    s.peaks_axis = axis
