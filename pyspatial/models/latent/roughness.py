"""Whether a field passes real variation off as noise, judged by the residuals of nearest sites.

Under the model those are uncorrelated, or a little opposed. They agree where the truth varies on a
finer scale than the field can, because of its mesh or its smoothness.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.components.terms.base import BoundTerm
from pyspatial.components.terms.fields import Field
from pyspatial.core.latent import Observations
from pyspatial.core.result import Problem, Result
from pyspatial.geometry.coordinates import to_sphere
from pyspatial.inference.laplace.validation import Sites

# At this correlation, about a tenth of what is called noise is field. It must also be so many
# standard errors above zero.
CORRELATION_LIMIT, _STANDARD_ERRORS = 0.1, 4.0
_LARGEST_SCORE, _FEWEST_PAIRS, _MOST_PAIRS = 3.0, 20, 50_000


def _scores(sites: Sites) -> Array:
    """Standardised leave-one-out residuals; 0 where the likelihood is flat or bends upward."""
    variances = np.where(sites.curvature > 0, sites.curvature * sites.left, np.inf)
    return np.clip(sites.slope / np.sqrt(variances), -_LARGEST_SCORE, _LARGEST_SCORE)


def _nearest_pairs(places: Array, groups: Array, scores: Array) -> tuple[Array, Array, Array]:
    """Scores of nearest sites in one group, and their distances. A site's rows are pooled."""
    apart = 4 * np.ptp(places) + 1.0
    by_site = pd.Series(scores).groupby([groups * apart, *places.T], sort=True)
    pooled = (by_site.sum() / np.sqrt(by_site.size())).reset_index().to_numpy(float)
    sites, scores = pooled[:, :-1], pooled[:, -1]
    asked = np.arange(0, len(sites), len(sites) // _MOST_PAIRS + 1)
    gaps, others = KDTree(sites, balanced_tree=False).query(sites[asked], [2])
    pairs = np.sort(np.column_stack([asked, others]), axis=1)[gaps[:, 0] < apart / 2]
    first, second = np.unique(pairs, axis=0).T
    return scores[first], scores[second], np.linalg.norm(sites[first] - sites[second], axis=1)


def _fields(terms: Sequence[BoundTerm]) -> Iterator[tuple[Field, list[str]]]:
    """Each field, with the columns, such as a time, at whose values it takes other forms."""
    for term in terms:
        placing = [x for leaf in term.leaves for x in leaf.reads if x in term.data.columns]
        is_varied = len(term.leaves) == 1 and term is not term.leaves[0]
        for leaf in term.leaves:
            if isinstance(leaf, Field) and not is_varied:
                yield leaf, [x for x in placing if x not in (leaf.term.x, leaf.term.y)]


def _correlation(field: Field, others: list[str], rows: Array, scores: Array) -> tuple[float, ...]:
    """That of nearest sites, the number of pairs, and their median distance."""
    places = (to_sphere(field.sites) if field.lonlat else field.sites)[rows]
    groups = np.zeros(len(rows))
    if others:
        groups = field.data.groupby(others, observed=True).ngroup().to_numpy()[rows]
    first, second, gaps = _nearest_pairs(
        places - places.min(axis=0), groups, scores - scores.mean()
    )
    if len(gaps) < _FEWEST_PAIRS:
        return 0.0, 0.0, 0.0
    square = (first @ first + second @ second) / 2 + 1e-300
    return float(first @ second / square), len(gaps), float(np.median(gaps))


def check_roughness(result: Result, observations: Sequence[Observations]) -> None:
    """A point process has no residuals of its rows, so it is left out."""
    if "sites" not in result.internal:
        return
    scores = _scores(Sites(*result.internal["sites"][result.internal["weights"].argmax()]))
    ends = np.cumsum([len(each.owners) for each in observations])
    at_points = [x.predictor for x in observations if isinstance(x.rows, pd.DataFrame)]
    for each, own in zip(observations, np.split(scores, ends[:-1]), strict=True):
        if each.predictor in at_points or len(own) < _FEWEST_PAIRS:
            continue
        for field, others in _fields(each.predictor.terms):
            found, pairs, gap = _correlation(field, others, np.asarray(each.rows), own)
            if not pairs:
                continue
            before = result.diagnostics.get("residual_correlation", -1.0)
            result.diagnostics["residual_correlation"] = max(before, found)
            if found > max(CORRELATION_LIMIT, _STANDARD_ERRORS / np.sqrt(pairs)):
                what = (
                    f"The residuals of nearest sites, about {gap:.2g} apart, have a correlation of "
                    f"{found:.2f}: {field.name} passes real variation off as noise, and its "
                    "predictions and intervals suffer."
                )
                result.problems.append(Problem(what, field.for_finer_variation(gap)))
                break
