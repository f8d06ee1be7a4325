"""Table 3.3 and Figures 2.1 to 2.3 of Nielsen's damping paper, beside the published numbers."""

import matplotlib.pyplot as plt
import numpy as np
from published import COLUMNS, TABLE_3_3, damping_run, figure_run

from immopt import plot

ours = np.array([[damping_run(row, *column).evaluations for column in COLUMNS] for row in TABLE_3_3])
paper = np.array([row.evaluations for row in TABLE_3_3])

print("Table 3.3: evaluations here (and in the paper). * marks a cell that does not reproduce.")
print("problem    m   n   crude (2.4)   crude (2.5)    fine (2.4)    fine (2.5)")
labels = [f"{row.pno:7} {row.m:4} {row.n:3}" for row in TABLE_3_3] + [f"{'sum':16}"]
for label, here, there in zip(labels, [*ours, ours.sum(axis=0)], [*paper, paper.sum(axis=0)], strict=True):
    print(label, *(f"{a} ({b}){' *'[int(a != b)]}".rjust(13) for a, b in zip(here, there, strict=True)))
print(f"{(ours == paper).sum()} of {ours.size} cells reproduce. At fine accuracy the last steps depend on rounding,")
print("and the paper tests the gradient's 2-norm where the toolbox tests its largest entry.\n")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, number, rule, published in ((left, "2.1", "threshold", 75), (right, "2.3", "smooth", 63)):
    _, info, perf = figure_run(rule)
    verdict = "" if info.evaluations == published else ", which does not reproduce"
    print(f"Figure {number}, the {rule} rule: {info.evaluations} evaluations (paper: {published}{verdict})")
    plot.history(perf, ax)
    ax.set(title=f"Figure {number}: the {rule} rule", xlabel="accepted step")

rho = np.linspace(-0.25, 1.25, 601)
middle.plot(rho, np.where(rho > 0, np.maximum(1 / 3, 1 - (2 * rho - 1) ** 3), 2), label="smooth (2.5)")
middle.plot(rho, np.select([rho < 0.25, rho > 0.75], [2, 1 / 3], 1), "--", label="threshold (2.4)")
middle.set(title="Figure 2.2: the two rules", xlabel="gain ratio ρ", ylabel="new μ / old μ", ylim=(0, 2.2))
middle.legend()
figure.savefig("damping_paper.png", dpi=100)
