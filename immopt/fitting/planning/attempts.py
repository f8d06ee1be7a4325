"""What is tried for each curve, and in which order. Every route to a fit comes through `best_fits`.

1. A sum of many terms with no start is grown, term by term. Rate equations with only wide bounds get a race among
   starts. Any other model gets a descent from the user's start, and the engine's search
   if there is no start or the descent fails.
2. If that leaves a doubt, a sum is also tried in the other of those two ways.
3. If a fit that was not searched for leaves much of the signal unexplained, a short search looks for a better one. The
   fit from the user's start stands, since they may have meant that peak, and a much better one becomes its rival.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Indices
from immopt.fitting.engine import codes
from immopt.fitting.engine.search.exploring import EXPLORING
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.running import run
from immopt.fitting.execution.solutions import Solutions, Table, is_fitted
from immopt.fitting.planning import budget as budgets
from immopt.fitting.planning import judging, race, sums
from immopt.fitting.planning.budget import Budget
from immopt.fitting.planning.finishing import finished
from immopt.fitting.problem.data.arrays import Mask

_FEW_PARAMETERS = 24  # With more, the engine's search does not better a sum that has been grown.
_ASIDE = 1e-4  # A last descent with jac begins this far from the minimum, so that a wrong jac shows.

Attempt = Callable[[Job, Budget], Solutions]


def by_engine(job: Job, budget: Budget) -> Solutions:
    return run(job, budgets.plan(job, budget))


def _by_racing(job: Job, budget: Budget) -> Solutions:
    starts = [race.best_start(job.one(k), budget.take(k)) for k in range(job.curves.count)]
    return finished(job, starts, budget)


def _try_too(attempt: Attempt, job: Job, found: Solutions, wanted: Mask, budget: Budget) -> None:
    """Fit the curves that are `wanted` in another way, with what is left of the budget, and keep what is better."""
    left = budget.after(found.table)
    is_missing = ~is_fitted(found.table)
    has_means = (left.maxeval > 0) & (left.work > 0) & (not job.monitor.is_over)
    which = np.flatnonzero(wanted & (has_means | is_missing))
    if which.size:
        other = attempt(job.take(which), left.take(which))
        found.adopt(which, other, judging.is_better(other.table, found.table[which]))


def _without_jac(job: Job) -> Job:
    """A search goes better with a trace than with jac, if the model can be traced."""
    if job.problem.model.jac is None:
        return job
    plain = job.with_problem(replace(job.problem, model=job.problem.model.without_jac()))
    return plain if plain.evaluator.program else job


def _finish_with_jac(job: Job, found: Solutions, budget: Budget) -> Solutions:
    """The last descent, and so the errors, from the user's jac. What the search has learnt stays."""
    searched = found.table
    unknowns = job.problem.unknowns
    aside = np.fmin(_ASIDE * abs(searched["params"]), searched["stderr"])
    start = np.clip(searched["params"] + aside, unknowns.lower, unknowns.upper)
    local = replace(job, problem=job.problem.local(start.reshape(*job.curves.shape, -1)))
    final = by_engine(local, budget.after(searched))
    for name in ("starts", "reached", "rival", "ambiguous", "unfinished"):
        final.table[name] = searched[name]
    final.table["iterations"] += searched["iterations"]
    found.adopt(np.arange(searched.size), final, is_fitted(searched))
    return found


def _first_fits(job: Job, budget: Budget) -> Solutions:
    """Steps 1 and 2."""
    if race.serves(job) and budget.thorough and budget.work == math.inf:
        found = _by_racing(job, budget)
        _try_too(by_engine, job, found, ~is_fitted(found.table), budget)
        return found
    if sums.grows_first(job):
        found = sums.by_growing(job, budget)
        wanted = ~is_fitted(found.table)
        if job.problem.unknowns.free.size <= _FEW_PARAMETERS:
            wanted |= judging.is_doubtful(found.table)
        _try_too(by_engine, job, found, wanted, budget)
        return found

    found = by_engine(job, budget)
    if budget.thorough and any(found.table["starts"].tolist()):
        table = found.table
        wanted = (table["starts"] > 0) & is_fitted(table) & judging.is_doubtful(table)
        if wanted.any() and sums.like_terms(job):
            _try_too(sums.by_growing, job, found, wanted, budget)
    return found


def _may_be_aliased(job: Job, fits: Table) -> Mask:
    """Rate equations may oscillate faster than the data are taken. Then a false minimum leaves no trend."""
    return judging.explains_little(fits) & (job.evaluator.cost.equations_work > 0)


def _may_need_a_check(job: Job, fits: Table, budget: Budget) -> bool:
    """A first look, since `_to_check` takes as long as a small fit."""
    if job.evaluator.cost.equations_work:
        return True
    if not budget.thorough:
        return bool(judging.has_strong_trend(fits).any())
    return max([0.0, *fits["unexplained"].tolist()]) > judging.MUCH


