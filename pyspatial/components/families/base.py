"""Response distributions, as functions of the linear predictor.

Every method broadcasts. `aux` is the family's own parameter (ignored where it has none), and
`trials` matters to the binomial only.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.links import LINKS, Derivatives
from pyspatial.components.priors import PC, Exponential, LogNormal, Prior
from pyspatial.errors import require_choice
from pyspatial.linalg.polygamma import trigamma_and_slope

Generator = np.random.Generator
_PROBABILITY_LINKS = ("logit", "probit", "cloglog")


class Family(ABC):
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    support: ClassVar[str] = "positive numbers"
    parameter: ClassVar[str | None] = None
    discrete: ClassVar[bool] = False

    def __init__(self, link: str | None = None) -> None:
        link = self.links[0] if link is None else link
        require_choice(f"link for the {self.name} family", link, self.links)
        self.link: Any = LINKS[link]

    def default_prior(self, scale: float) -> Prior:
        """Of `parameter`, where `scale` is the spread of the linear predictor."""
        return LogNormal(1.0, 2.0)

    def stan_codes(self) -> dict[str, int]:
        """`family` and `link`, as functions/families.stan numbers them."""
        return {
            "family": list(FAMILIES).index(self.name) + 1,
            "link": list(LINKS).index(self.link.name) + 1,
        }

    def stan_counts(self, y: Array) -> Array:
        """`counts` in functions/families.stan: the responses, if it reads them as integers."""
        return np.zeros(len(y), int)

    def in_support(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y == np.round(y)) if self.discrete else y > 0

    def rough_predictor(self, y: Array, trials: Array) -> Array:
        """A finite linear predictor that nearly reproduces each response."""
        return self.link(y + 0.5 if self.discrete else y)

    def mean(self, eta: Any, aux: Any, trials: Any) -> Array:
        return self.link.inverse(eta)

    @abstractmethod
    def variance(self, eta: Any, aux: Any, trials: Any) -> Array: ...

    @abstractmethod
    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array: ...

    @abstractmethod
    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        """The first three derivatives of the log density in `eta`."""

    @abstractmethod
    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array: ...

    @abstractmethod
    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array: ...


class Gaussian(Family):
    name = "gaussian"
    links = ("identity",)
    support = "finite numbers"
    parameter = "sigma"

    def default_prior(self, scale: float) -> Prior:
        return PC(3 * scale, 0.05)

    def in_support(self, y: Array, trials: Array) -> Array:
        return np.isfinite(y)

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        return np.zeros(np.shape(eta)) + np.square(aux)

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return -0.5 * ((y - eta) / aux) ** 2 - np.log(aux * math.sqrt(2 * math.pi))

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        zero = np.zeros(np.shape(eta))
        return (y - eta) / aux**2, zero - 1 / aux**2, zero

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return special.ndtr((y - eta) / aux)

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        return eta + aux * rng.standard_normal(np.shape(eta))


def _poisson_draws(rng: Generator, mean: Array) -> Array:
    """Past numpy's limit the Poisson noise is below floating-point resolution."""
    huge = ~(mean < 1e18)
    return np.where(huge, mean, rng.poisson(np.where(huge, 0, mean)))


class Poisson(Family):
    name = "poisson"
    support = "whole numbers from 0 up"
    discrete = True

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        return np.exp(eta)

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        slope = -np.exp(eta)
        return y + slope, slope, slope

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.floor(y) + 1, np.exp(eta)))

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        return _poisson_draws(rng, np.exp(eta))


class Binomial(Family):
    name = "binomial"
    links = _PROBABILITY_LINKS
    support = "whole numbers from 0 to the number of trials (1 unless trials= names a column)"
    discrete = True

    def in_support(self, y: Array, trials: Array) -> Array:
        return super().in_support(y, trials) & (y <= trials)

    def rough_predictor(self, y: Array, trials: Array) -> Array:
        return self.link((y + 0.5) / (trials + 1))

    def mean(self, eta: Any, aux: Any, trials: Any) -> Array:
        return trials * self.link.inverse(eta)

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        return trials * np.exp(self.link.log_p(eta) + self.link.log_q(eta))

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        log_choose = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
        return log_choose + y * self.link.log_p(eta) + (trials - y) * self.link.log_q(eta)

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        pairs = zip(self.link.log_p_derivatives(eta), self.link.log_q_derivatives(eta), strict=True)
        first, second, third = (y * of_p + (trials - y) * of_q for of_p, of_q in pairs)
        return first, second, third

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        y = np.floor(y)
        inside = special.betainc(trials - y, y + 1, np.exp(self.link.log_q(eta)))
        return np.where(y < 0, 0.0, np.where(y >= trials, 1.0, inside))

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        return rng.binomial(np.asarray(trials, np.int64), self.link.inverse(eta)).astype(float)


