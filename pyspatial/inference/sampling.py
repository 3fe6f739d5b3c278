"""Adaptive importance sampling of the parameters, with the real likelihood at every point.

Each round draws from a mixture fitted to the rounds before it, with heavy tails and the prior as
guards. Every draw is weighed against all the proposals together (Cornuet et al. 2012). A proposal
would overrate the very points that it was fitted to, which biases their weights. So the draws are
in two streams, and each stream's proposals are fitted to the other's draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.importance import resample
from pyspatial.inference.evidence import Evaluations, Target
from pyspatial.inference.mode import Mode
from pyspatial.inference.moments import Moments
from pyspatial.inference.proposals import Blend, StudentMixture, bulk_of, guarded

_GUARD_SHARE = 0.2
_LINEAR = 2.0  # in logs and logits
_MOST_FITTED = 3000  # points to which a proposal in a few dimensions is fitted; more add nothing


class Coordinates(Protocol):
    """Those in which the mixture is fitted."""

    def to_x(self, u: Array) -> Array: ...

    def to_u(self, x: Array) -> Array: ...

    def log_jacobian(self, x: Array) -> Array: ...

    def of_mode(self, mode: Mode) -> Mode: ...


class Compressed:
    """Linear near the modes and logarithmic beyond, which draws in the long tails of an sd toward
    zero and of a correlation toward one.
    """

    def __init__(self, modes: Sequence[Mode]) -> None:
        points = np.array([mode.point for mode in modes])
        self._centre, self._width = points.mean(axis=0), _LINEAR + np.ptp(points, axis=0) / 2

    def to_x(self, u: Array) -> Array:
        return np.arcsinh((u - self._centre) / self._width)

    def to_u(self, x: Array) -> Array:
        return self._centre + self._width * np.sinh(x)

    def log_jacobian(self, x: Array) -> Array:
        return np.log(self._width * np.cosh(x)).sum(axis=1)

    def of_mode(self, mode: Mode) -> Mode:
        slopes = 1 / np.hypot(self._width, mode.point - self._centre)
        covariance = mode.covariance * np.outer(slopes, slopes)
        value = mode.value - np.log(slopes).sum()
        return replace(mode, point=self.to_x(mode.point), value=value, covariance=covariance)


@dataclass(frozen=True)
class _Mapped:
    """A mixture in x, as a proposal for u."""

    mixture: StudentMixture
    coordinates: Coordinates

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.coordinates.to_u(self.mixture.draw(rng, count))

    def log_density(self, u: Array) -> Array:
        x = self.coordinates.to_x(u)
        logs = self.mixture.log_density(x) - self.coordinates.log_jacobian(x)
        return np.where(np.isfinite(logs), logs, -np.inf)


class _Stream:
    """Half of the draws, with its own proposals."""

    def __init__(self, mixture: StudentMixture, size: int) -> None:
        self.mixture, self.points = mixture, np.zeros((0, size))
        self.log_posterior, self.log_intensity = np.zeros(0), np.zeros(0)
        self.found: list[Evaluations] = []
        self._proposals: list[Blend] = []

    def extend(self, target: Target, proposal: Blend, rng: np.random.Generator) -> None:
        self._proposals.append(proposal)
        new = proposal.draw(rng)
        found = target.evaluate(new)
        log_posterior = found.log_likelihoods + target.log_prior(new)
        kept = np.flatnonzero(np.isfinite(log_posterior))
        self.log_intensity = np.append(
            np.logaddexp(self.log_intensity, proposal.log_intensity(self.points)),
            np.logaddexp.reduce([each.log_intensity(new[kept]) for each in self._proposals]),
        )
        self.log_posterior = np.append(self.log_posterior, log_posterior[kept])
        self.points = np.vstack([self.points, new[kept]])
        self.found.append(found.take(kept))


class ImportanceSampler:
    """After each `draw`: the `points` with any density, what was `found` there, their `weights`,
    and the standard `errors` of the log evidence and of each column of `gaps`.
    """

    def __init__(
        self,
        target: Target,
        modes: Sequence[Mode],
        rng: np.random.Generator,
        coordinates: Coordinates | None = None,
    ) -> None:
        self._target, self._rng, self._bulk = target, rng, modes[0]
        self._coordinates, size = coordinates or Compressed(modes), len(self._bulk.point)
        self._streams = [_Stream(self._about(modes), size) for _ in range(2)]
        self.points, self.drawn, self.rounds = np.zeros((0, size)), 0, 0

    def _about(self, modes: Sequence[Mode]) -> StudentMixture:
        return StudentMixture.about([self._coordinates.of_mode(mode) for mode in modes])

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def error(self) -> float:
        return float(self.errors.max())

    def draw(self, count: int, new_modes: Sequence[Mode] = ()) -> None:
        """One more round, with a good share of its draws about any `new_modes`."""
        if len(self.points):
            self._adapt()
        for stream in self._streams:
            if new_modes:
                stream.mixture = stream.mixture.joined(self._about(new_modes), 0.4)
            fitted, target = _Mapped(stream.mixture, self._coordinates), self._target
            proposal = guarded(fitted, target.parameters, self._bulk, count // 2, _GUARD_SHARE)
            stream.extend(target, proposal, self._rng)
        self.drawn, self.rounds = self.drawn + 2 * (count // 2), self.rounds + 1
        self._weigh()

    def _weigh(self) -> None:
        streams = self._streams
        self.points = np.vstack([stream.points for stream in streams])
        self.found = Evaluations.joined(part for stream in streams for part in stream.found)
        ratios = [stream.log_posterior - stream.log_intensity for stream in streams]
        self.log_weights = np.concatenate(ratios) - np.log(len(streams))
        if not len(self.points):
            self.errors = np.full(1, np.inf)
            return
        self.log_evidence = float(special.logsumexp(self.log_weights))
        self.weights = weights = np.exp(self.log_weights - self.log_evidence)
        moments = Moments(self._target.parameters, self.points, self.found, weights)
        self.gaps = moments.gaps(self.points, self.found)
        of_evidence = np.sqrt(max(weights @ weights - 1 / self.drawn, 0))
        self.errors = np.append(of_evidence, np.linalg.norm(weights[:, None] * self.gaps, axis=0))

    @property
    def stressed(self) -> Array:
        """Log weights under which a point counts by its part in the means and variances."""
        worst = self.errors[1:] ** 2 / np.sum(self.errors[1:] ** 2 + 1e-300)
        return self.log_weights + np.log(0.3 + np.minimum(self.gaps**2 @ worst, 1e100)) / 2

    def _adapt(self) -> None:
        self._bulk = bulk_of(self.points, self.weights, self._bulk)
        first, second = self._streams
        of_first, of_second = np.split(self.stressed, [len(first.points)])
        for stream, other, log_weights in ((first, second, of_second), (second, first, of_first)):
            if len(other.points):
                stream.mixture = self._fitted(stream.mixture, other, log_weights)

    def _fitted(self, mixture: StudentMixture, to: _Stream, log_weights: Array) -> StudentMixture:
        # Aiming at a flatter posterior draws the proposal out along any ridge.
        flattening = 0.5 / np.sqrt(self.points.shape[1] + 1)
        depth = np.minimum(to.log_posterior.max() - to.log_posterior, 100)
        points, log_weights = to.points, log_weights + flattening * depth
        # No one point may steer the fit (Ionides 2008).
        cap = special.logsumexp(log_weights) - np.log(len(points)) / 2
        log_weights = np.minimum(log_weights, cap)
        if len(points) > (most := max(_MOST_FITTED, 12 * points.shape[1] ** 2)):
            picks = resample(special.softmax(log_weights), most, self._rng)
            chosen, copies = np.unique(picks, return_counts=True)
            points, log_weights = points[chosen], np.log(copies)
        x = self._coordinates.to_x(points)
        finite = np.isfinite(np.vecdot(x, x))
        return mixture.adapted(x[finite], log_weights[finite])
