"""`compare`: whether a larger model earns its further parameters."""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.base.quantiles import small_sample_term
from immopt.base.warnings import warn
from immopt.fitting.problem.data.arrays import Values
from immopt.fitting.problem.data.curves import Curves, in_memory
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.results.batch_result import BatchResult
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.linear_fit import LinearFit
from immopt.stored.records import Record

Result = FitResult | BatchResult | LinearFit


class _Comparison(NamedTuple):
    test: str
    statistic: float
    dof: tuple[int, ...]
    pvalue: float
    delta_aicc: float


class Comparison(Record, _Comparison):
    """`test` is "F" or "likelihood ratio". `delta_aicc` is the larger model's AICc less the smaller's."""

    def __repr__(self) -> str:
        name = f"F({self.dof[0]}, {self.dof[1]})" if self.test == "F" else f"chi-squared({self.dof[0]})"
        change = f"the larger model changes AICc by {self.delta_aicc:+.2f}"
        return f"{name} = {self.statistic:.4g}, p = {self.pvalue:.3g}; {change}"


class _Totals(NamedTuple):
    rss: float
    dof: int
    aicc: float
    known: bool  # The noise.
    success: bool
    data: dict[str, object]  # What must be the same in both fits.
    dispersion: float | None = None  # Of counts, for which the deviance is a poor measure of it.


def _data(noise: Noise, curves: Curves, Y: Values) -> dict[str, object]:
    """A model with other predictors may be fitted to the same data, so t counts only where each has just one."""
    sigma = curves.sigma if curves.covariance is None else curves.covariance
    data = {"y": Y, noise.per_point: noise.compared_by(sigma, Y), "sigma_t": None}
    if curves.sigma_t:
        data["sigma_t"] = np.stack(np.broadcast_arrays(*curves.sigma_t))
    data |= {"noise": noise.name, "absolute_sigma": noise.absolute}

    t = curves.own_t[0] if len(curves.own_t) == 1 else curves.shared_t
    if hasattr(t, "dtype") and t.shape[-1:] == (curves.points,) and (t.ndim == 1 or curves.own_t):
        data["t"] = t
    return data


def _of_fit(result: FitResult) -> _Totals:
    solution = result._solution
    noise = solution.noise_with_function()
    t = solution.at_kept(solution.t)
    y = solution.y[solution.kept]
    curves = Curves(y, solution.sigma_at_kept(), np.ravel(t) if type(t) is np.ndarray else None)
    if result.sigma_t is not None:
        curves.sigma_t = (result.sigma_t,)
    dispersion = result.dispersion if noise.misfit == "deviance" else None
    data = _data(noise, curves, y)
    return _Totals(result.rss, result.dof, result.aicc, noise.absolute, result.success, data, dispersion)


def _aicc(rss: float, points: int, dof: int, known: bool) -> float:
    misfit = Noise(known).criterion(rss, points, float)
    return float(misfit + 2 * (points - dof) + small_sample_term(points, dof, known))


def _of_batch(result: BatchResult) -> _Totals:
    source = result._source
    result = result._computed()
    used = ~np.isnan(result.rss)
    known = result._options[0]
    points, dof = (int(np.sum(values, where=used)) for values in (result._points + 0 * result.dof, result.dof))
    # A batch that was stored without its data tells no more than this.
    data: dict[str, object] = {"y": result._total, "noise": result._options[:2]}
    if result._options[2]:
        raise ValueError("huber cannot be combined with compare")
    if source:
        kinds.refuse(source.problem.noise, {"compare of batches": True, "compare": True})
        curves = source.curves.mapped(in_memory) if source.curves.groups() else source.curves
        data = _data(source.problem.noise, curves, result._total) | data
    rss = float(np.nansum(result.rss))
    if result.pooled_dof is not None:
        dof = result.pooled_dof
    dispersion = None
    if source and source.problem.noise.misfit == "deviance" and not known:
        dispersion = float(np.nansum(result.dispersion * result.dof)) / max(dof, 1)
    success = bool(result.success[used].all())
    return _Totals(rss, dof, _aicc(rss, points, dof, known), known, success, data, dispersion)


def _of_linear(result: LinearFit) -> _Totals:
    if result.rss is None:
        raise ValueError("compare needs linear fits in the norm 2")
    _, b, sigma = result.data()
    known = result.absolute_sigma
    dof = result.dof
    weighted = Curves(b, None if (sigma == 1).all() else np.broadcast_to(sigma, b.shape))
    data = _data(Noise(known), weighted, b)
    return _Totals(result.rss, dof, _aicc(result.rss, b.size, dof, known), known, True, data)


