"""What `fit_many` returns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from immopt.base.printing import printable
from immopt.base.quantiles import quantile, quantiles
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import CALLBACK, MESSAGES, SUCCESSES
from immopt.fitting.execution import lazy, watchdog
from immopt.fitting.execution.solutions import is_fitted, is_success
from immopt.fitting.inference import adequacy, batch, derived, predictions, profiles, related, storing
from immopt.fitting.inference.fits import Fits
from immopt.fitting.problem.data.arrays import Mask, Predictors, is_lazy
from immopt.fitting.problem.data.labels import Labels
from immopt.fitting.problem.noise.normal import Noise, PerFit
from immopt.fitting.results import report
from immopt.fitting.results.basis_results import result_of
from immopt.fitting.results.fit_result import FitResult
from immopt.stored import schema
from immopt.stored.records import Record, stored

_COUNTS = ("dof", "stop", "evaluations", "iterations", "reached")


@dataclasses.dataclass(repr=False)
class BatchResult(Record):
    """Arrays with the leading shape of Y. ``result["k"]`` is the map of one parameter.

    Attributes
    ----------
    names : tuple of str
    params, stderr : array
        With a last axis over the parameters. NaN for a curve that could not be started.
    rss, dof, stop, evaluations, iterations, success, r_squared, residual_std, chi2_pvalue : array
    aic, cov, dispersion : array
        Computed when they are asked for.
    reached, ambiguous : array
        The search's local fits that reached the minimum, and whether there is a rival: a clearly different curve that
        fits about as well, or much better. `curve` has its parameters.
    unsettled, timed_out : array
        Whether a better fit may exist, since a pattern is left that the budget did not reach to; or since time ran out.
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
    reached: PerFit = 0
    ambiguous: PerFit = False
    _points: PerFit = 0
    _total: PerFit = math.nan  # The misfit of the best constant.
    _options: tuple[bool, bool, bool] = (False, False, False)  # Whether the noise is known, Poisson's, and Huber's.
    shared: tuple[str, ...] = ()
    pooled_rss: float | None = None
    pooled_dof: int | None = None
    _labels: Any = None  # The fields of `Labels`.
    unsettled: PerFit = False
    timed_out: PerFit = False
    _freedom: PerFit | None = None  # Of the noise's estimate, if priors make that differ from the degrees of freedom.
    _source: Fits | None = None

    _fields = ("names", "success", "shared", "pooled_rss", "pooled_dof")

    @classmethod
    def unpack(cls, names: tuple[str, ...], table: Any) -> "BatchResult":
        """From an array whose last axis holds the parameters, their errors, `rss`, and the next four fields."""
        n = len(names)
        counts = (table[..., 2 * n + k].astype(np.int32) for k in range(1, 5))
        return cls(names, table[..., :n], table[..., n : 2 * n], table[..., 2 * n], *counts)

    @classmethod
    def _of(cls, fits: Fits) -> "BatchResult":
        unknowns = fits.problem.unknowns
        noise = fits.problem.noise
        table = public = fits.table
        if unknowns.relations:
            public = lazy.blockwise(functools.partial(related.published, unknowns), table)

        def column(name: str, kind: type) -> Any:
            return table[name] if table.dtype[name] == kind else table[name].astype(kind)

        result = cls(
            unknowns.names,
            public["params"],
            public["stderr"],
            table["rss"],
            **{name: column(name, np.int32) for name in _COUNTS},
            ambiguous=column("ambiguous", bool),
            unsettled=column("unsettled", bool) | column("unfinished", bool),
            timed_out=column("late", bool),
            _points=table["points"],
            _total=table["total"],
            _options=(noise.absolute, noise.name == "poisson", noise.huber is not None),
            _source=fits,
        )
        if fits.pooled:
            result.shared = tuple(unknowns.names[j] for j in unknowns.free[-unknowns.shared :])
            result.pooled_rss = fits.pooled.rss
            result.pooled_dof = fits.pooled.dof
        if unknowns.priors:
            result._freedom = fits.pooled.freedom if fits.pooled else table["freedom"]
        return result

    def _warn(self, error: Exception | None = None, overruns: int = 0) -> None:
        """Once, of all that needs care."""
        notes = []
        success = self.success

        def counted(flags: Mask) -> str:
            return f"{np.count_nonzero(flags):,} of {self.stop.size:,}"

        if (failed := ~success & (self.stop != CALLBACK)).any():
            first = f" (the first was {error!r})" if error else ""
            notes.append(f"{counted(failed)} curves failed. {'. '.join(self.tally(True))}{first}")
        if np.isinf(self.stderr).any() and (loose := success & np.isinf(self.stderr).any(axis=-1)).any():
            notes.append(f"{counted(loose)} curves leave a parameter undetermined, with an infinite error")
        if self._source and self.ambiguous.any():
            is_beaten = self._source.rows["rival_share"].reshape(self.stop.shape) < 1
            if (beaten := success & self.ambiguous & is_beaten).any():
                notes.append(f"For {counted(beaten)} another start gives a much better fit; see `ambiguous`")
            if (matched := success & self.ambiguous & ~is_beaten).any():
                notes.append(f"For {counted(matched)} a clearly different curve fits about as well; see `ambiguous`")
        if (unsettled := success & self.unsettled).any():
            notes.append(
                f"{counted(unsettled)} leave a pattern, and may have a better fit; see `unsettled`, and fit them alone"
            )
        if (late := success & self.timed_out).any():
            notes.append(f"For {counted(late)} time ran out before the search had ended; see `timed_out`")
        if overruns:
            notes.append(watchdog.in_words(overruns))
        if notes:
            warn(f"fit_many: {'. '.join(notes)}")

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

        fits = self._source
        if fits and fits.problem.noise.misfit == "deviance":
            data = functools.partial(predictions.fitted_data, fits)
            return self._shaped(fits.problem.noise.pvalue(fits.rows["rss"], fits.rows["dof"], data))
        is_known, _, is_robust = self._options
        if is_robust or not is_known:
            return self.rss * np.nan
        return chdtrc(np.where(self.dof > 0, self.dof, np.nan), self.rss)

    @property
    def messages(self) -> dict[int, str]:
        return dict(MESSAGES)

    @property
    def success(self) -> NDArray[np.bool_]:
        return is_success(self.stop)

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; they are {', '.join(self.names)}")
        return self.params[..., self.names.index(name)]

    def compute(self, **keywords: Any) -> "BatchResult":
        """For Dask input, all the arrays in memory, from one pass over the curves. It warns as `fit_many` does."""
        result = self._computed(**keywords)
        if result is not self and result._source:
            result._warn()
        return result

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
            label = f"{name}_" if name in self.names else name
            columns[label] = getattr(self, name)
        return columns

    def _computed(self, **keywords: Any) -> "BatchResult":
        if not is_lazy(self.stop):
            return self
        import dask

        fits = self._source
        names = [name for name in schema.BATCH if is_lazy(getattr(self, name))]
        table, *arrays = dask.compute(fits and fits.table, *(getattr(self, name) for name in names), **keywords)
        computed = dict(zip(names, arrays, strict=True))
        return dataclasses.replace(self, **computed, _source=fits and dataclasses.replace(fits, table=table))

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

    def _asked(self) -> Fits:
        if self._source is None:
            raise ValueError("this batch was stored without its data, so it cannot answer that; fit it again")
        return self._source

    def _shaped(self, rows: Array) -> Array:
        return rows.reshape(self.stop.shape + rows.shape[1:])

    def _quantile(self, level: float) -> Array:
        dof = np.asarray(next(dof for dof in (self._freedom, self.pooled_dof, self.dof) if dof is not None))
        if self._options[0]:
            return np.full(dof.shape, quantile(level, np.inf))
        values, places = np.unique(dof, return_inverse=True)
        return quantiles(level, values)[places].reshape(dof.shape)

    @property
    def cov(self) -> Array:
        stderr = np.asarray(self.stderr).reshape(-1, len(self.names))
        return self._shaped(batch.covariances(self._asked(), stderr))

    @property
    def aic(self) -> Array:
        noise = self._source.problem.noise if self._source else Noise(self._options[0])
        if noise.follows_the_model:
            noise = self._asked().loaded().noise
        rss, points = np.ravel(self.rss), np.ravel(self._points)
        misfit = noise.criteria(rss, points, lambda: predictions.fitted_data(self._asked()))
        return self._shaped(misfit) + 2 * (self._points - self.dof)

    @property
    def dispersion(self) -> Array:
        if self.pooled_rss is not None and not self._options[0]:
            return self._asked().pooled.deviation ** 2 + 0 * self.rss  # type: ignore[union-attr]
        if self._source and self._source.problem.noise.misfit == "deviance":
            fits = self._source
            data = functools.partial(predictions.fitted_data, fits)
            return self._shaped(fits.problem.noise.dispersion(fits.rows["rss"], fits.rows["dof"], data))
        return 1 + 0 * self.rss if self._options[0] else self.residual_std**2

    def confidence_intervals(
        self, level: float = 0.95, method: str = "linear", *, progress: bool | None = None
    ) -> Array:
        """For each curve, a row (lower, upper) for each parameter: from the linearized model, or from its "profile"."""
        if profiles.is_asked(method):
            return self._shaped(profiles.of_batch(self._asked(), level, progress))
        reach = np.where(self.stderr > 0, self._quantile(level)[..., None], 0) * self.stderr
        return np.stack([self.params - reach, self.params + reach], axis=-1)

    def derive(self, function: Callable[..., Any], level: float = 0.95) -> derived.Derived:
        """For each curve, the `value`, `stderr` and `interval` of a function that takes parameters by name."""
        source = self._asked()
        if not (fitted := is_fitted(source.rows)).any():
            raise ValueError("no curve of this batch has a fit")
        reach = np.broadcast_to(self._quantile(level), self.stop.shape).reshape(-1)[fitted]
        found = np.array(derived.derive(batch.estimate(source, fitted), function, lambda slopes: reach))
        found = np.moveaxis(found, -1, 1)
        whole = np.full((4, fitted.size, *found.shape[2:]), np.nan)
        whole[:, fitted] = found
        value, stderr, lower, upper = map(self._shaped, whole)
        return derived.Derived(value, stderr, (lower, upper))

    def predict(self, t: Predictors = None) -> Array:
        """Each curve's fitted model at t, by default at its data's."""
        return self._shaped(predictions.predict(self._asked(), t))

    def curve(self, index: Any) -> FitResult:
        """One curve's own result, by its position or its label. With `shared`, the other curves count in its errors."""
        return result_of(batch.solution(self._asked(), self._labelled().place(index, self.stop.shape)))

    def plot(self, *, log: str = "", ax: Any = None, label: str | None = None) -> Any:
        """Draw the curves with their fits, and the residuals. Of more than 48, some are chosen evenly."""
        from immopt import plot

        return plot.fit(self, log=log, ax=ax, label=label)

    def _stored(self) -> tuple[object, ...]:
        fields = [getattr(self, name) for name in schema.BATCH[:-1]]
        return *fields, self._source and storing.stored_fits(self._source)

    @classmethod
    def _restored(cls, fields: tuple[Any, ...]) -> "BatchResult":
        """An earlier format has fewer fields."""
        named = dict(zip(schema.BATCH, fields, strict=False))
        if named.get("_source"):
            named["_source"] = storing.restored_fits(named["_source"])
        return cls(**named)

    def __reduce__(self) -> tuple[Any, ...]:
        known = {field.name for field in dataclasses.fields(self)}
        added = {name: value for name, value in self._attributes().items() if name not in known}
        return *stored(BatchResult, self._stored()), added or None

    def _remarks(self) -> list[str]:
        if not (self.shared and self._source):
            return []
        return adequacy.disagreement(adequacy.agreement_of_curves(self._source), "curves")

    def __repr__(self) -> str:
        head = printable(f"Fits of {', '.join(self.names)} to curves in the shape {self.stop.shape}")
        if isinstance(self.stop, np.ndarray):
            return "\n".join([head, *self.tally(), *self._remarks()])
        return f"{head}, not yet computed"
