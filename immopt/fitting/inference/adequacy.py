"""Whether the model and the noise suit the data: the test for lack of fit, and the advice in the report."""

import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution.elimination import Elimination
from immopt.fitting.execution.solutions import is_success
from immopt.fitting.inference import bands
from immopt.fitting.inference.fits import Fits
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data import replicates
from immopt.fitting.problem.noise import kinds, shares
from immopt.fitting.problem.noise.counts import Counts
from immopt.fitting.problem.noise.normal import Noise
from immopt.stored.records import Record

RARE = 0.01  # Advice is given if right data would show so much with a smaller chance.
_FEWEST = 8  # Degrees of freedom, under which residuals show nothing.
_LEAST_VARIANCE = 0.3  # Of a count that tells of the dispersion. A single yes or no has 0.25 at most, and cannot.


class LackOfFit(Record, NamedTuple("LackOfFit", [("statistic", float), ("dof", tuple[int, int]), ("pvalue", float)])):
    """The F test of a fit's misfit against the scatter of its replicates."""

    def __repr__(self) -> str:
        return f"F({self.dof[0]}, {self.dof[1]}) = {self.statistic:.4g}, p = {self.pvalue:.3g}"


def _f_test(gain: float, extra: int, left: float, dof: float) -> tuple[float, float]:
    from scipy.special import fdtrc

    statistic = gain / extra / (left / dof) if left > 0 else math.inf
    return statistic, float(fdtrc(extra, dof, statistic))


def in_order(solution: Solution) -> Array:
    """Residuals like noise of one size, in the order of t, with one for each t. Complex data have two such parts."""
    numbers = solution.replicates()
    if not numbers.size:
        return np.empty(0)
    parts = solution.noise.standardized(solution).reshape(-1, numbers.size)
    return np.concatenate([replicates.pooled(part, numbers) for part in parts])


def lack_of_fit(solution: Solution) -> LackOfFit:
    """For counts it compares Pearson's residuals."""
    noise = solution.noise
    kinds.refuse(noise, {"lack_of_fit": True})
    if solution.has_covariance:
        raise ValueError("a covariance matrix as sigma cannot be combined with lack_of_fit")
    numbers = solution.replicates()
    parts = 1 + np.iscomplexobj(solution.y)
    pure_dof = parts * int(numbers.size - numbers.max() - 1)
    if not pure_dof:
        raise ValueError("lack_of_fit needs replicates: several points with the same t. These data have none")
    if (extra := solution.dof - pure_dof) < 1:
        raise ValueError("lack_of_fit needs more different values of t than there are parameters")

    weights = noise.weights(solution) ** 2
    residuals = solution.residuals
    sums = np.bincount(numbers, weights * residuals.real) + 1j * np.bincount(numbers, weights * residuals.imag)
    means = (sums / np.bincount(numbers, weights))[numbers]
    pure = float(weights @ abs(residuals - means) ** 2)
    statistic, pvalue = _f_test(float(weights @ abs(means) ** 2), extra, pure, pure_dof)
    return LackOfFit(statistic, (extra, pure_dof), pvalue)


def _is_overdispersed(solution: Solution, noise: Counts) -> bool:
    """By Pearson's χ², whose spread is wider for small counts."""
    from scipy.special import chdtrc

    excess, variance, cumulant = noise.moments(*solution.fitted_data())
    tells = variance > _LEAST_VARIANCE
    dof = tells.sum() - (tells.size - solution.dof)
    if dof < 1:
        return False
    widening = max(1 + np.mean(cumulant[tells] / variance[tells] ** 2) / 2, 0.1)
    squares = np.sum(excess[tells] ** 2 / variance[tells])
    return bool(chdtrc(dof / widening, squares / widening) < RARE)


def _are_neighbours_alike(solution: Solution) -> bool:
    from scipy.special import ndtr

    series = in_order(solution)
    fitted = solution.residuals.size - solution.dof
    if series.size - fitted < _FEWEST or not series.any():
        return False
    correlation = series[1:] @ series[:-1] / (series @ series)
    expected = -fitted / series.size  # A smooth curve has absorbed what was alike.
    return bool(ndtr((expected - correlation) * math.sqrt(series.size)) < RARE)


