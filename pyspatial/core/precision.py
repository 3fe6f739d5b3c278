"""The prior precision Q of a latent vector, as both engines use it.

Each call takes one value of the parameters, or a stack of them along a leading axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, Piece, pins_of
from pyspatial.components.parameters import Parameters
from pyspatial.components.polynomials import PolynomialTable
from pyspatial.components.priors import Fixed
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.products import Multiplier, placed
from pyspatial.linalg.spectrum import Stretched

_LEAST_SD = 1e-40  # stands for an sd of zero in a simulation, where its inverse must be finite
_EXACT_SPECTRUM = 3000  # the largest matrix whose eigenvalues are all handed to Stan
_CHECKED_DRAWS = 50
_SHIFT_RANGE = 1e4  # a larger one's log determinant holds down to the guide's shift over this


@dataclass(frozen=True)
class Setting:
    """The parameters `theta`, the `weights` in which Q is linear, and the `factors` of log|Q|."""

    theta: Array
    weights: Array
    factors: Array

    def __getitem__(self, which: Any) -> "Setting":
        """Members of a stack. With None, a stack of this one setting."""
        return Setting(self.theta[which], self.weights[which], self.factors[which])


def _compressed(rows: Sequence[Array]) -> sparse.csr_array:
    columns = [np.flatnonzero(row) for row in rows]
    values = np.concatenate([row[own] for row, own in zip(rows, columns, strict=True)])
    ends = np.cumsum([0, *map(len, columns)])
    return sparse.csr_array((values, np.concatenate(columns), ends), (len(rows), len(rows[0])))


class Entries:
    """Q on an analysed pattern, from pieces that are linear in the weights. None is left out."""

    def __init__(self, pieces: Sequence[Piece | None], analysis: Analysis) -> None:
        nothing = np.zeros(len(analysis.rows))
        rows = [nothing if x is None else analysis.values(x.matrix()) for x in pieces]
        by_weight = _compressed(rows)
        self._by_weight, self._transposed = Multiplier(by_weight), Multiplier(by_weight.T)

    def values(self, setting: Setting) -> Array:
        return self._transposed.each(setting.weights)

    def traces(self, setting: Setting, selected: Array) -> Array:
        """Of each piece times a symmetric matrix, whose entries off the diagonal come doubled.

        The stack's axis is last, in both.
        """
        return self._by_weight @ selected


class Precision(Protocol):
    """Each of `groups` lists entries that sum to zero; Q may be singular along just those sums.

    `shapes` are the places in theta of any parameters that act on Q other than through the weights.
    `cost` is roughly the seconds that those add to an evaluation.
    """

    size: int
    groups: list[Array]
    shapes: Sequence[int]

    @property
    def cost(self) -> float: ...

    def at(self, theta: Array) -> Setting: ...

    def pattern(self) -> Any:
        """A sparse matrix with every entry that Q can have."""

    def entries(self, analysis: Analysis) -> Entries: ...

    def times(self, setting: Setting, x: Array) -> Array: ...

    def whitened(self, setting: Setting, x: Array) -> Array:
        """The vector that the pieces act on."""

    def forms(self, a: Array, b: Array) -> Array:
        """The slope of a'Q b in each weight, from the `whitened` a and b."""

    def log_det(self, setting: Setting, slopes: bool = False) -> tuple[Any, Array]:
        """log|Q| within the constraints, and if asked for its slope in each factor."""

    def group_scales(self, setting: Setting) -> Array:
        """A positive number of the size of Q's entries in each group."""

    def sample(self, theta: Array, rng: np.random.Generator) -> Array: ...

    def stan_data(self, theta: Array) -> dict[str, Any]:
        """Accurate about `theta`. Its sparse matrices are listed under "matrices"."""


