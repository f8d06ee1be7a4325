"""Running a trace of a function of a vector, without the engine of `fit`.

The instructions come in three stages: what depends on the data alone, what depends on the unknowns, and what depends on
the direction too. The last stage runs once for each unit vector.
"""

from collections.abc import Sequence

import numpy as np

from immopt.compiler.jit import Array, Indices, inner, kernel
from immopt.compiler.lanes import WIDTH
from immopt.compiler.primitives import copy, flat
from immopt.models.graph import DIRECTION, UNKNOWNS, VECTOR, needed_by
from immopt.models.machine import arrays, functions, instructions
from immopt.models.machine.instructions import COLUMNS, PART, SOLVE, SOLVE_SLOPES, STEPS, TAKE, WANTED
from immopt.models.machine.program import Assembly, Inputs, Step, fill, steps_of
from immopt.models.odes import system
from immopt.models.odes.integration import SOLVE as INTEGRATE
from immopt.models.tracing.recording import Trace

# The layout: the ends of the first two stages; the places in the cells of x, of the direction, and of the derivative
# along it; the length of that; and the lanes that each entry of x fills. A place and a length for each output follow.
_DATA_END, _VALUES_END, _X, _DIRECTION, _SLOPES, _SLOPES_LENGTH, _LANES, _OUTPUTS = range(8)
_DONE = -1


@inner
def _carry_out(program: Indices, first: int, end: int, rows: Array) -> int:
    """Returns the place where it has stopped, which is the end or a differential equation."""
    first = instructions.run(program, first, end, rows)
    while first < end and program[first, 0] != SOLVE:
        if program[first, 0] < TAKE:
            functions.apply(program, first, rows)
        else:
            arrays.apply(program, first, rows)
        first = instructions.run(program, first + 1, end, rows)
    return first


@inner
def _set_entry(cells: Array, first: int, lanes: int, j: int, value: float) -> None:
    for lane in range(lanes):
        cells[first + j * lanes + lane] = value


@kernel
def _run(program: Indices, first: int, layout: Indices, rows: Array, x: Array, out: Array) -> int:
    """Returns _DONE, or the place of a differential equation that must be solved before it goes on."""
    cells = flat(rows)
    for j in range(x.size):
        _set_entry(cells, layout[_X], layout[_LANES], j, x[j])
    first = _carry_out(program, first, layout[_VALUES_END], rows)
    if first < layout[_VALUES_END]:
        return first

    used = 0
    for k in range(_OUTPUTS, layout.size, 2):
        copy(cells[layout[k] :][: layout[k + 1]], out[used:])
        used += layout[k + 1]
    length = layout[_SLOPES_LENGTH]
    for j in range(x.size if length else 0):
        _set_entry(cells, layout[_DIRECTION], layout[_LANES], j, 1.0)
        _carry_out(program, first, program.shape[0], rows)
        _set_entry(cells, layout[_DIRECTION], layout[_LANES], j, 0.0)
        copy(cells[layout[_SLOPES] :][:length], out[used + j * length :])
    return _DONE


def _sections(steps: list[Step], stages: dict[int, int], kept: set[int], assembly: Assembly) -> list[list[list[int]]]:
    """The instructions of each stage. Cells are used again once nothing more needs them."""
    order = sorted(stages, key=lambda k: (stages[k], k))
    last = {j: k for k in order if steps[k].kind >= 0 for j in steps[k].operands}
    kept = kept | {j for k in order if steps[k].kind == SOLVE for j in steps[k].operands}
    for k in order:
        if steps[k].kind < 0:
            assembly.place(k)

    sections: list[list[list[int]]] = [[], [], []]
    for k in order:
        kind, operands, length, _ = steps[k]
        if kind >= 0:
            assembly.place(k)
        if kind >= 0 and kind not in (SOLVE_SLOPES, PART):
            sections[stages[k]].append(assembly.instruction(kind, assembly.cell[k], length, operands))
            for j in set(operands) - kept:
                if last[j] == k and stages[j] == stages[k]:
                    assembly.release(j)
    return sections


