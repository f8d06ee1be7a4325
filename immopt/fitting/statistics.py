"""Quantiles for intervals, and two tests for trends in a sequence of residuals."""

import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array


class TrendTest(NamedTuple):
    """A statistic, its distance from chance in standard deviations, and the two-sided p-value of that."""

    statistic: float
    z: float
    pvalue: float

    @property
    def trend(self) -> bool:
        """Whether the residuals are unlike noise, at the 5% level."""
        return self.pvalue < 0.05


def _test(statistic: float, mean: float, variance: float) -> TrendTest:
    z = (statistic - mean) / math.sqrt(variance) if variance > 0 else math.nan
    return TrendTest(statistic, z, math.erfc(abs(z) / math.sqrt(2)))


def runs_test(residuals: Array) -> TrendTest:
    """Wald and Wolfowitz's test, whose statistic is the number of runs of one sign."""
    positive = residuals[residuals != 0] > 0
    m, above = positive.size, int(positive.sum())
    if m < 2:
        return _test(m, m, 0)
    mean = 2 * above * (m - above) / m + 1
    return _test(1 + int((positive[1:] != positive[:-1]).sum()), mean, (mean - 1) * (mean - 2) / (m - 1))


def autocorrelation_test(residuals: Array) -> TrendTest:
    """The correlation of neighbours, Σrᵢrᵢ₊₁/Σrᵢ², which for noise has the variance 1/(m − 1)."""
    if residuals.size < 2 or not residuals.any():
        return _test(math.nan, 0, 0)
    r = residuals / abs(residuals).max()
    return _test(float(r[1:] @ r[:-1] / (r @ r)), 0, 1 / (r.size - 1))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; not {level!r}")


def quantile(level: float, dof: float) -> float:
    """The half-width of a two-sided interval, in standard errors: Student's, or with infinite dof Gauss's."""
    from scipy.special import ndtri, stdtrit

    check_level(level)
    upper = (1 + level) / 2
    return float(ndtri(upper) if dof == np.inf else stdtrit(dof, upper) if dof > 0 else np.inf)
