"""What a fit spends: evaluations, time and memory. Time is a clock that the tests set."""

import gc
import itertools
import os
import signal
import sys
import threading
import tracemalloc
import weakref

import dask.array as da
import numpy as np
import pytest
from support import decay, needs_jit, opaque, python

from immopt import ImmoptWarning, fit, fit_many, odeint, terms
from immopt.cli import main
from immopt.compiler import clock
from immopt.fitting.execution import evaluators

T = np.linspace(0, 10, 240)
NOISE = np.random.default_rng(4).normal(0, 0.01, T.size)
CENTRES = np.linspace(1, 9, 7)


def bump(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def chain(t, first, second):
    def rates(u, time):
        return [-first * u[0], first * u[0] - second * u[1]]

    return odeint(rates, [5.0, 0.0], t)[:, 1]


SEVEN = terms(bump, 7)
TAILING = sum(bump(T, 3, centre, 0.2 + 0.02 * np.tanh(5 * (T - centre))) for centre in CENTRES) + NOISE
SEVEN_START = [value for centre in CENTRES for value in (3, centre, 0.2)]
DECAY = decay(T, 3, 0.7, 1) + NOISE


def two_steps(t):
    return 5 * (np.exp(-0.3 * t) - np.exp(-1.1 * t)) * 1.1 / 0.8


@pytest.fixture
def ticking(monkeypatch):
    """Call it with a number, and so many seconds pass whenever the clock is read."""

    def set_step(step):
        monkeypatch.setattr(clock, "now", itertools.count(0.0, step).__next__)

    return set_step


@needs_jit
@pytest.mark.parametrize(
    ("model", "y", "start"),
    [(SEVEN, TAILING, SEVEN_START), (chain, two_steps(T) * (1 + 0.03 * np.sin(2 * T)) + NOISE, [1, 0.3])],
)
def test_a_slight_trend_sets_off_no_search(wrap, model, y, start):
    result = fit(wrap(model), T, y, start)
    assert result.autocorrelation_test().z > 10
    assert result.evaluations == fit(wrap(model), T, y, start, search=False).evaluations


@needs_jit
def test_the_check_for_a_better_fit_is_short_beside_a_search():
    y = TAILING + np.sin(T)
    local = fit(SEVEN, T, y, SEVEN_START, search=False)
    checked = fit_many(SEVEN, T, y, SEVEN_START)
    assert np.array_equal(checked.params, local.params)
    assert local.evaluations < checked.evaluations < 20_000


@needs_jit
@pytest.mark.parametrize("model", [SEVEN, opaque(decay)])
def test_a_slow_computer_gives_the_same_bits(ticking, model):
    y = TAILING if model is SEVEN else DECAY
    ticking(1e-9)
    fast = fit(model, T, y)
    ticking(1e-3)
    slow = fit(model, T, y)
    assert np.array_equal(fast.params, slow.params) and fast.evaluations == slow.evaluations


@needs_jit
def test_delayed_calls_do_not_shorten_the_check_but_a_slow_model_does(monkeypatch):
    def evaluations(first_calls, later_calls):
        seconds = itertools.chain(first_calls, itertools.repeat(later_calls))
        readings = itertools.chain.from_iterable((0.0, each) for each in seconds)
        monkeypatch.setattr(evaluators, "perf_counter", readings.__next__)
        return fit_many(opaque(decay), T, DECAY + 0.5 * np.sin(2 * T), [3, 0.7, 1]).evaluations

    undisturbed = evaluations([], 1e-5)
    assert evaluations([0.05, 1e-4, 4e-3, 1e-4], 1e-5) == undisturbed
    assert evaluations([], 1e-3) < undisturbed / 2


@needs_jit
def test_a_search_has_a_limit_of_its_own_that_other_programs_do_not_use_up(ticking, monkeypatch):
    ticking(10.0)
    with pytest.warns(ImmoptWarning, match="[Tt]ime ran out"):
        assert fit(SEVEN, T, TAILING).timed_out
    monkeypatch.setattr(clock, "now", lambda: waits[0])
    monkeypatch.setattr(clock, "waited", lambda: waits.insert(0, waits[0] + 10.0) or waits[1])
    waits = [0.0]
    assert not fit(SEVEN, T, TAILING).timed_out and waits[0] > 1000


@needs_jit
@pytest.mark.parametrize(
    ("model", "y", "start"),
    [(opaque(decay), DECAY, [30, 0.01, -5]), (opaque(decay), DECAY, None), (SEVEN, TAILING, None)],
    ids=["descent", "search", "growth"],
)
def test_when_time_runs_out_the_result_is_the_best_so_far(ticking, model, y, start):
    whole = fit(model, T, y, start)
    ticking(1.0)
    with pytest.warns(ImmoptWarning, match="[Tt]ime ran out"):
        result = fit(model, T, y, start, max_seconds=1.5)
    assert result.timed_out and not whole.timed_out
    assert result.evaluations < whole.evaluations
    assert result.rss == pytest.approx(np.sum((y - model(T, *result.params)) ** 2))


@needs_jit
def test_a_batch_marks_the_curves_that_time_did_not_reach(ticking):
    ticking(1.0)
    with pytest.warns(ImmoptWarning, match="time ran out"):
        batch = fit_many(opaque(decay), T, [DECAY] * 3000, [1, 1, 0], max_seconds=15)
    assert set(batch.stop.tolist()) == {1, 6} and batch.success[0] and np.isnan(batch.rss[-1])
    assert np.array_equal(batch.timed_out, ~batch.success)


@needs_jit
def test_the_command_line_has_the_limit_too(ticking, capsys):
    np.savetxt("peaks.txt", np.column_stack([T, TAILING]))
    ticking(1.0)
    main(["fit", "peaks.txt", "h*exp(-((t-c)/w)**2)", "--terms", "7", "--max-seconds", "2"])
    assert "ime ran out" in "".join(capsys.readouterr())


@pytest.mark.parametrize("value", [0, -1, np.nan, "3", True])
def test_a_limit_that_is_no_time_is_refused(value):
    with pytest.raises(ValueError, match="max_seconds must be a positive number"):
        fit(decay, T, DECAY, max_seconds=value)


@needs_jit
@pytest.mark.parametrize("count", [7, range(1, 9)])
@pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning")
def test_maxeval_holds_for_the_growth_of_a_sum(count):
    assert fit(terms(bump, count), T, TAILING).evaluations > 2000
    assert fit(terms(bump, count), T, TAILING, maxeval=600).evaluations <= 650


@needs_jit
@pytest.mark.parametrize(
    "work",
    [
        lambda **keywords: fit(opaque(decay), T, DECAY, **keywords),
        lambda **keywords: fit(SEVEN, T, TAILING, **keywords),
        lambda **keywords: fit(decay, T, DECAY, progress=False).profile("k", **keywords),
        lambda **keywords: fit(decay, T, DECAY, progress=False).bootstrap(50, **keywords),
    ],
    ids=["search", "growth", "profile", "bootstrap"],
)
def test_long_work_has_a_bar_on_a_terminal(work, ticking, capsys, monkeypatch):
    def has_bar(**keywords):
        work(**keywords)
        return "/s]" in capsys.readouterr().err

    assert has_bar(progress=True) and not has_bar()
    monkeypatch.setattr("immopt.fitting.execution.monitor.is_watched", lambda: True)
    ticking(1e-9)
    assert not has_bar()
    monkeypatch.setattr("immopt.fitting.execution.monitor._BAR_SECONDS", 0.0)
    assert has_bar() and not has_bar(progress=False)


def test_sizes_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="fewer points than parameters"):
        fit(terms(bump, 4000), T, TAILING)
    with pytest.raises(ValueError, match="terms"):
        terms(bump, 10**9)
    with pytest.raises(MemoryError, match="resamples"):
        fit(decay, T, DECAY, [1, 1, 0]).bootstrap(10**12)


