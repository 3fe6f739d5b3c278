"""Response distributions against scipy, finite differences and Stan."""

import numpy as np
import pytest
from scipy import special, stats

from pyspatial.components.families.catalogue import FAMILIES, make_family
from tests.simulated import FAMILY_VALUES
from tests.stan.functions import stan_function

ETA, SPREAD, DF, TRIALS = np.linspace(-1.5, 1.2, 7), 2.5, 4.5, np.full(7, 6.0)
PAIRS = [(name, link) for name, family in FAMILIES.items() for link in family.links]
each_pair = pytest.mark.parametrize(("name", "link"), PAIRS)


def in_scipy(name, location):
    return {
        "gaussian": lambda: stats.norm(location, SPREAD),
        "student_t": lambda: stats.t(DF, location, SPREAD),
        "poisson": lambda: stats.poisson(location),
        "binomial": lambda: stats.binom(6, location),
        "negative_binomial": lambda: stats.nbinom(1 / SPREAD, 1 / (1 + SPREAD * location)),
        "beta": lambda: stats.beta(SPREAD * location, SPREAD * (1 - location)),
        "gamma": lambda: stats.gamma(SPREAD, scale=location / SPREAD),
        "weibull": lambda: stats.weibull_min(SPREAD, scale=location),
    }[name]()


def case(name, link):
    """A family at its values, the same law in scipy, and responses with their log densities."""
    family = make_family(name, link)
    family = family.at(dict(zip(family.names, (SPREAD, DF), strict=False)), TRIALS)
    known = in_scipy(name, family.link.inverse(ETA))
    y = known.ppf(np.random.default_rng(1).uniform(0.1, 0.9, 7))
    return family, known, y, known.logpmf(y) if family.discrete else known.logpdf(y)


def in_stan(y, own, **codes):
    log_likelihood = stan_function("families", "log_likelihood")
    return log_likelihood(y=y, counts=y.astype(int), trials=TRIALS, eta=ETA, own=own, **codes)


def test_the_table_that_the_models_tests_run_over_has_every_family():
    listed = {name: list(values) for name, values in FAMILY_VALUES.items()}
    assert listed == {name: make_family(name).names for name in FAMILIES}


@each_pair
def test_a_family_matches_scipy(name, link):
    family, known, y, log_density = case(name, link)
    assert family.log_density(y, ETA) == pytest.approx(log_density)
    assert family.cdf(y, ETA) == pytest.approx(known.cdf(y))
    assert family.mean(ETA) == pytest.approx(known.mean())
    assert family.variance(ETA) == pytest.approx(known.var())
    draws = family.sample(np.random.default_rng(2), np.tile(ETA, (20_000, 1)))
    assert (draws <= y).mean(axis=0) == pytest.approx(known.cdf(y), abs=4 * 0.5 / np.sqrt(20_000))


@each_pair
def test_derivatives_match_differences(name, link):
    family, _, y, _ = case(name, link)

    def orders(eta):
        return np.array([family.log_density(y, eta), *family.derivatives(y, eta)])

    slopes = (orders(ETA + 1e-5) - orders(ETA - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes[:3], orders(ETA)[1:], rtol=1e-6, atol=1e-7)


@each_pair
@pytest.mark.parametrize("score", [-2.5, -0.3, 0.1, 1.2])
def test_quantiles_and_log_tails_match_scipy(name, link, score):
    family, known, *_ = case(name, link)
    y = known.ppf(special.ndtr(score))
    assert family.quantile(np.full(7, score), ETA) == pytest.approx(y)
    with np.errstate(divide="ignore"):
        log_tail, upper = family.log_tail(y, ETA, family.log_density(y, ETA))
    below = known.cdf(y - 1 if family.discrete else y)
    assert np.exp(log_tail) == pytest.approx(np.where(upper, known.sf(y), below))


@each_pair
def test_stan_has_the_same_density(name, link):
    family, _, y, log_density = case(name, link)
    own = np.array([SPREAD, DF][: len(family.names)])
    assert in_stan(y, own, **family.stan_codes()) == pytest.approx(log_density.sum())


@pytest.mark.parametrize(
    ("name", "codes", "message"),
    [
        ("gaussian", {"family": 0}, "Unknown family"),
        ("gaussian", {"family": len(FAMILIES) + 1}, "Unknown family"),
        ("binomial", {"link": 2}, "Unknown link"),
        ("beta", {"link": 99}, "Unknown link"),
    ],
)
def test_stan_refuses_an_unknown_code(name, codes, message):
    family, _, y, _ = case(name, None)
    with pytest.raises(RuntimeError, match=message):
        in_stan(y, np.array([SPREAD]), **family.stan_codes() | codes)


@pytest.mark.parametrize("df", [1.0, 2.0])
def test_a_student_t_with_two_degrees_of_freedom_or_fewer_has_no_variance(df):
    assert np.isinf(make_family("student_t").at({"sigma": 1.0, "df": df}).variance(ETA)).all()


def test_the_negative_binomial_tends_smoothly_to_the_poisson():
    y, dispersions = np.arange(7.0), np.geomspace(1e-2, 1e-14, 25)[:, None]
    poisson = make_family("poisson").log_density(y, ETA)
    family = make_family("negative_binomial").at({"dispersion": dispersions})
    gaps = family.log_density(y, ETA) - poisson
    first_order = dispersions * ((y - np.exp(ETA)) ** 2 - y) / 2
    np.testing.assert_allclose(gaps, first_order, rtol=0.2, atol=1e-11)
