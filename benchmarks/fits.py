"""`fit` and `fit_many` beside their peers, for every kind of fit.

usage: python benchmarks/fits.py [typical] [kinds] [long] [peaks] [shapes] [cold]

With no argument it runs all parts, which takes a few minutes. It needs the extra `benchmark`.
"""

import inspect
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numba
import numpy as np
import scipy.sparse
from families import EVERYDAY, FURTHER, Case, cases, opaque
from many import decay, simulate
from scipy.optimize import curve_fit, least_squares
from timing import check_agreement, first_answer, race, shown, versions

import immopt

UNLIKE = ("decay", "two peaks", "dose response", "ringing", "saturation", "Haldane")


def _summary(ratios: list[float]) -> str:
    return f"{np.exp(np.mean(np.log(ratios))):.2g}× | {min(ratios):.2g} to {max(ratios):.2g}×"


def _in_units_of_the_answer(case: Case) -> tuple[Any, Any, Any]:
    """r, J and both for the toolbox, whose damping depends on the units. J is by complex steps, in one call."""
    unit, size, model, t, y = case.best, np.ptp(case.y), case.model, case.t, case.y
    steps = 1e-30j * np.eye(unit.size)[..., None]

    def both(x: Any) -> tuple[Any, Any]:
        values = model(t, *((x[:, None, None] + steps) * unit[:, None, None])) / size
        return values[0].real - y / size, values.imag.T * 1e30

    return lambda x: (model(t, *(x * unit)) - y) / size, lambda x: both(x)[1], both


def _compiled(case: Case) -> Any:
    point, unit, size, n = numba.njit(case.model), case.best, np.ptp(case.y), case.best.size
    from numba.np.unsafe.ndarray import to_fixed_tuple

    @numba.njit
    def both(x: Any, t: Any, y: Any) -> tuple[Any, Any]:
        J, p = np.empty((t.size, n)), x * unit
        values = point(t, *to_fixed_tuple(p, n))
        for j in range(n):
            p[j] *= 1 + 1e-7
            J[:, j] = (point(t, *to_fixed_tuple(p, n)) - values) / (1e-7 * x[j] * size)
            p[j] = x[j] * unit[j]
        return (values - y) / size, J

    return both


def pairs(case: Case) -> dict[str, tuple[Any, ...]]:
    """For each row: our call, the peer's, and for a Python function, one call of it and a count of ours."""
    model, hidden, t, y, p0 = case.model, opaque(case.model), case.t, case.y, case.best * 1.02
    x0, opts = np.full(p0.size, 1.02), [1e-6, 1e-7]
    (r, J, both), compiled = _in_units_of_the_answer(case), _compiled(case)
    return {
        '`marquardt` | `least_squares(method="lm")`': (
            lambda: immopt.marquardt(both, x0, opts).info.evaluations,
            lambda: least_squares(r, x0, J, method="lm"),
            lambda: both(x0),
        ),
        '`marquardt`, `@njit` | `least_squares(method="lm")`': (
            lambda: immopt.marquardt(compiled, x0, opts, t, y),
            lambda: least_squares(r, x0, J, method="lm"),
        ),
        "`fit`, traced | `curve_fit`": (lambda: immopt.fit(model, t, y, p0), lambda: curve_fit(model, t, y, p0)),
        "`fit`, not traced | `curve_fit`": (
            lambda: immopt.fit(hidden, t, y, p0).evaluations,
            lambda: curve_fit(hidden, t, y, p0),
            lambda: hidden(t, *p0),
        ),
    }


def typical() -> None:
    rows: dict[str, list[tuple[float, float]]] = {}
    for case in cases({name: (EVERYDAY | FURTHER)[name] for name in UNLIKE}, 0, 1):
        for label, calls in pairs(case).items():
            ours, theirs, *call = race(*calls, rounds=15)
            rows.setdefault(label, []).append((theirs / ours, 1 - call[0] * calls[0]() / ours if call else np.nan))
    print("| Work | Peer | Speed-up | Range | Share of the time that is immopt's |\n" + "|---" * 5 + "|")
    for label, found in rows.items():
        ratios, shares = np.array(found).T
        share = "" if np.isnan(shares).any() else f"{shares.min():.0%} to {shares.max():.0%}"
        print(f"| {label} | {_summary(list(ratios))} | {share} |")


