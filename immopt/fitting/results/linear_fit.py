"""What `linfit` returns."""

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np

from immopt.base.inputs import finite_vector, real_matrix
from immopt.base.printing import printable
from immopt.base.quantiles import quantile, small_sample_term
from immopt.compiler.jit import Array
from immopt.fitting.inference import influence, trends
from immopt.fitting.inference.bands import Band
from immopt.fitting.inference.factors import Factors
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.results import latex, report
from immopt.stored.records import Record, stored

T = TypeVar("T")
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
    """What `linfit` returns. `misfit` is the norm of the weighted residuals. `cov` is None but for the norm 2.

    The other names mean what they do in a `FitResult`.
    """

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
    success = True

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

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.params.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(self._of_squares(self.cov).diagonal()).tolist(), strict=True))

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def _of_squares(self, value: T | None) -> T:
        if value is None:
            raise AttributeError(f"this is a quantity of least squares, and the fit has the norm {self.norm:g}")
        return value

    @property
    def y(self) -> Array:
        return self.data()[1]

    @property
    def weighted_residuals(self) -> Array:
        return self.residuals / self.data()[2]

    @property
    def residual_std(self) -> float:
        return math.sqrt(self._of_squares(self.rss) / self.dof) if self.dof else math.nan

    @property
    def r_squared(self) -> float:
        _, b, sigma = self.data()
        centred = (b - np.average(b, weights=np.broadcast_to(sigma**-2, b.shape))) / sigma
        with np.errstate(all="ignore"):
            return float(1 - self._of_squares(self.rss) / (centred @ centred))

    @property
    def correlation(self) -> Array:
        cov = self._of_squares(self.cov)
        with np.errstate(all="ignore"):
            return cov / np.sqrt(cov.diagonal()) / np.sqrt(cov.diagonal())[:, None]

    def _criterion(self, penalty: float) -> float:
        m = self.residuals.size
        return float(Noise(self.absolute_sigma).criterion(self._of_squares(self.rss), m, float)) + penalty * (
            m - self.dof
        )

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def aicc(self) -> float:
        return self.aic + float(small_sample_term(self.residuals.size, self.dof, self.absolute_sigma))

    @property
    def bic(self) -> float:
        return self._criterion(math.log(self.residuals.size))

    def _influence(self) -> influence.Influence:
        self._of_squares(self.rss)
        return influence.Influence(self.leverage, self.weighted_residuals, self.weighted_residuals, self.dof)

    @property
    def leverage(self) -> Array:
        return self._factors().leverage()

    @property
    def studentized_residuals(self) -> Array:
        return self._influence().studentized()

    @property
    def cooks_distance(self) -> Array:
        return self._influence().cooks_distance()

    def runs_test(self) -> trends.TrendTest:
        """Whether the residuals, in the order of the rows, change sign as often as noise would."""
        return trends.runs_test(self.weighted_residuals)

    def autocorrelation_test(self) -> trends.TrendTest:
        """Whether the residuals of neighbouring rows are as independent as noise would be."""
        return trends.autocorrelation_test(self.weighted_residuals)

    def to_pandas(self, level: float = 0.95) -> Any:
        """A row for each parameter, as a `FitResult` gives."""
        return report.frame(self, level)

    def to_latex(self) -> str:
        """A table of the parameters, each rounded to its error."""
        return latex.parameters(self.values, self.errors)

    def _factors(self) -> Factors:
        A, _, sigma = self.data()
        return Factors(A / sigma[:, None])

    def _deviation(self) -> float:
        """Of a weighted residual, or what takes its place in the norm 1."""
        if self.norm == 1:
            return _median_scale(self._unforced())
        if self.absolute_sigma:
            return 1.0
        return self.residual_std if self.dof else math.inf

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
        if self._data is None and self.cov is not None:  # Only the parameters can be asked for.
            errors = np.sqrt(self.cov.diagonal())
        else:
            errors = self._factors().errors(A)
            errors[(errors > 0) & (errors < np.inf)] *= self._deviation()
        return np.where(errors > 0, self._quantile(level), 0) * errors

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """A row (lower, upper) for each parameter, for the norms 1 and 2."""
        reach = self._reach(np.eye(self.params.size), level)
        return np.column_stack([self.params - reach, self.params + reach])

    def predict(self, A: Any = None) -> Array:
        """The fitted values for the rows of A, by default those that were fitted."""
        return self._rows(A) @ self.params

    def confidence_band(self, A: Any = None, level: float = 0.95) -> Band:
        """The lower and upper limits of the true values, for the rows of A."""
        values = self.predict(A)
        reach = self._reach(self._rows(A), level)
        return Band(values - reach, values + reach)

    def prediction_band(self, A: Any = None, level: float = 0.95, sigma: Any = None) -> Band:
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
            noise = self._quantile(level) * self._deviation()
        reach = np.hypot(reach, noise * sigma)
        return Band(values - reach, values + reach)

    def plot(self, t: Any = None, level: float = 0.95, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw the data and the fit against t, by default the number of the point."""
        from immopt.plot.linear import linear_fit

        return linear_fit(self, t, level, ax, label)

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
