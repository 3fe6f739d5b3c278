"""Rows arranged in independent blocks, with their correlation as an innovations form.

`functions/copula_correlations.stan` reads the same arrangements, from `stan_data`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import InputError
from pyspatial.linalg.rectangle import Innovations
from pyspatial.linalg.rectangle_interval import kernel

MAX_SERIES = 1_000_000


class Layout(ABC):
    """`slots` gives the place of each row in the vector of scores; `starts` bounds its blocks."""

    def __init__(self, slots: Array, starts: Array) -> None:
        self.slots, self.starts, self.size = slots, starts.astype(np.int64), int(starts[-1])

    @abstractmethod
    def innovations(self, values: Array) -> Innovations:
        """`values` holds the parameters of the correlation, in their order."""

    @abstractmethod
    def stan_data(self) -> dict[str, Any]: ...

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """Scores by row."""
        return self.innovations(values).colour(rng.standard_normal(self.size))[self.slots]

    def independent(self) -> Innovations:
        nothing = np.zeros((self.size, 1))
        return Innovations(self.starts, np.ones(self.size), nothing, nothing)

    def spread(self, values: Array, fill: float, slots: Array | None = None) -> Array:
        """Values by row, as values by slot."""
        spread = np.full(self.size, fill)
        spread[self.slots if slots is None else slots] = values
        return spread


def run_starts(first: Array) -> Array:
    """The bounds of runs, from a mask of their first members."""
    return np.append(np.flatnonzero(first), len(first))


def places_in_runs(starts: Array) -> Array:
    return np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts))


class Chains(Layout):
    """Clusters whose past acts through one number. Rows with the same keys share a slot."""

    def __init__(self, clusters: Array, times: Array, structure: str) -> None:
        keys, slots = np.unique(np.column_stack([clusters, times]), axis=0, return_inverse=True)
        first = np.diff(keys[:, 0], prepend=-1) > 0
        super().__init__(slots.ravel(), run_starts(first))
        self.structure = structure
        self.gaps = np.where(first, 0, np.diff(keys[:, 1], prepend=0)).astype(np.int64)
        self.places = places_in_runs(run_starts(self.gaps != 1 if structure == "ma1" else first))

    def innovations(self, values: Array) -> Innovations:
        rho, place = values[0] if len(values) else 0.0, self.places
        transition = np.zeros(self.size)
        if self.structure == "ar1":
            link = np.where(self.gaps > 0, rho**self.gaps, 0.0)
            variance, transition[:-1] = 1 - link**2, link[1:]
            weight = transition
        elif self.structure == "ma1":
            sums = np.cumsum(rho ** (2 * np.arange(place.max() + 2)))
            variance = sums[place + 1] / sums[place] / (1 + rho**2)
            weight = np.append(place[1:] > 0, False) * rho / (1 + rho**2) / variance
        else:
            variance = (1 - rho) * (1 + place * rho) / (1 + (place - 1) * rho)
            weight, transition[:] = rho / (1 + place * rho), 1.0
        if not (variance > 0).all():
            raise np.linalg.LinAlgError("The correlation matrix is not positive definite.")
        scale = np.sqrt(variance)
        return Innovations(self.starts, scale, (weight * scale)[:, None], transition[:, None])

    def stan_data(self) -> dict[str, Any]:
        return {"n_chained": self.size, "gap": self.gaps, "place": self.places}


class Decays(Chains):
    """Clusters whose correlation is exp(-time apart / range), at any times."""

    def __init__(self, clusters: Array, times: Array) -> None:
        distinct, rank = np.unique(times, return_inverse=True)
        super().__init__(clusters, rank, "exponential")
        self.gaps = np.minimum(self.gaps, 1)
        by_slot = self.spread(distinct[rank], 0.0)
        self._apart = self.gaps * np.diff(by_slot, prepend=0)

    def innovations(self, values: Array) -> Innovations:
        link = self.gaps * np.exp(-self._apart / values[0])
        variance = np.where(self.gaps > 0, -np.expm1(-2 * self._apart / values[0]), 1.0)
        if not (variance > 0).all():
            raise np.linalg.LinAlgError("The correlation matrix is not positive definite.")
        scale, transition = np.sqrt(variance), np.append(link[1:], 0.0)
        return Innovations(self.starts, scale, (transition * scale)[:, None], transition[:, None])

    def stan_data(self) -> dict[str, Any]:
        return super().stan_data() | {"n_distances": self.size, "distance": self._apart}


@kernel
def _arma_innovations(ar: Array, ma: Array, length: int) -> tuple[Array, Array]:
    """The Kalman filter's scales and gains. `ar` and `ma` = (1, ma1, ...) are of one length."""
    rank = len(ar)
    transition = np.eye(rank, k=1)
    transition[:, 0] = ar
    shock = np.outer(ma, ma)
    cov, power = shock.copy(), transition.copy()
    for _ in range(60):  # each pass doubles the lags summed in the stationary covariance
        cov += power @ cov @ power.T
        power = power @ power
        if np.abs(power).max() < 1e-10:
            break
    total, padded = cov[0, 0], np.zeros((rank + 1, rank + 1))
    for i in range(rank):
        for j in range(rank):
            padded[i, j] = cov[i, j]
    scale, gain, column = np.empty(length), np.empty((length, rank - 1)), np.empty(rank + 1)
    for t in range(length):
        for i in range(rank + 1):
            column[i] = padded[0, i]
        scale[t] = np.sqrt(column[0] / total)
        for i in range(rank - 1):
            gain[t, i] = (ar[i] + column[i + 1] / column[0]) * scale[t]
        for i in range(rank):
            for j in range(rank):
                left = padded[i + 1, j + 1] - column[i + 1] * column[j + 1] / column[0]
                padded[i, j] = left + shock[i, j]
    return scale, gain


