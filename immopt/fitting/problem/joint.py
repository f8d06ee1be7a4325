"""Several models and data sets as one: the values of all, one set after another."""

import functools
import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.calls import check_callable
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data import arrays, replicates
from immopt.fitting.problem.data.arrays import Predictors, Values
from immopt.fitting.problem.noise.normal import Keywords
from immopt.fitting.problem.parameters.given import Given
from immopt.models.signatures import Function, Signature, bind
from immopt.models.terms import Terms, check_one_count

# Results are stored with a `Joint` and its parts, so the attributes of these two classes are part of the format.


class Part:
    """One of the models, as a function of all the parameters."""

    def __init__(self, model: Function, places: tuple[int, ...]) -> None:
        self.model = model
        self.places = places

    def __call__(self, t: Predictors, *parameters: float) -> Values:
        return self.model(t, *[parameters[j] for j in self.places])


class Joint:
    """The t that it is called with only gives the search its scales. Each set has its own."""

    def __init__(
        self, names: list[str], parts: tuple[Part, ...], t: tuple[Predictors, ...], shapes: tuple[tuple[int, ...], ...]
    ) -> None:
        self.names = names
        self.parts = parts
        self.t = t
        self.shapes = shapes

    @property
    def __signature__(self) -> inspect.Signature:
        first = "_" * (1 + max(map(len, self.names)))  # Unlike any parameter.
        kind = inspect.Parameter.POSITIONAL_ONLY
        return inspect.Signature([inspect.Parameter(name, kind) for name in (first, *self.names)])

    def __call__(self, unused: Predictors, *parameters: float) -> Values:
        found = []
        for part, t, shape in zip(self.parts, self.t, self.shapes, strict=True):
            values = part(t.copy() if isinstance(t, np.ndarray) else t, *parameters)
            found.append(np.ravel(np.broadcast_to(values, shape)))
        return np.concatenate(found)

    def order(self) -> Indices:
        """Of all points: set by set, and within each by t."""
        orders = []
        first = 0
        for t, shape in zip(self.t, self.shapes, strict=True):
            own = arrays.order_of_points(t, shape)
            orders.append(first + (np.arange(math.prod(shape)) if own is None else own))
            first += math.prod(shape)
        return np.concatenate(orders)


def predictor_rows(ts: tuple[Predictors, ...], shapes: tuple[tuple[int, ...], ...]) -> list[Values]:
    """For all points: the number of the set, and that of the point's t within it."""
    within = []
    for t, shape in zip(ts, shapes, strict=True):
        within.append(replicates.numbered(replicates.predictor_rows(t, shape), np.zeros(math.prod(shape))))
    return [np.repeat(np.arange(len(within)), [own.size for own in within]), np.concatenate(within)]


class _Set(NamedTuple):
    t: Predictors
    y: Values
    unit: object


def _for_each(value: object, name: str, count: int) -> list[ArrayLike]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != count:
        raise ValueError(f"for {count} models, {name} must be a list with an entry for each")
    return list(value)


def _per_point(value: object, name: str, sets: list[_Set]) -> object:
    """sigma or the trials for all points, from one number or a list with an entry for each set."""
    if value is None or isinstance(value, str) or callable(value) or np.isscalar(value):
        return value
    parts = []
    for k, (part, own) in enumerate(zip(_for_each(value, name, len(sets)), sets, strict=True)):
        try:
            converted = arrays.numbers(arrays.in_unit(part, own.unit, name, "y"), name)
            parts.append(np.broadcast_to(np.ma.filled(converted, np.inf), own.y.shape).ravel())
        except (TypeError, ValueError):
            shape = own.y.shape
            raise ValueError(f"{name} of set {k} must be a number, or numbers in the shape {shape} of its y") from None
    return np.concatenate(parts)


