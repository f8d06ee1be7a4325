"""`fit`: its answers, its statistics, and the kinds of input that break other fitters."""

import math
import pickle
import warnings

import nist
import numba
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.optimize import Bounds, curve_fit, least_squares
from support import decay, line, opaque, peak

import immopt
from immopt import ImmoptWarning, fit, fit_many, load, nonlinhuber
from immopt.files.datasets import catalog

T = np.linspace(0, 4, 40)
Y = decay(T, 2, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.03, T.size)
SIGMA = np.linspace(0.02, 0.05, T.size)
P0 = [1, 1, 0]


def decay_slopes(t, a, k, c):
    return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)])


def assert_same(a, b, rel=1e-7):
    assert a.params == pytest.approx(b.params, rel=rel) and a.stderr == pytest.approx(b.stderr, rel=10 * rel)


@pytest.mark.parametrize("tol", [1e-8, 0])
def test_nist(wrap, tol):
    scores = []
    for run in nist.runs():
        result = fit(wrap(run.model), run.x, run.y, run.start, tol=tol)
        scores.append(nist.digits(result.params, run.params))
        assert result.success and scores[-1] >= 6, run.name
        assert run.name.startswith("lanczos1") or nist.digits(result.stderr, run.stderr) >= 4, run.name
    assert len(scores) == 54 and (tol or np.mean(scores) > 9.4)


def test_a_parameter_that_runs_off_is_brought_back(wrap):
    t = np.array([1.0, 2, 3, 5, 7, 10])
    result = fit(
        wrap(lambda t, a, k: a * (1 - np.exp(-k * t))),
        t,
        220 * (1 - np.exp(-0.5 * t)) + 9 * np.cos(t),
        [1, 1],
    )
    assert result.success and result.params == pytest.approx([220, 0.5], rel=0.1)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.1, SIGMA, np.diag(SIGMA**2) + 1e-4 * np.exp(-abs(T - T[:, None]))])
def test_against_curve_fit(wrap, sigma, absolute):
    result = fit(wrap(decay), T, Y, P0, sigma, absolute)
    theirs = np.full(40, sigma) if isinstance(sigma, float) else sigma
    params, cov = curve_fit(decay, T, Y, P0, theirs, absolute, jac=decay_slopes, ftol=1e-14, xtol=1e-14)
    assert result.params == pytest.approx(params, rel=1e-7) and result.cov == pytest.approx(cov, rel=1e-5)
    assert result.residuals == pytest.approx(Y - decay(T, *result.params), abs=1e-12) and result.dof == 37


@pytest.mark.parametrize("rate", [-0.6, 0.5])
def test_large_residuals_do_not_slow_the_end(wrap, rate):
    """At the minimum k = 0, Gauss-Newton's steps alone would shrink by this factor, and number 20 or more."""
    t = np.array([1.0, 2, 3])
    y = 1 + rate * np.array([-5, -2, 3.0])
    result = fit(wrap(lambda t, k: np.exp(k * t)), t, y, [0.1], search=False)
    assert result.success and abs(result["k"]) < 1e-8 and result.iterations <= 7


def test_which_derivatives_are_used():
    jac = decay_slopes

    results = [
        fit(decay, T, Y),
        fit(opaque(decay), T, Y),
        fit(decay, T, Y, jac=jac),
        fit(numba.njit(decay), T, Y),
    ]
    assert [result.derivatives for result in results] == ["formula", "differences", "jac", "formula"]
    for result in results:
        assert_same(result, results[0])
    with pytest.warns(ImmoptWarning, match="jac"):
        assert not fit(decay, T, Y, jac=lambda *args: -jac(*args)).success
    with pytest.raises(ValueError, match=r"jac returned shape \(3, 40\)"):
        fit(decay, T, Y, jac=lambda *args: jac(*args).T)


