"""What real scripts and assignments need of the toolbox."""

import numpy as np
import pytest
import scipy.io
import scipy.optimize
from support import decay, rosenbrock, rosenbrockv

import immopt

T = np.linspace(0, 4, 30)
Y = decay(T, 2, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.02, 30)


@pytest.mark.parametrize("columns", range(3, 9))
@pytest.mark.parametrize("gamma", [1e-3, 1e-6, 1e-9])
def test_linhuber_reaches_the_l1_fit_on_polynomial_designs(columns, gamma):
    for seed in range(5):
        random = np.random.default_rng(seed)
        t = np.sort(random.uniform(0, 10, 60))
        A, b = np.vander(t, columns), np.sin(t) + 0.1 * random.standard_t(2, 60)
        x, info = immopt.linhuber(A, b, None, None, gamma)
        Q = np.linalg.qr(A)[0]
        least = -scipy.optimize.linprog(-b, A_eq=Q.T, b_eq=np.zeros(columns), bounds=(-1, 1)).fun  # By duality.
        assert info.success and abs(b - A @ x).sum() <= least * (1 + 1e-7) + 30 * gamma


def test_mexpfit_is_judged_by_its_point():
    table = np.column_stack([T, 1e6 * Y])
    z, _, info = immopt.mexpfit(table, [1], {"const": 1, "tolg": 1e-300, "tolx": 1e-300})
    assert info.success and z == pytest.approx(immopt.fit(decay, T, Y)["k"], rel=1e-5)
    assert not immopt.mexpfit(table, [30], {"const": 1, "maxeval": 2}).info.success


def test_what_loadmat_returns_works_and_one_struct_serves_two_solvers():
    scipy.io.savemat("in.mat", {"x0": [-1.2, 1], "none": [], "opts": {"tau": 1.0, "Delta": 2.0, "tolg": 1e-9}})
    given = scipy.io.loadmat("in.mat")
    for solver, own in ((immopt.marquardt, {"tau": 1}), (immopt.dogleg, {"Delta": 2})):
        for opts, same in ((given["opts"], own | {"tolg": 1e-9}), (given["none"], None)):
            assert np.array_equal(
                solver(rosenbrockv, given["x0"], opts).info, solver(rosenbrockv, [-1.2, 1], same).info
            )


def test_the_adapters_pass_over_unknown_options():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="novel"):
        result = scipy.optimize.minimize(
            lambda x: rosenbrock(x)[:2], [0, 0], jac=True, method=immopt.scipy_ucminf, options={"novel": 1}
        )
    assert result.x == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fun", "advice"),
    [
        (lambda x: list(rosenbrockv(x)), r"return r, J"),
        (lambda x: (Y[:, None] - x[0] * T, np.column_stack([-T, 0 * T])), "broadcast"),
    ],
)
def test_the_usual_slips_are_named(fun, advice):
    with pytest.raises((TypeError, ValueError, immopt.ImmoptWarning), match=advice):
        immopt.marquardt(fun, [1, 1])


def test_covariance_with_and_without_a_jacobian():
    x, cov = scipy.optimize.curve_fit(decay, T, Y, [1, 1, 0], xtol=1e-14, ftol=1e-14)

    def both(x, t):
        e = np.exp(-x[1] * t)
        return decay(t, *x) - Y, np.column_stack([e, -x[0] * t * e, 1 + 0 * t])

    for fun in (both, lambda x, t: both(x, t)[0]):
        assert immopt.covariance(fun, x, T) == pytest.approx(cov, rel=1e-5)


def test_linfit_in_three_norms():
    params, cov = np.polyfit(T, Y, 2, w=1 / (1 + T), cov=True)
    result = immopt.linfit(np.vander(T, 3), Y, 1 + T)
    assert result.params == pytest.approx(params) and result.cov == pytest.approx(cov) and "std. error" in repr(result)
    level = np.ones((29, 1))
    assert immopt.linfit(level, Y[1:], norm=1).params == pytest.approx(np.median(Y[1:]))
    assert immopt.linfit(level, Y[1:], norm=np.inf).params == pytest.approx((Y[1:].min() + Y[1:].max()) / 2)


@pytest.mark.parametrize("test", [immopt.runs_test, immopt.autocorrelation_test, immopt.cumulative_periodogram])
def test_trend_tests_keep_their_level_and_see_a_wave(test):
    noise = np.random.default_rng(0).normal(size=(1500, 200))
    assert 0.03 < np.mean([test(r).trend for r in noise]) < 0.07
    assert test(noise[0] + 2 * np.sin(np.arange(200) / 5)).trend
