"""One simulation over every kind of noise and of interval. `pytest -m slow -s -k coverage` prints the shares."""

import collections
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from support import decay

from immopt import fit

RUNS = 1000
T, LONG = np.linspace(0, 4, 20), np.linspace(0, 10, 100)
POSITIVE = {"bounds": {"c": (0, None)}}


def logistic(t, a, k, c):
    return c + (1 - c) * expit(a - k * t)


def normal(sigma):
    return lambda random, t, curve: curve(t) + sigma(curve(t)) * random.standard_normal(t.size)


def counts(random, t, curve):
    return random.poisson(curve(t))


def wild(random, t, curve):
    return curve(t) + 0.1 * random.standard_t(4, t.size)


def shifted(random, t, curve):
    return curve(t + 0.04 * random.standard_normal(t.size)) + 0.05 * random.standard_normal(t.size)


def mixed(f):
    return np.hypot(0.05, 0.05 * f)


def successes(trials):
    return lambda random, t, curve: random.binomial(trials, curve(t))


BINOMIAL = {"noise": "binomial", "fixed": {"c": 0}}
CASES = {
    "normal": (decay, T, (5, 1, 1), normal(lambda f: 0.1), {}),
    "known": (decay, T, (5, 1, 1), normal(lambda f: 0.1), {"sigma": 0.1, "absolute_sigma": True}),
    "near a bound": (decay, T, (5, 1, 0.05), normal(lambda f: 0.1), POSITIVE),
    "relative": (decay, T, (5, 1, 1), normal(lambda f: 0.05 * f), {"sigma": np.abs}),
    "mixed": (decay, T, (5, 1, 1), normal(mixed), {"sigma": mixed, "absolute_sigma": True}),
    "counts": (decay, T, (200, 1, 20), counts, {"noise": "poisson"}),
    "few counts": (decay, LONG, (10, 1, 0.3), counts, {"noise": "poisson", **POSITIVE}),
    "counts near a bound": (decay, LONG, (20, 1, 0.02), counts, {"noise": "poisson", **POSITIVE}),
    "no background": (decay, LONG, (20, 1, 0), counts, {"noise": "poisson", "fixed": "c"}),
    "binomial": (logistic, T, (3, 1.5, 0), successes(20), {"trials": 20, **BINOMIAL}),
    "yes or no": (logistic, LONG, (3, 0.8, 0), successes(1), {"trials": 1, **BINOMIAL}),
    "huber": (decay, T, (5, 1, 1), wild, {"huber": "auto"}),
    "errors in t": (decay, T, (5, 1, 1), shifted, {"sigma": 0.05, "sigma_t": 0.04}),
}
MEDIUM = np.linspace(0, 5, 48)
SUBJECTS = np.arange(48) % 6
UNEQUAL = np.array([0, 1, 2, 3, 4, 4, 5, 5, 5, 5, 5, 5] * 4)


def lumpy(random, t, curve):
    return random.negative_binomial(curve(t) / 3, 0.25)


def uneven_chances(random, t, curve):
    return random.binomial(20, random.beta(6 * curve(t), 6 * (1 - curve(t))))


def smooth(rho):
    def draw(random, t, curve):
        return curve(t) + 0.1 * lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.standard_normal(t.size + 200))[200:]

    return draw


def subjects(labels):
    def draw(random, t, curve):
        return curve(t) * random.normal(1, 0.1, 6)[labels] + 0.1 * random.standard_normal(t.size)

    return draw


def clipped(y):
    return np.maximum(y, 1.2), {"censored": np.where(y < 1.2, -1, 0)}


