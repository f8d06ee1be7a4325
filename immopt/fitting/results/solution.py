"""A finished fit as plain data, from which everything else is learnt, and which is what is stored."""

import dataclasses
import math
from typing import Any

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array, Indices
from immopt.fitting.engine.state import CALLBACK, SUCCESSES
from immopt.fitting.inputs import shapes
from immopt.fitting.inputs.arrays import at_points, point_axis
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.model import Problem
from immopt.fitting.noise.normal import Noise
from immopt.fitting.results.derived import Estimate
from immopt.fitting.results.quantiles import quantile

# A change of the model counts if it is this share of a standard error, and of the values themselves.
_UNSEEN, _ROUNDING = 0.1, 1e-6


@dataclasses.dataclass(eq=False, repr=False)
class Solution:
    setup: Problem  # A stored one lacks its functions, which `problem` loads.

    # The data, at all the points that the model sees.
    t: Any
    y: Any
    sigma: Array | None  # One for each point, or a covariance matrix.
    kept: Any  # Which of those were fitted,
    used: Any  # and the same among all that were given.

    # The answer. Residuals are of the points that were fitted.
    params: Array
    stderr: Array
    root: Array  # The covariance of the free parameters is root·rootᵀ,
    null: Array  # but for these directions, which the data do not determine.
    residuals: Any
    weighted_residuals: Array
    rss: float
    dof: int
    stop: int
    iterations: int
    evaluations: int
    derivatives: str

    untraced: str | None = None
    sigma_t: Array | None = None
    fitted_t: Array | None = None
    t_unit: Any = None
    starts: int = 0  # The search's descents,
    reached: int = 0  # and those that ended at this minimum.
    rival: Array | None = None
    overruns: int = 0  # Calls of the model that were interrupted.

    @property
    def names(self) -> tuple[str, ...]:
        return self.setup.unknowns.names

    @property
    def free(self) -> Indices:
        return self.setup.unknowns.free

    @property
    def noise(self) -> Noise:
        return self.setup.noise

    @property
    def needs_care(self) -> bool:
        """Whether the user is to be warned."""
        ended_well = self.stop in SUCCESSES or self.stop == CALLBACK
        return not ended_well or self.rival is not None or self.overruns > 0 or math.inf in self.stderr.tolist()

    @property
    def fitted(self) -> Any:
        """The model's values at the points that were fitted."""
        return self.readings - self.residuals

    @property
    def varied(self) -> Array:
        """The parameters as the engine's model takes them."""
        return self.params

    @property
    def readings(self) -> Any:
        """y at those points, on the scale of the model's values."""
        with np.errstate(all="ignore"):
            return self.noise.readings(self.y, self.sigma)[self.kept]

    def fitted_data(self) -> tuple[Any, Any, Any]:
        """y, sigma and the model's values at those points."""
        return self.y[self.kept], self.at_kept(self.sigma), self.fitted

    @property
    def variance(self) -> float:
        """Of a weighted residual, by least squares."""
        return 1.0 if self.noise.absolute else self.rss / self.dof if self.dof > 0 else math.inf

    def quantile(self, level: float) -> float:
        return quantile(level, math.inf if self.noise.absolute else self.dof)

    def estimate(self) -> Estimate:
        unknowns, free = self.setup.unknowns, self.free

        def named(x: Array) -> dict[str, Any]:
            values = self.varied[:, None].copy()
            values[free] = x
            return dict(zip(self.names, values, strict=True))

        known, limits = self.stop > 0 and self.variance < math.inf, (unknowns.lower[free], unknowns.upper[free])
        x, root, null, lower, upper = (a.T[..., None] for a in (self.varied[free], self.root, self.null, *limits))
        return Estimate(x, root, null, known, lower, upper, named)

    def at_kept(self, t: Any) -> Any:
        """Something in the shape of t, at the points that were fitted, if it has an entry for each point."""
        whole = t is None or self.kept.all() or point_axis(t, self.kept.size) is None
        return t if whole else at_points(t, self.kept)

    def problem(self) -> Problem:
        """For local fits that start from the solution. It warns if the model is no longer the one that was fitted."""
        self.setup = setup = self.setup.loaded()
        if self._has_changed():
            warn(
                "the model no longer gives the values that were fitted, so this answer is not the fit's. "
                "Something that it reads has changed, such as a global or a loop's variable; fit again"
            )
        unknowns = setup.unknowns._replace(start=self.params, unstarted=())
        return setup._replace(unknowns=unknowns, options=setup.options._replace(search=False))

    def _has_changed(self) -> bool:
        fitted, kept = self.fitted, self.kept
        with np.errstate(all="ignore"):
            if self.fitted_t is None:
                values = self.setup.values(self.t, self.params, kept.size)[kept]
            else:
                values = self.setup.values(self.fitted_t, self.params, fitted.size)
            weighted = self.sigma is not None and self.sigma.ndim == 1 and self.noise.per_point == "sigma"
            spread = self.sigma[kept] if weighted and self.sigma.all() else 1.0  # type: ignore[index, union-attr]
            change, scatter, size = (np.linalg.norm(a / spread) for a in (values - fitted, self.residuals, fitted))
            if self.fitted_t is not None:  # An implicit curve has neither residuals nor values to measure by.
                scatter += np.linalg.norm((self.setup.values(self.at_kept(self.t), self.params) - fitted) / spread)
            return bool(
                np.isnan(values).any() or change > _UNSEEN * scatter / math.sqrt(fitted.size) + _ROUNDING * size
            )

    def curves(self) -> Curves:
        y = self.y if self.kept.all() else np.ma.array(self.y, mask=~self.kept)
        return shapes.one(self.t, y, self.sigma, self.sigma_t, None, converted=False)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"setup": self.setup.stored()}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Solution":
        fields = fields | {"setup": Problem.restored(fields["setup"])}
        return cls(**fields)
