"""One curve's data with what a fit has left of them. This is all that a kind of noise knows of a solution."""

import dataclasses
import math

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data import replicates
from immopt.fitting.problem.data.arrays import Mask, Predictors, Values, at_points, point_axis

_ROUNDING = 1e-10  # Of the data.


class _OfSomeNoises:
    """What only some kinds of noise set."""

    sigma_t: Array | None = None
    fitted_t: Array | None = None
    misfit: float | None = None  # With priors: the data's part of the sum of squares,
    penalty: float = 0.0  # and the priors', in variances.
    deviation: float | None = None  # Of a weighted residual, if rss and dof do not tell,
    freedom: float | None = None  # and the degrees of freedom of that estimate.


@dataclasses.dataclass(eq=False, repr=False)
class Fitted(_OfSomeNoises):
    # The data, at all the points that the model sees.
    t: Predictors
    y: Values
    sigma: Array | None  # One for each point, or a covariance matrix.
    kept: Mask  # Which of those were fitted,
    used: Mask  # and the same among all that were given.

    # Of the points that were fitted.
    residuals: Values
    weighted_residuals: Array
    rss: float
    dof: int

    # These need the model or the noise, so a `Solution` supplies them.

    @property
    def is_noise_known(self) -> bool:
        raise NotImplementedError

    @property
    def free(self) -> Indices:
        raise NotImplementedError

    @property
    def readings(self) -> Values:
        """y at the points that were fitted, on the scale of the model's values."""
        raise NotImplementedError

    def curve(self, t: Predictors) -> Values:
        """The fitted model at any t."""
        raise NotImplementedError

    def predictor_rows(self) -> list[Values]:
        """What tells the fitted points apart, with an entry for each. They are sorted by the first row first."""
        raise NotImplementedError

    @property
    def fitted(self) -> Values:
        """The model's values at the points that were fitted."""
        return self.readings - self.residuals

    def fitted_data(self) -> tuple[Values, Array, Values]:
        """y, sigma and the model's values at those points."""
        return self.y[self.kept], self.at_kept(self.sigma), self.fitted

    @property
    def has_covariance(self) -> bool:
        return self.sigma is not None and self.sigma.ndim == 2

    def sigma_at_kept(self) -> Array | None:
        """For each of those points, or their covariance matrix."""
        if self.sigma is None or self.kept.all():
            return self.sigma
        return self.sigma[np.ix_(*[self.kept] * self.sigma.ndim)]

    def point_sigma(self) -> Array | None:
        """The standard deviation of each of those points, as it was given."""
        if self.sigma is None:
            return None
        if self.sigma.ndim == 2:
            return np.sqrt(self.sigma.diagonal())[self.kept]
        return self.sigma[self.kept]

    @property
    def variance(self) -> float:
        """Of a weighted residual, by least squares."""
        if self.deviation is not None:
            return self.deviation**2
        if self.is_noise_known:
            return 1.0
        return self.rss / self.dof if self.dof > 0 else math.inf

    @property
    def noise_dof(self) -> float:
        return self.freedom or self.dof

    def is_exact(self) -> bool:
        """Whether the residuals may be no more than rounding, and so tell nothing of the noise."""
        return bool(np.linalg.norm(self.residuals) <= _ROUNDING * np.linalg.norm(self.readings))

    def replicates(self) -> Indices:
        """For each fitted point, the number of its t. The numbers rise with t, output by output."""
        return replicates.numbered(self.predictor_rows(), self.fitted.real)

    def at_kept(self, t: Predictors) -> Predictors:
        """Something in the shape of t, at the points that were fitted, if it has an entry for each point."""
        if t is None or self.kept.all() or point_axis(t, self.kept.size) is None:
            return t
        return at_points(t, self.kept)
