"""`linfit`, for models that are linear."""

import math
from typing import Any

import numpy as np

from immopt.base.inputs import finite, finite_vector, real_matrix
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.inference.factors import Factors
from immopt.fitting.results.linear_fit import LinearFit

_JOINING = 50  # For each unknown, the points that join the minimax problem in each round.
_WITHIN = 1e-9  # Of the largest residual, what the linear program may be off by.


def _programmed(Q: Array, r: Array, norm: float) -> Array:
    """The z that minimizes ‖r − Qz‖, as the multipliers of the dual problem: max rᵀu, with Qᵀu = 0 and u in a ball."""
    from scipy.optimize import linprog

    zero = np.zeros(Q.shape[1])
    if norm == 1:
        found = linprog(-r, A_eq=Q.T, b_eq=zero, bounds=(-1, 1))
    else:
        found = linprog(np.hstack([-r, r]), np.ones((1, 2 * r.size)), [1], np.hstack([Q.T, -Q.T]), zero)
    if not found.success:
        raise ValueError(f"linfit: {found.message}")
    return -found.eqlin.marginals


def _minimax(Q: Array, r: Array) -> Array:
    """Few points decide it. So the worst ones join the linear program, until no other is worse than those."""
    joining = _JOINING * Q.shape[1]
    is_in = np.zeros(r.size, bool)
    is_in[:: 1 + r.size // joining] = True
    is_in[abs(Q).argmax(axis=0)] = True
    while True:
        z = _programmed(Q[is_in], r[is_in], np.inf)
        sizes = abs(r - Q @ z)
        worse = np.flatnonzero(sizes > (1 + _WITHIN) * sizes[is_in].max())
        if not worse.size:
            return z
        is_in[worse[np.argsort(sizes[worse])[-joining:]]] = True


def linfit(A: Any, b: Any, sigma: Any = None, *, norm: float = 2, absolute_sigma: bool = False) -> LinearFit:
    """Find the x that minimizes ‖(b − Ax)/sigma‖.

    Parameters
    ----------
    A, b : array_like
        An m × n matrix and an m-vector.
    sigma : array_like, optional
        The standard deviation of b, or of each entry.
    norm : {1, 2, inf}
    absolute_sigma : bool
        As for `fit`.

    Returns
    -------
    LinearFit
        With `params`, `residuals`, `predict` and `plot`; for the norms 1 and 2, intervals and bands; and for the norm
        2, `stderr` and `cov`.

    Notes
    -----
    The norm 1 is solved as a linear program by SciPy's HiGHS, and the norm inf on a growing set of the worst points.
    The intervals of the norm 1 use McKean and Schrader's estimate of the scale. Its prediction band is infinite if
    there are too few residuals to show the level.

    Examples
    --------
    >>> from immopt import linfit
    >>> linfit([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [1, 2, 9, 4, 5], norm=1).params.round(6)
    array([1., 1.])
    """
    if isinstance(norm, str) and norm.lower() == "inf":
        norm = np.inf
    if norm not in (1, 2, np.inf):
        raise ValueError(f"linfit: norm must be 1, 2 or inf, not {norm!r}")
    b = finite_vector(b, "linfit: b")
    A = finite(real_matrix(A, "linfit: A", 1 if b.size > 1 else 0), "linfit: A")
    spread = np.ones(1) if sigma is None else finite_vector(sigma, "linfit: sigma")
    if len(A) != b.size or spread.size not in (1, b.size):
        raise ValueError(f"linfit: A has {len(A)} rows, b has {b.size} entries, and sigma {spread.size}")
    if spread.min() <= 0 or len(A) < A.shape[1]:
        raise ValueError(
            "linfit: sigma must be positive" if spread.min() <= 0 else "linfit: fewer points than parameters"
        )
    J = A / spread[:, None]
    target = b / spread
    factors = Factors(J)
    x = factors.solution(target)
    r = target - J @ x
    dof = b.size - factors.rank
    cov = None
    if norm == 2:
        deviation = np.linalg.norm(r) / math.sqrt(dof) if dof else math.inf
        cov = factors.covariance(1.0 if absolute_sigma else float(deviation))
        if undetermined := np.flatnonzero(
            factors.are_open(np.eye(x.size)) | (deviation == math.inf and not absolute_sigma)
        ).tolist():
            warn(f"linfit: the residuals do not determine x{undetermined}, whose errors are infinite")
    elif r.any() and factors.rank:
        size = np.median(abs(r)) or abs(r).max()
        z = _programmed(factors.Q, r / size, 1) if norm == 1 else _minimax(factors.Q, r / size)
        x = x + size * factors.basis @ z
    residuals = b - A @ x
    misfit = float(np.linalg.norm(residuals / spread, norm))
    data = A.copy(), b.copy(), spread.copy()
    return LinearFit(x, residuals, float(norm), misfit, dof, cov, bool(absolute_sigma), data)
