"""From a trace's nodes to the machine's instructions, for its value and its derivatives.

The rows of cells are, in order: the n derivatives, the value, the n parameters, the scalar inputs, the
row inputs, the tables, and then literals and intermediate results. The instructions come in four stages, each of which
needs only those before it: what does not depend on the parameters, the value, the derivatives in the parameters that
enter linearly, and the other derivatives.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.compiler.lanes import WIDTH
from immopt.models.graph import MAPS, NUMBER, PARAMETER, ROW, SCALAR, TABLE, WINDOW, Graph, Node
from immopt.models.machine import instructions as op
from immopt.models.machine.arrays import BLOCK

PARTIAL = (op.SQRT, op.POW, op.LOG, op.LOG1P, op.ASIN, op.ACOS, *range(op.CALL_ONE, op.TAKE))


class Program(NamedTuple):
    instructions: Indices
    ends: tuple[int, int, int]  # Of the first three stages.
    cells: int
    linear: tuple[int, ...]  # Parameters in which the value is jointly affine.
    literal_cells: Indices
    literals: Array
    nodes: tuple[Node, ...]  # Those that the value needs are the keys of `cell`,
    cell: dict[int, int]  # and for those that do not depend on the parameters, this is their lasting row.
    result: int
    has_edges: bool  # Whether it applies to a parameter a function that is not defined everywhere.
    is_elementwise: bool  # Whether each point can be computed without the others.
    mixes_points: bool  # Whether a value depends on which other points there are.
    equations: tuple["Equation", ...]
    inputs: "Inputs"
    points: int
    work: float  # For each point, of its value and its derivatives, in units of about a nanosecond.


class Equation(NamedTuple):
    """A differential equation in a program, which is solved by an integrator of its own."""

    system: Any
    out: int  # The cells of its solution,
    times: tuple[int, int]  # of its times, with their number,
    given: tuple[tuple[int, int], ...]  # and of all else that it is given.


class Step(NamedTuple):
    kind: int
    operands: tuple[Any, ...]
    length: int
    varies: bool  # It depends on the parameters.


def steps_of(graph: Graph) -> list[Step]:
    uses = graph.dependence(len(graph.nodes))
    return [Step(kind, tuple(rest), graph.length(k), bool(uses[k])) for k, (kind, *rest) in enumerate(graph.nodes)]


def _work(steps: list[Step], k: int) -> float:
    """Of one step for all its entries. The figures are rough times, in nanoseconds."""
    kind, operands, length, _ = steps[k]
    if length == 1 and kind < op.TAKE:
        return 0.0
    if kind in (op.MATVEC, op.CONVOLVE):
        return 0.1 * length * steps[operands[0]].length
    if op.CALL_ONE <= kind < op.TAKE:
        return 100.0 * length
    if kind == op.EXP:
        return 1.0 * length
    return (0.2 if kind in op.COMMON else 8.0) * length


def _stages(steps: list[Step], wanted: list[list[int]]) -> tuple[dict[int, int], set[int]]:
    """For each step that is needed, the stage at which it is; and the steps that the value needs."""
    first: dict[int, int] = {}
    for stage, results in enumerate(wanted, 1):
        pending = list(results)
        while pending:
            k = pending.pop()
            if k not in first:
                first[k] = stage
                pending += steps[k].operands if steps[k].kind >= 0 else ()
    return {k: stage * steps[k].varies for k, stage in first.items()}, {k for k in first if first[k] == 1}


class Inputs(NamedTuple):
    """The numbers of a trace's inputs of each kind. The tables take so many rows, after the others."""

    parameters: int
    scalars: int
    rows: int
    tables: int = 0


