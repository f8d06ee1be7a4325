"""What `fit` keeps from one call to the next must not show in its results."""

import pickle
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import decay

from immopt import fit
from immopt.fitting import model as models
from immopt.formulas import refusals
from immopt.interface import repeats, single

T = np.linspace(0, 4, 29)
P0 = [1.0, 1, np.float64(0)]
OFFSET = 0.0


def data(seed):
    random = np.random.default_rng(seed)
    t = T + random.uniform(0, 0.1, T.size)
    return t, decay(t, *random.uniform(1, 2, 3)) + random.normal(0, 0.03, T.size)


def outcome(*args, **keywords):
    """All that a fit gives, warns of or raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = vars(fit(*args, **keywords)._solution)
        except Exception as error:
            return repr(error)
    return found, {name: type(value) for name, value in found.items()}, [str(w.message) for w in caught]


@pytest.fixture
def long_ways(monkeypatch):
    """The fits that have not taken the short way."""
    calls, solve = [], single._solve
    monkeypatch.setattr(repeats, "_READY", {})
    monkeypatch.setattr(single, "_solve", lambda *args: calls.append(args) or solve(*args))
    return calls


def warm(model=decay, *args, **keywords):
    for seed in (100, 101):
        fit(model, *data(seed), P0, *args, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"sigma": 0.1}, {"sigma": 0.02 + T / 50, "absolute_sigma": True}, {"tol": 1e-3}, {"search": False}],
)
def test_a_repeated_fit_takes_the_short_way_to_the_same_bits(long_ways, keywords):
    warm(**keywords)
    starts = [P0, (2, 2, 2), np.array([1.5, 1.5, 1])]
    short = [outcome(decay, *data(seed), p0, **keywords) for seed, p0 in enumerate(starts)]
    assert len(long_ways) == 2
    for seed, p0 in enumerate(starts):
        repeats._READY.clear()
        np.testing.assert_equal(short[seed], outcome(decay, *data(seed), p0, **keywords))


def spoiled(array, value):
    return np.where(np.arange(array.size) == 3, value, array)


def cut_off(t, a, k, c):
    return np.where(t > 0, a * np.exp(-k * t), a) + c


@pytest.mark.parametrize(
    "change",
    [
        lambda t, y: (t, spoiled(y, np.nan), P0, 1.0),
        lambda t, y: (spoiled(t, np.nan), y, P0, 1.0),
        lambda t, y: (t, y, P0, spoiled(1 + t, np.inf)),
        lambda t, y: (t, y, P0, spoiled(1 + t, 0)),
        lambda t, y: (t, y, P0, -1),
        lambda t, y: (t, y, [1, np.nan, 0], 1.0),
        lambda t, y: (t, y, [1, -1e4, 0], 1.0),
        lambda t, y: (t, y, [1, 1e4, 0], 1.0),
        lambda t, y: (t, y, [1, 10**400, 0], 1.0),
        lambda t, y: (t, y, [1, "1", 0], 1.0),
        lambda t, y: (t, 0 * y + 1, P0, 1.0),
        lambda t, y: (t, t, P0, 1.0),
        lambda t, y: (t[::-1], y[::-1], P0, 1.0),
        lambda t, y: (t, np.ma.masked_greater(y, y[5]), P0, 1.0),
    ],
)
def test_unusual_data_fare_as_in_a_first_fit(long_ways, change):
    first = outcome(cut_off, *change(*data(0)))
    warm(cut_off, 1.0)
    np.testing.assert_equal(outcome(cut_off, *change(*data(0))), first)
    taken = len(long_ways)
    warm(cut_off, 1.0)
    assert len(long_ways) == taken


def test_a_changed_global_is_noticed(long_ways, monkeypatch):
    def shifted(t, a, k, c):
        return a * np.exp(-k * t) + c + OFFSET

    warm(shifted)
    before = fit(shifted, *data(0), P0)["c"]
    monkeypatch.setitem(globals(), "OFFSET", 0.25)
    assert fit(shifted, *data(0), P0)["c"] == pytest.approx(before - 0.25) and len(long_ways) == 3


def test_results_own_their_arrays_and_can_be_stored(long_ways):
    warm()
    t, y = data(0)
    result = fit(decay, t, y, P0)
    expected, other = pickle.loads(pickle.dumps(result)), fit(decay, *data(1), P0)
    for array in (t, y, other.used, other.params, other.residuals, other.stderr):
        array[:] = 0
    for name in ("t", "y", "used", "params", "stderr", "cov", "residuals", "weighted_residuals"):
        assert np.array_equal(getattr(result, name), getattr(expected, name))
    assert len(long_ways) == 2 and fit(decay, *data(2), P0).used.all()


def test_threads(long_ways):
    def params(seed):
        return fit(decay, *data(seed % 7), P0).params

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(params, range(700))), list(map(params, range(7))) * 100)


@pytest.fixture
def tracings(monkeypatch):
    calls, record = [], models.record
    monkeypatch.setattr(refusals, "_REFUSED", {})
    monkeypatch.setattr(models, "record", lambda *args: calls.append(args) or record(*args))
    return calls


def test_a_model_that_is_no_formula_is_not_traced_at_each_fit(tracings):
    calls = [0]

    def counting(t, a, k, c):
        calls[0] += 1
        return decay(t, a, k, c)

    results = [fit(counting, *data(seed), P0) for seed in range(5)]
    assert len(tracings) == 1 and len({result.untraced for result in results} - {None}) == 1
    assert calls[0] == sum(result.evaluations for result in results)


@pytest.mark.parametrize(("on", "off", "fits"), [(True, False, 1), ("yes", "", 1), (1.0, 0.0, 31)])
def test_a_model_that_becomes_a_formula_is_traced_again(tracings, on, off, fits):
    settings = types.SimpleNamespace(options={"blur": on})

    def model(t, a, k, c):
        values = decay(t, a, k, c)
        return values if not settings.options["blur"] else np.convolve(values, [0.1, 0.8, 0.1], "same")

    assert "convolve" in fit(model, *data(0), P0).untraced
    settings.options["blur"] = off
    results = [fit(model, *data(0), P0) for _ in range(fits)]
    assert results[-1].untraced is None
    assert results[0].params == pytest.approx(fit(decay, *data(0), P0).params, rel=1e-7)