def _row(work: str, peer: str, ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int = 5) -> None:
    a, b = race(ours, theirs, rounds=rounds)
    print(f"| {work} | {peer} | {b / a:.2g}× | {shown(a)} | {shown(b)} |", flush=True)


def _sparse(t: Any, Y: Any, p0: Any) -> Any:
    count = len(Y)
    own = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((t.size, 2)))
    pattern, start = scipy.sparse.hstack([own, np.ones((Y.size, 1))]), np.append(np.tile(p0[::2], count), p0[1])
    found = least_squares(
        lambda x: (decay(t, x[:-1:2, None], x[-1], x[1::2, None]) - Y).ravel(), start, jac_sparsity=pattern
    )
    return found.x[-1]


def kinds() -> None:
    from odrpack import odr_fit

    print("| Work | Peer | Speed-up | Time | Peer's time |\n" + "|---" * 5 + "|")
    random, t, p0 = np.random.default_rng(0), np.linspace(0, 4, 50), np.array([2, 1.2, 0.5])
    counts = random.poisson(np.maximum(simulate(decay, t, p0, 0.3, 40_000), 0) * 15).astype(float)
    many, scaled = immopt.fit_many, p0 * [15, 1, 15]
    _row(
        '`fit_many(noise="poisson")`, 40,000 × 50',
        "least squares",
        lambda: many(decay, t, counts, scaled, noise="poisson", progress=False),
        lambda: many(decay, t, counts, scaled, progress=False),
    )
    for m in (50, 5000):
        true = np.linspace(0, 4, m)
        x, y = true + random.normal(0, 0.03, m), decay(true, *p0 * 1.2) + random.normal(0, 0.03, m)

        def peer(x: Any = x, y: Any = y) -> Any:
            return odr_fit(lambda x, b: decay(x, *b), x, y, p0, weight_x=0.03**-2, weight_y=0.03**-2).beta

        for label, model in (("traced", decay), ("not traced", opaque(decay))):

            def ours(model: Any = model, x: Any = x, y: Any = y) -> Any:
                return immopt.fit(model, x, y, p0, 0.03, sigma_t=0.03)

            check_agreement(ours().params, peer(), ours().stderr)
            _row(f"`fit(sigma_t=)`, m = {m:,}, {label}", "`odrpack`", ours, peer)
    own = random.uniform(0.7, 1.3, (2, 50_000, 1))
    Y = decay(t, 2 * own[0], 1.4, 0.5 * own[1]) + random.normal(0, 0.03, (50_000, t.size))
    label = '`fit_many(shared="k")`'
    _row(
        f"{label}, 50,000 × 50",
        "fitting them apart",
        lambda: many(decay, t, Y, p0, shared="k"),
        lambda: many(decay, t, Y, p0),
        3,
    )
    some = many(decay, t, Y[:2000], p0, shared="k")
    check_agreement(some["k"][0], _sparse(t, Y[:2000], p0), some.stderr[0, 1])
    peer_name = "`least_squares` with `jac_sparsity`"
    _row(
        f"{label}, 2,000 × 50",
        peer_name,
        lambda: many(decay, t, Y[:2000], p0, shared="k"),
        lambda: _sparse(t, Y[:2000], p0),
        3,
    )


