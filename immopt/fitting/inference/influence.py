"""How much each point weighs in a fit, as R defines it. A nonlinear model is taken as linear at its solution."""

import numpy as np

from immopt.compiler.jit import EPS, Array


def _left(leverage: Array) -> Array:
    """1 − h. It is NaN for a point that the fit must go through."""
    return np.where(leverage < 1 - 100 * EPS, 1 - leverage, np.nan)


def studentized(residuals: Array, leverage: Array, dof: int, is_known: bool) -> Array:
    """Each weighted residual over its standard error. Unless the noise is known, the other points give its size."""
    with np.errstate(all="ignore"):
        scaled = residuals / np.sqrt(_left(leverage))
        if is_known:
            return scaled
        return scaled / np.sqrt(np.maximum(residuals @ residuals - scaled**2, 0) / (dof - 1 if dof > 1 else np.nan))


def cooks_distance(residuals: Array, leverage: Array, dof: int, is_known: bool) -> Array:
    with np.errstate(all="ignore"):
        variance = 1.0 if is_known else residuals @ residuals / dof
        return (residuals / _left(leverage)) ** 2 * leverage / (leverage.sum() * variance)
