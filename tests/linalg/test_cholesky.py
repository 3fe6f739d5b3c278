from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pyspatial.errors import InputError
from pyspatial.linalg.cholesky import Analysis, NotPositiveDefinite
from pyspatial.linalg.ordering import cheapest_elimination


def band(n, width=1):
    offsets = [k for k in range(-width, width + 1) if abs(k) < n]
    return sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n))


def lattice(side):
    return sparse.kron(band(side), band(side), format="csr")


def with_dense_rows(pattern, count):
    border = np.ones((count, pattern.shape[0]))
    return sparse.block_array([[np.ones((count, count)), border], [border.T, pattern]]).tocsr()


def shuffled(pattern, rng):
    order = rng.permutation(pattern.shape[0])
    return sparse.csr_array(pattern)[order][:, order]


def positive_definite(pattern, rng):
    matrix = sparse.csr_array(pattern, dtype=float, copy=True)
    matrix.data = rng.normal(size=matrix.nnz)
    matrix = matrix + matrix.T
    return (matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 0.1)).tocsr()


def assert_matches_dense(matrix, rng, sides=3):
    dense, analysis = matrix.toarray(), Analysis(matrix)
    factor, inverse = analysis.factor(analysis.values(matrix)), np.linalg.inv(dense)
    b = rng.normal(size=(len(dense), sides))
    root = factor.sample(np.eye(len(dense)))
    assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
    assert_allclose(factor.solve(b), inverse @ b, atol=1e-11)
    assert_allclose(factor.solve(b[:, 0]), inverse @ b[:, 0], atol=1e-11)
    assert_allclose(root @ root.T, inverse, atol=1e-11)
    assert_allclose(factor.sample(b[:, 0]), root @ b[:, 0], atol=1e-11)
    assert_allclose(factor.selected_inverse(), inverse[analysis.rows, analysis.cols], atol=1e-11)


@settings(max_examples=80)
@given(st.integers(1, 150), st.floats(0, 6), st.integers(0, 3), st.integers(0, 2**31))
def test_random_patterns_match_dense_algebra(n, degree, dense_rows, seed):
    rng = np.random.default_rng(seed)
    pattern = sparse.csr_array(rng.random((n, n)) < degree / n)
    pattern = with_dense_rows(pattern, dense_rows) if dense_rows else pattern
    assert_matches_dense(positive_definite(pattern, rng), rng)


@pytest.mark.parametrize(
    "pattern",
    [
        sparse.eye_array(5),
        np.ones((450, 450)),
        with_dense_rows(band(300, 2), 4),
        with_dense_rows(lattice(22) @ lattice(22), 2),
        sparse.kron(band(12), lattice(6)),
        sparse.block_diag([lattice(9), band(40), sparse.eye_array(3), np.ones((20, 20))]),
    ],
    ids=["diagonal", "full", "series", "field", "space-time", "components"],
)
def test_model_patterns_match_dense_algebra(pattern):
    rng = np.random.default_rng(1)
    assert_matches_dense(positive_definite(shuffled(pattern, rng), rng), rng, sides=300)


@given(st.integers(2, 80), st.integers(0, 2**31))
def test_column_counts_are_those_of_the_dense_factor(n, seed):
    rng = np.random.default_rng(seed)
    matrix = positive_definite(rng.random((n, n)) < 2 / n, rng)
    order, _, counts = cheapest_elimination(matrix)
    root = np.linalg.cholesky(matrix.toarray()[np.ix_(order, order)])
    assert_array_equal(counts, (root != 0).sum(axis=0))


def test_a_shuffled_band_with_dense_rows_is_ordered_without_fill():
    n, width, dense_rows = 30_000, 3, 4
    pattern = shuffled(with_dense_rows(band(n, width), dense_rows), np.random.default_rng(0))
    assert Analysis(pattern).flops <= (n + dense_rows) * (1 + width + dense_rows) ** 2


