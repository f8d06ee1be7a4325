"""Reading a table from a file of named arrays: MATLAB's, or NumPy's."""

import collections
import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from immopt.base.inputs import real_array
from immopt.files.archives import MAX_UNPACKED, checked_archive
from immopt.files.table import Column, Table, of_matrix

MAX_NUMBERS = 2**28

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
_COMPRESSED = 15  # The type of such an element in a MAT-file.
_OBJECT = 17  # The class of an array that holds an object.
_MAT_HEADER = 128  # Bytes.


def is_mat(name: str, data: bytes) -> bool:
    """Whether this is a binary MAT-file. `save -ascii` and Octave write text under the same ending."""
    return b"\0" in data[:256] and (data.startswith(b"MATLAB ") or name.lower().endswith(".mat"))


def _column(name: str, values: Any) -> Column:
    if values.dtype.kind in "US":
        return Column(name, values.astype(str), f"{name} is text", True)
    try:
        return Column(name, real_array(values, name))
    except ValueError as error:
        return Column(name, values, str(error))


def _of_one(name: str, value: Any) -> Table:
    if getattr(value.dtype, "names", None) and value.ndim == 1:
        return _of_several({field: value[field] for field in value.dtype.names})
    if value.ndim not in (1, 2) or not math.prod(value.shape):
        raise ValueError(f"{name} has shape {value.shape}; a table is 2-D, and not empty")
    return of_matrix(np.array(real_array(value, name).reshape(value.shape[0], -1), order="C"))


def _of_several(arrays: dict[str, Any], prefix: str = "") -> Table:
    """The vectors of the commonest length, and the matrices with as many rows. The table tells of the others."""
    shaped = {
        name: np.squeeze(value)
        for name, value in arrays.items()
        if type(value) is np.ndarray and value.dtype.kind not in "OV"
    }
    shaped = {name: value for name, value in shaped.items() if value.ndim in (1, 2) and value.size}
    lengths = collections.Counter(len(value) for value in shaped.values()).most_common(2)
    if len(arrays) == 1 == len(shaped):
        return _of_one(*next(iter(shaped.items())))
    if (
        not lengths
        or lengths[0][1] < 2
        or lengths[0][1] == dict(lengths[1:]).get(lengths[-1][0])
        or all(v.ndim > 1 for v in shaped.values())
    ):
        listed = ", ".join(prefix + name for name in arrays) or "it has none"
        raise ValueError(f"choose one of its numeric variables, or several of one length, with variable=: {listed}")
    columns = []
    for name, value in shaped.items():
        if len(value) == lengths[0][0]:
            parts = [(name, value)] if value.ndim == 1 else [(f"{name}{k}", part) for k, part in enumerate(value.T, 1)]
            columns += [_column(*part) for part in parts]
    left: dict[Any, list[str]] = collections.defaultdict(list)
    for name, value in shaped.items():
        left[len(value)] += [prefix + name] if len(value) != lengths[0][0] and value.dtype.kind not in "US" else []
    others = [
        f"Left out for their length of {size}, and read with variable={','.join(names)!r}"
        for size, names in left.items()
        if names
    ]
    return Table(columns, found={"others": others})


def together(tables: dict[str, Table]) -> Table:
    """Of the variables that the user has listed."""
    if len({len(table) if len(table) > 1 else len(table.names) for table in tables.values()}) > 1:
        raise ValueError(f"the variables {', '.join(tables)} differ in length; list those of one length with variable=")
    return _of_several({name.rpartition(".")[2]: table._as_matrix(None) for name, table in tables.items()})


def _elements(data: bytes, order: str) -> Iterator[tuple[bytes, bytes]]:
    """Each variable of a MAT-file as it is stored, and its first bytes unpacked."""
    at, total = _MAT_HEADER, 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        element = data[at : at + 8 + size]
        stream, packed, first = zlib.decompressobj(), element[8:], b"" if kind == _COMPRESSED else element[:24]
        while kind == _COMPRESSED and (piece := stream.decompress(packed, 2**22)):
            total, packed, first = total + len(piece), stream.unconsumed_tail, first or piece[:24]
            if total > MAX_UNPACKED:
                raise OverflowError
        yield element, first
        at += 8 + size


def _without_objects(data: bytes) -> bytes:
    """SciPy cannot list a datetime, a string or a table. The unpacked size is checked on the way."""
    if not data.startswith(b"MATLAB "):
        return data
    order = "<" if data[126:128] == b"IM" else ">"
    elements = _elements(data, order)
    kept = [element for element, first in elements if struct.unpack_from(f"{order}I", first, 16)[0] & 0xFF != _OBJECT]
    return b"".join([data[:_MAT_HEADER], *kept])


