"""Draws of a term's effects from its prior, at each posterior draw of its parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, Whitening, constrained
from pyspatial.components.changes import Correlations, inner_form
from pyspatial.components.polynomials import PolynomialTable
from pyspatial.components.terms.base import BoundTerm, Randomness, Values
from pyspatial.components.vecchia import Vecchia, matern_root
from pyspatial.linalg import roots

_DENSE = 12  # the size up to which each draw has a factorisation of its own
_SHARED = 32  # factorisations of a larger block, each shared by draws with like parameters
# The same for a nearest-neighbour field, by its sites: with more, its shape varies less.
_SHAPES_UP_TO, _PROBED_SITES = {2000: 32, 20_000: 8, np.inf: 2}, 32
Colour = Callable[[Array], Array]  # from standard normals to draws, both with draws as columns


def _alike(points: Array, members: Array, count: int) -> list[Array]:
    """Halve the members along their widest axis until there are `count` groups."""
    if count == 1 or len(members) == 1:
        return [members]
    own = points[members]
    halves = np.array_split(members[np.argsort(own[:, own.var(axis=0).argmax()], stable=True)], 2)
    return [group for half in halves for group in _alike(points, half, count // 2)]


def alike_shapes(field: Vecchia, values: Values) -> Iterator[tuple[Array, Array, Array]]:
    """Groups of draws, and a shape that stands for each group. Then the factor by which each draw's
    own shape would change the field's innovations, which is most of what it would change.
    """
    shapes = np.column_stack([values[name] for name in field.names])
    distinct, which = np.unique(shapes, axis=0, return_inverse=True)
    which, count = which.ravel(), next(n for most, n in _SHAPES_UP_TO.items() if field.size <= most)
    some = field.members[np.linspace(1, field.size - 1, _PROBED_SITES).astype(int)]
    used, members = np.unique(some, return_inverse=True)
    probed = field.points[used], members.reshape(some.shape).astype(np.int32)
    precisions = np.array([np.log(matern_root(*probed, x)[:, -1]).mean() for x in distinct])
    ranks = np.argsort(np.argsort(distinct, axis=0), axis=0) * (np.ptp(distinct, axis=0) > 0)
    for group in _alike(ranks, np.arange(len(distinct)), count):
        draws, own = np.flatnonzero(np.isin(which, group)), group[len(group) // 2]
        yield draws, distinct[own], np.exp(precisions[own] - precisions[which[draws]])


def _correlated(whitening: Whitening, values: Values, colour: Colour) -> Colour:
    field, entries = whitening
    groups = list(alike_shapes(field, values))

    def along_sites(normals: Array) -> Array:
        drawn = colour(normals)
        for draws, shape, _ in groups:
            own = entries[..., None], draws
            drawn[own] = roots.solved(field.members, field.root(shape), drawn[own])
        return drawn

    return along_sites


def _by_innovations(block: Block, weights: Array) -> tuple[int, Colour]:
    sds = np.repeat(weights.T**-0.5, [piece.left.shape[0] for piece in block.pieces], axis=0)
    return len(sds), lambda normals: block.from_innovations(sds * normals)


def _by_dense_roots(block: Block, weights: Array) -> tuple[int, Colour]:
    matrices = np.array([piece.matrix().toarray() for piece in block.pieces])
    inverses = np.linalg.inv(np.linalg.cholesky(np.tensordot(weights, matrices, 1)))
    return block.size, lambda normals: np.einsum("sji,js->is", inverses, normals)


def _by_shared_factors(block: Block, weights: Array, scales: Array) -> tuple[int, Colour]:
    """The `weights` are those at which each draw's scale is 1. A group's draws all take those of
    one of them.
    """
    distinct, which = np.unique(weights.round(12), axis=0, return_inverse=True)
    ranks = np.argsort(np.argsort(distinct, axis=0), axis=0)
    matrices, factors = [piece.matrix() for piece in block.pieces], []
    for group in _alike(ranks, np.arange(len(distinct)), _SHARED):
        draws = np.flatnonzero(np.isin(which.ravel(), group))
        own = weights[draws[len(draws) // 2]]
        precision = sum(weight * matrix for weight, matrix in zip(own, matrices, strict=True))
        factors.append((draws, constrained(precision, block.groups)))

    def colour(normals: Array) -> Array:
        drawn = np.empty((block.size, normals.shape[1]))
        for draws, factor in factors:
            drawn[:, draws] = factor.colour(normals[:, draws])
        return drawn * scales

    return block.size + len(block.groups), colour


class PriorDraws:
    """`effects` is every effect of the term, end to end. Draws are linear in `noise.normals`."""

    def __init__(self, term: BoundTerm, values: Values, noise: Randomness) -> None:
        self._noise = noise
        self.effects = sparse.vstack([x.matrix for x in term.effects.values()], format="csr")
        names = list(dict.fromkeys(member.name for member in term.parameters))
        own = inner_form(values, [*map(Correlations, term.correlations)])
        theta = np.column_stack([own[name] for name in names])
        self._samples = len(theta)
        sds = [names.index(x.name) for x in term.parameters if x.is_sd and not x.is_fixed]
        self._parts = [self._prepared(block, names, theta, sds) for block in term.blocks]
        for k, block in enumerate(term.blocks):
            if block.whitening is not None:
                size, colour = self._parts[k]
                self._parts[k] = size, _correlated(block.whitening, own, colour)

    @staticmethod
    def _prepared(block: Block, names: list[str], theta: Array, sds: list[int]) -> Any:
        table = PolynomialTable([piece.weight for piece in block.pieces], names)
        if block.has_square_root:
            return _by_innovations(block, table(theta))
        if block.size <= _DENSE and not block.groups:
            return _by_dense_roots(block, table(theta))
        theta, scales = theta.copy(), np.ones(len(theta))
        if len(sds) == 1 and not block.vague_rank:
            scales, theta[:, sds[0]] = theta[:, sds[0]].copy(), 1.0
        return _by_shared_factors(block, table(theta), scales)

    def __call__(self, rng: np.random.Generator) -> Array:
        """With shape (samples, entries of the effects)."""
        normals = self._noise.normals
        latent = [colour(normals(rng, size, self._samples)) for size, colour in self._parts]
        return (self.effects @ np.vstack(latent)).T
