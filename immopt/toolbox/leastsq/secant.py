"""A Jacobian B kept up without derivatives: by forward differences, and by Broyden's update."""

import math
from typing import Any

from immopt.base.inputs import BadValue, finite, is_empty, real_matrix
from immopt.base.run import Run, finish
from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import axpy, copy, dot
from immopt.compiler.state import matrix, vector
from immopt.linalg.vectors import largest, norm
from immopt.toolbox.driver.session import Session

# What the evaluation under way is for.
START, DIFFERENCE, TRIAL, PROBE = range(4)


class Secant(Run):
    relstep: float
    phase: int
    given: bool  # Whether the user gave B0.
    j: int  # The coordinate that was probed last, counted from 1.
    B = matrix("n", "m")  # By columns.
    r = vector("m")
    rnew = vector("m")
    y = vector("m")
    move = vector("n")  # The step to the point just evaluated.


def set_first_jacobian(session: Session[Any], B0: Any, stop: int) -> None:
    """Put B0 into the state if there is one, or end the run with `stop` if it will not do."""
    s = session.s
    if is_empty(B0) or s.finished or session.cause:
        return
    try:
        B = finite(real_matrix(B0, "B0", s.n), "B0")
        if B.shape != (s.m, s.n):
            raise BadValue(f"B0 has shape {B.shape}, not {(s.m, s.n)}")
    except BadValue as error:
        session.refuse(stop, f"{error}. (Arguments for the function go after B0, which may be None.)")
        return
    s.B[:], s.given = B.T, True


@inner
def take_first_jacobian(s: Secant, entries: Array, stop: int) -> None:
    """The same for a call from compiled code, with B0's entries by rows."""
    s.given = entries.size > 0
    if s.given and not (entries.size == s.m * s.n and largest(entries) < math.inf):
        s.evaluations = 1
        finish(s, stop)
    for k in range(0 if s.finished else entries.size):
        s.B[k % s.n, k // s.n] = entries[k]


@inner
def probe(s: Secant, j: int) -> None:
    """Ask for x with coordinate j moved a little."""
    copy(s.x, s.xnew)
    s.xnew[j] = s.x[j] + s.relstep * abs(s.x[j]) if s.x[j] != 0.0 else s.relstep * s.relstep


@inner
def difference(s: Secant, r: Array) -> bool:
    """Take the evaluation at x0, or at a probe of it, and ask for the next probe. True once B is complete."""
    if s.phase == DIFFERENCE:
        j = s.j - 1
        change = s.xnew[j] - s.x[j]
        for i in range(s.m):
            s.B[j, i] = (r[i] - s.r[i]) / change
    if s.given or s.j == s.n:
        return True
    probe(s, s.j)
    s.j, s.phase = s.j + 1, DIFFERENCE
    return False


@inner
def wants_probe(s: Secant) -> bool:
    """Advance the cyclic index, and ask for its probe unless h already lies along that coordinate."""
    s.j = s.j % s.n + 1
    if not abs(s.h[s.j - 1]) < 0.8 * norm(s.h):
        return False
    probe(s, s.j - 1)
    s.phase = PROBE
    return True


@inner
def broyden(s: Secant, r: Array) -> None:
    """Update B with the residual r at xnew. Leaves the step in `move`, and y − Bs in `y`."""
    for j in range(s.n):
        s.move[j] = s.xnew[j] - s.x[j]
    for i in range(s.m):
        s.y[i] = r[i] - s.r[i]
    square = dot(s.move, s.move)
    if square > 0.0:
        for j in range(s.n):
            if s.move[j] != 0.0:
                axpy(-s.move[j], s.B[j], s.y)
        for j in range(s.n):
            if s.move[j] != 0.0:
                axpy(s.move[j] / square, s.y, s.B[j])
