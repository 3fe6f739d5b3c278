"""Response distributions against scipy, finite differences and Stan."""

import numpy as np
import pytest
from scipy import special

from pyspatial.components.families.catalogue import FAMILIES, make_family
from tests.components.laws import CUTPOINTS, OWN, SPREAD, law, tweedie
from tests.simulated import FAMILY_VALUES
from tests.stan.functions import stan_function

ETA, TRIALS = np.linspace(-1.5, 1.2, 7), np.full(7, 6.0)
PAIRS = [
    (name, link) for name, family in FAMILIES.items() for link in family.links if link != "inverse"
]
each_pair = pytest.mark.parametrize(("name", "link"), PAIRS)


def at_values(name, link=None):
    family = make_family(name, link).suited_to(np.arange(1.0, 5), ())
    return family.at({x: OWN.get(x, SPREAD) for x in family.names}, TRIALS)


def case(name, link):
    """A family at its values, the same law by other means, responses, and their log densities."""
    family = at_values(name, link)
    known = law(name, family.link.inverse, ETA)
    y = known.ppf(np.random.default_rng(1).uniform(0.1, 0.9, 7))
    return family, known, y, known.logpdf(y)


def in_stan(y, first, others=(), eta=ETA, depth=60, **codes):
    """Row by row, and as one sum."""
    rows = {"y": y, "counts": y.astype(int), "trials": TRIALS[: len(y)], "eta": eta}
    rest = {"others": np.array(others, float), "depth": depth} | codes
    each = stan_function("families", "log_densities")(**rows, first=np.full(len(y), first), **rest)
    total = stan_function("families", "log_likelihood")(**rows, first=first, **rest)
    assert total == pytest.approx(np.sum(each))
    return np.array(each)


def test_the_table_that_the_models_tests_run_over_has_every_family():
    assert set(FAMILY_VALUES) == set(FAMILIES)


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
    assert np.exp(log_tail) == pytest.approx(np.where(upper, known.sf(y), below), abs=1e-12)
    with np.errstate(divide="ignore"):
        tails = np.exp(family.tails(y, ETA))
    assert tails == pytest.approx(np.array([known.cdf(y), known.sf(y)]), abs=1e-12)


@pytest.mark.parametrize(("name", "link"), [x for x in PAIRS if "zeros" not in at_values(*x).names])
def test_stan_has_the_same_density(name, link):
    """Those with extra zeros are made of these, and are tested as whole models."""
    family, _, y, log_density = case(name, link)
    values = [getattr(family, x) for x in family.names] or [1.0]
    first, *others = np.diff(CUTPOINTS, prepend=0) if family.ordered else values
    for rows in (y == 0, y != 0):
        if rows.any():
            found = in_stan(y[rows], first, others, ETA[rows], **family.stan_codes())
            assert found == pytest.approx(log_density[rows])


@pytest.mark.parametrize("power", [1.06, 1.3, 1.6, 1.95])
@pytest.mark.parametrize("dispersion", [0.05, 1.0, 20.0])
def test_the_tweedie_is_accurate_far_into_both_tails(power, dispersion):
    y, eta = np.array([1e-9, 1e-3, 0.3, 2.0, 9.0, 40.0, 150.0]), np.full(7, 0.5)
    family = make_family("tweedie").at({"dispersion": dispersion, "power": power})
    known = tweedie(np.exp(eta), dispersion, power, lumps=6000)
    assert family.log_density(y, eta) == pytest.approx(known.logpdf(y), rel=1e-9, abs=1e-9)
    found = in_stan(y, dispersion, [power], eta, family.stan_depth(y, eta), **family.stan_codes())
    assert found == pytest.approx(known.logpdf(y), rel=1e-9, abs=1e-6)
    log_tail, upper = family.log_tail(y, eta)
    expected = np.where(upper, known.sf(y), known.cdf(y))
    assert np.exp(log_tail) == pytest.approx(expected, rel=1e-7, abs=1e-300)


@each_pair
def test_far_from_the_response_densities_and_derivatives_stay_numbers(name, link):
    family, _, y, _ = case(name, link)
    reach = 5 if link in ("cloglog", "probit") else 25
    for eta in (np.full(7, -reach), np.full(7, reach)):
        with np.errstate(all="ignore"):
            assert np.isfinite([family.log_density(y, eta), *family.derivatives(y, eta)]).all()


@pytest.mark.parametrize(
    ("name", "codes", "message"),
    [
        ("gaussian", {"family": 0}, "Unknown family"),
        ("gaussian", {"family": 99}, "Unknown family"),
        ("binomial", {"link": 2}, "Unknown link"),
        ("beta", {"link": 99}, "Unknown link"),
    ],
)
def test_stan_refuses_an_unknown_code(name, codes, message):
    family, _, y, _ = case(name, None)
    with pytest.raises(RuntimeError, match=message):
        in_stan(y, SPREAD, **family.stan_codes() | codes)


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
