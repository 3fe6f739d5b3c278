"""Vecchia's root and the factors built on it, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from pyspatial.components.vecchia import Vecchia, matern_root
from pyspatial.geometry.neighbours import Surroundings, coarse_to_fine, earlier_neighbours, patches
from pyspatial.linalg import roots
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.incomplete import Incomplete
from tests.models.latent.kernels import at_sites


def scattered(count, axes=2, seed=0):
    points = np.random.default_rng(seed).random((count, axes))
    return points[coarse_to_fine(points)]


def field_of(count, neighbours, **options):
    return Vecchia(scattered(count), ["range", "smoothness"], neighbours, **options)


@pytest.mark.parametrize(("count", "axes"), [(3, 2), (700, 2), (700, 3)])
def test_the_neighbours_are_the_nearest_earlier_sites(count, axes):
    points = scattered(count, axes)
    gaps = cdist(points, points)
    for i, row in enumerate(earlier_neighbours(points, 6)):
        used = min(i, 6)
        assert (row[:used] < i).all()
        assert (row[used:] == i).all()
        np.testing.assert_allclose(gaps[i, row[:used]], np.sort(gaps[i, :i])[:used], rtol=2e-4)


def test_patches_are_small_compact_and_within_a_group():
    points, groups = scattered(3000), np.arange(3000) % 2
    found = patches(points, groups, 4)
    assert np.bincount(found).max() == 4
    assert 2 < 3000 / (found.max() + 1) < 4
    same = np.equal.outer(found, found)
    assert np.equal.outer(groups, groups)[same].all()
    assert cdist(points, points)[same].max() < 0.15


def test_the_first_sites_of_the_order_leave_no_large_gap():
    points = scattered(5000)
    for count in (16, 256):
        assert cdist(points, points[:count]).min(axis=1).max() < 1.5 / np.sqrt(count)


@given(st.floats(1e-3, 1e6), st.floats(-100, 100))
def test_a_lattice_has_the_same_neighbours_in_any_units(unit, shift):
    lattice = np.indices((17, 11)).reshape(2, -1).T.astype(float)
    order, moved = coarse_to_fine(lattice), unit * (lattice + shift)
    np.testing.assert_array_equal(coarse_to_fine(moved), order)
    np.testing.assert_array_equal(*(earlier_neighbours(x[order], 8) for x in (lattice, moved)))


@pytest.mark.parametrize("shape", [(0.4, 0.5), (0.1, 0.23), (0.3, 2.2), (0.5, 1.0, 3.0, 40.0)])
def test_each_row_of_the_root_is_the_regression_on_its_neighbours(shape):
    points = scattered(70)
    members = earlier_neighbours(points, 9)
    covariance = at_sites(points, shape[0], 1.0, *shape[1:]) + 1e-8 * np.eye(70)
    for i, (row, found) in enumerate(
        zip(members, matern_root(points, members, shape), strict=True)
    ):
        filled = np.append(row[:-1] < i, True)
        precision = np.linalg.inv(covariance[np.ix_(row[filled], row[filled])])
        expected = precision[-1] / np.sqrt(precision[-1, -1])
        np.testing.assert_allclose(found[filled], expected, atol=1e-6 * expected[-1])
        assert not found[~filled].any()


@pytest.mark.parametrize("smoothness", [0.5, 2.5])
def test_a_root_between_the_ranges_of_the_grid_is_the_exact_one(smoothness):
    field = field_of(2500, 10, only_range_varies=True)
    for reach in (0.03, 0.31):
        exact = matern_root(field.points, field.members, (reach, smoothness))
        error = np.abs(field.root(np.array([reach, smoothness])) - exact) / exact[:, -1:]
        assert 0 < error.max() < 5e-4


@pytest.mark.parametrize("columns", [(), (3,), (11,)])
def test_products_and_solves_with_the_root(columns):
    field, shape = field_of(60, 7), np.array([0.3, 1.0])
    matrix, pair = field.matrix(shape).toarray(), (field.members, field.root(shape))
    x = np.random.default_rng(1).normal(size=(60, *columns))
    np.testing.assert_allclose(roots.times(*pair, x), matrix @ x, atol=1e-10)
    np.testing.assert_allclose(roots.transposed_times(*pair, x), matrix.T @ x, atol=1e-10)
    np.testing.assert_allclose(roots.solved(*pair, x), np.linalg.solve(matrix, x), atol=1e-10)
    gram = field.gram
    np.testing.assert_allclose(gram.values(pair[1]), (matrix.T @ matrix)[gram.rows, gram.cols])


@pytest.mark.parametrize(("neighbours", "error"), [(15, 0.03), (119, 1e-3)])
@pytest.mark.parametrize("weight", [0.1, 30.0])
def test_the_incomplete_factor_nears_the_exact_one(neighbours, error, weight):
    field, shape, rng = field_of(400, neighbours), np.array([0.3, 0.5]), np.random.default_rng(2)
    root, diagonal = field.matrix(shape).toarray(), weight * rng.gamma(2, 0.5, 400)
    inverse = np.linalg.inv(matrix := 2 * root.T @ root + np.diag(diagonal))
    factor = Incomplete(field.incomplete_pattern, field.root(shape), 2.0, diagonal)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=10 * error)
    np.testing.assert_allclose(factor.variances(), inverse.diagonal(), rtol=error)
    rows = sparse.random_array((30, 400), density=0.02, rng=rng).tocsr()
    forms = (rows @ inverse @ rows.T).diagonal()
    np.testing.assert_allclose(factor.forms(rows, np.zeros(30)), forms, rtol=error)
    b = rng.normal(size=(400, 2))
    np.testing.assert_allclose(factor.solve(b, closely=True), inverse @ b, atol=1e-8)
    colour = factor.sample(np.eye(400))
    assert np.abs(np.linalg.eigvals(colour @ colour.T @ matrix) - 1).max() < error


def test_the_incomplete_trace_is_the_slope_of_the_incomplete_determinant():
    field, diagonal = field_of(500, 6), np.full(500, 0.5)
    root = field.root(np.array([0.3, 0.5]))
    below, at, above = (
        Incomplete(field.incomplete_pattern, root, 2 + x, diagonal) for x in (-1e-5, 0, 1e-5)
    )
    assert at.trace(root) == pytest.approx((above.log_det - below.log_det) / 2e-5, rel=1e-6)


def test_quadratic_forms_from_a_cholesky_factor_on_and_off_its_pattern():
    field, rng = field_of(600, 8), np.random.default_rng(3)
    root = field.matrix(np.array([0.3, 0.5]))
    analysis = Analysis(matrix := root.T @ root + sparse.eye_array(600))
    rows = sparse.vstack([root[:50], sparse.random_array((150, 600), density=0.005, rng=rng)])
    expected = (rows @ np.linalg.inv(matrix.toarray()) @ rows.T).diagonal()
    np.testing.assert_allclose(analysis.factor(analysis.values(matrix)).forms(rows), expected)


def test_a_site_in_a_gap_is_kriged_from_all_its_sides():
    points = np.random.default_rng(4).random((2500, 2))
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.25]
    points, new = points[coarse_to_fine(points)], np.array([[0.45, 0.5], [0.33, 0.45], [0.1, 0.1]])
    every, size = np.vstack([points, new]), len(points)
    covariance = at_sites(every, 0.6, 1.0, 0.5)
    weights = np.linalg.solve(covariance[:size, :size], covariance[:size, size:])
    exact = np.sqrt(1 - np.sum(weights * covariance[:size, size:], axis=0))
    root = matern_root(every, Surroundings(points).members(new, 20), (0.6, 0.5))
    np.testing.assert_allclose(1 / root[:, -1], exact, rtol=0.03)
