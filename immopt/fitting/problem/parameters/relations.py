"""Parameters that depend on others: ties, and limits that are functions.

The engine varies numbers that need nothing but fixed bounds, and `Relations` makes the model's parameters of them. A
tied parameter is computed. One with a lower limit is that limit plus u, with u ≥ 0; one with an upper limit is that
minus u; and one with both is the share u of the way between them. This is plain arithmetic in front of the model, so
it is traced with it.
"""

import functools
import graphlib
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array

_STEP = EPS ** (1 / 3)
Rule = tuple[Callable[..., Any], tuple[int, ...]]  # A function, and the places of the parameters that it takes.
# A parameter's place; its tie, or None; and its lower and upper limits, each a tuple of numbers and rules.
Step = tuple[int, Rule | None, tuple[Any, ...], tuple[Any, ...]]


# Rules are stored with a result. These three have names so that any version of Python can read them.


def _itself(value: Any) -> Any:
    return value


def _by_name(function: Any, names: tuple[str, ...], *values: Any) -> Any:
    return function(**{name: values[k] for k, name in enumerate(names)})


def _inverted(function: Any, place: int, value: float, slope: float, *rest: Any) -> Any:
    return (value - function(*rest[:place], 0.0, *rest[place:])) / slope


def rule(given: Any, names: list[str], what: str) -> Rule:
    """From a parameter's name, or a function that takes parameters by name."""
    listed = {} if isinstance(given, str) else inspect.signature(given).parameters
    taken = [given] if isinstance(given, str) else [n for n, p in listed.items() if n in names or p.default is p.empty]
    for name in taken:
        if name not in names:
            raise ValueError(f"{what} takes {name!r}, but the model's parameters are {', '.join(names)}")
    places = tuple(map(names.index, taken))
    if isinstance(given, str):
        return _itself, places
    if list(listed)[: len(taken)] == taken and all(p.kind != p.KEYWORD_ONLY for p in listed.values()):
        return given, places
    return functools.partial(_by_name, given, tuple(taken)), places


def _limit(limits: tuple[Any, ...], p: list[Any], tightest: Any) -> Any:
    found = None
    for limit in limits:
        value = limit if isinstance(limit, float) else limit[0](*[p[k] for k in limit[1]])
        found = value if found is None else tightest(found, value)
    return found


def _mapped(steps: tuple[Step, ...], varied: Any) -> tuple[list[Any], Any]:
    """The model's parameters, and whether they are all within their limits."""
    p = list(varied)
    allowed = True
    for j, tie, lows, highs in steps:
        low = _limit(lows, p, np.maximum)
        high = _limit(highs, p, np.minimum)
        if tie:
            p[j] = tie[0](*[p[k] for k in tie[1]])
            slack = 1e-14 * (1 + abs(p[j])) if lows or highs else 0
            if lows:
                allowed = allowed & (low <= p[j] + slack)
            if highs:
                allowed = allowed & (p[j] - slack <= high)
            if lows or highs:
                p[j] = np.clip(p[j], low, high)
        elif lows and highs:
            p[j] = low * (1 - p[j]) + high * p[j]
            allowed = allowed & (low <= high)
        else:
            p[j] = low + p[j] if lows else high - p[j]
    return p, allowed


def _for_arrays(function: Callable[[Any], Any], columns: Array) -> Array:
    """Apply a function of a vector to each column: at once, unless the user's functions take single numbers only."""
    try:
        return np.array(np.broadcast_arrays(*function(columns), columns[0])[:-1], float)
    except Exception as error:
        absorb(error)
        return np.apply_along_axis(lambda column: np.array(function(column), float), 0, columns)


