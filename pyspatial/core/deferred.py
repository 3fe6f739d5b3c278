"""Draws that are made when they are first read."""

import threading
from collections import UserDict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyspatial.arrays import Array


class _Batch:
    """Runs `make` once, whichever threads ask, and then lets go of all that it held."""

    def __init__(self, make: Callable[[], Mapping[str, Array]]) -> None:
        self._make: Callable[[], Mapping[str, Array]] | None = make
        self._lock = threading.Lock()

    def __getitem__(self, name: str) -> Array:
        with self._lock:
            if self._make is not None:
                self._made, self._make = self._make(), None
        return self._made[name]


class Deferred(UserDict):
    """A dict of arrays, some of which wait. Reading one makes them all; listing names does not."""

    @classmethod
    def of(cls, names: Iterable[str], make: Callable[[], Mapping[str, Array]]) -> "Deferred":
        """`make` must give the same arrays whenever it is called."""
        return cls(dict.fromkeys(names, _Batch(make)))

    def __getitem__(self, name: str) -> Array:
        value = self.data[name]
        return value[name] if isinstance(value, _Batch) else value

    def __or__(self, other: Any) -> Any:
        return Deferred(self.data | _entries(other))

    def __ror__(self, other: Any) -> Any:
        return Deferred(_entries(other) | self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _entries(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return arrays.data if isinstance(arrays, Deferred) else dict(arrays)


def at_hand(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Those that never waited, so that no use of them depends on what has been read since."""
    return {name: x for name, x in _entries(arrays).items() if not isinstance(x, _Batch)}
