"""How the package compiles: one set of Numba options, and a disk cache that is never stale.

On the series of Numba in `TESTED` it takes the private `shortcuts`, if their names are as expected. Otherwise, or with
IMMOPT_PLAIN_NUMBA=1, it falls back on `njit`, `cfunc` and the extension API, which give the same answers more slowly.
"""

import contextlib
import ctypes
import functools
import gc
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable
from numpy.typing import NDArray

from immopt.compiler import notice, sources
from immopt.compiler.interrupts import absorb

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
F = TypeVar("F", bound=Callable[..., Any])

EPS = 2.0**-52
TESTED = ((0, 60), (0, 68))
ENABLED = not numba.config.DISABLE_JIT


def _may_take_shortcuts() -> bool:
    series = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
    if not ENABLED or series not in TESTED or os.environ.get("IMMOPT_PLAIN_NUMBA", "0") not in ("", "0"):
        return False
    try:
        from immopt.compiler import shortcuts
    except (ImportError, AttributeError):
        return False
    return shortcuts.are_as_expected()


SHORTCUTS = _may_take_shortcuts()
if SHORTCUTS:
    from immopt.compiler import shortcuts

# No fastmath: fresh and cached code must round alike, and NaN must fail comparisons.
_OPTIONS = {"error_model": "numpy"}
_CACHED = not numba.config.BOUNDSCHECK  # The cache does not tell checked code from unchecked.
_HEAP = 10**5  # New objects, which only compiling leaves, and not loading from the cache.

RoutinePointer = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
INTERPRETED: dict[int, Callable[[Any], int]] = {}  # The routines by their made-up addresses, when nothing compiles.

if hasattr(os, "register_at_fork"):  # A child that is forked while another thread compiles would wait for it for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """One thread at a time, and without the garbage collector, whose rounds would add a tenth.

    The lock is Numba's own. With a second one, two threads could take them in opposite orders.
    """
    with global_compiler_lock, notice.announced():
        collecting = gc.isenabled()
        try:
            gc.disable()
            yield
        finally:
            if collecting:
                if gc.get_count()[0] > _HEAP and not gc.get_freeze_count():
                    gc.freeze()  # Both together make old what the compiler has left, so that a round can wait.
                    gc.unfreeze()
                gc.enable()


def _forgiving(compiled: Any) -> Any:
    """Let a cache that is damaged, or cannot be written, cost a compilation and not the answer.

    Numba has no public way to its cache. If the attribute is gone, this does nothing.
    """
    cache: Any = getattr(compiled, "_cache", None)
    if not all(hasattr(cache, name) for name in ("load_overload", "save_overload", "flush")):
        return compiled
    load = cache.load_overload
    save = cache.save_overload

    def load_or_forget(*args: Any) -> Any:
        try:
            return load(*args)
        except Exception as error:
            absorb(error)
        with contextlib.suppress(OSError):
            cache.flush()
        return None

    def save_if_possible(*args: Any) -> None:
        with contextlib.suppress(OSError):
            save(*args)

    cache.load_overload = load_or_forget
    cache.save_overload = save_if_possible
    return compiled


def _cached(function: Any, make: Callable[..., Any]) -> Any:
    """`make(cache=...)(function)` without the shortcuts. The cache's file is named after the sources too."""
    function.__qualname__ += "_" + sources.digest(function.__module__)
    try:
        return _forgiving(make(cache=_CACHED)(function))
    except Exception as error:  # No folder is writable, or a C function's file is damaged. Compile it without.
        absorb(error)
        return make(cache=False)(function)


def _dated(compiled: Any, function: Any) -> Any:
    """The same with the shortcuts."""
    if _CACHED:
        try:
            compiled.enable_caching()
        except (RuntimeError, ValueError, OSError):
            return compiled
        shortcuts.date_cache(compiled, sources.digest(function.__module__))
    return _forgiving(compiled)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep it on disk."""
    if not ENABLED:
        return function
    options = _OPTIONS | {"nogil": True}
    if SHORTCUTS:
        return _dated(shortcuts.kernel(function, options), function)
    return _cached(function, functools.partial(numba.njit, **options))


def _part(function: Any, allocates: bool) -> Any:
    if SHORTCUTS:
        return shortcuts.part(function, _OPTIONS, allocates)
    return register_jitable(**_OPTIONS)(function) if ENABLED else function


def inner(function: F) -> F:
    """Compile a function that only compiled code calls. It may neither allocate nor return an array."""
    return _part(function, False)


def allocating(function: F) -> F:
    """As `inner`, for a function that makes work arrays of its own."""
    return _part(function, True)


class Entry:
    """A kernel at one fixed signature, reached without Numba's dispatch and compiled on first use.

    `call` checks no types: the caller has. `address` is 0 without the shortcuts.
    """

    call: Callable[..., Any]
    address: int

    def __init__(self, function: Any, *signature: Any) -> None:
        self.function, self._signature = function, signature

    def __getattr__(self, name: str) -> Any:
        if name not in ("call", "address"):
            raise AttributeError(name)
        if ENABLED:
            with _compiling():
                self.function.disable_compile(False)  # Two solvers may share a kernel.
                call = self.function.compile(self._signature)
                self.function.disable_compile()  # Other layouts of arrays are converted to this signature's.
            self.address = shortcuts.address_of(self.function, self._signature) if SHORTCUTS else 0
            self.call = call if SHORTCUTS else self.function
        else:
            self.call, self.address = np.errstate(all="ignore")(self.function), 0
        return getattr(self, name)


class Routine:
    """A function from a state to an integer, compiled on first use as a C function and kept on disk.

    Compiled code reaches it by `primitives.call_routine`, so neither side is compiled into the other. It gets the
    state as a pointer, and so serves any subclass. It must not return 0, which stands for an exception inside it.
    """

    address: int

    def __init__(self, function: Callable[[Any], int], state: Any) -> None:
        self._function, self._state, self._compiled = function, state, None
        sources.digest(function.__module__)  # Now, since the files may be edited before the first use.

    def _compile(self) -> Any:
        signature = numba.int64(self._state._numba_type_)
        if not SHORTCUTS:
            return _cached(self._function, functools.partial(numba.cfunc, signature, **_OPTIONS))
        compiled = _dated(shortcuts.routine(self._function, signature, _OPTIONS), self._function)
        compiled.compile()
        return compiled

    def __getattr__(self, name: str) -> Any:
        """Compiles at first use. `functools.cached_property` would hold a lock of its own meanwhile."""
        if name not in ("address", "_pointer"):
            raise AttributeError(name)
        if ENABLED:
            with _compiling():
                compiled = self._compiled = self._compiled or self._compile()
            self.address, self._pointer = compiled.address, RoutinePointer(compiled.address)
        else:
            INTERPRETED[id(self)], self.address = self._function, id(self)
        return getattr(self, name)

    def __call__(self, s: Any) -> int:
        """Run it, without the GIL."""
        status = self._pointer(s.address) if ENABLED else self._function(s)
        if not status:
            raise RuntimeError(f"immopt's {self._function.__name__} failed; the cause is printed above")
        return status


def pointer_address(pointer: Any) -> int:
    """Where a `RoutinePointer` to a Python function leads."""
    return ctypes.c_void_p.from_buffer(pointer).value or 0
