"""Combining what the user said about the parameters into `Unknowns`."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.inputs import real_array, real_scalar
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.parameters import bounds, priors, starts
from immopt.fitting.problem.parameters.given import Given, names_in
from immopt.fitting.problem.parameters.relations import Limits, needs, relations
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.signatures import Signature, is_number

Ties = dict[str, Callable[..., float]]


@functools.lru_cache(maxsize=64)
def _unconstrained(count: int) -> tuple[Indices, Array, Array]:
    arrays = np.arange(count), np.full(count, -math.inf), np.full(count, math.inf)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def _with_value(start: Array, j: int, value: ArrayLike, name: str) -> Array:
    """The start with this value for one parameter. It may differ by curve."""
    if type(value) is not float:
        try:
            curves = np.broadcast_shapes(start.shape[:-1], np.shape(value))
        except ValueError:
            shapes = f"{np.shape(value)}, and the others in {start.shape[:-1]}"
            raise ValueError(f"{name} has values in the shape {shapes}") from None
        start = np.array(np.broadcast_to(start, (*curves, start.shape[-1])))
    start[..., j] = value
    return start


def _check_start(names: list[str], start: Array, limits: Array, fixed: set[str]) -> None:
    """A start that differs by curve fails its curve alone."""
    if not start.size:
        return
    first = start[(0,) * (start.ndim - 1)].tolist()
    for name, value, low, high in zip(names, first, *limits.tolist(), strict=True):
        is_good = low <= value <= high and math.isfinite(value)
        if not is_good and (start.ndim == 1 or name in fixed):
            raise ValueError(f"the start {name} = {value} must be finite and within the bounds ({low}, {high})")


def _check_options(signature: Signature, fitted: list[str]) -> None:
    """A default of None says nothing against fitting, once the user has given the argument a start."""
    for name in fitted:
        default = signature.defaults.get(name)
        if default is not None and not is_number(default):
            raise ValueError(
                f"{name} has the default {default!r}, so it is an option of the model and cannot be fitted. "
                f"Leave it out, or set it with functools.partial(model, {name}=...)"
            )


def _related(unknowns: Unknowns, ties: Ties, limits: dict[str, Limits]) -> Unknowns:
    """Put what the engine varies in the place of the parameters that depend on others."""
    names = list(unknowns.names)
    free = unknowns.free.tolist()
    shared = free[len(free) - unknowns.shared :]
    for name in limits:
        if name not in ties and (names.index(name) not in free or names.index(name) in unknowns.held):
            raise ValueError(f"{name} is fixed, so its bounds cannot depend on others; put the limit on those")

    own_bounds = np.array([unknowns.lower, unknowns.upper])
    box = own_bounds.copy()
    movable = [j for j in free if j not in unknowns.held and j not in shared]
    found = relations(names, ties, limits, box, movable or free)
    lower, upper = box
    unstarted = set(unknowns.unstarted)
    public = unknowns.start.copy()
    for j in unstarted:
        public[..., j] = bounds.inside(lower[j], upper[j])
    start = found.varied(public.reshape(-1, len(names)).T).T.reshape(public.shape)

    for step in found.steps:
        j, tie, lows, highs = step
        if j in shared and not tie and not needs(step).isdisjoint(set(free) - set(shared)):
            raise ValueError(f"{names[j]} is shared, so its bounds cannot depend on parameters that are not")
        lower[j] = -math.inf if tie else 0.0
        upper[j] = 1.0 if lows and highs and not tie else math.inf
        if j in unstarted or not unstarted.isdisjoint(needs(step)):
            unstarted.add(j)
            start[..., j] = 0.5
        elif start.ndim == 1 and not lower[j] <= start[j] <= upper[j]:
            raise ValueError(f"the start {names[j]} = {public[j]} breaks a limit that depends on other parameters")
    return replace(
        unknowns,
        start=start,
        lower=lower,
        upper=upper,
        unstarted=tuple(j for j in free if j in unstarted),
        relations=found,
        tied=tuple(map(names.index, ties)),
        limited=tuple(names.index(name) for name in limits if name not in ties),
        related=tuple(step[0] for step in found.steps),
        bounds=own_bounds,
    )


def _fixed_values(given: Given, signature: Signature, begun: starts.Starts, box: Array) -> dict[str, object]:
    """By `fixed`, by bounds that are equal, or for want of a start, by the model's default."""
    values: dict[str, object] = {}
    for name in names_in(given.fixed):
        if name in begun.unstarted and name in signature.defaults:
            values[name] = signature.defaults[name]
    for name, low, high in zip(begun.names, *box.tolist(), strict=True):
        if low == high:
            values[name] = low
    if isinstance(given.fixed, Mapping):
        bounds.check_unitless("fixed", *given.fixed.values())
        values.update(given.fixed)
    return values


