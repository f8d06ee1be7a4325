"""A finished fit as plain data, from which everything else is learnt, and which is what is stored."""

import math
from typing import Any

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array, Indices
from immopt.fitting.engine.codes import CALLBACK, SUCCESSES
from immopt.fitting.inference.derived import Estimate
from immopt.fitting.inference.quantiles import quantile
from immopt.fitting.problem.data import shapes
from immopt.fitting.problem.data.arrays import at_points, point_axis
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.normal import Noise
from immopt.stored import schema

# A change of the model counts if it is this share of a standard error, and of the values themselves.
_UNSEEN = 0.1
_ROUNDING = 1e-6


class Solution:
    """`solving` fills one in, a group of fields at a time."""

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
    is_unfinished: bool = False  # The search ran out of calls or time while a pattern was left.
    is_linear: bool = False  # The model is, so it has one minimum.
    rival_share: float = 1.0  # Of this fit's misfit, what the rival has.
    lost: dict[int, str] | None = None  # The parameters that the data do not determine, with what becomes of each.
    criteria: dict[int, float] | None = None  # For a sum whose size was chosen: by how much each size's BIC is higher.
    inner: Array | None = None  # With relations: what the engine varied,
    slopes: Array | None = None  # and the slopes of all parameters in the free ones of those.
    misfit: float | None = None  # With priors: the data's part of the sum of squares,
    penalty: float = 0.0  # and the priors', in variances.
    deviation: float | None = None  # Of a weighted residual, and its degrees of freedom, if rss and dof do not tell.
    pooled_dof: int | None = None
    sets: Any = None  # Of a joint fit: each set's t, and the shape of its y.
    whole: "Solution | None" = None  # The joint fit of which this is one set. Refits are made of that.

    def replaced(self, **fields: Any) -> "Solution":
        """A copy, with other values in these fields."""
        copy = Solution()
        vars(copy).update(vars(self), **fields)
        return copy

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
        return (
            not ended_well
            or self.rival is not None
            or self.overruns > 0
            or self.is_unfinished
            or math.inf in self.stderr.tolist()
        )

    @property
    def fitted(self) -> Any:
        """The model's values at the points that were fitted."""
        return self.readings - self.residuals

    @property
    def varied(self) -> Array:
        """The parameters as the engine's model takes them."""
        if self.inner is None:
            return self.params
        return self.inner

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
        if self.deviation is not None:
            return self.deviation**2
        if self.noise.absolute:
            return 1.0
        if self.dof > 0:
            return self.rss / self.dof
        return math.inf

    def quantile(self, level: float) -> float:
        return quantile(level, math.inf if self.noise.absolute else self.pooled_dof or self.dof)

    def public_root(self) -> Array:
        """The covariance of all parameters is this times its transpose."""
        return (np.eye(self.params.size)[:, self.free] if self.slopes is None else self.slopes) @ self.root

    @property
    def output_axis(self) -> int | None:
        """The axis of y that runs over the outputs, if a model of one predictor has several."""
        shape = self.setup.y_shape
        t = self.t
        if len(shape) != 2 or min(shape) == 1 or type(t) is not np.ndarray or t.ndim != 1 or t.size not in shape:
            return None
        return int(shape[0] == t.size)

    def in_order(self, residuals: Array) -> Array:
        """Those of the fitted points in the order of t, if there is one predictor; and output by output."""
        if (axis := self.output_axis) is not None and residuals.size == self.residuals.size:
            places = np.indices(self.setup.y_shape).reshape(2, -1)[:, self.kept]
            return residuals[np.lexsort((self.t[places[1 - axis]], places[axis]))]
        t = self.at_kept(self.t)
        is_single = type(t) is np.ndarray and t.size == residuals.size
        if is_single:
            return residuals[np.argsort(t.reshape(-1), kind="stable")]
        return residuals

    def estimate(self) -> Estimate:
        if self.inner is not None:
            self.setup = self.setup.loaded()
        unknowns = self.setup.unknowns
        free = self.free

        def named(x: Array) -> dict[str, Any]:
            values = self.varied[:, None].copy()
            values[free] = x
            return dict(zip(self.names, unknowns.public(values.T).T, strict=True))

        known = self.stop > 0 and self.variance < math.inf
        limits = (unknowns.lower[free], unknowns.upper[free])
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
        unknowns = setup.unknowns._replace(start=self.varied, unstarted=())
        return setup._replace(unknowns=unknowns, options=setup.options._replace(search=False))

    def _has_changed(self) -> bool:
        fitted = self.fitted
        kept = self.kept
        with np.errstate(all="ignore"):
            if self.fitted_t is None:
                values = self.setup.values(self.t, self.varied, kept.size)[kept]
            else:
                values = self.setup.values(self.fitted_t, self.varied, fitted.size)
            weighted = self.sigma is not None and self.sigma.ndim == 1 and self.noise.per_point == "sigma"
            spread = self.sigma[kept] if weighted and self.sigma.all() else 1.0  # type: ignore[index, union-attr]
            change, scatter, size = (np.linalg.norm(a / spread) for a in (values - fitted, self.residuals, fitted))
            if self.fitted_t is not None:  # An implicit curve has neither residuals nor values to measure by.
                scatter += np.linalg.norm((self.setup.values(self.at_kept(self.t), self.varied) - fitted) / spread)
            return bool(
                np.isnan(values).any() or change > _UNSEEN * scatter / math.sqrt(fitted.size) + _ROUNDING * size
            )

    def curves(self) -> Curves:
        y = self.y if self.kept.all() else np.ma.array(self.y, mask=~self.kept)
        return shapes.one(self.t, y, self.sigma, self.sigma_t, None, converted=False)

    def stored(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in schema.SOLUTION}
        return fields | {"setup": self.setup.stored(), "whole": self.whole and self.whole.stored()}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Solution":
        fields = fields | {
            "setup": Problem.restored(fields["setup"]),
            "whole": fields.get("whole") and cls.restored(fields["whole"]),
        }
        return cls().replaced(**fields)
