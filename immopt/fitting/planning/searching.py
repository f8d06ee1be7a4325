"""What is tried beyond the engine's own search: growing a sum, choosing its size, and doubting a given start."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.inputs import FLOAT
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import CALLBACK, SUCCESSES
from immopt.fitting.engine.search.exploring import CLEAR_TREND, TREND, has_pattern
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.progress import Progress
from immopt.fitting.execution.setup import like_terms
from immopt.fitting.execution.worker import Worker
from immopt.fitting.inference.solution import Solution
from immopt.fitting.inference.solving import solve
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem

_MANY_TERMS = 5  # From so many on, growing comes first,
_FEW_PARAMETERS = 24  # and with more parameters than this, the engine's search is not tried after it.
_STRONG = 3.5  # In standard deviations, the trend that makes a given start doubtful.
# Another fit must leave less than this share, and gain so many variances.
_MUCH_BETTER = 0.5
_CLEARLY = 25.0


def _has_trend(solution: Solution, limit: float) -> bool:
    r = solution.weighted_residuals
    t = solution.t
    if solution.noise.misfit == "deviance":
        r = solution.noise.standardized(solution)
    is_vector = type(t) is np.ndarray and t.dtype is FLOAT and t.shape == r.shape
    if not (is_vector and t.argmin() == 0 and t.argmax() == t.size - 1):  # Such a t is taken to be in order.
        r = solution.in_order(r)
    if not has_pattern(r, limit):
        return False
    # Rounding has trends too.
    return bool(np.linalg.norm(solution.residuals) > 1e-6 * np.linalg.norm(solution.readings))


def _is_doubtful(solution: Solution) -> bool:
    return solution.stop != CALLBACK and (solution.stop not in SUCCESSES or _has_trend(solution, TREND))


def _gain(old: Solution, new: Solution) -> float:
    """In the unit of the new one's rss."""
    rise = new.noise.rise(new, math.sqrt(old.misfit or old.rss), lambda: old.fitted)
    if old.penalty or new.penalty:
        return rise + (old.penalty - new.penalty) * new.variance
    return rise


def _better(old: Solution | None, new: Solution | None) -> Any:
    if old is None or new is None:
        return old or new
    margin = 1e-6 * new.rss * (-1 if old.stop not in SUCCESSES and new.stop in SUCCESSES else 1)
    return new if _gain(old, new) > margin else old


def _from_found(worker: Worker) -> None:
    worker.s.found = True


def _finished(problem: Problem, curves: Curves, start: Array, growth: Any, count: int) -> Solution:
    found = solve(problem._replace(unknowns=problem.unknowns._replace(start=start)), curves, configure=_from_found)
    found.starts = found.starts + growth.family.descents
    found.evaluations = found.evaluations + growth.family.evaluations
    found.is_unfinished = growth.is_unfinished(count) and _has_trend(found, CLEAR_TREND)
    return found


def _without_relations(problem: Problem) -> Problem:
    """Ties and limits make the terms unlike. The sum without them gives a start."""
    own = problem.unknowns
    if own.bounds is None:
        return problem
    free = np.union1d(own.free, own.tied).astype(int)
    loose = own._replace(free=free, lower=own.bounds[0], upper=own.bounds[1], unstarted=(*own.unstarted, *own.related))
    loose = loose._replace(
        start=np.clip(np.nan_to_num(own.public(own.start)), *own.bounds),
        relations=None,
        related=(),
        tied=(),
        bounds=None,
    )
    return Problem.of(problem.given, loose, problem.noise, problem.options, problem.y_unit, problem.y_shape)


def grown_start(problem: Problem, curves: Curves, shows: bool | None = None) -> tuple[Array, Any, int] | None:
    """The start that growing the sum gives, the growth, and the number of terms."""
    from immopt.fitting.planning.sums import starts

    loose = _without_relations(problem)
    unknowns = problem.unknowns
    evaluator = Job(loose, curves).evaluator
    if not (found := like_terms(loose, evaluator)):
        return None
    count = len(found.terms)
    growth = starts.grown(loose, curves, evaluator, range(count, count + 1), shows)
    if count not in growth.best:
        return None
    state = growth.best[count]
    start = starts.as_start(
        loose, found.terms, state._replace(terms=state.terms[np.argsort(state.terms[:, growth.family.key])])
    )
    if unknowns.relations:
        start = np.clip(np.nan_to_num(unknowns.relations.varied(start[:, None])[:, 0]), unknowns.lower, unknowns.upper)
    return start, growth, count


def _by_growing(problem: Problem, curves: Curves, shows: bool | None = None) -> Solution | None:
    if (found := grown_start(problem, curves, shows)) is None:
        return None
    try:
        return _finished(problem, curves, *found)
    except ValueError as error:  # The start is impossible for the whole problem. The engine's search will tell why.
        absorb(error)
        return None


