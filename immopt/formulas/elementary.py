"""exp, sin and cos of whole vectors, without branches or library calls, so that they run four at a time.

Each is within about one unit in the last place. Adding and subtracting `_ROUND` rounds to a whole number,
which can then also be read from the low bits of the sum.
"""

import math

import numpy as np

from immopt.core.jit import Array, inner

_ROUND = 1.5 * 2.0**52
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # The leading parts have trailing zeros, so
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)  # their multiples are exact.
_F = tuple(1.0 / math.factorial(k) for k in range(18))
_LARGEST_ANGLE = 1e5


@inner
def exp(a: Array, out: Array) -> None:
    """exp(x) = 2ᵏ·exp(r), with |r| ≤ ½ln 2 and Taylor's series for exp(r)."""
    for i in range(out.size):
        x = -746.0 if a[i] < -746.0 else 710.0 if a[i] > 710.0 else a[i]
        shifted = x * 1.4426950408889634 + _ROUND
        k = shifted - _ROUND
        r = (x - k * _LN2[0]) - k * _LN2[1]
        r2 = r * r
        r4 = r2 * r2
        low = (_F[2] + r * _F[3]) + r2 * (_F[4] + r * _F[5])
        middle = (_F[6] + r * _F[7]) + r2 * (_F[8] + r * _F[9])
        high = (_F[10] + r * _F[11]) + r2 * (_F[12] + r * _F[13])
        power = (np.float64(shifted).view(np.int64) + 2046) & 4095  # In two halves, each a normal number.
        first, second = np.int64((power >> 1) << 52), np.int64((power - (power >> 1)) << 52)
        series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
        out[i] = series * first.view(np.float64) * second.view(np.float64)


@inner
def sine(a: Array, quarters: int, out: Array) -> None:
    """sin(x + quarters·π/2), from the series for sin and cos within ±π/4."""
    far = 0
    for i in range(out.size):
        shifted = a[i] * 0.6366197723675814 + _ROUND
        k = shifted - _ROUND
        r = ((a[i] - k * _HALF_PI[0]) - k * _HALF_PI[1]) - k * _HALF_PI[2]
        z = r * r
        z2 = z * z
        odd = (z * _F[5] - _F[3]) + z2 * (
            (z * _F[9] - _F[7]) + z2 * ((z * _F[13] - _F[11]) + z2 * (z * _F[17] - _F[15]))
        )
        even = (_F[4] - z * _F[6]) + z2 * ((_F[8] - z * _F[10]) + z2 * ((_F[12] - z * _F[14]) + z2 * _F[16]))
        quadrant = np.float64(shifted).view(np.int64) + quarters
        value = 1.0 - (0.5 * z - z2 * even) if quadrant & 1 else r + r * z * odd
        out[i] = -value if quadrant & 2 else value
        far += abs(a[i]) > _LARGEST_ANGLE
    for i in range(out.size if far else 0):
        if abs(a[i]) > _LARGEST_ANGLE:
            out[i] = np.cos(a[i]) if quarters else np.sin(a[i])
