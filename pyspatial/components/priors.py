"""Prior distributions. Each gives its density, its distribution function and its Stan form."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from pyspatial.arrays import Array
from pyspatial.errors import InputError

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

_VALUES_AT_ONCE = 16_000  # of a table, so that it stays in the processor's cache


@dataclass(frozen=True)
class Prior(ABC):
    """A distribution on one number. It is truncated to the range of the parameter it is given."""

    positive_fields: ClassVar[tuple[str, ...]] = ()
    probability_fields: ClassVar[tuple[str, ...]] = ()
    light_tailed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in self._field_names():
            value = getattr(self, name)
            where = f"{type(self).__name__}: {name}"
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"{where} must be a finite number, not {value!r}.")
            object.__setattr__(self, name, float(value))
            if name in self.positive_fields and value <= 0:
                raise InputError(f"{where} must be positive, not {value}.")
            if name in self.probability_fields and not 0 < float(value) < 1:
                raise InputError(f"{where} must lie strictly between 0 and 1, not {value}.")

    def _field_names(self) -> list[str]:
        return [item.name for item in fields(self) if item.compare]

    def __str__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name):.4g}" for name in self._field_names())
        return f"{type(self).__name__}({shown})"

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @abstractmethod
    def log_density(self, x: Any) -> Any: ...

    def rounding(self, x: Any) -> Any:
        """What rounds off a kink in the log density, which a search takes for a narrow mode."""
        return 0.0

    @abstractmethod
    def cdf(self, x: Any) -> Any: ...

    @abstractmethod
    def quantile(self, p: Any) -> Any: ...

    @abstractmethod
    def stan_form(self) -> tuple[str, list[float]]:
        """The kind of prior in `functions/priors.stan`, and its arguments."""


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior.

    Parameters
    ----------
    mean, sd : float
        Before any truncation to the parameter's range.

    Examples
    --------
    >>> round(ps.priors.Normal(0, 10).quantile(0.975))
    20
    """

    mean: float
    sd: float
    positive_fields = ("sd",)
    support = (-math.inf, math.inf)
    light_tailed = True

    def log_density(self, x: Any) -> Any:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - math.log(self.sd) - _LOG_ROOT_2PI

    def cdf(self, x: Any) -> Any:
        return special.ndtr((x - self.mean) / self.sd)

    def quantile(self, p: Any) -> Any:
        return self.mean + self.sd * special.ndtri(p)

    def stan_form(self) -> tuple[str, list[float]]:
        return "normal", [self.mean, self.sd]


@dataclass(frozen=True)
class CentredNormal(Normal):
    """A normal prior on an intercept or initial level, taken where covariates are at their means.

    Unlike a prior on the raw intercept, it does not depend on where a covariate has its zero.

    Parameters
    ----------
    mean, sd : float
        Of the linear predictor at those means.

    Examples
    --------
    >>> priors = {"Intercept": ps.priors.CentredNormal(900, 200)}
    >>> model = ps.STAR("flow ~ year", ps.datasets.load("nile"), priors=priors)
    """


@dataclass(frozen=True)
class JointNormal(Normal):
    """A normal prior on a coefficient, given the other coefficients that have one.

    Together they have the precision D^-1 R D^-1, where D holds their sds and R is the correlation
    of their columns. So nearly collinear columns, as in `g * year`, can have large coefficients
    that cancel.

    Parameters
    ----------
    mean, sd : float
        The sd is that of this coefficient when the others are known.

    Examples
    --------
    >>> priors = {"year": ps.priors.JointNormal(0, 5)}
    >>> model = ps.STAR("flow ~ year", ps.datasets.load("nile"), priors=priors)
    """


@dataclass(frozen=True)
class HalfNormal(Prior):
    """The prior of the absolute value of a normal variable with mean 0.

    Parameters
    ----------
    sd : float
        Of that normal variable.

    Examples
    --------
    >>> round(ps.priors.HalfNormal(10).quantile(0.95))
    20
    """

    sd: float
    positive_fields = ("sd",)
    light_tailed = True

    def log_density(self, x: Any) -> Any:
        return -0.5 * (x / self.sd) ** 2 - math.log(self.sd / 2) - _LOG_ROOT_2PI

    def cdf(self, x: Any) -> Any:
        return special.erf(x / (self.sd * math.sqrt(2)))

    def quantile(self, p: Any) -> Any:
        return self.sd * math.sqrt(2) * special.erfinv(p)

    def stan_form(self) -> tuple[str, list[float]]:
        return "normal", [0.0, self.sd]


