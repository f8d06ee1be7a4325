"""Reading a table from one of MATLAB's binary files."""

import io
import math

import numpy as np

from immopt.core.inputs import real_array
from immopt.compiler.jit import Array

MAX_NUMBERS = 2**28

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def is_binary(name: str, data: bytes) -> bool:
    """Whether this is a binary MAT-file. `save -ascii` and Octave write text under the same ending."""
    return b"\0" in data[:256] and (data.startswith(b"MATLAB ") or name.lower().endswith(".mat"))


def read(data: bytes, variable: str | None) -> Array:
    """The named variable, or the only numeric one."""
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("MAT-files of version 7.3 cannot be read; in MATLAB, save it with the option -v7")
    try:
        shapes = {name: shape for name, shape, kind in whosmat(io.BytesIO(data)) if kind.startswith(_NUMERIC)}
    except Exception as error:
        raise ValueError(f"damaged MAT-file ({error})") from None
    if variable is None and len(shapes) == 1:
        (variable,) = shapes
    if variable is None or variable not in shapes:
        raise ValueError(f"choose one of its numeric variables with variable=: {', '.join(shapes) or 'it has none'}")
    if len(shapes[variable]) != 2 or math.prod(shapes[variable]) > MAX_NUMBERS:
        raise ValueError(
            f"{variable} has shape {shapes[variable]}; a table is 2-D, with at most {MAX_NUMBERS:,} numbers"
        )
    try:
        value = loadmat(io.BytesIO(data), variable_names=[variable])[variable]
    except Exception as error:
        raise ValueError(f"damaged MAT-file ({error})") from None
    return np.ascontiguousarray(real_array(value, variable))
