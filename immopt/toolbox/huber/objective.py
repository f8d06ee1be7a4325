"""Huber's function: r²/(2γ) for a residual within a band, and |r| − γ/2 outside it.

A residual's region is −1 below the band, 0 in it and 1 above it. Type 1 has the band [−γ, 0] and counts
nothing above it, type 2 has (−∞, γ], and any other type [−γ, γ].
"""

import math

import numpy as np

from immopt.compiler.jit import EPS, Array, Indices, inner
from immopt.compiler.primitives import clear
from immopt.linalg.vectors import largest
from immopt.toolbox.driver.results import Struct


@inner
def band(gamma: float, htype: float) -> tuple[float, float]:
    return -math.inf if htype == 2.0 else -gamma, 0.0 if htype == 1.0 else gamma


@inner
def classify(r: Array, gamma: float, htype: float, tau: float, region: Indices, pull: Array) -> float:
    """Σφ(r), with the band widened by τ. Sets each residual's region, and its `pull` γφ′(r)."""
    low, high = band(gamma, htype)
    total = 0.0
    for i in range(r.size):
        region[i] = int(r[i] > high + tau) - int(r[i] < low - tau)
        pull[i] = r[i] if region[i] == 0 else high if region[i] > 0 else low
        total += pull[i] / gamma * (r[i] - 0.5 * pull[i])
    return total


@inner
def allowance(r: Array, J: Array, x: Array) -> float:
    """The rounding allowance τ of `huberobj`. J may be empty."""
    widest = 0.0
    for i in range(J.shape[0]):
        total = 0.0
        for j in range(J.shape[1]):
            total += abs(J[i, j])
        widest = max(widest, total)
    return 10.0 * EPS * max(largest(r), widest * largest(x))


@inner
def gradient(J: Array, gamma: float, region: Indices, pull: Array, g: Array) -> None:
    """g = Jᵀφ′(r), or zero if that is no more than its rounding error."""
    top_residual, top_active, top_inactive = 0.0, 0.0, 0.0
    for i in range(pull.size):
        if region[i] == 0:
            top_residual = max(top_residual, abs(pull[i]))
    for j in range(g.size):
        total, active, inactive = 0.0, 0.0, 0.0
        for i in range(pull.size):
            total += J[i, j] * (pull[i] / gamma)
            if region[i] == 0:
                active += abs(J[i, j])
            elif pull[i] != 0.0:
                inactive += abs(J[i, j])
        g[j], top_active, top_inactive = total, max(top_active, active), max(top_inactive, inactive)
    if largest(g) <= 10.0 * EPS * (top_active * (top_residual / gamma) + top_inactive) < math.inf:
        clear(g)


def active_set(region: Indices, htype: float) -> Struct:
    """The struct S: signs `s`, the active and inactive indices `A` and `N`, and their counts `L`."""
    signs = np.minimum(region, 0.0) if htype == 1 else region.astype(float)
    active, inactive = (region == 0).nonzero()[0], signs.nonzero()[0]
    return Struct(s=signs, A=active, N=inactive, L=np.array([active.size, inactive.size]))


def gamma_too_small(least: float) -> ValueError:
    return ValueError(f"gamma must be at least {least:.2e}")
