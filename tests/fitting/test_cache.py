"""What `fit` keeps from one call to the next must not show in its results."""

import collections
import dataclasses
import functools
import pickle
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support import decay

from immopt import fit
from immopt.fitting.execution import cache

T = np.linspace(0, 4, 29)
P0 = [1.0, 1, np.float64(0)]
OFFSET = 0.0
numba_decay = numba.njit(decay)


def data(seed):
    random = np.random.default_rng(seed)
    t = T + random.uniform(0, 0.1, T.size)
    return t, decay(t, *random.uniform(1, 2, 3)) + random.normal(0, 0.03, T.size)


def outcome(*args, **keywords):
    """All that a fit gives, warns of or raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = fit(*args, **keywords)._solution
            found = vars(found) | {"problem": (found.noise, dataclasses.astuple(found.problem.unknowns))}
        except Exception as error:
            return repr(error)
    return found, {name: type(value) for name, value in found.items()}, [str(w.message) for w in caught]


@pytest.fixture(autouse=True)
def tracings(monkeypatch):
    """The traces that are recorded, from an empty cache on."""
    calls, record = [], cache.record
    monkeypatch.setattr(cache, "_CACHE", {})
    monkeypatch.setattr(cache, "record", lambda *args: calls.append(args) or record(*args))
    return calls


def warm(model=decay, *args, **keywords):
    for seed in (100, 101):
        fit(model, *data(seed), P0, *args, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"sigma": 0.1}, {"sigma": 0.02 + T / 50, "absolute_sigma": True}, {"tol": 1e-3}, {"search": False}],
)
def test_a_repeated_fit_gives_the_same_bits(tracings, keywords):
    warm(**keywords)
    starts = [P0, (2, 2, 2), np.array([1.5, 1.5, 1])]
    short = [outcome(decay, *data(seed), p0, **keywords) for seed, p0 in enumerate(starts)]
    assert len(tracings) == 1
    for seed, p0 in enumerate(starts):
        cache._CACHE.clear()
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
def test_unusual_data_fare_as_in_a_first_fit(change):
    first = outcome(cut_off, *change(*data(0)))
    warm(cut_off, 1.0)
    np.testing.assert_equal(outcome(cut_off, *change(*data(0))), first)


class Base:
    __slots__ = ("slot",)
    of_class = 0.0


class Holder(Base):
    def __init__(self):
        self.slot, self.own, self._behind, self.inner = 0.0, 0.0, 0.0, types.SimpleNamespace(table={"c": [0.0]})

    @property
    def computed(self):
        return self._behind

    def __call__(self, t, a, k, c):
        return decay(t, a, k, c) + self.slot + self.own + self.of_class + self.computed + entry_of(self.inner)


def entry_of(holder):
    return holder.table["c"][0]


def places(monkeypatch):
    """Models, each with a function that sets the offset that it adds."""
    holder, array, module = Holder(), np.zeros(T.size), types.ModuleType("settings")
    partial, pair = functools.partial(plus, offset=0.0), collections.namedtuple("Pair", "a b")(1, [0.0])
    module.offset = cell = 0.0

    def rebind(value):
        nonlocal cell
        cell = value

    def attribute(owner, name):
        return functools.partial(monkeypatch.setattr, owner, name)

    return {
        "global": (
            lambda t, a, k, c: decay(t, a, k, c) + OFFSET,
            lambda v: monkeypatch.setitem(globals(), "OFFSET", v),
        ),
        "closure": (lambda t, a, k, c: decay(t, a, k, c) + cell, rebind),
        "array": (lambda t, a, k, c: decay(t, a, k, c) + array, array.fill),
        "array and t[0]": (lambda t, a, k, c: decay(t, a, k, c) + (array + 0 * t[0]), array.fill),
        "module": (lambda t, a, k, c: decay(t, a, k, c) + module.offset, attribute(module, "offset")),
        "class": (lambda t, a, k, c: decay(t, a, k, c) + Holder.of_class, attribute(Base, "of_class")),
        "named tuple": (lambda t, a, k, c: decay(t, a, k, c) + pair.b[0], lambda v: pair.b.__setitem__(0, v)),
        "partial": (partial, lambda v: partial.keywords.update(offset=v)),
        "default": (plus, lambda v: monkeypatch.setitem(plus.__kwdefaults__, "offset", v)),
        "slot": (holder, attribute(holder, "slot")),
        "method": (holder.__call__, attribute(holder, "own")),
        "inherited": (holder, attribute(Base, "of_class")),
        "property": (holder, attribute(holder, "_behind")),
        "nested": (holder, lambda v: holder.inner.table["c"].__setitem__(0, v)),
    }


def plus(t, a, k, c, *, offset=0.0):
    return decay(t, a, k, c) + offset


@pytest.mark.parametrize("place", places(pytest.MonkeyPatch()))
def test_a_changed_number_is_noticed(tracings, monkeypatch, place):
    model, change = places(monkeypatch)[place]
    before = [fit(model, *data(0), P0) for _ in range(4)][-1]
    assert len(tracings) <= 2
    change(0.25)
    after = fit(model, *data(0), P0)
    assert after.derivatives == "formula" and after["c"] == pytest.approx(before["c"] - 0.25)


def test_a_trace_that_holds_for_one_t_serves_no_other(tracings):
    def delayed(t, a, k, c):
        return decay(t - t[0], a, k, c)

    for seed in (0, 0, 0, 1, 1, 1, 0, 2):
        t, y = data(seed)
        result = fit(delayed, t, y, P0)
        assert result.derivatives == "formula" and result.params == pytest.approx(fit(decay, t - t[0], y).params)
    assert sum(call[0] is delayed for call in tracings) == 4  # One with t as a symbol, and one for each t.


@pytest.mark.parametrize(
    "call",
    [
        lambda t, y: (numba_decay, t, y, P0),
        lambda t, y: (decay, t.tolist(), y.tolist(), np.array([1, 1, 0])),
        lambda t, y: (decay, np.arange(t.size), y.astype(np.float32), {"a": 1, "k": 0.2, "c": 1}),
    ],
)
def test_other_forms_of_a_call(tracings, call):
    first, *_, last = (outcome(*call(*data(0))) for _ in range(3))
    np.testing.assert_equal(last, first)
    assert len(tracings) == 1


@pytest.mark.parametrize("p0", [{"c": 0, "k": 1, "a": 2}, {"a": 1, "k": 1}, [], [1, 1, 0, 0]])
def test_other_starts(p0):
    first, *_, last = (outcome(decay, *data(0), p0) for _ in range(4))
    np.testing.assert_equal(last, first)


def test_results_own_their_arrays_and_can_be_stored():
    warm()
    t, y = data(0)
    result = fit(decay, t, y, P0)
    expected, other = pickle.loads(pickle.dumps(result)), fit(decay, *data(1), P0)
    for array in (t, y, other.used, other.params, other.residuals, other.stderr):
        array[:] = 0
    for name in ("t", "y", "used", "params", "stderr", "cov", "residuals", "weighted_residuals"):
        assert np.array_equal(getattr(result, name), getattr(expected, name))
    assert fit(decay, *data(2), P0).used.all()


def test_threads():
    def params(seed):
        return fit(decay, *data(seed % 7), P0).params

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(params, range(700))), list(map(params, range(7))) * 100)


def test_a_model_that_is_not_traced_is_not_tried_at_each_fit(tracings):
    calls = [0]

    def counting(t, a, k, c):
        calls[0] += 1
        return decay(t, a, k, c)

    results = [fit(counting, *data(seed), P0) for seed in range(5)]
    assert len(tracings) <= 2 and len({result.untraced for result in results} - {None}) == 1
    assert calls[0] == sum(result.evaluations for result in results)


@pytest.mark.parametrize(("on", "off", "fits"), [(True, False, 1), ("yes", "", 1), (1.0, 0.0, 31)])
def test_a_model_that_becomes_traceable_is_traced_again(tracings, on, off, fits):
    settings = types.SimpleNamespace(options={"blur": on})

    def model(t, a, k, c):
        values = decay(t, a, k, c)
        return values if not settings.options["blur"] else np.sort(values)[::-1]

    assert "sort" in fit(model, *data(0), P0).untraced
    settings.options["blur"] = off
    results = [fit(model, *data(0), P0) for _ in range(fits)]
    assert results[-1].untraced is None
    assert results[0].params == pytest.approx(fit(decay, *data(0), P0).params, rel=1e-7)
