"""What the fit of shared parameters does with the rows of a batch's table, a block at a time."""

import math

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.execution.chunks import COLUMNS, roots
from immopt.fitting.execution.tiles import combine
from immopt.fitting.problem.parameters.unknowns import Unknowns

_INDEPENDENT = 1e-10
# A curve that does not determine one of its own parameters still tells of the shared ones.
_INFORMATIVE = (*codes.SUCCESSES, codes.RAN_OFF)


class Layout:
    """Where things are in a row of the table."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.count = len(unknowns.names)
        self.n = unknowns.free.size
        self.own, self.shared = np.split(unknowns.free, [self.n - unknowns.shared])
        self.rss, self.dof, self.stop, self.points = (
            2 * self.count + COLUMNS.index(name) for name in ("rss", "dof", "stop", "points")
        )
        self.size = 2 * self.count + len(COLUMNS)

    def eliminate(self, rows: Array, for_errors: bool) -> tuple[Array, Array]:
        """What is left of [J r] in the shared columns, and for the errors, how the own parameters follow the shared."""
        o = self.own.size
        unknowns = self.unknowns
        triangles = rows[:, self.size + 1 :][:, : (self.n + 1) ** 2].reshape(-1, self.n + 1, self.n + 1)
        left = triangles[:, :, o:].copy()
        left[:, :o] = 0
        pressed = (rows[:, self.own] == unknowns.lower[self.own]) | (rows[:, self.own] == unknowns.upper[self.own])
        pressed = (pressed & (not for_errors)) | np.isin(self.own, unknowns.held)
        odd = (np.isinf(rows[:, self.count + self.own]) | pressed).any(axis=1)
        follow = np.zeros((len(rows), o, unknowns.shared))
        if odd.any():
            A = np.where(pressed[odd, None], 0.0, triangles[odd, :, :o])
            B = triangles[odd, :, o:]
            lengths = np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1e-300)
            shares = np.linalg.pinv(A / lengths, _INDEPENDENT) @ B
            left[odd] = B - A / lengths @ shares
            follow[odd] = shares[..., :-1] / lengths.transpose(0, 2, 1)
        if for_errors and o:
            follow[~odd] = np.linalg.solve(triangles[~odd, :o, :o], triangles[~odd, :o, o:-1])
        return left if odd.any() else left[:, o:], follow

    def reduce(self, for_errors: bool, table: Array) -> Array:
        """A block's counts of fitted and of failed curves, its sums, and its triangle."""
        rows = table.reshape(-1, table.shape[-1])
        stopped = (rows[:, self.stop] == codes.CALLBACK).any()
        rows = rows[~np.isnan(rows[:, self.rss])]
        failed = np.count_nonzero(~np.isin(rows[:, self.stop], _INFORMATIVE))
        sums = rows[:, [self.rss, self.dof, self.points]].sum(axis=0)
        triangle = combine(self.eliminate(rows, for_errors)[0])
        return np.array([stopped, len(rows), failed, *sums, rows[:, self.size] @ rows[:, self.size], *triangle.flat])

    def starts(self, x: Array, purge: bool, table: Array) -> Array:
        """The next pass's. A curve that is left out has NaN."""
        starts = table[..., : self.count].copy()
        starts[..., self.shared] = x
        out = ~np.isin(table[..., self.stop], _INFORMATIVE) if purge else np.isnan(table[..., self.rss])
        starts[..., self.shared[0]][out] = np.nan
        return starts

    def lost(self, starts: Array, table: Array) -> Array:
        """The starts of the curves whose model is not finite there, and NaN for the others."""
        return np.where(table[..., self.stop, None] == codes.BAD_MODEL, starts, np.nan)

    def mend(self, table: Array, found: Array) -> Array:
        return np.where(table[..., self.stop, None] == codes.BAD_MODEL, found, table)

    def merge(self, table: Array, earlier: Array) -> Array:
        """A curve that is left out keeps the stop code that it was left out for."""
        table = table.copy()
        table[..., self.stop] = np.where(
            table[..., self.stop] == codes.BAD_START, earlier[..., self.stop], table[..., self.stop]
        )
        return table

    def _joint_roots(self, rows: Array, follow: Array, root: Array, deviation: float) -> Array:
        """For each curve, the rank and the root of its covariance in the whole fit.

        The shared directions come first.
        """
        (own, rank) = roots(self.unknowns, rows)
        o = self.own.size
        k = root.shape[1]
        joint = np.zeros((len(rows), self.n, self.n))
        joint[:, :o, :k] = -follow @ root
        joint[:, o:, :k] = root
        factors = np.where(np.arange(self.n) < rank[:, None], deviation if deviation < math.inf else 0.0, 1.0)
        own = own * factors[:, None] * (np.arange(self.n) < o)[:, None]
        order = np.argsort(~own.any(axis=1) & (np.arange(self.n) >= rank[:, None]), axis=1, kind="stable")
        joint[:, :, k : k + o] = np.take_along_axis(own, order[:, None, :o], axis=2)
        return np.column_stack([rank + k, joint.reshape(len(rows), -1)])

    def finish(self, root: Array, errors: Array, deviation: float, stop: int, table: Array) -> Array:
        """Give the errors the pooled variance, and the share that comes from the shared parameters' own."""
        rows = table.reshape(-1, table.shape[-1]).copy()
        fitted = ~np.isnan(rows[:, self.rss])
        good = rows[fitted]
        follow = self.eliminate(good, True)[1]
        with np.errstate(all="ignore"):
            own = np.hypot(deviation * good[:, self.count + self.own], np.linalg.norm(follow @ root, axis=-1))
        good[:, self.count + self.own] = np.where((follow[..., np.isinf(errors)] != 0).any(axis=-1), np.inf, own)
        good[:, self.count + self.shared] = errors
        good[:, -(self.n**2) - 1 :] = self._joint_roots(good, follow, root, deviation)
        good[:, self.count + np.array(self.unknowns.held, int)] = 0.0
        if stop not in codes.SUCCESSES:
            good[:, self.stop] = stop
        rows[fitted] = good
        return rows.reshape(table.shape)
