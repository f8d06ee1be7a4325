"""uctpget, uctpval and checkgrad."""

import pickle

import numpy as np
import pytest
from numpy.polynomial.chebyshev import Chebyshev
from support import rosenbrock, rosenbrockv

from immopt import checkgrad, uctpget, uctpval

SIZES = {1: (7, 4), 2: (7, 4), 3: (7, 5), 11: (31, 6), 12: (9, 3), 13: (10, 2), 14: (20, 4), 15: (9, 5)}
SIZES |= {16: (5, 5), 22: (1, 4)}


def derivative(function, x):
    """Central differences of fourth order, a column for each unknown."""
    columns = []
    for h in np.diag(1e-4 * np.maximum(abs(x), 1e-2)):
        near, far = function(x + h) - function(x - h), function(x + 2 * h) - function(x - 2 * h)
        columns.append((8 * near - far) / (12 * h.sum()))
    return np.array(columns).T


def assert_close_by_column(ours, theirs):
    assert (abs(ours - theirs) <= 1e-7 * abs(theirs).max(axis=0) + 1e-300).all()


@pytest.mark.parametrize("pno", range(1, 23))
def test_derivatives(pno):
    par, x0 = uctpget(pno, *SIZES.get(pno, ()), nargout=2)
    x = x0 * np.linspace(0.9, 1.1, x0.size) + 0.1 * (x0 == 0)
    if pno < 22:
        assert_close_by_column(uctpval(x, par).Df, derivative(lambda x: uctpval(x, par).f, x))
    par.pt = 1
    _, g, H = uctpval(x, par, nargout=3)
    assert_close_by_column(g, derivative(lambda x: uctpval(x, par).f, x))
    assert_close_by_column(H, derivative(lambda x: uctpval(x, par).Df, x))
    assert np.array_equal(H, H.T)


@pytest.mark.parametrize("pno", range(1, 23))
def test_known_minimizers_are_stationary(pno):
    par, x0 = uctpget(pno, *((8, 8) if pno == 15 else SIZES.get(pno, ())), nargout=2)
    par.pt = 1
    _, g, H = uctpval(par.xm, par, nargout=3)
    assert abs(np.linalg.lstsq(H, g, rcond=1e-15)[0]).max() <= 1e-5 * max(1, abs(par.xm).max())


def test_chebyquad_is_a_polynomial_outside_the_unit_interval():
    x = np.array([-0.3, 1.4])
    integrals = [0, -1 / 3, 0]
    expected = [Chebyshev.basis(i + 1, [0, 1])(x).mean() - integrals[i] for i in range(3)]
    assert uctpval(x, uctpget(15, 3, 2).par).f == pytest.approx(expected)


@pytest.mark.parametrize(
    "size",
    [
        (0,),
        (23,),
        ("4",),
        (4, 3, 2),
        (1,),
        (1, 3, 4),
        (3, 4, 2),
        (11, 31, 32),
        (16, 4, 5),
        (1, 4.5, 2),
        (12, 2),
    ],
)
def test_impossible_sizes(size):
    with pytest.raises(ValueError, match="uctpget"):
        uctpget(*size)


def test_uctpval_refuses_what_it_cannot_mean():
    par = uctpget(4).par
    with pytest.raises(ValueError, match="3 entries"):
        uctpval([1, 2, 3], par)
    with pytest.raises(ValueError, match=r"par\.pt = 1"):
        uctpval([1, 2], par, nargout=3)
    with pytest.raises(TypeError, match="first output of uctpget"):
        uctpval([1, 2], uctpget(4))


def test_checkgrad_finds_the_wrong_entry_of_a_hessian_or_jacobian():
    def wrong(x):
        f, g, H = rosenbrock(x)
        return f, g, H + [[0, 0], [0.5, 0]]

    assert checkgrad(rosenbrock, [-1.2, 1], 1e-6, hessian=True).ok
    check = pickle.loads(pickle.dumps(checkgrad(wrong, [-1.2, 1], 1e-6, hessian=True)))
    assert not check.ok and check.index.tolist() == [[1, 0]] * 3 and "Hessian" in check.verdict
    assert checkgrad(rosenbrockv, [-1.2, 1], [1e-3, 1e-7]).ok
    assert checkgrad(lambda x: (np.sin(x), np.cos(x)), 0, 1e-6).ok


def test_checkgrad_refuses_a_step_that_changes_nothing():
    with pytest.raises(ValueError, match=r"too small to change x\[1\]"):
        checkgrad(rosenbrockv, [1, 1e12], 1e-6)
