"""What `fit_peaks` returns, and its table of peaks."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from immopt.base import differences
from immopt.base.printing import printable
from immopt.compiler.jit import Array
from immopt.fitting.inference import bands, shown_noise
from immopt.fitting.problem.data.arrays import Predictors, Values
from immopt.fitting.results import report
from immopt.fitting.results.fit_result import FitResult
from immopt.models import peaks
from immopt.models.peaks import Shape
from immopt.stored.records import Record

_QUANTITIES = ("position", "height", "fwhm", "area")
_STEP = 1e-5  # Of a parameter, for the slopes of those.


class PeakTable(Record):
    """A row for each peak, by position. ``table["area"]`` and ``table["area_stderr"]`` are columns."""

    _fields = ("values", "errors")
    names = tuple(f"{name}{end}" for name in _QUANTITIES for end in ("", "_stderr"))

    def __init__(self, values: Array, errors: Array) -> None:
        self.values = values
        self.errors = errors

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def keys(self) -> tuple[str, ...]:
        return self.names

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"no column {name!r}; they are {', '.join(self.names)}")
        column, is_error = divmod(self.names.index(name), 2)
        return (self.errors if is_error else self.values)[:, column]

    def to_dict(self) -> dict[str, list[float | None]]:
        """The columns as lists. Infinity is None."""
        return report.plain({name: self[name] for name in self.names})

    def to_pandas(self) -> Any:
        pandas = report.pandas()
        return pandas.DataFrame(dict(self), pandas.RangeIndex(1, len(self) + 1, name="peak"))

    def _cells(self) -> list[list[str]]:
        rows = [["peak", *(cell for name in _QUANTITIES for cell in (name, "std. error"))]]
        for k, pairs in enumerate(np.stack([self.values, self.errors], axis=-1), 1):
            rows.append([str(k), *(cell for v, error in pairs for cell in (report.rounded(v, error), f"{error:.3g}"))])
        return rows

    def __repr__(self) -> str:
        return printable("\n".join(report.aligned(self._cells())))

    def _repr_html_(self) -> str:
        return report.html_table(self._cells())


class PeakResult(FitResult):
    """A `FitResult` that also has `peaks`. Its `components` are the peaks alone, without any part of the background."""

    def _peaks(self) -> tuple[Shape, list[list[int]]]:
        """Their shape, and the places of each one's parameters."""
        self._solution.problem = self._solution.problem.loaded()
        model: Any = self._solution.problem.model.given
        shape = peaks.shape_of(model.term)
        return shape, [list(places[: len(shape.names)]) for places in model.places]

    def components(self, t: Predictors = None) -> Values:
        shape, places = self._peaks()
        where = bands.placed(self._solution, t)
        return np.array([where.pick(shape.function(where.t, *self.params[own])) for own in places])

    def _row(self, shape: Shape, own: list[int], cov: Array) -> tuple[Array, Array]:
        def measured(x: Array) -> Array:
            return np.array(peaks.measured(shape, *x))

        x = self.params[own]
        values = measured(x)
        sizes = np.where(x == 0, 1.0, abs(x))
        sizes[1] = values[2]
        lower = np.where(np.arange(x.size) < 2, -math.inf, 0.0)
        slopes = np.zeros((values.size, x.size))
        for j in np.flatnonzero(cov.diagonal()[own] > 0).tolist():
            slopes[:, j] = differences.partial(measured, x, j, _STEP * sizes[j], lower[j], math.inf)
        errors = np.sqrt(abs(np.diag(slopes @ cov[np.ix_(own, own)] @ slopes.T)))
        is_lost = np.isinf(self.stderr[own[0]])
        return values, np.where(is_lost, math.inf, errors)

    def peaks(self) -> PeakTable:
        """The position of each peak's top, its height, its full width at half of that, and its area, with errors.

        The errors allow for the noise that the residuals show: it may grow with the signal, or be correlated.
        """
        shape, places = self._peaks()
        with np.errstate(all="ignore"):
            cov = shown_noise.covariance(self._solution)
            values, errors = np.array([self._row(shape, own, cov) for own in places]).swapaxes(0, 1)
        order = np.argsort(values[:, 0])
        return PeakTable(values[order], errors[order])