class Relations(NamedTuple):
    steps: tuple[Step, ...]  # Each needs only those before it.

    def around(self, model: Any) -> Callable[..., Any]:
        """The model as a function of what the engine varies. Outside the limits it is not called."""
        steps = self.steps

        def related(t: Any, *varied: Any) -> Any:
            parameters, allowed = _mapped(steps, varied)
            if allowed:
                return model(t, *parameters)
            return math.nan

        return related

    def around_jac(self, jac: Any, lower: Array, upper: Array) -> Callable[..., Any]:
        def related(t: Any, *varied: Any) -> Any:
            column = np.array(varied)[:, None]
            return np.asarray(jac(t, *self.values(column)[:, 0])) @ self.slopes(column, 0.0, lower, upper)[..., 0]

        return related

    def values(self, varied: Array) -> Array:
        """Both have a row for each parameter, and a column for each fit."""
        with np.errstate(all="ignore"):
            return _for_arrays(lambda column: _mapped(self.steps, column)[0], varied)

    def slopes(self, varied: Array, errors: Any, lower: Array, upper: Array) -> Array:
        """Of each parameter in each that is varied, for each fit. The differences stay within the bounds."""
        slopes = np.eye(len(varied))[:, :, None] * np.ones(varied.shape[1])
        related = [step[0] for step in self.steps]
        unbounded = Relations(tuple((*step[:2], (), ()) if step[1] else step for step in self.steps))
        sizes = abs(varied) + np.where(np.isfinite(errors), errors, 0.0)
        for k in set(related).union(*map(needs, self.steps)):
            above = varied.copy()
            below = varied.copy()
            step = _STEP * np.where(sizes[k] > 0, sizes[k], 1.0)
            above[k] = np.minimum(varied[k] + step, upper[k])
            below[k] = np.maximum(varied[k] - step, lower[k])
            with np.errstate(all="ignore"):
                change = (unbounded.values(above) - unbounded.values(below))[related]
                slopes[related, k] = np.where(change == 0, 0.0, change / (above[k] - below[k]))
        return slopes

    def varied(self, parameters: Array) -> Array:
        """The inverse of `values`."""

        def inverse(column: Any) -> list[Any]:
            p = list(column)
            varied = list(column)
            for j, tie, lows, highs in self.steps:
                low = _limit(lows, p, np.maximum)
                high = _limit(highs, p, np.minimum)
                if tie:
                    p[j] = tie[0](*[p[k] for k in tie[1]])
                elif lows and highs:
                    varied[j] = np.where(low == high, 0.5, np.divide(p[j] - low, high - low))
                else:
                    varied[j] = p[j] - low if lows else high - p[j]
            return varied

        with np.errstate(all="ignore"):
            return _for_arrays(inverse, parameters)


def needs(step: Step) -> set[int]:
    _, tie, lows, highs = step
    return {k for found in (tie, *lows, *highs) if isinstance(found, tuple) for k in found[1]}


def _ordered(steps: dict[int, Step], names: list[str]) -> tuple[Step, ...]:
    try:
        order = list(graphlib.TopologicalSorter({j: needs(step) for j, step in steps.items()}).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(names[j] for j in reversed(error.args[1]))
        raise ValueError(f"ties and limits must not go round in a circle, but these do: {circle}") from None
    return tuple(steps[j] for j in order if j in steps)


def _constant_slope(tie: Rule, place: int) -> float:
    """Of a tie in one of its arguments. 0 if it is not the same everywhere."""
    points = np.random.default_rng(0).uniform(0.1, 2, (3, len(tie[1])))
    try:
        with np.errstate(all="ignore"):
            slopes = [
                tie[0](*point) - tie[0](*np.where(np.arange(point.size) == place, 0.0, point)) for point in points
            ]
    except Exception as error:
        absorb(error)
        return 0.0
    slopes = np.array(slopes) / points[:, place]
    if np.ptp(slopes) < 1e-9 * abs(slopes[0]):
        return float(f"{slopes[0]:.14g}")
    return 0.0


def _solved_for(tie: Rule, place: int, slope: float, value: float) -> Rule:
    """The value of one argument at which the tie has this value, as a function of the others."""
    function = tie[0]
    others = tie[1][:place] + tie[1][place + 1 :]
    return functools.partial(_inverted, function, place, value, slope), others


def relations(
    names: list[str], ties: dict[str, Any], limits: dict[str, Any], bounds: Array, free: list[int]
) -> Relations:
    """`limits` has the sides of bounds that are no numbers, and `bounds` the others, in two rows.

    Bounds on a tied parameter become limits on a free one of which it is a straight line, so that a fit can end on
    them. If that is all that the tie takes, they are numbers, and `bounds` is changed.
    """
    sides: dict[int, tuple[list[Any], list[Any]]] = {}
    for name, pair in limits.items():
        sides[names.index(name)] = ([], [])
        for found, side in zip(sides[names.index(name)], pair, strict=True):
            found += [] if side is None else [rule(side, names, f"a bound of {name}")]
    tied = {names.index(name): rule(tie, names, f"the tie of {name}") for name, tie in ties.items()}
    for j, tie in tied.items():
        sides.setdefault(j, ([], []))
        usable = [place for place, k in enumerate(tie[1]) if k in free and np.isfinite(bounds[:, j]).any()]
        for place in reversed(usable):
            k = tie[1][place]
            slope = _constant_slope(tie, place)
            if slope and not any(k in other[1] for i, other in tied.items() if i in tie[1]):
                for side in np.flatnonzero(np.isfinite(bounds[:, j])):
                    limit = _solved_for(tie, place, slope, float(bounds[side, j]))
                    own = side if slope > 0 else 1 - side
                    if limit[1]:
                        sides.setdefault(k, ([], []))[own].append(limit)
                    else:
                        bounds[own, k] = (max, min)[own](bounds[own, k], limit[0]())
                break
    steps = {}
    for j, both in sides.items():
        low, high = (
            (*own, *[float(bound)] * math.isfinite(bound)) for own, bound in zip(both, bounds[:, j], strict=True)
        )
        steps[j] = j, tied.get(j), low, high
    return Relations(_ordered(steps, names))
