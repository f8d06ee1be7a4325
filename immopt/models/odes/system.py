"""Tracing the rates of a differential equation, and making of them the code that an integrator runs.

The rates are recorded in the model's own graph, with a node for the time and one for each variable. What depends on
none of those is computed once by the machine, and is given to the integrator.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import ENABLED, INTERPRETED, Array
from immopt.compiler.lanes import WIDTH
from immopt.models.graph import NUMBER, PARAMETER, STATE, SYSTEM, WINDOW, Graph, Node, needed_by
from immopt.models.machine import instructions as op
from immopt.models.machine.program import Equation
from immopt.models.odes import sparse
from immopt.models.odes.state import Integrator
from immopt.models.tracing.blocks import Block, as_known, codes_of, gathered, is_known, node_of, of_node
from immopt.models.tracing.symbols import Symbol, Untraceable

DEFAULT_RTOL = 1e-7
_MOST_PERIODS = 300  # Of rates that repeat. Each adds switches to the trace.


class Accuracy(NamedTuple):
    """As `odeint` takes them."""

    rtol: Any
    atol: Any
    hmax: float
    mxstep: int


class Code(NamedTuple):
    """The rates and their derivatives, on the integrator's registers."""

    instructions: tuple[tuple[int, ...], ...]
    values_end: int
    literals: tuple[float, ...]  # They are given last.
    rates: tuple[int, ...]
    ends: tuple[int, ...]
    derivatives: tuple[tuple[int, int], ...]
    pattern: sparse.Pattern


class System(NamedTuple):
    code: Code
    slopes: tuple[int, ...]  # For each given value, its column of slopes, or 0.
    with_rates: bool  # The times depend on parameters, so the rates are wanted as the slopes in them.
    events: int
    switches: int
    stops: tuple[int, ...]
    is_smooth: bool  # False if the rates jump at times that are not known beforehand, where slopes would be wrong.
    is_driven: bool
    traced: tuple[int, ...]  # The rates' nodes in the model's graph.

    @property
    def width(self) -> int:
        return 1 + max(self.slopes) + self.with_rates

    @property
    def parts(self) -> int:
        return len(self.traced) * self.width

    def columns(self, times: int, given: list[int]) -> dict[int, int]:
        """For each node that varies, the column of the slopes in it."""
        found = {node: column for node, column in zip(given, self.slopes, strict=True) if column}
        return found | ({times: self.width - 1} if self.with_rates else {})


@functools.lru_cache(maxsize=64)
def _code(nodes: tuple[Node, ...], rates: tuple[int, ...], slopes: tuple[int, ...]) -> Code:
    """The first nodes are those of the first registers. The variables and what has slopes are their parameters."""
    graph, n = Graph(nodes), len(rates)
    rows = {k: k for k in range(n)} | {n + column - 1: n + column for column in slopes if column}
    gradients = [graph.gradient(rate, n + max(slopes)) for rate in rates]
    terms = [[(node, rows[j]) for j, node in enumerate(found) if node != graph.number(0)] for found in gradients]
    first = needed_by(graph.nodes, rates)
    every = dict.fromkeys(first + needed_by(graph.nodes, [node for row in terms for node, _ in row]))
    inputs = 1 + n + len(slopes)
    literals, steps = (
        [k for k in every if k >= inputs and (graph.nodes[k][0] == NUMBER) == is_literal]
        for is_literal in (True, False)
    )
    register = {k: place for place, k in enumerate([*range(inputs), *literals, *steps])}
    return Code(
        tuple((graph.nodes[k][0], *(register[j] for j in (graph.nodes[k][1:] * 3)[:3])) for k in steps),
        len(set(steps) & set(first)),
        tuple(graph.nodes[k][1] for k in literals),
        tuple(register[k] for k in rates),
        tuple(np.cumsum([len(row) for row in terms]).tolist()),
        tuple((register[node], row) for found in terms for node, row in found),
        sparse.pattern([{row for _, row in found if row < n} for found in terms]),
    )


