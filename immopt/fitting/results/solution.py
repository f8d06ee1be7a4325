"""A finished fit as plain data, from which everything else is learnt, and which is what is stored."""

import dataclasses
import math
from typing import Any

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.inputs.arrays import at_points, point_axis, shapes
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.inputs.options import Options
from immopt.fitting.model import Problem
from immopt.fitting.parameters.unknowns import Unknowns, positional
from immopt.fitting.results.quantiles import quantile
from immopt.stored import functions


@dataclasses.dataclass(eq=False, repr=False)
class Solution:
    # The problem. Bounds are for all parameters.
    model: Any
    jac: Any
    names: tuple[str, ...]
    free: Indices
    lower: Array
    upper: Array
    gamma: float
    tol: float
    maxeval: float
    absolute_sigma: bool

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
    poisson: bool = False
    sigma_t: Array | None = None
    fitted_t: Array | None = None
    t_unit: Any = None
    y_unit: Any = None
    y_shape: tuple[int, ...] = ()
    starts: int = 0  # The search's descents,
    reached: int = 0  # and those that ended at this minimum.
    rival: Array | None = None
    stored_model: dict[str, bytes] = dataclasses.field(default_factory=dict)  # Until it is needed.

    def quantile(self, level: float) -> float:
        return quantile(level, math.inf if self.absolute_sigma else self.dof)

    @property
    def variance(self) -> float:
        """Of a weighted residual, by least squares."""
        return 1.0 if self.absolute_sigma else self.rss / self.dof if self.dof > 0 else math.inf

    def at_kept(self, t: Any) -> Any:
        """Something in the shape of t, at the points that were fitted, if it has an entry for each point."""
        whole = t is None or self.kept.all() or point_axis(t, self.kept.size) is None
        return t if whole else at_points(t, self.kept)

    def problem(self) -> Problem:
        """For local fits that start from the solution."""
        if self.model is None:
            self.model, self.jac = functions.loaded(self.stored_model)
        unknowns = Unknowns(self.names, self.params, self.free, self.lower, self.upper)
        options = Options(self.jac, self.gamma, self.tol, self.maxeval, self.absolute_sigma, self.poisson, False)
        return Problem(positional(self.model), unknowns, options, self.y_unit, self.y_shape)

    def curves(self) -> Curves:
        y = self.y if self.kept.all() else np.ma.array(self.y, mask=~self.kept)
        return shapes.one(self.t, y, self.sigma, self.sigma_t, None, converted=False)[0]

    def stored(self) -> dict[str, Any]:
        forms = self.stored_model if self.model is None else functions.dumped((self.model, self.jac))
        return vars(self) | {"model": None, "jac": None, "stored_model": forms}
