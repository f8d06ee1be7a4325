"""The noise that a fit's residuals show, whatever the user has said of it.

Its variance is a quadratic in the signal, and what is left is an autoregression. Each part is used only if BIC asks
for it. The number of terms in a sum is judged by this noise, and so are the errors in a table of peaks.
"""

import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.problem.data import autoregression

_HIGHEST_ORDER = 8
_POINTS_AN_ORDER = 10
_ROUNDS = 4  # Of reweighting, for the variance.
_QUIETEST = 1e-3  # Of the mean variance. No point is taken to have less.


def _sizes(residuals: Array, values: Array) -> Array:
    """The standard deviation of each point, apart from a factor. Neighbours' differences leave out a smooth misfit."""
    from scipy.optimize import nnls

    squares = np.diff(residuals) ** 2
    if not (squares.any() and np.ptp(values) > 0):
        return np.ones(residuals.size)
    squares /= squares.mean()
    signal = abs(values - np.quantile(values, 0.0 if values.mean() >= np.median(values) else 1.0)) / np.ptp(values)
    powers = signal[:, None] ** np.arange(3)
    between = (powers[1:] + powers[:-1]) / 2
    variances = np.ones(squares.size)
    for _ in range(_ROUNDS):
        coefficients = nnls(between / variances[:, None], squares / variances)[0]
        variances = np.maximum(between @ coefficients, _QUIETEST)
    gain = np.sum(squares - squares / variances - np.log(variances))
    if gain < 2 * math.log(squares.size):
        return np.ones(residuals.size)
    return np.sqrt(np.maximum(powers @ coefficients, _QUIETEST))


class Apparent(NamedTuple):
    """Its arrays are in the order of t."""

    sigma: Array
    partials: Array

    @classmethod
    def of(cls, residuals: Array, values: Array, fitted: int) -> "Apparent":
        """From a fit of so many parameters, which has these values."""
        sizes = _sizes(residuals, values)
        series = residuals / sizes
        most = min(_HIGHEST_ORDER, (series.size - fitted) // _POINTS_AN_ORDER)
        partials = autoregression.partial_correlations(series[None], max(most, 0))
        partials = partials[: autoregression.best_order(partials, series.size)]
        return cls(sizes, partials).scaled_to(residuals, fitted)

    def scaled_to(self, residuals: Array, fitted: int) -> "Apparent":
        variance = self.squares(residuals) / max(residuals.size - fitted, 1)
        return self._replace(sigma=self.sigma * (math.sqrt(variance) or 1e-150))

    def squares(self, residuals: Array) -> float:
        """Their χ²."""
        white = autoregression.innovations(residuals / self.sigma, self.partials)
        return float(white @ white)

    def covariance(self, rows: Array) -> Array:
        """Of the sums over the noise that have these weights."""
        from scipy.linalg import matmul_toeplitz

        weighted = rows * self.sigma
        correlations = autoregression.correlations(self.partials, self.sigma.size)
        return weighted @ matmul_toeplitz(correlations, weighted.T)
