"""Solutions and sensitivities agree with SciPy's at tight tolerances, and fits of them run compiled."""

import pickle

import numpy as np
import pytest
import scipy.integrate
from scipy.integrate import solve_ivp
from support import opaque

from immopt import ImmoptWarning, fit, fit_many, odeint

T = np.linspace(0.5, 12, 24)


def reference(func, y0, t, args=(), *, t0=None, jumps=(), breaks=()):
    t, y = np.asarray(t, float), np.array(y0, float)
    now, out = t[0] if t0 is None else t0, np.empty((t.size, y.size))
    for time, change in [
        *sorted([*jumps, *((time, 0.0) for time in breaks)], key=lambda j: j[0]),
        (t.max() * 1.001, 0.0),
    ]:
        tolerances = {"rtol": 1e-12, "atol": 1e-16, "dense_output": True}
        path = solve_ivp(lambda t, y: func(y, t, *args), (now, time), y, "LSODA", **tolerances)
        inside = (t >= now) & (t < time)
        out[inside] = path.sol(t[inside]).T if inside.any() else 0
        y, now = path.y[:, -1] + change, time
    return out


def epidemic(solve, t, beta, gamma, first):
    def rates(y, t, beta, gamma):
        well, ill = y
        return -beta * well * ill / 763, beta * well * ill / 763 - gamma * ill

    return solve(rates, [763 - first, first], t, (beta, gamma), t0=0)[:, 1]


def robertson(solve, t, k1, k2, k3):
    def rates(y, t):
        a, b, c = y
        return [k3 * b * c - k1 * a, k1 * a - k3 * b * c - k2 * b * b, k2 * b * b]

    return solve(rates, [1, 0, 0], t, t0=0) * [1, 2e4, 1]


def relaxation(solve, t, mu, x0):
    return solve(lambda y, t: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], [x0, 0], t, t0=0)[:, 0]


def doses(solve, t, ka, ke, dose, delay):
    matrix = np.array([[-ka, 0], [ka, -ke]])
    jumps = [(delay + 4 * k, [dose, 0]) for k in range(3)]
    return solve(lambda y, t: matrix @ y, [0, 0], t, t0=0, jumps=jumps)[:, 1]


def washing(solve, t, on, off, until):
    breaks = {"breaks": [until]} if solve is reference else {}
    return solve(lambda y, t: (on * (1 - y) if t < until else 0) - off * y, [0], t, t0=0, **breaks).ravel()


def heater(solve, t, gain, lag):
    knots, power = np.arange(14.0), np.cos(np.arange(14.0) ** 2)
    breaks = {"breaks": knots[1:12]} if solve is reference else {}
    return solve(lambda y, t: (gain * np.interp(t, knots, power) - y) / lag, [0], t, t0=0, **breaks)[:, 0]


def late(solve, t, k, delay):
    return solve(lambda y, t: k * np.sqrt(y) * np.cos(t), [4], t - delay, t0=0)[:, 0]


def started(solve, t, k, start):
    return solve(lambda y, t: -k * y * t / 5, [4], t, t0=start)[:, 0]


def chain(solve, t, a, b, c, d, e, f, g, h, i):
    def rates(y, t, k):
        change = -k * y
        change[1:] += k[:-1] * y[:-1]
        return change

    return solve(rates, np.r_[1, np.zeros(8)], t, (np.array([a, b, c, d, e, f, g, h, i]),), t0=0).T


def threshold(solve, t, k, level):
    return solve(lambda y, t: [k if y[0] < level else 0.3 * k], [0], t, t0=0)[:, 0]


CASES = {
    epidemic: (T, [1.7, 0.45, 1.2]),
    robertson: (np.geomspace(1e-4, 1e5, 24), [0.04, 3e7, 1e4]),
    relaxation: (np.linspace(10, 400, 24), [200, 1.8]),
    doses: (T, [2, 0.3, 5, 0.7]),
    washing: (T, [0.5, 0.2, 6.2]),
    heater: (T, [3, 1.5]),
    late: (T, [0.6, 0.2]),
    started: (T, [0.2, 0.1]),
    chain: (T, np.linspace(1, 3, 9)),
    threshold: (T, [1, 5.2]),
}


def with_odeint(case):
    return lambda t, *parameters: case(odeint, t, *parameters)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_solutions_and_sensitivities(case):
    t, true = CASES[case]
    y = case(reference, t, *true)
    assert case(odeint, t, *true) == pytest.approx(y, abs=2e-5 * abs(y).max())
    steps = 1e-5 * np.diag(true)
    J = np.array(
        [(case(reference, t, *(true + h)) - case(reference, t, *(true - h))).ravel() / (2 * h.sum()) for h in steps]
    )
    result = fit(with_odeint(case), t, y, 1.001 * np.array(true), 1e-3, True)
    assert result.success and result.untraced is None and result.params == pytest.approx(true, rel=1e-4)
    assert result.stderr == pytest.approx(1e-3 * np.linalg.norm(np.linalg.pinv(J.T * true), axis=1) * true, rel=2e-3)


