"""From the chosen columns of a table to the curves that are fitted, and what is told of them."""

from typing import Any, NamedTuple

import numpy as np

from immopt.cli import choice
from immopt.cli.choice import Choice
from immopt.files.description import spans
from immopt.files.table import Table


def _values(table: Table, k: int, rows: Any, omit: bool, may_be_infinite: bool = False) -> Any:
    """A column's numbers. A cell of these rows that cannot be fitted is named by its line."""
    values = choice.numbers(table, k)
    wrong = rows & (
        (np.isinf(values) & (not may_be_infinite)) | (np.isnan(values) & (not omit or np.isnan(values).all()))
    )
    if wrong.any():
        row = int(wrong.argmax())
        place = f"{table._source}: {f'row {row + 1}' if table._lines is None else f'line {table._lines[row]}'}"
        cause = "is infinite" if np.isinf(values[row]) else "has no value; use --omit-nan to leave such rows out"
        raise ValueError(
            f"{place}, {choice.described(table, k)} {'is empty throughout' if np.isnan(values).all() else cause}"
        )
    return values


def in_range(table: Table, chosen: Choice, text: str | None) -> Any:
    """A mask of the rows whose first predictor is within LOW:HIGH."""
    if text is None:
        return np.ones(len(table), bool)
    try:
        low, high = (
            float(end) if end.strip() else open_end
            for end, open_end in zip(text.split(":"), (-np.inf, np.inf), strict=True)
        )
    except ValueError:
        raise ValueError(f"--range takes LOW:HIGH, such as 0:5 or 2:; not {text!r}") from None
    t = choice.numbers(table, next(iter(chosen.variables.values())))
    if not (inside := (low <= t) & (t <= high)).any():
        raise ValueError(
            f"no row is in --range {text.strip()}; the predictor spans {np.nanmin(t):g} to {np.nanmax(t):g}"
        )
    return inside


def _groups(table: Table, k: int | None) -> dict[str, Any]:
    """The rows of each curve, in the order in which they first appear."""
    if k is None:
        return {"": slice(None)}
    rows: dict[str, list[int]] = {}
    for row, value in enumerate(table._columns[k].values.tolist()):
        rows.setdefault(f"{value:.15g}" if isinstance(value, float) else str(value), []).append(row)
    return rows


class Curve(NamedTuple):
    label: str
    t: Any
    y: Any
    sigma: Any
    sigma_t: Any
    rows: Any  # For each point, its row of the table.
    columns: list[int]


def curves_of(table: Table, chosen: Choice, omit: bool, inside: Any) -> list[Curve]:
    """Replicates are one curve, with the points of one column after those of the other."""
    t, sigma_t = (
        np.array([_values(table, k, inside, omit) for k in ks]) for ks in (chosen.variables.values(), chosen.sigma_t)
    )
    sigmas, ys = (
        [_values(table, k, inside, omit, True) for k in chosen.sigma],
        [_values(table, k, inside, omit) for k in chosen.data],
    )
    predictors, curves = slice(None) if len(t) > 1 else 0, []
    for number in range(chosen.curves[-1] + 1):
        places = [place for place, own in enumerate(chosen.curves) if own == number]
        columns = [chosen.data[place] for place in places]
        name = " ".join(choice.label(table, k) for k in columns) * (chosen.curves[-1] > 0 or chosen.group is None)
        for group, members in _groups(table, chosen.group).items():
            rows = np.arange(len(table))[members][inside[members]]
            if rows.size:
                y, every = np.concatenate([ys[place][rows] for place in places]), np.tile(rows, len(places))
                sigma = np.concatenate([sigmas[place % len(sigmas)][rows] for place in places]) if sigmas else None
                errors = sigma_t[predictors][..., every] if sigma_t.size else None
                curves.append(
                    Curve(f"{name} {group}".strip(), t[predictors][..., every], y, sigma, errors, every, columns)
                )
    return curves


def per_point(table: Table, chosen: Choice, curve: Curve) -> dict[str, Any]:
    """The keywords `groups` and `censored`, as far as they are asked for."""
    found = {}
    if (k := chosen.per_point.get("groups")) is not None:
        labels = choice.numbers(table, k) if k == choice.ROW else table._columns[k].values
        found["groups"] = [None if label == "" else label for label in labels[curve.rows].tolist()]
    if (k := chosen.per_point.get("censored")) is not None:
        found["censored"] = np.nan_to_num(choice.numbers(table, k)[curve.rows]).tolist()  # An empty cell is 0.
    return found


def used_rows(curves: list[Curve]) -> Any:
    """Those that give a point to some curve."""
    usable = [
        ~np.isnan(np.vstack([part for part in (c.t, c.y, c.sigma, c.sigma_t) if part is not None])).any(axis=0)
        & (c.sigma is None or np.isfinite(c.sigma))
        for c in curves
    ]
    return np.unique(np.concatenate([curve.rows[own] for curve, own in zip(curves, usable, strict=True)]))


def roles_of(chosen: Choice, beside: str) -> list[tuple[str, int]]:
    roles = [(name if name != "_" else "t", k) for name, k in chosen.variables.items()] + [
        ("y", k) for k in chosen.data
    ]
    roles += [(beside, k) for k in chosen.sigma] + [("sigma of t", k) for k in chosen.sigma_t]
    roles += list(chosen.per_point.items())
    return roles + ([] if chosen.group is None else [("the group", chosen.group)])


def source_of(table: Table, roles: list[tuple[str, int]], rows: Any) -> dict[str, Any]:
    """What `--json` tells of the data."""
    return {
        "file": table._source,
        "columns": [
            {
                "role": role,
                "number": k + 1,
                "name": choice.label(table, k),
                "unit": None if k == choice.ROW else table._columns[k].unit or table._columns[k].stated or None,
            }
            for role, k in roles
        ],
        "rows": rows.size,
        "rows_in_table": len(table),
        "lines": None if table._lines is None else spans(np.asarray(table._lines)[rows]),
    }


def statement(table: Table, roles: list[tuple[str, int]], rows: Any) -> str:
    """What a report tells of the data."""
    described = ", ".join(f"{role} is {choice.described(table, k)}" for role, k in roles)
    return f"Used {rows.size:,} of {len(table):,} rows: {described}"
