"""Link functions. Those onto (0, 1) work in log probabilities, so that tails stay exact."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array

Derivatives = tuple[Array, Array, Array]


class Link(ABC):
    name: str
    stan_code: int  # in functions/families.stan

    @abstractmethod
    def __call__(self, mean: Any) -> Any: ...

    @abstractmethod
    def inverse(self, eta: Any) -> Any: ...


class Identity(Link):
    name, stan_code = "identity", 1

    def __call__(self, mean: Any) -> Any:
        return mean

    def inverse(self, eta: Any) -> Any:
        return eta


class Log(Link):
    name, stan_code = "log", 2

    def __call__(self, mean: Any) -> Any:
        return np.log(mean)

    def inverse(self, eta: Any) -> Any:
        return np.exp(eta)


class Inverse(Link):
    name, stan_code = "inverse", 6  # in functions/copula_margins.stan

    def __call__(self, mean: Any) -> Any:
        return 1 / mean

    def inverse(self, eta: Any) -> Any:
        return 1 / eta


class ProbabilityLink(Link):
    """A link for a probability p, with q = 1 - p. The defaults suit a symmetric one."""

    @abstractmethod
    def log_p(self, eta: Array) -> Array: ...

    @abstractmethod
    def log_p_derivatives(self, eta: Array) -> Derivatives: ...

    def inverse(self, eta: Any) -> Any:
        return np.exp(self.log_p(eta))

    def probabilities(self, eta: Array) -> tuple[Array, Array]:
        return self.inverse(eta), np.exp(self.log_q(eta))

    def log_powers(self, eta: Array, a: Any, b: Any) -> Array:
        """log(p^a q^b)."""
        return a * self.log_p(eta) + b * self.log_q(eta)

    def log_powers_derivatives(self, eta: Array, a: Any, b: Any) -> Derivatives:
        pairs = zip(self.log_p_derivatives(eta), self.log_q_derivatives(eta), strict=True)
        first, second, third = (a * of_p + b * of_q for of_p, of_q in pairs)
        return first, second, third

    def through_mean(self, eta: Array, mean: Array, in_mean: Derivatives) -> Derivatives:
        """The derivatives in eta of a function of `mean`, which is a multiple of p."""
        (g1, g2, g3), (f1, f2, f3) = self.log_p_derivatives(eta), in_mean
        a1, a2, a3 = mean * g1, mean * (g2 + g1**2), mean * (g3 + 3 * g1 * g2 + g1**3)
        return f1 * a1, f2 * a1**2 + f1 * a2, f3 * a1**3 + 3 * f2 * a1 * a2 + f1 * a3

    def log_q(self, eta: Array) -> Array:
        return self.log_p(-eta)

    def log_q_derivatives(self, eta: Array) -> Derivatives:
        first, second, third = self.log_p_derivatives(-eta)
        return -first, second, -third


class Logit(ProbabilityLink):
    name, stan_code = "logit", 3

    def __call__(self, mean: Any) -> Any:
        return special.logit(mean)

    def log_p(self, eta: Array) -> Array:
        return np.minimum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def log_p_derivatives(self, eta: Array) -> Derivatives:
        p, q = self.probabilities(eta)
        bend = -p * q
        return q, bend, bend * (q - p)

    @np.errstate(over="ignore", divide="ignore")
    def probabilities(self, eta: Array) -> tuple[Array, Array]:
        odds = np.exp(eta)
        return 1 / (1 + 1 / odds), 1 / (1 + odds)

    def log_powers(self, eta: Array, a: Any, b: Any) -> Array:
        shared = np.log1p(np.exp(-np.abs(eta)))
        return a * np.minimum(eta, 0) - b * np.maximum(eta, 0) - (a + b) * shared

    def log_powers_derivatives(self, eta: Array, a: Any, b: Any) -> Derivatives:
        p, q = self.probabilities(eta)
        bend = -(a + b) * p * q
        return a * q - b * p, bend, bend * (q - p)


class Probit(ProbabilityLink):
    name, stan_code = "probit", 4

    def __call__(self, mean: Any) -> Any:
        return special.ndtri(mean)

    def log_p(self, eta: Array) -> Array:
        return special.log_ndtr(eta)

    def log_p_derivatives(self, eta: Array) -> Derivatives:
        mills = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        second = -mills * (eta + mills)
        return mills, second, -second * (eta + 2 * mills) - mills


class CLogLog(ProbabilityLink):
    name, stan_code = "cloglog", 5

    def __call__(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def log_p(self, eta: Array) -> Array:
        hazard = np.exp(np.clip(eta, -40, 40))
        return np.log(-np.expm1(-hazard)) + np.minimum(eta + 40, 0)

    def log_p_derivatives(self, eta: Array) -> Derivatives:
        hazard = np.exp(np.minimum(eta, 6.5))
        first = 1 / special.exprel(hazard)
        second = first * (1 - hazard - first)
        return first, second, second * (1 - hazard - 2 * first) - first * hazard

    def log_q(self, eta: Array) -> Array:
        return -np.exp(eta)

    def log_q_derivatives(self, eta: Array) -> Derivatives:
        slope = -np.exp(eta)
        return slope, slope, slope


LINKS = {link.name: link for link in (Identity(), Log(), Inverse(), Logit(), Probit(), CLogLog())}
