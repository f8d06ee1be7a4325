"""The solvers' outputs as editors and type checkers see them. At run time they are all `results.Outputs`."""

from typing import NamedTuple

from immopt.compiler.jit import Array
from immopt.toolbox.driver.results import Info, Struct


class Solved(NamedTuple):
    x: Array
    info: Info


class Logged(NamedTuple):
    x: Array
    info: Info
    perf: Struct


class LoggedRows(NamedTuple):
    x: Array
    info: Info
    perf: Array


class HuberSolved(NamedTuple):
    x: Array
    S: Struct
    info: Info


class HuberValue(NamedTuple):
    f: float
    S: Struct
    r: Array


class LinearSolved(NamedTuple):
    x: Array
    info: Struct


class Exponentials(NamedTuple):
    z: Array
    c: Array
    info: Struct


class Residuals(NamedTuple):
    x: Array
    resnorm: float
    residual: Array


class Step(NamedTuple):
    xn: Array
    fn: float
    gn: Array
    info: Info


class TestProblem(NamedTuple):
    par: Struct
    x0: Array
    tau0: float
    delta0: float
