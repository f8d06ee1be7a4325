"""Tracing, exact derivatives, the machine's arithmetic, and the parser."""

import math

import numba
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from support import needs_jit

from immopt import fit
from immopt.fitting.execution import cache, slopes
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.model import model_of
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.given import Given
from immopt.models.formula import FUNCTIONS, Formula, function_named
from immopt.models.tracing.recording import record

T = np.linspace(0.1, 0.9, 11)


def machine(model, t, p):
    """The machine's values and derivatives."""
    problem = Problem.of(model_of(model), Given(p), Noise(), Options(), None, t.shape)
    curves = Curves(np.zeros(t.size), shared_t=t)
    evaluator = cache.evaluator(problem, curves)
    assert evaluator.untraced is None
    return slopes.at_start(problem, curves, evaluator)[:2]


def assert_traced(model, reference=None):
    p, reference = np.array([0.7, 0.4]), reference or model
    values, rows = machine(model, T, p)
    assert values == pytest.approx(np.broadcast_to(reference(T, *p), T.shape), rel=1e-14)
    for slope, h in zip(rows, 1e-6 * np.eye(2), strict=True):
        expected = np.broadcast_to((reference(T, *p + h) - reference(T, *p - h)) / 2e-6, T.shape)
        assert slope == pytest.approx(expected, rel=1e-7, abs=1e-8)


OTHERS = (np.square, np.reciprocal, np.exp2, np.arcsinh, np.hypot, scipy.special.expit)


@pytest.mark.parametrize("function", [*map(function_named, FUNCTIONS), *OTHERS])
def test_every_function(function):
    if function.nin == 1:
        assert_traced(lambda t, a, b: function(a * t) * function(b))
    else:
        assert_traced(lambda t, a, b: function(a * t, b) + function(t, a) * function(b, a))


def summed(t, *p):
    y = np.zeros_like(t)
    for k, value in enumerate(p):
        y += value * np.exp(-k * value * t)
    return y


@pytest.mark.parametrize(
    "model",
    [
        summed,
        lambda t, a, b: np.polyval([a, 2, b], t),
        lambda t, a, b: a,
        lambda t, a, b: t,
        lambda t, a, b: a * t + b * t,
        lambda t, a, b: (a + b) * t - (-a) / (1 - b * t),
        lambda t, a, b: t**a + a**t + 2**b + (a * t) ** b + (b * t) ** 1.7,
        lambda t, a, b: sum((a * t + b) ** k for k in (-3, -1.5, -0.5, 0, 0.5, 1, 2, 2.5, 3, 6, 7)),
        lambda t, a, b: np.where((t > b) & ~(t >= a), a * t, b) + np.where(t < 0.3, a, 0) + (t <= a) * b,
        lambda t, a, b: np.where((t < b) | (t > a), np.clip(a * t, 0.2, b), abs(t - a)),
        lambda t, a, b: a * (t - t.mean()) + b * t[0] + math.sqrt(2) * np.pi,
    ],
)
def test_arithmetic(model):
    assert_traced(model)


@needs_jit
def test_a_compiled_model_of_one_point_is_traced_through_its_helpers():
    helper = numba.njit(lambda x: math.exp(-x) * math.atan(x))
    model = numba.njit(lambda t, a, b: helper(a * t) + max(t, b))
    assert_traced(model, lambda t, a, b: np.exp(-a * t) * np.arctan(a * t) + np.maximum(t, b))


@pytest.mark.parametrize(
    ("function", "points"),
    [(np.exp, np.linspace(-750, 709.7, 2001)), (np.exp, np.linspace(-1, 1, 500))]
    + [(f, x) for f in (np.sin, np.cos) for x in (np.linspace(-7, 7, 999), np.geomspace(1e-300, 9e4, 500))]
    + [(np.sin, np.geomspace(1, 1e18, 50)), (np.cos, np.pi / 2 * np.arange(300))]
    + [(np.log, np.geomspace(1e-320, 1e308, 3001)), (np.log, np.linspace(0.3, 3, 5001))]
    + [(np.log, 1 + np.linspace(-1e-9, 1e-9, 101))],
)
def test_vector_functions_are_good_to_two_units(function, points):
    values, expected = machine(lambda t, a: function(a * t), points, [1.0])[0], function(points)
    assert (abs(values - expected) <= 2 * np.spacing(abs(expected))).all()


@pytest.mark.parametrize("y", [-37.3, -1.7, -1e-3, 0.01, 0.6, 1.0, 2.5, 9.0, 150.2])
def test_powers_are_as_good_as_their_base_allows(y):
    x = np.concatenate([np.geomspace(1e-2, 1e2, 4001), np.geomspace(1e-300, 1e300, 4001) ** (1 / max(1, abs(y)))])
    values, expected = machine(lambda t, a: t**a, x, [y])[0], x**y
    assert (abs(values - expected) <= (2 + abs(y)) * np.spacing(expected)).all()


