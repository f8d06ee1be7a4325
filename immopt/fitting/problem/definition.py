"""A model with its parameters and its noise, and how the model is called."""

import dataclasses
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from immopt.base.inputs import FLOAT, real_matrix
from immopt.compiler.jit import Array
from immopt.fitting.problem.data.arrays import bare, fresh, in_unit, unit_of
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.priors import Priors
from immopt.fitting.problem.parameters.relations import Relations
from immopt.fitting.problem.parameters.signatures import positional
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.pointwise import for_arrays
from immopt.stored import functions, schema


class ShapeError(ValueError):
    """The model or jac returned the wrong shape."""


class Problem(NamedTuple):
    """A fit apart from its data."""

    given: Any  # The model as the user gave it. None in a stored problem, until that is `loaded`.
    model: Any  # As the engine calls it.
    unknowns: Unknowns
    noise: Noise
    options: Options
    y_unit: Any = None
    y_shape: tuple[int, ...] = ()  # In which the model may return a single curve's values.
    pickled: Any = None  # The functions of a stored problem.
    details: bool = False  # Whether each curve's triangle and covariance are wanted.

    @classmethod
    def of(
        cls, given: Any, unknowns: Unknowns, noise: Noise, options: Options, y_unit: Any = None, y_shape: Any = ()
    ) -> "Problem":
        model = unknowns.relations.around(positional(given)) if unknowns.relations else positional(given)
        return cls(given, model, unknowns, noise, options, y_unit, y_shape)

    @property
    def keeps_details(self) -> bool:
        return bool(self.details or self.unknowns.shared or self.unknowns.related)

    def check_against(self, curves: Curves) -> None:
        if self.noise.excludes:
            present = {
                "sigma": curves.sigma is not None,
                "complex data": curves.parts == 2,
                "a covariance matrix as sigma": curves.is_correlated,
                "shared": self.unknowns.shared,
                "priors": self.unknowns.priors,
            }
            kinds.refuse(self.noise, present)

    def own_functions(self) -> tuple[Any, ...]:
        """All that the user wrote, as `with_functions` takes them."""
        relations = self.unknowns.relations
        return self.given, self.options.jac, getattr(self.noise, "function", None), relations and relations.steps

    def stored(self) -> dict[str, Any]:
        """As plain data. The functions are pickled apart, so that the numbers load even where they cannot."""
        unknowns = self.unknowns
        options = self.options
        return {
            "unknowns": {name: getattr(unknowns, name) for name in schema.UNKNOWNS}
            | {"relations": None, "priors": unknowns.priors and tuple(unknowns.priors)},
            "noise": kinds.stored(self.noise),
            "options": (options.tol, options.maxeval),
            "y": (self.y_unit, self.y_shape),
            "functions": self.pickled if self.given is None else functions.dumped(self.own_functions()),
        }

    @classmethod
    def restored(cls, data: dict[str, Any]) -> "Problem":
        priors = data["unknowns"].get("priors")
        unknowns = Unknowns(**data["unknowns"] | {"priors": priors and Priors(*priors)})
        noise = kinds.restored(*data["noise"])
        y_unit, y_shape = data["y"]
        return cls(None, None, unknowns, noise, Options(None, *data["options"]), y_unit, y_shape, data["functions"])

    def loaded(self) -> "Problem":
        """With its functions."""
        if self.given is None:
            return self.with_functions(*functions.loaded(self.pickled))
        return self

    def with_functions(self, model: Any, jac: Any, sigma: Any = None, steps: Any = None) -> "Problem":
        noise = dataclasses.replace(self.noise, **{"function": sigma}) if sigma else self.noise
        unknowns = self.unknowns._replace(relations=steps and Relations(steps))
        return self.of(model, unknowns, noise, self.options._replace(jac=jac), self.y_unit, self.y_shape)

    def shown(self, parameters: Array) -> str:
        parameters = self.unknowns.public(parameters)
        return ", ".join(f"{name} = {value:g}" for name, value in zip(self.unknowns.names, parameters, strict=True))

    def values(self, t: Any, parameters: Array, points: int | None = None) -> Any:
        """The model's own values. Given the number of points, they come as a vector of that length."""
        try:
            model = self.model if type(self.model) is FunctionType else for_arrays(self.model, t, parameters)
            values = model(fresh(t), *parameters.flat)
        except Exception as error:
            self._explain(error, t, parameters)
            raise
        if type(values) is ndarray and values.shape == (points,) and values.dtype.kind in "fc":
            return values
        return self._converted(values, t, points)

    def writer(self, t: Any, parameters: Array, row: Array, convert: Callable[[Any], Any]) -> Callable[..., None]:
        """A function that puts the values at the present `parameters` into `row`. It is called so often that every
        step counts. `convert` gets those that are not float64."""
        model = for_arrays(self.model, t, parameters)
        shape = row.shape
        copy = t.copy if type(t) is ndarray else functools.partial(fresh, t)

        def write(*unused: Any) -> None:
            try:
                values = model(copy(), *parameters.flat)
            except Exception as error:
                self._explain(error, t, parameters)
                raise
            if type(values) is ndarray and values.dtype is FLOAT and values.shape == shape:
                row[...] = values
            else:
                row[...] = convert(self._converted(values, t, row.size))

        return write

    def _explain(self, error: Exception, t: Any, parameters: Array) -> None:
        if "to Python scalars" in str(error) or "truth value" in str(error):
            error.add_note("The model gets all of t at once: write np.exp for math.exp, and np.where for if.")
        elif getattr(getattr(t, "dtype", None), "kind", "f") in "MmU" and isinstance(error, TypeError):
            error.add_note(f"t holds {t.dtype}: make it numbers, or let the model do so.")
        error.add_note(f"The model was called with {self.shown(parameters)}.")

    def _converted(self, values: Any, t: Any, points: int | None) -> Any:
        if values is None:
            raise ShapeError("the model returned None; it must return its values at t")
        if unit_of(values) is not None:
            values = bare(values) if self.y_unit is None else in_unit(values, self.y_unit, "the model", "y")
        values = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if values.dtype.kind not in "fiubc":
            raise ShapeError(f"the model must return numbers, not {values.dtype}")
        if points is None:
            return values
        if values.size != 1 and not (
            values.size == points and (points in values.shape or values.shape == self.y_shape)
        ):
            shape = getattr(t, "shape", None)
            if len(self.y_shape) > 1 and points not in self.y_shape:
                raise ShapeError(
                    f"y has shape {self.y_shape} and the model {values.shape}; for many curves, use fit_many"
                )
            if values.shape == shape and values.ndim == 1:
                raise ShapeError(f"t has {values.size} points and y has {points}, along its last axis")
            raise ShapeError(f"the model returned shape {values.shape} for {points} points; t has shape {shape}")
        return np.broadcast_to(values.reshape(-1), points)

    def jacobian(self, t: Any, parameters: Array, points: int, is_complex: bool) -> Any:
        jac = self.options.jac
        unknowns = self.unknowns
        if unknowns.relations:
            jac = unknowns.relations.around_jac(jac, unknowns.lower, unknowns.upper)
        J = jac(fresh(t), *parameters)
        J = np.asarray(J) if is_complex else real_matrix(J, "jac", parameters.size)
        if J.shape != (points, parameters.size):
            raise ShapeError(f"jac returned shape {J.shape}, not {(points, parameters.size)}: a row for each point")
        return J
