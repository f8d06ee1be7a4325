"""A fit's result as a table, in text and in HTML."""

import math
from html import escape
from typing import Any

import numpy as np

_HEADER = ["parameter", "value", "std. error", "95% interval"]


def _rounded(value: float, error: float) -> str:
    """The value, with the digits that show its error to three places, and at least four."""
    known = value != 0 and math.isfinite(value) and 0 < error < math.inf
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3 if known else 6
    return f"{value:#.{min(max(digits, 4), 15)}g}".removesuffix(".")


def _rows(result: Any) -> list[list[str]]:
    rows = []
    for name, value, error, (low, high) in zip(
        result.names, result.params, result.stderr, result.confidence_intervals(), strict=True
    ):
        if name in result.fixed:
            rows.append([name, f"{value:.10g}", "fixed", ""])
        else:
            interval = f"[{_rounded(low, error)}, {_rounded(high, error)}]"
            rows.append([name, _rounded(value, error), f"{error:.3g}", interval])
    return rows


def _summary(result: Any) -> list[str]:
    runs, neighbours = result.runs_test(), result.autocorrelation_test()
    omitted = result.used.size - result.y.size
    lines = [
        f"{result.y.size} points{f' ({omitted} left out)' if omitted else ''}, {result.dof} degrees of freedom, "
        f"rss {result.rss:.6g}, AIC {result.aic:.2f}, BIC {result.bic:.2f}",
        f"Residuals: runs test p = {runs.pvalue:.2g}, autocorrelation p = {neighbours.pvalue:.2g}"
        + (" (a trend: the model may be missing something)" if runs.trend or neighbours.trend else ""),
    ]
    if result.huber:
        wild = np.count_nonzero(abs(result.weighted_residuals) > result.huber)
        lines.append(f"Huber fit: {wild} residuals beyond {result.huber:g}")
    return [*lines, f"{result.message} ({result.iterations} iterations)"]


def text(result: Any) -> str:
    rows = [_HEADER, *_rows(result)]
    a, b, c, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = [f"{name:<{a}}  {value:>{b}}  {error:>{c}}  {interval}".rstrip() for name, value, error, interval in rows]
    return "\n".join(table + _summary(result))


def html(result: Any) -> str:
    head = "".join(f"<th>{cell}</th>" for cell in _HEADER)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in _rows(result))
    notes = "<br>".join(map(escape, _summary(result)))
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{notes}</p>"
