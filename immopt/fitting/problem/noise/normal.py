"""Normal noise, which is fitted by least squares. Its class is the base of every other kind of noise.

A kind of noise answers all questions that depend on it: the methods of `Noise`, and inside the engine the tasks of its
compiled `routine`, which gets the engine's state with the task in `s.task`:

| Task | What the routine does |
|---|---|
| PREPARE | takes a new curve in `y` and `w`; returns FAILED if its data are impossible |
| MEASURE | evaluates the model at `xnew`; sets the residuals `rnew`, and `cost`, the square root of the misfit |
| WEIGH | sets `weights` for the Jacobian's rows, and the residuals that go with those in row n of `cells` |
| ACCEPT | if it has set `adapts`: updates itself to the point that the descent goes to |
| REVISE | may update itself from a first fit; if `provisional` is then set, there is a second fit |
| FOR_ERRORS | may take the Jacobian at the solution again, with other weights |
| SCATTER | may correct `rss`, and `deviation`, by which the errors are multiplied |
| FORGET | with errors in t: goes back to the measured t, for a search |

A kind that has unknowns of its own finds them in turns with the curve. `inference.learning` leads those turns.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.quantiles import quantile
from immopt.compiler.jit import Array, Indices, Routine
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data import alignment
from immopt.fitting.problem.data.arrays import Mask, Predictors, Source, Spread, Values
from immopt.fitting.problem.data.curves import Curves, Fault
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.fitted import Fitted
from immopt.models.signatures import Function


def weights_and_mean(
    Y: Values, sigma: Array | None, whitening: Whitening | None
) -> tuple[Values, Array | float, Values]:
    """The weighted rows, with 0 at points that are left out; a constant 1, weighted alike; and each row's mean."""
    if sigma is None and whitening is None and not np.isnan(mean := np.einsum("ij->i", Y) / Y.shape[1]).any():
        return Y, 1.0, mean
    ones = 1 / (np.ones((1, 1)) if sigma is None else sigma)
    ones = np.where(np.isfinite(Y) & np.isfinite(ones), ones, 0.0)
    Y = ones * np.where(ones != 0, Y, 0)
    if whitening and whitening.factor is not None:
        real = whitening._replace(is_complex=False)
        Y, ones = real(Y), real(np.ones((1, Y.shape[1])))
    return Y, ones, (ones * Y).sum(axis=1) / (ones * ones).sum(axis=1)


# y, sigma and the fitted values of a fit or a batch, with NaN in y where a point is left out.
FittedData = Callable[[], tuple[Values, Array, Values]]
PerFit = Any  # A number, or for a batch an array with an entry for each curve.


@dataclass(slots=True, eq=False)
class Keywords:
    """The arguments of a fit that concern its noise."""

    noise: str | None
    sigma: Spread
    sigma_t: Spread
    huber: float | str | None
    trials: Spread
    absolute: bool
    t: Predictors
    y: Source
    is_batch: bool = False
    groups: ArrayLike | None = None
    censored: ArrayLike | None = None
    sets: Indices | None = None  # Of a joint fit: for each point, the number of its set;
    uses: Mask | None = None  # and for each set and each parameter, whether its model has it.

    def in_the_order_of_y(self) -> "Keywords":
        """If y has labels."""
        if type(self.y) is np.ndarray:
            return self
        alignment.check_predictor(self.y, self.t)
        names = ("sigma", "sigma_t", "trials", "groups", "censored")
        return replace(self, **{name: alignment.like(self.y, getattr(self, name), name) for name in names})


class Correction(NamedTuple):
    """To the errors that the engine has found."""

    noise: "Noise"
    factor: Array | None = None  # The root of the covariance is multiplied by this matrix, from the right.


class Reading(NamedTuple):
    """New measurements that are asked about."""

    t: Predictors  # None for the data's.
    centre: Array  # The fitted curve there.
    given: dict[str, Array]  # What the user has said of them, such as their sigma.
    curve: Callable[[Predictors], Array]  # The fitted curve at any other t.


