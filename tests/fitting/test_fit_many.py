"""`fit_many`: agreement with `fit`, failures, threads, memory and Dask."""

import math
import os
import pickle
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support import decay, needs_jit, opaque

from immopt import ImmoptWarning, fit, fit_many
from immopt.fitting.execution.calls import Calls

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
TRUTH = np.array([2, 1.3, 0.5]) * RANDOM.uniform(0.7, 1.3, (4, 5, 3))
Y = decay(T, *np.moveaxis(TRUTH, -1, 0)[..., None]) + RANDOM.normal(0, 0.02, (4, 5, 30))
P0 = [1, 1, 0]


@numba.njit
def branching(t, a, k, c):
    if a > 1e6:
        raise ValueError("too bright")
    return a * np.exp(-k * t) + c


@numba.njit
def pointwise(t, a, k, c):
    return a * math.exp(-k * t) + c if t >= 0 else a + c


MODELS = {"formula": decay, "njit": numba.njit(decay), "branching": branching, "python": opaque(decay)}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))


def assert_agrees(batch, single):
    """`single(index)` is the same fit by `fit`."""
    for index in np.ndindex(batch.stop.shape):
        one = single(index)
        assert batch.params[index] == pytest.approx(one.params, rel=1e-7)
        assert batch.stderr[index] == pytest.approx(one.stderr, rel=1e-6)
        assert batch.rss[index] == pytest.approx(one.rss) and batch.dof[index] == one.dof and batch.success[index]


@every_model
@pytest.mark.parametrize(
    "keywords",
    [{}, {"bounds": {"c": (0, 0.5)}}, {"fixed": {"k": 1.3}}, {"huber": 0.02}]
    + [{"sigma": 0.01 + T / 100, "absolute_sigma": True}, {"sigma": np.eye(30) + 0.5}],
    ids=lambda keywords: "-".join(keywords),
)
def test_agrees_with_fit(model, keywords):
    batch = fit_many(model, T, Y, P0, **keywords)
    assert batch.params.shape == batch.stderr.shape == (4, 5, 3) and batch["k"].shape == batch.evaluations.shape == (
        4,
        5,
    )
    assert_agrees(batch, lambda index: fit(decay, T, Y[index], P0, **keywords))


@every_model
def test_t_p0_and_sigma_per_curve(model):
    t, sigma = T * np.linspace(0.5, 2, 5)[:, None] + np.zeros(Y.shape), 0.01 + abs(Y[:, :1]) / 50
    batch = fit_many(model, t, Y, TRUTH, sigma)
    assert_agrees(batch, lambda index: fit(decay, t[index], Y[index], P0, sigma[index[0], 0]))
    by_name = fit_many(model, t, Y, {"a": TRUTH[..., 0], "k": 1, "c": TRUTH[0, :, 2]}, sigma)
    assert by_name.params == pytest.approx(batch.params, rel=1e-7)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
def test_several_predictors(wrap):
    def model(t, a, k, c):
        u, v = t
        return a * np.exp(-k * u) + c * v

    for t in ((T, 1 + T / 9), np.array([T, 1 + T / 9]), (T, 1 + Y / 9)):
        batch = fit_many(wrap(model), t, Y, P0)
        assert_agrees(batch, lambda index, t=t: fit(model, (T, np.broadcast_to(t[1], Y.shape)[index]), Y[index], P0))


@needs_jit
def test_compiled_models_never_return_to_python(monkeypatch):
    jac = numba.njit(lambda t, a, k, c: np.column_stack((np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t))))
    several = numba.njit(lambda t, a, k, c: branching(t[0], a, k, c) * t[1])
    expected = fit_many(decay, T, Y, P0).params
    assert fit(pointwise, T, Y[0, 0], P0).params == pytest.approx(expected[0, 0], rel=1e-7)
    monkeypatch.setattr(Calls, "__init__", lambda *args: pytest.fail("evaluated in Python"))
    for model, t, keywords in (
        (pointwise, T, {}),
        (branching, T, {"jac": jac}),
        (several, (T, T * 0 + 1), {}),
    ):
        assert fit_many(model, t, Y, P0, **keywords).params == pytest.approx(expected, rel=1e-7)


