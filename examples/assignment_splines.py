"""An assignment: smooth a sharp hump with a cubic spline, choose its knots, and find the top."""

import matplotlib.pyplot as plt
import numpy as np

from immopt import load, plot, splinedif, splinefit

data = load("synthetic_wild")
choices = {
    "4 even knots": np.linspace(-1, 1, 4),
    "8 even knots": np.linspace(-1, 1, 8),
    "8 knots, closest at the hump": [-1, -0.3, 0, 0.18, 0.26, 0.34, 0.55, 1],
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
for ax, (label, knots) in zip(axes, choices.items(), strict=True):
    S = splinefit(data, knots, 0)  # Natural ends.
    print(f"{label:30} estimated noise {S.sdy:.4f}")
    plot.spline(S, data, ax)
    ax.set(title=label)
print("The data were made with the noise 0.02, so the last spline leaves little else.")

t = np.linspace(0, 0.5, 501)
top = t[np.argmax(splinedif(S, t) < 0)]
print(f"Its slope changes sign at t = {top:.3f}, where s = {S(top):.3f}")
figure.savefig("assignment_splines.png", dpi=100)
