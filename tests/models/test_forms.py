"""Models as people write them are traced, and every path gives the answer of calling them for real."""

import functools
import math
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from scipy import special, stats
from support import opaque

from immopt import fit, fit_many

T = np.linspace(0.1, 3, 40)
TRUTH, P0 = (2.0, 0.7), [1.8, 0.75]
TABLE, SETTINGS = {"offset": 0.3}, SimpleNamespace(offset=0.3)


class Decay:
    def __init__(self, offset):
        self.offset = offset

    def curve(self, t, a, k):
        return a * np.exp(-k * t) + self.offset

    def __call__(self, t, a, k):
        return self.curve(t, a, k)


def guarded(t, a, k):
    if k <= 0:
        return np.full_like(t, 1e10)
    return a * np.exp(-k * t)


def under_a_mask(t, a, k):
    y = a * np.exp(-k * t)
    y[t < k] = a * np.exp(-k * k)
    return y


def _of(function):
    return lambda t, a, k: a * function(k * t + 0.5)


FORMS = {
    "method": Decay(0.3).curve,
    "object": Decay(0.3),
    "partial": functools.partial(lambda t, a, k, offset: a * np.exp(-k * t) + offset, offset=0.3),
    "dict": lambda t, a, k: a * np.exp(-k * t) + TABLE["offset"],
    "namespace": lambda t, a, k: a * np.exp(-k * t) + SETTINGS.offset,
    "max": lambda t, a, k: a * np.exp(-t / max(1e-15, k)),
    "float": lambda t, a, k: float(a) * np.exp(-float(k) * t),
    "copysign": lambda t, a, k: a * np.exp(-math.copysign(max(1e-15, abs(k)), k) * t),
    "guard": guarded,
    "mask": under_a_mask,
    "piecewise": lambda t, a, k: np.piecewise(t, [t < k], [lambda u: a * u, lambda u: a * k + 0.1 * (u - k)]),
    "heaviside": lambda t, a, k: a * (t - k) * np.heaviside(t - k, 0.5),
    "sinc": lambda t, a, k: a * np.sinc(k * t),
    "complex": lambda t, a, k: (a * np.exp(1j * k * t) / (1 + 1j * t)).real,
    "pdf": lambda t, a, k: a * stats.norm.pdf(t, loc=1.5, scale=k),
    "wofz": lambda t, a, k: a * special.wofz(t - 1.5 + 1j * k).real,
    "voigt_profile": lambda t, a, k: a * special.voigt_profile(t - 1.5, k, 0.2),
    "jv": lambda t, a, k: a * special.jv(1.5, k * t),
    **{name: _of(getattr(special, name)) for name in "erfcx gamma gammaln j0 j1 y0 y1 i0 i1 k0 k1".split()},
}


def data(model):
    return model(T, *TRUTH) + np.random.default_rng(0).normal(0, 0.01, T.size)


@pytest.mark.parametrize("model", FORMS.values(), ids=FORMS)
def test_it_is_traced_and_all_paths_agree(model):
    y = data(model)
    called, traced, Y = fit(opaque(model), T, y, P0), fit(model, T, y, P0), np.stack([y, y])
    assert (called.derivatives, traced.derivatives, traced.untraced) == ("differences", "formula", None)
    batches = [fit_many(model, t, Y, P0) for t in (T, np.stack([T, T]))]
    for result in (traced, *batches, fit_many(model, T, da.from_array(Y), P0).compute()):
        assert np.all(result.success) and (abs(result.params - called.params) < 1e-4 * called.stderr).all()
        assert np.allclose(result.stderr, called.stderr, 1e-5, 0)
    assert all(np.array_equal(fit(model, T, y, P0).cov, traced.cov) for _ in range(3))
    assert traced.confidence_band(T) == pytest.approx(np.array(called.confidence_band(T)), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("form", ["method", "object", "dict", "namespace"])
def test_a_changed_constant_is_noticed(form, monkeypatch):
    model = FORMS[form]
    before = fit(model, T, data(model), P0)
    monkeypatch.setitem(TABLE, "offset", 5.0)
    for holder in (SETTINGS, FORMS["object"], FORMS["method"].__self__):
        monkeypatch.setattr(holder, "offset", 5.0)
    after = fit(model, T, data(model), P0)
    assert after.derivatives == "formula" and after.params == pytest.approx(before.params, rel=1e-7)


def test_an_object_that_counts_its_calls_is_really_called():
    class Counting(Decay):
        calls = 0

        def __call__(self, t, a, k):
            self.calls += 1
            return self.curve(t, a, k)

    model = Counting(0.3)
    result = fit(model, T, data(FORMS["object"]), P0)
    assert result.derivatives == "differences" and result.untraced and model.calls >= result.evaluations
