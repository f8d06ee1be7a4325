"""What the user has said about the parameters, before it is checked."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from immopt.models.signatures import Signature

Names = str | Iterable[str]
Start = ArrayLike | list[float | None] | Mapping[str, ArrayLike | None] | None
Bounds = object  # (lower, upper), SciPy's Bounds, or pairs by name. A side may be a name or a function.
Fixed = Mapping[str, ArrayLike | Callable[..., float]] | Names | None
PriorValues = Mapping[str, tuple[ArrayLike, float]] | None


def names_in(names: Names | None) -> list[str]:
    """From one name, several, or a dict by name."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def by_name(p0: Start) -> Mapping[str, ArrayLike | None] | None:
    """The start as a mapping, if it has names. A Series of pandas may."""
    if isinstance(p0, Mapping):
        return p0
    if not (hasattr(p0, "to_dict") and hasattr(p0, "keys")):
        return None
    labelled: dict[str, ArrayLike] = dict(p0)  # type: ignore[arg-type]
    return labelled if all(isinstance(label, str) for label in labelled) else None


@dataclasses.dataclass(slots=True, eq=False)
class Given:
    p0: Start = None
    bounds: Bounds = None
    fixed: Fixed = None
    priors: PriorValues = None
    shared: Names | None = None

    def names(self) -> set[str]:
        """All that are mentioned."""
        found = {*names_in(self.fixed), *names_in(self.shared)}
        for said in (by_name(self.p0), self.bounds, self.priors):
            if isinstance(said, Mapping):
                found.update(said)
        return found

    def names_for(self, signature: Signature) -> set[str]:
        """Also those that a list of starts reaches, if it is too long for the model's parameters alone."""
        found = self.names()
        if self.p0 is None or by_name(self.p0) is not None or signature.rest:
            return found
        try:
            shape = np.shape(self.p0)  # type: ignore[arg-type]
        except ValueError:
            return found
        count = shape[-1] if shape else 1
        if count > len(signature.names):
            found.update(signature.in_order[:count])
        return found
