"""Resampling the residuals of a fit."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting import statistics
from immopt.fitting.curves import Curves
from immopt.fitting.many import fit_curves
from immopt.fitting.observations import Observations
from immopt.fitting.problem import Problem
from immopt.fitting.progress import Progress

_NUMBERS = 2**22  # Of resampled data, held at a time.


@dataclass(repr=False)
class Bootstrap:
    """`params` has a row for each resample. `stderr` and the intervals use those with `success`."""

    names: tuple[str, ...]
    params: Array
    success: Any

    @property
    def stderr(self) -> Array:
        return self.params[self.success].std(axis=0, ddof=1)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """A row of percentiles (lower, upper) for each parameter."""
        statistics.check_level(level)
        if not self.success.any():
            return np.full((len(self.names), 2), np.nan)
        return np.quantile(self.params[self.success], [(1 - level) / 2, (1 + level) / 2], axis=0).T

    def __repr__(self) -> str:
        rows = zip(self.names, self.stderr, self.confidence_intervals(), strict=True)
        lines = [
            f"{name}: std. error {error:.3g}, 95% interval [{low:.6g}, {high:.6g}]" for name, error, (low, high) in rows
        ]
        return "\n".join([f"{self.success.sum()} of {self.success.size} resamples converged", *lines])


def resample(
    problem: Problem, fitted: Observations, residuals: Array, dof: int, n: int, seed: Any, workers: int | None
) -> Bootstrap:
    """Fit n copies of the fitted curve with weighted residuals drawn at random, centred and scaled for dof."""
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"bootstrap needs a whole number of resamples, at least 2; not {n!r}")
    if dof < 1:
        raise ValueError("bootstrap needs more points than parameters")
    centre = residuals.mean() if problem.settings.gamma == math.inf else 0.0  # Wild points would shift the mean.
    pool, random = (residuals - centre) * math.sqrt(residuals.size / dof), np.random.default_rng(seed)
    sigma = fitted.sigma if fitted.sigma is not None and fitted.sigma.ndim == 1 else None
    parts, size = [], max(1, _NUMBERS // pool.size)
    for first in range(0, n, size):
        noise = random.choice(pool, (min(size, n - first), pool.size))
        noise = problem.whitening.undo(noise) if problem.whitening else noise
        Y = fitted.y + noise * (1.0 if sigma is None else sigma)
        parts.append(fit_curves(problem, Curves(Y, sigma, fitted.t), None, workers, Progress(len(Y), None)))
    params, success = np.concatenate([p.params for p in parts]), np.concatenate([p.success for p in parts])
    return Bootstrap(problem.parameters.names, params, success)
