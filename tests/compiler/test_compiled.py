"""@njit functions, the disk cache, and what can only be seen from a process of its own."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event
from support import ROOT, needs_jit, python

import immopt
from immopt.compiler import jit
from immopt.toolbox.driver import session

pytestmark = needs_jit


def curved(x, a):
    return np.array([a * (x[1] - x[0] * x[0]), 1 - x[0]]), np.array([[-2 * a * x[0], a], [-1.0, 0.0]])


def valley(x, a):
    u, v = x[1] - x[0] * x[0], 1 - x[0]
    H = np.array([[2 - 4 * a * u + 8 * a * x[0] * x[0], -4 * a * x[0]], [-4 * a * x[0], 2 * a]])
    return a * u * u + v * v, np.array([-4 * a * x[0] * u - 2 * v, 2 * a * u]), H


COMPILED = {function: numba.njit(function) for function in (curved, valley)}
curved_compiled = COMPILED[curved]


@pytest.fixture
def no_interpreter(monkeypatch):
    """Call it to make any use of the interpreted loop an error."""
    return lambda: monkeypatch.delattr(session.Session, "_run_interpreted")


def assert_same_history(a, b):
    assert np.array_equal(a.x, b.x) and np.array_equal(a.info, b.info, equal_nan=True) and a.x.shape[1] > 2


@pytest.mark.parametrize(
    ("name", "function", "given"),
    [(name, curved, 1) for name in ("marquardt", "dogleg", "tmarquardt", "gaussnewton", "lmarquardt", "nonlinhuber")]
    + [("smarquardt", curved, 2), ("nonlinsys", curved, 2), ("dampnewton", valley, 1), ("ucminf", valley, 2)],
)
def test_python_and_compiled_functions_give_one_history(name, function, given, no_interpreter):
    solver, rest = getattr(immopt, name), ([-1.2, 1], {"maxeval": 900}, *[None] * (given - 1), 100.0)
    nargout = 4 if name == "nonlinhuber" else 3
    interpreted = solver(function, *rest, nargout=nargout)
    no_interpreter()
    assert_same_history(solver(COMPILED[function], *rest, nargout=nargout), interpreted)


def columns(x):
    r, J = curved_compiled(x, 10.0)
    return r.reshape(2, 1), np.asfortranarray(J.astype(np.float32))


def growing(x):
    r, J = curved_compiled(x, 10.0)
    extra = int(3 * (x[0] + 2))
    return np.append(r, np.zeros(extra)), np.vstack((J, np.zeros((extra, 2))))


def scalars(x, nargout=2, target=2.0):
    return x[0] * x[0] - target, nargout * x


def lists(x):
    return [x[0] * x[0] - 2, 0.0], np.array([2 * x[0], 0.0])


@pytest.mark.parametrize(("function", "x0"), [(columns, [-1.2, 1]), (growing, [-1.2, 1]), (scalars, 9), (lists, 9)])
def test_forms_of_compiled_outputs(function, x0, no_interpreter):
    interpreted = immopt.marquardt(function, x0, nargout=3)
    no_interpreter()
    assert_same_history(immopt.marquardt(numba.njit(function), x0, nargout=3), interpreted)


def test_a_compiled_function_that_fails(no_interpreter):
    @numba.njit
    def fun(x, mode):
        r, J = curved_compiled(x, 10.0)
        if x[0] > 0 and mode == 0:
            raise KeyError("boom")
        if x[0] > 0 and mode == 1:
            r[1] = np.nan
        return r, J[:1] if x[0] > 0 and mode == 2 else J

    no_interpreter()
    with pytest.raises(KeyError, match="boom"):
        immopt.marquardt(fun, [-1.2, 1], None, 0)
    for mode, stop, cause in ((1, -2, r"r\[1\] is nan"), (2, -4, r"J has shape \(1, 2\)")):
        with pytest.warns(immopt.ImmoptWarning, match=cause):
            assert immopt.marquardt(fun, [-1.2, 1], None, mode).info.stop == stop


def test_outputs_that_compiled_code_cannot_take_go_through_the_interpreter():
    nested = numba.njit(lambda x: (x * x - 2, [[2 * x[0]]]))
    assert immopt.marquardt(nested, 1).x == pytest.approx(2**0.5, abs=1e-4)


def test_a_new_closure_compiles_nothing():
    t = np.linspace(0, 1, 9)

    def solve(k):
        immopt.marquardt(lambda x: curved(x, k), [0, 0])
        immopt.fit(lambda t, a, b: a * np.exp(b * t) + k, t, np.exp(t) + k)

    solve(1.0)
    with event.install_recorder("numba:compile") as compilations:
        for k in (2.0, 3.0):
            solve(k)
    assert not compilations.buffer


@pytest.mark.skipif(not jit.SHORTCUTS, reason="the fallback has no inner functions")
def test_inner_functions_refuse_a_call_from_python():
    from immopt.linalg.vectors import norm

    with pytest.raises(TypeError, match="compiled code only"):
        norm(np.ones(2))


SOLVE = """
from numba.core import event
import immopt
par, x0 = immopt.uctpget(18, nargout=2)
with event.install_recorder("numba:compile") as recorder:
    X, info, perf = immopt.marquardt(immopt.uctpval, x0, None, par, nargout=3)
