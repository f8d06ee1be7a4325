"""`optimset` and `optimoptions`, and what the solvers make of their options."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from immopt.base.inputs import is_empty
from immopt.toolbox.driver.results import Struct
from immopt.toolbox.driver.structs import as_struct

_LEAST_SQUARES = ("trust-region-reflective", "levenberg-marquardt", "interior-point")
_ALGORITHMS = {
    "lsqnonlin": _LEAST_SQUARES,
    "lsqcurvefit": _LEAST_SQUARES,
    "fsolve": ("trust-region-dogleg", "trust-region", *_LEAST_SQUARES[:2]),
    "fminunc": ("quasi-newton", "trust-region"),
    "fminsearch": (),
}
_DISPLAYS = ("off", "none", "final", "notify", "iter")


@dataclasses.dataclass
class Settings:
    """None leaves the choice to the solver."""

    step_tolerance: float | None = None
    tolerance: float | None = None
    most_iterations: float = math.inf
    most_evaluations: float = math.inf
    lowest: float = -1e20
    damping: float = 0.01
    has_jacobian: bool = False
    has_gradient: bool = False
    has_hessian: bool = False
    checks_derivatives: bool = False
    levenberg_marquardt: bool | None = None
    algorithm: str | None = None
    display: str | None = None
    watchers: tuple[Callable[..., Any], ...] = ()


def _number(value: Any) -> float:
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError("a number")
    return float(value)


def _size(value: Any) -> float:
    if not _number(value) >= 0:
        raise ValueError("a number from 0 up")
    return float(value)


def _switch(value: Any) -> bool:
    word = value.lower() if isinstance(value, str) else value
    if word not in ("on", "off", "objective", True, False):
        raise ValueError("'on', 'off', True or False")
    return word in ("on", "objective", True)


def _display(value: Any) -> str:
    word = str(value).lower().removesuffix("-detailed")
    if word not in _DISPLAYS:
        raise ValueError(f"one of {', '.join(_DISPLAYS)}")
    return word


def _algorithm(value: Any) -> str:
    """It may come in a list with the first damping."""
    word = str(value[0] if isinstance(value, list | tuple) else value).lower()
    known = dict.fromkeys(name for names in _ALGORITHMS.values() for name in names)
    if word not in known:
        raise ValueError(f"one of {', '.join(known)}")
    return word


def _functions(value: Any) -> tuple[Callable[..., Any], ...]:
    functions = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(map(callable, functions)):
        raise ValueError("a function, or a list of them")
    return functions


# For each option that has an effect: its names, the settings that it sets, and what reads its value.
_EFFECTS: list[tuple[str, str, Callable[[Any], Any]]] = [
    ("TolX StepTolerance", "step_tolerance", _size),
    ("TolFun FunctionTolerance OptimalityTolerance", "tolerance", _size),
    ("MaxIter MaxIterations", "most_iterations", _size),
    ("MaxFunEvals MaxFunctionEvaluations", "most_evaluations", _size),
    ("ObjectiveLimit", "lowest", _number),
    ("InitDamping", "damping", _size),
    ("Jacobian", "has_jacobian", _switch),
    ("GradObj", "has_gradient", _switch),
    ("SpecifyObjectiveGradient", "has_jacobian has_gradient", _switch),
    ("Hessian HessianFcn", "has_hessian", _switch),
    ("DerivativeCheck CheckGradients", "checks_derivatives", _switch),
    ("LevenbergMarquardt", "levenberg_marquardt", _switch),
    ("Algorithm", "algorithm", _algorithm),
    ("Display", "display", _display),
    ("OutputFcn", "watchers", _functions),
]
# These only tune MATLAB's steps.
_HARMLESS = """LargeScale TypicalX FinDiffType FiniteDifferenceType FinDiffRelStep FiniteDifferenceStepSize
DiffMaxChange HessUpdate HessianApproximation HessPattern JacobPattern ScaleProblem MaxPCGIter TolPCG PrecondBandWidth
SubproblemAlgorithm LineSearchType NonlEqnAlgorithm UseParallel Diagnostics FunValCheck TolCon ConstraintTolerance
DiffMinChange InitialHessType InitialHessMatrix""".split()
_MULTIPLY = "let the function return the matrix itself"
_REFUSED = {
    **dict.fromkeys(("PlotFcns", "PlotFcn"), "collect the iterates with an OutputFcn, and plot those"),
    **dict.fromkeys(("JacobMult", "JacobianMultiplyFcn", "HessMult", "HessianMultiplyFcn"), _MULTIPLY),
}
_MEANINGS = {name: (fields, read) for names, fields, read in _EFFECTS for name in names.split()}
_NAMES = (*_MEANINGS, *_HARMLESS, *_REFUSED)


def _spelled(caller: str, given: Any) -> str:
    """The option's name, of which this may be the beginning, in any letter case."""
    if not isinstance(given, str):
        raise ValueError(f"{caller}: {given!r} stands where the name of an option should")
    matches = [name for name in _NAMES if name.lower() == given.lower()]
    matches = matches or [name for name in _NAMES if name.lower().startswith(given.lower())]
    if not matches:
        raise ValueError(f"{caller}: there is no option {given!r}. Those with an effect are {', '.join(_MEANINGS)}")
    if len({_MEANINGS.get(name, name) for name in matches}) > 1:
        raise ValueError(f"{caller}: the option {given!r} could be {' or '.join(matches)}")
    return matches[0]


