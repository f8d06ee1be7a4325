import math
import pickle

import numba
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from scipy.special import gammaln, i1e, k1e, logsumexp, softmax, xlogy
from test_problems import SIZES

from immopt import (
    ImmoptWarning,
    dampnewton,
    differentiate,
    marquardt,
    odeint,
    scipy_dampnewton,
    scipy_ucminf,
    smarquardt,
    uctpget,
    uctpval,
)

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


RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(40, 12))
COUNTS = RANDOM.poisson(3, 30)


def kernel(x, size=6):
    return x[0] ** 2 * np.exp(-((T[:size, None] - T[:size]) ** 2) / x[1] ** 2) + x[2] ** 2 * np.eye(size)


def by_factors(x):
    factor = scipy.linalg.cho_factor(kernel(x, 30))
    return Y @ scipy.linalg.cho_solve(factor, Y) + 2 * np.log(np.diag(factor[0])).sum()


LIKELIHOODS = {
    "logistic": lambda x: np.logaddexp(0, DESIGN[:, :3] @ x).sum() + np.logaddexp(x[0], x[0] * x[1] / 0.7),
    "mixture": lambda x: logsumexp(-(np.outer(T, x) ** 2), axis=1).sum() + softmax(x)[0] + logsumexp(x, b=[1, 2, 3]),
    "poisson": lambda x: np.sum(x[0] + x[1] * T - xlogy(COUNTS, x[0] + x[1] * T) + gammaln(x[2] + COUNTS)),
    "negative gamma": lambda x: gammaln(x[0] - 4) * i1e(x[1]) * k1e(x[2]),
    "det": lambda x: np.linalg.det(kernel(x)) + np.linalg.det(np.array([[0, x[0]], [x[1], x[2]]])),
    "slogdet": lambda x: np.linalg.slogdet(kernel(x, 30))[1] + Y @ np.linalg.solve(kernel(x, 30), Y),
    "inv": lambda x: np.trace(np.linalg.inv(kernel(x)) @ DESIGN[:6, :6]),
    "cholesky": lambda x: np.linalg.cholesky(kernel(x))[4].sum() + scipy.linalg.cholesky(kernel(x))[1].sum(),
    "factors": by_factors,
    "einsum": lambda x: (
        np.einsum("i,ij,j", x, kernel(x, 3), x) + np.einsum("ij,kj->ki", kernel(x), DESIGN[:2, :6])[1, 2]
    ),
    "cumprod": lambda x: np.cumprod(x[0] + x[1] * T / 9).sum() + np.cumprod(np.outer(x, x), axis=1)[1, 2] + x.std(),
    "maps": lambda x: (
        (np.convolve(np.exp(-x[0] * T), np.sin(x[1] * T))[3:40].cumsum() ** 2).sum() + x[[0, 0, 2]].prod()
    ),
    "matrix": lambda x: np.sum(np.triu(DESIGN) @ np.tile(x, 4) ** 2) + np.interp(x[0], T, Y * x[1]),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_what_likelihoods_are_made_of(name):
    f, x = LIKELIHOODS[name], np.array([0.9, 0.7, 0.4])
    fun = differentiate(f)
    value, g, H = fun(x, nargout=3)
    assert fun.exact, fun.reason
    steps = 1e-5 * np.eye(3)
    assert value == pytest.approx(f(x), rel=1e-12)
    assert_allclose(g, [(f(x + h) - f(x - h)) / 2e-5 for h in steps], 0, 1e-7 * abs(g).max())
    assert_allclose(H, [(fun(x + h)[1] - fun(x - h)[1]) / 2e-5 for h in steps], 0, 1e-7 * abs(H).max())


def test_many_unknowns():
    x = np.cos(np.arange(2000))
    fun = differentiate(banana)
    assert_allclose(fun(x)[1], rosen_der(x), 1e-12, 1e-12)
    assert fun.exact
    chain = differentiate(lambda x: x[1:] - x[:-1] ** 2)
    assert_allclose(chain(x[:400])[1], np.eye(400)[1:] - np.diag(2 * x[:400])[:-1])
    assert chain.exact
    with pytest.warns(ImmoptWarning, match="takes 400 calls of the function, since"):
        differentiate(lambda x: np.sort(x) @ x)(x[:200])


def test_new_data_need_no_new_trace(monkeypatch):
    def closed_over(y):
        return differentiate(lambda x: y - x[0] * np.exp(-x[1] * T))

    differentiate(residuals)([1, 2], T, Y), closed_over(Y)([1, 2])
    monkeypatch.setattr("immopt.toolbox.driver.tracing.Function", None)
    for fun, args in ((differentiate(residuals), (T, 2 * Y)), (closed_over(2 * Y), ())):
        for found, expected in zip(fun([1, 2], *args), by_hand([1, 2], T, 2 * Y), strict=True):
            assert_allclose(found, expected)
        assert fun.exact


def test_data_whose_values_the_trace_needs():
    fun = differentiate(lambda x, t: x[0] * t[t > 1])
    assert fun([2], T)[1].shape == (22, 1) and fun([2], 2 * T)[1].shape == (26, 1) and fun.exact


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: 2.0 if x[0] == 0 else -np.expm1(-2 * x[0]) / x[0], -2),
        (lambda x: np.sin(3 * x[0]) if x[0] else 0.0, 3),
        (lambda x: np.sign(x[0]) * abs(x[0]), 1),
        (lambda x: 5 * x[0] if x[0] > 0 else 0.0, 5),
        (lambda x: x[0] + (1.0 if x[0] > 0 else 0.0), 1),
    ],
)
def test_a_branch_at_x_hides_no_slope(f, slope):
    assert differentiate(f)([0])[1] == pytest.approx([slope], rel=1e-7)


def test_rate_equations():
    def curve(x, t):
        return odeint(lambda y, t: -x[1] * y, [x[0]], t)[:, 0]

    fun = differentiate(curve)
    assert_allclose(fun([5, 0.7], T)[1], -by_hand([5, 0.7], T, Y)[1], atol=1e-6)
    assert fun.exact
    misfit = differentiate(lambda x: np.sum((curve(x, T) - Y) ** 2))
    expected = differentiate(lambda x: np.sum(residuals(x, T, Y) ** 2))([5, 0.7], nargout=3)
    assert_allclose(misfit([5, 0.7])[1], expected[1], 1e-6)
    assert misfit.exact
    assert_allclose(misfit([5, 0.7], nargout=3)[2], expected[2], 1e-4)
    assert "Hessian" in misfit.reason
