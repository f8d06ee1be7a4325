"""`rank_models`: which of several models the data support, nested or not."""

import math
from collections.abc import Iterable, Mapping

from immopt.base.warnings import warn
from immopt.fitting.results import comparison
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.linear_fit import LinearFit
from immopt.fitting.results.ranking_table import Entry, Ranking

Result = FitResult | LinearFit


def rank_models(results: Mapping[str, Result] | Iterable[Result]) -> Ranking:
    """Rank fits of the same data, with the same weights, by AICc.

    Parameters
    ----------
    results : dict or list
        Of `fit` or `linfit`, by name. The models need not be special cases of each other.

    Returns
    -------
    Ranking
        A row for each, the best first, with `rss`, `dof`, `aicc`, `bic`, the Akaike `weight`, and the tests of the
        residuals for a `trend`. It prints, and has `to_pandas()` and `to_latex()`.

    Examples
    --------
    >>> from immopt import fit, load, polynomial, rank_models
    >>> t, y = load("decay").T
    >>> rank_models({"parabola": fit(polynomial(2), t, y), "decay": fit("a*exp(-k*t)", t, y)}).names
    ('decay', 'parabola')
    """
    if isinstance(results, Result):
        raise TypeError("rank_models takes a dict or a list of results, not a single one")
    named = results.items() if isinstance(results, Mapping) else ((f"model {k}", r) for k, r in enumerate(results, 1))
    pairs = [(str(name), result) for name, result in named]
    if not pairs:
        raise ValueError("rank_models needs at least one result")
    for name, result in pairs:
        if not isinstance(result, Result):
            raise TypeError(f"rank_models takes results of fit or linfit, but {name} is a {type(result).__name__}")
        if result.rss is None:
            raise ValueError(f"rank_models needs linear fits in the norm 2, and {name} is not")
        if differing := comparison.differences(pairs[0][1], result):
            raise ValueError(
                f"rank_models needs fits of the same data and weights, but {pairs[0][0]} and {name} differ in "
                f"{', '.join(differing)}"
            )
        if not result.success:
            warn(f"rank_models: the fit of {name} has failed, so that model may deserve a better place")
    entries = [Entry.of(name, result) for name, result in pairs]
    return Ranking(sorted(entries, key=lambda row: (math.inf if math.isnan(row.aicc) else row.aicc, -row.dof)))
