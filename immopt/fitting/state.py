"""The state of a fit, and its stop codes."""

from immopt.compiler.state import indices, matrix, vector
from immopt.leastsq.trust import Trust

CONVERGED, AT_ROUNDING, MAXEVAL, CALLBACK, AT_KINK = 1, 2, 3, 4, 5
BAD_DATA, TOO_FEW, BAD_START, BAD_MODEL, RAISED, RAN_OFF, STALLED, HEMMED_IN = range(-1, -9, -1)
SUCCESSES = (CONVERGED, AT_ROUNDING, AT_KINK)
MESSAGES = {
    CONVERGED: "Converged",
    AT_ROUNDING: "Converged as far as rounding errors allow",
    MAXEVAL: "Stopped by the limit on evaluations, before convergence",
    CALLBACK: "Stopped by the callback",
    AT_KINK: "Converged to within a standard error, at a point where the model is not smooth",
    BAD_DATA: "The data hold NaN, infinity or a sigma that is not positive",
    TOO_FEW: "There are fewer points than parameters",
    BAD_START: "The start is not finite, or is outside the bounds",
    BAD_MODEL: "The model or its derivatives are not finite at the start",
    RAISED: "The model raised an exception",
    RAN_OFF: "The model has ceased to depend on a parameter, or never did; try another start, or bounds",
    STALLED: "No step lowers the residual, though this is no minimum; check the start, and jac if one is given",
    HEMMED_IN: "The model is not finite just past this point, which is no minimum; set bounds",
}

# Where derivatives come from: with every value, from the user's jac when asked for, or from differences.
WITH_VALUES, ON_REQUEST, DIFFERENCES = range(3)
# What the evaluation under way is for. All but JACOBIAN want the model's values at xnew.
START, TRIAL, PROBE, JACOBIAN = range(4)


class Fit(Trust):
    """x holds the free parameters. Residuals are weighted, and are model less data."""

    aligned = True

    # The problem.
    source: int
    gamma: float  # Huber's threshold, or infinity.
    absolute: bool
    precision: float  # The relative error of the model's values.
    unused: int  # Parameters that a formula is known not to depend on.
    survey: bool  # Only the Jacobian at the start is wanted.
    points: int  # Those with a weight.
    size: float  # ‖w·y‖
    y = vector("padded")  # Padded to whole lanes, with points whose weight is 0.
    w = vector("padded")
    x0 = vector("n")
    lower = vector("n")
    upper = vector("n")
    cells = matrix("cells", "padded")  # The model writes its derivatives into the first n rows, its values into row n.

    # The point just evaluated.
    phase: int
    cost: float  # The square root of the sum of squares, or of Huber's sum.
    rnew = vector("padded")

    # The point accepted.
    noise: float  # The rounding error of ‖r‖.
    tolerance: float  # For the rank of J.
    rough: bool  # J is from forward differences.
    r = vector("padded")
    whole = matrix("n1", "n1")  # The triangle of [J r], with no column frozen or moved.
    longest = vector("n")  # The greatest length that each column has had.
    frozen = indices("n")  # Held on a bound.

    # The step.
    newton: float  # ‖Jp‖ of the Gauss-Newton step.
    polishing: bool
    predicted: float
    descent: float
    rejected: bool
    undefined: bool  # A trial from this point was rejected for values that are not finite.
    stiffness: float  # The share of their reweighted curvature that wild points keep.
    trials: int

    # The attempts.
    attempt: int
    first_rank: int
    best_cost: float
    best = vector("n")
    verdict: int  # The stop code, while one more Jacobian is fetched for the errors.

    # Differences.
    central: bool
    column: int
    side: int
    tries: int
    shortened: int  # Tries that ended with a shorter step.
    wobble: float  # The second difference of the last try.
    ceiling: float  # A longer step has met values that are not finite.
    cramped: bool  # So close to those that no step could show a parameter's effect.
    offset: float
    spacing = vector("n")  # The step that suited each parameter last.
    centre = vector("n")
    base = vector("padded")  # The model at `centre`.

    # The errors.
    dof: int
    rss: float
    root = matrix("n", "n")  # The covariance is root·rootᵀ,
    undetermined = indices("n")  # but infinite for these.