print(sorted({e.data["dispatcher"].py_func.__module__ for _, e in recorder.buffer}), immopt.__file__)
print(X.tolist(), info.tolist(), perf.mu.tolist())
"""


@pytest.fixture
def installed(tmp_path):
    """A copy of the package with an empty cache, which a process in this folder imports."""
    shutil.copytree(ROOT / "immopt", tmp_path / "immopt", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "data", tmp_path / "data")
    return tmp_path / "immopt"


@pytest.mark.slow
def test_the_cache_serves_a_second_process_until_a_callee_changes(installed, tmp_path):
    def run():
        return python("-c", SOLVE, NUMBA_CACHE_DIR=str(tmp_path / "numba")).splitlines()

    (compiled, fresh), (again, cached) = run(), run()
    assert "toolbox.leastsq.marquardt" in compiled and "dogleg" not in compiled and str(installed) in compiled
    assert again.startswith("[]") and cached == fresh
    callee = installed / "linalg" / "cholesky.py"
    os.utime(callee, (1, 1))  # As unpacking an archive does.
    assert run() == [again, fresh]
    callee.write_text(callee.read_text(encoding="utf-8") + "# An edit.\n", encoding="utf-8")
    os.utime(callee, (1, 1))
    assert run() == [compiled, fresh]


def test_import_from_a_zip_file(installed, tmp_path):
    shutil.move(tmp_path / "data", installed / "data")  # As in a wheel.
    archive = shutil.make_archive("package", "zip", tmp_path, "immopt")
    shutil.rmtree(installed)
    assert "package.zip" in python("-c", SOLVE, PYTHONPATH=archive, NUMBA_CACHE_DIR=str(tmp_path / "numba"))


def test_a_patch_release_of_numba_keeps_the_shortcuts():
    script = "import numba; numba.__version__ = '{}'; from immopt.compiler import jit; print(jit.SHORTCUTS)"
    major, minor = numba.version_info[:2]
    assert python("-c", script.format(f"{major}.{minor}.99")) == f"{jit.SHORTCUTS}\n"
    assert python("-c", script.format("0.99.0")) == "False\n"


@pytest.mark.slow
def test_a_tested_series_of_numba_without_the_private_names(tmp_path):
    home = tmp_path / "later" / "numba"
    shutil.copytree(Path(numba.__file__).parent, home, ignore=shutil.ignore_patterns("tests", "__pycache__"))
    private = re.compile(r"\b(set_env|JITCodeLibrary|_cache_file|_load_overload|_data_layout)\b")
    for file in home.rglob("*.py"):
        file.write_text(private.sub(r"\1_renamed", file.read_text(encoding="utf-8")), encoding="utf-8")
    with open(home / "__init__.py", "a") as file:
        file.write("\n__version__ = '0.68.99'\n")
    script = """
import immopt, numba, numpy as np
t = np.linspace(0, 4, 20)
x = immopt.marquardt(lambda x: (x * x - 4, np.diag(2 * x)), [1.0]).x
print(numba.__version__, x.round(3), immopt.fit(lambda t, a, k: a * np.exp(-k * t), t, 3 * np.exp(-t), [1, 2]).params)
"""
    printed = python("-c", script, PYTHONPATH=str(home.parent), NUMBA_CACHE_DIR=str(tmp_path / "numba"))
    assert printed == "0.68.99 [2.] [3. 1.]\n"


@pytest.mark.slow
def test_compiling_is_announced_once_on_a_terminal(tmp_path):
    script = """
import sys, immopt
sys.stderr = sys.stdout
sys.modules["ipykernel"] = sys
for solver in (immopt.marquardt, immopt.dogleg):
    solver(lambda x: (x - 1, [[1.0]]), [3])
"""
    counts = [python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)).count("compiling") for _ in range(2)]
    assert counts == [1, 0]


@pytest.mark.slow
def test_a_solver_that_is_compiled_after_a_fit_keeps_its_own_parts(tmp_path):
    script = """
import immopt, numpy as np
t = np.arange(9.0)
immopt.fit(lambda t, a, k: a * np.exp(-k * t), t, 3 * np.exp(-t / 2), [1, 1])
print(immopt.ucminf(lambda x: (((x - 1) ** 4).sum(), 4 * (x - 1) ** 3), [3, -2]).x.round())
"""
    assert python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)) == "[1. 1.]\n"


@pytest.mark.slow
def test_after_the_compile_command_nothing_compiles():
    python("-m", "immopt", "compile")
    script = """
