"""Parameters that depend on others: ties, and limits that are functions.

The engine varies numbers that need nothing but fixed bounds, and `Relations` makes the model's parameters of them. A
tied parameter is computed. One with a lower limit is that limit plus u, with u ≥ 0; one with an upper limit is that
minus u; and one with both is the share u of the way between them. This is plain arithmetic in front of the model, so
it is traced with it.
"""

import functools
import graphlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from immopt.base import differences
from immopt.base.calls import signature_of
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array
from immopt.models.signatures import Function

_STEP = EPS ** (1 / 3)
_NEAR = 1e-4  # Of each parameter. A fit that would pass a tie's bound by moving so far is at that bound.
_SIZES = (1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9)  # At which a tie is tested for being a straight line, with both signs.

# Steps are stored with a result, so these are plain tuples.
Rule = tuple[Function, tuple[int, ...]]  # A function, and the places of the parameters that it takes.
Side = tuple[Rule | float, ...]  # The lower or the upper limits of a parameter.
Step = tuple[int, Rule | None, Side, Side]  # A parameter's place, its tie if it has one, and its limits.

Limits = list[str | Function | None]  # The lower and the upper one, as the user gave them.
Number = Any  # A float, an array with an entry for each fit, or the symbol of a trace.


# Stored rules may refer to these three. They have names, so that any version of Python can read them.


def _itself(value: Number) -> Number:
    return value


def _by_name(function: Function, names: tuple[str, ...], *values: Number) -> Number:
    return function(**{name: values[k] for k, name in enumerate(names)})


def _inverted(function: Function, place: int, value: float, slope: float, *rest: Number) -> Number:
    return (value - function(*rest[:place], 0.0, *rest[place:])) / slope


def rule(given: str | Function, names: list[str], what: str) -> Rule:
    """From a parameter's name, or a function that takes parameters by name."""
    if isinstance(given, str):
        taken = [given]
    else:
        listed = signature_of(given).parameters
        taken = [name for name, p in listed.items() if name in names or p.default is p.empty]
    for name in taken:
        if name not in names:
            raise ValueError(f"{what} takes {name!r}, but the model's parameters are {', '.join(names)}")

    places = tuple(map(names.index, taken))
    if isinstance(given, str):
        return _itself, places
    if list(listed)[: len(taken)] == taken and all(p.kind != p.KEYWORD_ONLY for p in listed.values()):
        return given, places
    return functools.partial(_by_name, given, tuple(taken)), places


def needs(step: Step) -> set[int]:
    _, tie, lows, highs = step
    return {k for found in (tie, *lows, *highs) if isinstance(found, tuple) for k in found[1]}


def _applied(own: Rule, p: list[Number]) -> Number:
    function, places = own
    return function(*[p[k] for k in places])


def _limit(side: Side, p: list[Number], tightest: Function) -> Number:
    """None if there is none."""
    found = None
    for limit in side:
        value = limit if isinstance(limit, float) else _applied(limit, p)
        found = value if found is None else tightest(found, value)
    return found


def _mapped(steps: tuple[Step, ...], varied: Iterable[Number]) -> tuple[list[Number], Number]:
    """The model's parameters, and whether they are all within their limits."""
    p = list(varied)
    allowed = True
    for j, tie, lows, highs in steps:
        low = _limit(lows, p, np.maximum)
        high = _limit(highs, p, np.minimum)
        if tie:
            p[j] = _applied(tie, p)
            if lows:
                allowed = allowed & (low <= p[j] + 1e-14 * (1 + abs(p[j])))
            if highs:
                allowed = allowed & (p[j] - 1e-14 * (1 + abs(p[j])) <= high)
            if lows or highs:
                p[j] = np.clip(p[j], low, high)
        elif lows and highs:
            p[j] = low * (1 - p[j]) + high * p[j]
            allowed = allowed & (low <= high)
        elif lows:
            p[j] = low + p[j]
        else:
            p[j] = high - p[j]
    return p, allowed


