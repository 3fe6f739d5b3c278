"""The approximate posterior: the latent vector by propagation, the parameters by integration.

The posterior can have a mode for each sign of the skewness, so each sign is integrated by itself
and the two are mixed in proportion to their evidence.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.laplace.integration import Integration, integrate
from pyspatial.laplace.mode import find_mode
from pyspatial.models.skew.density import Density
from pyspatial.models.skew.propagation import Approximation, StandIns
from pyspatial.models.skew.target import Objective, Sweep, Target
from pyspatial.progress import progress_bar
from pyspatial.results.result import Problem
from pyspatial.results.summaries import summarise_weighted

_NEGLIGIBLE_SHARE = 0.005
_LARGEST_CORRECTION = 2.0


@dataclass(frozen=True, eq=False)
class Node:
    """One point of the integration."""

    values: dict[str, Any]
    stand_ins: StandIns
    correction: float


def by_sign(parameters: Parameters) -> list[tuple[Parameters, float]]:
    """The parameters with the skewness held to each of its signs, and that sign's prior mass."""
    skewness = next((member for member in parameters.free if member.name == "skewness"), None)
    if skewness is None or skewness.bounds[0] * skewness.bounds[1] >= 0:
        return [(parameters, 1.0)]
    low, middle, high = skewness.prior.cdf(np.array([skewness.bounds[0], 0, skewness.bounds[1]]))
    parts = []
    for side, mass in (({"upper": 0.0}, middle - low), ({"lower": 0.0}, high - middle)):
        if mass > 1e-12 * (high - low):
            members = (replace(x, **side) if x is skewness else x for x in parameters)  # type: ignore
            parts.append((Parameters(members), mass / (high - low)))
    return parts


class Posterior:
    """`budget` is the number of points for each sign, beyond those that find its mode."""

    def __init__(self, target: Target, method: str, budget: int, progress: bool) -> None:
        self.target = target
        self._parts: list[Integration] = []
        self._nodes: list[list[Node]] = []
        signs, log_shares = by_sign(target.parameters), []
        with progress_bar("Integrating", len(signs), progress) as advance:
            for parameters, mass in signs:
                log_shares.append(math.log(mass) + self._integrate(parameters, method, budget))
                advance(1)
        self.shares = special.softmax(log_shares)
        self.log_marginal_likelihood = float(special.logsumexp(log_shares))

    def _integrate(self, parameters: Parameters, method: str, budget: int) -> float:
        objective = Objective(self.target, parameters.values, parameters.log_prior)
        mode = find_mode(objective, parameters.initial(), tolerance=0.01)
        sweep = Sweep(self.target, parameters.values)
        part = integrate(sweep.log_likelihoods, parameters, mode, method, budget)
        self._parts.append(part)
        self._nodes.append(
            [
                Node(parameters.values(sweep.points[i]), sweep.stand_ins[i], sweep.corrections[i])
                for i in map(sweep.nearest, part.points)
            ]
        )
        return part.log_evidence

    def _joined(self, points: list[Array]) -> dict[str, Array]:
        values = [part.parameters.values(u) for part, u in zip(self._parts, points, strict=True)]
        names = self.target.parameters.free_names
        return {name: np.concatenate([each[name] for each in values]) for name in names}

    def marginals(self) -> dict[str, Array]:
        values = self._joined([part.cloud for part in self._parts])
        pairs = zip(self.shares, self._parts, strict=True)
        weights = np.concatenate([share * part.cloud_weights for share, part in pairs])
        return {name: summarise_weighted(x, weights) for name, x in values.items()}

    def draw(self, rng: np.random.Generator, draws: int) -> tuple[dict[str, Array], list[Node]]:
        """The free parameters in random order, and a node near each draw."""
        first = min(int(self.shares[0] * draws + rng.random()), draws)
        points, nodes = [], []
        for part, own, count in zip(self._parts, self._nodes, (first, draws - first), strict=False):
            u, near = part.draw(rng, count) if count else (part.cloud[:0], np.zeros(0, int))
            points.append(u)
            nodes += [own[i] for i in near]
        order = rng.permutation(draws)
        return {x: u[order] for x, u in self._joined(points).items()}, [nodes[i] for i in order]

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
            found = Approximation(Density(sites, rows, node.values), node.stand_ins)
            latent[own] = found.sample(rng, len(own), skewed)
            latent[own, : sites.size] *= node.values["field_sd"]
        return latent[:, : sites.size], latent[:, sites.size :]

    def _that_matter(self) -> list[Integration]:
        return [x for x, w in zip(self._parts, self.shares, strict=True) if w > _NEGLIGIBLE_SHARE]

    def diagnostics(self) -> dict[str, float]:
        correction = sum(
            share * part.weights @ np.abs([node.correction for node in nodes])
            for share, part, nodes in zip(self.shares, self._parts, self._nodes, strict=True)
        )
        return {
            "evaluations": sum(part.evaluations for part in self._parts),
            "integration_error": max(part.error for part in self._that_matter()),
            "cumulant_correction": float(correction),
        }

    def problems(self) -> list[Problem]:
        found = [problem for part in self._that_matter() for problem in part.problems()]
        if self.diagnostics()["cumulant_correction"] > _LARGEST_CORRECTION:
            what = "The posterior of the field is too far from normal for the approximation."
            found.append(Problem(what, 'Fit with method="hmc".'))
        return list(dict.fromkeys(found))
