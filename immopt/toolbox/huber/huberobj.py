"""Huber's objective function of a user's residuals."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import finite, finite_vector, is_empty, real_scalar
from immopt.compiler.jit import Array, Indices, kernel
from immopt.toolbox.driver.function import JACOBIAN, RESIDUALS, Protocol, bind, normalize
from immopt.toolbox.driver.results import check_nargout, outputs
from immopt.toolbox.driver.typed import HuberValue
from immopt.toolbox.huber.objective import active_set, allowance, classify, gamma_too_small, gradient

_WITH_JACOBIAN = Protocol(JACOBIAN.names, "With nargout up to 3, r alone will do.")


@kernel
def _evaluate(
    r: Array, J: Array, x: Array, gamma: float, htype: float, region: Indices, pull: Array, g: Array
) -> tuple[float, float]:
    """f and τ, and g unless J is empty."""
    tau = allowance(r, J, x)
    f = classify(r, gamma, htype, tau, region, pull)
    if J.size:
        gradient(J, gamma, region, pull, g)
    return f, tau


@overload
def huberobj(
    fun: Callable[..., Any], x: Any, gamma: float, Htype: Any = None, *args: Any, nargout: Literal[3] = 3
) -> HuberValue: ...
@overload
def huberobj(fun: Callable[..., Any], x: Any, gamma: float, Htype: Any = None, *args: Any, nargout: int) -> Any: ...
def huberobj(fun: Callable[..., Any], x: Any, gamma: float, Htype: Any = None, *args: Any, nargout: int = 3) -> Any:
    """Huber's objective Σφ(rᵢ(x)), with its active set and gradient.

    Parameters
    ----------
    fun : callable
        ``r, J = fun(x, *args)``. With `nargout` up to 3, r alone will do.
    x : array_like
    gamma : float
        The threshold. ValueError is raised if it is under the rounding error of r.
    Htype : int, optional
        1 ignores positive residuals, and 2 keeps all negative ones active. Otherwise the standard function.
    nargout : int
        4 adds J, and 5 adds g.

    Returns
    -------
    f : float
    S : Struct
        `s` holds the signs of the inactive residuals, `A` and `N` the active and inactive indices, and `L`
        their counts.
    r, J, g : ndarray

    Notes
    -----
    Huber's function φ(r) is r²/(2γ) for an active residual, and |r| − γ/2 for an inactive one. `S.s` is 0 for the
    active ones.

    | `Htype` | Active | Inactive | Ignored |
    |---|---|---|---|
    | 1 | −γ ≤ r ≤ 0 | r < −γ | r > 0 |
    | 2 | r ≤ γ | r > γ | |
    | other | −γ ≤ r ≤ γ | the rest | |

    Examples
    --------
    >>> from immopt import huberobj
    >>> f, S, r = huberobj(lambda x: x - [0, 1, 10], 0.5, 1.0)
    >>> f, S.N
    (9.25, array([2]))
    """
    check_nargout("huberobj", nargout, 5)
    x, gamma = finite_vector(x, "huberobj: x").copy(), real_scalar(gamma, "huberobj: gamma")
    htype = 0.0 if is_empty(Htype) else real_scalar(Htype, "huberobj: Htype")
    if not gamma < math.inf:
        raise ValueError(f"huberobj: gamma must be finite, not {gamma}")
    protocol = _WITH_JACOBIAN if nargout > 3 else RESIDUALS
    out = bind("huberobj", fun, len(protocol.names))(x.copy(), *args)
    (_, r, J), cause = normalize("huberobj", protocol, out, x.size)
    if cause:
        raise ValueError(f"huberobj: {cause}")
    r, J = finite(r, "huberobj: r").copy(), J.copy()
    if nargout > 3 and finite(J, "huberobj: J").shape != (r.size, x.size):
        raise ValueError(f"huberobj: J has shape {J.shape}, not {(r.size, x.size)}")
    region, g = np.empty(r.size, np.int64), np.empty(x.size)
    with np.errstate(all="ignore"):
        f, tau = _evaluate(r, J, x, gamma, htype, region, np.empty(r.size), g)
    if gamma < tau or gamma <= 0:
        raise gamma_too_small(max(tau, 5e-324))
    return outputs(("f", "S", "r", "J", "g"), (float(f), active_set(region, htype), r, J, g), nargout)
