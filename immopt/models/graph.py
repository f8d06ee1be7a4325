"""A traced model as a list of nodes, and its exact derivatives by the chain rule.

A node is a tuple. An operation of the machine is followed by the positions of its operands, which come before it. The
other nodes are these:

| Node | Is |
|---|---|
| (PARAMETER, j), (SCALAR, k), (ROW, k) | an input: a parameter, a number, or an array with an entry for each point |
| (TABLE, row, length) | an input array of any other length |
| (VECTOR, k, length) | an input that changes between runs: UNKNOWNS, DIRECTION, or from 1 on, an array of data |
| (NUMBER, value) | a literal |
| (WINDOW, first, length) | a literal that also gives the length of its user's result |
| (STATE, i), (SYSTEM, system) | a variable of a differential equation, with 0 for its time; and the equation itself |
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from immopt.models import slopes
from immopt.models.machine import instructions as op
from immopt.models.machine import special

PARAMETER, SCALAR, ROW, NUMBER, TABLE, WINDOW, STATE, SYSTEM, VECTOR = range(-1, -10, -1)
UNKNOWNS = 0
DIRECTION = -1  # In which a derivative is taken.
# The operations that mix the entries of arrays, and the operands in which each is linear.
MAPS = {op.TAKE: (0,), op.JOIN: (0, 1), op.CUMSUM: (0,), op.SCATTER: (0,), op.MATVEC: (0,), op.CONVOLVE: (0, 1)}
STEPWISE = (op.LESS, op.LESS_EQUAL, op.SIGN, op.FLOOR, op.SEARCH)  # These have no slope.

Node = tuple[Any, ...]


class NoSlope(TypeError):
    """A derivative that has no formula here."""


def needed_by(nodes: Any, results: Any, stops_at: Callable[[int], bool] = lambda k: False) -> list[int]:
    """The nodes from which these are computed, as far back as those that it stops at."""
    found, pending = set(), list(results)
    while pending:
        if (k := pending.pop()) not in found:
            found.add(k)
            pending += nodes[k][1:] if nodes[k][0] >= 0 and not stops_at(k) else ()
    return sorted(found)


class Graph:
    """Nodes without repeats, so that equal subexpressions are computed once. A ROW has `points` entries."""

    def __init__(self, nodes: tuple[Node, ...] = (), points: int = 2) -> None:
        self.nodes, self.points = list(nodes), points
        self._lengths: list[int] = []
        self._uses: list[frozenset[int]] = []
        self._gradients: dict[int, list[int]] = {}
        self._positions = {node: k for k, node in enumerate(nodes)}

    def add(self, *node: Any) -> int:
        """The position of this node, which is appended if it is new."""
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return position

    def number(self, value: float) -> int:
        return self.add(NUMBER, float(value))

    def negative(self, a: int) -> int:
        kind, operand, *_ = self.nodes[a]
        return operand if kind == op.NEG else self.number(-operand) if kind == NUMBER else self.add(op.NEG, a)

    def chain(self, a: int, b: int) -> int:
        for factor, other in ((a, b), (b, a)):
            if self.nodes[factor] in ((NUMBER, 1.0), (NUMBER, -1.0)):
                return other if self.nodes[factor][1] > 0 else self.negative(other)
            if self.nodes[factor][0] == op.NEG:  # Signs move outwards, where they may cancel.
                return self.negative(self.chain(self.nodes[factor][1], other))
        return self.add(op.CHAIN, min(a, b), max(a, b))

    def plus(self, a: int, b: int) -> int:
        if self.nodes[a][0] == self.nodes[b][0] == op.NEG:
            return self.negative(self.add(op.ADD, self.nodes[a][1], self.nodes[b][1]))
        return self.add(op.ADD, a, b)

    def reciprocal(self, a: int) -> int:
        return self.add(op.DIV, self.number(1), a)

    def square(self, a: int) -> int:
        return self.add(op.MUL, a, a)

    def one_and_square(self, sign: int, a: int) -> int:
        """1 + a² or 1 − a², for the sign ADD or SUB."""
        return self.add(sign, self.number(1), self.square(a))

    def call(self, name: str, *operands: int) -> int:
        """A special function of one or two real numbers."""
        kind = op.CALL_ONE if len(operands) == 1 else op.CALL_TWO
        return self.add(kind, *(operands * 2)[:2], self.number(special.address(name)))

    def dependence(self, result: int) -> list[frozenset[int]]:
        """For each node, at least up to this one, the parameters that it depends on."""
        found = self._uses
        for kind, *operands in self.nodes[len(found) : result + 1]:
            varies = kind == PARAMETER or (kind == VECTOR and operands[0] <= UNKNOWNS)
            own = frozenset(operands[:1] if varies else ())
            found.append(own.union(*(found[k] for k in operands if kind >= 0)))
        return found

    def length(self, position: int) -> int:
        """The entries of a node. A single number has 1."""
        found = self._lengths
        for kind, *operands in self.nodes[len(found) : position + 1]:
            sizes = [found[k] for k in operands] if kind >= 0 else []
            if kind < 0:
                found.append(self.points if kind == ROW else operands[1] if kind in (TABLE, WINDOW, VECTOR) else 1)
            elif kind in (op.TAKE, op.SEARCH, op.SOLVE, op.SOLVE_SLOPES, op.PART):
                found.append(sizes[1])
            elif kind in (op.CONVOLVE, op.SCATTER):
                found.append(sizes[2])
            else:
                found.append(sum(sizes) if kind == op.JOIN else sizes[2] // 2 if kind == op.MATVEC else max(sizes))
        return found[position]

    def widened(self, a: int, length: int) -> int:
        """A single number as an array."""
        return a if self.length(a) == length else self.add(op.COPY, a, self.add(WINDOW, 0, length))

    def linear(self, result: int, n: int) -> tuple[int, ...]:
        """A large set of parameters in which a node is jointly affine."""
        uses, needed = self.dependence(result), {result}
        clashes: list[set[int]] = [set() for _ in range(n)]  # A parameter that clashes with itself is nonlinear.
        for k in range(result, -1, -1):
            kind, *operands = self.nodes[k]
            if k not in needed or kind < 0:
                continue
            needed.update(operands)
            if kind in (op.MUL, op.CONVOLVE):
                for mine, other in (operands[:2], operands[1::-1]):
                    for j in uses[mine]:
                        clashes[j] |= uses[other]
            elif kind not in (op.ADD, op.SUB, op.NEG, op.COPY, *MAPS):
                for j in uses[operands[-1] if kind in (op.DIV, op.WHERE) else k]:
                    clashes[j].add(j)
        able = {j for j in uses[result] if j not in clashes[j]}
        chosen: set[int] = set()
        for j in sorted(able, key=lambda j: (len(clashes[j] & able), j)):
            if not clashes[j] & chosen:
                chosen.add(j)
        return tuple(sorted(chosen))

    def gradient(self, result: int, n: int) -> list[int]:
        """The derivatives of a node in the first n parameters.

        They are accumulated backwards from it, as far as the operations that mix entries. Those are linear, and are
        applied to the derivatives of their operands.
        """
        if result in self._gradients:
            return self._gradients[result]
        varies, zero = self.dependence(result), self.number(0)
        adjoints, derivatives = {result: self.number(1)}, [zero] * n
        for k in range(result, -1, -1):
            kind, *operands = self.nodes[k]
            if k not in adjoints or not varies[k] or kind in STEPWISE:
                continue
            if kind == PARAMETER or kind in MAPS:
                for j, slope in [(operands[0], self.number(1))] if kind == PARAMETER else self._mapped(k, n):
                    if j < n:
                        term = self.chain(adjoints[k], slope)
                        derivatives[j] = term if derivatives[j] == zero else self.plus(derivatives[j], term)
                continue
            for operand, *factors in self.partials(k):
                term = functools.reduce(self.chain, factors, adjoints[k])
                adjoints[operand] = self.plus(adjoints[operand], term) if operand in adjoints else term
        self._gradients[result] = derivatives
        return derivatives

    def _mapped(self, k: int, n: int) -> Iterator[tuple[int, int]]:
        """The terms of a linear map's derivatives, each with its parameter."""
        (kind, *operands), zero = self.nodes[k], self.number(0)
        varied = [which for which in MAPS[kind] if self._uses[operands[which]]]
        for which in varied[: 1 if kind == op.JOIN else 2]:
            for j in range(n):
                slopes = {w: self.gradient(operands[w], n)[j] for w in (MAPS[kind] if kind == op.JOIN else [which])}
                if set(slopes.values()) != {zero}:
                    changed = {w: self.widened(slope, self.length(operands[w])) for w, slope in slopes.items()}
                    yield j, self.add(kind, *(changed.get(w, operand) for w, operand in enumerate(operands)))

    def _sensitivities(self, k: int) -> Iterator[tuple[int, int]]:
        """The slopes of one variable of a differential equation, in what its solution was given."""
        _, solve, window = self.nodes[k]
        kind, system, times, *given = self.nodes[solve]
        if kind == op.SOLVE_SLOPES:
            raise NoSlope("a differential equation has no second derivatives")
        slopes, (_, first, length) = self.add(op.SOLVE_SLOPES, system, times, solve), self.nodes[window]
        for operand, column in self.nodes[system][1].columns(times, given).items():
            yield operand, self.add(op.PART, slopes, self.add(WINDOW, first + column, length))

    def partials(self, k: int) -> Iterator[tuple[int, ...]]:
        """Each operand that varies, with the factors of node k's derivative in it. The node mixes no entries."""
        kind, *operands = self.nodes[k]
        if kind == op.PART:
            yield from self._sensitivities(k)
            return
        for which, operand in enumerate(operands[: 1 if kind == op.CALL_ONE else 2]):
            if self._uses[operand] and kind == op.DIV:  # In one factor y/b could underflow, as in log(1/(1 + e⁴⁰⁰)).
                yield operand, self.reciprocal(operands[1]), self.negative(k) if which else self.number(1)
            elif self._uses[operand]:
                yield operand, self.number(1) if kind == op.COPY else self._partial(kind, k, which, operands)

    def _partial(self, kind: int, y: int, which: int, operands: list[int]) -> int:
        """The derivative of node y in its first or second operand."""
        if len(operands) == 1:
            return slopes.UNARY[kind](self, operands[0], y)
        a, b = operands[:2]
        if kind >= op.CALL_ONE:
            name = special.NAMES[self.nodes[operands[2]][1]]
            if kind == op.CALL_ONE:
                return slopes.SPECIAL[name](self, a, y)
            return (
                self._bessel(name, a, b, y) if kind == op.CALL_TWO else self._holomorphic(name, kind, which, operands)
            )
        if kind == op.HYPOT:
            return self.chain(b if which else a, self.reciprocal(y))
        if kind in (op.ADD, op.SUB):
            return self.number(-1 if which and kind == op.SUB else 1)
        if kind in (op.MUL, op.CHAIN):
            return a if which else b
        if kind == op.WHERE:
            return self.add(op.WHERE, self.number(1 - which), self.number(which), operands[2])
        if kind == op.ATAN2:
            return self.add(op.DIV, self.negative(a) if which else b, self.add(op.ADD, self.square(a), self.square(b)))
        if which:
            return self.chain(y, self.add(op.LOG, a))
        return self.chain(b, self.add(op.POW, a, self.add(op.SUB, b, self.number(1))))

    def _bessel(self, name: str, order: int, x: int, y: int) -> int:
        """The slope of a Bessel function, from those of the neighbouring orders."""
        below, above = (self.call(name, self.add(sign, order, self.number(1)), x) for sign in (op.SUB, op.ADD))
        both = self.add(op.SUB if name in ("jv", "yv") else op.ADD, below, above)
        slope = self.chain(self.number(-0.5 if name[0] == "k" else 0.5), both)
        if name == "ive":
            return self.add(op.SUB, slope, self.chain(self.add(op.SIGN, x), y))
        return self.plus(slope, y) if name == "kve" else slope

    def _holomorphic(self, name: str, kind: int, which: int, operands: list[int]) -> int:
        """A partial derivative of a complex function's part, by the Cauchy-Riemann equations."""
        a, b, address = operands
        if name == "psi":
            raise NoSlope("the complex loggamma has no second derivative")
        if name == "loggamma":
            address = self.number(special.address("psi", True))
        re, im = (self.add(part, a, b, address) for part in (op.CALL_REAL, op.CALL_IMAGINARY))
        if name == "wofz":
            re, im = slopes.faddeeva_slope(self, a, b, re, im)
        return (re, self.negative(im))[which] if kind == op.CALL_REAL else (im, re)[which]
