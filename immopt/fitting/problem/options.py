"""The options of a fit that concern neither its parameters nor its noise."""

import math
import numbers
from typing import NamedTuple

from immopt.base.calls import check_callable
from immopt.base.inputs import real_scalar
from immopt.models.signatures import Function


class Options(NamedTuple):
    tol: float = 1e-8
    maxeval: float = math.inf
    search: bool | None = None
    max_seconds: float | None = None


_DEFAULTS = Options()


def checked(tol: float, maxeval: float | None, search: bool | None, max_seconds: float | None) -> Options:
    if maxeval is search is max_seconds is None and type(tol) is float and tol == _DEFAULTS.tol:
        return _DEFAULTS
    if not 0 <= real_scalar(tol, "tol") < 1:
        raise ValueError(f"tol must be at least 0 and under 1, not {tol!r}")
    if maxeval is not None and not (isinstance(maxeval, numbers.Real) and float(maxeval) >= 1):
        raise ValueError(f"maxeval must be at least 1, not {maxeval!r}")
    if search not in (None, True, False):
        raise ValueError(f"search must be True, False or None, not {search!r}")
    if max_seconds is not None:
        if isinstance(max_seconds, bool) or not (isinstance(max_seconds, numbers.Real) and float(max_seconds) > 0):
            raise ValueError(f"max_seconds must be a positive number, not {max_seconds!r}")
        max_seconds = float(max_seconds)
    return Options(
        float(tol),
        math.inf if maxeval is None else min(float(maxeval), 1e300),
        None if search is None else bool(search),
        max_seconds,
    )


def checked_jac(name: str, jac: Function | str | None) -> Function | None:
    if jac is None or (isinstance(jac, str) and jac in ("2-point", "3-point", "cs")):  # SciPy's "find it yourself".
        return None
    check_callable(f"{name}, jac", jac)
    return jac  # type: ignore[return-value]


def checked_workers(workers: int | None) -> int | None:
    if workers is None or (isinstance(workers, numbers.Integral) and workers == -1):
        return None
    if not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise ValueError(f"workers must be a whole number from 1 up, or None for all cores; not {workers!r}")
    return int(workers)
