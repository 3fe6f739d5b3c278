"""Quadratic forms of the rows of a sparse matrix, on the pattern of a factorisation."""

from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.linalg.cholesky import Analysis


def row_products(matrix: Any, analysis: Analysis) -> sparse.csr_array:
    """Row i holds the lower triangle of a_i a_i', as values on the analysed pattern.

    With P the result, P'w gives the values of A' diag(w) A. With s the values of a symmetric S,
    those off the diagonal doubled, P s gives the diagonal of A S A'.
    """
    matrix = sparse.csr_array(matrix)
    lengths = np.diff(matrix.indptr).astype(np.int64)
    row_start = np.repeat(matrix.indptr[:-1], lengths)
    partners = np.arange(matrix.nnz) - row_start + 1
    first = np.repeat(np.arange(matrix.nnz), partners)
    second = row_start[first] + np.arange(len(first)) - (np.cumsum(partners) - partners)[first]
    entries = analysis.positions(matrix.indices[first], matrix.indices[second])
    pointers = np.concatenate([[0], np.cumsum(lengths * (lengths + 1) // 2)])
    values = matrix.data[first] * matrix.data[second]
    return sparse.csr_array((values, entries, pointers), (len(lengths), len(analysis.rows)))
