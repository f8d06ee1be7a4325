"""The `info` vectors of the least squares solvers."""

from immopt.toolbox.driver.results import Info

MESSAGES = {
    1: "Stopped by a small gradient",
    2: "Stopped by a small step",
    3: "Stopped by maxeval, before convergence",
    -1: "x is not a real vector",
    -2: "r is not a real vector",
    -3: "J is not a real matrix",
    -4: "The dimensions do not match",
    -5: "Overflow",
    -6: "The Jacobian could not be approximated",
}


class MarquardtInfo(Info):
    names = ("f", "ng", "dx", "mu", "iterations", "evaluations", "stop")
    messages = MESSAGES