class Blocks:
    """The `Precision` of independent blocks. Their `pieces` are widened to the whole vector."""

    shapes: Sequence[int] = ()

    def __init__(self, blocks: Sequence[Block], parameters: Parameters) -> None:
        zeros = {x.name: 0.0 for x in parameters if x.prior == Fixed(0) and not x.is_sd}
        blocks = [block.without_zeros(zeros) for block in blocks]
        self.blocks, self._is_sd = blocks, np.array([member.is_sd for member in parameters])
        self.starts = np.cumsum([0, *(block.size for block in blocks)])
        self.piece_starts = np.cumsum([0, *(len(block.pieces) for block in blocks)])
        self.size = int(self.starts[-1])
        self.pieces, self.groups = list[Piece](), list[Array]()
        for block, start in zip(blocks, self.starts, strict=False):
            self.groups += [group + start for group in block.groups]
            for weight, left, right, _ in block.pieces:
                right = None if right is None else placed(right, start, self.size)
                self.pieces.append(Piece(weight, placed(left, start, self.size), right))
        self._factors = [factor for block in blocks for factor in block.log_det]
        self._factor_starts = np.cumsum([0, *(len(factor.values) for factor in self._factors)])
        self._constant = sum(block.constant for block in blocks)
        polynomials = [piece.weight for piece in self.pieces]
        polynomials += [value for factor in self._factors for value in factor.values]
        self._table = PolynomialTable(polynomials, parameters.names, parameters.same)

    @cached_property
    def _at_pins(self) -> Array:
        pins = pins_of(self.groups)
        if not len(pins):
            return np.zeros((len(self.pieces), 0))
        return np.array([x.left.multiply(x.other).sum(axis=0)[pins] for x in self.pieces])

    @cached_property
    def _sides(self) -> "_Sides":
        return _Sides(self.pieces)

    def at(self, theta: Array) -> Setting:
        values, pieces = self._table(theta), len(self.pieces)
        return Setting(theta, values[..., :pieces], values[..., pieces:])

    def pattern(self) -> Any:
        return self._sides.pattern

    def entries(self, analysis: Analysis) -> Entries:
        return Entries(self.pieces, analysis)

    @property
    def cost(self) -> float:
        return 0.0

    def whitened(self, setting: Setting, x: Array) -> Array:
        return x

    def times(self, setting: Setting, x: Array) -> Array:
        sides = self._sides
        product = sides.right.each(x)
        product *= sides.weights_by_row.each(setting.weights)
        return sides.left_transposed.each(product)

    def forms(self, a: Array, b: Array) -> Array:
        sides = self._sides
        products = sides.left.each(a)
        products *= products if a is b and sides.square else sides.right.each(b)
        return sides.sum_by_piece.each(products)

    def log_det(self, setting: Setting, slopes: bool = False) -> tuple[Any, Array]:
        total: Any = self._constant
        derivatives = np.empty(setting.factors.shape)
        for (values, times, matrix), start in zip(self._factors, self._factor_starts, strict=False):
            at = start if len(values) == 1 else slice(start, start + len(values))
            value = setting.factors[..., at]
            own, slope = matrix.log_det(value, slopes) if matrix else (np.log(value), 1 / value)
            total, derivatives[..., at] = total + times * own, times * slope
        return total, derivatives

    def group_scales(self, setting: Setting) -> Array:
        return setting.weights @ self._at_pins

    def sample(self, theta: Array, rng: np.random.Generator) -> Array:
        weights = self.at(theta + _LEAST_SD * self._is_sd).weights
        pairs = zip(self.blocks, np.split(weights, self.piece_starts[1:-1]), strict=True)
        return np.concatenate([block.sample(own, rng) for block, own in pairs])

    def frozen(self, theta: Array) -> "Blocks":
        """With pieces that act on the latent vector itself, as they are at `theta`."""
        return self

    def stan_data(self, theta: Array) -> dict[str, Any]:
        spectra: list[Any] = []
        values, first = self._table(theta), len(self.pieces)
        mixtures, mixture_counts = [np.zeros((0, len(values)))], [np.zeros(0)]
        for (own, times, matrix), j in zip(
            self._factors, first + self._factor_starts, strict=False
        ):
            if isinstance(matrix, Stretched):
                rows, counts = matrix.mixtures(values[j : j + len(own)])
                mixtures.append(np.pad(rows, ((0, 0), (j, len(values) - j - len(own)))))
                mixture_counts.append(times * counts)
                continue
            shifts, counts = np.zeros(1), np.ones(1)
            if matrix:
                shifts, counts = matrix.spectrum(_EXACT_SPECTRUM, values[j] / _SHIFT_RANGE)
            spectra.append([np.full(len(shifts), j + 1), shifts, times * counts])
        weight, eigenvalues, counts = np.hstack(spectra)
        return self._table.stan_data() | {
            "n_pieces": len(self.pieces),
            "matrices": [side for piece in self.pieces for side in (piece.left, piece.right)],
            "n_log_det": len(weight),
            "log_det_of": weight.astype(int),
            "log_det_value": eigenvalues,
            "log_det_count": counts,
            "n_mixtures": sum(map(len, mixtures)),
            "mixtures": np.vstack(mixtures),
            "mixture_count": np.concatenate(mixture_counts),
        }

    def stan_error(self, data: dict[str, Any], thetas: Array) -> float:
        """The sd, over some draws, of the error in the log determinant that `data` gives Stan."""
        if not data["n_mixtures"]:
            return 0.0
        thetas = thetas[:: len(thetas) // _CHECKED_DRAWS + 1]
        values = self._table(thetas)
        shifted = values[:, data["log_det_of"] - 1] + data["log_det_value"]
        found = np.log(shifted) @ data["log_det_count"]
        found += np.log(values @ data["mixtures"].T) @ data["mixture_count"]
        return float(np.std(found - self.log_det(self.at(thetas))[0]))


class _Sides:
    """All pieces as Q = left' diag(weights[piece] share) right.

    An unsymmetric piece enters twice, once each way round, with half its weight.
    """

    def __init__(self, pieces: Sequence[Piece]) -> None:
        sides = [
            (k, x.left, x.other, 1.0 if x.right is None else 0.5) for k, x in enumerate(pieces)
        ]
        sides += [(k, right, left, share) for k, left, right, share in sides if share < 1]
        numbers, lefts, rights, shares = zip(*sides, strict=True)
        self.square, left = len(sides) == len(pieces), sparse.vstack(lefts, format="csr")
        right = left if self.square else sparse.vstack(rights, format="csr")
        transposed = left.T.tocsr()
        self.left, self.left_transposed = Multiplier(left), Multiplier(transposed)
        self.right = self.left if self.square else Multiplier(right)
        self.pattern = abs(transposed) @ abs(right)
        rows = [matrix.shape[0] for matrix in lefts]
        entries = np.repeat(shares, rows), np.repeat(numbers, rows), np.arange(sum(rows) + 1)
        by_row = sparse.csr_array(entries, (sum(rows), len(pieces)))
        self.weights_by_row, self.sum_by_piece = Multiplier(by_row), Multiplier(by_row.T)