@dataclass(frozen=True)
class Noise:
    """A kind's fields are stored with a result. They are plain data, but for `function`."""

    absolute: bool = False  # Its size is known. Otherwise the residuals give it.
    function: Function | None = field(default=None, kw_only=True)  # sigma, if it follows the model.

    name: ClassVar[str] = "normal"  # As in `result.noise`.
    keyword: ClassVar[str] = ""  # What the user wrote to get it, and what that cannot be combined with.
    excludes: ClassVar[tuple[str, ...]] = ()
    misfit: ClassVar[str] = "rss"  # In the report,
    residual: ClassVar[str] = ""  # and on the plot's axis, if that is not simply the residual over sigma.
    per_point: ClassVar[str] = "sigma"  # What the number is that each point carries beside its reading.
    takes: ClassVar[tuple[str, ...]] = ("sigma",)  # What may be said of a new reading.
    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # Of the model's values.
    resamples: ClassVar[bool] = True  # `simulate` draws from the residuals, and not from a known distribution.
    follows_the_model: ClassVar[bool] = False  # Its sigma is a `function` of the values.
    weighs_errors_apart: ClassVar[bool] = False  # The errors may take other weights than the steps.
    learns: ClassVar[bool] = False  # After the engine's fit, it is asked for `learnt` and `corrected`.
    routine: ClassVar[Routine | None] = None
    notes: ClassVar[int] = 0  # The rows that the routine needs for itself.

    @property
    def huber(self) -> float | None:
        """The weighted residual beyond which a point counts less."""
        return None

    @property
    def needs_fitting(self) -> bool:
        """Whether a setting of its own is found by descending, so that the solution alone does not give it."""
        return False

    @property
    def has_comparable_costs(self) -> bool:
        """Whether the costs of different models are on one scale, and not each on that of its own fit."""
        return self.routine is None

    @property
    def params(self) -> dict[str, float]:
        """The unknowns of its `function`, by name."""
        return {}

    @property
    def traceable(self) -> Function | None:
        """`sigma`, if the engine may run a trace in its place."""
        return self.function

    def sigma(self, values: Values) -> Array:
        """At these values of the model, if it has a `function`."""
        raise NotImplementedError

    # For the fit.

    @classmethod
    def asked(cls, keywords: Keywords) -> "Noise | None":
        """This kind, if the keywords ask for it."""
        return None

    def arranged(self, keywords: Keywords) -> tuple[Source, Spread]:
        """From the arguments of a fit, y and the number that each point carries."""
        return keywords.y, keywords.sigma

    def for_points(self, curves: Curves) -> "Noise":
        """Checked against a single curve, and for the points that the model sees."""
        return self

    def applied(self, curves: Curves) -> Curves:
        """The data as the engine is to fit them."""
        return curves

    def install(self, s: Loss, curves: Curves) -> None:
        """Give the engine's state what the routine needs."""

    def serves_a_sample(self) -> bool:
        """Whether some of the points can be fitted alone."""
        return True

    def completed(self, solution: Fitted, weights: Array, estimate: float) -> "Noise":
        """Add to a solution what the routine has found: the last weights, and its estimate. Returns its noise."""
        return self

    def found_sigma(self, weights: Array, residuals: Array) -> Array | None:
        """If a fit finds its own sigma, that of each point, from the engine's last weights and residuals."""
        return None

    def faults(self, y: Values, sigma: Array) -> list[Fault]:
        """Data that it cannot have."""
        return [Fault("sigma", sigma, sigma <= 0, "; it must be positive")]

    def allows(self, values: Values) -> tuple[Mask, str]:
        """Which of the model's values are possible, and in words, why other finite ones are not."""
        low, high = self.limits
        return np.isfinite(values) & (low <= values.real) & (values.real <= high), f"outside [{low:g}, {high:g}]"

    def readings(self, y: Values, sigma: Spread) -> Values:
        """y on the scale of the model's values."""
        return y

    def baseline(self, Y: Values, sigma: Array | None, whitening: Whitening | None) -> Array:
        """For each row, the misfit of the best constant, against which R² measures a fit's."""
        Y, ones, mean = weights_and_mean(Y, sigma, whitening)
        left = Y - ones * mean[:, None]
        return np.einsum("ij,ij->i", left, left.conj()).real

    # For a kind that `learns`. `moves` has a row for each fitted point, and a column for each direction in the root of
    # the covariance: how far the curve moves there.

    def first(self) -> "Noise":
        """The noise of the first fit."""
        return self

    def learnt(self, solution: Fitted, moves: Array) -> "Noise | None":
        """This noise with the unknowns that suit a fit, if the curve is to be fitted again with it."""
        return None

    def corrected(self, solution: Fitted, moves: Array) -> Correction:
        """After the last fit. It may also add to the solution."""
        return Correction(self)

    def weights(self, solution: Fitted) -> Array:
        """For each fitted point, 1 over its standard deviation."""
        spread = self.deviation(solution, Reading(None, solution.fitted.real, {}, solution.curve))
        return np.broadcast_to(1 / np.maximum(spread, 1e-100), solution.residuals.shape)

    # For judging it.

    def quantile(self, solution: Fitted, level: float, along: Array | None = None) -> Array | float:
        """The half-width of an interval, in standard errors.

        `along` has the slopes of the quantities in question, with a first axis over the directions in the root of the
        covariance. Without it, the question is about the noise itself.
        """
        return quantile(level, math.inf if self.absolute else solution.noise_dof)

    def dispersion(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        """The variance of a weighted residual, by which the covariance is multiplied. It serves a batch too."""
        if self.absolute:
            return 1 + 0 * rss
        return rss / np.where(dof > 0, dof, np.nan)

    def of_one_set(self) -> "Noise":
        """For one data set of a joint fit, which has the sigma that the fit has given it."""
        return self

    def compared_by(self, sigma: Spread, y: Values) -> object:
        """What two fits of the same data must agree in, for the number that each point carries."""
        return sigma

    def censoring(self, solution: Fitted) -> Array:
        """For each fitted point: −1 if the truth is below its reading, 1 if above, and otherwise 0."""
        return np.zeros(solution.residuals.size)

    def remarks(self, solution: Fitted) -> list[str]:
        """Lines for the report."""
        return []

    def standardized(self, solution: Fitted) -> Array:
        """Residuals that are like normal noise of one size, if the model is right."""
        return solution.weighted_residuals

    def pvalue(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        """The chance of so poor a fit if the model is right. NaN unless the size of the noise is known.

        It serves a batch too.
        """
        from scipy.special import chdtrc

        if self.absolute:
            return chdtrc(np.where(dof > 0, dof, np.nan), rss)
        return rss * np.nan

    def log_likelihood(self, solution: Fitted) -> float:
        m = solution.weighted_residuals.size
        rss = solution.rss
        if self.absolute:
            misfit = rss
        elif rss:
            misfit = m * (math.log(rss / m) + 1)
        else:
            misfit = -math.inf
        return -0.5 * (misfit + m * math.log(2 * math.pi)) - self.log_sigma(solution)

    def log_sigma(self, solution: Fitted) -> float:
        """The sum of log sigma over the real numbers that were fitted."""
        sigma = solution.sigma
        kept = solution.kept
        if sigma is None:
            return 0.0
        total = np.linalg.slogdet(sigma[np.ix_(kept, kept)])[1] / 2 if sigma.ndim == 2 else np.log(sigma[kept]).sum()
        return float(total) * (1 + np.iscomplexobj(solution.y))

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        """AIC and BIC without their penalties."""
        with np.errstate(all="ignore"):
            if self.absolute:
                return rss
            return points * np.log(rss / points)

    def criterion_of(self, solution: Fitted) -> float:
        """The same for one fit."""
        return float(self.criterion(solution.rss, solution.weighted_residuals.size, lambda: self.log_sigma(solution)))

    def criteria(self, rss: Array, points: Array, data: FittedData) -> Array:
        """The same for each curve of a batch."""

        def log_sigma() -> Array:
            y, _, fitted = data()
            return np.log(self.sigma(fitted), where=~np.isnan(y), out=np.zeros(y.shape)).sum(axis=1)

        return np.asarray(self.criterion(rss, points, log_sigma))

    def rise(self, solution: Fitted, cost: float, values: Callable[[], Values]) -> float:
        """How much worse another fit is, in the unit of `rss`. It has this `cost` on the data, and these values."""
        return cost**2 - (solution.rss if solution.misfit is None else solution.misfit)

    # For new readings.

    def scale(self, solution: Fitted) -> float:
        """The standard deviation of a weighted residual."""
        return math.sqrt(solution.variance)

    def engine_scale(self, solution: Fitted) -> float:
        """The same in the unit of the engine's cost."""
        return self.scale(solution)

    def error_bars(self, solution: Fitted) -> Array | None:
        """The standard deviation of each fitted point, or None if the data came without."""
        sigma = solution.point_sigma()
        if sigma is None or not solution.variance < math.inf:
            return None
        return self.scale(solution) * sigma

    def _of_new_points(self, solution: Fitted, new: Reading, name: str, known: Array | None) -> Array:
        """What the user has said of the new readings under this name; or the data's, if that holds there; or 1."""
        if name in new.given:
            value = new.given[name]
        elif known is None:
            value = np.ones(1)
        elif not np.ptp(known, axis=-1).any():
            value = known[..., :1]
        elif new.t is None or np.array_equal(new.t, solution.at_kept(solution.t)):
            value = known
        else:
            raise ValueError(f"the data's {name} varies, so give {name}= for the new points")
        if value.size == 1:
            return value.reshape(())
        if value.size == np.size(new.centre):
            return value.reshape(np.shape(new.centre))
        return value

    def deviation(self, solution: Fitted, new: Reading) -> Array:
        """The standard deviation of a new reading."""
        return self.scale(solution) * self._of_new_points(solution, new, "sigma", solution.point_sigma())

    def surprise(self, solution: Fitted, new: Reading, error: Array, readings: float = 1.0) -> Array:
        """How far the mean of so many new readings lies from a curve with this error, as a standard deviation."""
        return np.hypot(error, self.deviation(solution, new) / math.sqrt(readings))

    def confidence(self, centre: Array, reach: Array) -> tuple[Array, Array]:
        """Where the true curve lies, if linearizing puts it within `reach` of the fitted one."""
        return np.maximum(centre - reach, self.limits[0]), np.minimum(centre + reach, self.limits[1])

    def prediction(self, solution: Fitted, new: Reading, error: Array, level: float) -> tuple[Array, Array]:
        """Where a new reading lies, if the curve has this standard error."""
        reach = self.quantile(solution, level) * self.surprise(solution, new, error)
        return new.centre - reach, new.centre + reach

    def simulate(self, solution: Fitted, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        """So many new data sets around the fitted curve. Here the residuals are resampled."""
        residuals = solution.weighted_residuals
        pool = (residuals - self._centre(residuals)) * math.sqrt(residuals.size / solution.dof)
        noise = random.choice(pool, (count, pool.size))
        if curves.whitening:
            noise = curves.whitening.undo(noise)
        return curves.with_readings(solution.kept, solution.fitted + curves.sigma_at(solution.kept) * noise)

    def _centre(self, residuals: Array) -> float:
        return float(residuals.mean())
