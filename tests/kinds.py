"""One result of every kind that a user can store. `PYTHONPATH=benchmarks python tests/kinds.py FILE` pickles them."""

import functools
import pickle
import sys
import warnings

import numpy as np
from support import decay, half, line, peak, remainder, rosenbrock, rosenbrockv, spiral

import immopt
from immopt.models.formula import Formula


def results():
    table = immopt.load("decay")
    t, y = table.T
    p0, holed = [10, 1, 0], np.where(t == t[2], np.nan, y)
    fitted = immopt.fit(decay, t, y, p0, sigma=0.1 + t / 10, bounds={"k": (0, None)})
    par, x0 = immopt.uctpget(4, nargout=2)
    return {
        "fit": fitted,
        "fit, fixed": immopt.fit(decay, t, holed, p0, 0.1, True, fixed="c", nan_policy="omit"),
        "fit, huber": immopt.fit(decay, t, y, p0, huber=0.08),
        "fit, covariance": immopt.fit(decay, t, y, p0, np.eye(8) + 0.5),
        "fit, complex": immopt.fit(spiral, t, y * np.exp(1.5j * t), [10, 1, 1]),
        "fit, text": immopt.fit(Formula("a*exp(-k*t)"), t, y, p0[:2]),
        "fit_many": immopt.fit_many(decay, t, [y, 2 * y], p0),
        "bootstrap": fitted.bootstrap(5, seed=0),
        "band": fitted.confidence_band([1, 2]),
        "trend": fitted.runs_test(),
        "splinefit": immopt.splinefit(table, [0, 2, 4]),
        "marquardt": immopt.marquardt(rosenbrockv, [0, 0], nargout=3),
        "smarquardt": immopt.smarquardt(rosenbrockv, [0, 0], nargout=4),
        "dogleg": immopt.dogleg(rosenbrockv, [0, 0]),
        "tmarquardt": immopt.tmarquardt(rosenbrockv, [0, 0]),
        "lmarquardt": immopt.lmarquardt(rosenbrockv, [0, 0]),
        "gaussnewton": immopt.gaussnewton(rosenbrockv, [0, 0]),
        "nonlinsys": immopt.nonlinsys(lambda x: x**2 - 2, 1),
        "levmarq": immopt.levmarq(lambda x, t, y: x - 1, [0], t, y, nargout=4),
        "ucminf": immopt.ucminf(rosenbrock, [0, 0], nargout=4),
        "dampnewton": immopt.dampnewton(rosenbrock, [0, 0]),
        "linesearch": immopt.linesearch(lambda x: (x @ x, 2 * x), [3], 9, [6], [-6]),
        "linhuber": immopt.linhuber(table, y, None, None, 0.1),
        "nonlinhuber": immopt.nonlinhuber(rosenbrockv, [0, 0], 0.5),
        "huberobj": immopt.huberobj(rosenbrockv, [0, 0], 0.5),
        "mexpfit": immopt.mexpfit(table, [1], {"const": 1}),
        "checkgrad": immopt.checkgrad(rosenbrockv, [0, 0], 1e-6),
        "uctpget": immopt.uctpget(4),
        "uctpval": immopt.uctpval(x0, par),
        "immoptset": immopt.immoptset("marquardt", tau=1),
    }


def newer_results():
    """The kinds that came with versions 2 and 3."""
    t, y = immopt.load("decay").T
    line, curve = immopt.fit(Formula("a*exp(-k*t)"), t, y), immopt.fit(decay, t, y)
    return {
        "fit, poisson": immopt.fit(decay, t, np.round(10 * y), noise="poisson"),
        "fit, sigma_t": immopt.fit(decay, t, y, sigma=0.1, sigma_t=0.02),
        "fit_many, shared": immopt.fit_many(decay, t, [y, 2 * y], shared="k"),
        "compare": immopt.compare(line, curve),
        "derive": curve.derive(lambda k: 1 / k),
        "profile": curve.profile("k"),
        "linfit": immopt.linfit(np.vander(t, 3), y),
        "periodogram": immopt.cumulative_periodogram(curve.residuals),
        "fit, binomial": immopt.fit(decay, t, np.round(10 * y), [0.5, 1, 0], noise="binomial", trials=100),
        "fit, following": immopt.fit(decay, t, y, sigma=np.sqrt),
        "fit, related": immopt.fit(decay, t, y, bounds={"c": (None, "a")}, priors={"k": (1.5, 0.1)}),
        "fit, terms": immopt.fit(immopt.terms("a*exp(-k*t)", range(1, 3)), t, y),
        "inverse": curve.inverse(2.0),
    }


