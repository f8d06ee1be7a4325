"""The problems that `solvers.py` times. Each gives immopt's call and its peer's, on equal terms.

A call returns its answer and its number of evaluations. SciPy gets analytic derivatives wherever immopt
does, as a separate function so that it never pays for a Jacobian that it does not want.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from families import opaque
from scipy import optimize
from scipy.interpolate import make_lsq_spline

import immopt

Call = Callable[[], tuple[Any, Any]]
Pair = tuple[Call, Call]


def _x(result: Any) -> tuple[Any, Any]:
    if not result.info.success:
        raise SystemExit(result.info.message)
    return result.x, result.info.evaluations


def _scipy(result: Any) -> tuple[Any, Any]:
    return result.x, f"{result.nfev} + {result.njev}" if result.get("njev") else result.nfev


class Decay(NamedTuple):
    """Two exponentials, with n = 4."""

    t: Any
    y: Any
    x0: Any

    @classmethod
    def of(cls, m: int) -> "Decay":
        t = np.linspace(0, 4, m)
        y = 3 * np.exp(-4 * t) + np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.01, m)
        return cls(t, y, np.array([2.0, 3.0, 2.0, 1.0]))


def residuals(x: Any, t: Any, y: Any) -> Any:
    return x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t) - y


def jacobian(x: Any, t: Any, y: Any) -> Any:
    a, b = np.exp(-x[1] * t), np.exp(-x[3] * t)
    return np.column_stack((a, -x[0] * t * a, b, -x[2] * t * b))


def both(x: Any, t: Any, y: Any) -> Any:
    a, b = np.exp(-x[1] * t), np.exp(-x[3] * t)
    return x[0] * a + x[2] * b - y, np.column_stack((a, -x[0] * t * a, b, -x[2] * t * b))


def differentiated() -> Pair:
    t, y, x0 = Decay.of(40)
    automatic = immopt.differentiate(residuals)
    return lambda: _x(immopt.marquardt(automatic, x0, [], t, y)), lambda: _x(immopt.marquardt(both, x0, [], t, y))


@numba.njit
def both_compiled(x: Any, t: Any, y: Any) -> Any:
    r, J = np.empty(t.size), np.empty((t.size, 4))
    for i in range(t.size):
        a, b = np.exp(-x[1] * t[i]), np.exp(-x[3] * t[i])
        r[i] = x[0] * a + x[2] * b - y[i]
        J[i, 0], J[i, 1], J[i, 2], J[i, 3] = a, -x[0] * t[i] * a, b, -x[2] * t[i] * b
    return r, J


def _least_squares(p: Decay, **keywords: Any) -> Call:
    return lambda: _scipy(optimize.least_squares(residuals, p.x0, args=(p.t, p.y), **keywords))


def _leastsq(r: Any, J: Any, x0: Any, *args: Any) -> Call:
    """Timed without `full_output`, which costs it a matrix inverse; the counts come from one run with."""

    @functools.cache
    def counts() -> str:
        info = optimize.leastsq(r, x0, args, J, full_output=True)[2]
        return f"{info['nfev']} + {info['njev']}"

    return lambda: (optimize.leastsq(r, x0, args, J)[0], counts())


def small(solver: str, fun: Any, peer: str) -> Pair:
    p = Decay.of(40)
    opts, method = {"tolg": 1e-7} if solver != "tmarquardt" else None, getattr(immopt, solver)
    theirs = (
        _leastsq(residuals, jacobian, p.x0, p.t, p.y)
        if peer == "leastsq"
        else _least_squares(p, jac=jacobian, method=peer)
    )
    return lambda: _x(method(fun, p.x0, opts, p.t, p.y)), theirs


def in_a_loop(count: int) -> Pair:
    """`marquardt` called from compiled code, for each of so many curves."""
    p, opts = Decay.of(40), np.array([1e-3, 1e-7])

    @numba.njit
    def loop(x0: Any, t: Any, y: Any) -> Any:
        for _ in range(count):
            x, info = immopt.marquardt(both_compiled, x0, opts, t, y)
        return x, int(info[5])

    theirs = _least_squares(p, jac=jacobian, method="lm")
    return lambda: loop(p.x0, p.t, p.y), lambda: [theirs() for _ in range(count)][-1]


def tall(m: int) -> Pair:
    p = Decay.of(m)
    opts = {"tolg": 1e-9 * m}
    return lambda: _x(immopt.marquardt(both_compiled, p.x0, opts, p.t, p.y)), _leastsq(
        residuals, jacobian, p.x0, p.t, p.y
    )


def dense(m: int, n: int) -> Pair:
    random = np.random.default_rng(0)
    A, x0 = random.normal(size=(m, n)) / np.sqrt(n), np.zeros(n)
    y = np.tanh(A @ random.normal(size=n)) + random.normal(0, 0.01, m)

    def r(x: Any) -> Any:
        return np.tanh(A @ x) - y

    def J(x: Any) -> Any:
        return A / np.cosh(A @ x)[:, None] ** 2

    return (
        lambda: _x(immopt.marquardt(lambda x: (r(x), J(x)), x0, {"tolg": 1e-6})),
        lambda: _scipy(optimize.least_squares(r, x0, J)),
    )


def secant() -> Pair:
    p = Decay.of(40)
    return lambda: _x(immopt.smarquardt(residuals, p.x0, {"tolg": 1e-7}, None, p.t, p.y)), _least_squares(
        p, method="lm"
    )


def chain(x: Any) -> Any:
    """Rosenbrock's function in n unknowns, and its gradient."""
    u, v, g = x[1:] - x[:-1] ** 2, 1 - x[:-1], np.zeros(x.size)
    g[:-1] = -400 * x[:-1] * u - 2 * v
    g[1:] += 200 * u
    return 100 * (u @ u) + v @ v, g


