"""A finished fit of one curve as plain data, from which everything else is learnt, and which is what is stored."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array, Indices
from immopt.fitting.engine.codes import CALLBACK, SUCCESSES
from immopt.fitting.inference.derived import Estimate
from immopt.fitting.inference.fits import Fits
from immopt.fitting.problem import joint
from immopt.fitting.problem.data import replicates, shapes
from immopt.fitting.problem.data.arrays import Predictors, Unit, Values, output_axis
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.normal import Noise

# A change of the model counts if it is this share of a standard error, and of the values themselves.
_UNSEEN = 0.1
_ROUNDING = 1e-6


class _OfSomeFits:
    """What only some fits set. As arguments of `Solution`, these would slow a small fit by a tenth."""

    # Of the search.
    starts: int = 0  # Its descents,
    reached: int = 0  # and those that ended at this minimum.
    is_unfinished: bool = False  # It used up its allowance while a pattern was left.
    is_late: bool = False  # Time ran out.
    is_unsettled: bool = False  # A large batch has not looked for a better fit, where `fit` would have.
    rival: Array | None = None
    rival_share: float = 1.0  # Of this fit's misfit, what the rival has.
    overruns: int = 0  # Calls of the model that were interrupted.
    criteria: dict[int, float] | None = None  # For a sum whose size was chosen: by how much each size's BIC is higher.
    candidates: list[tuple[Any, ...]] | None = None  # After a fit over a range: the rows of that table.

    agreement: float | None = None  # Of a joint fit: the p-value of its sets having their common parameters in common.

    t_unit: Unit = None
    lost: dict[int, str] | None = None  # The parameters that the data do not determine, with what becomes of each.
    inner: Array | None = None  # With relations: what the engine varied,
    slopes: Array | None = None  # and the slopes of all parameters in the free ones of those.
    sets: tuple[tuple[Predictors, ...], tuple[tuple[int, ...], ...]] | None = None  # Of a joint fit: each t and shape.

    # Refits are made of the whole, if this is a part.
    whole: "Solution | None" = None  # The joint fit of which this is one set,
    batch: Fits | None = None  # or the batch with which it shares parameters,
    index: int = 0  # and its place in that.


@dataclasses.dataclass(eq=False, repr=False)
class Solution(Fitted, _OfSomeFits):
    problem: Problem  # A stored one lacks its functions, until `for_refits` loads them.
    params: Array
    stderr: Array
    root: Array  # The covariance of the free parameters is root·rootᵀ,
    null: Array  # but for these directions, which the data do not determine.
    stop: int
    iterations: int
    evaluations: int
    derivatives: str
    untraced: str | None = None

    def replaced(self, **fields: object) -> "Solution":
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.unknowns.names

    @property
    def free(self) -> Indices:
        return self.problem.unknowns.free

    @property
    def noise(self) -> Noise:
        return self.problem.noise

    @property
    def is_noise_known(self) -> bool:
        return self.problem.noise.absolute

    @property
    def has_errors(self) -> bool:
        """Some parameters have them also where the fit has lost others."""
        return (self.stop > 0 or bool(self.root.any())) and self.variance < math.inf

    @property
    def warrants_warning(self) -> bool:
        if self.stop not in SUCCESSES and self.stop != CALLBACK:
            return True
        has_doubts = self.rival is not None or self.overruns > 0 or self.is_unfinished or self.is_late
        return has_doubts or math.inf in self.stderr.tolist()

    @property
    def varied(self) -> Array:
        """The parameters as the engine's model takes them."""
        return self.params if self.inner is None else self.inner

    @property
    def readings(self) -> Values:
        with np.errstate(all="ignore"):
            return self.noise.readings(self.y, self.sigma)[self.kept]

    def curve(self, t: Predictors) -> Values:
        self.problem = self.problem.loaded()
        return self.problem.values(t, self.varied)

    def noise_with_function(self) -> Noise:
        """A stored result must load its sigma, if that is a function. Any other needs no function for this."""
        if self.noise.follows_the_model:
            self.for_refits()
        return self.noise

    def public_root(self) -> Array:
        """The covariance of all parameters is this times its transpose."""
        if self.slopes is None:
            return np.eye(self.params.size)[:, self.free] @ self.root
        return self.slopes @ self.root

    @property
    def output_axis(self) -> int | None:
        return output_axis(self.t, self.problem.y_shape)

    def predictor_rows(self) -> list[Values]:
        size = self.kept.size
        if self.sets is not None:
            rows = joint.predictor_rows(*self.sets)
        else:
            rows = replicates.predictor_rows(self.t, self.problem.y_shape if self.output_axis is not None else (size,))
        return [row[self.kept] for row in rows]

    def quantile(self, level: float, along: Array | None = None) -> Any:
        """The half-width of an interval in standard errors, for quantities with these slopes along the root."""
        whole = self.whole or self
        with np.errstate(all="ignore"):
            return whole.noise.quantile(whole, level, along)

    def quantiles(self, level: float) -> Array:
        """The same for each parameter."""
        return np.broadcast_to(self.quantile(level, self.public_root().T), self.params.shape)

    def estimate(self) -> Estimate:
        if self.inner is not None:
            self.problem = self.problem.loaded()
        root = self.root.T[..., None]
        null = self.null.T[..., None]
        return Estimate(self.problem.unknowns, self.varied[None], root, null, np.array([self.has_errors]))

    def for_refits(self) -> Problem:
        """For local fits that start from the solution. It warns if the model is no longer the one that was fitted."""
        self.problem = self.problem.loaded()
        if self._has_changed():
            warn(
                "the model no longer gives the values that were fitted, so this answer is not the fit's. "
                "Something that it reads has changed, such as a global or a loop's variable; fit again"
            )
        return self.problem.local(self.varied).with_unknowns(shared=0)

    def _has_changed(self) -> bool:
        fitted = self.fitted
        spread: Array | float = 1.0
        if self.sigma is not None and self.sigma.ndim == 1 and self.sigma.all() and self.noise.per_point == "sigma":
            spread = self.sigma[self.kept]

        with np.errstate(all="ignore"):
            scatter = np.linalg.norm(self.residuals / spread)
            if self.fitted_t is None:
                values = self.problem.values(self.t, self.varied, self.kept.size)[self.kept]
            else:  # An implicit curve has neither residuals nor values to measure by.
                values = self.problem.values(self.fitted_t, self.varied, fitted.size)
                scatter += np.linalg.norm((self.curve(self.at_kept(self.t)) - fitted) / spread)
            change = np.linalg.norm((values - fitted) / spread)
            unseen = _UNSEEN * scatter / math.sqrt(fitted.size) + _ROUNDING * np.linalg.norm(fitted / spread)
        return bool(np.isnan(values).any() or change > unseen)

    def curves(self) -> Curves:
        y = self.y if self.kept.all() else np.ma.array(self.y, mask=~self.kept)
        return self.noise.applied(shapes.one(self.t, y, self.sigma, self.sigma_t, None, converted=False))
