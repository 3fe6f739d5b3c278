"""A linear function with a sparse part and a few dense columns, plus an offset."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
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

    @classmethod
    def stacked(cls, parts: Sequence["Affine"]) -> "Affine":
        entries = sparse.vstack([x.sparse for x in parts], format="csr")
        return cls(
            entries, np.vstack([x.dense for x in parts]), np.hstack([x.offset for x in parts])
        )

    def plus(self, factor: float, other: "Affine") -> "Affine":
        """`other` has no dense part."""
        entries = sparse.csr_array(self.sparse + factor * other.sparse)
        return Affine(entries, self.dense, self.offset + factor * other.offset)

    def rows(self, rows: Any) -> "Affine":
        return Affine(self.sparse[rows], self.dense[rows], self.offset[rows])

    def scaled(self, factors: Array) -> "Affine":
        """With each row times its factor."""
        entries = self.sparse.copy()
        entries.data *= np.repeat(factors, np.diff(entries.indptr))
        return Affine(entries, factors[:, None] * self.dense, factors * self.offset)

    def __len__(self) -> int:
        return len(self.offset)