@needs_jit
@pytest.mark.parametrize("keywords", [{}, {"bounds": {"a": (None, 1)}}, {"fixed": {"c": 0.4}}, {"huber": 1.0}])
def test_a_curve_does_not_depend_on_its_neighbours(keywords):
    """A compiled model's values at the start are kept from one curve to the next."""
    curves, random = Y.reshape(20, 30).copy(), np.random.default_rng(0)
    p0, sigma = np.tile(P0, (20, 1)).astype(float), np.full(curves.shape, 0.05)
    p0[3::4, 1], sigma[2::5], curves[6, 4] = 2, random.uniform(1e-4, 1, (4, 30)), np.nan

    def fitted(order):
        batch = fit_many(branching, T, curves[order], p0[order], sigma[order], nan_policy="omit", workers=1, **keywords)
        return np.column_stack([batch.params, batch.stderr, batch.evaluations])

    alone = [fitted([k, k])[0] for k in range(20)]  # Two curves are two chunks.
    assert np.array_equal(fitted(np.arange(20)), alone)


@every_model
@pytest.mark.parametrize("unit", [1e-15, 1e5])
def test_units(model, unit):
    scaled = fit_many(model, T * unit, Y * unit, [unit, 1 / unit, 0])
    assert scaled.params / [unit, 1 / unit, unit] == pytest.approx(fit_many(decay, T, Y, P0).params, rel=1e-7)


@every_model
def test_a_failing_curve_leaves_the_others_alone(model):
    curves, p0 = Y.reshape(20, 30).copy(), np.tile(P0, (20, 1)).astype(float)
    clean = fit_many(model, T, curves, p0)
    curves[0], curves[3, 7], curves[5], p0[8, 1], p0[11, 1] = np.nan, np.inf, np.eye(30)[0], np.nan, -1e4
    with pytest.warns(ImmoptWarning, match="of 20 curves failed"):
        batch = fit_many(model, T, curves, p0)
    assert batch.stop[[0, 3, 8, 11]].tolist() == [-1, -1, -3, -4] and np.isnan(batch.params[[0, 3, 8, 11]]).all()
    others = np.setdiff1d(range(20), [0, 3, 5, 8, 11])
    assert np.array_equal(batch.params[others], clean.params[others]) and batch.success[others].all()
    assert "2 with stop -1" in repr(pickle.loads(pickle.dumps(batch)))


def test_a_hopeless_curve_is_no_success():
    with pytest.warns(ImmoptWarning):
        assert not fit_many(decay, T, [3 - T, Y[0, 0]], P0).success[0]  # A line needs k = 0 and a = ∞.


@pytest.mark.parametrize("model", [branching, opaque(branching)])
def test_a_model_that_raises(model):
    with pytest.warns(ImmoptWarning, match="raised an exception"):
        batch = fit_many(model, T, Y[0] * np.array([1, 1e9, 1, 1, 1])[:, None], P0)
    assert batch.stop.tolist() == [1, -5, 1, 1, 1]


@every_model
def test_missing_points(model):
    gone = np.random.default_rng(1).random(Y.shape) < 0.2
    holed = np.where(gone, np.nan, Y)
    for batch in (
        fit_many(model, T, holed, P0, nan_policy="omit"),
        fit_many(model, T, np.ma.array(Y, mask=gone), P0),
    ):
        assert_agrees(batch, lambda index: fit(decay, T, holed[index], P0, nan_policy="omit"))
    t = np.where(T == 0, np.nan, T)
    assert (fit_many(model, np.ma.masked_invalid(t), Y, P0).dof == 26).all()
    assert_agrees(fit_many(model, t, Y, P0, nan_policy="omit"), lambda index: fit(decay, T[1:], Y[index][1:], P0))
    with pytest.raises(ValueError, match=r"curve \(\d, \d\) holds NaN"):
        fit_many(model, T, holed, P0, nan_policy="raise")
    with pytest.warns(ImmoptWarning, match="fewer points"):
        assert fit_many(model, T, T * np.nan, P0, nan_policy="omit").stop == -2


