"""Making the engine's state for a problem, and finding the compiled routines that it links."""

import functools
import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import EPS, Routine
from immopt.compiler.lanes import WIDTH
from immopt.fitting.engine import codes
from immopt.fitting.engine.convergence import trial_factor
from immopt.fitting.engine.loop import Batch
from immopt.fitting.engine.search.state import ALWAYS, IF_NEEDED, NEVER
from immopt.fitting.execution import sigma
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.kinds import KINDS
from immopt.models import sums
from immopt.models.machine import instructions
from immopt.models.machine.program import Program
from immopt.models.terms import Terms

# Times the `trial_factor`: if a search may follow, and if none may.
_FIRST_TRIALS = 100
_ONLY_TRIALS = 800
SCALE_ROWS = 3  # Predictors from which a model that is not traced gets its scales.
ROUTINES = {
    codes.TO_DESCENT: "fitting.engine.descent.DESCEND",
    codes.TO_MACHINE: "fitting.engine.links.MACHINE",
    codes.TO_FUNCTIONS: "fitting.engine.links.FUNCTIONS",
    codes.TO_ARRAYS: "fitting.engine.links.ARRAYS",
    codes.TO_EQUATIONS: "models.odes.integration.SOLVE",
    codes.TO_DIFFERENCES: "fitting.engine.differences.SERVE",
    codes.TO_PRIORS: "fitting.engine.priors.SERVE",
    codes.TO_DIAGNOSIS: "fitting.engine.diagnosis.EXAMINE",
    codes.TO_SEARCH: "fitting.engine.search.policy.SERVE",
}
_SETTINGS = Batch.positions(
    tuple("source absolute tolx maxeval omit mode given thorough trials has_loss least_precision countdown".split())
)
_STAGES = Batch.positions(("setup_end", "values_end", "linear_end", "slopes_end", "first_row", "has_no_edges"))


@functools.cache
def routine(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f"immopt.{module}"), attribute)


def all_routines() -> dict[str, Routine]:
    """Every compiled part of a fit, by a name to show."""
    names = ("fitting.engine.loop.ADVANCE", *ROUTINES.values(), "fitting.execution.tiles.SWEEP")
    routines = {name.removeprefix("fitting.").removesuffix(".SERVE").lower(): routine(name) for name in names}
    return routines | {f"noise.{name}": kind.routine for name, kind in KINDS.items()}


def link(s: Batch, to: int) -> None:
    """Let the engine reach one of the `ROUTINES`, which is compiled or loaded now."""
    s.links[to] = routine(ROUTINES[to]).address


class Evaluator(NamedTuple):
    """How the model is run: traced, with these inputs, through an adapter, or else by Python."""

    program: Program | None = None
    scalars: Any = ()
    rows: Any = ()
    adapter: Any = None
    confirmed: Any = None  # For a kept trace, a list that is empty until a fit has confirmed it.

    def is_open_to(self, t: Any) -> bool:
        """Whether the traced model takes this t as its first row, and so would take any other."""
        return bool(self.rows) and self.rows[0] is t


def like_terms(problem: Problem, evaluator: Evaluator) -> sums.Sum | None:
    """Those that the trace shows, or that `terms` has made. Positions are among the free parameters."""
    model = problem.given
    unknowns = problem.unknowns
    if evaluator.program:
        return sums.find(evaluator.program)
    if not isinstance(model, Terms) or len(model.places) < 2 or unknowns.related or problem.options.jac:
        return None
    free = unknowns.free.tolist()
    own = np.arange(len(model.places) * len(model.own)).reshape(len(model.places), -1)
    varies = np.isin(own, free)
    if (varies != varies[0]).any() or not varies.any() or np.ptp(unknowns.constants[own[:, ~varies[0]]], axis=0).any():
        return None
    common = tuple(free.index(j) for j in model.places[0] if j >= own.size and j in free)
    return sums.Sum(tuple(tuple(map(free.index, row)) for row in own[:, varies[0]].tolist()), common, {})


