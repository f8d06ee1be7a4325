"""Noise as instruments have it: against statsmodels and plain SciPy, and by every route."""

import json
import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats
from scipy.special import expit
from support import decay, line

import immopt
from immopt import ImmoptWarning, compare, fit, fit_many
from immopt.cli import main

T = np.linspace(0, 5, 60)
TRUE = (50.0, 1.0, 4.0)
CURVE = decay(T, *TRUE)
LABELS = np.arange(60) % 6


def noise(seed=0, size=60):
    return np.random.default_rng(seed).standard_normal(size)


def smooth(seed=0, rho=0.7, size=60):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise(seed, size + 200))[200:]


def lumpy(seed=0, mean=CURVE):
    return np.random.default_rng(seed).negative_binomial(mean / 3, 0.25)


def power_law(f, power):
    return f**power


CLIPPED = CURVE + noise()
KINDS = {
    "quasipoisson": (lumpy(), {"noise": "quasipoisson"}),
    "law": (CURVE * (1 + 0.05 * noise()), {"sigma": power_law}),
    "correlated": (CURVE + smooth(), {"noise": "correlated"}),
    "correlated, weighted": (CURVE + (1 + T) * smooth(), {"noise": "correlated", "sigma": 1 + T}),
    "groups": (CURVE * (1 + 0.1 * noise(1, 6)[LABELS]) + noise(), {"groups": LABELS}),
    "groups of counts": (lumpy(), {"groups": LABELS.astype(str), "noise": "poisson"}),
    "groups, relative": (CURVE * (1 + 0.05 * noise()), {"groups": LABELS, "sigma": np.abs}),
    "censored": (np.maximum(CLIPPED, 5.5), {"censored": np.where(CLIPPED < 5.5, -1, 0)}),
}


def answers(result):
    sample = result.inverse(20.0)
    found = [result.params, result.stderr, result.confidence_intervals(), result.confidence_band([0.5, 3])]
    found += [result.derive(lambda k: 1 / k).interval, sample.value, sample.interval, result.runs_test().pvalue]
    return np.hstack([np.ravel(part) for part in (*found, result.aic, result.autocorrelation_test().pvalue)])


@pytest.mark.parametrize("kind", KINDS)
def test_one_answer_with_no_start_in_any_order_untraced_and_stored(kind):
    y, keywords = KINDS[kind]
    result = fit(decay, T, y, **keywords)
    assert result.success and (abs(result.params - TRUE) < 4 * result.stderr).all()
    rows = np.random.default_rng(0).permutation(60)
    shuffled = {name: value[rows] if isinstance(value, np.ndarray) else value for name, value in keywords.items()}
    others = fit(decay, T[rows], y[rows], TRUE, **shuffled), pickle.loads(pickle.dumps(result))
    for other in (*others, fit(lambda t, a, k, c: decay(t, float(a), k, c), T, y, TRUE, **keywords)):
        assert answers(other) == pytest.approx(answers(result), rel=2e-4, abs=1e-12)
    assert result.plot().axes and json.dumps(result.to_dict()) and repr(result)


@pytest.mark.parametrize("kind", KINDS)
def test_points_that_are_left_out_count_for_nothing(kind):
    y, keywords = KINDS[kind]
    kept = ~np.isin(np.arange(60), (7, 31))
    fewer = {name: value[kept] if isinstance(value, np.ndarray) else value for name, value in keywords.items()}
    holed = fit(decay, np.where(T == T[7], np.nan, T), np.where(T == T[31], np.nan, y), nan_policy="omit", **keywords)
    assert answers(holed) == pytest.approx(answers(fit(decay, T[kept], y[kept], **fewer)), rel=2e-4, abs=1e-12)


def growth(t, a, b):
    return np.exp(a + b * t)


