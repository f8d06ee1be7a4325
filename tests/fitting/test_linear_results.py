import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from immopt import compare, fit, linfit

T = np.linspace(0, 4, 25)
A = np.vander(T, 3, increasing=True)
B = A @ [1, 2, 0.1] + 0.2 * np.random.default_rng(0).standard_normal(25)


def parabola(t, a, b, c):
    return a + b * t + c * t**2


@pytest.mark.parametrize("noise", [{}, {"sigma": 0.2, "absolute_sigma": True}])
def test_it_agrees_with_fit(noise):
    linear, general = pickle.loads(pickle.dumps(linfit(A, B, **noise))), fit(parabola, T, B, [1, 1, 1], **noise)
    for name in ("predict", "confidence_band", "prediction_band"):
        assert_allclose(getattr(linear, name)(A[3:9]), getattr(general, name)(T[3:9]), 1e-6)
    found = compare(linfit(A[:, :2], B, **noise), linear)
    expected = compare(fit(parabola, T, B, [1, 1, 0], fixed="c", **noise), general)
    assert_allclose([found.pvalue, found.delta_aicc], [expected.pvalue, expected.delta_aicc], 1e-6)


@pytest.mark.parametrize("draw", ["normal", "laplace", "standard_cauchy"])
def test_the_intervals_of_the_norm_1_cover(draw):
    noise, true = getattr(np.random.default_rng(1), draw), A @ [1, 2, 0.1]
    inside, new = [], []
    for _ in range(400):
        result = linfit(A, true + noise(size=25), norm=1)
        (lower, upper), (least, most) = result.confidence_intervals().T, result.prediction_band()
        inside.append((lower <= [1, 2, 0.1]) & (upper >= [1, 2, 0.1]))
        new.append((least <= (y := true + noise(size=25))) & (y <= most))
    assert np.mean(inside) > 0.92 and np.mean(new) > 0.92


def test_refusals():
    with pytest.raises(ValueError, match="tails"):
        linfit(A, B, norm=np.inf).confidence_band()
    with pytest.raises(ValueError, match="sigma of the new points"):
        linfit(A, B, 1 + T).prediction_band(A)
    with pytest.raises(ValueError, match="a column for each"):
        linfit(A, B).predict(A[:, :2])


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_plot(norm):
    result = linfit(A, B, norm=norm)
    assert_allclose(result.plot(T).axes[0].lines[1].get_ydata(), result.predict())


def test_dependent_columns_leave_the_other_intervals_of_the_norm_1_finite():
    t = np.linspace(0, 1, 25)
    y = 1 + 2 * t + 0.1 * np.sin(40 * t)
    plain, doubled = (linfit(np.column_stack([t**0, *[t] * count]), y, norm=1) for count in (1, 2))
    assert doubled.confidence_intervals()[0] == pytest.approx(plain.confidence_intervals()[0])
    assert np.isinf(doubled.confidence_intervals()[1:]).all()


def test_a_covariance_that_overflows_is_not_called_undetermined():
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        linfit(A * 1e-170, B)
    assert not any("do not determine" in str(warning.message) for warning in caught)
