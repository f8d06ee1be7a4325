"""What `fit` and `fit_many` take, and that every path takes it alike."""

import functools
import os

import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from astropy.utils.masked import Masked
from scipy.integrate import solve_ivp
from support import decay, line, needs_jit, python, spiral

from immopt import ImmoptWarning, fit, fit_many

T = np.linspace(0, 10, 21)
Y = 1 + 2 * T + 0.01 * np.sin(9 * T)
EXPECTED = fit(line, T, Y)


def test_points_that_are_left_out_stay_in_t():
    def smoothed(t, a, k):
        return np.convolve(a * np.exp(-k * t), [0.25, 0.5, 0.25])[: t.size]

    y, mask = smoothed(T, 4, 0.5), np.isin(np.arange(21), [1, 2])
    for keywords in (
        {"y": np.ma.array(y, mask=mask)},
        {"y": y, "sigma": np.where(mask, np.inf, 1)},
        {"y": np.where(mask, np.nan, y), "nan_policy": "omit"},
        {"y": np.ma.array(y, mask=mask), "sigma": np.eye(21) + 0.3},
    ):
        result = fit(smoothed, T, **keywords)
        assert result.params == pytest.approx([4, 0.5]) and result.predict() == pytest.approx(y[~mask])
        assert result.t.size == result.confidence_band().lower.size == 19
    assert fit_many(smoothed, T, [np.ma.array(y, mask=mask)] * 2)["k"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "given", [{"t": np.ma.array(T, mask=T == 2)}, {"t": T, "sigma": np.ma.array(1 + T, mask=T == 2)}]
)
def test_dask_keeps_masks(given):
    curves = np.array([Y, Y]) + 100 * (T == 2)
    eager, lazy = fit_many(line, Y=curves, **given), fit_many(line, Y=da.from_array(curves, (1, 7)), **given).compute()
    assert np.array_equal(eager.params, lazy.params) and eager["b"] == pytest.approx(2, abs=0.01)


def test_a_complex_nan_is_left_out_whole(wrap):
    y = spiral(T, 4, 0.2, 1)
    for t, holed in ((T, np.where(T == 1.5, np.nan, y)), (np.where(T == 1.5, np.nan, T), y)):
        batch = fit_many(wrap(spiral), t, [holed], [3, 0.3, 1.1], nan_policy="omit")
        assert batch.params[0] == pytest.approx([4, 0.2, 1]) and batch.dof == 37


def test_several_outputs_for_one_t():
    def pair(t, a, b):
        return np.array([a * t + b, b * t])

    for model, y in ((pair, pair(T, 2, 3)), (lambda t, a, b: pair(t, a, b).ravel(), pair(T, 2, 3).ravel())):
        result = fit(model, T, y + 1e-9 * np.cos(y))
        assert result.params == pytest.approx([2, 3]) and result.confidence_band().lower.shape == y.shape


def test_a_scalar_y_is_a_level_for_every_point():
    assert fit(lambda t, a, b: line(t, a, b) - Y, T, 0, [0, 0]).params == pytest.approx(EXPECTED.params)


def test_dates_tables_and_series_reach_the_model_as_they_are():
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(T, "D")
    for model, t in (
        (lambda t, a, b: line((t - t[0]) / np.timedelta64(1, "D"), a, b), dates),
        (lambda t, a, b: line((t - t[0]) / np.timedelta64(1, "D"), a, b), dates.to_numpy()),
        (lambda t, a, b: line(t["t"], a, b), Table({"t": T})),
        (lambda t, a, b: line(t["t"], a, b), {"t": T}),
        (lambda t, a, b: line(t.to_numpy(), a, b), pd.Series(T)),
    ):
        result = fit(model, t, Y)
        assert result.params == pytest.approx(EXPECTED.params) and result.predict(t) == pytest.approx(
            EXPECTED.predict()
        )
    with pytest.raises(TypeError, match="t holds datetime64"):
        fit(line, dates, Y, [1, 1])


