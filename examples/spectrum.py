"""Find the peaks of a spectrum in a file, with no start and without knowing how many there are."""

import numpy as np

from immopt import fit, read, terms


def peak(t: np.ndarray, area: float, centre: float, width: float) -> np.ndarray:
    return area / (width * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((t - centre) / width) ** 2)


# Make a synthetic file. Use your own in its place.
nm = np.linspace(400, 700, 600)
true = [(90, 440, 6), (150, 492, 9), (70, 512, 6), (40, 570, 5), (200, 625, 12), (50, 655, 5)]
made = sum(peak(nm, *row) for row in true) + 4 - 0.004 * nm + np.random.default_rng(0).normal(0, 0.12, nm.size)
np.savetxt("spectrum.csv", np.column_stack([nm, made]), "%.3f", ",", header="wavelength,signal", comments="")

table = read("spectrum.csv")
result = fit(terms(peak, range(1, 11), plus="offset + slope*t"), table["wavelength"], table["signal"])
print("peak", *(f"{name:>15}" for name in ("centre (nm)", "width (nm)", "area")))
for k in range(1, len(result.components()) + 1):
    names = f"centre{k}", f"width{k}", f"area{k}"
    print(f"{k:4}", *(f"{result[name]:8.2f} ± {result.errors[name]:.2f}" for name in names))

figure = result.plot()
figure.axes[0].set(ylabel="signal", ylim=(None, 11))
figure.axes[0].legend(ncols=3, loc="upper center")
figure.axes[1].set_xlabel("wavelength (nm)")
figure.savefig("spectrum.png", dpi=80)
