"""Rate equations, convolutions, related parameters and kinds of noise, each beside its peer.

usage: python benchmarks/experiments.py [rates] [large] [batches] [SEED]
"""

import functools
import sys
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.integrate
from many import decay
from scipy.optimize import curve_fit
from timing import check_agreement, race, shown, versions

import immopt


def epidemic(y: Any, t: Any, catching: Any, onset: Any, recovery: Any) -> Any:
    well, exposed, ill = y
    return -catching * well * ill, catching * well * ill - onset * exposed, onset * exposed - recovery * ill


def enzyme(y: Any, t: Any, on: Any, off: Any, turnover: Any) -> Any:
    """Stiff, since binding is fast."""
    substrate, bound, _ = y
    binding = on * (0.05 - bound) * substrate - off * bound
    return -binding, binding - turnover * bound, turnover * bound


def dimer(y: Any, t: Any, joining: Any, parting: Any, loss: Any) -> Any:
    net = joining * y[0] ** 2 - parting * y[1]
    return -2 * net, net - loss * y[1]


def brusselator(y: Any, t: Any, feed: Any, gain: Any) -> Any:
    return feed + y[0] ** 2 * y[1] - (gain + 1) * y[0], gain * y[0] - y[0] ** 2 * y[1]


def van_der_pol(y: Any, t: Any, drive: Any, stiffness: Any) -> Any:
    return y[1], drive * (1 - y[0] ** 2) * y[1] - stiffness * y[0]


def tanks(y: Any, t: Any, inflow: Any, upper: Any, lower: Any) -> Any:
    return inflow - upper * np.sqrt(y[0]), upper * np.sqrt(y[0]) - lower * np.sqrt(y[1])


def two_compartments(y: Any, t: Any, out: Any, back: Any, removal: Any) -> Any:
    return back * y[1] - (out + removal) * y[0], out * y[0] - back * y[1]


def competition(y: Any, t: Any, first: Any, second: Any, harm: Any, return_harm: Any) -> Any:
    return first * y[0] * (1 - y[0] - harm * y[1]), second * y[1] * (1 - y[1] - return_harm * y[0])


# The first state, the last time and typical parameters. All states are observed.
SYSTEMS: dict[Callable[..., Any], tuple[list[float], float, list[float]]] = {
    epidemic: ([0.99, 0, 0.01], 80, [0.6, 0.25, 0.12]),
    enzyme: ([1, 0, 0], 60, [400, 60, 0.8]),
    dimer: ([2, 0], 10, [0.9, 0.4, 0.25]),
    brusselator: ([1.5, 3], 15, [1, 2.6]),
    van_der_pol: ([2, 0], 14, [1.4, 1.1]),
    tanks: ([4, 0.5], 40, [0.4, 0.45, 0.3]),
    two_compartments: ([10, 0], 24, [0.7, 0.3, 0.25]),
    competition: ([0.02, 0.05], 30, [0.9, 0.5, 0.6, 0.4]),
}


def flat_model(solver: Any, system: Any, y0: list[float]) -> Any:
    return lambda t, *p: solver(system, y0, t, p).ravel()


def rates(seed: int) -> None:
    """A problem is solved if its sum of squares is within 0.1% of `curve_fit`'s from the true values."""
    random, rows = np.random.default_rng(seed), []
    for system, (y0, end, typical) in SYSTEMS.items():
        ours = flat_model(immopt.odeint, system, y0)
        theirs = flat_model(functools.partial(scipy.integrate.odeint, rtol=1e-8, atol=1e-11), system, y0)
        for _ in range(3):
            t, truth = np.linspace(0, end, 40), typical * random.uniform(0.85, 1.15, len(typical))
            y, p0 = theirs(t, *truth), truth * (1 + 0.1 * random.choice([-1, 1], truth.size))
            y += random.normal(0, 0.005 * np.ptp(y), y.size)
            least = np.sum((theirs(t, *curve_fit(theirs, t, y, truth)[0]) - y) ** 2)
            given = functools.partial(immopt.fit, ours, t, y, p0)
            a, b = race(given, functools.partial(curve_fit, theirs, t, y, p0), rounds=2)
            immopt.fit(ours, t, y, [None] * truth.size) if not rows else None  # This compiles the search.
            began = perf_counter()
            free = immopt.fit(ours, t, y, [None] * truth.size)
            seconds = perf_counter() - began
            rows.append([*(r.success and r.rss < 1.001 * least for r in (given(), free)), b / a, seconds])
            if not all(rows[-1][:2]):
                print(f"missed {system.__name__}: {given().message}; {free.message}", file=sys.stderr)
    started, searched, ratios, times = np.array(rows, float).T
    print("| Rate equations | Solved | Time |\n|---|---|---|")
    speed = f"{np.exp(np.log(ratios).mean()):.0f}× `curve_fit`'s speed ({ratios.min():.2g} to {ratios.max():.0f}×)"
    print(f"| from a start 10% off | {started.sum():.0f} of {len(rows)} | {speed} |")
    spread = f"median {shown(np.median(times))}, longest {shown(times.max())}"
    print(f"| with no start | {searched.sum():.0f} of {len(rows)} | {spread} |")


