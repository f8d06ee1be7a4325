"""The engine of `fit` for plain residuals, with no data: the covariance at a point, and the minimum from one."""

import math
from collections.abc import Callable

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.solutions import Table, is_fitted
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.model import Model
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.given import Given
from immopt.fitting.problem.parameters.resolving import resolve
from immopt.models.signatures import Function


def _solved(problem: Problem, m: int, step: Step, callback: Callable[[Array], object] | None = None) -> Table:
    with np.errstate(all="ignore"), Monitor(per_iteration=callback) as monitor:
        found = solve(problem, Curves(np.zeros(m)), Request(monitor, True, step, traces=False))
    if found.error:
        raise found.error
    return found.table[0]


def covariance_at(
    values: Function, jac: Function | None, x: Array, m: int, noise: Noise, name: str
) -> tuple[Array, list[int]]:
    """It takes no step. Also lists the undetermined parameters, whose rows are infinite."""
    model = Model(values, jac)
    row = _solved(Problem(model, resolve(model.signature, Given(x)), noise), m, Step.ERRORS)
    if not is_fitted(row):
        raise ValueError(f"{name}: fewer residuals than parameters" if m < x.size else f"{name}: J is not finite at x")

    rank = int(row["rank"])
    root = row["root"][:, :rank]
    cov = root @ root.T
    undetermined = row["root"][:, rank:].any(axis=1) | (row["deviation"] == np.inf)
    cov[undetermined] = cov[:, undetermined] = np.inf
    return cov, np.flatnonzero(undetermined).tolist()


def minimum_from(
    values: Function,
    jac: Function | None,
    x: Array,
    m: int,
    bounds: tuple[Array, Array],
    maxeval: float = math.inf,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Array, int]:
    """The end of one local fit, and its stop code."""
    model = Model(values, jac)
    options = Options(maxeval=float(maxeval), search=False)
    problem = Problem(model, resolve(model.signature, Given(x, bounds)), Noise(False), options)
    row = _solved(problem, m, Step.FIT, callback)
    return np.array(row["params"]), int(row["stop"])
