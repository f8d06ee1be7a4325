"""Fit a decay, blurred by the instrument, to the photon counts in every pixel of a synthetic lifetime image."""

import matplotlib.pyplot as plt
import numpy as np

from immopt import fit_many

t = np.linspace(0, 12, 64)
response = np.exp(-0.5 * ((t - 1) / 0.25) ** 2)  # The instrument's answer to a very short flash.
response /= response.sum()


def decay(t: np.ndarray, amplitude: float, lifetime: float, background: float) -> np.ndarray:
    return amplitude * np.convolve(np.exp(-t / lifetime), response)[: t.size] + background


# A cell with a long-lived nucleus, and a streak of dead pixels.
u, v = np.meshgrid(np.linspace(-1, 1, 256), np.linspace(-1, 1, 256))
lifetime = np.where(np.hypot(u - 0.2, v + 0.1) < 0.3, 3.2, 1.6 + 0.4 * u)
amplitude = 30 + 150 * np.exp(-2 * (u**2 + v**2))
expected = [decay(t, *pixel, 2) for pixel in zip(amplitude.flat, lifetime.flat, strict=True)]
counts = np.random.default_rng(0).poisson(expected).reshape(256, 256, -1).astype(np.float32)
counts[200, 40:90] = np.nan

result = fit_many(decay, t, counts, noise="poisson", bounds=(0, np.inf))
print(result)
print(f"Median error of the lifetime: {np.nanmedian(abs(result['lifetime'] - lifetime)):.3f} ns")

maps = {
    "amplitude (counts)": result["amplitude"],
    "lifetime (ns)": result["lifetime"],
    "its standard error (ns)": result.stderr[..., 1],
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    figure.colorbar(ax.imshow(values), ax=ax)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("lifetime_image.png", dpi=100)
