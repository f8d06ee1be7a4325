"""Giving the engine a problem's priors, as rows over the parameters that it varies."""

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.loading import Batch
from immopt.fitting.problem.parameters.unknowns import Unknowns


def _are_mapped(unknowns: Unknowns) -> bool:
    return unknowns.priors is not None and bool(unknowns.priors.rows[:, list(unknowns.related)].any())


def constant_part(unknowns: Unknowns) -> Array:
    """What the fixed parameters add to each row."""
    assert unknowns.priors
    constants = np.zeros(len(unknowns.names)) if _are_mapped(unknowns) else unknowns.constants.copy()
    constants[unknowns.free] = 0.0
    return unknowns.priors.rows @ constants


def install(s: Batch, unknowns: Unknowns) -> None:
    assert unknowns.priors
    rows, targets, s.known_scale = unknowns.priors
    s.maps_priors = _are_mapped(unknowns)
    s.prior_rows[:, :-1] = rows[:, unknowns.free]
    s.targets[:] = targets.reshape(-1, len(rows))[0] - constant_part(unknowns)


def linearize(s: Batch, unknowns: Unknowns, varied: Array) -> None:
    assert unknowns.priors and unknowns.relations
    slopes = unknowns.relations.slopes(varied[:, None], 0.0, unknowns.lower, unknowns.upper)[:, unknowns.free, 0]
    s.prior_rows[:, :-1] = rows = unknowns.priors.rows @ slopes
    misses = unknowns.priors.rows @ unknowns.public(varied) - s.targets[min(s.curve, len(s.targets) - 1)]
    s.prior_targets[:] = rows @ s.xnew - misses
