"""Pictures of fits and iterations. Each function returns its Matplotlib figure, to show or to save."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from immopt.core.function import RESIDUALS, bind, split
from immopt.core.inputs import real_array, real_vector
from immopt.compiler.jit import Array

__all__ = ["fit", "history", "huber", "path", "spline"]

_DATA, _MODEL, _WILD = "0.25", "C0", "C3"
_HISTORIES = {"f": "f", "ng": "‖g‖∞", "mu": "μ", "Delta": "Δ", "lambda_": "λ"}


def _axes(ax: Any) -> Any:
    return ax or plt.subplots(layout="constrained")[1]


def _dots(ax: Any, t: Array, y: Array, label: str | None = None) -> None:
    ax.plot(t, y, "o", color=_DATA, markersize=4 if y.size < 300 else 1.5, label=label, rasterized=y.size > 5000)


def _mark_wild(ax: Any, t: Array, y: Array, label: str | None = None) -> None:
    ax.plot(t, y, "o", color=_WILD, markerfacecolor="none", markersize=10, label=label)


def _draw_curve(ax: Any, result: Any, t: Array, level: float) -> None:
    """The model with its bands: on a fine grid, or at the data if the model takes no other t."""
    order, grid = np.argsort(t), np.linspace(t.min(), t.max(), 400)
    where, at, sort = grid.reshape([400 if size > 1 else 1 for size in result.t.shape]), grid, slice(None)
    try:
        result.predict(where).reshape(400)
    except (ValueError, IndexError):
        where, at, sort = None, t[order], order  # type: ignore[assignment]
    ax.plot(at, result.predict(where).reshape(-1)[sort], color=_MODEL, label="fit", zorder=3)
    bands = [("confidence", result.confidence_band, 0.35)]
    if result.sigma is None:
        bands.append(("prediction", result.prediction_band, 0.12))
    for name, band, alpha in bands if result.dof or result.absolute_sigma else ():
        lower, upper = (edge.reshape(-1)[sort] for edge in band(where, level))
        ax.fill_between(at, lower, upper, color=_MODEL, alpha=alpha, linewidth=0, label=f"{100 * level:g}% {name}")


def fit(result: Any, level: float = 0.95) -> Any:
    """The data, the fitted curve and its bands, above the residuals.

    With several predictors the points are drawn in their order, and complex data as two parts.
    """
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
    m, sigma = result.y.size, result.sigma
    single = type(result.t) is np.ndarray and result.t.size == m > 1 and np.isrealobj(result.t)
    t = result.t.reshape(-1) if single else np.arange(m)
    residuals = result.weighted_residuals.reshape(-1, m)
    if single and np.isrealobj(result.y):
        if sigma is not None and m < 300:
            spread = np.sqrt(sigma.diagonal()) if sigma.ndim == 2 else sigma
            top.errorbar(t, result.y, spread, fmt="none", ecolor="0.6", elinewidth=1)
        _dots(top, t, result.y, "data")
        _draw_curve(top, result, t, level)
        _dots(bottom, t, residuals[0])
    else:
        order, fitted = np.argsort(t), result.y - result.residuals
        parts = (("", np.real),) if len(residuals) == 1 else ((", real", np.real), (", imaginary", np.imag))
        for k, (name, part) in enumerate(parts):
            top.plot(t, part(result.y), "o", color=f"C{k}", markersize=3, alpha=0.6, label=f"data{name}")
            top.plot(t[order], part(fitted)[order], color=f"C{k}", linewidth=1, label=f"fit{name}")
            bottom.plot(t, residuals[k], "o", color=f"C{k}", markersize=3)
    if result.huber:
        wild = (abs(residuals) > result.huber).any(axis=0)
        _mark_wild(top, t[wild], result.y.real[wild], "beyond γ")
        bottom.axhspan(-result.huber, result.huber, color=_MODEL, alpha=0.12, linewidth=0)
    bottom.axhline(0, color=_MODEL, linewidth=1)
    bottom.set(xlabel="t" if single else "point", ylabel="residual" if sigma is None else "residual / σ")
    top.set(ylabel="y")
    top.legend()
    return figure


def history(perf: Any, ax: Any = None) -> Any:
    """A solver's `perf` against the iteration, on a logarithmic scale. A negative f is shown less its least."""
    ax = _axes(ax)
    if isinstance(perf, np.ndarray):  # From nonlinsys.
        series = dict(zip(("‖r‖∞", "Δ"), perf, strict=True))
    else:
        series = {label: perf[name] for name, label in _HISTORIES.items() if name in perf}
    if not series:
        raise ValueError("history draws the perf of an iterative solver, which has the fields f and ng")
    for (label, values), marker in zip(series.items(), "ov*", strict=False):
        if (values < 0).any():
            label, values = f"{label} − least {label}", values - values.min()
        ax.semilogy(np.where(values > 0, values, np.nan), marker=marker, markersize=4, linewidth=1, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration")
    ax.legend()
    return ax.figure


def path(fun: Callable[..., Any], X: Any, *args: Any, ax: Any = None) -> Any:
    """The iterates X of a problem in two unknowns, over contours of f. `fun` and `args` are the solver's."""
    X, call = real_array(X, "X"), bind("path", fun, 1)
    if X.ndim != 2 or len(X) != 2:
        raise ValueError(f"path needs the iterates of two unknowns in columns (nargout=3), but X has shape {X.shape}")

    def height(*point: float) -> float:
        value = real_vector(split("path", RESIDUALS, call(np.array(point), *args))[0], "the function's value")
        return float(value[0] if value.size == 1 else value @ value / 2)

    margins = 0.25 * np.where(np.ptp(X, axis=1) > 0, np.ptp(X, axis=1), 1)
    u, v = np.linspace(X.min(axis=1) - margins, X.max(axis=1) + margins, 100).T
    with np.errstate(all="ignore"):
        heights = np.ma.masked_invalid([[height(a, b) for a in u] for b in v])
    ax = _axes(ax)
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.05, 0.98, 14) ** 2))
    ax.contour(u, v, heights, levels, colors="0.7", linewidths=0.8)
    ax.plot(*X, "o-", color=_MODEL, markersize=4, label="iterates")
    ax.plot(*X[:, 0], "s", color=_DATA, label="start")
    ax.plot(*X[:, -1], "*", color=_WILD, markersize=13, label="end")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax.figure


