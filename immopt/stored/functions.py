"""Storing a model beside a result, so that the numbers load even where the model cannot.

The model is pickled apart, and read back when it is first needed. It is stored by name. One that has no name that
another program could import, as a lambda or a function of a script, is stored by its code as well, which only the same
version of Python can read.
"""

import contextvars
import io
import pickle
import sys
from typing import Any

from immopt.compiler.interrupts import absorb
from immopt.stored import moved

_BUSY = contextvars.ContextVar("busy", default=False)
_PYTHON = f"{sys.implementation.cache_tag}"


class _Unpickler(pickle.Unpickler):
    """It finds what has moved within the package, and makes a script's classes anew.

    cloudpickle would write the stored attributes over those of the live class.
    """

    def find_class(self, module: str, name: str) -> Any:
        try:
            found = super().find_class(module, name)
        except (ImportError, AttributeError):
            if not module.startswith("immopt."):
                raise
            return moved.find(name)
        if module.startswith("cloudpickle") and name in ("_make_skeleton_class", "_make_skeleton_enum"):
            return lambda *args: found(*args[:-2], None, args[-1])  # Without the id that names the live class.
        return found


def dumped(functions: tuple[Any, ...]) -> dict[str, bytes]:
    """The forms in which these could be stored. A result that a model refers to is stored without its own."""
    forms: dict[str, bytes] = {}
    if _BUSY.get():
        return forms
    token = _BUSY.set(True)
    try:
        try:
            forms["name"] = pickle.dumps(functions, 4)
        except Exception as error:
            absorb(error)
        if b"__main__" in forms.get("name", b"__main__"):
            import cloudpickle

            forms[_PYTHON] = cloudpickle.dumps(functions, 4)
    except Exception as error:  # It holds a lock or a file, say.
        absorb(error)
    finally:
        _BUSY.reset(token)
    return forms


def loaded(forms: dict[str, bytes]) -> tuple[Any, ...]:
    """The code comes first, since another script may have another function of the same name."""
    cause = "it could not be pickled"
    for form in (_PYTHON, "name"):
        try:
            if form in forms:
                return _Unpickler(io.BytesIO(forms[form])).load()
        except Exception as error:
            absorb(error)
            cause = repr(error)
    if forms and "name" not in forms and _PYTHON not in forms:
        cause = "it was stored by another version of Python"
    raise ValueError(f"this result was loaded without its model: {cause}. Define the model with def, in a module")
