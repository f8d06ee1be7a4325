"""An assignment: how many exponentials does a luminescence decay hold, and what are their rates?"""

import numpy as np

from immopt import fit, load, mexpfit


def decay(t: np.ndarray, background: float, *terms: float) -> np.ndarray:
    return background + sum(c * np.exp(-z * t) for c, z in zip(terms[::2], terms[1::2], strict=True))


t, counts = load("synthetic_osl").T

# mexpfit needs a start for the rates alone. Its answer then starts fit, which adds the statistics.
results = []
print("terms  dev/dof       BIC  runs test p")
for rates in ([0.03], [0.1, 0.01], [0.3, 0.05, 0.01]):
    z, c, _ = mexpfit(np.column_stack([t, counts]), rates, {"const": 1})
    start = {"background": c[-1]}
    for k in range(z.size):
        start |= {f"c{k + 1}": c[k], f"z{k + 1}": z[k]}
    result = fit(decay, t, counts, start, noise="poisson")
    results.append(result)
    print(f"{z.size:5}  {result.rss / result.dof:7.2f}  {result.bic:8.0f}  {result.runs_test().pvalue:.2g}")

best = min(results, key=lambda result: result.bic)
print(f"\nThe least BIC, and residuals without a trend:\n{best}")
print(f"\nThe same errors by resampling:\n{best.bootstrap(200, seed=1)}")

figure = best.plot()
figure.axes[0].set(yscale="log", ylabel="counts")
figure.savefig("assignment_exponentials.png", dpi=100)
