"""The compiled products and polygamma functions, against scipy."""

import numpy as np
import pytest
from scipy import sparse, special

from pyspatial.linalg.polygamma import trigamma_and_slope
from pyspatial.linalg.products import Multiplier


@pytest.mark.parametrize("shape", [(7,), (7, 0), (7, 1), (7, 20)])
def test_a_multiplier_gives_scipys_product(shape):
    rng = np.random.default_rng(1)
    matrix, x = sparse.random_array((9, 7), density=0.3, rng=rng), rng.normal(size=shape[::-1]).T
    np.testing.assert_allclose(Multiplier(matrix) @ x, matrix.toarray() @ x, atol=1e-14)
    with pytest.raises(ValueError, match="shapes"):
        Multiplier(matrix.T) @ x


def test_trigamma_and_its_slope_match_scipy():
    x = np.geomspace(1e-8, 1e10, 300).reshape(3, -1)
    expected = special.polygamma(1, x), special.polygamma(2, x)
    np.testing.assert_allclose(trigamma_and_slope(x), expected, rtol=1e-9)
