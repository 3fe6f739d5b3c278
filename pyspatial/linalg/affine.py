"""A linear function with a sparse part and a few dense columns, plus an offset."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.lanes import LANES, aligned, load, load_some, repeated, store, summed
from pyspatial.linalg.products import Compressed, Multiplier, add_products, as_rows

_FEW = 16  # dense columns, for which plain loops are quicker than BLAS


@kernel
def _apply(entries: Compressed, columns: Array, latent: Array, out: Array) -> None:
    add_products(entries, latent, out)
    size = latent.shape[1] - len(columns)
    for k in range(len(latent)):
        for j in range(len(columns)):
            weight, column, sink = latent[k, size + j], columns[j], out[k]
            for i in range(len(sink)):
                sink[i] += weight * column[i]


@kernel
def _apply_transposed(entries: Compressed, columns: Array, values: Array, out: Array) -> None:
    add_products(entries, values, out)
    size = out.shape[1] - len(columns)
    for k in range(len(values)):
        for j in range(len(columns)):
            total, column, source = 0.0, columns[j], values[k]
            for i in range(len(source)):
                total += column[i] * source[i]
            out[k, size + j] = total


@kernel
def _add_squares(
    entries: Compressed, dense: Array, vectors: Array, signs: Array, out: Array, work: Array
) -> None:
    ends, columns, values = pointer(entries[0], 0), pointer(entries[1], 0), pointer(entries[2], 0)
    length, width, lanes = vectors.shape[2], len(dense), aligned(work)
    last = pointer(lanes, (length - width) * LANES)
    for k in range(len(vectors)):
        for first in range(0, len(signs), LANES):
            for i in range(length):
                store(lanes, i * LANES, repeated(0.0))
            for c in range(min(LANES, len(signs) - first)):
                source = pointer(vectors[k, first + c], 0)
                for i in range(length):
                    lanes[i * LANES + c] = source[i]
            count, rows = len(signs) - first, out.shape[1]
            sink, own = pointer(out[k], 0), load_some(pointer(signs, 0), first, count)
            for i in range(rows):
                total = repeated(0.0)
                for p in range(ends[i], ends[i + 1]):
                    total += values[p] * load(lanes, columns[p] * LANES)
                for j in range(width):
                    total += pointer(dense, j * rows)[i] * load(last, j * LANES)
                sink[i] += summed(own * total * total)


@dataclass(frozen=True)
class Affine:
    """offset + sparse x + dense z, as a function of the latent vector (x, z)."""

    sparse: Any
    dense: Array
    offset: Array

    def linear(self, latent: Array) -> Array:
        """Without the offset. `latent` is a vector, or has one in each column."""
        size = self._forward.shape[1]
        if latent.ndim == 1 and len(latent) == size + len(self._columns):
            return self.each(latent)
        result = self._forward @ latent[:size]
        if self.dense.size:
            result += self.dense @ latent[size:]
        return result

    def each(self, latent: Array) -> Array:
        """The same for each vector along the last axis."""
        (count, size), rows, dense = self._forward.shape, as_rows(latent), len(self._columns)
        if rows.shape[1] != size + dense:
            raise ValueError(f"Expected vectors of length {size + dense}, not {latent.shape}.")
        if dense > _FEW:
            return self._forward.each(latent) + latent[..., size:] @ self._columns
        out = np.zeros((len(rows), count))
        _apply(self._forward.arrays, self._columns, rows, out)
        return out.reshape(*latent.shape[:-1], count)

    def signed_squares(self, latent: Array, signs: Array) -> Array:
        """`signs` @ `each(latent)`^2, for a matrix of vectors or a stack of such matrices."""
        if latent.shape[-2:] != (len(signs), self._forward.shape[1] + len(self._columns)):
            raise ValueError(f"Expected a latent vector for each sign, not {latent.shape}.")
        stack = np.ascontiguousarray(latent if latent.ndim == 3 else latent[None])
        out, work = np.zeros((len(stack), len(self))), np.empty((stack.shape[2] + 1) * LANES)
        _add_squares(self._forward.arrays, self._columns, stack, signs, out, work)
        return out if latent.ndim == 3 else out[0]

    @cached_property
    def _columns(self) -> Array:
        return np.array(self.dense.T, float, order="C")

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

    def each_transposed(self, values: Array) -> Array:
        (size, count), rows, dense = self._transposed.shape, as_rows(values), len(self._columns)
        if rows.shape[1] != count:
            raise ValueError(f"Expected vectors of length {count}, not {values.shape}.")
        if dense > _FEW:
            return np.concatenate([self._transposed.each(values), values @ self.dense], axis=-1)
        out = np.zeros((len(rows), size + dense))
        _apply_transposed(self._transposed.arrays, self._columns, rows, out)
        return out.reshape(*values.shape[:-1], size + dense)

    def weighted_cross(self, weights: Array) -> tuple[Array, Array]:
        """The dense columns of A' diag(weights) A: their rows for x, and for z.

        `weights` may be a stack, with a leading axis.
        """
        columns = self.each_transposed(weights[..., None, :] * self._columns).mT
        size = self._transposed.shape[0]
        return columns[..., :size, :], columns[..., size:, :]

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
