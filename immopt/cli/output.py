"""What `immopt fit` prints and draws for several curves."""

import csv
import io
from typing import Any

import numpy as np

from immopt.cli.wording import in_report
from immopt.fitting.results import report

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, so such a one gets an apostrophe."""
    try:
        return text if np.isfinite(float(text)) else "'" * text.startswith(_FORMULA_STARTS) + text
    except ValueError:
        return "'" * text.lstrip(" ").startswith(_FORMULA_STARTS) + text


def as_csv(labels: list[str], result: Any, sources: list[tuple[str, str, int]]) -> str:
    """A row for each curve, with every digit. `result` is a batch, or a single fit."""
    params, stderr = np.atleast_2d(result.params, result.stderr)
    rest = [np.atleast_1d(getattr(result, name)).tolist() for name in ("rss", "dof", "success", "stop")]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        [
            "curve",
            *(f"{name}{end}" for name in result.names for end in ("", "_stderr")),
            "rss",
            "dof",
            "success",
            "stop",
            "t_column",
            "y_column",
            "rows",
        ]
    )
    for k, name in enumerate(labels):
        writer.writerow(
            [
                _inert(name),
                *np.column_stack([params[k], stderr[k]]).ravel().tolist(),
                *(column[k] for column in rest),
                *map(_inert, sources[k][:2]),
                sources[k][2],
            ]
        )
    return text.getvalue().rstrip("\n")


def as_table(labels: list[str], result: Any) -> str:
    rows = [["curve", *(cell for name in result.names for cell in (name, "std. error")), "rss", "dof", "stop"]]
    for k, name in enumerate(labels):
        pairs = zip(result.params[k], result.stderr[k], strict=True)
        cells = (cell for value, error in pairs for cell in (report.rounded(value, error), f"{error:.3g}"))
        rows.append([name, *cells, f"{result.rss[k]:.6g}", str(result.dof[k]), str(result.stop[k])])
    total = f"rss {result.pooled_rss or 0:.6g} with {result.pooled_dof} degrees of freedom"
    pooled = f"Shared: {', '.join(result.shared)}. In all, {total}"
    remarks = map(in_report, result._remarks())
    return "\n".join([*report.aligned(rows), *[pooled] * bool(result.shared), *result.tally(), *remarks])


def profile_lines(result: Any) -> list[str]:
    rows = zip(result.names, result.confidence_intervals(method="profile"), result.stderr, strict=True)
    return [
        f"95% profile interval of {name}: [{report.rounded(low, error)}, {report.rounded(high, error)}]"
        for name, (low, high), error in rows
        if name not in result.fixed
    ]


def _pyplot() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot

    return matplotlib.pyplot


def save_plot(file: str, result: Any, t_label: str, y_label: str, log: str) -> None:
    _pyplot()
    figure = result.plot(log=log)
    figure.axes[0].set_ylabel(y_label, parse_math=False)
    if figure.axes[1].get_xlabel() == "t":
        figure.axes[1].set_xlabel(t_label, parse_math=False)
    figure.savefig(file, dpi=150)
