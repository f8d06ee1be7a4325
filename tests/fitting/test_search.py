"""Fits without a start, and the search beside one."""

import contextlib
import threading
import time
import warnings

import families
import nist
import numpy as np
import pytest
from support import decay, opaque, peak, spiral

from immopt import ImmoptWarning, fit, fit_many
from immopt.fitting.execution import watchdog

RANDOM = np.random.default_rng(0)
T = np.linspace(500, 600, 120)
TRUTH = [4, 537, 3, 1]
Y = peak(T, *TRUTH) + RANDOM.normal(0, 0.1, T.size)
BEST = fit(peak, T, Y, TRUTH, search=False)
ALL = families.EVERYDAY | families.FURTHER


def sine(t, a, f, phase, c):
    return a * np.sin(2 * np.pi * f * t + phase) + c


def assert_best(result, best=BEST):
    assert result.success and result.params == pytest.approx(best.params, rel=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_a_formula_needs_no_start(name):
    for case in families.cases({name: ALL[name]}, seed=7, draws=3):
        result = fit(case.model, case.t, case.y)
        assert result.success and result.searched and case.is_solved_by(result.params), case.name


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
def test_most_other_models_need_none_either_and_are_called_about_5000_times():
    cases = list(families.cases(ALL, seed=7, draws=1))
    results = [fit(opaque(case.model), case.t, case.y) for case in cases]
    assert np.mean([case.is_solved_by(result.params) for case, result in zip(cases, results, strict=True)]) >= 0.85
    assert np.quantile([result.evaluations for result in results], 0.9) < 6000


def test_nist_without_a_start():
    for run in list(nist.runs())[::2]:
        result = fit(run.model, run.x, run.y)
        # Terms may come in another order, and widths are positive.
        assert result.success and nist.digits(np.sort(abs(result.params)), np.sort(abs(run.params))) >= 6, run.name


def test_when_it_searches(wrap):
    assert not fit(wrap(peak), T, Y, TRUTH).searched
    assert_best(fit(wrap(peak), T, Y, [1, 100, 1, 0]))  # The model is flat there.
    with pytest.warns(ImmoptWarning, match="another start"):
        assert not fit(wrap(peak), T, Y, [1, 100, 1, 0], search=False).success
    twin, small = Y + peak(T, 2, 580, 3, 0), [2, 580, 3, 1]
    with pytest.warns(ImmoptWarning, match="much better fit"):
        assert fit(wrap(peak), T, twin, small)["centre"] == pytest.approx(580, abs=1)
    assert fit(wrap(peak), T, twin, {"centre": 580})["centre"] == pytest.approx(580, abs=1)
    assert fit(wrap(peak), T, twin, small, search=True)["centre"] == pytest.approx(537, abs=1)


def test_the_users_answer_stands_against_an_equal_one(wrap):
    assert fit(wrap(peak), T, Y, [4, 537, -3, 1], search=True)["width"] == pytest.approx(-BEST["width"])


def test_names_that_are_left_out():
    def model(t, a, centre, width=3.0, c=1.0):
        return peak(t, a, centre, width, c)

    result = fit(model, T, Y, {"a": 1, "c": 0})
    assert result.fixed == ("width",) and result["centre"] == pytest.approx(537, abs=0.3)
    with pytest.raises(ValueError, match="no value for centre"):
        fit(model, T, Y, {"a": 1}, search=False)


def test_a_model_that_is_nan_at_ones_or_raises_elsewhere(wrap):
    def root(t, a, t0):
        return a * np.sqrt(t0 - t)

    assert fit(wrap(root), T, root(T, 2, 630)).params == pytest.approx([2, 630])
    with pytest.raises(ValueError, match="model is nan"):
        fit(wrap(root), T, root(T, 2, 630), [1, 1])
    assert fit(wrap(root), T, root(T, 2, 630), [1, 1], search=True).params == pytest.approx([2, 630])

    def choosy(t, a, centre, width, c):
        if not 0 < width < 50 or centre < 100:
            raise ArithmeticError("out of range")
        return peak(t, a, centre, width, c)

    assert_best(fit(choosy, T, Y))
    with pytest.raises(ZeroDivisionError):
        fit(lambda t, a: 1 // 0, T, Y)


def test_bounds_are_never_left_and_fixed_values_stay():
    lower, upper = [0, 560, 0.5, -5], [9, 600, 10, 5]

    def guarded(t, *p):
        seen.append(p)
        return peak(t, *p)

    seen, guarded.__wrapped__ = [], peak
    result = fit(guarded, T, Y + peak(T, 2, 580, 3, 0), bounds=(lower, upper), fixed={"width": 3})
    assert result["centre"] == pytest.approx(580, abs=1) and {p[2] for p in seen} == {3}
    assert (np.min(seen, axis=0) >= lower).all() and (np.max(seen, axis=0) <= upper).all()


def test_weights_wild_points_and_complex_data(wrap):
    spoiled, wild = Y.copy(), [10, 90, 91]
    spoiled[wild] += 30
    sigma = np.where(np.isin(np.arange(T.size), wild), 1e3, 0.1)
    assert_best(fit(wrap(peak), T, spoiled, sigma=sigma), fit(peak, T, spoiled, TRUTH, sigma))
    assert_best(
        fit(wrap(peak), T, Y + 3 * (T == T[90]), huber=0.15), fit(peak, T, Y + 3 * (T == T[90]), TRUTH, huber=0.15)
    )
    t = np.linspace(0, 1e-3, 200)
    assert fit(wrap(spiral), t, spiral(t, 5, 2e3, 9e4)).params == pytest.approx([5, 2e3, 9e4])


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
@pytest.mark.parametrize("maxeval", [1, 30, 200, 1000])
def test_maxeval_limits_the_whole_call(wrap, maxeval):
    assert fit(wrap(peak), T, Y, maxeval=maxeval).evaluations <= maxeval + 100  # A step that is begun is finished.


def test_a_callback_ends_the_search(wrap):
    seen = []
    result = fit(wrap(peak), T, Y, callback=lambda p: seen.append(p) or len(seen) == 25)
    assert result.stop == 4 and len(seen) == 25 and np.isfinite(result.params).all()


def test_ctrl_c_in_the_search_reaches_the_caller():
    calls = []

    def model(t, a, centre, width, c):
        calls.append(a)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return peak(t, a, centre, width, c)

    with pytest.raises(KeyboardInterrupt):
        fit(model, T, Y)
    assert len(calls) == 300


@pytest.mark.parametrize(("t_unit", "y_unit"), [(1, 1), (1e-12, 1e9), (100, 1e-15)])
@pytest.mark.parametrize("origin", [0, 13.7])
def test_the_plain_one_of_equal_fits(wrap, t_unit, y_unit, origin):
    t = origin + np.arange(80.0)
    y = sine(t, 2, 0.11, -2.5, 1) + np.random.default_rng(1).normal(0, 0.05, t.size)
    result = fit(wrap(sine), t * t_unit, y * y_unit)
    assert result.params / [y_unit, 1 / t_unit, 1, y_unit] == pytest.approx([2, 0.11, -2.5, 1], rel=0.03)
    assert fit(wrap(peak), T * t_unit, Y * y_unit)["width"] == pytest.approx(BEST["width"] * t_unit)


def test_the_report_and_a_rival():
    result = fit(peak, T, Y)
    assert f"{result.reached} of {result.starts} local fits" in repr(result) and 1 < result.reached <= result.starts
    assert np.array_equal(result.params, fit(peak, T, Y).params) and result.rival is None
    with pytest.warns(ImmoptWarning, match="clearly different curve"):
        result = fit(peak, T, peak(T, 4, 525, 3, 1) + peak(T, 4, 575, 3, 0))
    assert sorted([result["centre"], result.rival["centre"]]) == pytest.approx([525, 575], abs=0.1)


@pytest.mark.parametrize("points", [5000, 100_000])
def test_long_curves_are_searched_on_a_sample(points):
    t, sizes = np.linspace(0, 50, points), []
    y = sine(t, 2, 7.3, 1, 5) + np.random.default_rng(0).normal(0, 1, points)

    def counted(t, a, f, phase, c):
        sizes.append(t.size)
        return sine(t, a, f, phase, c)

    for model in (sine, counted):
        assert_best(fit(model, t, y), fit(sine, t, y, [2, 7.3, 1, 5]))
    assert sizes.count(points) < 0.2 * len(sizes)


def test_a_long_model_that_is_not_pointwise_gets_all_its_points():
    def smoothed(t, a, k, c):
        return np.convolve(decay(t, a, k, c), np.full(200, 1 / 200))[: t.size]

    t = np.linspace(0, 4e-3, 4000)
    assert fit(smoothed, t, smoothed(t, 3, 900, 1)).params == pytest.approx([3, 900, 1])


def test_a_batch_of_peaks_at_random_places():
    truth = np.random.default_rng(2).uniform([1, 508, 1.5, 0], [5, 592, 6, 2], (2000, 4))
    curves = peak(T, *truth.T[..., None]) + np.random.default_rng(3).normal(0, 0.1, (2000, T.size))
    found = fit_many(peak, T, curves, workers=1)
    assert (
        np.mean(found.rss <= fit_many(peak, T, curves, truth).rss * (1 + 1e-6)) >= 0.995 and (found.reached > 0).all()
    )
    assert np.array_equal(found.params, fit_many(peak, T, curves, workers=3).params) and (found["width"] > 0).all()


def test_a_hopeless_batch_is_given_up_early():
    with pytest.warns(ImmoptWarning):
        found = fit_many(peak, T, np.random.default_rng(4).normal(1, 0.1, (300, T.size)))
    assert found.evaluations.mean() < 200


def test_the_hundredth_search_in_a_process_is_like_the_first():
    model = opaque(decay)
    t = np.linspace(0, 4, 20)
    y = decay(t, 3, 1.2, 0.5) + 0.01 * np.cos(9 * t)
    results = [fit(model, t, y) for _ in range(100)]
    assert {(result.evaluations, *result.params) for result in results} == {
        (results[0].evaluations, *results[0].params)
    }


@pytest.mark.parametrize("p0", [None, [3, 1, 1]])
def test_a_point_from_which_the_model_never_returns_is_only_lost(p0, monkeypatch):
    monkeypatch.setattr(watchdog, "_AT_FIRST", 0.5)
    monkeypatch.setattr(watchdog, "_UNTIL_OVERRUN", 0.5)
    monkeypatch.setattr(watchdog, "_AFTERWARDS", 0.02)
    stuck = []

    def stiff(t, a, k, c):
        if k > 1000:
            stuck.append(k)
            while True:
                with contextlib.suppress(Exception):
                    sum(range(100))
        return decay(t, a, k, c)

    t = np.linspace(0, 4, 30)
    with pytest.warns(ImmoptWarning, match="were interrupted"):
        result = fit(stiff, t, decay(t, 3, 1.2, 0.5) + 0.01 * np.cos(9 * t), p0, search=True)
    assert stuck and result.success and result.params == pytest.approx([3, 1.2, 0.5], rel=0.02)
    assert not any(thread.name == "immopt-watchdog" for thread in threading.enumerate())


def test_a_profile_is_open_where_the_model_stops_returning(monkeypatch):
    monkeypatch.setattr(watchdog, "_AT_FIRST", 0.2)
    monkeypatch.setattr(watchdog, "_UNTIL_OVERRUN", 0.2)

    def stiff(t, a, k):
        while k > 1000:
            time.process_time()
        return a * (1 - np.exp(-k * t))

    result = fit(stiff, [1, 2, 3, 4, 5], [9.3, 10.4, 9.5, 10.6, 9.8], [10, 2])
    with pytest.warns(ImmoptWarning, match="left open"):
        lower, upper = result.profile("k").interval
    assert 0 < lower < result["k"] and upper == np.inf


def test_a_model_that_is_slow_everywhere_is_not_interrupted(monkeypatch):
    monkeypatch.setattr(watchdog, "_UNTIL_OVERRUN", 0.0)
    begun, ended = [], []

    def slow(t, a, k):
        begun.append(time.process_time())
        while time.process_time() < begun[-1] + 0.03:
            pass
        ended.append(k)
        return a * np.exp(-k * t)

    t = np.linspace(0, 4, 30)
    with warnings.catch_warnings(action="ignore"):
        fit(slow, t, np.exp(-t), maxeval=40)
    assert len(begun) == len(ended) > 30
