"""What was measured of the parameters elsewhere, as further residuals: rows·parameters − targets."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from immopt.base.inputs import real_array, real_scalar
from immopt.compiler.jit import Array


class Priors(NamedTuple):
    rows: Array
    targets: Array  # The last axis runs over the priors. Any axes before it run over curves.
    scale: float  # What a weighted residual of the data has for its standard deviation. 0 if the fit is to find that.

    def and_row(self, row: Array, target: float) -> "Priors":
        return self._replace(rows=np.vstack([self.rows, row]), targets=np.append(self.targets, target))


def checked(
    priors: Any, names: list[str], held: list[str], many: bool, absolute: bool
) -> tuple[Priors, dict[str, Any]]:
    """Also returns the values, by name."""
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict such as {{'c': (0.8, 0.05)}}, not {priors!r}")
    rows = np.zeros((len(priors), len(names)))
    means = {}
    for row, (name, pair) in zip(rows, priors.items(), strict=True):
        if name not in names:
            raise ValueError(f"priors names {name!r}, but the model's parameters are {', '.join(names)}")
        if name in held:
            raise ValueError(f"{name} is fixed, so it cannot have a prior")
        try:
            mean, deviation = pair
            means[name] = (real_array if many else real_scalar)(mean, name)
            deviation = real_scalar(deviation, name)
        except (TypeError, ValueError):
            deviation = np.nan
        if not (0 < deviation < np.inf and np.isfinite(means[name]).all()):
            raise ValueError(f"the prior of {name} must be a value and a positive standard deviation, not {pair!r}")
        row[names.index(name)] = 1 / deviation
    return Priors(
        rows, np.stack(np.broadcast_arrays(*means.values()), axis=-1) * rows.sum(axis=1), 1.0 * absolute
    ), means
