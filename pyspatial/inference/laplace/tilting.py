"""What an exact likelihood term does to a normal approximation, in place of its site."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.likelihood import Likelihoods
from pyspatial.inference.laplace.approximation import Approximation

SMALLEST_VARIANCE = 1e-10
_LEAST_RATIO = 0.05  # of the tilted variance to the old; the nodes cannot measure a smaller one
# Gauss-Hermite nodes that integrate a link function, by the variance of the linear predictor.
_VARIANCES, _NODES = np.array([0.15, 1.0]), np.array([9, 15, 41])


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


def tilt(
    likelihood: Likelihoods, eta: Array, sd: Array, slope: Array, curvature: Array, count: int
) -> Tilted:
    nodes, weights = normal_rule(count)
    distances = np.multiply.outer(nodes, sd)
    values = likelihood.log_density(eta + distances)
    excess = values - distances * (slope - curvature / 2 * distances)
    excess += np.log(weights).reshape(-1, *[1] * sd.ndim)
    top = excess.max(axis=0)
    excess -= top
    np.exp(excess, out=excess)
    total = excess.sum(axis=0)
    excess /= total
    return Tilted(nodes, excess, values, top + np.log(total))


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
        sd = spreads
        tilted = tilt(at.likelihood, at.eta, sd, at.slope, at.curvature, nodes)
        powers = np.array([tilted.nodes**k for k in (1, 2, 3)])
        mean, square, cube = np.tensordot(powers, tilted.weights, 1)
        ratio = np.maximum(square - mean**2, _LEAST_RATIO)
        cumulant, width = cube - mean * (3 * square - 2 * mean**2), ratio * sd
        return Match(
            shift=mean * sd,
            pull=mean / sd,
            sharper=(1 / ratio - 1) / sd**2,
            third=cumulant / (width * width**2),
            variance_change=np.abs(ratio - 1).max(axis=-1),
            log_ratio=tilted.log_ratio.sum(axis=-1),
        )

    def missed_variances(self, at: Approximation, loadings: Array) -> Array:
        return np.zeros(len(loadings))

    def together(self, values: Array) -> Array:
        return values

    def own_variance(self, pulls: Array, spreads: Array) -> float:
        return float(np.sum((pulls * spreads) ** 2))
