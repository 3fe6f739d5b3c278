"""A sparse precision with a few dense rows and columns, on a subspace given by constraints."""

import copy
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.cholesky import Cholesky, NotPositiveDefinite
from pyspatial.linalg.low_rank import add_border, add_low_rank, inverse_roots
from pyspatial.linalg.products import as_rows

NARROW = 24  # columns of a border, which are quicker in turn than by BLAS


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
        border[..., fixed + held :] = cross
        if fixed:
            border[..., :fixed] = constraints
        if held:
            border[..., pins, fixed + np.arange(held)] = 1
        solved = factor.solve(border, closely=True)  # the Schur complement cancels many digits
        self.signs = np.ones(fixed + held + dense)
        self.signs[:fixed] = -1
        self.low_rank = np.zeros((*factor.stack, len(self.signs), size + dense)).mT
        eliminate = self._in_blocks if len(self.signs) > NARROW else self._in_turn
        self.log_det = factor.log_det + eliminate(border, solved, corner, strengths)
        if not factor.stack and not np.isfinite(self.log_det):
            raise NotPositiveDefinite("The dense part of the matrix is not positive definite.")

    def _in_turn(self, border: Array, solved: Array, corner: Array, strengths: Array) -> Any:
        stack, fixed = self.factor.stack, self._constraints.shape[1]
        self.constraint_root, log_dets = np.zeros((*stack, fixed, fixed)), np.zeros(stack or 1)
        given = [np.ascontiguousarray(x, float) for x in (border, solved, corner, strengths)]
        arrays = [*given, self.low_rank.mT, self.constraint_root]
        column = np.empty(self.low_rank.shape[-2])
        add_border(*(arrays if stack else [x[None] for x in arrays]), log_dets, column)
        return log_dets if stack else log_dets[0]

    def _in_blocks(self, border: Array, solved: Array, corner: Array, strengths: Array) -> Any:
        (size, fixed), held = self._constraints.shape, strengths.shape[-1]
        self.constraint_root, constrained = _inverse_root(self._constraints.T @ solved[..., :fixed])
        if fixed:
            removed = self.low_rank[..., :size, :fixed] = solved[..., :fixed] @ self.constraint_root
            border = border[..., fixed:]
            solved = solved[..., fixed:] - removed @ (removed.mT @ border)
        schur = -(border.mT @ solved)
        schur[..., held:, held:] += corner
        schur[..., np.arange(held), np.arange(held)] += 1 / strengths
        root, bordered = _inverse_root(schur)
        self.low_rank[..., :size, fixed:] = solved @ -root
        self.low_rank[..., size:, fixed:] = root[..., held:, :]
        return constrained + bordered + np.log(strengths).sum(axis=-1)

    def __getitem__(self, which: Any) -> "Bordered":
        part = copy.copy(self)
        part.factor, part.log_det = self.factor[which], self.log_det[which]
        part.low_rank, part.constraint_root = (
            self.low_rank.mT[which].mT,
            self.constraint_root[which],
        )
        return part

    def solve(self, b: Array) -> Array:
        """The covariance times a vector, or times each column of a matrix."""
        size = len(self._constraints)
        if b.shape == self.low_rank.shape[:-1]:
            x, rows = np.zeros(b.shape), self.low_rank.mT
            x[..., :size] = self.factor.solve(b[..., :size])
            add_low_rank(
                rows if self.factor.stack else rows[None], self.signs, as_rows(b), as_rows(x)
            )
            return x
        columns = b.reshape(*self.low_rank.shape[:-1], -1)
        x = self.low_rank @ (self.signs[:, None] * (self.low_rank.mT @ columns))
        x[..., :size, :] += self.factor.solve(columns[..., :size, :])
        return x.reshape(b.shape)

    @property
    def freedom(self) -> int:
        """The number of standard normals behind one draw."""
        size, fixed = self._constraints.shape
        return size + len(self.signs) - fixed

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of normal draws with this precision and mean zero."""
        return self.colour(rng.standard_normal((self.freedom, count)))

    def colour(self, normals: Array) -> Array:
        """The same from standard normals: one for each entry, and one for each pin."""
        size = len(self._constraints)
        free = self.factor.sample(normals[:size])
        excess = self.constraint_root.T @ (self._constraints.T @ free)
        draws = self.low_rank @ np.vstack([-excess, normals[size:]])
        draws[:size] += free
        return draws
