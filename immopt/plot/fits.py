"""Pictures of a fit and of its residuals."""

import textwrap
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from immopt.base.inputs import finite_vector
from immopt.compiler.jit import Array
from immopt.fitting.inference.batch import solution as solution_in
from immopt.fitting.inference.placement import place
from immopt.fitting.inference.solution import Solution
from immopt.fitting.results.batch_result import BatchResult
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.joint_result import JointResult
from immopt.fitting.results.peak_result import PeakResult
from immopt.plot.style import (
    DATA,
    MODEL,
    WILD,
    dots,
    figure,
    finish_residuals,
    legend,
    limit_to_data,
    mark_wild,
    next_colour,
    panels,
    set_scales,
)

_GRID, _MOST_CURVES = 400, 48


class _Look(NamedTuple):
    """What the user has asked for."""

    level: float
    log: str
    label: str
    span: Array | None


def _grid(result: Any, t: Array, log: str) -> Any:
    """Fine values of t for the model, or None if it gives the fitted curve at the data's t only."""
    size = max(_GRID, min(t.size, 10 * _GRID))
    grid = np.linspace(t.min(), t.max(), size)
    if "x" in log and t.max() > 0:
        grid = np.geomspace(t[t > 0].min(), t.max(), size)
        grid[0] = t.min()
    grid = grid.reshape([size if length > 1 else 1 for length in result.t.shape])
    try:
        result._solution.for_refits()
        return None if place(result._solution, grid).is_interpolated or result.predict(grid).size != size else grid
    except (ValueError, IndexError):
        return None


def _draw_peaks(ax: Any, result: PeakResult, t: Array) -> None:
    """Each stands on the background, in a colour of its own."""
    peaks = result.components(t)
    background = result.predict(t) - peaks.sum(axis=0)
    ax.plot(t, background, color="0.4", lw=1, ls="--", label="background")
    for k, peak in enumerate(peaks):
        ax.fill_between(t, background, background + peak, color=f"C{1 + k % 9}", alpha=0.3, lw=0.8, label="peaks")


def _draw_curve(ax: Any, result: Any, t: Array, look: _Look, colour: str) -> None:
    """The model with its bands."""
    level = look.level
    where = _grid(result, t if look.span is None else look.span, look.log)
    at, order = (t, np.argsort(t)) if where is None else (where.reshape(-1), slice(None))
    ax.plot(at[order], result.predict(where).reshape(-1)[order], color=colour, label=look.label, zorder=3, gid="fit")
    if isinstance(result, PeakResult):
        _draw_peaks(ax, result, at[order])
    elif result._solution.problem.model.has_terms:
        for term in result.components(where):
            ax.plot(at[order], term.reshape(-1)[order], color=colour, lw=0.8, ls="--", label="terms")
    bands = [("confidence", result.confidence_band, 0.35)]
    if result.sigma is None and result.sigma_t is None and (result.trials is None or not np.ptp(result.trials)):
        bands.append(("prediction", result.prediction_band, 0.12))
    for name, band, alpha in bands if result._solution.has_errors else ():
        lower, upper = (edge.reshape(-1)[order] for edge in band(where, level))
        ax.fill_between(at[order], lower, upper, color=colour, alpha=alpha, lw=0, label=f"{100 * level:g}% {name}")


def _draw_error_bars(ax: Any, solution: Solution, t: Array) -> None:
    """Of the noise's own size, also where sigma gave only its proportions."""
    if (bars := solution.noise.error_bars(solution)) is not None:
        ax.errorbar(t, solution.readings, bars, fmt="none", ecolor="0.6", elinewidth=1)
    if solution.sigma_t is not None and solution.variance < np.inf:
        across = solution.noise.scale(solution) * solution.at_kept(solution.sigma_t)
        ax.errorbar(t, solution.readings, xerr=across, fmt="none", ecolor="0.6", elinewidth=1)


def _mark_censored(ax: Any, t: Array, y: Array, solution: Solution) -> None:
    """A triangle points to where the truth is."""
    sides = solution.noise.censoring(solution)
    for side, marker, label in ((-1, "v", "below the limit"), (1, "^", "above the limit")):
        if (own := sides == side).any() and t.shape == y.shape:
            ax.plot(t[own], y[own], marker, color=WILD, markerfacecolor="white", markersize=7, label=label)


