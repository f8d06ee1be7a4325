"""A fitting problem apart from its data: it makes the engine's state, and serves the engine's requests."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from types import FunctionType
from typing import Any

import numpy as np

from immopt.core.driver import SLICE
from immopt.core.function import check_callable
from immopt.core.inputs import FLOAT, real_matrix, real_scalar
from immopt.compiler.jit import Array, Entry
from immopt.compiler.lanes import WIDTH
from immopt.fitting import engine
from immopt.fitting.compiled import for_arrays
from immopt.fitting.engine import Batch
from immopt.fitting.observations import Whitening, fresh
from immopt.fitting.parameters import Parameters
from immopt.fitting.state import DIFFERENCES, JACOBIAN, ON_REQUEST, WITH_VALUES
from immopt.formulas.program import Program
from immopt.formulas.purity import traceable
from immopt.formulas.tracing import Trace

_ADVANCE = Entry(engine.advance, Batch._numba_type_)

Tape = tuple[Trace, Program]


class ShapeError(ValueError):
    """The model or jac returned the wrong shape: a fault of the program, not of one curve."""


@dataclass(frozen=True)
class Settings:
    jac: Any
    gamma: float
    tol: float
    maxeval: float  # 0 for the default.
    absolute_sigma: bool

    @classmethod
    def checked(cls, name: str, jac: Any, huber: Any, tol: Any, maxeval: Any, absolute_sigma: Any) -> "Settings":
        if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):  # SciPy's "find it yourself".
            jac = None
        if jac is not None:
            check_callable(f"{name}, jac", jac)
        gamma = math.inf if huber is None else real_scalar(huber, "huber")
        if not gamma > 0 or isinstance(huber, bool):
            raise ValueError(f"huber must be a positive threshold for the weighted residuals, not {huber!r}")
        if not 0 <= real_scalar(tol, "tol") < 1:
            raise ValueError(f"tol must be at least 0 and under 1, not {tol!r}")
        if maxeval is not None and not (isinstance(maxeval, numbers.Real) and float(maxeval) >= 1):
            raise ValueError(f"maxeval must be at least 1, not {maxeval!r}")
        return cls(jac, gamma, float(tol), float(maxeval or 0), bool(absolute_sigma))


@dataclass
class Problem:
    model: Any
    parameters: Parameters
    settings: Settings
    whitening: Whitening | None

    @property
    def is_complex(self) -> bool:
        return self.whitening is not None and self.whitening.is_complex

    def values(self, t: Any, parameters: Array, points: int | None = None) -> Any:
        """The model's own values. Given the number of points, they come as a vector of that length."""
        try:
            model = self.model if type(self.model) is FunctionType else for_arrays(self.model, t, parameters)
            values = model(fresh(t), *parameters.flat)
        except (TypeError, ValueError) as error:
            if "to Python scalars" in str(error) or "truth value" in str(error):
                error.add_note("The model gets all of t at once: write np.exp for math.exp, and np.where for if.")
            raise
        if type(values) is np.ndarray and values.shape == (points,):
            return values
        if values is None:
            raise ShapeError("the model returned None; it must return its values at t")
        values = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if values.dtype.kind not in "fiubc":
            raise ShapeError(f"the model must return numbers, not {values.dtype}")
        if points is None:
            return values
        if values.ndim and not values.size == points == max(values.shape):
            raise ShapeError(f"the model returned shape {values.shape} for {points} points; t has shape {np.shape(t)}")
        return np.broadcast_to(values.reshape(-1), points)

    def trace(self, t: Any, points: int, open_rows: int = 0) -> Tape | None:
        """The model as a program, if it is a plain formula. With open rows, t is a function of their symbols."""
        if self.settings.jac is not None or self.whitening is not None:
            return None
        trace, arguments = Trace(points, open_rows), list(self.parameters.constants)
        for k, j in enumerate(self.parameters.free):
            arguments[j] = trace.parameter(k)
        try:
            t = t([trace.row(k) for k in range(open_rows)]) if open_rows else t.copy()
            return trace, trace.program(traceable(self.model)(t, *arguments), self.parameters.free.size)
        except Exception:  # Not a formula. If the model is at fault, the real call will show it.
            return None

    def state(
        self,
        m: int,
        tape: Tape | None,
        curves: int = 1,
        sigmas: int = 1,
        starts: int = 1,
        times: int = 1,
        rows: int = 0,
    ) -> Batch:
        """The engine's state for so many curves, of which sigma, start and `rows` predictors may vary."""
        parameters, settings, free = self.parameters, self.settings, self.parameters.free
        n = free.size
        cells, instructions = (tape[1].cells, len(tape[1].instructions)) if tape else (n + 1, 0)
        s = Batch(
            n=n,
            m=m,
            cells=cells,
            instructions=instructions,
            parameters=len(parameters.names),
            curves=curves,
            sigmas=sigmas,
            starts=starts,
            times=times,
            predictors=rows * m,
        )
        s.source = WITH_VALUES if tape else DIFFERENCES if settings.jac is None else ON_REQUEST
        s.gamma, s.absolute = settings.gamma, settings.absolute_sigma
        s.tolx, s.maxeval = settings.tol, settings.maxeval
        s.count, s.budget = curves, 2 + 200_000 // (m * (n + instructions))
        s.lower[:], s.upper[:], s.free[:] = parameters.lower[free], parameters.upper[free], free
        s.parameters[:] = constants = parameters.constants
        s.starts[:], s.sigma[:] = constants[free], 1.0
        if tape:
            _load_tape(s, *tape)
        return s

    def evaluator(self, s: Batch, points: int) -> Callable[[Any], None]:
        """A function of t that puts the values or derivatives that the engine asks for into its cells."""
        cells, parameters, whiten = s.cells[:, : s.sizes["m"]], s.parameters, self.whitening
        derivatives, row, has_jac = cells[: s.sizes["n"]], cells[s.sizes["n"]], self.settings.jac is not None

        def evaluate(t: Any) -> None:
            if has_jac and s.phase == JACOBIAN:
                columns = self._jacobian(t, parameters.copy(), points).T[self.parameters.free]
                derivatives[...] = whiten(columns) if whiten else columns
                return
            values = self.values(t, parameters, points)
            if values.dtype is not FLOAT:
                if values.dtype.kind == "c" and not self.is_complex:
                    values = np.where(values.imag == 0, values.real, np.nan)
                if values.dtype.kind in "fc":
                    s.precision = max(s.precision, np.finfo(values.dtype).eps)
            row[...] = whiten(values) if whiten else values

        return evaluate

    def _jacobian(self, t: Any, parameters: Array, points: int) -> Any:
        J = self.settings.jac(fresh(t), *parameters)
        J = np.asarray(J) if self.is_complex else real_matrix(J, "jac", parameters.size)
        if J.shape != (points, parameters.size):
            raise ShapeError(f"jac returned shape {J.shape}, not {(points, parameters.size)}: a row for each point")
        return J

    def differentiate(self, t: Any, points: int) -> Array:
        """The derivatives in the free parameters at their start, a row each, found as in a fit."""
        y = self.values(t, self.parameters.constants, points)
        y = self.whitening(y) if self.whitening else y.real
        s = self.state(y.size, self.trace(t, points))
        s.survey, s.omit, s.Y[0] = True, True, np.where(np.isfinite(y), y, np.nan)
        run(s, functools.partial(self.evaluator(s, points), t))
        return s.cells[: s.n, : s.m].copy()


