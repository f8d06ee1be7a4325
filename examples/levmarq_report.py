"""The six runs of the levmarq report, beside the published numbers."""

import numpy as np
from published import REPORT_RUNS, report_run

print("Points in the history, and the relative distance from the report's x and resnorm.")
print("start       report   analytic J   differences          x    resnorm")
for x0, points, x, resnorm in REPORT_RUNS:
    exact, differenced = report_run(x0, jacobian="on"), report_run(x0)
    lengths = [run.history.x.shape[1] for run in (exact, differenced)]
    cells = [f"{length}{' *'[length != points]}".rjust(13) for length in lengths]
    distance = np.max(abs(differenced.x / x - 1))
    print(f"{x0!s:11} {points:6}", *cells, f"{distance:9.1e}  {abs(differenced.resnorm / resnorm - 1):9.1e}")
print("* does not reproduce: with differences, the last gradients are as small as their own rounding errors.")
