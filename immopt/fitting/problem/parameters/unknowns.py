"""A model's parameters: their names, starting values and bounds, and which are held fixed."""

from dataclasses import dataclass, replace

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.curves import picked
from immopt.fitting.problem.parameters.priors import Priors
from immopt.fitting.problem.parameters.relations import Relations


@dataclass(slots=True, eq=False)
class Unknowns:
    names: tuple[str, ...]
    start: Array  # The last axis runs over all parameters. Any axes before it run over curves.
    free: Indices
    lower: Array
    upper: Array
    unstarted: tuple[int, ...] = ()  # Free parameters whose start is only a default.
    shared: int = 0  # So many of `free`, at its end, have one value for all curves.
    held: tuple[int, ...] = ()  # Among `free`, those that the engine keeps at their start, which may differ by curve.
    priors: Priors | None = None
    # With relations, the start and the bounds above are those of what the engine varies.
    relations: Relations | None = None
    tied: tuple[int, ...] = ()
    limited: tuple[int, ...] = ()  # Those that the user has given a limit which depends on others.
    related: tuple[int, ...] = ()  # All that are not varied as they are.
    bounds: Array | None = None  # The model's own, in two rows.

    @property
    def constants(self) -> Array:
        """A value for every parameter, which is its final one if it is fixed."""
        if self.start.ndim == 1:
            return self.start
        return np.asarray(self.start[(0,) * (self.start.ndim - 1)])

    @property
    def public_bounds(self) -> Array:
        if self.bounds is None:
            return np.array([self.lower, self.upper])
        return self.bounds

    def public(self, varied: Array) -> Array:
        """The model's parameters. The last axis of both runs over them."""
        if not self.relations:
            return varied
        return self.relations.values(varied.reshape(-1, len(self.names)).T).T.reshape(varied.shape)

    def take(self, shape: tuple[int, ...], chosen: Indices | int) -> "Unknowns":
        """For some of the curves of a batch in this shape, or for one."""
        priors = self.priors
        if priors:
            priors = priors._replace(targets=picked(priors.targets, shape, chosen))
        return replace(self, start=picked(self.start, shape, chosen), priors=priors)

    def alone(self) -> "Unknowns":
        """For a single curve, as `fit` would have them: what is held is fixed, and nothing is shared."""
        return replace(self, free=np.setdiff1d(self.free, self.held).astype(int), held=(), shared=0)

    def holding(self, *places: int) -> "Unknowns":
        """With these free parameters held too. One that was shared is so no longer."""
        first_shared = self.free.size - self.shared
        still_shared = [j for j in self.free[first_shared:] if j not in places]
        free = [j for j in self.free if j not in still_shared] + still_shared
        return replace(self, free=np.array(free), shared=len(still_shared), held=(*self.held, *places))

    def without_relations(self) -> "Unknowns":
        """With tied and limited parameters as ordinary ones."""
        if self.bounds is None:
            return self
        return replace(
            self,
            start=np.clip(np.nan_to_num(self.public(self.start)), *self.bounds),
            free=np.union1d(self.free, self.tied).astype(int),
            lower=self.bounds[0],
            upper=self.bounds[1],
            unstarted=(*self.unstarted, *self.related),
            relations=None,
            related=(),
            tied=(),
            bounds=None,
        )
