"""The package's one kind of warning."""

import os
import sys
import warnings
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ImmoptWarning(UserWarning):
    """A run failed, or its result needs care. The text names the cause.

    Notes
    -----
    A solver's negative stop code comes with one. x is then the last accepted point, and `f` and `ng` are NaN.
    ``warnings.simplefilter("error", ImmoptWarning)`` turns such failures into exceptions.

    A mistake in the call itself raises `TypeError` or `ValueError`. A size that cannot fit into memory raises
    `MemoryError` at once.
    """


def warn(text: str) -> None:
    """Raise an ImmoptWarning at the line of the user's code that called the package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, ImmoptWarning, stacklevel=level)