def test_quasi_likelihoods_are_those_of_statsmodels():
    A = sm.add_constant(T)
    Y = np.array([lumpy(seed, growth(T, 4, -0.4)) for seed in range(3)])
    batch = fit_many(growth, T, Y, noise="quasipoisson")
    for k, y in enumerate(Y):
        peer = sm.GLM(y, A, sm.families.Poisson()).fit(scale="X2", use_t=True, tol=1e-13)
        for result in (fit(growth, T, y, noise="quasipoisson"), batch.curve(k)):
            assert result.confidence_intervals() == pytest.approx(peer.conf_int(), rel=1e-6)
            assert result.dispersion == pytest.approx(peer.scale) == batch.dispersion[k]
        assert batch.confidence_intervals()[k] == pytest.approx(peer.conf_int(), rel=1e-6)
    level = fit(growth, T, y, fixed={"b": 0}, noise="quasipoisson")
    assert compare(level, result).statistic == pytest.approx((level.rss - peer.deviance) / peer.scale)

    random = np.random.default_rng(0)
    y = random.binomial(20, expit(T - 2.5 + noise()))
    result = fit(lambda t, a, b: expit(a + b * t), T, y, noise="quasibinomial", trials=20)
    peer = sm.GLM(y / 20, A, sm.families.Binomial(), var_weights=np.full(60, 20.0)).fit(scale="X2", tol=1e-13)
    assert [*result.stderr, result.dispersion] == pytest.approx([*peer.bse, peer.scale], rel=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_unknowns_of_a_law_are_found_in_any_unit(unit):
    t = np.linspace(0, 5, 2000)
    f = decay(t, 100, 1, 1)
    y = unit * (f + 0.05 * np.hypot(10, f) * noise(0, 2000))
    floor = fit(decay, t, y, sigma=lambda f, floor: np.hypot(floor, f))
    assert floor.noise_params == pytest.approx({"floor": 10 * unit}, rel=0.15)
    both = fit(decay, t, y, sigma=lambda f, floor, gain: np.hypot(floor, gain * f))
    assert both.noise_params == pytest.approx({"floor": 0.5 * unit, "gain": 0.05}, rel=0.1)
    assert both.confidence_intervals() == pytest.approx(floor.confidence_intervals(), rel=1e-4)
    y = unit * (f + 0.1 * f**0.7 * noise(0, 2000))
    assert fit(decay, t, y, sigma=power_law).noise_params == pytest.approx({"power": 0.7}, abs=0.04)


def test_correlated_noise_is_generalized_least_squares():
    t = np.arange(300.0)
    y = line(t, 1, 0.02) + smooth(3, 0.8, 300)
    result = fit(line, t, y, noise="correlated")
    (rho,) = result._solution.noise.partials
    assert rho == pytest.approx(sm.tsa.ARIMA(y, order=(1, 0, 0), trend="ct").fit().arparams[0], abs=0.03)
    peer = sm.GLS(y, sm.add_constant(t), rho ** abs(t - t[:, None])).fit()
    assert [*result.params, *result.stderr, result.log_likelihood] == pytest.approx([*peer.params, *peer.bse, peer.llf])


def test_white_noise_costs_little_width():
    widths = []
    for seed in range(40):
        y = CURVE + noise(seed)
        own, plain = (fit(decay, T, y, TRUE, noise=kind).confidence_intervals() for kind in ("correlated", "normal"))
        widths.append(np.ptp(own, axis=1) / np.ptp(plain, axis=1))
    assert np.mean(widths, axis=0).max() < 1.1


def test_groups_give_the_sandwich_of_bell_and_mccaffrey():
    labels = np.repeat(np.arange(7), [3, 4, 5, 8, 10, 12, 18])
    y = line(T, 1, 2) + noise(1, 7)[labels] + 0.3 * noise()
    result = fit(line, T, y, groups=labels)
    A = sm.add_constant(T)
    bread = np.linalg.inv(A.T @ A)
    left = np.eye(60) - A @ bread @ A.T
    weights = np.zeros((7, 60, 2))
    for k in range(7):
        own = labels == k
        sizes, directions = np.linalg.eigh(left[np.ix_(own, own)])
        weights[k, own] = directions / np.sqrt(sizes) @ directions.T @ A[own] @ bread
    scores = np.einsum("gij,i->gj", weights, left @ y)
    assert result.cov == pytest.approx(scores.T @ scores)
    for j in range(2):
        sizes = np.linalg.eigvalsh(weights[..., j] @ left @ weights[..., j].T)
        reach = stats.t.ppf(0.975, sizes.sum() ** 2 / (sizes @ sizes)) * result.stderr[j]
        assert np.ptp(result.confidence_intervals()[j]) == pytest.approx(2 * reach)


def test_censored_readings_give_the_tobit_fit():
    sides = (CLIPPED > 40) * 1 - (CLIPPED < 5.5)
    y = np.clip(CLIPPED, 5.5, 40)

    def minus_log(p):
        z = (y - decay(T, *p[:3])) / np.exp(p[3])
        return -np.where(sides, stats.norm.logcdf(-sides * z), stats.norm.logpdf(z) - p[3]).sum()

    peer = optimize.minimize(minus_log, [*TRUE, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    errors = np.sqrt(np.linalg.inv(sm.tools.numdiff.approx_hess(peer.x, minus_log)).diagonal())[:3]
    measured = np.sum(sides == 0)
    result = fit(decay, T, y, censored=sides)
    assert [*result.params, result.log_likelihood] == pytest.approx([*peer.x[:3], -peer.fun], rel=1e-5)
    assert result.stderr == pytest.approx(errors * np.sqrt(measured / (measured - 3)), rel=0.03)
    assert result.confidence_intervals(method="profile") == pytest.approx(result.confidence_intervals(), rel=0.03)
    assert {"below the limit", "above the limit"} <= {drawn.get_label() for drawn in result.plot().axes[0].lines}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"noise": "correlated", "huber": 1}, "noise='correlated' cannot be combined with huber"),
        ({"noise": "correlated", "groups": LABELS}, "noise='correlated' cannot be combined with groups"),
        ({"noise": "correlated", "absolute_sigma": True}, "cannot be combined with absolute_sigma"),
        ({"noise": "quasibinomial"}, "noise='quasibinomial' and trials="),
        ({"noise": "quasipoisson", "priors": {"k": (1, 1)}}, "cannot be combined with priors"),
        ({"groups": LABELS[1:]}, "an entry for each of the 60 points, not 59"),
        ({"groups": np.zeros(60)}, "at least two"),
        ({"groups": np.where(T == T[3], np.nan, LABELS)}, "no label at point 3"),
        ({"censored": T > 4}, "True does not tell the side"),
        ({"censored": LABELS}, "it is 2 at point 2"),
        ({"censored": np.ones(60)}, "only 0 points are not censored"),
        ({"censored": np.zeros(60), "noise": "poisson"}, "cannot be combined with censored"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(decay, T, lumpy(), TRUE, **keywords)


def test_what_a_batch_or_a_result_cannot_do_is_named():
    for keywords in ({"noise": "correlated"}, {"sigma": power_law}):
        with pytest.raises(ValueError, match="cannot be combined with fit_many"):
            fit_many(decay, T, [CURVE], **keywords)
    with pytest.raises(ValueError, match="groups cannot be combined with bootstrap"):
        fit(decay, T, CLIPPED, groups=LABELS).bootstrap()
    with pytest.warns(ImmoptWarning, match="only 3 groups"):
        fit(decay, T, CLIPPED, groups=LABELS % 3)
    with pytest.raises(ValueError, match="the model is 0 at point 0, and so is sigma"):
        fit("a*t/(b + t)", T, T / (1 + T) * (1 + 0.1 * noise()), sigma=power_law)


def test_lack_of_fit_is_the_analysis_of_variance():
    t = np.tile(np.arange(10.0), 6)
    y = t + 0.02 * t**2 + 0.3 * noise()
    sigma = 1 + LABELS / 5
    full = sm.WLS(y, np.eye(10)[t.astype(int)], sigma**-2).fit()
    statistic, pvalue, _ = full.compare_f_test(sm.WLS(y, sm.add_constant(t), sigma**-2).fit())
    test = pickle.loads(pickle.dumps(fit(line, t, y, sigma=sigma).lack_of_fit()))
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, pvalue)) and test.dof == (8, 50)
    with pytest.raises(ValueError, match="needs replicates"):
        fit(decay, T, CLIPPED).lack_of_fit()


