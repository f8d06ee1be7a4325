"""Several models and data sets as one: the values of all, one set after another."""

import inspect
from typing import Any

import numpy as np

from immopt.base.calls import check_callable
from immopt.fitting.problem.data.arrays import fresh, in_unit, numbers, numeric_rows, predictors, unit_of
from immopt.fitting.problem.parameters.signatures import parameters_of, positional
from immopt.models.terms import check_one_count


class Part:
    """One of the models, as a function of all the parameters."""

    def __init__(self, model: Any, places: tuple[int, ...]) -> None:
        self.model = model
        self.places = places

    def __call__(self, t: Any, *parameters: Any) -> Any:
        return self.model(t, *[parameters[j] for j in self.places])


class Joint:
    """The t that it is called with only gives the search its scales. Each set has its own."""

    def __init__(self, names: list[str], parts: tuple[Part, ...], t: tuple[Any, ...], shapes: tuple[Any, ...]) -> None:
        self.names = names
        self.parts = parts
        self.t = t
        self.shapes = shapes

    @property
    def __signature__(self) -> inspect.Signature:
        first = "_" * (1 + max(map(len, self.names)))  # Unlike any parameter.
        return inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in (first, *self.names)]
        )

    def __call__(self, unused: Any, *parameters: Any) -> Any:
        found = []
        for part, t, shape in zip(self.parts, self.t, self.shapes, strict=True):
            values = part(t.copy() if isinstance(t, np.ndarray) else t, *parameters)
            found.append(np.ravel(np.broadcast_to(values, shape)))
        return np.concatenate(found)


def _for_each(value: Any, name: str, count: int) -> list[Any]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != count:
        raise ValueError(f"for {count} models, {name} must be a list with an entry for each")
    return list(value)


def _per_point(value: Any, name: str, ys: list[Any], units: list[Any]) -> Any:
    """sigma or the trials for all points, from one number or a list with an entry for each set."""
    if value is None or isinstance(value, str) or callable(value) or np.isscalar(value):
        return value
    parts = []
    for k, (part, y, unit) in enumerate(zip(_for_each(value, name, len(ys)), ys, units, strict=True)):
        try:
            parts.append(
                np.broadcast_to(np.ma.filled(numbers(in_unit(part, unit, name, "y"), name), np.inf), y.shape).ravel()
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} of set {k} must be a number, or numbers in the shape {y.shape} of its y"
            ) from None
    return np.concatenate(parts)


def combined(models: Any, said: dict[str, Any], jac: Any, nan_policy: Any) -> Joint:
    """The one model. In `said`, the lists become the arrays of all points, and "sets" tells them apart."""
    if jac is not None or said["sigma_t"] is not None or not models:
        raise ValueError(
            f"a list of models cannot be {'empty' if not models else 'combined with ' + ('jac' if jac else 'sigma_t')}"
        )
    for model in models:
        check_callable("fit", model)
        check_one_count(model, "a list of models")
    own = [parameters_of(positional(model))[0] for model in models]
    if not all(own):
        raise ValueError(f"model {own.index(())} must name its parameters, since the models are joined by those names")
    names = list(dict.fromkeys(name for found in own for name in found))
    count = len(models)
    given = _for_each(said["y"], "y", count)
    ts = [fresh(predictors(t)) for t in _for_each(said["t"], "t", count)]
    ys = [numbers(y, "y") for y in given]
    for k, (t, y) in enumerate(zip(ts, ys, strict=True)):
        if isinstance(t, np.ndarray) and t.ndim == 1:
            if t.size not in y.shape:
                raise ValueError(f"in set {k}, t has {t.size} points and y has the shape {y.shape}")
            gaps = np.ma.getmaskarray(t) | (np.isnan(np.ma.getdata(t)) if t.dtype.kind == "f" else False)
            if (gaps & ~np.ma.getmaskarray(t)).any() and nan_policy != "omit":
                raise ValueError(
                    f"in set {k}, t is NaN at point {gaps.argmax()}; pass nan_policy='omit' to leave it out"
                )
            if gaps.any():  # The model gets a harmless t there.
                ts[k] = np.where(gaps, np.ma.getdata(t)[~gaps][0], np.ma.getdata(t))
                ys[k] = np.ma.array(y, mask=np.broadcast_to(gaps if y.shape[-1] == t.size else gaps[:, None], y.shape))
    for name in ("sigma", "trials"):
        said[name] = _per_point(said[name], name, ys, list(map(unit_of, given)))
    said["t"] = np.nan_to_num(
        np.concatenate([np.resize(numeric_rows(t, y.size)[0], y.size) for t, y in zip(ts, ys, strict=True)])
    )
    said["y"] = np.ma.concatenate([y.ravel() for y in ys])
    said["sets"] = np.repeat(np.arange(count), [y.size for y in ys]), np.array([np.isin(names, found) for found in own])
    parts = tuple(
        Part(positional(model), tuple(map(names.index, found))) for model, found in zip(models, own, strict=True)
    )
    return Joint(names, parts, tuple(ts), tuple(y.shape for y in ys))
