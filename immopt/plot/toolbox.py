"""Pictures of the toolbox's iterations and curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from immopt.base.inputs import real_array, real_scalar, real_vector
from immopt.plot.style import DATA, MODEL, WILD, axes, dots, finish_residuals, mark_wild, panels
from immopt.toolbox.driver.function import GRADIENT, RESIDUALS, bind, split

_HISTORIES = {"f": "f", "ng": "‖g‖∞", "mu": "μ", "Delta": "Δ", "lambda_": "λ"}


def history(perf: Any, ax: Any = None) -> Any:
    """A solver's `perf` against the iteration, on a logarithmic scale. A negative f is shown less its least.

    Exact zeros are drawn on a dotted line below all else.
    """
    ax = axes(ax)
    if isinstance(perf, np.ndarray):  # From nonlinsys.
        series = dict(zip(("‖r‖∞", "Δ"), perf, strict=True))
    else:
        series = {label: perf[name] for name, label in _HISTORIES.items() if name in perf}
    if not series:
        raise ValueError("history draws the perf of an iterative solver, which has the fields f and ng")
    series = dict(
        (f"{label} − least {label}", values - values.min()) if (values < 0).any() else (label, values)
        for label, values in series.items()
    )
    floor = 0.01 * min(values[values > 0].min(initial=1.0) for values in series.values())
    for (label, values), marker in zip(series.items(), "ov*", strict=False):
        ax.semilogy(np.where(values == 0, floor, values), marker=marker, markersize=4, linewidth=1, label=label)
    if any((values == 0).any() for values in series.values()):
        ax.axhline(floor, color="0.6", linestyle=":", linewidth=1, label="exactly 0")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration")
    ax.legend()
    return ax.figure


def linesearch(fun: Callable[..., Any], x: Any, h: Any, perf: Any, *args: Any, ax: Any = None) -> Any:
    """φ(α) = f(x + αh) with its tangent at 0, and the trials in `perf`, numbered. `fun` and `args` are the search's."""
    call, x, h, ax = bind("linesearch", fun, 2), real_vector(x, "x"), real_vector(h, "h"), axes(ax)
    grid = np.linspace(0, 1.15 * perf.alpha.max(initial=1.0), 200)
    with np.errstate(all="ignore"):
        values = [split("linesearch", GRADIENT, call(x + alpha * h, *args)) for alpha in grid]
    ax.plot(grid, [real_scalar(f, "f") for f, _ in values], color=MODEL, label="φ(α)")
    ax.plot(perf.alpha, perf.phi, "o", color=WILD, label="trials")
    limits, tangent = ax.get_ylim(), real_scalar(values[0][0], "f") + grid * (real_vector(values[0][1], "g") @ h)
    ax.plot(grid, tangent, "--", color=DATA, linewidth=1, label="tangent at 0")
    for number, point in enumerate(zip(perf.alpha, perf.phi, strict=True), 1):
        ax.annotate(str(number), point, xytext=(0, 6), textcoords="offset points", ha="center")
    ax.set(xlabel="α", ylabel="f", ylim=limits)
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
    ax = axes(ax)
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.05, 0.98, 14) ** 2))
    ax.contour(u, v, heights, levels, colors="0.7", linewidths=0.8)
    ax.plot(*X, "o-", color=MODEL, markersize=4, label="iterates")
    ax.plot(*X[:, 0], "s", color=DATA, label="start")
    ax.plot(*X[:, -1], "*", color=WILD, markersize=13, label="end")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax.figure


def spline(S: Any, tyw: Any = None, ax: Any = None) -> Any:
    """A spline with its knots, and the data that it was fitted to. Without `ax`, their residuals are below."""
    (ax, below), knots = panels() if ax is None and tyw is not None else (axes(ax), None), S(S.x)
    if tyw is not None:
        t, y = real_array(tyw, "tyw").T[:2]
        dots(ax, t, y, "data")
        if below:
            dots(below, t, y - S(t))
            finish_residuals(below)
    grid = np.union1d(np.linspace(S.x[0], S.x[-1], 600), S.x)
    ax.plot(grid, S(grid), color=MODEL, label="spline")
    ax.plot(S.x, knots, "D", color=WILD, markersize=6, label="knots")
    ax.set(xlabel="" if below else "t", ylabel="y")
    ax.legend()
    return ax.figure


def huber(t: Any, y: Any, fitted: Any, S: Any, gamma: float, ax: Any = None) -> Any:
    """A Huber fit: the model's values `fitted` at t, the band of ±γ, and the wild points `S.N`.

    Without `ax`, the residuals are below.
    """
    t, y, fitted = real_vector(t, "t"), real_vector(y, "y"), real_vector(fitted, "fitted")
    (ax, below), order = (ax, None) if ax else panels(), np.argsort(t)
    dots(ax, t, y, "data")
    ax.plot(t[order], fitted[order], color=MODEL, label="fit")
    ax.fill_between(
        t[order],
        fitted[order] - gamma,
        fitted[order] + gamma,
        color=MODEL,
        alpha=0.2,
        linewidth=0,
        label="±γ",
    )
    mark_wild(ax, t[S.N], y[S.N], "wild points")
    if below:
        dots(below, t, y - fitted)
        mark_wild(below, t[S.N], (y - fitted)[S.N])
        below.axhspan(-gamma, gamma, color=MODEL, alpha=0.2, linewidth=0)
        finish_residuals(below)
    ax.set(xlabel="" if below else "t", ylabel="y")
    ax.legend()
    return ax.figure
