"""Counts, errors in t, shared parameters, profiles, derived values and comparisons."""

import csv
import itertools
import json

import dask.array as da
import numba
import numpy as np
import pytest
import scipy.stats
from scipy.optimize import brentq, least_squares, minimize, minimize_scalar
from support import assert_prints, decay, line, peak, shared

from immopt import ImmoptWarning, compare, fit, fit_many

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
COUNTS = RANDOM.poisson(decay(T, 30, 1.3, 0.7)).astype(float)
OWN = RANDOM.uniform(0.5, 1.5, (2, 6, 1))
CURVES = decay(T, 2 * OWN[0], 1.3, OWN[1]) + RANDOM.normal(0, 0.03, (6, T.size))


def published(name):
    lines = [text for text in shared("published", f"{name}.csv").read_text().splitlines() if text[0] != "#"]
    names, *rows = csv.reader(lines)
    return [np.array(column, str if column[0][0].isalpha() else float) for column in zip(*rows, strict=True)]


def precisely(residuals, start):
    """SciPy's solution, and the errors from its Jacobian at unit variance."""
    found = least_squares(residuals, start, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal()), 2 * found.cost


def deviance(p, y=COUNTS):
    return 2 * (scipy.stats.poisson.logpmf(y, y) - scipy.stats.poisson.logpmf(y, decay(T, *p))).sum()


