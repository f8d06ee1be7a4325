"""Anderson's mixing of the last two Gauss-Newton steps.

Where the residuals are not zero, those steps shrink only by a steady factor, mostly along one direction. The last two
show both, and the trial point goes to where such steps would end. Whether a fit has converged is still judged by the
Gauss-Newton step alone.
"""

from immopt.compiler.jit import inner
from immopt.fitting.engine.state import Mixing

_STEADY = 0.3  # From steps that remove no more of ‖r‖ than this, the factor is steady.
_REACH = 2.0  # In Gauss-Newton steps, the longest correction that is believed.


@inner
def _share(s: Mixing) -> float:
    """How far back towards the last aim the steps would end, or 0 if that is not to be believed."""
    along = square = apart = 0.0
    for j in range(s.n):
        unit = s.D[j] / s.nr
        change = unit * (s.h[j] - s.last_step[j])
        along += change * unit * s.h[j]
        square += change * change
        apart += (unit * (s.xnew[j] - s.last_aim[j])) ** 2
    share = along / square
    if share * share * apart <= (_REACH * s.nDp / s.nr) ** 2:
        return share
    return 0.0


@inner
def mix(s: Mixing, has_shrunk: bool) -> None:
    """Correct xnew, if this step follows an accepted one and `has_shrunk`; and remember it for the next.

    Only full steps count, and none whose weights jump from one to the next, as Huber's do.
    """
    if s.lam > 0.0 or s.confined or s.coarse or s.rank < s.n or s.reweights or s.newton > _STEADY * s.nr:
        s.has_last_step = False
        return
    share = 0.0
    if s.has_last_step and has_shrunk:
        share = _share(s)
    for j in range(s.n):
        aim = s.xnew[j]
        if share:
            s.xnew[j] = min(max(aim - share * (aim - s.last_aim[j]), s.lower[j]), s.upper[j])
        s.last_step[j] = s.h[j]
        s.last_aim[j] = aim
    s.has_last_step = True
