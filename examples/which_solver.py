"""Every least squares solver on the damping paper's 30 problems, and their performance profile.

A problem counts as solved if f ends at the paper's minimum, to its three digits. A solver that takes a
Jacobian is charged 1 + n residuals for each evaluation, which is what differences would cost.
"""

import warnings
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from published import TABLE_3_3, Row, at_minimum

import immopt

FINE = {"tolg": 1e-10, "tolx": 1e-12, "maxeval": 5000}
LEVMARQ = {"jacobian": "on", "tolerance": 1e-10, "iterations": 5000}
SOLVERS = {
    "marquardt": partial(immopt.marquardt, opts=FINE),
    "marquardt, threshold": partial(immopt.marquardt, opts=FINE, damping="threshold"),
    "smarquardt": partial(immopt.smarquardt, opts=FINE),
    "dogleg": partial(immopt.dogleg, opts=FINE | {"tolr": 1e-12}),
    "tmarquardt": partial(immopt.tmarquardt, opts={"ftol": 1e-12, "xtol": 1e-12, "maxeval": 5000}),
    "gaussnewton": partial(immopt.gaussnewton, opts=FINE),
    "lmarquardt": partial(immopt.lmarquardt, opts=FINE),
    "levmarq": lambda fun, x0: immopt.levmarq(lambda x, t, y: fun(x), x0, None, None, LEVMARQ),
}


def evaluations(solver: Any, row: Row, spread: float) -> float:
    """Those needed to solve a problem whose unknowns are in units from 1/spread to spread; or infinity."""
    par, x0 = immopt.uctpget(row.pno, row.m, row.n, nargout=2)
    units, calls = np.geomspace(1 / spread, spread, row.n), []

    def fun(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        calls.append(1)
        r, J = immopt.uctpval(z * units, par)
        return r, J * units

    r = immopt.uctpval(solver(fun, x0 / units).x * units, par, nargout=1)
    return len(calls) if at_minimum(row, r @ r / 2) else np.inf


warnings.simplefilter("ignore", immopt.ImmoptWarning)
plain, scaled = (
    np.array([[evaluations(solver, row, spread) for row in TABLE_3_3] for solver in SOLVERS.values()])
    for spread in (1, 1e6)
)
cost = plain * np.array([[1 if name == "smarquardt" else 1 + row.n for row in TABLE_3_3] for name in SOLVERS])
common = np.isfinite(plain).all(axis=0)

print(f"| Solver | Solved of 30 | Evaluations on the {common.sum()} that all solve | Solved when badly scaled |")
print("|---|---|---|---|")
for name, a, b in zip(SOLVERS, plain, scaled, strict=True):
    print(f"| {name} | {np.isfinite(a).sum()} | {a[common].sum():.0f} | {np.isfinite(b).sum()} |")

figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
factors = np.geomspace(1, 32, 300)
for k, (name, ratios) in enumerate(zip(SOLVERS, cost / cost.min(axis=0), strict=True)):
    ax.step(factors, (ratios[:, None] <= factors).mean(axis=0), "-" if k < 5 else "--", where="post", label=name)
ax.set_xscale("log", base=2)
ax.set(
    xlabel="work, as a multiple of the best solver's",
    ylabel="share of the 30 problems solved",
    ylim=(0, 1.02),
)
ax.legend()
figure.savefig("which_solver.png", dpi=100)
