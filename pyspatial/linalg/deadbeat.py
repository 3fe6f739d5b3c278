"""A linear recursion as a sparse map from free variables, even where its noise is singular.

For x_t = G x_(t-1) + B w_t, take u_t = w_t - K x_(t-1) as the variables. With a deadbeat gain K,
G + B K forgets each u_t after a few steps, so both x_t and w_t depend on few of them. Where every
state has noise, u_t is simply x_t; for a seasonal effect it is the newest season.
"""

import numpy as np
from scipy import linalg, sparse

from pyspatial.arrays import Array

_TOLERANCE = 1e-11


def _gain(transition: Array, noisy: Array) -> Array:
    """K such that G + B K brings to zero every state that the noise could bring there."""
    size = len(transition)
    gain = -transition[noisy]
    closed = transition.copy()
    closed[noisy] = 0
    if not np.linalg.matrix_power(closed != 0, size).any():
        return gain
    inputs, forgotten = np.eye(size)[:, noisy], np.zeros((size, 0))
    for _ in range(size):
        targets = np.hstack([inputs, forgotten])
        outside = linalg.null_space(targets.T, _TOLERANCE) if targets.size else np.eye(size)
        conditions = np.vstack([outside.T @ closed, forgotten.T, np.zeros((1, size))])
        new = linalg.null_space(conditions, _TOLERANCE)
        if not new.size:
            break
        pushes = np.linalg.lstsq(targets, -closed @ new, rcond=_TOLERANCE)[0][: len(noisy)]
        gain, forgotten = gain + pushes @ new.T, np.hstack([forgotten, new])
    return gain


def _powers(step: Array, start: Array, count: int) -> list[Array]:
    """start, step start, ..., until they vanish."""
    powers: list[Array] = []
    floor = _TOLERANCE * np.abs(start).max(axis=0, initial=0)
    while len(powers) < count and start.any():
        powers.append(start)
        start = step @ start
        start[np.abs(start) < floor] = 0
    return powers


class Recursion:
    """The variables are x_1, then u_t for each later one of the `times`."""

    def __init__(self, transition: Array, noisy: Array, times: int) -> None:
        size, self._times, self._inputs = len(transition), times, len(noisy)
        self._gain, step = _gain(transition, noisy), transition.copy()
        step[noisy] += self._gain
        self._of_start = np.array(_powers(step, np.eye(size), times))
        self._of_input = _powers(step, np.eye(size)[:, noisy], min(times - 1, size))
        self.size = size + (times - 1) * len(noisy)

    def read(self, rows: Array, first: int = 0) -> sparse.csr_array:
        """The map to `rows` times x_t, for each time from `first` on, time by time."""
        times, count = self._times, len(rows)
        start = (rows @ self._of_start[first:]).reshape(-1, rows.shape[1])
        entries = [(*start.nonzero(), start[start != 0])]
        for lag, response in enumerate(self._of_input):
            block, later = rows @ response, np.arange(max(first, lag + 1), times)[:, None]
            own, inputs = block.nonzero()
            columns = rows.shape[1] + (later - lag - 1) * self._inputs + inputs
            values = np.tile(block[own, inputs], len(later))
            entries.append((((later - first) * count + own).ravel(), columns.ravel(), values))
        *places, values = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(places)), ((times - first) * count, self.size))

    def innovations(self) -> sparse.csr_array:
        """The map to w_t, time by time from the second."""
        count = (self._times - 1) * self._inputs
        own = sparse.eye_array(count, self.size, k=self.size - count, format="csr")
        return own + self.read(self._gain)[:count] if count else own
