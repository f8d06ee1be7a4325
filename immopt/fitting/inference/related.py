"""From what the engine has varied to the model's parameters and their errors. One code serves a fit and a batch."""

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution.solutions import Table
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.parameters.unknowns import Unknowns

ACTS = 1e-6  # Along a direction without effect on the data, terms that cancel to less than this have none here either.


def known_columns(rows: Table) -> Mask:
    """For each fit, the columns of its root that give the covariance. The data do not determine the others."""
    return np.arange(rows["root"].shape[-1]) < rows["rank"][:, None, None]


def _are_undetermined(rows: Table, slopes: Array, moves: Array) -> Mask:
    """For each fit and each related parameter."""
    root = rows["root"]
    known = known_columns(rows)
    terms = np.einsum("fpj,fjk->fpk", abs(slopes), abs(root))
    follows_a_lost_one = (~known & (abs(moves) > ACTS * terms)).any(axis=-1)
    has_no_errors = np.isinf(rows["stderr"]).any(axis=1) & ~np.where(known, root, 0).any(axis=(1, 2))
    return follows_a_lost_one | has_no_errors[:, None]


def errors_of(unknowns: Unknowns, rows: Table) -> tuple[Array, Array, Array]:
    """The parameters, their errors, and their slopes in the free ones. The first axis of all runs over the rows."""
    assert unknowns.relations
    related = list(unknowns.related)
    varied = np.ascontiguousarray(rows["params"].T)
    stderr = rows["stderr"].copy()
    slopes = unknowns.relations.slopes(varied, stderr.T, unknowns.lower, unknowns.upper)
    slopes = np.moveaxis(slopes[:, unknowns.free], -1, 0)

    with np.errstate(all="ignore"):
        own = slopes[:, related]
        moves = np.einsum("fpj,fjk->fpk", own, rows["root"])
        errors = np.sqrt(np.einsum("fpk,fpk->fp", moves, np.where(known_columns(rows), moves, 0.0)))
        if not np.isfinite(stderr).all():
            odd = ~np.isfinite(stderr).all(axis=1)
            errors[odd] = np.where(_are_undetermined(rows[odd], own[odd], moves[odd]), np.inf, errors[odd])
    stderr[:, related] = errors
    params = unknowns.relations.values(varied).T
    return params, np.where(np.isnan(params), np.nan, stderr), slopes


def published(unknowns: Unknowns, table: Table) -> Table:
    """A table with the model's own parameters and errors, and the stop codes."""
    if not unknowns.relations:
        return table
    vector = (len(unknowns.names),)
    rows = np.empty(table.size, [("params", float, vector), ("stderr", float, vector), ("stop", np.int32)])
    rows["stop"] = table["stop"].reshape(-1)
    if table.size:
        rows["params"], rows["stderr"], _ = errors_of(unknowns, table.reshape(-1))
    return rows.reshape(table.shape)


def with_infinities(cov: Array, stderr: Array) -> Array:
    """The rows and columns of parameters that are not determined are infinite, but where they meet a fixed one."""
    lost = np.isinf(stderr)
    varies = stderr != 0
    return np.where((lost[..., None] & varies[..., None, :]) | (varies[..., None] & lost[..., None, :]), np.inf, cov)
