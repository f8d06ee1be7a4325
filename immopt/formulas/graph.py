"""A formula as a list of nodes, and its exact derivatives by the chain rule.

A node is a tuple. (PARAMETER, j), (SCALAR, k) and (ROW, k) are inputs and (NUMBER, value) is a literal. Any
other is an operation of the machine followed by the positions of its operands, which come before it.
"""

import math
from collections.abc import Callable
from typing import Any

from immopt.formulas import machine as op

PARAMETER, SCALAR, ROW, NUMBER = -1, -2, -3, -4

Node = tuple[Any, ...]


class Graph:
    """Nodes without repeats, so that equal subexpressions are computed once."""

    def __init__(self, nodes: tuple[Node, ...] = ()) -> None:
        self.nodes = list(nodes)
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
        return self.add(op.CHAIN, min(a, b), max(a, b))

    def reciprocal(self, a: int) -> int:
        return self.add(op.DIV, self.number(1), a)

    def square(self, a: int) -> int:
        return self.add(op.MUL, a, a)

    def one_and_square(self, sign: int, a: int) -> int:
        """1 + a² or 1 − a², for the sign ADD or SUB."""
        return self.add(sign, self.number(1), self.square(a))

    def gradient(self, result: int, n: int) -> list[int]:
        """The derivatives of a node in the n parameters, accumulated backwards from it."""
        varies: list[bool] = []
        for kind, *operands in self.nodes[: result + 1]:
            varies.append(kind == PARAMETER or (kind >= 0 and any(varies[k] for k in operands)))
        adjoints, derivatives = {result: self.number(1)}, [self.number(0)] * n
        for k in range(result, -1, -1):
            kind, *operands = self.nodes[k]
            if k not in adjoints or not varies[k] or kind in (op.LESS, op.LESS_EQUAL, op.SIGN):
                continue
            if kind == PARAMETER:
                derivatives[operands[0]] = adjoints[k]
                continue
            for which, operand in enumerate(operands[:2]):
                if varies[operand]:
                    term = self.chain(adjoints[k], self._partial(kind, k, which, operands))
                    adjoints[operand] = self.add(op.ADD, adjoints[operand], term) if operand in adjoints else term
        return derivatives

    def _partial(self, kind: int, y: int, which: int, operands: list[int]) -> int:
        """The derivative of node y in its first or second operand."""
        if len(operands) == 1:
            return _UNARY[kind](self, operands[0], y)
        a, b = operands[:2]
        if kind in (op.ADD, op.SUB):
            return self.number(-1 if which and kind == op.SUB else 1)
        if kind == op.MUL:
            return a if which else b
        if kind == op.DIV:
            return self.chain(y, self.negative(self.reciprocal(b))) if which else self.reciprocal(b)
        if kind == op.WHERE:
            return self.add(op.WHERE, self.number(1 - which), self.number(which), operands[2])
        if kind == op.ATAN2:
            return self.add(op.DIV, self.negative(a) if which else b, self.add(op.ADD, self.square(a), self.square(b)))
        if which:
            return self.chain(y, self.add(op.LOG, a))
        return self.chain(b, self.add(op.POW, a, self.add(op.SUB, b, self.number(1))))


def _bell(g: Graph, x: int, sign: int) -> int:
    return g.chain(g.number(sign * 2 / math.sqrt(math.pi)), g.add(op.EXP, g.negative(g.square(x))))


# The derivative of y = f(x).
_UNARY: dict[int, Callable[[Graph, int, int], int]] = {
    op.NEG: lambda g, x, y: g.number(-1),
    op.EXP: lambda g, x, y: y,
    op.EXPM1: lambda g, x, y: g.add(op.EXP, x),
    op.LOG: lambda g, x, y: g.reciprocal(x),
    op.LOG1P: lambda g, x, y: g.reciprocal(g.add(op.ADD, g.number(1), x)),
    op.SQRT: lambda g, x, y: g.add(op.DIV, g.number(0.5), y),
    op.ABS: lambda g, x, y: g.add(op.SIGN, x),
    op.SIN: lambda g, x, y: g.add(op.COS, x),
    op.COS: lambda g, x, y: g.negative(g.add(op.SIN, x)),
    op.TAN: lambda g, x, y: g.one_and_square(op.ADD, y),
    op.SINH: lambda g, x, y: g.add(op.COSH, x),
    op.COSH: lambda g, x, y: g.add(op.SINH, x),
    op.TANH: lambda g, x, y: g.one_and_square(op.SUB, y),
    op.ATAN: lambda g, x, y: g.reciprocal(g.one_and_square(op.ADD, x)),
    op.ASIN: lambda g, x, y: g.reciprocal(g.add(op.SQRT, g.one_and_square(op.SUB, x))),
    op.ACOS: lambda g, x, y: g.negative(g.reciprocal(g.add(op.SQRT, g.one_and_square(op.SUB, x)))),
    op.ASINH: lambda g, x, y: g.reciprocal(g.add(op.SQRT, g.one_and_square(op.ADD, x))),
    op.ERF: lambda g, x, y: _bell(g, x, 1),
    op.ERFC: lambda g, x, y: _bell(g, x, -1),
}
