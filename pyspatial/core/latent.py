"""The one description of a latent Gaussian model that both engines take."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, Piece
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.parameters import Parameters
from pyspatial.components.polynomials import PolynomialTable
from pyspatial.components.response import Response
from pyspatial.components.terms.base import BoundTerm
from pyspatial.linalg.products import Multiplier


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

    def __len__(self) -> int:
        return len(self.offset)


def _placed(matrix: Any, start: int, size: int) -> sparse.csr_array:
    """The matrix with its columns moved to begin at `start`, among `size` columns."""
    own = sparse.csr_array(matrix)
    return sparse.csr_array((own.data, own.indices + start, own.indptr), (own.shape[0], size))


class LatentModel:
    """Responses that are independent given `predictor`, an affine function of (x, z).

    x joins the terms' blocks, and z holds the whitened coefficients, which are standard normal.
    `effects` gives every reported quantity, at `slices` by name. The effect named `level`, if
    any, has its prior where the covariates are at their means, but is reported where they are 0.
    """

    def __init__(
        self,
        response: Response,
        coefficients: Coefficients,
        terms: Sequence[BoundTerm],
        parameters: Parameters,
        level: str | None = None,
    ) -> None:
        self.family, self.parameters = response.family, parameters
        # A model without terms gets one unused entry, so that no matrix is empty.
        self.blocks = [block for term in terms for block in term.blocks] or [Block.independent(1)]
        self.starts = np.cumsum([0, *(block.size for block in self.blocks)])
        self.size, self.dense_size = int(self.starts[-1]), coefficients.size
        self.pieces, self.groups = [], []
        for block, start in zip(self.blocks, self.starts, strict=False):
            self.groups += [group + start for group in block.groups]
            for weight, *sides in block.pieces:
                placed = (x if x is None else _placed(x, start, self.size) for x in sides)
                self.pieces.append(Piece(weight, *placed))
        self.piece_starts = np.cumsum([0, *(len(block.pieces) for block in self.blocks)])
        self.log_det = [factor for block in self.blocks for factor in block.log_det]
        self.constant = sum(block.constant for block in self.blocks)
        polynomials = [piece.weight for piece in self.pieces] + [x.value for x in self.log_det]
        self.table = PolynomialTable(polynomials, parameters.names)

        self.covariate_centre = centre = coefficients.column_means * (level is not None)
        covariates = coefficients.design.matrix - centre
        designs = [term.design for term in terms] or [sparse.csr_array((len(covariates), 1))]
        self.all_rows = Affine(
            sparse.hstack(designs, format="csr"),
            covariates @ coefficients.root,
            response.offset + covariates @ coefficients.mean + sum(x.offset for x in terms),
        )
        self.predictor = self.all_rows.rows(response.observed)
        self.y, self.trials = response.values[response.observed], response.trials[response.observed]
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
                matrices.append(_placed(effect.matrix, start, self.size))
                offsets.append(np.zeros(effect.matrix.shape[0]) + effect.offset)
                self.shapes[name] = tuple(map(len, effect.labels.values())) or offsets[-1].shape
            start += term.design.shape[1]
        ends = np.cumsum([0, *map(len, offsets)])
        self.slices = dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=True))
        dense = np.zeros((ends[-1], self.dense_size))
        dense[:count] = coefficients.root
        self.effects = Affine(sparse.vstack(matrices, format="csr"), dense, np.concatenate(offsets))

    def split(self, effects: Array) -> dict[str, Array]:
        """Each effect by name, from an array with all of them along its last axis."""
        return {
            name: effects[..., at].reshape(*effects.shape[:-1], *self.shapes[name])
            for name, at in self.slices.items()
        }

    def theta(self, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Array:
        """The parameters in order, along a last axis."""
        theta = np.empty((*shape, len(self.parameters.names)))
        for j, name in enumerate(self.parameters.names):
            theta[..., j] = values[name]
        return theta

    def aux(self, theta: Array) -> Any:
        """The family's own parameter, which comes first."""
        return theta[..., 0] if self.family.parameter else np.ones(theta.shape[:-1])

    def without(self, observations: Array) -> "LatentModel":
        """The same model, with some of the observed responses left out."""
        reduced, kept = copy.copy(self), np.delete(np.arange(len(self.y)), observations)
        reduced.predictor = self.predictor.rows(kept)
        reduced.y, reduced.trials = self.y[kept], self.trials[kept]
        return reduced

    def sample(self, theta: Array, coefficients: Array, rng: np.random.Generator) -> Array:
        """A latent vector from the prior, given the whitened coefficients."""
        tiny = np.array([1e-40 * member.is_sd for member in self.parameters])
        weights = np.split(self.table(theta + tiny), self.piece_starts[1:])
        draws = [block.sample(own, rng) for block, own in zip(self.blocks, weights, strict=False)]
        return np.concatenate([*draws, coefficients])
