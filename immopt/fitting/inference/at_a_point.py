"""The covariance at a solution that `fit` has not found itself."""

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.solutions import is_fitted
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.model import Model
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.parameters.given import Given
from immopt.fitting.problem.parameters.resolving import resolve
from immopt.models.signatures import Function


def covariance_at(
    values: Function, jac: Function | None, x: Array, m: int, absolute: bool, name: str
) -> tuple[Array, list[int]]:
    """By the engine of `fit`, which takes no step. Also lists the undetermined parameters, whose rows are infinite."""
    model = Model(values, jac)
    problem = Problem(model, resolve(model.signature, Given(x)), Noise(bool(absolute)))
    with np.errstate(all="ignore"), Monitor() as monitor:
        found = solve(problem, Curves(np.zeros(m)), Request(monitor, True, Step.ERRORS, traces=False))
    if found.error:
        raise found.error
    row = found.table[0]
    if not is_fitted(row):
        raise ValueError(f"{name}: fewer residuals than parameters" if m < x.size else f"{name}: J is not finite at x")

    rank = int(row["rank"])
    root = row["root"][:, :rank]
    cov = root @ root.T
    undetermined = row["root"][:, rank:].any(axis=1) | (row["deviation"] == np.inf)
    cov[undetermined] = cov[:, undetermined] = np.inf
    return cov, np.flatnonzero(undetermined).tolist()
