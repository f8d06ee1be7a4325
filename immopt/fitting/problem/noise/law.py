"""Noise that follows the signal by a law with unknowns, such as `lambda f, power: f**power`.

The law and the curve are found in turns. The law's unknowns maximize the restricted likelihood around the present
curve, which allows for the part of the noise that the fit has absorbed.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.problem.data.arrays import Spread, Values
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise import shares
from immopt.fitting.problem.noise.estimated import Estimated
from immopt.fitting.problem.noise.following import Following, unknowns_of
from immopt.fitting.problem.noise.normal import Correction, Keywords, Noise, PerFit
from immopt.models.formula import Formula

# The values at which an unknown is tried: as an exponent, and as a multiple of the data's size.
_EXPONENTS = np.arange(-1.0, 3.1, 0.25)
_DECADES = 10.0 ** np.arange(-4.0, 2.1, 0.5)
_SWEEPS = 3  # Over all unknowns, one at a time.
_STEP = 1e-5  # Of an unknown, for its slope.
_IDLE = 1e-8  # Of the most information. With less, an unknown has no effect, or is redundant.
_AS_GOOD = 1e-3  # In twice the log-likelihood.

Misfit = Callable[[Array], float]


def _scanned(misfit: Misfit, count: int, size: float) -> Array:
    """A start. An unknown may be an exponent, or have the unit of y, of its square or of its inverse."""
    tried = np.concatenate([_EXPONENTS, *(_DECADES * size**power for power in (-1, 0, 1, 2))])
    best = np.ones(count)
    for _ in range(_SWEEPS if count > 1 else 1):
        for j in range(count):
            candidates = [best, *(np.where(np.arange(count) == j, value, best) for value in tried)]
            best = min(candidates, key=misfit)
    return best


def _minimum(misfit: Misfit, start: Array) -> Array:
    from scipy.optimize import minimize

    sizes = np.where(start == 0, 1.0, abs(start))
    simplex = np.vstack([np.zeros(start.size), 0.2 * np.eye(start.size)])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9}
    found = minimize(lambda x: misfit(start + sizes * x), simplex[0], method="Nelder-Mead", options=options)
    best = start + sizes * found.x
    if misfit(abs(best)) <= found.fun + _AS_GOOD:  # A law may not see the sign, as of a floor that it squares.
        return abs(best)
    return best


@dataclasses.dataclass(frozen=True, eq=False)
class Law(Estimated, Following):
    names: tuple[str, ...] = ()
    values: tuple[float, ...] = ()  # Empty until they are found.

    keyword = "a sigma with unknowns"
    excludes = (*Following.excludes, "fit_many", "compare")

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if callable(keywords.sigma) and (names := unknowns_of(keywords.sigma)):
            return cls(keywords.absolute, names, function=keywords.sigma)
        return None

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self.names, self.values, strict=False))

    @property
    def traceable(self) -> None:
        return None

    def _called(self, values: Array) -> object:
        assert self.function
        if isinstance(self.function, Formula):  # It takes no keywords.
            return self.function(values, *self.values)
        return self.function(values, **self.params)

    def sigma(self, values: Values) -> Array:
        """A curve that dips under 0 has the noise of its size there, if the law gives none."""
        found = super().sigma(values)
        if (found > 0).all():
            return found
        return np.where(found > 0, found, super().sigma(abs(values)))

    def _with(self, values: Array) -> "Law":
        return dataclasses.replace(self, values=tuple(values.tolist()))

    def _restricted(self, solution: Fitted, moves: Array, absolute: bool) -> Misfit:
        """Minus twice the restricted log-likelihood, as a function of the unknowns."""
        fitted = solution.fitted
        columns = np.column_stack([moves, solution.residuals])
        dof = len(moves) - moves.shape[1]

        def misfit(values: Array) -> float:
            sigma = self._with(values).sigma(fitted)
            if not ((0 < sigma) & (sigma < math.inf)).all():
                return math.inf
            *lengths, left = abs(np.diagonal(np.linalg.qr(columns / sigma[:, None], "r"))) + 1e-300
            squares = left**2 if absolute else dof * (1 + 2 * np.log(left) - math.log(dof))
            return float(np.nan_to_num(squares + 2 * np.log(sigma).sum() + 2 * np.log(lengths).sum(), nan=math.inf))

        return misfit

    def _refuse_zero(self, solution: Fitted) -> None:
        sigma = self._with(np.ones(len(self.names))).sigma(solution.fitted)
        if (is_zero := (sigma == 0) & (solution.fitted == 0)).any():
            point = np.flatnonzero(solution.used)[is_zero.argmax()]
            raise ValueError(
                f"the model is 0 at point {point}, and so is sigma. Leave that point out, or give the noise a floor, "
                "as in sigma=lambda f, floor: np.hypot(floor, f)"
            )

    def first(self) -> Noise:
        return Noise()

    def learnt(self, solution: Fitted, moves: Array) -> Noise:
        if solution.dof <= len(self.names):
            raise ValueError(f"there are too few points to find {', '.join(self.names)} of sigma beside the curve")
        self._refuse_zero(solution)
        misfit = self._restricted(solution, moves, self.absolute)
        size = float(abs(solution.fitted).max()) or 1.0
        start = np.array(self.values) if self.values else _scanned(misfit, len(self.names), size)
        if not misfit(start) < math.inf:
            raise ValueError(f"no value of {', '.join(self.names)} was found at which sigma is positive and finite")
        best = _minimum(misfit, start)

        # If the law has a factor of its own, then that is to give the size of the noise.
        if len(self.names) > 1 and not self.absolute:
            as_it_is = self._restricted(solution, moves, True)
            sized = _minimum(as_it_is, min(best * _sizes(best, solution, self), key=as_it_is))
            if as_it_is(sized) <= misfit(best) + _AS_GOOD:
                best = sized
        return self._with(best)

    def _slope(self, fitted: Array, j: int) -> Array:
        """Of each point's log variance in unknown j, apart from a factor.

        An unknown that has run off, as a floor may, has no slope there. It gets that of the way back to the data.
        """
        values = np.array(self.values)
        own = np.log(self.sigma(fitted))
        for other in (values[j] * (1 + _STEP), abs(fitted).max(), _STEP):
            change = np.log(self._with(np.where(np.arange(values.size) == j, other, values)).sigma(fitted)) - own
            if np.isfinite(change).all() and np.ptp(change) > _STEP**2:
                return change / np.ptp(change)
        return np.ones(fitted.size)

    def corrected(self, solution: Fitted, moves: Array) -> Correction:
        solution.freedom = solution.noise_dof - len(self.names)
        if not moves.size:
            return Correction(self)
        leverage = np.sum(shares.orthonormal(moves * self.weights(solution)[:, None]) ** 2, axis=1)
        slopes = np.array([self._slope(solution.fitted, j) for j in range(len(self.names))])
        if not self.absolute:
            slopes = np.vstack([slopes, np.ones(len(moves))])
        sizes, directions = np.linalg.eigh((slopes * (1 - leverage)) @ slopes.T / 2)  # Of the information on them.
        acts = sizes > _IDLE * sizes.max()
        changes = directions[:, acts].T @ slopes / np.sqrt(sizes[acts, None])
        return Correction(self.with_doubts(solution, moves, changes))

    def compared_by(self, sigma: Spread, y: Values) -> object:
        return self.names

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        return super().criterion(rss, points, log_sigma) + 2 * len(self.names)

    def remarks(self, solution: Fitted) -> list[str]:
        found = ", ".join(f"{name} = {value:.4g}" for name, value in self.params.items())
        return [f"The noise is {self.scale(solution):.3g} times sigma, with {found}"]


def _sizes(values: Array, solution: Fitted, law: Law) -> Array:
    """Rows of factors for the unknowns, one of which may bring sigma to the size of the residuals.

    Each unknown may be a standard deviation, a variance, or without a unit.
    """
    excess = np.sqrt(np.mean((solution.residuals / law._with(values).sigma(solution.fitted)) ** 2))
    return np.array(list(itertools.product([1.0, excess, excess**2], repeat=values.size)))