def _to_check(job: Job, fits: Table, budget: Budget) -> Indices:
    """In a large batch, also the curves that the quicker search has left in doubt."""
    wanted = judging.leaves_much(fits) | _may_be_aliased(job, fits)
    if budget.thorough:
        wanted &= fits["starts"] == 0
    else:
        wanted |= judging.is_unconfirmed(fits)
    return np.flatnonzero(wanted & (fits["evaluations"] < budget.maxeval))


def _check(job: Job, found: Solutions, budget: Budget, batch_size: int) -> None:
    """Step 3."""
    table = found.table
    which = _to_check(job, table, budget)
    unknowns = job.problem.unknowns
    if not which.size or (job := _without_jac(job)).evaluator.is_linear(unknowns.free.size):
        return

    unstarted = tuple(j for j in unknowns.free.tolist() if j not in unknowns.held)
    job = replace(job, problem=job.problem.with_unknowns(unstarted=unstarted), monitor=job.monitor.aside())
    first = job.take(which[:1])
    means, is_reduced = budgets.for_check(first, table[which], budget.after(table).take(which), batch_size)
    table["unsettled"][which] = is_reduced
    begun = np.flatnonzero(budgets.is_useful(job, means.work))
    if job.monitor.is_over:
        table["late"][which] = not job.monitor.was_stopped
    elif begun.size:
        other = _first_fits(job.take(which[begun]), means.take(begun))
        is_cut = (other.table["work"] >= EXPLORING * means.take(begun).work) | (other.table["stop"] == codes.CALLBACK)
        table["unsettled"][which[begun]] = is_reduced[begun] & is_cut
        _compare(found, which[begun], other)
    fits = table[which]
    is_unanswered = _may_be_aliased(job, fits) & (fits["ambiguous"] == 0) & (fits["starts"] == 0)
    table["unfinished"][which[is_unanswered]] = True


def _compare(found: Solutions, which: Indices, other: Solutions) -> None:
    """A better fit replaces one that was searched for. A much better one is the rival of one from the user's start."""
    table = found.table
    own = table[which]
    was_searched = own["starts"] > 0
    other.table["unsettled"] = own["unsettled"]
    found.adopt(which, other, was_searched & judging.is_better(other.table, own))

    is_rival = ~was_searched & judging.is_much_better(other.table, own, found.problem.noise.absolute)
    rivals = other.table[is_rival]
    table["rival"][which[is_rival]] = rivals["params"]
    table["rival_share"][which[is_rival]] = rivals["cost"] / own["cost"][is_rival]
    table["ambiguous"][which[is_rival]] = True


def _confirm_rivals(job: Job, found: Solutions, budget: Budget) -> None:
    """A rival must be another minimum. On a nearly flat loss, the search's rough descents end short of theirs."""
    table = found.table
    (which,) = table["ambiguous"].nonzero()
    if not which.size or job.monitor.is_over:
        return
    own = table[which]
    part = replace(job.take(which), monitor=job.monitor.aside())
    local = replace(part, problem=part.problem.local(own["rival"].reshape(*part.curves.shape, -1)))
    is_same = judging.is_same_minimum(by_engine(local, budget.after(table).take(which)).table, own)
    table["ambiguous"][which[is_same]] = False
    table["rival"][which[is_same]] = np.nan


def _with_best_count(job: Job, budget: Budget) -> Solutions:
    """If a fit finds its own weights, the number of terms is chosen again with those."""
    found = _count_and_fit(job, job, budget)
    points = found.points
    if not is_fitted(found.table)[0] or points is None or points.weights is None or job.curves.whitening:
        return found
    sigma = job.problem.noise.found_sigma(points.weights, points.residuals)
    if sigma is None:
        return found
    weighted = replace(job, curves=replace(job.curves, sigma=sigma))
    return _count_and_fit(job, weighted, budget.after(found.table).take(0))


def _count_and_fit(job: Job, weighted: Job, budget: Budget) -> Solutions:
    chosen, start, counting = sums.best_count(job, weighted, budget)
    if start.varied is None:
        found = _first_fits(chosen, budget._replace(maxeval=max(budget.maxeval - start.evaluations, 1.0)))
    else:
        found = finished(chosen, [start], budget)
    found.problem = chosen.problem
    found.counting = counting
    return found


def best_fits(job: Job, budget: Budget, batch_size: int) -> Solutions:
    problem = job.problem
    if problem.model.counts:
        return _with_best_count(job, budget)
    if problem.options.search is False:
        return by_engine(job, budget)

    searcher = _without_jac(job) if problem.unknowns.unstarted else job
    found = _first_fits(searcher, budget)
    if searcher is not job:
        found = _finish_with_jac(job, found, budget)
    found.problem = problem
    if problem.noise.routine:
        _confirm_rivals(searcher, found, budget)
    if _may_need_a_check(job, found.table, budget):
        _check(job, found, budget, batch_size)
    return found