def _for_arrays(function: Callable[[Array], Sequence[Number]], columns: Array) -> Array:
    """Apply a function of a vector to each column: at once, unless the user's functions take single numbers only."""
    with np.errstate(all="ignore"):
        try:
            return np.array(np.broadcast_arrays(*function(columns), columns[0])[:-1], float)
        except Exception as error:
            absorb(error)
        return np.apply_along_axis(lambda column: np.array(function(column), float), 0, columns)


class Relations(NamedTuple):
    """Its arrays have a row for each parameter, and a column for each fit."""

    steps: tuple[Step, ...]  # Each needs only those before it.

    def around(self, model: Function) -> Function:
        """The model as a function of what the engine varies. Outside the limits it is not called."""
        steps = self.steps

        def related(t: object, *varied: Number) -> object:
            parameters, allowed = _mapped(steps, varied)
            return model(t, *parameters) if allowed else math.nan

        return related

    def around_jac(self, jac: Function, lower: Array, upper: Array) -> Function:
        def related(t: object, *varied: float) -> Array:
            column = np.array(varied)[:, None]
            J = np.asarray(jac(t, *self.values(column)[:, 0]))
            return J @ self.slopes(column, 0.0, lower, upper)[..., 0]

        return related

    def values(self, varied: Array) -> Array:
        return _for_arrays(lambda column: _mapped(self.steps, column)[0], varied)

    def varied(self, parameters: Array) -> Array:
        """The inverse of `values`."""

        def inverse(column: Array) -> list[Number]:
            p = list(column)
            varied = list(column)
            for j, tie, lows, highs in self.steps:
                low = _limit(lows, p, np.maximum)
                high = _limit(highs, p, np.minimum)
                if tie:
                    p[j] = _applied(tie, p)
                elif lows and highs:
                    varied[j] = np.where(low == high, 0.5, np.divide(p[j] - low, high - low))
                elif lows:
                    varied[j] = p[j] - low
                else:
                    varied[j] = high - p[j]
            return varied

        return _for_arrays(inverse, parameters)

    def _dependents(self) -> dict[int, list[int]]:
        """For each number that is varied, the related parameters that it moves."""
        sources: dict[int, set[int]] = {}
        found: dict[int, list[int]] = {}
        for step in self.steps:
            j, tie, _, _ = step
            sources[j] = set() if tie else {j}
            for k in tie[1] if tie else needs(step):
                sources[j] |= sources.get(k, {k})
            for k in sources[j]:
                found.setdefault(k, []).append(j)
        return found

    def slopes(self, varied: Array, errors: ArrayLike, lower: Array, upper: Array) -> Array:
        """Of each parameter in each number that is varied, for each fit. The differences stay within the bounds."""
        unbounded = Relations(tuple((j, tie, (), ()) if tie else (j, tie, *sides) for j, tie, *sides in self.steps))  # type: ignore[misc]
        values = unbounded.values(varied)
        sizes = abs(varied) + np.where(np.isfinite(errors), errors, 0.0)
        slopes = np.eye(len(varied))[:, :, None] * np.ones(varied.shape[1])
        slopes[[step[0] for step in self.steps]] = 0.0

        def along(k: int, moved: list[int], step: Array, factor: float) -> Array:
            return differences.partial(
                lambda x: unbounded.values(x)[moved], varied, k, factor * step, lower[k], upper[k]
            )

        with np.errstate(all="ignore"):
            for k, moved in self._dependents().items():
                step = _STEP * np.where(sizes[k] > 0, sizes[k], 1.0)
                at_factor = functools.partial(along, k, moved, step)
                slopes[moved, k] = differences.above_rounding(at_factor, values[moved], step)
        return slopes

    def is_blocked(self, varied: Array, lower: Array, upper: Array) -> NDArray[np.bool_]:
        """For each fit, whether it has come up against a bound of a tied parameter that the engine knows nothing of."""
        blocked = np.zeros(varied.shape[1], bool)
        if not any(tie and (lows or highs) for _, tie, lows, highs in self.steps):
            return blocked
        for k in self._dependents():
            for sign in (1, -1):
                moved = varied.copy()
                moved[k] = np.clip(varied[k] * (1 + sign * _NEAR), lower[k], upper[k])
                blocked |= _for_arrays(lambda column: [_mapped(self.steps, column)[1]], moved)[0] == 0
        return blocked & np.isfinite(varied).all(axis=0)


