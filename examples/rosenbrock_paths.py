"""The manual's first example: the paths of `dampnewton` and `ucminf` down Rosenbrock's valley."""

import matplotlib.pyplot as plt

from immopt import dampnewton, plot, ucminf, uctpget, uctpval

par, x0 = uctpget(4, nargout=2)
par.pt = 1
runs = {
    "dampnewton": dampnewton(uctpval, x0, [], par, nargout=3),
    "ucminf": ucminf(uctpval, x0, [], [], par, nargout=3),
}
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, (name, (X, info, _)) in zip(axes, runs.items(), strict=True):
    print(f"{name}: {info}")
    plot.path(uctpval, X, par, ax=ax)
    ax.set(title=f"{name}, {info.evaluations} evaluations")
figure.savefig("rosenbrock_paths.png", dpi=100)
