"""Elimination orders for a sparse Cholesky factorisation, chosen by counted flops."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import compiled


class Elimination(NamedTuple):
    """An order of elimination with its tree, in postorder."""

    order: Array  # order[j] is the caller's index of column j of L
    parent: Array  # the elimination tree; a root has parent n
    counts: Array  # entries in each column of L

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def cheapest_elimination(graph: sparse.csr_array) -> Elimination:
    """The best of a few banded orders and a fill-reducing one. `graph` has its diagonal."""
    size = graph.shape[0]
    starts, neighbours = _adjacency(graph)
    entries = (graph.nnz + size) // 2
    degree = np.diff(starts)
    dense = degree > max(min(10 * np.sqrt(size), size / 2), 8)
    # The levels of a factor join distant times, so a band exists only without them.
    hubs = degree > 8 * np.median(degree) if size else dense
    hubs = hubs | dense if hubs.sum() ** 2 <= entries else dense

    def eliminate(order: Array, last: Array) -> Elimination:
        tail = np.flatnonzero(last)
        tail = tail[np.argsort(degree[tail], kind="stable")]
        return _eliminate(starts, neighbours, np.concatenate([order, tail]))

    best = eliminate(np.flatnonzero(~hubs), hubs)
    banded = _banded_orders(starts, neighbours, hubs)
    while best.counts.sum() > 1.1 * entries and (order := next(banded, None)) is not None:
        best = min(best, eliminate(order, hubs), key=lambda found: found.flops)

    # No other order can beat a full band, and on a long narrow one none is worth its own time.
    fill = best.counts.sum()
    narrow = size > 20_000 and fill < (32 + dense.sum()) * size
    if fill > 1.5 * entries and not narrow:
        reduced = eliminate(_reduce_fill(graph, dense), dense)
        best = min(best, reduced, key=lambda found: found.flops)
    return best


def _adjacency(graph: sparse.csr_array) -> tuple[Array, Array]:
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int64)


def _eliminate(starts: Array, neighbours: Array, order: Array) -> Elimination:
    size = len(order)
    parent = np.full(size, size)
    _grow_tree(starts, neighbours, order, invert(order), parent, parent.copy())
    descendants, place = np.ones(size + 1, np.int64), np.zeros(size + 1, np.int64)
    _postorder(parent, descendants, np.full(size + 1, -1), place, np.zeros_like(place))
    visit = invert(place[:size])
    order, parent = order[visit], place[parent[visit]]
    counts = np.zeros(size + 1, np.int64)
    first = np.arange(size) - descendants[visit] + 1
    scratch = np.full(size, -1), np.full(size, -1), np.arange(size + 1)
    _count_columns(starts, neighbours, order, invert(order), parent, first, *scratch, counts)
    return Elimination(order, parent, counts[:size])


def invert(order: Array) -> Array:
    """The inverse of a permutation."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def _banded_orders(starts: Array, neighbours: Array, skip: Array) -> Iterator[Array]:
    """Reverse Cuthill-McKee from a far node, then from the whole far end.

    In a space-time matrix the far end is one time slice, which gives the block-banded order.
    """

    def sweep(seeds: Array, together: int) -> tuple[Array, Array]:
        order, level = np.empty_like(seeds), skip.astype(np.int64)
        _breadth_first(starts, neighbours, seeds, together, order, level)
        return order[::-1].copy(), level[order[::-1]]

    if skip.all():
        return
    order, _ = sweep(np.flatnonzero(~skip), 1)
    order, level = sweep(order, 1)
    yield order
    far = level == level.max()
    yield sweep(np.concatenate([order[far], order[~far]]), int(far.sum()))[0]


def _reduce_fill(graph: sparse.csr_array, skip: Array) -> Array:
    """By nested dissection, or by minimum degree on the platforms that pymetis does not serve."""
    kept = np.flatnonzero(~skip)
    rest = graph[kept][:, kept]
    rest.setdiag(0)
    rest.eliminate_zeros()
    if rest.nnz == 0:
        return kept
    try:
        import pymetis
    except ImportError:
        return kept[_minimum_degree(rest)]
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*_adjacency(rest)))
    return kept[np.asarray(order)]


