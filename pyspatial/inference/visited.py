"""Work done at some values of the parameters, kept to start their neighbours from."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array

_FEWEST_KEPT, _MOST_KEPT, _MOST_VALUES = 8, 400, 1e8


class Visited:
    def __init__(self, values: int = 1) -> None:
        """Each item holds about so many `values`."""
        self._most = np.clip(_MOST_VALUES // values, _FEWEST_KEPT, _MOST_KEPT)
        self._items: dict[bytes, tuple[Array, Any]] = {}

    def __len__(self) -> int:
        return len(self._items)

    @property
    def full(self) -> bool:
        return len(self._items) >= self._most

    def add(self, point: Array, item: Any) -> None:
        if item is not None and not self.full:
            self._items[point.tobytes()] = point, item

    def get(self, point: Array) -> Any:
        return self._items.get(point.tobytes(), (None, None))[1]

    def nearest(self, points: Array, scale: Any = 1.0) -> list[Any]:
        """For each point; None if nothing is kept yet."""
        if not self._items:
            return [None] * len(points)
        places, items = zip(*self._items.values(), strict=True)
        scaled = (np.array(places) - places[0]) / scale
        squares = np.vecdot(scaled, scaled) - 2 * (points - places[0]) / scale @ scaled.T
        return [items[k] for k in squares.argmin(axis=1)]
