"""Making complex or correlated data into real, independent ones."""

from typing import NamedTuple

import numpy as np

from immopt.base.inputs import finite
from immopt.compiler.jit import Array
from immopt.fitting.problem.data.arrays import Mask, Values
from immopt.fitting.problem.data.autoregression import Filter

_ASYMMETRY = 1e-8  # Of a correlation. Less is what inverting or multiplying matrices leaves.


def cholesky_factor(covariance: Array) -> Array:
    scales = np.sqrt(abs(finite(covariance, "sigma").diagonal()))
    if (abs(covariance - covariance.T) > _ASYMMETRY * np.outer(scales, scales)).any():
        raise ValueError("a 2-D sigma is the covariance matrix of y, and must be symmetric")
    try:
        return np.linalg.cholesky(covariance).astype(float)
    except np.linalg.LinAlgError:
        raise ValueError("a 2-D sigma is the covariance matrix of y, and must be positive definite") from None


class Whitening(NamedTuple):
    """It acts on the last axis."""

    is_complex: bool
    factor: Array | Filter | None = None  # Cholesky's, of the covariance of the points that are `kept`; or its like.
    kept: Mask | slice = slice(None)

    def _decorrelated(self, values: Values) -> Values:
        from scipy.linalg import solve_triangular

        if isinstance(self.factor, Filter):
            return self.factor(values)
        return solve_triangular(self.factor, values.T, lower=True, check_finite=False).T

    def __call__(self, values: Values) -> Array:
        if self.factor is not None:
            part = values[..., self.kept]
            values = np.zeros_like(values, np.result_type(values, float))
            values[..., self.kept] = self._decorrelated(part)
        if not self.is_complex:
            return values
        return np.concatenate([values.real, np.where(np.isnan(values.real), np.nan, values.imag)], axis=-1)

    def undo(self, values: Array) -> Values:
        """For the points that are kept alone."""
        combined: Values = values
        if self.is_complex:
            real, imaginary = np.split(values, 2, axis=-1)
            combined = real + 1j * imaginary
        if self.factor is None:
            return combined
        if isinstance(self.factor, Filter):
            return self.factor.undo(combined)
        return combined @ self.factor.T
