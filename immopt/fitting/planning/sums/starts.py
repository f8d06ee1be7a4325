"""Starts for a sum of like terms, found by growing it."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution.progress import Progress
from immopt.fitting.execution.setup import Evaluator
from immopt.fitting.execution.worker import blas_limit
from immopt.fitting.planning.sums.family import Family, State
from immopt.fitting.planning.sums.growth import Growth
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem

_NEAR = 2.0  # When a sum is grown with the typical shape, each term stays within this factor of it.
_PATIENCE = 25.0  # Seconds after which a sum is not grown again, unless `maxeval` says how long that may go on.


def grown(problem: Problem, curves: Curves, evaluator: Evaluator, counts: range, shows: bool | None = None) -> Growth:
    """With the best fit of each size. The problem's own number of terms does not matter."""
    deadline = perf_counter() + _PATIENCE if problem.options.maxeval == math.inf else math.inf
    bar = Progress(counts[-1], shows, unit="term")
    try:
        with (
            Family(problem, curves, evaluator) as family,
            blas_limit(family.places.shape[1] * counts[-1]),
            np.errstate(all="ignore"),
        ):
            growth = Growth(family, lambda count: bar.show(min(count, counts[-1])))
            growth.run(counts, budget := problem.options.maxeval / 2, is_brief=True)
            for is_careful in (False, True, False):
                if not (growth.is_doubtful(counts) or (len(counts) > 1 and growth.overlaps(counts))):
                    break
                shape = None if is_careful else growth.typical(counts)
                again = Growth(family, growth.show, is_careful, shape)
                with family.near(shape, _NEAR):
                    again.run(counts, budget, deadline, not is_careful)
                growth.take_over(again.best)
                growth.run(counts, budget, deadline)
    finally:
        bar.close()
    return growth


def as_start(problem: Problem, places: Any, state: State) -> Array:
    """For all parameters.

    `places` has the positions of each term's among the free ones. A term goes where it suits the bounds.
    """
    from scipy.optimize import linear_sum_assignment

    unknowns = problem.unknowns
    start = problem.unknowns.constants.copy()
    own = unknowns.free[np.array(places)]
    terms = state.terms
    outside = abs(np.clip(terms, unknowns.lower[own][:, None], unknowns.upper[own][:, None]) - terms)
    start[own] = terms[linear_sum_assignment((outside / (np.ptp(terms, axis=0) + 1e-300)).sum(axis=-1))[1]]
    start[[j for j in unknowns.free if j not in own]] = state.others
    return np.clip(start, unknowns.lower, unknowns.upper)
