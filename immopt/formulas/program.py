"""From a formula's nodes to the machine's instructions, for its value and its derivatives.

The rows of cells are, in order: the n derivatives, the value, the n parameters, the scalar inputs, the
row inputs, and then literals and intermediate results.
"""

import functools
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.formulas.graph import NUMBER, PARAMETER, ROW, SCALAR, Graph, Node
from immopt.formulas.machine import COPY


class Program(NamedTuple):
    instructions: Indices
    setup: int  # So many instructions do not depend on the parameters, and run once for each curve.
    cells: int
    unused: int  # Parameters whose derivative is zero everywhere.
    literal_cells: Indices
    literals: Array


class _Step(NamedTuple):
    kind: int
    operands: tuple[int, ...]
    wide: bool  # It has a value for each point.
    varies: bool  # It depends on the parameters.


def _steps(graph: Graph) -> list[_Step]:
    steps: list[_Step] = []
    for kind, *operands in graph.nodes:
        sources = [steps[k] for k in operands] if kind >= 0 else []
        wide, varies = any(step.wide for step in sources), any(step.varies for step in sources)
        steps.append(_Step(kind, tuple(operands), wide or kind == ROW, varies or kind == PARAMETER))
    return steps


def _last_uses(steps: list[_Step], results: list[int]) -> dict[int, int]:
    """For each step that the results need, the last step that reads it."""
    last = dict.fromkeys(results, len(steps))
    for k in reversed(range(len(steps))):
        if k in last and steps[k].kind >= 0:
            for operand in steps[k].operands:
                last.setdefault(operand, k)
    return last


@functools.lru_cache(maxsize=128)
def assemble(nodes: tuple[Node, ...], result: int, n: int, scalars: int, rows: int) -> Program:
    """The program of a formula. It depends on the formula's shape only, not on its inputs' values."""
    graph = Graph(nodes)
    results = [*graph.gradient(result, n), result]
    steps = _steps(graph)
    last = _last_uses(steps, results)
    first = {PARAMETER: n + 1, SCALAR: 2 * n + 1, ROW: 2 * n + 1 + scalars}
    count = first[ROW] + rows
    spare: list[int] = []
    cell: dict[int, int] = {}
    literals: dict[int, float] = {}
    sections: tuple[list[list[int]], ...] = [], []

    def instruction(kind: int, out: int, wide: bool, operands: tuple[int, ...]) -> list[int]:
        three = (operands * 3)[:3]
        return [
            kind,
            out,
            *[cell[j] for j in three],
            wide + sum(steps[j].wide << bit for bit, j in enumerate(three, 1)),
        ]

    for k in sorted(last):
        kind, operands, wide, varies = steps[k]
        if kind in first:
            cell[k] = first[kind] + operands[0]
            continue
        if varies and wide and k in results:
            cell[k] = results.index(k)
        elif varies and spare:
            cell[k] = spare.pop()
        else:
            cell[k], count = count, count + 1
        if kind == NUMBER:
            literals[cell[k]] = operands[0]
            continue
        sections[varies].append(instruction(kind, cell[k], wide, operands))
        spare += [cell[j] for j in set(operands) if last[j] == k and steps[j].varies and steps[j].kind >= 0]
    copies = [instruction(COPY, row, True, (k,)) for row, k in enumerate(results) if cell[k] != row]
    instructions = np.array(sections[0] + sections[1] + copies, dtype=np.int64)
    unused = results[:n].count(graph.number(0))
    cells = np.array(list(literals), dtype=np.int64)
    return Program(instructions, len(sections[0]), count, unused, cells, np.array(list(literals.values())))
