"""Fit a dose response curve to each compound of a plate, from a file to a table of EC50 values."""

from pathlib import Path

import numpy as np

from immopt import fit_many, read


def response(dose: np.ndarray, bottom: float, top: float, log_ec50: float, hill: float) -> np.ndarray:
    return bottom + (top - bottom) * dose**hill / (dose**hill + 10 ** (hill * log_ec50))


# Make a synthetic file, with two control wells at dose 0. E does nothing. Use your own file in its place.
doses = np.r_[0, 0, np.geomspace(1, 30_000, 10)]
wells = response(doses, 5, 100, np.array([[1.3], [2.0], [2.6], [3.3], [9.0]]), 1.1)
wells += np.random.default_rng(0).normal(0, 3, wells.shape)
rows = [",".join(f"{value:.2f}" for value in row) for row in zip(doses, *wells, strict=True)]
Path("plate.csv").write_text("\n".join(["Plate 7", "dose (nM),A,B,C,D,E", *rows]))

table = read("plate.csv")
dose, compounds = table[table.names[0]], table.names[1:]
bounds = {"log_ec50": (-3, 9), "hill": (0.3, 5)}
result = fit_many(response, dose, [table[name] for name in compounds], bounds=bounds, shared=["bottom", "top"])

print(f"bottom {result['bottom'][0]:.1f}, top {result['top'][0]:.1f}\ncompound  EC50 (nM)  95% interval")
intervals = result.confidence_intervals()[:, result.names.index("log_ec50")]
for name, log_ec50, (lower, upper) in zip(compounds, result["log_ec50"], intervals, strict=True):
    if upper < np.log10(dose.max()):
        print(f"{name:8}  {10**log_ec50:9.0f}  [{10**lower:.0f}, {10**upper:.0f}]")
    else:
        print(f"{name:8}  inactive: no EC50 within the doses")

figure = result.plot(log="x")
for text, name in zip(figure.axes[0].get_legend().get_texts(), compounds, strict=True):
    text.set_text(name)
figure.axes[0].set_ylabel("response")
figure.axes[1].set_xlabel("dose (nM)")
figure.savefig("plate.png", dpi=80)
