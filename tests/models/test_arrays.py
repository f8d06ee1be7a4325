"""Models that work on the whole curve are traced, and get the derivatives that differences give."""

import numpy as np
import pytest
import scipy.fft
from scipy import integrate, ndimage, signal
from scipy.linalg import toeplitz
from support import opaque, peak

from immopt import fit, fit_many

T = np.linspace(0, 10, 75)
RESPONSE = peak(T, 0.2, 2, 0.3, 0)
MATRIX = toeplitz(RESPONSE, np.zeros(T.size))
FINE = np.linspace(0, 10, 301)


def fall(t, a, k):
    return a * np.exp(-k * t)


def filled(t, a, k, c):
    out = np.zeros((t.size, 2))
    out[:, 0] = fall(t, a, k)
    out[1:, 1] += c * out[:-1, 0]
    return out


def by_rfft(t, a, k, c):
    n = 2 * len(t)
    return np.fft.irfft(np.fft.rfft(RESPONSE, n) * np.fft.rfft(fall(t, a, k), n), n)[: len(t)] + c


def delayed(t, a, k, c):
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(t.size, t[1] - t[0]) * c)
    return np.fft.irfft(np.fft.rfft(fall(t, a, k)) * np.fft.rfft(RESPONSE) * turn, t.size)


def impedance(t, a, k, c):
    root = np.sqrt(1j * (t + 0.1) * k)
    return c + a * np.tanh(root) / root


def in_parts(t, a, k, c):
    z = impedance(t, a, k, c) + np.sinh(0.1j * k * t) * np.cos(c + 0.1j * t)
    return np.concatenate([z.real, z.imag])


def normalized(t, a, k, c):
    shape = t**c * np.exp(-k * t)
    return a * shape / shape.max() + shape / np.trapezoid(shape, t)


FORMS = {
    "convolve": lambda t, a, k, c: np.convolve(RESPONSE, fall(t, a, k))[: t.size] + c,
    "same": lambda t, a, k, c: np.convolve(fall(t, a, k) + c, RESPONSE[5:26], mode="same"),
    "fitted kernel": lambda t, a, k, c: signal.fftconvolve(fall(t, a, k), peak(t[:30], 1, 2, c, 0), "same"),
    "signal": lambda t, a, k, c: signal.convolve(fall(t, a, k), RESPONSE)[: len(t)] * (t[1] - t[0]) + c,
    "shifted response": lambda t, a, k, c: np.convolve(np.interp(t - c / 3, t, RESPONSE), fall(t, a, k))[: t.size],
    "rfft": by_rfft,
    "circular": lambda t, a, k, c: np.real(scipy.fft.ifft(scipy.fft.fft(fall(t, a, k)) * scipy.fft.fft(RESPONSE))) + c,
    "delay by phase": delayed,
    "filter": lambda t, a, k, c: ndimage.gaussian_filter1d(fall(t, a, k), 2.5, mode="nearest") + c,
    "fitted filter": lambda t, a, k, c: ndimage.gaussian_filter1d(peak(t, a, 10 * k, 0.2, 0), 4 * c),
    "lfilter": lambda t, a, k, c: signal.lfilter([0.2], [1, -0.8], fall(t, a, k)) + c,
    "matrix": lambda t, a, k, c: MATRIX @ fall(t, a, k) + c,
    "design": lambda t, a, k, c: np.column_stack([np.exp(-k * t), np.ones_like(t)]).dot([a, c]),
    "outer": lambda t, *p: np.exp(-np.outer(t, [p[1], 3.0])) @ np.array(p[::2]),
    "broadcast": lambda t, a, k, c: (np.array([a, c])[:, None] * np.exp(-np.array([k, 3])[:, None] * t)).sum(axis=0),
    "list": lambda t, a, k, c: np.sum([fall(t, a, k), c * t], axis=0),
    "outputs": lambda t, a, k, c: np.array([fall(t, a, k), c * (1 - np.exp(-k * t))]),
    "filled": filled,
    "pieces": lambda t, a, k, c: np.concatenate([fall(t[:40], a, k), c * t[40:]]),
    "cumsum": lambda t, a, k, c: np.cumsum(fall(t, a, k)) + c,
    "bins": lambda t, a, k, c: -np.diff(fall(np.append(t, 11), a, k)) + c,
    "integral": lambda t, a, k, c: integrate.cumulative_trapezoid(fall(t, a, k), t, initial=0) + c,
    "quadrature": lambda t, a, k, c: (
        a * np.trapezoid(np.exp(-np.outer(t, FINE)) * peak(FINE, 1, k, c, 0), FINE, axis=1)
    ),
    "fine grid": lambda t, a, k, c: np.interp(t, FINE, fall(FINE, a, k).cumsum()) + c,
    "moving knots": lambda t, a, k, c: np.interp(t, [0, 10 * k + 0.03, 10], [a, c, 0]),
    "gradient": lambda t, a, k, c: np.gradient(fall(t, a, k), t) + c * np.roll(t, 3)[::-1],
    "centred": lambda t, a, k, c: fall(t, a, k) - fall(t, a, k).mean() + c,
    "normalized": normalized,
    "norm": lambda t, a, k, c: fall(t, a, k) / np.linalg.norm(fall(t, 1, k)) + c,
    "product": lambda t, a, k, c: a * np.prod([1 / (1 + k * t), 1 + c * np.sin(t)], axis=0),
    "correlate": lambda t, a, k, c: np.correlate(fall(t, a, k), RESPONSE[5:26], "same") + c,
    "folded": lambda t, a, k, c: a * np.exp(-9 * (t % (7 * k) - 1.5) ** 2) + c * (t // 4),
    "rounded": lambda t, a, k, c: fall(np.floor(t), a, k) + c * (np.ceil(t) % 0.1),
    "impedance": impedance,
    "in parts": in_parts,
    "complex sum": lambda t, a, k, c: c + np.sum(np.array([a, 1]) / (1 + 1j * np.outer(t, [k, 5])), axis=1),
}


@pytest.mark.parametrize("name", FORMS)
def test_form(name):
    model, true = FORMS[name], np.array([3, 0.45, 0.8])
    y = model(T, *true)
    y = y + 1e-3 * abs(y).max() * np.random.default_rng(0).standard_normal(y.shape)
    traced, plain = (fit(function, T, y, 1.02 * true) for function in (model, opaque(model)))
    assert traced.untraced is None and traced.success
    assert traced.params == pytest.approx(plain.params, rel=1e-6) and traced.cov == pytest.approx(plain.cov, rel=1e-3)
    if name != "outer":
        assert fit(model, T, y).rss == pytest.approx(traced.rss, rel=1e-5)


def test_a_batch_of_reconvolutions():
    rates = np.linspace(0.3, 2, 50)
    Y = np.array([FORMS["convolve"](T, 3, k, 0.1) for k in rates])
    assert fit_many(FORMS["convolve"], T, Y)["k"] == pytest.approx(rates)
    own = fit_many(FORMS["convolve"], np.tile(T, (50, 1)), Y, [1, 1, 0])
    assert own["k"] == pytest.approx(rates)


def test_a_view_that_is_changed_changes_its_array():
    def model(t, a, k):
        values = fall(t, a, k)
        tail = values[30:]
        tail *= 2
        return values

    assert fit(model, T, model(T, 3, 0.4)).untraced is None
