"""How the package compiles: one set of Numba options, and a disk cache that is never stale."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
F = TypeVar("F", bound=Callable[..., Any])

EPS = 2.0**-52
ENABLED = not numba.config.DISABLE_JIT

# No fastmath: fresh and cached code must round alike, and NaN must fail comparisons.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _sources(name: str) -> frozenset[tuple[str, float]]:
    """The dated files that a module's compiled code draws on: its own, and those of all that it imports."""
    namespace = vars(sys.modules[name])
    values = [getattr(value, "py_func", value) for value in namespace.values()]
    homes = {v.__name__ if inspect.ismodule(v) else str(getattr(v, "__module__", "")) for v in values}
    imported = [_sources(home) for home in homes - {name} if home.startswith("immopt.")]
    return frozenset({(name, os.stat(namespace["__file__"]).st_mtime)}).union(*imported)


def kernel(function: F, pipeline: Any = Compiler) -> F:
    """Compile a function that Python calls, and keep it on disk."""
    if not ENABLED:
        return function
    dispatcher = numba.njit(**_OPTIONS, pipeline_class=pipeline)(function)
    if numba.config.BOUNDSCHECK:  # The cache does not tell checked code from unchecked.
        return dispatcher
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        return dispatcher  # No folder is writable, so every process compiles for itself.
    cache = dispatcher._cache
    # Numba dates a cache by the function's own file, and would miss an edited callee.
    cache._cache_file._source_stamp = _sources(function.__module__)
    cache.load_overload = functools.partial(_load, cache)
    return dispatcher


def compact_kernel(function: F) -> F:
    """A kernel whose long loops are vectorized by hand. Unrolling its short ones would slow it by a fifth."""
    return kernel(function, _CompactCompiler)


class _CompactCompiler(Compiler):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _CompactLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()


class _CompactLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        probe = llvm.parse_assembly("define void @f() { ret void }")
        probe.get_function("f").add_function_attribute("optsize")
        if "define optsize" not in str(probe):  # Older llvmlites put it on the return value, and LLVM aborts.
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.add_function_attribute("optsize")
        super()._optimize_final_module()


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Load a kernel as Numba does, but without first importing its whole compiler, which takes half a second."""
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


def _part(function: Any, allocates: bool) -> Any:
    if not ENABLED:
        return function
    options = {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler, "_nrt": allocates}
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher.__class__ = _Part
    return dispatcher


def inner(function: F) -> F:
    """Compile a function that only compiled code calls. It becomes machine code as part of each caller.

    It counts no references to arrays, so it can neither allocate nor return one.
    """
    return _part(function, False)


def allocating(function: F) -> F:
    """As `inner`, for a function that makes work arrays of its own."""
    return _part(function, True)


class _Part(CPUDispatcher):
    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} can be called from compiled code only")

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile `finish(s, 1)` and `finish(s, 2)` separately.
        return super().get_call_template([numba.types.unliteral(kind) for kind in args], kws)


class _PartCompiler(Compiler):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _PartLibrary(_PartCodegen(self.state.targetctx.codegen()), "part")


class _PartCodegen:
    """Numba's code generator, less the step that writes into a function's machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, env: Any) -> None:
        pass


class _PartLibrary(JITCodeLibrary):
    """LLVM code that is only ever linked into a caller.

    Numba optimizes and assembles a function with all its callees, and then again for each level of
    callers. Leaving that to the kernel at the top halves the time to compile.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class Entry:
    """A kernel at one fixed signature, reached without Numba's dispatch and compiled on first use.

    `call` checks no types: the caller has.
    """

    call: Callable[..., Any]
    address: int

    def __init__(self, function: Any, *signature: Any) -> None:
        self._function, self._signature = function, signature

    def __getattr__(self, name: str) -> Any:
        if name not in ("call", "address"):
            raise AttributeError(name)
        if ENABLED:
            self.call = self._function.compile(self._signature)
            self.address = address_of(self._function, self._signature)
        else:
            self.call, self.address = np.errstate(all="ignore")(self._function), 0
        return getattr(self, name)


def address_of(dispatcher: Any, signature: tuple[Any, ...]) -> int:
    """Where a compiled function's machine code is, for `primitives.call_address`."""
    result = dispatcher.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
