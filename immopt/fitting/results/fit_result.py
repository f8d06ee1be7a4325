"""What `fit` returns."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from immopt.base.quantiles import small_sample_term
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import MESSAGES, SUCCESSES
from immopt.fitting.inference import adequacy, bands, derived, influence, inverse, profiles, storing, trends
from immopt.fitting.inference.bootstrap import Bootstrap, Seed, resample
from immopt.fitting.inference.related import with_infinities
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Mask, Predictors, Quantity, Spread, Values
from immopt.fitting.results import latex, report
from immopt.fitting.results.ranking_table import Ranking
from immopt.models.tracing.purity import SLOW_SOLVER
from immopt.stored import version1, version2, version3
from immopt.stored.records import Record, stored

T = TypeVar("T")


class _From(Generic[T]):
    """An attribute that comes from the solution, unless the user has set one of that name."""

    def __init__(self, get: Callable[[Solution], T] | None = None) -> None:
        self.get = get

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: Any, owner: type | None = None) -> T:
        if result is None:
            return self  # type: ignore[return-value]
        if self.get:
            return self.get(result._solution)
        return getattr(result._solution, self.name)


def _per_point(name: str, solution: Solution) -> Array | None:
    return solution.sigma_at_kept() if solution.noise.per_point == name else None


def _rival(solution: Solution) -> dict[str, float] | None:
    if solution.rival is None:
        return None
    return dict(zip(solution.names, solution.rival.tolist(), strict=True))


class FitResult(Record):
    """The outcome of a fit. It prints as a table, and ``result["k"]`` is a parameter by name.

    Attributes
    ----------
    names : tuple of str
    params, stderr, cov : ndarray
        In the order of `names`. A fixed parameter has the error 0, and an undetermined one infinity.
    values, errors : dict
        `params` and `stderr` by name.
    t, y, sigma, used : ndarray
        The points that were fitted, and which of the given ones they are.
    residuals, weighted_residuals : ndarray
        y less the model, and that over sigma.
    rss : float
        The sum of the squared weighted residuals, also for a Huber fit. For counts it is the deviance.
    dof : int
        The points less the parameters that they determine.
    aic, aicc, bic : float
        From m·ln(rss/m), or with `absolute_sigma` from rss. They compare models on the same data and noise. For a
        Huber fit they are from the likelihood of Student's t with 4 degrees of freedom, so wild points do not rule.
    log_likelihood : float
        With all its constants, so that kinds of noise and weights can be compared too.
    success, stop, message, iterations, evaluations
    fixed, tied, on_bounds : tuple of str
        The parameters that were held; those that follow from others; and those that ended on a bound, whose errors
        ignore it.
    derivatives : {"formula", "jac", "differences"}
        Where the Jacobian came from.
    untraced : str or None
        Why the model is not traced.
    searched, starts, reached, rival
        Whether there was a search; its local fits, and those that reached this minimum; and the parameters of a
        clearly different curve that fits about as well, or None.
    timed_out : bool
        Time ran out, so this is the best fit so far.
    r_squared, residual_std, correlation, chi2_pvalue
        The last is NaN unless the noise is known.
    noise, trials, sigma_t, fitted_t
        The last is the best estimate of the true t, for a fit with `sigma_t`.
    leverage, studentized_residuals, cooks_distance : ndarray
        For each point, as in R. The residuals are studentized by the noise that the other points show.
    candidates : Ranking or None
        After a fit over a range, the table of the sizes that were tried. The chosen one is first.
    dispersion : float
        The factor on the variances that the residuals have given. It is 1 if the noise is known.
    noise_params : dict
        The unknowns of a function that was given as sigma, by name.

    Notes
    -----
    It unpacks as ``popt, pcov``, like the result of `curve_fit`. `absolute_sigma` and `huber` tell what was used. All
    errors of a failed fit are infinite.

    A pickled result keeps all its numbers, in any program. Its model is stored by name. A lambda or a script's function
    is also stored by its code, which only the same version of Python can read. Without the model, `predict`, the bands,
    `bootstrap` and `plot` raise an error that says so.
    """

    _fields = tuple(
        "names params stderr cov y sigma used residuals weighted_residuals rss dof aic bic success stop message "
        "iterations evaluations fixed on_bounds derivatives absolute_sigma huber noise sigma_t fitted_t".split()
    )

    names = _From[tuple[str, ...]]()
    params = _From[Array]()
    stderr = _From[Array]()
    t = _From[Predictors](lambda s: s.at_kept(s.t))
    y = _From[Values](lambda s: s.at_kept(s.y))
    sigma = _From(lambda s: _per_point("sigma", s))
    trials = _From(lambda s: _per_point("trials", s))
    sigma_t = _From[Array | None](lambda s: s.at_kept(s.sigma_t))
    fitted_t = _From[Array | None]()
    used = _From[Mask]()
    residuals = _From[Values]()
    weighted_residuals = _From[Array]()
    rss = _From[float]()
    dof = _From[int]()
    noise = _From(lambda s: s.noise.name)
    noise_params = _From(lambda s: s.noise.params)
    dispersion = _From(lambda s: s.variance)
    absolute_sigma = _From(lambda s: s.noise.absolute)
    huber = _From[float | None](lambda s: s.noise.huber)
    success = _From(lambda s: s.stop in SUCCESSES)
    stop = _From[int]()
    iterations = _From[int]()
    evaluations = _From[int]()
    derivatives = _From[str]()
    untraced = _From[str | None]()
    searched = _From(lambda s: s.starts > 0)
    starts = _From[int]()
    reached = _From[int]()
    rival = _From(_rival)
    timed_out = _From(lambda s: s.is_late)

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    def _named(self, flags: Iterable[bool] | Mask) -> tuple[str, ...]:
        return tuple(name for name, flag in zip(self.names, flags, strict=True) if flag)

    @property
    def tied(self) -> tuple[str, ...]:
        return self._named(j in self._solution.problem.unknowns.tied for j in range(self.params.size))

    @property
    def fixed(self) -> tuple[str, ...]:
        varies = *self._solution.free, *self._solution.problem.unknowns.tied
        return self._named(j not in varies for j in range(self.params.size))

    @property
    def on_bounds(self) -> tuple[str, ...]:
        unknowns = self._solution.problem.unknowns
        varied = self._solution.varied
        touching = (varied == unknowns.lower) | (varied == unknowns.upper)
        if unknowns.bounds is not None:
            slack = 1e-13 * abs(self.params).max() * np.isin(range(varied.size), unknowns.related)
            touching &= np.isin(range(varied.size), unknowns.limited)
            touching |= (abs(self.params - unknowns.bounds) <= slack).any(axis=0)
        return tuple(name for name in self._named(touching) if name not in self.fixed)

    @property
    def message(self) -> str:
        solution = self._solution
        notes = [MESSAGES[self.stop]]
        if solution.lost:
            notes = [report.lost(self.names, solution.lost, self.searched)]
        if solution.variance == math.inf and self.dof == 0:
            notes.append("With no degrees of freedom left, the errors are infinite")
        elif self.stop > 0 and (undetermined := self._named(np.isinf(self.stderr))):
            notes.append(f"Redundant or not determined by the data, so with infinite errors: {', '.join(undetermined)}")
        if self.on_bounds:
            notes.append(f"On a bound: {', '.join(self.on_bounds)}")
        return ". ".join(notes + report.doubts(solution))

    @property
    def cov(self) -> Array:
        root = self._solution.public_root()
        return with_infinities(root @ root.T, self.stderr)

    @property
    def correlation(self) -> Array:
        with np.errstate(all="ignore"):
            return self.cov / self.stderr / self.stderr[:, None]

    @property
    def r_squared(self) -> float:
        noise = self._solution.noise_with_function()
        curves = self._solution.curves()
        Y, sigma, _ = curves.chunk(0, 1)
        with np.errstate(all="ignore"):
            return float(1 - self.rss / noise.baseline(Y, sigma, curves.whitening)[0])

    @property
    def residual_std(self) -> float:
        if self.dof > 0:
            return math.sqrt(self.rss / self.dof)
        return math.nan

    @property
    def chi2_pvalue(self) -> float:
        return float(self._solution.noise.pvalue(self.rss, self.dof, self._solution.fitted_data))

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.params.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, self.stderr.tolist(), strict=True))

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; they are {', '.join(self.names)}")
        return self.names.index(name)

    def __getitem__(self, name: str) -> float:
        return float(self.params[self._position(name)])

    def __iter__(self) -> Iterator[Array]:
        """Unpacks as `curve_fit`'s result does: ``popt, pcov = fit(...)``."""
        return iter((self.params, self.cov))

    def _criterion(self, penalty: float) -> float:
        m = self._solution.weighted_residuals.size
        return self._solution.noise.criterion_of(self._solution) + penalty * (m - self.dof)

    @property
    def candidates(self) -> Ranking | None:
        rows = self._solution.candidates
        return Ranking(rows) if rows else None

    @property
    def leverage(self) -> Array:
        return influence.of_fit(self._solution).leverage

    @property
    def studentized_residuals(self) -> Array:
        return influence.of_fit(self._solution).studentized()

    @property
    def cooks_distance(self) -> Array:
        return influence.of_fit(self._solution).cooks_distance()

    @property
    def log_likelihood(self) -> float:
        return self._solution.noise.log_likelihood(self._solution)

    @property
    def aicc(self) -> float:
        return self.aic + float(
            small_sample_term(self._solution.weighted_residuals.size, self.dof, self.absolute_sigma)
        )

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(math.log(self._solution.weighted_residuals.size))

    def confidence_intervals(
        self, level: float = 0.95, method: str = "linear", *, progress: bool | None = None
    ) -> Array:
        """A row (lower, upper) for each parameter: from the linearized model, or from its "profile"."""
        if profiles.is_asked(method):
            found = profiles.profiles(self._solution, level, range(self.params.size), progress)
            return np.array([profile.interval for profile in found])
        reach = np.where(self.stderr > 0, self._solution.quantiles(level), 0) * self.stderr
        return np.column_stack([self.params - reach, self.params + reach])

    def profile(self, name: str, level: float = 0.95, *, progress: bool | None = None) -> profiles.Profile:
        """One parameter's profile: its `values`, `tau` at each, and the `interval`."""
        return profiles.profiles(self._solution, level, [self._position(name)], progress)[0]

    def derive(self, function: Callable[..., Any], level: float = 0.95, method: str = "linear") -> derived.Derived:
        """The `value`, `stderr` and `interval` of a function that takes parameters by name.

        The interval is from the linearized model, or from the function's "profile". An end of that may be infinite.
        """
        solution = self._solution
        by_profile = profiles.is_asked(method)
        found = derived.derive(solution.estimate(), function, functools.partial(solution.quantile, level))
        value, stderr, lower, upper = (a[..., 0] for a in found)
        if by_profile:
            lower, upper = profiles.of_function(solution, function, level, value.shape)
        if value.ndim:
            return derived.Derived(value, stderr, (lower, upper))
        return derived.Derived(float(value), float(stderr), (float(lower), float(upper)))

    def inverse(
        self, y: Quantity, level: float = 0.95, *, readings: float = 1, between: Quantity = None
    ) -> derived.Derived:
        """The t at which the curve is y, with its `value`, `stderr` and `interval`.

        y is the mean of so many new `readings`, whose noise counts too; `np.inf` asks about the curve itself. The
        answer is looked for `between` two values of t, by default the ends of the data. In an array, a reading that
        the curve never reaches gets NaN.
        """
        return inverse.inverse(self._solution, y, level, readings, between)

    def lack_of_fit(self) -> adequacy.LackOfFit:
        """Whether the curve misses the means of replicates by more than their scatter explains."""
        return adequacy.lack_of_fit(self._solution)

    def runs_test(self) -> trends.TrendTest:
        """Whether the residuals change sign as often as noise would."""
        return trends.runs_test(adequacy.in_order(self._solution))

    def autocorrelation_test(self) -> trends.TrendTest:
        """Whether neighbouring residuals are as independent as noise would be."""
        return trends.autocorrelation_test(adequacy.in_order(self._solution))

    def predict(self, t: Predictors = None) -> Values:
        """The fitted model at t, by default the data's."""
        return bands.predict(self._solution, t)

    def components(self, t: Predictors = None) -> Values:
        """For a model made by `terms`: a row for each term, with its curve at t. The background is not among them."""
        return bands.components(self._solution, t)

    def confidence_band(self, t: Predictors = None, level: float = 0.95) -> bands.Band:
        """Where the true curve lies, point by point."""
        return bands.confidence(self._solution, t, level)

    def prediction_band(
        self,
        t: Predictors = None,
        level: float = 0.95,
        sigma: Spread = None,
        *,
        sigma_t: Spread = None,
        trials: Spread = None,
    ) -> bands.Band:
        """Where a new measurement would lie. What varied among the data must be given for new t."""
        return bands.prediction(self._solution, t, level, sigma=sigma, sigma_t=sigma_t, trials=trials)

    def bootstrap(
        self, n: int = 1000, seed: Seed = None, workers: int | None = None, *, progress: bool | None = None
    ) -> Bootstrap:
        """Refit n data sets, each the fitted curve with new noise."""
        return resample(self._solution, n, seed, workers, progress)

    def plot(
        self, level: float = 0.95, *, log: str = "", ax: Any = None, label: str | None = None, span: Any = None
    ) -> Any:
        """Draw the data, the fit, its bands and the residuals, with a `log` axis "x", "y" or "xy" if wanted.

        Given `ax`, it draws into those axes, without the residuals. `label` names the curve in the legend, and `span`
        is the first and last t at which it is drawn.
        """
        from immopt import plot  # The one import against the grain, and only for this shorthand.

        return plot.fit(self, level, log=log, ax=ax, label=label, span=span)

    def to_dict(self, method: str = "linear") -> dict[str, Any]:
        """What ``immopt fit --json`` prints, with the intervals by this method. NaN and infinity are None."""
        scalars = "rss dof aic aicc bic log_likelihood r_squared residual_std chi2_pvalue success stop message searched"
        scalars += " dispersion noise_params"
        document = {
            "params": self.values,
            "stderr": self.errors,
            "confidence_intervals": dict(zip(self.names, self.confidence_intervals(0.95, method), strict=True)),
            "cov": self.cov,
            "points": self._solution.residuals.size,
            **{name: getattr(self, name) for name in scalars.split()},
            "runs_test": self.runs_test()._asdict(),
            "autocorrelation_test": self.autocorrelation_test()._asdict(),
        }
        return report.plain(document)

    def to_pandas(self, level: float = 0.95) -> Any:
        """A row for each parameter, with its `value`, `stderr`, and the `lower` and `upper` end of its interval."""
        return report.frame(self, level)

    def to_latex(self) -> str:
        """A table of the parameters, each rounded to its error."""
        return latex.parameters(self.values, self.errors)

    def _remarks(self) -> list[str]:
        """Further lines of the report."""
        criteria = self._solution.criteria
        remarks = self._solution.noise.remarks(self._solution) + adequacy.advice(self._solution)
        if criteria:
            remarks.append(report.choice(criteria))
        elif self.candidates:
            remarks.append(f"Chose {self.candidates.names[0]} by BIC, among the {len(self.candidates)} `candidates`")
        if self.untraced == SLOW_SOLVER:
            remarks.append(f"The model is slow: {SLOW_SOLVER}")
        return remarks

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return report.html(self)

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | ({"t": self.t} if type(self.t) is np.ndarray else {})

    def _added(self) -> dict[str, Any]:
        """The attributes that the user has set."""
        return {name: value for name, value in self._attributes().items() if name != "_solution"}

    def __copy__(self) -> "FitResult":
        copied = type(self)(self._solution)
        copied.__setstate__(self._added())
        return copied

    def __deepcopy__(self, memo: dict[int, object]) -> "FitResult":
        copied = memo[id(self)] = type(self)(self._solution)
        copied._solution = copy.deepcopy(self._solution, memo)
        copied.__setstate__(copy.deepcopy(self._added(), memo))
        return copied

    def __reduce__(self) -> tuple[Any, ...]:
        return *stored(type(self), storing.stored_solution(self._solution)), self._added() or None

    @classmethod
    def _restored(cls, fields: storing.Plain) -> "FitResult":
        return cls(storing.restored_solution(fields))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_problem" in state:  # Version 1 of the format.
            old = version1.solution(state)
            self._solution = solution = storing.restored_solution(version3.solution(version2.solution(old)))
            solution.problem = solution.problem.with_functions(old["model"], old["jac"])
        super().__setstate__(state)
