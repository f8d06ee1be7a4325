"""Pictures for judging a fit: profiles, contours of the misfit, and the periodogram of the residuals."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from immopt.fitting.inference.profiles import surface
from immopt.fitting.inference.trends import cumulative_periodogram
from immopt.plot import style
from immopt.plot.style import DATA, MODEL, WILD, axes


def profiles(result: Any, level: float = 0.95, ax: Any = None, *, label: str | None = None) -> Any:
    """Each parameter's profile, beside the straight line that its standard error assumes.

    `ax` lists axes, one for each parameter that is not fixed.
    """
    names = [name for name in result.names if name not in result.fixed]
    if ax is None:
        columns = min(len(names), 3)
        rows = -(-len(names) // columns)
        grid = (
            style.figure(figsize=(3.2 * columns, 2.8 * rows))
            .subplots(rows, columns, sharey=True, squeeze=False)
            .ravel()
        )
        for spare in grid[len(names) :]:
            spare.remove()
    elif (grid := np.ravel(ax)).size != len(names):
        raise ValueError(f"ax must list {len(names)} axes, one for each of {', '.join(names)}")
    for ax, name in zip(grid, names, strict=False):
        (values, tau, interval), value, error = result.profile(name, level), result[name], result.errors[name]
        reach = result._solution.quantiles(level)[result._position(name)]
        near = np.isfinite(interval[(values > value).astype(int)]) | (abs(values - value) <= 10 * reach * error)
        ax.plot(values[near], tau[near], ".-", color=style.next_colour(ax), label=label or "profile", gid="fit")
        ax.plot(
            value + error * np.array([-reach, reach]), [-reach, reach], "--", color=DATA, linewidth=1, label="linear"
        )
        ax.axhspan(-reach, reach, color=MODEL, alpha=0.12, linewidth=0, label=f"{100 * level:g}%")
        ax.set(xlabel=name, title=f"[{interval[0]:.4g}, {interval[1]:.4g}]")
        ax.xaxis.set_major_locator(MaxNLocator(4))
    grid[0].set(ylabel="τ")
    style.legend(grid[0])
    return grid[0].figure


def contours(
    result: Any, first: str, second: str, levels: Any = (0.68, 0.95, 0.99), ax: Any = None, *, label: str | None = None
) -> Any:
    """The regions in which two parameters lie together, from the misfit with all others fitted again.

    Ellipses mean that the standard errors tell the whole story, and a banana that they do not.
    """
    across, up, chances = surface(result._solution, result._position(first), result._position(second), max(levels))
    ax = axes(ax)
    colour = style.next_colour(ax)
    lines = ax.contour(across, up, np.sqrt(-np.log1p(-chances)), np.sqrt(-np.log1p(-np.sort(levels))), colors=colour)
    ax.clabel(
        lines, fmt={height: f"{100 * level:g}%" for height, level in zip(lines.levels, sorted(levels), strict=True)}
    )
    ax.plot(result[first], result[second], "+", color=WILD, markersize=10, gid="fit")
    if label:
        ax.plot([], [], color=colour, label=label)
        style.legend(ax)
    ax.set(xlabel=first, ylabel=second)
    return ax.figure


def periodogram(r: Any, level: float = 0.95, ax: Any = None, *, label: str | None = None) -> Any:
    """The normalized cumulative periodogram of residuals, with the limits within which noise stays."""
    found, ax = cumulative_periodogram(r, level), axes(ax)
    limits = np.clip([found.lower, found.upper], 0, 1)
    ax.fill_between(found.frequencies, *limits, color=MODEL, alpha=0.2, linewidth=0, label=f"{100 * level:g}% limits")
    ax.plot(found.frequencies, found.values, color=style.next_colour(ax), label=label or "residuals", gid="fit")
    ax.set(xlabel="frequency, in cycles a point", ylabel="share of the power")
    style.legend(ax)
    return ax.figure
