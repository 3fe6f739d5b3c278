import numpy as np
import pytest
from scipy import stats

from pyspatial.linalg.orthant import log_orthant_probability, sample_orthant


def covariance(size, seed=0):
    factor = np.random.default_rng(seed).normal(size=(size, size + 2)) + 0.5
    return factor @ factor.T / size


@pytest.mark.parametrize("guide", [0.0, 0.3])
@pytest.mark.parametrize("threshold", [-0.5, 0.0, 0.7])
def test_probability_matches_scipy_whatever_the_guide(threshold, guide):
    matrix, factors = covariance(5), np.full(5, guide)
    uniforms = 1 - np.random.default_rng(1).random((5, 100_000))
    exact = stats.multivariate_normal(cov=matrix, seed=0).logcdf(np.full(5, -threshold))
    found = log_orthant_probability(matrix, threshold, factors, factors, uniforms)
    assert found == pytest.approx(exact, abs=0.02)


def test_probability_across_blocks():
    """With every correlation 1/2 it is 1 / (size + 1)."""
    size, zero = 70, np.zeros(70)
    uniforms = 1 - np.random.default_rng(1).random((size, 20_000))
    found = log_orthant_probability((np.eye(size) + 1) / 2, 0.0, zero, zero, uniforms)
    assert found == pytest.approx(-np.log(size + 1), abs=0.06)


@pytest.mark.parametrize("threshold", [0.0, 0.6])
def test_draws_match_plain_rejection(threshold):
    matrix, rng = covariance(5), np.random.default_rng(2)
    free = rng.multivariate_normal(np.zeros(5), matrix, 600_000)
    plain = free[(free > threshold).all(axis=1)]
    drawn = sample_orthant(matrix, threshold, rng, 20_000, 1000)
    assert drawn.shape == (20_000, 5) and drawn.min() > threshold
    for direction in [*np.eye(5), np.ones(5)]:
        assert stats.ks_2samp(drawn @ direction, plain @ direction).pvalue > 1e-3


def test_gives_up_when_acceptance_is_rare():
    assert sample_orthant(covariance(30), 0.0, np.random.default_rng(0), 10**6, 1) is None
