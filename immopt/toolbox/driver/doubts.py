"""Whether a run that has stopped as converged is really at a solution. It goes by the state, and costs no evaluation.

Each function returns why it is not, with what to try, or else an empty text. The stop code stays the toolbox's.
"""

import numpy as np

from immopt.base.run import SMALL_STEP, Run
from immopt.compiler.jit import Array

_STEEP = 1e-3  # A smaller gradient raises no doubt. It is ten times the default tolg.
_GAIN = 1e-4  # Of f. A point from which so much can be gained is no minimum.
_RIDGE = 1e-4  # Of the diagonal. Without it, a singular matrix would promise a gain at a true minimum.
_SLACK = 100.0  # In tolx, the distance from the minimum that the user has accepted.
_FAR = 0.01  # Of x, a Newton step that is too long for a root; and of the first residuals, what is too much for one.
_ADVICE = "Scale the unknowns to like sizes, lower tolx, or start again from here; and check the derivatives"


def may_have_stalled(s: Run) -> bool:
    return s.stop == SMALL_STEP and s.ng > _STEEP


def _stalled(s: Run) -> str:
    return f"but this is no minimum, since the gradient is {s.ng:.2g}. {_ADVICE}"


def by_curvature(s: Run, H: Array) -> str:
    """After a small step. H is the Hessian or JᵀJ, of which the lower triangle is read."""
    sizes = np.sqrt(np.maximum(abs(H.diagonal()), 1e-300))
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num(np.tril(H) / sizes / sizes[:, None])
        curvatures, directions = np.linalg.eigh(scaled)
        gain = 0.5 * np.sum((directions.T @ (s.g / sizes)) ** 2 / (abs(curvatures) + _RIDGE))
        accepted = 0.5 * np.sum((_SLACK * s.tolx * sizes * s.x) ** 2)
    return _stalled(s) if gain > max(_GAIN * abs(s.f), accepted) else ""


def by_gradient(s: Run, start: Array) -> str:
    """After a small step, where no curvature is known. It is Dennis and Schnabel's relative gradient."""
    sizes = np.maximum(abs(s.x), np.where(start, np.minimum(abs(start), 1.0), 1.0))
    return _stalled(s) if (abs(s.g) * sizes).max() > max(abs(s.f), 1.0) else ""


def of_root(x: Array, r: Array, J: Array, first_size: float) -> str:
    """For as many equations as unknowns. `first_size` is that of the largest residual at the start."""
    size = abs(r).max()
    if size <= _FAR * min(first_size, 1.0) or not np.isfinite(J).all():
        return ""
    step = np.linalg.lstsq(J, r, rcond=None)[0]
    if np.linalg.norm(step) <= _FAR * np.linalg.norm(x) and abs(r - J @ step).max() <= _FAR * size:
        return ""
    return f"but this is no root, since a residual is {size:.2g}. Try another start, or lower tolg and tolx"