from numba.core import event
import immopt, numpy as np
t, y = immopt.load("decay").T
with event.install_recorder("numba:compile") as recorder:
    immopt.fit(lambda t, a, k: a * np.exp(-k * t), t, np.round(y), noise="poisson")
    immopt.fit(lambda t, a, k: float(a) * np.exp(-k * t), t, y, huber=1).confidence_band()
    immopt.ucminf(lambda x: (x @ x, 2 * x), [3, 4])
print(len(recorder.buffer))
"""
    assert python("-c", script) == "0\n"


@pytest.mark.parametrize("name", ["marquardt", "smarquardt", "dogleg", "nonlinsys", "dampnewton", "ucminf"])
@pytest.mark.slow
def test_solvers_inside_compiled_code_give_the_same_bits(name):
    solver, starts = getattr(immopt, name), np.array([-1.2, 1.0])
    fun = COMPILED[valley if name in ("dampnewton", "ucminf") else curved]

    def plain(a):
        return solver(fun, starts.copy(), None, a)

    def with_matrix(a):
        return solver(fun, starts.copy(), None, None, a)

    solve = with_matrix if name in ("smarquardt", "nonlinsys", "ucminf") else plain
    compiled = numba.njit(solve)

    @numba.njit(parallel=True)
    def loop(values, size):
        X, infos = np.empty((values.size, 2)), np.empty((values.size, size))
        for k in numba.prange(values.size):
            x, info = compiled(values[k])
            X[k], infos[k] = x, info
        return X, infos

    values = np.linspace(2, 9, 8)
    expected = [solve(a) for a in values]
    X, infos = loop(values, len(expected[0].info))
    assert np.array_equal(X, [one.x for one in expected]) and np.array_equal(infos, [one.info for one in expected])


@pytest.mark.parametrize("plain", ["0", "1"])
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_costs_one_compilation(tmp_path, suffix, plain):
    script = "import immopt; print(immopt.linesearch(lambda x: (x @ x, 2 * x), [3], 9, [6], [-6]).info.success)"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "IMMOPT_PLAIN_NUMBA": plain}
    python("-c", script, **settings)
    files = list(tmp_path.rglob(f"*.{suffix}"))
    for file in files:
        file.write_bytes(b"")
    assert python("-c", script, **settings) == "True\n"
    assert files and all(file.stat().st_size for file in files)


def test_a_full_disk_does_not_cost_the_answer(tmp_path):
    pytest.importorskip("resource")
    script = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
import immopt
print(immopt.linesearch(lambda x: (x @ x, 2 * x), [3], 9, [6], [-6]).info.success)
"""
    assert python("-B", "-c", script, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"


def test_no_writable_cache_folder(installed, tmp_path):
    for folder in (installed, *(path for path in list(installed.rglob("*")) if path.is_dir())):
        (folder / "__pycache__").write_text("A file is in the way, which stops even root.")
    blocked = str(installed / "__pycache__" / "below")
    assert "toolbox.leastsq.marquardt" in python(
        "-c", SOLVE, NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, HOME=blocked
    )
    assert not list(tmp_path.rglob("*.nbi"))


ENDLESS = {
    "solver": """
@numba.njit
def fun(x):
    return np.exp(-np.log(x)), -np.diag(1 / x**2) * 1e9  # The wrong Jacobian keeps the steps short.
run = lambda size: immopt.marquardt(fun, 1, [0, 1e-300, 1e-300, size], damping=("threshold", 1e-30, 0.5))
""",
    "batch": """
t = np.linspace(0, 4, 50)
y = np.exp(-t) + 0.01 * np.cos(9 * t)
model = lambda t, a, k: a * np.exp(-k * t)
run = lambda size: immopt.fit_many(model, t, np.broadcast_to(y, (min(size, 2 * 10**7), 50)))
""",
}


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("kind", ENDLESS)
def test_ctrl_c_ends_a_long_compiled_run(kind):
    script = f"""
import signal, immopt, numba, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)
{ENDLESS[kind]}
run(10)
print("running", flush=True)
try:
    run(10**15)
except KeyboardInterrupt:
    print("interrupted")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(0.7)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            process.kill()


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads /proc")
@pytest.mark.slow
def test_memory_stays_flat():
    script = """
import gc, weakref, immopt, numba, numpy as np
def resident():
    gc.collect()
    return int(open("/proc/self/statm").read().split()[1]) * 4096
def make(k):
    return lambda x: (x - k, np.eye(2))
def solves(count, compiled=numba.njit(make(1.0))):
    for k in range(count // 2):
        immopt.marquardt(make(k % 3), [5, 5])
        immopt.marquardt(compiled, [5, 5])
solves(2000)
before = resident()
solves(100_000)
print(resident() - before)
references = []
for k in range(6):
    closure = numba.njit(make(k))
    immopt.marquardt(closure, [9, 9])
    references.append(weakref.ref(closure))
del closure
immopt.base.calls._WRAPPERS.clear()  # As 64 newer functions would.
gc.collect(), gc.collect()
print(sum(reference() is not None for reference in references))
"""
    growth, closures_alive = map(int, python("-c", script).split())
    assert growth < 2**20 and closures_alive == 0
