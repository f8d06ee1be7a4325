"""The labels that the curves of a pandas or xarray input have, and results that carry them."""

from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """As plain data."""

    dims: tuple[Any, ...]  # The names of the axes that run over the curves.
    coords: dict[Any, tuple[tuple[Any, ...], Any]]  # Each with its axes and its values.
    levels: tuple[Any, ...] = ()  # The coordinates that make the index of a DataFrame, if it has several levels.

    @classmethod
    def of(cls, Y: Any, axis: Any, ndim: int) -> "Labels":
        if hasattr(Y, "dims") and hasattr(Y, "coords"):
            dims = tuple(dim for dim in Y.dims if dim != (axis if axis in Y.dims else Y.dims[axis]))
            coords = {name: (c.dims, c.values) for name, c in Y.coords.items() if set(c.dims) <= set(dims)}
            return cls(dims, coords)
        if hasattr(Y, "columns") and hasattr(Y, "index"):
            index = Y.columns if axis % 2 == 0 else Y.index
            if index.nlevels == 1:
                dim = index.name or "curve"
                return cls((dim,), {dim: ((dim,), index.to_numpy())})
            names = tuple(name or f"level_{k}" for k, name in enumerate(index.names))
            return cls(
                ("curve",), {n: (("curve",), index.get_level_values(k).to_numpy()) for k, n in enumerate(names)}, names
            )
        return cls(("curve",) if ndim == 1 else tuple(f"dim_{k}" for k in range(ndim)), {})

    def along(self, shape: tuple[int, ...]) -> list[Any]:
        """The labels on each axis."""
        if self.levels:
            return [list(zip(*(self.coords[name][1] for name in self.levels), strict=True))]
        return [
            self.coords[dim][1] if dim in self.coords else np.arange(size)
            for dim, size in zip(self.dims, shape, strict=True)
        ]

    def row_index(self, pandas: Any, shape: tuple[int, ...]) -> Any:
        if self.levels:
            return pandas.MultiIndex.from_tuples(self.along(shape)[0], names=self.levels)
        named = self.coords or self.dims[:1] not in (("curve",), ("dim_0",))
        if len(shape) > 1:
            return pandas.MultiIndex.from_product(self.along(shape), names=self.dims if named else None)
        if shape and named:
            return pandas.Index(self.along(shape)[0], name=self.dims[0])
        return None

    def place(self, index: Any, shape: tuple[int, ...]) -> int:
        """The number of the curve with this position on each axis. A label that is no whole number serves too."""
        keys = index if isinstance(index, tuple) and not self.levels else (index,)
        if len(keys) != len(shape):
            raise IndexError(f"the curves are in the shape {shape}, so {index!r} does not name one")
        places = []
        for key, labels in zip(keys, self.along(shape), strict=True):
            found = (
                [key] if isinstance(key, int | np.integer) else [k for k, label in enumerate(labels) if label == key]
            )
            if len(found) != 1 or not -len(labels) <= found[0] < len(labels):
                raise IndexError(f"{key!r} does not name one of the {len(labels)} curves")
            places.append(found[0] % len(labels))
        if shape:
            return int(np.ravel_multi_index(places, shape))
        return 0
