"""What is made of a batch's table after the fits."""

from typing import Any

from immopt.compiler.jit import Array
from immopt.fitting.execution.chunks import roots
from immopt.fitting.inference import related
from immopt.fitting.problem.parameters.unknowns import Unknowns


def published(unknowns: Unknowns, table: Array) -> Any:
    """The table with the model's parameters and their errors, in the place of what the engine has varied."""
    if not unknowns.relations or not table.size:
        return table
    count = len(unknowns.names)
    rows = table.reshape(-1, table.shape[-1])
    found = rows.copy(order="F")
    found[:, :count], found[:, count : 2 * count], _ = related.published(
        unknowns, rows[:, :count], rows[:, count : 2 * count], *roots(unknowns, rows)
    )
    return found.reshape(table.shape)
