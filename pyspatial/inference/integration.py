"""The posterior of a model's parameters, as weighted points."""

from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters
from pyspatial.core.importance import resample
from pyspatial.core.result import Problem
from pyspatial.core.summaries import summarise_weighted
from pyspatial.inference.mode import Mode
from pyspatial.inference.surrogate import Chart

ERROR_LIMIT = 0.1  # two thirds of the 0.15 sd, or 15% of an sd, at which a result counts as wrong
_MOST_FAILURES = 0.02  # they get no weight, so more would cut off a tail that matters


@dataclass(frozen=True)
class Integration:
    """The posterior of the unconstrained parameters, twice over.

    The weighted `cloud` describes it finely. The few weighted `points`, all of which were
    evaluated, integrate smooth functions of it. `modes` are those with any real mass, the heaviest
    first. `error` is the largest that the `audited` points leave possible: of a mean in sds, of an
    sd as a share, or of the log evidence. `remote` is the part of those means and sds that comes
    from the very edge of a bounded parameter, and `failures` the share of likely points at which
    the likelihood could not be computed.
    """

    parameters: Parameters
    cloud: Array
    cloud_weights: Array
    points: Array
    weights: Array
    log_evidence: float
    modes: list[Mode]
    error: float = 0.0
    audited: int = 0
    remote: float = 0.0
    failures: float = 0.0
    sampled: bool = False
    evaluations: int = 1
    method: str = "auto"

    @property
    def mode(self) -> Mode:
        return self.modes[0]

    def marginals(self) -> dict[str, Array]:
        """For `Result.marginals`."""
        values = self.parameters.values(self.cloud)
        names = self.parameters.free_names
        return {name: summarise_weighted(values[name], self.cloud_weights) for name in names}

    def draw(self, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """Continuous draws, and for each the index of a point near it, in the points' shares."""
        u, counts = self.resampled(rng, draws)
        return u, self.owners(u, counts)

    def resampled(self, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """Continuous draws, and how many of them each point is to own."""
        if not self.cloud.shape[1]:
            return np.zeros((draws, 0)), np.array([draws])
        u = self.cloud[resample(self.cloud_weights, draws, rng)]
        # A little noise parts the copies of one point, and changes no variance by over 0.1%.
        jitter = np.minimum(np.sqrt(np.diag(self.mode.covariance)), u.std(axis=0) + 1e-3)
        u = u + 0.02 * jitter * rng.standard_normal(u.shape)
        return u, np.bincount(resample(self.weights, draws, rng), minlength=len(self.weights))

    def owners(self, u: Array, counts: Array) -> Array:
        if not self.cloud.shape[1]:
            return np.zeros(len(u), int)
        chart = Chart(self.parameters, self.mode)
        places = chart.fold(u)
        spread = places.std(axis=0) + 1e-300
        return _pair(places / spread, chart.fold(self.points) / spread, counts)

    def diagnostics(self) -> dict[str, float]:
        return {
            "modes": len(self.modes),
            "evaluations": self.evaluations,
            "audit_points": self.audited,
            "integration_error": self.error,
        }

    def problems(self) -> list[Problem]:
        remedy = 'Fit with method="hmc", or narrow the priors.'
        if not self.mode.converged:
            return [Problem("The search for the mode of the parameters did not converge.", remedy)]
        if self.failures > _MOST_FAILURES:
            what = f"The likelihood fails at {self.failures:.0%} of the parameters' likely values."
            return [Problem(what, remedy)]
        if self.remote > ERROR_LIMIT:
            what = (
                "The sds of some effects are ruled by correlations within 1e-9 of 1, and may be "
                "infinite, as when two terms can drift apart and cancel."
            )
            return [Problem(what, "Drop one term, or give the correlations Uniform priors.")]
        if self.error <= ERROR_LIMIT:
            return []
        size = f"errors of about {min(self.error, 9):.2f} sd, at {self.audited} fresh points"
        if self.method != "auto":
            what = f'integration="{self.method}" is too rough for this posterior ({size}).'
            return [Problem(what, 'Use integration="auto".')]
        what = f"The posterior of the parameters is too irregular to integrate ({size})."
        return [Problem(what, remedy)]


def _pair(draws: Array, points: Array, counts: Array) -> Array:
    """Give each point its count of draws, by halving both along the points' widest direction."""
    owner = np.empty(len(draws), int)
    pending = [(np.arange(len(draws)), np.flatnonzero(counts))]
    while pending:
        rows, members = pending.pop()
        if len(members) == 1:
            owner[rows] = members[0]
            continue
        axis = np.argmax(draws[rows].var(axis=0))
        members = members[np.argsort(points[members, axis])]
        rows = rows[np.argsort(draws[rows, axis])]
        half = len(members) // 2
        cut = counts[members[:half]].sum()
        pending += [(rows[:cut], members[:half]), (rows[cut:], members[half:])]
    return owner
