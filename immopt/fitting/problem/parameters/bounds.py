"""Checking the bounds that the user has given."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from immopt.base.inputs import real_vector
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.problem.data.arrays import unit_of
from immopt.fitting.problem.parameters.given import Bounds
from immopt.fitting.problem.parameters.relations import Limits


def check_names(what: str, given: Iterable[str], names: Collection[str]) -> None:
    known = set(names)
    for name in given:
        if name not in known:
            raise ValueError(f"{what} names {name!r}, but the model's parameters are {', '.join(names)}")


def check_unitless(what: str, *values: object) -> None:
    for value in values:
        if type(value) is not float and (unit := unit_of(value)) is not None:
            warn(f"the unit {unit} in {what} is dropped: parameters are plain numbers, in the units of t and y")


def inside(lower: float, upper: float) -> float:
    """`curve_fit`'s start where none is given."""
    if math.isinf(lower):
        return 1.0 if math.isinf(upper) else upper - 1
    return lower + 1 if math.isinf(upper) else (lower + upper) / 2


def _depends(side: object) -> bool:
    return isinstance(side, str) or callable(side)


def split(bounds: Bounds) -> tuple[Bounds, dict[str, Limits]]:
    """The bounds that are numbers, and those that are names or functions."""
    if not isinstance(bounds, Mapping):
        return bounds, {}
    numbers = dict(bounds)
    limits = {}
    for name, pair in bounds.items():
        if isinstance(pair, tuple | list) and len(pair) == 2 and any(map(_depends, pair)):
            numbers[name] = [None if _depends(side) else side for side in pair]
            limits[name] = [side if _depends(side) else None for side in pair]
    return numbers, limits


def _check_not_pairs(bounds: Any, limits: Array, names: list[str]) -> None:
    """For two parameters, (lower, upper) has the shape of a pair for each, which `minimize` takes."""
    if len(names) != 2 or hasattr(bounds, "lb") or not all(np.size(side) == 2 for side in bounds):
        return
    if not all(low is None or high is None or low < high for low, high in bounds):
        return
    text = (
        f"bounds are (lower, upper), so {bounds!r} puts {names[0]} within {tuple(limits[:, 0].tolist())}. "
        f"If it is a pair for each parameter, write {dict(zip(names, map(tuple, bounds), strict=True))}"
    )
    as_minimize = type(bounds) is list and all(type(side) is tuple for side in bounds)
    fixes_one = (limits[0] == limits[1]).any()
    if (limits[0] > limits[1]).any() or (as_minimize and fixes_one):
        raise ValueError(text)
    if as_minimize or fixes_one:
        warn(text)


def _side(side: object, open_end: float) -> Array | float:
    if side is None:
        return open_end
    if type(side) in (float, int):
        return side  # type: ignore[return-value]
    check_unitless("bounds", side)
    entries = np.ravel(np.array(side, dtype=object))
    return real_vector([open_end if entry is None else entry for entry in entries], "bounds").squeeze()


def checked(bounds: Bounds, names: list[str]) -> Array:
    """The lower and the upper bounds, in two rows."""
    limits = np.empty((2, len(names)))
    limits[0] = -math.inf
    limits[1] = math.inf
    if bounds is None:
        return limits

    pairs: list[tuple[int | slice, Any]]
    if isinstance(bounds, Mapping):
        check_names("bounds", bounds, names)
        places = {name: j for j, name in enumerate(names)}
        pairs = [(places[name], pair) for name, pair in bounds.items()]
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        pairs = [(slice(None), (bounds.lb, bounds.ub))]
    else:
        pairs = [(slice(None), bounds)]
    for where, pair in pairs:
        try:
            lower, upper = pair  # type: ignore[misc]
            limits[0, where] = _side(lower, -math.inf)
            limits[1, where] = _side(upper, math.inf)
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be (lower, upper), each a number or {len(names)} numbers, "
                f"or a dict with a (low, high) pair by name; not {bounds!r}"
            ) from None

    if not isinstance(bounds, Mapping):
        _check_not_pairs(bounds, limits, names)
    for name, lower, upper in zip(names, *limits.tolist(), strict=True):
        if not lower <= upper:
            raise ValueError(f"the bounds of {name} are ({lower}, {upper}); the lower must not exceed the upper")
    return limits