@needs_jit
def test_one_long_curve_does_not_pad_the_others():
    times = [np.linspace(0, 5, size) for size in [30] * 500 + [20_000]]
    curves = [decay(t, 3, 0.7, 1) + np.resize(NOISE, t.size) for t in times]
    fit_many(decay, times[-2:], curves[-2:], [1, 1, 0])
    tracemalloc.start()
    batch = fit_many(decay, times, curves, [1, 1, 0])
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.success.all() and most < 501 * 20_000 * 8 / 8


def test_a_stack_of_frames_is_divided_into_tasks_of_a_usual_size():
    frames = da.zeros((300, 1500, 1500), chunks=(1, -1, -1))
    block = fit_many(decay, np.arange(300.0), frames, [1, 1, 0], axis=0).rss.chunksize
    assert np.prod(block) * 300 * 8 <= 2**28


def test_a_finished_fit_keeps_no_model_alive(wrap):
    class Instrument:
        gain = 1.0

        def model(self, t, a, k, c):
            return self.gain * decay(t, a, k, c)

    instrument = Instrument()
    fit(wrap(instrument.model), T, DECAY)
    fit_many(wrap(instrument.model), T, [DECAY] * 2)
    reference = weakref.ref(instrument)
    del instrument
    gc.collect()
    assert reference() is None


@needs_jit
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_beside_fits_can_fit():
    script = """
import os, signal, threading
import numpy as np
from immopt import fit, fit_many
t = np.linspace(0, 1, 300)
basis = np.cos(np.pi * np.outer(t, np.arange(110)))
def work():
    fit_many("a*exp(-k*t)", t, [np.exp(-t) + 0.01 * basis[:, 99]] * 50, [1, 1])
    return fit(lambda t, *p: basis @ np.array(p), t, np.sin(300 * t**2), np.zeros(110), search=False).success
work()
def keep_working():
    while True:
        work()
threading.Thread(target=keep_working, daemon=True).start()
codes = set()
for _ in range(25):
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(0 if work() else 1)
    codes.add(os.waitpid(child, 0)[1])
print(codes, flush=True)
os._exit(0)
"""
    assert python("-W", "ignore", "-c", script) == "{0}\n"


@needs_jit
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_ends_one_long_solution_of_rate_equations():
    """Without Ctrl-C each solution uses up its steps, and the fit raises that the model is NaN."""
    size = 150

    def model(t, k):
        def rates(u, time):
            return k * (np.roll(u, 1) - np.roll(u, -1))

        return odeint(rates, np.arange(size) % 7.0, t)[:, 0]

    fit(model, T[:9], model(T[:9], 1.0), [1.0], search=False)
    timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores the signal.
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            fit(model, T, DECAY, [1e6], search=False)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
