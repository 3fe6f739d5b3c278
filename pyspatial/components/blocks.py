"""Gaussian Markov random fields, described so that either engine can use them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyspatial.arrays import Array
from pyspatial.components.polynomials import ONE, Polynomial
from pyspatial.components.vecchia import Vecchia
from pyspatial.linalg.bordered import Bordered
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.spectrum import Shifted, Stretched


class Piece(NamedTuple):
    """Adds weight (L x)'(R x) to the quadratic form x'Q x. Without `right`, R is L.

    A `vague` piece is the wide prior of a first state or a trend, which no sd scales.
    """

    weight: Polynomial
    left: Any
    right: Any = None
    vague: bool = False

    def of(self, matrix: Any) -> "Piece":
        """The piece of z, where x = matrix z."""
        right = None if self.right is None else sparse.csr_array(self.right @ matrix)
        return self._replace(left=sparse.csr_array(self.left @ matrix), right=right)

    @property
    def other(self) -> Any:
        return self.left if self.right is None else self.right

    def matrix(self) -> sparse.csr_array:
        product = sparse.csr_array(self.left.T @ self.other)
        return product if self.right is None else (product + product.T) / 2


class LogFactor(NamedTuple):
    """Adds log(values[0]) to log|Q| so many `times`, or else the `matrix`'s log determinant."""

    values: tuple[Polynomial, ...]
    times: float
    matrix: Shifted | Stretched | None = None


class Whitening(NamedTuple):
    """Row i of `entries` lists the block's entries at the i-th site of the `field`."""

    field: Vecchia
    entries: Array


@dataclass(frozen=True)
class Block:
    """A normal vector with mean zero and precision Q, the sum of the `pieces`.

    Each of `groups` lists entries that sum to zero; Q is singular along just those sums. `log_det`
    and `constant` add up to log|Q| within that subspace, of which vague pieces span `vague_rank`
    dimensions. With a `whitening`, all that holds once the field's root is applied along its sites.
    """

    pieces: list[Piece]
    log_det: list[LogFactor]
    constant: float = 0.0
    groups: list[Array] = field(default_factory=list)
    vague_rank: int = 0
    whitening: Whitening | None = None

    @classmethod
    def independent(cls, size: int, precision: Polynomial = ONE) -> "Block":
        identity = sparse.eye_array(size, format="csr")
        return cls([Piece(precision, identity)], [LogFactor((precision,), size)])

    @property
    def size(self) -> int:
        return self.pieces[0].left.shape[1]

    @property
    def rank(self) -> int:
        return self.size - len(self.groups)

    def without_zeros(self, known: Mapping[str, float]) -> "Block":
        """Less the pieces that these values of parameters switch off, which would cause fill."""
        return replace(self, pieces=[x for x in self.pieces if x.weight.at(known).terms])

    @property
    def has_square_root(self) -> bool:
        """Whether the pieces' rows are independent innovations, one for each free entry."""
        rows = sum(piece.left.shape[0] for piece in self.pieces) + len(self.groups)
        return rows == self.size and all(piece.right is None for piece in self.pieces)

    def from_innovations(self, innovations: Array) -> Array:
        """The x at which the pieces' stacked L x are `innovations`. Needs `has_square_root`."""
        rows = [*(piece.left for piece in self.pieces), constraints(self.groups, self.size).T]
        sums = np.zeros((len(self.groups), *innovations.shape[1:]))
        system = sparse.vstack([sparse.csr_array(each) for each in rows], format="csc")
        return splu(system).solve(np.concatenate([innovations, sums]))

    def sample(self, weights: Array, rng: np.random.Generator) -> Array:
        if self.has_square_root:
            sds = np.repeat(weights**-0.5, [piece.left.shape[0] for piece in self.pieces])
            return self.from_innovations(sds * rng.standard_normal(len(sds)))
        unit = abs(weights[0]) or 1.0
        matrices = [
            w / unit * piece.matrix() for w, piece in zip(weights, self.pieces, strict=True)
        ]
        return constrained(sum(matrices), self.groups).sample(rng, 1)[:, 0] / np.sqrt(unit)


def constraints(groups: list[Array], size: int) -> Array:
    """Orthonormal columns, one for the sum over each group."""
    columns = np.zeros((size, len(groups)))
    for j, group in enumerate(groups):
        columns[group, j] = len(group) ** -0.5
    return columns


def constrained(precision: Any, groups: list[Array]) -> Bordered:
    """One precision matrix, factored under the constraint that each group sums to zero."""
    return _factored(precision, constraints(groups, precision.shape[0]), pins_of(groups))


def pins_of(groups: list[Array]) -> Array:
    return np.array([group[0] for group in groups], int)


def _factored(precision: Any, columns: Array, pins: Array) -> Bordered:
    analysis = Analysis(precision)
    values, strengths = analysis.values(precision), precision.diagonal()[pins]
    values[analysis.positions(pins, pins)] += strengths
    no_cross = np.zeros((analysis.size, 0))
    return Bordered(analysis.factor(values), no_cross, np.zeros((0, 0)), columns, pins, strengths)


def generalised_inverse(structure: Any, null_space: Array, pins: Array) -> tuple[Array, float]:
    """The diagonal of a singular matrix's generalised inverse, and its log pseudo-determinant.

    `null_space` has orthonormal columns, and no combination of them is zero at all the `pins`.
    """
    inverse = _factored(structure, null_space, pins)
    analysis = inverse.factor.analysis
    diagonal = inverse.factor.selected_inverse()[analysis.rows == analysis.cols]
    return diagonal + inverse.low_rank**2 @ inverse.signs, inverse.log_det
