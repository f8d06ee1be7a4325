"""Making the engine's state for a problem, and finding the compiled routines that it links."""

import functools
import importlib

import numpy as np

from immopt.compiler.jit import EPS, Routine
from immopt.fitting.engine import codes, record
from immopt.fitting.engine.loading import Batch
from immopt.fitting.execution import sigma
from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.kinds import KINDS
from immopt.models.machine import instructions

# By name, so that a fit imports only those that it uses.
_ROUTINES = {
    codes.TO_DESCENT: "fitting.engine.descent.DESCEND",
    codes.TO_MACHINE: "fitting.engine.links.MACHINE",
    codes.TO_FUNCTIONS: "fitting.engine.links.FUNCTIONS",
    codes.TO_ARRAYS: "fitting.engine.links.ARRAYS",
    codes.TO_EQUATIONS: "models.odes.integration.SOLVE",
    codes.TO_DIFFERENCES: "fitting.engine.differences.SERVE",
    codes.TO_PRIORS: "fitting.engine.priors.SERVE",
    codes.TO_DIAGNOSIS: "fitting.engine.diagnosis.EXAMINE",
    codes.TO_SEARCH: "fitting.engine.search.serving.SERVE",
    codes.TO_LIMIT: "fitting.engine.limit.EXAMINE",
}


@functools.cache
def _named(name: str) -> Routine:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f"immopt.{module}"), attribute)


def routine(link: int) -> Routine:
    return _named(_ROUTINES[link])


def all_routines() -> dict[str, Routine]:
    """Every compiled part of a fit, by a name to show."""
    names = ("fitting.engine.loop.ADVANCE", *_ROUTINES.values(), "fitting.execution.tiles.SWEEP")
    routines = {name.removeprefix("fitting.").removesuffix(".SERVE").lower(): _named(name) for name in names}
    own = {name: kind.routine for name, kind in KINDS.items() if kind.routine and "routine" in vars(kind)}
    return routines | {f"noise.{name}": found for name, found in own.items()}


def _link_at_once(s: Batch) -> None:
    """The parts that are sure to be needed. The engine asks for any other when it first calls it."""
    links = {codes.TO_DESCENT}
    if s.source == codes.DIFFERENCES:
        links.add(codes.TO_DIFFERENCES)
    for operation in set(s.program[:, 0].tolist()):
        links.add(codes.TO_MACHINE)
        if operation >= instructions.SOLVE:
            links.add(codes.TO_EQUATIONS)
        elif operation >= instructions.TAKE:
            links.add(codes.TO_ARRAYS)
        elif operation not in instructions.COMMON:
            links.add(codes.TO_FUNCTIONS)
    for link in sorted(links):
        s.links[link] = routine(link).address


def new_state(
    kind: type[Batch], problem: Problem, curves: Curves, evaluator: Evaluator, size: int, details: bool
) -> Batch:
    """For chunks of `size` curves. It has the model, and lacks all that may differ from one fit of that to the next."""
    unknowns = problem.unknowns
    priors = unknowns.priors
    n = unknowns.free.size
    rows, cells, steps = evaluator.sizes(curves, n)
    traced_sigma = sigma.trace(problem.noise, curves.points)
    sigma_cells, sigma_steps = sigma.sizes(problem.noise, traced_sigma)

    def rows_if(varies: object) -> int:
        return size if varies else 1

    s = kind(
        n=n,
        m=curves.points * curves.parts,
        cells=cells + sigma_cells,
        instructions=steps + sigma_steps,
        parameters=len(unknowns.names),
        curves=size,
        sigmas=rows_if(np.ndim(curves.sigma) > 1 or curves.masks),
        starts=rows_if(unknowns.start.ndim > 1),
        times=rows_if(curves.own_t),
        targets=rows_if(priors and priors.targets.ndim > 1),
        rows=rows,
        notes=problem.noise.notes,
        uncertain=len(curves.sigma_t),
        priors=len(priors.rows) if priors else 0,
        outputs=record.dtype(len(unknowns.names), n, details).itemsize // 8,
    )
    s.source = evaluator.source(problem)
    s.evaluation_work = evaluator.work(s.m, n)
    s.has_loss = problem.noise.routine is not None
    s.has_details = details
    s.least_precision = EPS
    s.free[:] = unknowns.free
    s.sigma[:] = 1.0
    evaluator.install(s)
    sigma.install(s, traced_sigma)
    _link_at_once(s)
    return s