def test_a_lattice_is_dissected():
    side = 100
    assert Analysis(lattice(side)).flops < 0.3 * side**4


def test_a_long_space_time_matrix_is_block_banded():
    times, sites = 60, 36
    pattern = sparse.kron(band(times), lattice(6) @ lattice(6), format="csr")
    flops = Analysis(shuffled(pattern, np.random.default_rng(0))).flops
    assert flops < times * sites * (1.6 * sites) ** 2


def test_explicit_zeros_and_the_diagonal_belong_to_the_pattern():
    analysis = Analysis(sparse.coo_array(([0.0, 0.0], ([2, 0], [0, 2])), shape=(3, 3)))
    assert analysis.rows.tolist() == [0, 2, 1, 2]
    assert analysis.cols.tolist() == [0, 0, 1, 2]
    assert analysis.positions([0, 2, 2], [2, 0, 2]).tolist() == [1, 1, 3]
    assert analysis.values(2 * sparse.eye_array(3)).tolist() == [2, 0, 2, 2]


@pytest.mark.parametrize("entry", [(1, 0), (0, 4), (-1, 0), (3, 3)])
def test_an_entry_outside_the_pattern_is_named(entry):
    with pytest.raises(InputError, match="not in the analysed pattern"):
        Analysis(sparse.eye_array(3)).positions(*entry)


@pytest.mark.parametrize("pattern", [band(9), np.ones((40, 40))], ids=["loops", "blas"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -1e3])
def test_indefinite_and_non_finite_matrices_are_refused(pattern, bad):
    matrix = positive_definite(pattern, np.random.default_rng(0))
    analysis = Analysis(matrix)
    for position in (0, 1, -2, -1):
        values = analysis.values(matrix)
        values[position] = bad
        with pytest.raises(NotPositiveDefinite):
            analysis.factor(values)


def test_a_singular_matrix_is_refused():
    with pytest.raises(NotPositiveDefinite):
        Analysis(np.ones((2, 2))).factor([1.0, 1.0, 1.0])


@pytest.mark.parametrize("scale", [1e-290, 1e290])
def test_the_log_determinant_does_not_overflow(scale):
    factor = Analysis(sparse.eye_array(50)).factor(np.full(50, scale))
    assert factor.log_det == pytest.approx(50 * np.log(scale))


def test_wrong_shapes_are_refused():
    analysis = Analysis(sparse.eye_array(3))
    with pytest.raises(InputError, match="square"):
        Analysis(sparse.eye_array(3, 4))
    with pytest.raises(InputError, match="3 values"):
        analysis.factor(np.ones(4))
    with pytest.raises(InputError, match="shape"):
        analysis.factor(np.ones(3)).solve(np.ones((2, 3)))


def test_any_memory_layout_is_accepted_and_left_unchanged():
    rng = np.random.default_rng(0)
    matrix = positive_definite(lattice(5), rng)
    analysis = Analysis(matrix)
    factor = analysis.factor(analysis.values(matrix))
    b = rng.normal(size=(6, 25)).T
    b.flags.writeable = False
    for part in (b, b[:, ::2], b[:, :1], b[:, :0]):
        assert_allclose(matrix @ factor.solve(part), part, atol=1e-12)
        assert_allclose(factor.sample(part), factor.sample(np.eye(25)) @ part, atol=1e-12)


def test_an_empty_matrix_has_determinant_one():
    factor = Analysis(sparse.csr_array((0, 0))).factor([])
    assert factor.log_det == 0
    assert factor.solve(np.empty(0)).shape == factor.selected_inverse().shape == (0,)


def test_threads_get_independent_factors():
    matrix = positive_definite(lattice(40), np.random.default_rng(0))
    analysis = Analysis(matrix)
    values = analysis.values(matrix)

    def inverse(scale):
        return scale * analysis.factor(scale * values).selected_inverse()

    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(inverse, range(1, 9)):
            assert_allclose(result, inverse(1), atol=1e-12)