def test_no_test_depends_on_the_order_of_the_rows():
    random = np.random.default_rng(0)
    t = np.array([np.tile(np.arange(10.0), 6), np.repeat([1.0, 2, 3], 20)])
    y = random.poisson(t[1] * np.exp(1 - 0.3 * t[0]))
    found = []
    for rows in (random.permutation(60) for _ in range(4)):
        result = fit(lambda t, a, b: t[1] * growth(t[0], a, b), t[:, rows], y[rows], [1, 0], noise="poisson")
        tests = result.runs_test(), result.autocorrelation_test(), result.lack_of_fit()
        found.append([result.chi2_pvalue, *(test.pvalue for test in tests)])
    assert np.ptp(found, axis=0).max() < 1e-7


@pytest.mark.parametrize(
    ("word", "clear", "right", "keywords"),
    [
        ("quasipoisson", lumpy, lambda seed: np.random.default_rng(seed).poisson(CURVE / 10), {"noise": "poisson"}),
        ("correlated", lambda seed: CURVE + smooth(seed), lambda seed: CURVE + noise(seed), {}),
        ("sigma=", lambda seed: CURVE * (1 + 0.05 * noise(seed)), lambda seed: CURVE + noise(seed), {}),
    ],
)
def test_advice(word, clear, right, keywords):
    with warnings.catch_warnings(action="ignore"):
        needed, needless = ([repr(fit(decay, T, y(k), TRUE, **keywords)) for k in range(100)] for y in (clear, right))
    assert sum(word in text and "too small" in text for text in needed) >= 90
    assert sum("too small" in text for text in needless) <= 5


