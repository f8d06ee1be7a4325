"""A digest of the source text that a module's compiled code draws on, by which its cache is dated."""

import functools
import hashlib
import re
import sys

import immopt

_IMPORT = re.compile(rb"^from (immopt[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _text(name: str) -> bytes:
    module = sys.modules[name]
    try:
        return module.__loader__.get_data(module.__file__)  # type: ignore[union-attr]
    except (AttributeError, OSError):  # A frozen program has no sources, and cannot be edited.
        return immopt.__version__.encode()


@functools.cache
def _imports(name: str) -> frozenset[str]:
    """The module, and those of the package that it imports, directly or not."""
    found = set()
    for home, names in _IMPORT.findall(_text(name)):
        found |= {home.decode(), *(f"{home.decode()}.{word}" for word in re.findall(r"\w+", names.decode()))}
    loaded = [other for other in found - {name} if other in sys.modules]
    return frozenset({name}).union(*map(_imports, loaded))


@functools.cache
def digest(name: str) -> str:
    """Numba would look at the function's own file only, and miss an edited callee."""
    return hashlib.sha256(b"".join(_text(module) for module in sorted(_imports(name)))).hexdigest()[:16]
