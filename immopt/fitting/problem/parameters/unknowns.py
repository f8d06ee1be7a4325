"""A model's parameters: their names, starting values and bounds, and which are held fixed."""

from typing import Any, NamedTuple

from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.parameters.priors import Priors
from immopt.fitting.problem.parameters.relations import Relations


class Unknowns(NamedTuple):
    names: tuple[str, ...]
    start: Array  # The last axis runs over all parameters. Any axes before it run over curves.
    free: Indices
    lower: Array
    upper: Array
    unstarted: tuple[int, ...] = ()  # Free parameters whose start is only a default.
    shared: int = 0  # So many of `free`, at its end, have one value for all curves.
    held: tuple[int, ...] = ()  # Fixed ones that differ by curve. They are among `free`, and the engine holds them.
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
        return self.start[(0,) * (self.start.ndim - 1)]

    def public(self, varied: Array) -> Array:
        """The model's parameters. The last axis of both runs over them."""
        if not self.relations:
            return varied
        return self.relations.values(varied.reshape(-1, len(self.names)).T).T.reshape(varied.shape)

    def shape(self) -> tuple[Any, ...]:
        """All that an engine's state depends on, but for the start."""
        return (
            self.free.tobytes(),
            self.lower.tobytes(),
            self.upper.tobytes(),
            bool(self.unstarted),
            self.held,
            len(self.priors.rows) if self.priors else 0,
        )