def test_the_profile_of_a_derived_value_is_that_of_the_same_parameter():
    t = np.linspace(0, 1, 10)
    ends = []
    for seed in range(8):
        result = fit(lambda t, a, k: a * np.exp(-k * t), t, 5 * np.exp(-0.3 * t) + 0.45 * noise(seed, 10))
        slow, fast = result.profile("k").interval
        if result["k"] > 0:
            ends.append(result.derive(lambda k: np.log(2) / k, method="profile").interval)
            assert ends[-1] == pytest.approx((np.log(2) / fast, np.log(2) / slow if slow > 0 else np.inf), rel=1e-3)
    assert 0 < np.isinf(ends).sum() < len(ends)
    both = result.derive(lambda a, k: np.array([2 * a, k]), method="profile").interval
    assert np.transpose(both) == pytest.approx([[2], [1]] * result.confidence_intervals(method="profile"), rel=1e-3)


@pytest.mark.parametrize("shared", [None, "k"])
def test_profiles_of_a_batch(shared):
    batch = fit_many(decay, T, [CLIPPED, CURVE + noise(1)], shared=shared)
    found = batch.confidence_intervals(method="profile")
    assert found[1] == pytest.approx(batch.curve(1).confidence_intervals(method="profile"))


def test_an_overflow_does_not_close_a_profile():
    dose = np.array([0.01, 0.03, 0.1, 0.3, 1, 3, 10])
    y = 100 / (1 + (0.55 / dose) ** 4) + 6 * noise(1, 7)
    result = fit("top * t**n / (half**n + t**n)", dose, y, {"top": 100, "n": 4, "half": 0.55})
    with pytest.warns(ImmoptWarning, match="overflows"):
        assert result.profile("n").interval[1] == np.inf


def test_one_reading_off_the_curve_leaves_the_others():
    result = fit(decay, T, CLIPPED)
    with pytest.warns(ImmoptWarning, match="2 of 3 readings get NaN"):
        found = result.inverse([20, 99, np.nan])
    assert found.value[0] == result.inverse(20).value and np.isnan(found.value[1:]).all()


def test_curves_that_disagree_on_a_shared_parameter_are_told_of():
    for spread, is_told in ((0, False), (0.1, True)):
        Y = decay(T, 50, 1 + spread * noise(1, (4, 1)), 4) + noise(2, (4, 60))
        assert ("disagree" in repr(fit_many(decay, T, Y, shared="k"))) == is_told
        assert ("disagree" in repr(fit([decay] * 4, [T] * 4, list(Y)))) == is_told


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("quasipoisson", "--noise quasipoisson"),
        ("correlated", "--noise correlated"),
        ("law", "--sigma-law f**power"),
        ("groups", "--groups extra"),
        ("censored", "--censored extra"),
    ],
)
def test_from_the_command_line(kind, flags, capsys):
    y, keywords = KINDS[kind]
    extra = keywords.get("censored", [f"rat {label}" for label in LABELS])
    with open("data.csv", "w") as file:
        file.writelines(f"{a},{b},{c}\n" for a, b, c in [("t", "y", "extra"), *zip(T, y, extra, strict=True)])
    assert main(["fit", "data.csv", "a*exp(-k*t) + c", "--json", *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["stderr"] == pytest.approx(immopt.fit(decay, T, y, **keywords).errors, rel=1e-4)
