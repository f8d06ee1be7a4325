"""immopt: curve fitting and optimization, after Hans Bruun Nielsen's MATLAB toolbox immoptibox 2.2.

Start with `fit`. Each public name has its own help, with an example. What follows holds for all of the toolbox's
solvers, such as `marquardt` and `ucminf`.

Your function is called as ``fun(x, *args)`` with a 1-D float64 x, which it may keep or overwrite. It returns ``(r, J)``
for least squares, and ``(f, g)`` or ``(f, g, H)`` for minimization. Outputs that the solver does not need are ignored.
If it has a parameter named `nargout`, that receives the number that is wanted. If it is `@njit`, the whole iteration
runs compiled. Its exceptions reach the caller.

`opts` is a vector, a dict, a namespace, a struct from `loadmat`, or what `immoptset` returns. Names may be in any
letter case, and those of other solvers are passed over. An entry that is missing, zero, negative or NaN takes its
default. ``maxeval=inf`` means no limit, and any other infinite entry takes its default. None and [] both mean that
nothing is given.

The outputs unpack as a tuple, and they have names. `nargout` says how many you want, and 1 gives the first one alone.
When `perf` is among them, x holds the start and every accepted iterate in columns, and `perf` has a value for each.

`info` is a float64 vector whose entries have names.

| Entry | Meaning |
|---|---|
| `f` | the objective: ½‖r‖² for least squares |
| `ng` | ‖g‖∞, where g is the gradient: Jᵀr for least squares |
| `dx` | the length of the last step computed |
| `iterations` | accepted steps |
| `evaluations` | calls of the function, the one at x0 included |
| `stop` | the stop code |

These are the stop codes, unless a solver says otherwise.

| Code | Meaning |
|---|---|
| 1 | small gradient: ‖g‖∞ ≤ `tolg` |
| 2 | small step: ‖h‖ ≤ `tolx`·(`tolx` + ‖x‖) |
| 3 | `maxeval` is used up |
| −1 | x0 is not a finite real vector |
| −2 | r or f is complex, NaN or infinite |
| −3 | so is J, g or H |
| −4 | the dimensions do not match |
| −5 | overflow |

`info.message` gives the stop in words. `info.success` is true for a stop that means convergence, unless the solver's
own numbers show that x is no solution. That happens after a small step beside a large gradient, and a warning then says
what to try. `tolg` is absolute, so a problem in small units can stop at once. `tmarquardt` and `fit` do not depend on
units.
"""

import importlib
from typing import TYPE_CHECKING, Any

from immopt.stored import moved as _moved

__version__ = "1.1.0"

# Each name is imported when first used, so a program pays for the solvers it calls and no others.
_HOMES = {
    "read": "files.loading",
    "covariance": "fitting.of_solvers",
    "linfit": "fitting.linear",
    "autocorrelation_test": "fitting.inference.trends",
    "runs_test": "fitting.inference.trends",
    "cumulative_periodogram": "fitting.inference.trends",
    "compare": "fitting.results.comparison",
    "BatchResult": "fitting.results.batch_result",
    "FitResult": "fitting.results.fit_result",
    "ImmoptWarning": "base.warnings",
    "Spline": "toolbox.curves.spline",
    "checkgrad": "toolbox.checkgrad",
    "dampnewton": "toolbox.minimize.dampnewton",
    "differentiate": "toolbox.differentiate",
    "dogleg": "toolbox.leastsq.dogleg",
    "fit": "fitting.single",
    "fit_many": "fitting.many",
    "gaussnewton": "toolbox.leastsq.gaussnewton",
    "huberobj": "toolbox.huber.huberobj",
    "immoptset": "toolbox.driver.options",
    "levmarq": "toolbox.leastsq.levmarq",
    "linesearch": "toolbox.minimize.linesearch",
    "linhuber": "toolbox.huber.linhuber",
    "lmarquardt": "toolbox.leastsq.lmarquardt",
    "load": "files.loading",
    "marquardt": "toolbox.leastsq.marquardt",
    "mexpfit": "toolbox.curves.mexpfit",
    "nonlinhuber": "toolbox.huber.nonlinhuber",
    "nonlinsys": "toolbox.leastsq.nonlinsys",
    "odeint": "models.odes.odeint",
    "scipy_dampnewton": "toolbox.minimize.adapters",
    "scipy_ucminf": "toolbox.minimize.adapters",
    "smarquardt": "toolbox.leastsq.smarquardt",
    "splinedif": "toolbox.curves.spline",
    "splinefit": "toolbox.curves.splinefit",
    "splineval": "toolbox.curves.spline",
    "terms": "models.terms",
    "tmarquardt": "toolbox.leastsq.tmarquardt",
    "ucminf": "toolbox.minimize.ucminf",
    "uctpget": "toolbox.problems.uctp",
    "uctpval": "toolbox.problems.uctp",
    "fit_peaks": "fitting.spectra",
    "gaussian": "models.shapes",
    "lorentzian": "models.shapes",
    "pseudo_voigt": "models.shapes",
    "voigt": "models.shapes",
    "emg": "models.shapes",
    "lsqnonlin": "matlab.least_squares",
    "lsqcurvefit": "matlab.least_squares",
    "fsolve": "matlab.least_squares",
    "fminunc": "matlab.minimize",
    "fminsearch": "matlab.minimize",
    "optimset": "matlab.options",
    "optimoptions": "matlab.options",
    "polynomial": "models.bases",
    "spline": "models.bases",
    "rank_models": "fitting.results.ranking",
}
if not TYPE_CHECKING:  # Editors cannot read a computed list. Without one they take the imports below.
    __all__ = [*_HOMES, "plot"]