@dataclass(frozen=True)
class LogNormal(Prior):
    """The prior of a positive number whose logarithm is normal.

    Parameters
    ----------
    mean, sd : float
        Of the logarithm.

    Examples
    --------
    >>> round(ps.priors.LogNormal(np.log(30), 1).quantile(0.5))
    30
    """

    mean: float
    sd: float
    positive_fields = ("sd",)

    def log_density(self, x: Any) -> Any:
        z = (np.log(x) - self.mean) / self.sd
        return -0.5 * z**2 - np.log(x * self.sd) - _LOG_ROOT_2PI

    def cdf(self, x: Any) -> Any:
        return special.ndtr((np.log(x) - self.mean) / self.sd)

    def quantile(self, p: Any) -> Any:
        return np.exp(self.mean + self.sd * special.ndtri(p))

    def stan_form(self) -> tuple[str, list[float]]:
        return "lognormal", [self.mean, self.sd]


class _PowerGamma(Prior):
    """A prior under which x^power has a gamma distribution."""

    @abstractmethod
    def _gamma(self) -> tuple[float, float, float]:
        """Shape, rate and power."""

    def log_density(self, x: Any) -> Any:
        shape, rate, power = self._gamma()
        constant = shape * math.log(rate) - math.lgamma(shape) + math.log(abs(power))
        return constant + (shape * power - 1) * np.log(x) - rate * np.power(x, power)

    def cdf(self, x: Any) -> Any:
        shape, rate, power = self._gamma()
        tail = special.gammainc if power > 0 else special.gammaincc
        return tail(shape, rate * np.power(x, power))

    def quantile(self, p: Any) -> Any:
        shape, rate, power = self._gamma()
        inverse = special.gammaincinv if power > 0 else special.gammainccinv
        with np.errstate(divide="ignore"):
            return np.power(inverse(shape, p) / rate, 1 / power)

    def stan_form(self) -> tuple[str, list[float]]:
        return "power_gamma", list(self._gamma())


@dataclass(frozen=True)
class Gamma(_PowerGamma):
    """A gamma prior, with mean shape / rate.

    Parameters
    ----------
    shape, rate : float
        The density is proportional to x^(shape - 1) exp(-rate x).

    Examples
    --------
    >>> round(ps.priors.Gamma(2, 0.1).quantile(0.5))
    17
    """

    shape: float
    rate: float
    positive_fields = ("shape", "rate")
    light_tailed = True

    def _gamma(self) -> tuple[float, float, float]:
        return self.shape, self.rate, 1.0


@dataclass(frozen=True)
class Exponential(_PowerGamma):
    """An exponential prior.

    Parameters
    ----------
    rate : float
        One over the mean.

    Examples
    --------
    >>> round(ps.priors.Exponential(0.1).quantile(0.95))
    30
    """

    rate: float
    positive_fields = ("rate",)
    light_tailed = True

    def _gamma(self) -> tuple[float, float, float]:
        return 1.0, self.rate, 1.0


@dataclass(frozen=True)
class MaternRange(Exponential):
    """The prior of a GLG range given the smoothness k: range sqrt(2 k) is Exponential(rate).

    Parameters
    ----------
    rate : float
        Per unit of distance.

    Examples
    --------
    >>> sites, priors = ps.datasets.load("tehran_co"), {"range": ps.priors.MaternRange(1 / 5000)}
    >>> model = ps.GLG("co ~ 1", sites, coords=("easting", "northing"), priors=priors)
    """


@dataclass(frozen=True)
class GammaPrecision(_PowerGamma):
    """The prior of an sd whose precision, 1 / sd^2, is Gamma(shape, rate).

    Parameters
    ----------
    shape, rate : float
        Of the precision, whose mean is shape / rate.

    Examples
    --------
    >>> print(f"{ps.priors.GammaPrecision(1, 0.01).quantile(0.5):.2f}")
    0.12
    """

    shape: float
    rate: float
    positive_fields = ("shape", "rate")

    def _gamma(self) -> tuple[float, float, float]:
        return self.shape, self.rate, -2.0


