"""The kinds of noise, and which of them the keywords of a fit ask for."""

from typing import Any

import numpy as np

from immopt.fitting.problem.noise.binomial import Binomial
from immopt.fitting.problem.noise.distances import Distances
from immopt.fitting.problem.noise.each import Each
from immopt.fitting.problem.noise.following import Following
from immopt.fitting.problem.noise.huber import Huber
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.noise.poisson import Poisson

# By the names under which they are stored. Each has a class method `asked`, which makes it from the keywords.
KINDS: dict[str, Any] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "following": Following,
    "each": Each,
    "sigma_t": Distances,
    "huber": Huber,
}
_NAMES = tuple(dict.fromkeys(kind.name for kind in (Noise, *KINDS.values())))
_NUMBERS = frozenset({type(None), float, np.ndarray})
_PLAIN = Noise(False), Noise(True)


def refuse(noise: Noise, present: dict[str, Any]) -> None:
    """Raise if any of the features that are present, by their keywords, cannot be had with this noise."""
    for other in noise.excludes:
        if present.get(other):
            raise ValueError(f"{noise.keyword} cannot be combined with {other}")


def choose(keywords: dict[str, Any], absolute: Any) -> Noise:
    """From the keywords noise, sigma, sigma_t, huber and trials; and for a single fit, t and y."""
    noise = keywords["noise"]
    keywords["absolute"] = bool(absolute)
    unsaid = keywords["sigma_t"] is keywords["huber"] is keywords["trials"] is None
    if unsaid and noise is Noise.name and type(keywords["sigma"]) in _NUMBERS:  # No kind need be asked.
        return _PLAIN[keywords["absolute"]]
    if not (noise is None or (isinstance(noise, str) and noise in _NAMES)):
        raise ValueError(f"noise must be {' or '.join(map(repr, _NAMES))}, not {noise!r}")
    asked = [found for kind in KINDS.values() if (found := kind.asked(keywords))]
    if len(asked) > 1:
        raise ValueError(f"{asked[0].keyword} cannot be combined with {asked[1].keyword}")
    if asked:
        return asked[0]
    return _PLAIN[keywords["absolute"]]


def stored(noise: Noise) -> tuple[str, dict[str, Any]]:
    """Its name, and its fields but for a function."""
    fields = {name: value for name, value in vars(noise).items() if name != "function"}
    return next((name for name, kind in KINDS.items() if type(noise) is kind), "normal"), fields


def restored(name: str, fields: dict[str, Any]) -> Noise:
    return (Noise if name == "normal" else KINDS[name])(**fields)
