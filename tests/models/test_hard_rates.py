"""Systems on which an integrator can be wrong with no warning, and fits of systems as they are published."""

import math

import numpy as np
import pytest
import scipy.integrate

from immopt import ImmoptWarning, fit, odeint


def by_scipy(rates, y0, t, **keywords):
    def nudged(y, t):  # SciPy's solver gives NaN once a variable underflows.
        return np.add(rates(y, t), 1e-30)

    return scipy.integrate.odeint(nudged, y0, t, rtol=1e-12, atol=1e-15, mxstep=100_000, **keywords)


def stiff_system(random):
    """Reactions of the first and second order, with rates over seven decades."""
    n = int(random.integers(3, 9))
    reactions = [(*random.choice(n, 3, replace=False), 10 ** random.uniform(-2, 5)) for _ in range(2 * n)]

    def rates(y, t):
        changes = [0.0] * n
        for k, (source, partner, product, rate) in enumerate(reactions):
            flow = rate * y[source] * (y[partner] if k % 2 else 1)
            changes[source] = changes[source] - flow
            changes[product] = changes[product] + flow
        return changes

    return rates, random.uniform(0.1, 2, n)


def driven_system(random):
    """Two compartments at rest, until a smooth pulse comes."""
    when, width = random.uniform(2, 9), random.uniform(0.05, 0.5)
    first, second = 10 ** random.uniform(-1, 2, 2)

    def rates(y, t):
        return [np.exp(-(((t - when) / width) ** 2)) - first * y[0], first * y[0] - second * y[1]]

    return rates, np.zeros(2)


def saturating_system(random):
    """Two enzymes in a row, whose substrates run out."""
    speeds, halves = random.uniform(0.3, 3, 2), 10 ** random.uniform(-4, 0, 2)

    def rates(y, t):
        first, second = (speeds[k] * y[k] / (halves[k] + y[k]) for k in range(2))
        return [-first, first - second, second]

    return rates, np.array([random.uniform(0.5, 3), 0, 0])


@pytest.mark.parametrize("make", [stiff_system, driven_system, saturating_system])
def test_random_systems_agree_with_scipy(make):
    t = np.linspace(0, 10, 41)
    for seed in range(30):
        rates, y0 = make(np.random.default_rng(seed))
        expected = by_scipy(rates, y0, t, hmax=0.01)
        size = abs(expected).max()
        assert odeint(rates, y0, t) == pytest.approx(expected, abs=3e-6 * size), seed
        assert odeint(rates, y0, t, rtol=1e-10) == pytest.approx(expected, abs=1e-8 * size), seed


def test_the_logarithm_of_a_long_decay():
    t = np.linspace(0, 100, 21)
    assert np.log(odeint(lambda y, t: -y, [1], t)[:, 0]) == pytest.approx(-t, abs=1e-2)


def test_keywords_of_scipy():
    def rates(y, t):
        return np.exp(-(((t - 50) / 0.01) ** 2))

    found, info = odeint(rates, [0], [0, 100], hmax=0.01, mxstep=50_000, tcrit=[3], Dfun=None, full_output=True)
    assert found[1, 0] == pytest.approx(0.01 * math.sqrt(math.pi), rel=1e-5)
    assert info["message"] == "Integration successful."
    with pytest.raises(TypeError, match="'hmaxx'"):
        odeint(rates, [0], [0, 1], hmaxx=1)
    with pytest.raises(ValueError, match="time of a jump is NaN"):
        odeint(rates, [0], [0, 1], jumps=[(np.nan, [1])])


def test_a_long_chain_is_solved_with_sparse_factors():
    n = 150

    def rates(y, t):
        return 1e4 * (np.concatenate([[1.0], y[:-1]]) - 2 * y + np.concatenate([y[1:], [0.0]]))

    t = np.linspace(0, 1, 5)
    assert odeint(rates, np.zeros(n), t) == pytest.approx(by_scipy(rates, np.zeros(n), t), abs=1e-6)


def test_an_oscillator_in_a_false_minimum_warns():
    def model(t, a, b):
        def rates(u, _):
            return [a + u[0] ** 2 * u[1] - (b + 1) * u[0], b * u[0] - u[0] ** 2 * u[1]]

        return odeint(rates, [1, 1], t)[:, 0]

    t = np.linspace(0, 60, 60)
    y = model(t, 2, 6) + np.random.default_rng(0).normal(0, 0.2, 60)
    with pytest.warns(ImmoptWarning, match="less than half|much better fit"):
        fit(model, t, y, [2.4, 7.2])
    assert fit(model, t, y, [2.4, 7.2], search=True).params == pytest.approx([2, 6], rel=0.05)


def chain(t, binding, release, loss):
    def rates(y, t):
        return [-binding * y[0], binding * y[0] - release * y[1], release * y[1] - loss * y[2]]

    return odeint(rates, [1, 0, 0], t, t0=0)[:, 1:].sum(axis=1) + odeint(rates, [1, 0, 0], t, t0=0)[:, 2]


def test_a_rate_that_is_too_fast_to_see_is_named_and_the_others_have_errors():
    t = np.geomspace(1, 3000, 40)
    y = chain(t, 2e3, 0.1, 1e-3) + np.random.default_rng(1).normal(0, 0.01, 40)
    with pytest.warns(ImmoptWarning, match="infinite errors: binding"):
        result = fit(chain, t, y, bounds=(1e-5, 1e5))
    assert result.success and result.searched
    for name, true in (("release", 0.1), ("loss", 1e-3)):
        assert abs(result[name] - true) < 4 * result.errors[name] < 0.2 * true


def test_bounds_that_span_decades_serve_any_model():
    t = np.geomspace(1e-6, 1e3, 60)
    y = 1 / (1 + t / 3e-5) + 1 / (1 + t / 20) + np.random.default_rng(2).normal(0, 0.01, 60)
    result = fit("1/(1 + t/a) + 1/(1 + t/b)", t, y, [1e-3, 1], bounds=(1e-8, 1e8))
    assert result.params == pytest.approx([3e-5, 20], rel=0.05)
    assert result.stderr == pytest.approx(fit("1/(1 + t/a) + 1/(1 + t/b)", t, y, result.params).stderr, rel=1e-4)


def test_a_joint_fit_keeps_each_models_own_default():
    def low(t, k, dose=1.0):
        return dose * np.exp(-k * t)

    def high(t, k, dose=10.0):
        return dose * np.exp(-k * t)

    t = np.linspace(0, 5, 20)
    noise = np.random.default_rng(3).normal(0, 0.01, (2, 20))
    data = [t, t], [low(t, 0.7) + noise[0], high(t, 0.7) + noise[1]]
    with pytest.raises(ValueError, match="dose has the defaults 1.0 and 10.0"):
        fit([low, high], *data)
    result = fit([low, high], *data, {"k": 1})
    assert result["k"] == pytest.approx(0.7, rel=0.01) and result.residual_std < 0.02
