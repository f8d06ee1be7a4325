"""Running a sigma that is a function: traced, with its instructions and cells after the model's, or else in Python."""

import operator

import numpy as np

from immopt.compiler.lanes import WIDTH
from immopt.fitting.engine.loading import Batch
from immopt.fitting.problem.noise.normal import Noise
from immopt.models.machine.instructions import COLUMNS
from immopt.models.tracing.recording import Call, Trace, record
from immopt.models.tracing.symbols import Untraceable

_UNTRACED_CELLS = 2  # For the argument and the value.


def trace(noise: Noise, points: int) -> Trace | None:
    if noise.traceable is None:
        return None
    try:
        return record(noise.traceable, Call(operator.itemgetter(0), [], [], points, 1, with_blocks=False))
    except Untraceable:
        return None


def sizes(noise: Noise, traced: Trace | None) -> tuple[int, int]:
    """The cells and the instructions that it needs."""
    if traced:
        return traced.program.cells, len(traced.program.instructions)
    return (_UNTRACED_CELLS if noise.function else 0), 0


def install(s: Batch, traced: Trace | None) -> None:
    """At the end of the state's cells and instructions."""
    if traced is None:
        s.sigma_input = len(s.cells) - 2
        s.sigma_output = len(s.cells) - 1
        return
    program = traced.program
    first = s.sigma_output = len(s.cells) - program.cells
    s.sigma_from = len(s.program) - len(program.instructions)
    s.sigma_to = len(s.program)
    s.sigma_input = first + 1 + len(traced.scalars)
    s.program[s.sigma_from :] = program.instructions + first * np.isin(np.arange(COLUMNS), (1, 2, 3, 4))
    s.cells[first + program.literal_cells, :WIDTH] = program.literals
    s.cells[first + 1 : s.sigma_input, :WIDTH].T[:] = traced.scalars
    for k, row in enumerate(traced.rows, s.sigma_input + 1):
        s.cells[k, : row.size] = row


def answer(s: Batch, noise: Noise) -> None:
    s.cells[s.sigma_output, : s.m] = noise.sigma(s.cells[s.sigma_input, : s.m])