def _ordered(steps: dict[int, Step], names: list[str]) -> tuple[Step, ...]:
    try:
        order = list(graphlib.TopologicalSorter({j: needs(step) for j, step in steps.items()}).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(names[j] for j in reversed(error.args[1]))
        raise ValueError(f"ties and limits must not go round in a circle, but these do: {circle}") from None
    return tuple(steps[j] for j in order if j in steps)


def _constant_slope(tie: Rule, place: int) -> float:
    """Of a tie in one of its arguments. 0 if it is not the same for values of every size and sign.

    The other arguments have both signs too, as far as the tie is defined there.
    """
    function, places = tie
    sizes = np.array([*_SIZES, *np.negative(_SIZES)])
    points = np.random.default_rng(0).uniform(0.1, 2, (len(places), 2 * sizes.size))
    points[:, sizes.size :] *= -1
    points[place] *= np.tile(sizes, 2)
    origins = np.where(np.arange(len(places))[:, None] == place, 0.0, points)

    def value(column: Array) -> float:
        try:
            return float(function(*column))
        except Exception as error:
            absorb(error)
            return math.nan

    with np.errstate(all="ignore"):
        ends, bases = (np.array([value(column) for column in columns.T]) for columns in (points, origins))
    defined = np.isfinite(bases)
    if not defined[: sizes.size].all():
        return 0.0
    longest = abs(points[place, : sizes.size]).argmax()
    slope = (ends - bases)[longest] / points[place, longest]
    rounding = 16 * EPS * (abs(ends) + abs(bases))
    misses = abs(ends - bases - slope * points[place]) - 1e-9 * abs(ends - bases)
    return float(f"{slope:.14g}") if (misses <= rounding)[defined].all() else 0.0


def _straight_argument(j: int, tied: dict[int, Rule], free: list[int]) -> tuple[int, float] | None:
    """The place of a free argument of which tie j is a straight line, and its slope."""
    places = tied[j][1]
    for place in reversed(range(len(places))):
        k = places[place]
        acts_twice = any(k in tied[i][1] for i in places if i in tied)
        if k in free and not acts_twice and (slope := _constant_slope(tied[j], place)):
            return place, slope
    return None


def relations(
    names: list[str], ties: dict[str, Function], limits: dict[str, Limits], bounds: Array, free: list[int]
) -> Relations:
    """`limits` has the sides of bounds that are no numbers, and `bounds` the others, in two rows.

    Bounds on a tied parameter become limits on a free one of which it is a straight line, so that a fit can end on
    them. If that is all that the tie takes, they are numbers, and `bounds` is changed.
    """
    sides: dict[int, tuple[list[Rule | float], list[Rule | float]]] = {}
    for name, pair in limits.items():
        own = sides[names.index(name)] = [], []
        for found, side in zip(own, pair, strict=True):
            if side is not None:
                found.append(rule(side, names, f"a bound of {name}"))

    tied = {names.index(name): rule(tie, names, f"the tie of {name}") for name, tie in ties.items()}
    for j, (function, places) in tied.items():
        sides.setdefault(j, ([], []))
        finite = np.flatnonzero(np.isfinite(bounds[:, j])).tolist()
        if not finite or not (straight := _straight_argument(j, tied, free)):
            continue
        place, slope = straight
        k = places[place]
        others = places[:place] + places[place + 1 :]
        for end in finite:
            limit = functools.partial(_inverted, function, place, float(bounds[end, j]), slope)
            own_end = end if slope > 0 else 1 - end
            if others:
                sides.setdefault(k, ([], []))[own_end].append((limit, others))
            elif own_end:
                bounds[1, k] = min(bounds[1, k], limit())
            else:
                bounds[0, k] = max(bounds[0, k], limit())

    steps: dict[int, Step] = {}
    for j, (lows, highs) in sides.items():
        for found, bound in ((lows, bounds[0, j]), (highs, bounds[1, j])):
            if math.isfinite(bound):
                found.append(float(bound))
        steps[j] = j, tied.get(j), tuple(lows), tuple(highs)
    return Relations(_ordered(steps, names))
