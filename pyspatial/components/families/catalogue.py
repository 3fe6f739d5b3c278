"""The families by name."""

from pyspatial.components.families.base import Family
from pyspatial.components.families.counts import Binomial, NegativeBinomial, Poisson
from pyspatial.components.families.positive import Beta, Gamma, Weibull
from pyspatial.components.families.real import Gaussian, StudentT
from pyspatial.errors import require_choice

_ALL = Gaussian, StudentT, Poisson, Binomial, NegativeBinomial, Beta, Gamma, Weibull
FAMILIES: dict[str, type[Family]] = {family.name: family for family in _ALL}
# As R's packages and statsmodels write them, in lower case.
_OTHER_SPELLINGS = {
    "gaussian": "normal",
    "student_t": "t student scat",
    "binomial": "bernoulli binary logistic",
    "negative_binomial": "nbinomial nbinom nbinom2 negbin negbinomial nb negative.binomial",
    "beta": "betar beta_family",
    "weibull": "weibullsurv",
}


def make_family(name: str, link: str | None = None) -> Family:
    synonyms = {x: ours for ours, others in _OTHER_SPELLINGS.items() for x in others.split()}
    require_choice("family", name, FAMILIES, synonyms)
    return FAMILIES[name](link)
