"""The calling conventions, and the stop codes of the solvers."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from support import conics, rosenbrock, rosenbrockv

import immopt
from immopt import ImmoptWarning, dampnewton, dogleg, linesearch, marquardt, nonlinsys, smarquardt, ucminf

X0 = np.array([-1.2, 1.0])


def same(a, b):
    return np.array_equal(a.x, b.x) and np.array_equal(a.info, b.info)


def test_outputs_have_names_print_and_pickle():
    result = marquardt(rosenbrockv, X0, nargout=3)
    X, info, perf = pickle.loads(pickle.dumps(result))
    assert result.X is result.x is result[0] and X.shape == (2, info.iterations + 1) == (2, perf.mu.size)
    assert info.dtype == float and info[6] == info.stop == 1 and info.success
    assert "evaluations=16" in repr(result) and "small gradient" in str(info)
    assert type(info[:3]) is type(info * 2) is np.ndarray and type(info.sum()) is np.float64
    assert marquardt(rosenbrockv, X0, nargout=1).shape == (2,)
    with pytest.raises(ValueError, match="from 1 to 3"):
        marquardt(rosenbrockv, X0, nargout=4)
    with pytest.raises(AttributeError, match="f, ng, mu"):
        _ = perf.Delta


@pytest.mark.parametrize(
    "x0",
    [[-1, 2], (-1, 2), [[-1, 2]], [[-1], [2]], pd.Series([-1, 2], [7, 3]), np.array([-1, 0, 2.0])[::2]]
    + [np.array([-1, 2], dtype) for dtype in ("i1", "f4", ">f8", object)],
)
def test_forms_of_a_vector(x0):
    assert same(marquardt(rosenbrockv, x0), marquardt(rosenbrockv, np.array([-1.0, 2.0])))


@pytest.mark.parametrize(
    "opts",
    [
        1,
        [1],
        [1, 0, -1, np.nan],
        np.array([[1.0], [0]]),
        {"TAU": 1, "tolg": []},
        immopt.immoptset("marquardt", tau=1),
    ],
)
def test_forms_of_options(opts):
    assert same(marquardt(rosenbrockv, X0, opts), marquardt(rosenbrockv, X0, [1, 1e-4, 1e-8, 100]))
    assert not same(marquardt(rosenbrockv, X0, opts), marquardt(rosenbrockv, X0))


def test_unknown_and_surplus_options():
    with pytest.raises(ValueError, match="tau, tolg, tolx, maxeval"):
        marquardt(rosenbrockv, X0, {"tol": 1})
    with pytest.warns(ImmoptWarning, match="ignored") as caught:
        assert same(marquardt(rosenbrockv, X0, [0, 0, 0, 0, 7]), marquardt(rosenbrockv, X0))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "reshape",
    [
        lambda r, J: (r[:, None], np.asfortranarray(J)),
        lambda r, J: (r.tolist(), J.tolist(), "more"),
        lambda r, J: (r[None], scipy.sparse.csr_matrix(J)),
        lambda r, J: (r.astype(">f8"), np.repeat(J, 2, axis=1)[:, ::2]),
    ],
)
def test_forms_of_the_outputs(reshape):
    assert same(marquardt(lambda x: reshape(*rosenbrockv(x)), X0), marquardt(rosenbrockv, X0))


def test_a_function_may_keep_x_overwrite_it_and_reuse_its_buffers():
    r, J, kept = np.empty(3), np.empty((3, 2)), []

    def fun(x):
        r[:], J[:] = rosenbrockv(x)
        kept.append(x)
        x[:] = np.nan
        return r, J

    for solver in (marquardt, dogleg, smarquardt, immopt.tmarquardt, immopt.gaussnewton):
        assert same(solver(fun, X0), solver(rosenbrockv, X0))
    assert len({id(x) for x in kept}) == len(kept)


def test_nargout_reaches_a_function_that_wants_it():
    seen = set()

    def fun(x, scale, nargout=None):
        seen.add(nargout)
        return rosenbrock(x) if nargout > 1 else rosenbrockv(x)[0]

    for solver, wanted in ((smarquardt, 1), (ucminf, 2), (dampnewton, 3)):
        seen.clear()
        solver(functools.partial(fun, scale=1), X0)
        assert seen == {wanted}


def test_a_tuple_of_numbers_is_one_vector():
    assert same(nonlinsys(lambda x: tuple(conics(x)), [1, 1]), nonlinsys(conics, [1, 1]))


def test_mistakes_in_the_function_say_what_to_do():
    with pytest.raises(TypeError, match=r"\(r, J\).*smarquardt"):
        marquardt(conics, X0)
    with pytest.raises(TypeError, match="ucminf needs no Hessian"):
        dampnewton(lambda x: rosenbrock(x)[:2], X0)
    with pytest.raises(TypeError, match="function itself"):
        marquardt("rosenbrockv", X0)


def test_the_number_of_residuals_may_change():
    calls = []

    def fun(x):
        calls.append(1)
        r, J = rosenbrockv(x)
        extra = len(calls) % 5
        return np.append(r, np.zeros(extra)), np.vstack([J, np.zeros((extra, 2))])

    changing, steady = marquardt(fun, X0, nargout=3), marquardt(rosenbrockv, X0, nargout=3)
    assert changing.x == pytest.approx(steady.x) and changing.info.evaluations == len(calls) == 16


def test_a_long_history_is_whole():
    par, x0 = immopt.uctpget(10, nargout=2)
    X, info, perf = marquardt(immopt.uctpval, x0, [1, 0, 0, np.inf], par, nargout=3)
    assert X.shape[1] == info.iterations + 1 > 150
    assert perf.f == pytest.approx([np.sum(immopt.uctpval(x, par).f ** 2) / 2 for x in X.T], rel=1e-12)


I2 = np.eye(2)
FAILURES = [
    (marquardt, rosenbrockv, [1, np.nan], -1, r"x0\[1\] is nan"),
    (marquardt, rosenbrockv, [1, 1j], -1, "complex"),
    (marquardt, rosenbrockv, I2, -1, r"shape \(2, 2\)"),
    (marquardt, rosenbrockv, "ab", -1, "not numeric"),
    (marquardt, rosenbrockv, [], -1, "empty"),
    (marquardt, lambda x: ([1, np.inf], I2), X0, -2, r"r\[1\] is inf"),
    (marquardt, lambda x: (I2, I2), X0, -2, r"shape \(2, 2\)"),
    (marquardt, lambda x: (x, I2 * 1j), X0, -3, "J is complex"),
    (marquardt, lambda x: (x, [[1, np.nan], [0, 1]]), X0, -3, r"J\[0, 1\] is nan"),
    (marquardt, lambda x: (x, np.ones((2, 3))), X0, -4, r"shape \(2, 3\), not \(2, 2\)"),
    (marquardt, lambda x: (x, I2 * 1e200), X0, -5, "Overflow"),
    (dogleg, lambda x: (x * 1e200, I2 * 1e200), X0, -5, "Overflow"),
    (smarquardt, lambda x: x if x[0] == -1.2 else x * np.nan, X0, -6, "evaluation 2"),
    (functools.partial(smarquardt, B0=np.ones((3, 2))), conics, X0, -4, r"B0 has shape \(3, 2\)"),
    (nonlinsys, lambda x: x * np.nan, X0, -2, "is nan"),
    (nonlinsys, rosenbrockv, X0, -3, "length 3, not 2"),
    (functools.partial(nonlinsys, B0=np.eye(3)), conics, X0, -3, "B0"),
    (nonlinsys, lambda x: [1, 2], X0, -4, "saddle"),
    (nonlinsys, lambda x: x * 1e200, X0, -5, "Overflow"),
    (dampnewton, lambda x: (x, x, I2), X0, -2, "f must be a scalar"),
    (dampnewton, lambda x: (1, x, I2 * np.nan), X0, -3, r"H\[0, 0\]"),
    (dampnewton, lambda x: (1, x, np.eye(3)), X0, -4, r"shape \(3, 3\)"),
    (dampnewton, lambda x: (1, x, [[1, 1e-9], [0, 1]]), X0, -5, "not symmetric"),
    (ucminf, lambda x: (np.nan, x), X0, -2, "f is nan"),
    (ucminf, lambda x: (1, x * np.inf), X0, -3, r"g\[0\] is -inf"),
    (ucminf, lambda x: (1, [1, 2, 3]), X0, -4, "length 3, not 2"),
    (functools.partial(ucminf, D0=-I2), rosenbrock, X0, -6, "not positive definite"),
    (functools.partial(ucminf, D0=[[1, 0.5], [0, 1]]), rosenbrock, X0, -6, "D0.T"),
    (functools.partial(ucminf, D0=10), rosenbrock, X0, -6, "go after D0"),
    (immopt.nonlinhuber, lambda x: (x, I2 * np.nan), X0, -3, "is nan"),
    (immopt.nonlinhuber, rosenbrockv, [np.inf], -1, "is inf"),
]


@pytest.mark.parametrize("opts", [None, []])
@pytest.mark.parametrize(("solver", "fun", "x0", "stop", "cause"), FAILURES)
def test_negative_stop_codes(solver, fun, x0, stop, cause, opts):
    with pytest.warns(ImmoptWarning, match=cause):
        result = solver(fun, x0, opts, nargout=3)
    info = pickle.loads(pickle.dumps(result.info))
    assert len(result) == 3 and info.stop == stop and not info.success and np.isnan(info[0])
    assert info.message == result.info.message


def test_a_bad_value_returns_the_last_accepted_point():
    X = marquardt(rosenbrockv, X0, nargout=3).x
    with pytest.warns(ImmoptWarning):
        x, info = marquardt(lambda x: rosenbrockv(x, c=np.nan if x[0] > 0.5 else 0), X0)
    assert info.iterations > 1 and np.array_equal(x, X[:, info.iterations])


@pytest.mark.parametrize(
    ("x", "f", "g", "h", "stop"),
    [([np.nan], 1, 1, -1, -1), (1, 1j, 1, -1, -2), (1, 1, 1, np.nan, -3), (1, 1, [1, 1], -1, -4)],
)
def test_linesearch_checks_what_it_is_given(x, f, g, h, stop):
    with pytest.warns(ImmoptWarning):
        info = linesearch(rosenbrock, x, f, g, h).info
    assert info.tolist() == [stop, 1, 0] and info.stop == stop


class TestCorrected:
    """Accidents of the original that the port does not repeat."""

    def test_smarquardt_stops_on_maxeval(self):
        with pytest.warns(ImmoptWarning, match="would have gone on"):
            info = smarquardt(rosenbrockv, X0, {"maxeval": 10}).info
        assert info.stop == 3 and 10 < info.evaluations <= 12

    def test_dampnewton_history_without_a_step(self):
        X, info, perf = dampnewton(rosenbrock, [1, 1], nargout=3)
        assert X.shape == (2, 1) and perf.f.tolist() == [0] and info.stop == 1

    @pytest.mark.parametrize(("maxeval", "made"), [(1, 1), (4.5, 5)])
    def test_dampnewton_heeds_any_maxeval(self, maxeval, made):
        assert dampnewton(rosenbrock, X0, {"maxeval": maxeval}).info[5:].tolist() == [made, 3]

    def test_linesearch_without_choice_is_soft(self):
        f, g, _ = rosenbrock(X0)
        results = [linesearch(rosenbrock, X0, f, g, -g, opts).info.alpha for opts in ({"amax": 10}, None, [0])]
        assert results[0] == results[1] != results[2]

    def test_linesearch_history_of_an_expansion(self):
        result = linesearch(lambda x: (-x, -1), 0, 0, -1, 1, nargout=5)
        assert result.perf.alpha.tolist() == [1, 2, 4, 10] and result.info.alpha == 10

    def test_linesearch_keeps_a_code_met_in_refinement(self):
        with pytest.warns(ImmoptWarning, match="f is nan"):
            result = linesearch(lambda x: (x @ x if x[0] < -5 else np.nan, 2 * x), 1, 1, 2, -10)
        assert result.info[0] == -2 and result.info.evaluations == 2 and result.xn == 1

    def test_nonlinsys_heeds_its_options(self):
        assert nonlinsys(conics, [1, 1], {"maxeval": 3}).info[[3, 5]].tolist() == [2, 3]
        assert nonlinsys(conics, [1, 1], [0.01], nargout=3).perf[1, 0] == 0.01

    def test_nonlinhuber_with_default_gamma_at_a_root(self):
        x, S, info = immopt.nonlinhuber(rosenbrockv, [1, 1])
        assert x.tolist() == [1, 1] and info.stop == 1 and info.f == 0 and S.L.tolist() == [3, 0]


def test_ucminf_stop_0_and_a_search_that_is_not_downhill():
    assert ucminf(lambda x: (x @ x, -2 * x), [1, 1]).info.stop == 0
    assert linesearch(rosenbrock, X0, 1, [1, 0], [0, 1]).info.tolist() == [0, 1, 0]


@pytest.mark.parametrize("view", [np.s_[:3, :2], np.s_[::2, ::2], np.s_[2::-1, 1::-1], np.s_[3:, 2:]])
@pytest.mark.parametrize("order", "CF")
def test_bad_values_are_looked_for_in_a_strided_jacobian_and_nowhere_else(view, order):
    def fun(x, bad):
        r, J = rosenbrockv(x)
        room = np.full((6, 4), np.nan, order=order)
        room[view] = J
        room[view][2, 1] = bad
        return r, room[view]

    assert same(marquardt(fun, X0, None, 0), marquardt(rosenbrockv, X0))
    with pytest.warns(ImmoptWarning, match=r"J\[2, 1\] is inf"):
        marquardt(fun, X0, None, np.inf)


@pytest.mark.parametrize("n", [40, 1030])  # By loops, and by BLAS.
def test_ucminf_makes_the_bfgs_update(n):
    weights = np.geomspace(1, 10, n)
    X, _, _, D = ucminf(lambda x: (weights @ x**2 / 2, weights * x), np.ones(n), {"maxeval": 6}, nargout=4)
    expected = np.eye(n)
    for h in np.diff(X).T:
        V = np.eye(n) - np.outer(h, weights * h) / (weights @ h**2)
        expected = V @ expected @ V.T + np.outer(h, h) / (weights @ h**2)
    assert X.shape[1] > 2 and abs(D - expected).max() < 1e-12


def test_nonlinsys_can_spare_its_probes():
    def tridiagonal(x):
        return (3 - 2 * x) * x + 1 - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0]

    always, needed = (nonlinsys(tridiagonal, -np.ones(10), probes=probes) for probes in ("always", "needed"))
    assert needed.info.stop == 1 and needed.x == pytest.approx(always.x, abs=1e-6)
    assert needed.info.evaluations == 11 + needed.info.iterations < always.info.evaluations
    x, info = nonlinsys(lambda x: rosenbrockv(x)[0][:2], [-1.2, 1], probes="needed")  # Here some steps are poor.
    assert x == pytest.approx([1, 1], abs=1e-5) and info.evaluations > 3 + info.iterations
    with pytest.raises(ValueError, match="probes must be"):
        nonlinsys(conics, [1, 1], probes=False)


def test_nonlinsys_with_a_singular_jacobian():
    x, info = nonlinsys(lambda x: [x[0] + x[1] - 2, 2 * x[0] + 2 * x[1] - 4], [0, 0], None, [[1, 1], [2, 2]])
    assert info.stop == 1 and x.sum() == pytest.approx(2, abs=1e-6)
    assert abs(x[0] - x[1]) < 1e-3  # Of the line of roots, minimum-norm steps lead to the near one.
    x, info = nonlinsys(lambda x: [x[0], 10 * x[0] / (x[0] + 0.1) + 2 * x[1] ** 2], [3, 1])  # Powell's
    assert info.stop == 1 and abs(x).max() < 1e-2


@pytest.mark.parametrize("n", [5, 31, 32, 70])
def test_loops_and_lapack_solve_alike(n):
    random = np.random.default_rng(n)
    A, b = random.normal(size=(600, n)), random.normal(size=600)
    expected = np.linalg.lstsq(A, b, rcond=None)[0]
    for solver in (marquardt, dogleg, immopt.tmarquardt, immopt.gaussnewton):
        x = solver(lambda x: (A @ x - b, A), np.zeros(n), [0, 1e-10, 1e-12]).x
        assert x == pytest.approx(expected, abs=1e-9)
    X, _, _, D = ucminf(lambda x: (np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b)), np.zeros(n), [0, 1e-3], nargout=4)
    step = X[:, -1] - X[:, -2]
    assert X[:, -1] == pytest.approx(expected, abs=1e-5) and np.array_equal(D, D.T)
    assert D @ (A.T @ (A @ step)) == pytest.approx(step, abs=1e-6 * abs(step).max())  # The secant condition.


def test_scipy_adapters():
    minimize, rosen, gradient = scipy.optimize.minimize, scipy.optimize.rosen, scipy.optimize.rosen_der
    result = minimize(rosen, X0, jac=gradient, method=immopt.scipy_ucminf, tol=1e-9)
    direct = ucminf(lambda x: (rosen(x), gradient(x)), X0, {"tolg": 1e-9})
    assert isinstance(result, scipy.optimize.OptimizeResult) and np.array_equal(result.x, direct.x)
    assert result.nfev == direct.info.evaluations and np.array_equal(result.jac, gradient(result.x))
    both = lambda x, a: rosenbrock(x, a)[:2]  # noqa: E731
    result = minimize(both, X0, (3,), immopt.scipy_dampnewton, True, lambda x, a: rosenbrock(x, a)[2])
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)
    with pytest.raises(ValueError, match="bounds"):
        minimize(rosen, X0, jac=gradient, method=immopt.scipy_ucminf, bounds=[(0, 1)] * 2)
    assert minimize(rosen, X0, method=immopt.scipy_ucminf, tol=1e-9).x == pytest.approx(direct.x)
    with pytest.raises(TypeError, match="hess"):
        minimize(rosen, X0, jac=gradient, hess="2-point", method=immopt.scipy_dampnewton)
