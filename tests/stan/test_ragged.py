"""Sparse matrices with rows of very unequal length, multiplied in Stan."""

import numpy as np
import pytest
from scipy import sparse

from pyspatial.inference.stan.ragged import ragged_data
from tests.stan.functions import stan_function

SIZE = 300


def with_a_wide_row():
    """Rows of a few entries, but for one that is full and one that is empty."""
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 3 / SIZE)
    cells[17], cells[40] = rng.normal(size=SIZE), 0
    return sparse.csr_array(cells)


MATRICES = [sparse.eye_array(SIZE), with_a_wide_row(), None, with_a_wide_row()[10:50]]


@pytest.mark.parametrize("which", [0, 1, 3])
def test_each_of_several_matrices_is_multiplied_rightly(which):
    data, x = ragged_data(MATRICES), np.random.default_rng(1).normal(size=SIZE)
    product = stan_function("sparse", "ragged_times")(
        m=which + 1,
        starts=data["matrix_starts"],
        shape=data["band_shape"],
        index=data["entry_index"],
        value=data["entry_value"],
        place=data["row_place"],
        x=x,
    )
    np.testing.assert_allclose(product, MATRICES[which] @ x, atol=1e-12)


def test_one_wide_row_does_not_pad_the_others():
    matrix = with_a_wide_row()
    data = ragged_data([matrix])
    assert data["n_entries"] <= 2 * np.maximum(np.diff(matrix.indptr), 1).sum()
    assert data["band_shape"][-1].tolist() == [1, SIZE]
