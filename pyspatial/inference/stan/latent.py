"""The data of latent_gaussian.stan, from the description of a latent Gaussian model."""

from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import constraints
from pyspatial.core.latent import LatentModel
from pyspatial.errors import InputError
from pyspatial.inference.stan.parts import (
    BASIS,
    DENSE_LIMIT,
    INDEPENDENT,
    Guide,
    Part,
    guided_parts,
)

MOST_LATENT_VALUES = 50_000
# The variance of what a response says about its linear predictor goes as aux to this power.
_NOISE_POWERS = {"gaussian": 2, "negative_binomial": 0.5, "beta": -1, "gamma": -1, "weibull": -2}


def require_size(model: LatentModel) -> None:
    if model.size > MOST_LATENT_VALUES:
        raise InputError(
            f"This model has {model.size:,} latent values, and the limit for HMC is "
            f'{MOST_LATENT_VALUES:,}. Use method="laplace".'
        )


def _padded(matrix: Any) -> tuple[int, Array, Array]:
    """The width, indices and values that `padded_times` in functions/sparse.stan takes."""
    matrix = sparse.csr_array(matrix)
    lengths = np.diff(matrix.indptr)
    filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
    index, value = np.ones(filled.shape, int), np.zeros(filled.shape)
    index[filled], value[filled] = matrix.indices + 1, matrix.data
    return filled.shape[1], index.ravel(), value.ravel()


def _responses(model: LatentModel) -> dict[str, Any]:
    family, predictor = model.family, model.predictor
    return {
        "N": len(model.y),
        "y": model.y,
        "counts": family.stan_counts(model.y),
        "trials": model.trials,
        **family.stan_codes(),
        "has_aux": int(family.parameter is not None),
        "n_x": model.size,
        "n_z": model.dense_size,
        "base": predictor.offset,
        "X": predictor.dense,
    } | dict(zip(("A_width", "A_index", "A_value"), _padded(predictor.sparse), strict=True))


def _prior(model: LatentModel, theta: Array) -> dict[str, Any]:
    absent = 0, np.zeros(0, int), np.zeros(0)
    sides = [absent if x is None else _padded(x) for piece in model.pieces for x in piece[1:]]
    widths, indices, values = zip(*sides, strict=True)
    pieces = len(model.pieces)
    spectra: list[Any] = []
    for j, (factor, value) in enumerate(
        zip(model.log_det, model.table(theta)[pieces:], strict=True)
    ):
        own = factor.matrix.spectrum(DENSE_LIMIT, value / 1e4) if factor.matrix else ([0.0], [1.0])
        spectra.append(
            [np.full(len(own[0]), pieces + j + 1), own[0], factor.times * np.array(own[1])]
        )
    of, eigenvalues, counts = np.hstack(spectra)
    return model.table.stan_data() | {
        "n_pieces": pieces,
        "piece_rows": [piece.left.shape[0] for piece in model.pieces],
        "piece_width": np.reshape(widths, (pieces, 2)),
        "n_entries": sum(map(len, indices)),
        "entry_index": np.concatenate(indices),
        "entry_value": np.concatenate(values),
        "n_log_det": len(of),
        "log_det_of": of.astype(int),
        "log_det_value": eigenvalues,
        "log_det_count": counts,
    }


def _parts(model: LatentModel, guide: Guide, parts: list[Part], shares: Array) -> dict[str, Any]:
    ends = np.cumsum([0, *(part.size for part in parts)])
    diagonal, weighting = (
        np.zeros((ends[-1], len(model.pieces) + 1)),
        np.zeros((len(parts), ends[-1])),
    )
    weights = np.append(model.table(guide.theta)[: len(model.pieces)], 1.0)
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
    return {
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
        "aux_centre": float(model.aux(guide.theta)),
        "aux_power": _NOISE_POWERS.get(model.family.name, 0),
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


def latent_data(model: LatentModel, guide: Guide, dense_limit: int = DENSE_LIMIT) -> dict[str, Any]:
    """All but the data of the scalar parameters, which `Parameters.stan_data` gives."""
    parts = _parts(model, guide, *guided_parts(model, guide, dense_limit))
    return _responses(model) | _prior(model, guide.theta) | parts
