"""Kernels in vector instructions, against numpy, at sizes about the edges of their tiles."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from pyspatial.linalg import bordered
from pyspatial.linalg.affine import Affine
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.polygamma import log_gamma

# It needs no cache, so it can be compiled for any processor that this one can stand in for.
PRODUCTS = """
import itertools, numba, numpy as np
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.microkernel import multiply

@numba.njit
def product(m, a, b, beta, c, lower):
    (k, n), left, right = b.shape, pointer(a, 0), pointer(b, 0)
    multiply(m, n, k, 2.0, left, m, right, n, 1, beta, pointer(c, 0), m + 1, lower)

rng = np.random.default_rng(0)
for m, n, k, beta, lower in itertools.product(range(51), (1, 7, 19), (0, 5), (0.0, 3.0), (0, 1)):
    a, b, c = rng.normal(size=(k, m)), rng.normal(size=(k, n)), rng.normal(size=(n, m + 1))
    expected = np.column_stack([2 * b.T @ a + beta * c[:, :m], c[:, m]])
    c[:, :m] = c[:, :m] if beta else np.nan
    product(m, a, b, beta, c, bool(lower))
    assert np.allclose(np.triu(c) if lower else c, np.triu(expected) if lower else expected)
"""


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}], ids=["own", "generic"])
def test_tiles_give_the_product_and_touch_nothing_else(processor):
    subprocess.run([sys.executable, "-c", PRODUCTS], env=os.environ | processor, check=True)


@pytest.mark.parametrize("size", [9, 17, 200, 470])
def test_dense_panels_match_dense_algebra(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, 2 * size))
    matrix = root @ root.T / size
    analysis, inverse = Analysis(matrix), np.linalg.inv(matrix)
    factor = analysis.factor(analysis.values(matrix))
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.selected_inverse(), inverse[analysis.rows, analysis.cols], atol=1e-11)
    for sides in (1, 2, 8, 9, 48, 49):
        b = rng.normal(size=(size, sides))
        assert_allclose(factor.solve(b), inverse @ b, atol=1e-10)


@pytest.mark.parametrize("dense", [0, 3, 20])
@pytest.mark.parametrize("count", [0, 1, 4, 11])
def test_an_affine_map_acts_on_each_vector_of_a_stack(dense, count):
    rng = np.random.default_rng(count)
    entries = sparse.random_array((13, 7), density=0.3, format="csr", rng=rng)
    rows = Affine(entries, rng.normal(size=(13, dense)), np.zeros(13))
    matrix, latent = rows.toarray(), rng.normal(size=(2, count, 7 + dense))
    values, signs = latent @ matrix.T, rng.choice([-1.0, 1.0], count)
    assert_allclose(rows.each(latent), values, atol=1e-12)
    assert_allclose(rows.each_transposed(values), values @ matrix, atol=1e-11)
    assert_allclose(rows.signed_squares(latent, signs), signs @ values**2, atol=1e-11)


def test_a_border_is_the_same_column_by_column_as_in_blocks(monkeypatch):
    rng = np.random.default_rng(0)
    analysis = Analysis(sparse.eye_array(12) + sparse.eye_array(12, k=1))
    values = np.where(analysis.rows == analysis.cols, 5.0, rng.uniform(-1, 1, (3, 23)))
    constraints, cross = np.linalg.qr(rng.normal(size=(12, 3)))[0], rng.normal(size=(3, 12, 4))
    parts = (
        cross,
        cross.mT @ cross + np.eye(4),
        constraints,
        np.array([0, 4, 9]),
        rng.random((3, 3)),
    )
    in_turn = bordered.Bordered(analysis.factor(values), *parts)
    monkeypatch.setattr(bordered, "NARROW", 0)
    in_blocks = bordered.Bordered(analysis.factor(values), *parts)
    for name in ("log_det", "low_rank", "constraint_root"):
        assert_allclose(getattr(in_turn, name), getattr(in_blocks, name), atol=1e-12)


def test_log_gamma_matches_scipy():
    x = np.concatenate([[0], np.geomspace(1e-300, 1e300, 601), np.linspace(0.01, 30, 3000)])
    assert_allclose(log_gamma(x), special.gammaln(x), rtol=1e-14, atol=2e-14)
