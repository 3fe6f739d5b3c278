"""Sparse Cholesky factorisation P A P' = L L', with solves, draws and the selected inverse.

Analyse a pattern once, then factor any number of matrices that have it:

    analysis = Analysis(pattern)
    factor = analysis.factor(analysis.values(matrix))

Values with a leading axis give a stack of factors, whose arguments and results have that axis too.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.linalg.lanes import LANES
from pyspatial.linalg.ordering import cheapest_elimination, invert
from pyspatial.linalg.products import as_rows
from pyspatial.linalg.quadratic import as_arrays, forms_by_solves, forms_on_pattern
from pyspatial.linalg.stacks import (
    factorise_each,
    invert_each,
    substitute_columns,
    substitute_vectors,
)
from pyspatial.linalg.substitution import CHUNK
from pyspatial.linalg.symbolic import find_entries, lay_out


class NotPositiveDefinite(np.linalg.LinAlgError):
    """The matrix has no Cholesky factor, or holds NaN or infinity."""


class Analysis:
    """The ordering and symbolic factorisation of a symmetric pattern.

    The pattern is every stored entry, zero or not, its mirror image, and the diagonal. `rows` and
    `cols` list its lower triangle in the caller's numbering, sorted by column and then row.
    `flops` is the sum of the squared column counts of L.
    """

    def __init__(self, pattern: Any) -> None:
        stored = sparse.csr_array(pattern)
        self.size: int = stored.shape[0]
        if stored.shape != (self.size, self.size):
            raise InputError(f"The pattern must be square, not of shape {stored.shape}.")
        ones = np.ones(len(stored.indices), bool)
        graph = sparse.csr_array((ones, stored.indices, stored.indptr), stored.shape, copy=True)
        graph.sum_duplicates()
        graph = graph + graph.T + sparse.eye_array(self.size, dtype=bool, format="csr")
        cols = np.repeat(np.arange(self.size), np.diff(graph.indptr))
        lower = graph.indices >= cols
        self.rows: Array = graph.indices[lower].astype(np.int64)
        self.cols: Array = cols[lower]

        tree = cheapest_elimination(graph)
        self.flops: float = tree.flops
        layout = lay_out(graph, tree, self.rows, self.cols)
        self.rank, self.slots = invert(tree.order), layout.slots
        self.unmoved = np.arange(self.size)
        self.with_links = (*layout[:4], layout.links)
        self.with_rows = (*layout[:3], layout.rows)
        self.stored = int(layout.panel_starts[-1])
        self.height = int(np.diff(layout.row_starts).max(initial=0))

    @cached_property
    def column_starts(self) -> Array:
        """Where each column begins in `rows` and `cols`."""
        return np.searchsorted(self.cols, np.arange(self.size + 1))

    def positions(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The index into `rows` and `cols` of each entry (i, j), from either triangle."""
        i, j = np.asarray(rows, np.int64), np.asarray(cols, np.int64)
        high, low = np.maximum(i, j), np.minimum(i, j)
        found = np.full(high.shape, -1)
        find_entries(self.column_starts, self.rows, high.ravel(), low.ravel(), found.reshape(-1))
        absent = found < 0
        if absent.any():
            entries = zip(high[absent].tolist(), low[absent].tolist(), strict=True)
            raise InputError(
                f"The entries {listing(entries)} are not in the analysed pattern. "
                "Store them in the pattern, as zeros if need be."
            )
        return found

    def values(self, matrix: Any) -> Array:
        """A symmetric matrix as values on `rows` and `cols`. Only its lower triangle is read."""
        entries = matrix.tocoo(copy=False) if sparse.issparse(matrix) else sparse.coo_array(matrix)
        if entries.shape != (self.size, self.size):
            raise InputError(f"The matrix has shape {entries.shape}; expected size {self.size}.")
        kept = (entries.row >= entries.col) & (entries.data != 0)
        found = self.positions(entries.row[kept], entries.col[kept])
        return np.bincount(found, entries.data[kept], len(self.rows)).astype(float, copy=False)

    def factor(self, values: ArrayLike) -> "Cholesky":
        """Factor the matrix with these values. Safe to call from several threads.

        In a stack, a matrix that cannot be factored gets a `log_det` of NaN in place of an error.
        """
        values = np.ascontiguousarray(values, float)
        if values.ndim > 2 or values.shape[-1:] != self.rows.shape:
            raise InputError(
                f"Expected {len(self.rows)} values, one for each entry of the lower triangle, "
                f"not an array of shape {values.shape}."
            )
        if not values.flags.writeable:
            values = values.copy()  # a read-only array would compile the kernel again
        stack = values if values.ndim == 2 else values[None]
        panels, log_dets = np.zeros((len(stack), self.stored)), np.empty(len(stack))
        work = np.empty(self.height**2)
        factorise_each(self.with_links, self.slots, stack, panels, work, log_dets)
        factors = Cholesky(self, panels, log_dets)
        if values.ndim == 2:
            return factors
        if not np.isfinite(log_dets[0]):
            raise NotPositiveDefinite("The matrix is not positive definite, or is not finite.")
        return factors[0]