@pytest.mark.parametrize("x", [0.0, 1.0, -2.0, 5e-324, 1e-200, 1e200, 1.7e308, np.inf, np.nan])
def test_logarithms_and_powers_at_their_edges(x):
    bases, powers = np.full(9, x), np.array([0, 1, -1, 3, 0.5, 1e308, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        for model in (lambda t, a: np.log(a * t), lambda t, a: (a * t) ** powers):
            np.testing.assert_allclose(machine(model, bases, [1.0])[0], model(bases, 1.0), rtol=1e-15)


LOG, SETTINGS = [], {"calls": 0}


def logs(t, a):
    LOG.append(a)
    return a * t


def counts(t, a):
    SETTINGS["calls"] += 1
    return a * t


def catches(t, a):
    try:
        return a * t
    except ArithmeticError:
        return t


@pytest.mark.parametrize(
    "model",
    [
        logs,
        counts,
        catches,
        lambda t, a: logs(t, a),
    ]
    + [lambda t, a: np.sort(a * t) - np.sort(a * t) + a * t, lambda t, a: a * t + 0 * np.random.rand()],
)
def test_what_is_more_than_a_formula_is_really_called(model):
    result = fit(model, T, 3 * T)
    assert result.derivatives == "differences" and result.untraced and result["a"] == pytest.approx(3)
    assert all(isinstance(value, float) for value in LOG)


def aliased(t, a, b):
    y = alias = t * 1.0
    y += a * t
    return alias + b * y


def into(t, a, b):
    y = a * t
    np.exp(y, out=y)
    y *= b
    return y


def masked(t, a, b):
    y = np.zeros_like(t)
    y[t > 0.42] = a * np.exp(-b * t[t > 0.42])
    return y


@pytest.mark.parametrize(
    "model",
    [
        aliased,
        into,
        masked,
        lambda t, a, b: a * t if a > b else b * t,
        lambda t, a, b: a * t if a < b else b * t,
        lambda t, a, b: math.fabs(a) * t + math.exp(b),
        lambda t, a, b: max(a, b) * t + min(a, b),
        lambda t, a, b: abs(a / (1 + 1j * b * t)),
        lambda t, a, b: np.hypot(1e200 * a * t, 1e200 * b) / 1e200,
    ],
)
def test_what_works_in_place_branches_or_turns_complex_is_traced_faithfully(model):
    assert_traced(model)


def test_a_trace_that_the_model_does_not_confirm_is_dropped(monkeypatch):
    def model(t, a):
        return a * t

    monkeypatch.setattr(cache, "record", lambda _, call: record(lambda t, a: 2 * a * t, call))
    assert fit(model, T, 3 * T).derivatives == "differences"
    assert fit(model, T, 3 * T).confidence_band(T).upper.shape == T.shape


def test_globals_are_not_frozen():
    factor = 1

    def model(t, a):
        return factor * a * t

    assert fit(model, T, 6 * T)["a"] == pytest.approx(6)
    factor = 3
    assert fit(model, T, 6 * T)["a"] == pytest.approx(2)


def test_parser():
    formula = Formula("-a^2 + 2^-b*t^3^2 + sin(pi/2) + 1e-1 .* t")
    assert formula.parameters == ["a", "b"] and formula(2.0, 3.0, 1.0) == pytest.approx(-9 + 256 + 1 + 0.2)
    assert Formula("u*a + v", ["u", "v"])([2, 3], 10) == 23


@pytest.mark.parametrize(
    "text",
    [
        "open('x', 'w')",
        "__import__('os')",
        "t.real",
        "t[0]",
        "(lambda: 1)()",
        "[a for a in t]",
        "a if t else 1",
        "'a'",
    ]
    + [
        "(a := 1)",
        "exp",
        "exp(t, t)",
        "exp(x=t)",
        "exp(*t)",
        "2t",
        "a t",
        "",
        "a; b",
        "1j*t",
        "True",
        "a % 2",
        "a # b",
    ]
    + [
        "1e999",
        "9" * 400,
        "(" * 500 + "t" + ")" * 500,
        "-" * 9000 + "t",
        "t+" * 4000 + "t",
        "t" * 10**6,
        "a\0",
    ],
    ids=lambda text: text[:20].replace("\0", ""),
)
def test_parser_refuses(text):
    with pytest.raises(ValueError, match="formula|argument"):
        Formula(text)


@given(
    st.lists(st.sampled_from([*"atb019.e+-*/^(), _[]':", "exp(", "**", "lambda", "pi", "9^9^9"]), max_size=14)
    | st.text()
)
def test_parser_fuzz(pieces):
    try:
        formula = Formula("".join(pieces))
    except ValueError:
        return
    with np.errstate(all="ignore"):
        assert np.asarray(formula(T, *np.ones(len(formula.parameters)))).dtype == float


@pytest.mark.parametrize(
    "text", ["y = a*exp(-k*t^2)", "a*np.exp(-k*t**2)", "a*e^(-k*t²)", "a*exp(\u2212k*t.^2)", "a*exp(-lambda*t*t)"]
)
def test_formulas_as_people_type_them(text):
    assert Formula(text)(T, 2, 3) == pytest.approx(2 * np.exp(-3 * T**2))