def composite_results():
    """Fits of several curves, their parts, and fits that warn. They hold the most that a rename could break."""
    t, y = immopt.load("decay").T
    p0 = [10, 1, 0]
    Y = np.array([y, 2 * y + 0.1 * np.sin(9 * t), 3 * y - 0.1 * np.cos(7 * t)])
    joint = immopt.fit([decay, "b*exp(-k*t)"], [t, t[:6]], [y, Y[1, :6]], sigma="each")
    shared = immopt.fit_many(decay, t, Y, p0, shared="k", priors={"c": (0.2, 0.001)})
    x = np.linspace(0, 10, 60)
    twins = peak(x, 3, 2, 0.4, 0) + 0.05 * np.sin(40 * x)
    white = np.random.default_rng(0).normal(0, 0.05, 63)
    wandering = np.convolve(white, np.ones(4), "valid")
    with warnings.catch_warnings(action="ignore"):
        return {
            "joint": joint,
            "joint, one set": joint.sets[1],
            "fit, tied": immopt.fit(decay, t, y, fixed={"c": remainder}, bounds={"c": (-1, 0)}),
            "fit, tied terms": immopt.fit(immopt.terms(decay, 1), t, y, fixed={"c": half}),
            "fit, partial": immopt.fit(functools.partial(decay, k=1.5), t, y),
            "fit, rival": immopt.fit(peak, x, twins + twins[::-1], bounds={"centre": (0, 10), "a": (0, None)}),
            "fit, quasipoisson": immopt.fit(decay, t, np.round(10 * y), noise="quasipoisson"),
            "fit, law": immopt.fit(peak, x, twins + 1, sigma=Formula("f**power", ("f",))),
            "fit, correlated": immopt.fit(peak, x, twins + 1 + wandering, noise="correlated"),
            "fit, polynomial": immopt.fit(immopt.polynomial(range(4)), x, twins),
            "fit, spline": immopt.fit(immopt.spline(6), x, twins),
            "fit, groups": immopt.fit(peak, x, twins, groups=np.arange(60) % 6),
            "fit, censored": immopt.fit(peak, x, np.maximum(twins, 0), censored=np.where(twins < 0, -1, 0)),
            "fit_peaks": immopt.fit_peaks(x, peak(x, 3, 2, 0.4, 0) + white[:60], "gaussian", "shirley"),
            "fit, lost": immopt.fit(decay, t, line(t, 1, 2), p0),
            "fit_many, tied": immopt.fit_many(decay, t, Y, p0, fixed={"c": half}),
            "fit_many, fixed": immopt.fit_many(decay, t, Y, p0, fixed={"c": [0.1, 0.2, 0.3]}),
            "fit_many, priors": shared,
            "fit_many, one curve": shared.curve(1),
            "fit_many, ragged": immopt.fit_many(decay, [t, t[:6]], [y, Y[1, :6]], p0),
            "fit_many, poisson": immopt.fit_many(decay, t, np.round(10 * Y), noise="poisson"),
            "fit_many, huber": immopt.fit_many(decay, t, Y, p0, huber="auto"),
            "fit_many, sigma_t": immopt.fit_many(decay, t, Y, p0, 0.1, sigma_t=0.02),
            "fit_many, complex": immopt.fit_many(spiral, t, Y * np.exp(1.5j * t), [10, 1, 1]),
        }


def every_result():
    return results() | newer_results() | composite_results()


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(every_result(), file, 4)
