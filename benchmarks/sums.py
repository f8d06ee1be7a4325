"""Sums of like terms with no start, in random units.

usage: python benchmarks/sums.py [SEED]

A problem is solved if its sum of squares is within 0.1% of that of a fit from the true values.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc, expit
from timing import shown, versions

import immopt


def gauss(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def tailing(t: Any, area: Any, centre: Any, width: Any, tail: Any) -> Any:
    shift = (t - centre) / width
    exponent = np.minimum(0.5 * (width / tail) ** 2 - (t - centre) / tail, 300)
    return area / (2 * tail) * np.exp(exponent) * erfc((width / tail - shift) / np.sqrt(2))


def doublet(t: Any, height: Any, centre: Any, width: Any, gap: Any) -> Any:
    return height / (1 + ((t - centre) / width) ** 2) + 0.5 * height / (1 + ((t - centre - gap) / width) ** 2)


def ringing(t: Any, amplitude: Any, omega: Any, phase: Any, time: Any) -> Any:
    return amplitude * np.exp(-t / time) * np.cos(omega * t + phase)


def step(t: Any, rise: Any, place: Any, width: Any) -> Any:
    return rise * expit((t - place) / width)


def spot(t: Any, height: Any, x: Any, y: Any, width: Any) -> Any:
    return height * np.exp(-((t[0] - x) ** 2 + (t[1] - y) ** 2) / (2 * width**2))


def level(t: Any, base: Any) -> Any:
    return base


class Case(NamedTuple):
    name: str
    term: Callable[..., Any]
    count: int
    t: Any
    y: Any
    truth: Any


def _columns(term: Any, random: np.random.Generator, count: int, T: float) -> list[Any]:
    """Of the terms' parameters, with heights in standard deviations of the noise."""

    def between(low: float, high: float) -> Any:
        return random.uniform(low, high, count)

    heights, signs = 10 ** between(1.3, 2.3), random.choice([-1, 1], count)
    places = T * (np.sort(between(6, 94 - 1.5 * count)) + 1.5 * np.arange(count))
    cells = np.array(divmod(random.permutation(49)[:count], 7)) * 12.0 + 14
    return {
        gauss: [heights, places, T * between(0.3, 0.8)],
        tailing: [2 * T * heights, places, T * between(0.25, 0.4), T * between(0.3, 0.9)],
        doublet: [heights, places, T * between(0.12, 0.25), T * between(0.6, 0.9)],
        ringing: [heights, 0.3 * places / T**2, between(-3, 3), T * between(15, 60)],
        step: [signs * heights, places, T * between(0.1, 0.3)],
        spot: [heights, *(T * (cells + [between(-3, 3), between(-3, 3)])), T * between(1.8, 3)],
    }[term]


def cases(seed: int, counts: tuple[int, ...] = (3, 8, 15, 25)) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for term in (gauss, tailing, doublet, ringing, step, spot):
        for count in counts:
            T, Y = 10 ** random.uniform(-3, 3, 2)
            rows = np.column_stack(_columns(term, random, count, T))
            rows[:, 0] *= Y
            t = T * (2.0 * np.indices((50, 50)).reshape(2, -1) if term is spot else np.linspace(0, 100, 2000))
            y = sum(term(t, *row) for row in rows) + Y * random.normal(30, 1, t.shape[-1])
            yield Case(f"{term.__name__}/{count}", term, count, t, y, np.r_[rows.ravel(), 30 * Y])


def with_terms(case: Case) -> Any:
    return immopt.fit(immopt.terms(case.term, case.count, level), case.t, case.y)


def written_out(case: Case) -> Any:
    term, width = case.term, case.truth.size // case.count

    def model(t: Any, *p: Any) -> Any:
        return p[-1] + sum(term(t, *p[k : k + width]) for k in range(0, len(p) - 1, width))

    return immopt.fit(model, case.t, case.y, [None] * case.truth.size)


def with_a_range(case: Case) -> Any:
    return immopt.fit(immopt.terms(case.term, range(1, 21), level), case.t, case.y)


def main() -> None:
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    warnings.simplefilter("ignore")
    print(versions())
    with_terms(next(cases(seed, (5,))))
    print("| No start | Solved | Successes at over 1.1× the least rss | Median time | Longest |\n" + "|---" * 5 + "|")
    for label, solve, counts in (
        ("`terms`, 3 to 25 of them", with_terms, (3, 8, 15, 25)),
        ("8 terms, written out", written_out, (8,)),
        ("8 terms, from `range(1, 21)`", with_a_range, (8,)),
    ):
        rows = []
        for case in cases(seed, counts):
            least = immopt.fit(immopt.terms(case.term, case.count, level), case.t, case.y, case.truth, search=False).rss
            began = perf_counter()
            result = solve(case)
            solved = result.rss < 1.001 * least and result.params.size == case.truth.size
            rows.append((solved, result.success and result.rss > 1.1 * least, perf_counter() - began))
            if not solved:
                print(f"missed {case.name}: {result.rss / least:.4g} times the rss", file=sys.stderr)
        solved, false, times = np.array(rows).T
        cells = f"{solved.sum():.0f} of {len(rows)}", f"{false.sum():.0f}", shown(np.median(times)), shown(times.max())
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
