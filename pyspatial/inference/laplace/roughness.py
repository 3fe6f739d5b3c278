"""Whether a field on a mesh passes real variation off as noise.

If it does, the residuals of near sites agree more than the model expects. So their sums over small
patches vary too much, beside the residuals of single sites.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.terms.base import BoundTerm
from pyspatial.components.terms.spde import MeshField
from pyspatial.core.result import Problem, Result
from pyspatial.geometry.coordinates import to_sphere
from pyspatial.geometry.neighbours import patches
from pyspatial.inference.laplace.stored import stored_points
from pyspatial.inference.laplace.system import System
from pyspatial.inference.laplace.validation import Sites

# At this ratio of variances, the sd of a patch's mean is 14% too small. The ratio must also lie so
# many standard errors above 1.
RATIO_LIMIT, _STANDARD_ERRORS = 1.3, 4.0
_PATCH, _FEWEST_PATCHES = 4, 50  # sites at most in each; and with fewer patches nothing can be told
_PROBED_SUMS = 4000  # random signs for so many sums give their expected square to about 1%


def _fields(terms: Sequence[BoundTerm]) -> Iterator[tuple[MeshField, list[str]]]:
    """Each field, with the columns, such as a time, at whose values it takes other forms."""
    for term in terms:
        placing = [x for leaf in term.leaves for x in leaf.reads if x in term.data.columns]
        is_coefficient = len(term.leaves) == 1 and term is not term.leaves[0]
        for leaf in term.leaves:
            if isinstance(leaf, MeshField) and not is_coefficient:
                yield leaf, [x for x in placing if x not in (leaf.term.x, leaf.term.y)]


def _sites_and_patches(field: MeshField, others: list[str], rows: Array) -> tuple[Array, Array]:
    """The numbers of each row's site and patch. No patch spans two forms of the field."""
    places = (to_sphere(field.sites) if field.lonlat else field.sites)[rows]
    forms = np.zeros(len(rows))
    if others:
        forms = field.data.groupby(others, observed=True).ngroup().to_numpy()[rows]
    order = np.lexsort([*places.T, forms])
    is_first = np.append(True, np.diff(np.column_stack([places, forms])[order], axis=0).any(axis=1))
    site, first = (np.cumsum(is_first) - 1)[np.argsort(order)], order[is_first]
    return site, patches(places[first], forms[first], _PATCH)[site]


def _excesses(system: System, result: Result, span: Array, groupings: Sequence[Array]) -> Array:
    """For each grouping of some rows, the squared sums of their scores, over what is expected."""
    k, rng = result.internal["weights"].argmax(), np.random.default_rng(0)
    theta, sites = stored_points(result, system.model)[k], Sites(*result.internal["sites"][k])
    system = system.at(theta)
    covariance, found = system.covariance(system.precision.at(theta), sites.curvature), []
    for groups in groupings:
        count = groups.max() + 1
        signs = np.zeros((len(sites.slope), _PROBED_SUMS // count + 1))
        signs[span] = rng.choice([-1.0, 1.0], (count, signs.shape[1]))[groups]
        pulls = system.model.predictor.transposed(sites.curvature[:, None] * signs)
        explained = np.sum(pulls * covariance.solve(pulls)) / signs.shape[1]
        squares = np.sum(np.bincount(groups, sites.slope[span]) ** 2)
        found.append(squares / (sites.curvature[span].sum() - explained))
    return np.array(found)


def _problem(field: MeshField, ratio: float) -> Problem:
    what = (
        f"The residuals of neighbouring sites agree: their sums vary {ratio:.1f} times as much as "
        f"they should. {field.name} passes real variation off as noise, so its predictions suffer."
    )
    remedy = (
        f"Use Matern({field.term.x!r}, {field.term.y!r}), which is rougher and has no mesh, or "
        f"shorten the mesh's edges, now {field.mesh.edge_length:.2g}."
    )
    return Problem(what, remedy)


@np.errstate(all="ignore")
def check_roughness(result: Result, system: System) -> None:
    """A point process has no residuals of its rows, so it is left out."""
    observations = system.model.observations
    predictors = [*dict.fromkeys(x.predictor for x in observations)]
    of_row = np.hstack(
        [np.full(len(x.owners), predictors.index(x.predictor)) for x in observations]
    )
    for k, predictor in enumerate(predictors if "sites" in result.internal else ()):
        rows, span = [x.rows for x in observations if x.predictor is predictor], of_row == k
        if any(isinstance(x, pd.DataFrame) for x in rows) or span.sum() < _PATCH * _FEWEST_PATCHES:
            continue
        for field, others in _fields(predictor.terms):
            site, patch = _sites_and_patches(field, others, np.hstack(rows))
            if (count := patch.max() + 1) < _FEWEST_PATCHES:
                continue
            of_sites, of_patches = _excesses(system, result, span, (site, patch))
            ratio = float(of_patches / of_sites)
            result.diagnostics["roughness"] = max(ratio, result.diagnostics.get("roughness", 0))
            if ratio > max(RATIO_LIMIT, 1 + _STANDARD_ERRORS * np.sqrt(2 / count)):
                result.problems.append(_problem(field, ratio))
                return
