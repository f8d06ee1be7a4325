"""Steps within bounds.

A parameter on a bound is frozen while the gradient, or the step, points outwards. A step that would cross
a bound is either projected onto the box or cut short, whichever the linear model likes better.
"""

from immopt.base import trust
from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import copy, dot
from immopt.fitting.engine.logarithms import after, step_to
from immopt.fitting.engine.state import Step
from immopt.linalg import qr

_REGULAR = 1e-2  # If every column is so independent of those before it, pivoting has nothing to reveal.
_INDEPENDENT = 1e-4  # And if so, no error of rounding or of differences is the reason.


@inner
def _points_out(s: Step, j: int, direction: float) -> bool:
    return (direction < 0.0 and s.x[j] <= s.lower[j]) or (direction > 0.0 and s.x[j] >= s.upper[j])


@inner
def factorize_free(s: Step) -> None:
    """R, pivoted, of the parameters that are not frozen."""
    copy(s.whole, s.R)
    regular = True
    independent = True
    for j in range(s.n):
        if s.frozen[j]:
            for i in range(j + 1):
                s.R[i, j] = 0.0
        s.order[j] = j
        regular = regular and abs(s.R[j, j]) > _REGULAR * s.lengths[j]
        independent = independent and abs(s.R[j, j]) > max(_INDEPENDENT * s.lengths[j], 1e-200)
    s.was_regular = s.was_regular or independent
    if regular:
        s.rank = s.n
    else:
        trust.pivot(s, s.tolerance)


@inner
def gauss_newton(s: Step) -> None:
    """Freeze what the gradient holds on a bound, and leave the Gauss-Newton step of the rest in p."""
    if s.bounded:
        qr.gradient(s.whole, s.g)
    for j in range(s.n):
        s.frozen[j] = s.held[j] or (s.bounded and _points_out(s, j, -s.g[j]))
    factorize_free(s)
    trust.solve(s, 0.0)


@inner
def _gains(s: Step, h: Array) -> tuple[float, float]:
    """The predicted reduction of ‖r‖² by h, and −hᵀJᵀr, both over ‖r‖²."""
    curvature = 0.0
    descent = 0.0
    for i in range(s.n):
        change = dot(h, s.whole[i]) / s.nr
        curvature = curvature + change * change
        descent = descent - change * s.whole[i, s.n] / s.nr
    return 2.0 * descent - curvature, descent


@inner
def _confine(s: Step) -> None:
    """Keep xnew = x + h, or take the better of its two repairs, and set the gains predicted there."""
    share = 1.0
    blocker = -1
    if s.bounded:
        for j in range(s.n):
            aim = s.xnew[j]
            s.xnew[j] = min(max(aim, s.lower[j]), s.upper[j])
            s.q[j] = step_to(s, j, s.xnew[j])
            if s.xnew[j] != aim and s.q[j] / s.h[j] < share:
                share = s.q[j] / s.h[j]
                blocker = j
    s.confined = s.confined or blocker >= 0
    if blocker < 0:
        linear, damped = trust.model_terms(s)
        s.predicted = linear + 2.0 * damped
        s.descent = linear + damped
        return
    s.predicted, s.descent = _gains(s, s.q)
    for j in range(s.n):
        s.h[j] *= share
    predicted, descent = _gains(s, s.h)
    if predicted > s.predicted:
        s.predicted = predicted
        s.descent = descent
        for j in range(s.n):
            if j != blocker:
                s.xnew[j] = min(max(after(s, j, s.h[j]), s.lower[j]), s.upper[j])


@inner
def constrained_step(s: Step) -> None:
    """From the Gauss-Newton step in p, make the trial point within the trust region and the bounds."""
    s.confined = False
    while True:
        trust.constrain(s)
        outward = -1
        for j in range(s.n):
            if s.frozen[j]:
                s.h[j] = 0.0
            elif s.bounded and _points_out(s, j, s.h[j]):
                outward = j
            s.xnew[j] = after(s, j, s.h[j])
        if outward < 0:
            break
        s.frozen[outward] = 1
        s.confined = True
        factorize_free(s)
        trust.solve(s, 0.0)
    _confine(s)
