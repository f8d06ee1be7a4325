"""Pictures of fits and iterations. Each function returns its Matplotlib figure, to show or to save."""

from immopt.plot.checks import residuals
from immopt.plot.diagnostics import contours, periodogram, profiles
from immopt.plot.fits import fit
from immopt.plot.toolbox import history, huber, linesearch, path, spline

__all__ = [
    "contours",
    "fit",
    "history",
    "huber",
    "linesearch",
    "path",
    "periodogram",
    "profiles",
    "residuals",
    "spline",
]
