"""Fitting a sum of like terms from the start that growing it gives, and choosing its number of terms."""

from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.execution.family import BadData, State
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.running import run
from immopt.fitting.execution.solutions import Counting, Solutions, is_success
from immopt.fitting.planning import budget as budgets
from immopt.fitting.planning import growth, judging
from immopt.fitting.planning.budget import Budget
from immopt.fitting.planning.finishing import Start, finished
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.sums import Sum

_MANY_TERMS = 5  # From so many on, growing comes before the engine's search.


def loosened(job: Job) -> Job:
    """One curve's job as it is grown. Ties and limits would make the terms unlike, and jac serves one size only."""
    problem = job.problem
    if problem.unknowns.bounds is None and problem.model.jac is None:
        return job
    return job.with_problem(
        replace(problem, model=problem.model.without_jac(), unknowns=problem.unknowns.without_relations())
    )


def like_terms(job: Job) -> Sum | None:
    """Those of the first curve."""
    loose = loosened(job.one(0))
    return loose.evaluator.like_terms(loose.problem)


def grows_first(job: Job) -> bool:
    """Whether this is a sum of many terms, of which the user has said nothing that tells them apart."""
    if len(job.problem.unknowns.unstarted) < _MANY_TERMS or job.problem.options.search is False:
        return False
    loose = loosened(job.one(0))
    unknowns = loose.problem.unknowns
    found = loose.evaluator.like_terms(loose.problem)
    if not found or len(found.terms) < _MANY_TERMS:
        return False
    places = unknowns.free[np.array(found.terms)]
    starts = np.where(np.isin(places, unknowns.unstarted), 0.0, unknowns.constants[places])
    return bool((starts == starts[0]).all())


def _placed(unknowns: Unknowns, places: Indices, state: State) -> Array:
    """All parameters. `places` has each term's among the free ones, and a term goes where it suits the bounds."""
    from scipy.optimize import linear_sum_assignment

    own = unknowns.free[places]
    terms = state.terms
    outside = abs(np.clip(terms, unknowns.lower[own][:, None], unknowns.upper[own][:, None]) - terms)
    costs = (outside / (np.ptp(terms, axis=0) + 1e-300)).sum(axis=-1)
    start = unknowns.constants.copy()
    start[own] = terms[linear_sum_assignment(costs)[1]]
    start[unknowns.free[~np.isin(unknowns.free, own)]] = state.others
    return np.clip(start, unknowns.lower, unknowns.upper)


def _start_from(grown: growth.Growth, state: State | None, job: Job, places: Indices) -> Start:
    """For one curve's job, whose sum has these places once it is loosened."""
    family = grown.family
    spent = Start(None, family.descents, family.evaluations, family.work, False, family.is_late)
    if state is None:
        return spent
    unknowns = job.problem.unknowns
    in_order = state._replace(terms=state.terms[np.argsort(state.terms[:, family.key])])
    start = _placed(unknowns.without_relations(), places, in_order)
    if unknowns.relations:
        start = np.nan_to_num(unknowns.relations.varied(start[:, None])[:, 0])
        start = np.clip(start, unknowns.lower, unknowns.upper)
    return spent._replace(varied=start, is_unfinished=grown.is_unfinished(len(places)))


def _grown_start(job: Job, budget: Budget) -> Start:
    loose = loosened(job)
    found = loose.evaluator.like_terms(loose.problem)
    if not found:
        return Start()
    count = len(found.terms)
    try:
        grown, choice = growth.grown(loose, range(count, count + 1), *budgets.for_growth(job, budget))
    except BadData:
        return Start()
    return _start_from(grown, choice.state, job, np.array(found.terms))


def _from_neighbour(job: Job, last: Array, budget: Budget) -> tuple[Start, Solutions]:
    """The start that a descent from the last curve's answer gives. Values that the user has fixed stay this curve's."""
    unknowns = job.problem.unknowns
    start = unknowns.constants.copy()
    start[unknowns.free] = last[unknowns.free]
    local = replace(job, problem=job.problem.local(start))
    found = run(local, budgets.plan(local, budget._replace(maxeval=budget.maxeval / 4)))
    row = found.table[0]
    varied = row["params"] if row["stop"] > 0 else None
    return Start(varied, 1, int(row["evaluations"]), row["work"]), found


def _start_after(job: Job, last: Array | None, budget: Budget) -> Start:
    """Neighbours in a batch are often alike, so the last curve's answer is tried first."""
    if last is None:
        return _grown_start(job, budget)
    near, fit = _from_neighbour(job, last, budget)
    if budget.thorough:
        is_good = not judging.is_doubtful(fit.table)[0]
    else:
        is_good = is_success(fit.table["stop"])[0] and not judging.leaves_much(fit.table)[0]
    if is_good:
        return near

    grown = _grown_start(job, budget._replace(maxeval=budget.maxeval - near.evaluations))
    if (
        grown.varied is not None
        and not judging.is_better(_from_neighbour(job, grown.varied, budget)[1].table, fit.table)[0]
    ):
        grown = grown._replace(varied=None)
    best = grown.varied if grown.varied is not None else near.varied
    return grown._replace(varied=best, evaluations=grown.evaluations + near.evaluations, work=grown.work + near.work)


def by_growing(job: Job, budget: Budget) -> Solutions:
    """Each curve's fit from a grown start."""
    starts: list[Start] = []
    last = None
    for k in range(job.curves.count):
        start = Start()
        if not (starts and job.monitor.is_nearly_over):  # The last descents need time too.
            start = _start_after(job.one(k), last, budget.take(k))
        if start.varied is not None:
            last = start.varied
        starts.append(start)
        if not job.is_single:
            job.monitor.count_curves(1)
    return finished(job, starts, budget)


def best_count(job: Job, weighted: Job, budget: Budget) -> tuple[Job, Start, Counting]:
    """For one curve: the job with the number of terms that are real, its start, and how the other
    numbers have done. The sum is grown on the `weighted` curve."""
    counts = job.problem.model.counts
    loose = loosened(weighted)
    assert counts
    if job.problem.options.search is False or not loose.evaluator.like_terms(loose.problem):
        raise ValueError("choosing the number of terms needs a search, and terms that are alike in what is fixed")
    try:
        grown, (state, criteria) = growth.grown(loose, counts, *budgets.for_growth(job, budget))
    except BadData:
        return job.with_problem(job.problem.with_count(counts[0])), Start(), Counting({}, {})

    count = next(iter(criteria))
    fits = grown.best | ({count: state} if state else {})
    tried = {
        k: (fit.others.size + fit.terms.size, fit.residuals[grown.family.counted])
        for k, fit in fits.items()
        if k in counts and fit.residuals.size
    }
    counting = Counting(criteria, tried)
    chosen = job.with_problem(job.problem.with_count(count))
    if chosen.problem.unknowns.relations:  # Its places are not those of the sum that was grown.
        return chosen, Start(evaluations=grown.family.evaluations), counting
    start = _start_from(grown, state, chosen, np.arange(count * grown.width).reshape(count, -1))
    return chosen, start._replace(is_unfinished=start.is_unfinished and grown.family.is_spent), counting
