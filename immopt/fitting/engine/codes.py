"""The stop codes of a fit, and the numbers by which the parts of the engine ask each other for work."""

CONVERGED = 1
AT_ROUNDING = 2
MAXEVAL = 3
CALLBACK = 4
AT_KINK = 5
OUT_OF_TIME = 6
BAD_DATA = -1
TOO_FEW = -2
BAD_START = -3
BAD_MODEL = -4
RAISED = -5
RAN_OFF = -6
STALLED = -7
AT_EDGE = -8
NOISY = -9
AT_BOUND_OF_TIE = -10
SUCCESSES = (CONVERGED, AT_ROUNDING, AT_KINK)
MESSAGES = {
    CONVERGED: "Converged",
    AT_ROUNDING: "Converged as far as rounding errors allow",
    MAXEVAL: "Stopped by the limit on evaluations, before convergence",
    CALLBACK: "Stopped by the callback",
    AT_KINK: "Converged at a point where the model is not smooth, or has no slope in a parameter",
    OUT_OF_TIME: "Stopped before convergence, because time ran out; raise max_seconds",
    BAD_DATA: "The data hold NaN, infinity, an impossible count or a sigma that is not positive",
    TOO_FEW: "There are fewer points than parameters",
    BAD_START: "The start is not finite, or is outside the bounds",
    BAD_MODEL: "The model or its derivatives are not finite at the start",
    RAISED: "The model raised an exception",
    RAN_OFF: "The data do not determine a parameter: it grows without limit, or has no effect here",
    STALLED: "No step lowers the residual, though this is no minimum; check the start, and jac if one is given",
    AT_EDGE: "The model is not finite, or for counts not positive, just past this point, which is no minimum; "
    "set bounds",
    NOISY: "The model's own numerical noise is larger than the data's; tighten the tolerance (rtol) of its solver",
    AT_BOUND_OF_TIE: "The fit has reached a bound of a tied parameter, and can end there only if the tie is a straight "
    "line. Make the bounded parameter free, and tie one of the others to it",
}
# These never reach the user. The first two are minima without full rank, on which the search decides.
DEFICIENT = 100
MERGED = 101
CREEPING = 102  # Along a valley so flat that the data cannot tell its points apart.
ABORTED = -100

# Where the values and the Jacobian come from. A model that is REDUCED is Python's to turn into a cost and a triangle.
TRACED, GIVEN_JACOBIAN, DIFFERENCES, REDUCED = range(4)
# What the engine asks of Python or of a compiled model, and the answers.
VALUES, JACOBIAN, REDUCE, ITERATION, ATTEND, LINK, DELEGATE, SIGMA, PRIORS = range(9)
DONE = 1
FAILED = 2
# The parts that are compiled, or loaded, when a fit first calls them.
(
    TO_DESCENT,
    TO_MACHINE,
    TO_FUNCTIONS,
    TO_ARRAYS,
    TO_EQUATIONS,
    TO_DIFFERENCES,
    TO_LOSS,
    TO_PRIORS,
    TO_DIAGNOSIS,
    TO_SEARCH,
    TO_LIMIT,
    LINKS,
) = range(12)
# What a part is called for. These are the tasks of a kind of noise, which `noise.normal` describes,
PREPARE, MEASURE, WEIGH, ACCEPT, REVISE, FOR_ERRORS, SCATTER, FORGET = range(8)
# and these those of the differences.
COLUMNS, REFINE, VERIFY, GAUGE, ALONG_ROOT = range(8, 13)
