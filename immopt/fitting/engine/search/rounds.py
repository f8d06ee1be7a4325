"""The rounds of exploring: on a sample, without the errors in t, and with positive values alone."""

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import clear, copy
from immopt.fitting.engine import links
from immopt.fitting.engine.codes import DELEGATE
from immopt.fitting.engine.convergence import descend_from, forget_steps
from immopt.fitting.engine.point import scatter
from immopt.fitting.engine.search import canonical, exploring, pool, screening
from immopt.fitting.engine.search.state import ANGLE, EXPLORE, POSITION, Search
from immopt.linalg import qr
from immopt.models.machine.instructions import ROUGH

TRIALS = 100.0  # For a descent from a point that is probably near a minimum.
AS_GOOD = 4.0  # In variances of one point. A fit that is worse by less is about as good.
_FIRST_SHARE = 0.4  # Of the allowance, what is spent before positive values are tried alone.
_LEADS = 3  # End points of a simpler problem that are tried on the real one.
_HOPS = (1.0, -1.0, 3.0, -3.0, 12.0, -12.0, 50.0, -50.0)  # In standard errors.
_LOWER = 0.999  # A cost under this share of another is that of a different minimum.


@inner
def _descend(s: Search, start: Array) -> None:
    forget_steps(s)
    s.iterations = 0
    pool.record(s, descend_from(s, start, TRIALS, True))


@inner
def _reconsider(s: Search, with_incumbent: bool) -> None:
    """The pool was filled by a simpler problem. Descend on the real one from its best, and perhaps from `incumbent`."""
    count = min(s.members, _LEADS)
    tried = s.tried
    reached = s.reached
    copy(s.ends[:count], s.leads)
    s.members = 0

    if with_incumbent:
        _descend(s, s.incumbent)
    for k in range(count):
        _descend(s, s.leads[k])
        if s.spread.size and s.members and s.sound[0]:
            break  # With errors in t, a curve that fills the plane is near every point. That is no better fit.
    s.tried = tried
    s.reached = reached


@inner
def _may_be_positive(s: Search, j: int) -> bool:
    return s.lower[j] < 0.0 < s.upper[j] and s.kind[j] != POSITION and s.kind[j] != ANGLE and not s.held[j]


@inner
def _wants_positive(s: Search, was_cut: bool) -> bool:
    """Rates, resistances and amounts are positive, and their models have poor minima where some are not."""
    signs = negatives = 0
    for j in range(s.n):
        if _may_be_positive(s, j):
            signs += 1
            negatives += s.ends[0, j] < 0.0
    is_poor = not s.sound[0] or exploring.trend(s) > exploring.TREND
    if signs < 2 or not (s.thorough or (s.is_patterned and is_poor)):
        return False
    return negatives > 0 or (is_poor and was_cut)


@inner
def _explore_positive(s: Search) -> None:
    """With half of the allowance that is left."""
    allowance = s.allowance
    bounded = s.bounded
    reached = s.reached
    lowest = s.costs[0]
    copy(s.ends[0], s.incumbent)
    copy(s.lower, s.own_lower)

    for j in range(s.n):
        if _may_be_positive(s, j):
            s.lower[j] = 0.0
    s.bounded = True
    s.members = 0
    s.allowance = s.work + 0.5 * (allowance - s.work)
    exploring.explore(s)
    copy(s.own_lower, s.lower)
    s.bounded = bounded
    s.allowance = allowance

    # Counts may be fitted a little better by terms that cancel, so as to press the model to 0 in an empty bin.
    is_as_good = s.is_positive and s.members > 0 and s.sound[0] != 0 and s.costs[0] ** 2 - lowest**2 < AS_GOOD
    for j in range(s.n):
        is_as_good &= s.ends[0, j] != 0.0 or not _may_be_positive(s, j)
    _reconsider(s, not is_as_good)
    if s.costs[0] > _LOWER * lowest:
        s.reached = reached


@inner
def _explore_signs(s: Search) -> None:
    """Explore all values; and unless that gives a convincing fit, positive ones by themselves."""
    allowance = s.allowance
    s.allowance = s.work + _FIRST_SHARE * (allowance - s.work)
    exploring.explore(s)
    goes_on = s.work >= s.allowance
    s.allowance = allowance
    if not s.members or s.halt or exploring.is_convincing(s):
        return

    if _wants_positive(s, goes_on):
        lowest = s.costs[0]
        _explore_positive(s)
        goes_on |= s.costs[0] < _LOWER * lowest
    if goes_on and s.members and not exploring.is_convincing(s):
        exploring.explore(s)
    if s.members and exploring.is_over(s):
        s.is_unfinished = exploring.trend(s) > exploring.CLEAR_TREND and s.reached < exploring.OFTEN


@inner
def _hop(s: Search, centre: Array) -> None:
    """Descend from points along each axis of the confidence region around this one.

    With errors in t the weights depend on the slope. So even a line can have several minima, of which the fit without
    those errors leads to one only.
    """
    descend_from(s, centre, 0.0, True)
    rank = s.rank * s.started
    clear(s.shares)
    for k in range(rank):
        axis = s.q[:rank]
        clear(axis)
        axis[k] = scatter(s)
        qr.back_substitute(s.R, axis)
        for i in range(rank):
            s.shares[k, s.order[i]] = axis[i]

    for k in range(rank):
        for hop in _HOPS:
            for j in range(s.n):
                s.candidate[j] = min(max(centre[j] + hop * s.shares[k, j], s.lower[j]), s.upper[j])
            if not exploring.is_over(s):
                forget_steps(s)
                s.iterations = 0
                stop = descend_from(s, s.candidate, TRIALS, True)
                if s.started and pool.is_sound(s, stop):
                    pool.record(s, stop)


@inner
def _explore_without_errors_in_t(s: Search, with_incumbent: bool) -> None:
    adapts = s.adapts
    screening.forget_shifts(s)
    s.has_loss = False
    s.adapts = False
    s.members = 0
    exploring.explore(s)
    s.has_loss = True
    s.adapts = adapts
    if not s.halt:
        _reconsider(s, with_incumbent)


@inner
def _is_incumbent_best(s: Search) -> bool:
    same = True
    for j in range(s.n):
        same &= s.ends[0, j] == s.incumbent[j]
    return same


@inner
def explore(s: Search, whole: bool) -> None:
    """Fill the pool. Unless the search is for the `whole` model, it is for one term of a sum, and is kept short."""
    has_incumbent = s.members > 0
    copy(s.ends[0], s.incumbent)
    if s.sampled:
        s.task = EXPLORE
        links.ask(s, DELEGATE)
        if not s.halt:
            _reconsider(s, has_incumbent)
        return

    precision = s.precision
    if s.integrates:
        s.precision = max(precision, ROUGH)
    if s.spread.size:
        _explore_without_errors_in_t(s, has_incumbent and s.given)
        if s.members and not s.halt and not exploring.is_convincing(s):
            copy(s.ends[0], s.leads[1])
            _hop(s, s.leads[0])  # The fit without those errors,
            _hop(s, s.leads[1])  # and the best with them.
    if not (s.spread.size and s.members and s.sound[0]):
        if whole:
            _explore_signs(s)
        else:
            exploring.explore(s)
    is_users = s.given and _is_incumbent_best(s)
    if s.members and not s.halt and not is_users:  # The user's own answer stays as it is.
        canonical.simplify(s)
    if s.integrates:
        s.precision = precision
