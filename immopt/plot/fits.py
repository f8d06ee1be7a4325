"""Pictures of a fit and of its residuals."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from immopt.compiler.jit import Array
from immopt.fitting.results.quantiles import quantile
from immopt.fitting.results.trends import cumulative_periodogram
from immopt.plot.style import DATA, MODEL, axes, dots, finish_residuals, mark_wild, panels


def _draw_curve(ax: Any, result: Any, t: Array, level: float, log: str) -> None:
    """The model with its bands: on a fine grid, or at the data if the model takes no other t."""
    order, grid = np.argsort(t), np.linspace(t.min(), t.max(), 400)
    if "x" in log and t.max() > 0:
        grid = np.geomspace(t[t > 0].min(), t.max(), 400)
    where, at, sort = grid.reshape([400 if size > 1 else 1 for size in result.t.shape]), grid, slice(None)
    try:
        result.predict(where).reshape(400)
    except (ValueError, IndexError):
        where, at, sort = None, t[order], order  # type: ignore[assignment]
    ax.plot(at, result.predict(where).reshape(-1)[sort], color=MODEL, label="fit", zorder=3)
    bands = [("confidence", result.confidence_band, 0.35)]
    if result.sigma is None:
        bands.append(("prediction", result.prediction_band, 0.12))
    for name, band, alpha in bands if result.stop > 0 and (result.dof or result.absolute_sigma) else ():
        lower, upper = (edge.reshape(-1)[sort] for edge in band(where, level))
        ax.fill_between(at, lower, upper, color=MODEL, alpha=alpha, linewidth=0, label=f"{100 * level:g}% {name}")


def fit(result: Any, level: float = 0.95, *, log: str = "") -> Any:
    """The data, the fitted curve and its bands, above the residuals.

    With several predictors the points are drawn in their order, and complex data as two parts. `log` names the
    logarithmic axes: "x", "y" or "xy".
    """
    if log not in ("", "x", "y", "xy"):
        raise ValueError(f"log must be 'x', 'y' or 'xy', not {log!r}")
    top, bottom = panels()
    m, sigma = result.y.size, result.sigma
    single = type(result.t) is np.ndarray and result.t.size == m > 1 and np.isrealobj(result.t)
    t = result.t.reshape(-1) if single else np.arange(m)
    residuals = result.weighted_residuals.reshape(-1, m)
    if single and np.isrealobj(result.y):
        if sigma is not None and m < 300:
            spread = np.sqrt(sigma.diagonal()) if sigma.ndim == 2 else sigma
            top.errorbar(t, result.y, spread, fmt="none", ecolor="0.6", elinewidth=1)
        if result.sigma_t is not None and m < 300:
            top.errorbar(t, result.y, xerr=result.sigma_t, fmt="none", ecolor="0.6", elinewidth=1)
        dots(top, t, result.y, "data")
        _draw_curve(top, result, t, level, log)
        dots(bottom, t, residuals[0])
    else:
        order, fitted = np.argsort(t), result.y - result.residuals
        parts = (("", np.real),) if len(residuals) == 1 else ((", real", np.real), (", imaginary", np.imag))
        for k, (name, part) in enumerate(parts):
            top.plot(t, part(result.y), "o", color=f"C{k}", markersize=3, alpha=0.6, label=f"data{name}")
            top.plot(t[order], part(fitted)[order], color=f"C{k}", linewidth=1, label=f"fit{name}")
            bottom.plot(t, residuals[k], "o", color=f"C{k}", markersize=3)
    if result.huber:
        wild = (abs(residuals) > result.huber).any(axis=0)
        mark_wild(top, t[wild], result.y.real[wild], "beyond γ")
        bottom.axhspan(-result.huber, result.huber, color=MODEL, alpha=0.12, linewidth=0)
    label = "deviance residual" if result.noise == "poisson" else "residual" if sigma is None else "residual / σ"
    finish_residuals(bottom, "t" if single else "point", label)
    top.set(ylabel="y", **{f"{axis}scale": "log" for axis in log})
    if "y" in log and (result.y.real > 0).any():  # A band that nears zero must not stretch the axis.
        top.set_ylim(bottom=0.5 * result.y.real[result.y.real > 0].min())
    top.legend()
    return top.figure


def profiles(result: Any, level: float = 0.95) -> Any:
    """Each parameter's profile, beside the straight line that its standard error assumes."""
    names = [name for name in result.names if name not in result.fixed]
    columns, reach = min(len(names), 3), quantile(level, np.inf if result.absolute_sigma else result.dof)
    rows = -(-len(names) // columns)
    figure, grid = plt.subplots(
        rows, columns, sharey=True, squeeze=False, figsize=(3.2 * columns, 2.8 * rows), layout="constrained"
    )
    for ax, name in zip(grid.flat, names, strict=False):
        (values, tau, interval), value, error = result.profile(name, level), result[name], result.errors[name]
        near = np.isfinite(interval[(values > value).astype(int)]) | (abs(values - value) <= 10 * reach * error)
        ax.plot(values[near], tau[near], ".-", color=MODEL, label="profile")
        ax.plot(
            value + error * np.array([-reach, reach]), [-reach, reach], "--", color=DATA, linewidth=1, label="linear"
        )
        ax.axhspan(-reach, reach, color=MODEL, alpha=0.12, linewidth=0, label=f"{100 * level:g}%")
        ax.set(xlabel=name, title=f"[{interval[0]:.4g}, {interval[1]:.4g}]")
        ax.xaxis.set_major_locator(MaxNLocator(4))
    for ax in grid.flat[len(names) :]:
        ax.remove()
    grid[0, 0].set(ylabel="τ")
    grid[0, 0].legend()
    return figure


def periodogram(r: Any, level: float = 0.95, ax: Any = None) -> Any:
    """The normalized cumulative periodogram of residuals, with the limits within which noise stays."""
    found, ax = cumulative_periodogram(r, level), axes(ax)
    limits = np.clip([found.lower, found.upper], 0, 1)
    ax.fill_between(found.frequencies, *limits, color=MODEL, alpha=0.2, linewidth=0, label=f"{100 * level:g}% limits")
    ax.plot(found.frequencies, found.values, color=DATA, label="residuals")
    ax.set(xlabel="frequency, in cycles a point", ylabel="share of the power")
    ax.legend()
    return ax.figure
