"""Polynomials and splines: models that are sums of fixed functions, each with a coefficient.

`polynomial` and `spline` give a `Family`. Its functions depend on where the data lie, so a fit first makes of it a
`Basis` for each size that is to be tried.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.inputs import finite_vector
from immopt.compiler.jit import Array
from immopt.stored.records import stored

_HIGHEST = 30  # The degree.
_MOST_KEPT = 2**24  # Numbers in a design matrix that is kept for the next call.


class Basis:
    """A model in the coefficients c0, c1 and so on."""

    size: int
    label: str  # In a table of candidates.
    _last: tuple[Array, Any] | None = None

    def _design(self, t: Array) -> Any:
        """A row for each point, and a column for each function."""
        raise NotImplementedError

    def constant(self, value: float) -> Array:
        """The coefficients of a level line."""
        raise NotImplementedError

    def design(self, t: Any) -> Any:
        t = np.asarray(t, float).reshape(-1)
        last = self._last
        if last and last[0].shape == t.shape and (last[0] == t).all():
            return last[1]
        design = self._design(t)
        self._last = (t.copy(), design) if design.size <= _MOST_KEPT else None
        return design

    def __call__(self, t: Any, *coefficients: float) -> Array:
        return (self.design(t) @ np.array(coefficients)).reshape(np.shape(t))

    def jacobian(self, t: Any, *coefficients: float) -> Array:
        return self.design(t)


class Orthogonal(Basis):
    """Forsythe's polynomials, which are orthogonal on the data's t and have the mean square 1 there.

    With u = (t − centre)/reach they follow from scales[k]·pₖ₊₁ = (u − shifts[k])·pₖ − scales[k − 1]·pₖ₋₁.
    """

    def __init__(self, centre: float, reach: float, shifts: list[float], scales: list[float]) -> None:
        self.centre = centre
        self.reach = reach
        self.shifts = shifts
        self.scales = scales
        self.degree = len(shifts)
        self.size = self.degree + 1
        self.label = f"degree {self.degree}"

    @classmethod
    def on(cls, t: Array, degree: int) -> "Orthogonal":
        low, high = float(t.min()), float(t.max())
        centre = 0.5 * (low + high)
        reach = 0.5 * (high - low) or 1.0
        u = (t - centre) / reach
        rows = np.ones((degree + 1, t.size))
        shifts: list[float] = []
        scales: list[float] = []
        for k in range(degree):
            row = np.multiply(u, rows[k], out=rows[k + 1])
            shifts.append(float(row.dot(rows[k])) / t.size)
            row -= shifts[k] * rows[k]
            if k:
                row -= scales[k - 1] * rows[k - 1]
            scales.append(math.sqrt(row.dot(row) / t.size))
            row /= scales[k]
        basis = cls(centre, reach, shifts, scales)
        basis._last = (t, rows.T) if rows.size <= _MOST_KEPT else None
        return basis

    def _functions(self, u: Any, one: Any) -> list[Any]:
        """u and 1 may be arrays or polynomials."""
        found = [one]
        for k in range(self.degree):
            following = u * found[k] - self.shifts[k] * found[k]
            if k:
                following -= self.scales[k - 1] * found[k - 1]
            found.append(following / self.scales[k])
        return found

    def _design(self, t: Array) -> Array:
        return np.array(self._functions((t - self.centre) / self.reach, np.ones(t.size))).T

    def constant(self, value: float) -> Array:
        coefficients = np.zeros(self.size)
        coefficients[0] = value
        return coefficients

    def to_polynomial(self, coefficients: Array) -> Any:
        from numpy.polynomial import Polynomial

        powers = np.zeros(self.size)
        for c, function in zip(coefficients, self._functions(Polynomial([0, 1]), Polynomial([1])), strict=True):
            powers[: function.coef.size] += c * function.coef
        return Polynomial(powers, [self.centre - self.reach, self.centre + self.reach])

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Orthogonal, (self.centre, self.reach, self.shifts, self.scales))


class BSplines(Basis):
    """Cubic, on these knots. Beyond them, the first and the last piece go on."""

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        self.size = knots.size + 2
        self.label = f"{knots.size} knots"
        self._padded = np.pad(knots, 3, "edge")

    @classmethod
    def on(cls, t: Array, count: int) -> "BSplines":
        shares = np.linspace(0, 1, count)
        knots = np.quantile(t, shares)
        return cls(knots if np.diff(knots).all() else np.quantile(np.unique(t), shares))

    def _design(self, t: Array) -> Any:
        from scipy.interpolate import BSpline

        is_finite = np.isfinite(t)
        design = BSpline.design_matrix(np.where(is_finite, t, self.knots[0]), self._padded, 3, extrapolate=True)
        design.data.reshape(t.size, 4)[~is_finite] = np.nan
        return design

    def jacobian(self, t: Any, *coefficients: float) -> Array:
        return self.design(t).toarray("F")

    def constant(self, value: float) -> Array:
        return np.full(self.size, value)

    def to_bspline(self, coefficients: Array) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(self._padded.copy(), coefficients.copy(), 3)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(BSplines, (self.knots,))


def _distinct(t: Array, enough: int) -> int:
    """How many different values there are, or at least `enough`."""
    return enough if len(set(t[: 2 * enough].tolist())) >= enough else np.unique(t).size


class Family:
    """`make(t, size)` gives the basis of one of the sizes, which has `spare` coefficients more than that."""

    def __init__(self, name: str, sizes: int | range, make: Callable[[Array, int], Basis], spare: int) -> None:
        self.name = name
        self.is_range = isinstance(sizes, range)
        self.sizes = sizes if isinstance(sizes, range) else range(sizes, sizes + 1)
        self.make = make
        self.spare = spare

    def sizes_for(self, t: Array) -> list[int]:
        """Those that these points determine. To choose among several, each must leave a degree of freedom."""
        distinct = _distinct(t, self.sizes[-1] + self.spare)
        most = min(distinct, t.size - self.is_range) - self.spare
        if most < self.sizes[0]:
            raise ValueError(
                f"this {self.name} has {self.sizes[0] + self.spare} coefficients, too many for {t.size} points "
                f"at {distinct} different t"
            )
        return list(range(self.sizes[0], min(self.sizes[-1], most) + 1, self.sizes.step))

    def __call__(self, t: Any, *parameters: float) -> Any:
        raise TypeError(f"a {self.name} must be the whole model of a fit. As a part of one, write it out")

    def __repr__(self) -> str:
        return f"{self.name}({self.sizes if self.is_range else self.sizes[0]})"


def _sizes(what: str, given: Any, least: int, most: float) -> int | range:
    if isinstance(given, range) and given and least <= min(given[0], given[-1]) and max(given[0], given[-1]) <= most:
        return given if given.step > 0 else given[::-1]
    if isinstance(given, numbers.Integral) and not isinstance(given, bool) and least <= int(given) <= most:
        return int(given)
    limits = f"from {least} up" if most == math.inf else f"from {least} to {most}"
    raise ValueError(f"{what} must be a whole number {limits}, or a range of those; not {given!r}")


def polynomial(degree: int | range) -> Family:
    """A polynomial, as a model for `fit` or `fit_many`. Given a range of degrees, `fit` chooses among them by BIC.

    The result has `degree`, `to_polynomial()` and `candidates`. Its parameters are the coefficients of polynomials
    that are orthogonal on the data's t, as in R. So they suit any origin and unit of t.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, polynomial
    >>> t = np.arange(8.0)
    >>> result = fit(polynomial(range(6)), t, 1 + 2 * t - 3 * t**2)
    >>> result.degree, result.to_polynomial().convert().coef.round(6)
    (2, array([ 1.,  2., -3.]))
    """
    return Family("polynomial", _sizes("polynomial: the degree", degree, 0, _HIGHEST), Orthogonal.on, 1)


def spline(knots: int | range | Any) -> Family:
    """A cubic spline, as a model for `fit` or `fit_many`.

    The result has `knots`, `to_bspline()` and `candidates`. Its parameters are the coefficients of B-splines.

    Parameters
    ----------
    knots : int, range or array_like
        Their number with both ends, and then they follow the quantiles of t; a range of numbers, among which `fit`
        chooses by BIC; or the knots themselves.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, spline
    >>> t = np.linspace(0, 6, 61)
    >>> fit(spline(4), t, np.sin(t)).knots
    array([0., 2., 4., 6.])
    """
    if isinstance(knots, range) or not np.ndim(knots):
        return Family("spline", _sizes("spline: the number of knots", knots, 2, math.inf), BSplines.on, 2)
    given = finite_vector(knots, "spline: knots").copy()
    if given.size < 2 or np.diff(given).min() <= 0:
        raise ValueError("spline: there must be two or more knots, and they must rise")

    def make(t: Array, count: int) -> Basis:
        slack = 1e-12 * np.ptp(given)
        if t.min() < given[0] - slack or t.max() > given[-1] + slack:
            raise ValueError(f"spline: the knots must span the data, which run from {t.min():g} to {t.max():g}")
        return BSplines(given)

    return Family("spline", given.size, make, 2)
