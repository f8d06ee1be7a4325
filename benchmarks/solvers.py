"""immopt's solvers beside their peers: one run, the same answers, and the ratio of their times.

usage: python benchmarks/solvers.py [ratios] [start] [overhead] [growth]

With no argument it runs all four parts, which takes a few minutes. It needs the extra `benchmark`.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import workloads as w
from timing import first_answer, footprint, print_footprint, race, shown, versions

import immopt

LM, BFGS = '`least_squares(method="lm")`', '`minimize(method="BFGS")`'
HUBER = '`least_squares(loss="huber")`'
ROWS: list[tuple[str, str, Callable[[], w.Pair]]] = [
    ("`marquardt`, m = 40, n = 4", LM, partial(w.small, "marquardt", w.both, "lm")),
    ("the same", "`leastsq`", partial(w.small, "marquardt", w.both, "leastsq")),
    ("the same, `@njit`", LM, partial(w.small, "marquardt", w.both_compiled, "lm")),
    ("the same, with `differentiate`", "`marquardt` with a NumPy Jacobian", w.differentiated),
    ("100 with `@njit`, in a compiled loop", LM, partial(w.in_a_loop, 100)),
    ("`marquardt`, `@njit`, m = 10⁶, n = 4", "`leastsq`", partial(w.tall, 10**6)),
    ("`marquardt`, m = 5,000, n = 500", "`least_squares`", partial(w.dense, 5000, 500)),
    ("`ucminf`, n = 5", BFGS, partial(w.bfgs, w.chain, np.zeros(5))),
    ("the same, `@njit`", BFGS, partial(w.bfgs, w.chain_compiled, np.zeros(5))),
    ("`ucminf`, n = 500", BFGS, partial(w.wide, 500)),
    ("`splinefit`, 10⁶ points, 100 intervals", "`make_lsq_spline`", partial(w.spline, 10**6)),
    ("the same", '`make_lsq_spline(method="norm-eq")`', partial(w.spline, 10**6, "norm-eq")),
    ("`linhuber`, 10⁵ × 10", HUBER, partial(w.linear_huber, 10**5)),
    ("`fit`, m = 40, n = 4", "lmfit's `Model.fit`", partial(w.fitting, "lmfit", True)),
    ("the same", "`curve_fit`", partial(w.fitting, "curve_fit", True)),
    ("the same, model not traced", "lmfit's `Model.fit`", partial(w.fitting, "lmfit", False)),
    ("the same", "`curve_fit`", partial(w.fitting, "curve_fit", False)),
    ("`smarquardt`, m = 40, n = 4", f"{LM}, differences", w.secant),
    (
        "`dogleg`, m = 40, n = 4",
        '`least_squares(method="dogbox")`',
        partial(w.small, "dogleg", w.both, "dogbox"),
    ),
    ("`tmarquardt`, m = 40, n = 4", "`leastsq`", partial(w.small, "tmarquardt", w.both, "leastsq")),
    ("`dampnewton`, n = 5", '`minimize(method="trust-exact")`', w.newton),
    ("`nonlinsys`, n = 10", '`root(method="hybr")`', partial(w.equations, "always")),
    ('the same, `probes="needed"`', '`root(method="hybr")`', partial(w.equations, "needed")),
    ("`nonlinhuber`, m = 40, n = 4", HUBER, w.nonlinear_huber),
    ("`mexpfit`, m = 40, 2 terms", "`leastsq`", w.exponentials),
]
LARGE: dict[str, tuple[int, Callable[[int], w.Call]]] = {
    "`marquardt`, n = 4, m": (10**6, lambda m: w.tall(m)[0]),
    "`marquardt`, n = 500, m": (5000, lambda m: w.dense(m, 500)[0]),
    "`ucminf`, n": (500, lambda n: w.wide(n)[0]),
    "`splinefit`, m": (10**6, lambda m: w.spline(m)[0]),
    "`linhuber`, n = 10, m": (10**5, lambda m: w.linear_huber(m)[0]),
}
FIRST_ANSWER = """
import numpy as np
def r(x): return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
def J(x): return np.array([[-20 * x[0], 10], [-1, 0]])
"""


def ratios() -> None:
    print("| Work | Peer | Speed-up | Time | Peer's time | Evaluations | Peer's |\n" + "|---" * 7 + "|")
    for work, peer, make in ROWS:
        ours, theirs = make()
        (x, count), (their_x, their_count) = ours(), theirs()
        if not np.allclose(x, their_x, rtol=1e-4, atol=1e-5):
            raise SystemExit(f"{work} and {peer} disagree by {abs(np.subtract(x, their_x)).max():.3g}")
        a, b = race(ours, theirs, rounds=3 if "10⁶" in work or "500" in work else 15)
        print(
            f"| {work} | {peer} | {b / a:.3g}× | {shown(a)} | {shown(b)} | {count} | {their_count} |",
            flush=True,
        )


def start() -> None:
    ours = "from immopt import marquardt; marquardt(lambda x: (r(x), J(x)), [-1.2, 1])"
    peer = "from scipy.optimize import least_squares; least_squares(r, [-1.2, 1], J, method='lm')"
    empty, filled, theirs = first_answer(FIRST_ANSWER + ours, FIRST_ANSWER + peer, 5)
    print("| New process to its first answer | Time | Against `least_squares` |\n|---|---|---|")
    for label, seconds in (("cache filled", filled), ("cache empty", empty)):
        print(f"| `marquardt`, {label} | {shown(seconds)} | {seconds / theirs:.2g}× as long |")


def overhead() -> None:
    """Time runs of two lengths on a function that does nothing but hand back recorded values."""
    par, x0 = immopt.uctpget(18, nargout=2)
    print("| Solver's own cost, m = 45, n = 4 | Per evaluation | Per call |\n|---|---|---|")
    for name, scalar, more in (
        ("marquardt", 0, ()),
        ("dogleg", 0, ()),
        ("tmarquardt", 0, ()),
        ("ucminf", 1, (None,)),
    ):
        par.pt, solver, runs = scalar, getattr(immopt, name), {}
        for maxeval in (2, 12):
            opts, record = {"maxeval": maxeval}, []
            solver(lambda x, record=record: record.append(tuple(immopt.uctpval(x, par))) or record[-1], x0, opts)

            def replay(solver: Any = solver, record: Any = record, opts: Any = opts, more: Any = more) -> None:
                solver(lambda x, values: next(values), x0, opts, *more, iter(record))

            runs[len(record)] = replay
        (few, many), (short, long) = runs, race(*runs.values(), rounds=40)
        each = (long - short) / (many - few)
        print(f"| `{name}` | {shown(each)} | {shown(short - few * each)} |")


def growth() -> None:
    print("| Size | Time | Added peak memory | Time at 10× | Memory at 10× |\n" + "|---" * 5 + "|")
    for k, (label, (size, _)) in enumerate(LARGE.items()):
        cells = [footprint(__file__, "--one", k, size * factor) for factor in (1, 10)]
        print(
            f"| {label} = {size:,} | " + " | ".join(f"{shown(s)} | {mib:.0f} MiB" for s, mib in cells) + " |",
            flush=True,
        )


def main(arguments: list[str]) -> None:
    parts = {part.__name__: part for part in (ratios, start, overhead, growth)}
    if arguments[:1] == ["--one"]:
        size, make = list(LARGE.values())[int(arguments[1])]
        make(max(size // 100, 600))()
        print_footprint(make(int(arguments[2])))
    elif set(arguments) - parts.keys():
        raise SystemExit(__doc__)
    else:
        print(versions())
        for name in arguments or parts:
            print()
            parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
