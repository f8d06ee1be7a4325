"""Checking what the user said about the parameters, and making `Unknowns` of it."""

import functools
import inspect
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from immopt.base.inputs import FLOAT, is_empty, real_array, real_scalar, real_vector
from immopt.base.warnings import warn
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.arrays import unit_of
from immopt.fitting.problem.parameters import priors as prior_values
from immopt.fitting.problem.parameters.relations import needs, relations, rule
from immopt.fitting.problem.parameters.signatures import parameters_of
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.terms import Terms

_SEQUENCES = (list, tuple)
_NUMBERS = frozenset({float, int, np.float64})


def _check_names(what: str, given: Any, names: Any) -> None:
    for name in given:
        if name not in names:
            raise ValueError(f"{what} names {name!r}, but the model's parameters are {', '.join(names)}")


def _from_vector(p0: Any, names: list[str], required: int, rest: str | None, many: bool) -> tuple[list[str], Array]:
    start = np.atleast_1d(real_array(p0, "p0")) if many else real_vector(p0, "p0")
    count = start.shape[-1]
    if count < required or (count > len(names) and rest is None):
        advice = f". To take them as one vector, write model(t, *{names[0]})" if len(names) == 1 else ""
        if names in (["t"], ["xdata"], ["time"]):
            advice = (
                f". The predictor comes first, not last as in MATLAB: write model({names[0]}, *p), and use p[0], p[1]"
            )
        listed = ", ".join(names) or "none"
        raise ValueError(f"p0 has {count} values, but the model's parameters after t are: {listed}{advice}")
    return names[:count] + [f"{rest}{k}" for k in range(count - len(names))], start


def _from_names(
    given: dict[str, Any], names: list[str], defaults: dict[str, Any], many: bool
) -> tuple[list[str], Array]:
    """Trailing parameters that have defaults and are not named are left to the model. Others not named are 1."""
    while names and names[-1] not in given and names[-1] in defaults:
        names = names[:-1]
    convert = real_array if many else real_scalar
    values = [convert((defaults | given).get(name, 1.0), f"the value of {name}") for name in names]
    return names, np.stack(np.broadcast_arrays(*values), axis=-1) if many and values else np.array(values)


def _check_not_pairs(bounds: Any, limits: Array, names: list[str]) -> None:
    """For two parameters, (lower, upper) has the shape of a pair for each, which `minimize` takes."""
    if len(names) != 2 or hasattr(bounds, "lb") or not all(np.size(side) == 2 for side in bounds):
        return
    pairs = [(-math.inf if low is None else low, math.inf if high is None else high) for low, high in bounds]
    if all(low < high for low, high in pairs):
        text = (
            f"bounds are (lower, upper), so {bounds!r} puts {names[0]} within {tuple(limits[:, 0].tolist())}. "
            f"If it is a pair for each parameter, write {dict(zip(names, map(tuple, bounds), strict=True))}"
        )
        as_minimize = type(bounds) is list and all(type(side) is tuple for side in bounds)
        if (limits[0] > limits[1]).any() or (as_minimize and (limits[0] == limits[1]).any()):
            raise ValueError(text)
        if as_minimize or (limits[0] == limits[1]).any():
            warn(text)


