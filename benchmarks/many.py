"""`fit_many` against a `curve_fit` loop and compiled MINPACK, and its growth with the number of curves.

usage: python benchmarks/many.py

It needs the extra `benchmark`, and Debian's libcminpack-dev. Only the last column has a Jacobian, and all run
with their default tolerances. MINPACK's lmdif runs on as many threads as `fit_many`, with the model compiled
into a residual that allocates nothing.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from families import opaque
from scipy.optimize import curve_fit
from timing import footprint, print_footprint, race, shown, versions

import immopt

THREADS = os.cpu_count() or 1
CURVES, LOOPED = 40_000, 400


def decay(t: Any, a: Any, k: Any, c: Any) -> Any:
    return a * np.exp(-k * t) + c


def peak(t: Any, a: Any, centre: Any, width: Any, c: Any) -> Any:
    return a * np.exp(-0.5 * ((t - centre) / width) ** 2) + c


def ringing(t: Any, a: Any, k: Any, omega: Any, phase: Any, c: Any) -> Any:
    return a * np.exp(-k * t) * np.sin(omega * t + phase) + c


def stretched(t: Any, a: Any, tau: Any, beta: Any) -> Any:
    return a * np.exp(-((t / tau) ** beta))


def lorentzian(t: Any, a: Any, centre: Any, width: Any, c: Any) -> Any:
    return a / (1 + ((t - centre) / width) ** 2) + c


def saturation(t: Any, top: Any, half: Any) -> Any:
    return top * t / (half + t)


def decay_slopes(t: float, a: float, k: float, c: float) -> Any:
    e = np.exp(-k * t)
    return e, -a * t * e, 1.0


def peak_slopes(t: float, a: float, centre: float, width: float, c: float) -> Any:
    u = (t - centre) / width
    e = np.exp(-0.5 * u * u)
    return e, a * e * u / width, a * e * u * u / width, 1.0


def ringing_slopes(t: float, a: float, k: float, omega: float, phase: float, c: float) -> Any:
    e, sine, cosine = np.exp(-k * t), np.sin(omega * t + phase), np.cos(omega * t + phase)
    return e * sine, -a * t * e * sine, a * t * e * cosine, a * e * cosine, 1.0


def stretched_slopes(t: float, a: float, tau: float, beta: float) -> Any:
    u = (t / tau) ** beta
    e = np.exp(-u)
    return e, a * e * u * beta / tau, -a * e * u * np.log(t / tau)


def lorentzian_slopes(t: float, a: float, centre: float, width: float, c: float) -> Any:
    u = (t - centre) / width
    e = 1 / (1 + u * u)
    return e, 2 * a * e * e * u / width, 2 * a * e * e * u * u / width, 1.0


def saturation_slopes(t: float, top: float, half: float) -> Any:
    return t / (half + t), -top * t / (half + t) ** 2


# The model, its points, the start, and by what fraction the true parameters scatter around that.
CASES = [
    (decay, np.linspace(0, 4, 50), [2.0, 1.2, 0.5], 0.3),
    (peak, np.linspace(-4, 6, 25), [2.0, 1.0, 1.0, 0.5], 0.3),
    (ringing, np.linspace(0, 6, 100), [2.0, 0.4, 3.0, 0.6, 0.5], 0.1),
    (stretched, np.linspace(0.1, 6, 30), [3.0, 2.0, 0.7], 0.2),
    (lorentzian, np.linspace(0.1, 6, 30), [2.0, 3.0, 0.7, 0.5], 0.2),
    (saturation, np.linspace(0.1, 6, 12), [2.0, 1.0], 0.3),
]


def simulate(model: Any, t: Any, p0: Any, scatter: float, count: int) -> Any:
    random = np.random.default_rng(0)
    truth = np.array(p0)[:, None, None] * random.uniform(1 - scatter, 1 + scatter, (len(p0), count, 1))
    return model(t, *truth) + random.normal(0, 0.03, (count, t.size))


def minpack(model: Any, t: Any, p0: Any) -> Callable[[Any], Any]:
    from cminpack_numba import lmdif1, lmdif_sig
    from numba.np.unsafe.ndarray import to_fixed_tuple

    point, m, n, start = numba.njit(model, error_model="numpy"), t.size, len(p0), np.array(p0)

    @numba.cfunc(lmdif_sig, error_model="numpy")
    def residuals(data: Any, rows: int, columns: int, x: Any, r: Any, flag: int) -> int:
        y, parameters = numba.carray(data, m, np.float64), to_fixed_tuple(numba.carray(x, n), n)
        for i in range(m):
            r[i] = point(t[i], *parameters) - y[i]
        return 0

    @numba.njit(nogil=True)
    def loop(address: int, Y: Any) -> Any:
        found = np.empty((len(Y), n))
        for k in range(len(Y)):
            found[k] = lmdif1(address, m, start.copy(), 1.49012e-8, Y[k])[0]
        return found

    def run(Y: Any) -> Any:
        with ThreadPoolExecutor(THREADS) as pool:
            return np.vstack(list(pool.map(lambda part: loop(residuals.address, part), np.array_split(Y, 8 * THREADS))))

    return run


def compare(model: Any, t: Any, p0: Any, scatter: float) -> None:
    Y, compiled, peer = simulate(model, t, p0, scatter, CURVES), numba.njit(model), minpack(model, t, p0)

    @numba.njit
    def branching(t: Any, *parameters: Any) -> Any:
        if parameters[0] > 1e300:  # A model that may raise is not traced.
            raise ValueError
        return compiled(t, *parameters)

    slopes, n = numba.njit(globals()[f"{model.__name__}_slopes"]), len(p0)

    @numba.njit
    def jac(t: Any, *parameters: Any) -> Any:
        J = np.empty((t.size, n))
        for i in range(t.size):
            for j, slope in enumerate(slopes(t[i], *parameters)):
                J[i, j] = slope
        return J

    def some(model: Any, count: int, **keywords: Any) -> tuple[int, Callable[[], Any]]:
        return count, lambda: immopt.fit_many(model, t, Y[:count], p0, progress=False, **keywords).params

    contenders = {
        "ours": some(compiled, CURVES),
        "minpack": (CURVES, lambda: peer(Y)),
        "branching": some(branching, CURVES // 2),
        "jac": some(branching, CURVES // 2, jac=jac),
        "loop": (LOOPED, lambda: np.array([curve_fit(model, t, y, p0)[0] for y in Y[:LOOPED]])),
        "python": some(opaque(model), LOOPED),
    }
    ours = immopt.fit_many(compiled, t, Y, p0)
    for name, (count, call) in contenders.items():
        worst = (abs(call() - ours.params[:count]) / ours.stderr[:count]).max()
        if not worst < 0.01:
            raise SystemExit(f"{model.__name__}: {name} is {worst:.3g} standard errors from fit_many")
    seconds = race(*(call for _, call in contenders.values()), rounds=12)
    rate = {name: count / took for (name, (count, _)), took in zip(contenders.items(), seconds, strict=True)}
    over_minpack = " | ".join(f"{rate[name] / rate['minpack']:.2g}×" for name in ("ours", "branching", "jac"))
    print(
        f"| {model.__name__}, {len(p0)} × {t.size} | {round(rate['ours'], -3):,.0f} "
        f"| {rate['ours'] / rate['loop']:.0f}× | {rate['python'] / rate['loop']:.2g}× | {over_minpack} |"
    )


def grow(count: int) -> None:
    model, t, p0, scatter = CASES[0]
    Y = simulate(model, t, p0, scatter, count).astype(np.float32)
    immopt.fit_many(model, t, Y[:100], p0)
    print_footprint(lambda: immopt.fit_many(model, t, Y, p0, progress=False))


def main() -> None:
    print(f"{versions()}, {THREADS} threads\n")
    print(
        "| Model, parameters × points | Fits a second | Over a `curve_fit` loop | The same, not traced "
        "| Over MINPACK | The same, `@njit`, not traced | With `jac` |\n" + "|---" * 7 + "|"
    )
    for case in CASES:
        compare(*case)
    print("\n| Curves of float32 | Time | Added peak memory |\n|---|---|---|")
    for count in (10**5, 10**6):
        seconds, mebibytes = footprint(__file__, count)
        print(f"| {count:,} | {shown(seconds)} | {mebibytes:.0f} MiB |")


if __name__ == "__main__":
    grow(int(sys.argv[1])) if sys.argv[1:] else main()
