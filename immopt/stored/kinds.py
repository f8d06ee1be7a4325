"""Making results of what `records` stored. A kind's name never changes, wherever its class moves."""

import importlib
from typing import Any

from immopt.stored import version2, version3
from immopt.stored.records import VERSION
from immopt.toolbox.driver.results import Info, _restore_info, outputs

HOMES = {
    "BSplines": "models.bases",
    "Band": "fitting.inference.bands",
    "BatchResult": "fitting.results.batch_result",
    "Bootstrap": "fitting.inference.bootstrap",
    "Check": "toolbox.checkgrad",
    "Comparison": "fitting.results.comparison",
    "DampnewtonInfo": "toolbox.minimize.info",
    "Derived": "fitting.inference.derived",
    "DoglegInfo": "toolbox.leastsq.dogleg",
    "FitResult": "fitting.results.fit_result",
    "Formula": "models.formula",
    "History": "toolbox.leastsq.levmarq",
    "JointResult": "fitting.results.joint_result",
    "LackOfFit": "fitting.inference.adequacy",
    "LinearFit": "fitting.results.linear_fit",
    "LinesearchInfo": "toolbox.minimize.info",
    "MarquardtInfo": "toolbox.leastsq.info",
    "NonlinsysInfo": "toolbox.leastsq.nonlinsys",
    "Orthogonal": "models.bases",
    "PeakResult": "fitting.results.peak_result",
    "PeakTable": "fitting.results.peak_result",
    "Periodogram": "fitting.inference.trends",
    "PolynomialResult": "fitting.results.basis_results",
    "Ranking": "fitting.results.ranking_table",
    "SplineResult": "fitting.results.basis_results",
    "Profile": "fitting.inference.profiles",
    "SearchingInfo": "toolbox.leastsq.searching",
    "Spline": "toolbox.curves.spline",
    "Struct": "toolbox.driver.results",
    "Table": "files.table",
    "TmarquardtInfo": "toolbox.leastsq.tmarquardt",
    "TrendTest": "fitting.inference.trends",
    "UcminfInfo": "toolbox.minimize.info",
    "_Info": "toolbox.leastsq.levmarq",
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
    if version == 2 and kind == "FitResult":
        data = version2.solution(data)
    if version <= 3 and kind in ("FitResult", "JointResult"):
        data = version3.solution(data)
    if version <= 3 and kind == "BatchResult":
        data = version3.batch(data)
    cls = class_of(kind)
    if issubclass(cls, Info):
        return _restore_info(cls, *data)
    return cls._restored(data) if hasattr(cls, "_restored") else cls(*data)
