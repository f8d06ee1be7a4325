"""Everyday fitting problems in random units, for judging a fit that is given no start or a poor one.

A family is a model and a function draw(T, Y, u), which gives t and the true parameters. T and Y are the units of t and
y, and u(a, b) is a uniform random number. A problem is solved if the sum of squares is no higher than that of the
minimum next to the true parameters.
"""

# ruff: noqa: E501
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy import arctan, cos, exp, log, pi, sin, sqrt, tanh
from scipy.optimize import least_squares
from scipy.special import erf, erfc, j0, voigt_profile


def line(low: float, high: float, m: int = 60) -> Any:
    return np.linspace(low, high, m)


def grid(side: int) -> Any:
    return np.indices((side, side)).reshape(2, -1).astype(float)


EVERYDAY: dict[str, Any] = {
    "decay": (lambda t, a, k, c: a * exp(-k * t) + c,
              lambda T, Y, u: (line(0, 5) * T, [u(1, 9) * Y, u(0.4, 3) / T, u(-2, 2) * Y])),
    "two decays": (lambda t, a, tau1, b, tau2: a * exp(-t / tau1) + b * exp(-t / tau2),
                   lambda T, Y, u: (line(0, 9, 120) * T, [u(2, 5) * Y, u(0.2, 0.5) * T, u(1, 3) * Y, u(2, 5) * T])),
    "peak": (lambda t, a, c, w, b: a * exp(-0.5 * ((t - c) / w) ** 2) + b,
             lambda T, Y, u: (line(500, 600, 150) * T, [u(1, 9) * Y, u(515, 585) * T, u(1, 6) * T, u(0, 4) * Y])),
    "dip on a slope": (lambda t, a, c, w, b, s: b + s * t - a / (1 + ((t - c) / w) ** 2),
                       lambda T, Y, u: (line(80, 90, 200) * T, [u(1, 3) * Y, u(82, 88) * T, u(0.1, 0.5) * T, 9 * Y, u(-0.1, 0.1) * Y / T])),
    "two peaks": (lambda t, a1, c1, w1, a2, c2, w2, b: a1 * exp(-(((t - c1) / w1) ** 2)) + a2 * exp(-(((t - c2) / w2) ** 2)) + b,
                  lambda T, Y, u: (line(10, 30, 200) * T, [u(3, 6) * Y, u(13, 18) * T, u(0.5, 2) * T, u(1, 3) * Y, u(20, 27) * T, u(0.3, 2) * T, u(0, 1) * Y])),
    "dose response": (lambda t, bottom, top, ec50, hill: bottom + (top - bottom) / (1 + (ec50 / t) ** hill),
                      lambda T, Y, u: (np.logspace(-3, 3, 24) * T, [u(0, 2) * Y, u(6, 9) * Y, 10 ** u(-1.5, 1.5) * T, u(0.6, 2.5)])),
    "logistic in years": (lambda t, K, r, t0: K / (1 + exp(-r * (t - t0))),
                          lambda T, Y, u: (line(1900, 2020, 25), [u(1, 9) * Y, u(0.05, 0.2), u(1940, 1990)])),
    "sine": (lambda t, a, f, phase, c: a * sin(2 * pi * f * t + phase) + c,
             lambda T, Y, u: (line(0, 1, 200) * T, [u(1, 5) * Y, u(3, 40) / T, u(-3, 3), u(-5, 5) * Y])),
    "ringing": (lambda t, a, g, w, phase, c: a * exp(-g * t) * cos(w * t + phase) + c,
                lambda T, Y, u: (line(0, 10, 250) * T, [u(1, 5) * Y, u(0.1, 0.6) / T, u(3, 25) / T, u(-3, 3), u(-1, 1) * Y])),
    "power law": (lambda t, a, b, c: a * t**b + c,
                  lambda T, Y, u: (line(1, 20) * T, [u(1, 5) * Y / T ** (b := u(1.3, 2.8) * np.sign(u(-1, 1))), b, u(0, 0.5) * Y])),
    "saturation": (lambda t, V, K: V * t / (K + t),
                   lambda T, Y, u: (np.geomspace(0.02, 2, 12) * T, [u(1, 9) * Y, u(0.05, 0.5) * T])),
    "Arrhenius": (lambda t, A, E: A * exp(-E / (8.314 * t)),
                  lambda T, Y, u: (line(300, 360, 15), [Y * exp((E := u(3e4, 9e4)) / (8.314 * 330)), E])),
    "Gompertz": (lambda t, a, b, c: a * exp(-b * exp(-c * t)),
                 lambda T, Y, u: (line(0, 20, 40) * T, [u(1, 9) * Y, u(3, 30), u(0.3, 0.7) / T])),
    "stretched": (lambda t, a, tau, beta: a * exp(-((t / tau) ** beta)),
                  lambda T, Y, u: (np.geomspace(0.01, 30, 50) * T, [u(1, 9) * Y, u(0.5, 4) * T, u(0.4, 1.6)])),
    "hinge": (lambda t, c, s1, s2, t0: c + s1 * t + s2 * np.maximum(t - t0, 0),
              lambda T, Y, u: (line(0, 10, 80) * T, [u(0, 2) * Y, u(0, 0.3) * Y / T, u(1, 2) * Y / T, u(2, 8) * T])),
    "edge": (lambda t, a, c, w, b: b + a * erf((t - c) / w),
             lambda T, Y, u: (line(-40, -20, 80) * T, [u(1, 4) * Y, u(-36, -24) * T, u(0.5, 2) * T, u(0, 9) * Y])),
    "spot": (lambda t, a, x0, y0, w, b: a * exp(-((t[0] - x0) ** 2 + (t[1] - y0) ** 2) / (2 * w**2)) + b,
             lambda T, Y, u: (grid(15) * T, [u(3, 9) * Y, u(3, 11) * T, u(3, 11) * T, u(1, 2) * T, u(0, 2) * Y])),
    "Planck": (lambda t, a, temperature: a / t**5 / (exp(0.014388 / (t * temperature)) - 1),
               lambda T, Y, u: (line(3e-7, 3e-6), [1e-30 * Y, u(2500, 7000)])),
}  # fmt: skip

