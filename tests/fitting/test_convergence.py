"""A fit is right, or says that it is not: verdicts, differences, and properties on seeded problems."""

import families
import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit
from support import decay, line, opaque, peak

from immopt import ImmoptWarning, fit, fit_many

quiet = pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
T = np.linspace(0, 10, 21)
WIGGLE = 0.01 * np.sin(9 * T)


def growth(t, a, b, c):
    return a * np.exp(b * t) + c


def test_a_term_that_absorbs_one_point(wrap):
    t, y = [0, 31, 59, 90, 120, 151], [100, 120, 150, 200, 250, 300]
    for p0 in (None, [1, 1, 1]):
        assert fit(wrap(growth), t, y, p0).params == pytest.approx([146.42, 0.0058529, -51.11], rel=1e-4)
    with pytest.warns(ImmoptWarning):
        local = fit(wrap(growth), t, y, [1, 1, 1], search=False)
    assert not local.success and np.isinf(local.stderr).all()


def test_a_rate_of_the_wrong_sign_is_not_left_as_a_line(wrap):
    t = 1e-7 * np.arange(60)
    y = growth(t, 1500, -2e6, 450) + np.random.default_rng(0).normal(0, 20, 60)
    assert fit(wrap(growth), t, y, [3000, 5e5, 200])["b"] == pytest.approx(-2e6, rel=0.1)


def test_a_sine_that_runs_off_into_a_parabola_has_no_precise_frequency(wrap):
    t, y = [1.7, 8.8, 15, 25, 35, 45, 54.8, 60, 64.7, 70], [30, 20, 13.2, 6.2, 3.9, 5.2, 10, 14.8, 20, 27.5]
    with pytest.warns(ImmoptWarning):
        result = fit(wrap(lambda t, a, w, phase, c: a * np.sin(w * t + phase) + c), t, y, [26.1, np.pi / 70, 3, 30])
    assert result.confidence_intervals()[1, 1] > 1e-3


def test_the_edge_of_the_domain_is_no_minimum(wrap):
    t = np.arange(1.0, 11)
    with pytest.warns(ImmoptWarning):
        assert not fit(
            wrap(lambda t, a, t0: a * np.sqrt(t - t0)), t, 2 * np.sqrt(np.maximum(t - 2.5, 0)), [1, 0]
        ).success


@pytest.mark.parametrize("search", [None, False])
@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, unused, k, c: decay(t, a, k, c),
        lambda t, a, b, k, c: a * np.exp(b - k * t) + c,
        lambda t, a, b, k, c: decay(t, a, b + k, c),
    ],
)
def test_a_model_that_is_redundant_everywhere_is_a_success(wrap, model, search):
    y = decay(T, 3, 0.5, 1) + WIGGLE
    with pytest.warns(ImmoptWarning, match="Redundant"):
        result = fit(wrap(model), T, y, [1, 0.3, 0.4, 1], search=search)
    assert result.success and result.errors["c"] == pytest.approx(fit(decay, T, y).errors["c"], rel=1e-4)
    with pytest.warns(ImmoptWarning, match="undetermined"):
        assert fit_many(wrap(model), T, [y, y], [1, 0.3, 0.4, 1], search=search).success.all()


def test_minima_on_kinks_are_successes_and_exact(wrap):
    def hinge(t, c, slope, t0):
        return c + slope * np.maximum(t - t0, 0)

    kinks = 0
    for seed in range(30):
        y = hinge(T, 1, 2, 5) + np.random.default_rng(seed).normal(0, 0.3, T.size) - 0.8 * (T == 5)
        result = fit(wrap(hinge), T, y, [0, 1, 4.2], search=False)
        assert result.success
        if result.stop == 5:
            kinks += 1
            assert result.rss == pytest.approx(fit(hinge, T, y, [0, 1, 5], fixed="t0").rss, rel=1e-7)
    assert kinks > 10


@pytest.mark.filterwarnings("ignore:.*infinite errors. c$")
def test_a_parameter_that_is_squared_may_end_at_zero(wrap):
    result = fit(wrap(lambda t, a, c: a * t + c * c), T, 2 * T - 0.3 + WIGGLE, [1, 1])
    assert result.success and abs(result["c"]) < 1e-3


def test_a_start_on_a_ridge_is_left(wrap):
    t = np.linspace(-5, 5, 41)
    y = peak(t, 1, -2, 0.7, 0) + peak(t, 1, 2, 0.7, 0)
    result = fit(wrap(lambda t, centre: peak(t, 1, centre, 0.7, 0)), t, y, [0.0], search=False)
    assert abs(result["centre"]) == pytest.approx(2, abs=0.01)


