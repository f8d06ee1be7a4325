"""MATLAB's solvers: their arguments, outputs and flags, and that a positive flag means a solution."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, rosen, rosen_der, rosen_hess
from support import opaque
from test_problems import SIZES

from immopt import (
    fminsearch,
    fminunc,
    fsolve,
    load,
    lsqcurvefit,
    lsqnonlin,
    optimoptions,
    optimset,
    uctpget,
    uctpval,
)

T, Y = load("decay").T
both_ways = pytest.mark.parametrize("hide", [lambda fun: fun, opaque], ids=["traced", "called"])


def decay(x, t, y):
    e = np.exp(-x[1] * t)
    return y - x[0] * e, np.column_stack([-e, x[0] * t * e])


def banana(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


@both_ways
@pytest.mark.parametrize(
    "options",
    [
        None,
        optimoptions("lsqnonlin", "Jacobian", "on", "Algorithm", "levenberg-marquardt", "StepTolerance", 1e-9),
        optimset("LevenbergMarquardt", "on", "largescale", "off", "MaxFunEval", 900),
        optimset(LevenbergMarquardt="off", Jacobian="on", DerivativeCheck="on"),
        SimpleNamespace(TolX=1e-9, Display="iter"),
    ],
)
def test_all_outputs_of_lsqnonlin(hide, options):
    x, resnorm, residual, flag, output, multipliers, J = lsqnonlin(
        hide(decay), [10, 1], [], [], options, T, Y, nargout=7
    )
    assert resnorm == pytest.approx(0.0959098958) and flag == 1
    assert_allclose(residual, decay(x, T, Y)[0], atol=1e-14)
    assert_allclose(J, decay(x, T, Y)[1], 1e-7)
    assert 0 < output.iterations < output.funcCount and output.firstorderopt < 1e-6
    assert not multipliers.lower.any() and not multipliers.upper.any()


def test_the_old_switch_chooses_the_method():
    for switch, name in (("on", "lmarquardt"), ("off", "gaussnewton")):
        found = lsqnonlin(banana, [-1.2, 1], None, None, optimset("LevenbergMarquardt", switch), nargout=5)
        assert name in found.output.algorithm and found.x == pytest.approx([1, 1])


@both_ways
def test_bounds(hide):
    found = lsqnonlin(hide(banana), [3, 1], None, [0.5, np.inf], nargout=6)
    assert found.x == pytest.approx([0.5, 0.25]) and found.lambda_.upper == pytest.approx([0.5, 0], abs=1e-6)
    assert lsqnonlin(hide(banana), [0, 0], [2, -9], [2, 9]).x == pytest.approx([2, 4])
    root = lsqnonlin(hide(lambda x: [np.sqrt(x[0]) + 1, x[1] - 1]), [1, 3], 0, nargout=4)
    assert root.x == pytest.approx([0, 1]) and root.exitflag == 1
    empty = lsqnonlin(banana, [1, 2], [1, 1], [0, 3], nargout=4)
    assert empty.exitflag == -2 and empty.x.tolist() == [1, 2] and not np.size(empty.resnorm)


@both_ways
def test_matrices_and_fewer_equations_than_unknowns(hide):
    A = np.array([[1.0, 2], [3, 4]])
    x, F, flag, _, J = fsolve(hide(lambda X: X @ X @ X - A), np.ones((2, 2)), nargout=5)
    assert flag == 1 and F.shape == (2, 2) and x @ x @ x == pytest.approx(A)
    assert J == pytest.approx(np.kron((x @ x).T, np.eye(2)) + np.kron(x.T, x) + np.kron(np.eye(2), x @ x), rel=1e-6)
    x, _, flag = fsolve(hide(lambda x: x @ x - 1), [1, 2, 3], nargout=3)
    assert flag == 1 and x @ x == pytest.approx(1)


@both_ways
def test_lsqcurvefit(hide):
    found = lsqcurvefit(
        hide(lambda x, t, c: x[0] * np.exp(-x[1] * t) + c), [10, 1], list(T), Y, [], [], [], 0, nargout=3
    )
    assert_allclose(found.residual, -decay(found.x, T, Y)[0], atol=1e-12)
    assert found.resnorm == pytest.approx(0.0959098958)
    problem = {
        "objective": lambda x, t: decay(x, t, 0),
        "x0": [-10, 1],
        "xdata": T,
        "ydata": Y,
        "solver": "lsqcurvefit",
    }
    assert lsqcurvefit(problem | {"options": optimset(Jacobian="on")}).resnorm == pytest.approx(found.resnorm)


@pytest.mark.parametrize("number", range(1, 22))
def test_a_positive_flag_is_a_minimum(number):
    par, x0, *_ = uctpget(number, *SIZES.get(number, ()))
    par.pt = 0

    def r(x):
        return uctpval(x, par, nargout=1)

    x, resnorm, _, flag = lsqnonlin(r, x0, nargout=4)
    assert flag > 0 and 2 * least_squares(r, x).cost >= (1 - 1e-6) * resnorm - 1e-12
    x, f, flag = fminunc(lambda x: r(x) @ r(x), x0, nargout=3)
    assert flag <= 0 or 2 * least_squares(r, x).cost >= (1 - 1e-3) * f - 1e-6


def test_flags_of_failure():
    assert fsolve(lambda x: x**2 + 1, 1, nargout=3).exitflag == -2
    assert fsolve(lambda x: 1e-9 * (x**2 + 1), 1, nargout=3).exitflag == -2
    assert fminunc(lambda x: x[0] - x[1] ** 2, [0, 1], nargout=3).exitflag == -3
    assert fminunc(lambda x: (rosen(x), -rosen_der(x)), [-1.2, 1], optimset(GradObj="on"), nargout=3).exitflag == -2
    assert lsqnonlin(lambda x: [1 + 1 / x[0], 1 + 2 / x[0]], [1], nargout=4).exitflag <= 0


@both_ways
def test_fminunc(hide):
    x, f, flag, output, g, H = fminunc(hide(lambda x, a: a * np.sum(rosen(x))), [-1.2, 1], [], 2, nargout=6)
    assert x == pytest.approx([1, 1], abs=1e-5) and flag > 0 and f < 1e-10 and output.algorithm == "quasi-newton"
    assert abs(g).max() < 1e-5 and H == pytest.approx(2 * rosen_hess(x), rel=1e-4)
    assert fminunc(hide(lambda x: np.cos(x[0])), 0).fval == pytest.approx(-1)
    assert fminunc(hide(lambda x: 480 * x[0] - 60 * np.log(x[0])), 0.6).x == pytest.approx([0.125])
    options = optimoptions(fminunc, Algorithm="trust-region", SpecifyObjectiveGradient=True, HessianFcn="objective")
    assert fminunc(lambda x: (rosen(x), rosen_der(x), rosen_hess(x)), [-1.2, 1], options).x == pytest.approx([1, 1])


def test_fminsearch_takes_matlabs_steps_on_its_own_example():
    x, f, flag, output = fminsearch(rosen, [-1.2, 1], nargout=4)
    assert flag == 1 and f == pytest.approx(8.1777e-10, rel=1e-4) and (output.iterations, output.funcCount) == (85, 159)


def solvers(options):
    yield lsqnonlin(banana, [-1.2, 1], [], [], options, nargout=5)
    yield lsqnonlin(banana, [-1.2, 1], [], [], optimset(options, "LevenbergMarquardt", "on"), nargout=5)
    yield fsolve(banana, [-1.2, 1], options, nargout=4)
    yield fminunc(rosen, [-1.2, 1], options, nargout=4)
    yield fminsearch(rosen, [-1.2, 1], options, nargout=4)


def test_limits_and_output_functions(capsys):
    for found in solvers(optimset(MaxIter=3, Display="off")):
        assert found.exitflag == 0 and found.output.iterations == 3
    for found in solvers(optimset(MaxFunEvals=8, Display="none")):
        assert found.exitflag == 0 and found.output.funcCount < 25
    assert not capsys.readouterr().out
    states = []

    def watch(x, values, state):
        states.append(state)
        return values.iteration == 2

    for found in solvers(optimset(OutputFcn=watch)):
        assert found.exitflag == -1 and states == ["init", "iter", "iter", "iter", "done"]
        states.clear()
    assert capsys.readouterr().out.count("Stopped by the output function") == 5


def test_the_count_is_that_of_the_calls():
    calls = []
    for solver, fun in ((lsqnonlin, banana), (fsolve, banana), (fminunc, rosen), (fminsearch, rosen)):
        calls.clear()
        found = solver(lambda x, fun=fun: calls.append(1) or fun(x), [-1.2, 1], nargout=4 + (solver is lsqnonlin))
        assert found.output.funcCount == len(calls)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: optimset("Tol", 1), "could be TolX or"),
        (lambda: optimset("Speed", 1), "no option 'Speed'"),
        (lambda: optimset("TolX"), "has no value"),
        (lambda: optimset(MaxIter="many"), "MaxIter must be a number"),
        (lambda: optimset(PlotFcns=print), "PlotFcns is not supported"),
        (lambda: optimoptions("fmincon"), "must be one of"),
        (lambda: optimoptions("fminunc", Algorithm="levenberg-marquardt"), "Algorithm must be one of quasi-newton"),
        (lambda: lsqnonlin(banana, [0, 0], optimset(TolX=1)), "options come after lb and ub"),
        (lambda: lsqnonlin(banana, [0, 0], [0, 0, 0]), "lb must have a number for each of 2"),
        (lambda: lsqnonlin(banana, [0, 0], [], [], [[1, 1]], [1]), "constraints other than bounds"),
        (lambda: lsqnonlin(banana, [0, 0], [], [], optimset(Jacobian="on")), "must return the tuple"),
        (lambda: lsqnonlin(lambda x: [np.inf], [0]), "not finite at the start"),
        (lambda: lsqcurvefit(lambda x, t: x[0] * t, [1], T, Y[:3]), "and ydata"),
        (lambda: fminunc("name", [0]), "pass the function itself"),
        (lambda: fminunc(banana, [0, 0]), "must return one number"),
        (lambda: fsolve(lambda x: (x, 2 * np.eye(1)), [1], optimset(Jacobian="on", CheckGradients=True)), "given as 2"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
