"""Four views of a fit's residuals."""

from typing import Any

import numpy as np

from immopt.base.inputs import finite_vector
from immopt.compiler.jit import Array
from immopt.fitting.inference import adequacy
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.linear_fit import LinearFit
from immopt.plot import style
from immopt.plot.diagnostics import periodogram


def _normal_plot(ax: Any, r: Array, colour: str) -> None:
    """The line goes through the quartiles, as in R."""
    from scipy.special import ndtri

    expected = ndtri((np.arange(r.size) + 0.625) / (r.size + 0.25))
    style.dots(ax, expected, np.sort(r), colour=colour)
    low, high = np.quantile(r, [0.25, 0.75])
    ends = expected[[0, -1]]
    ax.plot(ends, 0.5 * (low + high + (high - low) * ends / ndtri(0.75)), color=style.DATA, linewidth=1)
    ax.set(xlabel="normal quantile")


def _points(result: FitResult | LinearFit) -> tuple[Array | None, Array, Array | None]:
    """The predictor, if there is one; the fitted values; and the residuals in order, if that is known."""
    if isinstance(result, LinearFit):
        return None, result.predict(), None
    t = result.t
    is_single = type(t) is np.ndarray and t.size == result.y.size and t.dtype.kind in "fiu"
    return t.reshape(-1) if is_single else None, result._solution.fitted.real, adequacy.in_order(result._solution)


def residuals(result: Any, t: Any = None, *, ax: Any = None, label: str | None = None) -> Any:
    """The weighted residuals against t and against the fit, their normal plot, and their cumulative periodogram.

    The result may be that of `linfit`, which needs `t` or else numbers its points. `ax` lists four axes.
    """
    if not isinstance(result, FitResult | LinearFit):
        raise TypeError(f"plot.residuals takes a result of fit or linfit, not a {type(result).__name__}")
    own, fitted, in_order = _points(result)
    across = own if t is None else finite_vector(t, "t")
    name = "point" if across is None else "t"
    across = np.arange(fitted.size, dtype=float) if across is None else across
    if across.size != fitted.size:
        raise ValueError(f"t has {across.size} entries, but there are {fitted.size} points")
    grid = np.ravel(style.figure(figsize=(8.5, 6.4)).subplots(2, 2) if ax is None else ax)
    if grid.size != 4:
        raise ValueError("ax must list 4 axes")

    r = result.weighted_residuals
    colour = style.next_colour(grid[3])
    ylabel = "residual" if np.array_equal(r, result.residuals) else "weighted residual"
    for axes, values, xlabel in ((grid[0], across, name), (grid[1], fitted, "fitted value")):
        style.dots(axes, np.resize(values, r.size), r, colour=colour)
        style.finish_residuals(axes, xlabel, ylabel)
    _normal_plot(grid[2], r, colour)
    grid[2].set(ylabel=ylabel)
    periodogram(r[np.argsort(across, kind="stable")] if in_order is None else in_order, ax=grid[3], label=label)
    return grid[0].figure