def test_counts_by_maximum_likelihood(wrap):
    result = fit(wrap(decay), T, COUNTS, noise="poisson")
    best = minimize(deviance, [30, 1.3, 0.7], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    a, k, _ = result.params
    J = np.array([np.exp(-k * T), -a * T * np.exp(-k * T), np.ones(30)])
    assert 0 in COUNTS and result.params == pytest.approx(best.x, rel=1e-5) and result.rss == pytest.approx(best.fun)
    assert result.cov == pytest.approx(np.linalg.inv(J / result.predict() @ J.T), rel=1e-5)
    assert result.aic == pytest.approx(result.rss + 6) and result.residuals == pytest.approx(COUNTS - result.predict())
    assert result.r_squared == pytest.approx(1 - result.rss / deviance([0, 0, COUNTS.mean()]))
    assert fit_many(wrap(decay), T, [COUNTS, COUNTS], noise="poisson").stderr[1] == pytest.approx(result.stderr)
    assert "deviance" in repr(result) and result.plot(log="y").axes[0].get_yscale() == "log"


def test_no_success_where_a_count_is_impossible():
    def onset(t, a, t0):
        return a * np.maximum(t - t0, 0)

    counts = np.round(onset(T, 400, 2)) + (T == T[3])
    with pytest.warns(ImmoptWarning, match="not positive"):
        assert not fit(onset, T, counts, [400, 2], noise="poisson", search=False).success


def test_an_expectation_that_is_rounded_to_zero_pins_no_parameter():
    t = np.linspace(0.1, 4, 30)
    counts = np.random.default_rng(3).poisson(50 * -np.expm1(-((t / 2) ** 14)))
    crude = fit(lambda t, a, b, k: a * (1 - np.exp(-((t / b) ** k))), t, counts, [50, 2, 14], noise="poisson")
    exact = fit(lambda t, a, b, k: a * -np.expm1(-((t / b) ** k)), t, counts, [50, 2, 14], noise="poisson")
    assert crude.success and crude.stderr == pytest.approx(exact.stderr, rel=1e-4)


def test_sparse_counts_have_no_bias_and_may_rest_on_a_bound():
    counts = np.random.default_rng(1).poisson(decay(T, 8, 1.3, 0), (3000, 30))
    assert fit_many(decay, T, counts, fixed={"c": 0}, noise="poisson")["k"].mean() == pytest.approx(1.3, rel=0.025)
    bounded = fit_many(decay, T, counts[:300], bounds=(0, np.inf), noise="poisson")
    assert bounded.success.all() and (bounded["c"] == 0).any()
    t = np.linspace(500, 600, 200)
    found = fit(peak, t, np.random.default_rng(2).poisson(peak(t, 9, 541, 2, 0.2)), noise="poisson")
    assert (abs(found.params - [9, 541, 2, 0.2]) < 3 * found.stderr).all()


@pytest.mark.parametrize("predictors", [1, 2])
def test_errors_in_t_against_the_full_problem(wrap, predictors):
    def model(t, a, k, c):
        return decay(t, a, k, c) if predictors == 1 else decay(t[0], a, k, c * t[1] ** 2)

    true = T if predictors == 1 else np.array([T, 2 + np.cos(3 * T)])
    random = np.random.default_rng(3)
    spread = random.uniform(0.02, 0.1, true.shape) * (np.arange(30) % 7 > 0)
    t, y, free = (
        true + spread * random.normal(size=true.shape),
        model(true, 3, 1.3, 0.5) + random.normal(0, 0.03, 30),
        spread > 0,
    )

    def moved(x):
        shifted = t.copy()
        shifted[free] += spread[free] * x[3:]
        return shifted

    x, errors, rss = precisely(
        lambda x: np.append((model(moved(x), *x[:3]) - y) / 0.03, x[3:]), np.append([3, 1, 1], np.zeros(free.sum()))
    )
    result = fit(wrap(model), t, y, sigma=0.03, sigma_t=spread, absolute_sigma=True)
    assert result.params == pytest.approx(x[:3], rel=1e-7) and result.stderr == pytest.approx(errors[:3], rel=1e-5)
    assert (
        result.rss == pytest.approx(rss) and result.fitted_t == pytest.approx(moved(x), abs=1e-6) and result.dof == 27
    )
    batch = fit_many(
        wrap(model),
        tuple(t) if predictors > 1 else t,
        [y, y],
        sigma=0.03,
        sigma_t=tuple(spread) if predictors > 1 else spread,
    )
    assert batch.params[1] == pytest.approx(result.params, rel=1e-7) and result.plot().axes


def jointly(Y, sigma=1.0):
    count = len(Y)
    start = np.append(np.ones(2 * count), 1)
    x, errors, rss = precisely(
        lambda x: ((decay(T, x[:count, None], x[-1], x[count:-1, None]) - Y) / sigma).ravel(), start
    )
    dof = Y.size - x.size
    return (
        [np.column_stack([v[:count], np.full(count, v[-1]), v[count:-1]]) for v in (x, errors * np.sqrt(rss / dof))],
        rss,
        dof,
    )


@pytest.mark.parametrize("p0", [None, [1, 1, 0], {"k": 30}])
def test_a_shared_parameter_against_the_full_problem(wrap, p0):
    (params, errors), rss, dof = jointly(CURVES, 1 + T)
    batch = fit_many(wrap(decay), T, CURVES, p0, 1 + T, shared=["k"])
    assert batch.params == pytest.approx(params, rel=1e-6) and batch.stderr == pytest.approx(errors, rel=1e-5)
    assert batch.success.all() and (batch.shared, batch.pooled_rss, batch.pooled_dof) == (
        ("k",),
        pytest.approx(rss),
        dof,
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_a_bad_curve_is_left_out_of_a_shared_fit(lazy, recwarn):
    (params, errors), *_ = jointly(CURVES)
    Y = np.insert(CURVES, [2, 4], np.nan, axis=0).reshape(2, 4, -1)
    batch = fit_many(decay, T, da.from_array(Y, (1, 3, 10)) if lazy else Y, shared="k")
    batch = batch.compute() if lazy else batch
    assert batch.stop[~batch.success].tolist() == [-1, -1] and len(recwarn) == 1
    assert batch.params[batch.success] == pytest.approx(params, rel=1e-6)
    assert batch.stderr[batch.success] == pytest.approx(errors, rel=1e-5)


def test_shared_with_bounds_counts_and_errors_in_t():
    def joined(t, k, *own):
        return np.concatenate([decay(t[30 * j : 30 * j + 30], own[j], k, own[3 + j]) for j in range(3)])

    t, start, counts = np.tile(T, 3), [1, 2, 2, 2, 1, 1, 1], np.random.default_rng(4).poisson(40 * CURVES[:3])
    for Y, keywords in (
        (CURVES[:3], {"bounds": (0.9, 2.2)}),
        (counts, {"noise": "poisson"}),
        (CURVES[:3], {"sigma_t": 0.5}),
    ):
        whole, batch = (
            fit(joined, t, Y.ravel(), start, **keywords),
            fit_many(decay, T, Y, [2, 1, 1], shared="k", **keywords),
        )
        for ours, theirs in ((batch.params, whole.params), (batch.stderr, whole.stderr)):
            assert [ours[0, 1], *ours[:, 0], *ours[:, 2]] == pytest.approx(theirs, rel=1e-5), keywords


@pytest.mark.parametrize("names", [["k"], ["k", "a"], ["a"], ["c", "a"]])
def test_shared_parameters_in_any_order_need_no_start(names):
    t = np.linspace(0, 4, 12)
    Y = np.random.default_rng(5).poisson(decay(t, 300, 1.2, 20), (3, t.size))
    found, started = (fit_many(decay, t, Y, p0, shared=names) for p0 in (None, [300, 1.2, 20]))
    assert found.success.all() and found.params == pytest.approx(started.params, rel=1e-6)


def test_all_parameters_shared_and_shared_intervals_cover():
    together = fit_many(decay, T, CURVES, shared=["a", "k", "c"])
    assert together.stderr[0] == pytest.approx(fit(decay, np.tile(T, 6), CURVES.ravel()).stderr)
    truth, random, hits = np.column_stack([2 * OWN[0], np.full(6, 1.3), OWN[1]]), np.random.default_rng(5), []
    for _ in range(400):
        batch = fit_many(
            decay, T, decay(T, *truth.T[..., None]) + random.normal(0, 0.03, (6, 30)), [2, 1, 1], shared="k", workers=1
        )
        hits.append(abs(batch.params - truth) < scipy.stats.t.ppf(0.975, batch.pooled_dof) * batch.stderr)
    assert (abs(np.mean(hits, axis=(0, 1)) - 0.95) <= 0.02).all()


@numba.njit
def strict(t, a, k, c):
    if np.isnan(t).any():
        raise ValueError
    return a * np.exp(-k * t) + c


@pytest.mark.parametrize("model", [decay, strict, strict.py_func])
def test_curves_of_unequal_length(model):
    ts, ys = [T[: 30 - 4 * k] for k in range(4)], [y[: 30 - 4 * k] for k, y in enumerate(CURVES[:4])]
    batch = fit_many(model, ts, ys, sigma=[1 + t for t in ts])
    for k, (t, y) in enumerate(zip(ts, ys, strict=True)):
        one = fit(decay, t, y, sigma=1 + t)
        assert batch.stderr[k] == pytest.approx(one.stderr) and batch.r_squared[k] == pytest.approx(one.r_squared)
    with pytest.raises(ValueError, match=r"curve 0 has 30 points, but its t has shape \(18,\)"):
        fit_many(model, ts[::-1], ys)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"noise": "poisson", "sigma": 1}, "poisson' cannot be combined with sigma"),
        ({"noise": "poisson", "huber": 1}, "poisson' cannot be combined with huber"),
        ({"noise": "poisson", "sigma_t": 1}, "poisson' cannot be combined with sigma_t"),
        ({"sigma_t": 1, "huber": 1}, "sigma_t cannot be combined with huber"),
        ({"sigma_t": 1, "sigma": np.eye(30)}, "covariance matrix"),
        ({"sigma_t": -1}, "sigma_t is -1.0 at point 0"),
        ({"sigma_t": [1, 2]}, "sigma_t must"),
        ({"noise": "poisson", "y": COUNTS - 1}, "counts cannot be negative"),
        ({"noise": "poisson", "p0": [1, 1, -5]}, "model is -4.0 at point 0"),
        ({"noise": "gamma"}, "noise must be"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**{"model": decay, "t": T, "y": COUNTS} | keywords)