FURTHER: dict[str, Any] = {
    "three peaks": (lambda t, a1, c1, w1, a2, c2, w2, a3, c3, w3: a1 / (1 + ((t - c1) / w1) ** 2) + a2 / (1 + ((t - c2) / w2) ** 2) + a3 / (1 + ((t - c3) / w3) ** 2),
                    lambda T, Y, u: (line(0, 100, 300) * T, [u(2, 6) * Y, u(15, 30) * T, u(1, 4) * T, u(2, 6) * Y, u(40, 55) * T, u(1, 4) * T, u(1, 3) * Y, u(62, 85) * T, u(1, 6) * T])),
    "season on Unix time": (lambda t, a, period, phase, s, c: a * sin(2 * pi * t / period + phase) + s * t + c,
                            lambda T, Y, u: (1.6e9 + 86400 * line(0, 1500, 251), [u(1, 3) * Y, u(100, 400) * 86400, u(-3, 3), (s := u(-1, 1) * Y / 5e7), -1.6e9 * s])),
    "two tones": (lambda t, a, w1, p1, b, w2, p2: a * sin(w1 * t + p1) + b * sin(w2 * t + p2),
                  lambda T, Y, u: (line(0, 20, 300) * T, [u(2, 4) * Y, u(1, 8) / T, u(-3, 3), u(0.7, 2) * Y, u(9, 25) / T, u(-3, 3)])),
    "Voigt": (lambda t, a, c, s, g, b: a * voigt_profile(t - c, s, g) + b,
              lambda T, Y, u: (line(650, 660, 150) * T, [u(1, 9) * Y * T, u(653, 657) * T, u(0.15, 0.4) * T, u(0.15, 0.4) * T, u(0, 1) * Y])),
    "tailing peak": (lambda t, a, mu, s, lam: a * exp(lam * (mu - t) + (lam * s) ** 2 / 2) * erfc((mu + lam * s * s - t) / (s * 2**0.5)),
                     lambda T, Y, u: (line(0, 30, 150) * T, [u(1, 9) * Y, u(6, 14) * T, u(0.5, 1.5) * T, u(0.2, 0.8) / T])),
    "lognormal": (lambda t, a, mu, s: a / (t * s) * exp(-((log(t) - mu) ** 2) / (2 * s * s)),
                  lambda T, Y, u: (line(0.2, 30, 100) * T, [u(1, 9) * Y * T, log(u(3, 10) * T), u(0.2, 0.7)])),
    "log dose": (lambda t, low, high, mid, slope: low + (high - low) / (1 + 10 ** ((mid - np.log10(t)) * slope)),
                 lambda T, Y, u: (np.logspace(-3, 3, 22) * T, [u(0, 2) * Y, u(6, 9) * Y, np.log10(T) + u(-1.5, 1.5), u(0.6, 2)])),
    "Bateman": (lambda t, a, ka, ke: a * ka / (ka - ke) * (exp(-ke * t) - exp(-ka * t)),
                lambda T, Y, u: (line(0.2, 24, 30) * T, [u(1, 9) * Y, u(0.8, 3) / T, u(0.08, 0.3) / T])),
    "Haldane": (lambda t, V, K, Ki: V * t / (K + t + t * t / Ki),
                lambda T, Y, u: (np.geomspace(0.05, 100, 25) * T, [u(1, 9) * Y, u(0.4, 2) * T, u(8, 30) * T])),
    "resonance": (lambda t, a, w0, g: a / sqrt((w0**2 - t**2) ** 2 + (g * t) ** 2),
                  lambda T, Y, u: (line(1, 20, 200) * T, [u(1, 9) * Y * T * T, u(6, 15) * T, u(0.3, 1.5) * T])),
    "Fano": (lambda t, a, q, c, w, b: a * (q + (t - c) / w) ** 2 / (1 + ((t - c) / w) ** 2) + b,
             lambda T, Y, u: (line(20, 30, 150) * T, [u(1, 3) * Y, u(1, 3), u(23, 27) * T, u(0.15, 0.5) * T, u(0, 3) * Y])),
    "population": (lambda t, K, N0, r: K * N0 / (N0 + (K - N0) * exp(-r * t)),
                   lambda T, Y, u: (line(0, 20, 40) * T, [u(5, 9) * Y, u(0.02, 0.3) * Y, u(0.4, 0.9) / T])),
    "Richards": (lambda t, K, r, t0, nu: K / (1 + exp(-r * (t - t0))) ** (1 / nu),
                 lambda T, Y, u: (line(0, 40, 100) * T, [u(1, 9) * Y, u(0.25, 0.5) / T, u(15, 25) * T, u(0.8, 2.5)])),
    "Fermi edge": (lambda t, a, mu, temperature, b: a / (exp((t - mu) / (8.617e-5 * temperature)) + 1) + b,
                   lambda T, Y, u: (line(16.6, 17.1, 100), [u(1, 9) * Y, u(16.75, 16.95), u(80, 300), u(0, 1) * Y])),
    "diode": (lambda t, I0, n: I0 * (exp(t / (n * 0.02585)) - 1),
              lambda T, Y, u: (line(0.3, 0.7, 40), [1e-9 * Y, u(1.2, 2)])),
    "Vogel": (lambda t, a, B, T0: a + B / (t - T0),
              lambda T, Y, u: (line(250, 400, 30) * T, [u(-5, -2) * Y, u(300, 900) * Y * T, u(150, 220) * T])),
    "critical": (lambda t, a, Tc, beta: a * (1 - t / Tc) ** beta,
                 lambda T, Y, u: (line(100, 600, 60) * T, [u(1, 9) * Y, u(605, 650) * T, u(0.25, 0.5)])),
    "Lennard-Jones": (lambda t, eps, s: 4 * eps * ((s / t) ** 12 - (s / t) ** 6),
                      lambda T, Y, u: (line(3.3, 8) * T, [u(1, 9) * Y, u(3.3, 3.6) * T])),
    "Morse": (lambda t, D, a, r0, c: D * (1 - exp(-a * (t - r0))) ** 2 + c,
              lambda T, Y, u: (line(0.7, 4) * T, [u(2, 6) * Y, u(1, 2) / T, u(1, 1.3) * T, u(-9, 0) * Y])),
    "slit": (lambda t, a, c, w, b: a * np.sinc((t - c) / w) ** 2 + b,
             lambda T, Y, u: (line(-10, 10, 200) * T, [u(3, 9) * Y, u(-3, 3) * T, u(1, 3) * T, u(0, 1) * Y])),
    "Rabi": (lambda t, a, f, tau, c: a * exp(-t / tau) * sin(pi * f * t) ** 2 + c,
             lambda T, Y, u: (line(0, 5, 150) * T, [u(1, 5) * Y, u(1, 6) / T, u(2, 8) * T, u(0, 1) * Y])),
    "wave packet": (lambda t, a, c, w, k, phase: a * exp(-(((t - c) / w) ** 2)) * cos(k * t + phase),
                    lambda T, Y, u: (line(0, 20, 300) * T, [u(1, 5) * Y, u(6, 14) * T, u(1.5, 3) * T, u(4, 15) / T, u(-3, 3)])),
    "Bessel": (lambda t, a, k, c: a * j0(k * t) + c,
               lambda T, Y, u: (line(0, 10, 120) * T, [u(1, 5) * Y, u(1, 6) / T, u(-1, 1) * Y])),
    "window": (lambda t, a, t1, t2, w, b: a * (tanh((t - t1) / w) - tanh((t - t2) / w)) + b,
               lambda T, Y, u: (line(100, 200, 150) * T, [u(1, 4) * Y, u(115, 140) * T, u(155, 185) * T, u(1, 5) * T, u(0, 5) * Y])),
    "delayed rise": (lambda t, a, t0, tau, c: np.where(t < t0, 0, a * (1 - exp(-(t - t0) / tau))) + c,
                     lambda T, Y, u: (line(0, 20, 100) * T, [u(1, 9) * Y, u(3, 9) * T, u(1, 4) * T, u(0, 3) * Y])),
    "three decays": (lambda t, a, k1, b, k2, c, k3: a * exp(-k1 * t) + b * exp(-k2 * t) + c * exp(-k3 * t),
                     lambda T, Y, u: (np.geomspace(0.003, 100, 150) * T, [u(2, 4) * Y, u(20, 50) / T, u(2, 4) * Y, u(1, 2) / T, u(2, 4) * Y, u(0.04, 0.08) / T])),
    "Carreau": (lambda t, eta, lam, n: eta * (1 + (lam * t) ** 2) ** ((n - 1) / 2),
                lambda T, Y, u: (np.logspace(-2, 3, 30) * T, [u(1, 9) * Y, u(0.2, 5) / T, u(0.2, 0.7)])),
    "correlation": (lambda t, N, tau, f, trip: (1 + f * exp(-t / trip)) / (N * (1 + t / tau) * sqrt(1 + t / (25 * tau))),
                    lambda T, Y, u: (np.logspace(-7, 0, 140) * T, [u(1, 9) / Y, u(2e-4, 2e-3) * T, u(0.3, 0.6), u(1e-6, 5e-6) * T])),
    "phase step": (lambda t, a, c, w, s, b: a * arctan((t - c) / w) + s * t + b,
                   lambda T, Y, u: (line(995, 1005, 120) * T, [u(1, 2) * Y, u(998, 1002) * T, u(0.1, 0.5) * T, (s := u(-0.1, 0.1) * Y / T), -1000 * s * T])),
    "peak on a decay": (lambda t, a, k, b, c, w: a * exp(-k * t) + b * exp(-0.5 * ((t - c) / w) ** 2),
                        lambda T, Y, u: (line(0, 100, 200) * T, [u(5, 9) * Y, u(0.02, 0.05) / T, u(0.8, 2) * Y, u(30, 80) * T, u(1.5, 4) * T])),
    "Cobb-Douglas": (lambda t, A, alpha, beta: A * t[0] ** alpha * t[1] ** beta,
                     lambda T, Y, u: ((1 + grid(7)) * [[T], [3e3]], [Y / T ** (alpha := u(0.2, 0.8)), alpha, u(0.2, 0.8)])),
    "Weibull": (lambda t, a, scale, shape: a * (1 - exp(-((t / scale) ** shape))),
                lambda T, Y, u: (line(0.5, 30, 40) * T, [u(1, 9) * Y, u(8, 16) * T, u(1.5, 6)])),
}  # fmt: skip


