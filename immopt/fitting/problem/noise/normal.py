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
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Routine
from immopt.fitting.problem.data.curves import Curves, Fault
from immopt.fitting.problem.data.whitening import Whitening

if TYPE_CHECKING:
    from immopt.fitting.inference.solution import Solution


def weights_and_mean(Y: Any, sigma: Array | None, whitening: Whitening | None) -> tuple[Any, Any, Any]:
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


class Reading(NamedTuple):
    """New measurements that are asked about."""

    t: Any  # None for the data's.
    centre: Any  # The fitted curve there.
    given: dict[str, Any]  # What the user has said of them, such as their sigma.
    curve: Callable[[Any], Any]  # The fitted curve at any other t.


@dataclasses.dataclass(frozen=True)
class Noise:
    """A kind's fields are stored with a result. They are plain data, but for one that may be called `function`."""

    absolute: bool = False  # Its size is known. Otherwise the residuals give it.

    name: ClassVar[str] = "normal"  # As in `result.noise`.
    keyword: ClassVar[str] = ""  # What the user wrote to get it, and what that cannot be combined with.
    excludes: ClassVar[tuple[str, ...]] = ()
    misfit: ClassVar[str] = "rss"  # In the report,
    residual: ClassVar[str] = ""  # and on the plot's axis, if that is not simply the residual over sigma.
    per_point: ClassVar[str] = "sigma"  # What the number is that each point carries beside its reading.
    takes: ClassVar[tuple[str, ...]] = ("sigma",)  # What may be said of a new reading.
    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # Of the model's values.
    resamples: ClassVar[bool] = True  # `simulate` draws from the residuals, and not from a known distribution.
    routine: ClassVar[Routine | None] = None
    notes: ClassVar[int] = 0  # The rows that the routine needs for itself.

    # For the fit.

    def arranged(self, keywords: dict[str, Any], t: Any, y: Any) -> tuple[Any, Any]:
        """From the arguments of a fit, y and the number that each point carries."""
        return y, keywords["sigma"]

    def install(self, worker: Any) -> None:
        """Give a worker's state what the routine needs."""

    def serves_a_sample(self) -> bool:
        """Whether some of the points can be fitted alone."""
        return True

    def complete(self, solution: Solution, s: Any) -> None:
        """Add to a solution what the routine has found."""

    def faults(self, y: Any, sigma: Array) -> list[Fault]:
        """Data that it cannot have."""
        return [Fault("sigma", sigma, sigma <= 0, "; it must be positive")]

    def allows(self, values: Any) -> tuple[Any, str]:
        """Which of the model's values are possible, and in words, why other finite ones are not."""
        low, high = self.limits
        return np.isfinite(values) & (low <= values.real) & (values.real <= high), f"outside [{low:g}, {high:g}]"

    def readings(self, y: Any, sigma: Any) -> Any:
        """y on the scale of the model's values."""
        return y

    def baseline(self, Y: Any, sigma: Array | None, whitening: Whitening | None) -> Array:
        """For each row, the misfit of the best constant, against which R² measures a fit's."""
        Y, ones, mean = weights_and_mean(Y, sigma, whitening)
        left = Y - ones * mean[:, None]
        return np.einsum("ij,ij->i", left, left.conj()).real

    # For judging it.

    def remarks(self, solution: Solution) -> list[str]:
        """Lines for the report."""
        return []

    def standardized(self, solution: Solution) -> Array:
        """Residuals that are like normal noise of one size, if the model is right."""
        return solution.weighted_residuals

    def pvalue(self, rss: Any, dof: Any, data: Callable[[], tuple[Any, Any, Any]]) -> Any:
        """The chance of so poor a fit if the model is right. NaN unless the size of the noise is known.

        It serves a batch too. `data` gives y, sigma and the fitted values, with NaN in y where a point is left out.
        """
        from scipy.special import chdtrc

        if self.absolute:
            return chdtrc(np.where(dof > 0, dof, np.nan), rss)
        return rss * np.nan

    def log_likelihood(self, solution: Solution) -> float:
        m = solution.weighted_residuals.size
        rss = solution.rss
        if self.absolute:
            misfit = rss
        elif rss:
            misfit = m * (math.log(rss / m) + 1)
        else:
            misfit = -math.inf
        return -0.5 * (misfit + m * math.log(2 * math.pi)) - self.log_sigma(solution)

    def log_sigma(self, solution: Solution) -> float:
        """The sum of log sigma over the real numbers that were fitted."""
        sigma = solution.sigma
        kept = solution.kept
        if sigma is None:
            return 0.0
        total = np.linalg.slogdet(sigma[np.ix_(kept, kept)])[1] / 2 if sigma.ndim == 2 else np.log(sigma[kept]).sum()
        return float(total) * (1 + np.iscomplexobj(solution.y))

    def criterion(self, rss: Any, points: Any, log_sigma: Callable[[], Any]) -> Any:
        """AIC and BIC without their penalties. It serves a batch too."""
        with np.errstate(all="ignore"):
            if self.absolute:
                return rss
            return points * np.log(rss / points)

    def rise(self, solution: Solution, cost: float, values: Callable[[], Any]) -> float:
        """How much worse another fit is, in the unit of `rss`. It has this `cost` on the data, and these values."""
        return cost**2 - (solution.rss if solution.misfit is None else solution.misfit)

    # For new readings.

    def scale(self, solution: Solution) -> float:
        """The standard deviation of a weighted residual."""
        return math.sqrt(solution.variance)

    def engine_scale(self, solution: Solution) -> float:
        """The same in the unit of the engine's cost."""
        return self.scale(solution)

    def error_bars(self, solution: Solution) -> Any:
        """The standard deviation of each fitted point, or None if the data came without."""
        sigma = solution.sigma
        if sigma is None or not solution.variance < math.inf:
            return None
        return self.scale(solution) * (np.sqrt(sigma.diagonal()) if sigma.ndim == 2 else sigma)[solution.kept]

    def _of_new_points(self, solution: Solution, new: Reading, name: str, known: Any) -> Any:
        """What the user has said of the new readings under this name, or else the data's, if that holds there."""
        value = new.given.get(name)
        if value is None and known is not None:
            value = known[..., :1] if not np.ptp(known, axis=-1).any() else known
            if value is known and new.t is not None and not np.array_equal(new.t, solution.at_kept(solution.t)):
                raise ValueError(f"the data's {name} varies, so give {name}= for the new points")
        if value is not None and np.size(value) in (1, np.size(new.centre)):
            return np.reshape(value, np.shape(new.centre) if np.size(value) > 1 else ())
        return value

    def deviation(self, solution: Solution, new: Reading) -> Any:
        """The standard deviation of a new reading."""
        known = solution.sigma
        if known is not None:
            known = (np.sqrt(known.diagonal()) if known.ndim == 2 else known)[solution.kept]
        sigma = self._of_new_points(solution, new, "sigma", known)
        return self.scale(solution) * (1.0 if sigma is None else sigma)

    def confidence(self, centre: Any, reach: Any) -> tuple[Any, Any]:
        """Where the true curve lies, if linearizing puts it within `reach` of the fitted one."""
        return np.maximum(centre - reach, self.limits[0]), np.minimum(centre + reach, self.limits[1])

    def prediction(self, solution: Solution, new: Reading, error: Any, level: float) -> tuple[Any, Any]:
        """Where a new reading lies, if the curve has this standard error."""
        reach = solution.quantile(level) * np.hypot(error, self.deviation(solution, new))
        return new.centre - reach, new.centre + reach

    def simulate(self, solution: Solution, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        """So many new data sets around the fitted curve. Here the residuals are resampled."""
        residuals = solution.weighted_residuals
        pool = (residuals - self._centre(residuals)) * math.sqrt(residuals.size / solution.dof)
        noise = random.choice(pool, (count, pool.size))
        if curves.whitening:
            noise = curves.whitening.undo(noise)
        return curves.with_readings(solution.kept, solution.fitted + curves.sigma_at(solution.kept) * noise)

    def _centre(self, residuals: Array) -> float:
        return float(residuals.mean())
