"""immopt: curve fitting and optimization, after Hans Bruun Nielsen's MATLAB toolbox immoptibox 2.2."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

# Each name is imported when first used, so a program pays for the solvers it calls and no others.
_HOMES = {
    "read": "files.loading",
    "covariance": "interface.linear",
    "linfit": "interface.linear",
    "autocorrelation_test": "inference.trends",
    "runs_test": "inference.trends",
    "cumulative_periodogram": "inference.trends",
    "compare": "interface.comparison",
    "BatchResult": "interface.batch_result",
    "FitResult": "interface.result",
    "ImmoptWarning": "core.results",
    "Spline": "curves.spline",
    "checkgrad": "auxiliary.checkgrad",
    "dampnewton": "minimize.dampnewton",
    "dogleg": "leastsq.dogleg",
    "fit": "interface.single",
    "fit_many": "interface.many",
    "gaussnewton": "leastsq.gaussnewton",
    "huberobj": "huber.huberobj",
    "immoptset": "core.options",
    "levmarq": "leastsq.levmarq",
    "linesearch": "minimize.linesearch",
    "linhuber": "huber.linhuber",
    "lmarquardt": "leastsq.lmarquardt",
    "load": "files.loading",
    "marquardt": "leastsq.marquardt",
    "mexpfit": "curves.mexpfit",
    "nonlinhuber": "huber.nonlinhuber",
    "nonlinsys": "leastsq.nonlinsys",
    "scipy_dampnewton": "minimize.adapters",
    "scipy_ucminf": "minimize.adapters",
    "smarquardt": "leastsq.smarquardt",
    "splinedif": "curves.spline",
    "splinefit": "curves.splinefit",
    "splineval": "curves.spline",
    "tmarquardt": "leastsq.tmarquardt",
    "ucminf": "minimize.ucminf",
    "uctpget": "problems.uctp",
    "uctpval": "problems.uctp",
}
__all__ = [*_HOMES, "plot"]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("immopt.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'immopt' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"immopt.{_HOMES[name]}"), name)
    return value


def _restore(kind: str, version: int, data: Any) -> Any:
    """The one name of the package that a stored result refers to."""
    return importlib.import_module("immopt.stored.kinds").restore(kind, version, data)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


if TYPE_CHECKING:
    from immopt import plot as plot
    from immopt.auxiliary.checkgrad import checkgrad as checkgrad
    from immopt.core.options import immoptset as immoptset
    from immopt.core.results import ImmoptWarning as ImmoptWarning
    from immopt.curves.mexpfit import mexpfit as mexpfit
    from immopt.curves.spline import Spline as Spline
    from immopt.curves.spline import splinedif as splinedif
    from immopt.curves.spline import splineval as splineval
    from immopt.curves.splinefit import splinefit as splinefit
    from immopt.files.loading import load as load
    from immopt.files.loading import read as read
    from immopt.huber.huberobj import huberobj as huberobj
    from immopt.huber.linhuber import linhuber as linhuber
    from immopt.huber.nonlinhuber import nonlinhuber as nonlinhuber
    from immopt.inference.trends import autocorrelation_test as autocorrelation_test
    from immopt.inference.trends import cumulative_periodogram as cumulative_periodogram
    from immopt.inference.trends import runs_test as runs_test
    from immopt.interface.batch_result import BatchResult as BatchResult
    from immopt.interface.comparison import compare as compare
    from immopt.interface.linear import covariance as covariance
    from immopt.interface.linear import linfit as linfit
    from immopt.interface.many import fit_many as fit_many
    from immopt.interface.result import FitResult as FitResult
    from immopt.interface.single import fit as fit
    from immopt.leastsq.dogleg import dogleg as dogleg
    from immopt.leastsq.gaussnewton import gaussnewton as gaussnewton
    from immopt.leastsq.levmarq import levmarq as levmarq
    from immopt.leastsq.lmarquardt import lmarquardt as lmarquardt
    from immopt.leastsq.marquardt import marquardt as marquardt
    from immopt.leastsq.nonlinsys import nonlinsys as nonlinsys
    from immopt.leastsq.smarquardt import smarquardt as smarquardt
    from immopt.leastsq.tmarquardt import tmarquardt as tmarquardt
    from immopt.minimize.adapters import scipy_dampnewton as scipy_dampnewton
    from immopt.minimize.adapters import scipy_ucminf as scipy_ucminf
    from immopt.minimize.dampnewton import dampnewton as dampnewton
    from immopt.minimize.linesearch import linesearch as linesearch
    from immopt.minimize.ucminf import ucminf as ucminf
    from immopt.problems.uctp import uctpget as uctpget
    from immopt.problems.uctp import uctpval as uctpval
