"""`ucminf` and `dampnewton` as methods of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.inputs import is_empty
from immopt.compiler.jit import Array
from immopt.toolbox.differentiate import differentiate
from immopt.toolbox.driver.options import DEFAULTS
from immopt.toolbox.minimize.dampnewton import dampnewton
from immopt.toolbox.minimize.domain import stepping_back
from immopt.toolbox.minimize.ucminf import ucminf


def _options(name: str, derivatives: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The solver's options from `minimize`'s keywords. Unknown ones are ignored, as SciPy's methods do."""
    for label, function in derivatives.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} needs {label}= to be a function, or None")
    for label in ("bounds", "constraints", "callback"):
        if not is_empty(given.pop(label, None)):
            raise ValueError(f"{name} does not take {label}")
    given.pop("hessp", None)
    if "tol" in given:
        given.setdefault("gtol", given.pop("tol"))
    aliases = {"gtol": "tolg", "xtol": "tolx", "maxfev": "maxeval", "maxiter": "maxeval"}
    options = {aliases.get(key, key): value for key, value in given.items()}
    known = {option.lower() for option in DEFAULTS[name]}
    unknown = [key for key in options if key.lower() not in known]
    if meant := [key for key in unknown if key != "disp" and options[key] is not None and options[key] is not False]:
        from scipy.optimize import OptimizeWarning

        warnings.warn(f"{name} ignores the options {', '.join(meant)}", OptimizeWarning, stacklevel=4)
    return {key: value for key, value in options.items() if key not in unknown}


def _result(x: Array, info: Any, gradient: Array, **more: Any) -> Any:
    from scipy.optimize import OptimizeResult

    counts = {"nit": info.iterations, "nfev": info.evaluations, "njev": info.evaluations}
    outcome = {"success": info.success, "status": info.stop, "message": info.message}
    return OptimizeResult(x=x, fun=info.f, jac=np.asarray(gradient), **counts, **outcome, **more)


def _minimize(solver: Any, functions: list[Any], x0: Any, args: Any, nargout: int, *given: Any) -> Any:
    """Run the solver on the separate functions, and find the gradient at its x without another call."""
    gradients, (fun, jac, *hess) = {}, functions
    lacks_hessian = hess == [None]
    if jac is None:
        supplied = differentiate(fun).for_one_run(3 if lacks_hessian else 2)
    elif lacks_hessian:
        supplied = differentiate(jac).for_one_run(2)

    def combined(x: Array) -> tuple[Any, ...]:
        if jac is None:
            f, g, *H = supplied(x, *args)
            values = float(np.squeeze(f)), np.ravel(g), *H
        elif lacks_hessian:
            g, slopes = supplied(x, *args)
            values = fun(x.copy(), *args), g, 0.5 * (np.atleast_2d(slopes) + np.atleast_2d(slopes).T)
        else:
            values = fun(x.copy(), *args), jac(x.copy(), *args)
        if hess and not lacks_hessian:
            values = (*values, hess[0](x.copy(), *args))
        gradients[x.tobytes()] = np.array(values[1])
        return values

    X, info, _, *more = solver(stepping_back(combined), x0, *given, nargout=nargout)
    x = X[:, -1].copy()
    return x, info, gradients.get(x.tobytes(), np.full(x.size, np.nan)), *more


def scipy_ucminf(
    fun: Callable[..., Any], x0: Any, args: Any = (), jac: Any = None, hess: Any = None, **options: Any
) -> Any:
    """`ucminf` for ``scipy.optimize.minimize(fun, x0, jac=..., method=scipy_ucminf)``.

    Without `jac`, the gradient comes from `differentiate`. `options` are `ucminf`'s and `D0`. SciPy's `tol` and `gtol`
    set `tolg`, `xtol` sets `tolx`, and `maxiter` and `maxfev` set `maxeval`. The `OptimizeResult` has the stop code as
    `status`, and D as `hess_inv`.

    Notes
    -----
    Bounds, constraints and callbacks are refused, and other options are ignored with a warning. It steps back from a
    value that is not finite.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from immopt import scipy_ucminf
    >>> minimize(rosen, [-1.2, 1], jac=rosen_der, method=scipy_ucminf).x.round(4)
    array([1., 1.])
    """
    D0 = options.pop("D0", None)
    x, info, gradient, D = _minimize(ucminf, [fun, jac], x0, args, 4, _options("ucminf", {"jac": jac}, options), D0)
    return _result(x, info, gradient, hess_inv=D)


def scipy_dampnewton(
    fun: Callable[..., Any], x0: Any, args: Any = (), jac: Any = None, hess: Any = None, **options: Any
) -> Any:
    """`dampnewton` for ``scipy.optimize.minimize(fun, x0, jac=..., hess=..., method=scipy_dampnewton)``.

    Derivatives that are not given come from `differentiate`. `options` are `dampnewton`'s, with SciPy's names as for
    `scipy_ucminf`.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
    >>> from immopt import scipy_dampnewton
    >>> minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess, method=scipy_dampnewton).x.round(3)
    array([1., 1.])
    """
    opts = _options("dampnewton", {"jac": jac, "hess": hess}, options)
    x, info, gradient = _minimize(dampnewton, [fun, jac, hess], x0, args, 3, opts)
    return _result(x, info, gradient, nhev=info.evaluations)
