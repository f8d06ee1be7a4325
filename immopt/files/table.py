"""A table: columns by name. A fault in a column is raised only when that column is used."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.stored.records import Record, stored

_ROW_NUMBERS = re.compile(r"|unnamed: ?0|index|idx|id|no\.?|nr\.?|#|rows?|row ?names?|obs|point|pt|\.\.\.1", re.I)


class Column(NamedTuple):
    name: str
    values: Any  # Numbers, or strings.
    fault: str = ""  # Why it is not numbers, where it is text or has a wrong cell.
    is_text: bool = False
    unit: str = ""  # For dates and clock times.
    note: str = ""  # A warning for whoever uses it.


class Table(Record):
    """What `read` returns. ``table["name"]`` or ``table[0]`` is a column: of float64, or of strings.

    Attributes
    ----------
    names : list of str
        With an empty string for a column that has none.
    units : dict
        For each column of dates or clock times, the unit and origin of its numbers.
    """

    _fields = ("names",)

    def __init__(self, columns: Sequence[Any], source: str = "", lines: Any = None) -> None:
        self._columns, self._source, self._lines = [Column(*column) for column in columns], source, lines
        self._matrix: Array | None = None  # Of which the columns are views, if there is one.

    @property
    def names(self) -> list[str]:
        return [column.name for column in self._columns]

    @property
    def units(self) -> dict[str | int, str]:
        return {column.name or k: column.unit for k, column in enumerate(self._columns) if column.unit}

    def __len__(self) -> int:
        return len(self._columns[0].values)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def keys(self) -> list[str]:
        """The names, so that `dict(table)` works."""
        return self.names

    def __getitem__(self, key: str | int) -> Any:
        k = self._position(key)
        return self._columns[k].values if self._columns[k].is_text else self._numbers(k)

    def _matches(self, name: str) -> list[int]:
        """The columns of this name, or failing that, of this name in another letter case."""
        exact = [k for k, other in enumerate(self.names) if other == name]
        return exact or [k for k, other in enumerate(self.names) if other.casefold() == name.casefold()]

    def _position(self, key: str | int) -> int:
        count = len(self._columns)
        found = self._matches(key) if isinstance(key, str) else [key % count] if -count <= key < count else []
        if len(found) > 1:
            raise ValueError(f"{self._source}: several columns are named {key!r}; give a number")
        if not found:
            named = f"named {', '.join(self.names)}" if any(self.names) else "and no header"
            raise NoColumn(f"{self._source}: there is no column {key!r}: the file has {count}, {named}")
        return found[0]

    def _numbers(self, k: int) -> Array:
        column = self._columns[k]
        if column.fault:
            raise ValueError(f"{self._source}: {column.fault}")
        if column.note:
            warn(f"{self._source}: {column.note}")
        return column.values

    def _label(self, k: int) -> str:
        return self.names[k] or f"column {k + 1}"

    def _counts_rows(self, k: int) -> bool:
        """Whether a column is the row numbers that R or pandas writes."""
        name, values, fault, *_ = self._columns[k]
        if k or fault or not any(self.names) or len(self._columns) < 3 or not _ROW_NUMBERS.fullmatch(name):
            return False
        steps = np.diff(values)
        return bool(
            (values % 1 == 0).all() and ((steps == 1).all() or (not name and np.unique(values).size == values.size))
        )

    def _as_matrix(self, keys: Any) -> Array:
        if keys is not None:
            positions = [self._position(key) for key in ([keys] if isinstance(keys, str | int) else keys)]
        else:
            positions = [k for k, column in enumerate(self._columns) if not column.is_text]
            if texts := [self._label(k) for k, column in enumerate(self._columns) if column.is_text]:
                warn(f"{self._source}: left out the text in {', '.join(texts)}; choose with columns=, or use read")
            elif self._matrix is not None:
                return self._matrix
        if not positions:
            raise ValueError(f"{self._source}: no column of numbers is chosen")
        return np.column_stack([self._numbers(k) for k in positions])

    def __repr__(self) -> str:
        kinds = (column.unit or ("text" if column.is_text else column.fault or "numbers") for column in self._columns)
        return "\n".join(
            [f"{len(self):,} rows of {self._source}", *(f"{self._label(k)}: {kind}" for k, kind in enumerate(kinds))]
        )

    def _shown(self) -> dict[str, Any]:
        return {re.sub(r"\W|^(?=\d)", "x", self._label(k)): column.values for k, column in enumerate(self._columns)}

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Table, (list(map(tuple, self._columns)), self._source, self._lines))


class NoColumn(KeyError, ValueError):
    __str__ = ValueError.__str__


def of_matrix(matrix: Array, names: Sequence[str] = (), lines: Any = None) -> Table:
    table = Table(
        [Column(name, values) for name, values in zip(names or [""] * matrix.shape[1], matrix.T, strict=True)],
        "",
        lines,
    )
    table._matrix = matrix
    return table
