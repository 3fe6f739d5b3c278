"""A sparse precision with a few dense rows and columns, on a subspace given by constraints."""

import copy
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.cholesky import Cholesky, NotPositiveDefinite
from pyspatial.linalg.stacks import inverse_roots


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """U with U U' the inverse of a small matrix, and the matrix's log determinant."""
    stack = np.array(matrix, order="C", ndmin=3)
    roots, log_dets = np.zeros(stack.shape), np.zeros(len(stack))
    inverse_roots(stack, roots, log_dets)
    return roots.reshape(matrix.shape).mT, log_dets.reshape(matrix.shape[:-2])


class Bordered:
    """The precision [[H, F], [F', E]] of (x, z), given that C'x = 0.

    H may be singular where C removes its null space. So `factor` is that of H with `strengths`
    added to its diagonal at `pins`, and they are taken off again here, exactly. The covariance is
    the inverse of `factor` plus `low_rank` diag(`signs`) `low_rank`'. `log_det` is that of the
    precision within the subspace; the columns of C must be orthonormal.

    With a stack of factors, all but `constraints` and `pins` have its leading axis.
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
        (size, fixed), held, dense = constraints.shape, len(pins), corner.shape[-1]
        border = np.zeros((*factor.stack, size, fixed + held + dense))
        border[..., :fixed], border[..., fixed + held :] = constraints, cross
        border[..., pins, fixed + np.arange(held)] = 1
        solved = factor.solve(border, closely=True)  # the Schur complement cancels many digits
        self.low_rank = np.zeros((*factor.stack, size + dense, fixed + held + dense))
        self.constraint_root, constrained = _inverse_root(constraints.T @ solved[..., :fixed])
        if fixed:
            removed = self.low_rank[..., :size, :fixed] = solved[..., :fixed] @ self.constraint_root
            border = border[..., fixed:]
            solved = solved[..., fixed:] - removed @ (removed.mT @ border)
        schur = -(border.mT @ solved)
        schur[..., held:, held:] += corner
        schur[..., np.arange(held), np.arange(held)] += 1 / strengths
        root, bordered = _inverse_root(schur)
        self.log_det = factor.log_det + constrained + bordered + np.log(strengths).sum(axis=-1)
        if not factor.stack and not np.isfinite(self.log_det):
            raise NotPositiveDefinite("The dense part of the matrix is not positive definite.")
        self.low_rank[..., :size, fixed:] = solved @ -root
        self.low_rank[..., size:, fixed:] = root[..., held:, :]
        self.signs = np.repeat([-1.0, 1.0], [fixed, held + dense])

    def __getitem__(self, which: Any) -> "Bordered":
        part = copy.copy(self)
        part.factor, part.log_det = self.factor[which], self.log_det[which]
        part.low_rank, part.constraint_root = self.low_rank[which], self.constraint_root[which]
        return part

    def solve(self, b: Array) -> Array:
        """The covariance times a vector, or times each column of a matrix."""
        size, columns = len(self._constraints), b.reshape(*self.low_rank.shape[:-1], -1)
        x = self.low_rank @ (self.signs[:, None] * (self.low_rank.mT @ columns))
        x[..., :size, :] += self.factor.solve(columns[..., :size, :])
        return x.reshape(b.shape)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of normal draws with this precision and mean zero."""
        size, fixed = self._constraints.shape
        return self.colour(rng.standard_normal((size + len(self.signs) - fixed, count)))

    def colour(self, normals: Array) -> Array:
        """The same from standard normals: one for each entry, and one for each pin."""
        size = len(self._constraints)
        free = self.factor.sample(normals[:size])
        excess = self.constraint_root.T @ (self._constraints.T @ free)
        draws = self.low_rank @ np.vstack([-excess, normals[size:]])
        draws[:size] += free
        return draws
