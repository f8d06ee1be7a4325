"""Derivatives in a whole vector of unknowns, at a cost that does not grow with their number.

`Graph.gradient` makes a node for each parameter, which suits a model with many points and few parameters. Here one
sweep backwards gives the whole gradient of a number, and one sweep forwards the derivative of an array in a direction.
"""

import functools

import numpy as np

from immopt.models.graph import MAPS, STEPWISE, WINDOW, Graph, needed_by
from immopt.models.machine import instructions as op
from immopt.models.tracing.recording import Trace


def _varied(graph: Graph, result: int) -> list[int]:
    """The operations with a slope on the way from the unknowns to the result, in their order."""
    uses = graph.dependence(len(graph.nodes))
    on_the_way = needed_by(graph.nodes, [result], lambda k: graph.nodes[k][0] in STEPWISE)
    return [k for k in on_the_way if uses[k] and graph.nodes[k][0] >= 0 and graph.nodes[k][0] not in STEPWISE]


def _mapped_tangents(graph: Graph, k: int, tangents: dict[int, int]) -> list[int]:
    kind, *operands = graph.nodes[k]

    def tangent(operand: int) -> int:
        return graph.widened(tangents.get(operand, graph.number(0)), graph.length(operand))

    if kind == op.JOIN:
        return [graph.add(kind, *map(tangent, operands))]
    places = [place for place in MAPS[kind] if operands[place] in tangents]
    return [graph.add(kind, *operands[:place], tangent(operands[place]), *operands[place + 1 :]) for place in places]


def forwards(graph: Graph, result: int, x: int, direction: int) -> int:
    """The node of the result's derivative when the vector x moves in this direction."""
    tangents = {x: direction}
    for k in _varied(graph, result):
        kind = graph.nodes[k][0]
        if kind in (op.SOLVE, op.SOLVE_SLOPES):  # Their parts have the slopes.
            continue
        if kind in MAPS:
            terms = _mapped_tangents(graph, k, tangents)
        else:
            partials = [(operand, factors) for operand, *factors in graph.partials(k) if operand in tangents]
            terms = [functools.reduce(graph.chain, factors, tangents[operand]) for operand, factors in partials]
        if terms:
            tangents[k] = functools.reduce(graph.plus, terms)
    return graph.widened(tangents.get(result, graph.number(0)), graph.length(result))


def _entries(trace: Trace, a: int, places: np.ndarray) -> int:
    return trace.add(op.TAKE, a, trace.position(places))


def _reversed(trace: Trace, a: int) -> int:
    return _entries(trace, a, np.arange(trace.length(a))[::-1])


def total(trace: Trace, a: int) -> int:
    """The sum of a node's entries."""
    return _entries(trace, trace.add(op.CUMSUM, a), np.array(trace.length(a) - 1))


def joined(graph: Graph, parts: list[int]) -> int:
    """In pairs, so that no entry is copied often."""
    while len(parts) > 1:
        pairs = [parts[k : k + 2] for k in range(0, len(parts), 2)]
        parts = [graph.add(op.JOIN, *pair) if pair[1:] else pair[0] for pair in pairs]
    return parts[0]


def _times_transposed(trace: Trace, k: int, vector: int) -> int:
    """The transpose of node k's matrix, times this vector."""
    _, operand, entries, spans = trace.nodes[k]
    firsts, sizes = trace.value(spans).astype(int).reshape(-1, 2).T
    rows = np.repeat(np.arange(sizes.size), sizes)
    columns = np.arange(rows.size) + np.repeat(firsts - (sizes.cumsum() - sizes), sizes)

    tops = np.full(trace.length(operand), sizes.size - 1)
    ends = np.zeros_like(tops)
    np.minimum.at(tops, columns, rows)
    np.maximum.at(ends, columns, rows + 1)
    heights = np.maximum(ends - tops, 0)
    band = np.zeros(heights.sum() + 2)
    band[(heights.cumsum() - heights - tops)[columns] + rows] = trace.value(entries)[: rows.size]
    return trace.add(op.MATVEC, vector, trace.position(band), trace.position(np.column_stack([tops, heights])))


def _transposed(trace: Trace, k: int, place: int, adjoint: int) -> int:
    """The transpose of the linear map k, as a map of its operand at this place, applied to the adjoint."""
    kind, *operands = trace.nodes[k]
    length = trace.length(operands[place])
    if kind == op.JOIN:
        return _entries(trace, adjoint, np.arange(length) + place * trace.length(operands[0]))
    if kind == op.CUMSUM:
        return _reversed(trace, trace.add(op.CUMSUM, _reversed(trace, adjoint)))
    if kind == op.MATVEC:
        return _times_transposed(trace, k, adjoint)
    other = operands[1 - place]
    first = trace.length(other) - 1 - trace.nodes[operands[2]][1]
    return trace.add(op.CONVOLVE, adjoint, _reversed(trace, other), trace.add(WINDOW, first, length))


class _Adjoints:
    """For each node, the result's slopes in its entries."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.terms: dict[int, list[int]] = {}
        self.taken: dict[int, list[tuple[int, int]]] = {}  # Terms for some entries only, with their places.

    def of(self, k: int) -> int | None:
        trace = self.trace
        terms = self.terms.get(k, [])
        if k in self.taken:
            values, places = (joined(trace, list(parts)) for parts in zip(*self.taken[k], strict=True))
            terms = [*terms, trace.add(op.SCATTER, values, places, trace.add(WINDOW, 0, trace.length(k)))]
        return functools.reduce(trace.plus, terms) if terms else None

    def pass_on(self, k: int, adjoint: int) -> None:
        trace = self.trace
        kind, *operands = trace.nodes[k]
        length = trace.length(k)
        if kind == op.TAKE:
            self.taken.setdefault(operands[0], []).append((trace.widened(adjoint, length), operands[1]))
        elif kind in MAPS:
            for place in MAPS[kind]:
                if trace.dependence(k)[operands[place]]:
                    term = _transposed(trace, k, place, trace.widened(adjoint, length))
                    self.terms.setdefault(operands[place], []).append(term)
        else:
            for operand, *factors in trace.partials(k):
                term = functools.reduce(trace.chain, factors, adjoint)
                if trace.length(operand) < length:
                    term = total(trace, trace.widened(term, length))
                self.terms.setdefault(operand, []).append(term)


def backwards(trace: Trace, result: int, x: int) -> int:
    """The node of the gradient of a single number in the vector x."""
    adjoints = _Adjoints(trace)
    adjoints.terms[result] = [trace.number(1)]
    for k in reversed(_varied(trace, result)):
        if (adjoint := adjoints.of(k)) is not None:
            adjoints.pass_on(k, adjoint)
    gradient = adjoints.of(x)
    return trace.widened(trace.number(0) if gradient is None else gradient, trace.length(x))
