"""A model's parameters: their names, starting values and bounds, and which are held fixed."""

import inspect
import math
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from immopt.core.inputs import is_empty, real_array, real_scalar, real_vector
from immopt.compiler.jit import Array, Indices


class Parameters(NamedTuple):
    names: tuple[str, ...]
    start: Array  # The last axis runs over all parameters. Any axes before it run over curves.
    free: Indices
    lower: Array
    upper: Array

    @property
    def constants(self) -> Array:
        """A value for every parameter, which is its final one if it is fixed."""
        return self.start[(0,) * (self.start.ndim - 1)]


def _signature(model: Any) -> tuple[list[str], list[Any], str | None]:
    """The names after t, the defaults of the last of them, and the name of *args if there is one."""
    function = getattr(model, "py_func", model)
    if type(function) is types.FunctionType and not function.__dict__:  # `inspect` costs as much as a fit.
        code = function.__code__
        rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if code.co_flags & 4 else None
        return list(code.co_varnames[1 : code.co_argcount]), list(function.__defaults__ or ()), rest
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], [], "p"
    named = [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in listed if p.kind == p.VAR_POSITIONAL), None)
    return [p.name for p in named], [p.default for p in named if p.default is not p.empty], rest


def _check_names(what: str, given: Any, names: Any) -> None:
    for name in given:
        if name not in names:
            raise ValueError(f"{what} names {name!r}, but the model's parameters are {', '.join(names)}")


def _from_vector(p0: Any, names: list[str], required: int, rest: str | None, many: bool) -> tuple[list[str], Array]:
    start = np.atleast_1d(real_array(p0, "p0")) if many else real_vector(p0, "p0")
    count = start.shape[-1]
    if count < required or (count > len(names) and rest is None):
        advice = f". To take them as one vector, write model(t, *{names[0]})" if len(names) == 1 else ""
        listed = ", ".join(names) or "none"
        raise ValueError(f"p0 has {count} values, but the model's parameters after t are: {listed}{advice}")
    return names[:count] + [f"{rest}{k}" for k in range(count - len(names))], start


def _from_names(
    given: dict[str, Any], names: list[str], defaults: dict[str, Any], many: bool
) -> tuple[list[str], Array]:
    """Trailing parameters that have defaults and are not named are left to the model."""
    while names and names[-1] not in given and names[-1] in defaults:
        names = names[:-1]
    missing = [name for name in names if name not in given and name not in defaults]
    if missing:
        raise ValueError(f"p0 has no value for {', '.join(missing)}")
    convert = real_array if many else real_scalar
    values = [convert((defaults | given)[name], f"the value of {name}") for name in names]
    return names, np.stack(np.broadcast_arrays(*values), axis=-1) if many and values else np.array(values)


def _bounds(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    limits = np.empty((2, len(names)))
    limits[0], limits[1] = -math.inf, math.inf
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
                side = [open_end if v is None else v for v in np.ravel(np.array(side, dtype=object))]
                limits[row, where] = real_vector(side, "bounds").squeeze()
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be (lower, upper), each a number or {len(names)} numbers, "
                f"or a dict of such pairs by name; not {bounds!r}"
            ) from None
    for name, lower, upper in zip(names, *limits, strict=True):
        if not lower <= upper:
            raise ValueError(f"the bounds of {name} are ({lower}, {upper}); the lower must not exceed the upper")
    return limits[0], limits[1]


def _inside(lower: float, upper: float) -> float:
    """`curve_fit`'s start where none is given."""
    if math.isinf(lower):
        return 1.0 if math.isinf(upper) else upper - 1
    return lower + 1 if math.isinf(upper) else (lower + upper) / 2


def resolve(model: Any, p0: Any, bounds: Any, fixed: Any, many: bool = False) -> Parameters:
    """Check and combine what the user said about the parameters. With `many`, p0 may differ by curve."""
    names, trailing, rest = _signature(model)
    defaults = dict(zip(reversed(names), reversed(trailing), strict=False))
    held = [] if fixed is None else [fixed] if isinstance(fixed, str) else list(fixed)
    values = dict(fixed) if isinstance(fixed, Mapping) else {}
    if hasattr(p0, "to_dict") and all(isinstance(label, str) for label in p0.keys()):
        p0 = dict(p0)  # A pandas Series with names.
    if isinstance(p0, Mapping):
        names += [name for name in p0 if name not in names] if rest else []
        _check_names("p0", p0, names)
        _check_names("fixed", held, names)
        names, start = _from_names({**p0, **values}, names, defaults, many)
        held += [name for name in names if name not in p0]
    elif not is_empty(p0):
        names, start = _from_vector(p0, names, len(names) - len(defaults), rest, many)
    elif rest and not names:
        raise ValueError("p0 is needed, since the model's signature does not tell how many parameters it has")
    if not names:
        raise ValueError("the model must take its parameters after t, as in model(t, a, b)")
    lower, upper = _bounds(bounds, names)
    if not isinstance(p0, Mapping) and is_empty(p0):
        start = np.array(list(map(_inside, lower, upper)))
    if held or bounds is not None:
        _check_names("fixed", held, names)
        values = {name: low for name, low, up in zip(names, lower, upper, strict=True) if low == up} | values
        held, start = held + list(values), start.copy()
        for name, value in values.items():
            start[..., names.index(name)] = real_scalar(value, f"the fixed value of {name}")
    free = [j for j, name in enumerate(names) if name not in held]
    if not free:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    if start.ndim == 1:
        for name, value, low, up in zip(names, start.tolist(), lower.tolist(), upper.tolist(), strict=True):
            if not (low <= value <= up and math.isfinite(value)):
                raise ValueError(f"the start {name} = {value} must be finite and within the bounds ({low}, {up})")
    for name in held if start.ndim > 1 and start.size else ():
        if np.ptp(start[..., names.index(name)]) != 0:
            raise ValueError(f"{name} is fixed, so it needs one value for all curves")
    return Parameters(tuple(names), start, np.array(free), lower, upper)