class Case(NamedTuple):
    name: str
    model: Any
    t: Any
    y: Any
    best: Any  # The minimum next to the true parameters,
    rss: float  # and its sum of squares.

    def is_solved_by(self, params: Any) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.sum((self.model(self.t, *params) - self.y) ** 2) <= self.rss * (1 + 1e-4))

    def downhill(self, start: Any) -> Any:
        """SciPy's result from a start, in units of that start and of the data's range."""
        unit, size = np.where(start == 0, self.best, start), np.ptp(self.y)
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda p: (self.model(self.t, *(p * unit)) - self.y) / size, start / unit, x_scale="jac", gtol=1e-13
            )
        return self._replace(best=found.x * unit, rss=2 * found.cost * size**2)


def cases(families: dict[str, Any], seed: int = 0, draws: int = 5) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for name, (model, draw) in families.items():
        for k in range(draws):
            t, truth = draw(10 ** random.uniform(-9, 5), 10 ** random.uniform(-9, 6), random.uniform)
            truth = np.array(truth, float)
            clean = model(t, *truth)
            y = clean + 0.02 * np.ptp(clean) * random.standard_normal(clean.size)
            yield Case(f"{name}/{k}", model, t, y, truth, 0.0).downhill(truth)


def opaque(model: Any) -> Any:
    """The model behind a call that `fit` cannot see through, so that it has to use differences."""

    def wrapper(t: Any, *parameters: Any) -> Any:
        return model.__call__(t, *parameters)

    wrapper.__wrapped__ = model  # type: ignore[attr-defined]
    return wrapper


def poor_starts(problems: Iterator[Case], seed: int) -> Iterator[tuple[Case, Any]]:
    """Four for each problem: off by about 40%, threefold, tenfold with some wrong signs, and all ones."""
    random = np.random.default_rng(seed)
    for case in problems:
        for decades, wrong in ((0.15, 0), (0.5, 0), (1, 0.15)):
            signs = random.choice([1, -1], case.best.size, p=[1 - wrong, wrong])
            yield case, case.best * signs * 10 ** random.normal(0, decades, case.best.size)
        yield case, np.ones(case.best.size)
