"""The lines of a text, in one buffer. Only those that are asked for become Python's strings."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from immopt.files import strings
from immopt.files.strings import Indices, Strings

MAX_LINE = 2**24  # Bytes.
PIECE = 2**19  # Bytes that are worked on at once. So many stay in the processor's cache.

_LONGEST_CELL = 100  # Lines.


class Lines(NamedTuple):
    data: bytes  # In UTF-8. Each line ends with a line break.
    offsets: Indices  # Where each line begins, and where the last one ends.
    numbers: Indices  # Those of the lines in the file, from 1, and one more for the end.

    @property
    def size(self) -> int:
        return self.offsets.size - 1

    @property
    def strings(self) -> Strings:
        return strings.strings(self.data, self.offsets)

    def text(self, k: int) -> str:
        return self.data[self.offsets[k] : self.offsets[k + 1] - 1].decode()

    def part(self, first: int, end: int) -> "Lines":
        offsets = self.offsets[first : end + 1]
        return Lines(self.data[offsets[0] : offsets[-1]], offsets - offsets[0], self.numbers[first : end + 1])

    def counts(self, letters: Iterable[str]) -> Indices:
        """How often the letters stand in each line. Of a letter that is not ASCII, its last byte is counted."""
        counts = np.zeros(self.size, np.int32)
        for letter in letters:
            if letter.encode() in self.data:
                places = np.flatnonzero(np.frombuffer(self.data, np.uint8) == letter.encode()[-1])
                counts += np.diff(np.searchsorted(places, self.offsets))
        return counts

    def matching(self, pattern: str, letters: Iterable[str]) -> Indices:
        """The lines that hold one of the letters, and match the pattern."""
        holding = np.flatnonzero(self.counts(letters))
        return holding[strings.matching(strings.taken(self.strings, holding), pattern)]

    def replaced(self, texts: dict[int, str]) -> "Lines":
        if not texts:
            return self
        data, lengths = memoryview(self.data), np.diff(self.offsets)
        pieces: list[bytes | memoryview] = []
        done = 0
        for k in sorted(texts):
            line = texts[k].encode() + b"\n"
            pieces += [data[done : self.offsets[k]], line]
            lengths[k] = len(line)
            done = self.offsets[k + 1]
        return Lines(b"".join([*pieces, data[done:]]), np.r_[0, np.cumsum(lengths)], self.numbers)


def _ends(data: bytes) -> Iterator[Indices]:
    """Of the lines, for one piece of the text after another."""
    letters = np.frombuffer(data, np.uint8)
    for first in range(0, letters.size, PIECE):
        breaks = np.flatnonzero(letters[first : first + PIECE] == ord("\n"))
        yield (breaks + (first + 1)).astype(np.int32)


def lines_of(data: bytes) -> Lines:
    data = data if data.endswith(b"\n") else data + b"\n"
    offsets = np.concatenate([np.zeros(1, np.int32), *_ends(data)])
    lengths = np.diff(offsets)
    if lengths.max() > MAX_LINE + 1:
        raise ValueError(f"line {lengths.argmax() + 1} is longer than the limit of {MAX_LINE:,} characters")
    return Lines(data, offsets, np.arange(1, offsets.size + 1, dtype=np.int32))


def with_whole_cells(lines: Lines, delimiter: str | None) -> Lines:
    """A quoted cell may hold line breaks. Its further lines are joined to the first."""
    if b'"' not in lines.data:
        return lines
    between = re.escape(delimiter or ",;\t|")
    opens = re.compile(rf'(?:^|[{between}])"(?:[^"]|"")*$')
    closes = re.compile(rf'(?:[^"]|"")*"(?:[{between}]|$)')
    begins = np.ones(lines.size + 1, bool)
    for first, last in itertools.pairwise(np.flatnonzero(lines.counts('"') % 2).tolist()):
        is_near = begins[first] and last - first < _LONGEST_CELL
        if is_near and opens.search(lines.text(first)) and closes.match(lines.text(last)):
            begins[first + 1 : last + 1] = False
    return Lines(lines.data, lines.offsets[begins], lines.numbers[begins])