def _is_implicit(result: Any) -> bool:
    return result.sigma_t is not None and np.shape(result.t)[:-1] == (2,) and not np.ptp(result.y)


def _draw_implicit(ax: Any, result: Any, colour: str, label: str) -> None:
    """The points in their plane, and the curve on which the model has the value y."""
    margin = 0.15 * np.ptp(result.t, axis=1)
    across, up = np.meshgrid(*map(np.linspace, result.t.min(axis=1) - margin, result.t.max(axis=1) + margin, [200] * 2))
    values = result.predict(np.array([across.ravel(), up.ravel()])).reshape(up.shape)
    ax.contour(across, up, values, result.y[:1], colors=colour)
    dots(ax, result.t[0], result.t[1], "data")
    ax.plot([], [], color=colour, label=label, gid="fit")
    ax.set(xlabel="t[0]", ylabel="t[1]")
    ax.set_aspect("equal", "datalim")


def _draw_parts(ax: Any, t: Array, solution: Solution, label: str) -> None:
    """For complex data, or points in their order."""
    order, y, fitted = np.argsort(t), solution.readings, solution.fitted
    parts = ((", real", np.real), (", imaginary", np.imag)) if np.iscomplexobj(y) else (("", np.real),)
    for k, (name, part) in enumerate(parts):
        ax.plot(t, part(y), "o", color=f"C{k}", markersize=3, alpha=0.6, label=f"data{name}")
        ax.plot(t[order], part(fitted)[order], color=f"C{k}", linewidth=1, label=f"{label}{name}")


def _draw_outputs(top: Any, bottom: Any, result: Any) -> None:
    """Several outputs over one t."""
    solution, axis = result._solution, result._solution.output_axis
    places = np.indices(solution.problem.y_shape).reshape(2, -1)[:, solution.kept]
    grid = np.linspace(solution.t.min(), solution.t.max(), _GRID)
    try:
        solution.for_refits()
        where = None if place(solution, grid).is_interpolated else grid
        curves = None if where is None else np.moveaxis(result.predict(grid), axis, 0).reshape(-1, _GRID)
    except (ValueError, IndexError):
        curves = None
    for k in range(solution.problem.y_shape[axis]):
        own = np.flatnonzero(places[axis] == k)
        t = solution.t[places[1 - axis, own]]
        dots(top, t, solution.readings[own], f"output {k}", f"C{k}")
        line = (np.sort(t), solution.fitted[own][np.argsort(t)]) if curves is None else (grid, curves[k])
        top.plot(*line, color=f"C{k}")
        if bottom:
            dots(bottom, t, solution.weighted_residuals[own], colour=f"C{k}")


def _predictor(result: Any) -> Array | None:
    t = result.t
    return t.reshape(-1) if type(t) is np.ndarray and t.size == result.y.size > 1 and np.isrealobj(t) else None


def _draw(top: Any, bottom: Any, result: Any, look: _Look) -> None:
    solution, m, colour, single = result._solution, result.y.size, next_colour(top), _predictor(result)
    t, y = np.arange(m) if single is None else single, solution.readings
    residuals = result.weighted_residuals.reshape(-1, m)
    has_outputs = solution.output_axis is not None and np.isrealobj(y)
    top.set(ylabel=top.get_ylabel() or ("y" if result.trials is None else "y / trials"))
    if _is_implicit(result):
        _draw_implicit(top, result, colour, look.label)
    elif has_outputs:
        _draw_outputs(top, bottom, result)
        t = solution.t
    elif single is not None and np.isrealobj(y):
        if m < 300:
            _draw_error_bars(top, solution, t)
        dots(top, t, y, "data", DATA if bottom else colour)
        _draw_curve(top, result, t, look, colour)
    else:
        _draw_parts(top, t, solution, look.label)
    if result.huber and not has_outputs:
        wild = (abs(residuals) > result.huber).any(axis=0)
        mark_wild(top, t[wild], y.real[wild], "beyond γ")
    _mark_censored(top, t, y.real, solution)
    across = "t" if single is not None or has_outputs else "point"
    if bottom:
        for k, row in enumerate(() if has_outputs else residuals):
            dots(bottom, t, row, colour=f"C{k}" if len(residuals) > 1 else DATA)
        if result.huber:
            bottom.axhspan(-result.huber, result.huber, color=MODEL, alpha=0.12, linewidth=0)
        finish_residuals(
            bottom, across, solution.noise.residual or ("residual" if result.sigma is None else "residual / σ")
        )
    elif not top.get_xlabel():
        top.set_xlabel(across)
    if not result.success:
        top.set_title(
            textwrap.fill(f"The fit failed. {result.message}", 75), color=WILD, fontsize="small", parse_math=False
        )
    set_scales(top, look.log, t if look.span is None else np.append(t, look.span))
    if not _is_implicit(result):
        limit_to_data(top)
    legend(top)


