"""Exact posteriors, written from the models' definitions in docs/.

Nothing here imports pyspatial. Terms and priors are read by their class names and their numbers.
"""

from dataclasses import replace

import shapely

from scripts.benchmarks.promise.exact.copula import Copula
from scripts.benchmarks.promise.exact.explicit import Explicit
from scripts.benchmarks.promise.exact.gaussian import Gaussian
from scripts.benchmarks.promise.exact.grouped import Grouped
from scripts.benchmarks.promise.exact.linked import Linked
from scripts.benchmarks.promise.exact.responses import Points, Rows
from scripts.benchmarks.promise.exact.sampler import integrate
from scripts.benchmarks.promise.exact.sloped import Sloped
from scripts.benchmarks.promise.exact.tempered import Tempered
from scripts.benchmarks.promise.exact.walk import Walk


def _of_response(pair, priors):
    if pair.points is not None:
        nodes, triangles = pair.terms[0].mesh.nodes, pair.terms[0].mesh.triangles
        within = shapely.contains_xy(pair.region, nodes[triangles].mean(axis=1))
        return Tempered(pair, priors, Points(nodes, triangles, within, pair.points.to_numpy()))
    if type(pair.terms[0]).__name__ == "IID":
        return Linked(pair, priors)
    if pair.family == "student_t":
        return Walk(pair, priors)
    all_seen = replace(pair, data=pair.data.assign(y=0.0))
    return Tempered(all_seen, priors, Rows(pair.family, pair.data))


def target_of(pair, priors):
    """The likelihood of the parameters, with everything else integrated out."""
    if hasattr(pair, "second"):
        return _of_response(pair, priors)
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
