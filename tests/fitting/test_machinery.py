"""Traces, caches, interruptions and threads must never turn into a wrong answer or a hang."""

import contextlib
import enum
import io
import pickle
import signal
import threading
import time
import warnings

import dask.array as da
import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (It loads a BLAS.)
from support import ROOT, decay, needs_jit, opaque, python
from threadpoolctl import threadpool_info

import immopt
from immopt import ImmoptWarning, fit, fit_many, marquardt
from immopt.base.threads import Team
from immopt.fitting.execution import cache, watchdog

T = np.linspace(0, 5, 30)
Y = decay(T, 3, 0.5, 1) + 0.01 * np.sin(9 * T)
Mode = enum.Enum("Mode", "NONE CONSTANT")
MODE, MARK, LEVEL, GAIN = Mode.CONSTANT, object(), 0.0, 1.0


def level(t):
    return LEVEL + 0 * t


@pytest.mark.parametrize(
    "is_on",
    [
        lambda: MODE is Mode.CONSTANT,
        lambda: MODE == Mode.CONSTANT,
        lambda: MODE in (Mode.CONSTANT,),
        lambda: {Mode.NONE: False, Mode.CONSTANT: True}[MODE],
        lambda mark=MARK: mark is MARK,
        lambda shape=level: shape is level,
        lambda times=T: times is T,
    ],
)
def test_a_trace_keeps_identities(is_on):
    result = fit(lambda t, a, k, c: decay(t, a, k, c if is_on() else 0), T, Y, [1, 1, 0])
    assert result.untraced is None and result.params == pytest.approx([3, 0.5, 1], rel=0.02)


@pytest.fixture
def mistraced(monkeypatch):
    """Has another function traced in the model's place."""
    record = cache.record
    monkeypatch.setattr(cache, "_CACHE", {})
    return lambda other: monkeypatch.setattr(cache, "record", lambda model, call: record(other, call))


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
@pytest.mark.parametrize("points", [30, 40_000])
def test_a_trace_that_is_right_only_at_its_own_solution_is_dropped(mistraced, points):
    mistraced(lambda t, a, k, c: decay(t, a, k, 0))
    t = np.linspace(0, 5, points)
    y = decay(t, 3, 0.5, 1) + 0.01 * np.sin(9 * t)
    for params in (fit(decay, t, y, [1, 1, 0]).params, fit_many(decay, t, [y], [1, 1, 0]).params[0]):
        assert params == pytest.approx([3, 0.5, 1], rel=0.02)


@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
def test_a_kept_trace_is_confirmed_again_on_other_data(mistraced):
    def model(t, a, k, c):
        return decay(t, a, k, 0) + c * (t > 10)

    mistraced(lambda t, a, k, c: decay(t, a, k, 0))
    assert fit(model, T, decay(T, 3, 0.5, 0), [1, 1, 0]).untraced is None
    later = 3 * T
    assert fit(model, later, model(later, 3, 0.5, 1), [1, 1, 0]).params == pytest.approx([3, 0.5, 1])


def test_a_trace_is_confirmed_with_the_weights(mistraced):
    mistraced(lambda t, a, k: a * np.exp(k * t))
    y = np.exp(7 * T) + 0.5 + 1e-3 * np.exp(7 * T) * np.sin(9 * T)
    result = fit(lambda t, a, k: a * np.exp(k * t) + 0.5, T, y, [1, 7], sigma=y)
    assert result.derivatives == "differences" and result.params == pytest.approx([1, 7], rel=1e-3)


def test_a_helper_that_is_a_key_counts_in_the_fingerprint(monkeypatch):
    weights = {level: 1.0}

    def model(t, a, k, c):
        return decay(t, a, k, 0) + c * sum(w * part(t) for part, w in weights.items())

    for value in (2.0, 1.0):
        monkeypatch.setitem(globals(), "LEVEL", value)
        result = fit(model, T, Y, [1, 1, 0])
        assert result.untraced is None and result["c"] == pytest.approx(1 / value, rel=0.02)


@pytest.mark.parametrize(
    "ask", [lambda r: r.predict(), lambda r: r.confidence_band(), lambda r: r.profile("k"), lambda r: r.bootstrap(5)]
)
def test_a_result_whose_model_has_changed_says_so(ask):
    offset = 1.0
    result = fit(lambda t, a, k: decay(t, a, k, offset), T, Y, [1, 1])
    ask(result)
    offset = 1.2
    with pytest.warns(ImmoptWarning, match="no longer gives the values"):
        ask(result)