class Assembly:
    """Gives each step its cells, and writes its instruction."""

    def __init__(self, steps: list[Step], inputs: Inputs, points: int) -> None:
        n = inputs.parameters
        self.steps, self.points, self.width = steps, points, points + -points % WIDTH
        self.first = {PARAMETER: n + 1, SCALAR: 2 * n + 1, ROW: 2 * n + 1 + inputs.scalars}
        self.first[TABLE] = self.first[ROW] + inputs.rows
        self.count = self.first[TABLE] + inputs.tables
        self.cell: dict[int, int] = {}
        self.spare: dict[int, list[int]] = collections.defaultdict(list)  # By their number of rows.
        self.literals: dict[int, float] = {}
        self.equations: list[Equation] = []

    def rows(self, k: int) -> int:
        kind, operands, length, _ = self.steps[k]
        if kind == op.CONVOLVE:
            length += self.steps[operands[0]].length + 3 * BLOCK
        rows = 1 if kind == WINDOW else -(-length // self.width)
        return 1 + rows * self.steps[operands[0]].operands[0].parts if kind == op.SOLVE else rows

    def place(self, k: int) -> None:
        (kind, operands, _, varies), cell = self.steps[k], self.cell
        if kind in self.first:
            cell[k] = self.first[kind] + operands[0]
        elif kind == op.SOLVE_SLOPES:
            cell[k] = cell[operands[2]]
        elif kind == op.PART:
            cell[k] = cell[operands[0]] + 1 + self.steps[operands[1]].operands[0] * self.rows(k)
        elif varies and self.spare[self.rows(k)]:
            cell[k] = self.spare[self.rows(k)].pop()
        else:
            cell[k], self.count = self.count, self.count + self.rows(k)
        if kind in (NUMBER, WINDOW):
            self.literals[cell[k]] = operands[0]
        elif kind == op.SOLVE:
            times, *given = ((cell[j], self.steps[j].length) for j in operands[1:])
            self.equations.append(Equation(self.steps[operands[0]].operands[0], cell[k], times, tuple(given)))

    def instruction(self, kind: int, out: int, length: int, operands: tuple[int, ...]) -> list[int]:
        three = (operands * 3)[:3]
        lengths = [length, *(self.steps[j].length for j in three)]
        flags = sum((size > 1) << bit for bit, size in enumerate(lengths))
        count = 0 if length == self.points else length + -length % WIDTH
        return [kind, out, *[self.cell[j] for j in three], flags, count, *lengths[:3]]

    def release(self, k: int) -> None:
        if self.steps[k].varies and 0 <= self.steps[k].kind < op.SOLVE:
            self.spare[self.rows(k)].append(self.cell[k])


@functools.lru_cache(maxsize=256)
def assemble(nodes: tuple[Node, ...], result: int, inputs: Inputs, points: int = 2) -> Program:
    """The program of a traced model. It depends on the trace's shape only, not on its inputs' values.

    Without arrays of other lengths, it serves any number of points.
    """
    graph, n = Graph(nodes, points), inputs.parameters
    linear = graph.linear(result, n)
    results = [*graph.gradient(result, n), result]
    rows_by_stage = [[], [n], list(linear), [j for j in range(n) if j not in linear]]
    steps = steps_of(graph)
    stages, of_value = _stages(steps, [[results[row] for row in stage] for stage in rows_by_stage[1:]])
    order = sorted(stages, key=lambda k: (stages[k], k))
    last = {j: k for k in order if steps[k].kind >= 0 for j in steps[k].operands if j not in results}
    lasting = {j for k in order if steps[k].kind == op.SOLVE for j in steps[k].operands}  # It may be solved again.
    assembly = Assembly(steps, inputs, points)
    sections: list[list[list[int]]] = [[], [], [], []]
    for k in order:
        kind, operands, length, varies = steps[k]
        if varies and length > 1 and k in results and 0 <= kind < op.CONVOLVE:
            assembly.cell[k] = n if k == result else results.index(k)
        else:
            assembly.place(k)
        if 0 <= kind < op.PART:
            sections[stages[k]].append(assembly.instruction(kind, assembly.cell[k], length, operands))
            for j in set(operands) - lasting:
                if last.get(j) == k:
                    assembly.release(j)
    for section, wanted in zip(sections, rows_by_stage, strict=True):
        missing = [row for row in wanted if assembly.cell[results[row]] != row]
        section += [assembly.instruction(op.COPY, row, points, (results[row],)) for row in missing]
    a, b, c, _ = np.cumsum(list(map(len, sections))).tolist()
    kinds, equations = {steps[k].kind for k in of_value}, tuple(assembly.equations)
    return Program(
        np.array(sum(sections, []), dtype=np.int64),
        (a, b, c),
        assembly.count,
        linear,
        np.array(list(assembly.literals), dtype=np.int64),
        np.array(list(assembly.literals.values()))[:, None],
        nodes,
        {k: assembly.cell[k] for k in sorted(of_value)},
        result,
        any(steps[k].varies and steps[k].kind in PARTIAL for k in of_value),
        max(kinds) < op.TAKE and TABLE not in kinds,
        any(steps[k].kind in MAPS and steps[k].varies for k in of_value),
        equations,
        inputs,
        points,
        sum(_work(steps, k) for k in order if steps[k].varies and steps[k].kind >= 0) / points,
    )


def fill(cells: Array, first: int, scalars: list[float], rows: Sequence[Array], open_rows: int = 0) -> None:
    """Put a trace's inputs into their cells, of which this is the first."""
    if scalars:
        cells[first : first + len(scalars), :WIDTH].T[:] = scalars
    for k, row in enumerate(rows, first + len(scalars) + open_rows):
        if row.size > cells.shape[1]:  # The tables, which come last.
            cells[k:].reshape(-1)[: row.size] = row
        else:
            cell = cells[k]
            cell.fill(row.item(-1))  # Padding as harmless as a real point.
            cell[: row.size] = row
