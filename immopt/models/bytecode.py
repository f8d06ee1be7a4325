"""What a function's bytecode tells: the names that it uses, and the effects that it may have."""

import dis
import functools
import itertools
from types import CodeType
from typing import NamedTuple

_EFFECTS = {
    "STORE_GLOBAL": "assigns to a global name",
    "STORE_ATTR": "assigns to an attribute",
    "DELETE_ATTR": "deletes an attribute",
    "DELETE_GLOBAL": "deletes a global name",
    "IMPORT_NAME": "imports a module",
}
_WAYS_OUT = {"tofile", "dump", "setflags", "flags", "base", "ctypes", "data"}  # Of an array.


class Reading(NamedTuple):
    """Of a function, with the functions that are defined inside it."""

    globals: tuple[str, ...]  # The global names that it reads.
    mentioned: tuple[str, ...]  # Those and the names of attributes.
    effect: str | None  # In words, the first one that it may have.
    assigns_outside: bool  # To a global, or to a variable of an enclosing function.


def _effect(step: dis.Instruction, following: dis.Instruction, code: CodeType) -> str | None:
    name = step.argval
    if step.opname == "STORE_DEREF" and name in code.co_freevars:
        return f"assigns to {name}, which is not its own"
    if step.opname == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
        return "catches errors"
    if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and (name.startswith("__") or name in _WAYS_OUT):
        return f"uses the attribute {name}"
    return _EFFECTS.get(step.opname)


def _codes(code: CodeType) -> list[CodeType]:
    inner = (_codes(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return [code, *itertools.chain(*inner)]


@functools.lru_cache(maxsize=256)
def read(code: CodeType) -> Reading:
    names: list[str] = []
    mentioned: list[str] = []
    effect = None
    assigns_outside = False
    for part in _codes(code):
        mentioned += part.co_names
        steps = [step for step in dis.get_instructions(part) if step.opname != "NOP"]
        for step, following in itertools.pairwise(steps):
            effect = effect or _effect(step, following, part)
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.append(step.argval)
            assigns_outside |= step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")
            assigns_outside |= step.opname == "STORE_DEREF" and step.argval in code.co_freevars
    return Reading(tuple(dict.fromkeys(names)), tuple(mentioned), effect, assigns_outside)
