"""A Kalman filter and smoother, run at once for many sets of parameters and independent blocks.

    y_t = Z_t x_t + N(0, H),    x_t = G x_(t-1) + N(0, Q).

A block has m areas and k states for each, so x has d = k m entries. Each area has one observation
at each time, unless `Repeats` says otherwise. G = transition (x) I, and Z_t is a row of k diagonal
matrices. Arrays have the shape (sets, [times,] blocks, observations or d, columns). The recursions
are in covariance form, so they stay accurate when an sd is tiny or zero (Durbin and Koopman 2012,
chapters 4 and 7).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyspatial.arrays import Array


def flip(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def inverse_root(matrices: Array) -> Array:
    """The inverses of the lower Cholesky factors."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / np.sqrt(matrices)
    roots = np.linalg.cholesky(matrices)
    if size < 8:
        return np.linalg.inv(roots)
    for root in roots.reshape(-1, size, size):
        root[:] = lapack.dtrtri(root.T)[0].T
    return roots


def product(left: Array, right: Array) -> Array:
    """`left @ right`, without a call to BLAS for each of many outer products."""
    return left * right if left.shape[-1] == 1 else left @ right


class Repeats(NamedTuple):
    """The area of each observation (times, observations), which gives it its states and its entry
    of the error; and for each set, the variance of a further error that is the observation's own.
    """

    areas: Array
    variance: Array


class Smoothed(NamedTuple):
    """With V the covariance of all y: `pulls` is V^-1 y, and Q `shocks` are the smoothed noises."""

    states: Array
    pulls: Array
    shocks: Array


class Information(NamedTuple):
    """The variances of `Smoothed`: of each pull, and sums over time for the likelihood's score."""

    precision: Array
    pulls: Array
    shocks: Array
    shocks_by_states: Array


