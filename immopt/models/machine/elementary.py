"""exp, log, powers, sin and cos of lanes, without branches or library calls.

Each is within two units in the last place, except that xʸ may add |y| of them, as the rounding of x does.

Adding and subtracting `_ROUND` rounds to a whole number, which is then also in the low bits of the sum.
"""

import math
from typing import Any

from immopt.compiler.jit import inner
from immopt.compiler.lanes import exponent_field, fma, low_bits_as_exponent, where

LARGEST_ANGLE = 1e5  # Beyond this, `sine` loses digits.

_ROUND = 1.5 * 2.0**52
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # The leading parts have trailing zeros, so
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)  # their multiples are exact.
_F = tuple(1.0 / math.factorial(k) for k in range(18))


@inner
def exp(x: Any) -> Any:
    """exp(x) = 2ᵏ·exp(r), with |r| ≤ ½ln 2 and Taylor's series for exp(r)."""
    vanishes = x < -746.0  # Computing an underflow would take a hundred cycles, in every point of a peak's tails.
    x = where(vanishes, 0.0, where(x > 710.0, 710.0, x))
    k = fma(x, 1.4426950408889634, _ROUND) - _ROUND
    r = fma(k, -_LN2[1], fma(k, -_LN2[0], x))
    r2 = r * r
    r4 = r2 * r2
    low = fma(r2, fma(r, _F[5], _F[4]), fma(r, _F[3], _F[2]))
    middle = fma(r2, fma(r, _F[9], _F[8]), fma(r, _F[7], _F[6]))
    high = fma(r2, fma(r, _F[13], _F[12]), fma(r, _F[11], _F[10]))
    series = 1.0 + fma(r2, fma(r4, fma(r4, high, middle), low), r)
    half = fma(k, 0.5, _ROUND + 1023.0)  # 2ᵏ in two halves, so that each is a normal number.
    value = series * low_bits_as_exponent(half) * low_bits_as_exponent(k + (_ROUND - half) + (_ROUND + 2046.0))
    return where(vanishes, 0.0, value)


@inner
def is_unusual(x: Any) -> Any:
    """Where x is negative, NaN or extreme, which `log` and `power` leave to the library."""
    return ~((x == 0.0) | (where(x < 1e300, x, 0.0) > 1e-300))


@inner
def _log_parts(x: Any) -> tuple[Any, Any]:
    """log x as an exact multiple of ln 2's leading part, and the rest.

    With x = 2ᵏ(1 + f) and u = f/(2 + f), log(1 + f) = 2·artanh u, and |u| < 0.172.
    """
    k = exponent_field(x * math.sqrt(2.0)) - 1023.0
    f = x * low_bits_as_exponent((_ROUND + 1023.0) - k) - 1.0
    u = f / (2.0 + f)
    z = u * u
    z2 = z * z
    even = fma(z2, fma(z2, fma(z2, fma(z2, 2 / 19, 2 / 15), 2 / 11), 2 / 7), 2 / 3)
    odd = fma(z2, fma(z2, fma(z2, fma(z2, 2 / 21, 2 / 17), 2 / 13), 2 / 9), 2 / 5)
    return k * _LN2[0], f + fma(u, fma(z2, odd, z * even) - f, k * _LN2[1])


@inner
def log(x: Any) -> Any:
    whole, rest = _log_parts(x)
    return where(x == 0.0, -math.inf, whole + rest)


@inner
def _halves(a: Any) -> tuple[Any, Any]:
    """Veltkamp's split into two parts so short that products of such parts are exact."""
    spread = a * (2.0**27 + 1.0)
    high = spread - (spread - a)
    return high, a - high


@inner
def power(x: Any, y: Any) -> Any:
    """xʸ = exp(y·log x), corrected for the rounding errors of that exponent. |y| < 1e300."""
    whole, rest = _log_parts(x)
    logarithm = whole + rest
    exponent = y * logarithm
    (y1, y2), (l1, l2) = _halves(y), _halves(logarithm)
    error = fma(y2, l1, fma(y, l2 + ((whole - logarithm) + rest), fma(y1, l1, -exponent)))
    value = exp(exponent) * (1.0 + where(abs(exponent) < 750.0, error, 0.0))
    return where(x == 0.0, where(y == 0.0, 1.0, where(y > 0.0, 0.0, math.inf)), value)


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
