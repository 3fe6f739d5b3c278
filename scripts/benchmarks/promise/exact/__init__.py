"""Exact posteriors, written from the models' definitions in docs/.

Nothing here imports pyspatial. Terms and priors are read by their class names and their numbers.
"""

from scripts.benchmarks.promise.exact.copula import Copula
from scripts.benchmarks.promise.exact.explicit import Explicit
from scripts.benchmarks.promise.exact.gaussian import Gaussian
from scripts.benchmarks.promise.exact.grouped import Grouped
from scripts.benchmarks.promise.exact.sampler import integrate
from scripts.benchmarks.promise.exact.sloped import Sloped
from scripts.benchmarks.promise.exact.tempered import Tempered


def target_of(pair, priors):
    """The likelihood of the parameters, with everything else integrated out."""
    if pair.kind == "CopulaRegression":
        return Copula(pair, priors)
    if pair.family == "gaussian":
        return Gaussian(pair, priors)
    if not pair.terms:
        return Explicit(pair, priors)
    if [type(term).__name__ for term in pair.terms] == ["IID"]:
        return Grouped(pair, priors)
    if len(pair.terms) == 1 and getattr(pair.terms[0], "column", None) == ("Intercept", "x"):
        return Sloped(pair, priors)
    return Tempered(pair, priors)


def posterior(pair, priors, seed=0, effort=1):
    return integrate(target_of(pair, priors), seed, effort)