def test_profiles(wrap):
    def rise(t, A, k):
        return A * (1 - np.exp(-k * t))

    t, y = np.arange(1.0, 8), np.array([6.5, 13.5, 14, 19.5, 18, 23, 21.5])
    result = fit(wrap(rise), t, y)

    def excess(k):  # A is linear.
        rss = np.linalg.lstsq(rise(t, 1, k)[:, None], y, rcond=None)[1][0]
        return rss - result.rss * (1 + scipy.stats.t.ppf(0.975, 5) ** 2 / 5)

    ends = [brentq(excess, 1e-3, result["k"]), brentq(excess, result["k"], 5)]
    assert result.confidence_intervals(method="profile")[1] == pytest.approx(ends, rel=1e-6)
    assert result.confidence_intervals(0.9999, "profile")[:, 1].tolist() == [np.inf, np.inf]
    assert fit(wrap(rise), t, y, bounds={"A": (0, 25)}).profile("A").interval[1] == 25
    straight = fit(wrap(line), t, y)
    assert straight.confidence_intervals(0.9, "profile") == pytest.approx(straight.confidence_intervals(0.9))


def test_derived_values():
    result = fit(decay, T, CURVES[0], fixed={"c": 1})
    (a, k, _), half = result.params, result.derive(lambda k: np.log(2) / k)
    assert half.value == np.log(2) / k and half.stderr == pytest.approx(half.value / k * result.errors["k"])
    assert result.derive(lambda k, a, c: a / k + c).stderr ** 2 == pytest.approx(
        [1 / k, -a / k**2] @ result.cov[:2, :2] @ [1 / k, -a / k**2]
    )
    assert result.derive(lambda **p: decay(T, **p)).interval[1] == pytest.approx(result.confidence_band().upper)
    with pytest.raises(ValueError, match="takes 'tau'"):
        result.derive(lambda tau: tau)
    with pytest.warns(ImmoptWarning):
        product = fit(lambda t, a, b: a * b * t, T, CURVES[0])
    assert np.isfinite(product.derive(lambda a, b: a * b).stderr) and product.derive(lambda a: a).stderr == np.inf


