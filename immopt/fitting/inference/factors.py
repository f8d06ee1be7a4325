"""Linear least squares by a factorization of the matrix with scaled columns. AᵀA is never formed."""

import math

import numpy as np
from numpy.typing import NDArray

from immopt.compiler.jit import EPS, Array

_UNSEEN = 1e-6  # A row or a parameter with a larger share in a direction that the data leave open is not determined.


class Factors:
    """Of J. Its `basis` makes orthonormal columns of it, and `basis @ basis.T` is (JᵀJ)⁻¹."""

    def __init__(self, J: Array) -> None:
        m, n = J.shape
        largest = np.maximum(abs(J).max(axis=0), 1e-300)
        self.lengths = largest * np.maximum(np.linalg.norm(J / largest, axis=0), 1.0)
        Q, R = np.linalg.qr(J / self.lengths)
        U, values, rows = np.linalg.svd(R)
        self.rank = rank = int(np.count_nonzero(values > EPS * (n + math.sqrt(m)) * values[0]))
        self.Q = Q @ U[:, :rank]
        self.basis = rows[:rank].T / values[:rank] / self.lengths[:, None]
        self._null = rows[rank:].T
        self._J = J

    def solution(self, b: Array) -> Array:
        """If there are many, the shortest, unless rounding errors make that fit worse."""
        J = self._J
        x = self.basis @ (self.Q.T @ b)
        x += self.basis @ (self.Q.T @ (b - J @ x))  # This removes most rounding errors of the first.
        if not self._null.size:
            return x
        null = np.linalg.qr(self._null / self.lengths[:, None])[0]
        shortest = x - null @ (null.T @ x)
        is_same = np.linalg.norm(J @ (shortest - x)) <= 1e-10 * np.linalg.norm(b)
        return shortest if is_same else x

    def leverage(self) -> Array:
        return np.sum(self.Q**2, axis=1)

    def are_open(self, rows: Array) -> NDArray[np.bool_]:
        """Whether the data leave each row times the solution undetermined."""
        scaled = rows / self.lengths
        scaled /= np.maximum(abs(scaled).max(axis=1, keepdims=True), 1e-300)
        return np.linalg.norm(scaled @ self._null, axis=1) > _UNSEEN * np.linalg.norm(scaled, axis=1)

    def errors(self, rows: Array) -> Array:
        """The standard error of each row times the solution, for noise of size 1."""
        return np.where(self.are_open(rows), np.inf, np.linalg.norm(rows @ self.basis, axis=1))

    def covariance(self, deviation: float) -> Array:
        """The rows and columns of undetermined parameters are infinite."""
        is_open = self.are_open(np.eye(self.lengths.size)) | (deviation == np.inf)
        root = self.basis * (deviation if deviation < np.inf else 0.0)
        cov = root @ root.T
        cov[is_open] = cov[:, is_open] = np.inf
        return cov
