import math
import pickle

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from test_problems import SIZES

from immopt import dampnewton, differentiate, marquardt, scipy_dampnewton, scipy_ucminf, smarquardt, uctpget, uctpval

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.01 * np.sin(40 * T)


def residuals(x, t, y):
    return y - x[0] * np.exp(-x[1] * t)


def by_hand(x, t, y):
    e = np.exp(-x[1] * t)
    return y - x[0] * e, np.column_stack([-e, x[0] * t * e])


def banana(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_the_iterates_are_those_of_a_jacobian_by_hand():
    fun = differentiate(residuals)
    found, expected = (marquardt(f, [1, 2], None, T, Y, nargout=3) for f in (fun, by_hand))
    assert fun.exact and "exact" in repr(fun)
    assert_allclose(found.X, expected.X, 1e-11)


def test_gradient_and_hessian():
    fun, x = differentiate(banana), np.array([-1.2, 1, 0.3, 2])
    for found, expected in zip(fun(x, nargout=3), (rosen(x), rosen_der(x), rosen_hess(x)), strict=True):
        assert_allclose(found, expected, 1e-13)
    assert fun.exact and fun(x, nargout=1) == pytest.approx(rosen(x)) and len(fun(x)) == 2
    assert_allclose(dampnewton(pickle.loads(pickle.dumps(fun)), x[:2]).x, 1, 1e-3)


def test_it_follows_arguments_and_branches():
    fun, y = differentiate(residuals), Y.copy()
    fun([1, 2], T, y)
    y += 1
    assert_allclose(fun([1, 2], T, y)[0], residuals([1, 2], T, y))
    assert fun([1, 2], T[:5], y[:5])[1].shape == (5, 2)
    bent = differentiate(lambda x: x[0] ** 3 if x[0] > 0 else math.sin(x[0]))
    assert_allclose([bent([2])[1], bent([-2])[1]], [[12], [math.cos(2)]])
    assert bent.exact


@pytest.mark.parametrize("x", [[-1.2, 1], [1e-13, 0], [300, 1e-5]])
def test_differences(x):
    calls = []
    fun = differentiate(lambda x: calls.append(1) or float(rosen(x)))
    _, g, H = fun(x, nargout=3)
    assert fun.exact is False and fun.reason in repr(fun)
    assert_allclose(g, rosen_der(np.array(x)), 1e-5, 1e-7)
    assert_allclose(H, rosen_hess(np.array(x)), 0, 1e-4 * abs(H).max())


@pytest.mark.parametrize("number", range(1, 22))
def test_the_test_problems(number):
    par, x0, *_ = uctpget(number, *SIZES.get(number, ()))
    par.pt = 0
    r, J = uctpval(x0 + 0.01, par, nargout=2)
    found = differentiate(lambda x: uctpval(x, par, nargout=1))(x0 + 0.01)
    assert_allclose(found[0], r, 1e-12)
    assert_allclose(found[1], J, 0, 1e-6 * abs(J).max())


@pytest.mark.parametrize("method", [scipy_ucminf, scipy_dampnewton])
@pytest.mark.parametrize("given", [{}, {"jac": rosen_der}, {"hess": rosen_hess}])
def test_minimize_needs_no_derivatives(method, given):
    assert_allclose(minimize(banana, [-1.2, 1], method=method, **given).x, 1, 1e-3)


def test_advice():
    with pytest.raises(TypeError, match=r"differentiate\(fun\)"):
        marquardt(residuals, [1, 2], None, T, Y)
    with pytest.raises(AttributeError, match="nargout"):
        _ = marquardt(by_hand, [1, 2], None, T, Y).perf
    with pytest.warns(match="26 more values. If these are data"), pytest.raises(TypeError):
        marquardt(by_hand, [1, 2], T + 1, Y)


@pytest.mark.slow
def test_compiled_callers_get_what_python_callers_get():
    @numba.njit
    def asked(x, nargout=1):
        return x - 3.0, np.eye(2) * (nargout > 1)

    @numba.njit
    def three(x):
        return np.array([x[0], x[1], x[0] + x[1]]) - 1

    assert_allclose(numba.njit(lambda: marquardt(asked, np.zeros(2)))()[0], 3, 1e-4)
    solve = numba.njit(lambda B0: smarquardt(three, np.zeros(2), None, B0)[1][6])
    assert solve(np.ones((2, 3))) == -4 and solve(np.array([[1.0, 0], [0, 1], [1, 1]])) > 0
