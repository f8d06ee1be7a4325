"""The options of a fit that concern neither its parameters nor its noise."""

import math
import numbers
from typing import Any, NamedTuple

from immopt.base.calls import check_callable
from immopt.base.inputs import real_scalar


class Options(NamedTuple):
    jac: Any = None
    tol: float = 1e-8
    maxeval: float = math.inf
    search: bool | None = None


_DEFAULTS = Options()


def checked(name: str, jac: Any, tol: Any, maxeval: Any, search: Any) -> Options:
    if jac is maxeval is search is None and type(tol) is float and tol == _DEFAULTS.tol:
        return _DEFAULTS
    if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):  # SciPy's "find it yourself".
        jac = None
    if jac is not None:
        check_callable(f"{name}, jac", jac)
    if not 0 <= real_scalar(tol, "tol") < 1:
        raise ValueError(f"tol must be at least 0 and under 1, not {tol!r}")
    if maxeval is not None and not (isinstance(maxeval, numbers.Real) and float(maxeval) >= 1):
        raise ValueError(f"maxeval must be at least 1, not {maxeval!r}")
    if search not in (None, True, False):
        raise ValueError(f"search must be True, False or None, not {search!r}")
    return Options(jac, float(tol), math.inf if maxeval is None else min(float(maxeval), 1e300), search)


def check_workers(workers: Any) -> int | None:
    if workers is not None and not (isinstance(workers, numbers.Integral) and (int(workers) >= 1 or workers == -1)):
        raise ValueError(f"workers must be a whole number from 1 up, or None for all cores; not {workers!r}")
    if workers in (None, -1):
        return None
    return int(workers)
