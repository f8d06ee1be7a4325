"""Positive parameters of unknown size, which are stepped in their logarithms.

The step h of the linear model stands for the step h/x of the logarithm. So the Jacobian, the errors and all that the
user sees stay those of the plain values.
"""

import math

from numba.extending import register_jitable

from immopt.compiler.jit import inner
from immopt.fitting.engine.state import Step

_SPAN = 1e3  # Bounds that differ by this factor say that the size is unknown.


@register_jitable
def spans_decades(lower: float, upper: float) -> bool:
    return 0.0 < lower and 0.999 * _SPAN * lower <= upper < math.inf


@inner
def step_to(s: Step, j: int, value: float) -> float:
    """The step that takes parameter j to this value."""
    if s.logarithmic[j]:
        return s.x[j] * math.log(value / s.x[j])
    return value - s.x[j]


@inner
def after(s: Step, j: int, step: float) -> float:
    """The value of parameter j after this step."""
    if s.logarithmic[j]:
        return s.x[j] + s.x[j] * math.expm1(min(step / s.x[j], 700.0))
    return s.x[j] + step
