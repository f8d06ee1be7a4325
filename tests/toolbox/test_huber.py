"""linhuber by its optimality conditions, and the rest of Huber estimation."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog
from support import rosenbrockv

from immopt import ImmoptWarning, huberobj, linhuber


def random_problem(seed):
    random = np.random.default_rng(seed)
    m, n = random.integers(1, 40), random.integers(1, 8)
    A, b = random.normal(size=(m, n)), random.standard_t(2, m)
    if seed % 3 == 1:  # Ties, repeated rows, and residuals exactly on the edge of the band.
        A, b = A.round(), b.round()
    if seed % 5 == 1:
        A[:, -1] = A[:, 0] * random.integers(2)
    if seed % 7 == 1:
        A *= 10.0 ** random.integers(-4, 5, n)
    gamma, htype = random.choice([1e-6, 1e-2, 0.5, 1, 100]), random.integers(3)
    mu = random.choice([0, 0, 0.3])
    L = random.normal(size=(random.integers(1, n + 1), n)) if seed % 2 else np.eye(n)
    c = random.choice([0, 0.5, 5]) * random.normal(size=n) * abs(A).max(axis=0)
    return A, b, c, L, gamma, mu, htype, random.normal(size=n) if seed % 4 == 0 else None


def band(gamma, htype):
    return -np.inf if htype == 2 else -gamma, 0 if htype == 1 else gamma


def is_bounded(A, c, L, mu, htype):
    """By duality: c must be Aᵀu + Lᵀv for a u within the range of φ′."""
    M = np.hstack([A.T, L.T * (mu > 0)])
    unit = np.maximum(abs(M).max(axis=1), 1e-300)
    limits = [band(1, htype)] * len(A) + [(None, None)] * len(L)
    return linprog(np.zeros(M.shape[1]), A_eq=M / unit[:, None], b_eq=c / unit, bounds=limits).status == 0


def stationarity(A, b, c, L, gamma, mu, x, pull):
    """The largest entry of the gradient, over what the allowance τ in each residual and rounding explain."""
    gradient = c + mu * L.T @ (L @ x) - A.T @ pull / gamma
    tau = 2.0**-52 * max(100 * abs(b).max(), 10 * abs(A).sum(axis=1).max() * abs(x).max())
    explained = abs(A).sum(axis=0) * tau / gamma + 1e-12 * (mu * abs(L.T @ L).sum(axis=0) * (1 + abs(x).max()) + abs(c))
    return (abs(gradient) / (explained + 1e-300)).max()


@pytest.mark.parametrize("seeds", np.arange(600).reshape(6, -1).tolist(), ids=lambda seeds: str(seeds[0]))
def test_optimality(seeds):
    for seed in seeds:
        A, b, c, L, gamma, mu, htype, init = random_problem(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            x, info = linhuber(A, b, c, L, [gamma, mu, htype], init)
        if not is_bounded(A, c, L, mu, htype):
            assert info.pf[0] == -np.inf and "unbounded" in str(caught[0].message), seed
            continue
        assert info.success and not caught, seed
        r = b - A @ x
        pull = np.clip(r, *band(gamma, htype))
        assert stationarity(A, b, c, L, gamma, mu, x, pull) < 1, seed
        f = pull @ (r - pull / 2) / gamma + mu * np.sum((L @ x) ** 2) / 2 + c @ x
        assert info.pf[0] == pytest.approx(f, rel=1e-7, abs=1e-7), seed


@pytest.fixture
def line():
    random = np.random.default_rng(0)
    A = random.normal(size=(300, 4))
    return A, A @ [1, 2, 3, 4] + 0.1 * random.standard_t(2, 300)


def test_the_factor_belongs_to_the_active_set(line):
    A, b = line
    info = linhuber(A, b, None, None, [0.2, 3]).info
    active = A[info.S.A][:, info.p]
    assert info.R.T @ info.R == pytest.approx(active.T @ active + 0.2 * 3 * np.eye(4))
    assert np.array_equal(info.R, np.triu(info.R))


def test_warm_starts_and_history(line):
    X, info, perf = linhuber(*line, None, None, 0.01, nargout=3)
    assert X.shape == (4, info.pf[2] + 1) and (np.diff(perf.f) <= 1e-12).all() and perf.nA[-1] == info.S.L[0]
    assert X[:, 0] == pytest.approx(np.linalg.lstsq(*line, rcond=None)[0])
    for init in (info, X[:, -1]):
        x, again = linhuber(*line, None, None, 0.01, init)
        assert x == pytest.approx(X[:, -1]) and again.pf[2] <= 1 < info.pf[2]


def test_an_ill_conditioned_polynomial_keeps_its_accuracy():
    A, truth = np.vander(np.linspace(0, 1, 60), 10), np.ones(10)
    assert linhuber(A, A @ truth, None, None, 1e-3, np.zeros(10)).x == pytest.approx(truth, abs=1e-7)


def test_unbounded():
    with pytest.warns(ImmoptWarning, match="unbounded"):
        assert linhuber([1, 1], [0, 1], 3, None, 0.1).info.pf[0] == -np.inf


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"par": 1e-15}, "gamma must be at least"),
        ({"par": [1, -1]}, "mu must not be negative"),
        ({"par": None}, "par must be"),
        ({"b": [1, 2]}, "b has 2 entries"),
        ({"b": [1, np.nan, 2]}, r"b\[1\] is nan"),
        ({"c": [1]}, "c has 1 entries"),
        ({"L": np.eye(3)}, "L has 3 columns"),
        ({"init": [1, 2, 3]}, "init has 3 entries"),
    ],
)
def test_linhuber_refuses(change, cause):
    with pytest.raises(ValueError, match=cause):
        linhuber(**{"A": np.eye(3, 2), "b": [1, 2, 3], "c": None, "L": None, "par": 1} | change)


def test_huberobj_types_and_errors():
    def fun(x):
        return np.array([-3, -0.5, 0.5, 3]) + x

    values = [huberobj(fun, 0, 1, htype) for htype in (0, 1, 2)]
    assert [value.f for value in values] == [5.25, 2.625, 7.25]
    assert [value.S.L.tolist() for value in values] == [[2, 2], [1, 1], [3, 1]]
    with pytest.raises(ValueError, match="gamma must be at least"):
        huberobj(fun, 0, 1e-16)
    with pytest.raises(ValueError, match="complex"):
        huberobj(lambda x: x * 1j, 1, 1)
    with pytest.raises(TypeError, match="r alone"):
        huberobj(fun, 0, 1, nargout=5)
    assert huberobj(rosenbrockv, [1, 1], 1, nargout=5).g.tolist() == [0, 0]
