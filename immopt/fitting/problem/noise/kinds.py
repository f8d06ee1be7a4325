"""The kinds of noise, and which of them the keywords of a fit ask for."""

from collections.abc import Mapping

import numpy as np

from immopt.fitting.problem.noise import groups
from immopt.fitting.problem.noise.binomial import Binomial
from immopt.fitting.problem.noise.censored import Censored
from immopt.fitting.problem.noise.correlated import Correlated
from immopt.fitting.problem.noise.distances import Distances
from immopt.fitting.problem.noise.each import Each
from immopt.fitting.problem.noise.following import Following
from immopt.fitting.problem.noise.huber import Huber
from immopt.fitting.problem.noise.law import Law
from immopt.fitting.problem.noise.normal import Keywords, Noise
from immopt.fitting.problem.noise.poisson import Poisson
from immopt.fitting.problem.noise.quasi import QuasiBinomial, QuasiPoisson

# Those that keywords ask for, and then all, by the names under which they are stored.
KINDS: dict[str, type[Noise]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "quasipoisson": QuasiPoisson,
    "quasibinomial": QuasiBinomial,
    "correlated": Correlated,
    "following": Following,
    "law": Law,
    "censored": Censored,
    "each": Each,
    "sigma_t": Distances,
    "huber": Huber,
}
STORED: dict[str, type[Noise]] = {
    "normal": Noise,
    **KINDS,
    "groups": groups.Groups,
    "following groups": groups.FollowingGroups,
    "poisson groups": groups.PoissonGroups,
    "binomial groups": groups.BinomialGroups,
}
_NAMES = tuple(dict.fromkeys([Noise.name] + [kind.name for kind in KINDS.values()]))
_NUMBERS = frozenset({type(None), float, np.ndarray})
_PLAIN = Noise(False), Noise(True)


def refuse(noise: Noise, present: Mapping[str, object]) -> None:
    """Raise if any of the features that are present, by their keywords, cannot be had with this noise."""
    for other in noise.excludes:
        if present.get(other):
            raise ValueError(f"{noise.keyword} cannot be combined with {other}")


def _within_groups(keywords: Keywords) -> Noise:
    noise = keywords.noise
    if not (noise is None or (isinstance(noise, str) and noise in _NAMES)):
        raise ValueError(f"noise must be {' or '.join(map(repr, _NAMES))}, not {noise!r}")
    asked = [found for kind in KINDS.values() if (found := kind.asked(keywords))]
    if len(asked) > 1:
        raise ValueError(f"{asked[0].keyword} cannot be combined with {asked[1].keyword}")
    return asked[0] if asked else _PLAIN[keywords.absolute]


def choose(keywords: Keywords) -> Noise:
    has_no_keyword = keywords.sigma_t is keywords.huber is keywords.trials is None
    has_no_keyword &= keywords.groups is keywords.censored is None
    if has_no_keyword and keywords.noise is Noise.name and type(keywords.sigma) in _NUMBERS:  # No kind need be asked.
        return _PLAIN[keywords.absolute]
    noise = _within_groups(keywords)
    if keywords.groups is not None:
        noise = groups.grouped(noise, keywords.groups)
    is_joint = keywords.sets is not None
    refuse(noise, {"fit_many": keywords.is_batch, "absolute_sigma": keywords.absolute, "a list of models": is_joint})
    return noise
