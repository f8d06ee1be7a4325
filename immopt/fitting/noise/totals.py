"""The misfit of the best constant, against which R² measures a fit's."""

from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.inputs.whitening import Whitening


def _squares(Y: Array) -> Array:
    return np.einsum("ij,ij->i", Y, Y)


def about_the_mean(Y: Any, sigma: Array | None, whitening: Whitening | None, poisson: bool) -> Array:
    """For each row, the weighted sum of squares about its weighted mean, or for counts the deviance from their mean."""
    if sigma is None and whitening is None and not np.isnan(mean := np.einsum("ij->i", Y) / Y.shape[1]).any():
        w = None
    else:
        w = 1 / (np.ones((1, 1)) if sigma is None else sigma)
        w = np.where(np.isfinite(Y) & np.isfinite(w), w, 0.0)
        Y = np.where(w != 0, Y, 0)
        ones = w
        if whitening and whitening.factor is not None:
            real = whitening._replace(is_complex=False)
            Y, ones, w = real(Y), real(np.ones((1, Y.shape[1]))), np.ones((1, 1))
        mean = (ones * w * Y).sum(axis=1) / (ones * ones).sum(axis=1)
    if poisson:
        sums = Y.sum(axis=1)
        return 2 * (np.einsum("ij,ij->i", Y, np.log(np.maximum(Y, 1e-300))) - sums * np.log(np.maximum(mean, 1e-300)))
    left = Y - mean[:, None] if w is None else w * Y - ones * mean[:, None]
    return _squares(left.real) + _squares(left.imag) if np.iscomplexobj(left) else _squares(left)