@needs_jit
@pytest.mark.slow
def test_recompiled_functions_are_used(monkeypatch):
    model = numba.njit(lambda t, a, k: GAIN * np.sort(a * np.exp(k * t)))
    residual = numba.njit(lambda x: (x - GAIN, np.eye(1)))
    curves = np.array([model(T, 6.0, 0.1), model(T, 6.0, 0.2)])
    for gain in (1.0, 2.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        model.recompile(), residual.recompile()
        found = fit_many(model, T, curves, [1, 0.3], bounds={"k": (0, None)})  # Sorted, -k gives the same curves.
        assert found["a"] == pytest.approx(6 / gain)
        assert marquardt(residual, [0.0]).x == pytest.approx(gain, rel=1e-3)


def test_a_lazy_batch_keeps_what_it_was_given():
    t, sigma, p0 = T.copy(), np.ones((4, 30)), np.ones((4, 3))
    lazy = fit_many(decay, t, da.from_array(np.array([Y] * 4), (2, 30)), p0, sigma)
    t *= 1000
    sigma[:], p0[:] = 0, np.nan
    assert np.asarray(lazy.params) == pytest.approx(np.tile(fit(decay, T, Y).params, (4, 1)))


@pytest.mark.parametrize("hide", [lambda model: model, opaque])
def test_a_lazy_batch_keeps_the_variables_that_its_model_read(hide):
    lazies, slope = [], np.zeros(30)
    for offset in (1.0, 1.2):
        model = hide(lambda t, a, k: decay(t, a, k, offset) + slope)  # noqa: B023
        lazies.append(fit_many(model, T, da.from_array(np.array([decay(T, 3, 0.5, offset)] * 2)), [1, 1]))
    slope += T
    assert np.array([lazy.params for lazy in lazies]) == pytest.approx(np.tile([3, 0.5], (2, 2, 1)))
    assert lazies[0].predict()[0] == pytest.approx(decay(T, 3, 0.5, 1.0))


def test_a_lazy_batch_keeps_the_objects_of_a_traced_model_and_shares_a_log():
    settings, log, Y = {"offset": 1.0}, [], da.from_array(np.array([decay(T, 3, 0.5, 1)] * 2))
    traced = fit_many(lambda t, a, k: decay(t, a, k, settings["offset"]), T, Y, [1, 1])
    logged = fit_many(lambda t, a, k: log.append(k) or decay(t, a, k, 1), T, Y, [1, 1])
    settings["offset"] = 2.0
    assert not log
    assert np.asarray(traced.params) == pytest.approx(np.asarray(logged.params))
    assert log


def test_a_batch_keeps_its_t():
    t = T.copy()
    batch = fit_many(decay, t, [Y, Y], [1, 1, 0])
    t *= 1000
    assert batch.predict()[0] == pytest.approx(Y, abs=0.02)


def test_loading_a_result_leaves_the_classes_of_the_program_alone():
    class Detector:
        offset = 1.0

    stored = pickle.dumps(result := fit(lambda t, a, k: decay(t, a, k, Detector.offset), T, Y, [1, 1]))
    fitted, Detector.offset = result.predict(), 2.0
    assert pickle.loads(stored).predict() == pytest.approx(fitted)
    assert Detector.offset == 2.0


def test_the_slope_of_a_quotient_does_not_underflow():
    t = np.linspace(-5, 60, 40)
    model = lambda t, c, w: np.log(1 / (1 + np.exp((t - c) / w)))  # noqa: E731
    y = model(t, 1.0, 0.1) + 0.01 * np.sin(9 * t)
    traced, called = (fit(version, t, y, [1.1, 0.11]) for version in (model, opaque(model)))
    assert traced.derivatives == "formula"
    assert traced.stderr == pytest.approx(called.stderr, rel=1e-5)


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs SIGALRM")
@pytest.mark.parametrize("call", [3, 60])
@pytest.mark.parametrize("run", [fit, lambda model, t, y: fit_many(model, t, [y, y])])
def test_an_exception_of_a_signal_handler_ends_the_fit(run, call):
    calls = []

    def handler(*_):
        raise LookupError("too long")

    def model(t, a, k, c):
        calls.append(k)
        if len(calls) == call:
            signal.raise_signal(signal.SIGALRM)
        return decay(t, a, k, c)

    before = signal.signal(signal.SIGALRM, handler)
    try:
        with pytest.raises(LookupError, match="too long"):
            run(model, T, Y)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert len(calls) == call


def test_a_models_own_timeout_ends_the_search():
    calls = []

    def model(t, a, k, c):
        calls.append(k)
        if len(calls) >= 60:
            raise TimeoutError("the deadline")
        return decay(t, a, k, c)

    with pytest.raises(TimeoutError, match="the deadline"):
        fit(model, T, Y)
    assert len(calls) == 60


def test_a_profiler_works_after_an_interruption():
    script = """
import cProfile, faulthandler
from immopt.fitting.execution import watchdog
faulthandler.dump_traceback_later(60, exit=True)
watchdog._AT_FIRST, dog = 0.05, watchdog.Watchdog(0)
def endless():
    while True:
        pass
try:
    dog.call(endless)
except watchdog.Overrun:
    print(cProfile.Profile().runcall(lambda: 1))
"""
    assert python("-c", script) == "1\n"


@pytest.mark.parametrize("catches", [False, True])
@pytest.mark.parametrize(
    "run",
    [
        lambda model: fit(model, T, Y),
        lambda model: fit_many(model, T, [Y, Y], shared="k"),
        lambda model: fit_many(model, T, da.from_array(np.array([Y, Y]))).compute(),
        lambda model: fit(model, T, Y, [3, 0.5, 1]).profile("k"),
    ],
)
def test_no_interruption_goes_untold(run, catches, monkeypatch):
    calls = []

    def model(t, a, k, c):
        calls.append(k)
        with contextlib.suppress(BaseException if catches else ()):
            while len(calls) == 60:
                pass
        return decay(t, a, k, c)

    monkeypatch.setattr(watchdog, "_AT_FIRST", 0.2)
    monkeypatch.setattr(watchdog, "_UNTIL_OVERRUN", 0.2)
    with pytest.warns(ImmoptWarning, match="were interrupted"):
        run(model)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="needs a clock for each thread")
