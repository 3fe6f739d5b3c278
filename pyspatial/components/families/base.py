"""What a response distribution is, as a function of the linear predictor `eta`."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.families.fractions import beta_fraction
from pyspatial.components.families.links import LINKS, Derivatives
from pyspatial.components.parameters import Parameter, PriorBook, Role
from pyspatial.components.priors import Prior
from pyspatial.errors import require_choice

Generator = np.random.Generator
PROBABILITY_LINKS = ("logit", "probit", "cloglog")
_FRACTION_TOLERANCE = 1e-14  # a few units of rounding


class Own(NamedTuple):
    """A family's own parameter. `default` gives its prior from the response's scale."""

    name: str
    role: Role
    default: Callable[[float], Prior]
    lower: float = 0.0
    upper: float = math.inf


class BetaTail(NamedTuple):
    """The nearer tail beyond y, as its density times `factor` over the continued fraction of the
    incomplete beta function I_x(a, b). Where that tail is `upper`, it is I_rest(b, a) instead.
    """

    upper: Array
    a: Any
    b: Any
    x: Array
    rest: Array
    factor: Array

    def fraction(self, tolerance: float) -> tuple[Array, int]:
        """Its values, and the most terms that any took."""
        pairs = (self.b, self.a), (self.a, self.b), (self.rest, self.x), (self.x, self.rest)
        arguments = [np.where(self.upper, *pair).astype(float).ravel() for pair in pairs]
        values, terms = beta_fraction(*arguments, tolerance)
        return values.reshape(self.upper.shape), terms


def normal_score(log_tail: Array, is_upper: Any) -> Array:
    return np.where(is_upper, -1, 1) * special.ndtri_exp(np.minimum(log_tail, 0))


class Family(ABC):
    """`at` gives a copy that holds each of the `parameters` as an attribute. Those values, the
    `trials` and the arguments of every method broadcast together.

    The first parameter sets the spread. What a response says about its linear predictor has a
    variance that goes as this parameter to the `noise_power`.
    """

    name: ClassVar[str]
    stan_code: ClassVar[int]  # in functions/families.stan
    links: ClassVar[tuple[str, ...]] = ("log",)
    support: ClassVar[str] = "positive numbers"
    parameters: ClassVar[tuple[Own, ...]] = ()
    noise_power: ClassVar[float] = 0.0
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    has_units: ClassVar[bool] = False  # the linear predictor is in the units of the response
    is_normal: ClassVar[bool] = False
    heavy_tailed: ClassVar[bool] = False  # so that the likelihood bends within one posterior sd
    trials: Any = 1.0

    def __init__(self, link: str | None = None) -> None:
        link = self.links[0] if link is None else link
        require_choice(f"link for the {self.name} family", link, self.links)
        self.link: Any = LINKS[link]
        self.names = [own.name for own in self.parameters]

    # The parameters

    def declare(
        self, book: PriorBook, scale: float, starts: Mapping[str, float] = {}, skip: int = 0
    ) -> list[Parameter]:
        """The parameters with their priors, but for the first `skip`."""
        return [
            book.parameter(
                name, default(scale), lower=low, upper=high, role=role, start=starts.get(name)
            )
            for name, role, default, low, high in self.parameters[skip:]
        ]

    def starts(self, scale: float) -> dict[str, float]:
        """Likely values beside latent terms, where the prior median is not one."""
        return {}

    def matching(self, variance: float) -> float:
        """The first parameter at which `rough_predictor` has about this variance."""
        return 0.5

    def with_trials(self, trials: Any) -> Self:
        family = copy.copy(self)
        family.trials = trials
        return family

    def at(self, values: Mapping[str, Any], trials: Any = 1.0) -> Self:
        family = self.with_trials(trials)
        vars(family).update({name: values[name] for name in self.names})
        return family

    def map(self, change: Callable[[Any], Any]) -> Self:
        return self.at({x: change(getattr(self, x)) for x in self.names}, change(self.trials))

    def __getitem__(self, which: Any) -> Self:
        """Some entries, once every value has the same shape."""
        return self.map(lambda values: values[which])

    def flattened(self, *arrays: Any) -> tuple[tuple[int, ...], Self, list[Array]]:
        """The shape that the values and the arrays broadcast to; then all of them as vectors."""
        own = (getattr(self, name) for name in self.names)
        shape = np.broadcast_shapes(*map(np.shape, (*arrays, *own, self.trials)))

        def flat(values: Any) -> Array:
            return np.broadcast_to(values, shape).astype(float).ravel()

        return shape, self.map(flat), [flat(array) for array in arrays]

    # The responses

    def in_support(self, y: Array) -> Array:
        return y > 0

    def rough_predictor(self, y: Array) -> Array:
        """A finite linear predictor that nearly reproduces each response."""
        return self.link(y)

    def typical_predictor(self, y: Array, size: float) -> tuple[float, float]:
        """The location and scale for default priors. `size` sums exposure times trials."""
        return float(self.link((y.sum() or 0.5) / size)), 1.0

    def stan_codes(self) -> dict[str, int]:
        return {"family": self.stan_code, "link": self.link.stan_code}

    def stan_counts(self, y: Array) -> Array:
        """`counts` in functions/families.stan: the responses, if it reads them as integers."""
        return np.zeros(len(y), int)

    # The distribution

    def mean(self, eta: Any) -> Array:
        return self.link.inverse(eta)

    @abstractmethod
    def variance(self, eta: Any) -> Array: ...

    def squared_scale(self, eta: Any) -> Array:
        """For residuals: the variance, or its like where that may be infinite."""
        return self.variance(eta)

    @abstractmethod
    def log_density(self, y: Any, eta: Any) -> Array: ...

    @abstractmethod
    def derivatives(self, y: Any, eta: Any) -> Derivatives:
        """The first three derivatives of the log density in `eta`."""

    @abstractmethod
    def cdf(self, y: Any, eta: Any) -> Array: ...

    @abstractmethod
    def sample(self, rng: Generator, eta: Any) -> Array: ...

    @abstractmethod
    def quantile(self, score: Any, eta: Any) -> Array:
        """At the probability Phi(score), which keeps both tails exact."""

    def beta_tail(self, y: Any, eta: Any) -> BetaTail | None:
        """None for a family that has its own `log_tail`."""
        return None

    def log_tail(self, y: Any, eta: Any, log_density: Array) -> tuple[Array, Array]:
        """The log of the smaller of P(Y < y) and P(Y > y), roughly; and if that is the upper."""
        tail = self.beta_tail(y, eta)
        assert tail is not None
        fraction = tail.fraction(_FRACTION_TOLERANCE)[0]
        return log_density + np.log(tail.factor / fraction), tail.upper

    def score(self, y: Any, eta: Any, log_density: Array) -> Array:
        """The inverse of `quantile`, for a continuous response."""
        return normal_score(*self.log_tail(y, eta, log_density))

    def mean_given_score(self, centre: Array, sd: Array, eta: Any) -> Array:
        """The mean of `quantile` at a normal score with this centre and sd."""
        nodes, weights = special.roots_hermitenorm(16)
        values = [self.quantile(centre + node * sd, eta) for node in nodes]
        return np.tensordot(weights / weights.sum(), values, 1)
