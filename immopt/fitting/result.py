"""What `fit` returns."""

import dataclasses
import math
import pickle
from typing import Any, NamedTuple

import numpy as np

from immopt.core.inputs import real_array
from immopt.compiler.jit import Array
from immopt.fitting import report, statistics
from immopt.fitting.bootstrap import Bootstrap, resample
from immopt.fitting.engine import Batch
from immopt.fitting.observations import Observations, predictors
from immopt.fitting.problem import Problem
from immopt.fitting.state import DIFFERENCES, MESSAGES, SUCCESSES


class Band(NamedTuple):
    lower: Array
    upper: Array


class FitResult:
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
        The sum of the squared weighted residuals, also for a Huber fit.
    dof : int
        The points less the parameters that they determine.
    aic, bic : float
        From m·ln(rss/m), or with `absolute_sigma` from rss.
    success, stop, message, iterations, evaluations
    fixed, on_bounds : tuple of str
        The parameters that were held, and those that ended on a bound, whose errors ignore it.
    derivatives : {"formula", "jac", "differences"}
        Where the Jacobian came from.
    """

    def __init__(self, problem: Problem, data: Observations, s: Batch, params: Array, traced: bool) -> None:
        unknowns, free = problem.parameters, problem.parameters.free
        self._problem, self._root, self._undetermined = problem, s.root.copy(), s.undetermined != 0
        self.t, self.y, self.sigma, self.used = data
        self.names, self.params = unknowns.names, params
        self.stderr = np.zeros(params.size)
        self.stderr[free] = s.out[0, free.size : 2 * free.size]
        self.weighted_residuals = -s.r[: s.m]
        residuals = self.weighted_residuals / s.w[: s.m]
        self.residuals = problem.whitening.undo(residuals) if problem.whitening else residuals
        self.rss, self.dof, self.stop = float(s.rss), s.dof, s.stop
        self.iterations, self.evaluations = s.iterations, s.evaluations
        self.success = self.stop in SUCCESSES
        self.derivatives = "formula" if traced else "differences" if s.source == DIFFERENCES else "jac"
        self.absolute_sigma = problem.settings.absolute_sigma
        self.huber = problem.settings.gamma if problem.settings.gamma < math.inf else None

    def _named(self, flags: Any) -> tuple[str, ...]:
        return tuple(name for name, flag in zip(self.names, flags, strict=True) if flag)

    @property
    def fixed(self) -> tuple[str, ...]:
        return self._named(j not in self._problem.parameters.free for j in range(self.params.size))

    @property
    def on_bounds(self) -> tuple[str, ...]:
        unknowns = self._problem.parameters
        touching = self._named((self.params == unknowns.lower) | (self.params == unknowns.upper))
        return tuple(name for name in touching if name not in self.fixed)

    @property
    def message(self) -> str:
        notes = [MESSAGES[self.stop]]
        if self.dof == 0 and not self.absolute_sigma:
            notes.append("With no degrees of freedom left, the errors are infinite")
        elif undetermined := self._named(np.isinf(self.stderr)):
            notes.append(f"Redundant or without effect, so with infinite errors: {', '.join(undetermined)}")
        if self.on_bounds:
            notes.append(f"On a bound: {', '.join(self.on_bounds)}")
        return ". ".join(notes)

    @property
    def cov(self) -> Array:
        free, block = self._problem.parameters.free, self._root @ self._root.T
        block[self._undetermined] = block[:, self._undetermined] = np.inf
        cov = np.zeros((self.params.size,) * 2)
        cov[np.ix_(free, free)] = block
        return cov

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.params.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, self.stderr.tolist(), strict=True))

    def __getitem__(self, name: str) -> float:
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; they are {', '.join(self.names)}")
        return self.values[name]

    def __iter__(self) -> Any:
        """Unpacks as `curve_fit`'s result does: ``popt, pcov = fit(...)``."""
        return iter((self.params, self.cov))

    def _criterion(self, penalty: float) -> float:
        m = self.weighted_residuals.size
        misfit = self.rss if self.absolute_sigma else m * math.log(self.rss / m) if self.rss else -math.inf
        return misfit + penalty * (m - self.dof)

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(math.log(self.weighted_residuals.size))

    def _quantile(self, level: float) -> float:
        return statistics.quantile(level, math.inf if self.absolute_sigma else self.dof)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """A row (lower, upper) for each parameter, from the linearized model."""
        reach = np.where(self.stderr > 0, self._quantile(level), 0) * self.stderr
        return np.column_stack([self.params - reach, self.params + reach])

    def _in_order(self) -> Array:
        """The weighted residuals in the order of t, if there is one predictor."""
        r = self.weighted_residuals
        sortable = type(self.t) is np.ndarray and self.t.size == r.size
        return r[np.argsort(self.t.reshape(-1), kind="stable")] if sortable else r

    def runs_test(self) -> statistics.TrendTest:
        """Whether the residuals change sign as often as noise would."""
        return statistics.runs_test(self._in_order())

    def autocorrelation_test(self) -> statistics.TrendTest:
        """Whether neighbouring residuals are as independent as noise would be."""
        return statistics.autocorrelation_test(self._in_order())

    def _at_solution(self) -> Problem:
        if self._problem.model is None:
            raise ValueError("this result was pickled without its model; define the model with def, in a module")
        return dataclasses.replace(self._problem, parameters=self._problem.parameters._replace(start=self.params))

    def _points(self, t: Any) -> Any:
        t = self.t if t is None else predictors(t)
        return np.atleast_1d(t) if type(t) is np.ndarray else t

    def predict(self, t: Any = None) -> Any:
        """The fitted model at t, by default the data's."""
        points = self._points(t)
        values = self._at_solution().values(points, self.params)
        if not values.ndim:
            values = np.full(self.y.shape if t is None else np.shape(points)[-1:], values)
        return values[0] if t is not None and np.isscalar(t) else values

    def _band(self, t: Any, level: float, noise: Any) -> Band:
        if self._problem.is_complex:
            raise ValueError("bands are for real data")
        problem, centre = dataclasses.replace(self._at_solution(), whitening=None), self.predict(t)
        points = self._points(t)
        if np.ndim(centre) > 1 and np.shape(points)[-centre.ndim :] == centre.shape:
            points = points.reshape(*points.shape[: -centre.ndim], -1)
        with np.errstate(all="ignore"):
            spread = np.hypot.reduce(self._root.T @ problem.differentiate(points, np.size(centre)), axis=0, initial=0)
            reach = self._quantile(level) * np.hypot(spread.reshape(np.shape(centre)), noise)
        reach = reach if self.dof or self.absolute_sigma else np.inf
        return Band(centre - reach, centre + reach)

    def confidence_band(self, t: Any = None, level: float = 0.95) -> Band:
        """Where the true curve lies, point by point."""
        return self._band(t, level, 0.0)

    def prediction_band(self, t: Any = None, level: float = 0.95, sigma: Any = None) -> Band:
        """Where a new measurement would lie. If the data's sigma varied, new t need a `sigma` of their own."""
        if sigma is None and self.sigma is not None:
            sigma = np.sqrt(self.sigma.diagonal()) if self.sigma.ndim == 2 else self.sigma
            if np.ptp(sigma) == 0:
                sigma = sigma[0]
            elif t is not None and not np.array_equal(t, self.t):
                raise ValueError("the data's sigma varies, so give sigma= for the new points")
        if self.absolute_sigma:
            scatter = 1.0
        elif self.huber:  # The median absolute residual, which wild points do not inflate.
            scatter = 1.4826 * float(np.median(abs(self.weighted_residuals)))
        else:
            scatter = math.sqrt(self.rss / max(self.dof, 1))
        return self._band(t, level, scatter * (1.0 if sigma is None else real_array(sigma, "sigma")))

    def bootstrap(self, n: int = 1000, seed: Any = None, workers: int | None = None) -> Bootstrap:
        """Refit n data sets, each the fitted curve plus resampled residuals."""
        data = Observations(self.t, self.y - self.residuals, self.sigma, self.used)
        return resample(self._at_solution(), data, self.weighted_residuals, self.dof, n, seed, workers)

    def plot(self, level: float = 0.95) -> Any:
        """Draw the data, the fit, its bands and the residuals. Returns the Matplotlib figure."""
        from immopt import plot  # The one import against the grain, and only for this shorthand.

        return plot.fit(self, level)

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return report.html(self)

    def __getstate__(self) -> dict[str, Any]:
        """A lambda cannot be pickled. The numbers then are, without the model."""
        problem = self._problem
        try:
            pickle.dumps((problem.model, problem.settings.jac))
        except (pickle.PicklingError, AttributeError, TypeError):
            problem = dataclasses.replace(problem, model=None, settings=dataclasses.replace(problem.settings, jac=None))
        return vars(self) | {"_problem": problem}