@pytest.mark.parametrize("traced", [True, False])
def test_times_in_any_order_and_jumps_in_both_directions(traced):
    def rates(y, t):
        return -y

    t = np.array([3, 0, 2, np.nan, 2, -1, 1, 0.5])
    found = odeint(rates if traced else opaque(rates), [1], t, t0=1, jumps=[(2, [1]), (0, [0.5]), (1, [2]), (9, [1])])
    expected = np.exp(1 - t) * (1 + 2 * (t >= 1)) + np.exp(2 - t) * (t >= 2) - 0.5 * np.exp(-t) * (t < 0)
    assert found[:, 0] == pytest.approx(expected, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize(("big", "small", "time"), [(1, 1, 1), (1e12, 1e-12, 1e-9), (1e-20, 1e-30, 1e7)])
def test_the_default_tolerance_serves_in_any_units(big, small, time):
    found = odeint(lambda t, y: [-0.1 * y[0] / time, -y[1] / time], [big, small], T * time, t0=0, tfirst=True)
    assert found / [big, small] == pytest.approx(np.exp(-np.outer(T, [0.1, 1])), rel=1e-4)


def test_tight_tolerances():
    t, true = CASES[robertson]
    found = robertson(lambda *args, **keywords: odeint(*args, **keywords, rtol=1e-11, atol=1e-16), t, *true)
    assert found == pytest.approx(robertson(reference, t, *true), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("hide", [lambda rates: rates, opaque])
def test_what_cannot_be_solved_is_nan(hide):
    with pytest.warns(ImmoptWarning, match="blows up|given up"):
        found = odeint(hide(lambda y, t: y * y), [1], [0, 0.5, 2, 3])[:, 0]
    assert found[:2] == pytest.approx([1, 2], rel=1e-5) and np.isnan(found[2:]).all()
    with pytest.warns(ImmoptWarning, match="too many steps|given up"):
        found, info = odeint(hide(lambda y, t: [1e9 * y[1], -1e9 * y[0]]), [1, 0], [0, 1], full_output=True)
    assert np.isnan(found[1]).all() and "successful" not in info["message"]


def test_a_short_pulse_is_not_stepped_over():
    assert odeint(lambda y, t: 1e3 if 50 < t < 50.001 else 0, [0], [0, 100])[1, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"y0": [1, 2, 3]}, "3 values, but the function returns 2"),
        ({"jumps": [(1, 2)]}, "jumps must list pairs"),
        ({"rtol": 0}, "rtol must be"),
        ({"atol": -1}, "atol must be"),
        ({"t": []}, "vectors with entries"),
    ],
)
def test_bad_input(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        odeint(lambda y, t: [y[1], -y[0]], **{"y0": [1, 0], "t": T} | keywords)


def flu(t, beta, gamma):
    return epidemic(odeint, t, beta, gamma, 1)


def test_all_that_follows_a_fit_with_no_start():
    y = np.random.default_rng(0).poisson(flu(T, 1.7, 0.45), (5, T.size))
    result = pickle.loads(pickle.dumps(fit(flu, T, y[0], noise="poisson")))
    assert result.untraced is None and result.params == pytest.approx([1.7, 0.45], rel=0.05)
    assert result.confidence_intervals(method="profile") == pytest.approx(result.confidence_intervals(), rel=3e-3)
    assert np.ptp(result.confidence_band(3.3)) > 0 and result.plot()
    assert fit_many(flu, T, y, noise="poisson").params[0] == pytest.approx(result.params, rel=1e-5)
    assert fit_many(flu, T, y, shared="gamma")["gamma"] == pytest.approx(0.45, rel=0.02)
    ragged = fit_many(flu, [T, T[:15]], [y[0], y[1, :15]], noise="poisson")
    assert ragged.params[1] == pytest.approx(fit(flu, T[:15], y[1, :15], noise="poisson").params, rel=1e-5)


def test_a_prediction_keeps_the_start_of_the_data():
    result = fit(lambda t, a, k: odeint(lambda y, t: -k * y, [a], t)[:, 0], T, 3 * np.exp(-0.2 * T))
    assert result.predict([0, 20]) == pytest.approx(3 * np.exp([0, -4]), rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda t, k: solve_ivp(lambda t, y: -k * y, (0, t[-1]), [1], t_eval=t, rtol=1e-8).y[0],
        lambda t, k: scipy.integrate.odeint(lambda y, t: -k * y, [1], np.r_[0, t])[1:, 0],
    ],
)
def test_a_model_on_scipys_solvers_is_pointed_to_ours(model):
    y = np.exp(-0.3 * T) + 0.01 * np.sin(9 * T)
    assert "immopt.odeint" in repr(fit(model, T, y, [0.3]))
    assert "immopt.odeint" not in repr(fit(opaque(lambda t, k: np.exp(-k * t)), T, y, [0.3]))


@pytest.mark.parametrize("period, width", [(3, 0.5), (24, 0.05), (0.7, 0.3)])
def test_no_pulse_of_a_repeated_infusion_is_stepped_over(period, width):
    def model(t, rate, k, width):
        return odeint(lambda y, t: [(rate if (t - 0.25) % period < width else 0) - k * y[0]], [0], t, t0=0)[:, 0]

    t, k = np.linspace(0.6, 10, 23) * period, 0.6 / period
    ages = t[:, None] - 0.25 - period * np.arange(10)
    exact = 4 / k * (np.exp(-k * np.maximum(ages - width, 0)) - np.exp(-k * np.maximum(ages, 0))).sum(axis=1)
    assert model(t, 4, k, width) == pytest.approx(exact, rel=1e-5)
    result = fit(model, t, exact, [4.2, 1.1 * k, width], fixed="width")
    assert result.untraced is None and result.params == pytest.approx([4, k, width], rel=1e-5)
    result = fit(model, t, exact, [4, k, 0.9 * width], fixed="rate")
    assert result.untraced is None and result.params == pytest.approx([4, k, width], rel=1e-5)
