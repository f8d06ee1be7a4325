"""Solutions and batches as the plain data that `stored.schema` describes, and back."""

import dataclasses
from typing import Any

import numpy as np

from immopt.fitting.engine import record
from immopt.fitting.execution.solutions import Pooled, Table, dtype_of
from immopt.fitting.inference.fits import Fits
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Source, is_lazy
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.data.ragged import Ragged
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.kinds import STORED
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.priors import Priors
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.stored import functions, schema

Plain = dict[str, Any]


def _fields(holder: object, keys: tuple[str, ...]) -> Plain:
    return {key: getattr(holder, key) for key in keys}


def _stored_problem(problem: Problem) -> Plain:
    """The functions are pickled apart, so that the numbers load even where they cannot."""
    unknowns = problem.unknowns
    kind = next(name for name, kind in STORED.items() if type(problem.noise) is kind)
    return {
        "unknowns": _fields(unknowns, schema.UNKNOWNS) | {"priors": unknowns.priors and tuple(unknowns.priors)},
        "noise": (kind, _fields(problem.noise, schema.NOISES[kind])),
        "options": (problem.options.tol, problem.options.maxeval),
        "y": (problem.y_unit, problem.y_shape),
        "functions": functions.dumped(problem.own_functions()) if problem.pickled is None else problem.pickled,
    }


def _restored_problem(data: Plain) -> Problem:
    priors = data["unknowns"].get("priors")
    unknowns = Unknowns(**data["unknowns"] | {"priors": priors and Priors(*priors)})
    kind, settings = data["noise"]
    y_unit, y_shape = data["y"]
    options = Options(*data["options"])
    return Problem(None, unknowns, STORED[kind](**settings), options, y_unit, y_shape, pickled=data["functions"])  # type: ignore[arg-type]


def _stored_array(array: Source) -> Source:
    if isinstance(array, Ragged):
        return _fields(array, schema.RAGGED)
    return array


def _restored_array(array: Source) -> Source:
    if isinstance(array, dict):
        return Ragged(**array)
    return array


def _with_arrays(fields: Plain, convert: Any) -> Plain:
    single = {key: convert(fields[key]) for key in ("Y", "sigma")}
    return fields | single | {key: tuple(map(convert, fields[key])) for key in ("own_t", "sigma_t")}


def stored_fits(fits: Fits) -> Plain | None:
    """None if the data are too large to be in memory."""
    curves = fits.curves
    if is_lazy(curves.Y) or isinstance(curves.Y, np.memmap):
        return None
    fields = _fields(curves, schema.CURVES) | {"whitening": curves.whitening and tuple(curves.whitening)}
    columns = [key for key in (*schema.COLUMNS, *schema.DETAILS) if key in fits.table.dtype.names]
    return {
        "problem": _stored_problem(fits.problem),
        "curves": _with_arrays(fields, _stored_array),
        "table": {key: np.array(fits.table[key]) for key in columns},
        "pooled": fits.pooled and tuple(fits.pooled),
    }


def _restored_table(columns: Plain, unknowns: Unknowns) -> Table:
    table = np.zeros(np.shape(columns["rss"]), dtype_of(unknowns, record.DETAILS[-1] in columns))
    for key, column in columns.items():
        table[key] = column
    return table


def restored_fits(data: Plain) -> Fits:
    problem = _restored_problem(data["problem"])
    fields = _with_arrays(data["curves"], _restored_array)
    if fields["whitening"]:
        fields["whitening"] = Whitening(*fields["whitening"])
    curves = Curves(**fields)
    pooled = data["pooled"] and Pooled(*data["pooled"])
    return Fits(problem, curves, _restored_table(data["table"], problem.unknowns), pooled)


def stored_solution(solution: Solution) -> Plain:
    return _fields(solution, schema.SOLUTION) | {
        "setup": _stored_problem(solution.problem),
        "whole": solution.whole and stored_solution(solution.whole),
        "batch": solution.batch and stored_fits(solution.batch),
    }


def restored_solution(data: Plain) -> Solution:
    """A key that an earlier format lacks has the default of its field."""
    fields = {key: data[key] for key in schema.SOLUTION if key in data}
    required = {field.name: fields.get(field.name) for field in dataclasses.fields(Solution)}
    solution = Solution(**required | {"problem": _restored_problem(data["setup"])})  # type: ignore[arg-type]
    whole = data.get("whole")
    batch = data.get("batch")
    return solution.replaced(**fields, whole=whole and restored_solution(whole), batch=batch and restored_fits(batch))