@dataclass(frozen=True)
class PC(_PowerGamma):
    """Penalised-complexity prior of an sd: exponential, with P(sd > u) = alpha.

    Parameters
    ----------
    u : float
        A value that the sd is unlikely to exceed.
    alpha : float
        The chance that it does.

    Examples
    --------
    >>> round(ps.priors.PC(50, 0.01).quantile(0.99))
    50
    """

    u: float
    alpha: float
    positive_fields = ("u",)
    probability_fields = ("alpha",)
    light_tailed = True

    def _gamma(self) -> tuple[float, float, float]:
        return 1.0, -math.log(self.alpha) / self.u, 1.0


@dataclass(frozen=True)
class Tapered(Prior):
    """A prior of an sd with P(sd > x) = exp(-x / reach) / (1 + x / scale).

    It favours values below `scale`, yet lets the data choose any up to about `reach`.

    Parameters
    ----------
    scale, reach : float
        In the units of the sd. With a far longer reach, the scale is the median.

    Examples
    --------
    >>> round(ps.priors.Tapered(5, 1000).quantile(0.5))
    5
    """

    scale: float
    reach: float
    positive_fields = ("scale", "reach")

    def _cumulative_hazard(self, x: Any) -> Any:
        return x / self.reach + np.log1p(x / self.scale)

    def _hazard(self, x: Any) -> Any:
        return 1 / self.reach + 1 / (self.scale + x)

    def log_density(self, x: Any) -> Any:
        return np.log(self._hazard(x)) - self._cumulative_hazard(x)

    def cdf(self, x: Any) -> Any:
        return -np.expm1(-self._cumulative_hazard(x))

    def quantile(self, p: Any) -> Any:
        wanted, ratio = -np.log1p(-p), self.scale / self.reach
        x = self.reach * special.wrightomega(wanted + ratio + math.log(ratio)) - self.scale
        # A Newton step restores the digits that the subtraction loses near zero.
        return x - (self._cumulative_hazard(x) - wanted) / self._hazard(x)

    def stan_form(self) -> tuple[str, list[float]]:
        return "tapered", [self.scale, self.reach]


@dataclass(frozen=True)
class PCRange(_PowerGamma):
    """Penalised-complexity prior of a range in two dimensions, with P(range < r) = alpha.

    Parameters
    ----------
    r : float
        A distance that the range is likely to exceed.
    alpha : float
        The chance that it does not.

    Examples
    --------
    >>> round(ps.priors.PCRange(10, 0.05).quantile(0.05))
    10
    """

    r: float
    alpha: float
    positive_fields = ("r",)
    probability_fields = ("alpha",)

    def _gamma(self) -> tuple[float, float, float]:
        return 1.0, -math.log(self.alpha) * self.r, -1.0


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior on (0, 1), with mean a / (a + b).

    Parameters
    ----------
    a, b : float
        The density is proportional to x^(a - 1) (1 - x)^(b - 1).

    Examples
    --------
    >>> print(f"{ps.priors.Beta(2, 2).cdf(0.5):.2f}")
    0.50
    """

    a: float
    b: float
    positive_fields = ("a", "b")
    support = (0.0, 1.0)

    def log_density(self, x: Any) -> Any:
        kernel = special.xlogy(self.a - 1, x) + special.xlog1py(self.b - 1, -x)
        return kernel - special.betaln(self.a, self.b)

    def cdf(self, x: Any) -> Any:
        return special.betainc(self.a, self.b, x)

    def quantile(self, p: Any) -> Any:
        return special.betaincinv(self.a, self.b, p)

    def stan_form(self) -> tuple[str, list[float]]:
        return "beta", [self.a, self.b]


@dataclass(frozen=True)
class Uniform(Prior):
    """A flat prior on an interval.

    Parameters
    ----------
    lower, upper : float
        Its ends, which are finite.

    Examples
    --------
    >>> ps.priors.Uniform(0, 8).quantile(0.25)
    2.0
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise InputError(f"{self}: lower must be below upper.")

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def log_density(self, x: Any) -> Any:
        return np.full(np.shape(x), -math.log(self.upper - self.lower))

    def cdf(self, x: Any) -> Any:
        return (x - self.lower) / (self.upper - self.lower)

    def quantile(self, p: Any) -> Any:
        return self.lower + p * (self.upper - self.lower)

    def stan_form(self) -> tuple[str, list[float]]:
        return "uniform", []


