"""An assignment: what do three wild points do to a least squares fit, and what does Huber's estimator do?"""

import numpy as np

from immopt import fit, linhuber, load, plot

GAMMA = 0.024  # Four times the noise.
TRUE = {"c1": -1.0, "z1": 16, "c2": 0.8, "z2": 3, "c": 0.25}  # From the file's header.


def model(t: np.ndarray, c1: float, z1: float, c2: float, z2: float, c: float) -> np.ndarray:
    return c1 * np.exp(-z1 * t) + c2 * np.exp(-z2 * t) + c


t, y = load("synthetic_efit2").T

# With the rates known, the problem is linear.
A = np.column_stack([np.exp(-16 * t), np.exp(-3 * t), np.ones_like(t)])
x, info = linhuber(A, y, [], [], GAMMA)
print(f"Known rates: c1, c2, c = {x.round(3)}, and the wild rows are {info.S.N}\n")
plot.huber(t, y, A @ x, info.S, GAMMA).savefig("assignment_robust_linear.png", dpi=100)

start = {"c1": -1, "z1": 10, "c2": 1, "z2": 5, "c": 0.2}
plain, robust = fit(model, t, y, start), fit(model, t, y, start, huber=GAMMA)
print("      true     least squares           Huber")
for name, true in TRUE.items():
    columns = [f"{result[name]:8.3f} ± {result.errors[name]:<6.3f}" for result in (plain, robust)]
    print(f"{name:3} {true:6}", *columns)
print(f"\n{robust}")
robust.plot().savefig("assignment_robust.png", dpi=100)
