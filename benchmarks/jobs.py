"""immopt's side of the benchmarks' rows, by name, for `earlier.py`. Each entry prepares the data and gives the call."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import experiments
import files
import fits
import imperfect
import many
import numpy as np
import solvers
import starts
import sums
from families import EVERYDAY, FURTHER, cases, opaque

import immopt

Call = Callable[[], object]
Model = Callable[..., object]

_FOLDER = tempfile.TemporaryDirectory()


def _all_of(calls: list[Call]) -> Call:
    return lambda: [call() for call in calls]


def _model(model: Model, is_traced: bool) -> Model:
    return model if is_traced else opaque(model)


def _solver(make: Callable[[], tuple[Call, Call]]) -> Call:
    return make()[0]


def _typical(label: str) -> Call:
    problems = cases({name: (EVERYDAY | FURTHER)[name] for name in fits.UNLIKE}, 0, 1)
    return _all_of([fits.pairs(case)[label][0] for case in problems])


def _errors_in_t(points: int, is_traced: bool) -> Call:
    random = np.random.default_rng(0)
    true = np.linspace(0, 4, points)
    t = true + random.normal(0, 0.03, points)
    y = many.decay(true, 2.4, 1.44, 0.6) + random.normal(0, 0.03, points)
    return partial(immopt.fit, _model(many.decay, is_traced), t, y, np.array([2, 1.2, 0.5]), 0.03, sigma_t=0.03)


def _long_curve() -> Call:
    t = np.linspace(0, 4, 10**6)
    y = many.simulate(many.decay, t, [2, 1.2, 0.5], 0.3, 1)[0]
    return partial(immopt.fit, many.decay, t, y, [2, 1.2, 0.5])


def _searches(is_traced: bool) -> Call:
    problems = cases(EVERYDAY | FURTHER, 11, 1)
    return _all_of([partial(immopt.fit, _model(case.model, is_traced), case.t, case.y) for case in problems])


def _sums(solve: Callable[[sums.Case], object], count: int) -> Call:
    return _all_of([partial(solve, case) for case in sums.cases(60, (count,))])


def _rates(has_start: bool) -> Call:
    random = np.random.default_rng(5)
    calls: list[Call] = []
    for system, (y0, end, typical) in experiments.SYSTEMS.items():
        model = experiments.flat_model(immopt.odeint, system, y0)
        t = np.linspace(0, end, 40)
        y = model(t, *typical)
        y += random.normal(0, 0.005 * np.ptp(y), y.size)
        p0 = 1.1 * np.array(typical) if has_start else [None] * len(typical)
        calls.append(partial(immopt.fit, model, t, y, p0))
    return _all_of(calls)


def _tailing_peaks() -> Call:
    problems = imperfect.tailing_peaks(np.random.default_rng(0))
    return _all_of([partial(immopt.fit, problem.ours, problem.t, problem.y, problem.start) for problem in problems])


def _batch(k: int, count: int, is_traced: bool = True, **keywords: object) -> Call:
    model, t, p0, scatter = many.CASES[k]
    Y = many.simulate(model, t, p0, scatter, count)
    return partial(immopt.fit_many, _model(model, is_traced), t, Y, p0, progress=False, **keywords)


def _batch_of_counts() -> Call:
    model, t, p0, scatter = many.CASES[0]
    means = 15 * np.maximum(many.simulate(model, t, p0, scatter, many.CURVES), 0)
    counts = np.random.default_rng(0).poisson(means).astype(float)
    return partial(immopt.fit_many, model, t, counts, np.multiply(p0, [15, 1, 15]), noise="poisson", progress=False)


def _batch_with(**keywords: object) -> Call:
    random = np.random.default_rng(5)
    t = np.linspace(0, 4, 50)
    p0 = np.array([0.6, 1.2, 0.15])
    clean = many.decay(t, *p0[:, None, None] * random.uniform(0.8, 1.2, (3, many.CURVES, 1)))
    Y = random.normal(clean, 0.01)
    return partial(immopt.fit_many, many.decay, t, Y, p0, progress=False, **keywords)


def _batch_without_a_start() -> Call:
    random = np.random.default_rng(11)
    t = np.linspace(400, 500, 100)
    truth = random.uniform([1, 408, 1.5, 0], [5, 492, 6, 2], (5000, 4))
    Y = starts.peak(t, *truth.T[..., None]) + random.normal(0, 0.1, (len(truth), t.size))
    return partial(immopt.fit_many, starts.peak, t, Y, progress=False)


def _file(label: str) -> Call:
    frame, writing, _ = files.files(files.ROWS)[label]
    path = Path(_FOLDER.name) / "table.csv"
    frame.to_csv(path, index=False, **writing)
    return partial(immopt.read, path)


def _solver_rows() -> dict[str, Callable[[], Call]]:
    """A row that differs from the one above it only in the peer is left out."""
    rows = {}
    full = ""
    for work, _, make in solvers.ROWS:
        if not work.startswith("the same"):
            full = work
        rows.setdefault(work.replace("the same", full), partial(_solver, make))
    return rows


JOBS: dict[str, Callable[[], Call]] = {
    **_solver_rows(),
    "typical: `marquardt`": partial(_typical, '`marquardt` | `least_squares(method="lm")`'),
    "typical: `marquardt`, `@njit`": partial(_typical, '`marquardt`, `@njit` | `least_squares(method="lm")`'),
    "typical: `fit`": partial(_typical, "`fit`, traced | `curve_fit`"),
    "typical: `fit`, not traced": partial(_typical, "`fit`, not traced | `curve_fit`"),
    "`sigma_t`, m = 50": partial(_errors_in_t, 50, True),
    "`sigma_t`, m = 50, not traced": partial(_errors_in_t, 50, False),
    "`sigma_t`, m = 5,000": partial(_errors_in_t, 5000, True),
    "`sigma_t`, m = 5,000, not traced": partial(_errors_in_t, 5000, False),
    "`fit`, m = 10⁶": _long_curve,
    "peaks with tails": _tailing_peaks,
    "search": partial(_searches, True),
    "search, not traced": partial(_searches, False),
    "sums of 3 terms": partial(_sums, sums.with_terms, 3),
    "sums of 8 terms": partial(_sums, sums.with_terms, 8),
    "sums of 8 terms, written out": partial(_sums, sums.written_out, 8),
    "sums of 8 terms, from a range": partial(_sums, sums.with_a_range, 8),
    "rate equations": partial(_rates, True),
    "rate equations, no start": partial(_rates, False),
    **{f"batch: {case[0].__name__}": partial(_batch, k, many.CURVES) for k, case in enumerate(many.CASES)},
    "batch: not traced": partial(_batch, 0, many.LOOPED, False),
    "batch: shared": partial(_batch, 0, 2000, shared="k"),
    "batch: counts": _batch_of_counts,
    "batch: sigma that follows the model": partial(_batch_with, sigma=lambda f: f),
    "batch: a tie": partial(_batch_with, fixed={"c": lambda a: a / 4}),
    "batch: a prior": partial(_batch_with, priors={"c": (0.15, 0.02)}),
    "batch: no start": _batch_without_a_start,
    **{f"file: {label}": partial(_file, label) for label in files.files(1)},
}
