"""Telling LLVM which places in memory are distinct, so that a state's scalars can stay in registers in a loop."""

from typing import Any

from llvmlite import ir


def mark(access: Any, kind: str) -> Any:
    """A load or a store, marked so that it cannot overlap one of another kind. An unmarked one may overlap any."""
    module, zero = access.module, ir.IntType(64)(0)
    node = module.add_metadata([kind, module.add_metadata(["immopt"]), zero])
    access.set_metadata("tbaa", module.add_metadata([node, node, zero]))
    return access
