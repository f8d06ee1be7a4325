"""The figures of the papers behind the methods that the toolbox lacks."""

import numpy as np
import published
import pytest
from published import COLUMNS, MORE_LIMITS, MORE_TABLE, REPORT_RUNS, TABLE_3_3
from support import needs_jit, rosenbrockv

import immopt
from immopt import ImmoptWarning, gaussnewton, levmarq, lmarquardt, marquardt, tmarquardt, uctpget, uctpval


def test_table_3_3():
    totals = [sum(published.damping_run(row, *column).evaluations for row in TABLE_3_3) for column in COLUMNS]
    for total, printed, tolerance in zip(totals, (833, 719, 1166, 910), (0.08, 0.05, 0.08, 0.05), strict=True):
        assert total == pytest.approx(printed, rel=tolerance)
    assert totals[1] < totals[0] and totals[3] < totals[2]
    assert np.sum([row.evaluations for row in TABLE_3_3], axis=0).tolist() == [833, 719, 1166, 910]


def test_figures_2_1_and_2_3():
    assert [published.figure_run(rule).info.evaluations for rule in ("threshold", "smooth")] == [75, 63]


@pytest.mark.parametrize("solver", [marquardt, immopt.smarquardt])
def test_every_damping_parameter_counts(solver):
    def history(damping):
        return tuple(solver(rosenbrockv, [-1.2, 1], [1], damping=damping, nargout=3).perf.mu)

    rules = ["smooth", {"beta": 3}, {"gamma": 2}, {"p": 5}, "threshold", {"rho1": 0.6}, {"rho2": 0.9}]
    rules += [{"rule": "threshold", "beta": 3}, ("threshold", 0.25, 0.75, 2, 2)]
    assert len(set(map(history, rules))) == len(rules)
    assert history(("smooth", 2, 3, 3)) == history("smooth")


@pytest.mark.parametrize("damping", ["fast", ("smooth", 1), {"p": 2}, {"rho1": 0.9}, {"p": 3, "rho1": 0.1}, 3])
def test_bad_damping(damping):
    with pytest.raises(ValueError, match="damping"):
        marquardt(rosenbrockv, [0, 0], damping=damping)


@pytest.mark.parametrize("start", range(3))
@pytest.mark.parametrize("pno", MORE_TABLE)
def test_more_table(pno, start):
    info = published.more_run(pno, 10**start, "adaptive")
    last_digit = {5: 1e-10, 9: 1e-7, 8: 1e-6 if start else 1e-7, 14: 1e-4}[pno]  # As printed, cut off or rounded.
    assert info.success and (2 * info.f) ** 0.5 == pytest.approx(MORE_LIMITS[pno][start], abs=last_digit)
    assert info.evaluations <= 1.25 * MORE_TABLE[pno]["adaptive"][start]


@needs_jit  # The interpreter adds in another order, which changes the count of a run of 229 evaluations.
def test_23_of_mores_36_cells_reproduce():
    cells = [
        published.more_cell(pno, 10**k, scaling) == count
        for pno, scalings in MORE_TABLE.items()
        for scaling, counts in scalings.items()
        for k, count in enumerate(counts)
    ]
    assert len(cells) == 36 and sum(cells) >= 23


@pytest.mark.parametrize(
    ("pno", "factor"), [(5, 1), (5, 10), (5, 100), (9, 1), (9, 10), (8, 1), (8, 10), (8, 100), (14, 10)]
)
def test_tmarquardt_does_not_depend_on_units(pno, factor):
    par, x0 = uctpget(pno, 20 if pno == 14 else None, nargout=2)
    units = np.array([1e-3, 7e4, 0.3, 1e6])[: x0.size]

    def scaled(z):
        r, J = uctpval(z * units, par)
        return r, J * units

    assert (
        tmarquardt(scaled, factor * x0 / units).info.evaluations
        == published.more_run(pno, factor, "adaptive").evaluations
    )