class Filter:
    def __init__(
        self,
        transition: Array,
        error: Array,
        noise: Array,
        initial_sd: Array,
        loadings: Array,
        seen: Array,
        repeats: Repeats | None = None,
    ) -> None:
        """`error` is H, and `noise` has the k diagonal blocks of Q along its second axis.

        `loadings` has shape (times, k, observations). Where `seen` is false, they and the data
        must be zero; such an observation is given an independent unit error, and so has no effect.
        """
        (self._times, self._k), self._m = loadings.shape[:2], error.shape[-1]
        self._loadings, self._seen, self._repeats = loadings[..., None], seen, repeats
        self._batch, size = error.shape[:2], self._k * self._m
        still = np.all(transition == np.eye(self._k))
        self._transition = None if still else transition[:, None]
        self._noise = np.zeros((*self._batch, size, size))
        for j, start in enumerate(range(0, size, self._m)):
            self._noise[..., start : start + self._m, start : start + self._m] = noise[:, j]

        self._whiten, self._gain, self._filtered = [], [], []
        covariance = np.zeros_like(self._noise) + np.diag(np.repeat(initial_sd**2, self._m))
        for t, complete in enumerate(np.asarray(seen.all(axis=1))):
            cross = self.observe(t, covariance)
            variance = self.observe(t, flip(cross))
            now = error
            if repeats:
                now = self.pick(t, flip(self.pick(t, error)))
                diagonals(now)[...] += repeats.variance[:, None, None]
            variance += now if complete else now * self._both(t) + np.diag(~seen[t])
            whiten = inverse_root(variance)
            gain = product(whiten, cross)
            covariance -= product(flip(gain), gain)
            self._whiten.append(whiten)
            self._gain.append(gain)
            self._filtered.append(covariance)
            covariance = self._move_both(covariance) + self._noise
        roots = np.array([diagonals(each) for each in self._whiten])
        self.log_det: Array = -2 * np.log(roots).sum(axis=(0, 2, 3))

    def _both(self, t: int) -> Array:
        return np.outer(self._seen[t], self._seen[t])

    def pick(self, t: int, x: Array) -> Array:
        """From rows by area to rows by observation."""
        return x[..., self._repeats.areas[t], :] if self._repeats else x

    def total(self, t: int, y: Array) -> Array:
        """The adjoint of `pick`: sums by area."""
        if not self._repeats:
            return y
        return (np.arange(self._m)[:, None] == self._repeats.areas[t]).astype(float) @ y

    def observe(self, t: int, x: Array) -> Array:
        """Z_t x."""
        loadings, m = self._loadings[t], self._m
        result = loadings[0] * self.pick(t, x[..., :m, :])
        for j in range(1, self._k):
            result += loadings[j] * self.pick(t, x[..., j * m : (j + 1) * m, :])
        return result

    def _spread(self, t: int, y: Array) -> Array:
        """Z_t' y."""
        by_state = self.total(t, self._loadings[t] * y[..., None, :, :])
        return by_state.reshape(*self._batch, -1, y.shape[-1])

    def move(self, x: Array, back: bool = False) -> Array:
        """G x, or G' x."""
        if self._transition is None:
            return x
        transition = flip(self._transition) if back else self._transition
        return product(transition, x.reshape(*self._batch, self._k, -1)).reshape(x.shape)

    def _move_both(self, matrix: Array, back: bool = False) -> Array:
        if self._transition is None:
            return matrix
        return self.move(flip(self.move(matrix, back)), back)

    def innovations(self, y: Array, start: Array, means: Array | None = None) -> Array:
        """The whitened columns of y, given the mean of x_1. Writes filtered states to `means`."""
        white = np.empty((self._batch[0], *y.shape[1:]))
        for t in range(self._times):
            white[:, t] = now = product(self._whiten[t], y[:, t] - self.observe(t, start))
            start = start + product(flip(self._gain[t]), now)
            if means is not None:
                means[:, t] = start
            start = self.move(start)
        return white

    def smooth(self, y: Array, start: Array) -> Smoothed:
        states = np.empty((*y.shape[:3], self._k * self._m, y.shape[-1]))
        pulls, shocks = self.innovations(y, start, states), np.empty_like(states)
        later = np.zeros_like(states[:, 0])
        for t in reversed(range(self._times)):
            states[:, t] += product(self._filtered[t], later)
            pulls[:, t] = product(flip(self._whiten[t]), pulls[:, t] - self._gain[t] @ later)
            shocks[:, t] = later + self._spread(t, pulls[:, t])
            later = self.move(shocks[:, t], back=True)
        return Smoothed(states, pulls, shocks)

    def information(self, with_transition: bool = False) -> Information:
        precision = np.empty((self._batch[0], self._times, self._batch[1], self._seen.shape[1]))
        pulls = np.zeros((*self._batch, self._m, self._m))
        shock, shocks, by_states = np.zeros((3, *self._noise.shape))
        for t in reversed(range(self._times)):
            shocks += shock
            if with_transition:
                by_states += shock @ self.move(self._filtered[t])
            later, whiten = self._move_both(shock, back=True), self._whiten[t]
            gain = product(flip(whiten), self._gain[t])
            cross = gain @ later
            pull = product(flip(whiten), whiten) + cross @ flip(gain)
            precision[:, t] = diagonals(pull)
            pulls += self.total(t, flip(self.total(t, pull * self._both(t))))
            half = self._spread(t, flip(self._spread(t, pull / 2)) - cross)
            shock = later + half + flip(half)
        return Information(precision, pulls, shocks, by_states)

    def variances(self) -> Array:
        """Of the smoothed states, by Rauch's recursion, which a vague start does not upset."""
        smoothed = self._filtered[-1]
        variances = [diagonals(smoothed)]
        for filtered in self._filtered[-2::-1]:
            ahead = self._move_both(filtered) + self._noise
            change, pivots = smoothed - ahead, diagonals(ahead)
            pivots += 1e-15 * pivots + (pivots <= 0)  # states may be known exactly
            back = np.linalg.solve(ahead, self.move(filtered))
            smoothed = filtered + flip(back) @ change @ back
            variances.append(diagonals(smoothed).copy())
        return np.maximum(np.stack(variances[::-1], axis=1), 0)
