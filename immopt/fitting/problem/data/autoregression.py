"""Noise in which each value follows from those before it, and from something new."""

import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Indices

_STRONGEST = 0.9999  # Of a partial correlation. At 1 there would be nothing new.


def partial_correlations(series: Array, most: int) -> Array:
    """Up to this lag, by Burg's method. The sums run over all rows of `series`."""
    forward = backward = series
    found = np.zeros(most)
    for lag in range(most):
        forward = forward[:, 1:]
        backward = backward[:, :-1]
        squares = np.vdot(forward, forward) + np.vdot(backward, backward)
        if not squares > 0:
            break
        share = found[lag] = np.clip(2 * np.vdot(forward, backward) / squares, -_STRONGEST, _STRONGEST)
        forward, backward = forward - share * backward, backward - share * forward
    return found


def best_order(partials: Array, points: int) -> int:
    """By BIC."""
    criteria = np.cumsum(points * np.log1p(-(partials**2)) + math.log(points))
    return int(np.argmin([0.0, *criteria]))


def _predictors(partials: Array) -> Array:
    """Row k has the weights that leave what is new in a value, from it and the k before it, with a variance of 1."""
    rows = np.zeros((partials.size + 1, partials.size + 1))
    rows[0, 0] = 1.0
    for k, share in enumerate(partials, 1):
        before = rows[k - 1, : k + 1]
        rows[k, : k + 1] = (before - share * before[::-1]) / math.sqrt(1 - share**2)
    return rows


def innovations(series: Array, partials: Array) -> Array:
    """What is new in each value along the last axis. If the series has these correlations, that is white noise."""
    rows = _predictors(partials)
    order = partials.size
    size = series.shape[-1]
    found = np.zeros(series.shape)
    for k in range(order):
        found[..., k] = series[..., k::-1] @ rows[k, : k + 1]
    for lag, weight in enumerate(rows[-1]):
        found[..., order:] += weight * series[..., order - lag : size - lag]
    return found


def _series(news: Array, partials: Array) -> Array:
    """The inverse of `innovations`."""
    from scipy.linalg import solve_banded

    size = news.shape[-1]
    lags = np.arange(partials.size + 1)[:, None]
    bands = _predictors(partials)[np.minimum(np.arange(size) + lags, partials.size), lags]
    return solve_banded((partials.size, 0), bands, news.T, check_finite=False).T


def correlations(partials: Array, size: int) -> Array:
    """At each lag from 0 on."""
    return _series(np.eye(1, size)[0], partials)


class Filter(NamedTuple):
    """Makes such noise white, and keeps its size. It acts on the last axis, whose points may be in any order.

    Replicates have no order, so the series is that of their weighted means. What they differ by is taken to be white.
    """

    partials: Array
    numbers: Indices  # For each point, its place in the series.
    sigma: Array  # For each point.
    apart: float = 1.0  # The factor that brings the differences of replicates to the size of the rest.

    def shares(self) -> Array:
        """Of each point in its mean. The squares of those of one t add up to 1."""
        weights = self.sigma.min() / self.sigma
        return weights / np.sqrt(np.bincount(self.numbers, weights**2))[self.numbers]

    def split(self, weighted: Array) -> tuple[Array, Array]:
        """The series, and what is left of each point beside it."""
        shares = self.shares()
        rows = (shares * weighted).reshape(-1, shares.size)
        series = np.array([np.bincount(self.numbers, row) for row in rows], float).reshape(*weighted.shape[:-1], -1)
        return series, weighted - shares * series[..., self.numbers]

    def __call__(self, values: Array) -> Array:
        series, left = self.split(values / self.sigma)
        return self.apart * left + self.shares() * innovations(series, self.partials)[..., self.numbers]

    def undo(self, white: Array) -> Array:
        news, left = self.split(white)
        return self.sigma * (left / self.apart + self.shares() * _series(news, self.partials)[..., self.numbers])

    def log_size(self) -> float:
        """Half the logarithm of the determinant of the correlation matrix."""
        size = self.numbers.max() + 1
        times_counted = size - np.arange(1, self.partials.size + 1)
        return float(times_counted @ np.log1p(-(self.partials**2)) / 2 - (self.sigma.size - size) * np.log(self.apart))
