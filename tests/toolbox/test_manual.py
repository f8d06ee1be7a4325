"""The worked examples of the toolbox's manual, to their printed digits."""

import math

import numpy as np
import pytest
from support import assert_prints, conics, rosenbrock, rosenbrockv, shared, twoexp

import immopt

X0 = [-1.2, 1]


@pytest.fixture
def efit2():
    return immopt.load(shared("immoptibox", "efit2.dat"))


def test_1_1_4_minimizers():
    X, info, perf = immopt.dampnewton(rosenbrock, X0, [], 10, 0, nargout=3)
    assert_prints(X[:, -1], "0.99998987 0.99997934")
    assert_prints(info, "5.95e-11 7.11e-05 1.38e-03 1.50e-06 21 31 1")
    assert (perf.mu[1:] / perf.mu[:-1] > 2).sum() == 4
    x, info = immopt.ucminf(rosenbrock, X0, [], [], 10, 0)
    assert_prints(x, "1.00000032 1.00000063")
    assert_prints(info, "5.25e-14 1.42e-06 9.32e-06 34 38 1")


def test_1_1_4_line_searches():
    f, g, _ = rosenbrock(np.array(X0))
    x, fn, _, info = immopt.linesearch(rosenbrock, X0, f, g, -g, [], 10, 0)
    assert_prints([*x, fn, *info], "-0.8761675820 1.1321764971 8.4033 3.00e-03 -6.11e-01 4")
    exact = immopt.immoptset("linesearch", "choice", 0)
    x, fn, _, info = immopt.linesearch(rosenbrock, X0, f, g, -g, exact, 10, 0)
    assert_prints([*x, fn, *info], "-1.0219187641 1.0726862187 2.0843 1.65e-03 -3.92e-02 6")


def test_1_2_4_least_squares():
    x, info = immopt.dogleg(rosenbrockv, X0, [], 10, 1e6)
    assert_prints([*x, *info], "1.0000000000 1.0000000000 1.00e+06 0.0000000000 6.02e-03 2.16e-01 16 21 1")
    x, info = immopt.marquardt(rosenbrockv, X0, [], 10, 1e6)
    assert_prints([*x, *info], "0.9999992008 0.9999983957 1.00e+06 5.87e-07 1.17e-04 2.55e-06 13 16 1")
    X, info, _, B = immopt.smarquardt(rosenbrockv, X0, [], [], 10, 1e6, nargout=4)
    assert_prints([*X[:, -1], *info], "0.9999998944 0.9999997841 1.00e+06 8.16e-07 2.20e-05 1.79e-06 18 50 1")
    assert_prints(B, "-19.969 9.985 -1.000 0.000 0.000 0.000")


def test_2_1_4_spline():
    """The manual prints only a picture, so this checks the conditions that the example sets."""
    wild = immopt.load(shared("immoptibox", "wild.dat"))
    S = immopt.splinefit(wild, [-1, -0.25, 0, 0.2, 0.3, 0.4, 0.6, 1], [[0, 0, 1, 0], [0, 1, 0, 0.2]])
    assert immopt.splinedif(S, -1, 2) == pytest.approx(0, abs=1e-12)
    assert immopt.splinedif(S, 1) == pytest.approx(0.2)
    assert abs(immopt.splineval(S, wild[:, 0]) - wild[:, 1]).max() < 0.1


def test_2_2_4_linhuber(efit2):
    t, y = efit2.T
    x, info = immopt.linhuber(np.column_stack([np.exp(np.outer(t, [-10, -5])), np.ones(40)]), y, [], [], 0.015)
    assert_prints([*x, *info.pf], "-0.99897 0.99901 0.20001 0.28914 0.00000 2 2")
    assert (info.S.N + 1).tolist() == [7, 22, 37] and info.S.L.tolist() == [37, 3]
    assert (info.p + 1).tolist() == [3, 2, 1]


