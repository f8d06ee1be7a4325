"""A fit apart from its data: the model, its parameters and its noise; and how the model is called."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType

import numpy as np
from numpy import ndarray

from immopt.base.inputs import FLOAT, real_matrix
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.arrays import Predictors, Values, bare, fresh, in_unit, unit_of
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.model import Model, model_of
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.given import Given
from immopt.fitting.problem.parameters.relations import Relations, Step
from immopt.fitting.problem.parameters.resolving import resolve
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.pointwise import for_arrays
from immopt.models.signatures import Function
from immopt.stored import functions

# All that the user wrote: the model, jac, sigma if that is a function, and the ties and limits.
Functions = tuple[Function, Function | None, Function | None, tuple[Step, ...] | None]


class ShapeError(ValueError):
    """The model or jac returned the wrong shape."""


@dataclass(slots=True, eq=False)
class Problem:
    model: Model
    unknowns: Unknowns
    noise: Noise
    options: Options = Options()
    y_unit: object = None
    y_shape: tuple[int, ...] = ()  # In which the model may return a single curve's values.
    given: Given | None = None  # Kept while the number of terms is still to be chosen.
    pickled: dict[str, bytes] | None = None  # The functions of a stored problem, until they are `loaded`.

    @classmethod
    def of(
        cls, model: Model, given: Given, noise: Noise, options: Options, y_unit: object, y_shape: tuple[int, ...] | None
    ) -> "Problem":
        """From what the user has said. A batch has no `y_shape`, and its values may differ by curve."""
        if model.signature.left_out or model.has_terms:
            model = model.taking(given.names_for(model.signature))
        if model.is_linear:
            options = options._replace(search=False)
        is_batch = y_shape is None
        unknowns = resolve(
            model.signature, model.expanded(given), options.search is not False, is_batch, noise.absolute
        )
        return cls(model, unknowns, noise, options, y_unit, y_shape or (), given if model.counts else None)

    def with_count(self, count: int) -> "Problem":
        assert self.given
        return Problem.of(self.model.with_count(count), self.given, self.noise, self.options, self.y_unit, self.y_shape)

    def with_unknowns(self, **fields: object) -> "Problem":
        return replace(self, unknowns=replace(self.unknowns, **fields))  # type: ignore[arg-type]

    def local(self, start: Array) -> "Problem":
        """For fits from this start, with no search."""
        options = self.options._replace(search=False)
        return replace(self, unknowns=replace(self.unknowns, start=start, unstarted=()), options=options)

    def check_against(self, curves: Curves) -> None:
        """Refuse what cannot work, before anything large is made for it."""
        unknowns = self.unknowns
        fitted = unknowns.free.size - unknowns.shared - len(unknowns.held)
        if fitted > curves.points * curves.parts and not (unknowns.priors or self.model.counts):
            raise ValueError(f"fewer points than parameters: {curves.points} usable points for {fitted} parameters")
        if self.noise.excludes:
            present = {
                "sigma": curves.sigma is not None,
                "complex data": curves.parts == 2,
                "a covariance matrix as sigma": curves.is_correlated,
                "shared": self.unknowns.shared,
                "priors": self.unknowns.priors,
            }
            kinds.refuse(self.noise, present)

    def own_functions(self) -> Functions:
        relations = self.unknowns.relations
        return self.model.given, self.model.jac, self.noise.function, relations.steps if relations else None

    def with_functions(
        self,
        model: Function,
        jac: Function | None,
        sigma: Function | None = None,
        steps: tuple[Step, ...] | None = None,
    ) -> "Problem":
        return replace(
            self,
            model=model_of(model, jac).taking(self.unknowns.names),
            unknowns=replace(self.unknowns, relations=Relations(steps) if steps else None),
            noise=replace(self.noise, function=sigma),
            pickled=None,
        )

    def loaded(self) -> "Problem":
        """With its functions."""
        if self.pickled is None:
            return self
        return self.with_functions(*functions.loaded(self.pickled))

    @property
    def function(self) -> Function:
        """The model, as a function of t and of what the engine varies."""
        if self.unknowns.relations:
            return self.unknowns.relations.around(self.model.function)
        return self.model.function

    def order(self, t: Predictors, points: int) -> Indices | None:
        """The points in the order in which a trend would show, or None if they are in it."""
        is_whole = len(self.y_shape) > 1 and np.prod(self.y_shape) == points
        return self.model.order(t, self.y_shape if is_whole else (points,))

    def shown(self, varied: Array) -> str:
        pairs = zip(self.unknowns.names, self.unknowns.public(varied), strict=True)
        return ", ".join(f"{name} = {value:g}" for name, value in pairs)

    def values(self, t: Predictors, varied: Array, points: int | None = None) -> Values:
        """The model's own values. Given the number of points, they come as a vector of that length."""
        function = self.function
        try:
            if type(function) is not FunctionType:
                function = for_arrays(function, t, varied)
            values = function(fresh(t), *varied.flat)
        except Exception as error:
            self._explain(error, t, varied)
            raise
        if type(values) is ndarray and values.shape == (points,) and values.dtype.kind in "fc":
            return values
        return self._converted(values, t, points)

    def writer(
        self, t: Predictors, varied: Array, row: Array, convert: Callable[[Values], Values]
    ) -> Callable[..., None]:
        """A function that puts the values at the present `varied` into `row`. It is called so often that every step
        counts. `convert` gets those that are not float64."""
        function = for_arrays(self.function, t, varied)
        shape = row.shape
        copy = t.copy if type(t) is ndarray else functools.partial(fresh, t)

        def write(*unused: object) -> None:
            try:
                values = function(copy(), *varied.flat)
            except Exception as error:
                self._explain(error, t, varied)
                raise
            if type(values) is ndarray and values.dtype is FLOAT and values.shape == shape:
                row[...] = values
            else:
                row[...] = convert(self._converted(values, t, row.size))

        return write

    def jacobian(self, t: Predictors, varied: Array, points: int, is_complex: bool) -> Values:
        jac = self.model.slopes
        unknowns = self.unknowns
        assert jac
        if unknowns.relations:
            jac = unknowns.relations.around_jac(jac, unknowns.lower, unknowns.upper)
        J = jac(fresh(t), *varied)
        J = np.asarray(J) if is_complex else real_matrix(J, "jac", varied.size)
        if J.shape != (points, varied.size):
            raise ShapeError(f"jac returned shape {J.shape}, not {(points, varied.size)}: a row for each point")
        return J

    def _explain(self, error: Exception, t: Predictors, varied: Array) -> None:
        if "to Python scalars" in str(error) or "truth value" in str(error):
            error.add_note("The model gets all of t at once: write np.exp for math.exp, and np.where for if.")
        elif getattr(getattr(t, "dtype", None), "kind", "f") in "MmU" and isinstance(error, TypeError):
            error.add_note(f"t holds {t.dtype}: make it numbers, or let the model do so.")
        error.add_note(f"The model was called with {self.shown(varied)}.")

    def _as_numbers(self, values: object) -> Values:
        if values is None:
            raise ShapeError("the model returned None; it must return its values at t")
        if unit_of(values) is not None:
            values = bare(values) if self.y_unit is None else in_unit(values, self.y_unit, "the model", "y")
        array = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind not in "fiubc":
            raise ShapeError(f"the model must return numbers, not {array.dtype}")
        return array

    def _converted(self, returned: object, t: Predictors, points: int | None) -> Values:
        values = self._as_numbers(returned)
        if points is None:
            return values
        if values.size == 1 or (values.size == points and (points in values.shape or values.shape == self.y_shape)):
            return np.broadcast_to(values.reshape(-1), points)

        t_shape = getattr(t, "shape", None)
        if len(self.y_shape) > 1 and points not in self.y_shape:
            raise ShapeError(f"y has shape {self.y_shape} and the model {values.shape}; for many curves, use fit_many")
        if values.shape == t_shape and values.ndim == 1:
            raise ShapeError(f"t has {values.size} points and y has {points}, along its last axis")
        raise ShapeError(f"the model returned shape {values.shape} for {points} points; t has shape {t_shape}")
