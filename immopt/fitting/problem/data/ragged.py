"""Curves of unequal length, kept end to end so that one long curve does not pad the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from immopt.compiler.jit import Indices
from immopt.fitting.problem.data.arrays import Values, numbers

_SHORT = 16  # Curves of up to so many points are fitted together, whatever their lengths.


class Ragged(NamedTuple):
    """It stands for a masked array with a row for each curve."""

    entries: Values  # Masked if any of the curves is.
    lengths: Indices

    @property
    def shape(self) -> tuple[int, int]:
        return self.lengths.size, int(self.lengths.max())

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def padded(self, chosen: Indices | slice = slice(None)) -> Values:
        """These curves as a masked array, which is as wide as the longest of them."""
        lengths = self.lengths[chosen]
        firsts = (np.cumsum(self.lengths) - self.lengths)[chosen]
        places = np.arange(max(lengths.max(), 1))
        present = places < lengths[:, None]
        found = self.entries[(firsts[:, None] + places)[present]]

        data = np.full(present.shape, np.nan, self.dtype)
        mask = ~present
        data[present] = np.ma.getdata(found)
        mask[present] = np.ma.getmaskarray(found)
        return np.ma.array(data, mask=mask)

    def groups(self) -> list[Indices]:
        """The curves, by lengths that differ by less than a factor of two."""
        classes = np.ceil(np.log2(np.maximum(self.lengths, _SHORT)))
        return [np.flatnonzero(classes == size) for size in np.unique(classes)]


def joined(parts: Sequence[ArrayLike], lengths: Indices, name: str) -> Ragged | tuple[Ragged, ...]:
    """From a list with an entry for each curve. An entry may be a number, or rows of numbers, which give a tuple."""
    if len(parts) != lengths.size:
        raise ValueError(f"{name} must have an entry for each of the {lengths.size} curves, and has {len(parts)}")
    arrays = [numbers(part, name) for part in parts]
    rows = arrays[0].shape[:-1]
    for k, length in enumerate(lengths.tolist()):
        if not arrays[k].ndim:
            arrays[k] = arrays[k] * np.ones((*rows, length))
        elif arrays[k].shape != (*rows, length):
            raise ValueError(f"curve {k} has {length} points, but its {name} has shape {arrays[k].shape}")

    is_masked = any(map(np.ma.isMaskedArray, arrays))
    entries = (np.ma.concatenate if is_masked else np.concatenate)(arrays, axis=-1)
    if rows:
        return tuple(Ragged(row, lengths) for row in entries)
    return Ragged(entries, lengths)
