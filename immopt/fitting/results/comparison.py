"""`compare`: whether a larger model earns its further parameters."""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.base.warnings import warn
from immopt.fitting.results.batch_result import BatchResult
from immopt.fitting.results.fit_result import FitResult
from immopt.stored.records import Record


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
    points: int
    known: bool  # The noise.
    robust: bool
    success: bool
    data: dict[str, Any]


def _totals(result: Any) -> _Totals:
    if isinstance(result, FitResult):
        data = {name: getattr(result, name) for name in ("y", "sigma", "sigma_t", "trials", "noise", "absolute_sigma")}
        if (
            function := getattr(result._solution.problem().noise, "function", None)
            if result._solution.noise.keyword == "a function as sigma"
            else None
        ):
            data["sigma"] = np.nan_to_num(function(result._solution.y.copy()))
        data["t"] = result.t if type(result.t) is np.ndarray and result.t.size == result.y.size else ...
        points = result.weighted_residuals.size
        return _Totals(result.rss, result.dof, points, result.absolute_sigma, bool(result.huber), result.success, data)
    if not isinstance(result, BatchResult):
        raise TypeError(f"compare takes two results of fit or of fit_many, not a {type(result).__name__}")
    result = result._computed()
    used = ~np.isnan(result.rss)
    points, dof = (int(np.sum(values, where=used)) for values in (result._points + 0 * result.dof, result.dof))
    data = {"curves": used, "y": np.where(used, result._total, 0), "noise": result._options[:2]}
    dof = dof if result.pooled_dof is None else result.pooled_dof
    known, robust = result._options[::2]
    return _Totals(float(np.nansum(result.rss)), dof, points, known, robust, result.success[used].all(), data)


def _same(a: Any, b: Any) -> bool:
    """A model with other predictors may be fitted to the same data, so t counts only where each has just one."""
    if a is ... or b is ...:
        return True
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.size == b.size and np.allclose(a.reshape(-1), b.reshape(-1), 1e-12, 0)
    return not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray) and a == b


def _aicc(fit: _Totals) -> float:
    """An unknown variance counts as one more parameter."""
    m, k = fit.points, fit.points - fit.dof + (not fit.known)
    misfit = fit.rss if fit.known else m * math.log(fit.rss / m) if fit.rss else -math.inf
    return misfit + 2 * k + (2 * k * (k + 1) / (m - k - 1) if m - k > 1 else math.inf)


def compare(smaller: Any, larger: Any) -> Comparison:
    """Test whether the larger of two nested models fits better than chance would have it.

    Parameters
    ----------
    smaller, larger : FitResult or BatchResult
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

    a, b = _totals(smaller), _totals(larger)
    if type(smaller) is not type(larger):
        raise ValueError("compare needs fits of the same data, but one is of a single curve and the other of a batch")
    if differing := [name for name in a.data if not _same(a.data[name], b.data[name])]:
        raise ValueError(f"compare needs fits of the same data, but these differ in {', '.join(differing)}")
    if a.robust or b.robust:
        raise ValueError("compare cannot be combined with huber")
    if (extra := a.dof - b.dof) < 1:
        raise ValueError(
            f"the second fit must have more parameters, but the degrees of freedom are {a.dof} and {b.dof}"
        )
    if not b.known and b.dof < 1:
        raise ValueError("the larger model leaves no degrees of freedom to estimate the noise from")
    gain = a.rss - b.rss
    if isinstance(larger, FitResult):
        gain = larger._solution.noise.rise(larger._solution, math.sqrt(a.rss), lambda: smaller._solution.fitted)
    if not (a.success and b.success) or gain < -1e-9 * a.rss:
        warn("compare: a fit has failed, or the larger model fits worse, so the test does not hold")
    gain, change = max(gain, 0.0), _aicc(b) - _aicc(a)
    if isinstance(larger, FitResult):
        change = larger.aicc - smaller.aicc
    if b.known:
        return Comparison("likelihood ratio", gain, (extra,), float(chdtrc(extra, gain)), change)
    statistic = gain / extra / (b.rss / b.dof) if b.rss else math.inf
    return Comparison("F", statistic, (extra, b.dof), float(fdtrc(extra, b.dof, statistic)), change)
