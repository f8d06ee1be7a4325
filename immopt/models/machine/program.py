"""From a trace's nodes to the machine's instructions, for its value and its derivatives.

The rows of cells are, in order: the n derivatives, the value, the n parameters, the scalar inputs, the
row inputs, and then literals and intermediate results. The instructions come in four stages, each of which needs
only those before it: what does not depend on the parameters, the value, the derivatives in the parameters that
enter linearly, and the other derivatives.
"""

import functools
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.models.graph import NUMBER, PARAMETER, ROW, SCALAR, Graph, Node
from immopt.models.machine import instructions as op

_PARTIAL = (op.SQRT, op.POW, op.LOG, op.LOG1P, op.ASIN, op.ACOS)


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


def _stages(steps: list[_Step], wanted: list[list[int]]) -> tuple[dict[int, int], set[int]]:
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


@functools.lru_cache(maxsize=128)
def assemble(nodes: tuple[Node, ...], result: int, n: int, scalars: int, rows: int) -> Program:
    """The program of a traced model. It depends on the trace's shape only, not on its inputs' values."""
    graph = Graph(nodes)
    linear = graph.linear(result, n)
    results = [*graph.gradient(result, n), result]
    rows_by_stage = [[], [n], list(linear), [j for j in range(n) if j not in linear]]
    steps = _steps(graph)
    stages, of_value = _stages(steps, [[results[row] for row in stage] for stage in rows_by_stage[1:]])
    order = sorted(stages, key=lambda k: (stages[k], k))
    last = {j: k for k in order if steps[k].kind >= 0 for j in steps[k].operands if j not in results}
    first = {PARAMETER: n + 1, SCALAR: 2 * n + 1, ROW: 2 * n + 1 + scalars}
    count = first[ROW] + rows
    spare: list[int] = []
    cell: dict[int, int] = {}
    literals: dict[int, float] = {}
    sections: list[list[list[int]]] = [[], [], [], []]

    def instruction(kind: int, out: int, wide: bool, operands: tuple[int, ...]) -> list[int]:
        three = (operands * 3)[:3]
        flags = wide + sum(steps[j].wide << bit for bit, j in enumerate(three, 1))
        return [kind, out, *[cell[j] for j in three], flags]

    for k in order:
        kind, operands, wide, varies = steps[k]
        if kind in first:
            cell[k] = first[kind] + operands[0]
            continue
        if varies and wide and k in results:
            cell[k] = n if k == result else results.index(k)
        elif varies and spare:
            cell[k] = spare.pop()
        else:
            cell[k], count = count, count + 1
        if kind == NUMBER:
            literals[cell[k]] = operands[0]
            continue
        sections[stages[k]].append(instruction(kind, cell[k], wide, operands))
        spare += [cell[j] for j in set(operands) if last.get(j) == k and steps[j].varies and steps[j].kind >= 0]
    for section, wanted in zip(sections, rows_by_stage, strict=True):
        section += [instruction(op.COPY, row, True, (results[row],)) for row in wanted if cell[results[row]] != row]
    a, b, c, _ = np.cumsum(list(map(len, sections))).tolist()
    return Program(
        np.array(sum(sections, []), dtype=np.int64),
        (a, b, c),
        count,
        linear,
        np.array(list(literals), dtype=np.int64),
        np.array(list(literals.values()))[:, None],
        nodes,
        {k: cell[k] for k in sorted(of_value)},
        result,
        any(steps[k].varies and (steps[k].kind in _PARTIAL or steps[k].kind >= op.CALL_ONE) for k in of_value),
    )