def _read(caller: str, name: str, value: Any) -> dict[str, Any]:
    """The settings that one option sets."""
    if name in _HARMLESS or is_empty(value) or (isinstance(value, str) and not value):
        return {}
    if name in _REFUSED:
        raise ValueError(f"{caller}: the option {name} is not supported; {_REFUSED[name]}")
    fields, read = _MEANINGS[name]
    try:
        return dict.fromkeys(fields.split(), read(value))
    except ValueError as error:
        raise ValueError(f"{caller}: the option {name} must be {error}, not {value!r}") from None


def is_options(value: Any) -> bool:
    return isinstance(as_struct(value), Struct | Mapping)


def _pairs(options: Any) -> list[tuple[str, Any]]:
    options = as_struct(options)
    return [(name, options[name]) for name in options]


def settings_of(solver: str, options: Any) -> Settings:
    if not (is_options(options) or is_empty(options)):
        raise TypeError(f"{solver}: options must come from optimset or optimoptions. Data go after them, or after None")
    found: dict[str, Any] = {}
    for name, value in _pairs(options) if is_options(options) else ():
        found |= _read(solver, _spelled(solver, name), value)
    settings = Settings(**found)
    if _ALGORITHMS[solver] and settings.algorithm not in (None, *_ALGORITHMS[solver]):
        raise ValueError(f"{solver}: the option Algorithm must be one of {', '.join(_ALGORITHMS[solver])}")
    return settings


def _collected(caller: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Struct:
    """From earlier options, and then names and values. The last to be given comes last, and so wins."""
    pairs = []
    while arguments and (is_options(arguments[0]) or is_empty(arguments[0])):
        pairs += _pairs(arguments[0]) if is_options(arguments[0]) else []
        arguments = arguments[1:]
    if len(arguments) % 2:
        raise ValueError(f"{caller}: the option {arguments[-1]!r} has no value")
    options: dict[str, Any] = {}
    for given, value in [*pairs, *zip(arguments[::2], arguments[1::2], strict=True), *keywords.items()]:
        name = _spelled(caller, given)
        _read(caller, name, value)
        options.pop(name, None)
        options[name] = value
    return Struct(**options)


def _solver_named(value: Any) -> str | None:
    name = getattr(value, "__name__", None) if callable(value) else value
    return name.lower() if isinstance(name, str) and name.lower() in _ALGORITHMS else None


def optimset(*arguments: Any, **keywords: Any) -> Struct:
    """Options for `lsqnonlin`, `lsqcurvefit`, `fsolve`, `fminunc` and `fminsearch`.

    Parameters
    ----------
    *arguments, **keywords
        Earlier options if they are to be amended, and then names and values. A name may be old or new, abbreviated,
        and in any letter case.

    Notes
    -----
    | Names | Meaning |
    |---|---|
    | TolFun, FunctionTolerance, OptimalityTolerance | the tolerance on the gradient, the equations or the simplex |
    | TolX, StepTolerance | the tolerance on x, for `fminsearch` and with LevenbergMarquardt |
    | MaxIter, MaxIterations, MaxFunEvals, MaxFunctionEvaluations | limits |
    | Jacobian, GradObj, SpecifyObjectiveGradient, Hessian, HessianFcn | the function returns these derivatives too |
    | DerivativeCheck, CheckGradients | compare them with differences first |
    | LevenbergMarquardt, InitDamping | on is `lmarquardt` and off is `gaussnewton`; the first λ |
    | Algorithm | it must be one of the solver's, and changes nothing |
    | Display, OutputFcn, ObjectiveLimit | as in MATLAB |

    Options that only tune MATLAB's own steps, such as TypicalX or LargeScale, are accepted and have no effect.
    PlotFcns, JacobMult and HessMult are refused.

    Examples
    --------
    >>> from immopt import optimset
    >>> optimset(optimset("tolx", 1e-9), "MaxFunEval", 500, display="off")
           TolX: 1e-09
    MaxFunEvals: 500
        Display: off
    """
    is_solver = bool(arguments) and _solver_named(arguments[0]) is not None
    return _collected("optimset", arguments[is_solver:], keywords)


def optimoptions(solver: Any, *arguments: Any, **keywords: Any) -> Struct:
    """As `optimset`, after the solver or its name. Earlier options may take the solver's place.

    Examples
    --------
    >>> from immopt import optimoptions
    >>> optimoptions("lsqnonlin", "Jacobian", "on", StepTolerance=1e-9)
         Jacobian: on
    StepTolerance: 1e-09
    """
    if is_options(solver):
        return _collected("optimoptions", (solver, *arguments), keywords)
    name = _solver_named(solver)
    if name is None:
        raise ValueError(f"optimoptions: the first argument must be one of {', '.join(_ALGORITHMS)}; not {solver!r}")
    options = _collected("optimoptions", arguments, keywords)
    settings_of(name, options)
    return options