@numba.njit
def chain_compiled(x: Any) -> Any:
    f, g = 0.0, np.zeros(x.size)
    for j in range(x.size - 1):
        u, v = x[j + 1] - x[j] ** 2, 1 - x[j]
        f += 100 * u * u + v * v
        g[j] -= 400 * x[j] * u + 2 * v
        g[j + 1] += 200 * u
    return f, g


def bfgs(fun: Any, x0: Any, theirs: Any = chain) -> Pair:
    def peer() -> tuple[Any, Any]:
        result = optimize.minimize(theirs, x0, jac=True, method="BFGS")
        return result.x, result.nfev

    return lambda: _x(immopt.ucminf(fun, x0, {"tolg": 1e-5, "maxeval": 1e5})), peer


def wide(n: int) -> Pair:
    """A convex function whose curvatures span two decades."""
    weights = np.geomspace(1, 100, n)

    def fun(x: Any) -> Any:
        d, u = x - 1, np.diff(x)
        g = weights * d + d**3
        g[1:] += u
        g[:-1] -= u
        return (weights @ d**2 + u @ u) / 2 + np.sum(d**4) / 4, g

    return bfgs(fun, np.cos(np.arange(n)), fun)


def newton() -> Pair:
    x0 = np.full(5, 0.5)
    return (
        lambda: _x(immopt.dampnewton(lambda x: (*chain(x), optimize.rosen_hess(x)), x0, {"tolg": 1e-6})),
        lambda: _scipy(
            optimize.minimize(chain, x0, jac=True, hess=optimize.rosen_hess, method="trust-exact", tol=1e-6)
        ),
    )


def equations(probes: str) -> Pair:
    def broyden_tridiagonal(x: Any) -> Any:
        r = (3 - 2 * x) * x + 1
        r[1:] -= x[:-1]
        r[:-1] -= 2 * x[1:]
        return r

    x0 = -np.ones(10)
    return (
        lambda: _x(immopt.nonlinsys(broyden_tridiagonal, x0, {"tolg": 1e-7}, probes=probes)),
        lambda: _scipy(optimize.root(broyden_tridiagonal, x0, method="hybr")),
    )


def spline(m: int, method: str = "qr") -> Pair:
    random = np.random.default_rng(0)
    t, knots = np.sort(random.uniform(0, 10, m)), np.linspace(0, 10, 101)
    y = np.sin(t) + random.normal(0, 0.1, m)
    table, padded = np.column_stack([t, y]), np.pad(knots, 3, mode="edge")
    return lambda: (immopt.splinefit(table, knots).c, "–"), lambda: (
        make_lsq_spline(t, y, padded, method=method).c,
        "–",
    )


def linear_huber(m: int) -> Pair:
    random = np.random.default_rng(0)
    A = random.normal(size=(m, 10))
    b = A @ np.arange(1.0, 11) + random.normal(0, 0.1, m) + (random.random(m) < 0.05) * random.normal(3, 5, m)

    def ours() -> tuple[Any, Any]:
        x, info = immopt.linhuber(A, b, None, None, 0.15)
        return x, int(info.pf[2]) + 1

    def peer() -> tuple[Any, Any]:
        start = np.linalg.lstsq(A, b, rcond=None)[0]  # Where linhuber starts too.
        return _scipy(optimize.least_squares(lambda x: A @ x - b, start, lambda x: A, loss="huber", f_scale=0.15))

    return ours, peer


def nonlinear_huber() -> Pair:
    p = Decay.of(40)
    p.y[[5, 17, 30]] += 0.3
    return (
        lambda: _x(immopt.nonlinhuber(both, p.x0, {"gamma": 0.015, "tolg": 1e-6}, p.t, p.y)),
        _least_squares(p, jac=jacobian, loss="huber", f_scale=0.015),
    )


def exponentials() -> Pair:
    p = Decay.of(40)
    table = np.column_stack([p.t, p.y])

    def ours() -> tuple[Any, Any]:
        z, c, info = immopt.mexpfit(table, [3, 1], {"tolg": 1e-8})
        return [c[0], z[0], c[1], z[1]], info.its[1]

    return ours, _leastsq(residuals, jacobian, p.x0, p.t, p.y)


def fitting(peer: str, traced: bool) -> Pair:
    import lmfit

    def model(t: Any, a: Any, k: Any, b: Any, q: Any) -> Any:
        return a * np.exp(-k * t) + b * np.exp(-q * t)

    p, wrapped = Decay.of(40), lmfit.Model(model)
    given, start = (
        model if traced else opaque(model),
        wrapped.make_params(a=2, k=3, b=2, q=1),
    )
    calls = optimize.curve_fit(model, p.t, p.y, p.x0, full_output=True)[2]["nfev"]

    def ours() -> tuple[Any, Any]:
        result = immopt.fit(given, p.t, p.y, p.x0)
        return result.params, result.evaluations

    def theirs() -> tuple[Any, Any]:
        if peer == "curve_fit":
            return optimize.curve_fit(model, p.t, p.y, p.x0)[0], calls
        result = wrapped.fit(p.y, start, t=p.t)
        return list(result.best_values.values()), result.nfev

    return ours, theirs