_moved.install()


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
    return sorted([*_HOMES, "plot", "__version__"])


if TYPE_CHECKING:
    from immopt import plot as plot
    from immopt.base.warnings import ImmoptWarning as ImmoptWarning
    from immopt.files.loading import load as load
    from immopt.files.loading import read as read
    from immopt.fitting.inference.trends import autocorrelation_test as autocorrelation_test
    from immopt.fitting.inference.trends import cumulative_periodogram as cumulative_periodogram
    from immopt.fitting.inference.trends import runs_test as runs_test
    from immopt.fitting.linear import linfit as linfit
    from immopt.fitting.many import fit_many as fit_many
    from immopt.fitting.of_solvers import covariance as covariance
    from immopt.fitting.results.batch_result import BatchResult as BatchResult
    from immopt.fitting.results.comparison import compare as compare
    from immopt.fitting.results.fit_result import FitResult as FitResult
    from immopt.fitting.results.ranking import rank_models as rank_models
    from immopt.fitting.single import fit as fit
    from immopt.fitting.spectra import fit_peaks as fit_peaks
    from immopt.matlab.least_squares import fsolve as fsolve
    from immopt.matlab.least_squares import lsqcurvefit as lsqcurvefit
    from immopt.matlab.least_squares import lsqnonlin as lsqnonlin
    from immopt.matlab.minimize import fminsearch as fminsearch
    from immopt.matlab.minimize import fminunc as fminunc
    from immopt.matlab.options import optimoptions as optimoptions
    from immopt.matlab.options import optimset as optimset
    from immopt.models.bases import polynomial as polynomial
    from immopt.models.bases import spline as spline
    from immopt.models.odes.odeint import odeint as odeint
    from immopt.models.shapes import emg as emg
    from immopt.models.shapes import gaussian as gaussian
    from immopt.models.shapes import lorentzian as lorentzian
    from immopt.models.shapes import pseudo_voigt as pseudo_voigt
    from immopt.models.shapes import voigt as voigt
    from immopt.models.terms import terms as terms
    from immopt.toolbox.checkgrad import checkgrad as checkgrad
    from immopt.toolbox.curves.mexpfit import mexpfit as mexpfit
    from immopt.toolbox.curves.spline import Spline as Spline
    from immopt.toolbox.curves.spline import splinedif as splinedif
    from immopt.toolbox.curves.spline import splineval as splineval
    from immopt.toolbox.curves.splinefit import splinefit as splinefit
    from immopt.toolbox.differentiate import differentiate as differentiate
    from immopt.toolbox.driver.options import immoptset as immoptset
    from immopt.toolbox.huber.huberobj import huberobj as huberobj
    from immopt.toolbox.huber.linhuber import linhuber as linhuber
    from immopt.toolbox.huber.nonlinhuber import nonlinhuber as nonlinhuber
    from immopt.toolbox.leastsq.dogleg import dogleg as dogleg
    from immopt.toolbox.leastsq.gaussnewton import gaussnewton as gaussnewton
    from immopt.toolbox.leastsq.levmarq import levmarq as levmarq
    from immopt.toolbox.leastsq.lmarquardt import lmarquardt as lmarquardt
    from immopt.toolbox.leastsq.marquardt import marquardt as marquardt
    from immopt.toolbox.leastsq.nonlinsys import nonlinsys as nonlinsys
    from immopt.toolbox.leastsq.smarquardt import smarquardt as smarquardt
    from immopt.toolbox.leastsq.tmarquardt import tmarquardt as tmarquardt
    from immopt.toolbox.minimize.adapters import scipy_dampnewton as scipy_dampnewton
    from immopt.toolbox.minimize.adapters import scipy_ucminf as scipy_ucminf
    from immopt.toolbox.minimize.dampnewton import dampnewton as dampnewton
    from immopt.toolbox.minimize.linesearch import linesearch as linesearch
    from immopt.toolbox.minimize.ucminf import ucminf as ucminf
    from immopt.toolbox.problems.uctp import uctpget as uctpget
    from immopt.toolbox.problems.uctp import uctpval as uctpval