def test_names():
    expected = fit(lambda t, a, k: decay(t, a, k, 0.5), T, Y)
    for keywords in (
        {"p0": {"k": 1, "a": 1}, "fixed": {"c": 0.5}},
        {"p0": [1, 1, 0.5], "fixed": "c"},
        {"p0": pd.Series({"c": 0.5, "k": 1, "a": 1}), "fixed": ["c"]},
        {"bounds": {"c": (0.5, 0.5)}},
    ):
        result = fit(decay, T, Y, **keywords)
        assert result.values == pytest.approx(expected.values | {"c": 0.5}) and result.fixed == ("c",)
        assert result.errors == pytest.approx(expected.errors | {"c": 0}) and result.dof == 38
    assert_same(fit(lambda t, a, k, c=0.5: decay(t, a, k, c), T, Y, [1, 1]), expected)
    assert fit(lambda t, *b: b[0] + b[1] * t, T, Y, [0, 0]).names == ("b0", "b1")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"p0": [1, 1]}, "p0 has 2 values.*a, k, c"),
        ({"p0": {"a": 1, "k": 1}, "search": False}, "no value for c"),
        ({"p0": {"a": 1, "k": 1, "d": 0}}, "p0 names 'd'"),
        ({"p0": [1, np.nan, 0]}, "k = nan"),
        ({"fixed": "akc"}, "fixed names 'akc'"),
        ({"fixed": ["a", "k", "c"]}, "nothing to fit"),
        ({"bounds": (2, 3)}, "a = 1.0 must be finite and within"),
        ({"bounds": ([0, 0], 5)}, "bounds must be"),
        ({"bounds": {"k": (2, 1)}}, "bounds of k"),
        ({"t": T[:2], "y": Y[:2]}, "fewer points than parameters"),
        ({"t": T[1:]}, "t has 39 points and y has 40"),
        ({"y": []}, "y is empty"),
        ({"y": ["a"] * 40}, "y is not numeric"),
        ({"y": np.ones((3, 40))}, "fit_many"),
        ({"y": np.where(T > 3.9, np.nan, Y)}, "y is NaN at point 39.*omit"),
        ({"y": Y + np.inf, "nan_policy": "omit"}, "y is inf at point 0"),
        ({"sigma": SIGMA * (T > 0)}, "sigma is 0.0 at point 0"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": -np.eye(40) + 2}, "positive definite"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"huber": -1}, "huber"),
        ({"tol": -1}, "tol"),
        ({"model": lambda t, a, k, c: np.log(t - a)}, "model is nan at point 0"),
        ({"model": lambda t, a, k, c: a * np.exp(1j * t)}, "model is complex"),
        ({"model": lambda t, a, k, c: a * np.outer(t, t)}, r"shape \(40, 40\)"),
        ({"model": lambda t, a, k, c: None}, "returned None"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**{"model": decay, "t": T, "y": Y, "p0": P0} | change)


def read_only(array):
    return np.frombuffer(array.tobytes())


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        list,
        lambda a: pd.Series(a, index=range(len(a), 0, -1)),
        lambda a: pd.Series(a, dtype="Float64"),
    ]
    + [lambda a, dtype=dtype: a.astype(dtype) for dtype in ("f4", "u2", "i8", ">f8", ">i4")],
)
def test_kinds_of_array(wrap, convert):
    t, y, sigma = np.arange(40.0), (1000 * Y).round(), np.arange(20.0, 60)
    expected = fit(decay, t, y, [1000, 0.1, 0], sigma)
    assert_same(fit(wrap(decay), convert(t), convert(y), convert(np.array([1000.0, 1, 0])), convert(sigma)), expected)


@pytest.mark.parametrize(("t", "y"), [(T[:, None], Y), (T, Y[:, None]), (T[None], Y[:, None]), (T[:, None], Y[None])])
def test_a_column_against_a_row(wrap, t, y):
    result = fit(wrap(decay), t, y, P0, SIGMA[:, None])
    assert_same(result, fit(decay, T, Y, P0, SIGMA))
    assert result.plot().axes


@pytest.mark.parametrize("where", range(3))
def test_masks_and_nan_with_sigma(wrap, where):
    gone = np.arange(40) % 7 == 3
    expected, data = fit(decay, T[~gone], Y[~gone], P0, SIGMA[~gone]), [T, Y, SIGMA]
    for value, policy in (
        (np.ma.array(np.where(gone, -1e9, data[where]), mask=gone), None),
        (np.where(gone, np.nan, data[where]), "omit"),
    ):
        t, y, sigma = (value if k == where else array for k, array in enumerate(data))
        result = fit(wrap(decay), t, y, P0, sigma, nan_policy=policy)
        assert_same(result, expected)
        assert np.array_equal(result.used, ~gone)


