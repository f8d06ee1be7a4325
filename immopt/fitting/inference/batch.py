"""The further questions that a batch answers when they are asked: covariances, and one curve's own solution."""

import math
from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import record
from immopt.fitting.engine.codes import MESSAGES
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.solutions import Table, is_fitted
from immopt.fitting.inference import related
from immopt.fitting.inference.building import solution_of
from immopt.fitting.inference.derived import Estimate
from immopt.fitting.inference.fits import Fits
from immopt.fitting.inference.solution import Solution
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.data.curves import in_memory

_SAME = 1e-4  # Of a sum of squares. With errors in t or a differential equation it is known to no more.


def _check_unchanged(before: Table, rss: Array) -> None:
    slack = _SAME * before["rss"] + _SAME**3 * np.nan_to_num(abs(before["total"])) + 1e-300
    if np.any((before["stop"] > 0) & ~(abs(rss - before["rss"]) <= slack)):
        raise ValueError(
            "the data or the model are no longer those that were fitted; a batch does not copy Y and sigma"
        )


def _is_at_limit(rows: Table) -> Mask:
    """Of fits that have failed: whether some parameters have errors all the same."""
    return ((0 < rows["stderr"]) & (rows["stderr"] < math.inf)).any(axis=-1)


def _detailed(fits: Fits) -> Table:
    """The rows with the roots of their covariances, which are computed now unless the fit has kept them."""
    if "root" in fits.rows.dtype.names:
        return fits.rows
    if fits.details is None:
        with np.errstate(all="ignore"), Monitor() as monitor:
            request = Request(monitor, step=Step.ERRORS, keeps_details=True)
            again = in_memory(solve(fits.for_refits(), fits.curves, request).table).reshape(-1)
            _check_unchanged(fits.rows, again["rss"])
            free = fits.problem.unknowns.free
            factors = (
                fits.rows["stderr"][:, free] / again["stderr"][:, free]
            )  # Such as Huber's, which only a fit finds.
        again["root"] *= np.where(np.isfinite(factors), factors, 1.0)[:, :, None]
        fits.details = again
    return fits.details


def covariances(fits: Fits, stderr: Array) -> Array:
    """For each curve. `stderr` has those of the model's parameters."""
    unknowns = fits.loaded().unknowns
    rows = _detailed(fits)
    slopes = np.eye(len(unknowns.names))[:, unknowns.free]
    if unknowns.relations:
        slopes = related.errors_of(unknowns, rows)[2]
    root = slopes @ np.where(related.known_columns(rows), rows["root"], 0.0)
    cov = root @ root.transpose(0, 2, 1)
    cov[np.isnan(stderr).any(axis=1)] = np.nan
    return related.with_infinities(cov, stderr)


def estimate(fits: Fits, chosen: Mask) -> Estimate:
    problem = fits.loaded()
    rows = fits.rows[chosen]
    details = _detailed(fits)[chosen]
    known = related.known_columns(details)
    root = np.where(known, details["root"], 0.0).T
    null = np.where(known, 0.0, details["root"]).T
    dof = rows["dof"] if fits.pooled is None else fits.pooled.dof
    has_errors = ((rows["stop"] > 0) | _is_at_limit(rows)) & (problem.noise.absolute | (dof > 0))
    return Estimate(problem.unknowns, rows["params"], root, null[null.any(axis=(1, 2))], has_errors)


def _without_held(solution: Solution) -> None:
    """What the batch has held is fixed for this curve."""
    unknowns = solution.problem.unknowns
    varies = ~np.isin(unknowns.free, unknowns.held)
    solution.root = solution.root[varies]
    solution.null = solution.null[varies][:, solution.null.any(axis=0)]
    if solution.slopes is not None:
        solution.slopes = solution.slopes[:, varies]
    solution.problem = solution.problem.with_unknowns(free=unknowns.free[varies], held=())


def _as_part_of_the_whole(solution: Solution, fits: Fits, k: int) -> None:
    assert fits.pooled
    solution.problem = solution.problem.with_unknowns(shared=fits.problem.unknowns.shared)
    solution.deviation = fits.pooled.deviation
    solution.freedom = fits.pooled.freedom
    solution.batch = fits
    solution.index = k


def solution(fits: Fits, k: int) -> Solution:
    """That of curve k: the batch's own row, with the residuals that one more evaluation gives."""
    row = fits.rows[k]
    if not is_fitted(row):
        raise ValueError(f"this curve has no fit. {MESSAGES[int(row['stop'])]}")
    problem = fits.loaded()
    curves = fits.curves.one(k)
    unknowns = problem.unknowns.take(fits.curves.shape, k)
    problem = replace(problem, unknowns=unknowns, y_shape=curves.Y.shape)
    at_solution = problem.local(row["params"].copy())
    if fits.pooled:  # The curve alone may not determine the shared parameters, and has only its share of the priors.
        shared = unknowns.free[-unknowns.shared :].tolist()
        noise = replace(problem.noise, absolute=True)
        at_solution = replace(
            at_solution, unknowns=replace(at_solution.unknowns.holding(*shared), priors=None), noise=noise
        )
        problem = problem.with_unknowns(priors=None)

    step = Step.REFIT if problem.noise.needs_fitting and row["stop"] > 0 else Step.ERRORS
    with np.errstate(all="ignore"), Monitor() as monitor:
        found = solve(at_solution, curves, Request(monitor, True, step, warm=True))
        if not (fits.pooled and fits.problem.unknowns.priors):
            _check_unchanged(row, found.table["rss"][0])
        own = [*record.VECTORS, *record.SUMMARY, *(("rank", "root") if fits.pooled else ())]
        for name in own:
            if name != "rss" or not fits.pooled:
                found.table[name] = row[name]
        found.problem = problem
        built = solution_of(found, curves)

    if fits.pooled:
        _as_part_of_the_whole(built, fits, k)
    if unknowns.held:
        _without_held(built)
    if built.stop < 0 and not _is_at_limit(row):
        built.stderr = np.where(built.stderr == 0, 0.0, math.inf)
        built.root = 0 * built.root
    return built
