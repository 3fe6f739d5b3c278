"""How the factored parts of a latent vector follow the parameters, so that HMC can move those.

Each coefficient's own precision follows them anyway. Here its mean does too, and so, to first
order, do the coefficients' correlations. None of this changes the posterior.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.core.latent import LatentModel
from pyspatial.inference.stan.parts import Guide, Nearby, Part

_SHAPE_STEP = 0.2  # in a logarithm
_REACH = 5.0  # in posterior sds; beyond it nothing follows the parameters
_LINKS = 4  # for each coefficient, in a shear; they carry some 95% of its squares
_SHEARED_VALUES, _MOST_SHEARED = 3e7, 2500  # of the columns of a basis that are formed


def _parts_at(model: LatentModel, theta: Array, parts: list[Part]) -> list[Part]:
    moved = model.precision.frozen(theta)
    blocks = dict(zip(moved.starts, moved.blocks, strict=False))
    return [replace(x, block=blocks.get(x.span.start, x.block)) for x in parts]


def shape_powers(model: LatentModel, theta: Array, parts: list[Part]) -> dict[str, Any]:
    """How each coefficient's prior precision grows with the positive shape parameters."""
    precision, members = model.precision, model.parameters.members
    shapes = np.array([j for j in precision.shapes if members[j].lower == 0], int)
    weights = np.append(precision.at(theta).weights, 1.0)

    def log_precisions(j: int, step: float) -> Array:
        own = _parts_at(model, theta * np.exp(step * (np.arange(len(theta)) == j)), parts)
        return np.log(np.concatenate([x.diagonals() @ weights[x.pieces] for x in own]))

    rises = [log_precisions(j, _SHAPE_STEP) - log_precisions(j, -_SHAPE_STEP) for j in shapes]
    powers = np.reshape(rises, (len(shapes), sum(x.size for x in parts))).T / (2 * _SHAPE_STEP)
    return {
        "n_shapes": len(shapes),
        "shape_of": shapes + 1,
        "shape_centre": theta[shapes],
        "shape_powers": powers,
    }


def _precision(model: LatentModel, part: Part, nearby: Nearby, k: int) -> Any:
    """Of the part's entries given all else, at the k-th nearby parameters."""
    theta = model.parameters.theta(nearby.points[k])
    design = model.at(theta).predictor.sparse[:, part.span]
    prior = _parts_at(model, theta, [part])[0].prior(model.precision.at(theta).weights)
    return prior + design.T @ sparse.diags_array(nearby.curvatures[k]) @ design


def _shears(model: LatentModel, part: Part, nearby: Nearby) -> list[Any]:
    """For each score, the largest entries below the diagonal of the slope of B' precision B."""
    assert part.stages is not None
    size, count = part.size, nearby.points.shape[1]
    moved = [_precision(model, part, nearby, k) for k in range(1, 2 * count + 1)]
    slopes = [(a - b) * _REACH / 2 for a, b in zip(moved[:count], moved[count:], strict=True)]
    # The broad basis functions are those whose correlations change.
    identity = sparse.eye_array(size, format="csr")
    most = min(_MOST_SHEARED, int(_SHEARED_VALUES / size))
    chosen = np.sort(np.argsort(-part.stages.diagonal(identity, identity))[:most])
    columns, shears = part.stages.times(identity[:, chosen].toarray()), []
    for slope in slopes:
        below = np.tril(part.stages.transposed(slope @ columns)[chosen], -1).ravel()
        kept = np.argpartition(-np.abs(below), min(_LINKS * size, len(below) - 1))[: _LINKS * size]
        rows, cols = np.divmod(kept[below[kept] != 0], len(chosen))
        values = below[rows * len(chosen) + cols]
        shears.append(sparse.csr_array((values, (chosen[rows], chosen[cols])), (size, size)))
    return shears


def following(model: LatentModel, guide: Guide, parts: list[Part]) -> tuple[dict[str, Any], dict]:
    """The data for the scores and the means, and the shears of each part, by its start."""
    count, moving = len(model.parameters.free), [x for x in parts if x.moves is not None]
    centre, scores = np.zeros(count), np.eye(count)
    drift, shears = np.zeros((0, count * (count + 1))), {}
    if guide.nearby is not None and moving and count:
        nearby = guide.nearby()
        centre = nearby.points[0]
        scores = np.linalg.inv(nearby.points[1 : count + 1] - centre).T / _REACH
        t = np.tanh((nearby.points - centre) @ scores.T)
        terms = np.hstack([t, (t[:, None] * t[..., None]).reshape(len(t), -1)])
        drift = np.zeros((model.size, terms.shape[1]))
        for part in moving:
            drift[part.span] = part.moves @ np.linalg.pinv(terms, 1e-4).T
            shears[part.span.start] = _shears(model, part, nearby)
    data = {"score_centre": centre, "score_map": scores, "n_drifting": len(drift), "drift": drift}
    return data, shears
