"""Anderson's mixing of the last two Gauss-Newton steps.

Where the residuals are not zero, those steps shrink only by a steady factor, mostly along one direction. The last two
show both, and the trial point goes to where such steps would end. Whether a fit has converged is still judged by the
Gauss-Newton step alone.
"""

from immopt.compiler.jit import inner
from immopt.fitting.engine.state import Fit

_STEADY = 0.3  # From steps that remove no more of ‖r‖ than this, the factor is steady.
_REACH = 2.0  # In Gauss-Newton steps, the longest correction that is believed.


@inner
def mix(s: Fit, follows: bool) -> bool:
    """Correct xnew, if this step `follows` an accepted one that was kept. Returns whether this one is kept.

    Only full steps are, and none whose weights jump from one to the next, as Huber's do.
    """
    if s.lam > 0.0 or s.confined or s.coarse or s.rank < s.n or s.reweights or s.newton > _STEADY * s.nr:
        return False
    along = 0.0
    square = 0.0
    apart = 0.0
    if follows:
        for j in range(s.n):
            unit = s.D[j] / s.nr
            change = unit * (s.h[j] - s.last_step[j])
            s.q[j] = s.xnew[j] - s.last_aim[j]
            along = along + change * unit * s.h[j]
            square = square + change * change
            apart = apart + (unit * s.q[j]) ** 2
    share = along / square if follows else 0.0
    believed = follows and share * share * apart <= (_REACH * s.nDp / s.nr) ** 2
    for j in range(s.n):
        s.last_step[j] = s.h[j]
        s.last_aim[j] = s.xnew[j]
        if believed:
            s.xnew[j] = min(max(s.xnew[j] - share * s.q[j], s.lower[j]), s.upper[j])
    return True
