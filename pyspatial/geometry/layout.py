"""Positions at which to draw a graph that has no shapes."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from pyspatial.arrays import Array
from pyspatial.geometry.graph import Graph


def graph_layout(graph: Graph) -> Array:
    """An (n, 2) array in which neighbours are about 1 apart, and components lie in rows."""
    adjacency, components = graph.adjacency, graph.components
    groups = np.split(np.argsort(components), np.cumsum(np.bincount(components))[:-1])
    xy = np.zeros((len(graph), 2))
    left = top = bottom = 0.0
    width = 1.5 * np.sqrt(len(graph))
    for members in sorted(groups, key=len, reverse=True):
        part = _connected_layout(adjacency[members][:, members]) if len(members) > 1 else xy[:1] * 0
        across, down = np.ptp(part, axis=0)
        width = max(width, across)
        if left + across > width:
            left, top = 0.0, bottom - 1.5
        xy[members] = part - (part[:, 0].min() - left, part[:, 1].max() - top)
        left, bottom = left + across + 1.5, min(bottom, top - down)
    return xy


def _connected_layout(adjacency: sparse.csr_array) -> Array:
    """Scaling of the path lengths to far-apart pivots, then stress majorisation if small."""
    size = adjacency.shape[0]
    paths = [dijkstra(adjacency, indices=0)]
    for _ in range(min(size, 30) - 1):
        paths.append(dijkstra(adjacency, indices=np.min(paths, axis=0).argmax()))
    squares = np.square(paths).T
    squares -= squares.mean(axis=0)
    left, singular, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), False)
    xy = left[:, :2] * np.sqrt(singular[:2])
    first, second = adjacency.nonzero()
    xy /= np.linalg.norm(xy[first] - xy[second], axis=1).mean()
    if size > 1000:
        return xy
    xy += np.random.default_rng(0).normal(0, 0.01, xy.shape)  # parts areas with equal neighbours
    identity = np.eye(size)
    inverse_paths = 1 / (dijkstra(adjacency) + identity) - identity
    weights = inverse_paths**2
    solver = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / size)
    for _ in range(50):
        pull = inverse_paths / np.maximum(cdist(xy, xy), 1e-9)
        xy = solver @ (pull.sum(axis=1, keepdims=True) * xy - pull @ xy)
    return xy
