"""One contract, over every solver that calls a user's function."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import immopt

pytestmark = [
    pytest.mark.filterwarnings("ignore::immopt.ImmoptWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]


class Outcome(NamedTuple):
    x: Any
    success: bool
    f: Any = None  # As reported, where the solver reports ½‖r‖².
    evaluations: Any = None


def scalar(r, J):
    return r @ r / 2, J.T @ r, J.T @ J


def toolbox(name, reports_f=True, **more):
    def run(fun, x0, maxeval):
        result = getattr(immopt, name)(fun, x0, {"maxeval": maxeval} | more)
        return Outcome(result.x, result.info.success, result.info[0] if reports_f else None, result.info.evaluations)

    return run


def levmarq(jacobian):
    def run(fun, x0, maxeval):
        with warnings.catch_warnings(record=True, action="always") as caught:
            x, resnorm, _ = immopt.levmarq(
                lambda x, t, y: fun(x), x0, 0, 0, {"iterations": maxeval, "jacobian": jacobian}
            )
        return Outcome(x, not any(w.category is immopt.ImmoptWarning for w in caught), resnorm / 2)

    return run


def linesearch(fun, x0, maxeval):
    f, g = fun(np.array(x0, float))[:2]
    x, f, _, info = immopt.linesearch(fun, x0, f, g, -np.asarray(g), {"maxeval": maxeval})
    return Outcome(x, info.success, f, info.evaluations + 1)


def assert_solved(name, outcome, residuals, x0, error, tolerance):
    """`error` must vanish at the answer. A line search owes only a point downhill that meets Wolfe's conditions."""
    assert outcome.success
    if name != "linesearch":
        assert error(outcome.x) == pytest.approx(0, abs=tolerance)
        return
    f0, g0, _ = scalar(*residuals(np.array(x0)))
    f, g, _ = scalar(*residuals(outcome.x))
    step = (x0 - outcome.x) @ g0 / (g0 @ g0)
    assert step > 0 and outcome.x == pytest.approx(x0 - step * g0)
    assert f <= f0 - 1e-3 * step * (g0 @ g0) and g @ g0 <= 0.99 * (g0 @ g0)


def fit(fun, x0, maxeval):
    def model(t, *x):
        return fun(np.array(x))[0]

    y = np.zeros(np.size(model(0, *x0)))
    result = immopt.fit(model, y, y, x0, maxeval=maxeval)
    return Outcome(result.params, result.success, result.rss / 2, result.evaluations + 1)


# How to run each solver, and how it wants r and J.
LEAST_SQUARES = ("marquardt", "smarquardt", "dogleg", "tmarquardt", "gaussnewton", "lmarquardt")
SOLVERS = {name: (toolbox(name), lambda r, J: (r, J)) for name in LEAST_SQUARES} | {
    "nonlinsys": (toolbox("nonlinsys", False), lambda r, J: (r,)),
    "nonlinhuber": (toolbox("nonlinhuber", False), lambda r, J: (r, J)),
    "levmarq": (levmarq("off"), lambda r, J: (r,)),
    "levmarq-J": (levmarq("on"), lambda r, J: (r, J)),
    "dampnewton": (toolbox("dampnewton"), scalar),
    "ucminf": (toolbox("ucminf"), lambda r, J: scalar(r, J)[:2]),
    "linesearch": (linesearch, lambda r, J: scalar(r, J)[:2]),
    "fit": (fit, lambda r, J: (r,)),
}
every_solver = pytest.mark.parametrize("name", SOLVERS)


def curved(x):
    return np.array([3 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-6 * x[0], 3], [-1, 0]])


def solve(name, residuals=curved, x0=(-1.2, 1.0), maxeval=200, tamper=lambda outputs: outputs):
    """Run a solver, and check what must hold of every run."""
    run, form = SOLVERS[name]
    start, calls = np.array(x0), []

    def fun(x):
        assert len(calls) < 50_000, "it hangs"
        assert x.dtype == float and x.shape == start.shape
        calls.append((x.copy(), None))
        outputs = tamper(form(*residuals(x)))
        calls[-1] = calls[-1][0], outputs
        return outputs

    outcome = run(fun, start, maxeval)
    assert np.array_equal(start, x0)
    assert outcome.evaluations in (None, len(calls))
    if outcome.success:
        there = [np.asarray(outputs[0]) for x, outputs in calls if np.array_equal(x, outcome.x)]
        values = [float(v) if v.ndim == 0 else np.sum(v**2) / 2 for v in there if np.isrealobj(v)]
        assert np.isfinite(outcome.x).all() and any(np.isrealobj(v) and np.isfinite(v).all() for v in there)
        if outcome.f is not None:
            assert np.isfinite(outcome.f)
            assert any(outcome.f == pytest.approx(value, rel=1e-9, abs=1e-300) for value in values)
    return outcome


class Boom(Exception):
    pass


def _raise(value):
    raise Boom


HARMS = {
    "nan": lambda value: value * np.nan,
    "infinity": lambda value: value + np.inf,
    "huge": lambda value: value * 0 + 1e300,
    "complex": lambda value: value + 1j,
    "shape": lambda value: np.ones((2, 3, 2)),
    "longer": lambda value: np.concatenate([np.atleast_1d(value)] * 3),
    "shorter": lambda value: np.atleast_1d(value)[:-1],
    "raise": _raise,
}


