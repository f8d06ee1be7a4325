"""A shorter way through the driver, for a small problem whose @njit function has just been solved quickly.

The driver evaluates once in Python, to learn the number of residuals and what an evaluation costs. On a small problem
that and its bookkeeping take longer than the solving. This serves a solver whose step copes with any number of
residuals, and hands over to the driver whatever does not end at once and well. The steps are the same to the bit.
"""

import functools
from typing import Any

from numba.core.errors import NumbaError

from immopt.base.inputs import BadValue, finite_vector
from immopt.base.run import FINISHED
from immopt.linalg.cholesky import TILE
from immopt.toolbox.driver import options
from immopt.toolbox.driver.compiled import compiled_loop
from immopt.toolbox.driver.results import outputs
from immopt.toolbox.driver.session import Session, Solver

_MOST_UNKNOWNS = 16
_BUDGET = 50  # Evaluations before Python gets to see Ctrl-C, should the function have become slow.


@functools.cache
def _blank(solver: Solver[Any], n: int) -> tuple[Any, slice, slice, int]:
    """A new state, with room for a whole tile of residuals, and the places of x, xnew and the stop code in it."""
    s = solver.state(n=n, m=TILE, log_rows=0)
    return s, s.places["x"][0], s.places["xnew"][0], s.slots["stop"]


def repeat(solver: Solver[Any], fun: Any, x0: Any, opts: Any, args: tuple[Any, ...]) -> Any:
    """The outputs x and info, or None if this call is the driver's. The function has then not been evaluated."""
    loop: Any = compiled_loop(fun, solver)
    if not loop.was_quick:
        return None
    try:
        x = finite_vector(x0, "x0")
    except BadValue:
        return None
    if x.size > _MOST_UNKNOWNS:
        return None
    blank, at_x, at_xnew, at_stop = _blank(solver, x.size)
    block = blank.block.copy()
    block[solver.options] = options.resolve(solver.name, opts)
    block[at_x] = block[at_xnew] = x
    try:
        status, v = loop(solver.step.address, block, block[at_xnew], _BUDGET, args)
    except NumbaError:
        loop.was_quick = False
        return None
    if status == FINISHED and block[at_stop] > 0:
        return outputs(solver.outputs, (block[at_x].copy(), block[solver.reported].view(solver.info)), 2)
    loop.was_quick, s = False, blank.resized()
    s.block[:] = block
    return Session.resume(solver, fun, args, s, status, v)
