"""Splines against SciPy and dense least squares, and mexpfit's rarer paths."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import null_space

from immopt import ImmoptWarning, load, mexpfit, splinedif, splinefit, splineval


def dense_fit(tyw, x, D):
    """c, sdy and sdc by the null space method."""
    basis = BSpline(np.pad(np.array(x, float), 3, mode="edge"), np.eye(len(x) + 2), 3)
    left, right = (np.array([basis(end, d) for d in range(3)]) for end in (x[0], x[-1]))
    if np.ndim(D) == 0:
        C, d = (left - right, np.zeros(3)) if D == 1 else (np.array([left[2], right[2]]), np.zeros(2))
    else:
        C, d = np.array([D[0][:3] @ left, D[1][:3] @ right]), np.array([D[0][3], D[1][3]])
    offset, Z = np.linalg.lstsq(C, d * C.any(axis=1), rcond=None)[0], null_space(C)
    t, y, w = tyw.T
    A = w[:, None] * basis(t)
    inverse = Z @ np.linalg.pinv(A @ Z)
    c = offset + inverse @ (w * y - A @ offset)
    sdy = np.linalg.norm(A @ c - w * y) / np.sqrt(t.size - Z.shape[1])
    return c, sdy, sdy * np.linalg.norm(inverse, axis=1)


@pytest.fixture
def tyw():
    random = np.random.default_rng(1)
    t = random.uniform(0, 6, 900)
    return np.column_stack([t, np.sin(t * np.pi / 3) + random.normal(0, 0.1, t.size), random.uniform(0.5, 2, t.size)])


@pytest.mark.parametrize("D", [[[0] * 4] * 2, 0, 1, [[1, 2, 3, 4], [0, 1, 0, -1]], [[0, 0, 0, 9], [1, 0, 0, 2]]])
@pytest.mark.parametrize(
    "x",
    [
        [0, 6],
        [0, 2, 6],
        [0, 1, 4, 6],
        [0, 1, 2, 4, 6],
        [0, 1, 2, 2, 3, 4, 4, 4, 6],
        [0, 3, 3, 3, 3, 6],
        np.linspace(0, 6, 40),
    ],
)
def test_against_dense_least_squares(tyw, x, D):
    S, (c, sdy, sdc) = splinefit(tyw, x, D), dense_fit(tyw, x, D)
    assert S.c == pytest.approx(c, abs=1e-9) and S.sdy == pytest.approx(sdy) and S.sdc == pytest.approx(sdc, abs=1e-10)
    t = np.linspace(0, 6, 98)
    for d in range(4):
        assert splinedif(S, t, d) == pytest.approx(S.to_bspline()(t, d), abs=1e-8)


@pytest.mark.parametrize(("D", "kind"), [(0, "natural"), (1, "periodic"), ([[0, 1, 0, 0]] * 2, "clamped")])
def test_interpolation(D, kind):
    t, y = np.array([0, 0.5, 2, 3, 4.5, 6]), np.array([1, 3, -1, 0, 2, 1.0])
    count = 5 if kind == "periodic" else 6
    S, grid = splinefit(np.column_stack([t, y])[:count], t, D), np.linspace(0, 6, 50)
    assert S(grid) == pytest.approx(CubicSpline(t, y, bc_type=kind)(grid)) and S.sdy == 0


def test_evaluation(tyw):
    S = pickle.loads(pickle.dumps(splinefit(tyw, [0, 2, 4, 6])))
    for end, t in ((0, -1.5), (6, 8)):
        parabola = S(end) + S(end, 1) * (t - end) + S(end, 2) * (t - end) ** 2 / 2
        assert splineval(S, t) == splineval(t, S) == pytest.approx(parabola)
    assert splinedif(S, 2, 3) == pytest.approx(splinedif(S, 1.9, 3)) != splinedif(S, 2.1, 3)
    assert splineval(S, [[1], [2]]).shape == (2, 1) and splinedif(S, [1, 2], 4).tolist() == [0, 0]
    with pytest.raises(ValueError, match="6.5 is outside"):
        splinedif(S, [1, 6.5])


def test_weights_drop_rows_and_their_size_is_no_matter(tyw):
    x = np.linspace(0, 6, 9)
    expected = splinefit(tyw, x)
    assert splinefit(np.vstack([tyw, [[1, np.nan, w] for w in (0, -1, np.nan, np.inf)]]), x).c == pytest.approx(
        expected.c
    )
    for unit in (1e-150, 1e-20, 1e150):
        assert splinefit(tyw * [1, 1, unit], x).c == pytest.approx(expected.c)
    tyw[0] = 3.1, 5, 1e14
    assert splinefit(tyw, x)(3.1) == pytest.approx(5, abs=1e-12)


ROWS = np.column_stack([np.linspace(0, 4, 9), np.arange(9.0)])


@pytest.mark.parametrize(
    ("args", "fail"),
    [
        ((ROWS, [0]), 1),
        ((ROWS, [0, 4j]), 1),
        ((ROWS[:, 0], [0, 3, 2]), 2),
        (([[1, 1, 1], [9, 1, 0]], [0, 4], [1, 2]), 3),
        ((ROWS[:, :1], [1, 2]), 4),
        ((ROWS.T, [0, 4]), 4),
        ((ROWS * [1, np.nan], [0, 4]), 4),
        ((ROWS[:3], [0, 4]), 5),
        ((np.empty((0, 2)), [0, 4]), 5),
        ((ROWS, [0, 0, 4]), 6),
        ((ROWS, [0, 4, 5]), 6),
        ((ROWS[[1, 1, 2, 3, 3]], [0, 4]), 6),
        ((ROWS[:3], [0, 4], [1, 2]), 7),
    ],
)
def test_fail_codes(args, fail):
    with pytest.warns(ImmoptWarning, match=f"fail = {fail}"):
        S = splinefit(*args)
    assert S.fail == fail
    with pytest.raises(ValueError, match=f"failed with code {fail}"):
        S(1)


@pytest.mark.parametrize(
    ("rows", "z0", "opts", "cause"),
    [
        (ROWS, [1, -1], None, "positive"),
        (ROWS, [1, 1j], None, "complex"),
        (ROWS[:4], [1, 2], 1, "4 for 5 parameters"),
        (ROWS, [1, 1], None, "Rank deficient system"),
        (ROWS * [1, -1], 1, None, "2 points with y > 0"),
        (ROWS.T, 1, None, "shape"),
        (ROWS * [1, np.nan], [1, 2], None, "is nan"),
    ],
)
@pytest.mark.parametrize("nargout", [3, 4])
def test_mexpfit_failures(rows, z0, opts, cause, nargout):
    with pytest.warns(ImmoptWarning, match=cause):
        result = mexpfit(rows, z0, opts, nargout=nargout)
    assert result.info.fail == 1 and cause in result.info.msg and len(result) == nargout


def coefficients(data, z, const):
    basis = np.exp(-np.outer(data[:, 0], [*z, 0] if const else z))
    return np.linalg.lstsq(basis, data[:, 1], rcond=None)[0]


def test_mexpfit_stalls_and_returns_the_c_of_its_z():
    data = load("synthetic_optic")
    z, c, info = mexpfit(data, [2, 0.1], [1, 0, 1e-300, 1e-300, 1000])
    assert info.msg == "Iterations stopped by stalling" and info.fail == 0
    assert c == pytest.approx(coefficients(data, z, True))
    rejections = 0
    for maxeval in range(2, 8):
        z, c, info = mexpfit(data, [30, 8], [1, 1e-9, 0, 0, maxeval])
        rejections += info.its[1] - 1 - info.its[0]
        assert c == pytest.approx(coefficients(data, z, True), rel=1e-7)
    assert rejections


def test_mexpfit_rank_failure_in_mid_run():
    t = np.linspace(1, 2, 20)
    data = np.column_stack([t, np.eye(20)[0] + 1])  # The best rate is infinite.
    with pytest.warns(ImmoptWarning, match="Rank deficient"):
        Z, c, info, _ = mexpfit(data, 5, [1, 0, 1e-300, 0, 1000], nargout=4)
    z = Z[0, -1]
    assert info.fail == 1 and info.its[0] > 0
    assert c * [np.exp(-z), 1] == pytest.approx(coefficients(data - [1, 0], [z], True))


def test_mexpfit_says_when_it_takes_the_shortcut():
    t = np.arange(6.0)
    z, c, info = mexpfit(np.column_stack([t, 3 * np.exp(-0.7 * t)]), 1)
    assert [*z, *c] == pytest.approx([0.7, 3]) and "shortcut" in info.msg and info.its.tolist() == [0, 1]