def _peak_memory(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def long() -> None:
    def model(t: Any, a: Any, k: Any, b: Any, q: Any) -> Any:
        return a * np.exp(-k * t) + b * np.exp(-q * t)

    t, p0 = np.linspace(0, 4, 10**6), [2, 3, 2, 1]
    y = model(t, 3, 4, 1, 0.5) + np.random.default_rng(0).normal(0, 0.01, t.size)
    result = immopt.fit(model, t, y, p0)
    check_agreement(result.params, curve_fit(model, t, y, p0)[0], result.stderr)
    _row(
        "`fit`, traced, m = 10⁶",
        "`curve_fit`",
        lambda: immopt.fit(model, t, y, p0),
        lambda: curve_fit(model, t, y, p0),
    )
    print(
        f"Its added memory is {_peak_memory(lambda: immopt.fit(model, t, y, p0)) / (t.nbytes + y.nbytes):.1f}× t and y"
    )


def peaks() -> None:
    """Thirty overlapping peaks, from centres that are off by about a width and one height and width for all."""

    def model(t: Any, *p: Any) -> Any:
        return sum(p[k] * np.exp(-0.5 * ((t - p[k + 1]) / p[k + 2]) ** 2) for k in range(0, len(p), 3))

    def jac(p: Any) -> Any:
        u = (t[:, None] - p[1::3]) / p[2::3]
        e = np.exp(-0.5 * u * u)
        return np.dstack([e, p[::3] * e * u / p[2::3], p[::3] * e * u * u / p[2::3]]).reshape(t.size, -1)

    t, rows = np.linspace(0, 100, 1500), {}
    for seed in range(9):
        random, even = np.random.default_rng(seed), np.linspace(4, 96, 30)
        truth = np.column_stack(
            [random.uniform(1, 5, 30), even + random.uniform(-0.7, 0.7, 30), random.uniform(0.7, 1.3, 30)]
        )
        y = model(t, *truth.flat) + random.normal(0, 0.02, t.size)
        p0 = np.column_stack([np.full(30, 2), truth[:, 1] + random.normal(0, 0.6, 30), np.ones(30)]).ravel()

        def peer(start: Any, y: Any = y, **keywords: Any) -> float:
            return 2 * least_squares(lambda p: model(t, *p) - y, start, jac, **keywords).cost

        best = peer(truth.ravel())
        for label, call in {
            "`fit`, `maxeval=300`": lambda y=y, p0=p0: immopt.fit(model, t, y, p0, maxeval=300).rss,
            "`fit`, defaults": lambda y=y, p0=p0: immopt.fit(model, t, y, p0).rss,
            "`lm`, 300 evaluations": lambda p0=p0: peer(p0, method="lm", max_nfev=300),
            "`trf`, 300 evaluations": lambda p0=p0: peer(p0, max_nfev=300),
        }.items():
            began = perf_counter()
            rows.setdefault(label, []).append((call() <= best * (1 + 1e-4), perf_counter() - began))
    print("| 30 peaks, 90 parameters | Best fit | Median time |\n|---|---|---|")
    for label, found in rows.items():
        solved, seconds = zip(*found, strict=True)
        print(f"| {label} | {sum(solved)} of 9 | {shown(np.median(seconds))} |")


def shapes() -> None:
    from lmfit import lineshapes

    t, untraced = np.linspace(0.1, 3, 40), {}
    for name in lineshapes.functions:
        shape = getattr(lineshapes, name)
        listed = list(inspect.signature(shape).parameters.values())[1:]
        if name == "gaussian2d":
            model, x, p0 = (
                lambda t, a, c, w, shape=shape: shape(*t, a, c, c, w, w),
                np.array([t, t[::-1] ** 2]),
                [1, 1, 1],
            )
        else:
            model, x = shape, t
            p0 = [
                1.2 if p.default in (None, 1, 0) else p.default + 0.2 for p in listed if not isinstance(p.default, str)
            ]
        result = immopt.fit(model, x, model(x.copy(), *p0), p0, search=False)
        untraced |= {name: result.untraced} if result.untraced else {}
    print(
        f"{len(lineshapes.functions) - len(untraced)} of lmfit's {len(lineshapes.functions)} line shapes run compiled",
        untraced,
    )


def cold() -> None:
    data = "import numpy as np; t = np.arange(9.0); y = 3 * np.exp(-t / 2) + 0.01 * np.cos(5 * t); "
    call = "fit(lambda t, a, k: a * np.exp(-k * t), t, y, [1, 1])"
    ours, peer = data + "from immopt import fit; " + call, data + "from scipy.optimize import curve_fit as fit; " + call
    empty, filled, theirs = first_answer(ours, peer, 3)
    for label, seconds in (("cache filled", filled), ("cache empty", empty)):
        print(f"| `fit`, {label} | {shown(seconds)} | {seconds / theirs:.2g}× as long as `curve_fit` |")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (typical, kinds, long, peaks, shapes, cold)}
    if set(sys.argv[1:]) - PARTS.keys():
        raise SystemExit(__doc__)
    warnings.simplefilter("ignore")
    print(versions())
    for part in sys.argv[1:] or PARTS:
        print()
        PARTS[part]()
