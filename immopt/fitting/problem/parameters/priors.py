"""What was measured of the parameters elsewhere, as further residuals: rows·parameters − targets."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from immopt.base.inputs import real_array, real_scalar
from immopt.compiler.jit import Array
from immopt.fitting.problem.parameters.given import PriorValues


class Priors(NamedTuple):
    rows: Array
    targets: Array  # The last axis runs over the priors, and any before it over curves. NaN where a curve lacks one.
    scale: float  # What a weighted residual of the data has for its standard deviation. 0 if the fit is to find that.

    @classmethod
    def none(cls, parameters: int, scale: float) -> "Priors":
        return cls(np.empty((0, parameters)), np.empty(0), scale)

    def extended(self, rows: Array, targets: Array) -> "Priors":
        shape = np.broadcast_shapes(self.targets.shape[:-1], targets.shape[:-1])
        both = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (self.targets, targets)]
        return Priors(np.vstack([self.rows, rows]), np.concatenate(both, axis=-1), self.scale)

    def shared_out(self, own: Collection[int], count: int) -> "Priors":
        """Each of so many curves carries its share of a prior that concerns none of its `own` parameters."""
        shares = np.where(self.rows[:, list(own)].any(axis=1), 1.0, count**-0.5)
        return Priors(self.rows * shares[:, None], self.targets * shares, self.scale)


class Prior(NamedTuple):
    mean: Array | float
    deviation: float

    @property
    def tells_size(self) -> bool:
        """Whether it says enough to serve as a start."""
        return bool(np.all(self.deviation < np.abs(self.mean)))


def _checked_pair(name: str, pair: object, many: bool) -> Prior:
    try:
        mean, deviation = pair  # type: ignore[misc]
        prior = Prior(real_array(mean, name) if many else real_scalar(mean, name), real_scalar(deviation, name))  # type: ignore[has-type]
    except (TypeError, ValueError):
        prior = Prior(np.nan, np.nan)
    if not (0 < prior.deviation < np.inf and np.isfinite(prior.mean).all()):
        raise ValueError(f"the prior of {name} must be a value and a positive standard deviation, not {pair!r}")
    return prior


def checked(priors: PriorValues, names: list[str], held: Collection[str], many: bool) -> dict[str, Prior]:
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict such as {{'c': (0.8, 0.05)}}, not {priors!r}")
    for name in priors:
        if name not in names:
            raise ValueError(f"priors names {name!r}, but the model's parameters are {', '.join(names)}")
        if name in held:
            raise ValueError(f"{name} is fixed, so it cannot have a prior")
    return {name: _checked_pair(name, pair, many) for name, pair in priors.items()}


def as_rows(priors: dict[str, Prior], names: list[str], absolute: bool) -> Priors:
    rows = np.zeros((len(priors), len(names)))
    for row, (name, prior) in zip(rows, priors.items(), strict=True):
        row[names.index(name)] = 1 / prior.deviation
    means = np.stack(np.broadcast_arrays(*(prior.mean for prior in priors.values())), axis=-1)
    return Priors(rows, means * rows.sum(axis=1), float(absolute))
