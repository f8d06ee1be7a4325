"""An assignment: compare immoptibox's solvers with MATLAB's own on NIST's Misra1a, from both of its starts."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from immopt import covariance, fminsearch, fminunc, load, lsqnonlin, marquardt, optimset, plot, ucminf

t, y = load("misra1a").T
Run = tuple[np.ndarray, int, bool]  # The iterates in columns, the evaluations, and whether it has succeeded.
UNITS = np.array([100, 1e-4])  # In these, both unknowns are near 1.
CERTIFIED = np.array([2.3894212918e02, 5.5015643181e-04])


def residuals(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, k = UNITS * x
    decay = np.exp(-k * t)
    return y - a * (1 - decay), -np.column_stack([1 - decay, a * t * decay]) * UNITS


def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
    r, J = residuals(x)
    return r @ r / 2, J.T @ r


def by_toolbox(solver: Callable, fun: Callable, x0: list[float]) -> Run:
    X, info, _ = solver(fun, x0, {"tolg": 1e-6, "tolx": 1e-12, "maxeval": 1000}, nargout=3)
    return X, info.evaluations, info.success


def by_matlab(solver: Callable, fun: Callable, x0: list[float], *bounds: None, **options: Any) -> Run:
    """An output function collects the iterates."""
    iterates = []
    options = optimset(Display="off", OutputFcn=lambda x, values, state: iterates.append(x), **options)
    found = solver(fun, x0, *bounds, options, nargout=5 if bounds else 4)
    return np.column_stack(iterates), found.output.funcCount, found.exitflag > 0


figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
print(f"{'start':6}{'solver':12}{'a':>10}{'k':>13}{'digits':>8}{'evaluations':>13}  success")
for number, x0 in enumerate([[5, 1], [2.5, 5]], 1):
    runs = {
        "marquardt": by_toolbox(marquardt, residuals, x0),
        "lsqnonlin": by_matlab(lsqnonlin, residuals, x0, None, None, Jacobian="on"),
        "ucminf": by_toolbox(ucminf, objective, x0),
        "fminunc": by_matlab(fminunc, objective, x0, GradObj="on"),
        "fminsearch": by_matlab(fminsearch, lambda x: objective(x)[0], x0),
    }
    ax = axes[number - 1]
    for (name, (X, evaluations, success)), marker in zip(runs.items(), "os^v.", strict=True):
        errors = abs(X.T * UNITS / CERTIFIED - 1).max(axis=1)
        a, k = X[:, -1] * UNITS
        print(f"{number:<6}{name:12}{a:10.4f}{k:13.5e}{-np.log10(errors[-1]):8.1f}{evaluations:13}  {success}")
        ax.semilogy(errors, marker=marker, markersize=4, fillstyle="none", label=name)
    ax.set(title=f"From start {number}", xlabel="iteration", ylabel="relative error of x")
axes[0].legend()

X = by_toolbox(marquardt, residuals, [5, 1])[0]
plot.path(residuals, X, ax=axes[2])
axes[2].set(title="The path of marquardt from start 1")
errors = UNITS * np.sqrt(covariance(residuals, X[:, -1]).diagonal())
print(f"The standard errors are {errors[0]:.4f} and {errors[1]:.4e}. NIST certifies 2.7070 and 7.2669e-06.")
figure.savefig("assignment_solvers.png", dpi=90)
