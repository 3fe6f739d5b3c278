"""Priors against scipy and against their defining probabilities, in Python and in Stan."""

import numpy as np
import pytest
from scipy import integrate, stats

from pyspatial import InputError
from pyspatial import priors as p
from pyspatial.components.parameters import Parameter, Parameters
from tests.stan.functions import stan_function

MIXING = p.PCMixing(0.5, 0.7).on_spectrum(np.array([0.2, 0.9, 4.0]), np.array([6.0, 3.0, 1.0]))
KNOWN = [
    (p.Normal(1, 2), stats.norm(1, 2)),
    (p.HalfNormal(2), stats.halfnorm(0, 2)),
    (p.LogNormal(0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
    (p.Exponential(3), stats.expon(scale=1 / 3)),
    (p.Gamma(2.5, 3), stats.gamma(2.5, scale=1 / 3)),
    (p.Beta(2, 3.5), stats.beta(2, 3.5)),
    (p.Uniform(1, 4), stats.uniform(1, 3)),
    (p.GIG(0.3, 0.66, 2), stats.geninvgauss(0.3, 1.32, scale=0.33)),
]
OTHERS = [
    p.PC(2, 0.05),
    p.PCRange(3, 0.2),
    p.Tapered(0.3, 40),
    p.GammaPrecision(2, 3),
    p.PCCorrelation(0.5, 0.3),
    MIXING,
]
LEVELS = np.array([0.03, 0.4, 0.9])


@pytest.mark.parametrize(("prior", "known"), KNOWN, ids=[str(prior) for prior, _ in KNOWN])
def test_standard_priors_match_scipy(prior, known):
    x = known.ppf(LEVELS)
    assert prior.log_density(x) == pytest.approx(known.logpdf(x))
    assert prior.cdf(x) == pytest.approx(LEVELS, abs=1e-5)
    assert prior.quantile(LEVELS) == pytest.approx(x, rel=1e-4)


@pytest.mark.parametrize("prior", OTHERS, ids=str)
def test_other_densities_integrate_to_their_distribution_functions(prior):
    low, _, high = prior.quantile(LEVELS)
    mass = integrate.quad(lambda x: np.exp(prior.log_density(x)), low, high)[0]
    assert mass == pytest.approx(LEVELS[2] - LEVELS[0], abs=1e-4)


def test_priors_have_the_probabilities_that_define_them():
    assert 1 - p.PC(2, 0.05).cdf(2) == pytest.approx(0.05)
    assert p.PCRange(3, 0.2).cdf(3) == pytest.approx(0.2)
    assert 2 * p.PCCorrelation(0.5, 0.3).cdf(-0.5) == pytest.approx(0.3)
    assert 1 - p.Tapered(2, 10).cdf(6) == pytest.approx(np.exp(-0.6) / 4)
    assert p.Tapered(1, 1e4).cdf(p.Tapered(1, 1e4).quantile(1e-12)) == pytest.approx(1e-12, 1e-6)
    assert MIXING.cdf(0.5) == pytest.approx(0.7)
    assert p.GammaPrecision(2, 3).cdf(0.7) == pytest.approx(stats.gamma(2, scale=1 / 3).sf(0.7**-2))


def test_stan_gives_the_same_parameters_and_prior_density():
    members = [
        Parameter(f"p{j}", x, lower=-np.inf)
        for j, x in enumerate([*(x for x, _ in KNOWN), *OTHERS])
    ]
    parameters = Parameters(
        [Parameter("known", p.Fixed(2)), *members, Parameter("cut", p.Normal(1, 1))]
    )
    data = parameters.stan_data()
    shared = {
        "kind": data["prior_kind"],
        "args": data["prior_args"],
        "transform": data["theta_transform"],
    }
    gaps = []
    for u in np.random.default_rng(0).normal(size=(4, len(parameters.free))):
        theta = stan_function("priors", "natural_parameters")(
            u=u, bounds=data["theta_bounds"], **shared
        )
        assert theta == pytest.approx(
            [float(parameters.values(u)[name]) for name in parameters.names]
        )
        gaps.append(
            stan_function("priors", "parameters_log_prior")(u=u, theta=theta, **shared)
            - parameters.log_prior(u)
        )
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("kind", [-1, 99])
def test_stan_refuses_an_unknown_prior(kind):
    with pytest.raises(RuntimeError, match="Unknown prior"):
        stan_function("priors", "log_prior_kernel")(x=0.5, kind=kind, args=np.ones(3))


def test_a_truncated_prior_is_normalised():
    parameters = Parameters([Parameter("rho", p.Normal(0.5, 1), lower=-1, upper=1)])
    assert integrate.quad(lambda u: np.exp(parameters.log_prior(np.array([u]))), -30, 30)[
        0
    ] == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.Normal(0, -1), "sd must be positive"),
        (lambda: p.PC(1, 1.5), "between 0 and 1"),
        (lambda: p.Gamma("1", 1), "finite number"),
        (lambda: Parameter("sigma", p.Fixed(-1)), "sigma lies strictly between"),
    ],
)
def test_impossible_priors_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