class Series(Layout):
    """One ARMA series, with a slot for every time from the first to the last."""

    def __init__(self, times: Array, p: int, q: int) -> None:
        slots = (times - times.min()).astype(np.int64)
        if slots.max() >= MAX_SERIES:
            raise InputError(
                f"The times span {slots.max() + 1:,} steps, and the limit of ARMA({p}, {q}) is "
                f"{MAX_SERIES:,}. Use a coarser step, or ARMA(1, 0), to which gaps cost nothing."
            )
        super().__init__(slots, np.array([0, slots.max() + 1]))
        self.p, self.q = p, q

    def innovations(self, values: Array) -> Innovations:
        ar, ma = np.zeros((2, max(self.p, self.q) + 1))
        ar[: self.p], ma[0], ma[1 : self.q + 1] = values[: self.p], 1.0, values[self.p :]
        scale, gain = _arma_innovations(ar, ma, self.size)
        if not (scale > 0).all():
            raise np.linalg.LinAlgError("The series is not stationary.")
        return Innovations(self.starts, scale, gain, np.tile(ar[:-1], (self.size, 1)))

    def stan_data(self) -> dict[str, Any]:
        return {"p": self.p, "q": self.q}


class Matrices(Layout):
    """Blocks with a full matrix, whose cells are looked up in a table of correlations.

    `blocks` pairs the rows of each block with its matrix of positions in the table. Blocks with the
    same such pattern share one factorisation.
    """

    def __init__(self, blocks: list[tuple[Array, Array]], table: Callable[[Array], Array]) -> None:
        alike: dict[bytes, tuple[Array, list[Array]]] = {}
        for rows, cells in blocks:
            alike.setdefault(cells.tobytes(), (cells, []))[1].append(rows)
        self._patterns = [cells for cells, _ in alike.values()]
        self._repeats = [len(members) for _, members in alike.values()]
        ordered = [rows for _, members in alike.values() for rows in members]
        sizes = [len(rows) for rows in ordered]
        super().__init__(np.argsort(np.concatenate(ordered)), np.cumsum([0, *sizes]))
        self._table = table
        self._transition = np.zeros((self.size, max(1, max(sizes) - 1)))

    def innovations(self, values: Array) -> Innovations:
        table, start = self._table(values), 0
        scale, gain = np.empty(self.size), np.zeros_like(self._transition)
        for cells, repeats in zip(self._patterns, self._repeats, strict=True):
            one, end = Innovations.from_covariance(table[cells]), start + repeats * len(cells)
            scale[start:end].reshape(repeats, -1)[:] = one.scale
            gain[start:end].reshape(repeats, len(cells), -1)[..., : one.gain.shape[1]] = one.gain
            start = end
        return Innovations(self.starts, scale, gain, self._transition)

    def stan_data(self) -> dict[str, Any]:
        cells = np.concatenate([pattern.ravel() for pattern in self._patterns]) + 1
        return {
            "n_patterns": len(self._patterns),
            "pattern_size": [len(pattern) for pattern in self._patterns],
            "pattern_repeats": self._repeats,
            "n_cells": len(cells),
            "cell": cells,
        }
