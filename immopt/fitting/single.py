"""`fit`: one model, one data set, and an answer with error bars."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.execution.watchdog import INTERRUPTIONS
from immopt.fitting.planning.searching import best_solution, chosen_solution
from immopt.fitting.problem import joint, options
from immopt.fitting.problem.data import shapes
from immopt.fitting.problem.data.arrays import is_table, unit_of
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.parameters.resolving import Said, resolve
from immopt.fitting.problem.parameters.signatures import positional
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.joint_result import JointResult
from immopt.models.formula import as_model
from immopt.models.terms import Terms


def _problem(model: Any, wishes: Said, noise: Noise, settings: options.Options, y: Any) -> Problem:
    unknowns = resolve(positional(model), wishes, settings.search is not False, False, noise.absolute)
    return Problem.of(model, unknowns, noise, settings, unit_of(y), y.shape if type(y) is np.ndarray else np.shape(y))


def _with_count(model: Terms, wishes: Said, noise: Noise, settings: options.Options, y: Any, count: int) -> Problem:
    return _problem(model.with_count(count), wishes, noise, settings, y)


def fit(
    model: Callable[..., Any] | str | Sequence[Callable[..., Any] | str],
    t: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Any = None,
    jac: Any = None,
    nan_policy: str | None = None,
    huber: float | str | None = None,
    tol: float = 1e-8,
    maxeval: float | None = None,
    callback: Callable[[Array], Any] | None = None,
    search: bool | None = None,
    noise: str = "normal",
    sigma_t: Any = None,
    trials: Any = None,
    priors: Any = None,
) -> FitResult:
    """Fit ``model(t, a, b, ...)`` to y by least squares, and estimate the errors of its parameters.

    Parameters
    ----------
    model : callable or str
        Its signature names the parameters, or it is a formula such as ``"a*exp(-k*t)"``. No derivatives are needed. A
        list of models, with lists of t and of y, is one fit in which parameters of the same name are the same.
    t : array_like
        The predictor, or several of them in rows.
    y : array_like
        The data, real or complex.
    p0 : array_like or dict, optional
        The start, in order or by name. What it leaves out is searched for.
    sigma : array_like or callable, optional
        The standard deviation of y, of each point, or the covariance matrix. A function gets the model's values, so
        ``lambda f: f`` is noise in proportion to the signal. "each" estimates it for each data set or output.
    absolute_sigma : bool
        Take sigma as it is. By default only its proportions count, and the residuals set its size.
    bounds : (lower, upper) or dict, optional
        Numbers, sequences, or ``{"k": (0, None)}``. A side may be another parameter's name, or a function of
        parameters. The model is never evaluated outside them.
    fixed : dict or names, optional
        Parameters to hold at the given values, or at their start. A function of other parameters is a tie.
    jac : callable, optional
        ``jac(t, a, b, ...)``, with a row for each point and a column for each parameter.
    nan_policy : {None, "raise", "omit"}
        "omit" leaves out points with NaN in t, y or sigma. Masked points are always left out.
    huber : float or "auto", optional
        Makes the fit robust: weighted residuals beyond this count with their size, not its square.
    tol : float
        The relative accuracy of the parameters. 0 means as far as arithmetic allows.
    maxeval : int, optional
        No step is begun after this many evaluations, those of the search included.
    callback : callable, optional
        Gets the parameters after each iteration. It stops the fit by returning True or raising StopIteration.
    search : bool, optional
        True searches beside any start, and False makes one local fit. By default it searches where there is no start,
        or the fit from the start fails.
    noise : {"normal", "poisson", "binomial"}
        "poisson" takes y for counts of events, and "binomial" for counts of successes, whose probability is the model.
    sigma_t : array_like, optional
        The standard deviations of t, for orthogonal distance regression. 0 marks an exact t, and a sigma of 0 an
        exact y.
    trials : array_like, optional
        For binomial noise, the number of trials at each point.
    priors : dict, optional
        Values that were measured elsewhere, each with its standard deviation, as in ``{"c": (0.8, 0.05)}``.

    Returns
    -------
    FitResult
        A fit that fails, has infinite errors or has a rival also raises an ImmoptWarning.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, load
    >>> t, y = load("decay").T
    >>> result = fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    >>> print(f"{result['k']:.3f} ± {result.errors['k']:.3f}")
    1.514 ± 0.055
    """
    said = {"noise": noise, "sigma": sigma, "sigma_t": sigma_t, "huber": huber, "trials": trials, "t": t, "y": y}
    if isinstance(model := as_model(model), (list, tuple)):
        model = joint.combined(list(map(as_model, model)), said, jac, nan_policy)
        t = said["t"]
        y = said["y"]
    check_callable("fit", model)
    settings = options.checked("fit", jac, tol, maxeval, search)
    kind = kinds.choose(said, absolute_sigma)
    y, sigma = kind.arranged(said, t, y)
    curves = shapes.one(t, y, sigma, sigma_t, nan_policy)
    wishes = Said(p0, bounds, fixed, priors)
    interruptions = INTERRUPTIONS.count
    with np.errstate(all="ignore"):
        if type(model) is Terms and isinstance(model.count, range):
            with_count = functools.partial(_with_count, model, wishes, kind, settings, y)
            solution = chosen_solution(with_count, curves, model.count)
        else:
            problem = _problem(model, wishes, kind, settings, y)
            is_level = curves.Y.size == 1 and not curves.own_t and getattr(t, "shape", None) != problem.y_shape
            if is_level and (size := problem.values(curves.shared_t, problem.unknowns.constants).size) > 1:
                curves = shapes.one(t, np.full(size, curves.Y[0]), sigma, sigma_t, nan_policy)
            try:
                solution = best_solution(problem, curves, callback)
            except AttributeError:  # Perhaps the model wants its Series or its quantity as it is.
                if type(t) is np.ndarray or is_table(t) or not hasattr(t, "__array__"):
                    raise
                solution = best_solution(
                    problem, shapes.one(t, y, sigma, sigma_t, nan_policy, converted=False), callback
                )
    solution.t_unit = unit_of(t)
    solution.overruns = INTERRUPTIONS.count - interruptions
    result = JointResult.of(solution, model) if "sets" in said else FitResult(solution)
    if solution.needs_care:
        warn(f"fit: {result.message}")
    return result
