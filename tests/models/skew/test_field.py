import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from pyspatial.core.prediction import Noise
from pyspatial.models.skew.density import Density
from pyspatial.models.skew.field import extend_field, simulate_field
from pyspatial.models.skew.sites import Sites
from tests.models.skew import cases

XY = np.random.default_rng(0).random((5, 2))
NEW = np.array([[0.5, 0.5], [0.55, 0.5], [1.4, 0.2]])


@pytest.mark.parametrize("values", [(0.5, 0.95, 0.0), (2.0, -0.6, 0.4), (0.3, 0.0, 0.0)])
def test_simulation_matches_plain_rejection(values):
    rng = np.random.default_rng(1)
    drawn = simulate_field(Sites(XY), *values, rng, 10_000)
    plain = cases.fields_by_rejection(XY, *(np.full(10_000, value) for value in values), rng)
    for direction in [*np.eye(5), np.ones(5), [1, -1, 0, 0, 0]]:
        assert stats.ks_2samp(drawn @ direction, plain @ direction).pvalue > 1e-3


def kriging(field, range_):
    weights = np.linalg.solve(np.exp(-cdist(XY, XY) / range_), np.exp(-cdist(XY, NEW) / range_))
    return field @ weights, np.exp(-cdist(NEW, NEW) / range_) - np.exp(
        -cdist(NEW, XY) / range_
    ) @ weights


def test_interpolation_in_the_range_matches_kriging():
    rng, noise = np.random.default_rng(1), Noise(0, joint=False)
    field, ranges = rng.normal(size=(50, 5)), np.exp(rng.normal(-1, 1.5, 50))
    found = extend_field(Sites(XY), field, {"range": ranges}, NEW, noise)
    for row, e, range_, z in zip(found, field, ranges, noise.normal("field", 50, 3), strict=True):
        mean, covariance = kriging(e, range_)
        np.testing.assert_allclose(row, mean + z * np.sqrt(covariance.diagonal()), atol=5e-4)


def test_joint_draws_have_the_kriging_covariance():
    values = {"range": np.full(20_000, 0.4)}
    found = extend_field(Sites(XY), np.zeros((20_000, 5)), values, NEW, Noise(0, joint=True))
    np.testing.assert_allclose(np.cov(found.T), kriging(np.zeros(5), 0.4)[1], atol=0.04)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("skewness", "threshold"), [(0.97, 0.0), (-0.7, 0.5)])
def test_a_new_site_has_its_own_gate(skewness, threshold, joint):
    field, draws = np.array([0.2, 1.0, -0.1, 0.5, 0.3]), 20_000
    values = {"range": 0.4, "skewness": skewness, "threshold": threshold}
    values = {name: np.full(draws, value) for name, value in values.items()}
    found = extend_field(Sites(XY), np.tile(field, (draws, 1)), values, NEW, Noise(0, joint))
    means, covariance = kriging(field, 0.4)
    e = np.linspace(-7, 7, 20_001)
    gate = special.ndtr((skewness * e - threshold) / np.sqrt(1 - skewness**2))
    for column, mean, variance in zip(found.T, means, covariance.diagonal(), strict=True):
        mass = np.cumsum(gate * stats.norm.pdf(e, mean, np.sqrt(variance)))
        assert stats.kstest(np.interp(column, e, mass / mass[-1]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("family", cases.AUX)
def test_density_and_gradient(family):
    data, values = cases.simulated(5, family, repeats=2), cases.TRUTH | cases.AUX[family]
    built = cases.model(data, family)
    target = built._bound.target(False, coefficients=np.array([0.5, 0.4]))
    density = Density(target.sites, target.rows, values | {"threshold": 0.3})
    aux = next(iter(cases.AUX[family].values()), None)
    normal = stats.multivariate_normal(cov=np.exp(-target.sites.distances / 0.4))

    def slow(e):
        eta = 0.5 + 0.4 * data["w"] + 0.8 * e[built._bound._site]
        gates = stats.norm.logcdf((0.8 * e - 0.3) / 0.6).sum()
        return normal.logpdf(e) + gates + cases.log_likelihood(family, data["c"], eta, aux).sum()

    e = np.random.default_rng(0).normal(size=5)
    assert density.log_kernel(e[:, None])[0] == pytest.approx(slow(e))
    differences = [(slow(e + h) - slow(e - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(density.gradient(e[:, None])[:, 0], differences, rtol=1e-5)


def test_simulate_returns_the_field_behind_the_data():
    values = cases.TRUTH | {"sigma": 1e-9}
    data, latent = cases.model(cases.design(6, 2), "gaussian").simulate(values, 0, latent=True)
    expected = 0.5 + 0.4 * data["w"] + latent["field"]
    pd.testing.assert_series_equal(data["c"], expected, check_names=False, atol=1e-7)
    assert latent["field"].nunique() == 6
