"""What the pictures share."""

from typing import Any

import matplotlib.pyplot as plt

from immopt.compiler.jit import Array

DATA, MODEL, WILD = "0.25", "C0", "C3"


def axes(ax: Any) -> Any:
    return ax or plt.subplots(layout="constrained")[1]


def dots(ax: Any, t: Array, y: Array, label: str | None = None) -> None:
    ax.plot(t, y, "o", color=DATA, markersize=4 if y.size < 300 else 1.5, label=label, rasterized=y.size > 5000)


def mark_wild(ax: Any, t: Array, y: Array, label: str | None = None) -> None:
    ax.plot(t, y, "o", color=WILD, markerfacecolor="none", markersize=10, label=label)


def panels() -> tuple[Any, Any]:
    """Axes for data, above axes for their residuals."""
    top, bottom = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    return top, bottom


def finish_residuals(ax: Any, xlabel: str = "t", ylabel: str = "residual") -> None:
    ax.axhline(0, color=MODEL, linewidth=1)
    ax.set(xlabel=xlabel, ylabel=ylabel)