def test_a_jump(wrap):
    y = [0.1, -0.1, 0, 5.1, 4.9, 5, 5.1, 4.9, 5, 5]
    with pytest.warns(ImmoptWarning):
        result = fit(wrap(lambda t, edge, a, b: a + (b - a) * np.heaviside(t - edge, 0.5)), np.arange(10), y, [5, 1, 1])
    assert 2 < result["edge"] < 3 and result.errors["edge"] == np.inf


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(
    ("model", "t", "p0"),
    [
        (line, 1.7e9 + 5 * np.arange(9), [20 - 1.7e9 * 0.14, 0.14]),
        (line, 1.7e9 + 60 * np.arange(30), [0, 0]),
        (lambda t, a, b, c: a * t**2 + b * t + c, np.arange(2000.0, 2021), [0, 0, 0]),
        (lambda t, a, b: np.exp(a + b * t), 1.7e9 + 3e3 * np.arange(30), [3 - 1.7e9 * 2e-6, 2e-6]),
    ],
)
def test_differences_on_nearly_dependent_columns(model, t, p0, seed):
    y = 20 + np.linspace(0, 4, t.size) + np.random.default_rng(seed).normal(0, 0.1, t.size)
    exact, result = fit(model, t, y, p0), fit(opaque(model), t, y, p0)
    assert result.success and (abs(result.params - exact.params) < 1e-3 * exact.stderr).all()
    assert result.stderr == pytest.approx(exact.stderr, rel=1e-3)
    assert np.diff(result.confidence_band(), axis=0) == pytest.approx(
        np.diff(exact.confidence_band(), axis=0), rel=1e-3
    )


def test_differences_on_large_data_from_ones():
    t = np.arange(10.0)
    assert fit(opaque(decay), t, decay(t, 1e11, 0.5, 0), fixed={"c": 0}, search=False).params == pytest.approx(
        [1e11, 0.5, 0]
    )


@pytest.mark.parametrize("model", [lambda t, c, D: np.sqrt(D * t) + c, lambda t, D, c: np.sqrt(D * t) + c])
def test_an_infinite_slope_in_any_parameter(model):
    assert fit_many(model, T, [np.sqrt(2 * T) + 1], {"D": 0, "c": 0}, bounds={"D": (0, None)})["D"] == pytest.approx(2)
    result = fit(model, T, 1 - 0.05 * T, {"D": 1, "c": 1}, bounds={"D": (0, None)})
    assert result.success and result["c"] == pytest.approx(0.75)


@quiet
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("p0", [[0.5, 1.1], [0.7, 1.4]])
def test_the_ripple_of_an_ode_solver(rtol, p0):
    def delayed(t, k, onset):
        return solve_ivp(lambda s, u: -k * expit(100 * (s - onset)) * u, (0, 7), [92.0], t_eval=t, rtol=rtol).y[0]

    y = [92.3, 92.8, 92.3, 77.9, 59.6, 43.9, 31.7, 24.4, 18.0, 13.4, 9.7, 7.7, 4.6, 3.8, 2.4]
    result = fit(delayed, np.linspace(0, 7, 15), y, p0, search=False)
    if rtol == 1e-3:  # The solver's own error is as large as the noise, so the fit must fail and give no errors.
        assert not result.success and np.isinf(result.stderr).all()
    else:
        assert result.success and result["onset"] == pytest.approx(1.2352, abs=1e-3)
        assert result.errors["onset"] == pytest.approx(0.0127, rel=0.02)


@pytest.mark.parametrize(("noise", "succeeds"), [(1e-10, True), (1e-7, True), (1e-4, True), (3e-2, False)])
def test_a_model_with_noise_of_its_own(noise, succeeds, recwarn):
    def rough(t, a, k, c):
        seed = np.array([a, k, c]).view(np.uint64)
        return decay(t, a, k, c) + np.random.default_rng(seed).normal(0, noise, t.size)

    y = decay(T, 3, 0.5, 1) + WIGGLE
    exact, result = fit(decay, T, y), fit(rough, T, y, [2, 0.8, 0.5])
    assert result.success == succeeds
    if succeeds:
        assert (abs(result.params - exact.params) < 0.2 * exact.stderr).all()
        assert result.stderr == pytest.approx(exact.stderr, rel=0.05)


def unlike_a_formula(model):
    compiled = numba.njit(model)

    @numba.njit
    def guarded(t, *p):
        if p[0] > 1e300:
            raise ValueError
        return compiled(t, *p)

    return guarded