def column(y: Any, t: Any, mixing: Any, flow: Any, loss: Any) -> Any:
    """A substance flows through a row of cells, spreads, and reacts with itself."""
    before = np.concatenate([[1.0], y[:-1]])
    after = np.concatenate([y[1:], y[-1:]])
    cells = len(y)
    return mixing * cells**2 * (before - 2 * y + after) + flow * cells * (before - y) - loss * y**2


def outflow_model(solver: Any, cells: int) -> Any:
    return lambda t, mixing, flow, loss: solver(column, np.zeros(cells), t, (mixing, flow, loss))[:, -1]


def large(seed: int) -> None:
    """SciPy needs more steps than it allows by default, and differences that are wider than its solver's error."""
    solver = functools.partial(scipy.integrate.odeint, rtol=1e-8, atol=1e-11, mxstep=100_000)
    peer_fit = functools.partial(curve_fit, epsfcn=1e-8)
    random = np.random.default_rng(seed)
    t = np.linspace(0, 3, 40)
    truth = np.array([0.03, 1.0, 0.5])
    p0 = truth * [1.1, 0.9, 1.1]
    print("| Variables | Speed-up over `curve_fit` | Time |\n|---|---|---|")
    for cells in (100, 200, 300):
        ours = outflow_model(immopt.odeint, cells)
        theirs = outflow_model(solver, cells)
        y = theirs(t, *truth) + random.normal(0, 0.005, t.size)
        calls = functools.partial(immopt.fit, ours, t, y, p0), functools.partial(peer_fit, theirs, t, y, p0)
        found = calls[0]()
        check_agreement(found.params, calls[1]()[0], found.stderr)
        seconds, peer = race(*calls, rounds=2)
        print(f"| {cells} | {peer / seconds:.2g}× | {shown(seconds)} |", flush=True)


def _reconvolutions(random: np.random.Generator) -> tuple[float, float]:
    """The seconds for each curve, in `fit_many` and in a `curve_fit` loop."""
    t, p0 = np.linspace(0, 12, 256), [100, 2, 3]
    response = np.exp(-0.5 * ((t - 1) / 0.2) ** 2) + 0.002 * random.random(t.size)

    def blurred(t: Any, amplitude: Any, lifetime: Any, background: Any) -> Any:
        return amplitude * np.convolve(np.exp(-t / lifetime), response / response.sum())[: t.size] + background

    Y = np.array([blurred(t, *p0 * random.uniform(0.7, 1.3, 3)) for _ in range(5000)])
    Y += random.normal(0, 2, Y.shape)
    calls = lambda: immopt.fit_many(blurred, t, Y, p0), lambda: [curve_fit(blurred, t, y, p0)[0] for y in Y[:200]]
    found = calls[0]()
    check_agreement(found.params[:200], calls[1](), found.stderr[:200])
    ours, theirs = race(*calls, rounds=3)
    return ours / len(Y), theirs / 200


def batches(seed: int) -> None:
    random, t, p0 = np.random.default_rng(seed), np.linspace(0, 4, 50), np.array([0.6, 1.2, 0.15])
    clean = decay(t, *p0[:, None, None] * random.uniform(0.8, 1.2, (3, 40_000, 1)))
    Y, many = clean + random.normal(0, 0.01, clean.shape), functools.partial(immopt.fit_many, decay, t, progress=False)
    counts, successes = random.poisson(50 * clean).astype(float), random.binomial(50, clean).astype(float)
    relative = clean * random.normal(1, 0.05, clean.shape)
    print("| A batch of 40,000 × 50 with | Its rate over that of plain least squares |\n|---|---|")
    for label, data, start, keywords in (
        ('`noise="poisson"`', counts, 50 * p0 / [1, 50, 1], {"noise": "poisson"}),
        ('`noise="binomial"`', successes, p0, {"noise": "binomial", "trials": 50}),
        ("`sigma=lambda f: f`", relative, p0, {"sigma": lambda f: f}),
        ("a tie", Y, p0, {"fixed": {"c": lambda a: a / 4}}),
        ("a prior", Y, p0, {"priors": {"c": (0.15, 0.02)}}),
    ):
        plain = functools.partial(many, data / keywords.get("trials", 1), start)
        ours, theirs = race(functools.partial(many, data, start, **keywords), plain)
        print(f"| {label} | {theirs / ours:.2f}× |", flush=True)
    ours, theirs = _reconvolutions(random)
    print(f"\nReconvolutions of 256 points: {1 / ours:,.0f} a second, {theirs / ours:.0f}× a `curve_fit` loop")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (rates, large, batches)}
    names = [word for word in sys.argv[1:] if not word.isdigit()]
    if set(names) - PARTS.keys():
        raise SystemExit(__doc__)
    warnings.simplefilter("ignore")
    print(versions())
    for name in names or PARTS:
        print()
        PARTS[name](next((int(word) for word in sys.argv[1:] if word.isdigit()), 0))
