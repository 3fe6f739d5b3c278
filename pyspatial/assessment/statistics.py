"""Statistics of residuals or responses. The observed rows are along the last axis."""

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.assessment.places import Places
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import distances

_MOST_PAIRS = 200_000
_FEWEST_PAIRS = 10
_DISTANCE_CLASSES = 12
_MOST_BARS = 40


def _pooled(residuals: Array, keys: Array) -> tuple[Array, Array]:
    """The distinct keys, and for each the sum of its rows over the root of their number."""
    cells, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    pool = sparse.csr_array((counts[cell] ** -0.5, (cell, np.arange(len(keys)))))
    flat = (pool @ residuals.reshape(-1, len(keys)).T).T
    pooled = flat.reshape(*residuals.shape[:-1], -1)
    return cells, pooled - pooled.mean(axis=-1, keepdims=True)


def _form(values: Array, matrix: sparse.sparray) -> Array:
    """v' M v for each vector v along the last axis."""
    flat = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
    return np.einsum("ij,ij->j", flat, matrix @ flat).reshape(values.shape[:-1])


def _over_variance(products: Array, values: Array) -> Array:
    variance = np.mean(values**2, axis=-1)
    return products / np.where(variance > 0, variance, 1)


def autocorrelation(residuals: Array, places: Places, seen: Array) -> tuple[Array, Array]:
    """Lags, and the mean product at each over the variance.

    Pairs are within an area or site, unless those are seldom seen twice.
    """
    time = places.times()[seen]
    count = len(np.unique(time))
    lags = range(1, max(1, min(int(10 * np.log10(count)), count // 3, 40)) + 1)
    span = time.max() + lags[-1] + 1
    keys = places.units()[seen] * span + time
    if np.isin(keys + 1, keys).mean() < 0.25:
        keys = time
    cells, values = _pooled(residuals, keys)
    found = {}
    for lag in lags:
        _, a, b = np.intersect1d(cells, cells + lag, assume_unique=True, return_indices=True)
        if len(a) >= 3:
            pairs = sparse.csr_array((np.full(len(a), 1 / len(a)), (a, b)), (len(cells),) * 2)
            found[lag] = _over_variance(_form(values, pairs), values)
    if not found:
        raise InputError("There are too few times with a response for an autocorrelation.")
    return np.array(list(found)), np.stack(list(found.values()), axis=-1)


def _by_time_and_place(
    residuals: Array, places: Places, seen: Array, place: Array
) -> tuple[Array, Array, Array]:
    """Each cell's time, place and residual. Time is ignored where few places share one."""
    place, size = place[seen], place.max() + 1
    time = places.times()[seen] if places.layout.time else 0 * place
    if len(np.unique(time * size + place)) < 5 * len(np.unique(time)):
        time = 0 * place
    cells, values = _pooled(residuals, time * size + place)
    return cells // size, cells % size, values


def moran(residuals: Array, places: Places, seen: Array) -> Array:
    """Moran's I with row-standardised weights, among the areas of each time."""
    time, area, values = _by_time_and_place(residuals, places, seen, places.areas())
    groups = np.split(area, np.flatnonzero(np.diff(time)) + 1)
    adjacency = places.layout.graph.adjacency
    weights = sparse.block_diag([adjacency[each][:, each] for each in groups], format="csr")
    if not weights.nnz or len(area) < 3:
        raise InputError("Moran's I needs responses in 3 or more areas, some of them neighbours.")
    weights = sparse.diags_array(1 / np.maximum(weights.sum(axis=1), 1)) @ weights
    return _over_variance(_form(values, weights / weights.sum()), values)


def variogram(residuals: Array, places: Places, seen: Array) -> tuple[Array, Array]:
    """Distances, and the semivariance at each over the variance, among the sites of each time.

    The nearer half of the pairs is cut into classes that grow with the distance.
    """
    points, site = places.sites()
    time, site, values = _by_time_and_place(residuals, places, seen, site)
    groups = np.split(np.arange(len(site)), np.flatnonzero(np.diff(time)) + 1)
    most, rng, pairs = int((2 * _MOST_PAIRS / len(groups)) ** 0.5) + 2, np.random.default_rng(0), []
    for cells in groups:
        cells = rng.choice(cells, most, replace=False) if len(cells) > most else cells
        i, j = np.triu_indices(len(cells), 1)
        apart = distances(points[site[cells]], points[site[cells]], places.layout.lonlat)[i, j]
        pairs.append((cells[i], cells[j], apart))
    first, second, apart = map(np.concatenate, zip(*pairs, strict=True))
    if len(apart) < 4 * _FEWEST_PAIRS:
        raise InputError("There are too few sites with a response for a variogram.")
    ordered = np.sort(apart) * (1 + 1e-9)  # pairs at one distance share a class despite rounding
    count = min(_DISTANCE_CLASSES, int((len(apart) / 2 / _FEWEST_PAIRS) ** 0.5) + 1)
    ends = (np.linspace(0, 1, count + 1)[1:] ** 2 * (len(apart) - 1) / 2).astype(int)
    limits = np.unique(ordered[ends])
    classes, at, found = np.searchsorted(limits, apart), [], []
    for k in np.unique(classes[classes < len(limits)]):
        a, b = first[classes == k], second[classes == k]
        rows, signs = np.tile(np.arange(len(a)), 2), np.repeat([1.0, -1.0], len(a))
        gaps = sparse.csr_array((signs, (rows, np.append(a, b))), (len(a), len(site)))
        found.append(_over_variance(_form(values, gaps.T @ gaps) / (2 * len(a)), values))
        at.append(apart[classes == k].mean())
    return np.array(at), np.stack(found, axis=-1)


def _counts(bins: Array, size: int) -> Array:
    flat = [np.bincount(row, minlength=size) for row in bins.reshape(-1, bins.shape[-1])]
    return np.reshape(flat, (*bins.shape[:-1], size))


def frequencies(responses: Array) -> tuple[Array, Array]:
    """The lowest count of each bar, and the number of rows in it. The end bars are open."""
    low = np.floor(min(responses[0].min(), np.quantile(responses[1], 0.005)))
    high = max(np.quantile(responses[0, 0], 0.99), np.quantile(responses[1], 0.99))
    starts = np.arange(low, high + 1, np.ceil((high - low + 1) / _MOST_BARS))
    bins = np.maximum(np.searchsorted(starts, responses, side="right") - 1, 0)
    return starts, _counts(bins, len(starts))


def pit(residuals: Array, rng: np.random.Generator) -> Array:
    """The place of each residual among its row's replicated ones, from 0 to 1."""
    ordered, found = np.sort(residuals[1], axis=0), np.empty(residuals.shape)
    outsider = np.array([[1], [0]])  # the data's residual is one more among the replicates
    for i in range(residuals.shape[-1]):
        below, upto = (ordered[:, i].searchsorted(residuals[..., i], x) for x in ("left", "right"))
        found[..., i] = below + rng.random(below.shape) * (upto - below + outsider)
    return found / (len(ordered) + outsider[..., None])


def pit_histogram(residuals: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The middles of the bins, and the density of the PIT in each."""
    rows = residuals.shape[-1]
    size = 5 if rows < 80 else 10 if rows < 800 else 20
    bins = np.minimum((pit(residuals, rng) * size).astype(int), size - 1)
    return (np.arange(size) + 0.5) / size, _counts(bins, size) * size / rows


def skewness(residuals: Array) -> Array:
    centred = residuals - residuals.mean(axis=-1, keepdims=True)
    variance = np.mean(centred**2, axis=-1)
    return np.mean(centred**3, axis=-1) / np.where(variance > 0, variance, 1) ** 1.5


def tail_probability(pair: Array) -> float:
    """The chance that a replicate's statistic exceeds that of the data; a tie counts half."""
    return float(np.mean(np.heaviside(pair[1] - pair[0], 0.5)))