@dataclass(frozen=True)
class GIG(Prior):
    """Generalised inverse Gaussian: proportional to x^(p-1) exp(-(a^2/x + b^2 x) / 2).

    Parameters
    ----------
    p : float
        Any number.
    a, b : float
        Positive. With p = 0 the median is a / b.

    Examples
    --------
    >>> round(ps.priors.GIG(0, 6, 2).quantile(0.5))
    3
    """

    p: float
    a: float
    b: float
    positive_fields = ("a", "b")

    def log_density(self, x: Any) -> Any:
        product = self.a * self.b
        log_bessel = math.log(special.kve(self.p, product)) - product
        constant = self.p * math.log(self.b / self.a) - math.log(2) - log_bessel
        return constant + (self.p - 1) * np.log(x) - (self.a**2 / x + self.b**2 * x) / 2

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """The distribution function on a fine grid of log x."""
        reach = math.acosh(1 + (40 + 10 * abs(self.p)) / (self.a * self.b))
        grid = math.log(self.a / self.b) + np.linspace(-reach, reach, 8001)
        density = np.exp(self.log_density(np.exp(grid)) + grid)
        mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        return grid, mass / mass[-1]

    def cdf(self, x: Any) -> Any:
        return np.interp(np.log(x), *self._table)

    def quantile(self, p: Any) -> Any:
        return np.exp(np.interp(p, *self._table[::-1]))

    def stan_form(self) -> tuple[str, list[float]]:
        return "gig", [self.p, self.a, self.b]


@dataclass(frozen=True)
class PCCorrelation(Prior):
    """Penalised-complexity prior of a correlation, about 0, with P(|rho| > u) = alpha.

    Parameters
    ----------
    u : float
        A size of correlation, between 0 and 1.
    alpha : float
        The chance of a larger one, of either sign.

    Examples
    --------
    >>> print(f"{ps.priors.PCCorrelation(0.8, 0.1).quantile(0.95):.2f}")
    0.80
    """

    u: float
    alpha: float
    probability_fields = ("u", "alpha")
    support = (-1.0, 1.0)

    @property
    def _rate(self) -> float:
        return -math.log(self.alpha) / math.sqrt(-math.log1p(-(self.u**2)))

    def log_density(self, x: Any) -> Any:
        square = np.maximum(np.square(x), 1e-200)
        log_rest = np.log1p(-square)
        log_slope = 0.5 * np.log(square / -log_rest) - log_rest
        return math.log(self._rate / 2) - self._rate * np.sqrt(-log_rest) + log_slope

    def rounding(self, x: Any) -> Any:
        distance = np.sqrt(-np.log1p(-np.square(x)))
        return self._rate * (distance - np.hypot(distance, 0.3))

    def cdf(self, x: Any) -> Any:
        return 0.5 - 0.5 * np.sign(x) * np.expm1(-self._rate * np.sqrt(-np.log1p(-np.square(x))))

    def quantile(self, p: Any) -> Any:
        distance = -np.log1p(-np.abs(2 * p - 1)) / self._rate
        return np.sign(p - 0.5) * np.sqrt(-np.expm1(-(distance**2)))

    def stan_form(self) -> tuple[str, list[float]]:
        return "pc_correlation", [self._rate]


