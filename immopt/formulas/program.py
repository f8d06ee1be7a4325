"""From a formula's nodes to the machine's instructions, for its value and its derivatives.

The rows of cells are, in order: the n derivatives, the value, the n parameters, the scalar inputs, the
row inputs, and then literals and intermediate results.
"""

import functools
from typing import NamedTuple

import numpy as np

from immopt.core.jit import Array, Indices
from immopt.formulas.graph import NUMBER, PARAMETER, ROW, SCALAR, Graph, Node
from immopt.formulas.machine import COPY, SPREAD


class Program(NamedTuple):
    instructions: Indices
    setup: int  # So many instructions do not depend on the parameters, and run once for each curve.
    cells: int
    literal_cells: Indices
    literals: Array


class _Step(NamedTuple):
    kind: int
    operands: tuple[int, ...]
    wide: bool  # It has a value for each point.
    varies: bool  # It depends on the parameters.


def _steps(graph: Graph, results: list[int]) -> tuple[list[_Step], list[int]]:
    """A step for each node, and more that spread a scalar over the points where a wide operation needs it."""
    steps: list[_Step] = []
    positions: list[int] = []
    spread: dict[int, int] = {}

    def widened(k: int) -> int:
        if not steps[k].wide and k not in spread:
            spread[k] = len(steps)
            steps.append(_Step(SPREAD, (k,), True, steps[k].varies))
        return spread.get(k, k)

    for kind, *rest in graph.nodes:
        if kind < 0:
            step = _Step(kind, tuple(rest), kind == ROW, kind == PARAMETER)
        else:
            operands = [positions[k] for k in rest]
            wide, varies = any(steps[k].wide for k in operands), any(steps[k].varies for k in operands)
            step = _Step(kind, tuple(map(widened, operands) if wide else operands), wide, varies)
        positions.append(len(steps))
        steps.append(step)
    return steps, [widened(positions[k]) for k in results]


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
    steps, results = _steps(graph, [*graph.gradient(result, n), result])
    last = _last_uses(steps, results)
    first = {PARAMETER: n + 1, SCALAR: 2 * n + 1, ROW: 2 * n + 1 + scalars}
    count = first[ROW] + rows
    spare: list[int] = []
    cell: dict[int, int] = {}
    literals: dict[int, float] = {}
    sections: tuple[list[list[int]], ...] = [], []
    for k in sorted(last):
        kind, operands, wide, varies = steps[k]
        if kind in first:
            cell[k] = first[kind] + operands[0]
            continue
        if varies and k in results:
            cell[k] = results.index(k)
        elif varies and spare:
            cell[k] = spare.pop()
        else:
            cell[k], count = count, count + 1
        if kind == NUMBER:
            literals[cell[k]] = operands[0]
            continue
        sections[varies].append([kind, cell[k], *[cell[j] for j in (operands * 3)[:3]], wide])
        spare += [cell[j] for j in set(operands) if last[j] == k and steps[j].varies and steps[j].kind >= 0]
    copies = [[COPY, row, *[cell[k]] * 3, 1] for row, k in enumerate(results) if cell[k] != row]
    instructions = np.array(sections[0] + sections[1] + copies, dtype=np.int64)
    cells = np.array(list(literals), dtype=np.int64)
    return Program(instructions, len(sections[0]), count, cells, np.array(list(literals.values())))
