"""`immopt fit`."""

import json
import math
import re
from argparse import Namespace
from typing import Any

import numpy as np

from immopt.files.loading import read_table
from immopt.files.table import Table
from immopt.interface.result import FitResult
from immopt.interface.single import fit
from immopt.formulas.parser import Formula

# The library's advice, in the words of the command line.
_FLAGS = {
    r"pass nan_policy='omit'": "use --omit-nan",
    r"\b(delimiter|decimal|variable)=": r"--\1 ",
    r"\bp0\b": "--start",
}


def _assignments(flag: str, words: list[str], shape: str = "NAME=VALUE") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for word in words:
        name, _, value = word.partition("=")
        if name in found:
            raise ValueError(f"{flag} gives {name} twice")
        try:
            if ":" in shape:
                low, high = (float(side) if side else None for side in value.split(":"))
            found[name] = (low, high) if ":" in shape else float(value)
        except ValueError:
            raise ValueError(f"{flag} takes {shape}, not {word!r}") from None
    return found


def _column(table: Table, key: str) -> int:
    """A column's position, from its header or its number."""
    count = table.values.shape[1]
    if key.isdecimal() and 1 <= int(key) <= count:
        return int(key) - 1
    if table.names.count(key) == 1:
        return table.names.index(key)
    if key in table.names:
        raise ValueError(f"several columns are named {key!r}; give a number")
    named = f", named {', '.join(table.names)}" if table.names else ", and no header"
    raise ValueError(f"there is no column {key!r}: the file has {count}, numbered from 1{named}")


def _variables(formula: Formula, given: Any, table: Table, options: Namespace) -> dict[str, int]:
    """The column of each name in the formula that is not a parameter."""
    for name in given:
        if name not in formula.names:
            raise ValueError(f"{name} has a value, but is not a parameter of the formula")
    columns: dict[str, int] = {}
    data = _column(table, options.y)
    rest = [name for name in formula.names if name not in given]
    default = next((name for name in ("t", "x") if name in rest), None)
    for name in rest:
        if default and name == default and (options.t or name not in table.names):
            columns[name] = _column(table, options.t or "1")
        elif name in table.names:
            columns[name] = _column(table, name)
        else:
            raise ValueError(f"{name} has no starting value; add it to --start, as in --start {name}=1")
        if columns[name] == data:
            raise ValueError(f"{name} and the data are both column {data + 1}; choose the data with --y")
    return columns or {"_": _column(table, options.t or "1")}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(result: FitResult) -> str:
    document = {
        "params": result.values,
        "stderr": result.errors,
        "confidence_intervals": dict(zip(result.names, result.confidence_intervals().tolist(), strict=True)),
        "cov": result.cov.tolist(),
        "points": result.y.size,
        **{name: getattr(result, name) for name in ("rss", "dof", "aic", "bic", "success", "stop", "message")},
        "runs_test": result.runs_test()._asdict(),
        "autocorrelation_test": result.autocorrelation_test()._asdict(),
    }
    return json.dumps(_plain(document), indent=2)


def _save_plot(result: FitResult, file: str, t_label: str, y_label: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    figure = result.plot()
    figure.axes[0].set_ylabel(y_label, parse_math=False)
    if result.t.ndim == 1:
        figure.axes[1].set_xlabel(t_label, parse_math=False)
    figure.savefig(file, dpi=150)


def _run(options: Namespace) -> int:
    start, fixed = _assignments("--start", options.start), _assignments("--fix", options.fix)
    bounds = _assignments("--bounds", options.bounds, "NAME=LOW:HIGH")
    formula = Formula(options.formula, ())
    delimiter = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    table = read_table(options.file, delimiter, options.decimal, options.variable)
    columns, data = _variables(formula, start | fixed, table, options), _column(table, options.y)
    t = table.values.T[list(columns.values())]
    result = fit(
        Formula(options.formula, list(columns)),
        t if len(t) > 1 else t[0],
        table.values[:, data],
        start,
        None if options.sigma is None else table.values[:, _column(table, options.sigma)],
        options.absolute_sigma,
        bounds=bounds,
        fixed=fixed,
        huber=options.huber,
        nan_policy="omit" if options.omit_nan else None,
    )
    if options.plot:
        name, column = next(iter(columns.items()))
        _save_plot(result, options.plot, *((table.names[column], table.names[data]) if table.names else (name, "y")))
    print(_as_json(result) if options.json else result)
    return 0 if result.success else 1


def run(options: Namespace) -> int:
    try:
        with np.errstate(all="ignore"):
            return _run(options)
    except ValueError as error:
        text = str(error)
        for keyword, flag in _FLAGS.items():
            text = re.sub(keyword, flag, text)
        raise ValueError(text) from None
