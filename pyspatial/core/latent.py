"""The one description of a latent Gaussian model that both engines take."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.parameters import Parameters
from pyspatial.components.terms.base import BoundTerm
from pyspatial.core.likelihood import Likelihood, Likelihoods
from pyspatial.core.precision import Blocks
from pyspatial.linalg.products import Multiplier, placed


@dataclass(frozen=True)
class Affine:
    """offset + sparse x + dense z, as a function of the latent vector (x, z)."""

    sparse: Any
    dense: Array
    offset: Array

    def linear(self, latent: Array) -> Array:
        """Without the offset. `latent` is a vector, or has one in each column."""
        size = self.sparse.shape[1]
        result = self._forward @ latent[:size]
        if self.dense.size:
            result += self.dense @ latent[size:]
        return result

    def __call__(self, latent: Array) -> Array:
        return (self.linear(latent).T + self.offset).T

    @cached_property
    def _forward(self) -> Multiplier:
        return Multiplier(self.sparse)

    @cached_property
    def _transposed(self) -> Multiplier:
        return Multiplier(self.sparse.T)

    def transposed(self, values: Array) -> Array:
        return np.concatenate([self._transposed @ values, self.dense.T @ values])

    def weighted_cross(self, weights: Array) -> tuple[Array, Array]:
        """The dense columns of A' diag(weights) A: their rows for x, and for z.

        `weights` may be a stack, with a leading axis.
        """
        count, width = self.dense.shape
        stack = np.atleast_2d(weights)
        weighted = (stack.T[:, :, None] * self.dense[:, None]).reshape(count, len(stack) * width)

        def by_stack(product: Array) -> Array:
            parts = product.reshape(len(product), len(stack), width).swapaxes(0, 1)
            return parts if weights.ndim == 2 else parts[0]

        return by_stack(self._transposed @ weighted), by_stack(self.dense.T @ weighted)

    def toarray(self) -> Array:
        """The linear part as one dense matrix."""
        return np.hstack([self.sparse.toarray(), self.dense])

    def rows(self, rows: Any) -> "Affine":
        return Affine(self.sparse[rows], self.dense[rows], self.offset[rows])

    def scaled(self, factors: Array) -> "Affine":
        """With each row times its factor."""
        entries = self.sparse.copy()
        entries.data *= np.repeat(factors, np.diff(entries.indptr))
        return Affine(entries, factors[:, None] * self.dense, factors * self.offset)

    def __len__(self) -> int:
        return len(self.offset)


class LatentModel:
    """Responses that are independent given `predictor`, an affine function of (x, z).

    x joins the terms' blocks, and z holds the whitened coefficients, which are standard normal.
    `all_rows` is the linear predictor of every row. The `likelihoods` take the `observed` ones in
    turn, and `predictor` has those in each likelihood's own unit.

    `effects` gives every reported quantity, at `slices` by name. The effect named `level`, if
    any, has its prior where the covariates are at their means, but is reported where they are 0.
    """

    def __init__(
        self,
        likelihoods: Sequence[Likelihood],
        observed: Array,
        offset: Array,
        coefficients: Coefficients,
        terms: Sequence[BoundTerm],
        parameters: Parameters,
        level: str | None = None,
    ) -> None:
        self.likelihood, self.parameters = Likelihoods(likelihoods), parameters
        self.own = {x: parameters.names.index(x) for each in likelihoods for x in each.family.names}
        # A model without terms gets one unused entry, so that no matrix is empty.
        blocks = [block for term in terms for block in term.blocks] or [Block.independent(1)]
        self.precision = Blocks(blocks, parameters)
        self.size, self.dense_size = self.precision.size, coefficients.size

        self.covariate_centre = centre = coefficients.column_means * (level is not None)
        covariates = coefficients.design.matrix - centre
        designs = [term.matrix for term in terms] or [sparse.csr_array((len(covariates), 1))]
        self.all_rows = Affine(
            sparse.hstack(designs, format="csr"),
            covariates @ coefficients.root,
            offset + covariates @ coefficients.mean + sum(term.offset for term in terms),
        )
        self.units = self.likelihood.by_row(lambda each: np.full(len(each.y), each.unit))
        self.predictor = self.all_rows.rows(observed).scaled(1 / self.units)
        self._gather_effects(coefficients, terms)
        if level is not None:
            self.effects.dense[self.slices[level]] -= centre @ coefficients.root
            self.effects.offset[self.slices[level]] -= centre @ coefficients.mean

    def _gather_effects(self, coefficients: Coefficients, terms: Sequence[BoundTerm]) -> None:
        count = len(coefficients.names)
        matrices, offsets = [sparse.csr_array((count, self.size))], [coefficients.mean]
        self.shapes: dict[str, tuple[int, ...]] = {"coefficients": (count,)}
        start = 0
        for term in terms:
            for name, effect in term.effects.items():
                matrices.append(placed(effect.matrix, start, self.size))
                offsets.append(np.zeros(effect.matrix.shape[0]) + effect.offset)
                shape = tuple(map(len, effect.labels.values()))
                self.shapes[name] = offsets[-1].shape if name.startswith("_") else shape
            start += term.matrix.shape[1]
        ends = np.cumsum([0, *map(len, offsets)])
        self.slices = dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=True))
        dense = np.zeros((ends[-1], self.dense_size))
        dense[:count] = coefficients.root
        self.effects = Affine(sparse.vstack(matrices, format="csr"), dense, np.concatenate(offsets))

    def split(self, effects: Array) -> dict[str, Array]:
        """Each effect by name, from an array with all of them along its last axis."""
        return {
            name: effects[..., at].reshape((*effects.shape[:-1], *self.shapes[name]))
            for name, at in self.slices.items()
        }

    def given(self, theta: Array) -> Likelihoods:
        """The likelihood at one value of the parameters, or at a stack of them."""
        columns = theta if theta.ndim == 1 else theta.T[..., None]
        return self.likelihood.given({name: columns[j] for name, j in self.own.items()})

    def without(self, observations: Array) -> "LatentModel":
        """The same model, with some of the observed responses left out."""
        reduced, kept = copy.copy(self), np.delete(np.arange(len(self.predictor)), observations)
        reduced.predictor, reduced.likelihood = (
            self.predictor.rows(kept),
            self.likelihood.rows(kept),
        )
        return reduced
