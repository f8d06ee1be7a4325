"""The options of a fit, checked against each other."""

import math
import numbers
from typing import Any, NamedTuple

from immopt.base.calls import check_callable
from immopt.base.inputs import real_scalar


class Options(NamedTuple):
    jac: Any = None
    gamma: float = math.inf  # Huber's threshold; 0 to have it chosen.
    tol: float = 1e-8
    maxeval: float = math.inf
    absolute_sigma: bool = False
    poisson: bool = False
    search: bool | None = None


def _gamma(huber: Any) -> float:
    if huber is None or (isinstance(huber, str) and huber == "auto"):
        return math.inf if huber is None else 0.0
    if isinstance(huber, bool | str) or not (gamma := real_scalar(huber, "huber")) > 0:
        raise ValueError(f"huber must be a positive threshold for the weighted residuals, or 'auto'; not {huber!r}")
    return gamma


def checked(name: str, jac: Any, huber: Any, tol: Any, maxeval: Any, absolute: Any, noise: Any, search: Any) -> Options:
    if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):  # SciPy's "find it yourself".
        jac = None
    if jac is not None:
        check_callable(f"{name}, jac", jac)
    if not 0 <= real_scalar(tol, "tol") < 1:
        raise ValueError(f"tol must be at least 0 and under 1, not {tol!r}")
    if maxeval is not None and not (isinstance(maxeval, numbers.Real) and float(maxeval) >= 1):
        raise ValueError(f"maxeval must be at least 1, not {maxeval!r}")
    if not (noise is None or (isinstance(noise, str) and noise in ("normal", "poisson"))):
        raise ValueError(f"noise must be 'normal' or 'poisson', not {noise!r}")
    if search not in (None, True, False):
        raise ValueError(f"search must be True, False or None, not {search!r}")
    poisson, limit = noise == "poisson", math.inf if maxeval is None else min(float(maxeval), 1e300)
    return Options(jac, _gamma(huber), float(tol), limit, bool(absolute) or poisson, poisson, search)


# What cannot be had together.
_CLASHES = {
    "noise='poisson'": ("sigma", "sigma_t", "huber", "complex data", "a covariance matrix as sigma"),
    "sigma_t": ("huber", "complex data", "a covariance matrix as sigma"),
    "shared": ("huber",),
}


def check_combination(present: dict[str, Any]) -> None:
    for feature, others in _CLASHES.items():
        for other in others if present[feature] else ():
            if present[other]:
                raise ValueError(f"{feature} cannot be combined with {other}")
