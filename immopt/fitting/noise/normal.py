"""Normal noise, which is fitted by least squares. Its class is the base of every other kind of noise.

A kind of noise answers all questions that depend on it: the methods of `Noise`, and inside the engine the tasks of its
compiled `routine`, which gets the engine's state with the task in `s.task`:

| Task | What the routine does |
|---|---|
| PREPARE | takes a new curve in `y` and `w`; returns FAILED if its data are impossible |
| MEASURE | evaluates the model at `xnew`; sets the residuals `rnew`, and `cost`, the square root of the misfit |
| WEIGH | sets `weights` for the Jacobian's rows, and the residuals that go with those in row n of `cells` |
| ACCEPT | if it has set `adapts`: updates itself to the point that the descent goes to |
| REVISE | if it has set `provisional`: updates itself from a first fit, after which there is a second |
| FOR_ERRORS | may take the Jacobian at the solution again, with other weights |
| SCATTER | may correct `rss`, and `deviation`, by which the errors are multiplied |
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from immopt.compiler.jit import Array, Routine
from immopt.fitting.inputs.curves import Curves, Fault
from immopt.fitting.inputs.whitening import Whitening

if TYPE_CHECKING:
    from immopt.fitting.results.solution import Solution


def weights_and_mean(Y: Any, sigma: Array | None, whitening: Whitening | None) -> tuple[Any, Any, Any]:
    """The weighted rows, with 0 at points that are left out; a constant 1, weighted alike; and each row's mean."""
    if sigma is None and whitening is None and not np.isnan(mean := np.einsum("ij->i", Y) / Y.shape[1]).any():
        return Y, 1.0, mean
    ones = 1 / (np.ones((1, 1)) if sigma is None else sigma)
    ones = np.where(np.isfinite(Y) & np.isfinite(ones), ones, 0.0)
    Y = ones * np.where(ones != 0, Y, 0)
    if whitening and whitening.factor is not None:
        real = whitening._replace(is_complex=False)
        Y, ones = real(Y), real(np.ones((1, Y.shape[1])))
    return Y, ones, (ones * Y).sum(axis=1) / (ones * ones).sum(axis=1)


@dataclasses.dataclass(frozen=True)
class Noise:
    """A kind's fields are plain data, which are stored with a result."""

    absolute: bool = False  # Its size is known. Otherwise the residuals give it.

    name: ClassVar[str] = "normal"  # As in `result.noise`.
    keyword: ClassVar[str] = ""  # What the user wrote to get it, and what that cannot be combined with.
    excludes: ClassVar[tuple[str, ...]] = ()
    misfit: ClassVar[str] = "rss"  # In the report.
    routine: ClassVar[Routine | None] = None
    notes: ClassVar[int] = 0  # The rows that the routine needs for itself.

    # For the fit.

    def install(self, worker: Any) -> None:
        """Give a worker's state what the routine needs."""

    def as_fitted(self, s: Any) -> Noise:
        """With what the routine has found."""
        return self

    def faults(self, y: Any, sigma: Array) -> list[Fault]:
        """Data that it cannot have."""
        return [Fault("sigma", sigma, sigma <= 0, "; it must be positive")]

    def allows(self, values: Any) -> Any:
        """Which of the model's values are possible."""
        return np.isfinite(values)

    def baseline(self, Y: Any, sigma: Array | None, whitening: Whitening | None) -> Array:
        """For each row, the misfit of the best constant, against which R² measures a fit's."""
        Y, ones, mean = weights_and_mean(Y, sigma, whitening)
        left = Y - ones * mean[:, None]
        return np.einsum("ij,ij->i", left, left.conj()).real

    # For what is learnt from it.

    def remarks(self, solution: Solution) -> list[str]:
        """Lines for the report."""
        return []

    def pvalue(self, solution: Solution) -> float:
        """The chance of so poor a fit if the model is right. NaN unless the size of the noise is known."""
        from scipy.special import chdtrc

        return float(chdtrc(solution.dof, solution.rss)) if self.absolute and solution.dof > 0 else math.nan

    def scale(self, solution: Solution) -> float:
        """The standard deviation of a weighted residual."""
        return math.sqrt(solution.variance)

    def simulate(self, solution: Solution, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        """So many new data sets around the fitted curve. Here the residuals are resampled."""
        residuals = solution.weighted_residuals
        pool = (residuals - self._centre(residuals)) * math.sqrt(residuals.size / solution.dof)
        noise = random.choice(pool, (count, pool.size))
        noise = curves.whitening.undo(noise) if curves.whitening else noise
        return curves.with_readings(solution.kept, solution.fitted + curves.sigma_at(solution.kept) * noise)

    def _centre(self, residuals: Array) -> float:
        return float(residuals.mean())
