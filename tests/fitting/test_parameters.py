"""Which arguments are parameters; and ties, priors and profiles where they are easy to get wrong."""

import functools
import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from support import decay, line, needs_jit

from immopt import ImmoptWarning, fit, fit_many, terms

T = np.linspace(0, 4, 33)
NOISE = np.random.default_rng(2).normal(0, 0.04, (6, T.size))
Y = decay(T, 2, 1.2, 3) + NOISE[0]
PLAIN = fit(decay, T, Y, [2, 1, 3])


def with_options(t, a, k, c, doubled=False, base="e", offset=None):
    power = np.exp(-k * t) if base == "e" else 10 ** (-k * t)
    return (2 if doubled else 1) * a * power + c + (0 if offset is None else offset * t)


def by_keyword(t, a, *, k, c, gain=1.0):
    return gain * decay(t, a, k, c)


@pytest.mark.parametrize("model", [with_options, by_keyword, functools.partial(with_options, doubled=False)])
@pytest.mark.parametrize("p0", [None, [2, 1, 3], {"k": 1}])
def test_options_are_not_fitted_and_keyword_only_parameters_are(model, p0):
    assert fit(model, T, Y, p0).values == pytest.approx(PLAIN.values)
    assert fit_many(model, T, [Y], p0).params[0] == pytest.approx(PLAIN.params)


def test_an_option_is_fitted_if_it_has_a_start():
    result = fit(with_options, T, Y + 0.3 * T, {"offset": 0})
    assert result.names == ("a", "k", "c", "offset")
    assert result["offset"] == pytest.approx(0.3, abs=0.05)
    assert fit(by_keyword, T, Y, {"gain": 1}, fixed={"c": PLAIN["c"] / 2})["gain"] == pytest.approx(2)


def test_the_options_of_a_term_are_not_fitted():
    assert fit(terms(with_options, 1), T, Y).params == pytest.approx(PLAIN.params)


@pytest.mark.parametrize("run", [fit, fit_many])
def test_a_predictor_that_comes_last_is_pointed_out(run):
    with pytest.warns(ImmoptWarning) as caught:
        run(lambda slope, offset, x: slope * x + offset, T, Y)
    assert "model(x, slope, offset)" in str(caught[0].message)


def test_a_bound_that_a_bent_tie_meets_anyway_changes_nothing(wrap):
    y = line(T, 1.5, -1.5) + NOISE[1]
    tie = {"a": lambda b: abs(b)}
    bounded = fit(wrap(line), T, y, fixed=tie, bounds={"a": (0, None)})
    assert bounded["b"] == pytest.approx((T - 1) @ y / ((T - 1) @ (T - 1)))


def test_a_bound_on_a_bent_tie_is_refused_when_the_fit_reaches_it():
    keywords = {"fixed": {"c": lambda a, k: a**2 * k**2}, "bounds": {"c": (None, 2.7)}}
    with pytest.raises(ValueError, match="bound of c, which is tied"):
        fit(decay, T, Y, {"a": 1, "k": 1}, **keywords)
    with pytest.warns(ImmoptWarning, match="bound of a tied parameter"):
        assert fit_many(decay, T, [Y], {"a": 1, "k": 1}, **keywords).stop == [-10]


def test_a_tie_need_only_be_straight_in_one_parameter():
    result = fit(decay, T, Y, {"a": 1, "k": 1}, fixed={"c": lambda a, k: a + k**2 / 2}, bounds={"c": (None, 2.7)})
    best = optimize.least_squares(lambda k: decay(T, 2.7 - k**2 / 2, k, 2.7) - Y, 1, xtol=1e-14, ftol=1e-14)
    assert result.success and (result["k"], result["c"]) == pytest.approx((best.x[0], 2.7), rel=1e-5)


def test_a_fit_ends_on_the_bound_of_a_straight_tie():
    result = fit(decay, T, Y, {"a": 1, "k": 1}, fixed={"c": lambda a: 1.5 * a}, bounds={"c": (None, 2.7)})
    assert result.params == pytest.approx(fit(decay, T, Y, fixed={"a": 1.8, "c": 2.7}).params)


