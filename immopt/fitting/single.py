"""`fit`: one model, one data set, and an answer with error bars."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.calls import check_callable
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting import choosing
from immopt.fitting.engine.codes import AT_BOUND_OF_TIE
from immopt.fitting.execution.monitor import Monitor, Progress
from immopt.fitting.execution.watchdog import INTERRUPTIONS
from immopt.fitting.inference import adequacy, learning
from immopt.fitting.inference.building import blocked_tie, solution_of
from immopt.fitting.inference.solution import Solution
from immopt.fitting.planning.request import Request
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem import joint, options
from immopt.fitting.problem.data import shapes
from immopt.fitting.problem.data.arrays import Predictors, Source, Spread, is_table, unit_of
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.data.support import support
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.model import model_of
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.noise.normal import Keywords, Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.given import Bounds, Fixed, Given, PriorValues, Start
from immopt.fitting.results.basis_results import result_of
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.joint_result import JointResult
from immopt.models.bases import Family
from immopt.models.formula import as_model
from immopt.models.signatures import Function


def _solution(problem: Problem, curves: Curves, monitor: Monitor) -> Solution:
    problem.check_against(curves)
    interruptions = INTERRUPTIONS.count
    if problem.noise.learns:
        solution = learning.solved(replace(problem, noise=problem.noise.for_points(curves)), curves, monitor)
    else:
        solution = solution_of(solve(problem, curves, Request(monitor, True)), curves)
    if solution.stop == AT_BOUND_OF_TIE:
        raise blocked_tie(solution.problem.unknowns, solution.varied)
    solution.overruns = INTERRUPTIONS.count - interruptions
    return solution


def _fitted(problem: Problem, keywords: Keywords, nan_policy: str | None, monitor: Monitor) -> Solution:
    t = keywords.t
    y = keywords.y
    sigma = keywords.sigma
    curves = shapes.one(t, y, sigma, keywords.sigma_t, nan_policy)
    is_level = curves.Y.size == 1 and not curves.own_t and getattr(t, "shape", None) != problem.y_shape
    if is_level and (size := problem.values(curves.shared_t, problem.unknowns.constants).size) > 1:
        y = np.full(size, curves.Y[0])  # An equation has one y for all points.
        curves = shapes.one(t, y, sigma, keywords.sigma_t, nan_policy)
    try:
        return _solution(problem, curves, monitor)
    except AttributeError:  # Perhaps the model wants its Series or its quantity as it is.
        if type(t) is np.ndarray or is_table(t) or not hasattr(t, "__array__"):
            raise
        return _solution(problem, shapes.one(t, y, sigma, keywords.sigma_t, nan_policy, converted=False), monitor)


def _problem(
    function: Function, jac: Function | None, given: Given, kind: Noise, settings: Options, y: Source
) -> Problem:
    y_shape = y.shape if type(y) is np.ndarray else np.shape(y)
    problem = Problem.of(model_of(function, jac), given, kind, settings, unit_of(y), y_shape)
    if hint := problem.model.misplaced_predictor(given):
        warn(f"fit: {hint}")
    return problem


def _result(problem: Problem, keywords: Keywords, nan_policy: str | None, monitor: Monitor) -> FitResult:
    solution = _fitted(problem, keywords, nan_policy, monitor)
    solution.t_unit = unit_of(keywords.t)
    function = problem.model.given
    if not isinstance(function, joint.Joint):
        return result_of(solution)
    solution.sets = function.t, function.shapes
    solution.agreement = adequacy.agreement_of_sets(solution)
    return JointResult(solution)


def fit(
    model: Function | str | Sequence[Function | str],
    t: Predictors,
    y: ArrayLike | Sequence[ArrayLike],
    p0: Start = None,
    sigma: Spread = None,
    absolute_sigma: bool = False,
    *,
    bounds: Bounds = None,
    fixed: Fixed = None,
    jac: Function | str | None = None,
    nan_policy: str | None = None,
    huber: float | str | None = None,
    tol: float = 1e-8,
    maxeval: float | None = None,
    callback: Callable[[Array], object] | None = None,
    search: bool | None = None,
    noise: str = "normal",
    sigma_t: Spread = None,
    trials: Spread = None,
    priors: PriorValues = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    groups: ArrayLike | None = None,
    censored: ArrayLike | None = None,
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
        ``lambda f: f`` is noise in proportion to the signal. Its further arguments are unknowns that the fit finds, as
        in ``lambda f, power: f**power``. "each" estimates it for each data set or output.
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
    noise : {"normal", "poisson", "binomial", "quasipoisson", "quasibinomial", "correlated"}
        "poisson" takes y for counts of events, and "binomial" for counts of successes, whose probability is the model.
        With "quasi" they may scatter more than chance has it. "correlated" is noise in which neighbours are alike.
    sigma_t : array_like, optional
        The standard deviations of t, for orthogonal distance regression. 0 marks an exact t, and a sigma of 0 an
        exact y.
    trials : array_like, optional
        For binomial noise, the number of trials at each point.
    priors : dict, optional
        Values that were measured elsewhere, each with its standard deviation, as in ``{"c": (0.8, 0.05)}``.
    max_seconds : float, optional
        The most time that the fit may take, apart from compiling. The result is then the best so far, and says so. By
        default only a search is limited, to 30 s. A larger value lets a hard search go on.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, on a terminal or in a notebook.
    groups : array_like, optional
        For each point, a label of its subject or run. The errors are then those of the population's mean curve.
    censored : array_like, optional
        For each point: -1 if the truth is below y, 1 if it is above, and 0 if y was measured.

    Returns
    -------
    FitResult
        A fit that fails, has infinite errors, has a rival or runs out of time also raises an ImmoptWarning.

    Notes
    -----
    The result's `stop` is one of these codes. The codes −1 to −5 and −10 occur in `fit_many` only, since `fit` raises
    an exception for those causes.

    | Stop | Meaning | `success` |
    |---|---|---|
    | 1 | converged | yes |
    | 2 | converged as far as rounding errors allow | yes |
    | 5 | a minimum on a kink of the model | yes |
    | 3 | the limit on evaluations | no |
    | 4 | the callback | no |
    | 6 | time ran out | no |
    | −1 | NaN or infinity in the data, or a `sigma` that is not positive | no |
    | −2 | fewer points than parameters | no |
    | −3 | the start is not finite, or outside the bounds | no |
    | −4 | the model is not finite at the start | no |
    | −5 | the model raised an exception | no |
    | −6 | the data do not determine a parameter: it grew without limit, or has no effect here | no |
    | −7 | no step helps, though this is no minimum; often a wrong `jac` | no |
    | −8 | the model is not finite just past this point; set bounds | no |
    | −9 | the model's numerical noise hides the minimum | no |
    | −10 | the fit has reached a bound of a parameter whose tie is not a straight line | no |

    A `sigma` of pandas or xarray that has the labels of y in another order is matched by label. So are `sigma_t`,
    `trials`, `groups` and `censored`.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, load
    >>> t, y = load("decay").T
    >>> result = fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    >>> print(f"{result['k']:.3f} ± {result.errors['k']:.3f}")
    1.514 ± 0.055
    """
    given = Given(p0, bounds, fixed, priors)
    keywords = Keywords(noise, sigma, sigma_t, huber, trials, bool(absolute_sigma), t, y, False, groups, censored)
    keywords = keywords.in_the_order_of_y()
    function = as_model(model)
    if isinstance(function, (list, tuple)):
        if jac is not None:
            raise ValueError("a list of models cannot be combined with jac")
        function, keywords = joint.combined(list(map(as_model, function)), keywords, nan_policy, given)
    check_callable("fit", function)
    settings = options.checked(tol, maxeval, search, max_seconds)
    kind = kinds.choose(keywords)
    if kind.routine:
        keywords.y, keywords.sigma = kind.arranged(keywords)

    jac = options.checked_jac("fit", jac)
    with np.errstate(all="ignore"), Monitor(settings.max_seconds, Progress(progress), callback) as monitor:

        def fitted(function: Function) -> FitResult:
            return _result(_problem(function, jac, given, kind, settings, keywords.y), keywords, nan_policy, monitor)

        if isinstance(function, Family):
            result = choosing.best_size(function, support(t, y), fitted, monitor)
        else:
            result = fitted(function)
    if result._solution.warrants_warning:
        warn(f"fit: {result.message}")
    return result
