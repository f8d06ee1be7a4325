"""What `fit_many` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from immopt.fitting.state import MESSAGES, SUCCESSES


@dataclass(repr=False)
class BatchResult:
    """Arrays with the leading shape of Y. ``result["k"]`` is the map of one parameter.

    Attributes
    ----------
    names : tuple of str
    params, stderr : array
        With a last axis over the parameters. NaN for a curve that could not be started.
    rss, dof, stop, evaluations, iterations, success : array
    messages : dict
        The meaning of each stop code.
    """

    names: tuple[str, ...]
    params: Any
    stderr: Any
    rss: Any
    dof: Any
    stop: Any
    evaluations: Any
    iterations: Any

    @classmethod
    def unpack(cls, names: tuple[str, ...], table: Any) -> "BatchResult":
        """From an array whose last axis holds the parameters, their errors and the engine's summary."""
        n = len(names)
        counts = (table[..., 2 * n + k].astype(np.int32) for k in range(1, 5))
        return cls(names, table[..., :n], table[..., n : 2 * n], table[..., 2 * n], *counts)

    @property
    def messages(self) -> dict[int, str]:
        return dict(MESSAGES)

    @property
    def success(self) -> Any:
        return np.isin(self.stop, SUCCESSES)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"no parameter {name!r}; they are {', '.join(self.names)}")
        return self.params[..., self.names.index(name)]

    def compute(self, **keywords: Any) -> "BatchResult":
        """For Dask input, all the arrays in memory, from one pass over the curves."""
        import dask

        return BatchResult(*dask.compute(*vars(self).values(), **keywords))

    def tally(self, failures_only: bool = False) -> list[str]:
        """A line for each stop code that occurs, with its count."""
        pairs = zip(*np.unique(self.stop, return_counts=True), strict=True)
        return [
            f"{count:,} with stop {stop}: {MESSAGES[stop]}"
            for stop, count in pairs
            if not (failures_only and stop in SUCCESSES)
        ]

    def __repr__(self) -> str:
        head = f"Fits of {', '.join(self.names)} to curves in the shape {self.stop.shape}"
        return "\n".join([head, *self.tally()]) if isinstance(self.stop, np.ndarray) else f"{head}, not yet computed"
