"""The state of a fit, grouped by concern, and its stop codes.

x holds the free parameters. Residuals are weighted, and are model less data.
"""

from immopt.base.trust import Trust
from immopt.compiler.lanes import WIDTH
from immopt.compiler.state import State, indices, matrix, vector
from immopt.models.machine import instructions

CONVERGED = 1
AT_ROUNDING = 2
MAXEVAL = 3
CALLBACK = 4
AT_KINK = 5
BAD_DATA, TOO_FEW, BAD_START, BAD_MODEL, RAISED, RAN_OFF, STALLED, AT_EDGE, NOISY = range(-1, -10, -1)
SUCCESSES = (CONVERGED, AT_ROUNDING, AT_KINK)
MESSAGES = {
    CONVERGED: "Converged",
    AT_ROUNDING: "Converged as far as rounding errors allow",
    MAXEVAL: "Stopped by the limit on evaluations, before convergence",
    CALLBACK: "Stopped by the callback",
    AT_KINK: "Converged at a point where the model is not smooth, or has no slope in a parameter",
    BAD_DATA: "The data hold NaN, infinity, an impossible count or a sigma that is not positive",
    TOO_FEW: "There are fewer points than parameters",
    BAD_START: "The start is not finite, or is outside the bounds",
    BAD_MODEL: "The model or its derivatives are not finite at the start",
    RAISED: "The model raised an exception",
    RAN_OFF: "The data do not determine a parameter: it grows without limit, or has no effect here",
    STALLED: "No step lowers the residual, though this is no minimum; check the start, and jac if one is given",
    AT_EDGE: "The model is not finite, or for counts not positive, just past this point, which is no minimum; "
    "set bounds",
    NOISY: "The model's own numerical noise is larger than the data's; tighten the tolerance of its solver",
}
# These never reach the user. The first two are minima without full rank, on which the search decides.
DEFICIENT = 100
MERGED = 101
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
    LINKS,
) = range(11)
# What a part is called for. These are the tasks of a kind of noise, which `noise.normal` describes,
PREPARE, MEASURE, WEIGH, ACCEPT, REVISE, FOR_ERRORS, SCATTER, FORGET = range(8)
# and these those of the differences.
COLUMNS, REFINE, VERIFY, GAUGE, ALONG_ROOT = range(8, 13)


class Points(State):
    """One curve. Vectors are padded to whole lanes, with points whose weight is 0."""

    points: int  # Those with a weight.
    size: float  # ‖w·y‖
    is_zero: bool  # All of y is, so `size` is that of the model at the start.
    y = vector("padded")
    w = vector("padded")
    t = matrix("rows", "padded")  # The predictors, unless they are part of the trace or Python's alone.
    spread = matrix("uncertain", "padded")  # For errors in t: their standard deviations,
    given_t = matrix("uncertain", "padded")  # the measured t,
    nudges = matrix("uncertain", "padded")  # the steps of differences in it,
    fitted_t = matrix("uncertain", "padded")  # and the best estimate at x.


class Model(State):
    source: int
    python: int  # The address at which Python answers requests,
    adapter: int  # and that of a compiled model, if there is one.
    request: int
    link: int
    task: int
    halt: int  # A stop code that ends everything.
    forgiving: bool  # An exception in the model only makes it NaN at that point.
    raised: bool
    watch: bool  # Python is told of each iteration.
    work: int  # Evaluations until Python gets to see Ctrl-C.
    setup_end: int  # Of the stages of the trace's program.
    values_end: int
    linear_end: int
    slopes_end: int
    run_from: int  # The instructions that the machine is to carry out.
    run_to: int
    has_no_edges: bool  # The traced model is defined for all values of its parameters.
    has_no_slopes: bool  # It is traced, but its derivatives must come from differences.
    eager: bool  # The derivatives will probably be wanted, so a differential equation may as well give them at once.
    integrates: bool  # It has a differential equation, whose tolerance follows `precision`.
    effort: float  # Its steps at x, and a few more;
    new_effort: float  # and the same at xnew.
    first_row: int  # The cell of the first row of t.
    links = indices("links")
    program = indices("instructions", "columns")
    parameters = vector("parameters")  # All of them, fixed ones included.
    free = indices("n")  # Where x goes among them.
    cells = matrix("cells", "padded")  # The derivatives are written to the first n rows, and the values to row n.


