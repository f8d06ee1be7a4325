"""Fits without a start, and the outcome of fits from poor ones.

usage: python benchmarks/starts.py [single] [batch] [poor] [--seed N]

With no part named it runs all three, which takes about ten minutes.
"""

import argparse
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import nist
import numpy as np
from families import EVERYDAY, FURTHER, Case, cases, opaque, poor_starts
from scipy.optimize import curve_fit, differential_evolution
from timing import race, shown, versions

import immopt


def _evolved(case: Case) -> Any:
    """Its bounds are generous, but know the answer's size: ten times it, on either side of zero."""
    size = 10 * abs(case.best)

    def misfit(p: Any) -> Any:
        t = case.t[..., None] if np.ndim(p) > 1 else case.t
        y = case.y[:, None] if np.ndim(p) > 1 else case.y
        squares = np.sum((case.model(t, *(p.T * size).T) - y) ** 2, axis=0) / case.rss
        return np.where(np.isfinite(squares), np.minimum(squares, 1e100), 1e100)

    found = differential_evolution(
        misfit, [(-1, 1)] * size.size, seed=0, vectorized=True, updating="deferred", tol=1e-3
    )
    return case.downhill(found.x * size).best


SEARCHES: dict[str, Callable[[Case], Any]] = {
    "`fit`": lambda case: immopt.fit(case.model, case.t, case.y).params,
    "`fit`, model not traced": lambda case: immopt.fit(opaque(case.model), case.t, case.y).params,
    "`curve_fit`": lambda case: curve_fit(case.model, case.t, case.y)[0],
    "`differential_evolution`": _evolved,
}


def _timed(call: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = perf_counter()
    try:
        return call(*args), perf_counter() - began
    except (RuntimeError, ValueError):
        return None, perf_counter() - began


def single(options: argparse.Namespace) -> None:
    sets = {"everyday": list(cases(EVERYDAY, options.seed)), "further": list(cases(FURTHER, options.seed))}
    runs = [run for run in nist.runs() if run.name.endswith("/1")]
    squares = [max(np.sum((run.model(run.x, *run.params) - run.y) ** 2), 1e-20) for run in runs]
    sets["NIST"] = [
        Case(run.name, run.model, run.x, run.y, run.params, rss) for run, rss in zip(runs, squares, strict=True)
    ]
    print(
        f"| No start | {' | '.join(sets)} | Median time | In `curve_fit` calls from the answer |\n"
        + "|---" * (len(sets) + 3)
        + "|"
    )
    for label, search in SEARCHES.items():
        _timed(search, sets["everyday"][0])
        cells, seconds, ratios = [], [], []
        for problems in sets.values():
            solved = 0
            for case in problems:
                found, took = _timed(search, case)
                solved += found is not None and case.is_solved_by(found)
                seconds.append(took)
                good = (case.model, case.t, case.y, case.best * 1.0001)
                ratios.append(took / min(_timed(curve_fit, *good)[1] for _ in range(3)))
            cells.append(f"{solved} of {len(problems)}")
        print(f"| {label} | {' | '.join(cells)} | {shown(np.median(seconds))} | {np.median(ratios):.0f} |", flush=True)


def peak(t: Any, a: Any, centre: Any, width: Any, c: Any) -> Any:
    return a * np.exp(-0.5 * ((t - centre) / width) ** 2) + c


def batch(options: argparse.Namespace) -> None:
    random, t, count, looped = np.random.default_rng(options.seed), np.linspace(400, 500, 100), 20_000, 300
    truth = random.uniform([1, 408, 1.5, 0], [5, 492, 6, 2], (count, 4))
    Y = peak(t, *truth.T[..., None]) + random.normal(0, 0.1, (count, t.size))
    best, found = immopt.fit_many(peak, t, Y, truth), immopt.fit_many(peak, t, Y)
    ours, theirs = race(
        lambda: immopt.fit_many(peak, t, Y, progress=False),
        lambda: [curve_fit(peak, t, y, p0) for y, p0 in zip(Y[:looped], truth, strict=False)],
        rounds=3,
    )
    reached = np.mean(found.rss <= best.rss * (1 + 1e-6))
    print(f"{count:,} peaks at random places: {reached:.3%} reach their best fit, ", end="")
    print(
        f"{count / ours:,.0f} a second, {theirs / looped / (ours / count):.1f}× a `curve_fit` loop from the true values"
    )
    noise, p0 = random.normal(1, 0.1, (2000, t.size)), [2, 450, 3, 1]
    local, default, none = race(
        *(
            lambda k=k: immopt.fit_many(peak, t, noise, progress=False, **k)
            for k in ({"p0": p0, "search": False}, {"p0": p0}, {})
        ),
        rounds=3,
    )
    print(
        f"Pure noise, against one local fit each: {default / local:.1f}× as long from a start, "
        f"{none / local:.1f}× without"
    )


def poor(options: argparse.Namespace) -> None:
    """A success is false if SciPy can go downhill from it, or if away from the best fit it has lost a parameter."""
    problems = list(poor_starts(cases(EVERYDAY | FURTHER, options.seed, 4), options.seed))
    print(
        "| From poor starts | Fits | Best fit | Another minimum | Failure | False success | Failure at the best fit |\n"
        + "|---" * 7
        + "|"
    )
    for label, wrap, search in (
        ("traced", None, None),
        ("`search=False`", None, False),
        ("not traced", opaque, None),
    ):
        counts = [0] * 5
        for case, p0 in problems:
            try:
                result = immopt.fit(wrap(case.model) if wrap else case.model, case.t, case.y, p0, search=search)
            except ValueError:  # The model is not finite at the start.
                continue
            if case.is_solved_by(result.params):
                counts[0 if result.success else 4] += 1
            elif not result.success:
                counts[2] += 1
            else:
                falls = case.downhill(result.params).rss < result.rss * (1 - 1e-5)
                lost = not (result.stderr < 1e12 * abs(case.best)).all()
                counts[3 if falls or lost else 1] += 1
        print(f"| {label} | {sum(counts)} | {' | '.join(map(str, counts))} |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (single, batch, poor)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(versions())
    for name in options.parts or parts:
        print()
        with np.errstate(all="ignore"):
            parts[name](options)


if __name__ == "__main__":
    main()
