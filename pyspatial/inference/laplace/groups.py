"""Expectation propagation that tilts the rows of each group together.

Rows that share an effect are skewed jointly, which tilting each alone misses. It matters for a few
binary responses or small counts in each group. Under the approximation a row's linear predictor is

    mean + outer v + inner e + rest,

where v and e are standard normal and belong to its group and to its block within the group. Both
are integrated by quadrature, and the small `rest` by a second-order expansion. Each site is then
the regression of the row's score on its linear predictor, under the tilted distribution. For a
group of one row, that is the usual site.
"""

from collections.abc import Iterator
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pyspatial.arrays import Array
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.propagation import matched
from pyspatial.inference.laplace.system import Readings, System
from pyspatial.inference.laplace.tilting import (
    SMALLEST_VARIANCE,
    ByRows,
    Match,
    Matcher,
    node_count,
    normal_rule,
)
from pyspatial.linalg.affine import Affine

# What is worth the cost: a change of the log evidence, or the skewness of any one group.
_WORTHWHILE, _SKEWED = 0.1, 0.4
_SLIGHT = 0.02  # a change of the log evidence, once measured, that is not
_WIDE = 0.5  # the sd of a group's effect, over which a link function bends
_REACH, _SPACING = 7.5, 0.9  # of even nodes: in sds, and in units of the linear predictor
_MOST_AT_THE_EDGE = 0.02  # of a tilted distribution; with more, the nodes have not contained it
_VALUES_AT_ONCE = 30_000  # of a quadrature's table, so that it stays in the processor's cache


def _outer_rule(sds: Array) -> tuple[Array, Array]:
    """A wide effect needs even nodes, close enough to follow the bend of the link function."""
    if sds.max() < 1:
        return normal_rule(int(node_count(sds**2)))
    count = np.clip(2 * _REACH * sds.max() / _SPACING, 21, 201)
    nodes = np.linspace(-_REACH, _REACH, int(count))
    return nodes, special.softmax(-(nodes**2) / 2)


