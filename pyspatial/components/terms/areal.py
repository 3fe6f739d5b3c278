"""Terms on the areas of a neighbourhood graph."""

from abc import abstractmethod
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
from pyspatial.components.priors import PCMixing, Uniform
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

    Parameters
    ----------
    column : str
        The area of each row.
    graph : Graph
        The neighbours.
    scale : bool
        The sd is a typical marginal sd, and not that of a difference across one edge.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "besag_<column>".

    Examples
    --------
    >>> graph = ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    >>> terms = [ps.Besag("county", graph)]
    >>> list(ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), terms=terms).priors)[-1:]
    ['besag_county_sd']
    """

    scale: bool = True
    name: str | None = None

    def bind(self, context: Context) -> BoundTerm:
        return Intrinsic(self.label, self.column, self.graph, self.scale, False, context)


@dataclass(frozen=True)
class BYM2(_OnGraph):
    """A scaled Besag effect plus an independent one. `phi` is the Besag share of the variance.

    Parameters
    ----------
    column : str
        The area of each row.
    graph : Graph
        The neighbours.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "bym2_<column>".

    Examples
    --------
    >>> graph = ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    >>> terms = [ps.BYM2("county", graph)]
    >>> list(ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), terms=terms).priors)[-1:]
    ['bym2_county_phi']
    """

    name: str | None = None

    @property
    def shapes(self) -> tuple[str, ...]:
        return ("phi",)

    def bind(self, context: Context) -> BoundTerm:
        return Intrinsic(self.label, self.column, self.graph, True, True, context)


@dataclass(frozen=True)
class _Proper(_OnGraph):
    name: str | None = None

    @property
    def shapes(self) -> tuple[str, ...]:
        return ("phi",)

    def bind(self, context: Context) -> BoundTerm:
        return Proper(self, context)

    @abstractmethod
    def block(self, precision: Polynomial, phi: str) -> Block: ...


def _blended(differences: Any, diagonal: Array, precision: Polynomial, phi: str) -> Block:
    """Q = precision (phi L'L + (1 - phi) diag(diagonal)), where L takes the `differences`."""
    linked, own = precision * variable(phi), precision * one_minus(phi)
    root = sparse.diags_array(diagonal**0.5, format="csr")
    scaled = differences @ sparse.diags_array(diagonal**-0.5)
    ratio = LogFactor((one_minus(phi) * variable(phi) ** -1,), 1, Shifted(scaled.T @ scaled))
    log_det = [LogFactor((linked,), len(diagonal)), ratio]
    return Block([Piece(own, root), Piece(linked, differences)], log_det, np.log(diagonal).sum())


@dataclass(frozen=True)
class Leroux(_Proper):
    """A blend of an intrinsic and an independent effect (Leroux, Lei and Breslow 2000).

    Its precision is (phi (D - W) + (1 - phi) I) / sd^2, where W is the adjacency matrix and D has
    its row sums. `phi` lies between 0, for independence, and 1.

    Parameters
    ----------
    column : str
        The area of each row.
    graph : Graph
        The neighbours.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "leroux_<column>".

    Examples
    --------
    >>> graph = ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    >>> terms = [ps.Leroux("county", graph)]
    >>> list(ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), terms=terms).priors)[-1:]
    ['leroux_county_phi']
    """

    def block(self, precision: Polynomial, phi: str) -> Block:
        across = _differences(self.graph)[: self.graph.adjacency.nnz // 2]
        return _blended(across, np.ones(len(self.graph)), precision, phi)


@dataclass(frozen=True)
class CAR(_Proper):
    """A proper conditional autoregression, with precision (D - phi W) / sd^2.

    Given the rest, an area's effect has the mean phi times that of its neighbours, and the
    variance sd^2 over their number. `phi` lies between 0 and 1. An island is independent, with
    the term's sd.

    Parameters
    ----------
    column : str
        The area of each row.
    graph : Graph
        The neighbours.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "car_<column>".

    Examples
    --------
    >>> graph = ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    >>> terms = [ps.CAR("county", graph)]
    >>> list(ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), terms=terms).priors)[-1:]
    ['car_county_phi']
    """

    def block(self, precision: Polynomial, phi: str) -> Block:
        return _blended(_differences(self.graph), _degrees(self.graph), precision, phi)


@dataclass(frozen=True)
class SAR(_Proper):
    """A simultaneous autoregression: each effect is phi times its neighbours' mean, plus noise.

    Its precision is B'B / sd^2, with B = I - phi D^-1 W. `phi` lies between 0 and 1.

    Parameters
    ----------
    column : str
        The area of each row.
    graph : Graph
        The neighbours.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "sar_<column>".

    Examples
    --------
    >>> graph = ps.Graph.from_edges(ps.datasets.load("nc_sids_edges"))
    >>> terms = [ps.SAR("county", graph)]
    >>> list(ps.STAR("deaths_74 ~ 1", ps.datasets.load("nc_sids"), terms=terms).priors)[-1:]
    ['sar_county_phi']
    """

    def block(self, precision: Polynomial, phi: str) -> Block:
        """B = (1 - phi) I + phi K, whose parts do not cancel as phi nears 1."""
        differences, degrees = _differences(self.graph), _degrees(self.graph)
        identity = sparse.eye_array(len(degrees), format="csr")
        departure = sparse.csr_array(sparse.diags_array(1 / degrees) @ differences.T @ differences)
        near, rest = variable(phi), one_minus(phi)
        pieces = [
            Piece(precision * rest * rest, identity),
            Piece(precision * rest * near * 2.0, identity, departure),
            Piece(precision * near * near, departure),
        ]
        ratio = _blended(differences, degrees, precision, phi).log_det[1]._replace(times=2)
        return Block(pieces, [LogFactor((precision * near * near,), len(degrees)), ratio])


def _degrees(graph: Graph) -> Array:
    """An island counts as having one neighbour."""
    return np.maximum(graph.adjacency.sum(axis=1), 1.0)


def _differences(graph: Graph) -> Any:
    """The difference across each edge, and then the value of each island."""
    edges, size = sparse.triu(graph.adjacency).tocoo(), len(graph)
    across = selection(edges.row, size) - selection(edges.col, size)
    islands = selection(np.flatnonzero(graph.adjacency.sum(axis=1) == 0), size)
    return sparse.vstack([across, islands], format="csr")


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
    differences = _differences(graph)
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
    return replace(block, pieces=pieces, log_det=[LogFactor((precision,), rank)])


class Areas(BoundTerm):
    def __init__(self, name: str, column: str, graph: Graph, context: Context) -> None:
        super().__init__(name, context)
        self.column, self.graph, self.reads = column, graph, [column]
        labels = {column: graph.areas.rename(column)}
        self.effects = {name: Effect(sparse.eye_array(len(graph)), labels)}
        self.parameters = [context.sd(f"{name}_sd")]

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        require_complete(frame, [self.column])
        positions = self.graph.locate(frame[self.column], self.column)
        return {self.name: selection(positions, len(self.graph))}

    def _require_edges(self) -> None:
        if not self.graph.adjacency.nnz:
            raise InputError(
                f"The graph of {self.name} has no edges, so use IID({self.column!r}) instead."
            )


class Proper(Areas):
    def __init__(self, term: _Proper, context: Context) -> None:
        super().__init__(term.label, term.column, term.graph, context)
        self._require_edges()
        self._kind, phi = type(term).__name__, context.named(self.name, "phi")
        self.parameters.append(context.book.parameter(phi, Uniform(0, 1), upper=1, start=0.5))
        self.blocks = [term.block(variable(self.parameters[0].name) ** -2, phi)]

    def describe(self) -> str:
        islands = f"; islands: {listing(self.graph.islands)}" if len(self.graph.islands) else ""
        return f"{self._kind} on {len(self.graph)} areas of {self.column!r}{islands}"


class Intrinsic(Areas):
    def __init__(
        self, name: str, column: str, graph: Graph, scale: bool, mixed: bool, context: Context
    ) -> None:
        super().__init__(name, column, graph, context)
        self._mixed, self._scaled = mixed, scale
        unit, total = _intrinsic(graph, scale)
        precision = variable(self.parameters[0].name) ** -2
        if not mixed:
            self.blocks = [_with_precision(unit, precision)]
            return
        self._require_edges()
        phi = context.named(name, "phi")
        prior = context.book.choose(phi, PCMixing(0.5, 2 / 3))
        if isinstance(prior, PCMixing):
            prior = prior.on_spectrum(*_covariance_spectrum(unit, total))
        self.parameters.append(Parameter(phi, prior, upper=1, start=0.5))
        self.blocks = [
            _with_precision(unit, precision * variable(phi) ** -1),
            Block.independent(len(graph), precision * one_minus(phi) ** -1),
        ]
        identity, labels = sparse.eye_array(len(graph)), self.effects[name].labels
        self.effects = {name: Effect(sparse.hstack([identity, identity]), labels)}
        if not context.is_factor:
            structured = sparse.eye_array(len(graph), 2 * len(graph))
            self.effects[f"{name}_structured"] = Effect(structured, labels)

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
