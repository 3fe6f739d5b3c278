"""Gaussian recursions over an innovations form (see `rectangle.Innovations`).

Each interval is stood in for by a site: a made-up observation `location` of Z[t], with variance
`noise`. A point has noise 0, and an interval that says nothing has noise SILENT.
"""

import numpy as np
from numba import njit

from pyspatial.arrays import Array
from pyspatial.linalg.rectangle_interval import kernel, moments

SILENT = 1e30
_MAX_SWEEPS = 200

_inlined = njit(inline="always", error_model="numpy")


@kernel
def site(lower: float, upper: float, mean: float, variance: float) -> tuple[float, float]:
    """The site that gives N(mean, variance) the two moments that the interval would."""
    if lower == upper:
        return lower, 0.0
    sd = np.sqrt(variance)
    shift, kept, lost = moments((lower - mean) / sd, (upper - mean) / sd)
    if lost * SILENT <= variance:
        return 0.0, SILENT
    return mean + sd * shift / lost, variance * kept / lost


@_inlined
def _advance(
    cov: Array, transition: Array, gain: Array, t: int, width: int, work: Array, weight: float
) -> None:
    """cov = T cov T' + weight u u' + k b' + b k', with u and b the first two rows of `work`."""
    for i in range(width):
        work[2, i] = cov[0, i + 1] + 0.5 * transition[t, i] * cov[0, 0]
    for i in range(width):
        phi, k = transition[t, i], gain[t, i]
        u, b, a = weight * work[0, i], work[1, i], work[2, i]
        for j in range(np.uint64(width)):
            work[3, j] = cov[i + 1, j + np.uint64(1)] + (
                u * work[0, j] + k * work[1, j] + b * gain[t, j] + phi * work[2, j]
            )
        for j in range(np.uint64(width)):
            cov[i, j] = work[3, j] + a * transition[t, j]


@kernel
def filter_sites(
    form: tuple, lower: Array, upper: Array, location: Array, noise: Array, adapt: bool
) -> tuple[Array, Array]:
    """The mean and variance of each Z[t] given the earlier sites.

    With `adapt`, each site is first matched to that distribution (assumed density filtering).
    """
    starts, scale, gain, transition = form
    n, rank = gain.shape
    mean, variance = np.empty(n), np.empty(n)
    state, cov, work = np.zeros(rank + 1), np.zeros((rank + 1, rank + 1)), np.zeros((4, rank))
    for block in range(len(starts) - 1):
        end, known = starts[block + 1], True
        size = min(rank, end - starts[block]) + 1
        state[:size] = 0.0
        cov[:size, :size] = 0.0
        for t in range(starts[block], end):
            width = min(rank, end - t - 1)
            mean[t], variance[t] = state[0], cov[0, 0] + scale[t] ** 2
            if adapt:
                location[t], noise[t] = site(lower[t], upper[t], mean[t], variance[t])
            total = variance[t] + noise[t]
            surprise = (location[t] - mean[t]) / total
            for i in range(width):
                work[0, i] = transition[t, i] * cov[0, 0] + cov[0, i + 1] + gain[t, i] * scale[t]
                work[1, i] = 0.5 * gain[t, i]
                state[i] = transition[t, i] * mean[t] + state[i + 1] + work[0, i] * surprise
            known = known and noise[t] == 0
            if not known:
                _advance(cov, transition, gain, t, width, work, -1 / total)
    return mean, variance


@kernel
def look_ahead(
    form: tuple, location: Array, noise: Array, active: Array, ahead: tuple[Array, Array, Array]
) -> None:
    """Fill `ahead`: given its state x and later sites, Z[t] ~ N(offset + slope'x, variance)."""
    starts, scale, gain, transition = form
    offset, slope, variance = ahead
    rank = gain.shape[1]
    # The later sites have the log likelihood linear'x - x' quadratic x / 2.
    linear, quadratic = np.zeros(rank + 1), np.zeros((rank + 1, rank + 1))
    pull, first, row = np.zeros(rank + 1), np.zeros(rank + 1), np.zeros(rank + 1)
    one = np.uint64(1)
    for block in np.flatnonzero(active):
        end = starts[block + 1]
        for t in range(end - 1, starts[block] - 1, -1):
            width, before = min(rank, end - t - 1), min(rank, end - t)
            # With T' v = (transition'v, v): pull = T' quadratic k, first = T' quadratic T e_0.
            pull[: width + 1] = 0.0
            first[: width + 1] = 0.0
            for i in range(width):
                k, phi = gain[t, i], transition[t, i]
                for j in range(np.uint64(width)):
                    pull[j + one] += k * quadratic[i, j]
                    first[j + one] += phi * quadratic[i, j]
            precision, drift, carried = 1.0, 0.0, 0.0
            for i in range(width):
                precision += gain[t, i] * pull[i + 1]
                drift += gain[t, i] * linear[i]
                carried += transition[t, i] * linear[i]
                pull[0] += transition[t, i] * pull[i + 1]
                first[0] += transition[t, i] * first[i + 1]
            offset[t], variance[t] = scale[t] * drift / precision, scale[t] ** 2 / precision
            for i in range(before):
                slope[t, i] = (i == 0) - scale[t] * pull[i] / precision
            weight = 1 / (variance[t] + noise[t])
            for i in range(before - 1, -1, -1):
                lost, gained = pull[i] / precision, weight * slope[t, i]
                shifted = linear[i - 1] if i else carried
                linear[i] = shifted - lost * drift + gained * (location[t] - offset[t])
                row[0] = first[i]
                for j in range(np.uint64(before - 1)):
                    row[j + one] = quadratic[i - 1, j] if i else first[j + one]
                for j in range(np.uint64(before)):
                    quadratic[i, j] = row[j] - lost * pull[j] + gained * slope[t, j]


