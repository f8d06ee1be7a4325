"""`immopt fit`."""

import json
import re
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from immopt.cli import assignments, choice, output
from immopt.cli.curves import Curve, curves_of, in_range, per_point, roles_of, source_of, statement, used_rows
from immopt.cli.read_command import table_of
from immopt.cli.wording import in_report
from immopt.compiler.notice import is_watched
from immopt.fitting.many import fit_many
from immopt.fitting.results import report
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.single import fit
from immopt.models.bases import Family, polynomial, spline
from immopt.models.formula import Formula
from immopt.models.terms import terms


def _beside(options: Namespace) -> str:
    """What the column beside y holds."""
    return "trials" if options.trials else "sigma"


def _noise(options: Namespace) -> str:
    if options.poisson and options.noise not in (None, "poisson"):
        raise ValueError(f"--poisson cannot be combined with --noise {options.noise}")
    if options.poisson:
        return "poisson"
    return options.noise or ("binomial" if options.trials else "normal")


def _sigma_function(options: Namespace) -> Any:
    if options.sigma_law:
        return assignments.noise_law(options.sigma_law)
    return np.abs if options.relative else None


def _fitted(model: Any, curves: list[Curve], is_batch: bool, options: Namespace, keywords: dict[str, Any]) -> Any:
    labels, t, y, sigma, sigma_t = map(list, list(zip(*curves, strict=True))[:5])
    given = {name: parts for name, parts in ((_beside(options), sigma), ("sigma_t", sigma_t)) if parts[0] is not None}
    if not is_batch:
        if options.shared or (options.profile and options.csv):
            raise ValueError(
                "--shared needs several --y or a --group" if options.shared else "--csv has no place for --profile"
            )
        return fit(model, t[0], y[0], **keywords | {name: parts[0] for name, parts in given.items()})
    if options.profile or (options.plot and np.ndim(t[0]) > 1):
        raise ValueError("--profile is for a single curve, and a --plot of several for a single predictor")
    keywords = keywords | given
    result = fit_many(model, t, y, shared=options.shared, **keywords)
    result._labels = ("curve",), {"curve": (("curve",), labels)}
    return result


def _document(result: Any, labels: list[str], options: Namespace) -> dict[str, Any]:
    if isinstance(result, FitResult):
        return result.to_dict("profile" if options.profile else "linear")
    intervals = dict(zip(result.names, np.moveaxis(result.confidence_intervals(), 1, 0), strict=True))
    return {
        "curves": labels,
        **result.to_dict(),
        **report.plain({"confidence_intervals": intervals, "points": result._points.astype(int)}),
    }


def _count(what: str, text: str) -> int | range:
    ends = [end.strip() for end in text.split(":")]
    if len(ends) > 2 or not all(end.isdecimal() for end in ends):
        raise ValueError(f"{what} takes a number, or LOW:HIGH; not {text!r}")
    return range(int(ends[0]), int(ends[1]) + 1) if ends[1:] else int(ends[0])


def _family(options: Namespace) -> Family | None:
    """For a formula such as polynomial(1:9)."""
    found = re.fullmatch(r"\s*(polynomial|spline)\s*\((.*)\)\s*", options.formula)
    if not found:
        return None
    if options.terms or options.plus:
        raise ValueError(f"a {found[1]} cannot be combined with --terms or --plus")
    return {"polynomial": polynomial, "spline": spline}[found[1]](_count(found[1], found[2]))  # type: ignore[operator]


def _model(options: Namespace, variables: list[str], given: list[str]) -> Any:
    if family := _family(options):
        return family
    model = Formula(options.formula, variables, given)
    if not options.terms:
        if options.plus:
            raise ValueError("--plus is added to a sum, so it needs --terms")
        return model
    return terms(model, _count("--terms", options.terms), options.plus and Formula(options.plus, variables, given))


@np.errstate(all="ignore")
def run(options: Namespace) -> int:
    start, fixed, bounds, priors = (
        assignments.parsed(f"--{name}", getattr(options, name)) for name in ("start", "fix", "bounds", "prior")
    )
    given = [*start, *fixed, *priors]
    formula = Formula("t" if _family(options) else options.formula, (), given)
    columns = (options.t, *options.y, *options.sigma, *options.sigma_t, options.group, options.groups, options.censored)
    named = [key for keys in columns if keys for key in keys.split("\n")]
    table = table_of(options, tuple(named))
    chosen = choice.choose(
        formula,
        [name for name in given if name in formula.names or not (options.terms or _family(options))],
        table,
        options,
    )
    model, curves = (
        _model(options, list(chosen.variables), given),
        curves_of(table, chosen, options.omit_nan, in_range(table, chosen, options.range)),
    )
    keywords = {
        "p0": start,
        "absolute_sigma": options.absolute_sigma,
        "bounds": bounds,
        "fixed": fixed,
        "priors": priors,
        "huber": options.huber,
        "max_seconds": options.max_seconds,
        "nan_policy": "omit" if options.omit_nan else None,
        "noise": _noise(options),
        "sigma": _sigma_function(options) or choice.common_sigma(table, options.sigma),
        "trials": options.trials and choice.common_trials(table, options.trials),
    }
    is_batch, labels, roles = (
        len(curves) > 1 or chosen.group is not None,
        [c.label for c in curves],
        roles_of(chosen, _beside(options)),
    )
    if is_batch and chosen.per_point:
        raise ValueError(f"--{next(iter(chosen.per_point))} is for a single curve, so not for several --y or --group")
    keywords |= per_point(table, chosen, curves[0])
    result, rows = _fitted(model, curves, is_batch, options, keywords), used_rows(curves)
    if options.plot:
        y_label = choice.axis_label(table, chosen.data[0]) if len(chosen.data) == 1 else "y"
        output.save_plot(options.plot, result, choice.axis_label(table, roles[0][1]), y_label, options.log)
    used = statement(table, roles, rows)
    if options.json:
        print(json.dumps(_document(result, labels, options) | {"data": source_of(table, roles, rows)}, indent=2))
    elif options.csv:
        t_columns = " ".join(choice.label(table, k) for k in chosen.variables.values())
        sources = [
            (t_columns, " ".join(choice.label(table, k) for k in c.columns), used_rows([c]).size) for c in curves
        ]
        print(output.as_csv(labels, result, sources))
    else:
        profiles = output.profile_lines(result) if options.profile else ()
        print(output.as_table(labels, result) if is_batch else in_report(repr(result)), *profiles, used, sep="\n")
    if (options.json or options.csv) and (
        is_watched() or any(table._columns[k].unit for k in chosen.variables.values() if k != choice.ROW)
    ):
        print(f"immopt: {used}", file=sys.stderr)  # What is printed stays one document.
    return 0 if np.all(result.success) else 1
