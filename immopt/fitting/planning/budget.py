"""How much may be spent on a curve, and the engine's plans that follow from that.

Effort is counted in evaluations and in work, never in time, so a slow or busy machine gives the same answer. A unit of
work is about a nanosecond. Time only ends what is still going on when `max_seconds` has passed.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.engine.convergence import trial_factor
from immopt.fitting.engine.search.exploring import EXPLORING
from immopt.fitting.engine.search.state import ALWAYS, IF_NEEDED, NEVER
from immopt.fitting.execution.evaluators import Cost
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.solutions import Table
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.options import Options

FEW_CURVES = 32  # Up to so many are each treated as a single one is. A larger batch shares what those would get.

# Trials of a descent, each times the `trial_factor`.
_FIRST_TRIALS = 100.0  # If a search may follow,
_ONLY_TRIALS = 800.0  # and if none may.
_LAST_TRIALS = 500.0  # From the search's best end point.
_LAST_CALLS = 500  # That descent's calls, for a model that is not traced and had no start.

# The evaluations of a search.
_EVALUATIONS = 300_000  # Of a traced model.
_OPERATIONS = 5e9  # A large trace gets fewer: about so many operations, which take seconds,
_LEAST_EVALUATIONS = 1000  # but at least so many evaluations.
_CALLS = 9_000  # Of any other model.
_EQUATIONS_WORK = 1.2e10  # A differential equation's steps vary so much that its search is limited by work alone.
_BRIEF_WORK = 2e7  # Of a search after a failed fit that leaves only noise. It is a whole one for a small model.
_SUM_WORK = 2e10  # Of growing a sum.
_RACE_WORK = 4.5e10  # Of a race among starts, which two cores do within the usual time.
_USUAL_SECONDS = 30.0  # With a larger `max_seconds`, all these grow in proportion.

_SAMPLED_FROM = 3000  # Points in a curve that is searched on a sample,
_SAMPLE = 1024  # and in that sample.

# The check for a better fit may take so many times the work of the fit, or else so much work. Its last descent and
# Python add to that, and it must still end within 4 times the fit, or 0.2 s.
_CHECK_FACTOR = 2.0
_CHECK_WORK = 1e8
_USEFUL = 200  # Evaluations. A check with fewer would end before its first descent, so it is not begun.


class Budget(NamedTuple):
    """For each curve of a job. The first two are one float for all, or an array."""

    maxeval: Array | float
    work: Array | float = math.inf
    thorough: bool = True

    def take(self, which: Indices | int) -> "Budget":
        maxeval, work = (value if isinstance(value, float) else value[which] for value in self[:2])
        return Budget(maxeval, work, self.thorough)

    def less(self, evaluations: Array, work: Array) -> "Budget":
        return Budget(self.maxeval - evaluations.astype(float), self.work - work.astype(float), self.thorough)

    def after(self, table: Table) -> "Budget":
        return self.less(table["evaluations"], table["work"])


def _patience(options: Options) -> float:
    return min(max((options.max_seconds or 0.0) / _USUAL_SECONDS, 1.0), 1e6)


def _affordable(cost: Cost, points: int, n: int) -> float:
    """The iterations that take seconds."""
    return _OPERATIONS / (1 + points * (cost.instructions + n * n))


def _search_work(cost: Cost, points: int, n: int) -> float:
    work = cost.work(points, n)
    if not cost.is_traced:
        return _CALLS * work
    if cost.equations_work:
        return min(_EVALUATIONS * work, _EQUATIONS_WORK)
    return min(max(_affordable(cost, points, n), _LEAST_EVALUATIONS), _EVALUATIONS) * work


def _first_trials(options: Options, n: int) -> tuple[int, float]:
    if options.search is not False:
        return (ALWAYS if options.search else IF_NEEDED), _FIRST_TRIALS * trial_factor(n)
    return NEVER, (_ONLY_TRIALS * trial_factor(n) if options.maxeval == math.inf else math.inf)


@functools.lru_cache(maxsize=256)
def _usual_plan(options: Options, cost: Cost, n: int, length: int, parts: int, given: bool, thorough: bool) -> Plan:
    points = length * parts
    mode, trials = _first_trials(options, n)
    affordable = _affordable(cost, points, n)
    restart_trials = min(_FIRST_TRIALS * trial_factor(n), max(affordable, _FIRST_TRIALS))
    last_trials = _LAST_TRIALS * trial_factor(n) if given or cost.is_traced else _LAST_CALLS / (n + 1)
    last_trials = min(last_trials, max(affordable, _LAST_TRIALS))
    if options.maxeval < math.inf:
        last_trials = math.inf

    patience = _patience(options)
    return Plan(
        mode=mode,
        given=given,
        thorough=thorough,
        trials=trials,
        restart_trials=restart_trials,
        last_trials=last_trials,
        search_work=patience * _search_work(cost, points, n),
        brief_work=patience * _BRIEF_WORK,
        sample=_SAMPLE if length >= _SAMPLED_FROM else 0,
        sample_work=patience * _search_work(cost, _SAMPLE * parts, n),
    )


def plan(job: Job, budget: Budget) -> Plan:
    """A descent from the start, and a search as the options and its outcome call for."""
    problem = job.problem
    curves = job.curves
    n = problem.unknowns.free.size
    given = not problem.unknowns.unstarted or (job.evaluator.is_linear(n) and not problem.noise.routine)
    usual = _usual_plan(problem.options, job.evaluator.cost, n, curves.points, curves.parts, given, budget.thorough)
    return usual.limited(budget.maxeval, budget.work)


def for_growth(job: Job, budget: Budget) -> tuple[float, float]:
    """The evaluations and the work for growing one curve's sum. Half of a limit is left for what follows."""
    return float(budget.maxeval) / 2, min(float(budget.work) / 2, _patience(job.problem.options) * _SUM_WORK)


def for_race(job: Job, budget: Budget) -> float:
    """The work for one curve's race."""
    return min(EXPLORING * float(budget.work), _patience(job.problem.options) * _RACE_WORK)


def for_check(job: Job, fits: Table, budget: Budget, batch_size: int) -> tuple[Budget, Mask]:
    """For the check of these fits; and for each, whether that is less than a single fit would get."""
    own = _CHECK_FACTOR * fits["work"].astype(float)
    first = job.one(0)
    whole = _CHECK_WORK / first.evaluator.slowness(first.problem, first.curves, fits["params"][0])
    share = whole * min(FEW_CURVES / batch_size, 1.0)
    return Budget(budget.maxeval, np.maximum(own, share)), np.maximum(own, share) < whole


def is_useful(job: Job, work: Array | float) -> Mask:
    points = min(job.curves.points, _SAMPLE) * job.curves.parts
    return np.asarray(work >= _USEFUL * job.evaluator.work(points, job.problem.unknowns.free.size))