def _minimum_degree(graph: sparse.csr_array) -> Array:
    """SuperLU's order, for a graph with no diagonal.

    scipy gives it only with a factorisation, so this asks for an incomplete one that keeps next to
    nothing, of a diagonally dominant matrix with the graph's pattern.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import spilu

    # Ties go by position, and are broken better when neighbours lie near each other.
    banded = reverse_cuthill_mckee(graph, symmetric_mode=True)
    graph = graph[banded][:, banded]
    starts, neighbours = graph.indptr.astype(np.intc), graph.indices.astype(np.intc)
    links = sparse.csc_array((np.ones(graph.nnz), neighbours, starts), shape=graph.shape)
    dominant = sparse.diags_array(np.diff(starts) + 1.0, format="csc") - links
    factor = spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return banded[invert(factor.perm_c)]


@compiled(nogil=True)
def _breadth_first(
    starts: Array, neighbours: Array, seeds: Array, together: int, order: Array, level: Array
) -> None:
    """Visit the nodes of level 0, from the first `together` seeds at once and then one by one."""
    head = tail = 0
    for s in range(len(seeds)):
        if level[seeds[s]] == 0:
            level[seeds[s]] = 1
            order[tail] = seeds[s]
            tail += 1
        while s + 1 >= together and head < tail:
            node = order[head]
            head += 1
            found = tail
            for p in range(starts[node], starts[node + 1]):
                other = neighbours[p]
                if level[other]:
                    continue
                level[other] = level[node] + 1
                # Insert by degree, with a bounded search so that a hub stays linear.
                degree, at = starts[other + 1] - starts[other], tail
                while at > found and at > tail - 400:
                    if starts[order[at - 1] + 1] - starts[order[at - 1]] <= degree:
                        break
                    order[at] = order[at - 1]
                    at -= 1
                order[at] = other
                tail += 1


@compiled(nogil=True)
def _grow_tree(
    starts: Array, neighbours: Array, order: Array, rank: Array, parent: Array, ancestor: Array
) -> None:
    """Liu's elimination tree, with path compression."""
    size = len(order)
    for i in range(size):
        for p in range(starts[order[i]], starts[order[i] + 1]):
            j = rank[neighbours[p]]
            while j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above == size:
                    parent[j] = i
                j = above


@compiled(nogil=True)
def _postorder(parent: Array, descendants: Array, heir: Array, place: Array, free: Array) -> None:
    """Number each subtree contiguously, with the largest child next to its parent."""
    size = len(parent)
    for j in range(size):
        up = parent[j]
        descendants[up] += descendants[j]
        if heir[up] < 0 or descendants[j] >= descendants[heir[up]]:
            heir[up] = j
    place[size] = size
    for j in range(size - 1, -1, -1):
        up = parent[j]
        if heir[up] == j:
            place[j] = place[up] - 1
        else:
            free[up] += descendants[j]
            place[j] = free[up] - 1
        free[j] = place[j] - descendants[j] + 1


@compiled(nogil=True)
def _count_columns(
    starts: Array,
    neighbours: Array,
    order: Array,
    rank: Array,
    parent: Array,
    first: Array,
    last_seen: Array,
    last_leaf: Array,
    ancestor: Array,
    counts: Array,
) -> None:
    """Column counts in time near the size of the matrix (Gilbert, Ng and Peyton 1994).

    Row i of L is a subtree rooted at i. Weights of +1 at its leaves, and -1 where consecutive
    leaves meet and above i, sum to 1 below exactly the columns that hold that row.
    """
    for j in range(len(order)):
        for p in range(starts[order[j]], starts[order[j] + 1]):
            i = rank[neighbours[p]]
            if i < j:
                continue
            if last_seen[i] < first[j]:
                counts[j] += 1
                meet = last_leaf[i]
                last_leaf[i] = j
                if meet >= 0:
                    while ancestor[meet] != meet:
                        ancestor[meet] = ancestor[ancestor[meet]]
                        meet = ancestor[meet]
                    counts[meet] -= 1
            last_seen[i] = j
        ancestor[j] = parent[j]
        counts[parent[j]] += counts[j] - 1
