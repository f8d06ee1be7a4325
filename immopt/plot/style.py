"""What the pictures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from immopt.compiler.jit import Array

DATA, MODEL, WILD = "0.25", "C0", "C3"
_ROOM = 0.35  # Of the span of the data, what the axis may add at each end.


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every figure that is still open. So being shown closes this one."""

    def _repr_mimebundle_(self, **unused: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def figure(**keywords: Any) -> Any:
    return plt.figure(layout="constrained", FigureClass=_ShownOnce, **keywords)


def next_colour(ax: Any) -> str:
    """Each fit that is drawn into the same axes gets its own."""
    return f"C{sum(line.get_gid() == 'fit' for line in ax.lines)}"


def axes(ax: Any) -> Any:
    return ax or figure().subplots()


def dots(ax: Any, t: Array, y: Array, label: str | None = None, colour: Any = DATA) -> None:
    size = 4 if y.size < 300 else 1.5
    ax.plot(t, y, "o", color=colour, markersize=size, label=label, rasterized=y.size > 5000, gid="data")


def mark_wild(ax: Any, t: Array, y: Array, label: str | None = None) -> None:
    ax.plot(t, y, "o", color=WILD, markerfacecolor="none", markersize=10, label=label)


def panels(aligned: bool = True) -> tuple[Any, Any]:
    """Axes for data, above axes for their residuals."""
    top, bottom = figure().subplots(2, sharex=aligned, height_ratios=(3, 1))
    return top, bottom


def finish_residuals(ax: Any, xlabel: str = "t", ylabel: str = "residual") -> None:
    ax.axhline(0, color=MODEL, linewidth=1)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def legend(ax: Any) -> None:
    """Each label once. A user's text stays text, unless it is a formula between two $."""
    handles, labels = ax.get_legend_handles_labels()
    shown = ax.legend([handles[labels.index(label)] for label in dict.fromkeys(labels)], dict.fromkeys(labels))
    for text in shown.get_texts():
        try:
            if "$" in text.get_text():
                MathTextParser("path").parse(text.get_text())
        except ValueError:
            text.set_parse_math(False)


def limit_to_data(ax: Any) -> None:
    """The data and the fitted curves set the axis of y. A band may widen it a little, and a term not at all."""
    shown = np.concatenate(
        [np.ravel(line.get_ydata()) for line in ax.lines if line.get_gid() in ("data", "fit")] + [[]]
    )
    is_log = ax.get_yscale() == "log"
    shown = shown[np.isfinite(shown) & (shown > 0 if is_log else True)]
    if not (shown.size and np.ptp(shown)):
        return
    if is_log:
        ax.set_ylim(0.5 * shown.min(), 2 * shown.max(), auto=None)
        return
    ax.autoscale_view()
    low, high = ax.get_ylim()
    room = _ROOM * np.ptp(shown)
    ax.set_ylim(max(low, shown.min() - room), min(high, shown.max() + room), auto=None)


def set_scales(ax: Any, log: str, t: Array) -> None:
    """A logarithmic axis of t has a short linear piece if there are points at 0, such as controls without a dose."""
    if "x" in log and np.nanmin(t) == 0 < np.nanmax(t):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(t[t > 0].min())), linscale=0.5)
        ax.set_xlim(left=-0.3 * ax.xaxis.get_transform().linthresh, right=1.5 * np.nanmax(t))
    elif "x" in log:
        ax.set_xscale("log")
    if "y" in log:
        ax.set_yscale("log")