def test_compare():
    y = CURVES[0]
    small, large = fit(decay, T, y, fixed={"k": 1.25}), fit(decay, T, y)
    test = compare(small, large)
    assert test.statistic == pytest.approx(27 * (small.rss / large.rss - 1)) and test.dof == (1, 27)
    assert test.pvalue == pytest.approx(scipy.stats.f.sf(test.statistic, 1, 27))
    assert test.delta_aicc == pytest.approx(large.aic - small.aic + 40 / 25 - 24 / 26)
    small, large = (fit(decay, T, COUNTS, fixed=fixed, noise="poisson") for fixed in ({"c": 0}, None))
    assert compare(small, large).pvalue == pytest.approx(scipy.stats.chi2.sf(small.rss - large.rss, 1))
    assert compare(fit_many(decay, T, CURVES, shared="k"), fit_many(decay, T, CURVES)).dof == (5, 162)
    for a, b, cause in (
        (fit(line, T, y), fit(decay, T, CURVES[1]), "differ in y"),
        (fit(line, T, y), fit(decay, 2 * T, y), "differ in t"),
        (fit(line, T, y), fit(decay, T, y, sigma=1 + T), "differ in sigma"),
        (fit_many(line, T, CURVES), fit_many(decay, T, 2 * CURVES), "differ in y"),
        (large, small, "more parameters"),
    ):
        with pytest.raises(ValueError, match=cause):
            compare(a, b)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_huber_chooses_its_threshold(wrap, unit):
    t, random = np.linspace(0, 4, 400), np.random.default_rng(6)
    y = unit * (decay(t, 2, 1.3, 0.5) + random.normal(0, 0.02, 400) + 5 * (np.arange(400) % 40 == 3))
    result = fit(wrap(decay), t, y, huber="auto")
    assert result.huber == pytest.approx(1.345 * 0.02 * unit, rel=0.15) and result["k"] == pytest.approx(1.3, abs=0.02)
    assert fit_many(wrap(decay), t, [y, y], huber="auto").params[1] == pytest.approx(result.params, rel=1e-5)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int64, np.array])
def test_numpy_numbers_as_options(kind):
    options = {"huber": 1, "sigma": 32, "tol": 0}
    result = fit(decay, T, CURVES[0], **{name: kind(value) for name, value in options.items()})
    assert np.array_equal(result.params, fit(decay, T, CURVES[0], **options).params)


def test_summaries_and_tables():
    result, known = fit(line, T, CURVES[0]), scipy.stats.linregress(T, CURVES[0])
    assert result.r_squared == pytest.approx(known.rvalue**2) and result.residual_std == pytest.approx(
        np.sqrt(result.rss / 28)
    )
    assert result.correlation[0, 1] == pytest.approx(-T.mean() / np.sqrt(np.mean(T**2))) and np.isnan(
        result.chi2_pvalue
    )
    absolute, batch = (
        fit(decay, T, CURVES[0], None, 0.03, True),
        fit_many(decay, T, CURVES.reshape(2, 3, -1), None, 0.03, True),
    )
    assert absolute.chi2_pvalue == pytest.approx(scipy.stats.chi2.sf(absolute.rss, 27)) == batch.chi2_pvalue[0, 0]
    assert result.to_pandas().loc["b"].tolist() == pytest.approx(
        [known.slope, known.stderr, *result.confidence_intervals()[1]]
    )
    assert batch.to_pandas().loc[(1, 2), "k_stderr"] == batch.stderr[1, 2, 1]
    assert json.loads(json.dumps(batch.to_dict()))["params"]["k"] == batch["k"].tolist()


def test_published_bod():
    result = fit(lambda t, A, lrc: A * (1 - np.exp(-np.exp(lrc) * t)), *published("bod"))
    assert_prints([*result.params, *result.stderr, result.rss], "19.14258 -0.63282 2.496 0.382 25.990")
    assert_prints([result.confidence_intervals()[0], result.profile("A").interval], "12.2 26.1 14.0 38.5")
    for name, value, tau in (("A", 13.59751, 3.0873), ("A", 41.42542, 2.9028), ("lrc", -2.184153, 2.9550)):
        ends = result.profile(name, 2 * scipy.stats.t.cdf(tau, 4) - 1).interval
        assert ends[int(value > result[name])] == pytest.approx(value, rel=1e-4)


