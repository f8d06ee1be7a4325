"""Solve a small problem at each node of a mesh, with `marquardt` inside a compiled, parallel loop."""

import numba
import numpy as np

from immopt import marquardt


@numba.njit
def equilibrium(x: np.ndarray, total: float, constant: float) -> tuple[np.ndarray, np.ndarray]:
    """r and J for the concentrations of a monomer x[0] and its dimer x[1]."""
    r = np.array([x[0] + 2 * x[1] - total, constant * x[0] ** 2 - x[1]])
    return r, np.array([[1.0, 2.0], [2 * constant * x[0], -1.0]])


@numba.njit(parallel=True)
def solve_all(totals: np.ndarray, constant: float) -> tuple[np.ndarray, np.ndarray]:
    X, stops = np.empty((totals.size, 2)), np.empty(totals.size)
    opts = np.array([1e-3, 1e-10, 1e-12, 100])
    for node in numba.prange(totals.size):
        x, info = marquardt(equilibrium, np.array([totals[node], 0.0]), opts, totals[node], constant)
        X[node], stops[node] = x, info[6]
    return X, stops


totals, constant = np.linspace(0.1, 5, 100_000), 3.0
X, stops = solve_all(totals, constant)
exact = (np.sqrt(1 + 8 * constant * totals) - 1) / (4 * constant)
print(f"{np.isin(stops, (1, 2)).sum():,} of {totals.size:,} nodes converged")
print(f"Largest error of the monomer: {abs(X[:, 0] - exact).max():.1e}")