def _arranged(
    names: list[str], start: Array, box: Array, fixed: set[str], unstarted: set[str], shared: set[str]
) -> Unknowns:
    """A parameter whose fixed value differs by curve stays among the free ones, and is held. Shared ones come last."""
    held = []
    if start.ndim > 1 and start.size:
        held = [j for j, name in enumerate(names) if name in fixed and np.ptp(start[..., j]) != 0]
    _check_start(names, start, box, fixed - {names[j] for j in held})
    fitted = [j for j, name in enumerate(names) if name not in fixed]
    if not fitted:
        raise ValueError("every parameter is fixed, so there is nothing to fit")

    last = [j for j in fitted if names[j] in shared]
    free = sorted(held + [j for j in fitted if names[j] not in shared]) + last
    searched = tuple(j for j in free if names[j] in unstarted and names[j] not in fixed)
    return Unknowns(tuple(names), start, np.array(free), box[0], box[1], searched, len(last), tuple(held))


def resolve(
    signature: Signature, given: Given, searching: bool = True, many: bool = False, absolute: bool = False
) -> Unknowns:
    """With `many`, values may differ by curve."""
    is_plain = given.bounds is given.fixed is given.priors is given.shared is None and not signature.defaults
    if is_plain and (start := starts.plain(given.p0, signature.names)) is not None:  # The rest would change nothing.
        return Unknowns(signature.names, start, *_unconstrained(start.size))

    begun = starts.checked(signature, given, given.fixed if isinstance(given.fixed, Mapping) else (), searching, many)
    names = begun.names
    if not names:
        raise ValueError("the model must take its parameters after t, as in model(t, a, b)")
    numbers, limits = bounds.split(given.bounds)
    box = bounds.checked(numbers, names)
    bounds.check_names("fixed", names_in(given.fixed), names)
    bounds.check_names("shared", names_in(given.shared), names)

    values = _fixed_values(given, signature, begun, box)
    ties: Ties = {name: value for name, value in values.items() if callable(value)}
    fixed = {*names_in(given.fixed), *values, *begun.at_default}
    _check_options(signature, [name for name in names if name not in fixed])
    known = priors.checked(given.priors, names, fixed - set(ties), many) if given.priors else {}

    start = begun.values.copy()
    unstarted = set(begun.unstarted)
    for j, name in enumerate(names):
        low, high = box[:, j].tolist()
        if name in values and name not in ties:
            value = (real_array if many else real_scalar)(values[name], f"the fixed value of {name}")
            start = _with_value(start, j, value, name)
        elif name in unstarted and name in known and name not in limits and (known[name].tells_size or not searching):
            start = _with_value(start, j, np.clip(known[name].mean, low, high), name)
            unstarted.remove(name)
        elif name in ties or name in unstarted:
            start = _with_value(start, j, bounds.inside(low, high), name)

    unknowns = _arranged(names, start, box, fixed, unstarted, set(names_in(given.shared)))
    if known:
        unknowns = replace(unknowns, priors=priors.as_rows(known, names, absolute))
    if ties or limits:
        return _related(unknowns, ties, limits)
    return unknowns
