"""What a batch was fitted to, from which it answers further questions when they are asked.

The data are referred to and not copied, and a covariance is computed only on demand, so a large batch costs no more.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import MESSAGES
from immopt.fitting.execution import lazy
from immopt.fitting.execution.chunks import COLUMNS, roots, solve_many
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.layout import Layout
from immopt.fitting.execution.progress import Progress
from immopt.fitting.execution.worker import Worker
from immopt.fitting.inference import bands, related
from immopt.fitting.inference.derived import Estimate
from immopt.fitting.inference.solution import Solution
from immopt.fitting.inference.solving import solve
from immopt.fitting.problem.data.arrays import is_lazy
from immopt.fitting.problem.data.curves import Curves, rows
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.parameters.priors import Priors
from immopt.stored import schema

_SAME = 1e-4  # Of a sum of squares. With errors in t or a differential equation it is known to no more.
_CHANGED = "the data or the model are no longer those that were fitted; a batch does not copy Y and sigma"


def _stay(worker: Worker) -> None:
    worker.s.warm = True
    worker.s.trials = 0


def _refit(worker: Worker) -> None:
    worker.s.warm = True


@dataclasses.dataclass(eq=False)
class Source:
    problem: Problem
    curves: Curves
    table: Any  # As the engine left it.
    pooled: Any = None  # With shared parameters: the standard deviation, its degrees of freedom, and their root.

    @functools.cached_property
    def rows(self) -> Array:
        return np.asarray(self.table).reshape(-1, self.table.shape[-1])

    @property
    def varied(self) -> Array:
        return self.rows[:, : len(self.problem.unknowns.names)]

    def column(self, name: str) -> Array:
        return self.rows[:, 2 * self.varied.shape[1] + COLUMNS.index(name)]

    def _from_the_solutions(self) -> Problem:
        self.problem = problem = self.problem.loaded()
        unknowns = problem.unknowns._replace(start=self.varied.reshape(*self.table.shape[:-1], -1), unstarted=())
        return problem._replace(unknowns=unknowns, options=problem.options._replace(search=False))

    def _check(self, rss: Any, chosen: Any = slice(None)) -> None:
        before = self.column("rss")[chosen]
        total = np.nan_to_num(abs(self.column("total")[chosen]))
        if np.any(
            (self.column("stop")[chosen] > 0) & ~(abs(rss - before) <= _SAME * before + _SAME**3 * total + 1e-300)
        ):
            raise ValueError(_CHANGED)

    @functools.cached_property
    def roots(self) -> tuple[Array, Array]:
        """Of the free parameters' covariance for each curve, and the number of columns that count."""
        unknowns = self.problem.unknowns
        count = self.varied.shape[1]
        if self.problem.keeps_details:
            return roots(unknowns, self.rows)
        problem = self._from_the_solutions()._replace(details=True)
        if is_lazy(self.curves.Y):
            again = np.asarray(lazy.table(problem, self.curves, None, _stay)).reshape(len(self.rows), -1)
        else:
            with np.errstate(all="ignore"):
                job = Job(problem, self.curves)
            job.configure = _stay
            again = solve_many(job, None, Progress(job.count))
        self._check(again[:, 2 * count])
        (root, rank) = roots(unknowns, again)
        errors = count + unknowns.free
        with np.errstate(all="ignore"):
            factors = self.rows[:, errors] / again[:, errors]  # Such as Huber's, which only a whole fit finds.
        return root * np.where(np.isfinite(factors), factors, 1.0)[:, :, None], rank

    def covariances(self, stderr: Array) -> Array:
        unknowns = self.problem.loaded().unknowns
        (root, rank) = self.roots
        count = self.varied.shape[1]
        slopes = np.eye(count)[:, unknowns.free]
        if unknowns.relations:
            slopes = related.published(unknowns, self.varied, self.rows[:, count : 2 * count], root, rank)[2]
        root = slopes @ np.where(np.arange(root.shape[-1]) < rank[:, None, None], root, 0.0)
        cov = np.where(np.isnan(stderr).any(axis=1).reshape(-1, 1, 1), np.nan, root @ root.transpose(0, 2, 1))
        return related.with_infinities(cov, stderr)

    def estimate(self, chosen: Any) -> Estimate:
        unknowns = self.problem.loaded().unknowns
        (root, rank) = self.roots
        varied = self.varied[chosen]
        free = unknowns.free
        counts = np.arange(root.shape[-1]) < rank[chosen, None, None]

        def named(x: Array) -> dict[str, Any]:
            values = varied.copy()
            values[:, free] = x.T
            return dict(zip(unknowns.names, unknowns.public(values).T, strict=True))

        null = np.where(counts, 0.0, root[chosen]).T
        known = (self.column("stop")[chosen] > 0) & (self.problem.noise.absolute | (self.dof()[chosen] > 0))
        limits = unknowns.lower[free, None], unknowns.upper[free, None]
        return Estimate(
            varied[:, free].T, np.where(counts, root[chosen], 0.0).T, null[null.any(axis=(1, 2))], known, *limits, named
        )

    def dof(self) -> Array:
        """Of each curve's estimate of the noise."""
        if self.pooled is None:
            return self.column("dof")
        return np.full(len(self.rows), self.pooled[1])

    def _others(self, k: int, priors: Priors | None) -> Priors:
        """What the other curves tell of the shared parameters, as priors. With them this curve is at its minimum."""
        unknowns = self.problem.unknowns
        (deviation, _, root) = self.pooled
        layout = Layout(unknowns)
        sizes = np.linalg.norm(root, axis=1) + 1e-300
        own = layout.eliminate(self.rows[k : k + 1], True)[0][0] / deviation
        if priors:  # This curve's share of a prior on shared parameters stays with it.
            split = ~priors.rows[:, [*layout.own, *unknowns.related]].any(axis=1)
            shares = np.where(split, len(self.rows) ** -0.5, 1.0)
            priors = Priors(priors.rows * shares[:, None], priors.targets * shares, deviation)
        whole = np.linalg.pinv(root / sizes[:, None])
        part = own[:, :-1] * sizes
        values, vectors = np.linalg.eigh(whole.T @ whole - part.T @ part)
        found = (np.sqrt(np.maximum(values, 0)) * vectors).T
        held = np.isin(self.varied[k, layout.shared], [unknowns.lower[layout.shared], unknowns.upper[layout.shared]])
        misses = np.linalg.lstsq(found.T, -part.T @ own[:, -1] * ~held, 1e-7)[0]
        wide = np.zeros((len(found), len(unknowns.names)))
        wide[:, layout.shared] = found / sizes
        priors = priors or Priors(wide[:0], np.empty(0), deviation)
        return Priors(np.vstack([priors.rows, wide]), np.r_[priors.targets, wide @ self.varied[k] - misses], deviation)

    def solution(self, k: int) -> Solution:
        """That of curve k."""
        problem = self._from_the_solutions()
        stop = int(self.column("stop")[k])
        if np.isnan(self.column("rss")[k]):
            raise ValueError(f"this curve has no fit. {MESSAGES[stop]}")
        unknowns = problem.unknowns
        curves = self.curves.one(k)
        priors = problem.unknowns.priors
        if priors:
            priors = priors._replace(
                targets=rows(priors.targets, (*self.table.shape[:-1], len(priors.rows)), k, k + 1)[0]
            )
        if self.pooled and stop > 0:
            priors = self._others(k, priors)
        free = np.array([j for j in unknowns.free if j not in unknowns.held])
        unknowns = unknowns._replace(start=self.varied[k].copy(), free=free, held=(), shared=0, priors=priors)
        with np.errstate(all="ignore"):
            again = _refit if getattr(problem.noise, "gamma", None) == 0 and stop > 0 else _stay
            found = solve(problem._replace(unknowns=unknowns, y_shape=curves.Y.shape), curves, configure=again)
        if self.pooled:
            found.rss = found.misfit or found.rss
            found.dof = int(self.column("dof")[k])
            found.pooled_dof = self.pooled[1]
        if not (self.pooled and problem.unknowns.priors):
            self._check(found.rss, k)
        found.stop, found.iterations, found.evaluations = (
            stop,
            *(int(self.column(n)[k]) for n in ("iterations", "evaluations")),
        )
        if stop < 0:
            found.stderr = np.where(found.stderr == 0, 0.0, math.inf)
            found.root = 0 * found.root
        return found

    def predict(self, t: Any) -> Array:
        """With a row for each curve. The model gets all curves at once if it gives the same values so."""
        problem = self.problem.loaded()
        fitted = np.flatnonzero(~np.isnan(self.column("rss")))
        curves = self.curves
        if not fitted.size:
            raise ValueError("no curve of this batch has a fit")
        solution = self.solution(fitted[0])
        if t is None and curves.own_t:
            own = np.moveaxis(curves.side_by_side(tuple(map(_in_memory, curves.own_t)), 0, curves.count), 1, 0)
            where = bands.Placement(curves.t_from(own[:, fitted]), lambda values: values)
        else:
            where = bands.placed(solution, curves.shared_t if t is None else t)

        def alone(place: int) -> Any:
            parameters = self.varied[fitted[place]]
            if not curves.own_t or t is not None:
                return where.pick(
                    np.broadcast_to(
                        values := problem.values(where.t, parameters), values.shape or np.shape(where.t)[-1:]
                    )
                )
            at = where.t[..., place, :]
            present = ~np.isnan(np.atleast_2d(at)).any(axis=0)
            values = np.full(curves.points, np.nan, solution.residuals.dtype)
            values[present] = problem.values(at[..., present], parameters)
            return values

        tried = [0, fitted.size // 2, fitted.size - 1]
        expected = np.array([alone(place) for place in tried])
        with np.errstate(all="ignore"):
            try:
                values: Any = np.asarray(
                    getattr(problem.model, "py_func", problem.model)(where.t, *self.varied[fitted].T[:, :, None])
                )
                values = values.reshape(fitted.size, *expected.shape[1:])
                if not np.allclose(values[tried], expected, 1e-10, 0, equal_nan=True):
                    values = None
            except Exception as error:
                absorb(error)
                values = None
            whole = np.full((len(self.rows), *expected.shape[1:]), np.nan, np.result_type(expected, float))
            whole[fitted] = [alone(place) for place in range(fitted.size)] if values is None else values
        return whole

    def data(self) -> tuple[Any, Any, Any]:
        """y, sigma and the fitted values, with a row for each curve. y is NaN where a point is left out."""
        curves = self.curves
        fields: dict[str, Any] = {name: tuple(map(_in_memory, getattr(curves, name))) for name in ("own_t", "sigma_t")}
        curves = dataclasses.replace(curves, Y=_in_memory(curves.Y), sigma=_in_memory(curves.sigma), **fields)
        Y, sigma, _ = curves.chunk(0, curves.count)
        return Y if sigma is None else np.where(np.isinf(sigma), np.nan, Y), sigma, self.predict(None)

    def stored(self) -> Any:
        """As plain data, or None if the data are too large to be in memory."""
        curves = self.curves
        if is_lazy(curves.Y) or isinstance(curves.Y, np.memmap):
            return None
        fields = {name: getattr(curves, name) for name in schema.CURVES}
        fields["whitening"] = curves.whitening and tuple(curves.whitening)
        return self.problem.stored(), fields, self.table, self.pooled

    @classmethod
    def restored(cls, problem: Any, fields: dict[str, Any], table: Any, pooled: Any) -> "Source":
        whitening = fields["whitening"] and Whitening(*fields["whitening"])
        fields = fields | {"whitening": whitening}
        return cls(Problem.restored(problem), Curves(**fields), table, pooled)


def _in_memory(array: Any) -> Any:
    return array.compute() if is_lazy(array) else array
