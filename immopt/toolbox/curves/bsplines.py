"""Cubic B-splines. `knots` has both end knots four times, so interval i is knots[i + 3] to knots[i + 4]."""

import numpy as np

from immopt.compiler.jit import Array, allocating, inner, kernel


@inner
def tabulate(knots: Array, i: int, t: Array, w: Array, out: Array) -> None:
    """out[k] = w times B-spline i + k at t, for the four that live on interval i. Cox and de Boor's rule."""
    k1, k2, k3, k4, k5, k6 = (
        knots[i + 1],
        knots[i + 2],
        knots[i + 3],
        knots[i + 4],
        knots[i + 5],
        knots[i + 6],
    )
    over34, over24, over35 = 1.0 / (k4 - k3), 1.0 / (k4 - k2), 1.0 / (k5 - k3)
    over14, over25, over36 = 1.0 / (k4 - k1), 1.0 / (k5 - k2), 1.0 / (k6 - k3)
    b0, b1, b2, b3 = out[0], out[1], out[2], out[3]
    for p in range(t.size):
        x = t[p]
        falling, rising = w[p] * ((k4 - x) * over34) * over24, w[p] * ((x - k3) * over34) * over35
        left = (k4 - x) * falling * over14
        middle = ((x - k2) * falling + (k5 - x) * rising) * over25
        right = (x - k3) * rising * over36
        b0[p] = (k4 - x) * left
        b1[p] = (x - k1) * left + (k5 - x) * middle
        b2[p] = (x - k2) * middle + (k6 - x) * right
        b3[p] = (x - k3) * right


@allocating
def _taylor(knots: Array, i: int, c: Array, x: float, out: Array) -> None:
    """s, s′, s″/2 and s‴/6 at x of the piece on interval i, whose four coefficients are c."""
    for order in range(4):
        d = [c[0], c[1], c[2], c[3]]
        for level in range(1, 4):  # The first `order` levels differentiate, and the rest evaluate.
            for k in range(3, level - 1, -1):
                low, high = knots[i + k], knots[i + k + 4 - level]
                if level <= order:
                    d[k] = (4 - level) / level * (d[k] - d[k - 1]) / (high - low)
                else:
                    d[k] = ((high - x) * d[k - 1] + (x - low) * d[k]) / (high - low)
        out[order] = d[3]


@kernel
def piecewise(knots: Array, c: Array, pp: Array) -> None:
    """Fill a row of `pp` for each distinct knot: the knot, and the Taylor coefficients to its right."""
    row, last = 0, c.size - 4
    for i in range(last + 1):
        if knots[i + 4] > knots[i + 3]:
            pp[row, 0] = knots[i + 3]
            _taylor(knots, i, c[i:], knots[i + 3], pp[row][1:])
            row += 1
    pp[row, 0] = knots[-1]
    _taylor(knots, last, c[last:], knots[-1], pp[row][1:])
    pp[row, 4] = 0.0


def end_derivatives(knots: Array) -> Array:
    """The 3 × 3 matrix that takes the first three coefficients to s, s′ and s″ at the first knot.

    With the knots reversed, it does the same for the last three, counted from the end.
    """
    near, far = knots[4] - knots[0], knots[5] - knots[0]
    first, second = np.array([-3, 3, 0]) / near, np.array([0, -3, 3]) / far
    return np.array([[1, 0, 0], first, 2 * (second - first) / near])
