"""Response distributions against scipy, finite differences and Stan."""

import numpy as np
import pytest
from scipy import stats

from pyspatial.components.families.catalogue import FAMILIES, make_family
from pyspatial.components.families.links import LINKS
from tests.stan.functions import stan_function

ETA, AUX, TRIALS = np.linspace(-1.5, 1.2, 7), 2.5, np.full(7, 6.0)
PAIRS = [(name, link) for name, family in FAMILIES.items() for link in family.links]


def in_scipy(name, location):
    return {
        "gaussian": lambda: stats.norm(location, AUX),
        "poisson": lambda: stats.poisson(location),
        "binomial": lambda: stats.binom(6, location),
        "negative_binomial": lambda: stats.nbinom(1 / AUX, 1 / (1 + AUX * location)),
        "beta": lambda: stats.beta(AUX * location, AUX * (1 - location)),
        "gamma": lambda: stats.gamma(AUX, scale=location / AUX),
        "weibull": lambda: stats.weibull_min(AUX, scale=location),
    }[name]()


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_a_family_matches_scipy_its_derivatives_and_stan(name, link):
    family, rng = make_family(name, link), np.random.default_rng(1)
    known = in_scipy(name, family.link.inverse(ETA))
    y = known.ppf(rng.uniform(0.1, 0.9, 7))
    log_density = known.logpmf(y) if family.discrete else known.logpdf(y)
    assert family.log_density(y, ETA, AUX, TRIALS) == pytest.approx(log_density)
    assert family.cdf(y, ETA, AUX, TRIALS) == pytest.approx(known.cdf(y))
    assert family.mean(ETA, AUX, TRIALS) == pytest.approx(known.mean())
    assert family.variance(ETA, AUX, TRIALS) == pytest.approx(known.var())
    draws = family.sample(rng, np.tile(ETA, (20_000, 1)), AUX, TRIALS)
    assert (draws <= y).mean(axis=0) == pytest.approx(known.cdf(y), abs=4 * 0.5 / np.sqrt(20_000))

    def orders(eta):
        return np.array(
            [family.log_density(y, eta, AUX, TRIALS), *family.derivatives(y, eta, AUX, TRIALS)]
        )

    slopes = (orders(ETA + 1e-5) - orders(ETA - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes[:3], orders(ETA)[1:], rtol=1e-6, atol=1e-7)
    codes = {"family": list(FAMILIES).index(name) + 1, "link": list(LINKS).index(link) + 1}
    in_stan = stan_function("families", "log_likelihood")
    assert in_stan(
        y=y, counts=y.astype(int), trials=TRIALS, eta=ETA, aux=AUX, **codes
    ) == pytest.approx(log_density.sum())


def test_the_negative_binomial_tends_smoothly_to_the_poisson():
    y, dispersions = np.arange(7.0), np.geomspace(1e-2, 1e-14, 25)[:, None]
    poisson = make_family("poisson").log_density(y, ETA, 1, 1)
    gaps = make_family("negative_binomial").log_density(y, ETA, dispersions, 1) - poisson
    first_order = dispersions * ((y - np.exp(ETA)) ** 2 - y) / 2
    np.testing.assert_allclose(gaps, first_order, rtol=0.2, atol=1e-11)