def _bounds(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    limits = np.empty((2, len(names)))
    limits[0] = -math.inf
    limits[1] = math.inf
    if bounds is None:
        return limits[0], limits[1]
    if isinstance(bounds, Mapping):
        _check_names("bounds", bounds, names)
        pairs = [(names.index(name), pair) for name, pair in bounds.items()]
    else:
        pairs = [(slice(None), (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds)]  # type: ignore[list-item]
    for where, pair in pairs:
        try:
            lower, upper = pair
            for row, side, open_end in ((0, lower, -math.inf), (1, upper, math.inf)):
                _check_unitless("bounds", side)
                side = [open_end if v is None else v for v in np.ravel(np.array(side, dtype=object))]
                limits[row, where] = real_vector(side, "bounds").squeeze()
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be (lower, upper), each a number or {len(names)} numbers, "
                f"or a dict with a (low, high) pair by name; not {bounds!r}"
            ) from None
    if not isinstance(bounds, Mapping):
        _check_not_pairs(bounds, limits, names)
    for name, lower, upper in zip(names, *limits, strict=True):
        if not lower <= upper:
            raise ValueError(f"the bounds of {name} are ({lower}, {upper}); the lower must not exceed the upper")
    return limits[0], limits[1]


def _check_unitless(what: str, *values: Any) -> None:
    for value in values:
        if type(value) is not float and (unit := unit_of(value)) is not None:
            warn(f"the unit {unit} in {what} is dropped: parameters are plain numbers, in the units of t and y")


def _inside(lower: float, upper: float) -> float:
    """`curve_fit`'s start where none is given."""
    if math.isinf(lower):
        return 1.0 if math.isinf(upper) else upper - 1
    if math.isinf(upper):
        return lower + 1
    return (lower + upper) / 2


@functools.lru_cache(maxsize=64)
def _unconstrained(count: int) -> tuple[Indices, Array, Array]:
    arrays = np.arange(count), np.full(count, -math.inf), np.full(count, math.inf)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def _listed(names: Any) -> list[str]:
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    return list(names)


def _check_start(names: list[str], start: Array, lower: Array, upper: Array, held: list[str]) -> None:
    """A start that differs by curve fails its curve alone."""
    first = start[(0,) * (start.ndim - 1)] if start.size else ()
    for j, (value, low, up) in enumerate(zip(first, lower.tolist(), upper.tolist(), strict=False)):
        if not (low <= value <= up and math.isfinite(value)) and (start.ndim == 1 or names[j] in held):
            raise ValueError(f"the start {names[j]} = {value} must be finite and within the bounds ({low}, {up})")


class Said(NamedTuple):
    """What the user has said about the parameters."""

    p0: Any = None
    bounds: Any = None
    fixed: Any = None
    priors: Any = None
    shared: Any = None


def _starts(
    model: Any, said: Said, values: dict[str, Any], searching: bool, many: bool
) -> tuple[list[str], Array, list[str], list[str]]:
    """The names and the start; those that have none; and those that keep the model's default."""
    (signature, trailing, rest) = parameters_of(model)
    p0 = said.p0
    held = _listed(said.fixed)
    names = list(signature)
    defaults = dict(zip(reversed(names), reversed(trailing), strict=False)) if trailing else {}
    if type(p0) is not list and hasattr(p0, "to_dict") and hasattr(p0, "keys"):  # From pandas, perhaps with names.
        if all(isinstance(label, str) for label in p0.keys()):
            p0 = dict(p0)
    if type(p0) is not list and isinstance(p0, Mapping):
        names += [name for name in p0 if name not in names] if rest else []
        _check_names("p0", p0, names)
        _check_names("fixed", held, names)
        _check_unitless("p0", *p0.values())
        p0 = dict.fromkeys(name for name in _listed(said.priors) if name in names) | dict(p0)
        known = {name: value for name, value in p0.items() if value is not None}
        names, start = _from_names(dict.fromkeys(p0, 1.0) | known | values, names, defaults, many)
        unstarted = [
            name for name in names if name not in known and name not in values and (name in p0 or name not in defaults)
        ]
        if missing := [name for name in unstarted if name in held or not (searching or name in _listed(said.priors))]:
            raise ValueError(f"p0 has no value for {', '.join(missing)}")
        return names, start, unstarted, [name for name in names if name not in p0 and name not in unstarted]
    if not is_empty(p0):
        gaps = [value is None for value in p0] if isinstance(p0, list | tuple) else []
        if any(gaps):
            p0 = [1.0 if value is None else value for value in p0]
        names, start = _from_vector(p0, names, len(names) - len(defaults), rest, many)
        return names, start, list(itertools.compress(names, gaps)), []
    if rest and not names:
        raise ValueError(
            "the model's signature does not tell how many parameters it has, so p0 is needed; "
            "p0=[None] * 3 searches for three"
        )
    return names, np.ones(len(names)), list(names), []


def _with_value(start: Array, j: int, value: Any, name: str) -> Array:
    """A copy of the start, with this value for one parameter. It may differ by curve."""
    try:
        start = np.array(
            np.broadcast_to(start, (*np.broadcast_shapes(start.shape[:-1], np.shape(value)), start.shape[-1]))
        )
    except ValueError:
        raise ValueError(
            f"{name} has values in the shape {np.shape(value)}, and the others in {start.shape[:-1]}"
        ) from None
    start[..., j] = value
    return start


def _split_limits(bounds: Any) -> tuple[Any, dict[str, Any]]:
    """The bounds that are numbers, and those that are names or functions."""
    if not isinstance(bounds, Mapping):
        return bounds, {}
    numbers = dict(bounds)
    limits = {}
    for name, pair in bounds.items():
        depends = [isinstance(side, str) or callable(side) for side in pair] if isinstance(pair, tuple | list) else []
        if len(depends) == 2 and any(depends):
            numbers[name] = [None if flag else side for flag, side in zip(depends, pair, strict=True)]
            limits[name] = [side if flag else None for flag, side in zip(depends, pair, strict=True)]
    return numbers, limits


def _related(unknowns: Unknowns, ties: dict[str, Any], limits: dict[str, Any]) -> Unknowns:
    """Put what the engine varies in the place of the parameters that depend on others."""
    names = list(unknowns.names)
    free = unknowns.free.tolist()
    start = unknowns.start.copy()
    own = np.array([unknowns.lower, unknowns.upper])
    shared = free[len(free) - unknowns.shared :]
    for name in limits:
        if name not in ties and (names.index(name) not in free or names.index(name) in unknowns.held):
            raise ValueError(f"{name} is fixed, so its bounds cannot depend on others; put the limit on those")
    (lower, upper) = (bounds := own.copy())
    unstarted = set(unknowns.unstarted)
    found = relations(names, ties, limits, bounds, [j for j in free if j not in (*unknowns.held, *shared)] or free)
    for j in unstarted:
        start[..., j] = _inside(lower[j], upper[j])
    given = start
    start = found.varied(start.reshape(-1, len(names)).T).T.reshape(start.shape)
    for step in found.steps:
        (j, tie, lows, highs) = step
        needed = needs(step)
        if j in shared and not tie and not needed.isdisjoint(set(free) - set(shared)):
            raise ValueError(f"{names[j]} is shared, so its bounds cannot depend on parameters that are not")
        lower[j], upper[j] = (-math.inf, math.inf) if tie else (0.0, 1.0 if lows and highs else math.inf)
        if j in unstarted or not unstarted.isdisjoint(needed):
            unstarted.add(j)
            start[..., j] = 0.5
        elif start.ndim == 1 and not lower[j] <= start[j] <= upper[j]:
            raise ValueError(f"the start {names[j]} = {given[j]} breaks a limit that depends on other parameters")
    return unknowns._replace(
        start=start,
        lower=lower,
        upper=upper,
        unstarted=tuple(j for j in free if j in unstarted),
        relations=found,
        tied=tuple(map(names.index, ties)),
        limited=tuple(names.index(name) for name in limits if name not in ties),
        related=tuple(step[0] for step in found.steps),
        bounds=own,
    )


def _for_each_term(said: Said, model: Terms) -> Said:
    """What is said under a plain name holds for every term. A list of values has one for each."""
    numbers = range(1, len(model.places) + 1)

    def numbered(value: Any, k: int) -> Any:
        """Names in ties and limits mean the same term's."""
        if isinstance(value, str):
            if value in model.own:
                return f"{value}{k}"
            return value
        if not callable(value):
            return value
        names = list(inspect.signature(value).parameters)
        function, places = rule(value, [*names, *model.names], "a tie")
        renamed = functools.partial(function)
        taken = [inspect.Parameter(numbered(names[j], k), inspect.Parameter.POSITIONAL_ONLY) for j in places]
        renamed.__signature__ = inspect.Signature(taken)  # type: ignore[attr-defined]
        return renamed

    def expanded(field: str, given: Any) -> Any:
        if not isinstance(given, Mapping):
            is_names = field in ("fixed", "shared") and given is not None
            if is_names:
                return list(expanded(field, dict.fromkeys(_listed(given))))
            return given
        found = {}
        for name in model.own:
            if name in given:
                for k in numbers:
                    value = given[name]
                    if field == "bounds" and isinstance(value, tuple | list):
                        value = [numbered(side, k) for side in value]
                    elif field in ("p0", "fixed") and isinstance(value, tuple | list):
                        if len(value) != len(numbers):
                            raise ValueError(f"{field} lists {len(value)} values of {name} for {len(numbers)} terms")
                        value = value[k - 1]
                    found[f"{name}{k}"] = numbered(value, k)
        return found | {name: value for name, value in given.items() if name not in model.own}

    return Said(*map(expanded, said._fields, said))


def _plain_start(p0: Any, names: tuple[str, ...]) -> Array | None:
    """A copy of p0 if it has a finite number for each parameter, as it usually does."""
    if type(p0) is dict and len(p0) == len(names):
        p0 = [p0.get(name) for name in names]
    if type(p0) is not ndarray and not (type(p0) in _SEQUENCES and _NUMBERS.issuperset(map(type, p0))):
        return None
    start = np.array(p0)
    if start.dtype is not FLOAT and start.dtype.kind == "i":
        start = start.astype(FLOAT)
    is_whole = start.dtype is FLOAT and start.shape == (len(names) or -1,)
    if is_whole and math.isfinite(sum(start.tolist())):
        return start
    return None


def resolve(model: Any, said: Said, searching: bool = True, many: bool = False, absolute: bool = False) -> Unknowns:
    """Check and combine what the user said about the parameters. With `many`, values may differ by curve."""
    p0, bounds, fixed, priors, shared = said = _for_each_term(said, model) if type(model) is Terms else said
    if bounds is fixed is priors is None and not many:
        signature = parameters_of(model)[0]
        if (given := _plain_start(p0, signature)) is not None:  # All that follows would change nothing.
            return Unknowns(signature, given, *_unconstrained(given.size))
    values = dict(fixed) if isinstance(fixed, Mapping) else {}
    ties = {name: value for name, value in values.items() if callable(value)}
    names, start, unstarted, defaults = _starts(model, said, values | dict.fromkeys(ties, 1.0), searching, many)
    if not names:
        raise ValueError("the model must take its parameters after t, as in model(t, a, b)")
    bounds, limits = _split_limits(bounds)
    lower, upper = _bounds(bounds, names)
    _check_names("fixed", _listed(fixed), names)
    _check_names("shared", _listed(shared), names)
    _check_unitless("fixed", *values.values())
    values = {name: low for name, low, up in zip(names, lower, upper, strict=True) if low == up} | values
    means: dict[str, float] = {}
    held = [*_listed(fixed), *values, *defaults]
    found = None
    if priors:
        found, means = prior_values.checked(priors, names, [name for name in held if name not in ties], many, absolute)
    for j, name in enumerate(names):
        if name in values and name not in ties:
            value = (real_array if many else real_scalar)(values[name], f"the fixed value of {name}")
            start = _with_value(start, j, value, name)
        elif name in unstarted and name in means and name not in limits:
            start = _with_value(start, j, np.clip(means[name], lower[j], upper[j]), name)
            unstarted.remove(name)
        elif name in ties or (name in unstarted and (lower[j] > -math.inf or upper[j] < math.inf)):
            start = _with_value(start, j, _inside(lower[j], upper[j]), name)
    varying = [
        name
        for j, name in enumerate(names)
        if name in held and start.ndim > 1 and start.size and np.ptp(start[..., j]) != 0
    ]
    held = [name for name in held if name not in varying]
    _check_start(names, start, lower, upper, held)
    free = [j for j, name in enumerate(names) if name not in held]
    if len(free) == len(varying):
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    last = [j for j in free if names[j] in _listed(shared) and names[j] not in varying]
    free = [j for j in free if j not in last] + last
    unknown = tuple(j for j in free if names[j] in unstarted and names[j] not in varying)
    unknowns = Unknowns(
        tuple(names), start, np.array(free), lower, upper, unknown, len(last), tuple(map(names.index, varying)), found
    )
    if ties or limits:
        return _related(unknowns, ties, limits)
    return unknowns