def test_a_waiting_call_is_not_interrupted_for_the_work_of_other_threads(monkeypatch):
    def work():
        while time.thread_time() < 0.3:
            pass

    def wait():
        (other := threading.Thread(target=work)).start()
        while other.is_alive():
            time.sleep(0.01)
        return "returned"

    monkeypatch.setattr(watchdog, "_AT_FIRST", 0.1)
    dog = watchdog.Watchdog(0)
    assert dog.call(wait) == "returned"
    dog.close()


@needs_jit
@pytest.mark.slow
def test_threads_may_compile_at_once_and_outlive_the_main_one(tmp_path):
    script = """
import faulthandler, threading, time, numba, numpy as np
from immopt import fit, fit_many, marquardt
faulthandler.dump_traceback_later(300, exit=True)
residual = numba.njit(lambda x: (x - 1.0, np.eye(1)))
model = lambda t, a, k: a * np.exp(-k * t)
def work():
    t = np.linspace(0, 5, 40_000)
    print(fit(model, t, model(t, 3, 1), [1, 2]).success, fit_many(model, t, [model(t, 3, 1)] * 4, [1, 2]).success.all())
threading.Thread(target=numba.njit(lambda x: marquardt(residual, x)[0]), args=[np.zeros(1)]).start()
time.sleep(0.05)
threading.Thread(target=work).start()
"""
    assert python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)) == "True True\n"


@pytest.mark.parametrize("make", [lambda: Team(2), lambda: watchdog.Watchdog(0.0)])
def test_threads_end_if_ctrl_c_keeps_their_owner_from_closing_them(make):
    before, owner = set(threading.enumerate()), make()
    started = set(threading.enumerate()) - before
    assert started and all(thread.daemon for thread in started)
    del owner
    for thread in started:
        thread.join(60)
        assert not thread.is_alive()


def test_a_large_fit_keeps_blas_on_one_thread_while_it_runs():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    def series(t, *p):
        return sum(np.exp(c) * np.cos(k * t) for k, c in enumerate(p))

    t, seen = np.linspace(0, 3, 200), []
    before = threads()
    fit(series, t, series(t, *np.ones(40)), np.zeros(40), callback=lambda _: seen.append(threads()))
    assert seen[0] == {1} and threads() == before


def test_overlapping_batches_give_blas_its_threads_back():
    def run(callback):
        model = opaque(lambda t, *c: sum(a * np.cos(k * t / 2) for k, a in enumerate(c)))
        t = np.linspace(0, 6, 80)
        fit_many(model, t, [np.exp(-t)] * 2, np.zeros(32), workers=1, callback=callback)

    before = [pool["num_threads"] for pool in threadpool_info()]
    began, ended = threading.Event(), threading.Event()
    second = threading.Thread(target=run, args=[lambda _: [began.set(), ended.wait()]])
    run(lambda _: second.ident or [second.start(), began.wait()])
    ended.set()
    second.join()
    assert [pool["num_threads"] for pool in threadpool_info()] == before


def test_reports_are_ascii(monkeypatch):
    known = [fit(decay, T, Y, [3, 1, 0], 0.01, True, fixed=fixed) for fixed in ("c", None)]
    stored = pickle.loads((ROOT / "tests" / "stored" / "2-every-kind.pickle").read_bytes())
    assert all(repr(result).isascii() for result in (*known, immopt.compare(*known), *stored.values()))
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    print(fit(lambda t, a, τ, c: decay(t, a, 1 / τ, c), T, Y), flush=True)
    assert b"\\u03c4" in stream.buffer.getvalue()


def test_every_report_prints_the_users_own_letters(monkeypatch, tmp_path):
    (path := tmp_path / "data.csv").write_text("τ,y\n1,2\n3,4\n", "utf-8")
    model = "a*exp(-t/τ) + c"
    reports = fit(model, T, Y).bootstrap(5), fit_many(model, T, [Y, Y]), immopt.read(path)
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    print(*reports, flush=True)
    assert stream.buffer.getvalue().count(b"\\u03c4") >= 3


def test_scipys_solver_runs_without_hiding_other_warnings():
    def rates(y, t):
        if t > 1:
            warnings.warn("as from another thread", stacklevel=1)
        return -y

    with pytest.warns(UserWarning, match="another thread"):
        immopt.odeint(rates, [1.0], T)
