"""The coordinates in which latent_gaussian.stan samples a latent vector.

A normal approximation of the likelihood, at one value of the parameters, is split into parts.
Each part is independent given the earlier ones, with the later ones integrated out. Within a part,
a generalised eigenbasis makes both the prior and the data diagonal. A large part takes the sparse
factor of their sum instead, which makes them nearly so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, constrained, constraints
from pyspatial.core.latent import LatentModel
from pyspatial.inference.stan.stages import Stages

BASIS, INDEPENDENT, LARGE, FACTORED = 1, 2, 3, 4  # the codes of latent_gaussian.stan
DENSE_LIMIT = 3000
# A field has so many entries for each value in its pieces. At this size its factor is quicker.
_FIELD_ENTRIES, _FIELD_LIMIT = 6, 600
_MOST_COUPLINGS = 30_000_000
_TIE_BREAK = 1e-3


class Nearby(NamedTuple):
    """Unconstrained parameters, with the latent mean and the likelihood's curvatures at each.

    First come the guide's own, then a step of one sd along each axis of the posterior, then the
    same steps back, and then some draws.
    """

    points: Array
    means: Array
    curvatures: Array


@dataclass(frozen=True)
class Guide:
    """The parameters, and the likelihood there as pull'e - e' diag(curvature) e / 2, with e the
    linear predictor less its offset. `latent` is the mean there, if it is known.
    """

    theta: Array
    curvature: Array
    pull: Array
    latent: Array | None = None
    nearby: Callable[[], Nearby] | None = None


@dataclass
class Part:
    kind: int
    span: slice  # of the latent vector
    block: Block
    pieces: slice  # of the model's pieces, followed by one for the coefficients
    basis: Any = None
    precision: Any = None
    pull: Any = None
    coupling: Any = None
    stages: Stages | None = None
    moves: Any = None  # of its mean given the earlier parts, at the guide's nearby parameters
    correction: Any = 1.0  # of the noise in the stages' estimates

    @property
    def size(self) -> int:
        return self.block.size if self.basis is None else self.basis.shape[1]

    def diagonals(self) -> Array:
        """The diagonal of each piece, in the part's coordinates."""
        if self.stages is not None:
            found = [self.stages.diagonal(x.left, x.other) for x in self.block.pieces]
            return (np.array(found) * self.correction).T
        if self.basis is None:
            return np.column_stack([piece.matrix().diagonal() for piece in self.block.pieces])
        products = [(x.left @ self.basis) * (x.other @ self.basis) for x in self.block.pieces]
        return np.column_stack([product.sum(axis=0) for product in products])

    def prior(self, weights: Array) -> Any:
        pairs = zip(weights[self.pieces], self.block.pieces, strict=True)
        return sum(weight * piece.matrix() for weight, piece in pairs)


def _correlated_copies(block: Block) -> list[Array]:
    """The entries of each level of a full covariance; for any other block, all its entries.

    Only a covariance has pieces whose two sides share no entry.
    """
    entries, sides, links = np.arange(block.size), [], sparse.csr_array((block.size, block.size))
    for piece in block.pieces:
        left, right = (np.isin(entries, x.nonzero()[1]) for x in (piece.left, piece.other))
        if (left & right).any():
            links += abs(piece.matrix())
        else:
            sides += [left, right]
    if not sides:
        return [entries]
    sums = sparse.csr_array(constraints(block.groups, block.size))
    linked = connected_components(links + sums @ sums.T)[1]
    touched = np.column_stack([np.bincount(linked, side) > 0 for side in sides])
    copies = np.unique(touched, axis=0, return_inverse=True)[1][linked]
    return [np.flatnonzero(copies == copy) for copy in range(copies.max() + 1)]


def _subspaces(block: Block) -> list[Array]:
    """Bases that together span the constrained space. No basis mixes vectors that different sds
    scale, since it could not then follow one of those sds toward zero.
    """
    if block.has_square_root:
        ends = np.cumsum([piece.left.shape[0] for piece in block.pieces])
        bases = np.split(block.from_innovations(np.eye(ends[-1])), ends[:-1], axis=1)
    else:
        bases, sums = [], constraints(block.groups, block.size)
        for entries in _correlated_copies(block):
            own = sums[entries][:, sums[entries].any(axis=0)]
            bases.append(np.zeros((block.size, len(entries) - own.shape[1])))
            bases[-1][entries] = np.linalg.qr(own, mode="complete")[0][:, own.shape[1] :]
    return [basis for basis in bases if basis.size]


