"""`covariance`: the errors of a solution that one of the toolbox's solvers has found."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.inputs import finite_vector, real_matrix, real_scalar, real_vector
from immopt.base.warnings import warn
from immopt.compiler.jit import EPS, Array
from immopt.fitting.inference.at_a_point import covariance_at
from immopt.fitting.inference.factors import Factors
from immopt.fitting.problem.noise.huber import Huber
from immopt.fitting.problem.noise.normal import Noise
from immopt.toolbox.differentiate import Differentiated, differentiate
from immopt.toolbox.driver.function import RESIDUALS, bind, split

_AWAY = 0.5  # In standard errors. If the minimum is further than this from x, the errors at x are not its errors.
_EXACT = 1e-6  # Of x. A shorter step is within any solver's tolerance, however small the errors are.


def _warn_unless_minimum(x: Array, step: Array, cov: Array, advice: str) -> None:
    distances = abs(step) / np.sqrt(cov.diagonal())
    if (distances[abs(step) > _EXACT * (abs(x) + abs(x).max())] > _AWAY).any():
        warn(f"covariance: x is not at the minimum, so these errors do not hold. {advice}")


def _of_likelihood(fun: Callable[..., Any], out: Any, x: Array, args: tuple[Any, ...]) -> Array:
    """The inverse of the Hessian. That comes from the best derivative that the function has."""
    if isinstance(fun, Differentiated) or not (isinstance(out, tuple) and out[1:]):
        _, g, H = differentiate(fun)(x, *args, nargout=3)
    elif out[2:]:
        g, H = real_vector(out[1], "covariance: g"), real_matrix(out[2], "covariance: H", x.size)
    else:
        call = bind("covariance", fun, 2)
        g, H = differentiate(lambda x: np.ravel(call(x, *args)[1]))(x)
    if H.shape != (x.size, x.size) or not np.isfinite(H).all():
        raise ValueError(f"covariance: the Hessian at x must be a finite {x.size} by {x.size} matrix")
    sizes = np.sqrt(np.maximum(abs(H.diagonal()), 1e-300))
    curvatures, directions = np.linalg.eigh(0.5 * (H + H.T) / sizes / sizes[:, None])
    if curvatures[0] <= 1e3 * EPS:
        raise ValueError("covariance: the Hessian is not positive definite, so x is no minimum, or is not determined")
    root = directions / np.sqrt(curvatures) / sizes[:, None]
    cov = root @ root.T
    _warn_unless_minimum(x, cov @ g, cov, "Run the solver to the end")
    return cov


def _noise(absolute: bool, huber: float | None) -> Noise:
    if huber is None:
        return Noise(absolute)
    if not 0 < real_scalar(huber, "covariance: huber") < np.inf:
        raise ValueError(f"covariance: huber must be the positive gamma of the fit, not {huber!r}")
    return Huber(absolute, float(huber))


def covariance(
    fun: Callable[..., Any], x: Any, *args: Any, absolute_sigma: bool = False, huber: float | None = None
) -> Array:
    """The covariance of the parameters at a solver's solution.

    For least squares it is (JᵀJ)⁻¹‖r‖²/(m − n). A function that returns a number must be a negative log-likelihood,
    and then it is the inverse of the Hessian.

    Parameters
    ----------
    fun : callable
        The solver's function, which returns r or ``(r, J)``; or f, ``(f, g)`` or ``(f, g, H)``.
    x : array_like
        The solution. There is a warning if it is not the minimum.
    absolute_sigma : bool
        The residuals are already divided by their true standard deviations, so leave out ‖r‖²/(m − n).
    huber : float, optional
        After `nonlinhuber`, its gamma.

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
    is_pair = isinstance(out, tuple) and len(out) == 2 and x.size == 1 and np.ndim(out[0]) == 0
    if np.ndim(first) == 0 or is_pair:
        return _of_likelihood(fun, out, x, args)

    def values(t: Any, *p: float) -> Array:
        return real_vector(split("covariance", RESIDUALS, call(np.array(p), *args))[0], "r")

    r = finite_vector(first, "covariance: r")
    J = None
    if isinstance(out, tuple) and len(out) > 1 and first is not out:
        J = real_matrix(out[1], "covariance: J", x.size).copy()
        if J.shape != (r.size, x.size):
            raise ValueError(f"covariance needs residuals and their Jacobian, but got shapes {r.shape} and {J.shape}")
    noise = _noise(bool(absolute_sigma), huber)
    cov, undetermined = covariance_at(values, None if J is None else lambda t, *p: J, x, r.size, noise, "covariance")
    if undetermined:
        warn(f"covariance: the residuals do not determine x{undetermined}, whose errors are infinite")
    elif J is not None and huber is None and r.any():
        advice = "After nonlinhuber, pass its gamma as huber="
        _warn_unless_minimum(x, Factors(J).solution(r), cov, advice)
    return cov
