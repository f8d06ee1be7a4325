"""Fit two exponentials to the data set efit1 with `marquardt`, as a MATLAB script would."""

import matplotlib.pyplot as plt
import numpy as np

from immopt import load, marquardt, plot


def residuals(x: np.ndarray, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and J for the model x[2]·exp(x[0]·t) + x[3]·exp(x[1]·t)."""
    E = np.exp(np.outer(t, x[:2]))
    return y - E @ x[2:], -np.hstack([t[:, None] * E * x[2:], E])


t, y = load("efit1").T
X, info, perf = marquardt(residuals, [-1, -2, 1, -1], {"tolg": 1e-8}, t, y, nargout=3)
x = X[:, -1]

print(f"y = {x[2]:.3f} exp({x[0]:.3f} t) {x[3]:+.3f} exp({x[1]:.3f} t)")
print(f"{info.message} after {info.iterations} iterations and {info.evaluations} evaluations")
print(f"f = {info.f:.3e}, largest entry of the gradient = {info.ng:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(t, y, "o", color="0.25", markersize=4, label="efit1")
left.plot(t, y - residuals(x, t, y)[0], label="fit")
left.set(xlabel="t", ylabel="y", title="Two exponentials")
left.legend()
plot.history(perf, right)
right.set(title="Convergence")
figure.savefig("quickstart.png", dpi=100)
print("Saved quickstart.png")