class Loss(State):
    """What a kind of noise works with. Least squares needs none of this."""

    absolute: bool  # The weights are the true ones.
    has_loss: bool
    setting: float  # A number that the user has given the noise,
    estimate: float  # and one that it has found for this curve.
    provisional: bool  # It asks for a second fit, after it has been told to REVISE itself by the first.
    intermediate: bool  # This fit is a step of a larger one, so its errors are not wanted.
    reweights: bool  # The weights jump from step to step.
    adapts: bool  # It is to ACCEPT each new point.
    is_positive: bool  # The model must be.
    impossible: bool  # At x, the model gives a reading no chance at all.
    stiffness: float  # The share of their reweighted curvature that outliers keep. It falls after good steps.
    for_errors: bool  # The Jacobian is wanted for the covariance, not for a step.
    weights = vector("padded")  # Of the Jacobian's rows.
    pull = vector("padded")  # The residuals that go with those.
    notes = matrix("notes", "padded")  # Rows of its own.
    spare = matrix("n1", "n1")
    sigma_from: int  # If sigma is a traced function: its instructions, which follow the model's,
    sigma_to: int
    sigma_input: int  # the cell of its argument,
    sigma_output: int  # and that of its value.


class Prior(State):
    priors: int
    maps_priors: bool  # They concern tied or limited parameters, so Python linearizes them at each point.
    known_scale: float  # Or 0.
    prior_scale: float  # The standard deviation of the data's residuals.
    leverage: float  # The number of parameters that the priors determine.
    data_cost: float  # Without the priors, at xnew
    data_nr: float  # and at x.
    new_penalty: float  # Their sum of squares at xnew
    penalty: float  # and at x.
    prior_rows = matrix("priors", "n1")  # With the residual in the last column.
    prior_targets = vector("priors")


class Box(State):
    bounded: bool  # Whether any of the limits is finite.
    lower = vector("n")
    upper = vector("n")
    held = indices("n")  # Kept where they start.
    confined: bool  # The trial point is not x + h, since a bound was in the way.
    frozen = indices("n")  # Held, or pressed against a bound.


class Descent(State):
    """What a descent is told, what it has just evaluated, and the point that it has accepted."""

    x0 = vector("n")
    first_radius: float  # Relative to the scaled x0.
    relative: bool  # Steps are measured against x, not by their effect.
    coarse: bool  # A few digits will do.
    most_trials: float
    warm: bool  # x0 is the minimum of nearly the same problem.

    cost: float  # The square root of the sum of squares, or of the loss.
    rnew = vector("padded")
    equations = matrix("n1", "wide")  # The normal ones, in the upper half.
    new_lengths = vector("n")  # Of the columns of the triangle in S.
    predicted: float  # The step's relative gain,
    descent: float  # and its part of first order.
    last_step = vector("n")  # Gauss-Newton's from the point before,
    last_aim = vector("n")  # and where it led.

    rounding: float  # The numerical error of ‖r‖.
    newton: float  # ‖Jp‖ of the Gauss-Newton step.
    was_regular: bool  # At some point of this curve's descents, J has plainly had full rank.
    tolerance: float  # For the rank of J.
    r = vector("padded")
    values = vector("padded")
    whole = matrix("n1", "n1")  # The triangle of [J r], with no column frozen or moved.
    longest = vector("n")  # The greatest length that each column has had.


class Differences(State):
    differenced: bool  # The Jacobian is from differences,
    central: bool  # and the next is to be from central ones.
    rough: bool  # It is from forward ones,
    fine: bool  # and these are to take the steps that give the most digits.
    cramped: bool  # Values that are not finite are so close that no step could show a parameter's effect.
    precision: float  # The relative error of the model's values,
    least_precision: float  # and what their type alone implies.
    forward_step: float  # Relative, at this precision.
    level: float  # The weighted norm of the values at the centre.
    spacing = vector("n")  # The central step that suited each parameter last.
    errors = vector("n")  # Of the Jacobian's columns, as norms.
    centre = vector("n")
    direction = vector("n")
    shift = vector("n")  # From the centre to the first probe.
    combinations = matrix("n", "n")  # Of parameters, whose effects are the orthonormal rows of `scratch`.
    base = vector("padded")  # The model at the centre.
    change = vector("padded")  # J·shift
    jacobian = matrix("n", "padded")
    scratch = matrix("scratch", "padded")


class Errors(State):
    dof: int
    rss: float
    deviation: float  # Of a weighted residual.
    root = matrix("n", "n")  # Of its columns, the first `rank` give the covariance root·rootᵀ; the rest have no effect.
    undetermined = indices("n")
    rest = vector("n")  # The point that is being examined.


class Fit(Errors, Differences, Descent, Box, Prior, Loss, Model, Points, Trust):
    aligned = True

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        padded = -(-sizes["m"] // WIDTH) * WIDTH
        sizes.update(
            log_rows=0,
            columns=instructions.COLUMNS,
            links=LINKS,
            padded=padded,
            scratch=max(sizes["n"], 5, 4 * sizes["uncertain"]),
        )
        sizes["wide"] = (sizes["n"] // WIDTH + 1) * WIDTH
        super().derive(sizes)
