"""What an exact likelihood term does to a normal approximation, in place of its site."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.likelihood import Likelihoods
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.linalg.compilation import compiled
from pyspatial.linalg.products import as_rows

SMALLEST_VARIANCE = 1e-10
_LEAST_RATIO = 0.05  # of the tilted variance to the old; the nodes cannot measure a smaller one
# Gauss-Hermite nodes that integrate a link function, by the variance of the linear predictor.
_VARIANCES, _NODES = np.array([0.15, 1.0]), np.array([9, 15, 41])
_POWERS = np.array([[1], [2], [3]])


@cache
def normal_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def node_count(variance: Array, heavy_tailed: bool = False) -> Array:
    """For the widest along the last axis. A heavy-tailed likelihood bends at any variance."""
    widest = variance.max(axis=-1) + heavy_tailed * _VARIANCES[-1]
    return _NODES[np.searchsorted(_VARIANCES, widest, side="right")]


@dataclass(frozen=True)
class Tilted:
    """Each linear predictor's distribution with its site replaced by its exact likelihood.

    `weights` are those of the standardised `nodes`, by node and observation. `log_ratio` is the
    log mean, under the approximation, of the likelihood over the site.
    """

    nodes: Array
    weights: Array
    log_likelihoods: Array
    log_ratio: Array


@compiled(nogil=True, error_model="numpy")
def _excess(
    nodes: Array, logs: Array, values: Array, sites: Array, excess: Array, top: Array
) -> None:
    """The log of each node's weight times the likelihood over the site, less the largest."""
    sd, slope, curvature = sites[0], sites[1], sites[2]
    for j in range(len(nodes)):
        own, given, node, log = excess[j], values[j], nodes[j], logs[j]
        for i in range(len(top)):
            distance = node * sd[i]
            own[i] = given[i] - distance * (slope[i] - curvature[i] / 2 * distance) + log
            top[i] = max(top[i], own[i])
    for j in range(len(nodes)):
        own = excess[j]
        for i in range(len(top)):
            own[i] -= top[i]


def tilt(
    likelihood: Likelihoods, eta: Array, sd: Array, slope: Array, curvature: Array, count: int
) -> Tilted:
    nodes, weights = normal_rule(count)
    places = np.multiply.outer(nodes, sd)
    places += eta
    values, top = likelihood.log_density(places), np.full(sd.size, -np.inf)
    sites, excess = np.array([sd, slope, curvature]).reshape(3, -1), np.empty((count, sd.size))
    _excess(nodes, np.log(weights), as_rows(values.reshape(excess.shape)), sites, excess, top)
    np.exp(excess, out=excess)
    total = excess.sum(axis=0)
    excess *= 1 / total
    return Tilted(
        nodes, excess.reshape(places.shape), values, (top + np.log(total)).reshape(sd.shape)
    )


@compiled(nogil=True, error_model="numpy")
def _match_rows(moments: Array, sd: Array, out: Array) -> None:
    """From three standardised moments: the rows of a `Match`, and the variance's change."""
    for i in range(len(sd)):
        mean, square, cube = moments[0, i], moments[1, i], moments[2, i]
        ratio = square - mean * mean
        ratio = _LEAST_RATIO if ratio < _LEAST_RATIO else ratio
        width = ratio * sd[i]
        out[0, i], out[1, i] = mean * sd[i], mean / sd[i]
        out[2, i] = (1 - ratio) / (width * sd[i])
        out[3, i] = (cube - mean * (3 * square - 2 * mean * mean)) / (width * width * width)
        out[4, i] = abs(ratio - 1)


class Match(NamedTuple):
    """How the tilted distributions differ from a stack of approximations.

    For each row: the `shift` of its linear predictor's mean, the `pull` on its slope that would
    make that shift, how much `sharper` its site must be, and its `third` derivative. For each
    member: the largest relative change of a variance, and the log mean of likelihood over sites.
    """

    shift: Array
    pull: Array
    sharper: Array
    third: Array
    variance_change: Array
    log_ratio: Array


class Matcher(Protocol):
    """Tilts each row by itself, or the rows of each group together."""

    def spreads(self, at: Approximation) -> Array:
        """What `match` needs of the covariance."""

    def match(self, at: Approximation, spreads: Array, nodes: int) -> Match: ...

    def missed_variances(self, at: Approximation, loadings: Array) -> Array:
        """For effects whose covariances with the rows, over their sds, are the rows of `loadings`:
        the share of their precision that the sites overstate.
        """

    def together(self, values: Array) -> Array:
        """Sums, along the first axis, over the rows that are tilted together."""

    def own_variance(self, pulls: Array, spreads: Array) -> float:
        """The summed variance of `pulls` times the linear predictor, over the rows of `pulls`,
        counting only the covariances within what is tilted together.
        """


class ByRows:
    def spreads(self, at: Approximation) -> Array:
        return np.sqrt(np.maximum(at.covariance.of_predictor, SMALLEST_VARIANCE))

    def match(self, at: Approximation, spreads: Array, nodes: int) -> Match:
        tilted = tilt(at.likelihood, at.eta, spreads, at.slope, at.curvature, nodes)
        moments = tilted.nodes**_POWERS @ tilted.weights.reshape(nodes, -1)
        found = np.empty((5, *spreads.shape))
        _match_rows(moments, spreads.ravel(), found.reshape(5, -1))
        shift, pull, sharper, third, change = found
        return Match(shift, pull, sharper, third.copy(), change.max(-1), tilted.log_ratio.sum(-1))

    def missed_variances(self, at: Approximation, loadings: Array) -> Array:
        return np.zeros(len(loadings))

    def together(self, values: Array) -> Array:
        return values

    def own_variance(self, pulls: Array, spreads: Array) -> float:
        return float(np.einsum("ij,ij->j", pulls, pulls) @ spreads**2)