def _fields(value: Any) -> dict[str, Any]:
    return {key: value[key].item() if value.size == 1 else _stacked(value[key]) for key in value.dtype.names}


def _is_struct(value: Any) -> bool:
    return type(value) is np.ndarray and bool(value.dtype.names)


def _of_struct(name: str, value: Any, path: list[str]) -> Table:
    """Of the field that the path leads to. A struct that holds no vectors, and one struct, stands for that one."""
    if not _is_struct(value):
        if path or not hasattr(value, "dtype"):
            raise ValueError(f"{name} is not a struct" if path else f"{name} does not hold numbers")
        return _of_one(name, value)
    fields = _fields(value)
    if path and path[0] not in fields:
        raise ValueError(f"{name} has the fields {', '.join(fields)}")
    inner = [key for key, field in fields.items() if _is_struct(field)]
    has_vectors = any(
        type(field) is np.ndarray and field.dtype.kind in "fiub" and field.size > 1 for field in fields.values()
    )
    path = path or (inner if len(inner) == 1 and not has_vectors else [])
    return _of_struct(f"{name}.{path[0]}", fields[path[0]], path[1:]) if path else _of_several(fields, name + ".")


def of_mat(data: bytes, variable: str | None) -> Table:
    """The named variable or field, the only one, or the vectors."""
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("MAT-files of version 7.3 cannot be read; in MATLAB, save it with the option -v7")
    top, *path = (variable or "").split(".")
    try:
        data = _without_objects(data)
        listed = {
            name: (shape, kind)
            for name, shape, kind in whosmat(io.BytesIO(data))
            if kind.startswith((*_NUMERIC, "struct"))
        }
        numeric = [
            name
            for name, (_, kind) in listed.items()
            if kind != "struct" and (len(listed) == 1 or math.prod(listed[name][0]) > 1)
        ]
        wanted = [top] if top in listed else list(listed)
        # SciPy allocates for what a struct claims to hold, so its entries count for more.
        if (
            sum(math.prod(listed[name][0]) * (1 if listed[name][1] != "struct" else 2**10) for name in wanted)
            > MAX_NUMBERS
        ):
            raise OverflowError
        loaded = loadmat(io.BytesIO(data), variable_names=wanted)
    except OverflowError:
        raise ValueError(
            f"it holds more than the limits of {MAX_NUMBERS:,} numbers or {MAX_UNPACKED >> 20} MiB"
        ) from None
    except Exception as error:
        raise ValueError(f"damaged MAT-file ({error})") from None
    if variable is not None and top not in listed:
        raise ValueError(f"choose one of its numeric variables with variable=: {', '.join(listed) or 'it has none'}")
    plain = [name for name in wanted if listed[name][1] != "struct"]
    if len(plain) == 1 and (plain[0] in numeric or len(wanted) == 1):
        wanted = plain
    elif not numeric and len(wanted) - len(plain) == 1:
        wanted = [name for name in wanted if name not in plain]
    if len(wanted) != 1:
        return _of_several({name: loaded[name] for name in wanted})
    return _of_struct(wanted[0], loaded[wanted[0]], path)


def _stacked(entries: Any) -> Any:
    """A field of an array of structs."""
    return (
        np.array([entry.item() for entry in entries.flat])
        if all(np.size(entry) == 1 for entry in entries.flat)
        else None
    )


def _npy(data: bytes) -> Any:
    try:
        stream = io.BytesIO(data)
        formats = np.lib.format
        read_header = (
            formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
        )
        shape, _, dtype = read_header(stream)
        fits = dtype.hasobject or math.prod(shape) * max(dtype.itemsize, 1) <= len(data)
        value = None if dtype.hasobject or not fits else np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        raise ValueError(f"damaged NumPy file ({error})") from None
    if value is None:
        raise ValueError(
            "it holds pickled objects, which could run code and are not read"
            if fits
            else "damaged NumPy file (it is cut short)"
        )
    return value


def of_npy(data: bytes) -> Table:
    return _of_one("the array", _npy(data))


def of_npz(data: bytes, variable: str | None) -> Table:
    archive = checked_archive(data)
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if variable is not None and variable not in names:
        raise ValueError(f"choose one of its arrays with variable=: {', '.join(names)}")
    arrays = {name: _npy(archive.read(f"{name}.npy")) for name in ([variable] if variable else names)}
    return _of_one(*arrays.popitem()) if len(arrays) == 1 else _of_several(arrays)
