"""Tracing a function of a vector, as the toolbox's solvers call it, and making the machines for its derivatives."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

from immopt.compiler.jit import Array
from immopt.models import sweeps
from immopt.models.graph import DIRECTION, PARAMETER, SYSTEM, UNKNOWNS, VECTOR, needed_by
from immopt.models.machine import instructions as op
from immopt.models.machine.standalone import Machine
from immopt.models.tracing.blocks import Block, codes_of, node_of, of_node
from immopt.models.tracing.maps import CURRENT
from immopt.models.tracing.purity import STAND_INS, stand_in, traceable
from immopt.models.tracing.recording import Trace
from immopt.models.tracing.symbols import Symbol, Untraceable

_MOST_NODES = 60_000  # A loop over the unknowns makes some for each. So many take about two seconds.
_FEW = 64  # Up to so many unknowns, each column of a Jacobian gets its own formula, which leaves out what is zero.


class Function:
    """The trace of `fun(x, *args)`. `first` picks the value from what that returns.

    `data` lists arrays that the function reaches. They become inputs, so the trace serves other numbers in them too.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        first: Callable[[Any], Any],
        n: int,
        args: tuple[Any, ...],
        data: Sequence[Array],
        is_scalar: bool,
    ) -> None:
        trace = self.trace = Trace(2, 0, False, True)
        trace.most_nodes = _MOST_NODES
        self.n = n
        self.x = trace.add(VECTOR, UNKNOWNS, n) if is_scalar or n > _FEW else None
        self.result = contextvars.copy_context().run(self._record, fun, first, args, data)
        if not all(node[1].is_smooth for node in trace.nodes if node[0] == SYSTEM):
            raise Untraceable("its rates jump at times that are not known beforehand")
        self.ties = self._count_ties()

    def _unknowns(self) -> Block:
        trace = self.trace
        if self.x is not None:
            return of_node(trace, self.x)
        return Block(trace, codes_of(trace, [Symbol(trace, trace.add(PARAMETER, j), False) for j in range(self.n)]))

    def _record(
        self, fun: Callable[..., Any], first: Callable[[Any], Any], args: tuple[Any, ...], data: Sequence[Array]
    ) -> int:
        trace = self.trace
        inputs = {}
        for k, array in enumerate(data, 1):
            block = of_node(trace, trace.add(VECTOR, k, array.size)).reshape(array.shape)
            block.codes.flags.writeable = False
            inputs[id(array)] = block, array
        STAND_INS.set(inputs)
        CURRENT.set(trace)
        function = traceable(fun)
        given = [stand_in(value, 0) for value in args]

        def call() -> Block:
            return Block(trace, codes_of(trace, first(function(self._unknowns(), *given))).ravel())

        return node_of(trace, trace.every_way(call))

    def _switches(self) -> list[tuple[int, int]]:
        """The pairs of nodes at whose equality the function changes its formula, but for kinks."""
        trace = self.trace
        pairs = []
        for k in needed_by(trace.nodes, [self.result]):
            kind, *operands = trace.nodes[k]
            if kind in (op.LESS, op.LESS_EQUAL) and k not in trace.kinks:
                pairs.append((operands[0], operands[1]))
            elif kind == op.WHERE and operands[2] not in trace.truths:
                pairs.append((operands[2], trace.number(0)))
        uses = trace.dependence(len(trace.nodes))
        return [(a, b) for a, b in pairs if a != b and (uses[a] or uses[b])]

    def _count_ties(self) -> int:
        """The node that counts the switches on which x lies exactly."""
        trace = self.trace
        ties = [
            trace.chain(trace.add(op.LESS_EQUAL, a, b), trace.add(op.LESS_EQUAL, b, a)) for a, b in self._switches()
        ]
        return sweeps.total(trace, sweeps.joined(trace, list(dict.fromkeys(ties)))) if ties else trace.number(0)

    def _direction(self) -> int:
        return self.trace.add(VECTOR, DIRECTION, self.n)

    def jacobian(self) -> Machine:
        """It gives the ties, the values, and each column of the Jacobian."""
        trace = self.trace
        outputs = [self.ties, self.result]
        if self.x is not None:
            return Machine(trace, self.n, outputs, sweeps.forwards(trace, self.result, self.x, self._direction()))
        widened = functools.partial(trace.widened, length=trace.length(self.result))
        return Machine(trace, self.n, [*outputs, *map(widened, trace.gradient(self.result, self.n))])

    def gradient(self, with_hessian: bool) -> Machine:
        """It gives the ties, the value, the gradient, and if wanted each column of the Hessian."""
        assert self.x is not None
        trace = self.trace
        gradient = sweeps.backwards(trace, self.result, self.x)
        hessian = sweeps.forwards(trace, gradient, self.x, self._direction()) if with_hessian else None
        return Machine(trace, self.n, [self.ties, self.result, gradient], hessian)
