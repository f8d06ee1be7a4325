"""Problems 1 to 21, a function each.

Every function takes x and the number of residuals m. It returns r, the Jacobian J, and a function
that gives Σ wᵢ∇²rᵢ for weights w; with w = r, that is what the Hessian has beyond JᵀJ.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from immopt.compiler.jit import Array
from immopt.files.datasets.catalog import BUNDLED

Residuals = tuple[Array, Array, Callable[[Array], Array]]


@functools.cache
def _data(name: str) -> Array:
    return np.loadtxt((BUNDLED / f"{name}.dat").read_text(encoding="utf-8").splitlines(), comments="%").T.copy()


def _curvature(n: int, entries: Callable[[], dict[tuple[int, int], Array]]) -> Callable[[Array], Array]:
    """Σ wᵢ∇²rᵢ, given the nonzero ∂²r/∂xⱼ∂xₖ for j ≤ k."""

    def weighted(w: Array) -> Array:
        H = np.zeros((n, n))
        for (j, k), second in entries().items():
            H[j, k] = H[k, j] = w @ second
        return H

    return weighted


def _columns(*columns: Array) -> Array:
    return np.array(columns).T


def _linear(A: Array, x: Array) -> Residuals:
    return A @ x - 1, A, _curvature(x.size, dict)


def linear_full_rank(x: Array, m: int) -> Residuals:
    return _linear(np.eye(m, x.size) - 2 / m, x)


def linear_rank_one(x: Array, m: int) -> Residuals:
    return _linear(np.outer(np.arange(1.0, m + 1), np.arange(1.0, x.size + 1)), x)


def linear_zero_border(x: Array, m: int) -> Residuals:
    return _linear(np.pad(np.outer(np.arange(1.0, m - 1), np.arange(2.0, x.size)), 1), x)


def rosenbrock(x: Array, m: int) -> Residuals:
    r = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    J = np.array([[-20 * x[0], 10], [-1, 0]])
    return r, J, _curvature(2, lambda: {(0, 0): np.array([-20, 0])})


def helical_valley(x: Array, m: int) -> Residuals:
    a, b, z = x
    turn = math.atan(b / a) / (2 * math.pi) + (0.5 if a < 0 else 0) if a else math.copysign(0.25, b)
    d, k = np.hypot(a, b), 50 / math.pi
    r = np.array([10 * (z - 10 * turn), 10 * (d - 1), z])
    J = np.array([[k * b / d**2, -k * a / d**2, 10], [10 * a / d, 10 * b / d, 0], [0, 0, 1]])
    second = {
        (0, 0): np.array([-2 * k * a * b / d**4, 10 * b * b / d**3, 0]),
        (0, 1): np.array([k * (a * a - b * b) / d**4, -10 * a * b / d**3, 0]),
        (1, 1): np.array([2 * k * a * b / d**4, 10 * a * a / d**3, 0]),
    }
    return r, J, _curvature(3, lambda: second)


def powell_singular(x: Array, m: int) -> Residuals:
    u, v = np.array([0.0, 1, -2, 0]), np.array([1.0, 0, 0, -1])
    p, q, root5, root10 = x[1] - 2 * x[2], x[0] - x[3], math.sqrt(5), math.sqrt(10)
    r = np.array([x[0] + 10 * x[1], root5 * (x[2] - x[3]), p**2, root10 * q**2])
    J = np.array([[1, 10, 0, 0], [0, 0, root5, -root5], 2 * p * u, 2 * root10 * q * v])
    return r, J, lambda w: 2 * w[2] * np.outer(u, u) + 2 * root10 * w[3] * np.outer(v, v)


def freudenstein_roth(x: Array, m: int) -> Residuals:
    a, b = x
    r = np.array([a - b * (2 - b * (5 - b)) - 13, a - b * (14 - b * (1 + b)) - 29])
    J = np.array([[1, -2 + b * (10 - 3 * b)], [1, -14 + b * (2 + 3 * b)]])
    return r, J, _curvature(2, lambda: {(1, 1): np.array([10 - 6 * b, 2 + 6 * b])})


def bard(x: Array, m: int) -> Residuals:
    u, y = _data("bard")
    v = 16 - u
    w = np.minimum(u, v)
    d = x[1] * v + x[2] * w
    J = _columns(-np.ones(m), u * v / d**2, u * w / d**2)
    c = -2 * u / d**3
    return (
        y - (x[0] + u / d),
        J,
        _curvature(3, lambda: {(1, 1): c * v * v, (1, 2): c * v * w, (2, 2): c * w * w}),
    )


def kowalik_osborne(x: Array, m: int) -> Residuals:
    u, y = _data("kowalik_osborne")
    d = u * (u + x[2]) + x[3]
    q = u * (u + x[1]) / d
    J = _columns(-q, -x[0] * u / d, x[0] * q * u / d, x[0] * q / d)

    def second() -> dict[tuple[int, int], Array]:
        b, c = x[0] * u / d**2, -2 * x[0] * q / d**2
        first_row = {(0, 1): -u / d, (0, 2): q * u / d, (0, 3): q / d}
        return first_row | {(1, 2): b * u, (1, 3): b, (2, 2): c * u * u, (2, 3): c * u, (3, 3): c}

    return y - x[0] * q, J, _curvature(4, second)


def _meyer(x: Array, t: Array, y: Array, gain: float, shift: float) -> Residuals:
    """r = x₁·exp(gain·x₂/(t + x₃) − shift) − y."""
    d = t + x[2]
    e = np.exp(gain * x[1] / d - shift)
    p, q = gain / d, -gain * x[1] / d**2  # The exponent's derivatives.
    v = x[0] * e

    def second() -> dict[tuple[int, int], Array]:
        first_row = {(0, 1): e * p, (0, 2): e * q}
        return first_row | {(1, 1): v * p * p, (1, 2): v * p * (q - 1 / d), (2, 2): v * q * (q - 2 / d)}

    return v - y, _columns(e, v * p, v * q), _curvature(3, second)


def meyer(x: Array, m: int) -> Residuals:
    t, y = _data("meyer")
    return _meyer(x, t, y, 1, 0)


def modified_meyer(x: Array, m: int) -> Residuals:
    t, y = _data("meyer")
    return _meyer(x, t / 100, y / 1000, 10, 13)


def watson(x: Array, m: int) -> Residuals:
    n = x.size
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(n)
    slopes = np.column_stack([np.zeros(29), powers[:, :-1] * np.arange(1, n)])
    p = powers @ x
    r = np.append(slopes @ x - p**2 - 1, [x[0], x[1] - x[0] ** 2 - 1])
    J = np.vstack([slopes - 2 * p[:, None] * powers, np.eye(2, n)])
    J[30, 0] = -2 * x[0]

    def curvature(w: Array) -> Array:
        H = -2 * (powers.T * w[:29]) @ powers
        H[0, 0] -= 2 * w[30]
        return H

    return r, J, curvature


def box(x: Array, m: int) -> Residuals:
    t = np.arange(1, m + 1) / 10
    a, b, c = np.exp(-x[0] * t), np.exp(-x[1] * t), np.exp(-t) - np.exp(-10 * t)
    J = _columns(-t * a, t * b, -c)
    return a - b - x[2] * c, J, _curvature(3, lambda: {(0, 0): t * t * a, (1, 1): -t * t * b})


def jennrich_sampson(x: Array, m: int) -> Residuals:
    i = np.arange(1.0, m + 1)
    a, b = np.exp(x[0] * i), np.exp(x[1] * i)
    J = _columns(-i * a, -i * b)
    return 2 + 2 * i - (a + b), J, _curvature(2, lambda: {(0, 0): -i * i * a, (1, 1): -i * i * b})


def brown_dennis(x: Array, m: int) -> Residuals:
    t = np.arange(1, m + 1) / 5
    s, two = np.sin(t), np.full(m, 2.0)
    a, b = x[0] + x[1] * t - np.exp(t), x[2] + x[3] * s - np.cos(t)
    J = 2 * _columns(a, a * t, b, b * s)
    second = {(0, 0): two, (0, 1): 2 * t, (1, 1): 2 * t * t, (2, 2): two, (2, 3): 2 * s, (3, 3): 2 * s * s}
    return a**2 + b**2, J, _curvature(4, lambda: second)


def chebyquad(x: Array, m: int) -> Residuals:
    n, z = x.size, 2 * x - 1
    T, dT, d2T = np.zeros((3, m + 1, n))  # The shifted polynomials, and their derivatives in x.
    T[0], T[1], dT[1] = 1, z, 2
    for i in range(1, m):
        T[i + 1] = 2 * z * T[i] - T[i - 1]
        dT[i + 1] = 4 * T[i] + 2 * z * dT[i] - dT[i - 1]
        d2T[i + 1] = 8 * dT[i] + 2 * z * d2T[i] - d2T[i - 1]
    r = T[1:].sum(axis=1) / n
    r[1::2] += 1 / (np.arange(2, m + 1, 2) ** 2 - 1)
    return r, dT[1:] / n, lambda w: np.diag(w @ d2T[1:] / n)


def brown_almost_linear(x: Array, m: int) -> Residuals:
    n = x.size
    identity = np.eye(n, dtype=bool)
    others = np.where(identity, 1.0, x)  # Row j lacks the factor x_j.
    r, J = x + x.sum() - (n + 1), identity + 1.0
    r[-1], J[-1] = x.prod() - 1, others.prod(axis=1)

    def curvature(w: Array) -> Array:
        pairs = np.array([np.where(identity, 1.0, row).prod(axis=1) for row in others])
        return w[-1] * np.where(identity, 0.0, pairs)

    return r, J, curvature


def osborne1(x: Array, m: int) -> Residuals:
    t, y = _data("osborne1")
    a, b = np.exp(-x[3] * t), np.exp(-x[4] * t)
    J = _columns(-np.ones(m), -a, -b, x[1] * t * a, x[2] * t * b)
    second = {(1, 3): t * a, (2, 4): t * b, (3, 3): -t * J[:, 3], (4, 4): -t * J[:, 4]}
    return y - (x[0] + x[1] * a + x[2] * b), J, _curvature(5, lambda: second)


def exponential_fit(x: Array, m: int) -> Residuals:
    t, y = _data("efit1")
    a, b = np.exp(x[0] * t), np.exp(x[1] * t)
    J = _columns(-x[2] * t * a, -x[3] * t * b, -a, -b)
    second = _curvature(4, lambda: {(0, 0): t * J[:, 0], (1, 1): t * J[:, 1], (0, 2): -t * a, (1, 3): -t * b})
    return y - (x[2] * a + x[3] * b), J, second


def _separated(problem: Callable[[Array, int], Residuals], linear: list[int], z: Array, m: int) -> Residuals:
    """`problem` as a function of z alone, its `linear` unknowns c being the least squares solution.

    Differentiating Fᵀr = 0, where F = ∂r/∂c, gives dc/dz, and the chain rule the rest.
    """
    x = np.zeros(z.size + len(linear))
    other = [j for j in range(x.size) if j not in linear]
    x[other] = z
    r, J, _ = problem(x, m)
    if not np.isfinite(J).all():
        return r * np.nan, J[:, other] * np.nan, lambda w: np.full((z.size, z.size), np.nan)
    inverse = np.linalg.pinv(J[:, linear])
    x[linear] = -inverse @ r
    r, J, full_curvature = problem(x, m)
    C = full_curvature(r)
    dx = np.zeros((x.size, z.size))
    dx[other] = np.eye(z.size)
    dx[linear] = -inverse @ (J[:, other] + inverse.T @ C[np.ix_(linear, other)])
    # The second derivatives of c are multiplied by Fᵀw, so this holds for w = r, which is all that is asked.
    return r, J @ dx, lambda w: dx.T @ C @ dx


def separated_exponential_fit(x: Array, m: int) -> Residuals:
    return _separated(exponential_fit, [2, 3], x, m)


def separated_meyer(x: Array, m: int) -> Residuals:
    return _separated(meyer, [0], x, m)
