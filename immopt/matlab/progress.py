"""Following a run: its limits, its display, the user's output functions, and the `output` that tells of it."""

import math
from typing import Any

from immopt.compiler.jit import Array
from immopt.matlab import options
from immopt.matlab.objective import Objective
from immopt.toolbox.driver.results import Struct

SOLVED = 1
LIMIT = 0
STOPPED = -1


class Ended(Exception):
    """The run is over, for the reason that `Progress` holds."""


def unpacked(solver: str, fun: Any, given: list[Any], fields: str) -> list[Any]:
    """The arguments of a solver, also where one struct stands for them all."""
    if callable(fun) or not options.is_options(fun):
        return [fun, *given]
    problem = dict(options.as_struct(fun))
    if unknown := [name for name in problem if name not in ("objective", "solver", *fields.split())]:
        raise ValueError(f"{solver}: the problem has the field {unknown[0]}, which is not supported")
    return [problem.get(name) for name in ("objective", *fields.split())]


class Progress:
    """`flag` and `message` tell how the run has ended. `x` is the last iterate."""

    def __init__(self, objective: Objective, settings: options.Settings, display: str = "final") -> None:
        self.objective = objective
        self.settings = settings
        self.display = settings.display or display
        self.x = objective.start
        self.iterations = 0
        self.lowest = math.inf
        self.flag: int | None = None
        self.message = ""

    def end(self, flag: int, message: str) -> None:
        self.flag = flag
        self.message = message

    def _cost(self, values: Array) -> float:
        return float(values[0] if self.objective.is_scalar else values @ values)

    def _tell(self, state: str) -> bool:
        """Whether an output function wants the run to stop."""
        objective = self.objective
        if not (self.settings.watchers or self.display == "iter"):
            return False
        values = objective.values(self.x)
        if self.display == "iter" and state == "iter":
            print(f"{self.iterations:9} {objective.count:11} {self._cost(values):14.6g}")
        shown = objective.shaped_values(values)
        known = Struct(iteration=self.iterations, funccount=objective.count, fval=shown)
        if not objective.is_scalar:
            known.residual = shown  # type: ignore[attr-defined]
            known.resnorm = self._cost(values)  # type: ignore[attr-defined]
        answers = [watch(objective.shaped(self.x), known, state, *objective.args) for watch in self.settings.watchers]
        return any(answers)

    def _is_over(self, is_stopped: bool) -> bool:
        if is_stopped:
            self.end(STOPPED, "Stopped by the output function")
        elif self.iterations >= self.settings.most_iterations:
            self.end(LIMIT, "Stopped by MaxIterations, before convergence")
        elif self.objective.count >= self.settings.most_evaluations:
            self.end_by_evaluations()
        return self.flag is not None

    def end_by_evaluations(self) -> None:
        self.end(LIMIT, "Stopped by MaxFunctionEvaluations, before convergence")

    def begin(self) -> bool:
        """Whether the run is over at its start."""
        self.lowest = self._cost(self.objective.values(self.x))
        if self.display == "iter":
            print("Iteration  Func-count           f(x)")
        return self._is_over(self._tell("init") or self._tell("iter"))

    def step_to(self, x: Array) -> bool:
        """Count an iteration. Returns whether the run is over."""
        self.x = x.copy()
        self.iterations += 1
        return self._is_over(self._tell("iter"))

    def visit(self, x: Array) -> None:
        """For a solver that tells of no iterations: each lower point is one. Raises Ended when the run is over."""
        cost = self._cost(self.objective.values(x))
        if cost < self.lowest:
            self.lowest = cost
            self.step_to(x)
        if self._is_over(self.flag == STOPPED):
            raise Ended

    def output(self, algorithm: str, **more: Any) -> Struct:
        self._tell("done")
        if self.display in ("final", "iter") or (self.display == "notify" and (self.flag or 0) <= 0):
            print(f"{self.objective.solver}: {self.message}")
        counts = {"iterations": self.iterations, "funcCount": self.objective.count}
        return Struct(**counts, algorithm=algorithm, **more, message=self.message)
