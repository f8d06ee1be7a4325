"""An assignment: choose a model for the thermal expansion of copper, check it, and make the figures of a report."""

import matplotlib.pyplot as plt

from immopt import fit, load, plot, polynomial, rank_models, spline

t, y = load("hahn1").T  # T. Hahn's measurements, from NIST. t is in kelvin.
rational = "(b1 + b2*t + b3*t^2 + b4*t^3) / (1 + b5*t + b6*t^2 + b7*t^3)"
fits = {
    "polynomial": fit(polynomial(range(1, 21)), t, y),
    "spline": fit(spline(range(3, 21)), t, y),
    "rational": fit(rational, t, y, [1, -0.1, 0.005, -1e-6, -0.005, 1e-4, -1e-7]),
}
print(f"BIC chooses the degree {fits['polynomial'].degree}, and {len(fits['spline'].knots)} knots.")
print(rank_models(fits), end="\n\n")

best = min(fits.values(), key=lambda result: result.aicc)
worst = best.cooks_distance.argmax()
print(
    f"The point with the most influence is at {t[worst]:g} K. Its Cook's distance is {best.cooks_distance[worst]:.2f}."
)
found = best.inverse(10.0, readings=float("inf"))
print(f"The coefficient of expansion reaches 10 at {found.value:.1f} ± {found.stderr:.1f} K.", end="\n\n")
print(fits["rational"].to_latex())

figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
best.plot(ax=axes[0, 0], label="the best model")
for name, result in fits.items():
    result.plot(ax=axes[1, 0], label=name, span=(300, 900))
axes[0, 0].set(xlabel="T (K)", ylabel="coefficient of expansion")
axes[1, 0].set(xlabel="T (K)", ylabel="coefficient of expansion", xlim=(600, 900), ylim=(18.5, 22))
plot.residuals(best, ax=axes[:, 1:].ravel())
figure.savefig("assignment_models.png", dpi=80)
