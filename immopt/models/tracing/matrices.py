"""What the functions of matrices become in a trace. Each works on whole rows and columns, so it makes few nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.models.tracing.blocks import Block, codes_of, is_known, node_of, of_node
from immopt.models.tracing.maps import block, joining, matmul, outer, product, total
from immopt.models.tracing.symbols import Untraceable

_MOST_ROWS = 128  # A factorization keeps every stage of the matrix, which takes memory in the cube of this.


class _Determinant(NamedTuple):
    sign: Any
    logabsdet: Any


def _merged(a: Block) -> Block:
    """With all entries in one node, on which each later operation is one node too."""
    return a.copy() if a.trace.in_rates else of_node(a.trace, node_of(a.trace, a)).reshape(a.shape)


def _square(a: Any) -> Block:
    a = block(a)
    if a.ndim != 2 or not a.shape[0] == a.shape[1] <= _MOST_ROWS:
        raise Untraceable(f"it factorizes something other than one square matrix of up to {_MOST_ROWS} rows")
    return a


def _triangle(a: Block) -> Block:
    """By a Householder reflection for each row. Unlike elimination, that needs no choice of pivots."""
    a = _merged(a)
    for k in range(len(a)):
        rest = a[k:, k:]
        v = rest[:, 0].copy()
        is_negative = v[0] < 0
        a.trace.kinks.add(getattr(is_negative, "position", None))
        length = np.where(is_negative, -1.0, 1.0) * np.sqrt(total(v * v))
        v[0] = v[0] + length
        rest[...] = rest - outer(_merged(v), np.where(length, matmul(v, rest) / (length * v[0]), 0.0))
    return a


def _substituted(upper: Block, b: Block) -> Block:
    upper = _merged(upper)
    x = _merged(b.reshape(len(b), -1))
    for k in reversed(range(len(x))):
        x[k] = x[k] / upper[k, k]
        if k:
            x[:k] = x[:k] - outer(upper[:k, k], x[k])
    return x.reshape(b.shape)


def solve(a: Any, b: Any, assume_a: Any = None, check_finite: bool = True) -> Any:
    if is_known(a):
        return matmul(np.linalg.inv(np.asarray(a)), b)
    a = _square(a)
    b = block(b)
    both = _triangle(joining(np.column_stack)([a, b]))
    return _substituted(both[:, : len(a)], both[:, len(a) :]).reshape(b.shape)


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(block(a))))


def _pivots(a: Any) -> Block:
    """Their product is the determinant, since each reflection changes its sign."""
    a = _square(a)
    return -Block(a.trace, _triangle(a).codes.diagonal())


def det(a: Any) -> Any:
    return product(_pivots(a))


def slogdet(a: Any) -> _Determinant:
    pivots = _pivots(a)
    return _Determinant(product(np.sign(pivots)), total(np.log(abs(pivots))))


def _lower_factor(a: Block) -> Block:
    a = _merged(a)
    for k in range(len(a)):
        a[k:, k] = a[k:, k] / np.sqrt(a[k, k])
        a[k, k + 1 :] = 0.0
        if k + 1 < len(a):
            a[k + 1 :, k + 1 :] = a[k + 1 :, k + 1 :] - outer(a[k + 1 :, k], a[k + 1 :, k])
    return a


def cholesky(plain: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy's gives the lower factor unless told otherwise, and SciPy's the upper one."""

    def rule(
        a: Any, lower: bool = plain is np.linalg.cholesky, *, upper: bool = False, check_finite: bool = True
    ) -> Any:
        return _lower_factor(_square(a)) if lower and not upper else _lower_factor(_square(a).T).T

    return rule


def cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> tuple[Any, bool]:
    return cholesky(cho_factor)(a, lower), lower


def solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Any:
    if lower:
        return _substituted(_square(a)[::-1, ::-1], block(b)[::-1])[::-1]
    return _substituted(_square(a), block(b))


def cho_solve(factor: tuple[Any, bool], b: Any, *, check_finite: bool = True) -> Any:
    lower = block(factor[0]) if factor[1] else block(factor[0]).T
    return solve_triangular(lower.T, solve_triangular(lower, b, lower=True))


def trace(a: Any) -> Any:
    a = block(a)
    return total(Block(a.trace, a.codes.diagonal()), -1)


def _arranged(operand: Any, letters: str, order: str) -> Block:
    """With an axis for each letter of the order. Those that it lacks have the length 1."""
    trace = block(operand).trace
    own = "".join(letter for letter in order if letter in letters)
    codes = np.einsum(f"{letters}->{own}", codes_of(trace, operand))
    return Block(trace, np.expand_dims(codes, [k for k, letter in enumerate(order) if letter not in own]))


def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """From left to right. An axis is summed as soon as no later operand has it."""
    if not isinstance(subscripts, str) or "." in subscripts:
        raise Untraceable("it calls einsum with an ellipsis, or without a string")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    order = "".join(sorted(set(inputs) - {","}))
    if not arrow:
        output = "".join(letter for letter in order if inputs.count(letter) == 1)

    found: Any = 1.0
    for k, (letters, operand) in enumerate(zip(terms, operands, strict=True)):
        found = found * _arranged(operand, letters, order)
        for letter in sorted(set(letters) - set(output).union(*terms[k + 1 :])):
            found = total(found, order.index(letter), True)
    return found.transpose([order.index(letter) for letter in dict.fromkeys(output + order)]).reshape(
        [found.shape[order.index(letter)] for letter in output]
    )
