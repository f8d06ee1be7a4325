"""The stop codes are the toolbox's, but `success` is true only at a solution."""

import itertools
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from immopt import (
    ImmoptWarning,
    covariance,
    differentiate,
    dogleg,
    fit,
    load,
    marquardt,
    mexpfit,
    nonlinhuber,
    nonlinsys,
    scipy_ucminf,
    smarquardt,
    ucminf,
)


def banana(x, par=(10, 1)):
    return [par[0] * (x[1] - x[0] ** 2), par[1] - x[0]], [[-2 * par[0] * x[0], par[0]], [-1, 0]]


@pytest.mark.parametrize("solver", [marquardt, smarquardt])
def test_a_stall_is_no_success(solver):
    t, y = load("synthetic_osl").T
    info = solver(differentiate(lambda x: y - x[0] * np.exp(-x[1] * t)), [3e4, 0.1]).info
    assert info.stop == 2 and not info.success and "no minimum" in info.message


def test_a_flat_stretch_is_no_root():
    bell = differentiate(lambda x: 9 * np.exp(-((x - 70) ** 2) / 50) - 3)
    assert "no root" in dogleg(bell, [15]).info.message and dogleg(bell, [60]).info.success
    assert not nonlinsys(lambda x: x**2 + 1, [1]).info.success


def test_judging_success_keeps_no_residuals_alive():
    returned = []

    def fun(x):
        assert len(returned) < 2 or returned[0]() is None
        r, J = map(np.array, banana(x))
        returned.append(weakref.ref(r))
        return r, J.astype(float)

    assert dogleg(fun, [-1.2, 1]).info.success and len(returned) > 3


def test_the_shortcut_of_mexpfit_is_a_success_only_at_the_minimum():
    t = np.linspace(0, 3, 20)
    assert mexpfit(np.column_stack([t, 2 * np.exp(-t)]), [2]).info.success
    assert not mexpfit(load("synthetic_osl"), [0.03]).info.success


def test_minimize_claims_no_false_success_and_steps_back():
    t = np.linspace(0, 10, 50)
    y = 3 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.02, 50)
    for start in itertools.product([1, 5, 100], [0.5, 2, 4]):
        found = minimize(lambda p: np.sum((p[0] * np.exp(p[1] * t) - y) ** 2), start, method=scipy_ucminf)
        assert not found.success or abs(found.jac).max() < 10
    found = minimize(lambda x: 480 * x[0] - 60 * np.log(x[0]) if x[0] > 0 else np.inf, [0.6], method=scipy_ucminf)
    assert found.success and found.x == pytest.approx([0.125], rel=1e-4)


def test_the_oldest_order_and_a_namespace():
    with pytest.warns(ImmoptWarning, match=r"write marquardt\(fun, x0, opts, par\)"):
        assert not marquardt(banana, [10, 1], [-1.2, 1], [1e-3, 1e-8, 1e-12, 100]).info.success
    assert marquardt(banana, [-1.2, 1], [1e-3, 1e-8], [10, 1e-4, 1e-4, 3]).info.success
    assert marquardt(banana, [-1.2, 1], SimpleNamespace(maxeval=3)).info.stop == 3


def test_the_errors_of_a_likelihood():
    data = np.random.default_rng(0).normal(3, 2, 100)

    def minus_log(x):
        return np.sum(np.log(x[1]) + 0.5 * ((data - x[0]) / x[1]) ** 2)

    fun = differentiate(minus_log)
    x = ucminf(fun, [2.5, 1.5], {"Delta": 0.1}).x
    expected = np.diag([1, 0.5]) * data.var() / 100
    for given in (minus_log, fun, lambda x: fun(x), lambda x: fun(x, nargout=3)):
        assert covariance(given, x) == pytest.approx(expected, abs=1e-6)
    with pytest.warns(ImmoptWarning, match="not at the minimum"):
        covariance(fun, x + [0.5, 0])


def test_the_errors_of_a_robust_fit():
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-t) + np.random.default_rng(0).normal(0, 0.02, 40) + 2 * (t > 3.5)
    fun = differentiate(lambda x: y - x[0] * np.exp(-x[1] * t))
    x = nonlinhuber(fun, [2, 2], {"gamma": 0.03, "tolg": 1e-9}).x
    expected = fit("a*exp(-k*t)", t, y, [2, 2], huber=0.03).cov
    assert covariance(fun, x, huber=0.03) == pytest.approx(expected, rel=1e-4)
    with pytest.warns(ImmoptWarning, match="pass its gamma as huber="):
        covariance(fun, x)
