"""Bordered precisions, row forms, shifted determinants and recursions, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from pyspatial.linalg.bordered import Bordered
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.deadbeat import Recursion
from pyspatial.linalg.forms import row_products
from pyspatial.linalg.spectrum import Shifted
from tests.simulated import lattice_graph

seeds = st.integers(0, 10_000)


def laplacian(side):
    adjacency = lattice_graph(side).adjacency
    return sparse.diags_array(adjacency.sum(axis=1).astype(float)) - adjacency


@given(seeds, st.integers(0, 3))
def test_a_singular_bordered_precision_matches_its_dense_restriction(seed, dense):
    rng, matrix = (
        np.random.default_rng(seed),
        sparse.block_diag([laplacian(3), laplacian(2)], "csr"),
    )
    constraints = linalg.block_diag(np.full((9, 1), 1 / 3), np.full((4, 1), 1 / 2))
    cross, pins, strengths = rng.normal(size=(13, dense)), np.array([0, 9]), rng.uniform(0.1, 9, 2)
    corner = 3 * cross.T @ cross + np.eye(dense)
    analysis = Analysis(matrix)
    values = analysis.values(matrix)
    values[analysis.positions(pins, pins)] += strengths
    found = Bordered(analysis.factor(values), cross, corner, constraints, pins, strengths)

    basis = linalg.block_diag(linalg.null_space(constraints.T), np.eye(dense))
    restricted = basis.T @ np.block([[matrix.toarray(), cross], [cross.T, corner]]) @ basis
    covariance = basis @ np.linalg.inv(restricted) @ basis.T
    assert found.log_det == pytest.approx(np.linalg.slogdet(restricted)[1])
    np.testing.assert_allclose(found.solve(np.eye(13 + dense)), covariance, atol=1e-10)
    draws = found.sample(rng, 20_000)
    np.testing.assert_allclose(constraints.T @ draws[:13], 0, atol=1e-10)
    sds = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(draws) - covariance) / np.outer(sds, sds)).max() < 5 * np.sqrt(2 / 20_000)


@given(seeds)
def test_row_products_give_both_quadratic_forms(seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.random_array((20, 8), density=0.3, rng=rng, format="csr")
    analysis, weights, other = Analysis(matrix.T @ matrix), rng.random(20), rng.random((8, 8))
    products, other = row_products(matrix, analysis), other + other.T
    dense, (i, j) = matrix.toarray(), (analysis.rows, analysis.cols)
    np.testing.assert_allclose(products.T @ weights, (dense.T * weights @ dense)[i, j])
    np.testing.assert_allclose(
        products @ (other[i, j] * (2 - (i == j))), np.diag(dense @ other @ dense.T)
    )


def test_a_shifted_determinant_and_its_fitted_spectrum_match_the_eigenvalues():
    matrix = laplacian(25)
    shifted, exact = Shifted(matrix), np.linalg.eigvalsh(matrix.toarray())
    values, counts = shifted.spectrum(exact_up_to=100, smallest=1e-4)
    assert len(values) < 100
    for shift in (3e-4, 0.02, 1.0, 50.0):
        log_det, slope = np.log(exact + shift).sum(), (1 / (exact + shift)).sum()
        assert shifted.log_det(shift, slope=True) == pytest.approx((log_det, slope))
        assert counts @ np.log(values + shift) == pytest.approx(log_det, abs=1e-3)


@given(seeds, st.lists(st.booleans(), min_size=1, max_size=4))
def test_a_recursion_with_singular_noise_is_reproduced_sparsely(seed, has_noise):
    rng, size, noisy = np.random.default_rng(seed), len(has_noise), np.flatnonzero(has_noise)
    transition = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.7) / 2
    recursion = Recursion(transition, noisy, times=30)
    variables = rng.normal(size=recursion.size)
    states = (recursion.read(np.eye(size)) @ variables).reshape(30, size)
    noise = np.zeros((29, size))
    noise[:, noisy] = (recursion.innovations() @ variables).reshape(29, -1)
    np.testing.assert_allclose(states[1:], states[:-1] @ transition.T + noise, atol=1e-7)
    assert np.diff(recursion.innovations().indptr).max(initial=0) <= size * (len(noisy) + 1) + 1
