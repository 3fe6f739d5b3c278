"""The proper Gaussian Markov random field with precision (I - phi C) / sd^2."""

from functools import cached_property

import numpy as np

from pyspatial.arrays import Array
from pyspatial.geometry.graph import Graph


class Field:
    """C is the adjacency matrix, each connected component divided by its largest eigenvalue.

    Every such field is independent along the eigenvectors of C, whatever its sd and phi.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph, self.size = graph, len(graph)

    @cached_property
    def _decomposed(self) -> tuple[Array, Array, Array]:
        coupling, components = self._graph.adjacency.toarray(), self._graph.components
        values, vectors = np.zeros(self.size), np.zeros_like(coupling)
        for component in range(components.max() + 1):
            members = np.flatnonzero(components == component)
            block = np.ix_(members, members)
            own, vectors[block] = np.linalg.eigh(coupling[block])
            largest = own[-1] or 1.0
            values[members] = np.maximum(own / largest, -1)
            coupling[block] /= largest
        return coupling, values, vectors

    @property
    def coupling(self) -> Array:
        return self._decomposed[0]

    @property
    def values(self) -> Array:
        return self._decomposed[1]

    @property
    def vectors(self) -> Array:
        return self._decomposed[2]

    def spectrum(self, sd: Array, phi: Array) -> Array:
        """The variance along each eigenvector, on a new last axis."""
        return sd[..., None] ** 2 / (1 - phi[..., None] * self.values)

    def colour(self, sd: Array, phi: Array, normals: Array) -> Array:
        """Fields from standard normals, with areas along the last axis."""
        return (np.sqrt(self.spectrum(sd, phi)) * normals) @ self.vectors.T

    def log_determinant(self, sd: Array, phi: Array, seen: Array) -> Array:
        """Of the covariance of independent fields at the `seen` (times, areas), for each sd."""
        patterns, counts = np.unique(seen[seen.any(axis=1)], axis=0, return_counts=True)
        total = 2 * seen.sum() * np.log(sd)
        total -= counts.sum() * np.log1p(-np.outer(phi, self.values)).sum(axis=1)
        for hidden, count in zip(~patterns, counts, strict=True):
            among = np.linalg.eigvalsh(self.coupling[np.ix_(hidden, hidden)])
            total += count * np.log1p(-np.outer(phi, among)).sum(axis=1)
        return total

    def sum_of_squares(self, sd: float, phi: float, values: Array, seen: Array) -> float:
        """The quadratic form of the same density. Values that are not `seen` are ignored."""
        precision, values = np.eye(self.size) - phi * self.coupling, np.where(seen, values, 0)
        pulls = values @ precision
        total = np.sum(pulls * values)
        for pull, hidden in zip(pulls, ~seen, strict=True):
            if hidden.any() and not hidden.all():
                among = precision[np.ix_(hidden, hidden)]
                total -= pull[hidden] @ np.linalg.solve(among, pull[hidden])
        return float(total / sd**2)