@pytest.mark.parametrize("t_unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("y_unit", [1e-15, 1e-7, 1e15])
def test_units(wrap, t_unit, y_unit):
    units, expected = np.array([y_unit, 1 / t_unit, y_unit]), fit(decay, T, Y)
    for p0 in ([y_unit, 1 / t_unit, 0], [0, 1 / t_unit, 0]):
        result = fit(wrap(decay), T * t_unit, Y * y_unit, p0)
        assert result.params / units == pytest.approx(expected.params, rel=1e-7)
        assert result.stderr / units == pytest.approx(expected.stderr, rel=1e-6)


def test_a_narrow_peak_far_from_the_origin_on_a_high_background(wrap):
    def peak(t, a, t0, width, c):
        return a * np.exp(-0.5 * ((t - t0) / width) ** 2) + c

    t = 1.7e9 + np.linspace(-5, 5, 40)
    y = peak(t, 1, 1.7e9 + 0.3, 1, 1e6) + Y - decay(T, 2, 1.3, 0.5)
    result, centred = (
        fit(wrap(peak), t, y, [1, 1.7e9, 1.5, 1e6]),
        fit(peak, t - 1.7e9, y - 1e6, [1, 0, 1.5, 0]),
    )
    assert (abs(result.params - [0, 1.7e9, 0, 1e6] - centred.params) < 1e-3 * centred.stderr).all()
    assert result.stderr == pytest.approx(centred.stderr, rel=1e-3)


def test_a_best_value_of_zero(wrap):
    exact = fit(wrap(decay), T, decay(T, 2, 1.3, 0), [1, 1, 1])
    assert exact.success and exact.params == pytest.approx([2, 1.3, 0], abs=1e-12)
    t = T - 2
    for p0 in ([1, 1], [1, 0], [1, 1e-18]):
        result = fit(wrap(line), t, np.cos(t), p0)
        assert result.success and abs(result["b"]) < 1e-9
        assert result.errors["b"] == pytest.approx(scipy.stats.linregress(t, np.cos(t)).stderr)


def test_data_that_are_all_zero(wrap):
    for points in range(10, 41):
        with pytest.warns(ImmoptWarning, match="infinite errors: k"):
            result = fit(wrap(decay), T[:points], np.zeros(points))
        assert result.success and abs(result.params[[0, 2]]).max() < 1e-14


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_huber_errors_are_the_scatter_of_repeated_experiments(absolute_sigma):
    t = np.linspace(-1, 1, 200)
    curves = np.random.default_rng(0).normal(1 + 2 * t, 0.1, (20_000, t.size))
    batch = fit_many(line, t, curves, [0, 0], 0.1, absolute_sigma, huber=0.7)
    assert batch.stderr.mean(axis=0) == pytest.approx(batch.params.std(axis=0), rel=0.02)


def test_a_model_of_one_vector_is_told_what_to_write():
    with pytest.raises(ValueError, match=r"write model\(t, \*x\)"):
        fit(lambda t, x: x[0] + x[1] * t, T, Y, [1, 1])


def two_decays(t, a, b, c, k, q):
    return a + b * np.exp(-k * t) + c * np.exp(-q * t)


@pytest.mark.parametrize(
    ("name", "model", "start", "rss"),
    [
        ("osborne1", two_decays, [50, 150, -100, 1, 2], 5.46489e-5),
        ("kowalik_osborne", lambda t, a, b, c, d: a * t * (t + b) / (t * (t + c) + d), [25, 39, 41.5, 39], 3.07506e-4),
    ],
)
def test_far_starts_do_not_need_luck(wrap, name, model, start, rss):
    t, y = load(name).T
    for factors in np.random.default_rng(0).normal(1, 0.01, (10, len(start))):
        assert fit(wrap(model), t, y, start * factors).rss == pytest.approx(rss, rel=1e-5)


def test_a_model_of_one_point_is_told_what_to_write():
    with pytest.raises(TypeError, match="np.exp for math.exp"):
        fit(lambda t, k: math.exp(-k * t), T, Y)


def test_redundant_parameters(wrap):
    with pytest.warns(ImmoptWarning, match="infinite errors: a, b$"):
        result = fit(wrap(lambda t, a, b, k, c: decay(t, a * b, k, c)), T, Y)
    expected = fit(decay, T, Y)
    assert result.success and result.stderr == pytest.approx([np.inf, np.inf, *expected.stderr[1:]], rel=1e-5)
    assert result["a"] * result["b"] == pytest.approx(expected["a"]) and np.isinf(result.cov[0]).all()
    assert result.confidence_band().upper == pytest.approx(expected.confidence_band().upper)


def test_an_unused_parameter_and_no_degrees_of_freedom():
    with pytest.warns(ImmoptWarning, match="infinite errors: unused"):
        assert fit(lambda t, a, unused: a * t, T, Y).success
    with pytest.warns(ImmoptWarning, match="no degrees of freedom"):
        result = fit(line, [0, 1], [1, 3])
    assert result.params == pytest.approx([1, 2]) and np.isinf(result.stderr).all() and "inf" in repr(result)


def test_steps_back_from_nan(wrap):
    result = fit(wrap(lambda t, a: np.sqrt(a) * t), T, 0.01 * T, 4)
    assert result.success and result["a"] == pytest.approx(1e-4)
    with pytest.warns(ImmoptWarning, match="set bounds"):
        assert not fit(wrap(lambda t, a: (np.sqrt(a) ** 2 + 1) * t), T, 0.5 * T, 4).success


def test_models_with_abs_and_comparisons(wrap):
    def model(t, a, t0, b):
        return np.where(t < t0, 0, a * (t - t0)) + abs(b) * t

    result = fit(wrap(model), T, model(T, 2, 1.55, 0.3) + 0.1 * (Y - decay(T, 2, 1.3, 0.5)), [1, 1, -1])
    assert result.success and result.params == pytest.approx([2, 1.55, -0.3], rel=0.01)


def test_slopes_that_are_infinite_at_a_point():
    def stretched(t, tau, beta):
        return np.exp(-((t / tau) ** beta))

    assert fit(stretched, T, stretched(T, 2, 0.6)).params == pytest.approx([2, 0.6])
    assert fit(lambda t, a: np.sqrt(a) * t, T, 3 * T, 0, bounds=(0, 20))["a"] == pytest.approx(9)


@pytest.mark.parametrize("blur", [lambda y: y.astype(np.float32), lambda y: y.round(6)])
def test_a_model_with_few_digits(blur):
    result, expected = fit(lambda t, a, k, c: blur(decay(t, a, k, c)), T, Y), fit(decay, T, Y)
    assert result.success and result.stderr == pytest.approx(expected.stderr, rel=1e-3)
    assert (abs(result.params - expected.params) < 0.01 * expected.stderr).all()


@pytest.mark.parametrize("formula", [True, False])
def test_bounds_at_random(formula):
    random, on_bounds = np.random.default_rng(2), 0
    for _ in range(40):
        lower = [2, 1.3, 0.5] + random.normal(-0.3, 0.4, 3)
        upper = lower + random.uniform(0.01, 1.5, 3)
        p0 = np.choose(random.integers(3, size=3), [lower, upper, random.uniform(lower, upper)])

        def guarded(t, *p, lower=lower, upper=upper):
            assert (lower <= p).all() and (p <= upper).all()
            return decay(t, *p)

        result = fit(decay if formula else guarded, T, Y, p0, bounds=Bounds(lower, upper))
        best = least_squares(lambda p: decay(T, *p) - Y, p0, bounds=(lower, upper), ftol=1e-14, xtol=1e-14)
        assert result.success and result.rss <= 2 * best.cost * (1 + 1e-9)
        on_bounds += bool(result.on_bounds)
    assert on_bounds > 20


def test_a_solution_on_a_bound_is_exact_and_is_reported():
    result = fit(decay, T, Y, P0, bounds={"c": (None, 0.4)})
    assert result["c"] == 0.4 and "On a bound: c" in result.message
    assert result.params == pytest.approx(fit(decay, T, Y, P0, fixed={"c": 0.4}).params)


def test_complex_data():
    def spiral(t, a, k, omega):
        return a * np.exp((1j * omega - k) * t)

    y = spiral(T, 2, 0.3, 1.5) + np.random.default_rng(0).normal(0, 0.02, (40, 2)) @ [1, 1j]
    result = fit(spiral, T, y, [1, 1, 1], SIGMA)
    parts = lambda z: np.concatenate([z.real, z.imag])  # noqa: E731
    assert_same(result, fit(lambda _, *p: parts(spiral(T, *p)), parts(y), parts(y), [1, 1, 1], np.tile(SIGMA, 2)))
    assert result.dof == 77 and result.residuals == pytest.approx(y - result.predict())
    assert result.bootstrap(20, seed=0).success.all() and result.plot().axes


def test_several_predictors(wrap):
    u, v = np.meshgrid(np.linspace(0, 1, 5), np.linspace(1, 2, 7))
    z = 2 * u * np.exp(-0.5 * v)
    table = pd.DataFrame({"u": u.ravel(), "v": v.ravel()})
    for model, t, y in (
        (lambda t, a, k: a * t[0] * np.exp(-k * t[1]), (u, v), z),
        (lambda t, a, k: a * t[:, 0] * np.exp(-k * t[:, 1]), table.to_numpy(), z.ravel()),
        (lambda t, a, k: a * t["u"] * np.exp(-k * t["v"]), table, z.ravel()),
    ):
        result = fit(wrap(model), t, np.where(y > 1.2, np.nan, y), nan_policy="omit")
        assert result.params == pytest.approx([2, 0.5]) and result.y.size == 34
        assert result.confidence_band().lower.shape == (34,) and result.plot().axes


def test_a_model_may_overwrite_t():
    def model(t, a, k, c):
        t *= -k
        return a * np.exp(t) + c

    assert_same(fit(model, T, Y), fit(decay, T, Y))


@pytest.mark.parametrize("gamma", [0.05, 1e-3])
def test_huber_reaches_nonlinhubers_minimum(wrap, gamma):
    def residuals(p):
        e = np.exp(-p[1] * T)
        return decay(T, *p) - y, np.column_stack([e, -p[0] * T * e, np.ones(40)])

    y = Y + 2 * (np.arange(40) % 13 == 5)
    expected = nonlinhuber(residuals, P0, [gamma, 0, 0, 1e-10, 1e-14, 500]).x
    assert fit(wrap(decay), T, y, P0, huber=gamma).params == pytest.approx(expected, rel=1e-6)
    assert_same(fit(wrap(decay), T, Y, P0, huber=1e3), fit(decay, T, Y))


def test_callback_and_maxeval(wrap):
    seen = []
    result = fit(wrap(decay), T, Y, P0, callback=lambda p: seen.append(p) or len(seen) == 2)
    assert not result.success and result.iterations == 2 and np.array_equal(result.params, seen[-1])
    assert "callback" in result.message and np.isfinite(result.stderr).all()
    assert fit(wrap(decay), T, Y, P0, huber=1, callback=lambda p: next(iter(()))).stop == 4
    with pytest.warns(ImmoptWarning, match="limit on evaluations"):
        assert fit(wrap(decay), T, Y, P0, maxeval=2).stop == 3


def test_intervals_and_bands_of_a_line(wrap):
    result, known = fit(wrap(line), T, Y), scipy.stats.linregress(T, Y)
    q, s, t = scipy.stats.t.ppf(0.95, 38), math.sqrt(result.rss / 38), np.array([-1, 2.5, 9])
    assert result.confidence_intervals(0.9)[1] == pytest.approx(known.slope + q * known.stderr * np.array([-1, 1]))
    leverage = 1 / 40 + (t - 2) ** 2 / np.sum((T - 2) ** 2)
    assert result.confidence_band(t, 0.9).upper - result.predict(t) == pytest.approx(q * s * np.sqrt(leverage))
    assert result.predict(t) - result.prediction_band(t, 0.9).lower == pytest.approx(q * s * np.sqrt(1 + leverage))
    assert result.confidence_band(2.5, 0.9).upper == pytest.approx(result.confidence_band(t, 0.9).upper[1])
    assert result.aic == pytest.approx(40 * math.log(result.rss / 40) + 4)
    assert result.bic - result.aic == pytest.approx(2 * (math.log(40) - 2))
    with pytest.raises(ValueError, match="give sigma="):
        fit(line, T, Y, sigma=SIGMA).prediction_band(t)
    with pytest.raises(ValueError, match="level"):
        result.confidence_intervals(95)


@pytest.mark.parametrize("huber", [None, 0.05])
def test_intervals_cover_as_often_as_they_claim(huber):
    random, covered = np.random.default_rng(3), []
    for _ in range(300):
        noise = 0.03 * (random.standard_t(2, 40) if huber else random.normal(size=40))
        lower, upper = fit(decay, T, decay(T, 2, 1.3, 0.5) + noise, P0, huber=huber).confidence_intervals(0.9).T
        covered.append((lower < [2, 1.3, 0.5]) & (upper > [2, 1.3, 0.5]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)


def test_trend_tests_go_by_the_order_of_t():
    order = np.random.default_rng(0).permutation(40)
    right, wrong = fit(decay, T, Y), fit(line, T[order], Y[order])
    assert wrong.runs_test().statistic == 3 and wrong.runs_test().trend and wrong.autocorrelation_test().trend
    assert not right.runs_test().trend and not right.autocorrelation_test().trend
    # Six of each sign in two runs: the mean is 7 and the variance 30/11.
    step = fit(lambda t, c: c, np.arange(12), np.repeat([1, -1], 6))
    assert step.runs_test().z == pytest.approx(-5 / math.sqrt(30 / 11))
    assert step.autocorrelation_test().statistic == pytest.approx(9 / 12)


def test_the_result_prints_unpacks_and_pickles():
    result = fit(decay, T, Y)
    params, cov = pickle.loads(pickle.dumps(result))
    assert np.array_equal(params, result.params) and np.array_equal(cov, result.cov)
    assert f"{result['k']:.4f}" in repr(result) and result._repr_html_().count("<tr>") == 4


def test_bootstrap():
    result = fit(decay, T, Y, P0, SIGMA)
    sample = result.bootstrap(1000, seed=1)
    assert sample.params.shape == (1000, 3) and sample.stderr == pytest.approx(result.stderr, rel=0.1)
    assert (abs(sample.confidence_intervals() - result.confidence_intervals()).T < 0.5 * result.stderr).all()
    assert np.array_equal(sample.params, result.bootstrap(1000, seed=1, workers=1).params)
    assert "1000 of 1000" in repr(sample)


def test_forward_differences_finish_a_plain_fit_to_the_tolerance():
    exact, result = fit(decay, T, Y, P0, tol=0), fit(opaque(decay), T, Y, P0)
    assert result.params == pytest.approx(exact.params, rel=2e-8) and result.stderr == pytest.approx(exact.stderr)
    assert result.evaluations <= 4 * (result.iterations + 1) + 1


@pytest.mark.parametrize(("floor", "place"), [(0, 1e5), (1e6, 0), (1e4, 1e4)])
def test_curvature_that_spoils_forward_differences_is_noticed(floor, place):
    t = place + np.linspace(-4, 4, 60)
    truth = [2, place + 0.5, 1, floor + 1]
    y = peak(t, *truth) + 0.05 * np.cos(np.arange(60) ** 2)
    exact, result = fit(peak, t, y, truth, tol=0), fit(opaque(peak), t, y, np.add(truth, 0.2))
    assert result.stderr == pytest.approx(exact.stderr, rel=1e-5)
    assert (abs(result.params - exact.params) < 2e-4 * exact.stderr).all()


def test_twenty_overlapping_peaks_from_rough_starts():
    def model(t, *p):
        return sum(peak(t, *p[k : k + 3], 0) for k in range(0, len(p), 3))

    t, solved = np.linspace(0, 68, 600), 0
    for random in map(np.random.default_rng, range(100, 120)):
        centres = np.linspace(4, 64, 20) + random.uniform(-0.7, 0.7, 20)
        truth = np.column_stack([random.uniform(1, 5, 20), centres, random.uniform(0.7, 1.3, 20)]).ravel()
        p0 = np.column_stack([np.full(20, 2), centres + random.normal(0, 0.9, 20), np.ones(20)]).ravel()
        with warnings.catch_warnings(action="ignore"):
            solved += fit(model, t, model(t, *truth), p0, search=False, maxeval=300).rss < 1e-12
    assert solved >= 13


def test_the_models_in_the_headers_of_nists_data():
    for name in {run.name[:-2] for run in nist.runs()} - {"nelson"}:
        header = catalog.header(name)
        start = {f"b{j}": float(value) for j, value in enumerate(header["Start 2"].split(), 1)}
        result = fit(header["Model"], *immopt.load(name.capitalize()).T, start)
        assert result.rss == pytest.approx(float(header["Certified rss"]), rel=1e-6, abs=1e-22), name
