"""Terms on the areas of a neighbourhood graph."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import (
    Block,
    LogFactor,
    Piece,
    constraints,
    generalised_inverse,
    pins_of,
)
from pyspatial.components.columns import require_complete
from pyspatial.components.parameters import Parameter
from pyspatial.components.polynomials import ONE, Polynomial, one_minus, variable
from pyspatial.components.priors import PCMixing
from pyspatial.components.terms.base import (
    BoundTerm,
    Context,
    Effect,
    StructuredTerm,
    selection,
)
from pyspatial.errors import InputError, listing
from pyspatial.geometry.graph import Graph
from pyspatial.linalg.spectrum import Shifted

_MOST_CONSTRAINT_ENTRIES = 5e7
_SPECTRUM_BINS = 64


@dataclass(frozen=True)
class _OnGraph(StructuredTerm):
    column: str
    graph: Graph

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.graph, Graph):
            raise InputError(
                f"{type(self).__name__} needs a Graph, not a {type(self.graph).__name__}. Make one "
                "with Graph.from_edges, from_adjacency, from_file, from_weights or from_polygons."
            )


@dataclass(frozen=True)
class Besag(_OnGraph):
    """An intrinsic autoregression: each area's effect is near the mean of its neighbours'.

    With `scale`, the sd is a typical marginal sd; without, that of a difference across one edge.
    """

    scale: bool = True
    name: str | None = None

    def bind(self, context: Context) -> BoundTerm:
        return Areas(self.label, self.column, self.graph, self.scale, False, context)


@dataclass(frozen=True)
class BYM2(_OnGraph):
    """A scaled Besag effect plus an independent one. `phi` is the Besag share of the variance."""

    name: str | None = None

    def bind(self, context: Context) -> BoundTerm:
        return Areas(self.label, self.column, self.graph, True, True, context)


def _intrinsic(graph: Graph, scale: bool) -> tuple[Block, float]:
    """The block at sd 1, and its total variance. Each component is scaled and constrained alone."""
    size, components = len(graph), graph.components
    counts = np.bincount(components)
    members = np.split(np.argsort(components, kind="stable"), np.cumsum(counts)[:-1])
    groups = [group for group in members if len(group) > 1]
    if len(groups) * size > _MOST_CONSTRAINT_ENTRIES:
        raise InputError(
            f"The graph has {len(groups)} separate groups of areas; with {size} areas the limit is "
            f"{int(_MOST_CONSTRAINT_ENTRIES / size)}. Link the groups, or use an IID term."
        )
    edges, islands = sparse.triu(graph.adjacency).tocoo(), np.flatnonzero(counts[components] == 1)
    differences = selection(edges.row, size) - selection(edges.col, size)
    differences = sparse.vstack([differences, selection(islands, size)], format="csr")
    variances, log_det = generalised_inverse(
        differences.T @ differences, constraints(groups, size), pins_of(groups)
    )
    typical = np.bincount(components, np.log(variances)) / counts * scale
    left = differences @ sparse.diags_array(np.exp(typical[components] / 2))
    block = Block([Piece(ONE, left)], [], log_det + float(typical @ (counts - 1)), groups)
    return block, float(variances @ np.exp(-typical[components]))


def _covariance_spectrum(block: Block, total: float) -> tuple[Array, Array]:
    """The non-zero eigenvalues of the block's covariance, gathered into few values."""
    values, counts = Shifted(block.pieces[0].matrix()).spectrum(1000, 0.1 / total)
    nulls = np.diff(np.minimum(np.cumsum(counts), len(block.groups)), prepend=0)
    kept = counts - nulls > 1e-9
    values, counts = 1 / np.maximum(values[kept], 1 / total), (counts - nulls)[kept]
    if len(values) > _SPECTRUM_BINS:
        bins = np.digitize(values, np.geomspace(values.min(), values.max(), _SPECTRUM_BINS))
        sums, counts = np.bincount(bins, values * counts), np.bincount(bins, counts)
        values, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
    return values, counts


def _with_precision(block: Block, precision: Polynomial) -> Block:
    rank = block.size - len(block.groups)
    pieces = [block.pieces[0]._replace(weight=precision)]
    return replace(block, pieces=pieces, log_det=[LogFactor(precision, rank)])


class Areas(BoundTerm):
    def __init__(
        self, name: str, column: str, graph: Graph, scale: bool, mixed: bool, context: Context
    ) -> None:
        super().__init__(name, context)
        self.column, self.graph, self._mixed, self._scaled = column, graph, mixed, scale
        unit, total = _intrinsic(graph, scale)
        identity, labels = sparse.eye_array(len(graph)), {column: graph.areas.rename(column)}
        self.parameters = [context.sd(f"{name}_sd")]
        precision = variable(f"{name}_sd") ** -2
        if not mixed:
            self.blocks = [_with_precision(unit, precision)]
            self.effects = {name: Effect(identity, labels)}
            return
        if not unit.groups:
            raise InputError(f"The graph of {name} has no edges, so use IID({column!r}) instead.")
        phi = f"{name}_phi"
        prior = context.book.choose(phi, PCMixing(0.5, 2 / 3))
        if isinstance(prior, PCMixing):
            prior = prior.on_spectrum(*_covariance_spectrum(unit, total))
        self.parameters.append(Parameter(phi, prior, upper=1, start=0.5))
        self.blocks = [
            _with_precision(unit, precision * variable(phi) ** -1),
            Block.independent(len(graph), precision * one_minus(phi) ** -1),
        ]
        self.effects = {
            name: Effect(sparse.hstack([identity, identity]), labels),
            f"{name}_structured": Effect(sparse.eye_array(len(graph), 2 * len(graph)), labels),
        }

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        require_complete(frame, [self.column])
        positions = self.graph.locate(frame[self.column], self.column)
        return {self.name: selection(positions, len(self.graph))}

    def describe(self) -> str:
        text = f"{'BYM2' if self._mixed else 'Besag'} on {len(self.graph)} areas of {self.column!r}"
        sizes = sorted(map(len, self.blocks[0].groups), reverse=True)
        if len(sizes) > 1:
            each = "scaled and summing" if self._scaled else "summing"
            text += f"; components of {listing(sizes)} areas, each {each} to zero"
        elif sizes:
            text += f"; {sizes[0]} connected areas sum to zero"
        if len(islands := self.graph.islands):
            text += f"; islands, independent with the term's sd: {listing(islands)}"
        return text
