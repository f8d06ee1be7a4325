"""Running a trace's program without the engine of `fit`."""

from collections.abc import Sequence

import numpy as np

from immopt.compiler.jit import Array, Indices, kernel
from immopt.compiler.lanes import WIDTH, store
from immopt.models.machine import arrays, functions, instructions
from immopt.models.machine.program import Program


@kernel
def _run(program: Indices, first: int, end: int, cells: Array, x: Array, out: Array) -> None:
    for j in range(x.size):
        store(cells[x.size + 1 + j], 0, x[j])
    first = instructions.run(program, first, end, cells)
    while first < end:
        if program[first, 0] < instructions.TAKE:
            functions.apply(program, first, cells)
        else:
            arrays.apply(program, first, cells)
        first = instructions.run(program, first + 1, end, cells)
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[j, i] = cells[j, i]


def fill(cells: Array, first: int, scalars: list[float], rows: Sequence[Array], open_rows: int = 0) -> None:
    """Put a trace's inputs into their cells, of which this is the first."""
    if scalars:
        cells[first : first + len(scalars), :WIDTH].T[:] = scalars
    for k, row in enumerate(rows, first + len(scalars) + open_rows):
        if row.size > cells.shape[1]:  # The tables, which come last.
            cells[k:].reshape(-1)[: row.size] = row
        else:
            cells[k, : row.size], cells[k, row.size :] = row, row[-1]  # Padding as harmless as a real point.


class Machine:
    """A program with its inputs. It must have no differential equation."""

    def __init__(self, program: Program, scalars: list[float], rows: list[Array], points: int) -> None:
        n = program.inputs.parameters
        self._instructions, self._first = program.instructions, program.ends[0]
        self._cells, self._shape = np.zeros((program.cells, points + -points % WIDTH)), (n + 1, points)
        self._cells[program.literal_cells, :WIDTH] = program.literals
        fill(self._cells, 2 * n + 1, scalars, rows)
        _run(self._instructions, 0, self._first, self._cells, np.zeros(n), np.empty((0, 0)))
        self._idle = [self._cells]

    def __call__(self, x: Array) -> Array:
        """A row for the derivative in each entry of x, and then one for the value."""
        out = np.empty(self._shape)
        try:
            cells = self._idle.pop()
        except IndexError:  # Another thread has them.
            cells = self._cells.copy()
        _run(self._instructions, self._first, len(self._instructions), cells, x, out)
        self._idle[:] = [cells]
        return out
