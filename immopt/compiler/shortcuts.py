"""With `lowering`, every use of Numba's private names. `jit` imports this only on the series in its `TESTED`.

Each shortcut saves time and changes no answer. docs/performance.md has what they save.
"""

import functools
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.caching import Cache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering

from immopt.compiler import lowering

# All that a part needs if it does not allocate. It has no `with`, closure or array expression, and frees nothing.
_PASSES = {
    *("TranslateByteCode", "FixupArgs", "RewriteSemanticConstants", "DeadBranchPrune"),
    *("GenericRewrites", "ReconstructSSA", "NopythonTypeInference", "PreLowerStripPhis"),
    *("NativeLowering", "NoPythonBackend"),
}

# The private names that are overridden or called, by the class that defines them or the method that sets them.
_EXPECTED = {
    JITCodeLibrary: "_optimize_final_module _optimize_functions _finalize_final_module _get_module_for_linking "
    "_ensure_finalized add_linking_library get_pointer_to_function enable_object_caching",
    JITCPUCodegen: "set_env",
    Cache: "_load_overload _guard_against_spurious_io_errors load_overload",
    Compiler: "define_pipelines",
    CPUDispatcher: "get_call_template",
    NativeLowering: "lowering_class",
    Lower: "fold_call_args lower_binop lower_call lower_expr lower_getitem lower_setitem loadvar return_exception",
}
_SET_BY_INIT = {
    Cache: {"_cache_file"},
    IndexDataCacheFile: {"_source_stamp"},
    JITCodeLibrary: {"_final_module"},
    JITCPUCodegen: {"_data_layout"},
}


def are_as_expected() -> bool:
    """Whether this release of Numba still has the private names. An override of a lost one would do nothing."""
    for kind, names in _SET_BY_INIT.items():
        methods = [vars(base).get(name) for base in kind.__mro__[:-1] for name in ("__init__", "_init")]
        if not names <= {
            name for method in methods if hasattr(method, "__code__") for name in method.__code__.co_names
        }:  # type: ignore[union-attr]
            return False
    return all(hasattr(kind, name) for kind, names in _EXPECTED.items() for name in names.split())


def kernel(function: Any, options: dict[str, Any]) -> Any:
    return numba.njit(**options, no_cfunc_wrapper=True)(function)


def routine(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    """A C function, not yet compiled."""
    return CFunc(function, (signature.args, signature.return_type), {}, dict(options), _CompactCompiler)


def date_cache(compiled: Any, digest: str) -> None:
    """Have the cache hold for as long as the digest of the sources does, and load from it quickly."""
    cache = compiled._cache
    cache._cache_file._source_stamp = digest
    cache.load_overload = functools.partial(_load, cache)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Load as Numba does, but without first importing its whole compiler, which takes half a second."""
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():  # Windows refuses a file that another process is writing.
        return cache._load_overload(signature, context)


def address_of(dispatcher: Any, signature: tuple[Any, ...]) -> int:
    """Where a kernel's machine code is, for `primitives.call_address`."""
    result = dispatcher.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


class _CompactCompiler(Compiler):
    """For code whose long loops are vectorized by hand. Unrolling its short ones would slow it by a fifth."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _CompactLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()


class _CompactLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # LLVM may then inline a part into its only caller, or change its arguments. "internal" would leave its name
        # in the process's table of symbols, where the next kernel with that part would find the changed one.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and "immopt" in function.name:
                function.linkage = "private"
        probe = llvm.parse_assembly("define void @f() { ret void }")
        probe.get_function("f").add_function_attribute("optsize")
        if "define optsize" not in str(probe):  # Older llvmlites put it on the return value, and LLVM aborts.
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.add_function_attribute("optsize")
        super()._optimize_final_module()


def part(function: Any, options: dict[str, Any], allocates: bool) -> Any:
    """A function that becomes machine code only as part of its callers."""
    private = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    dispatcher = numba.njit(**options, **private, pipeline_class=_PartCompiler)(function)
    dispatcher.__class__ = _Part
    return dispatcher


class _Part(CPUDispatcher):
    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} can be called from compiled code only")

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile `finish(s, 1)` and `finish(s, 2)` separately, and again for each subclass of the state.
        kinds = [numba.types.unliteral(kind) for kind in args]
        declared = getattr(self.py_func.__annotations__.get("s"), "_numba_type_", None)
        if declared and kinds[0].can_convert_to(self.typingctx, declared):
            kinds[0] = declared
        return super().get_call_template(kinds, kws)


class _PartCompiler(Compiler):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _PartLibrary(_PartCodegen(self.state.targetctx.codegen()), "part")

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if not self.state.flags.nrt:
            self.state.typingctx = lowering.Typing(self.state.typingctx)
            pipeline.passes = [
                (lowering.Lowering if step is NativeLowering else step, description)
                for step, description in pipeline.passes
                if step.__name__ in _PASSES
            ]
            pipeline.finalize()
        return [pipeline]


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

    Numba links, optimizes and assembles a function with all its callees, and then again for each level of
    callers. Leaving that to the kernel at the top halves the time to compile.
    """

    callees: tuple[Any, ...] = ()
    _whole: Any = None

    def add_linking_library(self, library: Any) -> None:
        library._ensure_finalized()
        self.callees += (library,)

    def _get_module_for_linking(self) -> Any:
        if self._whole is None:
            own, *others = map(JITCodeLibrary._get_module_for_linking, reversed(_callees_first(self, {})))
            self._whole = own.clone()
            for module in others:  # The linker takes only what is already called.
                self._whole.link_in(module, preserve=True)
        return self._whole

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:  # Numba would do this to a copy.
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    if library not in found:
        for callee in getattr(library, "callees", ()):
            _callees_first(callee, found)
        found[library] = None
    return found
