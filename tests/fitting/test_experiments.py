"""Ties, limits, priors, joint fits and the answers of a batch agree with the same problems written out for SciPy."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import least_squares
from support import decay, opaque, peak

from immopt import ImmoptWarning, compare, fit, fit_many, odeint, plot
from immopt.cli import main

T = np.linspace(0, 8, 60)
NOISE = np.random.default_rng(0).standard_normal((40, T.size))
Y = decay(T, 5, 0.7, 1) + 0.1 * NOISE[0]
CURVES = decay(T, np.linspace(2, 6, 40)[:, None], 0.7, 1) + 0.1 * NOISE


def written_out(residuals, start, absolute=False):
    """The solution and its covariance."""
    found = least_squares(residuals, start, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    variance = 1 if absolute else 2 * found.cost / (found.fun.size - found.x.size)
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


def doublet(t, a1, c1, a2, c2, w):
    return peak(t, a1, c1, w, 0) + peak(t, a2, c2, w, 0)


def absorbed(t, a, ka, ke):
    return a * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)


def rise(t, b, k):
    return b * (1 - np.exp(-k * t))


DOUBLET = doublet(T, 3, 3, 2, 4.2, 0.4) + 0.1 * NOISE[0]


def test_ties(wrap):
    ties = {"c2": lambda c1: c1 + 1.2, "a2": lambda a1, w: a1**2 * w / 2}
    result = pickle.loads(pickle.dumps(fit(wrap(doublet), T, DOUBLET, fixed=ties)))
    same = fit(lambda t, a1, c1, w: doublet(t, a1, c1, a1**2 * w / 2, c1 + 1.2, w), T, DOUBLET, [3, 3, 0.4])
    x, cov = written_out(
        lambda p: doublet(T, p[0], p[1], p[0] ** 2 * p[2] / 2, p[1] + 1.2, p[2]) - DOUBLET, [3, 3, 0.4]
    )
    slopes = np.array([[1, 0, 0], [0, 1, 0], [x[0] * x[2], 0, x[0] ** 2 / 2], [0, 1, 0], [0, 0, 1]])
    assert result.params[[0, 1, 4]] == pytest.approx(x) and result["c2"] == result["c1"] + 1.2
    assert result.cov == pytest.approx(slopes @ cov @ slopes.T, rel=1e-4) and result.dof == 57
    assert result.tied == ("a2", "c2") and not result.fixed and (result.untraced is None) == (wrap is not opaque)
    assert result.profile("c2").interval == pytest.approx(same.profile("c1").interval + 1.2, abs=1e-6)
    assert np.ptp(result.profile("a2").interval) == pytest.approx(4 * result.errors["a2"], rel=0.02)
    assert np.array(result.confidence_band([3, 4])) == pytest.approx(np.array(same.confidence_band([3, 4])))
    assert result.derive(lambda c1, c2: c2 - c1).stderr < 1e-8
    assert result.bootstrap(300, seed=0).stderr == pytest.approx(result.stderr, rel=0.2)
    many = fit_many(wrap(doublet), T, [DOUBLET, DOUBLET], fixed=ties)
    assert many.params[1] == pytest.approx(result.params) and many.cov[1] == pytest.approx(result.cov, rel=1e-4)


def test_fractions_that_sum_to_one_can_end_on_a_bound():
    def mixture(t, f1, f2, f3):
        return f1 * np.exp(-t) + f2 * np.exp(-t / 5) + f3

    y = mixture(T, 0.6, 0.5, -0.1) + 0.01 * NOISE[0]
    result = fit(mixture, T, y, fixed={"f3": lambda f1, f2: 1 - f1 - f2}, bounds=(0, 1))
    same = fit(lambda t, f1: mixture(t, f1, 1 - f1, 0), T, y)
    assert (
        result.success
        and result.on_bounds == ("f3",)
        and result.params == pytest.approx([same["f1"], 1 - same["f1"], 0])
    )


def test_limits_that_depend_on_others():
    seen = []

    def watched(t, a, ka, ke):
        seen.append(ka >= ke)
        return absorbed(t, a, ka, ke)

    y = absorbed(T, 5, 2, 0.3) + 0.02 * NOISE[0]
    free = fit(absorbed, T, y, [5, 2, 0.3])
    for model in (absorbed, watched):
        result = fit(model, T, y, bounds={"ka": ("ke", None)})
        assert result.params == pytest.approx(free.params) and result.cov == pytest.approx(free.cov, rel=1e-4)
        assert result.confidence_intervals(method="profile") == pytest.approx(
            free.confidence_intervals(method="profile"), rel=1e-5
        )
    assert all(seen) and not result.on_bounds
    pressed = fit(doublet, T, DOUBLET, bounds={"a2": (0, lambda a1: a1 / 2)})
    tied = fit(doublet, T, DOUBLET, fixed={"a2": lambda a1: a1 / 2})
    assert pressed.on_bounds == ("a2",) and pressed.params == pytest.approx(tied.params, rel=1e-6)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fixed": {"a": lambda k: k, "k": lambda c: c, "c": lambda a: a}, "p0": [1, 1, 1]}, "nothing to fit"),
        ({"fixed": {"a": lambda k: k, "k": lambda a: a}}, "circle.*(a -> k -> a|k -> a -> k)"),
        ({"fixed": {"a": lambda z: z}}, "the tie of a takes 'z'"),
        ({"bounds": {"a": ("k", None)}, "p0": [1, 2, 0]}, "breaks a limit"),
        ({"priors": {"c": (1, 0)}}, "positive standard deviation"),
        ({"priors": {"c": (1, 1)}, "fixed": {"c": 0}}, "cannot have a prior"),
        ({"priors": {"c": (1, 1)}, "huber": 1}, "huber cannot be combined with priors"),
        ({"sigma": "each"}, "needs a list of data sets"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        fit(decay, T, Y, **keywords)


def test_a_prior_with_known_noise_is_one_more_residual(wrap):
    result = fit(wrap(decay), T, Y, None, 0.1, True, priors={"c": (0.9, 0.02)})
    x, cov = written_out(lambda p: np.r_[(decay(T, *p) - Y) / 0.1, (p[2] - 0.9) / 0.02], [5, 1, 1], True)
    assert result.params == pytest.approx(x) and result.cov == pytest.approx(cov, rel=1e-5) and result.dof == 58
    held = fit(decay, T, Y, None, 0.1, True, priors={"c": (0.9, 0.02)}, fixed={"k": result.profile("k").interval[1]})
    assert held.rss - result.rss == pytest.approx(3.841459, rel=1e-5)
    assert result.bootstrap(500, seed=0).stderr == pytest.approx(result.stderr, rel=0.2)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_prior_with_unknown_noise(unit):
    def with_prior(width):
        return fit(decay, T, unit * Y, priors={"k": (0.75, width)})

    for result, limit in (
        (with_prior(1e3), fit(decay, T, unit * Y)),
        (with_prior(1e-7), fit(decay, T, unit * Y, fixed={"k": 0.75})),
    ):
        assert result.params == pytest.approx(limit.params) and result.stderr[::2] == pytest.approx(
            limit.stderr[::2], rel=1e-4
        )
    result = with_prior(0.01)
    noise = np.sqrt((result.residuals**2).sum() / 57.5) / unit
    x, cov = written_out(lambda p: np.r_[(decay(T, *p) - Y) / noise, (p[1] - 0.75) / 0.01], [5, 1, 1], True)
    assert result["k"] == pytest.approx(x[1], rel=1e-3) and result.errors["k"] == pytest.approx(
        cov[1, 1] ** 0.5, rel=0.01
    )
    batch = fit_many(decay, T, np.tile(unit * Y, (40, 1)), priors={"k": (0.75, 0.01)})
    assert batch.params[7] == pytest.approx(result.params) and batch.cov[7] == pytest.approx(result.cov, rel=1e-3)


def test_a_prior_determines_what_the_data_cannot_and_serves_a_tied_parameter():
    result = fit(lambda t, a, b, k, c: decay(t, a * b, k, c), T, Y, priors={"b": (2, 0.1)})
    assert result["b"] == pytest.approx(2) and result.errors["b"] == pytest.approx(0.1)
    tied = fit(
        lambda t, a, k, c, tau: decay(t, a, k, c),
        T,
        Y,
        None,
        0.1,
        True,
        fixed={"tau": lambda k: 1 / k},
        priors={"tau": (1.3, 0.02)},
    )
    x, _ = written_out(lambda p: np.r_[(decay(T, *p) - Y) / 0.1, (1 / p[1] - 1.3) / 0.02], [5, 1, 1])
    assert tied.params[:3] == pytest.approx(x)


def test_values_that_differ_by_curve():
    levels = np.linspace(0.9, 1.1, 40)
    for keywords, own in (
        ({"fixed": {"c": levels}}, {"fixed": {"c": levels[9]}}),
        ({"priors": {"c": (levels, 0.01)}}, {"priors": {"c": (levels[9], 0.01)}}),
    ):
        batch, one = fit_many(decay, T, CURVES, **keywords), fit(decay, T, CURVES[9], **own)
        assert batch.params[9] == pytest.approx(one.params) and batch.stderr[9] == pytest.approx(one.stderr, rel=1e-4)
        assert batch.dof[9] == one.dof and batch.curve(9).cov == pytest.approx(batch.cov[9], rel=1e-3)
    batch = fit_many(decay, T, CURVES[:3], fixed={"c": levels[:3]}, shared="k")
    x, cov = written_out(lambda p: (decay(T, p[:3, None], p[3], levels[:3, None]) - CURVES[:3]).ravel(), [2, 2, 2, 1])
    assert batch.params[1] == pytest.approx([x[1], x[3], levels[1]]) and batch.stderr[1] == pytest.approx(
        [*np.sqrt(cov.diagonal()[1::2]), 0], rel=1e-4
    )


def test_a_prior_on_a_shared_parameter_counts_once():
    batch = fit_many(decay, T, CURVES[:3], None, 0.1, True, shared="k", priors={"k": (0.75, 0.01), "c": (1, 0.02)})

    def residuals(p):
        return np.r_[
            (decay(T, p[:3, None], p[3], p[4:, None]) - CURVES[:3]).ravel() / 0.1,
            (p[3] - 0.75) / 0.01,
            (p[4:] - 1) / 0.02,
        ]

    x, cov = written_out(residuals, [2, 2, 2, 1, 1, 1, 1], True)
    assert batch.params[0] == pytest.approx(x[[0, 3, 4]]) and batch.pooled_dof == 180 + 4 - 7
    assert batch.cov[0] == pytest.approx(cov[np.ix_([0, 3, 4], [0, 3, 4])], rel=1e-4)
    assert batch.curve(0).cov == pytest.approx(batch.cov[0], rel=1e-4)


OTHER_T = np.linspace(0, 5, 25)
OTHER = 1e4 * (rise(OTHER_T, 3, 0.7) + 0.02 * NOISE[1, :25])


def test_a_joint_fit(wrap):
    result = pickle.loads(pickle.dumps(fit([wrap(decay), rise], [T, OTHER_T], [Y, OTHER], sigma=[0.1, 200])))
    x, cov = written_out(
        lambda p: np.r_[(decay(T, *p[:3]) - Y) / 0.1, (rise(OTHER_T, p[3], p[1]) - OTHER) / 200], [5, 1, 1, 3e4]
    )
    assert result.names == ("a", "k", "c", "b") and (result.untraced is None) == (wrap is not opaque)
    assert result.params == pytest.approx(x) and result.cov == pytest.approx(cov, rel=1e-4)
    assert result.residuals[1] == pytest.approx(OTHER - result.predict()[1]) and "Set 1: 25 points" in repr(result)
    assert result.predict([[1, 2], [3]])[1] == pytest.approx(rise(3, x[3], x[1]))
    assert np.ptp(result.confidence_band(50.0)[1]) == pytest.approx(np.ptp(result.confidence_intervals()[3]))
    assert len(result.plot().axes) == 4 and result.sets[1].inverse(1e4).stderr > 0 and result.to_dict()["points"] == 85
    assert result.sets[0].profile("k").interval == pytest.approx(result.confidence_intervals()[1], rel=1e-3)


def test_a_noise_for_each_set_does_not_depend_on_their_units():
    result, small = (fit([decay, rise], [T, OTHER_T], [Y, unit * OTHER], sigma="each") for unit in (1, 1e-9))
    assert small["k"] == pytest.approx(result["k"]) and small.errors["k"] == pytest.approx(result.errors["k"], rel=1e-5)
    levels = [sigma[0] for sigma in result.sigma]
    known = fit([decay, rise], [T, OTHER_T], [Y, OTHER], None, levels, True)
    assert levels == pytest.approx([0.1, 200], rel=0.25) and known.params == pytest.approx(result.params)
    assert known.cov == pytest.approx(result.cov, rel=1e-4) and known.log_likelihood == pytest.approx(
        result.log_likelihood, abs=0.1
    )
    assert result.confidence_intervals(method="profile") == pytest.approx(result.confidence_intervals(), rel=2e-3)
    assert result.bootstrap(300, seed=0).stderr == pytest.approx(result.stderr, rel=0.2)
    assert compare(fit([decay, rise], [T, OTHER_T], [Y, OTHER], sigma="each", fixed={"c": 0.9}), result).pvalue < 0.01


def test_observed_states_with_gaps():
    def model(t, k1, k2):
        return odeint(lambda y, t: [-k1 * y[0], 1e6 * k1 * y[0] - k2 * y[1]], [1, 0], t)

    y = model(T, 0.8, 0.3) + [0.01, 5e4] * NOISE[:2].T
    y[::3, 0] = y[5:20, 1] = np.nan
    result = fit(model, T, y, sigma="each", nan_policy="omit")
    assert result.untraced is None and (abs(result.params - [0.8, 0.3]) < 3 * result.stderr).all()
    assert np.unique(result.sigma) == pytest.approx([0.01, 5e4], rel=0.25) and "a trend" not in repr(result)
    assert len(result.plot().axes[0].lines) == 4


@pytest.mark.parametrize(
    "keywords", [{}, {"huber": "auto"}, {"sigma": np.abs}, {"sigma": 0.1, "sigma_t": 0.02}, {"noise": "poisson"}]
)
def test_a_batch_answers_what_a_fit_answers(wrap, keywords):
    curves = np.round(20 * CURVES).reshape(4, 10, -1)
    curves[0, 0] = np.nan
    with pytest.warns(ImmoptWarning, match="1 of 40"):
        batch = pickle.loads(pickle.dumps(fit_many(wrap(decay), T, curves, [80, 1, 20], **keywords)))
    one = fit(decay, T, curves[2, 3], [80, 1, 20], **keywords)
    for ask in (
        lambda r: r.cov,
        lambda r: r.aic,
        lambda r: r.chi2_pvalue,
        lambda r: r.confidence_intervals(0.9),
        lambda r: r.predict(),
        lambda r: r.predict([1, 20]),
        lambda r: r.derive(lambda a, k: a / k).interval[1],
        lambda r: r.derive(lambda a, k: max(a, k) * T[:3]).stderr,
    ):
        assert ask(batch)[2, 3] == pytest.approx(ask(one), rel=2e-3, nan_ok=True) and np.isnan(ask(batch)[0, 0]).all()
        assert ask(batch.curve((2, 3))) == pytest.approx(ask(one), rel=2e-3, nan_ok=True)
    with pytest.raises(ValueError, match="no fit"):
        batch.curve((0, 0))


@pytest.mark.parametrize("lazy", [False, True])
def test_shared_parameters_have_the_joint_covariance(lazy):
    batch = fit_many(decay, T, da.from_array(CURVES[:3], (2, -1)) if lazy else CURVES[:3], shared=["k", "c"])
    whole = fit(lambda t, a, k, c, a2, a3: decay(t, np.array([[a], [a2], [a3]]), k, c), T, CURVES[:3])
    assert batch.cov[0] == pytest.approx(whole.cov[:3, :3], rel=1e-4)
    assert batch.derive(lambda a, k: a / k).interval[0][0] == pytest.approx(
        whole.derive(lambda a, k: a / k).interval[0]
    )
    first = batch.curve(0)
    assert first.cov == pytest.approx(batch.cov[0], rel=1e-4) and first.rss == pytest.approx(float(batch.rss[0]))
    assert first.profile("a").interval == pytest.approx(whole.profile("a").interval, rel=1e-4)


def test_a_batch_keeps_its_labels_and_notices_changed_data():
    names = [f"well {k}" for k in range(40)]
    frame = fit_many(decay, T, pd.DataFrame(CURVES.T, columns=names), axis=0)
    assert list(frame.to_pandas().index) == names and frame.curve("well 3")["a"] == frame["a"][3]
    cube = xr.DataArray(CURVES.reshape(4, 10, -1).copy(), {"row": list("ABCD"), "dose": 0.5 * np.arange(10), "time": T})
    batch = fit_many(decay, cube.time, cube, axis="time")
    assert batch.to_xarray().sel(row="B", dose=1.0)["a"] == batch["a"][1, 2] == batch.to_pandas().loc[("B", 1.0), "a"]
    assert len(batch.plot().axes[0].lines) == 80
    cube.values[:] = cube.values[::-1] * 2
    with pytest.raises(ValueError, match="no longer those"):
        batch.derive(lambda k: 1 / k)


def test_lists_of_curves_keep_a_sigma_for_each():
    ys, sigmas = list(CURVES[:5, :5]), [0.1, 0.2, 0.1, 0.9, 0.1]
    batch = fit_many(rise, [T[:5] + 1] * 5, ys, [1, 1], sigmas, True, fixed="k")
    assert batch.stderr[3] == pytest.approx(fit(rise, T[:5] + 1, ys[3], [1, 1], 0.9, True, fixed="k").stderr)
    ragged = fit_many(decay, [T, T[:40]], [Y, Y[:40]])
    assert (
        ragged.predict()[1, :40] == pytest.approx(ragged.curve(1).predict())
        and np.isnan(ragged.predict()[1, 40:]).all()
    )


def test_shared_fits_keep_curves_that_still_tell_something():
    random, t = np.random.default_rng(0), [np.linspace(0, 10, 10), np.linspace(0, 10, 20)]
    ys = [decay(t[0], 80, 5, 20) + 2 * random.random(10), decay(t[1], 70, 5, 20) + 5 * random.random(20)]
    with pytest.warns(ImmoptWarning):
        assert fit_many(decay, t, ys, shared="c")["c"][1] == pytest.approx(22.172, abs=0.01)
    t = np.linspace(0, 10, 64)
    counts = fit_many(
        decay,
        t,
        random.poisson(decay(t, 20, 1, 0), (20, 64)),
        [20, 1, 0.1],
        noise="poisson",
        shared="k",
    )
    assert counts.success.all() and abs(counts["k"][0] - 1) < 3 * counts.stderr[0, 1]


def test_compare_refuses_batches_of_other_data():
    smaller = fit_many(decay, T, CURVES[:3], sigma=1, shared="k")
    for keywords, t, name in (({"sigma_t": 0.05}, T, "sigma_t"), ({}, T**1.1, "t")):
        with pytest.raises(ValueError, match=f"differ in {name}"):
            compare(smaller, fit_many(decay, t, CURVES[:3], sigma=1, **keywords))


def test_contours_of_a_nearly_linear_model_are_its_ellipses():
    result = fit(decay, T, Y, None, 0.01, True)
    (path,) = plot.contours(result, "a", "k", [0.95]).axes[0].collections[0].get_paths()
    offsets = path.vertices[path.codes != path.CLOSEPOLY] - result.params[:2]
    assert np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(result.cov[:2, :2]), offsets) == pytest.approx(
        5.99, rel=0.03
    )


def test_the_command_line(capsys):
    np.savetxt("y.txt", np.column_stack([T, Y]))
    words = ["--fix", "c=a/5", "--prior", "k=0.75+-0.01", "--bounds", "a=2*k:", "--csv"]
    assert main(["fit", "y.txt", "a*exp(-k*t) + c", *words]) == 0
    expected = fit(decay, T, Y, fixed={"c": lambda a: a / 5}, priors={"k": (0.75, 0.01)})
    assert list(map(float, capsys.readouterr().out.split("\n")[1].split(",")[1:7:2])) == pytest.approx(expected.params)
