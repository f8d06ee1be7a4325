"""The state of a search."""

from immopt.compiler.state import indices, matrix, vector
from immopt.fitting.engine.state import Links, LocalFit, PriorRows, Step

NEVER, IF_NEEDED, ALWAYS = range(3)
# What the search is called for. A long curve leaves REVIEW and EXPLORE to a sample of its points. EXTEND explores
# what the start leaves unexplained.
CONCLUDE, REVIEW, EXPLORE, EXTEND = range(4)

# What a parameter may be, on the scales of a predictor and of y. HINTED is whichever its trace suggests.
(
    HINTED, POSITION, LENGTH, RATE, ANGULAR_FREQUENCY, FREQUENCY, PERIOD, NUMBER, ANGLE, LEVEL, COMPOUND, LOGARITHM,
    ANYTHING, LIKE_THE_BEST, KINDS,
) = range(15)  # fmt: skip
AXES = 8
POOL = 8
PEAKS = 6


class Roles(Links):
    """What is known of each parameter. A hinted one is `factor`·Lᵖ·Yᵠ, with L on its axis and Y the size of y."""

    start = vector("n")
    known = indices("n")  # Its start is the user's.
    linear = indices("n")
    kind = indices("n")
    axis = indices("n")
    factor = vector("n")
    power = vector("n")
    y_power = vector("n")
    term_count: int  # Of like terms, with so many parameters each, at these places.
    term_width: int
    term_places = indices("n")
    axes: int
    axis_cells = indices("most_axes")


class Draws(Links):
    seed: int
    y_size: float
    full_size: int  # The points of the curve of which this is a sample.
    spot: int  # The point that the last position was drawn at,
    spot_axis: int  # and its axis.
    may_oscillate: bool  # Only then is a periodogram worth its cost.
    peaks_axis: int  # Of the periodogram, or −1 if that is out of date.
    scales = matrix("most_axes", "four")  # The lowest and the highest value, the least and the usual spacing.
    salience = vector("padded")  # The running sum of the squares of `unexplained`.
    unexplained = vector("padded")  # The residuals of the best fit so far.
    peaks = vector("peaks")
    heights = vector("peaks")
    phasors = matrix("four", "padded")
    odds = matrix("n", "kinds")  # The odds of each kind.
    redrawn = indices("n")
    drawn = indices("n")  # The kinds in the candidate,
    candidate = vector("n")
    parent = vector("n")  # Where the values that are not redrawn come from.
    winning = indices("n")  # and the same for the best one of a group.
    winner = vector("n")


class Pool(Links):
    """The lowest of the different end points, in order."""

    members: int
    ends = matrix("pool", "n")
    costs = vector("pool")
    sound = indices("pool")  # Stationary, and of full rank.
    sensitivity = vector("pool")
    steps = indices("pool")  # The iterations that led there.
    leads = matrix("pool", "n")  # Those of a simpler problem, while the real one descends from them.


class Screening(Links):
    """Work arrays, for solving for the linear parameters and for finding which those are."""

    shares = matrix("n", "n")  # J = Q·shares
    squares = vector("n")  # Of Q's columns.
    coordinates = vector("n")  # Of r along those.
    origin = vector("n")  # Of the lines on which linearity is tested,
    origin_size: float  # and the weighted norm of the values there.


class Search(Pool, Draws, Roles, Screening, LocalFit, Step, PriorRows):
    stop: int  # Of the fit from the user's start.
    mode: int
    given: bool  # The user has started every parameter.
    found: bool  # The start is the result of another search, and only needs to be made plain.
    thorough: bool
    sampled: bool  # Python explores on a sample of the points.
    search_work: float  # That exploring may take, unless `maxeval` tells.
    brief_work: float  # That it may take after a failed fit that leaves only noise.
    allowance: float  # The `work` at which it ends.
    restart_trials: float  # For a descent from the user's start with shorter steps,
    last_trials: float  # and for the one from the best end point.
    variation: float  # The data's sum of squares about their mean.
    is_patterned: bool  # Neighbouring points are alike, so a poor fit would leave a trend.
    generic_rank: int  # The highest rank seen anywhere.
    stepwise: bool  # A parameter without slope has an effect all the same.
    tried: int  # Descents,
    reached: int  # and those that ended at the best minimum.
    idle: int  # Those since the last gain.
    overran: bool  # The last call of the model was interrupted.
    is_late: bool  # Time is nearly up.
    is_unfinished: bool  # The allowance ran out while a pattern was left.
    own_lower = vector("n")  # The bounds, while positive values are tried.
    incumbent = vector("n")  # The best end point, while the pool is filled anew.
    reviewed = vector("n")  # The point whose rank is in doubt,
    reviewed_frozen = indices("n")  # and what was frozen there.
    own_held = indices("n")  # What is held when no review holds more.
    has_rival: bool
    rival = vector("n")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        sizes.update(most_axes=AXES, pool=POOL, peaks=PEAKS, kinds=KINDS, four=4)
        super().derive(sizes)
