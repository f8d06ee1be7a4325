"""Which columns of a table a command line means."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.files.table import Table, without_unit
from immopt.models.formula import Formula

ROW = -1  # In place of a column: the number of the row, from 0.


class Choice(NamedTuple):
    variables: dict[str, int]  # By their names in the formula.
    data: list[int]
    sigma: list[int]  # Or the trials.
    sigma_t: list[int]
    group: int | None
    curves: list[int]  # For each of `data`, the number of the curve of which it is a replicate.
    per_point: dict[str, int]  # Further columns, by the keyword of `fit` that takes them.


def column(table: Table, key: str) -> int:
    """A column's position, from its header or its number."""
    key, count = key.strip(), len(table.names)
    numbered = key.isdecimal() and 1 <= int(key) <= count
    if not table._matches(key) and (numbered or key == "row"):
        return int(key) - 1 if numbered else ROW
    k = table._position(key)
    if numbered and k != int(key) - 1:
        warn(f"{key} is both a header and the number of another column; the one headed {key}, column {k + 1}, is used")
    return k


def common_trials(table: Table, key: str) -> float | None:
    """The number in `--trials n=20`, or in `--trials 20` if no column has that number. None if a column is meant."""
    number = key.removeprefix("n=")
    if number.isdecimal() and (number != key or (int(key) > len(table.names) and not table._matches(key))):
        return float(number)
    return None


def common_sigma(table: Table, keys: list[str]) -> float | None:
    """The number in `--sigma 0.1`, or in `--sigma 5` if no column has that number. None if columns are meant."""
    if len(keys) != 1 or table._matches(keys[0]) or (keys[0].isdecimal() and 1 <= int(keys[0]) <= len(table.names)):
        return None
    try:
        return float(keys[0])
    except ValueError:
        return None


def numbers(table: Table, k: int) -> Array:
    return np.arange(float(len(table))) if k == ROW else table._numbers(k)


def label(table: Table, k: int) -> str:
    return "row" if k == ROW else table._label(k)


def axis_label(table: Table, k: int) -> str:
    unit = "" if k == ROW else table._columns[k].unit or table._columns[k].stated
    return label(table, k) + f" ({unit})" * bool(unit and not label(table, k).endswith((")", "]")))


def described(table: Table, k: int) -> str:
    if k == ROW:
        return "the row's number"
    name, unit = table.names[k], table._columns[k].unit
    return f"column {k + 1}" + (f" ({', '.join(filter(None, (name, unit)))})" if name or unit else "")


def _only(table: Table, name: str) -> list[int]:
    found = table._matches(name)
    return found if len(found) == 1 else []


def _predictors(
    formula: Formula, unknown: list[str], table: Table, options: Namespace, data: list[int]
) -> dict[str, int | None]:
    """The names that are columns. None stands for the default column."""
    default = next((name for name in ("t", "x") if name in unknown), None)
    found: dict[str, int | None] = {}
    for name in unknown:
        if name == default and (options.t or name not in table.names):
            found[name] = column(table, options.t) if options.t else None
        elif (name in table.names or name == "row") and column(table, name) not in data:
            found[name] = column(table, name)
    if not found:  # Only now, since a parameter a must not be taken for a column A.
        found = {name: k for name in unknown for k in _only(table, name) if k not in data}
    if not found and len(unknown) > 1:
        listed = f", or one of {', '.join(filter(None, map(without_unit, table.names)))}" if any(table.names) else ""
        raise ValueError(f"the formula names no predictor: call it t or x{listed}")
    return found or {"_": column(table, options.t) if options.t else None}


def _defaults(table: Table, chosen: list[int], y_name: str, others: tuple[int | None, ...]) -> tuple[int, list[int]]:
    """The columns of t and y: those named x and y, or else the first two of numbers that do not count the rows."""
    usable = [
        k for k, c in enumerate(table._columns) if not (c.is_text or c.is_aside or table._counts_rows(k) or k in others)
    ]
    if usable[1:] and table._columns[usable[0]].unit.startswith("days") and table._columns[usable[1]].unit:
        del usable[0]  # A date, which the time beside it includes.
    data = chosen or _only(table, y_name) or _only(table, "y")
    named = _only(table, "x") or [k for k, name in enumerate(table.names) if name == "t"]
    first = next((k for k in named + usable if k not in data or (chosen and not named and len(usable) < 2)), None)
    data = data or [k for k in usable[1:] + usable[:1] * bool(named) if k != first][:1]
    if not data or first is None:
        raise ValueError(f"{table._source} has no two columns of numbers; for one alone, use --t row --y 1")
    return first, data


def pair(table: Table, t: str | None, y: str | None) -> Choice:
    """One predictor and one column of data."""
    first, data = _defaults(table, [column(table, y)] if y else [], "y", ())
    first = column(table, t) if t else first
    if first in data:
        raise ValueError(f"t and the data are both column {first + 1}; choose them with --t and --y")
    return Choice({"t": first}, data, [], [], None, [0], {})


def choose(formula: Formula, given: list[str], table: Table, options: Namespace) -> Choice:
    for name in given:
        if name not in formula.names:
            raise ValueError(f"{name} has a value, but is not a parameter of the formula")
    group = column(table, options.group) if options.group else None
    if sum(map(bool, (options.sigma, options.relative, options.sigma_law, options.trials, options.poisson))) > 1:
        raise ValueError("only one of --sigma, --relative, --sigma-law, --poisson and --trials can describe the noise")
    per_point = {name: column(table, key) for name in ("groups", "censored") if (key := getattr(options, name))}
    beside = options.sigma if common_sigma(table, options.sigma) is None else []
    if options.trials and common_trials(table, options.trials) is None:
        beside = [options.trials]
    sigma, sigma_t = ([column(table, key) for key in keys] for keys in (beside, options.sigma_t))
    curves = [number for number, keys in enumerate(options.y) for _ in keys.split("\n")]
    data = [column(table, key) for keys in options.y for key in keys.split("\n")]
    others = (group, *sigma, *sigma_t, *per_point.values())
    first, data = _defaults(table, data, formula.left or "y", others)
    found = _predictors(formula, [name for name in formula.names if name not in given], table, options, data)
    variables = {name: first if k is None else k for name, k in found.items()}
    for name, k in variables.items():
        if k in data:
            raise ValueError(f"{name} and the data are both column {k + 1}; choose the data with --y")
    if len(sigma) not in (0, 1, len(data)) or len(sigma_t) not in (0, len(variables)):
        raise ValueError("give one --sigma, or one for each --y; and one --sigma-t for each predictor")
    return Choice(variables, data, sigma, sigma_t, group, curves or [0], per_point)