def _allocate(
    kind: type[Batch], problem: Problem, curves: Curves, evaluator: Evaluator, size: int, side: Program | None
) -> Batch:
    unknowns = problem.unknowns
    program = evaluator.program
    adapter = evaluator.adapter
    n = unknowns.free.size
    own = len(curves.own_t)
    rows = own or (curves.shared_t.size // curves.points if adapter else 0)
    sigma_varies = size > 1 and (np.ndim(curves.sigma) > 1 or bool(curves.masks))
    spare = sigma.UNTRACED_CELLS * hasattr(problem.noise, "function")
    return kind(
        n=n,
        m=curves.points * curves.parts,
        cells=(program.cells if program else n + 1 + max(rows, SCALE_ROWS)) + (side.cells if side else spare),
        instructions=sum(len(part.instructions) for part in (program, side) if part),
        parameters=len(unknowns.names),
        curves=size,
        sigmas=size if sigma_varies else 1,
        starts=size if unknowns.start.ndim > 1 else 1,
        times=size if own else 1,
        rows=rows,
        notes=problem.noise.notes,
        uncertain=len(curves.sigma_t),
        priors=len(unknowns.priors.rows) if unknowns.priors else 0,
        targets=size if unknowns.priors and unknowns.priors.targets.ndim > 1 else 1,
        details=problem.keeps_details,
    )


def _install_equations(s: Batch, program: Program, scalars: Any) -> None:
    """The model is as precise as their tolerance, and so no fit can be more."""
    from immopt.models.odes import system
    from immopt.models.odes.state import RTOL

    integrators = vars(s)["integrators"] = [system.integrator(equation, s.cells) for equation in program.equations]
    for equation, integrator in zip(program.equations, integrators, strict=True):
        s.program[(s.program[:, 0] >= instructions.SOLVE) & (s.program[:, 1] == equation.out), 2] = integrator.address
    s.least_precision = min(scalars[equation.given[RTOL][0] - 2 * s.n - 1] for equation in program.equations)
    s.integrates = True
    s.has_no_slopes = not all(equation.system.is_smooth for equation in program.equations)
    s.tolx = max(s.tolx, 10 * s.least_precision)
    s.countdown = min(s.countdown, 40)


def _install(s: Batch, evaluator: Evaluator) -> None:
    """Give the state its model."""
    n = s.n
    (program, scalars, _, adapter, _) = evaluator
    if program:
        count = len(program.instructions)
        s.program[:count] = program.instructions
        s.block[_STAGES] = (*program.ends, count, 2 * n + 1 + len(scalars), not program.has_edges)
        s.cells[program.literal_cells, :WIDTH] = program.literals
        if program.equations:
            _install_equations(s, program, scalars)
    else:
        s.first_row = n + 1
        s.adapter = adapter.address if adapter else 0


def new_state(
    kind: type[Batch], problem: Problem, curves: Curves, evaluator: Evaluator, size: int, thorough: bool
) -> Batch:
    """For chunks of `size` curves. It lacks the data, the start and a trace's inputs."""
    side = sigma.trace(problem.noise, curves.points)
    loss = problem.noise.routine
    s = _allocate(kind, problem, curves, evaluator, size, side.program if side else None)
    unknowns = problem.unknowns
    options = problem.options
    program = evaluator.program
    n = unknowns.free.size
    free = unknowns.free
    if options.search is None:
        mode = IF_NEEDED
    elif options.search:
        mode = ALWAYS
    else:
        mode = NEVER
    if program:
        source = codes.TRACED
    elif options.jac is None:
        source = codes.DIFFERENCES
    else:
        source = codes.GIVEN_JACOBIAN
    given = not unknowns.unstarted or (program is not None and len(program.linear) == n and not loss)
    trials = trial_factor(n) * (
        _FIRST_TRIALS if mode != NEVER else _ONLY_TRIALS if options.maxeval == math.inf else math.inf
    )
    work = 2 + 200_000 // (1 + curves.points * (n + len(program.instructions))) if program else 100
    s.block[_SETTINGS] = (
        source, problem.noise.absolute, options.tol, options.maxeval,
        curves.nan_policy == "omit", mode, given, thorough, trials, bool(loss), EPS, work,
    )  # fmt: skip
    s.lower[:] = unknowns.lower[free]
    s.upper[:] = unknowns.upper[free]
    s.free[:] = free
    s.sigma[:] = 1.0
    if unknowns.held:
        s.held[:] = np.isin(free, unknowns.held)
    _install(s, evaluator)
    sigma.install(s, side)
    if len(s.program):
        link(s, codes.TO_MACHINE)
        for operation in set(s.program[:, 0].tolist()) - instructions.COMMON:
            rare = codes.TO_ARRAYS if operation < instructions.SOLVE else codes.TO_EQUATIONS
            link(s, codes.TO_FUNCTIONS if operation < instructions.TAKE else rare)
    return s