def _is_diagonal(block: Block) -> bool:
    return len(block.pieces) == 1 and block.pieces[0].matrix().nnz == block.size


def _choose_parts(model: LatentModel, dense_limit: int) -> tuple[list[Part], list[Part]]:
    """The parts with a basis, and the others."""
    spans, pieces = pairwise(model.precision.starts), pairwise(model.precision.piece_starts)
    whole = [
        Part(BASIS, slice(*span), block, slice(*own))
        for span, block, own in zip(spans, model.precision.blocks, pieces, strict=True)
    ]
    whole.sort(key=lambda part: -part.size)
    largest_diagonal = next((part for part in whole if _is_diagonal(part.block)), None)
    for part in whole:
        dense = sum(x.size for x in whole if x.kind == BASIS)
        crowded = dense * (model.size - dense) > _MOST_COUPLINGS or dense > 2 * dense_limit
        entries = sum(piece.left.nnz + piece.other.nnz for piece in part.block.pieces) / 2
        is_field = entries > _FIELD_ENTRIES * part.size and not part.block.groups
        limit = min(dense_limit, _FIELD_LIMIT) if is_field else dense_limit
        if part is largest_diagonal or part.size > limit or crowded:
            large = LARGE if part.block.groups else FACTORED
            part.kind = INDEPENDENT if _is_diagonal(part.block) else large
    if model.dense_size:
        dense_span = slice(model.size, model.size + model.dense_size)
        whole.append(Part(BASIS, dense_span, Block.independent(model.dense_size), slice(-1, None)))
    based = [
        Part(BASIS, part.span, part.block, part.pieces, basis)
        for part in whole
        if part.kind == BASIS
        for basis in _subspaces(part.block)
    ]
    others = [
        part for kind in (FACTORED, LARGE, INDEPENDENT) for part in whole[::-1] if part.kind == kind
    ]
    return based, others


def _whiten(part: Part, weights: Array) -> None:
    """Make the prior standard normal."""
    sides = [(x.left @ part.basis, x.other @ part.basis) for x in part.block.pieces]
    prior: Any = sum(w * a.T @ b for w, (a, b) in zip(weights[part.pieces], sides, strict=True))
    root = np.linalg.cholesky((prior + prior.T) / 2)
    part.basis = linalg.solve_triangular(root, part.basis.T, lower=True).T


def _rotation(part: Part, precision: Array) -> Array:
    """Eigenvectors of the data's precision. Where the data are silent, those of the first piece."""
    if len(part.block.pieces) > 1 and not part.block.has_square_root:
        first = next(x for piece in part.block.pieces if (x := piece.left @ part.basis).any())
        precision = precision + _TIE_BREAK * first.T @ first / (first**2).sum(axis=0).max()
    return np.linalg.eigh(precision)[1]


def _factorise(part: Part, weights: Array, design: Any, curvature: Array) -> None:
    """Go over to coefficients whose precisions from the prior and the data add up to 1."""
    rows = sparse.diags_array(np.sqrt(curvature)) @ design
    stages = part.stages = Stages(part.prior(weights) + rows.T @ rows)
    prior, data = part.diagonals() @ weights[part.pieces], stages.diagonal(rows, rows)
    part.correction, part.precision = 1 / (prior + data), data / (prior + data)
    part.pull, part.coupling = stages.solved(part.pull), stages.solved(part.coupling)