def grows_first(problem: Problem, curves: Curves) -> bool:
    """Whether this is a sum of many terms, of which the user has said nothing that tells them apart."""
    if len(problem.unknowns.unstarted) < _MANY_TERMS or problem.options.search is False:
        return False
    loose = _without_relations(problem)
    unknowns = loose.unknowns
    found = like_terms(loose, Job(loose, curves).evaluator)
    if not found or len(found.terms) < _MANY_TERMS:
        return False
    places = unknowns.free[np.array(found.terms)]
    starts = np.where(np.isin(places, unknowns.unstarted), 0.0, unknowns.constants[places])
    return bool((starts == starts[0]).all())


def _searched(problem: Problem, curves: Curves, callback: Any) -> Solution:
    if problem.unknowns.unstarted and callback is None and grows_first(problem, curves):
        found = _by_growing(problem, curves)
        if found is None or (_is_doubtful(found) and problem.unknowns.free.size <= _FEW_PARAMETERS):
            return _better(found, solve(problem, curves))
        return found
    found = solve(problem, curves, callback)
    if found.starts and callback is None and found.evaluations < problem.options.maxeval / 2 and _is_doubtful(found):
        return _better(found, _by_growing(problem, curves))
    return found


def best_solution(problem: Problem, curves: Curves, callback: Any) -> Solution:
    """A fit from the user's start stands, since they may have meant that peak. A much better one becomes its rival."""
    found = _searched(problem, curves, callback)
    unknowns = problem.unknowns
    options = problem.options
    if found.starts or found.untraced or options.search is False or found.stop not in SUCCESSES:
        return found
    is_small = unknowns.free.size <= _FEW_PARAMETERS  # Real spectra leave a trend, and searching them takes long.
    if is_small and options.maxeval == math.inf and not found.is_linear and _has_trend(found, _STRONG):
        anew = problem._replace(unknowns=unknowns._replace(unstarted=tuple(unknowns.free.tolist())))
        try:
            other = _searched(anew, curves, None)
        except ValueError as error:
            absorb(error)
            return found
        gain = _gain(found, other)
        if other.stop in SUCCESSES and gain > max((1 / _MUCH_BETTER - 1) * other.rss, _CLEARLY * other.variance):
            found.rival = other.params
            found.rival_share = other.rss / (other.rss + gain)
    return found


def chosen_solution(problem_with: Callable[[int], Problem], curves: Curves, counts: range) -> Solution:
    """Of a sum with the number of terms that has the lowest BIC. If a fit finds its own weights, it is chosen again
    with those."""
    found = _chosen(problem_with, curves, curves, counts)
    if curves.sigma is None and not curves.whitening and found.sigma is not None and found.sigma_t is None:
        return _chosen(problem_with, curves, found.curves(), counts)
    return found


def _chosen(problem_with: Callable[[int], Problem], curves: Curves, weighted: Curves, counts: range) -> Solution:
    from immopt.fitting.planning.sums import starts

    pair = _without_relations(problem_with(2))
    evaluator = Job(pair, weighted).evaluator
    if pair.options.search is False or not like_terms(pair, evaluator):
        raise ValueError("choosing the number of terms needs a search, and terms that are alike in what is fixed")
    growth = starts.grown(pair, weighted, evaluator, counts)
    criteria = {count: growth.bic(count) for count in sorted(growth.best) if count in counts}
    count = min(criteria, key=criteria.__getitem__, default=counts[0])
    problem = problem_with(count)
    if criteria and not problem.unknowns.relations:
        state = growth.best[count]
        width = growth.width
        places = np.arange(count * width).reshape(count, width)
        found = _finished(problem, curves, starts.as_start(problem, places, state), growth, count)
    else:
        found = _searched(problem, curves, None)
    found.criteria = {number: value - criteria[count] for number, value in criteria.items()}
    return found


def with_grown_starts(problem: Problem, curves: Curves, shows: bool | None) -> Problem:
    """For a batch of sums of many terms. Each curve starts from the last one's answer, and is grown if that fails."""
    unknowns = problem.unknowns
    alone = problem._replace(unknowns=unknowns._replace(free=np.sort(unknowns.free), shared=0, priors=None))
    if not grows_first(alone, curves.one(0) if len(unknowns.unstarted) >= _MANY_TERMS else curves):
        return problem
    starts = np.tile(unknowns.constants, (curves.count, 1))
    last = None
    bar = Progress(curves.count, shows)
    local = alone._replace(options=problem.options._replace(search=False))
    for k in range(curves.count):
        one = curves.one(k)
        found = None
        try:
            if last is not None:
                found = solve(local._replace(unknowns=local.unknowns._replace(start=last)), one, configure=_from_found)
            if found is None or _is_doubtful(found):
                found = _better(found, _by_growing(alone, one, False))
        except ValueError as error:  # The batch itself will report bad data.
            absorb(error)
        if found is not None:
            last = found.varied
        if last is not None:
            starts[k] = last
        bar.show(k + 1)
    bar.close()
    return problem._replace(unknowns=unknowns._replace(start=starts.reshape(*curves.Y.shape[:-1], -1), unstarted=()))
