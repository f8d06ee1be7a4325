"""The solvers' options: their names and defaults, and `immoptset`."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from immopt.base.inputs import is_empty, real_scalar, real_vector
from immopt.base.warnings import warn
from immopt.toolbox.driver.results import Struct
from immopt.toolbox.driver.structs import as_struct

_STOPS = {"tolg": 1e-4, "tolx": 1e-8, "maxeval": 100.0}
_LINE_SEARCH_METHOD = {"lambda": 0.01, **_STOPS, "maxeval": 0.0}

# In the order of the `opts` vector. A default of 0 depends on the problem, and the solver fills it in.
DEFAULTS: dict[str, dict[str, float]] = {
    "dampnewton": {"tau": 1e-3, **_STOPS},
    "linesearch": {"choice": 1.0, "cp1": 1e-3, "cp2": 0.99, "maxeval": 10.0, "amax": 10.0},
    "ucminf": {"Delta": 1.0, **_STOPS},
    "dogleg": {"Delta": 0.0, "tolg": 1e-4, "tolx": 1e-8, "tolr": 1e-6, "maxeval": 100.0},
    "marquardt": {"tau": 1e-3, **_STOPS},
    "smarquardt": {"tau": 1e-3, **_STOPS, "maxeval": 0.0, "relstep": 1e-7},
    "nonlinhuber": {"gamma": 0.0, "Htype": 0.0, "tau": 1e-3, **_STOPS},
    "mexpfit": {"const": 0.0, "tau": 1e-3, "tolg": 1e-6, "tolx": 1e-10, "maxeval": 100.0},
    "nonlinsys": {"Delta": 0.0, **_STOPS, "tolg": 1e-6, "relstep": 1e-6},
    "tmarquardt": {"factor": 100.0, "ftol": 1e-8, "xtol": 1e-8, "maxeval": 0.0},
    "gaussnewton": _LINE_SEARCH_METHOD,
    "lmarquardt": _LINE_SEARCH_METHOD,
}
_PLAIN = {float, int}
_SPELLING = {solver: {name.lower(): name for name in names} for solver, names in DEFAULTS.items()}
_LOOSEST = 1e-3  # Of a tolerance that can be told from data.
_LISTED = 5  # Of values that are ignored.


def _spelled(solver: str, name: Any, strict: bool) -> str | None:
    """An option's name as the manual spells it, or None for another solver's. `lambda_` stands for `lambda`."""
    lower = str(name).lower().removesuffix("_")
    if lower not in _SPELLING[solver] and (strict or not is_option(lower)):
        raise ValueError(f"{solver} has no option {name!r}; its options are {', '.join(DEFAULTS[solver])}")
    return _SPELLING[solver].get(lower)


def is_option(name: str) -> bool:
    """Whether any solver has an option of this name."""
    return any(name.lower() in names for names in _SPELLING.values())


def _given(solver: str, opts: Any, strict: bool = False) -> dict[str, float]:
    """The options that `opts` sets, by name."""
    names, kind = DEFAULTS[solver], type(opts)
    if kind is not dict and kind is not list:
        opts = [] if is_empty(opts) else as_struct(opts)
    if kind is dict or (kind is not list and isinstance(opts, (Struct, Mapping))):
        given = {}
        for key in opts:
            name, value = key if key in names else _spelled(solver, key, strict), opts[key]
            if name and (type(value) in _PLAIN or not is_empty(value)):
                given[name] = float(value) if type(value) in _PLAIN else real_scalar(value, f"{solver}: option {name}")
        return given
    plain = kind is list and _PLAIN.issuperset(map(type, opts))
    values = opts if plain else real_vector(opts, f"{solver}: opts").tolist()
    if len(values) > len(names):
        extra = values[len(names) :]
        ignored = extra if len(extra) <= _LISTED else f"{len(extra)} more values"
        warn(
            f"{solver} has {len(names)} options ({', '.join(names)}); ignored {ignored}. "
            "If these are data, write None for opts: the function's arguments come after it."
        )
    return dict(zip(names, values, strict=False))


def _looks_like_opts(values: Any, least: int) -> bool:
    """Whether this is a list of options, with tolerances in the second and third place."""
    is_list = isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1
    if not (is_list and least <= len(values) <= 5 and all(isinstance(value, numbers.Real) for value in values)):
        return False
    return all(0 <= value <= _LOOSEST for value in values[1:3]) and min(values) >= 0


def is_older_order(opts: Any, following: Any) -> bool:
    """Until 2002 the call was marquardt(fun, par, x0, opts). That puts x0 in the place of opts, and opts after it."""
    if following is None or not isinstance(opts, list | tuple | np.ndarray) or not _looks_like_opts(following, 4):
        return False
    has_limit = following[3] >= 1 and float(following[3]).is_integer() and min(following) > 0
    return has_limit and len(opts) > 0 and not _looks_like_opts(opts, 2)


def resolve(solver: str, opts: Any) -> list[float]:
    """The value of each of the solver's options, in order, with the defaults filled in."""
    values = DEFAULTS[solver].copy()
    if opts is not None:
        plain = type(opts) is dict and opts.keys() <= values.keys() and _PLAIN.issuperset(map(type, opts.values()))
        given = opts if plain else _given(solver, opts)
        if given.get("choice") == 0:
            values.update(choice=0.0, cp2=1e-3)
        for name, value in given.items():
            if value > 0 and (value < math.inf or name == "maxeval"):
                values[name] = value
    return list(values.values())


def immoptset(mlfun: Any, *pairs: Any, **keywords: Any) -> Struct:
    """The options of a solver, with defaults for those not given.

    Parameters
    ----------
    mlfun : str or function
        The solver, or its name.
    *pairs, **keywords
        Names and values. Case is ignored. The solver checks the values.

    Returns
    -------
    Struct
        A default that depends on the problem shows as 0.

    Examples
    --------
    >>> from immopt import immoptset
    >>> immoptset("marquardt", "Tau", 1e-6, maxeval=50)
        tau: 1e-06
       tolg: 0.0001
       tolx: 1e-08
    maxeval: 50.0
    """
    solver = str(getattr(mlfun, "__name__", mlfun)).lower()
    if solver not in DEFAULTS:
        raise ValueError(f"immoptset is not prepared for {solver}; it knows {', '.join(DEFAULTS)}")
    for name in pairs[::2]:
        if not isinstance(name, str):
            shown = f"{name:g}" if isinstance(name, numbers.Real) else repr(name)
            raise ValueError(f"The value {shown} is not assigned to an option")
    if len(pairs) % 2:
        raise ValueError(f"The option {pairs[-1]!r} has no value")
    given = dict(zip(pairs[::2], pairs[1::2], strict=True)) | keywords
    return Struct(**DEFAULTS[solver] | _given(solver, given, True))