def _ranks(values: Array) -> Array:
    """About their mean. Equal values have the same."""
    _, numbers, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[numbers] - values.size / 2


def _grows_with_signal(solution: Solution) -> bool:
    """By the rank correlation of the sizes of the residuals and of the curve."""
    from scipy.special import ndtr

    sizes = _ranks(abs(solution.weighted_residuals))
    numbers = solution.replicates()
    signal = _ranks(abs(np.bincount(numbers, solution.fitted) / np.bincount(numbers))[numbers])
    if solution.dof < _FEWEST or not (signal.any() and sizes.any()):
        return False
    correlation = sizes @ signal / (np.linalg.norm(sizes) * np.linalg.norm(signal))
    return bool(ndtr(-correlation * math.sqrt(sizes.size - 1)) < RARE)


def advice(solution: Solution) -> list[str]:
    """A line for each sign that the noise is not what the fit was told."""
    noise = solution.noise
    if solution.stop < 0 or solution.is_exact() or np.iscomplexobj(solution.y) or solution.has_covariance:
        return []
    if isinstance(noise, Counts) and noise.absolute and not noise.learns and _is_overdispersed(solution, noise):
        return [
            "The counts scatter more than chance allows, so the errors are too small. "
            f"If the model is right, use noise='{noise.loose}'"
        ]
    if type(noise) is not Noise:
        return []

    lines = []
    if solution.sets is None and np.size(solution.t) == solution.kept.size and _are_neighbours_alike(solution):
        lines.append(
            "Neighbouring residuals are alike, so the errors are too small. "
            "Either the model misses something, or the noise is smooth: then use noise='correlated'"
        )
    if solution.sets is None and _grows_with_signal(solution):
        lines.append(
            "The noise grows with the signal, so some errors are too small. Use sigma=lambda f, power: f**power"
        )
    return lines


def agreement_of_sets(solution: Solution) -> float | None:
    """The p-value of a joint fit's sets having the same values of their common parameters, by the score test."""
    assert solution.sets
    moves = bands.moves(solution)
    if not moves.size or solution.is_exact() or solution.problem.unknowns.priors or solution.has_covariance:
        return None
    weights = solution.noise.weights(solution)
    residuals = weights * solution.residuals
    basis = shares.orthonormal(moves * weights[:, None])
    gain, count = shares.gain_apart(*shares.by_set(basis, residuals, solution.predictor_rows()[0]))
    if not moves.shape[1] < count < residuals.size:
        return None
    return _f_test(gain, count - moves.shape[1], float(residuals @ residuals) - gain, residuals.size - count)[1]


def agreement_of_curves(fits: Fits) -> float | None:
    """The same for the shared parameters of a batch."""
    unknowns = fits.problem.unknowns
    rows = fits.rows[is_success(fits.rows["stop"])]
    if len(rows) < 2 or unknowns.priors or rows["rss"].sum() <= 1e-20 * np.sum(rows["size"] ** 2):
        return None
    left = Elimination(unknowns).eliminate(rows, True)[0]
    slopes = left[..., :-1] / np.maximum(np.linalg.norm(left[..., :-1], axis=(0, 1)), 1e-300)
    pulls = np.einsum("cki,ck->ci", slopes, left[..., -1])
    gain, count = shares.gain_apart(slopes.transpose(0, 2, 1) @ slopes, pulls)
    squares = np.sum(left[..., -1] ** 2)
    dof = rows["dof"].sum() - count
    if count <= unknowns.shared or dof < 1:
        return None
    return _f_test(gain, count - unknowns.shared, squares - gain, dof)[1]


def disagreement(pvalue: float | None, subject: str) -> list[str]:
    if pvalue is None or not pvalue < RARE:
        return []
    return [
        f"The {subject} disagree on a parameter that they share (p = {pvalue:.2g}), so its error is too small. "
        "Let it differ, or fit all points as one curve with groups="
    ]
