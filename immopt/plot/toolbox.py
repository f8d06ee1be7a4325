"""Pictures of the toolbox's iterations and curves."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from immopt.base.inputs import real_array, real_scalar, real_vector
from immopt.compiler.jit import Array
from immopt.plot.style import DATA, MODEL, WILD, axes, dots, finish_residuals, legend, mark_wild, next_colour, panels
from immopt.toolbox.driver.function import GRADIENT, RESIDUALS, bind, split

_QUANTITIES = {"f": "f", "ng": "‖g‖∞", "nr": "‖r‖∞", "gradient_norm": "‖g‖₂", "mu": "μ", "Delta": "Δ", "lambda_": "λ"}


def _quantities(perf: Any, wanted: str | None) -> dict[str, Array]:
    if isinstance(perf, np.ndarray):  # From nonlinsys.
        fields = dict(zip(("nr", "Delta"), perf, strict=True))
    else:
        fields = perf._asdict() if hasattr(perf, "_asdict") else dict(perf) if hasattr(perf, "keys") else {}
    found = {name: np.asarray(fields[name]) for name in _QUANTITIES if name in fields}
    if not found:
        raise ValueError("history draws the perf of an iterative solver, which has the fields f and ng")
    if wanted and wanted not in found:
        raise ValueError(f"this history has no quantity {wanted!r}; it has {', '.join(found)}")
    return {wanted: found[wanted]} if wanted else found


def _series(perf: Any, quantity: str | None, label: str | None) -> dict[str, Array]:
    """By their labels."""
    if isinstance(perf, Mapping) and not _QUANTITIES.keys() & perf.keys():
        return {str(name): _quantities(own, quantity or "f")[quantity or "f"] for name, own in perf.items()}
    found = _quantities(perf, quantity)
    if label and quantity:
        return {label: found[quantity]}
    return {f"{label}: " * bool(label) + _QUANTITIES[name]: values for name, values in found.items()}


def history(perf: Any, ax: Any = None, *, quantity: str | None = None, label: str | None = None) -> Any:
    """A solver's `perf` against the iteration, on a logarithmic scale. A negative f is shown less its least.

    `quantity` is one field to draw, such as "f" or "ng". `perf` may be a dict with that of several solvers by name, and
    then the quantity is f by default. Exact zeros are drawn on a dotted line below all else.
    """
    series = _series(perf, quantity, label)
    ax = axes(ax)
    series = dict(
        (f"{name} − least {name}", values - values.min()) if (values < 0).any() else (name, values)
        for name, values in series.items()
    )
    floor = 0.01 * min(values[values > 0].min(initial=1.0) for values in series.values())
    markers = itertools.islice(itertools.cycle("ov*sD^"), len(ax.lines), None)
    for (name, values), marker in zip(series.items(), markers, strict=False):
        ax.semilogy(np.where(values == 0, floor, values), marker=marker, markersize=4, linewidth=1, label=name)
    if any((values == 0).any() for values in series.values()):
        ax.axhline(floor, color="0.6", linestyle=":", linewidth=1, label="exactly 0")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel=_QUANTITIES[quantity] if quantity else ax.get_ylabel())
    legend(ax)
    return ax.figure


def linesearch(
    fun: Callable[..., Any], x: Any, h: Any, perf: Any, *args: Any, ax: Any = None, label: str | None = None
) -> Any:
    """φ(α) = f(x + αh) with its tangent at 0, and the trials in `perf`, numbered. `fun` and `args` are the search's."""
    call, x, h, ax = bind("linesearch", fun, 2), real_vector(x, "x"), real_vector(h, "h"), axes(ax)
    grid = np.linspace(0, 1.15 * perf.alpha.max(initial=1.0), 200)
    with np.errstate(all="ignore"):
        values = [split("linesearch", GRADIENT, call(x + alpha * h, *args)) for alpha in grid]
    ax.plot(grid, [real_scalar(f, "f") for f, _ in values], color=next_colour(ax), label=label or "φ(α)", gid="fit")
    ax.plot(perf.alpha, perf.phi, "o", color=WILD, label="trials")
    limits, tangent = ax.get_ylim(), real_scalar(values[0][0], "f") + grid * (real_vector(values[0][1], "g") @ h)
    ax.plot(grid, tangent, "--", color=DATA, linewidth=1, label="tangent at 0")
    for number, point in enumerate(zip(perf.alpha, perf.phi, strict=True), 1):
        ax.annotate(str(number), point, xytext=(0, 6), textcoords="offset points", ha="center")
    ax.set(xlabel="α", ylabel="f", ylim=limits)
    legend(ax)
    return ax.figure


def path(fun: Callable[..., Any], X: Any, *args: Any, ax: Any = None, label: str | None = None) -> Any:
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
    if not ax.collections:  # A second set would only cross the first.
        ax.contour(u, v, heights, levels, colors="0.7", linewidths=0.8)
    ax.plot(*X, "o-", color=next_colour(ax), markersize=4, label=label or "iterates", gid="fit")
    ax.plot(*X[:, 0], "s", color=DATA, label="start")
    ax.plot(*X[:, -1], "*", color=WILD, markersize=13, label="end")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    legend(ax)
    return ax.figure


def spline(S: Any, tyw: Any = None, ax: Any = None, *, label: str | None = None) -> Any:
    """A spline with its knots, and the data that it was fitted to. Without `ax`, their residuals are below.

    Rows with the weight 0 are left out.
    """
    (ax, below), knots = panels() if ax is None and tyw is not None else (axes(ax), None), S(S.x)
    if tyw is not None:
        rows = real_array(tyw, "tyw")
        t, y, *weights = rows[rows[:, 2] > 0].T if rows.shape[1] > 2 else rows.T
        is_weighted = bool(weights) and (weights[0] != 1).any()
        dots(ax, t, y, "data")
        if below:
            dots(below, t, (y - S(t)) * (weights[0] if is_weighted else 1))
            finish_residuals(below, "t", "weight · residual" if is_weighted else "residual")
    grid = np.union1d(np.linspace(S.x[0], S.x[-1], 600), S.x)
    colour = next_colour(ax)
    ax.plot(grid, S(grid), color=colour, label=label or "spline", gid="fit")
    ax.plot(S.x, knots, "D", color=colour, markeredgecolor="white", markersize=7, label="knots")
    ax.set(xlabel="" if below else "t", ylabel="y")
    legend(ax)
    return ax.figure


def huber(t: Any, y: Any, fitted: Any, S: Any, gamma: float, ax: Any = None, *, label: str | None = None) -> Any:
    """A Huber fit: the model's values `fitted` at t, the band of ±γ, and the wild points `S.N`.

    Without `ax`, the residuals are below.
    """
    t, y, fitted = real_vector(t, "t"), real_vector(y, "y"), real_vector(fitted, "fitted")
    (ax, below), order = (ax, None) if ax else panels(), np.argsort(t)
    dots(ax, t, y, "data")
    colour = next_colour(ax)
    ax.plot(t[order], fitted[order], color=colour, label=label or "fit", gid="fit")
    ax.fill_between(
        t[order],
        fitted[order] - gamma,
        fitted[order] + gamma,
        color=colour,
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
    legend(ax)
    return ax.figure