@every_solver
@given(
    harms=st.dictionaries(st.integers(1, 14), st.tuples(st.sampled_from(sorted(HARMS)), st.integers(0, 2)), min_size=1)
)
def test_hostile_functions(name, harms):
    count, met = 0, []

    def tamper(outputs):
        nonlocal count
        count += 1
        if count not in harms or (count == 1 and name in ("fit", "linesearch")):
            return outputs
        harm, which = harms[count]
        met.append(harm)
        return tuple(HARMS[harm](value) if k == which % len(outputs) else value for k, value in enumerate(outputs))

    try:
        solve(name, tamper=tamper)
    except Boom:
        assert met[-1] == "raise"
    except ValueError as error:  # Those that have no stop code for it say what is wrong.
        assert any(text in str(error) for text in ("levmarq cannot start", "gamma must be", "the model"))
    else:
        assert "raise" not in met or name == "fit"  # It also probes beside its path, where a failure is no error.


def linear(A, b):
    A = np.array(A, float)
    return lambda x: (A @ x - b, A)


@every_solver
def test_converges(name):
    for maxeval in (1000, math.inf):
        outcome = solve(name, maxeval=maxeval)
        assert_solved(name, outcome, curved, (-1.2, 1.0), lambda x: x - 1, 1e-2)


@every_solver
def test_one_unknown(name):
    def cube(x):
        return x**3 - 8, np.diag(3 * x**2)

    assert_solved(name, solve(name, cube, [1.0]), cube, [1.0], lambda x: x - 2, 1e-3)


@every_solver
def test_fewer_residuals_than_unknowns(name):
    if name == "fit":
        with pytest.raises(ValueError, match="fewer points"):
            solve(name, linear([[1, 2]], 3))
        return
    outcome = solve(name, linear([[1, 2]], 3))
    if name == "nonlinsys":
        assert not outcome.success
    else:
        assert_solved(name, outcome, linear([[1, 2]], 3), (-1.2, 1.0), lambda x: x @ [1, 2] - 3, 1e-3)


@every_solver
def test_rank_deficient_and_zero_jacobians(name):
    twice = linear([[1, 2], [2, 4]], [3, 6])
    assert_solved(name, solve(name, twice), twice, (-1.2, 1.0), lambda x: x @ [1, 2] - 3, 1e-3)
    assert solve(name, linear(np.zeros((2, 2)), 1)).x.tolist() == [-1.2, 1]


@every_solver
def test_a_start_at_the_solution(name):
    outcome = solve(name, x0=[1.0, 1.0])
    assert outcome.x.tolist() == [1, 1] and outcome.success == (name != "linesearch")


@every_solver
def test_maxeval_of_one(name):
    outcome = solve(name, maxeval=1)
    assert not outcome.success and (outcome.evaluations or 0) <= 6


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - {"linesearch"}))
def test_empty_input(name):
    try:
        assert not solve(name, lambda x: (x, np.eye(0)), []).success
    except ValueError as error:
        assert "empty" in str(error)


@every_solver
@pytest.mark.parametrize("unit", [1e-150, 1e150])
@pytest.mark.parametrize("of_x", [False, True])
def test_extreme_sizes_end_honestly(name, unit, of_x):
    def scaled(x):
        r, J = curved(x / unit if of_x else x)
        return (r, J / unit) if of_x else (r * unit, J * unit)

    outcome = solve(name, scaled, np.array([-1.2, 1]) * (unit if of_x else 1), math.inf)
    assert np.isfinite(outcome.x).all()
    if name in ("tmarquardt", "fit"):
        assert outcome.x / (unit if of_x else 1) == pytest.approx([1, 1])


@every_solver
def test_nested_and_threaded_solves_give_the_serial_result(name):
    def nested(x):
        assert np.array_equal(solve(name, x0=[2.0, 2.0], maxeval=5).x, inner)
        return curved(x)

    def alone(k):
        run, form = SOLVERS[name]
        return run(lambda x: form(*curved(x)), np.array([-1.2, k / 4]), 200).x

    inner = solve(name, x0=[2.0, 2.0], maxeval=5).x
    assert np.array_equal(solve(name, nested).x, solve(name).x)
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(alone, range(8))), list(map(alone, range(8))))


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - {"linesearch", "fit"}))
def test_a_size_that_cannot_fit_is_refused(name):
    outputs = (1.0, np.ones(2_000_000), np.eye(1)) if name in ("ucminf", "dampnewton") else (np.ones(3), np.eye(1))
    with pytest.raises(MemoryError, match=r"n = 2,000,000.*needs [\d,.]+ GiB"):
        SOLVERS[name][0](lambda x: outputs, np.ones(2_000_000), 10)


def test_functions_without_a_callback_leave_their_inputs_alone():
    table = immopt.load("synthetic_efit2")[::-1].copy()
    A, x, z = np.vander(table[:, 0], 3), np.linspace(0, 1, 4), np.array([3.0, 9.0])
    arrays = [table, A, x, z]
    before = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    assert immopt.splinefit(table, x).fail == immopt.mexpfit(table, z, 1).info.fail == 0
    assert immopt.linhuber(A, table[:, 1], None, None, 0.1, x[:3]).info.success
    assert all(map(np.array_equal, arrays, before))


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_functions_without_a_callback_at_extreme_sizes(unit):
    table = immopt.load("synthetic_efit2")
    (t, y), knots = table.T, [0, 0.3, 1]
    assert immopt.splinefit(table * [1, unit], knots).c / unit == pytest.approx(immopt.splinefit(table, knots).c)
    A = np.vander(t, 3)
    expected = immopt.linhuber(A, y, None, None, 0.01).x
    assert immopt.linhuber(A, y * unit, None, None, 0.01 * unit).x / unit == pytest.approx(expected)
    assert immopt.linhuber(A * unit, y, None, None, 0.01).x * unit == pytest.approx(expected)
    assert np.isfinite(immopt.mexpfit(table * [1, unit], [9, 3], 1).z).all()
