"""Powell's dog leg: from x along steepest descent, then straight to the Gauss-Newton point."""

import math

from immopt.base.run import Run
from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import axpy, clear, copy, dot, scale
from immopt.compiler.state import vector
from immopt.linalg.vectors import multiply, norm


class DogLeg(Run):
    lapack_from = 0  # For the SVD.
    Delta: float
    first_size: float  # ‖r‖∞ at x0, by which a root is judged.
    newton = vector("n")  # The Gauss-Newton step.
    leg = vector("n")
    image = vector("m")


@inner
def dog_leg(s: DogLeg, columns: Array) -> None:
    """Set h to the point where the dog leg leaves the trust region. Needs `newton`, g and J's columns."""
    if norm(s.newton) <= s.Delta:
        copy(s.newton, s.h)
        return
    clear(s.image)
    multiply(columns, s.g, s.image, s.image)
    steepness = norm(s.g)
    alpha = steepness / norm(s.image)
    alpha *= alpha
    if alpha * steepness >= s.Delta:
        scale(-s.Delta / steepness, s.g, s.h)
        return
    scale(-alpha, s.g, s.h)
    copy(s.newton, s.leg)
    axpy(-1.0, s.h, s.leg)
    # In units of Δ, with u the unit vector along the leg: ‖a + βu‖ = 1.
    scale(1.0 / norm(s.leg), s.leg, s.leg)
    inside = alpha * steepness / s.Delta
    c, room = dot(s.h, s.leg) / s.Delta, 1.0 - inside * inside
    root = math.sqrt(c * c + room)
    axpy(s.Delta * (root - c if c <= 0.0 else room / (c + root)), s.leg, s.h)


@inner
def model_gain(s: DogLeg, columns: Array, r: Array) -> float:
    """f − ‖r + Jh‖²/2."""
    multiply(columns, s.h, r, s.image)
    return s.f - 0.5 * dot(s.image, s.image)
