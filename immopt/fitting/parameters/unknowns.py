"""A model's parameters: their names, starting values and bounds, and which are held fixed."""

import functools
import inspect
import math
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from immopt.base.inputs import is_empty, real_array, real_scalar, real_vector
from immopt.base.warnings import warn
from immopt.compiler.jit import Array, Indices
from immopt.fitting.inputs.arrays import unit_of


class Unknowns(NamedTuple):
    names: tuple[str, ...]
    start: Array  # The last axis runs over all parameters. Any axes before it run over curves.
    free: Indices
    lower: Array
    upper: Array
    unstarted: tuple[int, ...] = ()  # Free parameters whose start is only a default.
    shared: int = 0  # So many of `free`, at its end, have one value for all curves.

    @property
    def constants(self) -> Array:
        """A value for every parameter, which is its final one if it is fixed."""
        return self.start if self.start.ndim == 1 else self.start[(0,) * (self.start.ndim - 1)]

    def shape(self) -> tuple[Any, ...]:
        """All that an engine's state depends on, but for the start."""
        return self.free.tobytes(), self.lower.tobytes(), self.upper.tobytes(), bool(self.unstarted)


class _ByName:
    """A partial that holds a parameter in the middle, so that the later ones can only be passed by name."""

    def __init__(self, model: Any, names: list[str], signature: inspect.Signature) -> None:
        self.model, self.names, self.__signature__ = model, names, signature

    def __call__(self, t: Any, *values: Any) -> Any:
        return self.model(t, **{name: values[k] for k, name in enumerate(self.names[: len(values)])})


def positional(model: Any) -> Any:
    """The model as one that takes all its parameters in order."""
    if type(model) is not functools.partial or not model.keywords:
        return model
    inner = inspect.signature(functools.partial(model.func, *model.args)).parameters
    if any(p.kind in (p.VAR_POSITIONAL, p.POSITIONAL_ONLY) for p in inner.values()):
        return model
    left = [p for name, p in inner.items() if p.kind == p.POSITIONAL_OR_KEYWORD and name not in model.keywords]
    outer = inspect.signature(model).parameters
    if all(outer[p.name].kind != p.KEYWORD_ONLY for p in left):
        return model
    return _ByName(model, [p.name for p in left[1:]], inspect.Signature(left))


def _signature(model: Any) -> tuple[list[str], list[Any], str | None]:
    """The names after t, the defaults of the last of them, and the name of *args if there is one."""
    function = getattr(model, "py_func", model)
    plain, bound = (function.__func__, 1) if type(function) is types.MethodType else (function, 0)
    if type(plain) is types.FunctionType and plain.__dict__.keys() == {"__wrapped__"}:
        plain = plain.__wrapped__  # type: ignore[attr-defined]
    if type(plain) is types.FunctionType and not plain.__dict__:  # `inspect` costs as much as a fit.
        code = plain.__code__
        rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if code.co_flags & 4 else None
        return list(code.co_varnames[1 + bound : code.co_argcount]), list(plain.__defaults__ or ()), rest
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
    return lower + 1 if math.isinf(upper) else (lower + upper) / 2


@functools.lru_cache(maxsize=64)
def _unconstrained(count: int) -> tuple[Indices, Array, Array]:
    arrays = np.arange(count), np.full(count, -math.inf), np.full(count, math.inf)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def _listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _check_start(names: list[str], start: Array, lower: Array, upper: Array, held: list[str]) -> None:
    """A start that differs by curve fails its curve alone, unless the parameter is fixed."""
    first = start[(0,) * (start.ndim - 1)] if start.size else ()
    for j, (value, low, up) in enumerate(zip(first, lower.tolist(), upper.tolist(), strict=False)):
        if start.ndim > 1 and names[j] in held and np.ptp(start[..., j]) != 0:
            raise ValueError(f"{names[j]} is fixed, so it needs one value for all curves")
        if not (low <= value <= up and math.isfinite(value)) and (start.ndim == 1 or names[j] in held):
            raise ValueError(f"the start {names[j]} = {value} must be finite and within the bounds ({low}, {up})")


def resolve(
    model: Any, p0: Any, bounds: Any, fixed: Any, searching: bool = True, many: bool = False, shared: Any = None
) -> Unknowns:
    """Check and combine what the user said about the parameters. With `many`, p0 may differ by curve."""
    names, trailing, rest = _signature(model)
    if bounds is None and fixed is None and not many and type(p0) in (list, tuple, np.ndarray) and not is_empty(p0):
        names, start = _from_vector(p0, names, len(names) - len(trailing), rest, many)
        if math.isfinite(sum(start.tolist())):  # The usual call, for which all that follows changes nothing.
            return Unknowns(tuple(names), start, *_unconstrained(len(names)))
        names, trailing, rest = _signature(model)
    defaults = dict(zip(reversed(names), reversed(trailing), strict=False)) if trailing else {}
    held, common = _listed(fixed), _listed(shared)
    values = dict(fixed) if held and isinstance(fixed, Mapping) else {}
    unstarted: list[str] = []
    if type(p0) is not list and hasattr(p0, "to_dict") and hasattr(p0, "keys"):  # From pandas, perhaps with names.
        p0 = dict(p0) if all(isinstance(label, str) for label in p0.keys()) else p0
    if type(p0) is not list and isinstance(p0, Mapping):
        names += [name for name in p0 if name not in names] if rest else []
        _check_names("p0", p0, names)
        _check_names("fixed", held, names)
        _check_unitless("p0", *p0.values())
        names, start = _from_names({**p0, **values}, names, defaults, many)
        unstarted = [name for name in names if not (name in p0 or name in defaults or name in values)]
        if missing := [name for name in unstarted if name in held or not searching]:
            raise ValueError(f"p0 has no value for {', '.join(missing)}")
        held += [name for name in names if name not in p0 and name not in unstarted]
    elif not is_empty(p0):
        names, start = _from_vector(p0, names, len(names) - len(defaults), rest, many)
    elif rest and not names:
        raise ValueError("p0 is needed, since the model's signature does not tell how many parameters it has")
    else:
        unstarted, start = names, np.ones(len(names))
    if not names:
        raise ValueError("the model must take its parameters after t, as in model(t, a, b)")
    lower, upper = _bounds(bounds, names)
    if held or bounds is not None:
        _check_names("fixed", held, names)
        _check_unitless("fixed", *values.values())
        values = {name: low for name, low, up in zip(names, lower, upper, strict=True) if low == up} | values
        held, start = held + list(values), start.copy()
        for j, name in enumerate(names):
            if name in values:
                start[..., j] = real_scalar(values[name], f"the fixed value of {name}")
            elif name in unstarted:
                start[..., j] = _inside(lower[j], upper[j])
    _check_start(names, start, lower, upper, held)
    _check_names("shared", common, names)
    free = [j for j, name in enumerate(names) if name not in held]
    if not free:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    last = [j for j in free if names[j] in common]
    free = [j for j in free if j not in last] + last if last else free
    unknown = tuple(j for j in free if names[j] in unstarted) if unstarted else ()
    return Unknowns(tuple(names), start, np.array(free), lower, upper, unknown, len(last))
