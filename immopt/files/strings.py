"""Many strings in one buffer, as Arrow holds them, and the way from there to NumPy.

Arrays are made from buffers and read from buffers, because Arrow's own conversions import pandas.
"""

from typing import Any

import numpy as np
import pyarrow as arrow
from pyarrow import compute

Strings = Any  # An array of Arrow's.
Indices = np.ndarray[Any, np.dtype[np.integer[Any]]]
Flags = np.ndarray[Any, np.dtype[np.bool_]]


def strings(letters: Any, offsets: Indices) -> Strings:
    """String k is letters[offsets[k] : offsets[k + 1]]. Nothing is copied."""
    buffers = [None, arrow.py_buffer(offsets.astype(np.int32, copy=False)), arrow.py_buffer(letters)]
    return arrow.Array.from_buffers(arrow.string(), offsets.size - 1, buffers)


def parts(texts: Strings) -> tuple[np.ndarray, Indices]:
    """The letters and the offsets."""
    _, offsets, letters = texts.buffers()
    return np.frombuffer(letters or b"", np.uint8), np.frombuffer(offsets, np.int32, len(texts) + 1)


def _bits(flags: Flags) -> Any:
    return arrow.py_buffer(np.packbits(flags, bitorder="little"))


def kept(letters: np.ndarray, chosen: Flags) -> np.ndarray:
    """letters[chosen], in a third of NumPy's time."""
    mask = arrow.Array.from_buffers(arrow.bool_(), chosen.size, [None, _bits(chosen)])
    found = arrow.Array.from_buffers(arrow.uint8(), letters.size, [None, arrow.py_buffer(letters)]).filter(mask)
    return np.frombuffer(found.buffers()[1] or b"", np.uint8, len(found))


def taken(texts: Strings, indices: Indices) -> Strings:
    buffers = [None, arrow.py_buffer(np.ascontiguousarray(indices, np.int64))]
    return texts.take(arrow.Array.from_buffers(arrow.int64(), indices.size, buffers))


def joined(pieces: list[Strings]) -> Strings:
    return arrow.concat_arrays(pieces)


def translated(texts: Strings, table: bytes) -> Strings:
    letters, offsets = parts(texts)
    return strings(letters.tobytes().translate(table), offsets)


def with_zeros(letters: np.ndarray) -> np.ndarray:
    """With 0 for each digit. Unlike `bytes.translate`, this lets other threads run."""
    digits = letters - ord("0")  # Letters that come before 0 wrap around.
    digits *= digits < 10
    return letters - digits


def shapes_of(texts: Strings) -> Strings:
    letters, offsets = parts(texts)
    return strings(with_zeros(letters), offsets)


def literal(text: str) -> str:
    """The pattern that matches just this."""
    return "".join(f"\\x{{{ord(letter):x}}}" for letter in text)


def matching(texts: Strings, pattern: str) -> Flags:
    """The pattern is in the syntax of RE2, which has no looking ahead or behind."""
    bits = compute.match_substring_regex(texts, pattern).buffers()[1] or b""
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=len(texts), bitorder="little").view(bool)


def without(texts: Strings, pattern: str) -> Strings:
    return compute.replace_substring_regex(texts, pattern, "")


def trimmed(texts: Strings) -> Strings:
    return compute.utf8_trim_whitespace(texts)


def distinct(texts: Strings) -> tuple[Strings, Indices]:
    """The different strings, and which of them stands in each place."""
    coded = texts.dictionary_encode()
    return coded.dictionary, np.frombuffer(coded.indices.buffers()[1] or b"", np.int32, len(texts))


def united(pieces: list[Strings]) -> tuple[Strings, list[Indices]]:
    """The different strings of all pieces, and for each piece, which of them stands in each place."""
    words, places = distinct(joined(pieces))
    return words, np.split(places, np.cumsum([len(piece) for piece in pieces[:-1]]))


def as_objects(texts: Strings) -> np.ndarray:
    """Python's strings, without blanks at their ends."""
    words, places = distinct(texts)
    return np.array(trimmed(words).to_pylist(), object)[places]


def as_floats(texts: Strings, chosen: Flags) -> np.ndarray:
    """NaN where they are not chosen. The chosen ones must be plain numbers."""
    buffers = [_bits(chosen), *texts.buffers()[1:]]
    cast = arrow.Array.from_buffers(arrow.string(), len(texts), buffers).cast(arrow.float64())
    return np.where(chosen, np.frombuffer(cast.buffers()[1] or b"", float, len(texts)), np.nan)


def as_bytes(texts: Strings, longest: int) -> np.ndarray:
    """NumPy's byte strings. Those that are too long are left empty."""
    letters, offsets = parts(texts)
    lengths = np.diff(offsets)
    letters = letters[: offsets[-1]]
    if lengths.max() > longest:
        letters = letters[np.repeat(lengths <= longest, lengths)]
        lengths = np.where(lengths <= longest, lengths, 0)
    width = max(lengths.max(), 1)
    if lengths.min() == width:
        return letters.view(f"S{width}")
    padded = np.zeros((len(texts), width), np.uint8)
    padded[np.arange(width) < lengths[:, None]] = letters
    return padded.view(f"S{width}")[:, 0]
