"""The migration of pickles of version 1, which name classes by their modules and hold their attributes."""

import math
from typing import Any, NamedTuple


class Problem:
    pass


class Settings:
    pass


class Parameters(NamedTuple):
    names: Any
    start: Any
    free: Any
    lower: Any
    upper: Any


class Whitening(NamedTuple):
    is_complex: Any
    factor: Any


def solution(old: dict[str, Any]) -> dict[str, Any]:
    """Take out of a FitResult's attributes the fields that version 2 stored."""
    import numpy as np

    problem = old.pop("_problem")
    unknowns, settings = problem.parameters, problem.settings
    same = "names params stderr t y sigma used residuals weighted_residuals rss dof stop iterations evaluations"
    fields = {name: old.pop(name) for name in [*same.split(), "derivatives"]}
    root = old.pop("_root")
    for name in ("_undetermined", "success", "absolute_sigma", "huber"):
        del old[name]
    return fields | {
        "model": problem.model,
        "jac": settings.jac,
        "free": unknowns.free,
        "lower": unknowns.lower,
        "upper": unknowns.upper,
        "gamma": settings.gamma,
        "tol": settings.tol,
        "maxeval": settings.maxeval or math.inf,
        "absolute_sigma": settings.absolute_sigma,
        "kept": np.ones(fields["y"].size, bool),
        "root": root,
        "null": root[:, :0],
    }
