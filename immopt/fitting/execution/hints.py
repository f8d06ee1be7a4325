"""Reading off a traced model what each parameter is: in (t − c)/w, c is a position and w a length.

It is dimensional analysis with sizes. The logarithm of each node's size is a linear form in those of the parameters,
of the predictors, of y and of the constants. What is added must be of one size, and the argument of a function of size
one. Solving that gives each parameter as a number times powers of a predictor and of y.
"""

import math
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.search.state import ANGLE, ANGULAR_FREQUENCY, AXES, LENGTH, NUMBER, POSITION, Search
from immopt.models.graph import PARAMETER, ROW, STATE, TABLE, Graph, needed_by
from immopt.models.machine import instructions as op
from immopt.models.machine.program import Program

_SUMS = (op.ADD, op.SUB, op.LESS, op.LESS_EQUAL, op.WHERE, op.HYPOT, op.ATAN2, op.FLOOR)
_MOVING = -1  # Among the parameters that a node depends on, it stands for the variables of a differential equation.
# The last places of a form.
_Y = -2
_CONSTANT = -1


class _Analysis:
    def __init__(self, program: Program, cells: Array, n: int) -> None:
        self.nodes = program.nodes
        self.n = n
        self.program = program
        self.cells = cells
        self.uses = list(Graph(program.nodes).dependence(len(program.nodes)))
        needed = set(program.cell)
        for equation in program.equations:
            needed.update(needed_by(self.nodes, equation.system.traced))
        self.variables = sorted(k for k in range(len(self.nodes)) if self.nodes[k][0] == STATE)
        for k, (kind, *operands) in enumerate(self.nodes if self.variables else ()):
            if kind == STATE or (0 <= kind < op.SOLVE and any(_MOVING in self.uses[j] for j in operands)):
                self.uses[k] |= {_MOVING}
        self.wide: dict[int, bool] = {}
        self.axes: dict[int, int] = {}  # Of the nodes that depend on t alone, and meet a parameter.
        # Neither t**b nor an entry of a table nor a variable of a differential equation is of a known size.
        self.unknowns = n + sum(self.nodes[k][0] in (op.POW, op.TAKE) for k in needed) + len(self.variables)
        self.fresh = iter(range(n, self.unknowns))
        self.forms: dict[int, Any] = {k: self._unit(next(self.fresh)) for k in self.variables}
        self.firm: list[Array] = []  # Forms that must be zero,
        self.loose: list[Array] = []  # and those that should be, if the firm ones allow.
        self.positions: dict[int, tuple[int, float]] = {}  # The axis that a parameter is taken from, and its sign.
        self.angular: set[int] = set()
        for k in sorted(needed):
            kind, *operands = self.nodes[k]
            self.wide[k] = kind in (ROW, TABLE) or (kind >= 0 and any(self.wide[j] for j in operands))
            if self.uses[k] and kind != STATE:
                self.forms[k] = self._unit(operands[0]) if kind == PARAMETER else self._derive(kind, operands)
        self._equate(self.firm, self._form(program.result), self._unit(_Y))

    def _unit(self, place: int, size: float = 1.0) -> Array:
        form = np.zeros(self.unknowns + AXES + 2)
        form[place] = size
        return form

    def _value(self, k: int) -> float:
        if k in self.program.cell:
            return float(self.cells[self.program.cell[k], 0])
        return 1.0

    def _form(self, k: int) -> Any:
        """None for a constant that says nothing of size, such as 0."""
        if self.uses[k]:
            return self.forms[k]
        if self.wide[k]:
            return self._unit(self.unknowns + min(self.axes.setdefault(k, len(self.axes)), AXES - 1))
        size = abs(self._value(k))
        if 0 < size < math.inf:
            return self._unit(_CONSTANT, math.log(size))
        return None

    def _equate(self, equations: list[Array], a: Any, b: Any) -> None:
        if a is not None and b is not None:
            equations.append(a - b)

    def _is_guard(self, kind: int, operands: list[int]) -> bool:
        """Whether a constant is a limit, as in max(w, 1e-15), rather than a term of the same size."""
        return kind not in (op.ADD, op.SUB) and any(not (self.uses[k] or self.wide[k]) for k in operands[:2])

    def _sum(self, kind: int, operands: list[int]) -> Any:
        (j, k) = operands[:2]
        (a, b) = map(self._form, operands[:2])
        if not self._is_guard(kind, operands):
            tiny = any(form is not None and not form[:-1].any() and form[-1] < -18 for form in (a, b))
            self._equate([] if tiny else self.firm, a, b)
        for mine, other in ((j, k), (k, j)):
            if (
                other in self.axes
                and len(self.uses[mine]) == 1
                and not self.wide[mine]
                and kind not in (op.HYPOT, op.FLOOR)
            ):
                self.positions.setdefault(min(self.uses[mine]), (other, -1.0 if kind == op.ADD else 1.0))
            ratio, top, *bottom = self.nodes[mine]
            if kind == op.SUB and ratio == op.DIV and top in self.axes and not (self.uses[other] or self.wide[other]):
                if self.nodes[bottom[0]][0] == PARAMETER and self._value(other) == 1:  # As in t/c − 1.
                    self.positions.setdefault(self.nodes[bottom[0]][1], (top, 1.0))
        return a if self.uses[j] or b is None else b

    def _derive(self, kind: int, operands: list[int]) -> Any:
        zero = self._unit(_CONSTANT, 0.0)
        if kind >= op.TAKE or kind == op.COPY:
            return self._of_arrays(kind, operands, zero)
        if kind in _SUMS:
            form = self._sum(kind, operands)
            if kind in (op.LESS, op.LESS_EQUAL, op.ATAN2, op.FLOOR) or form is None:
                return zero
            return form
        a, b = (zero if form is None else form for form in map(self._form, (operands * 2)[:2]))
        if kind in (op.MUL, op.DIV):
            return a + b if kind == op.MUL else a - b
        if kind in (op.NEG, op.ABS, op.SQRT):
            return a / 2 if kind == op.SQRT else a
        if kind == op.POW:
            if not (self.uses[operands[1]] or self.wide[operands[1]]):
                return a * self._value(operands[1])
            self.firm.append(b)
            if self.uses[operands[0]]:
                self.loose.append(a)
            if a[self.unknowns : _CONSTANT].any() and self._bare(operands[0]):
                return self._unit(next(self.fresh))
            return zero
        if kind in (op.SIN, op.COS, op.TAN):
            self.angular |= self.uses[operands[0]] if _MOVING not in self.uses[operands[0]] else set()
        (self.loose if kind == op.LOG else self.firm).extend([b] if kind == op.CALL_TWO else [a, b])
        return zero

    def _of_arrays(self, kind: int, operands: list[int], zero: Array) -> Any:
        varying = [self.forms[k] for k in operands if self.uses[k]]
        if kind == op.SOLVE:
            self._solution(self.nodes[operands[0]][1], operands[1], operands[2:])
        elif kind == op.PART:
            system = self.nodes[self.nodes[operands[0]][1]][1]
            return self.forms[self.variables[1 + self.nodes[operands[1]][1] // system.width]]
        elif kind == op.TAKE and not self.uses[operands[0]]:
            return self._unit(next(self.fresh))
        elif kind == op.SEARCH:
            self._equate(self.loose, *map(self._form, operands))
        elif kind == op.JOIN:
            self._equate(self.loose, varying[0], varying[-1])
        if kind in (op.SOLVE, op.SEARCH):
            return zero
        if kind == op.CONVOLVE:
            return sum(varying)
        return varying[0]

    def _solution(self, system: Any, times: int, given: list[int]) -> None:
        """A variable is of the size of its start, and its rate of that size over the time. These come first."""
        time, *y = (self.forms[k] for k in self.variables)
        n = len(system.traced)  # type: ignore[var-annotated]
        found = []  # type: ignore[var-annotated]
        self._equate(found, time, self._form(times))
        for i, rate in enumerate(system.traced):
            for event in range(system.events + 1):
                self._equate(found, y[i], self._form(given[2 + n + event * (n + 1) + i]))
            self._equate(found, y[i] - time, self._form(rate))
        for k in (given[0], *given[2 + 2 * n :: n + 1][: system.events]):
            self._equate(found if self.uses[k] else [], time, self._form(k))
            if len(self.uses[k]) == 1 and times in self.axes:
                self.positions.setdefault(min(self.uses[k]), (times, 1.0))
        self.firm[:0] = found

    def _bare(self, k: int) -> bool:
        """Whether no parameter scales the predictor in this node."""
        return (
            not self.uses[k] or self.nodes[k][0] in (op.ADD, op.SUB) and any(j in self.axes for j in self.nodes[k][1:])
        )

    def solve(self) -> Array:
        """Each unknown's form. An equation that contradicts the earlier ones is passed over."""
        solved = np.eye(self.unknowns, self.unknowns + AXES + 2)
        order = [*range(self.n, self.unknowns), *self.program.linear, *range(self.n)]  # Those that need no guess first.
        for equation in self.firm + self.loose:
            left = equation[: self.unknowns] @ solved
            left[self.unknowns :] += equation[self.unknowns :]
            pivot = next((j for j in order if abs(left[j]) > 1e-9), None)
            if pivot is not None:
                solved -= np.outer(solved[:, pivot], left / left[pivot])
        return solved[: self.n, self.unknowns :]


def read(program: Program, s: Search) -> None:
    """Fill the roles of a state whose cells hold the trace's constants."""
    analysis = _Analysis(program, s.cells, s.n)
    s.linear[list(program.linear)] = 1
    for j, form in enumerate(analysis.solve()):
        powers = form[:AXES].round(6)
        axis = int(abs(powers).argmax())
        sign = 1.0
        if j in analysis.angular:
            kind = ANGULAR_FREQUENCY if powers.any() else ANGLE
        elif powers.any():
            kind = LENGTH
        else:
            kind = NUMBER
        if j in analysis.positions and powers.any():
            node, sign = analysis.positions[j]
            kind = POSITION
            axis = min(analysis.axes[node], AXES - 1)
            powers = np.full(AXES, powers.sum())
        s.kind[j] = kind
        s.axis[j] = axis
        s.power[j] = powers[axis]
        s.y_power[j] = round(form[_Y], 6)
        s.factor[j] = sign * math.exp(min(max(form[_CONSTANT], -700), 700))
    cells = [program.cell[k] for k in analysis.axes][:AXES]
    s.axes = len(cells)
    s.axis_cells[: len(cells)] = cells
