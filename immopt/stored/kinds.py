"""Making results of what `core.storage` stored. A kind's name never changes, wherever its class moves."""

import importlib
from typing import Any

from immopt.core.results import Info, _restore_info, outputs
from immopt.core.storage import VERSION

HOMES = {
    "Band": "inference.bands",
    "BatchResult": "interface.batch_result",
    "Bootstrap": "inference.bootstrap",
    "Check": "auxiliary.checkgrad",
    "Comparison": "interface.comparison",
    "DampnewtonInfo": "minimize.info",
    "Derived": "inference.derived",
    "DoglegInfo": "leastsq.dogleg",
    "FitResult": "interface.result",
    "Formula": "formulas.parser",
    "History": "leastsq.levmarq",
    "LinearFit": "interface.linear",
    "LinesearchInfo": "minimize.info",
    "MarquardtInfo": "leastsq.info",
    "NonlinsysInfo": "leastsq.nonlinsys",
    "Periodogram": "inference.trends",
    "Profile": "inference.profiles",
    "SearchingInfo": "leastsq.searching",
    "Spline": "curves.spline",
    "Struct": "core.results",
    "Table": "files.table",
    "TmarquardtInfo": "leastsq.tmarquardt",
    "TrendTest": "inference.trends",
    "UcminfInfo": "minimize.info",
    "_Info": "leastsq.levmarq",
}


def class_of(kind: str) -> Any:
    return getattr(importlib.import_module(f"immopt.{HOMES[kind]}"), kind)


def restore(kind: str, version: int, data: Any) -> Any:
    if version > VERSION or not (kind in HOMES or kind == "Outputs"):
        raise ValueError(
            f"this {kind} was stored by a later immopt, in version {version} of the format; upgrade immopt"
        )
    if kind == "Outputs":
        return outputs(*data)
    cls = class_of(kind)
    if issubclass(cls, Info):
        return _restore_info(cls, *data)
    return cls._restored(data) if hasattr(cls, "_restored") else cls(*data)
