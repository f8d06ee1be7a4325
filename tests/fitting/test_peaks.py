"""`fit_peaks`, the rule that counts terms, and fits that lose a parameter."""

import json
import pickle
import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.special import voigt_profile
from scipy.stats import exponnorm

import immopt
from immopt import ImmoptWarning, emg, fit, fit_many, fit_peaks, gaussian, lorentzian, pseudo_voigt, terms, voigt
from immopt.cli import main

T = np.linspace(0, 20, 400)
SHAPES = {
    "gaussian": (gaussian, (1.0,)),
    "lorentzian": (lorentzian, (1.0,)),
    "pseudo_voigt": (pseudo_voigt, (1.0, 0.4)),
    "voigt": (voigt, (0.3, 0.25)),
    "emg": (emg, (0.3, 0.6)),
}


def noise(seed, size=T.size):
    return np.random.default_rng(seed).normal(size=size)


def spectrum(shape="gaussian", seed=0):
    function, rest = SHAPES[shape]
    return function(T, 5, 6, *rest) + function(T, 2, 12, *rest) + 1 + 0.02 * T + 0.02 * noise(seed)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_has_its_area_and_the_table_measures_its_curve(shape):
    function, rest = SHAPES[shape]
    assert quad(function, -np.inf, np.inf, (3, 0, *rest))[0] == pytest.approx(3, rel=1e-6)
    result = fit_peaks(T, spectrum(shape), shape)
    table = result.peaks()
    assert len(table) == 2 and (abs(table["area"] - [5, 2]) < 4 * table["area_stderr"]).all()
    fine = np.linspace(0, 20, 200_001)
    for k, curve in enumerate(result.components(fine)):
        assert table["position"][k] == pytest.approx(fine[curve.argmax()], abs=1e-4)
        assert table["height"][k] == pytest.approx(curve.max())
        assert table["fwhm"][k] == pytest.approx(np.ptp(fine[curve >= curve.max() / 2]), abs=3e-4)


def test_shapes_agree_with_scipy():
    assert voigt(T, 2, 6, 0.3, 0.2) == pytest.approx(2 * voigt_profile(T - 6, 0.3, 0.2))
    for tau in (0.01, 0.3, 5):
        assert emg(T, 1, 6, 0.3, tau) == pytest.approx(exponnorm.pdf(T, tau / 0.3, 6, 0.3), abs=1e-10)


def test_t_may_fall_or_be_uneven():
    y = spectrum()
    expected = fit_peaks(T, y, "gaussian").peaks()
    falling = fit_peaks(T[::-1], y[::-1], "gaussian").peaks()
    assert falling.values == pytest.approx(expected.values, rel=1e-6)
    assert falling.errors == pytest.approx(expected.errors, rel=1e-3)
    kept = noise(1) > 0
    assert fit_peaks(T[kept], y[kept], "gaussian").peaks().values == pytest.approx(expected.values, rel=0.05)


def test_known_positions_a_common_width_dips_and_keywords():
    y = spectrum()
    result = fit_peaks(T, y, "gaussian", positions=[11.5, 6.4], common="width", bounds={"area2": (0, 1.5)})
    assert result.peaks()["position"] == pytest.approx([6, 12], abs=0.02)
    assert np.ptp(result.peaks()["fwhm"]) == 0 and result.on_bounds == ("area2",)
    assert len(fit_peaks(T, y, "gaussian", positions=[12], count=2).peaks()) == 2
    assert fit_peaks(T, 10 - y, "gaussian", dips=True).peaks()["area"] == pytest.approx([-5, -2], rel=0.02)
    counts = np.random.default_rng(0).poisson(100 * y)
    assert fit_peaks(T, counts, "gaussian", noise="poisson").peaks()["area"] == pytest.approx([500, 200], rel=0.1)


@pytest.mark.parametrize("background", [None, "constant", "quadratic", "shirley", lambda t, c, k: c * np.exp(-k * t)])
def test_backgrounds_are_stored_and_drawn(background):
    y = gaussian(T, 5, 6, 1) + gaussian(T, 2, 12, 1) + 0.02 * noise(0) + (background is not None)
    result = pickle.loads(pickle.dumps(fit_peaks(T, y, "gaussian", background)))
    assert result.peaks()["area"] == pytest.approx([5, 2], rel=0.02)
    assert list(result.peaks().to_pandas().index) == [1, 2]
    (line,) = (line for line in result.plot().axes[0].lines if line.get_label() == "background")
    assert line.get_ydata() == pytest.approx(float(background is not None), abs=0.02)