def _totals(result: Result) -> _Totals:
    if isinstance(result, FitResult):
        return _of_fit(result)
    if isinstance(result, BatchResult):
        return _of_batch(result)
    return _of_linear(result)


def _same(a: Any, b: Any) -> bool:
    if not (hasattr(a, "dtype") and hasattr(b, "dtype")):
        return not hasattr(a, "dtype") and not hasattr(b, "dtype") and a == b
    a, b = (np.ma.filled(np.ma.asarray(value).astype(complex), np.nan) for value in (a, b))
    try:
        return np.allclose(*((a.ravel(), b.ravel()) if a.size == b.size else (a, b)), 1e-12, 0, equal_nan=True)
    except ValueError:
        return False


def _differing(a: _Totals, b: _Totals) -> list[str]:
    return [name for name in a.data if name in b.data and not _same(a.data[name], b.data[name])]


def differences(one: Result, other: Result) -> list[str]:
    """What is not the same in the data and the noise of two fits."""
    return _differing(_totals(one), _totals(other))


def compare(smaller: Result, larger: Result) -> Comparison:
    """Test whether the larger of two nested models fits better than chance would have it.

    Parameters
    ----------
    smaller, larger : FitResult, BatchResult or LinearFit
        Fits of the same data. The smaller model must be a special case of the larger, which cannot be checked.
        A batch counts as one fit of all its curves.

    Returns
    -------
    Comparison
        The F test, or the likelihood ratio test where the noise is known: `test`, `statistic`, `dof` and `pvalue`.
        `delta_aicc` is negative if it favours the larger model.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import compare, fit, load
    >>> t, y = load("decay").T
    >>> model = lambda t, a, k, c: a * np.exp(-k * t) + c
    >>> compare(fit(model, t, y, fixed={"c": 0}), fit(model, t, y))
    F(1, 5) = 24.93, p = 0.00413; the larger model changes AICc by -4.98
    """
    from scipy.special import chdtrc, fdtrc

    for result in (smaller, larger):
        if not isinstance(result, FitResult | BatchResult | LinearFit):
            raise TypeError(f"compare takes two results of fit or of fit_many or linfit, not a {type(result).__name__}")
        if isinstance(result, FitResult):
            kinds.refuse(result._solution.noise, {"compare": True})
    if isinstance(smaller, LinearFit) != isinstance(larger, LinearFit):
        raise TypeError("compare takes a LinearFit only with another one")
    if isinstance(smaller, FitResult) != isinstance(larger, FitResult):
        raise ValueError("compare needs fits of the same data, but one is of a single curve and the other of a batch")
    a = _totals(smaller)
    b = _totals(larger)
    if differing := _differing(a, b):
        raise ValueError(f"compare needs fits of the same data, but these differ in {', '.join(differing)}")
    if lost := np.count_nonzero(np.isnan(np.asarray(smaller.rss)) != np.isnan(np.asarray(larger.rss))):
        raise ValueError(f"{lost} of the curves have a fit in only one of the batches; leave them out of both")
    if (extra := a.dof - b.dof) < 1:
        raise ValueError(
            f"the second fit must have more parameters, but the degrees of freedom are {a.dof} and {b.dof}"
        )
    if not b.known and b.dof < 1:
        raise ValueError("the larger model leaves no degrees of freedom to estimate the noise from")
    gain = a.rss - b.rss
    if isinstance(smaller, FitResult) and isinstance(larger, FitResult):
        one = smaller._solution
        other = larger._solution
        gain = other.noise.rise(other, math.sqrt(one.misfit or one.rss), lambda: one.fitted)
        if one.penalty or other.penalty:
            gain += (one.penalty - other.penalty) * other.variance
    if not (a.success and b.success) or gain < -1e-9 * a.rss:
        warn("compare: a fit has failed, or the larger model fits worse, so the test does not hold")
    gain = max(gain, 0.0)
    change = b.aicc - a.aicc
    if b.known:
        return Comparison("likelihood ratio", gain, (extra,), float(chdtrc(extra, gain)), change)
    variance = b.rss / b.dof if b.dispersion is None else b.dispersion
    statistic = gain / extra / variance if variance else math.inf
    return Comparison("F", statistic, (extra, b.dof), float(fdtrc(extra, b.dof, statistic)), change)
