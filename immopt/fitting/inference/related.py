"""From what the engine has varied to the model's parameters and their errors. One code serves a fit and a batch."""

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.problem.parameters.unknowns import Unknowns

_ACTS = 1e-6  # Along a direction without effect on the data, terms that cancel to less than this have none here either.


def published(unknowns: Unknowns, varied: Array, errors: Array, root: Array, rank: Array) -> tuple[Array, Array, Array]:
    """The parameters, their errors, and their slopes in the free ones. The first axis of all runs over fits.

    Of the columns of `root`, the first `rank` give the covariance, and the data do not determine the others.
    """
    assert unknowns.relations
    related = list(unknowns.related)
    stderr = errors.copy()
    slopes = unknowns.relations.slopes(varied.T, errors.T, unknowns.lower, unknowns.upper)[:, unknowns.free]
    with np.errstate(all="ignore"):
        moves = np.einsum("pjf,fjk->fpk", slopes[related], root)
        known = np.arange(root.shape[-1]) < rank[:, None, None]
        stderr[:, related] = np.sqrt(np.einsum("fpk,fpk->fp", moves, np.where(known, moves, 0.0)))
        if (odd := np.flatnonzero(~np.isfinite(errors).all(axis=1))).size:
            terms = np.einsum("pjf,fjk->fpk", abs(slopes[related][..., odd]), abs(root[odd]))
            lost = (~known[odd] & (abs(moves[odd]) > _ACTS * terms)).any(axis=-1)
            lost |= np.isinf(errors[odd]).any(axis=1, keepdims=True) & ~np.where(known[odd], root[odd], 0).any(
                axis=(1, 2)
            ).reshape(-1, 1)
            stderr[odd[:, None], related] = np.where(lost, np.inf, stderr[odd[:, None], related])
    params = unknowns.public(varied)
    return params, np.where(np.isnan(params), np.nan, stderr), np.moveaxis(slopes, -1, 0)


def with_infinities(cov: Array, stderr: Array) -> Array:
    """The rows and columns of parameters that are not determined are infinite, but where they meet a fixed one."""
    lost = np.isinf(stderr)
    varies = stderr != 0
    return np.where((lost[..., None] & varies[..., None, :]) | (varies[..., None] & lost[..., None, :]), np.inf, cov)
