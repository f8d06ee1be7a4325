"""The covariance of a fit's parameters under the noise that its residuals show, whatever it was fitted with."""

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.inference import bands
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.noise import correlated
from immopt.fitting.problem.noise.apparent import Apparent

_INDEPENDENT = 1e-7  # Of a column of the Jacobian.


def _is_as_stated(solution: Solution) -> bool:
    """Whether the fit has a better measure of its errors than this, or gives nothing to measure by."""
    noise = solution.noise
    is_special = noise.learns or noise.huber or solution.has_covariance or solution.sigma_t is not None
    return bool(is_special or solution.problem.unknowns.priors or solution.dof < 1 or solution.is_exact())


def covariance(solution: Solution) -> Array:
    """Of all parameters. One that is on a bound is taken to be fixed there, since it may have no slope."""
    root = solution.public_root()
    if _is_as_stated(solution) or not root.any():
        return root @ root.T
    unknowns = solution.problem.unknowns
    varied = solution.varied
    is_inside = ((unknowns.lower < varied) & (varied < unknowns.upper))[solution.free]
    order = np.argsort(solution.replicates(), kind="stable")
    weights = solution.noise.weights(solution)
    J = (bands.jacobian(solution) * weights[:, None])[order][:, is_inside]
    residuals = (weights * solution.residuals)[order]

    lengths = np.linalg.norm(J, axis=0) + 1e-300
    basis, sizes, turn = np.linalg.svd(J / lengths, full_matrices=False)
    tells = sizes > _INDEPENDENT
    basis = basis[:, tells].T
    noise = Apparent.of(residuals, solution.fitted[order], len(basis))
    if noise.partials.size:  # The fit has absorbed a part of such noise, which is put back.
        partials = correlated.estimated(np.vstack([basis, residuals]) / noise.sigma, noise.partials.size)
        noise = noise._replace(partials=partials).scaled_to(residuals, len(basis))

    slopes = np.eye(varied.size)[:, solution.free] if solution.slopes is None else solution.slopes
    following = slopes[:, is_inside] / lengths @ turn[tells].T / sizes[tells]
    return following @ noise.covariance(basis) @ following.T
