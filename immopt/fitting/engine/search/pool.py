"""The end points that the search keeps."""

from immopt.compiler.jit import inner
from immopt.compiler.primitives import copy
from immopt.fitting.engine.convergence import is_stationary
from immopt.fitting.engine.point import ROUNDINGS, is_exact, moving
from immopt.fitting.engine.search import scales
from immopt.fitting.engine.search.state import POOL, Search

_SAME = 4e-6  # Costs that agree to this share are one minimum's. A coarse descent ends closer than that.
_PLAINER = 0.7  # Of two equal fits, the later replaces the earlier only if its sensitivity is under this share.


@inner
def _sensitivity(s: Search) -> float:
    """How much the curve would change if each parameter changed by its own size. A higher alias changes it more."""
    total = 0.0
    for j in range(s.n):
        total += abs(s.x[j]) * s.lengths[j]
    return total


@inner
def _is_another_curve(s: Search) -> bool:
    """Symmetric data can be fitted equally well in two ways, whose residuals differ by much of their size."""
    apart = 0.0
    for i in range(s.m):
        apart += (s.r[i] - s.unexplained[i]) ** 2
    return apart > 0.25 * s.nr * s.nr and not is_exact(s, s.precision)


@inner
def _put(s: Search, at: int, sound: bool) -> None:
    copy(s.x, s.ends[at])
    s.costs[at], s.sound[at], s.sensitivity[at], s.steps[at] = s.nr, sound, _sensitivity(s), s.iterations
    if at == 0:
        copy(s.x, s.fallback)
        copy(s.r, s.unexplained)
        scales.note_unexplained(s)


@inner
def _insert(s: Search, at: int, sound: bool) -> None:
    s.members = min(s.members + 1, POOL)
    for k in range(s.members - 1, at, -1):
        copy(s.ends[k - 1], s.ends[k])
        s.costs[k] = s.costs[k - 1]
        s.sound[k] = s.sound[k - 1]
        s.sensitivity[k] = s.sensitivity[k - 1]
        s.steps[k] = s.steps[k - 1]
    _put(s, at, sound)


@inner
def is_sound(s: Search, stop: int) -> bool:
    """Whether a descent has ended at a minimum of full rank."""
    return is_exact(s, s.precision) or (is_stationary(s, stop) and s.rank == moving(s))


@inner
def record(s: Search, stop: int) -> bool:
    """Count a descent, and keep its end if that is low enough. True if it is at the best minimum so far."""
    s.tried = s.tried + 1
    s.idle = s.idle + 1
    if not s.started:
        return False
    sound = is_sound(s, stop)
    if is_stationary(s, stop) and not is_exact(s, s.precision):
        s.generic_rank = max(s.generic_rank, s.rank)
    margin = _SAME * s.nr + ROUNDINGS * min(s.rounding, 1e-9 * s.size + s.precision * s.size)
    at = 0
    while at < s.members and s.costs[at] < s.nr - margin:
        at += 1
    at += at == 0 and s.members > 0 and s.costs[0] <= s.nr + margin and _is_another_curve(s)
    if at < s.members and s.costs[at] <= s.nr + margin:
        plainer = sound and not s.given and _sensitivity(s) < _PLAINER * s.sensitivity[at]
        if plainer or (sound and not s.sound[at]):
            _put(s, at, sound)
        s.reached += at == 0
    elif at < POOL:
        if at == 0:  # Creeping on along a valley is no reason to go on searching.
            creeping = s.members > 0 and not sound and s.points * (1.0 - s.nr / s.costs[0]) < 0.1
            s.reached = 1
            if not creeping:
                s.idle = 0
        _insert(s, at, sound)
    return at == 0
