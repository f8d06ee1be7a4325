"""Choosing the degree of a polynomial, or the number of a spline's knots, by fitting each."""

import math
from collections.abc import Callable

from immopt.compiler.jit import Array
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.ranking_table import Entry
from immopt.models.bases import Basis, Family


def _score(result: FitResult) -> tuple[bool, float]:
    """BIC. With more parameters than degrees of freedom it rewards going through the noise, so AICc's term is added."""
    if result._solution.is_exact():
        return False, -math.inf
    score = result.bic
    if result.params.size > result.dof:
        score += result.aicc - result.aic
    return not result.success, math.inf if math.isnan(score) else score


def best_size(family: Family, t: Array, fitted: Callable[[Basis], FitResult], monitor: Monitor) -> FitResult:
    """The best result, with the table of all. Only that one is kept, since each holds its data."""
    sizes = family.sizes_for(t)
    if not family.is_range:
        return fitted(family.make(t, sizes[0]))
    best = None
    scored = []
    for size in sizes:
        basis = family.make(t, size)
        result = fitted(basis)
        scored.append((_score(result), size, tuple(Entry.of(basis.label, result))))
        if scored[-1] is min(scored):
            best = result
        if monitor.is_over:
            break
    assert best is not None
    best._solution.candidates = [entry for *_, entry in sorted(scored)]
    best._solution.is_late |= len(scored) < len(sizes) and not monitor.was_stopped
    return best
