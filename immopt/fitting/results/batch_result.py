"""What `fit_many` returns."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from immopt.compiler.jit import Array
from immopt.fitting.batches.chunks import COLUMNS
from immopt.fitting.batches.shared import Pooled
from immopt.fitting.engine.state import MESSAGES, SUCCESSES
from immopt.fitting.noise.normal import Noise
from immopt.fitting.results import report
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

    _fields = ("names", "success", "shared", "pooled_rss", "pooled_dof")

    @classmethod
    def unpack(cls, names: tuple[str, ...], table: Any) -> "BatchResult":
        """From an array whose last axis holds the parameters, their errors, `rss`, and the next four fields."""
        n = len(names)
        counts = (table[..., 2 * n + k].astype(np.int32) for k in range(1, 5))
        return cls(names, table[..., :n], table[..., n : 2 * n], table[..., 2 * n], *counts)

    @classmethod
    def _of_table(cls, names: tuple[str, ...], table: Any, noise: Noise, pooled: Pooled | None) -> "BatchResult":
        result = cls.unpack(names, table)
        column = {name: table[..., 2 * len(names) + k] for k, name in enumerate(COLUMNS)}
        result.reached, result.ambiguous = column["reached"].astype(np.int32), column["ambiguous"] != 0
        result._points, result._total = column["points"], column["total"]
        result._options = noise.absolute, noise.name == "poisson", noise.keyword == "huber"
        if pooled:
            result.shared, result.pooled_rss, result.pooled_dof = pooled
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

        known = self._options[0] and not self._options[2]
        return chdtrc(np.where(self.dof > 0, self.dof, np.nan), self.rss) if known else self.rss * np.nan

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

        return BatchResult(*dask.compute(*self._stored(), **keywords))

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
        return self if isinstance(self.stop, np.ndarray | np.generic) else self.compute()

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
        pandas, shape = report.pandas(), self.stop.shape
        index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        return pandas.DataFrame({name: np.ravel(column) for name, column in self._computed()._columns().items()}, index)

    def _stored(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def __reduce__(self) -> tuple[Any, ...]:
        known = {field.name for field in dataclasses.fields(self)}
        added = {name: value for name, value in self._attributes().items() if name not in known}
        return *stored(BatchResult, self._stored()), added or None

    def __repr__(self) -> str:
        head = f"Fits of {', '.join(self.names)} to curves in the shape {self.stop.shape}"
        return "\n".join([head, *self.tally()]) if isinstance(self.stop, np.ndarray) else f"{head}, not yet computed"
