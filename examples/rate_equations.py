"""Fit the uptake and removal of a drug that is given twice, from its amount in the blood."""

import numpy as np

from immopt import fit, odeint


def rates(y: np.ndarray, t: float, uptake: float, removal: float) -> list[float]:
    gut, blood = y
    return [-uptake * gut, uptake * gut - removal * blood]


def in_blood(t: np.ndarray, uptake: float, removal: float) -> np.ndarray:
    return odeint(rates, [100, 0], t, (uptake, removal), t0=0, jumps=[(12, [100, 0])])[:, 1]


hours = np.linspace(0.5, 24, 40)
measured = in_blood(hours, 1.1, 0.2) * np.random.default_rng(0).normal(1, 0.05, hours.size)

result = fit(in_blood, hours, measured, sigma=lambda f: f)  # The noise is in proportion to the signal.
print(result)
half_life = result.derive(lambda removal: np.log(2) / removal)
print(f"Half-life: {half_life.value:.2f} ± {half_life.stderr:.2f} h")
result.plot().savefig("rate_equations.png", dpi=80)
