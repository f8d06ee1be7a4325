"""The covariance at a solution that `fit` has not found itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution.job import Job
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.resolving import Said, resolve


def covariance_at(
    values: Callable[..., Array], jac: Any, x: Array, m: int, absolute: bool, name: str
) -> tuple[Array, list[int]]:
    """By the engine of `fit`, which takes no step. Also lists the undetermined parameters, whose rows are infinite."""
    problem = Problem(values, values, resolve(values, Said(x)), Noise(bool(absolute)), Options(jac, search=False))
    with np.errstate(all="ignore"), Job(problem, Curves(np.zeros(m)), trace=False).worker() as worker:
        s = worker.s
        worker.load(0, 1)
        s.trials = 0
        worker.run()
    if worker.error:
        raise worker.error
    if not s.started:
        raise ValueError(f"{name}: fewer residuals than parameters" if m < x.size else f"{name}: J is not finite at x")
    root = s.root[:, : s.rank]
    undetermined = s.undetermined != 0
    cov = root @ root.T
    cov[undetermined] = cov[:, undetermined] = np.inf
    return cov, np.flatnonzero(undetermined).tolist()
