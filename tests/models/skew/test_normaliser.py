import numpy as np
import pytest
from scipy import stats

import pyspatial as ps
from pyspatial.models.skew.normaliser import Normaliser
from pyspatial.models.skew.sites import Sites
from scripts.benchmarks.skew_normaliser import errors, layouts
from tests.models.skew.cases import design, fit, model


@pytest.mark.parametrize("thresholds", [(0.0, 0.0), (-2.0, 2.0)])
def test_matches_scipy_at_five_sites(thresholds):
    rng = np.random.default_rng(0)
    sites = Sites(rng.random((5, 2)))
    table = Normaliser(sites, sites.range_limits, (-0.99, 0.99), thresholds, progress=False)
    for range_ in (0.05, 0.3, 1.0, 10.0):
        for skewness in (-0.99, -0.5, 0.0, 0.1, 0.9):
            cut = rng.uniform(*thresholds) * 0.6
            matrix = skewness**2 * np.exp(-sites.distances / range_) + (1 - skewness**2) * np.eye(5)
            normal = stats.multivariate_normal(cov=matrix, seed=0)
            found = table({"range": range_, "skewness": skewness, "threshold": cut})
            assert found == pytest.approx(normal.logcdf(np.full(5, -cut)), abs=0.02)


@pytest.mark.slow
def test_within_a_tenth_at_200_sites():
    table = errors(layouts(200)["uniform"], points=12, draws=20_000)
    assert table["se"].max() < 0.04
    assert table["error"].abs().max() < 0.1


def uninformed(sites):
    priors = {"sigma": ps.priors.Fixed(1e6), "field_sd": ps.priors.Fixed(1)}
    data = design(sites).assign(c=lambda frame: frame["w"])
    return model(data, "gaussian", "c ~ 0", priors=priors)


def distance_from_prior(result):
    """The largest gap between the distribution functions of the prior and the draws."""
    members, posterior = result.model._bound.parameters.free, result.idata.posterior
    levels = np.linspace(0.02, 0.98, 49)
    gaps = [
        (posterior[x.name].to_numpy().reshape(-1, 1) < x.quantile(levels)).mean(axis=0) - levels
        for x in members
    ]
    assert [x.name for x in members] == ["range", "skewness"]
    return np.abs(gaps).max()


@pytest.mark.parametrize(
    ("method", "sites"),
    [
        ("hmc", 15),
        ("laplace", 45),
        pytest.param("laplace", 200, marks=pytest.mark.slow),
        pytest.param("hmc", 100, marks=pytest.mark.slow),
    ],
)
def test_uninformative_data_return_the_prior(method, sites):
    options = {"chains": 2, "target_accept": 0.9} if method == "hmc" else {}
    distance = distance_from_prior(fit(uninformed(sites), method, **options))
    print(method, sites, distance)
    assert distance < (0.06 if method == "hmc" else 0.025)  # 1.95 / sqrt(1000) for HMC


def test_that_check_fails_without_the_constant(monkeypatch):
    monkeypatch.setattr(Normaliser, "__call__", lambda self, values: 0.0)
    result = fit(uninformed(15))
    assert distance_from_prior(result) > 0.3
    assert "normalising constant" in str(result.check())
