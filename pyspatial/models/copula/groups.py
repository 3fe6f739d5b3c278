"""Correlation within crossed or nested groups."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyspatial.arrays import Array
from pyspatial.components.correlations import Crossed
from pyspatial.components.parameters import PriorBook
from pyspatial.errors import InputError
from pyspatial.geometry.labels import distinct_labels
from pyspatial.models.copula.dependence import (
    Dependence,
    correlation_parameter,
    label_codes,
    refuse_dense,
    refuse_unseen,
    rows_by_code,
)
from pyspatial.models.copula.layouts import Layout, Matrices
from pyspatial.models.copula.regions import Shares

_MAX_CELLS = 50_000_000
_ENOUGH_BLOCKS = 20


class Groups(Dependence):
    kind = "groups"

    def __init__(self, spec: Crossed, data: pd.DataFrame, observed: Array, book: PriorBook) -> None:
        self._labels = {name: distinct_labels(data[name]) for name in spec.columns}
        self.keys = self.locate(data)
        self.members = tuple(
            correlation_parameter(book, f"rho_{name}", 0.0) for name in spec.columns
        )
        self.regions = (Shares(self.members),)
        # Entry 0 of the table is the diagonal; entry 1 + b is for the columns in the bits of b.
        self._bits = 1 << np.arange(len(spec.columns))
        self._agree = (np.arange(2 * self._bits[-1])[:, None] & self._bits > 0).astype(float)
        self._count = len(self._linked(self.keys))
        self.has_clusters = self._count >= _ENOUGH_BLOCKS
        groupings: dict[bytes, str] = {}
        for name, member, codes in zip(
            spec.columns, self.members, self.keys[observed].T, strict=True
        ):
            codes = pd.factorize(codes)[0]
            if len(codes):
                twin = groupings.setdefault(codes.tobytes(), name)
                refuse_unseen(member, twin == name, f"{name!r} and {twin!r} make the same groups")
                refuse_unseen(member, codes.any(), f"{name!r} has only one value")
                refuse_unseen(member, codes.max() + 1 < len(codes), f"no {name!r} has two rows")

    def locate(self, new: pd.DataFrame) -> Array:
        return np.column_stack([label_codes(new, name, x) for name, x in self._labels.items()])

    @staticmethod
    def _linked(keys: Array) -> list[Array]:
        """The rows of each set that shared groups connect."""
        nodes = keys * keys.shape[1] + np.arange(keys.shape[1])
        edges = np.repeat(nodes[:, 0], keys.shape[1]), nodes.ravel()
        graph = sparse.coo_array((np.ones(nodes.size), edges), shape=(nodes.max() + 1,) * 2)
        blocks = rows_by_code(connected_components(graph, directed=False)[1][nodes[:, 0]])
        largest, instead = max(map(len, blocks)), "Use STAR with an IID term for each column."
        refuse_dense(largest, "The largest set of linked groups", instead)
        if largest * len(keys) > _MAX_CELLS:
            raise InputError(
                f"Crossed groups allow {_MAX_CELLS:,} as the number of rows ({len(keys):,}) times "
                f"the size of the largest linked set ({largest:,}). {instead}"
            )
        return blocks

    def layout(self, keys: Array) -> Layout:
        blocks = []
        for rows in self._linked(keys):
            cells = 1 + (keys[rows, None] == keys[rows]) @ self._bits
            np.fill_diagonal(cells, 0)
            blocks.append((rows, cells))
        return Matrices(blocks, lambda values: np.append(1.0, self._agree @ values))

    def describe(self) -> str:
        groups = " and ".join(f"{len(x)} of {name!r}" for name, x in self._labels.items())
        return f"groups, {groups}, in {self._count} linked sets"
