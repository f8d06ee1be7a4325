"""The compiled loop over curves. A single fit is a batch of one.

The model is a traced formula for the machine, a compiled function behind an address, or Python's to
evaluate. In the last case `advance` returns at every evaluation, and takes up where it left off.
"""

import math

from immopt.compiler.jit import compact_kernel, inner
from immopt.compiler.lanes import WIDTH, store
from immopt.compiler.primitives import call_address, copy
from immopt.core.run import finish
from immopt.compiler.state import indices, matrix, vector
from immopt.linalg.vectors import norm
from immopt.fitting import iteration
from immopt.fitting.state import BAD_DATA, BAD_START, CALLBACK, RAISED, TOO_FEW, Fit
from immopt.formulas import machine

EVALUATE, DONE, PAUSED, WATCH = range(4)
# A row of `out` holds the parameters, their standard errors, and then these.
SUMMARY = ("rss", "dof", "stop", "evaluations", "iterations")


class Batch(Fit):
    count: int  # Curves loaded.
    curve: int
    running: bool
    waiting: bool  # For Python's evaluation.
    raised: bool  # Python's evaluation failed.
    watch: bool  # Return after each iteration, for a callback,
    halt: bool  # which can set this.
    omit: bool  # Points with NaN are left out, rather than fail their curve.
    budget: int  # Evaluations between returns to Python.
    address: int
    setup: int
    first_row: int  # The first cell for the predictors that differ from curve to curve.
    program = indices("instructions", "six")
    parameters = vector("parameters")  # All of them, fixed ones included.
    free = indices("n")  # Where x goes among them.
    Y = matrix("curves", "m")
    sigma = matrix("sigmas", "m")  # These three have a row for each curve, or one for all.
    starts = matrix("starts", "n")
    T = matrix("times", "predictors")
    out = matrix("curves", "outputs")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        sizes.update(log_rows=0, six=6, padded=-(-sizes["m"] // WIDTH) * WIDTH, outputs=2 * sizes["n"] + len(SUMMARY))
        super().derive(sizes)


@inner
def _load_points(s: Batch) -> bool:
    """Set y and the weights, and say whether the data are usable. A point left out has the weight 0."""
    y, sigma = s.Y[s.curve], s.sigma[min(s.curve, s.sigma.shape[0] - 1)]
    good = 0
    for i in range(y.size):
        s.y[i], s.w[i] = y[i], 1.0 / sigma[i]
        good += (abs(y[i]) < math.inf) & (0.0 < s.w[i]) & (s.w[i] < math.inf)
    s.points = s.m
    if good == s.m and s.T.shape[0] == 1 and s.T.shape[1] == 0:
        return True
    t = s.T[min(s.curve, s.T.shape[0] - 1)]
    for i in range(s.m):
        missing, bad = math.isnan(y[i]) or math.isnan(sigma[i]), math.isinf(y[i]) or sigma[i] <= 0.0
        for k in range(i, t.size, s.m):
            missing = missing or math.isnan(t[k])
        if (missing and s.omit) or sigma[i] == math.inf:
            s.y[i], s.w[i], s.points = 0.0, 0.0, s.points - 1
        elif missing or bad:
            return False
    return True


@inner
def _load(s: Batch) -> None:
    """Begin on the next curve, or finish it at once if it cannot be fitted."""
    copy(s.starts[min(s.curve, s.starts.shape[0] - 1)], s.x0)
    iteration.begin(s)
    s.running, s.raised = True, False
    for j in range(s.n):
        if not (s.lower[j] <= s.x0[j] <= s.upper[j] and math.isfinite(s.x0[j])):
            finish(s, BAD_START)
    if not _load_points(s):
        finish(s, BAD_DATA)
    elif s.points < s.n and not s.survey:
        finish(s, TOO_FEW)
    for i in range(s.m):
        s.r[i] = s.w[i] * s.y[i]
    s.size = norm(s.r)
    if s.program.size and (s.curve == 0 or s.T.shape[0] > 1):
        t = s.T[min(s.curve, s.T.shape[0] - 1)]
        for k in range(t.size // s.m):
            copy(t[k * s.m : (k + 1) * s.m], s.cells[s.first_row + k])
        machine.run(s.program[: s.setup], s.cells)


@inner
def _store(s: Batch) -> None:
    row, n, fitted = s.out[s.curve], s.n, s.started and s.stop != RAISED
    for j in range(n):
        row[j] = s.x[j] if fitted else math.nan
        row[n + j] = math.nan if not fitted else math.inf if s.undetermined[j] else norm(s.root[j])
    row[2 * n], row[2 * n + 1] = s.rss if fitted else math.nan, s.dof if fitted else 0
    row[2 * n + 2], row[2 * n + 3], row[2 * n + 4] = s.stop, s.evaluations, s.iterations
    s.running, s.curve = False, s.curve + 1


@inner
def _evaluate(s: Batch) -> bool:
    """Evaluate the model at xnew. False if that is Python's to do."""
    if s.program.size:
        for j in range(s.n):
            store(s.cells[s.n + 1 + j], 0, s.xnew[j])
        machine.run(s.program[s.setup :], s.cells)
        return True
    for j in range(s.n):
        s.parameters[s.free[j]] = s.xnew[j]
    if s.address:
        s.raised = call_address(s.address, (s,)) != 0
    return s.address != 0


@compact_kernel
def advance(s: Batch) -> int:
    """Work on the loaded curves until they are done, or Python is needed."""
    left = s.budget
    while left:
        if not s.running:
            if s.curve == s.count:
                return DONE
            _load(s)
        if s.halt:
            s.halt, s.watch = False, False
            iteration.end(s, CALLBACK)
        iterations = s.iterations
        if not s.finished:
            left -= 1
            s.waiting = not (s.waiting or _evaluate(s))
            if s.waiting:
                return EVALUATE
            if s.raised:
                finish(s, RAISED)
            else:
                iteration.step(s)
        if s.finished:
            _store(s)
        elif s.watch and s.iterations > iterations:
            return WATCH
    return PAUSED
