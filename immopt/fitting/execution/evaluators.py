"""The three ways to run a model: called by Python, compiled, or traced."""

import math
from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.compiler.lanes import WIDTH
from immopt.fitting.engine import codes
from immopt.fitting.engine.loading import Batch
from immopt.fitting.execution import adapters, hints
from immopt.fitting.problem.data.arrays import Mask, Predictors, numeric_rows
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.models import sums
from immopt.models.machine import instructions
from immopt.models.machine.program import Program, fill
from immopt.models.odes import system
from immopt.models.odes.state import RTOL
from immopt.models.pointwise import for_arrays

_DERIVATIVES = {codes.TRACED: "formula", codes.GIVEN_JACOBIAN: "jac", codes.DIFFERENCES: "differences"}
_SCALE_ROWS = 3  # Predictors from which a model that is not traced gets its scales.
_STAGES = Batch.positions(("setup_end", "values_end", "linear_end", "slopes_end", "first_row", "has_no_edges"))

# Work is counted in units of about a nanosecond.
_CALL_WORK = 64_000  # Of a call of a model that is not traced,
_CALL_POINTS = 2000  # for up to so many points.
_LEAST_WORK = 150  # Of a traced model, apart from its points.
_PRODUCT_WORK = 0.06  # Of each product in JᵀJ.
_USUAL_STEPS = 30  # Of a differential equation. They are counted in advance, and the real ones too.

# A model that seems slower than its work says is timed again, since other programs may have delayed it.
_TIMED_CALLS = 30  # At most so many times,
_TIMING_SECONDS = 0.02  # and after the second only while the calls cost less than this, a tenth of a check's time.


