"""What the functions of whole arrays become in a trace. Nearly all are linear maps, of which the machine has five.

A linear function that has no rule of its own here is tried on each unit vector, which gives its matrix.
"""

import contextvars
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.models.graph import WINDOW
from immopt.models.machine import instructions as op
from immopt.models.tracing.blocks import (
    METHODS,
    Block,
    adopted,
    as_known,
    by_parts,
    codes_of,
    is_known,
    is_traced,
    made,
    node_of,
    of_node,
)
from immopt.models.tracing.symbols import Pair, Untraceable

CURRENT: contextvars.ContextVar[Any] = contextvars.ContextVar("trace")
_UNROLLED = 32  # Up to so many terms of a sum are added one by one.
_MOST_TRIED = 2048  # Unit vectors.
_MOST_WORK = 2**25  # Products in a convolution. A longer one is quicker by the FFT, in NumPy.
_NEGLIGIBLE = 1e-40  # Of a kernel's largest entry. Its tails are cut there, before they underflow.


def block(value: Any) -> Any:
    trace = CURRENT.get()
    return value if type(value) is Pair else Block(trace, np.atleast_1d(codes_of(trace, value)))


def ruled(rule: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """The library's function for known numbers, and otherwise the rule."""

    def function(*args: Any, **keywords: Any) -> Any:
        trace, everything = CURRENT.get(), (*args, *keywords.values())
        if keywords.get("out") is not None or keywords.get("output") is not None:
            raise Untraceable("it has a function write into an array")
        if is_known(everything):
            found = plain(*as_known(args), **{name: as_known(value) for name, value in keywords.items()})
            return adopted(trace, found) if trace.with_blocks else found
        if not trace.with_blocks:
            return plain(*args, **keywords)  # It may hand a symbol to its rule.
        return rule(*args, **keywords)

    return function


def moving(plain: Callable[..., Any], *data: int) -> Callable[..., Any]:
    """The rule for a function that only moves the entries of the arguments at these places."""

    def rule(*args: Any, **keywords: Any) -> Any:
        trace = CURRENT.get()
        if keywords.get("mode", "constant") not in ("constant", "edge", "reflect", "symmetric", "wrap"):
            raise Untraceable(f"it calls {plain.__name__} with the mode {keywords['mode']}")
        if "constant_values" in keywords:
            keywords["constant_values"] = codes_of(trace, keywords["constant_values"])

        def moved(*values: Any) -> Any:
            given = [codes_of(trace, v) if k in data else as_known(v) for k, v in enumerate(values)]
            return made(trace, plain(*given, **keywords))

        return by_parts(lambda part: moved(part, *args[1:]), args[0])

    return rule


def joining(plain: Callable[..., Any]) -> Callable[..., Any]:
    """The same for one whose first argument lists arrays."""

    def rule(arrays: Any, *args: Any, **keywords: Any) -> Any:
        trace = CURRENT.get()
        if any(type(array) is Pair for array in arrays):
            return Pair(*(rule([part(array) for array in arrays], *args, **keywords) for part in (np.real, np.imag)))
        return made(trace, plain([codes_of(trace, array) for array in arrays], *args, **keywords))

    return rule


def along(function: Callable[[Any], Any], a: Any, axis: Any) -> Any:
    """Apply a function of vectors along one axis."""
    if type(a) is Pair:
        return a.by_parts(lambda part: along(function, part, axis))
    a, trace = block(a), CURRENT.get()
    if axis is None or a.ndim == 1:
        return function(a.ravel())
    return made(trace, np.apply_along_axis(lambda codes: codes_of(trace, function(Block(trace, codes))), axis, a.codes))


def times(matrix: Array, x: Block) -> Any:
    """A known matrix times a vector."""
    trace, used = x.trace, matrix != 0
    if trace.in_rates or (x.size <= _UNROLLED and np.unique(x.codes >> 32).size > 2):
        return total(block(matrix) * x, 1)
    first, end = used.argmax(axis=1), (used.shape[1] - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
    columns = np.arange(used.shape[1])
    entries = np.append(matrix[(first[:, None] <= columns) & (columns < end[:, None])], [0.0, 0.0])
    spans = np.column_stack([first, end - first])
    return of_node(trace, trace.add(op.MATVEC, node_of(trace, x), trace.position(entries), trace.position(spans)))


def linear(plain: Callable[..., Any], place: int = 0) -> Callable[..., Any]:
    """The rule for a function that is linear in the argument at this place."""

    def rule(*args: Any, **keywords: Any) -> Any:
        before, after = as_known(args[:place]), as_known(args[place + 1 :])
        keywords = {name: as_known(value) for name, value in keywords.items()}

        def real(x: Any) -> Any:
            x = block(x)
            if x.size > _MOST_TRIED:
                raise Untraceable(f"it calls {plain.__name__} on more than {_MOST_TRIED} values")
            offset = np.asarray(plain(*before, np.zeros(x.shape), *after, **keywords))
            columns = [plain(*before, unit.reshape(x.shape), *after, **keywords) - offset for unit in np.eye(x.size)]
            matrix = np.reshape(columns, (x.size, -1)).T
            parts = [
                times(part(matrix), x.ravel()).reshape(offset.shape)
                for part in (np.real, np.imag)[: 1 + np.iscomplexobj(matrix)]
            ]
            found = Pair(*parts) if parts[1:] else parts[0]
            return found + offset if offset.any() else found

        x = args[place]
        return real(x.re + 0 * x.im) + 1j * real(x.im + 0 * x.re) if type(x) is Pair else real(x)

    return rule


def total(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    if type(a) is Pair or (isinstance(a, list | tuple) and any(type(term) is Pair for term in a)):
        return by_parts(lambda part: total(part, axis, keepdims), a if type(a) is Pair else joining(np.stack)(a))
    a = block(a)
    terms = Block(a.trace, a.codes.ravel() if axis is None else np.moveaxis(a.codes, axis, 0))
    sources = np.unique(np.maximum(terms.codes >> 32, 0)).size
    if a.trace.in_rates or len(terms) <= _UNROLLED or 2 * sources > len(terms):
        found = functools.reduce(operator.add, terms)
    else:  # A band of ones for each sum.
        count, trace = terms.size // len(terms), a.trace
        spans = np.column_stack([len(terms) * np.arange(count), np.full(count, len(terms))])
        source = node_of(trace, Block(trace, np.moveaxis(terms.codes, 0, -1)))
        sums = trace.add(op.MATVEC, source, trace.position(np.ones(terms.size)), trace.position(spans))
        found = of_node(trace, sums).reshape(terms.shape[1:])
    return block(found).reshape(a.codes.sum(axis, keepdims=True).shape) if keepdims else +found


def mean(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return total(a, axis, keepdims) / (block(a).size if axis is None else block(a).shape[axis])


def extreme(choose: Any) -> Callable[..., Any]:
    def rule(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        a = block(a)
        x = a.ravel() if axis is None else Block(a.trace, np.moveaxis(a.codes, axis, 0))
        while len(x) > 1:
            x = choose(x[: (len(x) + 1) // 2], x[len(x) // 2 :])
        return block(x[0]).reshape(a.codes.sum(axis, keepdims=True).shape) if keepdims else +x[0]

    return rule


def product(a: Any, axis: Any = None) -> Any:
    a = block(a)
    factors = a.ravel() if axis is None else Block(a.trace, np.moveaxis(a.codes, axis, 0))
    return +functools.reduce(operator.mul, factors)


def norm(x: Any, *, axis: Any = None) -> Any:
    return np.sqrt(total(abs(block(x)) ** 2, axis))


def cumsum(a: Any, axis: Any = None) -> Any:
    def of_vector(x: Block) -> Any:
        if x.trace.in_rates:
            return block([total(x[: k + 1]) for k in range(len(x))])
        return of_node(x.trace, x.trace.add(op.CUMSUM, node_of(x.trace, x)))

    return along(of_vector, a, axis)


def cumprod(a: Any, axis: Any = None) -> Any:
    """By doubling the reach of each product, so that there are few operations on whole arrays."""
    x = block(a).flatten() if axis is None else block(a).copy()
    rows = Block(x.trace, np.moveaxis(x.codes, axis or 0, 0))
    for power in range((len(rows) - 1).bit_length()):
        reach = 2**power
        rows[reach:] = rows[reach:] * rows[:-reach]
    return x


def variance(a: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    a = block(a)
    return total((a - mean(a, axis, True)) ** 2, axis) / ((a.size if axis is None else a.shape[axis]) - ddof)


def logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    top = METHODS["max"](a, axis, True)
    found = top + np.log(total(b * np.exp(block(a) - top), axis, True))
    return found if keepdims else found.squeeze(axis)


def log_softmax(x: Any, axis: Any = None) -> Any:
    return block(x) - logsumexp(x, axis, keepdims=True)


def softmax(x: Any, axis: Any = None) -> Any:
    return np.exp(log_softmax(x, axis))


def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = (), append: Any = ()) -> Any:
    def of_vector(x: Any) -> Any:
        x = joining(np.hstack)([prepend, x, append])
        for _ in range(n):
            x = x[1:] - x[:-1]
        return x

    return along(of_vector, a, axis)


def _strips(y: Block, x: Any, dx: Any) -> Any:
    return (y[1:] + y[:-1]) * (0.5 * (dx if x is None else diff(x)))


def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    if type(y) is Pair or block(y).ndim == 1 or np.ndim(x) > 1:
        return along(lambda row: total(_strips(row, x, dx)), y, axis)
    halves = 0.5 * (dx * np.ones(block(y).shape[axis] - 1) if x is None else diff(x))
    weights = joining(np.hstack)([halves, 0.0]) + joining(np.hstack)([0.0, halves])
    return total(moving(np.moveaxis, 0)(y, axis, -1) * weights, -1)


def cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None) -> Any:
    first = [] if initial is None else initial
    return along(lambda row: joining(np.hstack)([first, cumsum(_strips(row, x, dx))]), y, axis)


def matmul(a: Any, b: Any) -> Any:
    if not all(codes_of(CURRENT.get(), factor).ndim for factor in (a, b)):
        return a * b
    a, b = block(a), block(b)
    if max(a.ndim, b.ndim) > 2:
        raise Untraceable("it multiplies stacks of matrices")
    if a.ndim == 2 and is_known(a) and not a.trace.in_rates:
        return along(functools.partial(times, np.asarray(a)), b, 0)
    if b.ndim == 2 and is_known(b) and not a.trace.in_rates:
        return along(functools.partial(times, np.asarray(b).T), a, -1)
    return total(a * b, -1) if b.ndim == 1 else total(a[..., None] * b, -2)


def outer(a: Any, b: Any) -> Any:
    return block(a).reshape(-1, 1) * block(b).ravel()


def convolve(a: Any, b: Any, mode: str = "full", like_first: bool = False, negligible: float = _NEGLIGIBLE) -> Any:
    """NumPy's "same" has the longer one's length, and SciPy's the first one's."""
    a, b = block(a), block(b)
    if a.ndim > 1 or b.ndim > 1 or a.trace.in_rates:
        raise Untraceable("it convolves arrays of several dimensions, or inside a differential equation")
    trace, full, short = a.trace, np.zeros(a.size + b.size - 1, np.int64), min(a.size, b.size)
    count = {
        "full": full.size,
        "same": a.size if like_first else max(a.size, b.size),
        "valid": full.size - 2 * short + 2,
    }
    (a, b), first = (b, a) if is_known(a) else (a, b), 0
    if is_known(b):
        sizes = abs(np.asarray(b))
        first, last = np.flatnonzero(~(sizes < negligible * sizes.max()))[[0, -1]]
        b = b[first : last + 1]
    if a.size * b.size > _MOST_WORK:
        raise Untraceable(f"its convolution has more than {_MOST_WORK:,} products")
    window = trace.add(WINDOW, 0, a.size + b.size - 1)
    found = of_node(trace, trace.add(op.CONVOLVE, node_of(trace, a), node_of(trace, b), window))
    full[first : first + found.size] = found.codes
    return Block(trace, full[(full.size - count[mode]) // 2 :][: count[mode]])


def gaussian_filter(plain: Callable[..., Any]) -> Callable[..., Any]:
    """Also for a width that is fitted. The kernel may then reach as far as the data are long."""

    def rule(x: Any, sigma: Any, *args: Any, **keywords: Any) -> Any:
        if not is_traced(sigma):
            return linear(plain)(x, sigma, *args, **keywords)
        modes = {"reflect": "symmetric", "nearest": "edge", "mirror": "reflect", "constant": "constant", "wrap": "wrap"}
        mode, reach, x = modes[keywords.pop("mode", "reflect")], keywords.pop("truncate", 4.0) * sigma + 0.5, block(x)
        if args or keywords or x.ndim > 1:
            raise Untraceable("it calls a Gaussian filter with options, and fits its width")
        offsets = block(np.arange(-x.size, x.size + 1.0))
        kernel = np.where(abs(offsets) <= reach, np.exp(-0.5 * (offsets / sigma) ** 2), 0.0)
        scale = np.where((reach < x.size + 1) & (sigma > 0), total(kernel), np.nan)
        return convolve(moving(np.pad, 0)(x, x.size, mode=mode), kernel, "valid") / scale

    return rule


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if type(fp) is Pair:
        return fp.by_parts(lambda part: interp(x, xp, part, left, right))
    trace, shape, xp, fp = CURRENT.get(), codes_of(CURRENT.get(), x).shape, block(xp), block(fp)
    in_rates, trace.in_rates = trace.in_rates, False
    tables = [node_of(trace, table) for table in (xp, fp, np.where(diff(xp) > 0, diff(fp) / diff(xp), 0.0))]
    trace.in_rates = in_rates

    def of_vector(x: Any) -> Any:
        interval = trace.add(op.SEARCH, tables[0], node_of(trace, x))
        knot, value, slope = (of_node(trace, trace.add(op.TAKE, table, interval)) for table in tables)
        return value + slope * (np.clip(x, xp[0], xp[-1]) - knot)

    x = block(x).ravel()
    found = joining(np.hstack)([of_vector(x[k : k + 1]) for k in range(x.size)]) if in_rates else of_vector(x)
    found = found if left is None else np.where(x < xp[0], left, found)
    return (found if right is None else np.where(x > xp[-1], right, found)).reshape(shape)


def linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + (stop - start) * block(np.linspace(0, 1, num, endpoint))


METHODS.update(
    sum=total,
    prod=product,
    mean=mean,
    cumsum=cumsum,
    cumprod=cumprod,
    var=variance,
    std=lambda *args, **keywords: np.sqrt(variance(*args, **keywords)),
    dot=matmul,
    matmul=matmul,
    min=extreme(np.minimum),
    max=extreme(np.maximum),
)
