"""Pictures of a fit and of its residuals."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from immopt.compiler.jit import Array
from immopt.fitting.results.placement import place
from immopt.fitting.results.quantiles import quantile
from immopt.fitting.results.solution import Solution
from immopt.fitting.results.trends import cumulative_periodogram
from immopt.plot.style import DATA, MODEL, axes, dots, finish_residuals, mark_wild, panels, set_scales

_GRID = 400


def _grid(result: Any, t: Array, log: str) -> Any:
    """Fine values of t for the model, or None if it gives the fitted curve at the data's t only."""
    grid = np.linspace(t.min(), t.max(), _GRID)
    if "x" in log and t.max() > 0:
        grid = np.geomspace(t[t > 0].min(), t.max(), _GRID)
        grid[0] = t.min()
    grid = grid.reshape([_GRID if size > 1 else 1 for size in result.t.shape])
    try:
        result._solution.problem()
        return None if place(result._solution, grid).is_interpolated or result.predict(grid).size != _GRID else grid
    except (ValueError, IndexError):
        return None


def _draw_curve(ax: Any, result: Any, t: Array, level: float, log: str, colour: str) -> None:
    """The model with its bands."""
    where = _grid(result, t, log)
    at, order = (t, np.argsort(t)) if where is None else (where.reshape(-1), slice(None))
    ax.plot(at[order], result.predict(where).reshape(-1)[order], color=colour, label="fit", zorder=3)
    bands = [("confidence", result.confidence_band, 0.35)]
    if result.sigma is None and result.sigma_t is None and (result.trials is None or not np.ptp(result.trials)):
        bands.append(("prediction", result.prediction_band, 0.12))
    for name, band, alpha in bands if result.stop > 0 and (result.dof or result.absolute_sigma) else ():
        lower, upper = (edge.reshape(-1)[order] for edge in band(where, level))
        ax.fill_between(at[order], lower, upper, color=colour, alpha=alpha, lw=0, label=f"{100 * level:g}% {name}")


def _draw_error_bars(ax: Any, solution: Solution, t: Array) -> None:
    """Of the noise's own size, also where sigma gave only its proportions."""
    if (bars := solution.noise.error_bars(solution)) is not None:
        ax.errorbar(t, solution.readings, bars, fmt="none", ecolor="0.6", elinewidth=1)
    if solution.sigma_t is not None and solution.variance < np.inf:
        across = solution.noise.scale(solution) * solution.at_kept(solution.sigma_t)
        ax.errorbar(t, solution.readings, xerr=across, fmt="none", ecolor="0.6", elinewidth=1)


def _is_implicit(result: Any) -> bool:
    return result.sigma_t is not None and np.shape(result.t)[:-1] == (2,) and not np.ptp(result.y)


def _draw_implicit(ax: Any, result: Any, colour: str) -> None:
    """The points in their plane, and the curve on which the model has the value y."""
    margin = 0.15 * np.ptp(result.t, axis=1)
    across, up = np.meshgrid(*map(np.linspace, result.t.min(axis=1) - margin, result.t.max(axis=1) + margin, [200] * 2))
    values = result.predict(np.array([across.ravel(), up.ravel()])).reshape(up.shape)
    ax.contour(across, up, values, result.y[:1], colors=colour)
    dots(ax, *result.t, "data")
    ax.plot([], [], color=colour, label="fit")
    ax.set(xlabel="t[0]", ylabel="t[1]")
    ax.set_aspect("equal", "datalim")


def _draw_parts(ax: Any, t: Array, solution: Solution) -> None:
    """For complex data, or points in their order."""
    order, y, fitted = np.argsort(t), solution.readings, solution.fitted
    parts = ((", real", np.real), (", imaginary", np.imag)) if np.iscomplexobj(y) else (("", np.real),)
    for k, (name, part) in enumerate(parts):
        ax.plot(t, part(y), "o", color=f"C{k}", markersize=3, alpha=0.6, label=f"data{name}")
        ax.plot(t[order], part(fitted)[order], color=f"C{k}", linewidth=1, label=f"fit{name}")


def fit(result: Any, level: float = 0.95, *, log: str = "") -> Any:
    """The data, the fitted curve and its bands, above the residuals.

    With several predictors the points are drawn in their order, and complex data as two parts. `log` names the
    logarithmic axes: "x", "y" or "xy".
    """
    if log not in ("", "x", "y", "xy"):
        raise ValueError(f"log must be 'x', 'y' or 'xy', not {log!r}")
    solution, m, colour = result._solution, result.y.size, MODEL
    top, bottom = panels(not _is_implicit(result))
    single = type(result.t) is np.ndarray and result.t.size == m > 1 and np.isrealobj(result.t)
    t, y = result.t.reshape(-1) if single else np.arange(m), solution.readings
    residuals = result.weighted_residuals.reshape(-1, m)
    top.set(ylabel="y" if result.trials is None else "y / trials")
    if _is_implicit(result):
        _draw_implicit(top, result, colour)
    elif single and np.isrealobj(y):
        if m < 300:
            _draw_error_bars(top, solution, t)
        dots(top, t, y, "data")
        _draw_curve(top, result, t, level, log, colour)
    else:
        _draw_parts(top, t, solution)
    for k, row in enumerate(residuals):
        dots(bottom, t, row, colour=f"C{k}" if len(residuals) > 1 else DATA)
    if result.huber:
        wild = (abs(residuals) > result.huber).any(axis=0)
        mark_wild(top, t[wild], y.real[wild], "beyond γ")
        bottom.axhspan(-result.huber, result.huber, color=MODEL, alpha=0.12, linewidth=0)
    label = solution.noise.residual or ("residual" if result.sigma is None else "residual / σ")
    finish_residuals(bottom, "t" if single else "point", label)
    set_scales(top, log, t, y.real)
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
