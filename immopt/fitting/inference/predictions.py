"""The fitted curves of a batch, with a row for each."""

from collections.abc import Callable

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.execution.solutions import is_fitted
from immopt.fitting.inference import bands, batch
from immopt.fitting.inference.fits import Fits
from immopt.fitting.problem.data.arrays import Predictors, Values
from immopt.fitting.problem.data.curves import in_memory
from immopt.fitting.problem.definition import Problem


def _for_all(problem: Problem, t: Predictors, varied: Array, alone: Callable[[int], Values]) -> Values:
    """The model gets all curves at once, if it gives the same values so as for each `alone`."""
    count = len(varied)
    tried = [0, count // 2, count - 1]
    expected = np.array([alone(k) for k in tried])
    function = getattr(problem.function, "py_func", problem.function)
    try:
        values = np.asarray(function(t, *varied.T[:, :, None])).reshape(count, *expected.shape[1:])
        if np.allclose(values[tried], expected, 1e-10, 0, equal_nan=True):
            return values
    except Exception as error:
        absorb(error)
    return np.array([alone(k) for k in range(count)])


def _at_own_t(fits: Fits, fitted: np.ndarray) -> Values:
    """NaN where a curve's t is missing."""
    problem = fits.problem
    varied = fits.rows["params"][fitted]
    curves = fits.curves.mapped(in_memory)
    own = curves.side_by_side(curves.own_t, 0, curves.count)[fitted]

    def alone(k: int) -> Values:
        present = ~np.isnan(own[k]).any(axis=0)
        values = np.full(curves.points, np.nan, complex if curves.parts == 2 else float)
        values[present] = problem.values(curves.t_from(own[k][:, present]), varied[k])
        return values

    return _for_all(problem, curves.t_from(np.moveaxis(own, 1, 0)), varied, alone)


def _at_one_t(fits: Fits, fitted: np.ndarray, t: Predictors) -> Values:
    varied = fits.rows["params"][fitted]
    where = bands.placed(batch.solution(fits, fitted[0]), t)

    def alone(k: int) -> Values:
        values = fits.problem.values(where.t, varied[k])
        return where.pick(np.broadcast_to(values, values.shape or np.shape(where.t)[-1:]))

    return _for_all(fits.problem, where.t, varied, alone)


def predict(fits: Fits, t: Predictors) -> Values:
    """At t, or at the data's if that is None."""
    fits.loaded()
    fitted = np.flatnonzero(is_fitted(fits.rows))
    if not fitted.size:
        raise ValueError("no curve of this batch has a fit")
    with np.errstate(all="ignore"):
        if t is None and fits.curves.own_t:
            batch.solution(fits, fitted[0])  # It tells if the model has changed.
            values = _at_own_t(fits, fitted)
        else:
            values = _at_one_t(fits, fitted, fits.curves.shared_t if t is None else t)
    whole = np.full((len(fits.rows), *values.shape[1:]), np.nan, np.result_type(values, float))
    whole[fitted] = values
    return whole


def fitted_data(fits: Fits) -> tuple[Values, Array, Values]:
    """y, sigma and the fitted values. y is NaN where a point is left out."""
    curves = fits.curves.mapped(in_memory)
    Y, sigma, _ = curves.chunk(0, curves.count)
    if sigma is not None:
        Y = np.where(np.isinf(sigma), np.nan, Y)
    return Y, sigma, predict(fits, None)  # type: ignore[return-value]
