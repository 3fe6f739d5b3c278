"""The fill-reducing order of platforms that have no pymetis."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyspatial.linalg import ordering
from pyspatial.linalg.cholesky import Analysis
from tests.linalg.test_cholesky import (
    assert_matches_dense,
    band,
    lattice,
    positive_definite,
    shuffled,
    with_dense_rows,
)


@pytest.fixture
def no_pymetis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


@given(st.integers(2, 200), st.floats(0, 8), st.integers(0, 2**31))
def test_minimum_degree_orders_any_graph(size, degree, seed):
    links = np.triu(np.random.default_rng(seed).random((size, size)) < degree / size, 1)
    assert sorted(ordering._minimum_degree(sparse.csr_array(links | links.T))) == [*range(size)]


def test_without_pymetis_a_field_with_islands_matches_dense_algebra(no_pymetis):
    rng = np.random.default_rng(0)
    pattern = sparse.block_diag([lattice(24), band(30), sparse.eye_array(3)])
    matrix = positive_definite(shuffled(with_dense_rows(pattern, 2), rng), rng)
    assert_matches_dense(matrix, rng)


def test_without_pymetis_a_lattice_costs_far_less_than_a_band(no_pymetis):
    side = 100
    assert Analysis(shuffled(lattice(side), np.random.default_rng(0))).flops < 0.3 * side**4