def test_complex_curves_and_no_curves():
    spiral, curves = lambda t, a, k: a * np.exp((1j - k) * t), Y[0] * np.exp(1j * T)
    assert_agrees(fit_many(spiral, T, curves, sigma=1 + T), lambda index: fit(spiral, T, curves[index], sigma=1 + T))
    assert fit_many(decay, T, np.empty((0, 30)), P0).params.shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Y": Y[0].T}, "last axis"),
        ({"t": T[:2], "Y": Y[..., :2]}, "fewer points"),
        ({"p0": np.ones((7, 3))}, "p0 has values for curves"),
        ({"sigma": np.ones(7)}, "does not broadcast"),
        ({"fixed": {"c": np.arange(7)}}, "fixed has values for curves in the shape"),
        ({"workers": 0}, "workers"),
        ({"model": lambda t, a, k, c: a * t[1:]}, "returned shape"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        fit_many(**{"model": decay, "t": T, "Y": Y, "p0": P0} | change)


@every_model
def test_results_do_not_depend_on_workers_or_callers(model):
    def run(workers):
        batch = fit_many(model, T, np.tile(Y, (3, 1, 1)), P0, workers=workers)
        return np.dstack([batch.params, batch.stderr, batch.rss, batch.evaluations])

    serial = run(1)
    assert np.array_equal(serial[:4], serial[8:])
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(found, serial) for found in pool.map(run, [2, 3, 7, None]))


@needs_jit
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_memory_map_is_not_copied(order):
    stored = np.memmap("curves.bin", np.float32, "w+", shape=(100, 100, 600), order=order)
    t = np.linspace(0, 4, 600)
    stored[:] = decay(t, 2, np.linspace(1, 2, 100)[:, None, None], 0.5)
    fit_many(decay, t, stored[0], P0)
    tracemalloc.start()
    batch = fit_many(decay, t, stored, P0, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes / 3 and batch["k"][:, 7] == pytest.approx(np.linspace(1, 2, 100), rel=1e-5)


def test_a_callback_can_stop_the_batch():
    batch = fit_many(decay, T, Y, P0, workers=1, callback=lambda done: done >= 10)
    assert batch.stop.ravel().tolist() == [1] * 10 + [4] * 10 and np.isnan(batch.params[2:]).all()


def test_progress_bar(capsys):
    fit_many(decay, T, Y, P0)
    assert capsys.readouterr().err == ""
    fit_many(decay, T, Y, P0, progress=True)
    assert "100%" in capsys.readouterr().err


def test_dask_on_separate_processes_one_of_which_dies(tmp_path):
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    curves, mark, sigma = np.tile(Y, (3, 1, 1)), tmp_path / "died", 0.01 + T / 100
    expected = fit_many(decay, T, curves, np.tile(TRUTH, (3, 1, 1)), sigma)

    def model(t, a, k, c):
        return a * np.exp(-k * t) + c

    def fatal_once(block, block_id=None):
        if block_id[0] == 3 and not mark.exists():
            mark.touch()
            os._exit(1)
        return block

    lazy_curves = da.from_array(curves, chunks=(2, 5, 10)).map_blocks(fatal_once, meta=np.empty((0, 0, 0)))
    lazy = fit_many(numba.njit(model), T, lazy_curves, np.tile(TRUTH, (3, 1, 1)), sigma)
    assert isinstance(lazy.params, da.Array) and isinstance(lazy.success, da.Array) and "not yet" in repr(lazy)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster) as client:
        deadline = threading.Timer(300, client.close)  # Should Dask lose a task, fail rather than wait for ever.
        deadline.daemon = True
        deadline.start()
        batch = lazy.compute()
        plain = fit_many(model, T + 0 * lazy_curves, lazy_curves, P0, sigma).params.compute()
        deadline.cancel()
    assert mark.exists() and batch.success.all()
    assert np.array_equal(batch.params, expected.params) and np.array_equal(batch.stop, expected.stop)
    assert plain == pytest.approx(expected.params, rel=1e-7)
