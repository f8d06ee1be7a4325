"""Each kind of noise agrees with an independent solution, and what is said around it is true."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from support import decay, line, opaque, peak

from immopt import ImmoptWarning, compare, fit, fit_many

T = np.linspace(0, 4, 30)
A = np.column_stack([np.ones(T.size), T])


def growth(t, a, b):
    return np.exp(a + b * t)


def logistic(t, a, b):
    return special.expit(a + b * t)


def circle(p, x, y, r):
    return (p[0] - x) ** 2 + (p[1] - y) ** 2 - r**2


def wave(t, a, w, phase):
    return a * np.sin(w * t + phase)


def normal(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


RELATIVE = growth(T, 2, -1) * (1 + 0.2 * normal(T.size))
TRIALS = np.random.default_rng(1).integers(1, 20, T.size)
SUCCESSES = np.random.default_rng(2).binomial(TRIALS, logistic(T, -3, 1.5))


def gamma_model(columns=A, **keywords):
    return sm.GLM(RELATIVE, columns, sm.families.Gamma(sm.families.links.Log()), **keywords).fit(tol=1e-14)


@pytest.mark.parametrize("hidden", [False, True])
def test_relative_noise_is_the_gamma_model(wrap, hidden):
    sigma = (lambda f: np.array([float(v) for v in f])) if hidden else lambda f: f
    result, expected = fit(wrap(growth), T, RELATIVE, sigma=sigma), gamma_model()
    assert result.params == pytest.approx(expected.params, rel=1e-6)
    assert result.stderr == pytest.approx(expected.bse, rel=1e-5)
    assert result.rss == pytest.approx(expected.pearson_chi2) and result.sigma == pytest.approx(result.predict())


def test_profiles_and_tests_of_relative_noise_go_by_the_deviance():
    result, whole = fit(growth, T, RELATIVE, sigma=lambda f: f), gamma_model()
    for end in result.profile("b").interval:
        rise = (gamma_model(A[:, :1], offset=end * T).deviance - whole.deviance) / whole.scale
        assert rise == pytest.approx(stats.t.ppf(0.975, 28) ** 2, rel=1e-5)
    smaller = fit(growth, T, RELATIVE, sigma=lambda f: f, fixed={"b": -0.9})
    gain = gamma_model(A[:, :1], offset=-0.9 * T).deviance - whole.deviance
    assert compare(smaller, result).statistic == pytest.approx(gain / whole.scale, rel=1e-6)


@pytest.mark.parametrize("floor", [0.3, np.linspace(0.2, 0.4, 4000)])
def test_the_weights_are_those_of_the_fitted_values(floor):
    def sigma(f):
        return np.hypot(floor, 0.05 * f)

    t = np.linspace(0, 4, 4000)
    y = decay(t, 50, 2, 0) + sigma(decay(t, 50, 2, 0)) * normal(t.size)
    result = fit(decay, t, y, None, sigma, True)
    again = fit(decay, t, y, result.params, sigma(result.predict()), True)
    assert result.params == pytest.approx(again.params, rel=1e-6) and result.cov == pytest.approx(again.cov, rel=1e-5)
    assert np.array(pickle.loads(pickle.dumps(result)).prediction_band()) == pytest.approx(
        np.array(again.prediction_band())
    )


def test_binomial_noise_is_logistic_regression(wrap):
    result = fit(wrap(logistic), T, SUCCESSES, noise="binomial", trials=TRIALS)
    expected = sm.GLM(np.column_stack([SUCCESSES, TRIALS - SUCCESSES]), A, sm.families.Binomial()).fit(tol=1e-14)
    assert result.params == pytest.approx(expected.params) and result.stderr == pytest.approx(expected.bse, rel=1e-5)
    assert result.rss == pytest.approx(expected.deviance) and result.log_likelihood == pytest.approx(expected.llf)
    assert result.r_squared == pytest.approx(1 - expected.deviance / expected.null_deviance)
    assert result.sigma is None and (result.trials == TRIALS).all() and (result.y == SUCCESSES).all()
    assert result.inverse(0.5, readings=np.inf).value == pytest.approx(-result["a"] / result["b"])


def test_a_point_without_trials_is_left_out_and_a_perfect_split_is_no_success():
    assert fit(logistic, T, SUCCESSES * (T > 0), noise="binomial", trials=TRIALS * (T > 0)).dof == 27
    with pytest.warns(ImmoptWarning):
        assert not fit(logistic, T, 1 * (T > 2), noise="binomial", trials=1).success


@pytest.mark.parametrize(
    ("model", "y", "keywords"),
    [(growth, RELATIVE, {"sigma": lambda f: f}), (logistic, SUCCESSES, {"noise": "binomial", "trials": TRIALS})],
)
def test_batches_bootstraps_and_plots(model, y, keywords):
    one, many = fit(model, T, y, **keywords), fit_many(model, T, np.tile(y, (40, 1)), **keywords)
    assert many.params[-1] == pytest.approx(one.params) and many.stderr[-1] == pytest.approx(one.stderr, rel=1e-5)
    assert many.r_squared[0] == pytest.approx(one.r_squared)
    assert one.bootstrap(400, seed=0).stderr == pytest.approx(one.stderr, rel=0.25)
    assert "95% confidence" in one.plot().axes[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"noise": "binomial"}, "go together"),
        ({"trials": 5}, "go together"),
        ({"noise": "binomial", "trials": 2}, "between 0 and the trials"),
        ({"noise": "binomial", "trials": 30, "sigma": 1}, "cannot be combined with sigma"),
        ({"noise": "binomial", "trials": 30, "huber": 1}, "cannot be combined with huber"),
        ({"sigma": np.abs, "sigma_t": 1}, "a function as sigma cannot be combined with sigma_t"),
        ({"sigma": lambda f: 0 * f}, "sigma is not positive"),
        ({"sigma": 0, "sigma_t": 0}, "one of them must be positive"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        fit(logistic, T, SUCCESSES, **keywords)


def test_log_likelihoods():
    y, sigma = RELATIVE, 1 + T
    assert fit(line, T, y, sigma=sigma).log_likelihood == pytest.approx(sm.WLS(y, A, sigma**-2).fit().llf)
    known = fit(line, T, y, None, sigma, True)
    assert known.log_likelihood == pytest.approx(stats.norm.logpdf(y, known.predict(), sigma).sum())
    counts = fit(growth, T, SUCCESSES, noise="poisson")
    assert counts.log_likelihood == pytest.approx(stats.poisson.logpmf(SUCCESSES, counts.predict()).sum())
    plain = fit(growth, T, y)
    assert fit(growth, T, y, huber=1e3).log_likelihood == pytest.approx(plain.log_likelihood)
    assert fit(growth, T, y, sigma_t=1e-7).log_likelihood == pytest.approx(plain.log_likelihood)
    assert fit(growth, T, y, sigma=np.abs).log_likelihood > plain.log_likelihood + 10
    assert plain.aicc == pytest.approx(plain.aic + 2 * 3 * 4 / (30 - 3 - 1))


def test_few_counts_are_not_doubted_but_a_wrong_model_is():
    t, random = np.linspace(0, 20, 256), np.random.default_rng(0)
    keywords = {"noise": "poisson", "bounds": {"c": (0, None)}}
    right = [fit(decay, t, random.poisson(decay(t, 100, 1, 0.05)), [100, 1, 0.05], **keywords) for _ in range(200)]
    assert np.mean(["a trend" in repr(r) for r in right]) < 0.08 > np.mean([r.chi2_pvalue < 0.05 for r in right])
    wrong = fit(decay, t, random.poisson(decay(t, 100, 3, 0) + peak(t, 4, 9, 1.5, 0.1)), [100, 3, 1], **keywords)
    assert "a trend" in repr(wrong) and wrong.chi2_pvalue < 0.01 and repr(wrong) == repr(wrong)


def test_a_background_of_no_counts_has_an_error():
    t = np.linspace(0, 10, 100)
    y = np.random.default_rng(0).poisson(peak(t, 20, 5, 0.3, 0))
    result = fit(peak, t, y, [20, 5, 0.3, 0.1], noise="poisson", bounds={"c": (0, None)})
    assert result.confidence_intervals()[3, 1] == pytest.approx(result.profile("c").interval[1], rel=0.25)


def test_an_empty_bin_does_not_hold_a_parameter_at_its_start():
    t, y = np.arange(8.0), [0, 9, 11, 10, 13, 12, 15, 14]
    at_zero, away = (fit(line, t, y, [a, 3], noise="poisson", bounds=(0, np.inf), search=False) for a in (0, 5))
    assert at_zero.params == pytest.approx(away.params, rel=1e-6) and away["a"] > 1


def test_intervals_and_functions_keep_within_bounds():
    t = np.linspace(0, 4, 15)
    result = fit(decay, t, decay(t, 5, 1, -0.1) + 0.2 * normal(15, 5), bounds={"c": (0, None)})
    resampled = pickle.loads(pickle.dumps(result.bootstrap(500, seed=0)))
    assert resampled.confidence_intervals()[2] == pytest.approx([0, result.profile("c").interval[1]], rel=0.7)
    assert result.derive(lambda a, c: a + c**1.5).stderr == pytest.approx(result.errors["a"], rel=0.01)


def test_a_function_that_is_read_off_a_grid():
    result = fit(decay, T, decay(T, 5, 1, 1) + 0.2 * normal(30))
    exact = result.derive(lambda a, k: a / 10 + np.log(2) / k).stderr
    grid = np.linspace(0, 4, 1001)
    assert result.derive(lambda a, k: a / 10 + grid[np.argmax(np.exp(-k * grid) < 0.5)]).stderr == pytest.approx(
        exact, rel=0.1
    )
    with pytest.warns(ImmoptWarning, match="in steps"):
        assert result.derive(lambda a: np.round(a / 3)).stderr > 0
    assert result.derive(lambda a: 1 / (a - result["a"] + 0.05)).stderr == pytest.approx(
        400 * result.errors["a"], rel=1e-4
    )


@pytest.mark.parametrize("sigma", [0, 1e-8])
def test_an_exact_y_is_the_regression_of_t_on_y(wrap, sigma):
    t, y = T + 0.3 * normal(30), 1 + 3 * T
    assert fit(wrap(line), t, y, [1, 2], sigma, sigma_t=0.3)["b"] == pytest.approx(1 / np.polyfit(y, t, 1)[0])


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
@pytest.mark.parametrize("arc", [1.5, 6])
def test_the_geometric_fit_of_a_circle(wrap, unit, arc):
    angles = np.linspace(0, arc, 40)
    points = np.array([3 + 2 * np.cos(angles), -1 + 2 * np.sin(angles)]) + 0.05 * normal((2, 40))
    expected = optimize.least_squares(
        lambda p: np.hypot(*(points.T - p[:2]).T) - p[2], [3, -1, 2], gtol=1e-14, ftol=1e-14
    )
    result = fit(wrap(circle), unit * points, 0, sigma=0, sigma_t=1)
    assert result.success and result.params / unit == pytest.approx(expected.x, rel=1e-5)
    errors = np.sqrt(np.linalg.inv(expected.jac.T @ expected.jac).diagonal() * 2 * expected.cost / 37)
    assert result.stderr / unit == pytest.approx(errors, rel=1e-4)
    if unit == 1:
        assert result.bootstrap(100, seed=0).stderr == pytest.approx(errors, rel=0.3)
        assert np.ptp(result.profile("r").interval) == pytest.approx(4 * errors[2], rel=0.1) and result.plot()
        both = fit_many(wrap(circle), tuple(np.stack([points, points + 1], axis=1)), 0, sigma=0, sigma_t=1)
        assert both["x"] == pytest.approx(expected.x[0] + np.arange(2), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_each_point_is_on_its_nearest_branch(wrap, seed):
    true = np.linspace(0, 6, 60)
    t, y = true + 0.15 * normal(60, seed), wave(true, 2, 3, 0.5) + 0.05 * normal(60, seed + 10)
    result, z = fit(wrap(wave), t, y, [2, 3, 0.5], sigma=0.05, sigma_t=0.15), np.linspace(-6, 6, 20001)
    nearest = (z**2 + ((wave(t[:, None] + 0.15 * z, *result.params) - y[:, None]) / 0.05) ** 2).min(axis=1).sum()
    assert result.success and result.rss == pytest.approx(nearest, rel=5e-3)


def test_the_prediction_band_has_the_noise_of_t():
    result = fit(line, T + 0.3 * normal(30), 1 + 3 * T + 0.1 * normal(30, 1), None, 0.1, True, sigma_t=0.3)
    curve, new = (
        np.ptp(band(2.0)) / 2 / stats.norm.ppf(0.975) for band in (result.confidence_band, result.prediction_band)
    )
    assert new**2 == pytest.approx(curve**2 + 0.1**2 + (0.3 * result["b"]) ** 2)


def test_huber_on_rounded_readings_and_with_a_known_sigma():
    y = 5.0 + np.isin(np.arange(30), [4, 9, 20, 25]) - np.isin(np.arange(30), [2, 12, 28])
    assert fit(line, T, y, huber="auto").errors["b"] > 0.3 * fit(line, T, y).errors["b"]
    y = decay(T, 5, 1, 1) + 0.1 * normal(30) + 3 * (T[5] == T)
    known, unknown = (fit(decay, T, y, None, 0.1, a, huber=1.345).bootstrap(200, seed=0) for a in (True, False))
    assert known.confidence_intervals() == pytest.approx(unknown.confidence_intervals(), rel=1e-4)


def test_a_model_that_reads_all_of_t_is_not_called_with_another():
    t = 0.1 * np.arange(200)
    response = peak(t, 0.3, 2, 0.2, 0)

    def model(t, a, k, c):
        return np.convolve(response, a * np.exp(-k * t))[: t.size] + c

    result = fit(model, t, model(t, 30, 0.4, 1) + 0.1 * normal(200), [30, 0.4, 1])
    assert result.predict(t[::3]) == pytest.approx(result.predict()[::3])
    with pytest.warns(ImmoptWarning, match="interpolated"):
        assert result.predict(t[1:] - 0.05) == pytest.approx((result.predict()[1:] + result.predict()[:-1]) / 2)
    assert result.predict(0.1 * np.arange(300))[:200] == pytest.approx(result.predict())
    drawn = next(line for line in result.plot().axes[0].lines if line.get_label() == "fit").get_ydata()
    assert drawn == pytest.approx(result.predict())
    shifted = fit(lambda t, a, b: a + b * (t - t[0]), T + 1, RELATIVE)
    assert np.array(shifted.confidence_band([3, 9])) == pytest.approx(
        np.array(fit(line, T + 1, RELATIVE).confidence_band([3, 9]))
    )


def test_error_bars_have_the_size_of_the_noise():
    result = fit(growth, T, RELATIVE, sigma=RELATIVE)
    (bars,) = result.plot().axes[0].containers
    lengths = [np.ptp(bar[:, 1]) / 2 for bar in bars.lines[2][0].get_segments()]
    assert lengths == pytest.approx(result.residual_std * RELATIVE)


@pytest.mark.parametrize("readings", [1, 3, np.inf])
def test_the_inverse_of_a_line_is_the_textbook_one(wrap, readings):
    y = 1 + 2 * T + 0.5 * normal(30)
    result, spread = fit(wrap(line), T, y), ((T - T.mean()) ** 2).sum()

    def error(t):
        return result.residual_std * np.sqrt(1 / readings + 1 / 30 + (t - T.mean()) ** 2 / spread)

    found = result.inverse(8.5, readings=readings)
    assert result.predict(found.value) == pytest.approx(8.5) and found.stderr == pytest.approx(
        error(found.value) / result["b"]
    )
    for end in found.interval:
        assert abs(result.predict(end) - 8.5) == pytest.approx(stats.t.ppf(0.975, 28) * error(end))
    assert result.inverse([3, 8.5], readings=readings).interval[1][1] == pytest.approx(found.interval[1])


def test_the_inverse_says_when_there_is_none_or_several():
    result = fit(opaque(peak), T, peak(T, 3, 2, 0.5, 0) + 0.05 * normal(30), [3, 2, 0.5, 0])
    with pytest.raises(ValueError, match="several t"):
        result.inverse(1.5)
    with pytest.raises(ValueError, match="never 5"):
        result.inverse(5)
    assert result.inverse(1.5, between=(2, 4)).value == pytest.approx(2.589, abs=0.03)
    assert result.inverse(result["c"] + 0.02, between=(2, 6)).interval[1] == np.inf
