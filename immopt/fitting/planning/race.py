"""The search for a costly model whose parameters are known only by their bounds: a race among starts.

In each round many starts get a few rough steps, and the best of them get more. Some starts are drawn afresh, and the
others are variations of the best end points so far. A round is a batch, so it uses every core, and its outcome does not
depend on their number.
"""

from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.logarithms import spans_decades
from immopt.fitting.engine.search.exploring import EXPLORING
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import LATE
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.running import run
from immopt.fitting.execution.solutions import Table, is_fitted
from immopt.fitting.planning import budget as budgets
from immopt.fitting.planning.budget import Budget
from immopt.fitting.planning.finishing import Start
from immopt.fitting.problem.parameters.unknowns import Unknowns

_STARTS = 24  # In a round,
_FRESH = 8  # of which so many are drawn afresh.
_HEATS = ((12.0, 8), (30.0, 3), (150.0, 0))  # The trials of each, and how many of its best go on to the next.
_KEPT = 12  # Different end points, from which variations are made.
_SAME = 0.01  # Costs that differ by less than this share are those of one minimum.
_PATIENCE = 10  # Times the square of the number of parameters: the starts without a gain after which the race ends.
_CENTRED = 3.0  # Of the beta distribution between the bounds. Most models are dead near those.
_REDRAWN = 0.2  # The share of the parameters that a variation draws afresh,
_NUDGES = (0.0, 0.02, 0.06)  # and the shares of their range by which it moves the others.


def serves(job: Job) -> bool:
    """Whether this is a model with rate equations, whose parameters without a start have bounds that span decades."""
    if not job.evaluator.cost.equations_work:
        return False
    unknowns = job.problem.unknowns
    bounds = [(unknowns.lower[j], unknowns.upper[j]) for j in unknowns.unstarted]
    return bool(np.isfinite(bounds).all()) and any(spans_decades(*pair) for pair in bounds)


class _Box:
    """The parameters without a start, as shares of the way between their bounds, or between the logarithms of those."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.places = list(unknowns.unstarted)
        self.bounds = np.array([unknowns.lower, unknowns.upper])[:, self.places]
        self.is_logarithmic = np.array([spans_decades(*pair) for pair in self.bounds.T])
        self.low, self.high = self._scaled(self.bounds)

    def _scaled(self, values: Array) -> Array:
        return np.where(self.is_logarithmic, np.log(values), values)

    def shares(self, points: Array) -> Array:
        return (self._scaled(points[:, self.places]) - self.low) / (self.high - self.low)

    def moved(self, points: Array, shares: Array) -> Array:
        scaled = self.low + shares * (self.high - self.low)
        moved = points.copy()
        moved[:, self.places] = np.clip(np.where(self.is_logarithmic, np.exp(scaled), scaled), *self.bounds)
        return moved


class _Race:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.box = _Box(job.problem.unknowns)
        self.random = np.random.default_rng(0)
        self.ends: list[tuple[float, Array]] = []  # With their costs, the best first.
        self.starts = 0
        self.idle = 0  # Starts since the last gain.
        self.reached = 0
        self.evaluations = 0
        self.work = 0.0

    def _drawn(self) -> Array:
        random = self.random
        points = np.tile(self.job.problem.unknowns.constants, (_STARTS, 1))
        shares = random.beta(_CENTRED, _CENTRED, (_STARTS, len(self.box.places)))
        if self.ends:
            count = _STARTS - _FRESH
            points[:count] = [self.ends[int(len(self.ends) * u**2)][1] for u in random.random(count)]
            old = self.box.shares(points[:count])
            old += random.choice(_NUDGES, (count, 1)) * random.normal(size=old.shape)
            shares[:count] = np.where(random.random(old.shape) < _REDRAWN, shares[:count], old)
        return self.box.moved(points, shares)

    def _heat(self, points: Array, trials: float) -> Table:
        """The fits from these points, the best first."""
        job = self.job
        copies = np.broadcast_to(job.curves.Y, (len(points), job.curves.points))
        batch = replace(job, curves=replace(job.curves, Y=copies), is_single=False, keeps_details=False)
        table = run(replace(batch, confirms=False).from_starts(points), Plan(is_heat=True, trials=trials)).table
        self.evaluations += int(table["evaluations"].sum())
        self.work += float(table["work"].sum())
        fitted = table[is_fitted(table)]
        return fitted[np.argsort(fitted["cost"], kind="stable")]

    def _keep(self, cost: float, point: Array) -> None:
        if not self.ends or cost < (1 - _SAME) * self.ends[0][0]:
            self.idle = 0
            self.reached = 1
        elif cost < (1 + _SAME) * self.ends[0][0]:
            self.reached += 1
        kept: list[tuple[float, Array]] = []
        for end in sorted([*self.ends, (cost, point)], key=lambda end: end[0]):
            if not kept or end[0] > (1 + _SAME) * kept[-1][0]:
                kept.append(end)
        self.ends = kept[:_KEPT]

    def run_round(self) -> None:
        points = self._drawn()
        self.starts += len(points)
        self.idle += len(points)
        for trials, winners in _HEATS:
            fits = self._heat(points, trials)
            is_going = fits["evaluations"] > trials
            goes_on = is_going & (np.cumsum(is_going) <= winners)
            for fit in fits[~goes_on]:
                self._keep(float(fit["cost"]), fit["params"])
            points = fits["params"][goes_on]
            if not points.size:
                break


def best_start(job: Job, budget: Budget) -> Start:
    """For one curve."""
    race = _Race(replace(job, monitor=job.monitor.aside()))
    most_work = budgets.for_race(job, budget)
    patience = _PATIENCE * len(race.box.places) ** 2
    is_late = False
    while race.idle < patience and race.work < most_work and race.evaluations < EXPLORING * budget.maxeval:
        race.run_round()
        is_late = job.monitor.deadline.used(searching=True) >= LATE
        if is_late or job.monitor.was_stopped:
            break
    varied = race.ends[0][1] if race.ends else None
    return Start(varied, race.starts, race.evaluations, race.work, False, is_late, race.reached)
