"""Errors in t as well as in y. `projection` has the compiled part, which finds each point's place on the curve."""

import dataclasses
from collections.abc import Callable

import numpy as np

from immopt.compiler.jit import Array, Routine
from immopt.fitting.engine.state import Projection
from immopt.fitting.problem.data.arrays import Predictors, Source, Spread, Values
from immopt.fitting.problem.data.curves import Curves, Fault
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise import projection
from immopt.fitting.problem.noise.normal import Keywords, Noise, Reading

_NODES = 15  # Of Gauss and Hermite's rule for the noise that errors in t give a new reading.


@dataclasses.dataclass(frozen=True)
class Distances(Noise):
    keyword = "sigma_t"
    takes = ("sigma", "sigma_t")
    resamples = False
    residual = "distance / σ"
    excludes = ("complex data", "a covariance matrix as sigma", "lack_of_fit")
    routine = Routine(projection.serve, Projection)
    notes = projection.ROWS

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if keywords.sigma_t is None:
            return None
        return cls(keywords.absolute)

    def arranged(self, keywords: Keywords) -> tuple[Source, Spread]:
        """An implicit curve has one y for all points."""
        t = keywords.t
        y = keywords.y
        if type(y) is not np.ndarray and np.isscalar(y):
            y = np.broadcast_to(y, np.broadcast(*t).shape if isinstance(t, tuple) else np.shape(t)[-1:])
        return y, keywords.sigma

    def faults(self, y: Values, sigma: Array) -> list[Fault]:
        return [Fault("sigma", sigma, sigma < 0, "; it must be positive, or 0 for an exact y")]

    def _added_variance(self, t: Predictors, sigma_t: Array, curve: Callable[[Predictors], Values]) -> Array:
        """The mean square by which errors in t move a reading off the curve."""
        rows = np.atleast_2d(t)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        spread = np.broadcast_to(np.reshape(sigma_t, (-1, 1)) if np.size(sigma_t) == len(rows) else sigma_t, rows.shape)
        centre = curve(t)
        variance = np.zeros(np.shape(centre))
        for unit in np.eye(len(rows))[:, :, None]:
            squares = np.array([(curve((rows + z * unit * spread).reshape(t.shape)) - centre) ** 2 for z in nodes])
            finite = np.isfinite(squares)
            variance += weights @ np.where(finite, squares, 0.0) / (weights @ finite)
        return variance

    def deviation(self, solution: Fitted, new: Reading) -> Array:
        t = solution.at_kept(solution.t) if new.t is None else new.t
        sigma_t = self._of_new_points(solution, new, "sigma_t", solution.at_kept(solution.sigma_t))
        added = self._added_variance(t, self.scale(solution) * sigma_t, new.curve)
        return np.sqrt(super().deviation(solution, new) ** 2 + np.reshape(added, np.shape(new.centre)))

    def log_sigma(self, solution: Fitted) -> float:
        """Of the variances v + Σg², so that the likelihood is that of y at the measured t, as for other noise."""
        small = 1e-4 * min(self.scale(solution), 1.0) or 1e-4
        spread = small * solution.at_kept(solution.sigma_t)
        added = self._added_variance(solution.fitted_t, spread, solution.curve)
        sigma = solution.point_sigma()
        own = 1.0 if sigma is None else sigma**2
        return float(np.log(own + added / small**2).sum() / 2)

    def simulate(self, solution: Fitted, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        """Both coordinates are drawn from their distributions."""
        kept = solution.kept
        fitted = solution.fitted
        scale = self.scale(solution)
        drawn = fitted + scale * curves.sigma_at(kept) * random.standard_normal((count, fitted.size))
        given, spread, true = (np.atleast_2d(np.asarray(a)) for a in (solution.t, solution.sigma_t, solution.fitted_t))
        t = np.tile(given[:, None], (1, count, 1))
        errors = spread[:, None, kept] * random.standard_normal((len(t), count, fitted.size))
        t[..., kept] = true[:, None] + scale * errors
        return dataclasses.replace(curves.with_readings(kept, drawn), own_t=tuple(t))
