"""The picture of a linear fit."""

from typing import Any

import numpy as np

from immopt.base.inputs import finite_vector
from immopt.fitting.results.linear_fit import LinearFit
from immopt.plot.style import DATA, dots, finish_residuals, legend, limit_to_data, next_colour, panels


def linear_fit(result: LinearFit, t: Any, level: float, ax: Any, label: str | None) -> Any:
    _, b, sigma = result.data()
    is_weighted = bool((sigma != 1).any())
    t = np.arange(b.size) if t is None else finite_vector(t, "t")
    if t.size != b.size:
        raise ValueError(f"t has {t.size} entries, but there are {b.size} points")
    top, bottom = (ax, None) if ax else panels()
    order, colour = np.argsort(t), next_colour(top)
    if is_weighted and result.norm == 2 and b.size < 300 and result._deviation() < np.inf:
        top.errorbar(
            t, b, np.broadcast_to(result._deviation() * sigma, b.shape), fmt="none", ecolor="0.6", elinewidth=1
        )
    dots(top, t, b, "data", DATA if bottom else colour)
    top.plot(t[order], result.predict()[order], color=colour, label=label or "fit", gid="fit")
    if result.norm < np.inf:
        lower, upper = result.confidence_band(level=level)
        name = f"{100 * level:g}% confidence"
        top.fill_between(t[order], lower[order], upper[order], color=colour, alpha=0.25, linewidth=0, label=name)
    limit_to_data(top)
    legend(top)
    if bottom:
        dots(bottom, t, result.weighted_residuals)
        top.set(ylabel="b")
        finish_residuals(bottom, "t", "residual / σ" if is_weighted else "residual")
    return top.figure
