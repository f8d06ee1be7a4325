"""What `fit_many` returns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from immopt.base.printing import printable
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import MESSAGES, SUCCESSES
from immopt.fitting.execution.chunks import COLUMNS
from immopt.fitting.inference import derived, tables
from immopt.fitting.inference.quantiles import quantile
from immopt.fitting.inference.source import Source
from immopt.fitting.planning.shared import Pooled
from immopt.fitting.problem.data.arrays import is_lazy
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.data.labels import Labels
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.results import report
from immopt.fitting.results.fit_result import FitResult
from immopt.stored.records import Record, stored


@dataclasses.dataclass(repr=False)
class BatchResult(Record):
    """Arrays with the leading shape of Y. ``result["k"]`` is the map of one parameter.

    Attributes
    ----------
    names : tuple of str
    params, stderr : array
        With a last axis over the parameters. NaN for a curve that could not be started.
    rss, dof, stop, evaluations, iterations, success, r_squared, residual_std, chi2_pvalue : array
    aic, cov : array
        Computed when they are asked for.
    reached, ambiguous : array
        The search's local fits that reached the minimum, and whether a clearly different curve fits about as well.
    shared, pooled_rss, pooled_dof
        The names of the shared parameters, and the sums over the curves, from which their errors come.
    messages : dict
        The meaning of each stop code.
    """

    names: tuple[str, ...]
    params: Array
    stderr: Array
    rss: Array
    dof: NDArray[np.int32]
    stop: NDArray[np.int32]
    evaluations: NDArray[np.int32]
    iterations: NDArray[np.int32]
    reached: Any = 0
    ambiguous: Any = False
    _points: Any = 0
    _total: Any = math.nan  # The misfit of the best constant.
    _options: tuple[bool, bool, bool] = (False, False, False)  # Whether the noise is known, Poisson's, and Huber's.
    shared: tuple[str, ...] = ()
    pooled_rss: float | None = None
    pooled_dof: int | None = None
    _labels: Any = None  # The fields of `Labels`.
    _source: Any = None

    _fields = ("names", "success", "shared", "pooled_rss", "pooled_dof")

    @classmethod
    def unpack(cls, names: tuple[str, ...], table: Any) -> "BatchResult":
        """From an array whose last axis holds the parameters, their errors, `rss`, and the next four fields."""
        n = len(names)
        counts = (table[..., 2 * n + k].astype(np.int32) for k in range(1, 5))
        return cls(names, table[..., :n], table[..., n : 2 * n], table[..., 2 * n], *counts)

    @classmethod
    def _of_table(cls, problem: Problem, curves: Curves, inner: Any, pooled: Pooled | None) -> "BatchResult":
        names = problem.unknowns.names
        noise = problem.noise
        table = inner
        if problem.unknowns.relations:
            publish = functools.partial(tables.published, problem.unknowns)
            table = inner.map_blocks(publish, meta=inner._meta) if is_lazy(inner) else publish(inner)
        result = cls.unpack(names, table)
        result._source = Source(problem, curves, inner)
        column = {name: table[..., 2 * len(names) + k] for k, name in enumerate(COLUMNS)}
        result.reached = column["reached"].astype(np.int32)
        result.ambiguous = column["ambiguous"] != 0
        result._points = column["points"]
        result._total = column["total"]
        result._options = noise.absolute, noise.name == "poisson", noise.keyword == "huber"
        if pooled:
            result.shared, result.pooled_rss, result.pooled_dof, root = pooled
            if noise.absolute:
                deviation = 1.0
            elif pooled.dof > 0:
                deviation = math.sqrt(pooled.rss / pooled.dof)
            else:
                deviation = math.inf
            result._source.pooled = deviation, pooled.dof, root
        return result

    @property
    def r_squared(self) -> Array:
        with np.errstate(all="ignore"):
            return 1 - self.rss / self._total

    @property
    def residual_std(self) -> Array:
        return np.sqrt(self.rss / np.where(self.dof > 0, self.dof, np.nan))

    @property
    def chi2_pvalue(self) -> Array:
        from scipy.special import chdtrc

        if self._source and self._source.problem.noise.misfit == "deviance":
            source = self._source
            return self._shaped(source.problem.noise.pvalue(source.column("rss"), source.column("dof"), source.data))
        known = self._options[0] and not self._options[2]
        if known:
            return chdtrc(np.where(self.dof > 0, self.dof, np.nan), self.rss)
        return self.rss * np.nan

    @property
    def messages(self) -> dict[int, str]:
        return dict(MESSAGES)

    @property
    def success(self) -> NDArray[np.bool_]:
        return np.isin(self.stop, SUCCESSES)

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; they are {', '.join(self.names)}")
        return self.params[..., self.names.index(name)]

    def compute(self, **keywords: Any) -> "BatchResult":
        """For Dask input, all the arrays in memory, from one pass over the curves."""
        import dask

        source = self._source
        arrays = [getattr(self, field.name) for field in dataclasses.fields(self)][:-2]
        table, *arrays = dask.compute(source and source.table, *arrays, **keywords)
        return BatchResult(*arrays, self._labels, source and dataclasses.replace(source, table=table))  # type: ignore[call-arg]

    def tally(self, failures_only: bool = False) -> list[str]:
        """A line for each stop code that occurs, with its count."""
        pairs = zip(*np.unique(self.stop, return_counts=True), strict=True)
        return [
            f"{count:,} with stop {stop}: {MESSAGES[stop]}"
            for stop, count in pairs
            if not (failures_only and stop in SUCCESSES)
        ]

    def _columns(self) -> dict[str, Any]:
        """An array for each of a table's columns."""
        columns: dict[str, Any] = {}
        for j, name in enumerate(self.names):
            columns |= {name: self.params[..., j], f"{name}_stderr": self.stderr[..., j]}
        for name in ("rss", "dof", "r_squared", "success", "stop"):
            columns[name + "_" * (name in columns)] = getattr(self, name)
        return columns

    def _computed(self) -> "BatchResult":
        if isinstance(self.stop, np.ndarray | np.generic):
            return self
        return self.compute()

    def to_dict(self) -> dict[str, Any]:
        """The arrays as lists, with `params` and `stderr` by name. NaN and infinity are None."""
        result = self._computed()
        document = {
            field: {name: getattr(result, field)[..., j] for j, name in enumerate(self.names)}
            for field in ("params", "stderr")
        }
        fields = "rss dof r_squared success stop shared pooled_rss pooled_dof".split()
        return report.plain(document | {name: getattr(result, name) for name in fields})

    def to_pandas(self) -> Any:
        """A row for each curve, with each parameter and its error, `rss`, `dof`, `r_squared`, `success` and `stop`."""
        pandas = report.pandas()
        shape = self.stop.shape
        index = self._labelled().row_index(pandas, shape)
        return pandas.DataFrame({name: np.ravel(column) for name, column in self._computed()._columns().items()}, index)

    def to_xarray(self) -> Any:
        """A Dataset of the columns of `to_pandas`, on the input's dimensions and coordinates."""
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray: pip install xarray") from None
        dims, coords, _ = self._labelled()
        return xarray.Dataset({name: (dims, column) for name, column in self._columns().items()}, coords)

    def _labelled(self) -> Labels:
        if self._labels:
            return Labels(*self._labels)
        return Labels.of(None, -1, self.stop.ndim)

    def _asked(self) -> Source:
        if self._source is None:
            raise ValueError("this batch was stored without its data, so it cannot answer that; fit it again")
        return self._source

    def _shaped(self, rows: Array) -> Array:
        return rows.reshape(self.stop.shape + rows.shape[1:])

    def _quantile(self, level: float) -> Any:
        dof = np.asarray(self.dof if self.pooled_dof is None else self.pooled_dof)
        values, places = np.unique(dof, return_inverse=True)
        return np.array([quantile(level, np.inf if self._options[0] else one) for one in values])[places].reshape(
            dof.shape
        )

    @property
    def cov(self) -> Array:
        return self._shaped(self._asked().covariances(np.asarray(self.stderr).reshape(-1, len(self.names))))

    @property
    def aic(self) -> Array:
        def log_sigma() -> Any:
            y, _, fitted = self._asked().data()
            sigma = self._asked().problem.loaded().noise.sigma(fitted)  # type: ignore[attr-defined]
            return self._shaped(np.log(sigma, where=~np.isnan(y), out=np.zeros(y.shape)).sum(axis=1))

        noise = self._source.problem.noise if self._source else Noise(self._options[0])
        return noise.criterion(self.rss, self._points, log_sigma) + 2 * (self._points - self.dof)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """For each curve, a row (lower, upper) for each parameter."""
        reach = np.where(self.stderr > 0, self._quantile(level)[..., None], 0) * self.stderr
        return np.stack([self.params - reach, self.params + reach], axis=-1)

    def derive(self, function: Callable[..., Any], level: float = 0.95) -> derived.Derived:
        """For each curve, the `value`, `stderr` and `interval` of a function that takes parameters by name."""
        source = self._asked()
        if not (fitted := ~np.isnan(source.column("rss"))).any():
            raise ValueError("no curve of this batch has a fit")
        quantiles = np.broadcast_to(self._quantile(level), self.stop.shape).reshape(-1)[fitted]
        found = np.moveaxis(np.array(derived.derive(source.estimate(fitted), function, quantiles)), -1, 1)
        whole = np.full((4, fitted.size, *found.shape[2:]), np.nan)
        whole[:, fitted] = found
        value, stderr, lower, upper = map(self._shaped, whole)
        return derived.Derived(value, stderr, (lower, upper))

    def predict(self, t: Any = None) -> Array:
        """Each curve's fitted model at t, by default at its data's."""
        return self._shaped(self._asked().predict(t))

    def curve(self, index: Any) -> FitResult:
        """One curve's own result, by its position or its label. With `shared`, the other curves count in its errors."""
        return FitResult(self._asked().solution(self._labelled().place(index, self.stop.shape)))

    def plot(self, *, log: str = "", ax: Any = None) -> Any:
        """Draw the curves with their fits, and the residuals. Of more than 48, some are chosen evenly."""
        from immopt import plot

        return plot.fit(self, log=log, ax=ax)

    def _stored(self) -> tuple[Any, ...]:
        *fields, source = (getattr(self, field.name) for field in dataclasses.fields(self))
        return *fields, source and source.stored()

    @classmethod
    def _restored(cls, fields: tuple[Any, ...]) -> "BatchResult":
        result = cls(*fields)
        result._source = result._source and Source.restored(*result._source)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        known = {field.name for field in dataclasses.fields(self)}
        added = {name: value for name, value in self._attributes().items() if name not in known}
        return *stored(BatchResult, self._stored()), added or None

    def __repr__(self) -> str:
        head = printable(f"Fits of {', '.join(self.names)} to curves in the shape {self.stop.shape}")
        if isinstance(self.stop, np.ndarray):
            return "\n".join([head, *self.tally()])
        return f"{head}, not yet computed"
