"""The table of the numbers of terms that a fit over a range has tried."""

import math
from typing import Any

import numpy as np

from immopt.base.quantiles import small_sample_term
from immopt.fitting.execution.solutions import Counting
from immopt.fitting.inference import trends
from immopt.fitting.inference.solution import Solution


def of_sum(solution: Solution, counting: Counting) -> list[tuple[Any, ...]] | None:
    """The chosen number comes first, and the others by BIC. Their fits are rough, and are measured against its own."""
    chosen = next(iter(counting.criteria), None)
    if chosen not in counting.tried:
        return None
    noise = solution.noise
    m = solution.weighted_residuals.size
    own_size, own = counting.tried[chosen]
    rows = []
    for count, (size, residuals) in counting.tried.items():
        ratio = float(residuals @ residuals / (own @ own + 1e-300)) or 1.0
        change = (ratio - 1) * float(own @ own) if noise.absolute else m * math.log(ratio)
        misfit = noise.criterion_of(solution) + change
        dof = solution.dof - (size - own_size)
        aicc = misfit + 2 * (m - dof) + float(small_sample_term(m, dof, noise.absolute))
        bic = misfit + math.log(m) * (m - dof)
        order = solution.problem.order(solution.at_kept(solution.t), residuals.size)
        in_order = np.nan_to_num(residuals if order is None else residuals[order])
        tests = trends.summary(trends.runs_test(in_order), trends.autocorrelation_test(in_order))
        name = f"{count} term{'s' * (count != 1)}"
        rows.append((count != chosen, bic, (name, ratio * solution.rss, dof, aicc, bic, *tests)))
    return [row for *_, row in sorted(rows)]
