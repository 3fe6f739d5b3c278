"""What a model gives the search, integration and audit over its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameters

# Seconds for an evaluation, below which hundreds of them are not felt, and thousands.
CHEAP, VERY_CHEAP = 3e-3, 4e-4
_TRADE = np.log(20.0)  # how far a start moves an sd, on the log scale
_ASIDE = {"log": np.log(5.0), "logit": 3.0, "identity": 2.0}  # how far it moves anything else
_MANY, _SCATTERED = 4, 4  # parameters; and starts for each of them
_STEP = 1e-4
# How far beyond the modes the likelihood is followed, on the scale of logs and logits. Farther out
# its arithmetic is too ill-conditioned to believe. It is then taken as flat toward a bound, and as
# zero toward infinity.
_BELOW_SD, _BELOW, _ABOVE, _LARGEST_LOGIT = np.log(100.0), 14.0, 8.0, 27.0
_REMOTE_LOGIT = 22.0


class Evaluations(NamedTuple):
    """For each of some values of the parameters: the log-likelihood, -inf where it cannot be
    computed, and the conditional means and variances of a few reported effects, the probes.
    """

    log_likelihoods: Array
    means: Array
    variances: Array

    @classmethod
    def without_probes(cls, log_likelihoods: Array) -> "Evaluations":
        return cls(log_likelihoods, *np.zeros((2, len(log_likelihoods), 0)))

    @classmethod
    def failed(cls, probes: int) -> "Evaluations":
        """At one point."""
        return cls(np.array([-np.inf]), *np.zeros((2, 1, probes)))

    @classmethod
    def joined(cls, parts: Iterable["Evaluations"]) -> "Evaluations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array) -> "Evaluations":
        return Evaluations(*(each[rows] for each in self))


class Evidence(ABC):
    """The likelihood of a model's parameters, with all else integrated out.

    Points are the rows of an array, in the unconstrained coordinates of `parameters`. `cost` is
    roughly the seconds of one evaluation. It sets budgets of work, so it must not be measured.
    `start` holds the user's starting values. A posterior `has_ridges` if they are to be expected
    even with many data, as where a rough field can take the place of the noise.
    """

    parameters: Parameters
    cost: float
    start: Mapping[str, float] = {}
    has_ridges = False

    @abstractmethod
    def evaluate(self, points: Array) -> Evaluations: ...

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log-likelihood and its gradient, for the search. A cheaper approximation may do."""
        size = points.shape[1]
        steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        near = (points[:, None] + steps).reshape(len(points) * len(steps), size)
        values = self.evaluate(near).log_likelihoods.reshape(len(points), -1)
        return values[:, 0], (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _STEP)

    def log_prior(self, points: Array) -> Array:
        return self.parameters.log_prior(points)

    def smooth_log_prior(self, points: Array) -> Array:
        """For the search."""
        pairs = zip(self.parameters.free, points.T, strict=True)
        return self.log_prior(points) + sum(x.prior.rounding(x.constrain(u)) for x, u in pairs)

    def starts(self) -> Sequence[Array]:
        """Where to search from, the most likely first."""
        parameters = self.parameters
        given = [parameters.unconstrain(parameters.starting_values(self.start))] * bool(self.start)
        return [*given, *trading_starts(parameters, parameters.initial(), self.cost)]


def trading_starts(parameters: Parameters, usual: Array, cost: float) -> list[Array]:
    """The usual start, then those at which one source of variation is large and the others small,
    and the reverse. Where the `cost` is slight, also those with any one parameter moved, and
    where it is very slight and the parameters are many, some with all of them scattered.

    Modes arise where terms compete for the same variation.
    """
    free = parameters.free
    signs = np.array([x.noise_sign for x in free])
    moves = [np.zeros(len(usual))]
    for j, member in enumerate(free):
        own = np.arange(len(usual)) == j
        move = _TRADE * np.where(own, signs, -signs) if signs[j] else _ASIDE[member.transform] * own
        if np.count_nonzero(move) > 1 or cost < CHEAP:
            moves += [move, -move]
    if cost < VERY_CHEAP and len(usual) >= _MANY:
        reach = [_TRADE if signs[j] else 1.5 * _ASIDE[x.transform] for j, x in enumerate(free)]
        rng = np.random.default_rng(0)
        moves += list(reach * rng.uniform(-1, 1, (_SCATTERED * len(usual), len(usual))))
    distinct = dict.fromkeys(tuple(move + 0.0) for move in moves)
    return [usual + move for move in distinct]


class Target:
    """The posterior that is integrated, given the `centres` of its modes. It records its work."""

    def __init__(self, evidence: Evidence, centres: Array) -> None:
        self.evidence, self.parameters, self.cost = evidence, evidence.parameters, evidence.cost
        self.tried, self.failed = np.zeros((0, centres.shape[1])), np.zeros(0, bool)
        transforms = np.array([member.transform for member in self.parameters.free], str)
        self._unbounded, self._bounded = transforms == "log", transforms == "logit"
        self.cover(centres)

    def cover(self, centres: Array) -> None:
        self._low, self._high = centres.min(axis=0), centres.max(axis=0)
        for j, member in enumerate(self.parameters.free):
            if member.transform == "log":
                self._low[j] -= _BELOW_SD if member.is_sd and member.levels_off else _BELOW
                self._high[j] += _ABOVE
            else:
                reach = _LARGEST_LOGIT if member.transform == "logit" else np.inf
                self._low[j], self._high[j] = min(self._low[j], -reach), max(self._high[j], reach)

    def clip(self, points: Array) -> Array:
        """Where the likelihood is really evaluated."""
        return np.clip(points, self._low, self._high)

    def is_remote(self, points: Array) -> Array:
        """Whether a bounded parameter is so near its bound that rounding soon cuts the tail off."""
        return np.abs(points[:, self._bounded]).max(axis=1, initial=0) > _REMOTE_LOGIT

    def off_the_bounds(self, points: Array) -> Array:
        """With no bounded parameter so far out that it would round to its bound."""
        return np.where(self._bounded, self.clip(points), points)

    def log_prior(self, points: Array) -> Array:
        logs = self.evidence.log_prior(points)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def evaluate(self, points: Array) -> Evaluations:
        logs, means, variances = self.evidence.evaluate(self.clip(points))
        sound = np.isfinite(logs + means.sum(axis=1) + variances.sum(axis=1))
        self.tried, self.failed = np.vstack([self.tried, points]), np.append(self.failed, ~sound)
        sound &= ~(points > self._high)[:, self._unbounded].any(axis=1)
        means, variances = (np.where(sound[:, None], x, 0) for x in (means, variances))
        return Evaluations(np.where(sound, logs, -np.inf), means, variances)