class _Rates:
    """The nodes of a trace that make the rates."""

    def __init__(self, trace: Any, call: Callable[[Any, Any], Any], n: int) -> None:
        if trace.in_rates:
            raise Untraceable("it solves a differential equation inside another")
        self.trace, self.variables = trace, [trace.add(STATE, k) for k in range(n + 1)]
        time, *y = (Symbol(trace, k, False) for k in self.variables)
        trace.begin_rates()
        codes = trace.every_way(
            lambda: Block(trace, codes_of(trace, call(Block(trace, codes_of(trace, y)), time)).ravel())
        ).codes
        trace.in_rates = False
        if codes.size != n:
            raise Untraceable(f"it has {n} variables and {codes.size} rates")
        self.results = _positions(trace, Block(trace, codes))
        self.uses, self.moving = trace.dependence(len(trace.nodes)), set(self.variables)
        for k in range(min(self.variables), len(trace.nodes)):
            if trace.nodes[k][0] >= 0 and not self.moving.isdisjoint(trace.nodes[k][1:]):
                self.moving.add(k)
        needed = needed_by(trace.nodes, self.results, self._is_given)
        self.given = [k for k in needed if self._is_given(k)]
        self.steps = [k for k in needed if trace.nodes[k][0] >= 0 and not self._is_given(k)]
        if any(trace.length(k) > 1 for k in self.steps) or any(
            trace.length(k) > 1 and self.uses[k] for k in self.given
        ):
            raise Untraceable("its rates interpolate in values that depend on a parameter")

    def _is_given(self, k: int) -> bool:
        trace = self.trace
        return k not in self.moving and (
            trace.nodes[k][0] < 0 or bool(self.uses[k]) or trace.length(k) > 1 or trace.nodes[k][0] >= op.TAKE
        )

    def _line(self, k: int, wholes: dict[int, int]) -> Any:
        """(a, b) if the node is a·t + b, and otherwise None. `wholes` has values for nodes that round down."""
        kind, *operands = self.trace.nodes[k]
        if k == self.variables[0]:
            return 1.0, 0.0
        if k in wholes:
            return 0.0, wholes[k]
        if k not in self.moving:
            return 0.0, self.trace.value(k)
        if kind not in (op.ADD, op.SUB, op.NEG, op.MUL, op.DIV):
            return None
        if None in (lines := [self._line(j, wholes) for j in operands]):
            return None
        (a, b), (c, d) = lines[0], lines[-1]
        if kind in (op.ADD, op.SUB, op.NEG):
            return (a + c, b + d) if kind == op.ADD else (a - c, b - d) if kind == op.SUB else (-a, -b)
        if operands[1] not in self.moving or operands[1] in wholes and kind == op.MUL:
            return (a * d, b * d) if kind == op.MUL else (a / d, b / d)
        return (b * c, b * d) if kind == op.MUL and (operands[0] not in self.moving or operands[0] in wholes) else None

    def _periods(self, k: int, span: Any) -> list[dict[int, int]]:
        """The values that a rounding under this node takes within the span of times, as in t % 24."""
        nodes = self.trace.nodes
        floors = [j for j in needed_by(nodes, [k], self._is_given) if nodes[j][0] == op.FLOOR and j in self.moving]
        if not floors:
            return [{}]
        line, period = (self._line(j, {}) for j in nodes[floors[0]][1:])
        if floors[1:] or None in (span, line, period) or not is_known([*line, *period]) or period[0]:
            raise Untraceable("its rates repeat, or are rounded, at times that are not known beforehand")
        first, last = sorted(int((line[0] * time + line[1]) // period[1]) for time in span)
        if last - first > _MOST_PERIODS:
            raise Untraceable(f"its rates repeat more than {_MOST_PERIODS} times")
        return [{floors[0]: whole} for whole in range(first, last + 1)]

    def is_driven(self) -> bool:
        """Whether the time reaches the rates in another way than by comparisons, whose switches are known."""
        timed = {self.variables[0]}
        for k in self.steps:
            kind, *operands = self.trace.nodes[k]
            is_switch = kind in (op.LESS, op.LESS_EQUAL) and None not in [self._line(j, {}) for j in operands]
            if not (is_switch or timed.isdisjoint(operands)):
                timed.add(k)
        return not timed.isdisjoint(self.results)

    def breaks(self, span: Any) -> tuple[list[int], list[int], bool]:
        """The times at which the rates switch; arrays of those at which they bend; and whether that is all."""
        switches: dict[int, None] = {}
        stops: dict[int, None] = {}
        trace, is_smooth = self.trace, True
        for k in self.steps:
            kind, *operands = trace.nodes[k]
            if kind not in (op.LESS, op.LESS_EQUAL, op.SEARCH, op.FLOOR) or k not in self.moving:
                continue
            for wholes in self._periods(k, span) if operands[1:] != operands[:1] else ():
                one, other = (self._line(j, wholes) for j in operands)
                other = (0.0, wholes[k] * other[1]) if kind == op.FLOOR else other
                if one is None or other is None:
                    is_smooth = is_smooth and (kind == op.SEARCH or k in trace.kinks)
                elif is_known([one[0], other[0]]) and one[0] == other[0]:
                    continue  # They never cross.
                elif kind == op.SEARCH:
                    knots = of_node(trace, operands[0]) if type(one[1]) is Symbol else one[1]
                    stops[node_of(trace, (knots - other[1]) / other[0])] = None
                else:
                    switches[trace.position((other[1] - one[1]) / (one[0] - other[0]))] = None
        return list(switches), list(stops), is_smooth


def _positions(trace: Any, values: Any, count: int | None = None) -> list[int]:
    codes = codes_of(trace, values).ravel()
    codes = codes if count is None else np.broadcast_to(codes, count)
    return [trace.position(gathered(trace, codes[k : k + 1])) for k in range(codes.size)]


def record(
    trace: Any, call: Callable[[Any, Any], Any], y0: Any, times: int, t: Any, t0: Any, jumps: Any, accuracy: Accuracy
) -> int:
    """Add the node of a solution. `call(y, t)` gives the rates, and `times` is the node of t."""
    rtol, atol, hmax, mxstep = accuracy
    start = _positions(trace, y0)
    n, rates = len(start), _Rates(trace, call, len(start))
    known = np.append(*as_known([t, t0])) if is_known([t, t0]) else None
    switches, stops, is_smooth = rates.breaks(None if known is None else (np.nanmin(known), np.nanmax(known)))
    given = [
        *_positions(trace, [t0, DEFAULT_RTOL if rtol is None else np.min(rtol), hmax, mxstep]),
        *_positions(trace, -1 if atol is None else atol, n),
        *start,
    ]
    for time in switches:
        given += [time, *_positions(trace, 0.0, n)]
    for time, change in jumps:
        given += [*_positions(trace, time, 1), *_positions(trace, change, n)]
    own = len(given)
    given += rates.given
    uses = trace.dependence(len(trace.nodes))
    varied = list(dict.fromkeys(k for k in given if uses[k]))
    slopes = tuple(varied.index(k) + 1 if uses[k] else 0 for k in given) + (0,) * len(stops)

    # A graph of the rates alone, with a node for each of the first registers.
    kinds = [(PARAMETER, n + column - 1) if column and k >= own else (STATE, k + 1) for k, column in enumerate(slopes)]
    nodes: list[Node] = [(STATE, 0), *((PARAMETER, i) for i in range(n)), *kinds]
    place = {k: i for i, k in enumerate(rates.variables)} | {k: 1 + n + own + i for i, k in enumerate(rates.given)}
    for k in rates.given:
        if trace.nodes[k][0] == NUMBER:  # The address of a special function tells its derivative.
            nodes[place[k]] = trace.nodes[k]
    for k in rates.steps:
        place[k] = len(nodes)
        nodes.append((trace.nodes[k][0], *(place[j] for j in trace.nodes[k][1:])))
    code = _code(tuple(nodes), tuple(place[k] for k in rates.results), slopes)
    places = tuple(range(len(given), len(slopes)))
    given += [*stops, *map(trace.number, code.literals)]
    slopes += (0,) * len(code.literals)
    events = len(switches) + len(jumps)
    kind = is_smooth, rates.is_driven()
    system = System(code, slopes, bool(uses[times]), events, len(switches), places, *kind, tuple(rates.results))
    return trace.add(op.SOLVE, trace.add(SYSTEM, system), times, *given)


def solution(trace: Any, solve: int) -> Block:
    """With a row for each time and a column for each variable."""
    system, length = trace.nodes[trace.nodes[solve][1]][1], trace.length(solve)
    parts = (
        trace.add(op.PART, solve, trace.add(WINDOW, first, length)) for first in range(0, system.parts, system.width)
    )
    return Block(trace, np.column_stack([of_node(trace, part).codes for part in parts]))


def step_work(system: System) -> tuple[float, float]:
    """Of an explicit and of an implicit step, with slopes, in units of about a nanosecond."""
    n = len(system.traced)
    lanes = -(-system.width // WIDTH)
    rates = 10 + 1.5 * len(system.code.instructions) + lanes * (len(system.code.derivatives) + 4 * n)
    pattern = system.code.pattern
    return 6.0 * rates, 12.0 * rates + 4 * pattern.products + lanes * (12 * len(pattern.columns) + 150 * n)


def integrator(equation: Equation, cells: Array) -> Integrator:
    """One that works in these cells of a machine."""
    (system, out, (times, count), given), row = equation, cells.shape[1]
    code, n = system.code, len(system.traced)
    s = Integrator(
        n=n,
        width=system.width + -system.width % WIDTH,
        given=len(given),
        stops=len(system.stops),
        instructions=len(code.instructions),
        registers=1 + n + len(given) + len(code.instructions),
        derivatives=len(code.derivatives),
        entries=len(code.pattern.columns),
        outputs=count,
    )
    s.cells, s.cell_count, s.cell_row = cells.ctypes.data, cells.size, row
    s.out, s.stride, s.times = (out + 1) * row, count + -count % row, times * row
    s.columns, s.with_rates, s.values_end = system.width, system.with_rates, code.values_end
    s.events, s.switches = system.events, system.switches
    s.given[:] = [(cell * row, length, column) for (cell, length), column in zip(given, system.slopes, strict=True)]
    s.is_driven = system.is_driven
    s.code.flat[:] = np.ravel(code.instructions)
    s.derivatives.flat[:] = np.ravel(code.derivatives)
    s.lu_rows[:] = code.pattern.rows
    s.lu_places[s.lu_rows[:, 0]] = range(n)
    s.lu_columns[:] = code.pattern.columns
    s.explicit_work, s.implicit_work = step_work(system)
    s.stops[:], s.rates[:], s.ends[:], s.order[:] = system.stops, code.rates, code.ends, range(count)
    s.point[s.z.size :: s.width + 1] = 1.0
    if not ENABLED:
        INTERPRETED[s.address] = s  # type: ignore[assignment]
    return s
