"""A table of models that were fitted to the same data."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.base.printing import printable
from immopt.compiler.jit import Array
from immopt.fitting.inference.trends import summary
from immopt.fitting.results import latex, report
from immopt.stored.records import Record, stored


class Entry(NamedTuple):
    name: str
    rss: float
    dof: int
    aicc: float
    bic: float
    runs_pvalue: float
    autocorrelation_pvalue: float
    trend: bool

    @classmethod
    def of(cls, name: str, result: Any) -> "Entry":
        tests = summary(result.runs_test(), result.autocorrelation_test())
        return cls(name, float(result.rss), int(result.dof), result.aicc, result.bic, *tests)


class Ranking(Record):
    """A row for each model, the best first. `names` has theirs, and ``table["weight"]`` is a column.

    `weight` is Akaike's, from `aicc`. `trend` tells whether the tests of the residuals show one.
    """

    columns = ("rss", "dof", "aicc", "bic", "weight", "runs_pvalue", "autocorrelation_pvalue", "trend")

    def __init__(self, rows: Sequence[tuple[Any, ...]]) -> None:
        self.rows = [Entry(*row) for row in rows]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(row.name for row in self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def keys(self) -> tuple[str, ...]:
        return self.columns

    def _weights(self) -> Array:
        aicc = np.nan_to_num(self["aicc"], nan=np.inf, posinf=np.inf, neginf=-np.inf)
        with np.errstate(all="ignore"):
            likelihoods = np.where(aicc == aicc.min(), 1.0, np.exp(-0.5 * (aicc - aicc.min())))
        return likelihoods / likelihoods.sum()

    def __getitem__(self, column: str) -> Any:
        if column not in self.columns:
            raise KeyError(f"no column {column!r}; they are {', '.join(self.columns)}")
        if column == "weight":
            return self._weights()
        return np.array([getattr(row, column) for row in self.rows])

    def to_pandas(self) -> Any:
        pandas = report.pandas()
        return pandas.DataFrame(dict(self), pandas.Index(self.names, name="model"))

    def _cells(self) -> list[list[str]]:
        cells = [["model", "rss", "dof", "AICc", "BIC", "weight", "runs p", "trend"]]
        for row, weight, trend in zip(self.rows, self["weight"], self["trend"], strict=True):
            numbers = f"{row.rss:.6g} {row.dof} {row.aicc:.2f} {row.bic:.2f} {weight:.3f} {row.runs_pvalue:.2g}"
            cells.append([row.name, *numbers.split(), "yes" if trend else "no"])
        return cells

    def to_latex(self) -> str:
        head, *body = self._cells()
        rows = [
            [latex.text(row[0]), *(f"${latex.number(float(cell))}$" for cell in row[1:-1]), row[-1]] for row in body
        ]
        return latex.table([head, *rows])

    def __repr__(self) -> str:
        return printable("\n".join(report.aligned(self._cells())))

    def _repr_html_(self) -> str:
        return report.html_table(self._cells())

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Ranking, ([tuple(row) for row in self.rows],))
