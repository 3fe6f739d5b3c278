"""Work done at some values of the parameters, kept to start their neighbours from."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array

_FEWEST_KEPT, _MOST_KEPT, _MOST_VALUES = 8, 400, 1e8


class Visited:
    def __init__(self, values: int = 1) -> None:
        """Each item holds about so many `values`."""
        self._most = int(np.clip(_MOST_VALUES // values, _FEWEST_KEPT, _MOST_KEPT))
        self._numbers: dict[bytes, int] = {}
        self._items: list[Any] = []
        self._places = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self._items)

    @property
    def full(self) -> bool:
        return len(self._items) >= self._most

    def add(self, point: Array, item: Any) -> None:
        if item is not None and not self.full:
            if not self._items:
                self._places = np.empty((self._most, len(point)))
            number = self._numbers.setdefault(point.tobytes(), len(self._items))
            self._places[number], self._items[number : number + 1] = point, [item]

    def get(self, point: Array) -> Any:
        number = self._numbers.get(point.tobytes())
        return None if number is None else self._items[number]

    def nearest(self, points: Array, scale: Any = 1.0) -> list[Any]:
        """For each point; None if nothing is kept yet."""
        if not self._items:
            return [None] * len(points)
        places, origin = self._places[: len(self)], self._places[0]
        scaled = (places - origin) / scale
        squares = np.vecdot(scaled, scaled) - 2 * (points - origin) / scale @ scaled.T
        return [self._items[k] for k in squares.argmin(axis=1)]