# The shares that must hold.
USUAL = 0.91, 0.98
HARD = 0.88, 0.99
# The keywords may be a function, which also gives the data as they are recorded.
MEASURED = {
    "quasipoisson": (decay, MEDIUM, (100, 1, 10), lumpy, {"noise": "quasipoisson"}, USUAL),
    "quasibinomial": (
        logistic,
        T,
        (3, 1.5, 0),
        uneven_chances,
        BINOMIAL | {"noise": "quasibinomial", "trials": 20},
        USUAL,
    ),
    "power": (decay, MEDIUM, (100, 1, 2), normal(lambda f: 0.1 * f**0.7), {"sigma": lambda f, p: f**p}, USUAL),
    "floor": (decay, MEDIUM, (10, 1, 0.1), normal(mixed), {"sigma": lambda f, floor: np.hypot(floor, f)}, USUAL),
    "white": (decay, LONG, (5, 1, 1), smooth(0.0), {"noise": "correlated"}, USUAL),
    "correlated": (decay, LONG, (5, 1, 1), smooth(0.5), {"noise": "correlated"}, USUAL),
    "strongly correlated": (decay, LONG, (5, 1, 1), smooth(0.9), {"noise": "correlated"}, HARD),
    "groups": (decay, MEDIUM, (5, 1, 1), subjects(SUBJECTS), {"groups": SUBJECTS}, USUAL),
    "unequal groups": (decay, MEDIUM, (5, 1, 1), subjects(UNEQUAL), {"groups": UNEQUAL}, HARD),
    "censored": (decay, MEDIUM, (5, 1, 1), normal(lambda f: 0.2), clipped, USUAL),
}


def holds(interval, true):
    return (np.asarray(interval[0]) <= true) & (true <= np.asarray(interval[1]))


def trial(random, model, t, true, draw, keywords):
    """For each kind of interval and test, a function that says whether it holds in one experiment."""

    def curve(t):
        return model(t, *true)

    def inverse():
        try:
            return holds(result.inverse(curve(t[6]), readings=np.inf, between=(-2, 12)).interval, t[6])
        except ValueError:  # The fitted curve never has that value, which is a miss.
            return False

    result = fit(model, t, draw(random, t, curve), true, **keywords)
    at, trials = t[[2, 8, 15]], keywords.get("trials", 1)
    checks = {
        "linear": lambda: holds(result.confidence_intervals().T, true),
        "bootstrap": lambda: holds(result.bootstrap(199, random, 1).confidence_intervals().T, true),
        "derive": lambda: holds(result.derive(lambda k: 1 / k).interval, 1 / true[1]),
        "confidence band": lambda: holds(result.confidence_band(at), curve(at)),
        "prediction band": lambda: holds(
            result.prediction_band(at), [draw(random, at, curve) / trials for _ in range(20)]
        ).mean(axis=0),
        "no trend": lambda: "a trend" not in repr(result),
        "chi-squared": lambda: not result.chi2_pvalue < 0.05,
        "inverse": inverse,
    }
    if "huber" not in keywords:
        checks["profile"] = lambda: holds(result.confidence_intervals(method="profile").T, true)
    return checks


def shares_of(case, random, runs, names=None):
    outcomes = collections.defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(runs):
            checks = trial(random, *CASES[case])
            for name in names or checks:
                outcomes[name].append(checks[name]())
    return {name: float(np.mean(found, axis=0).min()) for name, found in outcomes.items()}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_coverage(case):
    """A share of 1,000 runs has an error of 0.9%. One that falls short is measured again, to 0.2%."""
    random, least = np.random.default_rng(0), {"no trend": 0.93, "chi-squared": 0.93}
    shares = shares_of(case, random, RUNS)
    if short := [name for name in shares if shares[name] < least.get(name, 0.92)]:
        shares |= shares_of(case, random, 20 * RUNS, short)
    print(case, shares)
    assert not [name for name in shares if shares[name] < least.get(name, 0.92)]


@pytest.mark.slow
@pytest.mark.parametrize("case", MEASURED)
def test_coverage_with_measured_noise(case):
    model, t, true, draw, keywords, (least, most) = MEASURED[case]
    random = np.random.default_rng(0)
    at = t[[2, 8, 15]]
    found = []
    for _ in range(RUNS):
        y = draw(random, t, lambda t: model(t, *true))
        y, own = keywords(y) if callable(keywords) else (y, keywords)
        with warnings.catch_warnings(action="ignore"):
            result = fit(model, t, y, true, **own)
        parameters = holds(result.confidence_intervals().T, true)[result.stderr > 0]
        derived = holds(result.derive(lambda k: 1 / k).interval, 1 / true[1])
        found.append([*parameters, derived, *holds(result.confidence_band(at), model(at, *true))])
    shares = np.mean(found, axis=0)
    print(case, shares)
    assert least <= shares.min() and shares.max() <= most
