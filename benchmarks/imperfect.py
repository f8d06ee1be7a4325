"""Fits from a good start, of data that the model does not fit exactly, as measured data are.

usage: python benchmarks/imperfect.py [-v] [SEED]
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.integrate
from experiments import SYSTEMS, flat_model
from families import opaque
from numpy.typing import NDArray
from scipy.optimize import curve_fit
from scipy.stats import exponnorm
from timing import race, shown, versions

import immopt

Array = NDArray[np.float64]
Model = Callable[..., Array]


class Problem(NamedTuple):
    name: str
    ours: Model
    theirs: Model
    t: Array
    y: Array
    start: Array


def gaussians(t: Array, *p: float) -> Array:
    peaks = (p[k] * np.exp(-0.5 * ((t - p[k + 1]) / p[k + 2]) ** 2) for k in range(0, len(p) - 1, 3))
    return p[-1] + sum(peaks)  # type: ignore[return-value]


def tailing_peaks(random: np.random.Generator) -> Iterator[Problem]:
    """Gaussians are fitted to peaks with an exponential tail, of a half to twice their width."""
    for count in (1, 2, 4, 8):
        for tail in (0.5, 1.0, 2.0):
            t = np.linspace(0, 20 * count, 200 * count)
            centres = 20 * np.arange(count) + random.uniform(6, 10, count)
            widths = random.uniform(0.6, 1.2, count)
            areas = random.uniform(2, 10, count)
            peaks = areas[:, None] * exponnorm.pdf(t, tail, centres[:, None], widths[:, None])
            y = 0.3 + peaks.sum(axis=0) + random.normal(0, 0.01, t.size)
            seen = np.column_stack([peaks.max(axis=1), t[peaks.argmax(axis=1)], widths])
            yield Problem(f"{count} peaks, tail {tail}", gaussians, gaussians, t, y, np.append(seen, 0.3))


def drifting_rates(random: np.random.Generator) -> Iterator[Problem]:
    """The instrument's gain wanders by 3%."""
    scipys = functools.partial(scipy.integrate.odeint, rtol=1e-8, atol=1e-11)
    for system, (y0, end, typical) in SYSTEMS.items():
        theirs = flat_model(scipys, system, y0)
        t = np.linspace(0, end, 60)
        truth = typical * random.uniform(0.85, 1.15, len(typical))
        y = theirs(t, *truth) * np.repeat(1 + 0.03 * np.sin(12 * t / end), len(y0))
        y += random.normal(0, 0.002 * np.ptp(y), y.size)
        yield Problem(system.__name__, flat_model(immopt.odeint, system, y0), theirs, t, y, 1.05 * truth)


def _speed_up(problem: Problem) -> float:
    name, model, peers_model, t, y, start = problem
    ours = functools.partial(immopt.fit, model, t, y, start)
    theirs = functools.partial(curve_fit, peers_model, t, y, start)
    result = ours()
    if result.rss > 1.001 * np.sum((peers_model(t, *theirs()[0]) - y) ** 2):
        raise SystemExit(f"{name}: curve_fit's fit is better")
    own, peers = race(ours, theirs, rounds=3)
    if "-v" in sys.argv:
        print(f"{name}: {shown(own)}, {peers / own:.2g}×, {result.evaluations} evaluations. {result.message}")
    return peers / own


def main(seed: int) -> None:
    peaks = list(tailing_peaks(np.random.default_rng(seed)))
    rows = {
        "1 to 8 peaks with tails": peaks,
        "the same, not traced": [problem._replace(ours=opaque(problem.ours)) for problem in peaks],
        "rate equations with a trend": list(drifting_rates(np.random.default_rng(seed))),
    }
    print("| From a good start | Speed-up over `curve_fit` | Range |\n|---|---|---|")
    for label, problems in rows.items():
        ratios = np.array([_speed_up(problem) for problem in problems])
        print(f"| {label} | {np.exp(np.log(ratios).mean()):.2g}× | {ratios.min():.2g} to {ratios.max():.3g}× |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(versions())
    main(next((int(word) for word in sys.argv[1:] if word.isdigit()), 0))