@pytest.mark.parametrize("name", ["decay", "dip on a slope", "dose response", "ringing", "hinge", "Vogel"])
def test_paths_agree(name):
    import dask.array as da

    family, random = {name: (families.EVERYDAY | families.FURTHER)[name]}, np.random.default_rng(5)
    compiled = unlike_a_formula(family[name][0])
    for case in families.cases(family, seed=5, draws=3):
        model, t, p0 = case.model, case.t, case.best * random.uniform(0.999, 1.001, case.best.size)
        y, sigma = (
            np.ma.array(case.y, mask=random.random(t.size) < 0.1),
            np.ptp(case.y) * random.uniform(0.01, 0.03, t.size),
        )
        expected, Y = fit(model, t, y, p0, sigma), np.ma.stack([y, y])
        singles = [fit(other, t, y, p0, sigma) for other in (opaque(model), numba.njit(model), compiled)]
        batches = [fit_many(other, t, Y, p0, sigma) for other in (model, opaque(model), compiled)]
        batches += [
            fit_many(model, np.stack([t, t]), Y, p0, sigma),
            fit_many(model, t, da.from_array(Y), p0, sigma).compute(),
        ]
        for result in singles + batches:
            assert np.all(result.success) and np.all(result.dof == expected.dof), case.name
            assert (abs(result.params - expected.params) < 1e-4 * expected.stderr).all(), case.name
            assert expected.stop == 5 or np.allclose(result.stderr, expected.stderr, 1e-5, 0), case.name


@quiet
@pytest.mark.parametrize("search", [None, False])
def test_success_is_true_and_the_best_fit_is_a_success(search):
    tried = 0
    for case, p0 in families.poor_starts(families.cases(families.EVERYDAY | families.FURTHER, seed=11, draws=1), 11):
        try:
            result = fit(case.model, case.t, case.y, p0, search=search)
        except ValueError:
            continue
        tried += 1
        if case.is_solved_by(result.params):
            assert result.success, case.name
        elif result.success:
            assert case.downhill(result.params).rss > result.rss * (1 - 1e-5) and np.isfinite(result.stderr).all(), (
                case.name
            )
    assert tried > 180


def covered(intervals, truth):
    lower, upper = np.moveaxis(intervals, -1, 0)
    return np.mean((lower <= truth) & (truth <= upper))


TRUTH = np.array([30, 0.5, 8.0])


def experiments(kind, count, points=25):
    random, t = np.random.default_rng(1), np.linspace(0, 8, points)
    for _ in range(count):
        x, y, keywords = t, decay(t, *TRUTH) + random.normal(0, 0.5, points), {}
        if kind == "poisson":
            y, keywords = random.poisson(decay(t, *TRUTH * [3, 1, 3])), {"noise": "poisson"}
        elif kind == "sigma_t":
            x, keywords = t + random.normal(0, 0.05, points), {"sigma": 0.5, "sigma_t": 0.05}
        elif kind != "normal":
            y, keywords = y + 5 * (random.random(points) < 0.05) * random.normal(size=points), {"huber": kind}
        yield fit(decay, x, y, TRUTH, **keywords)


@pytest.mark.parametrize(
    ("kind", "points"), [("normal", 25), ("poisson", 25), ("sigma_t", 25), ("auto", 60), (1e-3, 100)]
)
def test_linear_intervals_bands_and_derived_values_cover(kind, points):
    results, truth = list(experiments(kind, 1200, points)), TRUTH * ([3, 1, 3] if kind == "poisson" else 1)
    assert 0.93 <= covered([result.confidence_intervals() for result in results], truth) <= 0.97
    assert 0.93 <= covered([result.confidence_band(2.0) for result in results], decay(2.0, *truth)) <= 0.97
    assert 0.93 <= covered([result.derive(lambda k: 1 / k).interval for result in results], 2.0) <= 0.97


@pytest.mark.parametrize("kind", ["normal", "poisson", "sigma_t"])
def test_profile_intervals_cover(kind):
    intervals = [result.confidence_intervals(method="profile") for result in experiments(kind, 500, 12)]
    assert 0.93 <= covered(intervals, TRUTH * ([3, 1, 3] if kind == "poisson" else 1)) <= 0.97


