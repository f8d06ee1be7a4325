"""What a caller wants of `solve`."""

import dataclasses
import enum

from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.execution.monitor import Monitor


class Step(enum.Enum):
    FIT = enum.auto()  # All that it takes to find the best fit.
    REFIT = enum.auto()  # One run of the engine, from a start that the caller answers for.
    ERRORS = enum.auto()  # No step at all: the errors and residuals at the start.


@dataclasses.dataclass(slots=True, eq=False)
class Request:
    monitor: Monitor
    is_single: bool = False  # One curve, with all that a `Solution` needs.
    step: Step = Step.FIT
    workers: int | None = None  # The most threads.
    keeps_details: bool = False  # A batch's table is to have them.
    traces: bool = True  # The model may be traced.
    evaluator: Evaluator | None = None  # How it is run, if an earlier fit of the same problem has settled that.
    batch_size: int | None = None  # Of the batch of which these curves are a part.

    # For a refit.
    warm: bool = False  # The start is the minimum of nearly the same problem.
    trials: float | None = None  # The most, if not the usual number.
    intermediate: bool = False  # It is a step of a larger fit, so its errors are not wanted.
    guarded: bool = False  # The start is one at which the model may never return.
