"""The families by name."""

from pyspatial.components.families.base import Family
from pyspatial.components.families.beta_binomial import BetaBinomial
from pyspatial.components.families.counts import Binomial, NegativeBinomial, Poisson
from pyspatial.components.families.ordinal import Ordinal
from pyspatial.components.families.positive import Beta, Gamma, Lognormal, Weibull
from pyspatial.components.families.real import Gaussian, StudentT, Volatility
from pyspatial.components.families.tweedie import Tweedie
from pyspatial.components.families.zeros import hurdle, zero_inflated
from pyspatial.errors import require_choice

_ALL: list[type[Family]] = [Gaussian, StudentT, Poisson, Binomial, NegativeBinomial, Beta, Gamma]
_ALL += [Weibull, Lognormal, Tweedie, BetaBinomial, Ordinal, Volatility]
_ALL += [zero_inflated(base) for base in (Poisson, NegativeBinomial, Binomial)]
_ALL += [hurdle(base) for base in (Poisson, NegativeBinomial, Gamma, Lognormal)]
FAMILIES: dict[str, type[Family]] = {family.name: family for family in _ALL}
# As R's packages and statsmodels write them, in lower case.
_OTHER_SPELLINGS = {
    "gaussian": "normal",
    "student_t": "t student scat",
    "binomial": "bernoulli binary logistic",
    "negative_binomial": "nbinomial nbinom nbinom2 negbin negbinomial nb negative.binomial",
    "beta": "betar beta_family",
    "weibull": "weibullsurv",
    "lognormal": "log_normal lognormalsurv",
    "tweedie": "tw",
    "beta_binomial": "betabinomial",
    "ordinal": "cumulative pom ocat",
    "volatility": "stochvol",
    "zero_inflated_poisson": "zip zeroinflatedpoisson1",
    "zero_inflated_negative_binomial": "zinb zero_inflated_negbinomial zeroinflatednbinomial1",
    "zero_inflated_binomial": "zeroinflatedbinomial1",
    "hurdle_poisson": "zap zeroinflatedpoisson0 delta_truncated_poisson",
    "hurdle_negative_binomial": "hurdle_negbinomial zeroinflatednbinomial0",
    "hurdle_gamma": "delta_gamma zigamma",
    "hurdle_lognormal": "delta_lognormal",
}


def make_family(name: str, link: str | None = None) -> Family:
    synonyms = {x: ours for ours, others in _OTHER_SPELLINGS.items() for x in others.split()}
    require_choice("family", name, FAMILIES, synonyms)
    return FAMILIES[name](link)
