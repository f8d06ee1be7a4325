"""Reading a large text file with Arrow's reader, a piece at a time.

The layout is taken from the two ends of the file. If anything between them needs a closer look, such as a blank line or
a wrong cell, the file is left to `text`, which explains it.
"""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as arrow
from pyarrow import csv

from immopt.compiler.jit import Array
from immopt.files import dates, text
from immopt.files.cells import LIMIT, Dialect, split_comment
from immopt.files.columns import Reading, columns_of, dated_numbers, follows_its_date, without
from immopt.files.decoding import encoding_of, plain, text_of
from immopt.files.table import Column, Table

_END, _PIECE = 2**13, 2**20  # Bytes at each end, at least; and in a piece, at most.
_ENOUGH = 12  # Rows of the table that the head must hold.
_TO_BLANKS = bytes.maketrans(b"\t\r", b"  ")
_LONGEST = 100  # Bytes in a cell that holds a number or a date.


def _as_bytes(cells: Any) -> Any:
    """A column of Arrow's as an array of byte strings."""
    cells = cells.combine_chunks()
    _, ends, letters = cells.buffers()
    lengths = np.diff(np.frombuffer(ends, np.int32, len(cells) + 1))
    if (width := max(lengths.max(), 1)) > _LONGEST:
        raise ValueError
    padded = np.zeros((len(cells), width), np.uint8)
    padded[np.arange(width) < lengths[:, None]] = np.frombuffer(letters, np.uint8, lengths.sum())
    return padded.view(f"S{width}")[:, 0]


class _Reader:
    """It raises ValueError for whatever it is not sure of."""

    def __init__(
        self, sample: list[Column | None], found: text.Layout, dialect: Dialect, reading: Reading, encoding: str
    ) -> None:
        self.sample, self.section, self.dialect, self.reading = sample, found.section, dialect, reading
        cells = list(zip(*(dialect.split(row.text) for row in self.section.rows), strict=True))
        if len(cells) != len(sample) or any(column and column.fault and not column.is_text for column in sample):
            raise ValueError
        self.first, self.encoding = [column[0] for column in cells], encoding
        self.kinds = ["blank" if not c else "text" if c.is_text else "date" if c.unit else "number" for c in sample]
        self.careful = dict.fromkeys(map(str, range(len(cells))), arrow.binary())
        self.quick = self.careful | {str(k): arrow.float64() for k, kind in enumerate(self.kinds) if kind == "number"}
        self.words = ["", *(code for code in reading.missing if isinstance(code, str))]  # For missing values.

    def _loaded(self, piece: bytes, types: dict[str, Any]) -> Any:
        options = csv.ReadOptions(use_threads=False, block_size=len(piece) + 1, column_names=list(types))
        parsing = csv.ParseOptions(delimiter=self.dialect.delimiter, ignore_empty_lines=False)
        converting = csv.ConvertOptions(column_types=types, null_values=self.words, decimal_point=self.dialect.decimal)
        return csv.read_csv(arrow.py_buffer(piece), options, parsing, converting)

    def _checked(self, piece: bytes) -> bytes:
        """Without comments, and if blanks divide its cells, with one between each two."""
        if b"%" in piece or b"#" in piece:
            marked = (line for line in piece.decode("latin-1").split("\n") if "%" in line or "#" in line)
            if any(split_comment(line)[0] != line for line in marked):
                raise ValueError
        if self.dialect.delimiter != " ":
            if b' "' in piece and f'{self.dialect.delimiter} "'.encode() in piece:
                raise ValueError
            return piece
        letters = np.frombuffer(b"\n" + piece.translate(_TO_BLANKS), np.uint8)
        single = letters[1:][(letters[1:] != 32) | (letters[:-1] > 32)].tobytes().replace(b" \n", b"\n")
        if b'"' in piece and re.search(rb'"[^"\n]*(?:  |\t)[^"\n]*"', re.sub(rb'"\s+"', b'""', piece)):
            raise ValueError
        return single

    def _text(self, cell: bytes) -> str:
        return plain(cell.decode(self.encoding)).strip()

    def _word(self, cell: bytes) -> float:
        word = self._text(cell)
        value = np.nan if word in self.reading.missing else self.dialect.number(word)
        if value is None or (LIMIT.fullmatch(word) and word not in self.reading.missing) or self.dialect.sigma(word):
            raise ValueError
        return value

    def _numbers(self, cells: Any) -> Array:
        """Of cells that Arrow has not read as numbers. The words for missing values among them are learnt."""
        cells = _as_bytes(cells)
        words, places = np.unique(cells, return_inverse=True)
        values = np.array(list(map(self._word, words)))
        self.words += {word.decode("latin-1") for word in words[np.isnan(values)]} - set(self.words)
        return values[places]

    def _dates(self, rows: Any, k: int) -> Any:
        cells = _as_bytes(rows[k])
        if follows_its_date(self.section.rows[-1], k, self.dialect):
            cells = np.char.add(np.char.add(np.char.strip(_as_bytes(rows[k - 1])), b" "), np.char.strip(cells))
        parts = dates.parsed(cells)
        if not all(np.isnan(self._word(word)) for word in np.unique(cells[~parts["found"]])):
            raise ValueError
        return parts

    def columns(self, piece: bytes) -> list[Any]:
        piece, found, has_values = self._checked(piece), [], False
        try:
            rows = self._loaded(piece, self.quick)
        except arrow.ArrowInvalid:
            rows = None
        if rows is None or any(np.isinf(column.to_numpy()).any() for column in rows.columns if column.type == "double"):
            rows = self._loaded(piece, self.careful)  # Infinity may be too large a number.
        for k, (kind, cells) in enumerate(zip(self.kinds, rows.columns, strict=True)):
            if kind == "blank" and any(cell.strip() for cell in cells.unique().to_pylist()):
                raise ValueError
            if kind == "text":
                coded = cells.combine_chunks().dictionary_encode()
                texts = [self._text(cell) for cell in coded.dictionary.to_pylist()]
                found.append(np.array(texts, object)[coded.indices.to_numpy()])
            elif kind == "date":
                found.append(self._dates(rows, k))
                has_values = has_values | found[-1]["found"]
            elif kind == "number":
                found.append(cells.to_numpy() if cells.type == "double" else self._numbers(cells))
                has_values = has_values | ~np.isnan(found[-1])
        if rows.num_rows != piece.count(b"\n") or not np.all(has_values):
            raise ValueError
        return found

    def table(self, pieces: Iterator[bytes], count: int) -> Table:
        used = [(k, column) for k, column in enumerate(self.sample) if column]
        is_plain = all(self.kinds[k] == "number" for k, _ in used)
        whole: list[Any] = []
        matrix, done = np.empty((count, len(used))) if is_plain else None, 0
        for piece in pieces:
            found = self.columns(piece)
            whole = whole or (list(matrix.T) if matrix is not None else [np.empty(count, part.dtype) for part in found])
            for column, part in zip(whole, found, strict=True):
                column[done : done + part.size] = part
            done += found[0].size
        if done != count:
            raise ValueError
        columns = []
        for k, column in used:
            values = whole.pop(0)
            if self.kinds[k] == "date":
                first = column.unit.removeprefix("seconds since ") if values["dated"].any() else self.first[k]
                values, unit, note = dated_numbers(values, first, k, self.section, self.reading)
                column = column._replace(unit=unit, note=note)
            elif self.kinds[k] == "number":
                without(values, self.reading.missing, self.dialect)
            columns.append(column._replace(values=values))
        table = Table(columns)
        table._matrix = matrix
        return table


