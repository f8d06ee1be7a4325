"""`linfit`, for models that are linear, and `covariance`, for a solver's solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.inputs import finite, finite_vector, real_matrix, real_vector
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.inference.at_a_point import covariance_at
from immopt.fitting.results.linear_fit import LinearFit
from immopt.toolbox.driver.function import RESIDUALS, bind, split
from immopt.toolbox.huber.basis import orthogonal_basis


def _errors(values: Callable[..., Array], jac: Any, x: Array, m: int, absolute: bool, name: str) -> Array:
    """The covariance at x, with a warning if a parameter is undetermined."""
    cov, undetermined = covariance_at(values, jac, x, m, absolute, name)
    if undetermined:
        warn(f"{name}: the residuals do not determine x{undetermined}, whose errors are infinite")
    return cov


def covariance(fun: Callable[..., Any], x: Any, *args: Any, absolute_sigma: bool = False) -> Array:
    """The covariance of the parameters at a least squares solution: (JᵀJ)⁻¹‖r‖²/(m − n).

    Parameters
    ----------
    fun : callable
        The solver's function, which returns r or ``(r, J)``. Without J it is found by differences.
    x : array_like
        The solution.
    absolute_sigma : bool
        The residuals are already divided by their true standard deviations, so leave out ‖r‖²/(m − n).

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import covariance, load, smarquardt
    >>> t, y = load("decay").T
    >>> def residuals(x):
    ...     return y - x[0] * np.exp(-x[1] * t)
    >>> np.sqrt(covariance(residuals, smarquardt(residuals, [10, 1]).x).diagonal()).round(3)
    array([0.561, 0.055])
    """
    call = bind("covariance", fun, 2)
    x = finite_vector(x, "covariance: x")
    out = call(x.copy(), *args)
    first = split("covariance", RESIDUALS, out)[0]
    r = finite_vector(first, "covariance: r")
    J = None
    if isinstance(out, tuple) and len(out) > 1 and first is not out:
        J = real_matrix(out[1], "covariance: J", x.size).copy()
        if J.shape != (r.size, x.size):
            raise ValueError(f"covariance needs residuals and their Jacobian, but got shapes {r.shape} and {J.shape}")

    def values(t: Any, *p: float) -> Array:
        return real_vector(split("covariance", RESIDUALS, call(np.array(p), *args))[0], "r")

    return _errors(values, None if J is None else lambda t, *p: J, x, r.size, absolute_sigma, "covariance")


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
    basis, rank = orthogonal_basis(J, J[:0])
    basis = basis[:, :rank]
    x = np.zeros(A.shape[1])
    Q = J @ basis
    for _ in range(2):  # The second round removes the rounding errors of the first.
        x = x + basis @ np.linalg.solve(Q.T @ Q, Q.T @ (target - J @ x))
    cov = None
    r = target - J @ x
    if norm == 2:
        cov = _errors(lambda t, *p: r, lambda t, *p: J, x, b.size, absolute_sigma, "linfit")
    elif r.any() and rank:
        size = np.median(abs(r)) or abs(r).max()
        x = x + size * basis @ _programmed(Q, r / size, norm)
    residuals = b - A @ x
    misfit = float(np.linalg.norm(residuals / spread, norm))
    data = A.copy(), b.copy(), spread.copy()
    return LinearFit(x, residuals, float(norm), misfit, b.size - rank, cov, bool(absolute_sigma), data)
