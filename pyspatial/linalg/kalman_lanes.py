"""The Kalman filter of `kalman`, reduced to its likelihood, for several models side by side."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import inner_kernel, kernel
from pyspatial.linalg.lanes import LANES, load, repeated, store

_NO_INFORMATION = 1e-200  # about a regressor before any row; 0 could not be divided by
_LOG_TWO_PI = float(np.log(2 * np.pi))


@inner_kernel
def _observe(loadings: Array, data: Array, noise: Any, state: Any, work: Any) -> Any:
    """Update the state by one row. Returns its variance, and leaves its errors in `work`."""
    size, columns = len(loadings), len(data)
    width = (columns + size) * LANES
    for c in range(columns + size):
        store(work, c * LANES, repeated(-data[c] if c < columns else 0.0))
    for j in range(size):
        if loadings[j]:
            for c in range(0, width, LANES):
                store(work, c, load(work, c) + loadings[j] * load(state, j * width + c))
    variance, reach = noise, pointer(work, columns * LANES)
    for j in range(size):
        variance += loadings[j] * load(reach, j * LANES)
    precision = 1.0 / variance
    for j in range(size):
        gain, own = precision * load(reach, j * LANES), pointer(state, j * width)
        for c in range(0, width, LANES):
            store(own, c, load(own, c) - gain * load(work, c))
    return variance


@inner_kernel
def _regress(row: Any, weight: Any, columns: int, squares: Any, triangle: Any) -> None:
    """Add a row to a QR factorisation, by Gentleman's rotations without square roots."""
    for j in range(columns):
        own, before = load(row, j * LANES), load(squares, j * LANES)
        after = before + weight * own * own
        store(squares, j * LANES, after)
        share = 1.0 / after
        kept, taken, line = (
            before * share,
            weight * own * share,
            pointer(triangle, j * columns * LANES),
        )
        weight *= kept
        for c in range((j + 1) * LANES, columns * LANES, LANES):
            entry, above = load(row, c), load(line, c)
            store(row, c, entry - own * above)
            store(line, c, kept * above + taken * entry)


@inner_kernel
def _advance(
    places: Array, transition: Any, noise: Any, size: int, columns: int, state: Any, moved: Any
) -> None:
    width = (columns + size) * LANES
    for p in range(size * width):
        moved[p] = 0.0
    for e in range(len(places)):
        sink, source = pointer(moved, places[e, 0] * width), pointer(state, places[e, 1] * width)
        entry = load(transition, e * LANES)
        for c in range(0, width, LANES):
            store(sink, c, load(sink, c) + entry * load(source, c))
    for j in range(size):
        for c in range(columns + size):
            place = j * width + c * LANES
            store(state, place, load(moved, place) if c < columns else repeated(0.0))
        store(state, j * width + (columns + j) * LANES, load(noise, j * LANES))
    for e in range(len(places)):  # one triangle, so that rounding cannot make it unsymmetric
        i, entry = places[e, 0], load(transition, e * LANES)
        sink = pointer(state, i * width + columns * LANES)
        source = pointer(moved, (columns + places[e, 1]) * LANES)
        for j in range(i + 1):
            store(sink, j * LANES, load(sink, j * LANES) + entry * load(source, j * width))
    covariance = pointer(state, columns * LANES)
    for i in range(size):
        for j in range(i):
            store(covariance, j * width + i * LANES, load(covariance, i * width + j * LANES))


@kernel
def _filter(
    times: Array,
    loadings: Array,
    data: Array,
    places: Array,
    models: Array,
    variances: Array,
    squares: Array,
    work: Array,
) -> None:
    """Each of `models` has, in lanes, the transition at `places`, the noises and the state."""
    (count, size), columns = loadings.shape, data.shape[1]
    row, moved = pointer(work, 0), pointer(work, (columns + size) * LANES)
    triangle = pointer(moved, size * (columns + size) * LANES)
    for g in range(len(models)):
        transition, time = pointer(models[g], 0), 0
        noise = pointer(transition, len(places) * LANES)
        state = pointer(noise, (size + 1) * LANES)
        for p in range(columns * columns * LANES):
            triangle[p] = 0.0
        for i in range(count):
            while time < times[i]:
                _advance(places, transition, noise, size, columns, state, moved)
                time += 1
            variance = _observe(loadings[i], data[i], load(noise, size * LANES), state, row)
            store(pointer(variances[g], 0), i * LANES, variance)
            _regress(row, 1.0 / variance, columns, pointer(squares[g], 0), triangle)


class SideBySide:
    """The last column of `data` is regressed on the others. The first `flat` of them have flat
    priors, and the rest are at their best. `pattern` marks the transition's entries.
    """

    def __init__(
        self, times: Array, loadings: Array, data: Array, pattern: Array, flat: int
    ) -> None:
        rows = times, np.ascontiguousarray(loadings), np.ascontiguousarray(data)
        self._given, self._pattern, self._flat = (*rows, np.argwhere(pattern).copy()), pattern, flat
        size, self._columns = loadings.shape[1], data.shape[1]
        self._work = ((size + 1) * (size + self._columns) + self._columns**2) * LANES

    def model(self, transition: Array, noises: Array, mean: Array, covariance: Array) -> Array:
        """As one row. The last of the `noises` is that of the observations."""
        first = np.concatenate([mean, covariance], axis=1)
        return np.concatenate([transition[self._pattern], noises, first.ravel()])

    def log_likelihoods(self, models: Array) -> Array:
        groups, rows = -(-len(models) // LANES), len(self._given[0])
        filled = models.take(np.arange(groups * LANES), axis=0, mode="clip")
        variances = np.empty((groups, rows, LANES))
        squares = np.full((groups, self._columns, LANES), _NO_INFORMATION)
        by_lane = filled.reshape(groups, LANES, -1).swapaxes(1, 2).copy()
        _filter(*self._given, by_lane, variances, squares, np.empty(self._work))
        total = np.log(variances).sum(axis=1) + np.log(squares[:, : self._flat]).sum(axis=1)
        return -(total + squares[:, -1] + rows * _LOG_TWO_PI).ravel()[: len(models)] / 2
