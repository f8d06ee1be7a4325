"""Defining and evaluating a test problem."""

import numbers
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import is_empty, real_vector
from immopt.compiler import memory
from immopt.compiler.jit import Array
from immopt.toolbox.driver.results import Struct, check_nargout, outputs
from immopt.toolbox.driver.structs import as_struct
from immopt.toolbox.driver.typed import TestProblem
from immopt.toolbox.problems.catalog import PROBLEMS, Point

_SQUARE, _SCALAR = 16, 22  # The problem with m = n, and the one that is no sum of squares.


def _size(label: str, name: str, given: Any, fixed: int | None, least: int) -> int:
    if is_empty(given):
        if fixed is None:
            raise ValueError(f"{label} needs {name}")
        return fixed
    if fixed is not None and given != fixed:
        raise ValueError(f"{label} has {name} = {fixed}, not {given!r}")
    if not (isinstance(given, numbers.Real) and float(given).is_integer() and float(given) >= least):
        raise ValueError(f"{label} needs a whole number {name} >= {least}, not {given!r}")
    return int(float(given))


def _point(point: Point, m: int, n: int) -> Array:
    return np.full(n, point(m, n) if callable(point) else point, dtype=float)


@overload
def uctpget(pno: int, m: int | None = None, n: int | None = None, *, nargout: Literal[4] = 4) -> TestProblem: ...
@overload
def uctpget(pno: int, m: int | None = None, n: int | None = None, *, nargout: int) -> Any: ...
def uctpget(pno: int, m: int | None = None, n: int | None = None, *, nargout: int = 4) -> Any:
    """Define one of the 22 test problems.

    Parameters
    ----------
    pno : int
        The problem's number.
    m, n : int, optional
        The numbers of residuals and unknowns. They may be left out where they are fixed.

    Returns
    -------
    par : Struct
        For `uctpval`: `p` (the number), `pt` (0 for residuals, 1 for a scalar function), `xm` (a minimizer,
        NaN where none is known), `m`, `n` and `name`.
    x0 : ndarray
        The standard starting point.
    tau0, delta0 : float
        The standard values of the options `tau` and `Delta`.

    Notes
    -----
    | No. | Problem | m × n | No. | Problem | m × n |
    |---|---|---|---|---|---|
    | 1 | Linear, full rank | any | 12 | Box 3-dimensional | m × 3 |
    | 2 | Linear, rank 1 | any | 13 | Jennrich and Sampson | m × 2 |
    | 3 | Linear, rank 1, zero border | n ≥ 3 | 14 | Brown and Dennis | m × 4 |
    | 4 | Rosenbrock | 2 × 2 | 15 | Chebyquad | any |
    | 5 | Helical valley | 3 × 3 | 16 | Brown almost linear | n × n |
    | 6 | Powell singular | 4 × 4 | 17 | Osborne 1 | 33 × 5 |
    | 7 | Freudenstein and Roth | 2 × 2 | 18 | Exponential fit | 45 × 4 |
    | 8 | Bard | 15 × 3 | 19 | Exponential fit, separated | 45 × 2 |
    | 9 | Kowalik and Osborne | 11 × 4 | 20 | Modified Meyer | 16 × 3 |
    | 10 | Meyer | 16 × 3 | 21 | Separated Meyer | 16 × 2 |
    | 11 | Watson | 31 × n | 22 | Exp and squares, scalar only | 1 × n |

    Examples
    --------
    >>> from immopt import uctpget
    >>> par, x0, tau0, delta0 = uctpget(4)
    >>> par.name, x0
    ('Rosenbrock', array([-1.2,  1. ]))
    """
    check_nargout("uctpget", nargout, 4)
    if not isinstance(pno, numbers.Real) or pno not in PROBLEMS:
        raise ValueError(f"uctpget: the problem number must be 1 to {len(PROBLEMS)}, not {pno!r}")
    problem = PROBLEMS[pno]
    label = f"uctpget: problem {pno} ({problem.name})"
    n = _size(label, "n", m if pno == _SQUARE and is_empty(n) else n, problem.n, problem.least_n)
    m = _size(label, "m", m, n if pno == _SQUARE else problem.m, 1)
    if m < n and pno != _SCALAR:
        raise ValueError(f"{label} needs m >= n, but m = {m} and n = {n}")
    memory.require(m * n, label)
    par = Struct(p=int(pno), pt=int(pno == _SCALAR), xm=_point(problem.xm, m, n), m=m, n=n, name=problem.name)
    values = par, _point(problem.x0, m, n), float(problem.tau0), float(problem.delta0 or 1 / (n + 1))
    return outputs(("par", "x0", "tau0", "delta0"), values, nargout)


def _exp_and_squares(x: Array, nargout: int) -> tuple[Any, ...]:
    e, squares = np.exp(-x.sum()), np.arange(1.0, x.size + 1) ** 2
    return float(e + 0.5 * squares @ x**2), squares * x - e, e + np.diag(squares) if nargout == 3 else None


@np.errstate(all="ignore")  # A solver reports the overflow that it runs into.
def uctpval(x: Any, par: Struct, *, nargout: int = 2) -> Any:
    """Evaluate a test problem. It serves as the function of every solver.

    Parameters
    ----------
    x : array_like
    par : Struct
        From `uctpget`.

    Returns
    -------
    f, Df, D2f
        With ``par.pt == 0``, r and J. Otherwise ½‖r‖², its gradient and (``nargout=3``) its Hessian.

    Examples
    --------
    >>> from immopt import uctpget, uctpval
    >>> uctpval([1, 2], uctpget(4).par, nargout=1)
    array([10.,  0.])
    """
    check_nargout("uctpval", nargout, 3)
    if not isinstance(par, Struct) and isinstance(par := as_struct(par), Struct):
        par.p, par.m, par.n = int(par.p), int(par.m), int(par.n)
    if not isinstance(par, Struct):
        raise TypeError(f"uctpval: par must be the first output of uctpget, not a {type(par).__name__}")
    x, function, names = real_vector(x, "x"), PROBLEMS[par.p].function, ("f", "Df", "D2f")
    if x.size != par.n:
        raise ValueError(f"uctpval: x has {x.size} entries, but problem {par.p} was defined with n = {par.n}")
    if function is None:
        return outputs(names, _exp_and_squares(x, nargout), nargout)
    r, J, curvature = function(x, par.m)
    if par.pt == 0:
        if nargout == 3:
            raise ValueError("uctpval: the Hessian belongs to the scalar function; set par.pt = 1")
        return outputs(names, (r, J), nargout)
    H = J.T @ J + curvature(r) if nargout == 3 else None
    return outputs(names, (float(r @ r) / 2, J.T @ r, None if H is None else (H + H.T) / 2), nargout)
