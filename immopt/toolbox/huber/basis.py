"""An orthogonal basis for the linear Huber problem, and a check of its answer.

The finite Newton method compares residuals with γ, and gradients with their rounding errors. Those grow with the
condition number, and for a small γ can hide what is left to gain. In a basis where the columns are orthonormal they
are as small as the data allow.
"""

import math
from typing import Any

import numpy as np

from immopt.compiler.jit import EPS, Array
from immopt.toolbox.huber.piece import RANK_TOLERANCE

_FROM_SQUARES = 1e-8  # If the eigenvalues of AᵀA span no more than this, they serve, at a fraction of the cost of QR.
STATIONARY = 1e-6  # Of the pull γ of one wild point, the force that may be left unbalanced.


def orthogonal_basis(A: Array, more: Array) -> tuple[Array, int]:
    """M and the rank, such that the first `rank` columns of [A; more]·M are orthonormal and the others zero.

    The two sets of M's columns are orthogonal, so that a solution without the second is the shortest.
    """
    squares = A.T @ A + more.T @ more
    lengths = np.sqrt(squares.diagonal())
    if 1e-140 < lengths.min() and lengths.max() < 1e140:
        values, vectors = np.linalg.eigh(squares / lengths / lengths[:, None])
        if values[0] > _FROM_SQUARES * values[-1]:
            return vectors / np.sqrt(values) / lengths[:, None], A.shape[1]
    whole = np.vstack([A, more, np.zeros((A.shape[1],) * 2)])
    lengths = np.where(whole.any(axis=0), abs(whole).max(axis=0), 1.0)
    _, values, rows = np.linalg.svd(np.linalg.qr(whole / lengths, "r"))
    rank = int(np.count_nonzero(values > RANK_TOLERANCE * values[0]))
    span, null = rows[:rank].T / values[:rank] / lengths[:, None], np.linalg.qr(rows[rank:].T / lengths[:, None])[0]
    return np.hstack([span - null @ (null.T @ span), null]), rank


def is_minimum(s: Any) -> bool:
    """Whether the active points can balance the others' pull, by a change that is within rounding.

    The columns of the state's A must be orthonormal.
    """
    gamma, slope = float(s.gamma), s.slope
    if np.linalg.norm(slope) <= STATIONARY * gamma:
        return True
    active = s.region == 0
    rows = np.vstack([s.A.T[active], math.sqrt(gamma * s.ridge) * s.L])
    change = np.linalg.lstsq(rows.T, slope, rcond=None)[0] if len(rows) else np.empty(0)
    rounding = 1e3 * EPS * (s.top_b + abs(s.z).max())
    if np.linalg.norm(slope - rows.T @ change) > STATIONARY * gamma + 1e-3 * rounding:
        return False
    moved = s.residual[active] + change[: active.sum()]
    low, high = -math.inf if s.Htype == 2 else -gamma, 0.0 if s.Htype == 1 else gamma
    inside = (low - rounding <= moved).all() and (moved <= high + rounding).all()
    return bool(inside and change @ change <= 1e-10 * gamma * abs(s.value) + rounding**2 * s.m)
