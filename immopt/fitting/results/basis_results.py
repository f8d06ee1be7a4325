"""What a fit of a polynomial or a spline returns."""

from typing import Any

from immopt.compiler.jit import Array
from immopt.fitting.inference.solution import Solution
from immopt.fitting.results.fit_result import FitResult
from immopt.models.bases import BSplines, Orthogonal

_WRITTEN_OUT = 4  # The highest degree that the report gives in powers of t.


def _basis(solution: Solution) -> Any:
    solution.problem = solution.problem.loaded()
    return solution.problem.model.given


class PolynomialResult(FitResult):
    """A `FitResult` whose parameters are the coefficients of polynomials that are orthogonal on the data's t."""

    @property
    def degree(self) -> int:
        return self.params.size - 1

    def to_polynomial(self) -> Any:
        """NumPy's `Polynomial`, with the data's span as its domain. Its `convert().coef` are those of powers of t."""
        return _basis(self._solution).to_polynomial(self.params)

    def to_dict(self, method: str = "linear") -> dict[str, Any]:
        return super().to_dict(method) | {"degree": self.degree, "powers": self.to_polynomial().convert().coef.tolist()}

    def _remarks(self) -> list[str]:
        line = f"A polynomial of degree {self.degree}, with the coefficients of orthogonal polynomials"
        if self.degree <= _WRITTEN_OUT:
            powers = ["", "*t", *(f"*t^{k}" for k in range(2, _WRITTEN_OUT + 1))]
            terms = [f"{c:.10g}{power}" for c, power in zip(self.to_polynomial().convert().coef, powers, strict=False)]
            line += ". It is " + " + ".join(terms).replace("+ -", "- ")
        return [line, *super()._remarks()]


class SplineResult(FitResult):
    """A `FitResult` whose parameters are the coefficients of cubic B-splines."""

    @property
    def knots(self) -> Array:
        return _basis(self._solution).knots.copy()

    def to_bspline(self) -> Any:
        """SciPy's `BSpline`."""
        return _basis(self._solution).to_bspline(self.params)

    def to_dict(self, method: str = "linear") -> dict[str, Any]:
        return super().to_dict(method) | {"knots": self.knots.tolist()}

    def _remarks(self) -> list[str]:
        return [f"A cubic spline with {self.knots.size} knots, and the coefficients of B-splines", *super()._remarks()]


_CLASSES: dict[type, type[FitResult]] = {Orthogonal: PolynomialResult, BSplines: SplineResult}


def result_of(solution: Solution) -> FitResult:
    """Of the class that suits its model, which must have been loaded."""
    model = solution.problem.model
    return _CLASSES.get(type(model and model.given), FitResult)(solution)
