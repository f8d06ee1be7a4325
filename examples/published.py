"""The test runs of three sources, and the numbers that they print. The examples and the tests share them.

- H.B. Nielsen, Damping Parameter in Marquardt's Method, IMM-REP-1999-05.
- J.J. Moré, The Levenberg-Marquardt Algorithm: Implementation and Theory, 1978.
- E. Chantzi, Nonlinear Least Squares Problem: Levenberg-Marquardt Algorithm, Uppsala University, 2015.
"""

from typing import Any, NamedTuple

import numpy as np

import immopt


class Row(NamedTuple):
    """A row of Nielsen's Table 3.3: the problem, its least f to three digits, and the evaluations."""

    pno: int
    m: int
    n: int
    f: float
    evaluations: tuple[int, int, int, int]  # In the order of COLUMNS.


THRESHOLD = ("threshold", 0.2, 0.8, 2, 3)
COLUMNS = [(1e-6, THRESHOLD), (1e-6, "smooth"), (1e-12, THRESHOLD), (1e-12, "smooth")]
TABLE_3_3 = [
    Row(1, 8, 8, 0, (2, 2, 3, 3)),
    Row(1, 32, 16, 8.00, (2, 2, 4, 4)),
    Row(2, 8, 8, 0.824, (3, 3, 5, 5)),
    Row(2, 32, 16, 3.82, (3, 3, 13, 8)),
    Row(3, 8, 8, 1.58, (3, 3, 3, 3)),
    Row(3, 32, 16, 4.57, (3, 3, 15, 11)),
    Row(4, 2, 2, 0, (25, 24, 28, 26)),
    Row(5, 3, 3, 0, (13, 15, 15, 17)),
    Row(6, 4, 4, 0, (11, 11, 17, 17)),
    Row(7, 2, 2, 24.5, (46, 37, 63, 43)),
    Row(8, 15, 3, 4.11e-3, (6, 6, 8, 8)),
    Row(9, 11, 4, 1.54e-4, (17, 17, 50, 40)),
    Row(10, 16, 3, 44.0, (215, 182, 215, 182)),
    Row(11, 31, 6, 1.14e-3, (7, 7, 51, 20)),
    Row(11, 31, 9, 7.00e-7, (5, 5, 11, 10)),
    Row(11, 31, 12, 2.36e-10, (5, 5, 18, 17)),
    Row(12, 5, 3, 0, (5, 5, 6, 6)),
    Row(12, 10, 3, 0, (6, 6, 7, 7)),
    Row(13, 10, 2, 62.2, (19, 28, 29, 28)),
    Row(14, 20, 4, 4.29e4, (64, 43, 64, 43)),
    Row(15, 8, 8, 1.76e-3, (34, 32, 58, 51)),
    Row(15, 16, 8, 2.95e-2, (74, 42, 96, 61)),
    Row(15, 9, 9, 0, (11, 11, 13, 13)),
    Row(15, 18, 9, 3.55e-2, (25, 25, 90, 48)),
    Row(16, 5, 5, 0, (10, 10, 13, 13)),
    Row(16, 10, 10, 0, (12, 12, 14, 14)),
    Row(17, 33, 5, 2.73e-5, (18, 16, 31, 23)),
    Row(18, 45, 4, 5.00e-3, (77, 62, 85, 67)),
    Row(19, 45, 2, 5.00e-3, (20, 13, 44, 25)),
    Row(20, 16, 3, 4.40e-5, (92, 89, 97, 97)),
]


def damping_run(row: Row, tolg: float, damping: Any) -> Any:
    """The `info` of one cell of Table 3.3. For two problems the paper's τ is not the toolbox's."""
    par, x0, tau, _ = immopt.uctpget(row.pno, row.m, row.n)
    tau = {10: 1, 14: 1e-8}.get(row.pno, tau)
    return immopt.marquardt(immopt.uctpval, x0, [tau, tolg, 1e-12, 500], par, damping=damping).info


def figure_run(damping: str) -> Any:
    """The run of Figure 2.1 (the threshold rule) or 2.3 (the smooth one)."""
    par, x0 = immopt.uctpget(18, nargout=2)
    return immopt.marquardt(immopt.uctpval, x0, [1e-3, 1e-10, 1e-10, 100], par, damping=damping, nargout=3)


def at_minimum(row: Row, f: float) -> bool:
    """Whether f is the table's minimum, to its three digits."""
    return f <= 1.005 * row.f + 1e-10


# Moré's table: evaluations from x0, 10·x0 and 100·x0, by toolbox problem and scaling. None is a failure.
MORE_TABLE = {
    5: {"initial": (12, 34, None), "adaptive": (11, 20, 19), "continuous": (12, 14, 176)},
    9: {"initial": (19, 81, 365), "adaptive": (18, 79, 348), "continuous": (18, 63, None)},
    8: {"initial": (8, 37, 14), "adaptive": (8, 37, 14), "continuous": (8, None, None)},
    14: {"initial": (268, 423, None), "adaptive": (268, 57, 229), "continuous": (None, None, None)},
}
# The ‖F‖ that each start leads to. Three of them are his limits (8.1) and (8.2), at infinity.
MORE_LIMITS = {
    5: (0, 0, 0),
    9: (0.0175358, 0.0320522, 0.0175358),
    8: (0.0906359, 4.174769, 4.174769),
    14: (292.9542, 292.9542, 292.9542),
}


def more_run(pno: int, factor: float, scaling: str) -> Any:
    par, x0 = immopt.uctpget(pno, 20 if pno == 14 else None, nargout=2)
    return immopt.tmarquardt(immopt.uctpval, factor * x0, {"maxeval": 500}, par, scaling=scaling).info


def more_cell(pno: int, factor: int, scaling: str) -> int | None:
    """The evaluations of a run, or None if it does not converge to one of the paper's limits."""
    info = more_run(pno, factor, scaling)
    arrived = any(abs((2 * info.f) ** 0.5 - limit) <= 1e-5 * limit + 1e-9 for limit in MORE_LIMITS[pno])
    return info.evaluations if info.success and arrived else None


# The report's runs: the start, the length of the history, x and resnorm.
REPORT_RUNS = [
    ((10, -3), 14, (14.3766288360705, -1.51391571629679), 0.0959098958362515),
    ((11, -4), 13, (14.3766288068658, -1.51391571645278), 0.0959098958362516),
    ((9, -2), 12, (14.3766288161961, -1.51391571574954), 0.0959098958362516),
    ((6, -5), 22, (14.3766293358643, -1.51391576121315), 0.0959098958362576),
    ((3, -10), 28, (14.3766288748286, -1.51391572038767), 0.0959098958362509),
    ((20, -10), 16, (14.3766292896182, -1.51391575993345), 0.0959098958362558),
]


def report_run(x0: Any, **options: Any) -> Any:
    def residuals(x: np.ndarray, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        e = np.exp(x[1] * t)
        return x[0] * e - y, np.column_stack([e, x[0] * t * e])

    return immopt.levmarq(residuals, x0, *immopt.load("decay").T, options, nargout=4)