def _pieces(file: Any, begin: int, end: int) -> Iterator[bytes]:
    """Whole lines, each with its end."""
    file.seek(begin)
    size = min(_PIECE, max((end - begin) // 16, _END))
    while file.tell() < end:
        piece = file.read(min(size, end - file.tell()))
        piece += file.readline() if file.tell() < end and not piece.endswith(b"\n") else b""
        yield piece if piece.endswith(b"\n") else piece + b"\n"


def _start_of(data: bytes, line: int) -> int:
    """Where a line begins, counted from 1."""
    return sum(map(len, data.split(b"\n", line - 1)[: line - 1])) + line - 1


def _read(file: Any, size: int, reading: Reading, reach: int) -> text.Found | None:
    """None if the head is too short to show the table."""
    file.seek(0)
    head = file.read(reach) + file.readline()
    file.seek(max(size - reach, len(head)))
    tail = file.read().partition(b"\n")[2]
    if (reading.encoding or encoding_of(head)).lower().startswith(("utf-16", "utf-32")) or b"\r" in (
        head + tail
    ).replace(b"\r\n", b""):
        raise ValueError
    sample, in_head = text_of(head + tail, reading.encoding), head.count(b"\n")
    rows, dialect = text.rows_of(sample, reading)
    found = text.layout(rows, dialect, reading)
    own = found.section.rows
    first, last = own[0].line, own[-1].line
    if not first + min(_ENOUGH, in_head // 2) <= in_head < last:
        return None
    if len(found.parts) > 1 or found.section.skipped or last - first + 1 != len(own) or found.section.first_column:
        raise ValueError
    begin = _start_of(head, first) if first > 1 else 3 * head.startswith(b"\xef\xbb\xbf")
    end = min(size - len(tail) + _start_of(tail, last - in_head + 1), size)
    count = sum(piece.count(b"\n") for piece in _pieces(file, begin, end))
    # The two ends may not show whether the day comes first. The whole column decides that.
    columns = columns_of(found.section, dialect, reading)
    if any(column and "day or the month" in column.fault for column in columns):
        columns = columns_of(found.section, dialect, reading._replace(dayfirst=True))
    with np.errstate(all="raise", under="ignore"):
        table = _Reader(columns, found, dialect, reading, sample.encoding).table(_pieces(file, begin, end), count)
    table._lines, table._found = range(first, first + count), {"last": first + count - 1 + rows[-1].line - last}
    return text.of_text(text.finished(table, found, rows, reading), sample, dialect)


def read(path: Any, reading: Reading) -> text.Found | None:
    size = os.stat(path).st_size
    if reading.section is not None or reading.lines:
        return None
    with open(path, "rb") as file:
        try:
            return _read(file, size, reading, _END) or (
                _read(file, size, reading, 16 * _END) if size > 64 * _END else None
            )
        except (ValueError, FloatingPointError):
            return None
