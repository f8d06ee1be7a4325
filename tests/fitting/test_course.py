"""Polynomials, splines, the ranking of models, and the statistics of residuals, against statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import immopt
from immopt import ImmoptWarning, fit, fit_many, linfit, load, polynomial, rank_models, spline, splinefit, terms
from immopt.cli import main
from immopt.fitting.results import latex

RANDOM = np.random.default_rng(0)
T = np.sort(RANDOM.uniform(0, 4, 60))
SIGMA = 0.05 + 0.05 * T
Y = 1 + T - 2 * T**2 + 0.4 * T**3 + RANDOM.normal(0, SIGMA)


def test_statistics_are_those_of_statsmodels():
    A = np.vander(T, 4)
    theirs = sm.OLS(Y / SIGMA, A / SIGMA[:, None]).fit()
    influence = theirs.get_influence()
    band = theirs.get_prediction(A).conf_int().T
    for ours in (
        fit(polynomial(3), T, Y, sigma=SIGMA),
        linfit(A, Y, SIGMA),
        fit("a + b*t + c*t^2 + d*t^3", T, Y, sigma=SIGMA),
    ):
        assert_allclose(ours.leverage, influence.hat_matrix_diag, 1e-9)
        assert_allclose(ours.studentized_residuals, influence.resid_studentized_external, 1e-8)
        assert_allclose(ours.cooks_distance, influence.cooks_distance[0], 1e-8)
        assert_allclose(ours.confidence_band(), band, 1e-9)
        assert ours.rss == pytest.approx(theirs.ssr, rel=1e-10)


def test_the_influence_of_counts():
    counts = np.random.default_rng(1).poisson(np.exp(1 + 0.5 * T))
    theirs = sm.GLM(counts, np.vander(T, 2), sm.families.Poisson()).fit(tol=1e-13).get_influence()
    ours = fit("exp(a + b*t)", T, counts, [1, 1], noise="poisson", tol=0)
    assert_allclose(ours.leverage, theirs.hat_matrix_diag, 1e-7)
    assert_allclose(ours.cooks_distance, theirs.cooks_distance[0], 1e-6)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1990, 1), (0, 1e-9), (1.7e9, 3600)])
def test_a_polynomial_in_any_origin_and_unit(origin, unit):
    t = np.linspace(0, 4, 200)
    y = np.sin(5 * t) + np.random.default_rng(2).normal(0, 0.01, 200)
    result = fit(polynomial(30), origin + unit * t, y)
    assert result.success and not result.searched and result.degree == 30
    assert_allclose(result.predict(), np.polynomial.Chebyshev.fit(t, y, 30)(t), atol=1e-9)
    assert_allclose(result.to_polynomial()(origin + unit * t), result.predict(), atol=1e-5)


def test_a_range_keeps_its_candidates():
    result = pickle.loads(pickle.dumps(fit(polynomial(range(10)), T, Y, sigma=SIGMA)))
    table = result.candidates
    assert result.degree == 3 and table.names[0] == "degree 3" and len(table) == 10
    assert table["bic"][0] == result.bic and table["weight"].sum() == pytest.approx(1) and table["trend"][-1]
    assert fit(polynomial(range(30)), T[::6], Y[::6]).degree < 6
    t, y = load("efit1").T
    chosen = fit(terms("c*exp(-z*t)", range(1, 4)), t, y)
    assert chosen.candidates.names[0] == "2 terms" and chosen.candidates["bic"][0] == pytest.approx(chosen.bic)
    one = chosen.candidates.to_pandas().loc["1 term"]
    assert one["rss"] == pytest.approx(fit("c*exp(-z*t)", t, y).rss, rel=1e-3)


def test_a_spline():
    t, y = load("synthetic_wild").T
    knots = np.linspace(t.min(), t.max(), 9)
    result = fit(spline(knots), t, y)
    assert_allclose(result.predict(), splinefit(np.column_stack([t, y]), knots)(t), atol=1e-12)
    assert_allclose(result.to_bspline()([-2, 0.3]), result.predict([-2, 0.3]))
    assert_allclose(fit(spline(5), t, y).knots, np.quantile(t, [0, 0.25, 0.5, 0.75, 1]))
    spiked = y + 20 * np.isin(np.arange(t.size), [20, 50])
    robust = fit(spline(range(2, 30)), t, spiked, huber="auto")
    assert np.median(abs(robust.predict() - y)) < 1.5 * np.median(abs(fit(spline(range(2, 30)), t, y).residuals))


@pytest.mark.parametrize("model", [polynomial(3), spline(4)])
def test_batches_and_kinds_of_noise(model):
    counts = np.random.default_rng(3).poisson(1000 + 300 * np.sin(T), (3, 60)).astype(float)
    counts[1, 5] = np.nan
    for keywords in ({}, {"noise": "poisson"}, {"huber": 30}, {"sigma": np.sqrt}, {"fixed": {"c1": 900}}):
        batch = fit_many(model, T, counts, nan_policy="omit", **keywords)
        one = fit(model, T, counts[2], **keywords)
        assert batch.success.all() and type(batch.curve(2)) is type(one)
        assert_allclose(batch.params[2], one.params, 1e-6)
    for keywords in ({"noise": "correlated"}, {"sigma_t": 1e-4, "sigma": 30}, {"bounds": (None, -1)}):
        assert fit(model, T, counts[0], **keywords).success


def test_rank_models():
    cubic = fit(polynomial(3), T, Y)
    table = rank_models({"line": linfit(np.vander(T, 2), Y), "a_b & c": cubic, "spline": fit(spline(12), T, Y)})
    frame = table.to_pandas()
    assert list(frame.index) == ["a_b & c", "spline", "line"] and frame["aicc"].iloc[0] == cubic.aicc
    odds = np.exp(-0.5 * (frame["aicc"] - cubic.aicc))
    assert_allclose(frame["weight"], odds / odds.sum())
    assert r"a\_b \& c" in table.to_latex() and "a_b &amp; c" in table._repr_html_() and "yes" in repr(table)
    with pytest.raises(ValueError, match="differ in sigma"):
        rank_models([cubic, linfit(np.vander(T, 2), Y, SIGMA)])
    with pytest.raises(ValueError, match="differ in y"):
        rank_models([cubic, fit(polynomial(1), T, Y + 1)])


def test_wild_points_do_not_choose_the_model():
    t = np.linspace(0, 10, 100)
    noise = np.random.default_rng(0).normal(0, 0.005, 220)[120:]  # A third term could follow its last point.
    clean = 2 * np.exp(-3 * t) + np.exp(-0.4 * t) + noise
    for spike in (1, 1000):
        y = clean + spike * np.isin(np.arange(100), [30, 55, 80])
        two = fit(terms("c*exp(-z*t)", range(1, 4)), t, y, huber="auto")
        assert len(two.components()) == 2 and two.bic < fit("c*exp(-z*t)", t, y, huber="auto").bic - 50


def test_a_parameter_that_runs_away_is_named():
    age = np.linspace(2, 60, 12)
    height = 14 * age**0.85 + np.random.default_rng(1).normal(0, 12, 12)
    with pytest.warns(ImmoptWarning, match="do not determine top"):
        assert fit(lambda t, top, k, shape: top * (1 - np.exp(-k * t)) ** shape, age, height).stop == -6


def test_linfit_in_years_and_in_the_norm_inf():
    years = np.arange(1900, 2011, 10.0)
    raw, centred = (linfit(np.vander(t, 6), Y[:12]) for t in (years, (years - 1955) / 55))
    assert_allclose(raw.confidence_band(), centred.confidence_band(), 1e-4)
    t = np.linspace(-1, 1, 20_001)
    assert linfit(np.vander(t, 5), t**5, norm=np.inf).misfit == pytest.approx(1 / 16, rel=1e-6)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.51372, 0.0549, r"1.514 \pm 0.055"),
        (12345.6, 996, r"12300 \pm 1000"),
        (-2.3456e-7, 1.2e-9, r"(-2.346 \pm 0.012) \times 10^{-7}"),
        (-0.0004, 0.31, r"0.00 \pm 0.31"),
        (2.5, 0, "2.5"),
        (2.5, np.inf, r"2.5 \pm \infty"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert latex.with_error(value, error) == text


def test_pictures():
    t, y = load("efit1").T
    result = fit(terms("c*exp(-z*t)", 2), t, y)
    assert np.ptp(y) > 0.5 * np.ptp(result.plot().axes[0].get_ylim())
    top = result.plot(label=r"costs $1 or $^2", span=(0, 2)).axes[0]
    top.figure.canvas.draw()
    assert next(line for line in top.lines if line.get_label().startswith("costs")).get_xdata().max() == 2
    for checked in (result, linfit(np.vander(t, 3), y)):
        assert_allclose(immopt.plot.residuals(checked, t).axes[1].lines[0].get_xdata(), checked.predict())
    fun = immopt.differentiate(lambda x: y - x[0] * np.exp(-x[1] * t))
    perfs = {solver.__name__: solver(fun, [1, 1], nargout=3).perf for solver in (immopt.marquardt, immopt.dogleg)}
    lines = immopt.plot.history(perfs, quantity="ng").axes[0].lines
    assert [line.get_label() for line in lines] == list(perfs) and (lines[1].get_ydata() == perfs["dogleg"].ng).all()


def test_the_command_line(capsys, tmp_path):
    file = tmp_path / "data.csv"
    np.savetxt(file, np.column_stack([T, Y]), delimiter=",", header="length (m),period (s)", comments="")
    assert (
        main(["fit", str(file), "polynomial(1:9)"]) == 0
        and f"Chose degree {fit(polynomial(range(1, 10)), T, Y).degree}" in capsys.readouterr().out
    )
    assert main(["fit", str(file), "spline(5)", "--sigma", "0.1"]) == 0
    assert f"rss {fit(spline(5), T, Y, sigma=0.1).rss:.6g}" in capsys.readouterr().out
    assert main(["fit", str(file), "a + b*length"]) == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: polynomial(31), "from 0 to 30"),
        (lambda: spline([0, 0, 1]), "must rise"),
        (lambda: fit(spline([1, 2]), T, Y), "must span the data"),
        (lambda: fit(polynomial(3), [0, 0, 1, 1, 2], Y[:5]), "at 3 different t"),
        (lambda: fit(polynomial(1), [T, T], Y), "one t for each y"),
        (lambda: fit_many(spline(range(2, 5)), T, [Y]), "range of sizes"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