class _Workspace:
    """Cells for one thread."""

    def __init__(self, cells: Array, assembly: Assembly) -> None:
        self.cells = cells
        self.integrators = {equation.out: system.integrator(equation, cells) for equation in assembly.equations}
        self.run: object = None  # Whose data it holds.

    def solve(self, out: int) -> None:
        self.cells[out, WANTED] = 1.0
        self.cells[out, STEPS] = 0.0
        INTEGRATE(self.integrators[out])


class Machine:
    """It gives the values of the `outputs` in one array, and behind them `slopes` for each unit vector as direction.

    The trace has the n unknowns as a vector, or else as its parameters.
    """

    def __init__(self, trace: Trace, n: int, outputs: list[int], slopes: int | None = None) -> None:
        wanted = outputs if slopes is None else [*outputs, slopes]
        steps = steps_of(trace)
        uses = trace.dependence(len(steps))
        vectors = {step.operands[0]: k for k, step in enumerate(steps) if step.kind == VECTOR}
        needed = needed_by(trace.nodes, [*wanted, *vectors.values()])
        stages = {k: 2 if DIRECTION in uses[k] else int(bool(uses[k])) for k in needed}

        parameters = 0 if UNKNOWNS in vectors else n
        tables = [np.concatenate(trace.tables)] if trace.tables else []
        inputs = Inputs(parameters, len(trace.scalars), len(trace.rows), sum(map(len, tables)) // WIDTH)
        assembly = self._assembly = Assembly(steps, inputs, trace.points)
        sections = _sections(steps, stages, set(wanted), assembly)
        self._program = np.array(sum(sections, []), np.int64).reshape(-1, COLUMNS)
        self.cells = np.zeros((assembly.count, WIDTH))
        self.cells[list(assembly.literals)] = np.reshape(list(assembly.literals.values()), (-1, 1))
        fill(self.cells, 2 * parameters + 1, trace.scalars, trace.rows + tables)

        place = {k: cell * WIDTH for k, cell in assembly.cell.items()}
        layout = [0] * _OUTPUTS + [entry for k in outputs for entry in (place[k], steps[k].length)]
        layout[_DATA_END] = len(sections[0])
        layout[_VALUES_END] = len(sections[0]) + len(sections[1])
        layout[_X] = (n + 1) * WIDTH if parameters else place[vectors[UNKNOWNS]]
        layout[_LANES] = WIDTH if parameters or n == 1 else 1
        if slopes is not None:
            layout[_DIRECTION] = place[vectors[DIRECTION]]
            layout[_SLOPES] = place[slopes]
            layout[_SLOPES_LENGTH] = steps[slopes].length
        self._layout = np.array(layout, np.int64)
        self._data_end = layout[_DATA_END]
        self._data_places = [place[vectors[k]] for k in sorted(vectors) if k > UNKNOWNS]
        self._size = sum(layout[_OUTPUTS + 1 :: 2]) + n * layout[_SLOPES_LENGTH]
        self._idle: list[_Workspace] = []

    def _load(self, space: _Workspace, data: Sequence[Array]) -> None:
        cells = space.cells.reshape(-1)
        for place, values in zip(self._data_places, data, strict=True):
            cells[place : place + (values.size if values.size > 1 else WIDTH)] = values.ravel()

    def __call__(self, x: Array, data: Sequence[Array], run: object) -> Array:
        """The data are read when the `run` is another than that of the last call."""
        try:
            space = self._idle.pop()
        except IndexError:  # This is the first call, or another thread has it.
            space = _Workspace(self.cells.copy(), self._assembly)
        first = self._data_end
        if space.run is not run:
            self._load(space, data)
            space.run = run
            first = 0

        out = np.empty(self._size)
        while (first := _run(self._program, first, self._layout, space.cells, x, out)) != _DONE:
            space.solve(self._program[first, 1])
            first += 1
        self._idle[:] = [space]
        return out
