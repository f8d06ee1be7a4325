"""What each of several sets of points has contributed to a fit."""

import numpy as np

from immopt.compiler.jit import Array, Indices

_NONE = 1e-9  # A set with a smaller share in a direction says nothing of it.


def orthonormal(weighted: Array) -> Array:
    """From the weighted moves of the curve, which are nearly so, but for a common factor."""
    left, _, right = np.linalg.svd(weighted, full_matrices=False)
    return left @ right


def by_set(basis: Array, residuals: Array, numbers: Indices) -> tuple[Array, Array]:
    """Each set's share of the information, as a matrix, and its pull on the parameters.

    The shares add up to the identity. `numbers` has each point's set.
    """
    order = np.argsort(numbers, kind="stable")
    ends = np.cumsum(np.bincount(numbers))[:-1]
    sets = np.split(np.column_stack([basis, residuals])[order], ends)
    products = np.array([own[:, :-1].T @ own for own in sets])
    return products[..., :-1], products[..., -1]


def gain_apart(parts: Array, pulls: Array) -> tuple[float, int]:
    """By how much the sum of squares would fall if each set had its own parameters, and how many those would be."""
    sizes, directions = np.linalg.eigh(parts)
    tells = sizes > _NONE
    along = np.einsum("gij,gi->gj", directions, pulls)
    return float(np.sum(along[tells] ** 2 / sizes[tells])), int(tells.sum())
