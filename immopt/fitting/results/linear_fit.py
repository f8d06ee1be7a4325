"""What `linfit` returns."""

import dataclasses
import math
from typing import Any

import numpy as np

from immopt.base.inputs import finite_vector, real_matrix
from immopt.base.printing import printable
from immopt.base.quantiles import quantile
from immopt.compiler.jit import Array
from immopt.fitting.inference.at_a_point import covariance_at
from immopt.fitting.results import report
from immopt.stored.records import Record, stored

_Z = 1.96  # The normal quantile of the interval from which `_median_scale` is read.


def _median_scale(r: Array) -> float:
    """For the norm 1, this takes the place of the noise's standard deviation (McKean and Schrader, 1984).

    It is read from the width of the distribution-free interval of the median.
    """
    if r.size < 2:
        return math.inf
    r, k = np.sort(r), max(round((r.size + 1) / 2 - _Z * math.sqrt(r.size / 4)), 1)
    return math.sqrt(r.size) * (r[-k] - r[k - 1]) / (2 * _Z)


@dataclasses.dataclass(repr=False)
class LinearFit(Record):
    """What `linfit` returns. `misfit` is the norm of the weighted residuals. `cov` is None but for the norm 2."""

    params: Array
    residuals: Array
    norm: float
    misfit: float
    dof: int
    cov: Array | None
    absolute_sigma: bool
    _data: tuple[Array, Array, Array] | None = None  # A, b and sigma. A result in format 1 or 2 has none.

    _fields = ("cov", "stderr")
    fixed = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"x{j}" for j in range(self.params.size))

    @property
    def stderr(self) -> Array | None:
        if self.cov is None:
            return None
        return np.sqrt(self.cov.diagonal())

    @property
    def rss(self) -> float | None:
        if self.cov is None:
            return None
        return self.misfit**2

    def data(self) -> tuple[Array, Array, Array]:
        """A, b and sigma, as they were fitted."""
        if self._data is None:
            raise ValueError("this result was stored without its data; run linfit again")
        return self._data

    def _rows(self, A: Any) -> Array:
        A = self.data()[0] if A is None else real_matrix(A, "A", self.params.size)
        if A.shape[1] != self.params.size:
            raise ValueError(f"A must have a column for each of the {self.params.size} parameters, not {A.shape[1]}")
        return A

    def _quantile(self, level: float) -> float:
        return quantile(level, np.inf if self.absolute_sigma and self.norm == 2 else self.dof)

    def _unforced(self) -> Array:
        """The weighted residuals, without the smallest ones, which the norm 1 makes zero."""
        r = self.residuals / self.data()[2]
        return r[np.argsort(abs(r))[r.size - self.dof :]]

    def _reach(self, A: Array, level: float) -> Array:
        """Half the width of the interval of each entry of Ax."""
        if self.norm == np.inf:
            raise ValueError("the norm inf has no intervals: its errors depend on the unknown tails of the noise")
        cov = self.cov
        factor = self._quantile(level)
        if cov is None:
            J = self.data()[0] / self.data()[2][:, None]
            r = self.residuals / self.data()[2]
            cov, _ = covariance_at(lambda t, *p: r, lambda t, *p: J, self.params, r.size, True, "linfit")
            factor *= _median_scale(self._unforced())
        known = np.isfinite(cov.diagonal())
        variance = np.einsum("ij,jk,ik->i", A[:, known], cov[np.ix_(known, known)], A[:, known])
        errors = np.where(A[:, ~known].any(axis=1), np.inf, np.sqrt(np.fmax(variance, 0)))
        return np.where(errors > 0, factor, 0) * errors

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """A row (lower, upper) for each parameter, for the norms 1 and 2."""
        reach = self._reach(np.eye(self.params.size), level)
        return np.column_stack([self.params - reach, self.params + reach])

    def predict(self, A: Any = None) -> Array:
        """The fitted values for the rows of A, by default those that were fitted."""
        return self._rows(A) @ self.params

    def confidence_band(self, A: Any = None, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper limits of the true values, for the rows of A."""
        values = self.predict(A)
        reach = self._reach(self._rows(A), level)
        return values - reach, values + reach

    def prediction_band(self, A: Any = None, level: float = 0.95, sigma: Any = None) -> tuple[Array, Array]:
        """The limits of new measurements. If the points had different sigmas, give those of the new ones."""
        values = self.predict(A)
        reach = self._reach(self._rows(A), level)
        own = self.data()[2]
        if sigma is None and A is not None and np.ptp(own):
            raise ValueError("prediction_band needs the sigma of the new points")
        sigma = (own if A is None else own[0]) if sigma is None else finite_vector(sigma, "sigma")
        if self.norm == 1:
            sizes = np.sort(np.append(abs(self._unforced()), np.inf))
            noise = sizes[math.ceil(level * sizes.size) - 1]
        else:
            noise = self._quantile(level) * (1 if self.absolute_sigma else self.misfit / math.sqrt(self.dof or np.nan))
        reach = np.hypot(reach, noise * sigma)
        return values - reach, values + reach

    def plot(self, t: Any = None, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw the data and the fit against t, by default the number of the point."""
        from immopt.plot.linear import linear_fit

        return linear_fit(self, t, level, ax)

    def __repr__(self) -> str:
        if self.cov is None:
            rows = [[name, f"{x:.6g}"] for name, x in zip(self.names, self.params, strict=True)]
            lines = report.aligned([["parameter", "value"], *rows])
            last = f"{self.norm:g}-norm {self.misfit:.6g}"
        else:
            lines = report.parameter_lines(self)
            last = f"{self.dof} degrees of freedom, rss {self.rss:.6g}"
        return printable("\n".join([*lines, f"{self.residuals.size} points, {last}"]))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(LinearFit, tuple(getattr(self, field.name) for field in dataclasses.fields(self)))
