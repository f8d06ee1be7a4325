"""Workers that are kept for the next small fit of the same shape, since making one costs more than the fit."""

from typing import Any

from immopt.fitting.inputs.curves import Curves
from immopt.fitting.model import Problem
from immopt.fitting.workers.setup import Evaluator
from immopt.fitting.workers.worker import Worker

MOST_POINTS, _KEPT = 2048, 8
_SPARES: dict[Any, tuple[Worker, Any]] = {}  # Each with its state's block as it was when new.


def _shape(problem: Problem, curves: Curves, evaluator: Evaluator) -> Any:
    """All that a new worker's state depends on, but for the start and the inputs of a formula. None if more does."""
    if curves.whitening or curves.points > MOST_POINTS or problem.options.jac is not None:
        return None
    _, _, free, lower, upper, unstarted, _ = problem.unknowns
    limits = free.tobytes(), lower.tobytes(), upper.tobytes(), bool(unstarted)
    return (
        id(evaluator.program),
        curves.points,
        curves.nan_policy,
        len(curves.own_t),
        len(curves.sigma_t),
        problem.options,
        limits,
    )


class Loan:
    """An open worker for one curve, in a `with` block. Nobody else has it meanwhile."""

    def __init__(self, problem: Problem, curves: Curves, evaluator: Evaluator) -> None:
        self._shape = _shape(problem, curves, evaluator)
        if spare := _SPARES.pop(self._shape, None):
            self._worker, self._new = spare
            self._worker.s.block[:] = self._new
            self._worker.turn_to(problem, curves, evaluator)
        else:
            self._worker = Worker(problem, curves, evaluator).__enter__()
            self._new = self._shape and self._worker.s.block.copy()

    def __enter__(self) -> Worker:
        return self._worker

    def __exit__(self, kind: Any, *exception: Any) -> None:
        worker = self._worker
        if self._shape is None or kind is not None:
            worker.__exit__()
            return
        worker.forget()
        if len(_SPARES) >= _KEPT and (oldest := _SPARES.pop(list(_SPARES)[0], None)):
            oldest[0].__exit__()
        _SPARES[self._shape] = worker, self._new
