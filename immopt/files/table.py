"""A table: columns by name. A fault in a column is raised only when that column is used."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.base.printing import printable
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.files.description import describe
from immopt.stored.records import Record, stored

_ROW_NUMBERS = re.compile(
    r"\W*|unnamed: ?0|index|idx|id|(?:(?:s|sl|sr|lfd)\.? ?)?n[or°º]\.?|num(?:ber|mer|ero)?\.?|rows?|row ?names?"
    r"|obs|point|pt|\.\.\.1|№.*|record|serial|seq|item|entry|line|序号|番号|번호",
    re.I,
)


class Column(NamedTuple):
    name: str
    values: Any  # Numbers, or strings.
    fault: str = ""  # Why it is not numbers, where it is text or has a wrong cell.
    is_text: bool = False
    unit: str = ""  # For dates and clock times.
    note: str = ""  # A warning for whoever uses it.
    aliases: tuple[str, ...] = ()  # Other names that find it, as from a second line of the header.
    stated: str = ""  # The unit that the file gives.
    is_aside: bool = False  # It holds settings that stand beside the data.


def without_unit(name: str) -> str:
    """The header `length (m)` may be called `length`."""
    return re.sub(r"(?<=\w)\s*(\(.*\)|\[.*\])$", "", name)


def _without_marks(name: str) -> str:
    """A # or a % in a header may be a part of a name, or begin a comment. The name is found in both ways."""
    return re.sub(r"^[#%! ]+|\s+[#%].*", "", name)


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
    _found: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, columns: Sequence[Any], source: str = "", lines: Any = None, found: Any = ()) -> None:
        self._found = dict(found)  # What `description` tells of the file.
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
        alike = [k for k, other in enumerate(self.names) if other.casefold() == name.casefold()]
        aliased = [k for k, column in enumerate(self._columns) if name in column.aliases]
        unitless = [k for k, other in enumerate(self.names) if without_unit(other) == name]
        unmarked = [k for k, other in enumerate(self.names) if _without_marks(other) == _without_marks(name) != ""]
        return exact or alike or aliased or unitless or unmarked

    def _position(self, key: str | int) -> int:
        count = len(self._columns)
        found = self._matches(key) if isinstance(key, str) else [key % count] if -count <= key < count else []
        if len(found) > 1:
            raise ValueError(f"{self._source}: several columns are named {key!r}; give a number")
        if not found:
            named = f"named {', '.join(self.names)}" if any(self.names) else "and no header"
            advice = "" if named.isascii() else "; if these are garbled, say encoding="
            advice = (advice if any(self.names) else "; name their line with header=") * isinstance(key, str)
            raise NoColumn(f"{self._source}: there is no column {key!r}: the file has {count}, {named}{advice}")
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
        return printable(describe(self))

    def _shown(self) -> dict[str, Any]:
        return {re.sub(r"\W|^(?=\d)", "x", self._label(k)): column.values for k, column in enumerate(self._columns)}

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Table, (list(map(tuple, self._columns)), self._source, self._lines, self._found))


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
