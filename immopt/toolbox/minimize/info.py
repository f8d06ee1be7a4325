"""The `info` vectors of the minimizers."""

from immopt.toolbox.driver.results import Info

_MESSAGES = {
    1: "Stopped by a small gradient",
    2: "Stopped by a small step",
    3: "Stopped by maxeval, before convergence",
    -1: "x is not a real vector",
    -2: "f is not a real scalar",
    -3: "g is not a real vector",
    -4: "The dimensions do not match",
}


class DampnewtonInfo(Info):
    names = ("f", "ng", "dx", "mu", "iterations", "evaluations", "stop")
    messages = _MESSAGES | {-3: "g or H is not real", -5: "H is not symmetric, or the step overflows"}


class UcminfInfo(Info):
    names = ("f", "ng", "dx", "iterations", "evaluations", "stop")
    messages = _MESSAGES | {
        0: "Stopped because the line search found no better point",
        4: "Stopped by a zero step",
        -5: "Overflow",
        -6: "D0 is not a symmetric, positive definite n by n matrix",
    }


class LinesearchInfo(Info):
    """Its first entry is both the step and, when not positive, the stop code."""

    names = ("alpha", "slope_ratio", "evaluations")
    messages = _MESSAGES | {
        1: "Found a better point",
        0: "Found no better point: h is not downhill, or too long for maxeval",
        -3: "g or h is not a real vector",
        -5: "Overflow",
    }
    converged = (1,)

    @property
    def stop(self) -> int:  # type: ignore[override]
        return 1 if self[0] > 0 else int(self[0])