def _summer(labels: Array) -> sparse.csr_array:
    """The matrix that sums over each label."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))


def _shared_part(predictor: Affine, labels: Array) -> Affine:
    """For each row, the entries that all rows with its label have, and their mean covariates."""
    summer, entries = _summer(labels), predictor.sparse
    average = sparse.diags_array(1 / summer.sum(axis=1)) @ summer
    means = sparse.csr_array(average @ entries).tocoo()
    squares = sparse.csr_array(average @ entries.power(2))[means.row, means.col]
    same = squares - means.data**2 < 1e-10 * squares
    shared = sparse.csr_array((means.data[same], (means.row[same], means.col[same])), means.shape)
    return Affine(shared[labels], (average @ predictor.dense)[labels], predictor.offset)


def _difference(a: Affine, b: Affine) -> Affine:
    return Affine(sparse.csr_array(a.sparse - b.sparse), a.dense - b.dense, a.offset)


class _Table(NamedTuple):
    """The tilted distribution of some whole groups, with the axes (outer node, inner node, row).

    `blocks` start at those rows, and `groups` at those blocks. `distance` is from the mean of the
    linear predictor. `score` and `bend` are the likelihood's derivatives less its site's.
    """

    rows: Array
    blocks: Array
    groups: Array
    weights: Array
    distance: Array
    score: Array
    bend: Array
    rest: Array
    log_ratio: float

    def mean(self, values: Array) -> Array:
        return np.einsum("ijk,ijk->k", self.weights, values)

    def moments(self) -> Array:
        """Of each row: the mean, variance and third moment of its distance; the mean of its score,
        and the score's covariance with the centred distance and with its square.
        """
        shift, pull, rest = self.mean(self.distance), self.mean(self.score), self.rest
        distance, score = self.distance - shift, self.score - pull
        square = distance**2 + rest
        with_shift = self.mean(score * distance + self.bend * rest)
        with_square = self.mean(score * square + 2 * self.bend * rest * distance)
        cube = self.mean(distance * (square + 2 * rest))
        return np.array([shift, self.mean(square), cube, pull, with_shift, with_square])

    def missed_variance(self, loadings: Array) -> float:
        """The mean second derivative, along `loadings`, of the likelihood over the sites."""
        weights = self.weights[..., self.blocks]
        by_block = np.add.reduceat(self.score * loadings, self.blocks, axis=2)
        of_outer = weights.sum(axis=1)
        means = np.sum(weights * by_block, axis=1) / (of_outer + 1e-300)
        within = np.sum(weights * (by_block - means[:, None]) ** 2)
        by_group, of_outer = np.add.reduceat(means, self.groups, axis=1), of_outer[:, self.groups]
        between = np.sum(of_outer * (by_group - np.sum(of_outer * by_group, axis=0)) ** 2)
        return float(self.mean(self.bend) @ loadings**2 + within + between)


class ByGroups:
    """`groups` labels each row. `blocks`, if given, labels them more finely."""

    def __init__(self, system: System, groups: Array, blocks: Array | None = None) -> None:
        self.groups, self.blocks = groups, blocks
        whole = system.model.predictor
        outer = _shared_part(whole, groups)
        parts = [outer, _difference(whole, outer)]
        if blocks is not None:
            inner = _shared_part(whole, blocks)
            parts += [inner, _difference(whole, inner), _difference(inner, outer)]
        self._readings = [Readings(part, system.analysis) for part in parts]
        # In this order each group, and each block in it, is a run of rows.
        blocks = groups if blocks is None else blocks
        self._order = np.lexsort((blocks, groups))
        self._block_starts = np.flatnonzero(np.diff(blocks[self._order], prepend=-1))
        self._group_starts = np.flatnonzero(np.diff(groups[self._order], prepend=-1))

    def spreads(self, at: Approximation) -> Array:
        """Along the last axis but one: `outer`, `inner`, and the sd of the rest."""
        whole = np.maximum(at.covariance.of_predictor, SMALLEST_VARIANCE)
        group, beside_group, *others = (at.covariance.variances(x) for x in self._readings)
        group_sd = np.sqrt(group + SMALLEST_VARIANCE)
        outer = (whole + group - beside_group) / (2 * group_sd)
        inner = np.zeros_like(outer)
        if others:
            block, beside_block, between = others
            follows = (block + group - between) / (2 * group_sd)
            block_sd = np.sqrt(np.maximum(block - follows**2, 1e-8 * block + SMALLEST_VARIANCE))
            inner = ((whole + block - beside_block) / 2 - outer * follows) / block_sd
        rest = np.sqrt(np.maximum(whole - outer**2 - inner**2, SMALLEST_VARIANCE))
        return np.stack([outer, inner, rest], axis=-2)

    def match(self, at: Approximation, spreads: Array, nodes: int) -> Match:
        parts = [self._match_one(at[k], spreads[k]) for k in range(len(spreads))]
        return Match(*map(np.array, zip(*parts, strict=True)))

    def _runs(self, at: Approximation, spreads: Array) -> Iterator[_Table]:
        """The quadrature of each run of whole groups."""
        outer, inner, _ = np.nan_to_num(spreads, posinf=0, neginf=0)
        inner_nodes = 1 if self.blocks is None else (node_count(inner**2) + 1) // 2
        rules = _outer_rule(outer), normal_rule(int(inner_nodes))
        rows_at_once = max(1, _VALUES_AT_ONCE // (len(rules[0][0]) * inner_nodes))
        cuts = self._group_starts[np.diff(self._group_starts // rows_at_once, prepend=-1) > 0]
        for start, stop in zip(cuts, [*cuts[1:], len(outer)], strict=True):
            yield self._table(at, spreads, rules, start, stop)

    def _match_one(self, at: Approximation, spreads: Array) -> Match:
        moments, log_ratio = np.empty((6, spreads.shape[1])), 0.0
        for table in self._runs(at, spreads):
            moments[:, table.rows] = table.moments()
            log_ratio += table.log_ratio
        shift, variance, cube, pull, with_shift, with_square = moments
        sharper = -with_shift / variance
        third = (with_square + sharper * cube) / variance**2
        together = np.bincount(self.groups, sharper * spreads[0] ** 2)
        change = np.maximum(np.abs(together).max(), np.abs(sharper * variance).max())
        return Match(shift, pull, sharper, third, change, np.array(log_ratio))

    def missed_variances(self, at: Approximation, loadings: Array) -> Array:
        tables = self._runs(at, self.spreads(at))
        return np.sum([[x.missed_variance(own[x.rows]) for own in loadings] for x in tables], 0)

    def _table(
        self, at: Approximation, spreads: Array, rules: tuple, start: int, stop: int
    ) -> _Table:
        rows = self._order[start:stop]
        blocks, groups = (
            x[(start <= x) & (x < stop)] - start for x in (self._block_starts, self._group_starts)
        )
        (v, outer_weights), (e, inner_weights) = rules
        outer, inner, rest = spreads[:, rows]
        slope, curvature, rest = at.slope[rows], at.curvature[rows], rest**2
        distance = v[:, None, None] * outer + e[:, None] * inner
        likelihood, eta = at.likelihood.rows(rows), at.eta[rows] + distance
        first, second, third = likelihood.derivatives(eta)
        excess = likelihood.log_density(eta)
        excess -= distance * (slope - curvature / 2 * distance)
        score, bend = first - slope + curvature * distance, second + curvature

        # Given the nodes, the rest is nearly normal.
        narrowing = np.maximum(1 - rest * bend, 0.1)
        rest = rest / narrowing
        move = rest * score
        excess += (move * score - np.log(narrowing)) / 2
        distance += move
        score += bend * move + third * rest / 2

        by_block = np.add.reduceat(excess, blocks, axis=2) + np.log(inner_weights)[:, None]
        given_outer, block_totals = _normalised(by_block, axis=1)
        first_blocks = np.searchsorted(blocks, groups)
        by_group = np.add.reduceat(block_totals, first_blocks, axis=2)
        of_outer, totals = _normalised(by_group + np.log(outer_weights)[:, None, None], axis=0)
        given_outer *= np.repeat(of_outer, np.diff(first_blocks, append=len(blocks)), axis=2)
        weights = np.repeat(given_outer, np.diff(blocks, append=len(rows)), axis=2)

        score[weights == 0] = 0  # far nodes may have overflowed
        runs = rows, blocks, first_blocks
        contained = of_outer[[0, -1]].max() < _MOST_AT_THE_EDGE
        log_ratio = float(totals.sum()) if contained else np.nan
        return _Table(*runs, weights, distance, score, bend, rest, log_ratio)

    def together(self, values: Array) -> Array:
        return _summer(self.groups) @ values

    def own_variance(self, pulls: Array, spreads: Array) -> float:
        outer, inner, rest = spreads
        blocks = self.groups if self.blocks is None else self.blocks
        parts = self.together((pulls * outer).T), _summer(blocks) @ (pulls * inner).T
        return float(sum(np.sum(part**2) for part in (*parts, pulls * rest)))


def _normalised(logs: Array, axis: int) -> tuple[Array, Array]:
    """Weights that sum to one along an axis, and the log of their former sum."""
    top = logs.max(axis=axis, keepdims=True)
    weights = np.exp(logs - top)
    total = weights.sum(axis=axis, keepdims=True)
    return weights / total, top + np.log(total)


def _partitions(system: System) -> list[Array]:
    """For each block of the latent vector that groups the rows, the label of each row."""
    model, found = system.model, []
    signature = np.sqrt(np.arange(2.0, model.size + 2)) % 1 + np.arange(model.size)
    for start, stop in pairwise(model.precision.starts):
        reads = model.predictor.sparse[:, start:stop] @ signature[start:stop]
        levels, labels = np.unique(reads, return_inverse=True)
        if 1 < len(levels) < len(labels):
            found.append(labels)
    return found


def _is_within(blocks: Array, groups: Array) -> bool:
    pairs = len(np.unique(blocks * (groups.max() + 1) + groups))
    return groups.max() + 1 < pairs == blocks.max() + 1


def choose_matcher(at: Approximation) -> Matcher:
    """The simplest grouping that captures what the rows do jointly, judged at one approximation."""
    system, stack = at.system, at[None]

    def log_ratio(matcher: Matcher) -> float:
        return float(matched(stack, matcher).log_ratio[0])

    partitions, singles, skewed = _partitions(system), [], False
    for labels in partitions:
        # The leading term of the correction needs no quadrature, but symmetry can hide the rest.
        matcher = ByGroups(system, labels)
        outer = matcher.spreads(at)[0]
        own = at.third * outer**3
        squared_skewness = matcher.together(own) ** 2 - matcher.together(own**2)
        skewed |= squared_skewness.max() > _SKEWED**2
        if skewed or squared_skewness.sum() / 12 > _WORTHWHILE or outer.max() > _WIDE:
            singles.append(matcher)
    if not singles:
        return ByRows()
    base, every_row = log_ratio(ByRows()), np.arange(len(at.eta))
    # With each row a block, nothing is left to the expansion.
    candidates = [ByGroups(system, each.groups, every_row) for each in singles]
    candidates += [
        ByGroups(system, groups, blocks)
        for groups, blocks in permutations(partitions, 2)
        if _is_within(blocks, groups)
    ]
    gains = np.nan_to_num([log_ratio(each) - base for each in candidates])
    best = int(np.argmax(np.abs(gains)))
    if abs(gains[best]) < _SLIGHT and not skewed:
        return ByRows()
    if (
        len(system.model.precision.blocks) > 1
    ):  # another term, small here, may be large at other parameters
        return candidates[best]
    allowed = _SLIGHT * (1 + abs(gains[best]))
    close = (each for each in singles if abs(log_ratio(each) - base - gains[best]) < allowed)
    return next(close, candidates[best])
