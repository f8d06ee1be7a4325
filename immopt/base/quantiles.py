"""The widths of intervals, and other allowances for few points."""

import numpy as np

from immopt.compiler.jit import Array

_GAUSSIAN = 1e12  # Degrees of freedom at which Student's distribution is Gauss's.


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; not {level!r}")


def quantile(level: float, dof: float) -> float:
    """The half-width of a two-sided interval, in standard errors: Student's, or with infinite dof Gauss's."""
    from scipy.special import ndtri, stdtrit

    check_level(level)
    upper = (1 + level) / 2
    return float(ndtri(upper) if dof == np.inf else stdtrit(dof, upper) if dof > 0 else np.inf)


def quantiles(level: float, dof: Array) -> Array:
    """`quantile` for each of these degrees of freedom."""
    from scipy.special import stdtrit

    check_level(level)
    return np.where(dof > 0, stdtrit(np.minimum(dof, _GAUSSIAN), (1 + level) / 2), np.inf)


def small_sample_term(points: int, dof: int, known: bool) -> float:
    """What Hurvich and Tsai's AICc adds to AIC. A variance that is not known counts as one more parameter."""
    k = points - dof + (not known)
    return 2 * k * (k + 1) / (points - k - 1) if points - k > 1 else np.inf
