"""What a table of fits tells of whether to look further, and of which of two fits is better."""

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.engine.point import MUCH
from immopt.fitting.engine.search.exploring import OFTEN, TREND
from immopt.fitting.execution.solutions import Table, is_fitted, is_success
from immopt.fitting.problem.data.arrays import Mask

_STRONG = 3.5  # In standard deviations, a trend that noise does not make.
_MOST = 0.5
_SAME = 1e-6  # Costs that agree to this share are one minimum's.
_NEARLY = 1e-3  # The same, for a loss that each fit adjusts to its residuals.
# A rival to the user's fit must leave less than this share of its misfit, and gain so many variances.
_MUCH_BETTER = 0.5
_CLEARLY = 25.0


def is_doubtful(fits: Table) -> Mask:
    """Whether a fit has failed, or leaves a pattern."""
    return (fits["stop"] != codes.CALLBACK) & (~is_success(fits["stop"]) | (fits["trend"] > TREND))


def has_strong_trend(fits: Table) -> Mask:
    return abs(fits["trend"]) > _STRONG


def leaves_much(fits: Table) -> Mask:
    """Whether a fit has succeeded, and yet much of the signal is in its residuals."""
    return is_success(fits["stop"]) & has_strong_trend(fits) & (fits["unexplained"] > MUCH)


def explains_little(fits: Table) -> Mask:
    """Whether a fit has succeeded, and yet leaves most of the data's variation, in a pattern or not."""
    return is_success(fits["stop"]) & (fits["rss"] > _MOST * fits["total"])


def is_unconfirmed(fits: Table) -> Mask:
    """Whether a search has ended on a strong trend, at a minimum that it has seldom reached."""
    return is_success(fits["stop"]) & (fits["starts"] > 0) & (fits["trend"] > _STRONG) & (fits["reached"] < OFTEN)


def is_better(new: Table, old: Table) -> Mask:
    """Of two fits that are equally good, a success is better than a failure."""
    mends = is_success(new["stop"]) & ~is_success(old["stop"])
    margin = np.where(mends, -_SAME, _SAME) * new["cost"]
    return ~is_fitted(old) | (old["cost"] - new["cost"] > margin)


def is_same_minimum(one: Table, other: Table) -> Mask:
    return abs(one["cost"] - other["cost"]) <= _NEARLY * other["cost"]


def is_much_better(new: Table, old: Table, absolute: bool) -> Mask:
    """A fit that its budget has cut short counts too, since its misfit is real."""
    variance: Array | float = 1.0 if absolute else new["rss"] / np.maximum(new["dof"], 1)
    gain = old["cost"] - new["cost"]
    return (new["stop"] > 0) & (new["cost"] < _MUCH_BETTER * old["cost"]) & (gain > _CLEARLY * variance)
