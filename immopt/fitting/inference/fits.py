"""A finished batch as plain data. Its curves are referred to and not copied, so a large batch costs no more."""

import dataclasses

from immopt.fitting.execution.solutions import Pooled, Table
from immopt.fitting.problem.data.curves import Curves, in_memory
from immopt.fitting.problem.definition import Problem


@dataclasses.dataclass(eq=False, repr=False)
class Fits:
    problem: Problem
    curves: Curves
    table: Table  # As `solve` gave it, and so perhaps lazy.
    pooled: Pooled | None = None

    def __post_init__(self) -> None:
        self._rows: Table = None
        self.details: Table = None  # If the table has none, those that were computed on demand.

    def __deepcopy__(self, memo: dict[int, object]) -> "Fits":
        return self

    @property
    def rows(self) -> Table:
        """The table in memory, with one axis."""
        if self._rows is None:
            self._rows = in_memory(self.table).reshape(-1)
        return self._rows

    def loaded(self) -> Problem:
        """The problem with its functions."""
        self.problem = self.problem.loaded()
        return self.problem

    def for_refits(self) -> Problem:
        """For local fits that start from the solutions."""
        return self.loaded().local(self.rows["params"].reshape(*self.curves.shape, -1))