class Cost(NamedTuple):
    """Of evaluating a model, in work."""

    is_traced: bool = False
    instructions: int = 0
    point_work: float = 0.0
    equations_work: float = 0.0

    @classmethod
    def of(cls, program: Program) -> "Cost":
        step_work = sum(system.step_work(equation.system)[0] for equation in program.equations)
        return cls(True, len(program.instructions), program.work, _USUAL_STEPS * step_work)

    def work(self, points: int, n: int) -> int:
        """Of one evaluation, with n free parameters."""
        if not self.is_traced:
            return _CALL_WORK * -(-points // _CALL_POINTS)
        return round(_LEAST_WORK + points * (self.point_work + _PRODUCT_WORK * n * n) + self.equations_work)


class Evaluator:
    """Python calls the model. `untraced` is the reason."""

    program: Program | None = None
    calls_python = True
    cost = Cost()

    def __init__(self, untraced: str | None) -> None:
        self.untraced = untraced

    def source(self, problem: Problem) -> int:
        return codes.DIFFERENCES if problem.model.jac is None else codes.GIVEN_JACOBIAN

    def derivatives(self, problem: Problem) -> str:
        """As a result names their source."""
        return _DERIVATIVES[self.source(problem)]

    def key(self) -> object:
        """All of it that a new state depends on."""
        return None

    def sizes(self, curves: Curves, n: int) -> tuple[int, int, int]:
        """The rows of t, the cells and the instructions that the state needs."""
        rows = len(curves.own_t)
        return rows, n + 1 + max(rows, _SCALE_ROWS), 0

    def install(self, s: Batch) -> None:
        """Give a new state the model."""
        s.first_row = s.n + 1
        s.countdown = 4

    def load(self, s: Batch, curves: Curves) -> None:
        """Give it the model's inputs."""

    def describe(self, s: Batch, curves: Curves) -> None:
        """Tell the search what is known of the parameters, and where the predictors are."""
        count = min(len(s.t), s.axis_cells.size)
        if not count:
            axes = numeric_rows(curves.shared_t, curves.points)[:_SCALE_ROWS]
            count = len(axes)
            s.cells[s.first_row : s.first_row + count, : s.m] = np.tile(axes, curves.parts)
        s.axes = count
        s.axis_cells[:count] = range(s.first_row, s.first_row + count)

    def work(self, points: int, n: int) -> int:
        """Of one evaluation."""
        return self.cost.work(points, n)

    def slowness(self, problem: Problem, curves: Curves, varied: Array) -> float:
        """How many times as long a call takes as `work` counts for it, rounded up to a power of 4.

        Only a clock can tell that. The quickest call counts, so that a busy machine changes it only for a model
        that is close to the next power.
        """
        counted = 1e-9 * self.work(curves.points, problem.unknowns.free.size)
        seconds = math.inf
        for calls in range(1, _TIMED_CALLS + 1):
            began = perf_counter()
            try:
                problem.values(curves.first_t(), varied)
            except Exception as error:
                absorb(error)
            seconds = min(seconds, perf_counter() - began)
            if seconds <= counted:
                return 1.0
            if calls >= 2 and calls * seconds > _TIMING_SECONDS:
                break
        return 4.0 ** math.ceil(math.log(seconds / counted, 4))

    def is_linear(self, n: int) -> bool:
        """Whether the model is known to be so in all free parameters."""
        return False

    def like_terms(self, problem: Problem) -> sums.Sum | None:
        """Positions are among the free parameters."""
        return problem.model.like_terms(problem.unknowns)

    def at_points(self, chosen: Mask) -> "Evaluator":
        return self


class Compiled(Evaluator):
    """The engine calls an @njit model through an adapter, without Python."""

    calls_python = False

    def __init__(self, untraced: str, adapter: adapters.Adapter) -> None:
        super().__init__(untraced)
        self.adapter = adapter

    @classmethod
    def of(cls, problem: Problem, curves: Curves, untraced: str) -> "Compiled | None":
        function = problem.function
        if curves.whitening or not adapters.are_compiled(function, problem.model.slopes):
            return None
        t = np.nan_to_num(curves.first_t(), nan=1.0) if curves.own_t else curves.shared_t
        if not (type(t) is np.ndarray and t.dtype == float and t.ndim in (1, 2) and t.shape[-1] == curves.points):
            return None
        start = np.nan_to_num(problem.unknowns.constants, nan=1.0)
        predictors = len(t) if t.ndim == 2 else 0
        adapter = adapters.adapter(for_arrays(function, t, start), problem.model.slopes, start.size, predictors)
        return cls(untraced, adapter) if adapter else None

    def key(self) -> object:
        return self.adapter

    def sizes(self, curves: Curves, n: int) -> tuple[int, int, int]:
        rows = len(curves.own_t) or curves.shared_t.size // curves.points
        return rows, n + 1 + max(rows, _SCALE_ROWS), 0

    def install(self, s: Batch) -> None:
        super().install(s)
        s.adapter = self.adapter.address

    def load(self, s: Batch, curves: Curves) -> None:
        if not curves.own_t:
            s.T[0] = curves.shared_t.reshape(-1)


class Traced(Evaluator):
    """The machine runs a program, with these inputs."""

    program: Program
    calls_python = False

    def __init__(
        self,
        program: Program,
        scalars: list[float],
        rows: Sequence[Array],
        confirmed: list[bool] | None = None,
        cost: Cost | None = None,
    ) -> None:
        self.cost = cost or Cost.of(program)
        self.untraced = None
        self.program = program
        self.scalars = scalars
        self.rows = rows
        self.confirmed = confirmed  # For a kept trace, a list that is empty until a fit has confirmed it.

    def with_rows(self, rows: Sequence[Array]) -> "Traced":
        return Traced(self.program, self.scalars, rows, self.confirmed, self.cost)

    def is_open_to(self, t: Predictors) -> bool:
        """Whether it takes this t as its first row, and so would take any other."""
        return bool(self.rows) and self.rows[0] is t

    def source(self, problem: Problem) -> int:
        return codes.TRACED

    def key(self) -> object:
        """The tolerances of differential equations are among the scalars."""
        return id(self.program), tuple(self.scalars) if self.program.equations else ()

    def sizes(self, curves: Curves, n: int) -> tuple[int, int, int]:
        return len(curves.own_t), self.program.cells, len(self.program.instructions)

    def install(self, s: Batch) -> None:
        program = self.program
        count = len(program.instructions)
        s.program[:count] = program.instructions
        s.block[_STAGES] = (*program.ends, count, 2 * s.n + 1 + len(self.scalars), not program.has_edges)
        s.cells[program.literal_cells, :WIDTH] = program.literals
        s.countdown = 2 + 1_000_000 // self.work(s.m, s.n)
        if program.equations:
            self._install_equations(s)

    def _install_equations(self, s: Batch) -> None:
        """The model is as precise as their tolerance, and so no fit can be more."""
        equations = self.program.equations
        s.integrators = [system.integrator(equation, s.cells) for equation in equations]
        solves = s.program[:, 0] >= instructions.SOLVE
        for equation, integrator in zip(equations, s.integrators, strict=True):
            s.program[solves & (s.program[:, 1] == equation.out), 2] = integrator.address
        s.least_precision = min(self.scalars[equation.given[RTOL][0] - 2 * s.n - 1] for equation in equations)
        s.integrates = True
        s.has_no_slopes = not all(equation.system.is_smooth for equation in equations)

    def load(self, s: Batch, curves: Curves) -> None:
        fill(s.cells, 2 * s.n + 1, self.scalars, self.rows, len(curves.own_t))

    def describe(self, s: Batch, curves: Curves) -> None:
        hints.read(self.program, s)

    def slowness(self, problem: Problem, curves: Curves, varied: Array) -> float:
        return 1.0

    def is_linear(self, n: int) -> bool:
        return len(self.program.linear) == n

    def like_terms(self, problem: Problem) -> sums.Sum | None:
        return sums.find(self.program)

    def at_points(self, chosen: Mask) -> Evaluator:
        return self.with_rows([row[chosen] for row in self.rows])


class NoModel(Evaluator):
    """Python gives the engine the cost and the triangle, and the engine has no points. Each costs what `like` does."""

    calls_python = False

    def __init__(self, like: Evaluator, points: int) -> None:
        super().__init__(like.untraced)
        self._like = like
        self._points = points

    def source(self, problem: Problem) -> int:
        return codes.REDUCED

    def describe(self, s: Batch, curves: Curves) -> None:
        pass

    def work(self, points: int, n: int) -> int:
        return self._like.work(self._points, n)

    def like_terms(self, problem: Problem) -> sums.Sum | None:
        return None
