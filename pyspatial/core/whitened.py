"""The `Precision` of blocks of which some are nearest-neighbour fields.

Such a block's pieces are those of U x, where U depends on the field's shape parameters.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, Whitening
from pyspatial.components.parameters import Parameters
from pyspatial.components.vecchia import Vecchia
from pyspatial.core.precision import Blocks, Entries, Setting
from pyspatial.linalg import roots
from pyspatial.linalg.cholesky import Analysis


class Placed(NamedTuple):
    """A field in the whole model: its `entries` by site, and the places of its `shape` in theta."""

    field: Vecchia
    entries: Array
    shape: list[int]
    pieces: range

    @property
    def span(self) -> slice | None:
        """Of a field that is no factor of a product, whose entries are in order."""
        first = int(self.entries[0, 0])
        return slice(first, first + len(self.entries)) if self.entries.shape[1] == 1 else None

    def root(self, theta: Array) -> Array:
        return self.field.root(theta[self.shape])


def _members(theta: Array) -> Iterator[tuple[int, ...]]:
    """The index of each member of a stack; for one value, the empty index."""
    return np.ndindex(theta.shape[:-1])


class Whitened(Blocks):
    def __init__(self, blocks: Sequence[Block], parameters: Parameters) -> None:
        super().__init__(blocks, parameters)
        self._parameters, self.fields = parameters, list[Placed]()
        for k, block in enumerate(self.blocks):
            if block.whitening is not None:
                field, entries = block.whitening
                shape = [parameters.names.index(parameters.same.get(x, x)) for x in field.names]
                pieces = range(*self.piece_starts[k : k + 2])
                self.fields.append(Placed(field, entries + self.starts[k], shape, pieces))
        shapes = {j for each in self.fields for j in each.shape}
        self.shapes = sorted(j for j in shapes if not parameters.members[j].is_fixed)

    @property
    def counts(self) -> dict[str, int]:
        """The neighbours of each field, under the name of its range."""
        return {each.field.names[0]: each.field.count for each in self.fields}

    def with_counts(self, counts: Mapping[str, int]) -> "Whitened":
        other, fields = copy.copy(self), dict.fromkeys(each.field for each in self.fields)
        changed = {x: x.with_count(counts.get(x.names[0], x.count)) for x in fields}
        other.fields = [each._replace(field=changed[each.field]) for each in self.fields]
        return other

    def among(self, sites: Array) -> "Whitened":
        """Of a field that stands alone, at some of its sites."""
        (block,), (placed,), count = self.blocks, self.fields, len(sites)
        field = replace(placed.field, points=placed.field.points[sites])
        whitening = Whitening(field, np.arange(count)[:, None])
        smaller = replace(Block.independent(count, block.pieces[0].weight), whitening=whitening)
        return Whitened([smaller], self._parameters)

    @property
    def cost(self) -> float:
        return sum(each.field.cost for each in self.fields)

    def _applied(self, apply: Callable, theta: Array, x: Array) -> Array:
        """`x` may have one more axis, after that of the stack."""
        result = x.copy()
        for each in self.fields:
            entries = each.span or each.entries
            for k in _members(theta):
                by_site = x[k].T[entries]
                result[k].T[entries] = apply(each.field.members, each.root(theta[k]), by_site)
        return result

    def whitened(self, setting: Setting, x: Array) -> Array:
        return self._applied(roots.times, setting.theta, x)

    def times(self, setting: Setting, x: Array) -> Array:
        product = super().times(setting, self.whitened(setting, x))
        return self._applied(roots.transposed_times, setting.theta, product)

    def log_det(self, setting: Setting, slopes: bool = False) -> tuple[Any, Array]:
        total, derivatives = super().log_det(setting, slopes)
        of_roots = np.zeros(setting.theta.shape[:-1])
        for each in self.fields:
            for k in _members(setting.theta):
                diagonal = each.root(setting.theta[k])[:, -1]
                of_roots[k] += 2 * each.entries.shape[1] * np.log(diagonal).sum()
        return total + of_roots, derivatives

    def sample(self, theta: Array, rng: np.random.Generator) -> Array:
        return self._applied(roots.solved, theta, super().sample(theta, rng))

    def frozen(self, theta: Array) -> Blocks:
        blocks, fields = list(self.blocks), iter(self.fields)
        for k, block in enumerate(blocks):
            if block.whitening is not None:
                each, entries = next(fields), block.whitening.entries
                by_site = sparse.kron(
                    each.field.matrix(theta[each.shape]), np.eye(entries.shape[1])
                )
                order = np.argsort(entries.ravel())
                root = sparse.csr_array(by_site)[order][:, order]
                root.eliminate_zeros()
                blocks[k] = replace(
                    block, pieces=[x.of(root) for x in block.pieces], whitening=None
                )
        return Blocks(blocks, self._parameters)

    def pattern(self) -> Any:
        pattern = super().pattern()
        for each in self.fields:
            rows, cols = _Crossed(self, each).places()
            pattern = pattern + sparse.csr_array((np.ones(len(rows)), (rows, cols)), pattern.shape)
        return pattern

    def entries(self, analysis: Analysis) -> "WhitenedEntries":
        return WhitenedEntries(self, analysis)


class _Crossed:
    """A field's block is U'U between sites, times a matrix within a site that is linear in the
    weights: `by_piece` has its entries.
    """

    def __init__(self, precision: Whitened, placed: Placed) -> None:
        self.placed, first = placed, placed.entries[0]
        matrices = [precision.pieces[k].matrix()[first][:, first] for k in placed.pieces]
        self._within = sum(map(abs, matrices[1:]), abs(matrices[0])).nonzero()
        self.by_piece = np.array([matrix[self._within] for matrix in matrices])

    def places(self) -> tuple[Array, Array]:
        """The row and column of each entry between sites, times each within a site."""
        gram, entries = self.placed.field.gram, self.placed.entries
        rows, cols = self._within
        return entries[gram.rows[:, None], rows].ravel(), entries[gram.cols[:, None], cols].ravel()

    def shares(self) -> Array:
        """Within one site both triangles are listed, so each counts for half."""
        gram, (rows, cols) = self.placed.field.gram, self._within
        return np.where(np.outer(gram.rows == gram.cols, rows != cols), 0.5, 1.0)


class WhitenedEntries(Entries):
    def __init__(self, precision: Whitened, analysis: Analysis) -> None:
        crossed = {k for each in precision.fields for k in each.pieces}
        plain = [None if k in crossed else x for k, x in enumerate(precision.pieces)]
        super().__init__(plain, analysis)
        parts = [_Crossed(precision, each) for each in precision.fields]
        self._parts = [(x, analysis.positions(*x.places()), x.shares()) for x in parts]

    def values(self, setting: Setting) -> Array:
        values = super().values(setting)
        for crossed, positions, shares in self._parts:
            placed = crossed.placed
            within = setting.weights[..., placed.pieces] @ crossed.by_piece
            for k in _members(setting.theta):
                between = placed.field.gram.values(placed.root(setting.theta[k]))
                products = np.outer(between, within[k]) * shares
                values[k] += np.bincount(positions, products.ravel(), values.shape[-1])
        return values

    def traces(self, setting: Setting, selected: Array) -> Array:
        traces = super().traces(setting, selected)
        for crossed, positions, shares in self._parts:
            placed = crossed.placed
            for k in _members(setting.theta):
                between = placed.field.gram.values(placed.root(setting.theta[k]))
                within = between @ (selected.T[k][positions].reshape(shares.shape) * shares)
                traces.T[k][placed.pieces] += crossed.by_piece @ within
        return traces
