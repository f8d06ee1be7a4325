"""The error of a function of the parameters, by linearizing it. One code serves a fit and a batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.base import differences
from immopt.base.calls import check_callable, signature_of
from immopt.base.inputs import real_array
from immopt.base.warnings import warn
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.signatures import Function
from immopt.stored.records import Record

# A function that is read off a grid has steps, which short differences miss.
_WIDE = 0.25  # So differences are also taken over this share of a standard error.
_DIFFERENT = 0.3  # If they differ by more than this share,
_SPANS = (1.0, 4.0, 30.0, 300.0)  # the slope is looked for over so many standard errors instead.
_ACTS = 1e-5  # Along a direction without effect on the data, terms that cancel to less than this have none here either.

OfFree = Callable[[Array], Array]  # A function of the free parameters, with a last axis over the fits.


class Derived(Record, NamedTuple("Derived", [("value", Any), ("stderr", Any), ("interval", Any)])):
    """A function of the parameters, its standard error, and its interval (lower, upper)."""


class Estimate(NamedTuple):
    """The parameters of fits, with their uncertainty."""

    unknowns: Unknowns
    varied: Array  # A row for each fit. In the other arrays, the last axis runs over the fits.
    root: Array  # Its first axis runs over independent directions, each one standard error long,
    null: Array  # and this one's over those that the data do not determine.
    has_errors: Mask

    @property
    def x(self) -> Array:
        """The free parameters."""
        return self.varied[:, self.unknowns.free].T

    def named(self, x: Array) -> dict[str, Array]:
        """All parameters, from the free ones."""
        varied = self.varied.copy()
        varied[:, self.unknowns.free] = x.T
        return dict(zip(self.unknowns.names, self.unknowns.public(varied).T, strict=True))


def taken_by(function: Function, names: Sequence[str]) -> list[str]:
    listed = signature_of(function).parameters.values()
    if any(p.kind == p.VAR_KEYWORD for p in listed):
        return list(names)
    for p in listed:
        if p.name not in names and p.default is p.empty:
            raise ValueError(f"derive: the function takes {p.name!r}, but the parameters are {', '.join(names)}")
    return [p.name for p in listed if p.name in names]


def _over_fits(function: Function, estimate: Estimate) -> OfFree:
    """The function gets all fits at once, if it gives the same values so."""
    taken = taken_by(function, estimate.unknowns.names)
    count = len(estimate.varied)

    def one_by_one(x: Array, fits: Iterable[int] = range(count)) -> Array:
        values = estimate.named(x)
        found = [function(**{name: values[name][k] for name in taken}) for k in fits]
        return np.stack([real_array(value, "the function's value") for value in found], axis=-1)

    def at_once(x: Array) -> Array:
        values = estimate.named(x)
        return real_array(function(**{name: values[name].copy() for name in taken}), "the function's value")

    if count == 1:
        return one_by_one
    tried = [0, count // 2, count - 1]
    try:
        whole = at_once(estimate.x)
        if whole.shape == (count,) and np.allclose(whole[tried], one_by_one(estimate.x, tried), 1e-12, 0, True):
            return at_once
    except Exception as error:
        absorb(error)
    return one_by_one


def _short_step(x: Array, direction: Array) -> Array:
    """As a multiple of the direction: well above the rounding of x, and well within its size."""
    ratios = np.where(direction != 0, abs(x / direction), np.nan)
    least = np.fmin.reduce(np.where(ratios > 0, ratios, np.nan))
    most = np.nan_to_num(np.fmax.reduce(ratios))
    return np.fmin((EPS * np.maximum(most, 1.0)) ** (1 / 3), np.maximum(1e-4 * least, 1e4 * EPS * most))


def _slope(at: OfFree, estimate: Estimate, direction: Array, h: Array | float) -> Array:
    """By a central difference. A parameter that a bound would stop gets a difference of its own, within its bounds."""
    x = estimate.x
    free = estimate.unknowns.free
    lower = estimate.unknowns.lower[free, None]
    upper = estimate.unknowns.upper[free, None]
    step = h * direction
    stopped = (x - abs(step) < lower) | (x + abs(step) > upper)
    inside = np.where(stopped, 0.0, step)
    slope = (at(x + inside) - at(x - inside)) / (2 * h)
    for j in np.flatnonzero(stopped.any(axis=-1)).tolist():
        own = differences.partial(at, x, j, abs(step[j]), lower[j], upper[j])
        slope = slope + np.where(stopped[j], own * direction[j], 0.0)
    return slope


def _length(slopes: Array) -> Array:
    return np.hypot.reduce(slopes, initial=0.0)


def _is_undetermined(at: OfFree, estimate: Estimate) -> Mask | bool:
    found: Mask | bool = False
    x = estimate.x
    for direction in estimate.null:
        parts = [direction * unit[:, None] for unit in np.eye(len(direction))]
        terms = sum(abs(_slope(at, estimate, part, _short_step(x, part))) for part in parts)
        found = found | (abs(_slope(at, estimate, direction, _short_step(x, direction))) > _ACTS * terms)
    return found


def _standard_error(at: OfFree, estimate: Estimate, value: Array) -> tuple[Array, Array]:
    """With the slopes along the root."""

    def slopes(steps: Iterable[Array | float]) -> Array:
        found = [_slope(at, estimate, direction, h) for direction, h in zip(estimate.root, steps, strict=False)]
        return np.reshape(found, (-1, *value.shape))

    def over(span: float) -> Array:
        return slopes([span] * len(estimate.root))

    steps = np.array([_short_step(estimate.x, direction) for direction in estimate.root])
    by_value = steps.reshape(len(steps), *[1] * (value.ndim - 1), len(estimate.varied))
    short = differences.above_rounding(lambda factor: slopes(factor * steps), value, by_value, _length)
    stderr = _length(short)

    wide = over(_WIDE)
    gap = _length(wide - short)
    rounding = 2 * len(steps) * EPS * abs(value) / _WIDE
    stepped = (stderr == 0) | (gap > _DIFFERENT * _length(wide) + rounding)
    if (stepped & (stderr > 0)).any():  # If a function merely bends, the difference shrinks with the step's square.
        shrunk = _length(over(_WIDE**2) - short) / gap
        stepped &= ~((_WIDE**4 < shrunk) & (shrunk < _WIDE))
    for span in _SPANS:
        if not stepped.any():
            break
        found = _length(over(span))
        taken = stepped & (found > 1e3 * EPS * abs(value)) & (found < np.inf)
        stderr = np.where(taken, np.fmax(found, stderr), stderr)
        stepped &= ~taken
        if span > 1 and taken.any():
            warn("derive: the function changes in steps that are longer than its error, so that error is rough")

    stderr = np.where(_is_undetermined(at, estimate), np.inf, stderr)
    return np.where(estimate.has_errors | np.isnan(value), stderr, np.inf), short


def derive(
    estimate: Estimate, function: Function, quantile: Callable[[Array], Array | float]
) -> tuple[Array, Array, Array, Array]:
    """The value, its error and the ends of its interval, each with a last axis over the fits.

    `quantile` gets the function's slopes along the root.
    """
    check_callable("derive", function)
    with np.errstate(all="ignore"):
        at = _over_fits(function, estimate)
        value = at(estimate.x)
        stderr, slopes = _standard_error(at, estimate, value)
        reach = np.where(stderr > 0, quantile(slopes), 0) * stderr
    return value, stderr, value - reach, value + reach
