"""Draws of a term's effects from its prior, at each posterior draw of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, constrained
from pyspatial.components.parameters import partial_correlations
from pyspatial.components.polynomials import PolynomialTable
from pyspatial.components.terms.base import BoundTerm, Randomness, Values

_DENSE = 12  # the size up to which each draw has a factorisation of its own
_SHARED = 32  # factorisations of a larger block, each shared by draws with like parameters
Colour = Callable[[Array], Array]  # from standard normals to draws, both with draws as columns


def _alike(points: Array, members: Array, count: int) -> list[Array]:
    """Halve the members along their widest axis until there are `count` groups."""
    if count == 1 or len(members) == 1:
        return [members]
    own = points[members]
    halves = np.array_split(members[np.argsort(own[:, own.var(axis=0).argmax()], stable=True)], 2)
    return [group for half in halves for group in _alike(points, half, count // 2)]


def _by_innovations(block: Block, weights: Array) -> tuple[int, Colour]:
    sds = np.repeat(weights.T**-0.5, [piece.left.shape[0] for piece in block.pieces], axis=0)
    return len(sds), lambda normals: block.from_innovations(sds * normals)


def _by_dense_roots(block: Block, weights: Array) -> tuple[int, Colour]:
    matrices = np.array([piece.matrix().toarray() for piece in block.pieces])
    roots = np.linalg.inv(np.linalg.cholesky(np.tensordot(weights, matrices, 1)))
    return block.size, lambda normals: np.einsum("sji,js->is", roots, normals)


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
        own = partial_correlations({name: values[name] for name in names}, term.correlations)
        theta = np.column_stack([own[name] for name in names])
        self._samples = len(theta)
        sds = [names.index(x.name) for x in term.parameters if x.is_sd and not x.is_fixed]
        self._parts = [self._prepared(block, names, theta, sds) for block in term.blocks]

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
