"""Tests of whether a sequence of residuals is like noise."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.inputs import finite_vector
from immopt.base.quantiles import check_level
from immopt.compiler.jit import Array
from immopt.stored.records import Record


class TrendTest(Record, NamedTuple("TrendTest", [("statistic", float), ("z", float), ("pvalue", float)])):
    """A statistic, its distance from chance in standard deviations, and the two-sided p-value of that."""

    @property
    def trend(self) -> bool:
        """Whether the residuals are unlike noise, at the 5% level."""
        return self.pvalue < 0.05


def _test(statistic: float, mean: float, variance: float) -> TrendTest:
    z = (statistic - mean) / math.sqrt(variance) if variance > 0 else math.nan
    return TrendTest(statistic, z, math.erfc(abs(z) / math.sqrt(2)))


def runs_test(r: ArrayLike) -> TrendTest:
    """Wald and Wolfowitz's test of whether residuals change sign as often as noise would.

    Returns
    -------
    TrendTest
        The number of runs of one sign as `statistic`, with `z`, `pvalue`, and `trend` if that is under 0.05.

    Examples
    --------
    >>> from immopt import runs_test
    >>> test = runs_test([1, 2, 3, 1, 2, 1, -1, -2, -1, -3, -2, -1])
    >>> test.statistic, test.trend
    (2, True)
    """
    r = finite_vector(r, "r")
    positive = r[r != 0] > 0
    m = positive.size
    above = int(positive.sum())
    if m < 2:
        return _test(m, m, 0)
    mean = 2 * above * (m - above) / m + 1
    return _test(1 + int((positive[1:] != positive[:-1]).sum()), mean, (mean - 1) * (mean - 2) / (m - 1))


def autocorrelation_test(r: ArrayLike) -> TrendTest:
    """Test whether neighbouring residuals are as independent as noise would be.

    Returns
    -------
    TrendTest
        As for `runs_test`. The statistic is Σrᵢrᵢ₊₁/Σrᵢ², which for noise has the variance 1/(m − 1).

    Examples
    --------
    >>> from immopt import autocorrelation_test
    >>> autocorrelation_test([1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1]).statistic
    0.75
    """
    r = finite_vector(r, "r")
    if r.size < 2 or not r.any():
        return _test(math.nan, 0, 0)
    r = r / abs(r).max()
    return _test(float(r[1:] @ r[:-1] / (r @ r)), 0, 1 / (r.size - 1))


def shows_trend(runs: TrendTest, neighbours: TrendTest) -> bool:
    """Whether there are too few runs, or neighbours are too alike. Each side has 2.5%, so both have 5% at most."""
    return (runs.trend and runs.z < 0) or (neighbours.trend and neighbours.z > 0)


class _Periodogram(NamedTuple):
    frequencies: Array
    values: Array
    lower: Array
    upper: Array


class Periodogram(Record, _Periodogram):
    """The share of the power up to each frequency, in cycles a point, and the limits within which noise stays."""

    @property
    def trend(self) -> bool:
        """Whether it leaves the limits."""
        return bool(((self.values < self.lower) | (self.values > self.upper)).any())


def cumulative_periodogram(r: ArrayLike, level: float = 0.95) -> Periodogram:
    """The normalized cumulative periodogram of residuals, which for noise is a straight line.

    Returns
    -------
    Periodogram
        `frequencies` and `values`; Kolmogorov and Smirnov's limits `lower` and `upper`; and `trend` if they are left.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import cumulative_periodogram
    >>> noise = np.random.default_rng(0).normal(size=200)
    >>> cumulative_periodogram(noise).trend, cumulative_periodogram(noise + np.sin(np.arange(200) / 3)).trend
    (False, True)
    """
    from scipy.special import kolmogi

    check_level(level)
    r = finite_vector(r, "r")
    if r.size < 4 or np.ptp(r) == 0:
        raise ValueError("a periodogram needs at least 4 residuals, which are not all equal")
    power = abs(np.fft.rfft(r / abs(r).max())[1:]) ** 2
    line = np.arange(1, power.size + 1) / power.size
    reach = kolmogi(1 - level) / math.sqrt(power.size)
    return Periodogram(np.arange(1, r.size // 2 + 1) / r.size, power.cumsum() / power.sum(), line - reach, line + reach)


def summary(runs: TrendTest, neighbours: TrendTest) -> tuple[float, float, bool]:
    """For a table: the two p-values, and the verdict."""
    return runs.pvalue, neighbours.pvalue, bool(shows_trend(runs, neighbours))