def test_the_table_allows_for_correlated_noise():
    truth = gaussian(T, 5, 6, 1) + 1
    tables = [
        fit_peaks(T, truth + lfilter([0.02], [1, -0.8], noise(seed)), "gaussian", count=1).peaks() for seed in range(60)
    ]
    scatter = np.std([table["area"] for table in tables])
    assert np.mean([table["area_stderr"] for table in tables]) == pytest.approx(scatter, rel=0.25)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"shape": "box"}, "shape must be one of"),
        ({"background": "cubic"}, "background must be"),
        ({"positions": [30]}, "within the data"),
        ({"positions": [3, 4], "count": 1}, "from 2 up"),
        ({"bounds": (0, 1)}, "dict by name"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(ValueError, match=words):
        fit_peaks(T, spectrum(), **keywords)


def test_the_command(capsys):
    np.savetxt("s.csv", np.column_stack([T, spectrum()]), delimiter=",", header="shift,signal", comments="")
    command = ["peaks", "s.csv", "--shape", "gaussian"]
    assert main([*command, "--json", "--plot", "s.png"]) == 0
    assert json.loads(capsys.readouterr().out)["peaks"]["area"] == pytest.approx([5, 2], rel=0.02)
    assert main([*command, "--csv", "--range", "9:", "--count", "1", "--background", "quadratic"]) == 0
    header, row = capsys.readouterr().out.splitlines()
    assert float(dict(zip(header.split(","), row.split(","), strict=True))["position"]) == pytest.approx(12, abs=0.02)
    assert main(command) == 0 and "y is column 2 (signal)" in capsys.readouterr().out
    assert main([*command, "--t", "signal"]) == 2


def bump(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


@pytest.mark.parametrize("flaw", ["tails", "proportional", "correlated"])
def test_a_range_does_not_count_the_flaws_of_measured_data(flaw):
    y = 0.2 + sum(a * exponnorm.pdf(T, 0.6 if flaw == "tails" else 0.01, c, 0.4) for a, c in [(5, 4), (3, 10), (4, 15)])
    y += {"tails": 0.01, "proportional": 0.03 * y, "correlated": 0}[flaw] * noise(0)
    y += (flaw == "correlated") * lfilter([0.03], [1, -0.8], noise(1))
    result = fit(terms(bump, range(1, 8), plus="base"), T, y)
    assert result.success and len(result.components()) == 3
    assert ("unsafe" in repr(result)) == (flaw == "tails")


def pearson(t, height, centre, width, m):
    return height * (1 + (2 ** (1 / m) - 1) * ((t - centre) / width) ** 2) ** -m


@pytest.mark.parametrize("seed", [2, 4])
def test_an_exponent_at_infinity_leaves_the_others_their_errors(seed):
    t = np.linspace(-6, 6, 100)
    y = bump(t, 0.4, 0, 1) + 0.003 * noise(seed, 100)
    _, cov = curve_fit(lambda t, h, c, w: h * 2 ** -(((t - c) / w) ** 2), t, y, [0.4, 0.1, 1])
    with pytest.warns(ImmoptWarning, match="do not determine m: it grows"):
        result = fit(pearson, t, y, [0.4, 0, 1, 1.5])
    assert not result.success and result.stderr == pytest.approx([*np.sqrt(cov.diagonal()), np.inf], rel=0.01)
    assert result.derive(lambda height: 2 * height).stderr == pytest.approx(2 * result.stderr[0])
    with pytest.warns(ImmoptWarning):
        batch = fit_many(pearson, t, [y, y], [0.4, 0, 1, 1.5])
    assert batch.curve(1).stderr == pytest.approx(result.stderr)


def test_a_width_on_its_bound_is_a_minimum():
    y = lorentzian(T, 5, 10, 1) + 0.05 * noise(1)
    _, cov = curve_fit(lorentzian, T, y, [5, 10, 1])
    with pytest.warns(ImmoptWarning, match="sigma"):
        result = fit(voigt, T, y, [4, 10, 0.2, 0.2], bounds={"sigma": (0, None)})
    assert result.success and result.stderr[:2] == pytest.approx(np.sqrt(cov.diagonal()[:2]), rel=0.01)


def test_a_fit_that_misses_the_data_has_no_errors():
    with pytest.warns(ImmoptWarning):
        result = immopt.fit(lambda t, a, k, c: a * np.exp(-k * t) + c, T, np.sin(T), [1, 1e4, 0], search=False)
    assert not result.success and np.isinf(result.stderr).all()


def test_a_short_spectrum_seldom_gets_a_peak_from_its_noise():
    t = np.linspace(0, 10, 40)
    y = immopt.gaussian(t, 3, 2, 0.94) + immopt.gaussian(t, 0.4, 6.5, 0.94)
    spectra = y + np.random.default_rng(7).normal(0, 0.05, (40, t.size))
    with warnings.catch_warnings(action="ignore", category=ImmoptWarning):
        counts = [len(immopt.fit_peaks(t, spectrum, "gaussian").peaks()["area"]) for spectrum in spectra]
    assert counts.count(2) >= 37
