"""The engine's state, in parts.

All parts are in one block of memory. Each function declares the part that it needs, and cannot reach any other field:
that would neither type-check nor compile. The first parts are shared. Each after `LocalFit` is one routine's own.

x holds the free parameters. Residuals are weighted, and are model less data.
"""

from immopt.base.trust import Trust
from immopt.compiler.lanes import WIDTH
from immopt.compiler.state import State, indices, matrix, vector
from immopt.fitting.engine.codes import LINKS
from immopt.linalg import lapack
from immopt.models.machine import instructions


class Links(State):
    """How a part reaches Python and the other parts."""

    aligned = True
    layout = {}

    n: int
    m: int
    python: int  # The address at which Python answers a `request`.
    request: int
    link: int  # The part that Python is asked to compile.
    task: int  # What a part is called for.
    halt: int  # A stop code that ends everything.
    links = indices("links")
    xnew = vector("n")  # The point to evaluate.

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        n = sizes["n"]
        sizes.update(
            n1=n + 1,
            wide=(n // WIDTH + 1) * WIDTH,
            padded=sizes["m"] + -sizes["m"] % WIDTH,
            columns=instructions.COLUMNS,
            links=LINKS,
            scratch=max(n, 3),
            shifts=4 * sizes["uncertain"],
        )
        if n >= lapack.LARGE // 2 - 1:
            lapack.load()


class Data(Links):
    """One curve. Vectors are padded to whole lanes, with points whose weight is 0."""

    points: int  # Those with a weight.
    size: float  # ‖w·y‖
    is_zero: bool  # All of y is, so `size` is that of the model at the start.
    y = vector("padded")
    w = vector("padded")
    t = matrix("rows", "padded")  # The predictors, unless they are part of the trace or Python's alone.
    spread = matrix("uncertain", "padded")  # For errors in t: their standard deviations,
    fitted_t = matrix("uncertain", "padded")  # and the best estimate of t at x.


class Machine(Links):
    """What runs a traced model."""

    run_from: int  # The instructions that are to be carried out.
    run_to: int
    precision: float  # The relative error of the model's values. It is the tolerance of a differential equation too.
    tightening: float  # If not 0, such an equation is solved so many times more accurately.
    eager: bool  # The derivatives will probably be wanted, so such an equation may as well give them at once.
    most_steps: float  # That its solution may take, or 0 for the usual limit.
    work: float  # Spent on this curve, in units of about a nanosecond. It is counted, and not timed.
    new_effort: float  # The steps that it has taken at xnew, and a few more.
    program = indices("instructions", "columns")
    cells = matrix("cells", "padded")  # The derivatives are written to the first n rows, and the values to row n.


class Model(Machine, Data):
    """The model, however it is run."""

    source: int
    adapter: int  # The address of a compiled model, if there is one.
    evaluations: int
    evaluation_work: float  # Of one of those, apart from the steps of a differential equation.
    countdown: int  # Evaluations until Python gets to see Ctrl-C.
    forgiving: bool  # An exception in the model only makes it NaN at that point.
    least_precision: float  # What the type of its values alone implies.
    setup_end: int  # Of the stages of the trace's program.
    values_end: int
    linear_end: int
    slopes_end: int
    first_row: int  # The cell of the first row of t.
    has_no_edges: bool  # The traced model is defined for all values of its parameters.
    has_no_slopes: bool  # It is traced, but its derivatives must come from differences.
    integrates: bool  # It has a differential equation.
    parameters = vector("parameters")  # All of them, fixed ones included.
    free = indices("n")  # Where x goes among them.


class Cost(Model):
    """What is measured at xnew."""

    cost: float  # The square root of the sum of squares, or of the loss.
    data_cost: float  # The same without the priors.
    has_loss: bool  # The noise has a routine of its own.
    absolute: bool  # The weights are the true ones.
    priors: int
    base = vector("padded")  # The model's values.
    rnew = vector("padded")
    weights = vector("padded")  # Those that a loss gives the Jacobian's rows.
    work_row = vector("padded")  # It holds nothing from one step to the next.


class Jacobian(Cost):
    """The weighted [J r] at xnew, as a triangle."""

    S = matrix("n1", "n1")
    new_lengths = vector("n")  # Of its columns.
    equations = matrix("n1", "wide")  # The normal ones, in the upper half.
    row = vector("n1")


class Box(Links):
    bounded: bool  # Whether any of the limits is finite.
    lower = vector("n")
    upper = vector("n")
    held = indices("n")  # Kept where they start.
    logarithmic = indices("n")  # Stepped in their logarithms.
    frozen = indices("n")  # Held, or pressed against a bound.


class Point(Data):
    """The point that a descent has accepted."""

    started: bool  # There is one.
    iterations: int
    nr: float  # Its cost.
    rounding: float  # The numerical error of that.
    newton: float  # ‖Jp‖ of the Gauss-Newton step.
    rank: int
    tolerance: float  # For the rank.
    is_in_valley: bool  # The last descent to full accuracy has ended by creeping.
    was_regular: bool  # At some point of this curve's descents, J has plainly had full rank.
    x = vector("n")
    r = vector("padded")
    values = vector("padded")
    whole = matrix("n1", "n1")  # The triangle of [J r], with no column frozen or moved.
    lengths = vector("n")  # Of J's columns,
    longest = vector("n")  # and the greatest that each has had.


class Orders(Links):
    """What a descent is told."""

    tolx: float
    maxeval: float
    most_work: float
    most_trials: float
    coarse: bool  # A few digits will do.
    first_radius: float  # Relative to the scaled x0.
    relative: bool  # Steps are measured against x, not by their effect.
    warm: bool  # x0 is the minimum of nearly the same problem.
    watch: bool  # Python is told of each iteration.
    for_errors: bool  # The Jacobian is wanted for the covariance, not for a step.
    x0 = vector("n")
    fallback = vector("n")  # The answer if time runs out.


class Accuracy(Links):
    """How good the Jacobian is, and how good the next is to be."""

    differenced: bool  # It is from differences.
    central: bool  # The next is to be from central ones,
    fine: bool  # or from forward ones at the steps that give the most digits.
    cramped: bool  # Values that are not finite are so close that no step could show a parameter's effect.
    spacing = vector("n")  # The central step that suited each parameter last.


class Behaviour(Links):
    """What a kind of noise tells the other parts of itself."""

    adapts: bool  # It is to ACCEPT each new point.
    reweights: bool  # The weights jump from step to step.
    stiffness: float  # The share of their reweighted curvature that outliers keep. It falls after good steps.
    provisional: bool  # It asks for a second fit, after it has been told to REVISE itself by the first.
    is_positive: bool  # The model must be.
    is_skewed: bool  # Its residuals do not average 0, so a trend is judged by the weighted differences.
    impossible: bool  # At x, the model gives a reading no chance at all.


class Step(Point, Box, Trust):
    """A step from x within the trust region and the bounds."""

    confined: bool  # The trial point is not x + h, since a bound was in the way.
    predicted: float  # The step's relative gain,
    descent: float  # and its part of first order.
    g = vector("n")


class LocalFit(Jacobian, Point, Box, Orders, Accuracy, Behaviour):
    """What a part needs to start descents and to judge their ends."""


class Mixing(Step, Orders, Behaviour):
    has_last_step: bool
    last_step = vector("n")  # Gauss-Newton's from the point before,
    last_aim = vector("n")  # and where it led.


class Descent(LocalFit, Mixing):
    rough: bool  # The Jacobian is from forward differences.
    polishing: bool  # Gains are lost in rounding, so steps are taken for as long as they shrink.
    rejected: bool  # The last trial point was.
    newton_before: float
    first_cost: float
    lowest_cost: float
    futile: int  # Steps since that fell.
    valley_cost: float
    creeping: int  # Steps since the cost fell by anything that the data could tell.
    effort: float  # `new_effort` at x.


class Diagnosis(LocalFit, Step):
    rest = vector("n")  # The point that is being examined.


class Errors(Links):
    dof: int
    rss: float
    deviation: float  # Of a weighted residual.
    root = matrix("n", "n")  # Of its columns, the first `rank` give the covariance root·rootᵀ; the rest have no effect.
    undetermined = indices("n")


class Differences(Jacobian, Step, Orders, Accuracy, Errors):
    forward_step: float  # Relative, at this precision.
    level: float  # The weighted norm of the values at the centre.
    errors = vector("n")  # Of the Jacobian's columns, as norms.
    centre = vector("n")
    direction = vector("n")
    shift = vector("n")  # From the centre to the first probe.
    combinations = matrix("n", "n")  # Of parameters, whose effects are the orthonormal rows of `scratch`.
    change = vector("padded")  # J·shift
    jacobian = matrix("n", "padded")
    scratch = matrix("scratch", "padded")


class PriorRows(Links):
    known_scale: float  # The standard deviation of the data's residuals, or 0 if the fit is to find it.
    prior_scale: float  # The same, known or found.
    leverage: float  # The number of parameters that the priors determine.
    prior_rows = matrix("priors", "n1")  # With the residual in the last column.
    prior_targets = vector("priors")  # NaN for a prior that is not this curve's.


class Priors(Jacobian, Point, Box, PriorRows):
    maps_priors: bool  # They concern tied or limited parameters, so Python linearizes them at each point.
    data_nr: float  # `data_cost` at x.
    new_penalty: float  # Their sum of squares at xnew
    penalty: float  # and at x.


class Covariance(Cost, Step, PriorRows, Errors):
    is_at_limit: bool  # The fit is good, but for some parameters.
    lost = indices("n")  # For each of those, in which way it is lost.


class Loss(LocalFit, Errors):
    """What every kind of noise may work with. Least squares needs none of this."""

    setting: float  # A number that the user has given the noise,
    estimate: float  # and one that it has found for this curve.
    intermediate: bool  # This fit is a step of a larger one, so its errors are not wanted.
    notes = matrix("notes", "padded")  # Rows of its own.
    spare = matrix("n1", "n1")


class SigmaFunction(Loss):
    sigma_from: int  # If it is traced: its instructions, which follow the model's.
    sigma_to: int
    sigma_input: int  # The cell of its argument,
    sigma_output: int  # and that of its value.


class Projection(Loss):
    """For errors in t."""

    given_t = matrix("uncertain", "padded")  # As it was measured.
    nudges = matrix("uncertain", "padded")  # The steps of differences in it.
    shifts = matrix("shifts", "padded")
    pull = vector("padded")  # The residuals that go with `weights`.


class Engine(Descent, Diagnosis, Differences, Priors, Covariance, SigmaFunction, Projection):
    """All parts. Only the loop over the curves sees this."""
