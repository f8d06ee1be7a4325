"""Answering to the names of modules that earlier releases had, since their pickles name them.

Version 1 names each class by its module. In any version, a stored model may name one of the package's functions.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import immopt

_PACKAGES = "auxiliary core curves formulas huber inference interface leastsq minimize problems".split()
_OF_FITTING = "result batch_result bootstrap statistics problem observations".split()
_HOMES = {
    **dict.fromkeys(("Problem", "Settings", "Whitening"), "stored.version1"),
    **dict.fromkeys(("outputs", "_restore_info"), "toolbox.driver.results"),
}


def _find(name: str) -> Any:
    """Today's class or function of this name."""
    from immopt.stored import kinds

    home = (immopt._HOMES | kinds.HOMES | _HOMES).get(name)
    if home is None:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"immopt.{home}"), name)


class _Importer:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, package, module, *_ = *name.split("."), "", ""
        if top == "immopt" and (package in _PACKAGES or (package == "fitting" and module in _OF_FITTING)):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        module.__getattr__ = _find  # type: ignore[method-assign]


def install() -> None:
    sys.meta_path.insert(0, _Importer())  # First, since an old checkout may have left empty folders of those names.