def spline(S: Any, tyw: Any = None, ax: Any = None) -> Any:
    """A spline with its knots, and the data that it was fitted to."""
    ax, knots = _axes(ax), S(S.x)
    if tyw is not None:
        t, y = real_array(tyw, "tyw").T[:2]
        _dots(ax, t, y, "data")
    grid = np.union1d(np.linspace(S.x[0], S.x[-1], 600), S.x)
    ax.plot(grid, S(grid), color=_MODEL, label="spline")
    ax.plot(S.x, knots, "D", color=_WILD, markersize=6, label="knots")
    ax.set(xlabel="t", ylabel="y")
    ax.legend()
    return ax.figure


def huber(t: Any, y: Any, fitted: Any, S: Any, gamma: float, ax: Any = None) -> Any:
    """A Huber fit: the model's values `fitted` at t, the band of ±γ, and the wild points `S.N`."""
    t, y, fitted = real_vector(t, "t"), real_vector(y, "y"), real_vector(fitted, "fitted")
    ax, order = _axes(ax), np.argsort(t)
    _dots(ax, t, y, "data")
    ax.plot(t[order], fitted[order], color=_MODEL, label="fit")
    ax.fill_between(
        t[order],
        fitted[order] - gamma,
        fitted[order] + gamma,
        color=_MODEL,
        alpha=0.2,
        linewidth=0,
        label="±γ",
    )
    _mark_wild(ax, t[S.N], y[S.N], "wild points")
    ax.set(xlabel="t", ylabel="y")
    ax.legend()
    return ax.figure
