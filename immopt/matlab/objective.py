"""The user's function as one of a plain vector, with its derivatives and a count of its evaluations."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base import differences
from immopt.base.inputs import finite, real_array
from immopt.compiler.jit import EPS, Array
from immopt.toolbox.differentiate import Differentiated, differentiate, steps_for
from immopt.toolbox.driver.function import RESIDUALS, Protocol, bind, split

_WRONG = 1e-4  # Of the largest derivative, a difference that CheckGradients does not let pass.


def _of_a_vector(call: Callable[..., Any], shape: tuple[int, ...], has_several: bool, is_scalar: bool) -> Any:
    """It refers to nothing else, so that it can be traced."""

    def flat(x: Any, *args: Any) -> Any:
        out = call(x.reshape(shape, order="F"), *args)
        values = np.ravel(out[0] if has_several else out, order="F")
        return values[0] if is_scalar else values

    return flat


class Objective:
    """A matrix of unknowns or of values is taken column by column, as in MATLAB. A number is a vector of one."""

    def __init__(self, solver: str, fun: Any, x0: Any, args: tuple[Any, ...], is_scalar: bool = False) -> None:
        if isinstance(fun, str):
            raise TypeError(f"{solver}: pass the function itself, not its name {fun!r}")
        start = np.atleast_1d(finite(real_array(x0, f"{solver}: x0"), f"{solver}: x0"))
        if not start.size:
            raise ValueError(f"{solver}: x0 is empty")
        self.solver = solver
        self.fun = fun
        self.args = args
        self.is_scalar = is_scalar
        self.shape = start.shape
        self.start = start.flatten(order="F")
        self.lower = np.full(start.size, -np.inf)
        self.upper = np.full(start.size, np.inf)
        self.count = 0
        self.value_shape: tuple[int, ...] | None = None
        self.has_several = False  # The function returns its derivatives too.
        self._call = bind(solver, fun, 1)
        self._exact: Callable[[Array], tuple[Any, ...]] | None = None
        self._last: tuple[bytes, tuple[Array, ...]] = b"", ()

    def shaped(self, x: Array) -> Array:
        return x.reshape(self.shape, order="F").copy()

    def shaped_values(self, values: Array) -> Any:
        return float(values[0]) if self.is_scalar else values.reshape(self.value_shape or -1, order="F").copy()

    def _checked(self, value: Any) -> Array:
        values = real_array(value, f"{self.solver}: the function's value")
        if self.value_shape is None:
            self.value_shape = values.shape
        if values.size != (1 if self.is_scalar else np.prod(self.value_shape)) or not values.size:
            wanted = "one number" if self.is_scalar else "one or more values, and as many in each call"
            raise ValueError(f"{self.solver}: the function must return {wanted}, but has returned {values.size}")
        return values.flatten(order="F")

    def _called(self, x: Array) -> Array:
        self.count += 1
        out = self._call(self.shaped(x), *self.args)
        if self.is_scalar and isinstance(out, tuple):
            self.has_several = True
            return self._checked(out[0])
        value = split(self.solver, RESIDUALS, out)[0]
        self.has_several = value is not out
        return self._checked(value)

    def begin(self) -> Array:
        """The values at the start."""
        values = self.values(self.start)
        if not np.isfinite(values).all():
            raise ValueError(f"{self.solver}: the function is not finite at the start x0")
        return values

    @property
    def has_derivatives(self) -> bool:
        return self._exact is not None

    def use_given(self, protocol: Protocol) -> None:
        """The derivatives that the function returns."""
        call = bind(self.solver, self.fun, len(protocol.names))
        asked = protocol._replace(advice="The options say that it returns derivatives.")

        def given(x: Array) -> tuple[Any, ...]:
            value, slopes, *more = split(self.solver, asked, call(self.shaped(x), *self.args))
            slopes = slopes.toarray() if hasattr(slopes, "toarray") else slopes
            return value, np.ravel(slopes, order="F") if self.is_scalar else slopes, *more

        self._exact = given
        self._last = b"", ()

    def use_traced(self) -> None:
        """Exact derivatives, if the function can be traced."""
        if isinstance(self.fun, Differentiated):
            call = self.fun.for_one_run(2)
        else:
            traced = differentiate(_of_a_vector(self._call, self.shape, self.has_several, self.is_scalar))
            if not traced.is_traceable(self.start, self.args, self._called_for_tracing):
                return
            call = traced.for_one_run(2)
        self._exact = lambda x: call(x, *self.args)
        self._last = b"", ()

    def _called_for_tracing(self, x: Array) -> Array:
        values = self.values(x)
        return values.reshape(()) if self.is_scalar else values

    def _at(self, x: Array) -> tuple[Array, ...]:
        if x.tobytes() != self._last[0]:
            self._last = x.tobytes(), self._with_derivatives(x) if self._exact else (self._called(x),)
        return self._last[1]

    def _with_derivatives(self, x: Array) -> tuple[Array, ...]:
        assert self._exact
        self.count += 1
        value, *derivatives = self._exact(x.copy())
        found = [self._checked(value)]
        for derivative, rows in zip(derivatives, (found[0].size, x.size), strict=False):
            matrix = real_array(derivative, f"{self.solver}: the function's derivative")
            is_vector = matrix.size == rows * x.size == max(rows, x.size)
            if matrix.shape != (rows, x.size) and not is_vector:
                raise ValueError(f"{self.solver}: a derivative has the shape {matrix.shape}, not {(rows, x.size)}")
            found.append(matrix.reshape(rows, x.size).copy())
        return tuple(found)

    def values(self, x: Array) -> Array:
        return self._at(x)[0]

    def _differences(self, at: Callable[[Array], Array], x: Array, share: float = EPS ** (1 / 3)) -> Array:
        """Central, and within the bounds."""

        def inside(x: Array) -> Array:
            return at(np.clip(x, self.lower, self.upper))

        with np.errstate(all="ignore"):
            steps = steps_for(inside, x, at(x), share)
            return np.column_stack(
                [differences.partial(at, x, j, steps[j], self.lower[j], self.upper[j]) for j in range(x.size)]
            )

    def jacobian(self, x: Array) -> Array:
        """Differences take the place of slopes that are infinite, as that of a root is on its bound."""
        if not self._exact:
            return self._differences(self.values, x)
        values, J, *_ = self._at(x)
        if np.isfinite(J).all() or not np.isfinite(values).all():
            return J
        return np.where(np.isfinite(J), J, self._differences(self.values, x))

    def hessian(self, x: Array) -> Array:
        if self._exact and self._at(x)[2:]:
            return self._at(x)[2]
        H = self._differences(lambda x: self.jacobian(x)[0], x, EPS ** (1 / 3 if self._exact else 1 / 4))
        return 0.5 * (H + H.T)

    def check_derivatives(self) -> None:
        given = self.jacobian(self.start)
        found = self._differences(self.values, self.start)
        i, j = np.unravel_index(abs(given - found).argmax(), given.shape)
        if abs(given - found)[i, j] > _WRONG * abs(found).max() + 1e-8:
            raise ValueError(
                f"{self.solver}: CheckGradients has failed. The derivative [{i}, {j}] is given as {given[i, j]:.6g}, "
                f"but differences give {found[i, j]:.6g}"
            )