def test_units_and_masks_of_astropy():
    result = fit(line, T * u.s, Y * u.kg, sigma=30 * u.g, absolute_sigma=True)
    assert result.stderr == pytest.approx(fit(line, T, Y, sigma=0.03, absolute_sigma=True).stderr)
    assert result.predict([2000] * u.ms) == pytest.approx(EXPECTED.predict([2]))
    assert fit(lambda t, a, b: line(t, a, b) * u.g, T, Y * u.kg).params == pytest.approx(1000 * EXPECTED.params)
    for y, sigma in ((Y * u.kg, 1 * u.s), (Y, 1 * u.g)):
        with pytest.raises(ValueError, match="unit"):
            fit(line, T, y, sigma=sigma)
    with pytest.warns(ImmoptWarning, match="unit g in fixed"):
        fit(line, T, Y * u.kg, fixed={"a": 1 * u.g})
    assert fit(line, T, Masked(Y + 99 * (T == 2), mask=T == 2)).dof == 18


def test_bounds_that_may_be_pairs():
    for pairs in ([(0, None), (0, None)], [(0, 10), (0, 5)]):
        with pytest.raises(ValueError, match="a pair for each parameter"):
            fit(line, T, Y, [0, 1], bounds=pairs)
    with pytest.warns(ImmoptWarning, match="a pair for each parameter"):
        fit(line, T, Y, bounds=[(0, 1), (5, 10)])
    assert fit(line, T, Y, bounds=([0, 1], [5, 10])).params == pytest.approx(EXPECTED.params)


def test_a_partial_that_holds_a_middle_parameter():
    result = fit(functools.partial(decay, k=0.5), T, decay(T, 2, 0.5, 3), {"a": 1, "c": 0})
    assert result.values == pytest.approx({"a": 2, "c": 3}) and result.predict(0.0) == pytest.approx(5)


def test_covariance_matrices():
    C = np.eye(21) + 0.3 * (np.eye(21, k=1) + np.eye(21, k=-1))
    C[0, 5] = 1e-17
    result = fit(line, T, Y, sigma=C)
    assert result.success and not np.shares_memory(result.sigma, C)
    with pytest.raises(ValueError, match="as many curves as points"):
        fit_many(line, T, np.tile(Y, (21, 1)), sigma=C)
    assert fit_many(line, T, np.tile(Y, (21, 1))[..., None, :], sigma=C).stderr[3, 0] == pytest.approx(result.stderr)


