"""exp, sin and cos of lanes, without branches or library calls. Each is within two units in the last place.

Adding and subtracting `_ROUND` rounds to a whole number, which is then also in the low bits of the sum.
"""

import math
from typing import Any

from immopt.core.jit import inner
from immopt.formulas.lanes import fma, low_bits_as_exponent, where

LARGEST_ANGLE = 1e5  # Beyond this, `sine` loses digits.

_ROUND = 1.5 * 2.0**52
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # The leading parts have trailing zeros, so
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)  # their multiples are exact.
_F = tuple(1.0 / math.factorial(k) for k in range(18))


@inner
def exp(x: Any) -> Any:
    """exp(x) = 2ᵏ·exp(r), with |r| ≤ ½ln 2 and Taylor's series for exp(r)."""
    x = where(x < -746.0, -746.0, where(x > 710.0, 710.0, x))
    k = fma(x, 1.4426950408889634, _ROUND) - _ROUND
    r = fma(k, -_LN2[1], fma(k, -_LN2[0], x))
    r2 = r * r
    r4 = r2 * r2
    low = fma(r2, fma(r, _F[5], _F[4]), fma(r, _F[3], _F[2]))
    middle = fma(r2, fma(r, _F[9], _F[8]), fma(r, _F[7], _F[6]))
    high = fma(r2, fma(r, _F[13], _F[12]), fma(r, _F[11], _F[10]))
    series = 1.0 + fma(r2, fma(r4, fma(r4, high, middle), low), r)
    half = fma(k, 0.5, _ROUND + 1023.0)  # 2ᵏ in two halves, so that each is a normal number.
    return series * low_bits_as_exponent(half) * low_bits_as_exponent(k + (_ROUND - half) + (_ROUND + 2046.0))


@inner
def sine(x: Any, quarters: float) -> Any:
    """sin(x + quarters·π/2), from the series for sin and cos within ±π/4."""
    k = fma(x, 0.6366197723675814, _ROUND) - _ROUND
    r = fma(k, -_HALF_PI[2], fma(k, -_HALF_PI[1], fma(k, -_HALF_PI[0], x)))
    z = r * r
    z2 = z * z
    odd = fma(z2, fma(z, _F[17], -_F[15]), fma(z, _F[13], -_F[11]))
    odd = fma(z2, fma(z2, odd, fma(z, _F[9], -_F[7])), fma(z, _F[5], -_F[3]))
    even = fma(z2, fma(z2, _F[16], fma(z, -_F[14], _F[12])), fma(z, -_F[10], _F[8]))
    even = fma(z2, even, fma(z, -_F[6], _F[4]))
    k = k + quarters
    quadrant = fma(fma(k - 1.5, 0.25, _ROUND) - _ROUND, -4.0, k)  # 0, 1, 2 or 3
    value = where(abs(quadrant - 2.0) == 1.0, 1.0 + fma(z2, even, -0.5 * z), fma(r * z, odd, r))
    return where(quadrant > 1.5, -value, value)
