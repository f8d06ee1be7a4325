"""Recording a model's arithmetic, by calling it with symbols in place of its parameters.

At first t is the array that it is, so that anything may be done with it alone. If that fails, as when the model
assigns under a mask, t is a symbol too. If that fails as well, as when the model mixes its points, every array is a
`Block`. A model that branches on a symbol is called once for each way through it.
"""

import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.compiler.lanes import WIDTH
from immopt.models.graph import NUMBER, PARAMETER, ROW, SCALAR, TABLE, Graph
from immopt.models.machine import instructions as op
from immopt.models.machine.program import Inputs, Program, assemble
from immopt.models.tracing import complexes  # noqa: F401 (It registers the rules.)
from immopt.models.tracing.blocks import Block, Constants, codes_of, gathered
from immopt.models.tracing.maps import CURRENT
from immopt.models.tracing.purity import STAND_INS, read_only, traceable
from immopt.models.tracing.symbols import Symbol, Untraceable

_MOST_NODES = 4000
_MOST_NODES_WITH_RATES = 16_000  # Those are single numbers, and cost much less than a row of points.
_MOST_PATHS = 32
_MOST_POINTS = 2**18  # For blocks, whose tracing takes time for each entry.


class Call(NamedTuple):
    """How a model is called."""

    t: Any  # With open rows, a function that makes t of their symbols.
    constants: list[float]  # A value for each parameter. Those at the places in `free` become symbols.
    free: list[int]
    points: int
    open_rows: int = 0
    is_complex: bool = False
    with_blocks: bool = True