def test_tmarquardt_steps_back_from_bad_values():
    def fun(x):
        return np.emath.log(x) + 5, 1 / x

    x, info = tmarquardt(fun, 10)
    assert info.success and x == pytest.approx(np.exp(-5))
    with pytest.warns(ImmoptWarning, match="r is not a real vector"):
        assert tmarquardt(lambda x: (x if x[0] >= 1 else np.nan, 1), 2).info.stop == -2


@pytest.mark.parametrize(("tolg", "iterations", "evaluations"), [(1e-6, 1093, 2507), (1e-12, 1198, 2748)])
@pytest.mark.parametrize("solver", [gaussnewton, lmarquardt])
def test_line_search_methods_beat_table_3_4(solver, tolg, iterations, evaluations):
    totals = np.zeros(2)
    for row in TABLE_3_3:
        par, x0 = uctpget(row.pno, row.m, row.n, nargout=2)
        info = solver(uctpval, x0, [0, tolg, 1e-12, 2000], par).info
        totals += info[4:6]
        # A crude gradient leaves f this far up: the paper's own crude run of Watson's problem does too.
        assert info.success and published.at_minimum(row, info.f - (1e-7 if tolg == 1e-6 else 0)), row
    assert totals[0] < iterations and totals[1] < evaluations


def test_gaussnewton_falls_back_for_good():
    par, x0 = uctpget(2, 8, 8, nargout=2)
    assert gaussnewton(uctpval, x0, None, par).info.lambda_ > 0  # Rank 1.
    never, soon = (gaussnewton(rosenbrockv, [-1.2, 1], threshold=value, nargout=3).perf for value in (0, 0.5))
    assert not never.lambda_.any() and soon.lambda_[0] == 0 and soon.lambda_[1:].all()
    assert immopt.immoptset(lmarquardt, lambda_=2)["lambda"] == lmarquardt(rosenbrockv, [1, 1], 2).info[3] == 2


@pytest.mark.parametrize(("x0", "points", "x", "resnorm"), REPORT_RUNS)
def test_levmarq_report(x0, points, x, resnorm):
    for linear in ("on", "off"):
        assert published.report_run(x0, jacobian="on", linear=linear).history.x.shape == (2, points)
    run = published.report_run(x0)
    assert run.x == pytest.approx(x, rel=2e-7) and run.resnorm == pytest.approx(resnorm, abs=1e-13)
    assert run.resnorm == pytest.approx(run.residual @ run.residual)


def test_levmarq_iterates_of_the_report():
    X, norms = published.report_run((10, -3)).history
    printed = [(10, -3), (10.0114295314519, -2.93484468069003), *[(10.1122197350378, -2.35382625001741)] * 2]
    printed += [(10.2123602293748, -1.74036469181168), (10.4438448835844, -0.934195675709846)]
    assert X[:, :6].T == pytest.approx(np.array(printed), abs=1e-5)
    assert norms[:3] == pytest.approx([6.71906975680455, 6.90249107511453, 8.50580517396821], rel=1e-5)


def test_levmarq_drops_the_faults_of_its_listing(capsys):
    A, calls = np.array([[1.0, 5], [0, 1]]), []

    def square(x, t, y):
        calls.append(tuple(x))
        return A @ x - y, A

    assert levmarq(square, [0, 0], None, [6, 1], ["Jacobian", "on"]).x == pytest.approx([1, 1], abs=1e-5)
    assert len(set(calls)) == len(calls)
    assert levmarq(lambda x, t, y: x - y, 1e9, None, 2e9, {"tolerance": 1e-3}).x == pytest.approx(2e9)
    with pytest.warns(ImmoptWarning, match="limit on iterations"):
        levmarq(square, [0, 0], None, [6, 1], {"iterations": 2, "display": "iter"})
    assert len(capsys.readouterr().out.splitlines()) == 4
    for options in ({"dampingFactor": 0}, {"tolerance": -1}, ["linear"], {"linear": "maybe"}, {"speed": 1}):
        with pytest.raises(ValueError, match="levmarq"):
            levmarq(square, [0, 0], None, [6, 1], options)
    with pytest.raises(ValueError, match=r"r\[0\] is nan"):
        levmarq(square, [0, 0], None, [np.nan, 1])
