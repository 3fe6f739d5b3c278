"""The data of latent_gaussian.stan, from the description of a latent Gaussian model."""

from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import constraints
from pyspatial.core.latent import LatentModel
from pyspatial.errors import InputError
from pyspatial.inference.stan.fields import Fields
from pyspatial.inference.stan.following import following, shape_powers
from pyspatial.inference.stan.parts import (
    BASIS,
    DENSE_LIMIT,
    INDEPENDENT,
    Guide,
    Part,
    guided_parts,
)
from pyspatial.inference.stan.ragged import ragged_data
from pyspatial.inference.stan.responses import response_data

MOST_LATENT_VALUES = 50_000


def require_size(model: LatentModel) -> None:
    if model.size > MOST_LATENT_VALUES:
        raise InputError(
            f"This model has {model.size:,} latent values, and the limit for HMC is "
            f'{MOST_LATENT_VALUES:,}. Use method="laplace".'
        )


def _parts(model: LatentModel, guide: Guide, parts: list[Part], shares: Array) -> dict[str, Any]:
    ends = np.cumsum([0, *(part.size for part in parts)])
    weights = np.append(model.precision.at(guide.theta).weights, 1.0)
    diagonal, weighting = np.zeros((ends[-1], len(weights))), np.zeros((len(parts), ends[-1]))
    dense, links, groups = [np.zeros(0)], [], []
    for j, (part, own) in enumerate(zip(parts, map(slice, ends, ends[1:]), strict=True)):
        diagonal[own, part.pieces] = part.diagonals()
        prior = diagonal[own] @ weights
        informed = part.precision / (part.precision + prior) + 1e-9
        weighting[j, own] = prior * informed / informed.sum()
        no_links = sparse.csr_array((part.size, model.size + model.dense_size))
        links.append(part.coupling if part.kind == INDEPENDENT else no_links)
        if part.kind != INDEPENDENT:
            dense.append(part.coupling.ravel("F"))
        if part.kind == BASIS:
            dense.append(part.basis.ravel("F"))
        else:
            groups += [group + own.start for group in part.block.groups]
    link = sparse.vstack(links, format="csr")
    staged = [part.stages for part in parts if part.stages]
    places = np.concatenate([np.zeros(0, int), *(x.places + 1 for x in staged)])
    return {
        "part_stages": [len(part.stages.matrices) if part.stages else 0 for part in parts],
        "n_staged": len(places),
        "staged_place": places,
        "n_parts": len(parts),
        "part_kind": [part.kind for part in parts],
        "part_size": [part.size for part in parts],
        "part_first": [part.span.start + 1 for part in parts],
        "part_span": [part.block.size for part in parts],
        "n_raw": ends[-1],
        "n_basis_raw": sum(part.size for part in parts if part.kind == BASIS),
        "prior_diagonal": diagonal,
        "data_precision": np.concatenate([part.precision for part in parts]),
        "data_pull": np.concatenate([part.pull for part in parts]),
        "prior_weighting": weighting,
        "variance_shares": shares,
        "n_dense": sum(map(len, dense)),
        "dense": np.concatenate(dense),
        "n_links": link.nnz + 1,
        "link_ends": link.indptr + 1,
        "link_index": np.append(1, link.indices + 1),
        "link_value": np.append(0, link.data),
        "n_sums": len(groups),
        "sums": constraints(groups, ends[-1]),
    }


def latent_data(
    model: LatentModel, guide: Guide, dense_limit: int = DENSE_LIMIT, fields: Fields | None = None
) -> dict[str, Any]:
    """All but the data of the scalar parameters, which `Parameters.stan_data` gives."""
    plain = model.at(guide.theta).with_precision(model.precision.frozen(guide.theta))
    guided, shares = guided_parts(plain, guide, dense_limit)
    parts = _parts(model, guide, guided, shares) | shape_powers(model, guide.theta, guided)
    drift, shears = following(model, guide, guided)
    parts |= (fields or Fields(model, guide.theta[None])).stan_data()
    centre = np.zeros(model.size + model.dense_size) if guide.latent is None else guide.latent
    responses, order = response_data(model, guide.theta, centre)
    fixed, *slopes = (each.scaled(model.units).rows(order) for each in model.by_scale)
    prior = model.precision.stan_data(guide.theta)
    stages = [
        matrix
        for part in guided
        if part.stages
        for matrix in (*shears.get(part.span.start, ()), *part.stages.matrices)
    ]
    matrices = ragged_data(
        [fixed.sparse, *prior.pop("matrices"), *(x.sparse for x in slopes), *stages]
    )
    predictor = {
        "n_x": model.size,
        "n_z": model.dense_size,
        "base": fixed.offset,
        "X": fixed.dense,
        "n_scales": len(slopes),
        "scale_of": np.array(model.scales, int) + 1,
        "scaled_base": np.reshape([each.offset for each in slopes], (len(slopes), len(order))),
    }
    return responses | predictor | prior | matrices | parts | drift | {"n_stages": len(stages)}
