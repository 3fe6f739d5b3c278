"""Normal rectangle probabilities, against scipy and against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from pyspatial.linalg.rectangle import Innovations, Rectangle, jackknife_error, pool
from pyspatial.linalg.rectangle_interval import draw, log_mass, moments

INTERVALS = [(-1, 2), (-np.inf, 0.3), (3, 3.01), (9, np.inf), (-45, -44), (60, np.inf), (-7, 35)]


def random_case(n, seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(n, n + 2))
    covariance = factor @ factor.T / n
    lower = rng.normal(size=n) - 0.7
    upper = lower + rng.uniform(0.3, 2, n)
    lower[0], upper[-1] = -np.inf, np.inf
    return covariance, lower, upper


def by_scipy(covariance, lower, upper):
    law = stats.multivariate_normal(
        cov=covariance, maxpts=50_000, abseps=1e-300, releps=1e-5, seed=0
    )
    return np.log(law.cdf(upper, lower_limit=lower))


def chain(n, rho):
    scale = np.append(1, np.full(n - 1, np.sqrt(1 - rho**2)))
    return Innovations(np.array([0, n]), scale, rho * scale[:, None], np.full((n, 1), rho))


@pytest.mark.parametrize(("a", "b"), INTERVALS)
def test_one_interval(a, b):
    a, b, law = float(a), float(b), stats.truncnorm(a, b)
    inside = law.median()
    assert log_mass(a, b) == pytest.approx(
        stats.norm.logpdf(inside) - law.logpdf(inside), rel=1e-9, abs=1e-12
    )
    for u in (0.001, 0.4, 0.999):
        assert draw(a, b, u) == pytest.approx((law.ppf(u), log_mass(a, b)), rel=1e-8, abs=1e-12)
    z = law.ppf((np.arange(100_000) + 0.5) / 100_000)
    mean, variance, loss = moments(a, b)
    assert mean == pytest.approx(z.mean(), abs=1e-4 * z.std())
    assert (variance, 1 - loss) == pytest.approx((z.var(),) * 2, rel=1e-3)


@pytest.mark.parametrize("n", [2, 3, 5, 8])
def test_matches_scipy(n):
    covariance, lower, upper = random_case(n, n)
    rectangle = Rectangle(Innovations.from_covariance(covariance), lower, upper)
    value, without_each = pool(rectangle.estimate(np.random.default_rng(0), 1024, 10))
    exact = by_scipy(covariance, lower, upper)
    assert jackknife_error(without_each) < 3e-4
    assert value == pytest.approx(exact, abs=1e-3)
    assert rectangle.approximate().sum() == pytest.approx(exact, abs=0.02)


def test_points_contribute_a_density():
    covariance, lower, upper = random_case(5, 1)
    upper[2] = lower[2]
    rest, weights = [0, 1, 3, 4], covariance[2] / covariance[2, 2]
    given = (covariance - np.outer(weights, covariance[2]))[rest][:, rest]
    exact = by_scipy(given, *((x - weights * lower[2])[rest] for x in (lower, upper)))
    exact += stats.norm.logpdf(lower[2], scale=np.sqrt(covariance[2, 2]))
    rectangle = Rectangle(Innovations.from_covariance(covariance), lower, upper)
    assert pool(rectangle.estimate(np.random.default_rng(0), 1024, 4))[0] == pytest.approx(
        exact, abs=1e-3
    )


def test_an_orthant_of_many_dimensions():
    """With all correlations 1/2, P(Z > 0) = 1 / (n + 1)."""
    form = Innovations.from_covariance(0.5 + 0.5 * np.eye(100))
    rectangle = Rectangle(form, np.zeros(100), np.full(100, np.inf))
    value, without_each = pool(rectangle.estimate(np.random.default_rng(0), 1024, 10))
    assert abs(value + np.log(101)) < 4 * jackknife_error(without_each) < 0.1


def test_unbiased_with_few_particles_and_resampling():
    n, rho, rng = 120, 0.95, np.random.default_rng(1)
    signs = np.sign(chain(n, rho).colour(rng.standard_normal(n)))
    nodes, weights = np.polynomial.legendre.leggauss(80)
    z, weights = 3.5 * (nodes + 1), 3.5 * weights
    mass = stats.norm.pdf(z) * weights
    for flip in signs[1:] * signs[:-1]:
        mass = stats.norm.pdf(z[:, None], flip * rho * z, np.sqrt(1 - rho**2)) @ mass * weights
    rectangle = Rectangle(chain(n, rho), *(np.where(signs == x, 0, -x * np.inf) for x in (1, -1)))
    ratios = np.exp(rectangle.estimate(rng, 8, 2000)) / mass.sum()
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios.ravel()) < 0.15


def test_draws_and_conditionals_match_rejection_sampling():
    covariance, rng = 0.6 + 0.4 * np.eye(3), np.random.default_rng(2)
    lower, upper = np.array([0.0, -1, -np.inf]), np.array([np.inf, 0.8, 0.5])
    rectangle = Rectangle(Innovations.from_covariance(covariance), lower, upper)
    z = rng.multivariate_normal(np.zeros(3), covariance, 400_000)
    inside = (z > lower) & (z < upper)
    drawn = np.array([rectangle.draw(rng, 16)[1] for _ in range(3000)])
    for ours, theirs in zip(drawn.T, z[inside.all(axis=1)].T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 0.001
    below, above, within = np.exp(rectangle.conditional_tails(rng, 1024))
    for t in range(3):
        earlier = z[inside[:, :t].all(axis=1), t]
        assert (below[t], above[t]) == pytest.approx(
            (np.mean(earlier < lower[t]), np.mean(earlier > upper[t])), abs=0.006
        )
        others = np.delete(inside, t, axis=1).all(axis=1)
        assert np.exp(rectangle.leave_one_out()[t]) == pytest.approx(
            inside[others, t].mean(), abs=0.015
        )
    assert below + above + within == pytest.approx(1)


def test_far_in_the_tail():
    z = np.linspace(50, 50.5, 200_001)
    sd, rectangle = (
        np.sqrt(0.75),
        Rectangle(chain(2, 0.5), np.array([50.0, 40]), np.full(2, np.inf)),
    )
    terms = stats.norm.logpdf(z) + special.log_ndtr((0.5 * z - 40) / sd)
    exact = special.logsumexp(terms) + np.log(z[1] - z[0])
    assert rectangle.approximate()[0] == pytest.approx(exact, abs=1e-3)
    assert pool(rectangle.estimate(np.random.default_rng(0), 64, 4))[0] == pytest.approx(
        exact, abs=1e-3
    )