def test_a_solver_that_gives_up_or_raises_in_mid_fit():
    def logistic(t, rate, limit):
        return solve_ivp(lambda s, v: rate * v * (1 - v / limit), (0, 9), [2.0], t_eval=t).y[0]

    y = [2, 4, 9, 18, 33, 53, 71, 85, 92, 96]
    assert fit(logistic, np.arange(10), y, [0.3, 500]).params == pytest.approx([0.8, 100], rel=0.02)
    with pytest.raises(ZeroDivisionError, match=r"called with a = \S+, b = [12]\."):
        fit(lambda t, a, b: line(t, a, b) + 1 // int(b < 1.5), T, Y, [1, 1])


def test_axis():
    stack = (Y * np.arange(1, 22)[:, None]).T  # Square, with time first.
    expected = fit_many(line, T, stack.T, sigma=1 + stack.T)
    labelled = xr.DataArray(stack, {"time": T}, ("time", "pixel"))
    for batch in (
        fit_many(line, T, stack, sigma=1 + stack, axis=0),
        fit_many(line, np.tile(T, (21, 1)).T, da.from_array(stack), sigma=1 + stack, axis=-2).compute(),
        fit_many(line, labelled.time, labelled, sigma=1 + labelled.T, axis="time"),
    ):
        assert batch.params == pytest.approx(expected.params) and batch.stderr == pytest.approx(expected.stderr)
    with pytest.raises(ValueError, match="or one of time, pixel"):
        fit_many(line, T, labelled, axis="t")


def test_a_fixed_value_is_within_its_bounds_for_every_curve():
    with pytest.raises(ValueError, match="within the bounds"):
        fit_many(line, T, [Y, Y], [[1, 5], [2, 5]], bounds={"b": (0, 2)}, fixed="b")


def test_shapes_of_predictions_and_bands():
    column = fit(line, T[:, None], Y[:, None], sigma=1 + T[:, None])
    assert column.prediction_band().lower.shape == column.confidence_band().lower.shape == (21, 1)
    assert fit(lambda t, a, b: a * t[0] + b * t[1], (T, T**2), T + 2 * T**2).predict((1.0, 2.0)) == pytest.approx(5)


def test_the_band_is_infinite_where_an_undetermined_parameter_acts(wrap):
    with pytest.warns(ImmoptWarning):
        result = fit(wrap(lambda t, a, b: a + b * np.maximum(t - 20, 0)), T, Y, [1, 1])
    assert np.isfinite(result.confidence_band([5.0, 30.0]).upper).tolist() == [True, False]


@pytest.mark.parametrize("holes", [False, True])
def test_a_long_curve_in_tiles_is_the_same_fit(holes, monkeypatch):
    t = np.linspace(0, 4, 70_001)
    y = decay(t, 2, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.1, t.size)
    keywords = {"sigma": 0.1 + t / 10, "nan_policy": "omit"} if holes else {}
    y[::1001] = np.nan if holes else y[::1001]
    result, batch = fit(decay, t, y, [1, 1, 0], **keywords), fit_many(decay, t, y, [1, 1, 0], **keywords)
    assert result.params == pytest.approx(batch.params, rel=1e-8) and result.stderr == pytest.approx(batch.stderr)
    assert result.dof == batch.dof and result.residuals == pytest.approx(result.y - result.predict())
    assert result.confidence_intervals(method="profile") == pytest.approx(result.confidence_intervals(), rel=1e-3)
    monkeypatch.setattr("immopt.fitting.execution.running.cores", lambda: 5)
    assert np.array_equal(result.params, fit(decay, t, y, [1, 1, 0], **keywords).params)
    with pytest.raises(ValueError, match="y is inf at point 70000"):
        fit(decay, t, np.where(t == 4, np.inf, y), [1, 1, 0], **keywords)


@pytest.mark.parametrize(
    ("model", "origin"),
    [(line, 0.0), (line, 1e4), (lambda t, a, b: a + b * t / t.size, 0.0), (lambda t, a, b: a + b * (t - t[-1]), 0.0)],
)
@pytest.mark.parametrize("unit", [1.0, 1e-160])
def test_a_long_curve_keeps_its_digits_however_it_is_conditioned(model, origin, unit):
    t = origin + np.linspace(0, 1, 40_000)
    y = 3 + t - origin + np.random.default_rng(0).normal(0, 0.1, t.size)
    slopes = np.column_stack([model(t, 1, 0), model(t, 0, 1)])
    result, inverse = fit(model, t, unit * y, [unit, unit]), np.linalg.pinv(slopes)
    assert result.derivatives == "formula" and result.params / unit == pytest.approx(inverse @ y, rel=1e-8)
    deviation = np.std(y - slopes @ (inverse @ y), ddof=2)
    assert result.stderr / unit == pytest.approx(deviation * np.linalg.norm(inverse, axis=1), rel=1e-8)


def test_one_fit_leaves_nothing_behind_for_the_next():
    def nested(t, a, b):
        return line(t, a, b) + 0 * fit(lambda t, a, b: line.__call__(t, a, b), t, -Y, [0, 0])["a"]

    first = fit(decay, T, decay(T, 2, 0.5, 1) + 0.01 * np.cos(7 * T))
    stored = first.params.copy(), first.cov
    with pytest.warns(ImmoptWarning):
        fit(decay, 100 * T, Y)
    again = fit(decay, T, first.y)
    assert np.array_equal(again.params, stored[0]) and np.array_equal(first.cov, stored[1])
    assert fit(nested, T, Y, [0, 0]).params == pytest.approx(EXPECTED.params)


@needs_jit
@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads /proc")
def test_a_compiled_model_that_raises_leaks_nothing():
    script = """
import numba, numpy as np, immopt
@numba.njit
def model(t, a, k):
    if k < 0:
        raise ValueError("k")
    return a * np.exp(-k * t)
t = np.linspace(0, 10, 1000)
for _ in range(3):
    immopt.fit_many(model, t, np.broadcast_to(np.exp(-t), (10_000, 1000)), [1, -1])
    print(int(open("/proc/self/statm").read().split()[1]) * 4096)
"""
    first, _, last = map(int, python("-c", script).split())
    assert last - first < 20 * 2**20


def test_a_column_of_t_gives_a_column_when_points_are_left_out():
    y = np.ma.array(decay(T, 2, 0.5, 3) + 0.01 * np.cos(9 * T), mask=T == T[2])
    column, plain = (fit(decay, t, y, [1, 1, 1]) for t in (T[:, None], T))
    assert column.predict().shape == column.prediction_band().upper.shape == (T.size - 1, 1)
    assert column.predict()[:, 0] == pytest.approx(plain.predict())