@pytest.mark.parametrize("offset", [0.0, 1e6, 9e9, 4e14])
@pytest.mark.parametrize("hide", [lambda value: value, np.vectorize(float)], ids=["traced", "not traced"])
def test_a_large_offset_changes_no_error(offset, hide):
    def model(t, a, k, c, shifted):
        return decay(t, a, k, c)

    def shift(k):
        return offset + 3 * hide(k)

    expected = pytest.approx(3 * PLAIN.errors["k"], rel=1e-3)
    assert fit(model, T, Y, PLAIN.values, fixed={"shifted": shift}).errors["shifted"] == expected
    assert fit_many(model, T, [Y], PLAIN.values, fixed={"shifted": shift}).stderr[0, 3] == expected
    assert PLAIN.derive(shift).stderr == expected


@pytest.mark.parametrize("known", [False, True])
def test_priors_that_say_nothing_change_nothing(known):
    t = T[::8]
    y = Y[::8]
    vague = {"a": (0, 1e5), "k": (7, 1e5)}
    plain = fit(decay, t, y, None, 0.04, known)
    for result in (
        fit(decay, t, y, None, 0.04, known, priors=vague),
        fit_many(decay, t, y, None, 0.04, known, priors=vague),
    ):
        assert result.dof == plain.dof
        assert result.aic == pytest.approx(plain.aic)
        assert result.confidence_intervals() == pytest.approx(plain.confidence_intervals(), rel=1e-5)
    curves = [y, 2 * y]
    together = fit_many(decay, t, curves, None, 0.04, known, shared="k")
    with_priors = fit_many(decay, t, curves, None, 0.04, known, shared="k", priors=vague)
    assert with_priors.pooled_dof == together.pooled_dof
    assert with_priors.confidence_intervals() == pytest.approx(together.confidence_intervals(), rel=1e-4)


def test_intervals_go_smoothly_from_a_fixed_value_to_no_prior():
    t = T[::8]
    y = Y[::8]
    plain = fit(decay, t, y)
    results = [
        fit(decay, t, y, priors={"c": (plain["c"], width)}) for width in plain.errors["c"] * np.logspace(-3, 3, 49)
    ]
    widths = np.array([np.ptp(result.confidence_intervals()[1]) for result in results])
    fixed = fit(decay, t, y, fixed={"c": plain["c"]})
    assert widths[[0, -1]] == pytest.approx([np.ptp(r.confidence_intervals()[1]) for r in (fixed, plain)], rel=1e-3)
    assert (np.diff(widths) > 0).all() and (widths[1:] < 1.2 * widths[:-1]).all()
    assert (results[24].dof, results[-1].dof) == (3, 2)


@needs_jit
def test_the_profile_of_a_shared_parameter_is_that_of_the_whole_fit():
    t = T[:12:2]
    curves = np.arange(1, 7)[:, None] * np.exp(-0.8 * t) + 15 * NOISE[:, :6]
    batch = fit_many("a*exp(-k*t)", t, curves, shared="k")

    def rss(k):
        shape = np.exp(-k * t)
        return np.sum(curves**2) - np.sum((curves @ shape) ** 2) / (shape @ shape)

    best = batch["k"][0]
    limit = rss(best) * (1 + stats.f.ppf(0.95, 1, 29) / 29)
    ends = [optimize.brentq(lambda k: rss(k) - limit, best, end) for end in (-5, 5)]
    for index in (0, 5):
        assert batch.curve(index).profile("k").interval == pytest.approx(ends, rel=2e-3)


@needs_jit
def test_lines_with_errors_in_t_end_at_the_lowest_minimum():
    random = np.random.default_rng(8)
    slopes = np.tan(np.linspace(-1.57, 1.57, 4001))[:, None]
    for _ in range(150):
        sigma_t, sigma = np.exp(random.normal(0, 0.9, (2, 6)))
        true = random.uniform(0, 8, 6)
        t = true + sigma_t * random.normal(size=6)
        y = 0.5 * true + 2 * sigma * random.normal(size=6)
        weights = 1 / (sigma**2 + (slopes * sigma_t) ** 2)
        rest = y - slopes * t
        sums = (weights * rest**2).sum(1) - (weights * rest).sum(1) ** 2 / weights.sum(1)
        with warnings.catch_warnings(action="ignore"):  # Of rivals.
            assert fit(line, t, y, sigma=sigma, sigma_t=sigma_t).rss <= sums.min() * (1 + 1e-6)
