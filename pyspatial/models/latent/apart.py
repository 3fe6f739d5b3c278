"""Linear predictors that share nothing have independent posteriors, and are fitted apart.

Integrating over a few parameters twice is far quicker, and more exact, than over all at once.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.components.terms.shared import Borrowed
from pyspatial.core.latent import LatentModel, Observations, Predictor
from pyspatial.core.result import Result
from pyspatial.inference.laplace.stored import stored_points

_SUMMED = ("evaluations", "audit_points", "integrated_sds")  # other diagnostics take their worst


class Piece(NamedTuple):
    """A model of its own, and the places of its coefficients and rows in the whole."""

    model: LatentModel
    coefficients: Array
    rows: Array


def _names(
    predictor: Predictor, observations: Sequence[Observations], parameters: Parameters
) -> set[str]:
    """Of the parameters and terms that it depends on."""
    names = {
        x for each in observations if each.predictor is predictor for x in each.likelihood.names
    }
    for term in predictor.terms:
        names |= {
            name for x in term.parameters for name in (x.name, parameters.same.get(x.name, x.name))
        }
        names.add(term.source.name if isinstance(term, Borrowed) and term.source else term.name)
    return names - set(parameters.fixed)


def pieces_of(
    predictors: Sequence[Predictor], observations: Sequence[Observations], parameters: Parameters
) -> list[Piece]:
    """None, if the model is all one."""
    names = [_names(each, observations, parameters) for each in predictors]
    count, labels = connected_components(np.array([[bool(a & b) for a in names] for b in names]))
    label_of = dict(zip(predictors, labels, strict=True))
    by_coefficient = np.repeat(labels, [len(each.coefficients.names) for each in predictors])
    by_row = np.repeat(
        [label_of[x.predictor] for x in observations], [len(x.owners) for x in observations]
    )
    if count == 1 or len(np.unique(by_row)) < count:
        return []
    pieces = []
    for k in range(count):
        own = set().union(*(x for x, label in zip(names, labels, strict=True) if label == k))
        model = LatentModel(
            [each for each in predictors if label_of[each] == k],
            [each for each in observations if label_of[each.predictor] == k],
            parameters.among(own | set(parameters.fixed)),
        )
        pieces.append(
            Piece(model, np.flatnonzero(by_coefficient == k), np.flatnonzero(by_row == k))
        )
    return pieces


def _side_by_side(arrays: Sequence[Array], places: Sequence[Array]) -> Array:
    return np.concatenate(arrays, axis=-1)[..., np.argsort(np.concatenate(places))]


def _merged(tables: Sequence[dict[str, Array]], pieces: Sequence[Piece]) -> dict[str, Array]:
    """Each has variables of its own, and some of the coefficients."""
    merged = {name: x for table in tables for name, x in table.items()}
    for name in [x for x in merged if x.rpartition(":")[2] == "coefficients"]:
        if all(name in table for table in tables):
            merged[name] = _side_by_side(
                [x[name] for x in tables], [x.coefficients for x in pieces]
            )
        else:
            del merged[name]
    return merged


def _paired(weights: Sequence[Array]) -> tuple[Array, list[Array]]:
    """A few joint points, each made of one from every design, that keep every design's weights."""
    orders = [np.random.default_rng(k).permutation(len(own)) for k, own in enumerate(weights)]
    totals = [np.cumsum(own[order]) / own.sum() for own, order in zip(weights, orders, strict=True)]
    ends = np.unique(np.concatenate([[0.0], *totals]).round(12))
    middles = (ends[1:] + ends[:-1]) / 2
    return np.diff(ends), [
        order[np.searchsorted(x, middles)] for x, order in zip(totals, orders, strict=True)
    ]


def _internal(
    results: Sequence[Result], pieces: Sequence[Piece], responses: int
) -> dict[str, Array]:
    if not all("sites" in result.internal for result in results):
        return {}
    weights, picks = _paired([result.internal["weights"] for result in results])
    by_point = ("point", "means", "sds", "sites")
    tables = [
        {
            name: x[own] if name.partition(":")[0] in by_point else x
            for name, x in result.internal.items()
        }
        for result, own in zip(results, picks, strict=True)
    ]
    internal = _merged(tables, pieces) | {"weights": weights}
    internal["sites"] = _side_by_side([x["sites"] for x in tables], [x.rows for x in pieces])
    for name in [x for x in internal if x.startswith("pointwise:")]:
        internal[name] = np.sum([np.pad(x[name], (0, responses - len(x[name]))) for x in tables], 0)
    if "log_evidence" in internal:
        internal["log_evidence"] = np.sum([x["log_evidence"] for x in tables])
    return internal


def _draws(result: Result, model: LatentModel, length: int) -> dict[str, Array]:
    """Each piece has its own points, so the parameters that they stand for are written out."""
    draws = dict(result.draws)
    if (points := draws.pop("_point", None)) is not None:
        values = model.parameters.values_of(stored_points(result, model)[points])
        draws |= {f"_drawn:{name}": x for name, x in values.items() if name not in model.own}
    return {name: x[:, :length] for name, x in draws.items()}


def merge(results: Sequence[Result], pieces: Sequence[Piece], whole: LatentModel) -> Result:
    responses, length = whole.owners.max() + 1, min(result.shape[1] for result in results)
    draws = _merged(
        [_draws(x, y.model, length) for x, y in zip(results, pieces, strict=True)], pieces
    )
    order = [*whole.slices, *whole.parameters.free_names]
    criteria = {
        x: sum(y.criteria[x] for y in results) for x in _common([y.criteria for y in results])
    }
    if "log_score" in criteria:
        criteria["log_score"] = -criteria["elpd_loo"] / responses
    diagnostics = {
        name: (sum if name in _SUMMED else max)(
            x.diagnostics[name] for x in results if name in x.diagnostics
        )
        for name in dict.fromkeys(name for result in results for name in result.diagnostics)
    }
    statistics = {
        name: reduce(
            np.add if name in ("lp", "energy") else np.maximum,
            (x.statistics[name][:, :length] for x in results),
        )
        for name in _common([result.statistics for result in results])
    }
    return Result(
        draws={name: draws[name] for name in order} | draws,
        marginals=_merged([result.marginals for result in results], pieces),
        statistics=statistics,
        internal=_internal(results, pieces, responses),
        criteria=criteria,
        diagnostics=diagnostics,
        problems=list(dict.fromkeys(x for result in results for x in result.problems)),
        attrs=results[0].attrs,
    )


def _common(tables: Sequence[dict[str, Any]]) -> list[str]:
    return [name for name in tables[0] if all(name in table for table in tables)]
