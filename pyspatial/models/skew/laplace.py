"""The approximate posterior: the latent vector by propagation, the parameters by integration.

Each region of the skewness is integrated by itself, and they are mixed by their evidence.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.result import Problem
from pyspatial.core.summaries import summarise_weighted
from pyspatial.errors import FitError
from pyspatial.inference.driver import integrate
from pyspatial.inference.integration import ERROR_LIMIT
from pyspatial.models.skew.density import Density
from pyspatial.models.skew.propagation import Approximation, EPSites
from pyspatial.models.skew.regions import Region, find_regions
from pyspatial.models.skew.target import Sweep, Target
from pyspatial.progress import progress_bar

_NEGLIGIBLE_SHARE = 0.02
_LARGEST_CORRECTION = 2.0
_FEWEST_CLUSTERS, _FEWEST_IN_A_MODE = 125, 50


@dataclass(frozen=True, eq=False)
class Node:
    """One point of the integration."""

    values: dict[str, Any]
    ep_sites: EPSites
    correction: float


class Part:
    """The posterior within one region."""

    def __init__(self, target: Target, region: Region, method: str, repair: bool) -> None:
        self.parameters = region.parameters
        self._sweep = Sweep(target, region.parameters, region.start)
        self.integration = integrate(self._sweep, method, repair=repair)
        self.log_mass = math.log(region.mass) + self.integration.log_evidence
        nodes = [self._node(point) for point in self.integration.points]
        if None in nodes:
            raise FitError('The approximation fails near the mode. Fit with method="hmc".')
        self.nodes = [node for node in nodes if node]

    def _node(self, point: Array) -> Node | None:
        found = self._sweep.at(point)
        return Node(self.parameters.values(point), *found) if found else None

    def draw(
        self, rng: np.random.Generator, draws: int, group: int | None = None
    ) -> tuple[dict[str, Array], list[Node]]:
        """The parameters, and a node near each draw.

        The integration's own nodes miss the tails, on which the intercept depends. With `group`,
        each cluster of at most so many draws gets a new node, at a random one of them.
        """
        u, near = self.integration.draw(rng, draws)
        nodes = [self.nodes[i] for i in near]
        if group and self.integration.method != "mode" and u.size:
            root = np.linalg.cholesky(self.integration.mode.covariance)
            for members in _clusters(np.linalg.solve(root, u.T).T, np.arange(draws), group):
                if node := self._node(u[rng.choice(members)]):
                    for i in members:
                        nodes[i] = node
        return self.parameters.values(u), nodes


def _clusters(points: Array, members: Array, size: int) -> list[Array]:
    """Halve the members along their widest axis until at most `size` are together."""
    if len(members) <= size:
        return [members]
    own = points[members]
    halves = np.array_split(members[np.argsort(own[:, own.var(axis=0).argmax()])], 2)
    return [cluster for half in halves for cluster in _clusters(points, half, size)]


def _harmless(share: float, part: Part) -> bool:
    found = part.integration
    return found.mode.converged and share < 0.5 and share * found.error < ERROR_LIMIT / 2


class Posterior:
    def __init__(self, target: Target, method: str, progress: bool, repair: bool = True) -> None:
        self.target, regions = target, find_regions(target)
        self.parts: list[Part] = []
        with progress_bar("Integrating", len(regions), progress) as advance:
            for region in regions:
                self.parts.append(Part(target, region, method, repair))
                advance(1)
        log_masses = [part.log_mass for part in self.parts]
        self.shares = special.softmax(log_masses)
        self.log_marginal_likelihood = float(special.logsumexp(log_masses))

    def _joined(self, values: list[dict[str, Array]]) -> dict[str, Array]:
        names = self.target.parameters.free_names
        return {name: np.concatenate([each[name] for each in values]) for name in names}

    def marginals(self) -> dict[str, Array]:
        values = self._joined([x.parameters.values(x.integration.cloud) for x in self.parts])
        pairs = zip(self.shares, self.parts, strict=True)
        weights = np.concatenate([share * x.integration.cloud_weights for share, x in pairs])
        return {name: summarise_weighted(x, weights) for name, x in values.items()}

    def draw(self, rng: np.random.Generator, draws: int) -> tuple[dict[str, Array], list[Node]]:
        """The free parameters in random order, and a node near each draw."""
        ends = (np.cumsum(self.shares[:-1]) * draws + rng.random()).astype(int)
        counts = np.diff(np.minimum(ends, draws), prepend=0, append=draws)
        group = math.ceil(draws / _FEWEST_CLUSTERS)
        # A small mode can hold much of a variance, so it gets nodes beyond its share.
        drawn = [
            part.draw(rng, count, min(group, math.ceil(count / _FEWEST_IN_A_MODE)))
            for part, count in zip(self.parts, counts, strict=True)
            if count
        ]
        values, nodes = self._joined([x[0] for x in drawn]), [node for x in drawn for node in x[1]]
        order = rng.permutation(draws)
        return {name: x[order] for name, x in values.items()}, [nodes[i] for i in order]

    def latent(
        self, nodes: list[Node], rng: np.random.Generator, skewed: bool
    ) -> tuple[Array, Array]:
        """For each node, a draw of the field on the scale of the linear predictor, and of z."""
        sites, rows = self.target.sites, self.target.rows
        places: dict[Node, list[int]] = {}
        for i, node in enumerate(nodes):
            places.setdefault(node, []).append(i)
        latent = np.empty((len(nodes), sites.size + rows.design.shape[1]))
        for node, own in places.items():
            found = Approximation(Density(sites, rows, node.values), node.ep_sites)
            latent[own] = found.sample(rng, len(own), skewed)
            latent[own, : sites.size] *= node.values["field_sd"]
        return latent[:, : sites.size], latent[:, sites.size :]

    def diagnostics(self) -> dict[str, float]:
        corrections = [
            part.integration.weights @ np.abs([node.correction for node in part.nodes])
            for part in self.parts
        ]
        return {
            "evaluations": sum(part.integration.evaluations for part in self.parts),
            "integration_error": float(self.shares @ [x.integration.error for x in self.parts]),
            "cumulant_correction": float(self.shares @ corrections),
        }

    def problems(self) -> list[Problem]:
        found = [
            problem
            for share, part in zip(self.shares, self.parts, strict=True)
            for problem in part.integration.problems()
            if share > _NEGLIGIBLE_SHARE and not _harmless(share, part)
        ]
        if self.diagnostics()["cumulant_correction"] > _LARGEST_CORRECTION:
            what = "The posterior of the field is too far from normal for the approximation."
            found.append(Problem(what, 'Fit with method="hmc".'))
        return list(dict.fromkeys(found))