def test_2_2_4_nonlinhuber(efit2):
    x0 = [10, 5, -1, 1, 0.2]
    x, S, info = immopt.nonlinhuber(twoexp, x0, 1.5e-2, efit2)
    assert_prints(x, "10.15384 4.89230 -0.95188 0.95307 0.19885")
    assert_prints(info, "0.289 1.05e-05 8.70e-04 2.61e-07 8 9 1")  # The manual misprints the 8 as 9.
    assert (S.N + 1).tolist() == [7, 22, 37]
    x, S, info = immopt.nonlinhuber(twoexp, x0, 1e-5, efit2)
    assert_prints(x, "9.86634 5.06794 -1.01994 1.02529 0.20106")
    assert_prints(info, "0.451 2.86e-06 2.45e-05 1.11e-06 12 18 1")
    assert (S.A + 1).tolist() == [4, 8, 11, 18, 33]
    with pytest.raises(ValueError, match=r"gamma must be at least 6\.12e-14"):
        immopt.nonlinhuber(twoexp, x0, 1e-15, efit2)


def test_2_3_2_mexpfit(efit2):
    w = np.ones(40)
    w[[6, 21, 36]] = 0
    z, c, info = immopt.mexpfit(np.column_stack([efit2, w]), [5, 3], 1)
    assert_prints([*z, *c], "10.013 4.8556 -0.94005 0.94466 0.19990")
    assert_prints([info.fail, *info.vals, *info.its], "0 8.42e-04 9.80e-07 1.28e-01 5 6")
    assert info.msg == "Iterations stopped by a small gradient"


def test_3_1_2_nonlinsys():
    x, info = immopt.nonlinsys(conics, [1, 1])
    assert_prints([*x, *info], "1.8974 1.5492 3.9703e-07 1.8401e-05 2.2481 7 14 1")
    other, info = immopt.dogleg(lambda x: (conics(x), np.array([[8, 18], [32, -18]]) * x), [1, 1])
    assert other == pytest.approx(x, rel=1e-8) and info.evaluations == 7


def test_3_2_3_immoptset():
    defaults = {"tau": 1e-3, "tolg": 1e-4, "tolx": 1e-8, "maxeval": 100}
    assert dict(immopt.immoptset(immopt.marquardt)) == dict(immopt.immoptset("marquardt")) == defaults
    assert dict(immopt.immoptset("Marquardt", "Tau", 1e-6)) == defaults | {"tau": 1e-6}
    with pytest.raises(ValueError, match="not prepared for marquart"):
        immopt.immoptset("marquart", 1e-6, "tau")
    with pytest.raises(ValueError, match="The value 1e-06 is not assigned to an option"):
        immopt.immoptset(immopt.marquardt, 1e-6, "tau")


def test_3_2_3_checkgrad():
    def fun(x, sign):
        e = math.exp(-(x[0] ** 2))  # NumPy's rounding varies with its version, and differences magnify that.
        f = e * math.cos(x[1])
        return f, [-2 * x[0] * f, sign * e * math.sin(x[1])]

    right, wrong = (immopt.checkgrad(fun, [1, 2], 1e-6, sign) for sign in (-1, 1))
    assert_prints([right.maxJ, right.err[0]], "0.33451 -1.5308e-007")
    # The last digits of this one turn on how the platform rounds exp: one unit in f's last place, over h/2.
    assert right.err[1] == pytest.approx(7.6485e-8, abs=1.01 * np.spacing(0.153) / 5e-7)
    assert right.index[:2].tolist() == [[0, 0], [0, 0]] and abs(right.err[2]) < 1e-9
    assert_prints(wrong.err, "-0.66902 -0.66902 -0.66902")
    assert wrong.index.tolist() == [[0, 1]] * 3
    assert "seems correct" in repr(right) and "seems wrong: entry [1]" in repr(wrong)


def test_3_3_3_test_problem():
    par, x0, tau = immopt.uctpget(4, 2, 2, nargout=3)
    info = immopt.marquardt(immopt.uctpval, x0, [tau, 1e-6, 1e-12, 100], par).info
    # The manual prints the six entries of version 1.x, whose 23 counts every step tried.
    assert_prints([*info[:4], info.evaluations - 1, info.stop], "4.91e-16 1.43e-08 9.47e-06 1.23e-06 23 1")
    par.pt = 1
    info = immopt.ucminf(immopt.uctpval, x0, [1, 1e-6, 1e-12, 100], [], par).info
    assert_prints(info, "1.45e-17 6.38e-08 6.99e-07 35 39 1")
