"""The error of a function of the parameters, by linearizing it. One code serves a fit and a batch."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.inputs import real_array
from immopt.base.warnings import warn
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array
from immopt.stored.records import Record

# A function that is read off a grid has steps. Short differences miss them, and differ from those over this share of a
# standard error by more than this share.
_WIDE = 0.25
_DIFFERENT = 0.3
_SPANS = (1.0, 4.0, 30.0, 300.0)  # In standard errors, where its slope is looked for instead.


class Derived(Record, NamedTuple("Derived", [("value", Any), ("stderr", Any), ("interval", Any)])):
    """A function of the parameters, its standard error, and its interval (lower, upper)."""


class Estimate(NamedTuple):
    """The free parameters of fits, with their uncertainty. The last axis of each array runs over the fits."""

    x: Array
    root: Array  # Its first axis runs over independent directions, each one standard error long,
    null: Array  # and this one's over those that the data do not determine.
    known: Any  # Whether a fit has errors at all.
    lower: Array
    upper: Array
    named: Callable[[Array], dict[str, Any]]  # All parameters, from the free ones.


def _taken(function: Callable[..., Any], names: Any) -> list[str]:
    listed = inspect.signature(function).parameters.values()
    if any(p.kind == p.VAR_KEYWORD for p in listed):
        return list(names)
    for p in listed:
        if p.name not in names and p.default is p.empty:
            raise ValueError(f"derive: the function takes {p.name!r}, but the parameters are {', '.join(names)}")
    return [p.name for p in listed if p.name in names]


def _over_fits(function: Callable[..., Any], estimate: Estimate) -> Callable[[Array], Array]:
    """The function of the free parameters, with a last axis over the fits. It gets them all at once if it can."""
    first = estimate.named(estimate.x)
    count = estimate.x.shape[-1]
    taken = _taken(function, first)

    def one_by_one(values: dict[str, Any], fits: Any = range(count)) -> Array:
        found = [
            real_array(function(**{name: values[name][k] for name in taken}), "the function's value") for k in fits
        ]
        return np.stack(found, axis=-1)

    def at_once(values: dict[str, Any]) -> Array:
        return real_array(function(**{name: values[name].copy() for name in taken}), "the function's value")

    try:
        tried = [0, count // 2, count - 1]
        together = count > 1 and (whole := at_once(first)).shape == (count,)
        together = together and np.allclose(whole[tried], one_by_one(first, tried), 1e-12, 0, equal_nan=True)
    except Exception as error:
        absorb(error)
        together = False
    return lambda x: (at_once if together else one_by_one)(estimate.named(x))


def _slope(at: Callable[[Array], Array], estimate: Estimate, direction: Array, h: Any = None) -> Array:
    """By a central difference. A parameter that a bound would stop gets a difference of its own, within its bounds.

    The default step is well above the rounding of x, and well within its size.
    """
    x = estimate.x
    lower = estimate.lower
    upper = estimate.upper
    if h is None:
        ratios = np.where(direction != 0, abs(x / direction), np.nan)
        least = np.fmin.reduce(np.where(ratios > 0, ratios, np.nan))
        most = np.nan_to_num(np.fmax.reduce(ratios))
        h = np.fmin((EPS * np.maximum(most, 1.0)) ** (1 / 3), np.maximum(1e-4 * least, 1e4 * EPS * most))
    step = h * direction
    stopped = (x - abs(step) < lower) | (x + abs(step) > upper)
    inside = np.where(stopped, 0.0, step)
    slope = (at(x + inside) - at(x - inside)) / (2 * h)
    for j in np.flatnonzero(stopped.any(axis=-1)):
        own = np.where(stopped & (np.arange(len(x)) == j)[:, None], abs(step), 0.0)
        above = np.minimum(x + own, upper)
        below = np.maximum(x - own, lower)
        slope = slope + np.where(own[j] > 0, (at(above) - at(below)) / (above - below)[j] * direction[j], 0.0)
    return slope


def standard_error(at: Callable[[Array], Array], estimate: Estimate, value: Array) -> Array:
    def slopes(h: Any = None) -> Array:
        return np.reshape([_slope(at, estimate, direction, h) for direction in estimate.root], (-1, *value.shape))

    def length(a: Array) -> Array:
        return np.hypot.reduce(a, initial=0.0)

    short = slopes()
    wide = slopes(_WIDE)
    stderr = length(short)
    stepped = (stderr == 0) | (length(wide - short) > _DIFFERENT * length(wide))
    if (stepped & (stderr > 0)).any():  # If a function merely bends, the difference shrinks with the step's square.
        shrunk = length(slopes(_WIDE**2) - short) / length(wide - short)
        stepped &= ~((_WIDE**4 < shrunk) & (shrunk < _WIDE))
    if stepped.any():
        for span in _SPANS:
            found = length(slopes(span))
            taken = stepped & (found > 1e3 * EPS * abs(value)) & (found < np.inf)
            stderr = np.where(taken, np.fmax(found, stderr), stderr)
            stepped = stepped & ~taken
            if span > 1 and taken.any():
                warn("derive: the function changes in steps that are longer than its error, so that error is rough")
    for direction in estimate.null:
        terms = sum(abs(_slope(at, estimate, direction * unit[:, None])) for unit in np.eye(len(direction)))
        stderr = np.where(abs(_slope(at, estimate, direction)) > 1e-5 * terms, np.inf, stderr)
    return np.where(estimate.known | np.isnan(value), stderr, np.inf)


def derive(estimate: Estimate, function: Callable[..., Any], quantile: Any) -> tuple[Array, Array, Array, Array]:
    """The value, its error and the ends of its interval, each with a last axis over the fits."""
    check_callable("derive", function)
    with np.errstate(all="ignore"):
        at = _over_fits(function, estimate)
        value = at(estimate.x)
        stderr = standard_error(at, estimate, value)
        reach = np.where(stderr > 0, quantile, 0) * stderr
    return value, stderr, value - reach, value + reach
