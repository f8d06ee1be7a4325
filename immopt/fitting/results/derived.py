"""The error of a function of the parameters, by linearizing it."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.inputs import real_array
from immopt.compiler.jit import EPS, Array
from immopt.fitting.results.solution import Solution
from immopt.stored.records import Record


class Derived(Record, NamedTuple("Derived", [("value", Any), ("stderr", Any), ("interval", Any)])):
    """A function of the parameters, its standard error, and its interval (lower, upper)."""


def _taken(function: Callable[..., Any], names: tuple[str, ...]) -> list[str]:
    listed = inspect.signature(function).parameters.values()
    if any(p.kind == p.VAR_KEYWORD for p in listed):
        return list(names)
    for p in listed:
        if p.name not in names and p.default is p.empty:
            raise ValueError(f"derive: the function takes {p.name!r}, but the parameters are {', '.join(names)}")
    return [p.name for p in listed if p.name in names]


def derive(solution: Solution, function: Callable[..., Any], level: float) -> Derived:
    check_callable("derive", function)
    taken, x = _taken(function, solution.names), solution.params[solution.free]

    def at(free: Array) -> Array:
        params = solution.params.copy()
        params[solution.free] = free
        return real_array(
            function(**{name: params[solution.names.index(name)] for name in taken}), "the function's value"
        )

    def slope(direction: Array) -> Array:
        """By a central difference, whose step is well above the rounding of x, and well within its size."""
        ratios = abs(x[direction != 0] / direction[direction != 0])
        if not ratios.size:
            return np.zeros_like(value)
        h = min((EPS * max(ratios.max(), 1.0)) ** (1 / 3), max(1e-4 * ratios.min(), 1e4 * EPS * ratios.max()) or 1.0)
        return (at(x + h * direction) - at(x - h * direction)) / (2 * h)

    value = at(x)
    with np.errstate(all="ignore"):
        stderr = np.sqrt(sum((slope(direction) ** 2 for direction in solution.root.T), np.zeros_like(value)))
        for direction in solution.null.T:
            terms = sum(abs(slope(part)) for part in np.diag(direction))
            stderr = np.where(abs(slope(direction)) > 1e-5 * terms, np.inf, stderr)
        stderr = stderr if solution.stop > 0 and solution.variance < np.inf else stderr + np.inf
        reach = np.where(stderr > 0, solution.quantile(level), 0) * stderr
    fields = (value, stderr, value - reach, value + reach)
    value, stderr, lower, upper = (float(field) if not value.ndim else field for field in fields)  # type: ignore[assignment]
    return Derived(value, stderr, (lower, upper))