class NegativeBinomial(Family):
    """Variance mu + dispersion mu^2."""

    name = "negative_binomial"
    support = Poisson.support
    parameter = "dispersion"
    discrete = True

    def default_prior(self, scale: float) -> Prior:
        return Exponential(1.0)

    def stan_counts(self, y: Array) -> Array:
        """Stan reads `y` instead wherever one of these had to be cut to fit in 32 bits."""
        return np.minimum(y, np.iinfo(np.int32).max).astype(int)

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        return np.exp(eta) + aux * np.exp(2 * eta)

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        size = 1 / aux
        # log[Gamma(y + size) / (Gamma(size) size^y)]: by Stirling where the gammas would cancel.
        direct = special.gammaln(y + size) - special.gammaln(size) + y * np.log(aux)
        stirling = (y + size - 0.5) * np.log1p(y * aux) - y + (1 / (y + size) - aux) / 12
        rising = np.where(size > 1e3, stirling, direct) - special.gammaln(y + 1)
        return rising + y * eta - (y + size) * np.log1p(aux * np.exp(eta))

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        mean = np.exp(eta)
        share = 1 / (1 + aux * mean)
        second = -(1 + aux * y) * mean * share**2
        return (y - mean) * share, second, second * (2 * share - 1)

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        failure = special.expit(eta + np.log(aux))
        return np.where(y < 0, 0.0, special.betaincc(np.floor(y) + 1, 1 / aux, failure))

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        return _poisson_draws(rng, rng.gamma(1 / aux, aux * np.exp(eta)))


class Beta(Family):
    """Shapes mu precision and (1 - mu) precision."""

    name = "beta"
    links = _PROBABILITY_LINKS
    support = "numbers strictly between 0 and 1"
    parameter = "precision"

    def default_prior(self, scale: float) -> Prior:
        return LogNormal(3.0, 2.5)

    def in_support(self, y: Array, trials: Array) -> Array:
        return (y > 0) & (y < 1)

    def _shapes(self, eta: Any, aux: Any) -> tuple[Array, Array]:
        return aux * np.exp(self.link.log_p(eta)), aux * np.exp(self.link.log_q(eta))

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        a, b = self._shapes(eta, aux)
        return a * b / (aux**2 * (aux + 1))

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        a, b = self._shapes(eta, aux)
        log_beta = special.gammaln(a) + special.gammaln(b) - special.gammaln(aux)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - log_beta

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        a, b = self._shapes(eta, aux)
        g1, g2, g3 = self.link.log_p_derivatives(eta)
        a1, a2, a3 = a * g1, a * (g2 + g1**2), a * (g3 + 3 * g1 * g2 + g1**3)
        f1 = special.logit(y) - special.digamma(a) + special.digamma(b)
        of_a, of_b = trigamma_and_slope(a), trigamma_and_slope(b)
        f2, f3 = -of_a[0] - of_b[0], of_b[1] - of_a[1]
        return f1 * a1, f2 * a1**2 + f1 * a2, f3 * a1**3 + 3 * f2 * a1 * a2 + f1 * a3

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return special.betainc(*self._shapes(eta, aux), np.clip(y, 0, 1))

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        a, b = np.maximum(self._shapes(eta, aux), 1e-300)
        return np.clip(rng.beta(a, b), 1e-300, 1 - 2**-53)


class Gamma(Family):
    """Mean exp(eta), coefficient of variation 1 / sqrt(shape)."""

    name = "gamma"
    parameter = "shape"

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        return np.exp(2 * eta) / aux

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        log_ratio = np.log(y * aux) - eta
        return aux * log_ratio - np.exp(log_ratio) - np.log(y) - special.gammaln(aux)

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        ratio = aux * y * np.exp(-eta)
        return ratio - aux, -ratio, ratio

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return special.gammainc(aux, aux * np.maximum(y, 0) * np.exp(-eta))

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        return np.maximum(rng.gamma(aux, np.exp(eta) / aux), 1e-300)


class Weibull(Family):
    """Scale exp(eta): P(Y > y) = exp(-(y / scale)^shape)."""

    name = "weibull"
    parameter = "shape"

    def default_prior(self, scale: float) -> Prior:
        return LogNormal(0.5, 1.0)

    def mean(self, eta: Any, aux: Any, trials: Any) -> Array:
        return np.exp(eta + special.gammaln(1 + 1 / aux))

    def variance(self, eta: Any, aux: Any, trials: Any) -> Array:
        return np.exp(2 * eta) * (special.gamma(1 + 2 / aux) - special.gamma(1 + 1 / aux) ** 2)

    def log_density(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        log_hazard = aux * (np.log(y) - eta)
        return np.log(aux / y) + log_hazard - np.exp(log_hazard)

    def derivatives(self, y: Any, eta: Any, aux: Any, trials: Any) -> Derivatives:
        hazard = np.exp(aux * (np.log(y) - eta))
        return aux * (hazard - 1), -(aux**2) * hazard, aux**3 * hazard

    def cdf(self, y: Any, eta: Any, aux: Any, trials: Any) -> Array:
        return -np.expm1(-((np.maximum(y, 0) * np.exp(-eta)) ** aux))

    def sample(self, rng: Generator, eta: Any, aux: Any, trials: Any) -> Array:
        return np.maximum(
            np.exp(eta) * rng.standard_exponential(np.shape(eta)) ** (1 / aux), 1e-300
        )


# In the order of the codes in functions/families.stan.
FAMILIES: dict[str, Any] = {
    family.name: family
    for family in (Gaussian, Poisson, Binomial, NegativeBinomial, Beta, Gamma, Weibull)
}

# As R's packages and statsmodels write them, in lower case.
_OTHER_SPELLINGS = {
    other: ours
    for ours, others in {
        "gaussian": "normal",
        "binomial": "bernoulli binary logistic",
        "negative_binomial": "nbinomial nbinom nbinom2 negbin negbinomial nb negative.binomial",
        "beta": "betar beta_family",
        "weibull": "weibullsurv",
    }.items()
    for other in others.split()
}


def make_family(name: str, link: str | None = None) -> Family:
    require_choice("family", name, FAMILIES, _OTHER_SPELLINGS)
    return FAMILIES[name](link)
