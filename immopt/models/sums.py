"""Finding the like terms of a sum in a trace, and making the same model with any other number of them."""

import collections
import functools
from typing import Any, NamedTuple

from immopt.models.graph import PARAMETER, SCALAR, Graph, Node, needed_by
from immopt.models.machine import instructions as op
from immopt.models.machine.program import Program, assemble

Summand = tuple[int, int]  # ADD or SUB, and a node.


class Sum(NamedTuple):
    terms: tuple[tuple[int, ...], ...]  # Each term's own parameters, in like order.
    common: tuple[int, ...]  # The others that the terms depend on.
    # For each node that adds them up, as the two parts of complex values do: the first term's summands, and the rest.
    totals: dict[int, tuple[list[Summand], list[Summand]]]


def _summands(nodes: tuple[Node, ...], total: int) -> list[Summand]:
    found, pending = [], [(op.ADD, total)]
    while pending:
        sign, k = pending.pop()
        if nodes[k][0] in (op.ADD, op.SUB):
            pending += [(op.ADD if nodes[k][0] == sign else op.SUB, nodes[k][2]), (sign, nodes[k][1])]
        else:
            found.append((sign, k))
    return found


def _shape(
    nodes: tuple[Node, ...], uses: Any, summands: list[Summand], own: frozenset[int]
) -> tuple[Any, tuple[int, ...]]:
    """What like terms have in common; and this one's own parameters, in the order in which they are met."""
    met: dict[int, int] = {}
    shape: list[Any] = [sign for sign, _ in summands]
    pending = [k for _, k in reversed(summands)]
    while pending:
        k = pending.pop()
        if k in met or own.isdisjoint(uses[k]):
            shape.append(("again", met[k]) if k in met else ("node", k))
        else:
            met[k] = len(met)
            shape.append(nodes[k][0])
            pending += nodes[k][:0:-1] if nodes[k][0] >= 0 else ()
    return tuple(shape), tuple(nodes[k][1] for k in met if nodes[k][0] == PARAMETER)


def _like_terms(nodes: tuple[Node, ...], uses: Any, summands: list[Summand]) -> list[tuple[int, ...]]:
    """The own parameters of each term, of the kind of term that has the most of them."""
    counts = collections.Counter(j for _, k in summands for j in uses[k])
    best: list[tuple[int, ...]] = []
    for most in sorted(set(counts.values())):  # A term may be several summands, which then share its parameters.
        groups: list[tuple[frozenset[int], list[Summand]]] = []
        for summand in summands:
            if own := frozenset(j for j in uses[summand[1]] if counts[j] <= most):
                linked = [group for group in groups if group[0] & own]
                groups = [group for group in groups if not group[0] & own]
                groups.append((own.union(*(g[0] for g in linked)), [s for g in linked for s in g[1]] + [summand]))
        kinds = collections.defaultdict(list)
        for own, members in groups:
            shape, parameters = _shape(nodes, uses, members, own)
            kinds[shape].append(parameters)
        for found in kinds.values():
            best = found if len(found) > 1 and len(found) * len(found[0]) > sum(map(len, best)) else best
    return sorted(best, key=min)


@functools.lru_cache(maxsize=64)
def _found(nodes: tuple[Node, ...], result: int) -> Sum | None:
    uses, needed = Graph(nodes).dependence(result), needed_by(nodes, [result])
    others = {j for k in needed if nodes[k][0] >= 0 and nodes[k][0] not in (op.ADD, op.SUB) for j in nodes[k][1:]}
    sums = {
        k: _summands(nodes, k)
        for k in sorted(others | {result})
        if nodes[k][0] in (op.ADD, op.SUB) and len(uses[k]) > 1
    }
    terms = max(
        (_like_terms(nodes, uses, summands) for summands in sums.values()), key=lambda t: sum(map(len, t)), default=[]
    )
    owner, totals = {j: number for number, term in enumerate(terms) for j in term}, {}
    for total, summands in sums.items():
        owners = [{owner[j] for j in uses[k] if j in owner} for _, k in summands]
        if set().union(*owners) == set(range(len(terms))) and max(map(len, owners)) == 1:
            totals[total] = tuple(
                [s for s, o in zip(summands, owners, strict=True) if o == wanted] for wanted in ({0}, set())
            )
    outside = needed_by(nodes, [result, *(k for _, rest in totals.values() for _, k in rest)], totals.__contains__)
    if not totals or any(nodes[k][0] == PARAMETER and nodes[k][1] in owner for k in outside):
        return None
    common = set().union(*(uses[k] for first, _ in totals.values() for _, k in first)) - set(owner)
    order = sorted(range(len(terms[0])), key=terms[0].__getitem__)
    return Sum(tuple(tuple(term[i] for i in order) for term in terms), tuple(sorted(common)), totals)  # type: ignore[arg-type]


def find(program: Program) -> Sum | None:
    return None if program.equations else _found(program.nodes, program.result)


def rebuilt(program: Program, found: Sum, others: list[int], known: int, new: int) -> Program:
    """With so many known terms and so many new ones.

    Its parameters are the `others` and then those of the new terms. After its scalars come those of the model's
    parameters that are neither the terms' nor among the others, and then the values of the known terms.
    """
    nodes, inputs, width, graph = program.nodes, program.inputs, len(found.terms[0]), Graph((), program.points)
    held = [j for j in range(inputs.parameters) if j not in others and not any(j in term for term in found.terms)]
    base = {j: (PARAMETER, k) for k, j in enumerate(others)} | {
        j: (SCALAR, inputs.scalars + k) for k, j in enumerate(held)
    }
    firsts = [(PARAMETER, len(others) + k * width) for k in range(new)]
    firsts += [(SCALAR, inputs.scalars + len(held) + k * width) for k in range(known)]

    def copied(results: list[int], parameters: dict[int, Any], totals: dict[int, int]) -> list[int]:
        place = dict(totals)
        for k in needed_by(nodes, results, totals.__contains__):
            kind, *operands = nodes[k]
            if k not in place:
                node = (
                    parameters[operands[0]]
                    if kind == PARAMETER
                    else nodes[k]
                    if kind < 0
                    else (kind, *map(place.get, operands))
                )
                place[k] = graph.add(*node)
        return [place[k] for k in results]

    def added(summands: list[Summand], copies: list[dict[int, Any]], total: int | None = None) -> int | None:
        for parameters in copies:
            for (sign, _), k in zip(summands, copied([k for _, k in summands], parameters, totals), strict=True):
                total = graph.add(sign, total, k) if total is not None else k if sign == op.ADD else graph.negative(k)
        return total

    totals: dict[int, int] = {}
    copies = [base | {j: (kind, first + i) for i, j in enumerate(found.terms[0])} for kind, first in firsts]
    for total, (first, rest) in found.totals.items():
        varying, fixed = added(rest, [base], added(first, copies[:new])), added(first, copies[new:])
        totals[total] = varying if fixed is None else graph.add(op.ADD, varying, fixed)  # type: ignore[assignment]
    (result,) = copied([program.result], base, totals)
    inputs = inputs._replace(parameters=len(others) + new * width, scalars=inputs.scalars + len(held) + known * width)
    return assemble(tuple(graph.nodes), result, inputs, program.points)