def guided_parts(
    model: LatentModel, guide: Guide, dense_limit: int = DENSE_LIMIT
) -> tuple[list[Part], Array]:
    """The parts in order, and for each coefficient the shares of its data's variance that are
    due to each part, and last to the noise.
    """
    weights = np.append(model.precision.at(guide.theta).weights, 1.0)
    design = sparse.hstack([model.predictor.sparse, sparse.csr_array(model.predictor.dense)], "csr")
    hessian = sparse.csr_array(design.T @ sparse.diags_array(guide.curvature) @ design)
    gradient = design.T @ guide.pull
    based, others = _choose_parts(model, dense_limit)
    for part in based:
        _whiten(part, weights)

    def information(part: Part) -> float:
        own = np.sum(part.basis * (hessian[part.span, part.span] @ part.basis), axis=0)
        return float(min(own.sum(), part.size))

    based.sort(key=information)
    ends = np.cumsum([0, *(part.size for part in based)])
    places = list(map(slice, ends, ends[1:]))
    applied = np.hstack(
        [np.zeros((len(gradient), 0)), *(hessian[:, x.span] @ x.basis for x in based)]
    )
    precision = np.vstack([applied[:0], *(x.basis.T @ applied[x.span] for x in based)])
    pull = np.concatenate([[], *(x.basis.T @ gradient[x.span] for x in based)])

    # Integrate out the parts without a basis. `response` is their change for each coefficient.
    entries = np.concatenate([np.zeros(0, int), *(np.r_[part.span] for part in others)])
    starts = np.cumsum([0, *(part.size for part in others)])
    response, centre = applied[entries], gradient[entries]
    if others:
        groups = [g + at for x, at in zip(others, starts, strict=False) for g in x.block.groups]
        joint = sparse.block_diag([part.prior(weights) for part in others], format="csr")
        inverse = constrained(joint + hessian[entries][:, entries], groups)
        centre = inverse.solve(centre)
        response = inverse.solve(response) if response.size else response
        precision -= applied[entries].T @ response
        pull -= applied[entries].T @ centre

    couplings = np.zeros_like(precision)
    for part, own in zip(based[::-1], places[::-1], strict=True):
        earlier, rotation = slice(own.start), _rotation(part, precision[own, own])
        part.basis, part.pull = part.basis @ rotation, rotation.T @ pull[own]
        part.precision = np.sum(rotation * (precision[own, own] @ rotation), axis=0).clip(0)
        couplings[:, own] = couplings[:, own] @ rotation
        response[:, own] = response[:, own] @ rotation
        coupling = couplings[own, earlier] = rotation.T @ precision[own, earlier]
        damped = coupling.T / (1 + part.precision)
        precision[earlier, earlier] -= damped @ coupling
        pull[earlier] -= damped @ part.pull
    for part, own in zip(based, places, strict=True):
        part.coupling = couplings[own, : own.start]
    built = np.ones(len(gradient))
    built[entries] = 0
    if guide.nearby and any(part.kind == FACTORED for part in others):
        moves = (guide.nearby().means - guide.latent).T
        moves[entries] += inverse.solve(hessian[entries] @ (built[:, None] * moves))
        for part in (x for x in others if x.kind == FACTORED):
            part.moves = moves[part.span]
    for part, start in zip(others, starts, strict=False):
        part.precision = hessian.diagonal()[part.span]
        if part.kind != INDEPENDENT:
            part.pull, part.coupling = centre[start:][: part.size], response[start:][: part.size]
            if part.kind == FACTORED:
                _factorise(part, weights, design[:, part.span], guide.curvature)
        else:
            part.pull = gradient[part.span]
            part.coupling = hessian[part.span] @ sparse.diags_array(built)
        built[part.span] = 1

    shares = np.zeros((ends[-1] + starts[-1], len(based) + len(others) + 1))
    if based:
        known = np.concatenate([part.precision for part in based])
        steps = couplings / (1 + known[:, None])
        follows = linalg.solve_triangular(steps, np.eye(len(known)), lower=True, unit_diagonal=True)
        moves = response @ follows
        np.fill_diagonal(follows, 0)
        costs = [(follows[own] ** 2).sum(axis=0) for own in places]
        for part, start in zip(others, starts, strict=False):
            move = moves[start:][: part.size]
            costs.append((move * (part.prior(weights) @ move)).sum(axis=0))
        costs_by_part = np.array(costs).T
        totals = np.maximum(known, costs_by_part.sum(1)) + 1e-8
        shares[: len(known), :-1] = costs_by_part / totals[:, None]
    shares[:, -1] = np.maximum(1 - shares.sum(axis=1), 1e-8)
    return [*based, *others], shares
