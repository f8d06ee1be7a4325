"""`immopt fit`."""

import json
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from immopt.cli import assignments, choice, output
from immopt.cli.choice import Choice
from immopt.compiler.notice import is_watched
from immopt.files.loading import read
from immopt.files.table import Table
from immopt.fitting.many import fit_many
from immopt.fitting.single import fit
from immopt.models.formula import Formula
from immopt.models.terms import terms


def _values(table: Table, k: int, omit: bool, may_be_infinite: bool = False) -> Any:
    """A column's numbers. A cell that cannot be fitted is named by its line."""
    values = choice.numbers(table, k)
    wrong = (np.isinf(values) & (not may_be_infinite)) | (np.isnan(values) & (not omit or np.isnan(values).all()))
    if wrong.any():
        row = int(wrong.argmax())
        place = f"{table._source}: {f'row {row + 1}' if table._lines is None else f'line {table._lines[row]}'}"
        cause = "is infinite" if np.isinf(values[row]) else "has no value; use --omit-nan to leave such rows out"
        raise ValueError(
            f"{place}, {choice.described(table, k)} {'is empty throughout' if np.isnan(values).all() else cause}"
        )
    return values


def _groups(table: Table, k: int | None) -> dict[str, Any]:
    """The rows of each curve, in the order in which they first appear."""
    if k is None:
        return {"": slice(None)}
    rows: dict[str, list[int]] = {}
    for row, value in enumerate(table._columns[k].values.tolist()):
        rows.setdefault(f"{value:.15g}" if isinstance(value, float) else str(value), []).append(row)
    return rows


def _curves(table: Table, chosen: Choice, omit: bool) -> list[tuple[str, Any, Any, Any, Any]]:
    """For each curve: its label, t, y, sigma and sigma_t."""
    t, sigma_t = (np.array([_values(table, k, omit) for k in ks]) for ks in (chosen.variables.values(), chosen.sigma_t))
    sigmas = [_values(table, k, omit, True) for k in chosen.sigma]
    row = slice(None) if len(t) > 1 else 0
    curves = []
    for place, k in enumerate(chosen.data):
        y, name = _values(table, k, omit), choice.label(table, k) * (len(chosen.data) > 1 or chosen.group is None)
        for group, rows in _groups(table, chosen.group).items():
            sigma = sigmas[place % len(sigmas)][rows] if sigmas else None
            errors = sigma_t[row][..., rows] if sigma_t.size else None
            curves.append((f"{name} {group}".strip(), t[row][..., rows], y[rows], sigma, errors))
    return curves


def _statement(table: Table, chosen: Choice, used: int, beside: str) -> str:
    roles = [(name if name != "_" else "t", k) for name, k in chosen.variables.items()] + [
        ("y", k) for k in chosen.data
    ]
    roles += [(beside, k) for k in chosen.sigma] + [("sigma of t", k) for k in chosen.sigma_t]
    roles += [] if chosen.group is None else [("the group", chosen.group)]
    columns = ", ".join(f"{role} is {choice.described(table, k)}" for role, k in roles)
    return f"Used {used:,} of {len(table):,} rows: {columns}"


def _beside(options: Namespace) -> str:
    """What the column beside y holds."""
    return "trials" if options.trials else "sigma"


def _several(
    model: Any, curves: list[Any], options: Namespace, keywords: dict[str, Any], t_label: str
) -> tuple[Any, str]:
    labels, t, y, sigma, sigma_t = map(list, zip(*curves, strict=True))
    if options.profile or (options.plot and np.ndim(t[0]) > 1):
        raise ValueError("--profile is for a single curve, and a --plot of several for a single predictor")
    given = {name: parts for name, parts in ((_beside(options), sigma), ("sigma_t", sigma_t)) if parts[0] is not None}
    result = fit_many(model, t, y, shared=options.shared, **keywords | given)
    result._labels = ("curve",), {"curve": (("curve",), labels)}
    if options.plot:
        output.save_plot(options.plot, result, t_label, "y")
    if options.json:
        return result, json.dumps({"curves": labels, **result.to_dict()}, indent=2)
    return result, (output.as_csv if options.csv else output.as_table)(labels, result)


def _single(model: Any, curve: Any, options: Namespace, keywords: dict[str, Any], t_label: str) -> tuple[Any, str]:
    label, t, y, sigma, sigma_t = curve
    if options.shared or (options.profile and options.csv):
        raise ValueError(
            "--shared needs several --y or a --group" if options.shared else "--csv has no place for --profile"
        )
    result = fit(model, t, y, sigma_t=sigma_t, **keywords | ({} if sigma is None else {_beside(options): sigma}))
    if options.plot:
        output.save_plot(options.plot, result, t_label, label)
    if options.json:
        return result, json.dumps(result.to_dict("profile" if options.profile else "linear"), indent=2)
    if options.csv:
        return result, output.as_csv([label], result)
    return result, "\n".join([repr(result), *(output.profile_lines(result) if options.profile else ())])


def _model(options: Namespace, variables: list[str], given: list[str]) -> Any:
    model = Formula(options.formula, variables, given)
    if not options.terms:
        if options.plus:
            raise ValueError("--plus is added to a sum, so it needs --terms")
        return model
    ends = options.terms.split(":")
    if len(ends) > 2 or not all(end.isdecimal() for end in ends):
        raise ValueError(f"--terms takes a number, or LOW:HIGH; not {options.terms!r}")
    count = range(int(ends[0]), int(ends[1]) + 1) if ends[1:] else int(ends[0])
    return terms(model, count, options.plus and Formula(options.plus, variables, given))


@np.errstate(all="ignore")
def run(options: Namespace) -> int:
    start, fixed, bounds, priors = (
        assignments.parsed(f"--{name}", getattr(options, name)) for name in ("start", "fix", "bounds", "prior")
    )
    given = [*start, *fixed, *priors]
    formula = Formula(options.formula, (), given)
    reading = {
        name: getattr(options, name) for name in "decimal variable section sheet header missing dayfirst".split()
    }
    table = read(options.file, delimiter="\t" if options.delimiter in ("tab", "\\t") else options.delimiter, **reading)
    chosen = choice.choose(
        formula, [name for name in given if name in formula.names or not options.terms], table, options
    )
    model, curves = _model(options, list(chosen.variables), given), _curves(table, chosen, options.omit_nan)
    keywords = {
        "p0": start,
        "absolute_sigma": options.absolute_sigma,
        "bounds": bounds,
        "fixed": fixed,
        "priors": priors,
        "huber": options.huber,
        "nan_policy": "omit" if options.omit_nan else None,
        "noise": "poisson" if options.poisson else "binomial" if options.trials else "normal",
        "sigma": np.abs if options.relative else None,
        "trials": options.trials and choice.common_trials(table, options.trials),
    }
    t_label = choice.label(table, next(iter(chosen.variables.values())))
    if len(curves) > 1 or chosen.group is not None:
        result, text = _several(model, curves, options, keywords, t_label)
        used = int(result._points.reshape(len(chosen.data), -1).sum(axis=1).max())
    else:
        result, text = _single(model, curves[0], options, keywords, t_label)
        used = result.y.size
    print(text)
    if not (options.json or options.csv):
        print(_statement(table, chosen, used, _beside(options)))
    elif is_watched() or any(table._columns[k].unit for k in chosen.variables.values() if k != choice.ROW):
        print(
            f"immopt: {_statement(table, chosen, used, _beside(options))}", file=sys.stderr
        )  # What is printed stays one document.
    return 0 if np.all(result.success) else 1
