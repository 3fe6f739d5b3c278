"""A root B of a sparse matrix's inverse, as a few sparse products, since Stan has no sparse solve.

B is the inverse of the transposed Cholesky factor. Under nested dissection, the entries at one
depth of the tree depend only on those above them, so each depth is one product (Alvarado and
Schreiber 1993).
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyspatial.arrays import Array
from pyspatial.linalg.cholesky import Analysis

_GROWTH = 2.0  # of the subtrees, from one stage to the next
# Any triangular B leaves the posterior exact, so an entry is dropped if it moves its row by less
# than this share of the row's own innovation.
_NEGLIGIBLE = 0.01
_PROBES = 32


def _factor(matrix: Any) -> tuple[Any, Array]:
    order = np.argsort(Analysis(matrix).rank)
    permuted = sparse.csc_array(sparse.csr_array(matrix)[order][:, order])
    found = splu(permuted, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    lower = sparse.csc_array(found.L @ sparse.diags_array(np.sqrt(found.U.diagonal())))
    return lower.sorted_indices(), order[np.argsort(found.perm_c)]


def _heights(lower: Any) -> Array:
    """They grow with the size of a column's subtree, and never fall toward its ancestors."""
    sizes, least = np.ones((2, lower.shape[0]))
    for j, (start, end) in enumerate(pairwise(lower.indptr)):
        least[j] = max(least[j], sizes[j])
        if len(later := lower.indices[start + 1 : end]):
            sizes[later[0]] += sizes[j]
            least[later] = np.maximum(least[later], least[j])
    return (np.log(least) / np.log(_GROWTH)).astype(int)


def _inverse(triangle: Any) -> Any:
    """Of a lower triangle that falls into small independent blocks."""
    labels = connected_components(triangle, directed=False)[1]
    order = np.argsort(labels, stable=True)
    gathered, ends = triangle[order][:, order], np.cumsum([0, *np.bincount(labels)])
    blocks = (gathered[a:b, a:b].toarray() for a, b in pairwise(ends))
    inverses = [sparse.coo_array(linalg.lapack.dtrtri(x, lower=1)[0]) for x in blocks]
    back = np.argsort(order)
    return sparse.csr_array(sparse.block_diag(inverses))[back][:, back]


class Stages:
    """Each of the `matrices` in turn replaces the next entries of z, from those up to their end.
    Entry i of B z is then at `places[i]`.
    """

    def __init__(self, matrix: Any) -> None:
        lower, order = _factor(matrix)
        heights = _heights(lower)[::-1]
        stage_order = len(heights) - 1 - np.argsort(-heights, stable=True)
        triangle = sparse.csr_array(lower.T)[stage_order][:, stage_order]
        self.places, self.matrices = np.argsort(order[stage_order]), list[Any]()
        self._ends = np.cumsum([0, *np.unique(-heights, return_counts=True)[1]])
        drawn = np.random.default_rng(0).standard_normal((len(order), _PROBES))
        for start, end in pairwise(self._ends):
            inverse = _inverse(triangle[start:end, start:end])
            stage = sparse.hstack([-inverse @ triangle[start:end, :start], inverse], format="coo")
            moves = np.abs(stage.data) * drawn[:end].std(axis=1)[stage.col]
            stage.data[moves < _NEGLIGIBLE * inverse.diagonal()[stage.row]] = 0
            stage.eliminate_zeros()
            self.matrices.append(sparse.csr_array(stage))
            drawn[start:end] = self.matrices[-1] @ drawn[:end]

    def _steps(self) -> list[tuple[int, int, Any]]:
        return [(*span, x) for span, x in zip(pairwise(self._ends), self.matrices, strict=True)]

    def times(self, z: Array) -> Array:
        """B z, for a vector or for columns."""
        x = z.copy()
        for start, end, matrix in self._steps():
            x[start:end] = matrix @ x[:end]
        return x[self.places]

    def transposed(self, x: Array) -> Array:
        """B'x, for a vector or for columns."""
        x = x[np.argsort(self.places)]
        for start, end, matrix in reversed(self._steps()):
            pulled, x[start:end] = matrix.T @ x[start:end], 0
            x[:end] += pulled
        return x

    def solved(self, x: Array) -> Array:
        """B^-1 x."""
        x, z = x[np.argsort(self.places)], np.zeros(x.shape)
        for start, end, matrix in self._steps() if x.size else ():
            left = x[start:end] - matrix[:, :start] @ x[:start]
            z[start:end] = splu(sparse.csc_array(matrix[:, start:])).solve(left)
        return z

    def diagonal(self, left: Any, right: Any) -> Array:
        """An estimate of that of B' left' right B, from random signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (left.shape[0], 8 * _PROBES))
        first = self.transposed(left.T @ signs)
        return np.mean(
            first * (first if right is left else self.transposed(right.T @ signs)), axis=1
        )