@kernel
def propagate(
    form: tuple, lower: Array, upper: Array, location: Array, noise: Array, tolerance: float
) -> tuple[Array, Array, bool]:
    """Sequential expectation propagation, which updates the sites in place.

    Returns the mean and variance of each Z[t] given all other sites, and whether they settled.
    """
    starts, scale, gain, transition = form
    n, rank = gain.shape
    ahead = np.empty(n), np.empty((n, rank)), np.empty(n)
    offset, slope, variance = ahead
    cavity_mean, cavity_variance = np.zeros(n), np.ones(n)
    state, cov = np.zeros(rank + 1), np.zeros((rank + 1, rank + 1))
    lean, work = np.zeros(rank + 1), np.zeros((4, rank))
    active = np.ones(len(starts) - 1, np.bool_)
    for _ in range(_MAX_SWEEPS):
        look_ahead(form, location, noise, active, ahead)
        for block in np.flatnonzero(active):
            end, change, known = starts[block + 1], 0.0, True
            size = min(rank, end - starts[block]) + 1
            state[:size] = 0.0
            cov[:size, :size] = 0.0
            for t in range(starts[block], end):
                width, before = min(rank, end - t - 1), min(rank, end - t)
                # The moments of offset + slope'x under all sites, then without this one.
                lean[: before + 1] = 0.0
                if not known:
                    for i in range(before):
                        factor = slope[t, i]
                        for j in range(np.uint64(before)):
                            lean[j] += factor * cov[i, j]
                centre, spread = offset[t], 0.0
                for i in range(before):
                    centre += slope[t, i] * state[i]
                    spread += slope[t, i] * lean[i]
                old_location, old_total = location[t], variance[t] + noise[t]
                inflation = old_total / (old_total - spread)
                removed = (centre - old_location) * inflation / old_total
                mean, total = centre + spread * removed, spread * inflation + variance[t]
                cavity_mean[t], cavity_variance[t] = mean, total
                location[t], new_noise = site(lower[t], upper[t], mean, total)
                was, now = 1 / (total + noise[t]), 1 / (total + new_noise)
                moved = now * (location[t] - mean) - was * (old_location - mean)
                change = max(change, abs(moved) * np.sqrt(total) + abs(now - was) * total)
                noise[t] = new_noise

                # Put the new site in: the state moves by step * lean, its covariance by
                # weight * lean lean'. Then pass through the innovation, given the state.
                step = removed + inflation * (location[t] - mean) * now
                weight = inflation / old_total - inflation**2 * now
                free = new_noise / (variance[t] + new_noise)
                level = state[0] + step * lean[0]
                expected = free * (centre + step * spread) + (1 - free) * location[t]
                innovation = (expected - level) / scale[t]
                along = (free * (1 + weight * spread) - weight * lean[0]) / scale[t]
                with_level = along * lean[0] - cov[0, 0] / scale[t]
                with_centre = along * spread - lean[0] / scale[t]
                uncertain = free * (with_centre + variance[t] / scale[t]) - with_level
                for i in range(width):
                    phi, k = transition[t, i], gain[t, i]
                    state[i] = phi * level + state[i + 1] + step * lean[i + 1] + k * innovation
                    work[0, i] = phi * lean[0] + lean[i + 1]
                    later = along * lean[i + 1] - (cov[0, i + 1] - 0.5 * k * uncertain) / scale[t]
                    work[1, i] = phi * with_level + later
                known = known and new_noise == 0
                if not known:
                    _advance(cov, transition, gain, t, width, work, weight)
            active[block] = change > tolerance
        if not active.any():
            break
    return cavity_mean, cavity_variance, not active.any()