def _checked_set(k: int, given_t: Predictors, given_y: ArrayLike, nan_policy: str | None) -> _Set:
    """A point whose t is missing is masked, and the model gets a harmless t there."""
    t = arrays.fresh(arrays.predictors(given_t))
    y = arrays.numbers(given_y, "y")
    unit = arrays.unit_of(given_y)
    if not isinstance(t, np.ndarray) or t.ndim != 1:
        return _Set(t, y, unit)
    if t.size not in y.shape:
        raise ValueError(f"in set {k}, t has {t.size} points and y has the shape {y.shape}")

    masked = np.ma.getmaskarray(t)
    times = np.ma.getdata(t)
    gaps = masked | (np.isnan(times) if t.dtype.kind == "f" else False)
    if not gaps.any():
        return _Set(t, y, unit)
    if (gaps & ~masked).any() and nan_policy != "omit":
        raise ValueError(f"in set {k}, t is NaN at point {gaps.argmax()}; pass nan_policy='omit' to leave it out")
    mask = np.broadcast_to(gaps if y.shape[-1] == t.size else gaps[:, None], y.shape)
    return _Set(np.where(gaps, times[~gaps][0], times), np.ma.array(y, mask=mask), unit)


def _with_own_defaults(model: Function, named: Collection[str]) -> Function:
    """What a p0 by name leaves out keeps its default, as in a fit of this model alone."""
    kept = {name: default for name, default in bind(model, named)[1].defaults.items() if name not in named}
    return functools.partial(model, **kept) if kept else model


def _bound(models: Sequence[Function], given: Given) -> list[tuple[Function, Signature]]:
    named = given.names()
    found = []
    for k, model in enumerate(models):
        check_callable("fit", model)
        check_one_count(model, "a list of models")
        if isinstance(given.p0, Mapping) and not isinstance(model, Terms):
            model = _with_own_defaults(model, named)
        found.append(bind(model.taking(named) if isinstance(model, Terms) else model, named))
        if not found[-1][1].names:
            raise ValueError(f"model {k} must name its parameters, since the models are joined by those names")
    _check_defaults([signature for _, signature in found], named)
    return found


def _check_defaults(signatures: list[Signature], named: Collection[str]) -> None:
    """Arguments of one name become one parameter, which defaults that differ speak against."""
    first: dict[str, object] = {}
    for signature in signatures:
        for name, default in signature.defaults.items():
            if name not in named and first.setdefault(name, default) != default:
                raise ValueError(
                    f"{name} has the defaults {first[name]} and {default} in different models, but a joint fit makes "
                    f"it one parameter. Give p0 as a dict: without {name} to keep each default, or with it to fit one"
                )


def _scales(sets: list[_Set]) -> Array:
    """A number for each point, in the place of t."""
    rows = [np.resize(arrays.numeric_rows(own.t, own.y.size)[0], own.y.size) for own in sets]
    return np.nan_to_num(np.concatenate(rows))


def combined(
    models: Sequence[Function], keywords: Keywords, nan_policy: str | None, given: Given
) -> tuple[Joint, Keywords]:
    """The one model, and the keywords with the arrays of all points in the place of their lists."""
    if not models:
        raise ValueError("a list of models cannot be empty")
    if keywords.sigma_t is not None:
        raise ValueError("a list of models cannot be combined with sigma_t")
    bound = _bound(models, given)
    ys = _for_each(keywords.y, "y", len(models))
    ts = _for_each(keywords.t, "t", len(models))
    sets = [_checked_set(k, t, y, nan_policy) for k, (t, y) in enumerate(zip(ts, ys, strict=True))]

    names = list(dict.fromkeys(name for _, signature in bound for name in signature.names))
    parts = tuple(Part(function, tuple(map(names.index, signature.names))) for function, signature in bound)
    joint = Joint(names, parts, tuple(own.t for own in sets), tuple(own.y.shape for own in sets))
    return joint, replace(
        keywords,
        sigma=_per_point(keywords.sigma, "sigma", sets),
        trials=_per_point(keywords.trials, "trials", sets),
        t=_scales(sets),
        y=np.ma.concatenate([own.y.ravel() for own in sets]),
        sets=np.repeat(np.arange(len(sets)), [own.y.size for own in sets]),
        uses=np.array([np.isin(names, signature.names) for _, signature in bound]),
    )
