"""The stored form of the results of `fit` and `fit_many`, key by key.

These names belong to the format, and not to the classes. A class may rename its fields, but must go on writing and
reading these keys. Any change here needs a new version of the format, and a migration.

A FitResult or JointResult is a dict of `SOLUTION`, and of:
    setup       its problem
    whole       the solution of the joint fit of which it is a set, or None
    batch       the fits of the batch with which it shares parameters, or None

A problem is a dict of:
    unknowns    a dict of `UNKNOWNS`, and of "priors": (rows, targets, scale) or None
    noise       (kind, a dict of that kind's keys in `NOISES`)
    options     (tol, maxeval)
    y           (unit, shape)
    functions   (model, jac, sigma, the steps of ties and limits), pickled apart by `functions.dumped`

A BatchResult is a tuple of `BATCH`. The last entry is None, or its fits, which are a dict of:
    problem
    curves      a dict of `CURVES`. An array for curves of unequal length is a dict of `RAGGED`.
    table       a dict of `COLUMNS`, and perhaps of `DETAILS`. Each is an array in the shape of the batch.
    pooled      (rss, dof, freedom, deviation, root) or None
"""

SOLUTION = (
    *("t", "y", "sigma", "sigma_t", "fitted_t", "t_unit", "kept", "used", "sets", "index"),
    *("params", "stderr", "root", "null", "inner", "slopes", "residuals", "weighted_residuals"),
    *("rss", "dof", "misfit", "penalty", "deviation", "freedom", "criteria", "candidates", "agreement"),
    *("stop", "iterations", "evaluations", "derivatives", "untraced", "lost", "overruns"),
    *("starts", "reached", "rival", "rival_share", "is_unfinished", "is_late", "is_unsettled"),
)
UNKNOWNS = (
    *("names", "start", "free", "lower", "upper", "unstarted", "shared", "held"),
    *("tied", "limited", "related", "bounds"),
)
_GROUPS = ("absolute", "labels", "parts", "stretch", "within")
NOISES = {
    "normal": ("absolute",),
    "poisson": ("absolute",),
    "binomial": ("absolute",),
    "following": ("absolute",),
    "sigma_t": ("absolute",),
    "huber": ("absolute", "gamma"),
    "each": ("absolute", "sets", "uses", "doubts", "growth"),
    "quasipoisson": ("absolute",),
    "quasibinomial": ("absolute",),
    "law": ("absolute", "names", "values", "doubts", "growth"),
    "correlated": ("absolute", "partials", "numbers", "apart", "kept", "doubts"),
    "censored": ("absolute", "sides", "size", "measured"),
    "groups": _GROUPS,
    "following groups": _GROUPS,
    "poisson groups": _GROUPS,
    "binomial groups": _GROUPS,
}

BATCH = (
    *("names", "params", "stderr", "rss", "dof", "stop", "evaluations", "iterations", "reached", "ambiguous"),
    *("_points", "_total", "_options", "shared", "pooled_rss", "pooled_dof", "_labels"),
    *("unsettled", "timed_out", "_freedom", "_source"),
)
CURVES = (
    *("Y", "sigma", "shared_t", "own_t", "several", "sigma_t"),
    *("nan_policy", "whitening", "covariance", "columns", "gaps"),
)
RAGGED = ("entries", "lengths")
COLUMNS = (
    *("params", "stderr", "rival", "rss", "cost", "total", "trend", "unexplained", "work", "rival_share"),
    *("freedom", "dof", "stop", "evaluations", "iterations", "starts", "reached", "points"),
    *("ambiguous", "unfinished", "late", "unsettled"),
)
DETAILS = ("size", "misfit", "penalty", "prior_scale", "deviation", "estimate", "rank", "triangle", "root")
