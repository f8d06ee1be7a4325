"""What the engine is to do with each curve, as data. `planning` makes plans, and nothing here decides."""

import math
from typing import NamedTuple

from immopt.compiler.jit import Array
from immopt.fitting.engine.search.state import NEVER


class Plan(NamedTuple):
    """By default the engine takes no step, and only finds the errors at the start."""

    # These are the engine's own fields, and `engine.search.state` explains them.
    mode: int = NEVER
    given: bool = True
    found: bool = False
    thorough: bool = True
    warm: bool = False
    intermediate: bool = False
    is_heat: bool = False
    trials: float = 0.0
    restart_trials: float = 0.0
    last_trials: float = 0.0
    search_work: float = 0.0
    brief_work: float = 0.0

    sample: int = 0  # If not 0, the search may explore on so many of the points,
    sample_work: float = 0.0  # with this as its `search_work`.
    guarded: bool = False  # Even the start is a point at which the model may never return.

    # For all curves, or for each.
    maxeval: Array | float = math.inf
    most_work: Array | float = math.inf

    def limited(self, maxeval: Array | float, most_work: Array | float) -> "Plan":
        if maxeval is self.maxeval and most_work is self.most_work:
            return self
        return Plan._make((*self[:-2], maxeval, most_work))


ENGINE_FIELDS = Plan._fields[: Plan._fields.index("sample")]