def test_published_dnase():
    def logistic(t, Asym, xmid, scal):
        return Asym / (1 + np.exp((xmid - np.log(t)) / scal))

    t, y, weight = published("dnase1_weighted")
    result = fit(logistic, t, y, sigma=weight**-0.5)
    assert_prints([result.params, result.stderr], "2.3350 1.4731 1.0385 0.0966 0.0947 0.0304")
    expected = np.array([[2.14936, 2.5724], [1.28535, 1.6966], [0.97526, 1.1068]])
    assert result.confidence_intervals(method="profile") == pytest.approx(expected, abs=1e-4)  # R's ends are splined.
    test = compare(fit(logistic, t, y, sigma=weight**-0.5, fixed={"scal": 1}), result)
    assert_prints([test.statistic, test.pvalue], "1.68 0.22")


def test_published_muscle():
    strip, t, length = published("muscle")
    groups = [strip == name for name in np.unique(strip)]
    model, ts, ys = (
        lambda t, alpha, beta, rho: alpha + beta * rho**t,
        [t[g] for g in groups],
        [np.log(length[g]) for g in groups],
    )
    batch = fit_many(model, ts, ys, shared=["beta", "rho"])

    def projected(rho):
        return np.linalg.lstsq(np.column_stack([*groups, rho**t]), np.log(length), rcond=None)[1][0]

    # R's iteration stopped at a rho of 0.07776401, which is 1e-6 from the minimum.
    assert batch["rho"][0] == pytest.approx(minimize_scalar(projected, (0.07, 0.08), tol=1e-12).x, rel=1e-6)
    assert projected(batch["rho"][0]) < projected(0.07776401)
    assert batch.params[0, :2] == pytest.approx([3.08304824, -2.96015460], rel=1e-5)
    assert batch["alpha"][-1] == pytest.approx(3.36998872, rel=1e-6) and round(batch.pooled_rss, 3) == 1.045


def test_published_orthogonal_distances():
    x, y, exact = published("odrpack_example1")
    result = fit(lambda x, a, b, c: a + b * (np.exp(c * x) - 1) ** 2, x, y, [1500, -50, -0.1], sigma_t=1 - exact)
    assert result.params == pytest.approx(
        [1264.65481, -54.0184100, -0.0878497122], rel=2e-6
    )  # ODRPACK stops at about that.
    assert result.stderr == pytest.approx([1.0349270, 1.5839978, 0.0063321989], rel=1e-5) and result.dof == 9
    assert_prints(result.rss, "21.4455017")
    x, y, wx, wy = published("pearson_york")
    result = fit(line, x, y, None, wy**-0.5, True, sigma_t=wx**-0.5)
    assert_prints(
        [*result.params, *result.stderr, result.rss / 8], "5.47991022 -0.48053341 0.29497074 0.05798501 1.483294149"
    )


def test_published_counts():
    count, outcome, treatment = published("poisson_dobson")
    dummies = np.array([column == level for column, level in itertools.product((outcome, treatment), (2, 3))], float)
    result = fit(
        lambda t, b, o2, o3, t2, t3: np.exp(b + o2 * t[0] + o3 * t[1] + t2 * t[2] + t3 * t[3]),
        dummies,
        count,
        noise="poisson",
    )
    assert_prints([result.rss, *result.confidence_intervals()[1]], "5.1291 -0.85050 -0.05801")
    assert result.profile("b").interval == pytest.approx([2.6958215, 3.36655581], abs=1e-4)
    result = fit(lambda x, ymax, xhalf: ymax / (1 + x / xhalf), *published("poisson_mle"), noise="poisson")
    assert result.params == pytest.approx([24.9994, 3.0558], rel=1e-4)
    assert result.confidence_intervals(method="profile").ravel() == pytest.approx(
        [17.8845, 34.6194, 1.6616, 6.4792], rel=1e-3
    )


def test_published_puromycin():
    t, y, state = published("puromycin")
    data = [[values[state == name] for name in ("treated", "untreated")] for values in (t, y)]
    apart, common = (fit_many(lambda t, Vm, K: Vm * t / (K + t), *data, shared=names) for names in (None, "K"))
    assert_prints([apart.params, apart.stderr], "212.7 0.06412 160.3 0.04771 6.947 0.008281 6.480 0.007782")
    found = [common["Vm"][1], common["K"][0], common.stderr[0, 1], common.pooled_rss]
    assert found == pytest.approx([166.6039661, 0.05797156925, 0.005910153767, 2240.891439], rel=1e-5)
    assert_prints([compare(common, apart).statistic, compare(common, apart).pvalue], "1.7182 0.2056")
