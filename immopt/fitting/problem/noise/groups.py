"""Several subjects or runs, each with a curve that is a little different.

The fit is that of all points together, and its errors are for the population's mean curve. They come from how the
groups pull on the parameters: Bell and McCaffrey's cluster sandwich (CR2), with their degrees of freedom.
"""

import dataclasses
import math
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.quantiles import quantile, quantiles
from immopt.base.warnings import warn
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise import shares
from immopt.fitting.problem.noise.binomial import Binomial
from immopt.fitting.problem.noise.following import Following
from immopt.fitting.problem.noise.normal import Correction, Noise, Reading
from immopt.fitting.problem.noise.poisson import Poisson

_ENOUGH = 6  # Groups, for intervals that hold.
_ALONE = 1e-8  # A group has a direction to itself if the others have less than this share in it.
_THINNEST = 1e-6  # Of the widest direction. With fewer groups than parameters, some would have no width at all.
_EXCLUDES = (
    *("fit_many", "a list of models", "priors", "complex data", "a covariance matrix as sigma"),
    *("method='profile'", "bootstrap", "compare", "lack_of_fit"),
)


def _numbered(labels: ArrayLike) -> Indices:
    """The same number for equal labels. A missing label is −1."""
    numbers: dict[object, int] = {}
    listed: list[object] = np.ma.ravel(np.ma.asarray(labels, object)).tolist()
    is_missing = [label is None or (label == label) is not True for label in listed]
    pairs = zip(listed, is_missing, strict=True)
    return np.array([-1 if missing else numbers.setdefault(label, len(numbers)) for label, missing in pairs], int)


def _spread_out(parts: Array) -> tuple[Array, Array]:
    """For each group's share P: (I − P)^(−1/2), which undoes the fit's pull towards that group; and the directions
    that the group has to itself, in which that is impossible."""
    sizes, directions = np.linalg.eigh(parts)
    is_alone = sizes > 1 - _ALONE
    factors = np.where(is_alone, 0.0, 1 / np.sqrt(np.maximum(1 - sizes, _ALONE)))
    undoing = (directions * factors[:, None]) @ directions.transpose(0, 2, 1)
    return undoing, directions.transpose(0, 2, 1)[is_alone]


@dataclasses.dataclass(frozen=True, eq=False)
class Groups(Noise):
    labels: Indices = dataclasses.field(default_factory=lambda: np.empty(0, int))  # A number for each point.
    parts: Array | None = None  # Each group's share of the information, along the directions of the corrected root.
    stretch: Array | None = None  # How many times longer each of those has become.
    within: float | None = None  # The scatter around a group's own curve, as a share of that around the mean curve.

    keyword = "groups"
    excludes: ClassVar[tuple[str, ...]] = _EXCLUDES
    learns = True

    def for_points(self, curves: Curves) -> Noise:
        return dataclasses.replace(self, labels=curves.per_point(self.labels, "groups"))

    def _of_fitted(self, solution: Fitted) -> Indices:
        labels = self.labels[solution.kept]
        if (labels < 0).any():
            raise ValueError(f"groups has no label at point {np.flatnonzero(solution.used)[labels.argmin()]}")
        numbers = np.unique(labels, return_inverse=True)[1]
        count = numbers.max() + 1
        if count < 2:
            raise ValueError("groups needs at least two different labels, and there is only one")
        if count < _ENOUGH:
            warn(f"fit: with only {count} groups the errors are rough; they hold from {_ENOUGH} groups on")
        return numbers

    def corrected(self, solution: Fitted, moves: Array) -> Correction:
        numbers = self._of_fitted(solution)
        if not moves.size or solution.is_exact():
            return Correction(self)
        weights = self.weights(solution)
        basis = shares.orthonormal(moves * weights[:, None])
        residuals = weights * solution.residuals
        parts, pulls = shares.by_set(basis, residuals, numbers)
        undoing, alone = _spread_out(parts)

        # What only one group determines keeps the error that the noise gives it.
        scores = np.vstack([np.einsum("gij,gj->gi", undoing, pulls), alone, np.zeros_like(parts[0])])
        _, stretch, turn = np.linalg.svd(scores, full_matrices=False)
        stretch = np.maximum(stretch, _THINNEST * stretch[0])

        gain, own = shares.gain_apart(parts, pulls)
        spare = residuals.size - own
        within = math.sqrt(max(float(residuals @ residuals) - gain, 0.0) / spare) if spare else None
        noise = dataclasses.replace(self, parts=turn @ parts @ turn.T, stretch=stretch, within=within)
        return Correction(noise, turn.T * stretch)

    def quantile(self, solution: Fitted, level: float, along: Array | None = None) -> Array | float:
        if self.parts is None or self.stretch is None:
            return super().quantile(solution, level)
        if along is None:
            return quantile(level, len(self.parts) - 1)

        # The variance is a quadratic form in the noise. Its degrees of freedom are (Σλ)²/Σλ² of its eigenvalues.
        undoing, _ = _spread_out(self.parts)
        crossed = self.parts @ undoing
        directions = along.reshape(len(along), -1) / self.stretch[:, None]
        dof = np.empty(directions.shape[1])
        for k, u in enumerate(directions.T):
            pulled = crossed @ u
            own = np.sum(pulled * (undoing @ u), axis=1)
            absorbed = np.sum(pulled**2, axis=1)
            squares = np.sum(own**2 - 2 * own * absorbed) + np.sum((pulled.T @ pulled) ** 2)
            dof[k] = np.sum(own - absorbed) ** 2 / squares
        return quantiles(level, np.fmax(dof, 1.0)).reshape(along.shape[1:])

    def surprise(self, solution: Fitted, new: Reading, error: Array, readings: float = 1.0) -> Array:
        """The readings are of a new group, whose curve varies as much as those of the others do."""
        if self.parts is None or self.within is None:
            return super().surprise(solution, new, error, readings)
        noise = self.within * self.deviation(solution, new) / math.sqrt(readings)
        return np.hypot(math.sqrt(len(self.parts) + 1) * error, noise)

    def remarks(self, solution: Fitted) -> list[str]:
        count = np.unique(self.labels[solution.kept]).size
        return [f"The errors are for the mean curve of the population from which the {count} groups come"]


@dataclasses.dataclass(frozen=True, eq=False)
class FollowingGroups(Groups, Following):
    pass


@dataclasses.dataclass(frozen=True, eq=False)
class PoissonGroups(Groups, Poisson):
    excludes = (*_EXCLUDES, "sigma")


@dataclasses.dataclass(frozen=True, eq=False)
class BinomialGroups(Groups, Binomial):
    pass


_WITH_GROUPS: dict[type[Noise], type[Groups]] = {
    Noise: Groups,
    Following: FollowingGroups,
    Poisson: PoissonGroups,
    Binomial: BinomialGroups,
}


def grouped(noise: Noise, labels: ArrayLike) -> Groups:
    """This noise within each group."""
    if type(noise) not in _WITH_GROUPS:
        raise ValueError(f"{noise.keyword} cannot be combined with groups")
    return _WITH_GROUPS[type(noise)](noise.absolute, _numbered(labels), function=noise.function)
