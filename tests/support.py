"""Functions and helpers that several test files use."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from families import opaque as opaque

ROOT = Path(__file__).parent.parent

needs_jit = pytest.mark.skipif(bool(numba.config.DISABLE_JIT), reason="about compiled code")


def shared(*parts):
    """A path under ../shared/data, which the repository may not hold. Skips the test if it is absent."""
    path = ROOT.parent.joinpath("shared", "data", *parts)
    if not path.exists():
        pytest.skip(f"needs the third-party data ../shared/data/{'/'.join(parts)}")
    return path


def python(*arguments, **environment):
    """Run Python in a new process, and return what it prints."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def signature(function):
    """A function's parameters as text, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def assert_prints(values, printed):
    """Each value, rounded as the manual rounds it, is the manual's."""
    for value, text in zip(np.ravel(values), printed.split(), strict=True):
        mantissa, _, exponent = text.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        assert abs(value - float(text)) <= 0.5001 * unit, (value, text)


def rosenbrockv(x, a=10, c=0):
    r = np.array([a * (x[1] - x[0] ** 2), 1 - x[0], (2 * c) ** 0.5])
    return r, np.array([[-2 * a * x[0], a], [-1, 0], [0, 0]])


def rosenbrock(x, a=10, c=0):
    r, J = rosenbrockv(x, a)
    return r @ r / 2 + c, J.T @ r, J.T @ J - np.diag([2 * a * r[0], 0])


def conics(x):
    return np.array([[4, 9], [16, -9]]) @ x**2 - 36


def twoexp(x, ty):
    t, y = ty.T
    basis = np.column_stack([np.exp(-np.outer(t, x[:2])), np.ones(t.size)])
    return y - basis @ x[2:], np.hstack([t[:, None] * basis[:, :2] * x[2:4], -basis])


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def spiral(t, a, k, omega):
    return a * np.exp((1j * omega - k) * t)


def line(t, a, b):
    return a + b * t


def peak(t, a, centre, width, c):
    return a * np.exp(-0.5 * ((t - centre) / width) ** 2) + c


def remainder(*, a):
    return 1 - a / 10


def half(k):
    return k / 2
