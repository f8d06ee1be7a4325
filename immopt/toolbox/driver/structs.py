"""MATLAB's structs, in the forms that `scipy.io.loadmat` gives them."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from immopt.toolbox.driver.results import Struct


def _field(value: Any) -> Any:
    """Without the axes that MATLAB adds: a row or column becomes a vector, and a single entry a number or a string."""
    value = as_struct(value)
    if not isinstance(value, np.ndarray):
        return value
    return (
        value.item() if value.size == 1 else value.reshape(-1) if value.ndim == 2 and min(value.shape) <= 1 else value
    )


def as_struct(value: Any) -> Any:
    """A struct of any form as a `Struct`, and anything else as it is."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind == "O":
        return as_struct(value.item()) if hasattr(value.item(), "_fieldnames") else value
    if isinstance(value, np.ndarray | np.void) and value.size == 1 and value.dtype.names:
        return Struct(**{name: _field(np.asarray(value).reshape(())[name][()]) for name in value.dtype.names})
    if type(value).__name__ == "mat_struct":
        return Struct(**{name: _field(getattr(value, name)) for name in value._fieldnames})
    if isinstance(value, SimpleNamespace):
        value = dict(vars(value))
    if type(value) is dict and all(isinstance(name, str) for name in value):
        return Struct(**{name: _field(entry) for name, entry in value.items()})
    return value
