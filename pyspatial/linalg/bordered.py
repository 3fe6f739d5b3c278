"""A sparse precision with a few dense rows and columns, on a subspace given by constraints."""

import numpy as np
from scipy.linalg import lapack

from pyspatial.arrays import Array
from pyspatial.linalg.cholesky import Cholesky, NotPositiveDefinite


def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """U with U U' the inverse of a small matrix, and the matrix's log determinant."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix)
    if failed or not np.isfinite(root).all():
        raise NotPositiveDefinite("The dense part of the matrix is not positive definite.")
    return lapack.dtrtri(root)[0], 2 * float(np.log(root.diagonal()).sum())


class Bordered:
    """The precision [[H, F], [F', E]] of (x, z), given that C'x = 0.

    H may be singular where C removes its null space. So `factor` is that of H with `strengths`
    added to its diagonal at `pins`, and they are taken off again here, exactly. The covariance is
    the inverse of `factor` plus `low_rank` diag(`signs`) `low_rank`'. `log_det` is that of the
    precision within the subspace; the columns of C must be orthonormal.
    """

    def __init__(
        self,
        factor: Cholesky,
        cross: Array,
        corner: Array,
        constraints: Array,
        pins: Array,
        strengths: Array,
    ) -> None:
        self.factor, self._constraints = factor, constraints
        (size, fixed), held, dense = constraints.shape, len(pins), len(corner)
        border = np.zeros((size, fixed + held + dense))
        border[:, :fixed], border[:, fixed + held :] = constraints, cross
        border[pins, fixed + np.arange(held)] = 1
        solved = factor.solve(border) if border.size else border
        self._root, constrained = _inverse_root(constraints.T @ solved[:, :fixed])
        removed = solved[:, :fixed] @ self._root
        border = border[:, fixed:]
        solved = solved[:, fixed:] - removed @ (removed.T @ border)
        schur = -border.T @ solved
        schur[held:, held:] += corner
        schur[np.diag_indices(held)] += 1 / strengths
        root, bordered = _inverse_root(schur)
        self.log_det = factor.log_det + constrained + bordered + float(np.log(strengths).sum())
        self.low_rank = np.zeros((size + dense, fixed + held + dense))
        self.low_rank[:size, :fixed], self.low_rank[:size, fixed:] = removed, -solved @ root
        self.low_rank[size:, fixed:] = root[held:]
        self.signs = np.repeat([-1.0, 1.0], [fixed, held + dense])

    def solve(self, b: Array) -> Array:
        """The covariance times a vector, or times each column of a matrix."""
        size = len(self._constraints)
        x = (self.low_rank * self.signs) @ (self.low_rank.T @ b)
        x[:size] += self.factor.solve(b[:size])
        return x

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of normal draws with this precision and mean zero."""
        size, fixed = self._constraints.shape
        free = self.factor.sample(rng.standard_normal((size, count)))
        excess = self._root.T @ (self._constraints.T @ free)
        noise = rng.standard_normal((len(self.signs) - fixed, count))
        draws = self.low_rank @ np.vstack([-excess, noise])
        draws[:size] += free
        return draws
