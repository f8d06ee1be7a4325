"""The same question gets the same answer by every route."""

import warnings
from typing import NamedTuple

import dask.array as da
import families
import numpy as np
import pytest
from support import decay, needs_jit, opaque

from immopt import ImmoptWarning, fit, fit_many, terms

FAMILIES = ("decay", "peak", "dose response", "sine", "ringing", "saturation", "Gompertz", "edge", "two peaks")


def bump(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


class Question(NamedTuple):
    model: object
    t: np.ndarray
    y: np.ndarray
    keywords: dict


def drawn(seed):
    """A model, data that it may not quite fit, and some of what a user can say about them."""
    random = np.random.default_rng(seed)
    name = FAMILIES[seed % len(FAMILIES)]
    case = next(families.cases({name: families.EVERYDAY[name]}, seed, 1))
    names = case.model.__code__.co_varnames[1 : 1 + case.best.size]
    size = np.ptp(case.y)
    y = case.y + random.choice([0, 0.03, 0.3]) * size * np.sin(np.linspace(0, 17, case.y.size))

    keywords = {}
    spread = random.choice([np.nan, 0.01, 0.3])
    if not np.isnan(spread):
        keywords["p0"] = dict(zip(names, case.best * 10 ** random.normal(0, spread, len(names)), strict=True))
    keywords |= random.choice(
        [
            {},
            {"sigma": size * random.uniform(0.01, 0.04, y.size)},
            {"sigma": 0.02 * size, "absolute_sigma": True},
            {"sigma": lambda f: size + abs(f)},
            {"huber": "auto"},
        ]
    )
    first = case.best[0]
    last = case.best[-1]
    ratio = last / first
    extra = random.choice(["nothing", "fixed", "bounds", "prior", "tie"])
    if extra == "fixed":
        keywords["fixed"] = {names[-1]: last}
    elif extra == "bounds":
        keywords["bounds"] = {names[0]: (-100 * abs(first), 100 * abs(first))}
    elif extra == "prior" and "huber" not in keywords:
        keywords["priors"] = {names[-1]: (last, 0.03 * abs(last))}
    elif extra == "tie":
        keywords["fixed"] = {names[-1]: eval(f"lambda {names[0]}: ratio * {names[0]}", {"ratio": ratio})}
    return Question(case.model, case.t, y, keywords)


def each(value, count):
    return value if callable(value) else [value] * count


def with_values_by_curve(model, t, y, keywords):
    by_curve = {name: each(value, 2) for name, value in keywords.get("fixed", {}).items()}
    return fit_many(model, t, [y, y], **keywords | {"fixed": by_curve}).curve(1)


def beside_a_shorter_curve(model, t, y, keywords):
    if np.ndim(sigma := keywords.get("sigma")):
        keywords = keywords | {"sigma": [sigma[:-1], sigma]}
    return fit_many(model, [t[:-1], t], [y[:-1], y], **keywords).curve(1)


def from_dask(model, t, y, keywords):
    return fit_many(model, t, da.from_array(np.array([y, y]), (1, -1)), **keywords).compute().curve(1)


ROUTES = {
    "callback": lambda model, t, y, keywords: fit(model, t, y, **keywords, callback=lambda p: None),
    "progress": lambda model, t, y, keywords: fit(model, t, y, **keywords, progress=False, max_seconds=30),
    "batch of one": lambda model, t, y, keywords: fit_many(model, t, y[None], **keywords).curve(0),
    "batch": lambda model, t, y, keywords: fit_many(model, t, [2 * y, y, y], **keywords).curve(1),
    "t by curve": lambda model, t, y, keywords: fit_many(model, np.array([t, t]), [y, y], **keywords).curve(1),
    "values by curve": with_values_by_curve,
    "unequal lengths": beside_a_shorter_curve,
    "Dask": from_dask,
    "joint": lambda model, t, y, keywords: fit([model], [t], [y], **as_lists(keywords)),
}
# These have other curves too, of which they may warn.
AMONG_OTHERS = ("batch", "unequal lengths")


def as_lists(keywords):
    return keywords | {"sigma": [keywords["sigma"]]} if np.ndim(keywords.get("sigma")) else keywords


def answer(route, *question):
    """The result, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = route(*question)
    return result, any(warning.category is ImmoptWarning for warning in caught)


def directly(model, t, y, keywords):
    return fit(model, t, y, **keywords)


def assert_same(found, expected, route=None):
    assert found.success == expected.success, route
    assert (found.rival is None) == (expected.rival is None), route
    if expected.success:
        assert found.dof == expected.dof, route
        assert found.rss == pytest.approx(expected.rss, rel=1e-6), route
        assert np.all(abs(found.params - expected.params) <= 1e-3 * expected.stderr), route
        assert found.stderr == pytest.approx(expected.stderr, rel=1e-4), route


@needs_jit
@pytest.mark.parametrize("seed", range(45))
def test_every_route_gives_one_answer(seed):
    question = drawn(seed)
    expected, has_warned = answer(directly, *question)
    for name, route in ROUTES.items():
        found, warns = answer(route, *question)
        assert_same(found, expected, name)
        assert warns == has_warned or (warns and name in AMONG_OTHERS), name


X = np.linspace(0, 10, 300)
NOISE = np.random.default_rng(5).normal(0, 0.05, X.size)


@needs_jit
@pytest.mark.parametrize("route", ROUTES)
def test_a_sum_of_many_peaks_is_found_by_every_route(route):
    random = np.random.default_rng(3)
    truth = np.column_stack([random.uniform(1, 4, 11), np.linspace(1, 9, 11), random.uniform(0.1, 0.2, 11)])
    model = terms(bump, 11, plus="base")
    y = model(X, *truth.ravel(), 0.5) + NOISE
    keywords = {"fixed": {"base": 0.5}}
    best = fit(model, X, y, [*truth.ravel(), 0.5], **keywords)
    assert_same(answer(ROUTES[route], model, X, y, keywords)[0], best)


def bump_slopes(t, height, centre, width):
    z = (t - centre) / width
    return bump(t, 1, centre, width)[:, None] * np.column_stack([t**0, height * z / width, height * z**2 / width])


OTHER_ROUTES = {
    "jac": lambda model, t, y, keywords: fit(model, t, y, **keywords, jac=bump_slopes),
    "maxeval": lambda model, t, y, keywords: fit(model, t, y, **keywords, maxeval=10**6),
    "not traced": lambda model, t, y, keywords: fit(opaque(model), t, y, **keywords),
}


@needs_jit
@pytest.mark.parametrize("route", ROUTES | OTHER_ROUTES)
def test_every_route_warns_of_a_much_better_fit(route):
    y = bump(X, 1, 3, 0.4) + bump(X, 6, 8, 0.3) + NOISE
    result, warns = answer((ROUTES | OTHER_ROUTES)[route], bump, X, y, {"p0": [1, 3, 0.4]})
    assert warns and "much better" in result.message
    assert (result["centre"], result.rival["centre"]) == pytest.approx((3, 8), abs=0.05)


@needs_jit
def test_a_large_batch_marks_the_curves_that_it_has_not_settled():
    misled = bump(X, 1, 3, 0.4) + bump(X, 6, 8, 0.3) + NOISE
    Y = np.resize([misled, bump(X, 1, 3, 0.4) + NOISE], (4000, X.size))
    with pytest.warns(ImmoptWarning, match="2,000 of 4,000"):
        batch = fit_many(bump, X, Y, [1, 3, 0.4])
    assert (batch.unsettled | batch.ambiguous).tolist() == [True, False] * 2000
    assert batch.curve(0).message != batch.curve(1).message == "Converged"


def test_a_set_of_a_joint_fit_answers_for_itself():
    times = [X[:120:4], X[::5]]
    first = decay(times[0], 2, 0.7, 0) + 0.2 * NOISE[:30]
    second = decay(times[1], -40, 0.7, 40) + 20 * NOISE[:60]
    both = fit(["a*exp(-k*t)", "b*(1 - exp(-k*t))"], times, [first, second])
    for part, t, y in zip(both.sets, times, (first, second), strict=True):
        rss = np.sum((y - part.predict(t)) ** 2)
        assert part.rss == pytest.approx(rss)
        assert part.r_squared == pytest.approx(1 - rss / np.sum((y - y.mean()) ** 2))
        assert part.dof == t.size - 1
        assert part.confidence_intervals() == pytest.approx(both.confidence_intervals())
