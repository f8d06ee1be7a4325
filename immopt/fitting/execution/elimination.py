"""What the fit of shared parameters does with the rows of a batch's table, a block at a time.

Each row has the triangle of its curve's [J r], with the curve's own parameters first. Eliminating those leaves what the
curve tells of the shared ones.
"""

import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.execution.solutions import Table, is_fitted, is_success
from immopt.fitting.execution.tiles import combine
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.parameters.unknowns import Unknowns

_INDEPENDENT = 1e-10


class Sums(NamedTuple):
    """Over the curves that have a fit."""

    fitted: int
    failed: int  # Among those.
    cut: int  # Curves that a callback or the time has stopped.
    rss: float
    dof: int
    freedom: float
    points: int
    squares: float  # Of the weighted data.
    triangle: Array  # In the shared parameters and r.

    @classmethod
    def of_all(cls, parts: list["Sums"]) -> "Sums":
        *numbers, triangles = zip(*parts, strict=True)
        return cls(*map(sum, numbers), combine(np.array(triangles)))  # type: ignore[call-arg, arg-type]


def _is_informative(table: Table) -> Mask:
    """A curve that does not determine one of its own parameters still tells of the shared ones."""
    return is_success(table["stop"]) | (table["stop"] == codes.RAN_OFF)


class Elimination:
    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.own, self.shared = np.split(unknowns.free, [unknowns.free.size - unknowns.shared])

    def eliminate(self, rows: Table, for_errors: bool) -> tuple[Array, Array]:
        """What is left of [J r] in the shared columns, and for the errors, how the own parameters follow the shared."""
        unknowns = self.unknowns
        count = self.own.size
        triangles = rows["triangle"]
        own = rows["params"][:, self.own]
        on_bounds = (own == unknowns.lower[self.own]) | (own == unknowns.upper[self.own])
        pinned = (on_bounds & (not for_errors)) | np.isin(self.own, unknowns.held)
        odd = (np.isinf(rows["stderr"][:, self.own]) | pinned).any(axis=1)

        follow = np.zeros((len(rows), count, self.shared.size))
        if for_errors and count:
            follow[~odd] = np.linalg.solve(triangles[~odd, :count, :count], triangles[~odd, :count, count:-1])
        if not odd.any():
            return triangles[:, count:, count:], follow

        left = triangles[:, :, count:].copy()
        left[:, :count] = 0
        A = np.where(pinned[odd, None], 0.0, triangles[odd, :, :count])
        B = triangles[odd, :, count:]
        lengths = np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1e-300)
        shares = np.linalg.pinv(A / lengths, _INDEPENDENT) @ B
        left[odd] = B - A / lengths @ shares
        follow[odd] = shares[..., :-1] / lengths.transpose(0, 2, 1)
        return left, follow

    def sums(self, for_errors: bool, table: Table) -> Sums:
        rows = table.reshape(-1)
        cut = np.count_nonzero((rows["stop"] == codes.CALLBACK) | (rows["stop"] == codes.OUT_OF_TIME))
        if not (fitted := is_fitted(rows)).all():
            rows = rows[fitted]
        return Sums(
            fitted=len(rows),
            failed=int(np.count_nonzero(~_is_informative(rows))),
            cut=int(cut),
            rss=float(rows["rss"].sum()),
            dof=int(rows["dof"].sum()),
            freedom=float(rows["freedom"].sum()),
            points=int(rows["points"].sum()),
            squares=float(np.sum(rows["size"] ** 2)),
            triangle=combine(self.eliminate(rows, for_errors)[0]),
        )

    def starts(self, x: Array, purge: bool, table: Table) -> Array:
        """The next pass's, with these shared values. A curve that is left out has NaN."""
        stays = _is_informative(table) if purge else is_fitted(table)
        is_shared = np.isin(np.arange(len(self.unknowns.names)), self.shared)
        values = np.zeros(is_shared.size)
        values[self.shared] = x
        return np.where(is_shared, np.where(stays[..., None], values, np.nan), table["params"])

    def _joint_roots(self, rows: Table, follow: Array, root: Array, deviation: float) -> Array:
        """For each curve, the root of its covariance in the whole fit. The shared directions come first."""
        n = self.unknowns.free.size
        count = self.own.size
        directions = root.shape[1]
        is_known = np.arange(n) < rows["rank"][:, None]
        own = rows["root"] * np.where(is_known, deviation if deviation < math.inf else 0.0, 1.0)[:, None]
        own[:, count:] = 0.0
        order = np.argsort(~own.any(axis=1) & ~is_known, axis=1, kind="stable")

        joint = np.zeros((len(rows), n, n))
        joint[:, :count, :directions] = -follow @ root
        joint[:, count:, :directions] = root
        joint[:, :, directions : directions + count] = np.take_along_axis(own, order[:, None, :count], axis=2)
        return joint

    def finish(self, root: Array, errors: Array, deviation: float, stop: int, table: Table) -> Table:
        """Give the errors the pooled variance, and the share that comes from the shared parameters' own."""
        table = table.copy()
        fitted = is_fitted(table)
        rows = table[fitted]
        follow = self.eliminate(rows, True)[1]
        with np.errstate(all="ignore"):
            own = np.hypot(deviation * rows["stderr"][:, self.own], np.linalg.norm(follow @ root, axis=-1))
        follows_a_lost_one = (follow[..., np.isinf(errors)] != 0).any(axis=-1)

        rows["stderr"][:, self.own] = np.where(follows_a_lost_one, np.inf, own)
        rows["stderr"][:, self.shared] = errors
        rows["stderr"][:, list(self.unknowns.held)] = 0.0
        rows["root"] = self._joint_roots(rows, follow, root, deviation)
        rows["rank"] += root.shape[1]
        if stop not in codes.SUCCESSES:
            rows["stop"] = stop
        rows["late"] += stop == codes.OUT_OF_TIME
        table[fitted] = rows
        return table


def mended(table: Table, found: Table) -> Table:
    """With the rows of `found` for the curves whose model was not finite at their start."""
    return np.where(table["stop"] == codes.BAD_MODEL, found, table)


def with_earlier_stops(table: Table, earlier: Table) -> Table:
    """A curve that is left out keeps the stop code that it was left out for."""
    left_out = table["stop"] == codes.BAD_START
    if left_out.any():
        table = table.copy()
        table["stop"][left_out] = earlier["stop"][left_out]
    return table