class Trace(Graph):
    """A graph with the values of its inputs. The first `open_rows` rows are left to the caller."""

    program: Program

    most_nodes = _MOST_NODES

    def __init__(self, points: int, open_rows: int, symbolic: bool, with_blocks: bool = False) -> None:
        super().__init__((), points)
        self.open_rows, self.symbolic, self.with_blocks = open_rows, symbolic, with_blocks
        self.makes_blocks = with_blocks  # False while an operation on blocks works on their parts.
        self.in_rates = False  # While the rates of a differential equation are traced, entry by entry.
        self.constants = Constants()
        self.tables: list[Array] = []
        self.kinks: set[int] = set()  # The comparisons at which a value bends, and does not jump.
        self.scalars: list[float] = []
        self.rows: list[Array] = []
        self.truths: set[int] = set()  # The nodes that NumPy would hold as booleans.
        self._decided: dict[int, bool] = {}  # The conditions on the present way through the model.
        self._inputs: dict[Any, Any] = {}

    def position(self, value: Any) -> int:
        """The node of a symbol, or the input for a number or an array with an entry for each point."""
        if type(value) is Symbol:
            return value.position
        if not isinstance(value, int | float):
            value = np.asarray(value)
            if self.with_blocks and value.size > 1 and value.dtype.kind in "fiub":
                return self._table(value.astype(float).reshape(-1))
            if value.dtype.kind not in "fiub" or (value.size > 1 and not value.size == self.points == max(value.shape)):
                raise Untraceable(f"it combines a parameter with an array of {value.dtype} in the shape {value.shape}")
            if value.size > 1:
                return self._row(value)
            value = value.item()
        key = float(value).hex()
        if key not in self._inputs:
            self._inputs[key] = self.add(SCALAR, len(self.scalars))
            self.scalars.append(float(value))
        return self._inputs[key]

    def _table(self, value: Array) -> int:
        key, width = value.tobytes(), self.points + -self.points % WIDTH
        if key not in self._inputs and value.size == self.points:
            self._inputs[key] = self._row(value)
        elif key not in self._inputs:
            self._inputs[key] = self.add(TABLE, sum(table.size for table in self.tables) // width, value.size)
            self.tables.append(np.concatenate([value, np.full(-value.size % width, value[-1])]))
        return self._inputs[key]

    def value(self, position: int) -> Any:
        """That of an input which is known, or else a symbol."""
        kind, k, *rest = self.nodes[position]
        if kind in (SCALAR, NUMBER):
            return np.float64(self.scalars[k] if kind == SCALAR else k)
        if kind == TABLE:
            return np.concatenate(self.tables)[k * (self.points + -self.points % WIDTH) :][: rest[0]]
        if kind == ROW and k >= self.open_rows:
            return self.rows[k - self.open_rows]
        return Symbol(self, position, self.length(position) > 1)

    def _row(self, value: Any) -> int:
        """An array that can still change is copied. Equal ones are one input, as like terms often have."""
        lasting = not value.flags.writeable and value.dtype == float and value.ndim == 1
        row = value if lasting else value.astype(float).reshape(-1)
        alike = self._inputs.setdefault(("row", row[:: 1 + row.size // 8].tobytes()), [])
        for k in alike:
            if self.rows[k] is row or np.array_equal(self.rows[k], row):
                return self.add(ROW, self.open_rows + k)
        alike.append(len(self.rows))
        self.rows.append(row)
        return self.add(ROW, self.open_rows + alike[-1])

    @property
    def is_full(self) -> bool:
        return len(self.nodes) > self.most_nodes

    @property
    def has_equations(self) -> bool:
        return any(node[0] == op.SOLVE for node in self.nodes)

    def begin_rates(self) -> None:
        self.in_rates = True
        self.most_nodes = max(self.most_nodes, _MOST_NODES_WITH_RATES)

    def apply(self, kind: int, *operands: Any) -> Symbol:
        if self.is_full:
            raise Untraceable(f"it has more than {self.most_nodes:,} operations")
        positions, masks = [], set()
        for operand in operands:
            if type(operand) is Symbol:
                positions.append(operand.position)
                if operand.wide:
                    masks.add(operand.mask)
            else:
                positions.append(self.position(operand))
                if self.nodes[positions[-1]][0] in (ROW, TABLE):
                    masks.add(None)
        if len(masks) > 1:
            raise Untraceable("it combines values that were taken under different masks")
        return Symbol(self, self.add(kind, *positions), bool(masks), masks.pop() if masks else None)

    def symbol(self, value: Any) -> Symbol:
        """A number or array as a symbol with a value for each point."""
        return Symbol(self, self.position(value), True)

    def is_mask(self, index: Any) -> bool:
        if type(index) is Symbol:
            return index.wide and index.mask is None and index.position in self.truths
        return type(index) is np.ndarray and index.dtype == bool and index.shape == (self.points,)

    def known(self, symbol: Symbol) -> Array:
        kind, k, *_ = self.nodes[symbol.position]
        if kind != ROW or k < self.open_rows:
            raise Untraceable("it combines or picks out points whose values are not known beforehand")
        return self.rows[k - self.open_rows]

    def decide(self, condition: Symbol) -> bool:
        return self._decided.setdefault(condition.position, True)

    def every_way(self, call: Callable[[], Any]) -> Any:
        """What `call` returns, with each `if` on a symbol made into a choice between what its branches return."""
        paths, outer = iter(range(_MOST_PATHS)), self._decided

        def follow(decided: dict[int, bool]) -> Any:
            if next(paths, None) is None:
                raise Untraceable(f"there are more than {_MOST_PATHS} ways through its branches")
            self._decided = met = dict(decided)
            value = call()
            while len(met) > len(decided):
                position, _ = met.popitem()
                value = np.where(Symbol(self, position, False), value, follow(met | {position: False}))
            return value

        value = follow(dict(outer))
        self._decided = outer
        return value

    def finish(self, result: Any, n: int, is_complex: bool) -> None:
        """Make the program. For complex data it runs over the points twice, for the two parts."""
        if getattr(result, "mask", None) is not None:
            raise Untraceable("it returns some of the points only")
        if self.with_blocks:
            parts = [result.real, result.imag] if is_complex else [result]
            whole = np.concatenate(
                [np.broadcast_to(codes_of(self, part).ravel(), self.points // len(parts)) for part in parts]
            )
            position = self.position(gathered(self, whole))
        elif is_complex:
            parts = [self.position(result.real), self.position(result.imag)]
            self.rows = [*(np.tile(row, 2) for row in self.rows), np.repeat([1.0, 0.0], self.points)]
            position = self.add(op.WHERE, *parts, self.add(ROW, self.open_rows + len(self.rows) - 1))
        else:
            position = self.position(result)
        rows, tables = self.open_rows + len(self.rows), sum(table.size for table in self.tables)
        inputs = Inputs(n, len(self.scalars), rows, tables // (self.points + -self.points % WIDTH))
        self.program = assemble(tuple(self.nodes), position, inputs, self.points if self.with_blocks else 2)
        self.rows += [np.concatenate(self.tables)] if tables else []


def _predictors(trace: Trace, t: Any) -> Any:
    if trace.open_rows:
        rows: Any = [Symbol(trace, trace.add(ROW, k), True) for k in range(trace.open_rows)]
        return t(Block(trace, codes_of(trace, rows)) if trace.with_blocks else rows)
    if trace.with_blocks and type(t) is np.ndarray and t.dtype == float:
        return Block(trace, codes_of(trace, t))
    if trace.symbolic and type(t) is np.ndarray and t.shape[-1:] == (trace.points,) and trace.points > 1:
        return trace.symbol(t) if t.ndim == 1 else [trace.symbol(row) for row in t]
    return t.copy() if trace.symbolic else read_only(t)


def _attempts(call: Call) -> Iterator[Trace]:
    if not call.open_rows:
        yield Trace(call.points, 0, False)
    yield Trace(call.points, call.open_rows, True)
    if call.with_blocks and 1 < call.points <= _MOST_POINTS and not (call.open_rows and call.is_complex):
        yield Trace(call.points * (1 + call.is_complex), call.open_rows, False, True)


def reason_of(error: Exception) -> str:
    return str(error) if isinstance(error, Untraceable) else f"with symbols it raises {error!r}"


def _record(model: Any, call: Call) -> Trace:
    STAND_INS.set({})
    function = traceable(model)
    for trace in _attempts(call):
        CURRENT.set(trace)
        arguments: list[Any] = list(map(np.float64, call.constants))
        for k, j in enumerate(call.free):
            arguments[j] = Symbol(trace, trace.add(PARAMETER, k), False)
        try:
            result = trace.every_way(lambda: function(_predictors(trace, call.t), *arguments))  # noqa: B023
            trace.finish(result, len(call.free), call.is_complex)
            return trace
        except Exception as error:
            absorb(error)
            reason = reason_of(error)
    raise Untraceable(reason)


def record(model: Any, call: Call) -> Trace:
    """The model as a program in its free parameters.

    Raises Untraceable, with the reason, if it cannot be traced. If the model is at fault, a real call will show that.
    """
    return contextvars.copy_context().run(_record, model, call)