def _draw_batch(top: Any, bottom: Any, batch: BatchResult, look: _Look) -> None:
    source, shape = batch._asked(), batch.stop.shape
    fitted, names = np.flatnonzero(~np.isnan(source.rows["rss"])), batch._labelled().along(shape)
    if not fitted.size:
        raise ValueError("no curve of this batch has a fit")
    chosen, points = fitted[np.unique(np.linspace(0, fitted.size - 1, _MOST_CURVES).astype(int))], []
    for number, k in enumerate(chosen):
        result, colour = (
            FitResult(solution_in(source, k)),
            plt.get_cmap("tab20" if chosen.size > 10 else "tab10")(number % 20),
        )
        label = ", ".join(str(own[at]) for own, at in zip(names, np.unravel_index(k, shape), strict=True))
        y = result._solution.readings.real
        predictor = _predictor(result)
        grid = None if predictor is None else _grid(result, predictor if look.span is None else look.span, look.log)
        t = np.arange(y.size, dtype=float) if predictor is None else predictor
        dots(top, t, y, label.replace("$", r"\$") + " (failed)" * (not result.success), colour)
        line = (np.sort(t), result._solution.fitted[np.argsort(t)]) if grid is None else (grid, result.predict(grid))
        top.plot(line[0], line[1].real, color=colour, linestyle="-" if result.success else ":")
        if bottom:
            dots(bottom, t, result.weighted_residuals[: y.size], colour=colour)
        points.append(t)
    if bottom:
        finish_residuals(
            bottom, "t", source.problem.noise.residual or ("residual" if result.sigma is None else "residual / σ")
        )
    top.set(ylabel="y", title="" if chosen.size == batch.stop.size else f"{chosen.size} of {batch.stop.size:,} curves")
    set_scales(top, look.log, np.hstack(points))
    limit_to_data(top)
    if chosen.size <= 20:
        top.legend(
            loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", title=look.label if look.label != "fit" else None
        )


def fit(
    result: Any, level: float = 0.95, *, log: str = "", ax: Any = None, label: str | None = None, span: Any = None
) -> Any:
    """The data, the fitted curve and its bands, above the residuals. It also takes a batch, or a joint fit.

    With several predictors the points are drawn in their order, and complex data as two parts. `log` names the
    logarithmic axes: "x", "y" or "xy". Given `ax`, it draws there, without the residuals; for a joint fit that may be a
    list. `label` names the curve in the legend, and `span` is the first and last t at which it is drawn.
    """
    if log not in ("", "x", "y", "xy"):
        raise ValueError(f"log must be 'x', 'y' or 'xy', not {log!r}")
    if not isinstance(result, FitResult | BatchResult):
        advice = "; use its own plot(t)" * (type(result).__name__ == "LinearFit")
        raise TypeError(f"plot.fit takes a result of fit or fit_many, not a {type(result).__name__}{advice}")
    ends = None if span is None else finite_vector(span, "span")
    if ends is not None and (ends.size != 2 or ends[0] == ends[1]):
        raise ValueError(f"span must be the first and the last t of the curve, not {span!r}")
    look = _Look(level, log, "fit" if label is None else str(label), ends)
    if isinstance(result, JointResult):
        sets = result.sets
        if ax is None:
            grid = figure(figsize=(4.2 * len(sets), 4.4)).subplots(
                2, len(sets), sharex="col", height_ratios=(3, 1), squeeze=False
            )
        for k, part in enumerate(sets):
            top, bottom = grid[:, k] if ax is None else (np.resize(np.ravel(ax), len(sets))[k], None)
            top.set_title(f"set {k}" if bottom else top.get_title())
            _draw(top, bottom, part, look)
        return top.figure
    top, bottom = (ax, None) if ax is not None else panels(isinstance(result, BatchResult) or not _is_implicit(result))
    if isinstance(result, BatchResult):
        _draw_batch(top, bottom, result, look)
    else:
        _draw(top, bottom, result, look)
    return top.figure
