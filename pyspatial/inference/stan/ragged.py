"""Sparse matrices with rows of any length, as `ragged_times` in functions/sparse.stan takes them.

Rows of like length form a band, and are padded only to the longest in their band.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array

_WASTE = 1.5  # a band's entries with their padding, over those without; more pays for another band


def _bands(lengths: Array) -> list[Array]:
    """The rows of each band."""
    if len(lengths) * lengths.max(initial=0) <= _WASTE * lengths.sum():
        return [np.arange(len(lengths))] if len(lengths) else []
    classes = np.ceil(np.log(lengths) / np.log(_WASTE))
    return [np.flatnonzero(classes == each) for each in np.unique(classes)]


def ragged_data(matrices: Sequence[Any]) -> dict[str, Any]:
    """A matrix that is None has no rows."""
    starts, bands = [np.zeros(3, int)], list[tuple[int, int]]()
    indices, values, places = [np.zeros(0, int)], [np.zeros(0)], [np.zeros(0, int)]
    for matrix in matrices:
        matrix = sparse.csr_array((0, 1) if matrix is None else matrix)
        own = _bands(np.maximum(np.diff(matrix.indptr), 1))
        for band in (matrix[rows] for rows in own):
            lengths = np.diff(band.indptr)
            filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
            index, value = np.ones(filled.shape, int), np.zeros(filled.shape)
            index[filled], value[filled] = band.indices + 1, band.data
            bands.append(filled.shape)
            indices.append(index.ravel())
            values.append(value.ravel())
        places += [np.argsort(np.concatenate(own)) + 1] if own else []
        starts.append(np.array([len(bands), sum(map(len, indices)), sum(map(len, places))]))
    return {
        "n_bands": len(bands),
        "n_entries": starts[-1][1],
        "n_places": starts[-1][2],
        "matrix_starts": np.array(starts),
        "band_shape": np.array(bands, int).reshape(-1, 2),
        "entry_index": np.concatenate(indices),
        "entry_value": np.concatenate(values),
        "row_place": np.concatenate(places),
    }
