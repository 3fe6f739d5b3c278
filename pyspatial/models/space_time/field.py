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

    @staticmethod
    def own_variance(sd: Array, phi: Array) -> Array:
        """The independent part of a field: its variance at an eigenvalue of -1, the least there is.

        Rows in one cell each have their own such error, and share the rest of the field.
        """
        return sd**2 / (1 + phi)

    def shared_spectrum(self, sd: Array, phi: Array) -> Array:
        """`spectrum` less `own_variance`, in a form that rounding cannot make negative."""
        return self.spectrum(sd, phi) * (phi / (1 + phi))[..., None] * (1 + self.values)

    def colour(self, sd: Array, phi: Array, normals: Array, shared: bool = False) -> Array:
        """Fields, or their `shared` parts, from standard normals with areas along the last axis."""
        spectrum = self.shared_spectrum(sd, phi) if shared else self.spectrum(sd, phi)
        return (np.sqrt(spectrum) * normals) @ self.vectors.T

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

    # The same for rows, of which a cell may have several

    def log_determinant_of_rows(self, sd: Array, phi: Array, counts: Array) -> Array:
        """With N the `counts` (times, areas) of one time, the rows' covariance has determinant
        own_variance^rows det(I + phi (I + (N - I)(I + C))) / det(I - phi C).
        """
        patterns, times = np.unique(counts, axis=0, return_counts=True)
        total = counts.sum() * np.log(self.own_variance(sd, phi))
        total -= len(counts) * np.log1p(-np.outer(phi, self.values)).sum(axis=1)
        root = self.vectors * np.sqrt(1 + self.values)
        for pattern, count in zip(patterns, times, strict=True):
            values = 1 + np.linalg.eigvalsh((root.T * (pattern - 1)) @ root)
            total += count * np.log1p(np.outer(phi, values)).sum(axis=1)
        return total

    def sum_of_squares_of_rows(
        self, sd: Array, phi: Array, values: Array, cell: tuple[Array, Array]
    ) -> float:
        """For one sd and phi, each an array of length 1."""
        shared = (self.vectors * self.shared_spectrum(sd, phi)) @ self.vectors.T
        (time, area), own, total = cell, self.own_variance(sd, phi), 0.0
        for now in np.unique(time):
            errors, areas = values[time == now], area[time == now]
            covariance = shared[np.ix_(areas, areas)] + own * np.eye(len(areas))
            total += errors @ np.linalg.solve(covariance, errors)
        return float(total)