def _load_tape(s: Batch, trace: Trace, program: Program) -> None:
    cells, first = s.cells, 2 * s.sizes["n"] + 1
    s.program[:], s.setup, s.first_row = program.instructions, program.setup, first + len(trace.scalars)
    s.unused = program.unused
    cells[program.literal_cells, :WIDTH] = program.literals[:, None]
    cells[first : first + len(trace.scalars), :WIDTH].T[:] = trace.scalars
    for k, row in enumerate(trace.rows, first + len(trace.scalars) + trace.open_rows):
        cells[k, : row.size], cells[k, row.size :] = row, row[-1]  # Padding that is as harmless as a real point.


def agrees(ours: Array, theirs: Any) -> bool:
    """Whether the machine's values are the model's own, to rounding."""
    error, size = abs(ours - theirs).max(), abs(ours).max()
    return bool(error <= 1e-10 * size)


def run(s: Batch, evaluate: Callable[[], None], attend: Callable[[int], None] | None = None) -> None:
    """Drive the engine through its curves. `attend` is told of every pause and watched iteration."""
    advance, began = _ADVANCE.call, perf_counter()
    while (status := advance(s)) != engine.DONE:
        if status == engine.EVALUATE:
            evaluate()
            continue
        if status == engine.PAUSED:
            now = perf_counter()
            s.budget, began = 2 + int(s.budget * min(4.0, SLICE / (now - began + 1e-9))), now
        if attend:
            attend(status)
