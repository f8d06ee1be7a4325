"""The migration of pickles of version 3, in which a batch's table was a matrix with its columns by position."""

import math
from typing import Any

import numpy as np

_SUMMARY = ("rss", "dof", "stop", "evaluations", "iterations", "reached", "ambiguous", "points", "total")
_FIELDS = 18  # Of a batch, of which the last is what it was fitted to. Version 2 has fewer.


def _problem(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"unknowns": {key: value for key, value in old["unknowns"].items() if key != "relations"}}


def solution(old: dict[str, Any]) -> dict[str, Any]:
    """One set of a joint fit had the misfit of all sets."""
    new = old | {"setup": _problem(old["setup"]), "freedom": old.get("pooled_dof")}
    if whole := old.get("whole"):
        new["whole"] = solution(whole)
        new["rss"] = float(np.sum(old["weighted_residuals"] ** 2))
        new["freedom"] = whole["dof"]
        new["dof"] = min(whole["dof"], old["weighted_residuals"].size)
    return new


def _columns(matrix: Any, unknowns: dict[str, Any]) -> dict[str, Any]:
    """A row held the parameters, their errors and the summary; and perhaps the size, triangle, rank and root."""
    count = len(unknowns["names"])
    n = len(unknowns["free"])
    ends = np.cumsum([count, count, len(_SUMMARY), 1, (n + 1) ** 2, 1])
    params, stderr, summary, size, triangle, rank, root = np.split(matrix, ends, axis=-1)
    columns: dict[str, Any] = {name: summary[..., k] for k, name in enumerate(_SUMMARY)}
    columns |= {"params": params, "stderr": stderr, "rival": np.nan * params, "rival_share": 1.0}
    columns |= {"cost": columns["rss"], "starts": columns["reached"], "freedom": columns["dof"]}
    if size.size:
        shape = matrix.shape[:-1]
        is_held = np.isin(unknowns["free"], unknowns["held"])
        columns |= {"size": size[..., 0], "rank": rank[..., 0], "triangle": triangle.reshape(*shape, n + 1, n + 1)}
        columns["root"] = np.where(is_held[:, None], 0.0, root.reshape(*shape, n, n))
    return columns


def batch(old: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(old) < _FIELDS:
        return old
    *fields, source = old
    if source:
        problem, curves, matrix, pooled = source
        if pooled:
            deviation, dof, root = pooled
            rss = fields[14]
            pooled = math.nan if rss is None else rss, dof, dof, deviation, root
        table = _columns(matrix, problem["unknowns"])
        source = {"problem": _problem(problem), "curves": curves, "table": table, "pooled": pooled}
    return *fields, False, False, None, source
