"""The kinds of noise, and which of them the keywords of a fit ask for."""

from collections.abc import Mapping

import numpy as np

from immopt.fitting.problem.noise.binomial import Binomial
from immopt.fitting.problem.noise.distances import Distances
from immopt.fitting.problem.noise.each import Each
from immopt.fitting.problem.noise.following import Following
from immopt.fitting.problem.noise.huber import Huber
from immopt.fitting.problem.noise.normal import Keywords, Noise
from immopt.fitting.problem.noise.poisson import Poisson

# By the names under which they are stored.
KINDS: dict[str, type[Noise]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "following": Following,
    "each": Each,
    "sigma_t": Distances,
    "huber": Huber,
}
_NAMES = tuple(dict.fromkeys([Noise.name] + [kind.name for kind in KINDS.values()]))
_NUMBERS = frozenset({type(None), float, np.ndarray})
_PLAIN = Noise(False), Noise(True)


def refuse(noise: Noise, present: Mapping[str, object]) -> None:
    """Raise if any of the features that are present, by their keywords, cannot be had with this noise."""
    for other in noise.excludes:
        if present.get(other):
            raise ValueError(f"{noise.keyword} cannot be combined with {other}")


def choose(keywords: Keywords) -> Noise:
    noise = keywords.noise
    is_plain = keywords.sigma_t is keywords.huber is keywords.trials is None and type(keywords.sigma) in _NUMBERS
    if is_plain and noise is Noise.name:  # No kind need be asked.
        return _PLAIN[keywords.absolute]
    if not (noise is None or (isinstance(noise, str) and noise in _NAMES)):
        raise ValueError(f"noise must be {' or '.join(map(repr, _NAMES))}, not {noise!r}")
    asked = [found for kind in KINDS.values() if (found := kind.asked(keywords))]
    if len(asked) > 1:
        raise ValueError(f"{asked[0].keyword} cannot be combined with {asked[1].keyword}")
    return asked[0] if asked else _PLAIN[keywords.absolute]
