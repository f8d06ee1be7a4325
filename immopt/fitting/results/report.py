"""A fit's result as a table, in text and in HTML."""

import math
from html import escape
from typing import Any

import numpy as np

from immopt.base.printing import printable
from immopt.fitting.engine.codes import OUT_OF_TIME
from immopt.fitting.execution import watchdog
from immopt.fitting.inference import adequacy
from immopt.fitting.inference.solution import Solution
from immopt.fitting.inference.trends import shows_trend

_HEADER = ["parameter", "value", "std. error", "95% interval"]
_STRENGTHS = ((10, "very clear"), (6, "clear"), (2, "likely"), (0, "unsafe"))


def rounded(value: float, error: float) -> str:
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
            interval = f"[{rounded(low, error)}, {rounded(high, error)}]"
            rows.append([name, rounded(value, error), f"{error:.3g}", interval])
    return rows


def _lack_of_fit(solution: Solution) -> float:
    """The p-value, or NaN if there is no such test."""
    try:
        return math.nan if solution.is_exact() else adequacy.lack_of_fit(solution).pvalue
    except ValueError:
        return math.nan


def _summary(result: Any) -> list[str]:
    runs = result.runs_test()
    neighbours = result.autocorrelation_test()
    solution = result._solution
    points = solution.residuals.size
    misfit = solution.noise.misfit
    counted = f"{points} points"
    if omitted := solution.used.size - points:
        counted += f" ({omitted} left out)"
    tests = f"Residuals: runs test p = {runs.pvalue:.2g}, autocorrelation p = {neighbours.pvalue:.2g}"
    if math.isfinite(result.chi2_pvalue):
        tests += f", chi-squared p = {result.chi2_pvalue:.2g}"
    lack = _lack_of_fit(solution)
    if math.isfinite(lack):
        tests += f", lack of fit p = {lack:.2g}"
    if shows_trend(runs, neighbours) or lack < adequacy.RARE:
        tests += " (a trend: the model may be missing something)"

    criteria = f"AIC {result.aic:.2f}, BIC {result.bic:.2f}"
    lines = [f"{counted}, {result.dof} degrees of freedom, {misfit} {result.rss:.6g}, {criteria}", tests]
    lines += result._remarks()
    if result.searched and solution.criteria and result.reached <= 1:  # Most were fits of other numbers of terms.
        lines.append(f"Searched for a start by adding terms, in {result.starts} local fits")
    elif result.searched:
        lines.append(f"Searched for a start: {result.reached} of {result.starts} local fits reached this minimum")
    return [*lines, f"{result.message} ({result.iterations} iterations)"]


def doubts(solution: Solution) -> list[str]:
    """Why a better fit may exist."""
    notes = []
    if solution.rival is not None:
        shown = ", ".join(f"{name} = {value:.4g}" for name, value in zip(solution.names, solution.rival, strict=True))
        if solution.rival_share < 1:
            share = f"{solution.rival_share:.2g}"
            notes.append(f"Another start gives a much better fit, with {share} of this misfit; see `rival`: {shown}")
        else:
            notes.append(f"A clearly different curve fits about as well: {shown}")
    if solution.is_late and solution.stop != OUT_OF_TIME:
        notes.append("Time ran out before the search had ended, so a better fit may exist; raise max_seconds")
    elif solution.is_unfinished and not solution.starts:
        notes.append(
            "The fit explains less than half of the data's variation, so a better one may exist; try search=True"
        )
    elif solution.is_unfinished and not solution.is_late:
        notes.append(
            "The search ended with a pattern left, so it may have missed the best fit; "
            "raise maxeval or max_seconds, or give p0"
        )
    if solution.is_unsettled:
        notes.append("A pattern is left, and the batch was too large to look for a better fit; fit this curve alone")
    if solution.overruns:
        notes.append(watchdog.in_words(solution.overruns))
    return notes


def lost(names: tuple[str, ...], fates: dict[int, str], searched: bool) -> str:
    listed = "; nor ".join(f"{names[j]}: {fate}" for j, fate in fates.items())
    return f"The data do not determine {listed}. Try {'' if searched else 'another start, '}bounds or a simpler model"


def choice(criteria: dict[int, float]) -> str:
    """Of the number of terms. The words are Kass and Raftery's for the strength of evidence."""
    count = min(criteria, key=lambda number: abs(criteria[number]))
    rivals = {number: gap for number, gap in criteria.items() if gap > 0}
    text = f"Chose {count} terms"
    if rivals:
        rival = min(rivals, key=rivals.__getitem__)
        gap = rivals[rival]
        strength = next(word for least, word in _STRENGTHS if gap >= least)
        text += f" by BIC, which is {strength}: with {rival} it is {gap:.1f} higher"
    if criteria.get(count + 1, 0) < 0:
        text += (
            ". The count is unsafe: one more term fits better, but so slightly that it may only patch the shape of "
            "the others"
        )
    if count == max(criteria):
        text += ". It is the most that was allowed, so try more"
    return text


def plain(value: Any) -> Any:
    """As JSON can hold it. It has no NaN or infinity, so those become None."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas") from None
    return pandas


def frame(result: Any, level: float) -> Any:
    """The parameters as a table of pandas."""
    library = pandas()
    table = np.column_stack([result.params, list(result.errors.values()), result.confidence_intervals(level)])
    return library.DataFrame(
        table, library.Index(result.names, name="parameter"), ["value", "stderr", "lower", "upper"]
    )


def aligned(rows: list[list[str]]) -> list[str]:
    """A table's lines: the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def parameter_lines(result: Any) -> list[str]:
    rows = [_HEADER, *_rows(result)]
    return [f"{line}  {row[3]}".rstrip() for line, row in zip(aligned([row[:3] for row in rows]), rows, strict=True)]


def text(result: Any) -> str:
    return printable("\n".join(parameter_lines(result) + _summary(result)))


def html_table(rows: list[list[str]]) -> str:
    """The first row is the head."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in rows[0])
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows[1:])
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def html(result: Any) -> str:
    notes = "<br>".join(map(escape, _summary(result)))
    return f"{html_table([_HEADER, *_rows(result)])}<p>{notes}</p>"