@quiet
@pytest.mark.parametrize(("kind", "points"), [("normal", 6), ("normal", 8), ("poisson", 8), ("sigma_t", 8)])
def test_the_bootstrap_covers_with_few_points(kind, points):
    results = enumerate(experiments(kind, 700, points))
    intervals = [result.bootstrap(199, seed, 1).confidence_intervals() for seed, result in results]
    assert 0.93 <= covered(intervals, TRUTH * ([3, 1, 3] if kind == "poisson" else 1)) <= 0.97


@pytest.mark.parametrize("kind", ["normal", "poisson"])
def test_prediction_bands_cover(kind):
    random, t = np.random.default_rng(2), np.linspace(0, 8, 40)
    truth = decay(t, *TRUTH * ([3, 1, 3] if kind == "poisson" else 1))
    new = random.poisson(truth, (300, 40)) if kind == "poisson" else random.normal(truth, 0.5, (300, 40))
    assert 0.93 <= covered([np.transpose(result.prediction_band(t)) for result in experiments(kind, 300)], new) <= 0.97


def test_a_right_model_is_seldom_said_to_have_a_trend():
    assert np.mean(["a trend" in repr(result) for result in experiments("normal", 600, 60)]) < 0.05
    assert "a trend" in repr(fit(line, T, decay(T, 3, 0.5, 1)))


@pytest.mark.parametrize(
    "model", [lambda t, a, b: a * (1 - np.exp(-t / b**2)), lambda t, a, k, c: a * np.log(1 + abs(k) * t) + c]
)
def test_a_minimum_made_of_rounding_errors_is_no_success(model):
    for random in map(np.random.default_rng, range(30)):
        t = np.arange(random.integers(6, 30))
        y = 2 * t + random.uniform(0.002, 0.02) * t * t + random.normal(0, 0.01, t.size)  # It bends the other way.
        with pytest.warns(ImmoptWarning):
            assert not fit(model, t, y).success


def test_a_minimum_on_a_cusp_is_a_success_with_fair_errors():
    def order(t, a, critical, beta):
        return a * np.clip(1 - t / critical, 0, None) ** beta

    t, random = np.linspace(5, 120, 60), np.random.default_rng(0)
    truth = [4, 93, 0.35] * random.uniform(0.85, 1.15, (200, 3))
    result = fit_many(order, t, order(t, *truth.T[..., None]) + random.normal(0, 0.12, (200, t.size)), truth)
    cusps = result.stop == 5
    assert result.success.all() and cusps.sum() > 5
    assert (abs(result.params - truth) < 5 * result.stderr)[cusps].all()


def test_a_peak_that_a_bound_stops_far_from_the_data_is_searched_for():
    def fano(t, a, q, centre, width, c):
        u = 2 * (t - centre) / width
        return a * (q + u) ** 2 / (1 + u * u) + c

    t, truth = np.linspace(510, 530, 200), np.array([30, -2.1, 521.3, 1.2, 100])
    for random in map(np.random.default_rng, range(12)):
        y, p0 = fano(t, *truth) + random.normal(0, 3, t.size), truth * 10 ** random.uniform(-1, 1, 5)
        result = fit(fano, t, y, p0, bounds=(np.minimum(p0, truth - 1), np.maximum(p0, truth + 1)))
        assert result.success and np.isfinite(result.stderr).all()


def test_a_parameter_that_runs_to_the_end_of_float64_is_lost():
    def inhibited(t, V, K, Ki):
        return V * t / (K + t + t * t / Ki)

    t = np.geomspace(5e-5, 0.1, 25)
    y = inhibited(t, 1.4e-3, 1.1e-3, 0.034) * (1 + 0.02 * np.cos(7 * np.arange(25)))
    best = fit(inhibited, t, y, [1.4e-3, 1.1e-3, 0.034])
    for Ki in -np.geomspace(1e3, 1e150, 40):
        with pytest.warns(ImmoptWarning):
            assert not fit(inhibited, t, y, [8e-4, 3e-4, Ki], search=False).success
        assert fit(inhibited, t, y, [8e-4, 3e-4, Ki]).params == pytest.approx(best.params, rel=1e-6)


@quiet
def test_stairs_of_rounding_errors_are_no_kink():
    """Tc and beta have run off together, towards an exponential, until 1 - t/Tc has few digits left."""
    t = np.linspace(100, 600, 60)
    y = 5 * (1 - t / 620) ** 0.4 + np.random.default_rng(0).normal(0, 0.07, t.size)
    model = opaque(lambda t, a, Tc, beta: a * (1 - t / Tc) ** beta)
    assert not any(fit(model, t, y, [6, -Tc, -Tc / 600], search=False).success for Tc in np.geomspace(1e13, 1e15, 100))
