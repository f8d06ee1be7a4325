"""The old names of things that pickles refer to, and where those things are now."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import immopt

# Version 1 of the format names each class by its module. These are the modules, with the names that they held.
VERSION_1 = {
    "auxiliary.checkgrad": ("Check",),
    "core.results": ("ImmoptWarning", "Struct", "_restore_info", "outputs"),
    "curves.spline": ("Spline",),
    "fitting.batch_result": ("BatchResult",),
    "fitting.bootstrap": ("Bootstrap",),
    "fitting.observations": ("Whitening",),
    "fitting.parameters": ("Parameters",),
    "fitting.problem": ("Problem", "Settings"),
    "fitting.result": ("Band", "FitResult"),
    "fitting.statistics": ("TrendTest",),
    "formulas.parser": ("Formula",),
    "leastsq.dogleg": ("DoglegInfo",),
    "leastsq.info": ("MarquardtInfo",),
    "leastsq.levmarq": ("History", "_Info"),
    "leastsq.nonlinsys": ("NonlinsysInfo",),
    "leastsq.searching": ("SearchingInfo",),
    "leastsq.tmarquardt": ("TmarquardtInfo",),
    "minimize.info": ("DampnewtonInfo", "LinesearchInfo", "UcminfInfo"),
}
_OLD_PACKAGES = ("auxiliary", "core", "curves", "formulas", "leastsq", "minimize")

# Where the names are that are neither public nor a kind of result. A stored model or tie may refer to the last six.
_HOMES = {
    "Parameters": "stored.version1",
    "Problem": "stored.version1",
    "Settings": "stored.version1",
    "Whitening": "stored.version1",
    "_restore_info": "toolbox.driver.results",
    "outputs": "toolbox.driver.results",
    "_ByName": "models.signatures",
    "Joint": "fitting.problem.joint",
    "Part": "fitting.problem.joint",
    "_by_name": "fitting.problem.parameters.relations",
    "_inverted": "fitting.problem.parameters.relations",
    "_itself": "fitting.problem.parameters.relations",
}


def find(name: str) -> Any:
    """Today's class or function of this name, whichever module held it then."""
    kinds = importlib.import_module("immopt.stored.kinds")
    home = (immopt._HOMES | kinds.HOMES | _HOMES).get(name)
    if home is None:
        raise AttributeError(f"immopt has nothing that is called {name!r}")
    return getattr(importlib.import_module(f"immopt.{home}"), name)


def attributes_of(name: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module of version 1."""

    def attribute(wanted: str) -> Any:
        if wanted not in VERSION_1.get(name, ()):
            raise AttributeError(f"module 'immopt.{name}' has no attribute {wanted!r}")
        return find(wanted)

    return attribute


def install() -> None:
    """Let `pickle` find the modules of version 1."""
    for name in (*_OLD_PACKAGES, *VERSION_1):
        if name == "fitting.problem":  # That is a package today.
            continue
        module = ModuleType(f"immopt.{name}", "An old name, which pickles of version 1 refer to.")
        module.__getattr__ = attributes_of(name)  # type: ignore[method-assign]
        module.__path__ = []
        sys.modules[module.__name__] = module