@dataclass(frozen=True)
class PCMixing(Prior):
    """Penalised-complexity prior of the BYM2 mixing weight, with P(phi < u) = alpha.

    The distance from phi = 0 is d(phi)^2 = sum_k phi g_k - log(1 + phi g_k), where 1 + g_k are the
    non-zero eigenvalues of the structured part's covariance. It is exponential on [0, d(1)].

    Parameters
    ----------
    u : float
        A share of the variance that is spatial, between 0 and 1.
    alpha : float
        The chance of a smaller share.

    Examples
    --------
    >>> graph = ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    >>> model = ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), family="poisson",
    ...                 terms=[ps.BYM2("county", graph)],
    ...                 priors={"bym2_county_phi": ps.priors.PCMixing(0.5, 2 / 3)})
    """

    u: float
    alpha: float
    _spectrum: Any = field(default=None, repr=False, compare=False)
    probability_fields = ("u", "alpha")
    support = (0.0, 1.0)

    def on_spectrum(self, eigenvalues: Array, counts: Array) -> "PCMixing":
        return replace(self, _spectrum=(eigenvalues - 1, counts))

    def _distance(self, phi: Any) -> tuple[Any, Any]:
        """d(phi) and its slope."""
        if self._spectrum is None:
            raise InputError("PCMixing is a prior for the phi of a BYM2 term only.")
        excess, counts = self._spectrum
        phi = np.maximum(phi, 1e-8)
        if np.ndim(phi) == 1 and len(phi) > (most := max(_VALUES_AT_ONCE // len(excess), 1)):
            parts = [self._distance(phi[i : i + most]) for i in range(0, len(phi), most)]
            return np.hstack([x for x, _ in parts]), np.hstack([x for _, x in parts])
        scaled = np.multiply.outer(phi, excess)
        distance = np.sqrt((scaled - np.log1p(scaled)) @ counts)
        scaled += 1
        return distance, np.reciprocal(scaled) @ (excess**2 * counts) * phi / (2 * distance)

    @cached_property
    def _end(self) -> float:
        return self._distance(1.0)[0]

    def _share(self, distance: Any, rate: float) -> Any:
        end = self._end
        return distance / end * special.exprel(-rate * distance) / special.exprel(-rate * end)

    @cached_property
    def _rate(self) -> float:
        at_u, end = self._distance(self.u)[0], self._end
        bracket = (-600 / end, 600 / at_u)
        return optimize.brentq(lambda rate: self._share(at_u, rate) - self.alpha, *bracket)

    @cached_property
    def _log_total(self) -> float:
        return math.log(self._end * special.exprel(-self._rate * self._end))

    def log_density(self, x: Any) -> Any:
        distance, slope = self._distance(x)
        return np.log(slope) - self._rate * distance - self._log_total

    def cdf(self, x: Any) -> Any:
        return self._share(self._distance(x)[0], self._rate)

    @cached_property
    def _quantiles(self) -> tuple[Array, Array]:
        grid = special.expit(np.linspace(-14, 14, 1001))
        return self.cdf(grid), grid

    def quantile(self, p: Any) -> Any:
        return np.interp(p, *self._quantiles)

    def stan_form(self) -> tuple[str, list[float]]:
        return "pc_mixing", [self._rate, *np.column_stack(self._spectrum).ravel()]


@dataclass(frozen=True)
class Fixed(Prior):
    """The parameter is known, and is not estimated.

    Parameters
    ----------
    value : float
        What it is held at.

    Examples
    --------
    >>> priors = {"sigma": ps.priors.Fixed(120)}
    >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year", priors=priors)
    >>> list(model.fit("laplace").summary().index)
    ['level_sd']
    """

    value: float

    @property
    def support(self) -> tuple[float, float]:
        return self.value, self.value

    def log_density(self, x: Any) -> Any:
        return np.zeros(np.shape(x))

    def cdf(self, x: Any) -> Any:
        return np.greater_equal(x, self.value).astype(float)

    def quantile(self, p: Any) -> Any:
        return np.full(np.shape(p), self.value)

    def stan_form(self) -> tuple[str, list[float]]:
        return "fixed", [self.value]


@dataclass(frozen=True)
class LKJ(Prior):
    """The prior of a correlation matrix R, with density proportional to det(R)^(eta - 1).

    Parameters
    ----------
    eta : float
        At 1 all matrices are equally likely, and a larger value favours weak correlations.

    Examples
    --------
    >>> print(ps.priors.LKJ(2))
    LKJ(eta=2)
    """

    eta: float
    _spare: int = field(default=0, repr=False, compare=False)
    positive_fields = ("eta",)

    def with_spare(self, levels: int) -> "LKJ":
        """For a partial correlation that leaves so many other levels out of its condition."""
        return replace(self, _spare=levels)

    @property
    def _beta(self) -> Beta:
        return Beta(self.eta + self._spare / 2, self.eta + self._spare / 2)

    @property
    def support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def log_density(self, x: Any) -> Any:
        return self._beta.log_density((1 + x) / 2) - math.log(2)

    def cdf(self, x: Any) -> Any:
        return self._beta.cdf((1 + x) / 2)

    def quantile(self, p: Any) -> Any:
        return 2 * self._beta.quantile(p) - 1

    def stan_form(self) -> tuple[str, list[float]]:
        return "lkj", [self._beta.a]


@dataclass(frozen=True)
class Same(Prior):
    """This parameter is another one, as when two fields share a range. For `STAR` and `DLM`.

    Parameters
    ----------
    name : str
        The other parameter, under which both are reported.

    Examples
    --------
    >>> print(ps.priors.Same("spde_range"))
    Same('spde_range')
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"Same takes the name of a parameter, not {self.name!r}.")

    def __str__(self) -> str:
        return f"Same({self.name!r})"

    def _undefined(self, *arguments: Any, **named: Any) -> Any:
        raise InputError(f"{self} has no distribution of its own.")

    log_density = cdf = quantile = stan_form = _undefined