class Cholesky:
    """The factor of one matrix A, or a stack, from `Analysis.factor`. `log_det` is log |A|."""

    def __init__(self, analysis: Analysis, panels: Array, log_det: Any) -> None:
        self.analysis = analysis
        self.log_det = log_det
        self.stack = panels.shape[:-1]
        self._panels = panels if self.stack else panels[None]

    def __getitem__(self, which: Any) -> "Cholesky":
        panels = self._panels if self.stack else self._panels[0]
        return Cholesky(self.analysis, panels[which], self.log_det[which])

    def solve(self, b: ArrayLike, closely: bool = False) -> Array:
        """A^-1 b, for b of shape (n,) or (n, k). Only an iterative solve heeds `closely`."""
        return self._substitute(self._checked(b), self.analysis.unmoved, True)

    def sample(self, z: ArrayLike) -> Array:
        """P' L^-T z, for z of shape (n,) or (n, k). White noise comes out with covariance A^-1."""
        return self._substitute(self._checked(z), self.analysis.rank, False)

    def selected_inverse(self) -> Array:
        """The entries of A^-1 at `analysis.rows` and `analysis.cols`."""
        analysis = self.analysis
        inverse, work = np.empty(analysis.stored), np.empty(analysis.height**2)
        selected = np.empty((len(self._panels), len(analysis.rows)))
        invert_each(analysis.with_links, analysis.slots, self._panels, inverse, work, selected)
        return selected if self.stack else selected[0]

    @cached_property
    def _selected(self) -> Array:
        return self.selected_inverse()

    def forms(self, rows: Any, floors: Array | None = None) -> Array:
        """The diagonal of rows A^-1 rows'. Only an iterative solve heeds `floors`."""
        analysis, rows = self.analysis, sparse.csr_array(rows).sorted_indices()
        starts = analysis.column_starts
        forms = np.empty(rows.shape[0])
        forms_on_pattern(as_arrays(rows), starts, analysis.rows, self._selected, forms)
        if len(left := np.flatnonzero(np.isnan(forms))):
            rows = rows[left]
            order = np.argsort(np.minimum.reduceat(analysis.rank[rows.indices], rows.indptr[:-1]))
            found, arrays = np.empty(len(left)), as_arrays(rows[order])
            forms_by_solves(analysis.with_rows, self._panels[0], arrays, analysis.height, found)
            forms[left[order]] = found
        return forms

    def _checked(self, b: ArrayLike) -> Array:
        b, size = np.asarray(b, float), self.analysis.size
        if (*self.stack, size) not in (b.shape, b.shape[:-1]):
            raise InputError(f"Expected shape ({size},) or ({size}, k), not {b.shape}.")
        return b

    def _substitute(self, b: Array, order: Array, forward: bool) -> Array:
        analysis, panels = self.analysis, self._panels
        if not b.size:
            return b.copy()
        shape = len(panels), analysis.size, b.size // (len(panels) * analysis.size)
        if shape[2] == 1:
            x = b.reshape(shape[:2])
            x = x.copy() if order is analysis.unmoved else x.take(order, axis=1)
            substitute_vectors(analysis.with_rows, panels, x, np.empty(analysis.height), forward)
        else:
            columns, x = as_rows(b).reshape(shape), np.empty(shape)
            work = np.empty((analysis.size + analysis.height + 1) * min(shape[2] + LANES, CHUNK))
            substitute_columns(analysis.with_rows, panels, columns, order, x, work, forward)
        return x.reshape(b.shape)
