"""Exact draws of the covariance parameters and lambda, from a few short chains.

The chains start far apart, and learn a normal approximation to the posterior from their own points
and gradients. They then move about it, with nothing more adapted, until they agree.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.check import LATENT_LIMITS, PARAMETER_LIMITS
from pyspatial.core.convergence import ess_and_r_hat
from pyspatial.core.run import Run
from pyspatial.models.glg.density import Density, evaluation_seconds, work_for
from pyspatial.models.glg.moves import Normal, States, empty_states, move
from pyspatial.progress import Advance, progress_bar
from pyspatial.workers import workers

_USUAL_MOVES = 250  # in each chain, after the warm-up
_WINDOWS = (20, 20, 30, 50)  # of the warm-up: the moves between estimates of the approximation
_ALONE = 1  # windows in which each chain has an approximation of its own, to stay near its start
_BURST = 5  # moves between changes of the step in the warm-up
_SHORTEST_RUN = 0.2  # as a share of those lengths, for a costly model of which few draws are asked
_TURN = 2.3  # radians in a move: past a right angle, as the posterior is not quite normal
_FIRST_ANGLE, _WIDEST_ANGLE, _MOST_STEPS = 0.1, 0.6, 40
_JITTER = (0.5, 1.3)  # of the angle and the turn, so that no region is always overstepped
_ACCEPTANCE = 0.85
_DIVERGENT = 1000.0  # a gain in energy, as in Stan
_MARGIN = 1.5  # times the effective draws that the check asks for, so that few fits barely pass
_PATIENCE, _MOST_ROUNDS = 120.0, 12  # seconds, by the stated cost; and multiples of the first run
_USUAL_STEPS = 6


@dataclass(frozen=True)
class Agreement:
    """Of the chains, on the parameters and on lambda. `divergent` is a share of the moves."""

    ess: Array
    r_hat: Array
    latent_ess: float
    latent_r_hat: float
    divergent: float

    @property
    def shortfall(self) -> float:
        """How many times longer the chains should be. R-hat's excess falls as they lengthen."""
        ess, r_hat = self.ess.min(initial=np.inf), self.r_hat.max(initial=1)
        return max(
            _MARGIN * PARAMETER_LIMITS[1] / ess,
            _MARGIN * LATENT_LIMITS[1] / self.latent_ess,
            (r_hat - 1) / (PARAMETER_LIMITS[0] - 1),
            (self.latent_r_hat - 1) / (LATENT_LIMITS[0] - 1),
        )


@dataclass(frozen=True)
class Sampled:
    """`states` has shape (chain, draw, ...)."""

    states: States
    normal: Normal
    agreement: Agreement
    evaluations: int


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T


def fit_normal(points: Array, gradients: Array, scales: Array) -> Normal:
    """The normal whose scores are nearest the gradients (Seyboldt et al.'s Fisher adaptation).

    Its covariance is the geometric mean of the points' and the inverse of the gradients'. Both are
    drawn toward their diagonals, by as much as the points are few, and those toward `scales`.
    """
    count, size = points.shape
    spread = points.var(axis=0) + scales**2 / count
    scales = (spread / (gradients.var(axis=0) + 1 / (count * scales**2))) ** 0.25
    ridge = size / count / 2 * np.eye(size)
    of_points = np.cov(points / scales, rowvar=False) + ridge
    half = _power(np.cov(gradients * scales, rowvar=False) + ridge, 0.5)
    root = scales[:, None] * np.linalg.solve(half, _power(half @ of_points @ half, 0.25))
    return Normal(points.mean(axis=0), np.ascontiguousarray(root))


class _Chain:
    def __init__(self, density: Density, start: Normal, rng: np.random.Generator) -> None:
        self._density, self._work, self._rng = density, work_for(density), rng
        self.normal, self._z = start, np.zeros(len(start.centre))
        self.angle, self.evaluations, self.divergences = _FIRST_ANGLE, 0, 0

    def follow(self, normal: Normal) -> None:
        point = self.normal.centre + self.normal.root @ self._z
        self.normal, self._z = normal, np.linalg.solve(normal.root, point - normal.centre)

    def _move(self, count: int) -> tuple[States, Array]:
        rng, states = self._rng, empty_states(count + 1, self._work)
        angles = self.angle * rng.uniform(*_JITTER, count)
        steps = np.ceil(_TURN / self.angle * rng.uniform(*_JITTER, count)).astype(np.int64)
        steps, slack = np.minimum(steps, _MOST_STEPS), rng.exponential(size=count)
        momenta = rng.standard_normal((count, len(self._z)))
        gains = move(
            self._density, self._work, self.normal, self._z, momenta, angles, steps, slack, states
        )
        self.evaluations += int(steps.sum()) + 1
        held = np.maximum.accumulate((gains < slack) * np.arange(1, count + 1))
        return States(*(each[held] for each in states)), np.nan_to_num(gains, nan=np.inf)

    def sample(self, count: int) -> States:
        states, gains = self._move(count)
        self.divergences += int(np.sum(gains > _DIVERGENT))
        return states

    def tune(self, count: int, rate: float) -> States:
        parts = []
        for _ in range(math.ceil(count / _BURST)):
            states, gains = self._move(_BURST)
            acceptance = np.exp(-np.maximum(gains, 0)).mean()
            self.angle = min(
                self.angle * math.exp(rate * (acceptance - _ACCEPTANCE)), _WIDEST_ANGLE
            )
            parts.append(states)
        return _joined(parts)


def _joined(parts: list[States], axis: int = 0) -> States:
    return States(*(np.concatenate(each, axis) for each in zip(*parts, strict=True)))


def _refit(normal: Normal, states: States) -> Normal:
    return fit_normal(states.points, states.gradients, np.linalg.norm(normal.root, axis=1))


def _warm_up(chains: list[_Chain], share: float, each: Callable, advance: Advance) -> None:
    for window, length in enumerate(_WINDOWS):
        count, rate = math.ceil(share * length), 3 / (1 + window)
        parts = each(lambda chain: chain.tune(count, rate), chains)  # noqa: B023
        if window < _ALONE:
            for chain, states in zip(chains, parts, strict=True):
                later = States(*(x[len(x) // 2 :] for x in states))
                chain.follow(_refit(chain.normal, later))
        else:
            normal = _refit(chains[0].normal, _joined(parts))
            for chain in chains:
                chain.follow(normal)
        advance(count)
    angle = float(np.exp(np.mean([math.log(chain.angle) for chain in chains])))
    for chain in chains:
        chain.angle = angle


def _agreement(states: States, divergences: int) -> Agreement:
    (ess, r_hat), latent = ess_and_r_hat(states.u), ess_and_r_hat(states.log_mixing)
    return Agreement(
        np.nan_to_num(ess, nan=1.0),  # chains that never moved
        np.nan_to_num(r_hat, nan=np.inf),
        float(np.nan_to_num(latent[0], nan=1.0).min()),
        float(np.nan_to_num(latent[1], nan=np.inf).max()),
        divergences / states.heights.size,
    )


def run_chains(density: Density, starts: list[Normal], draws: int, run: Run) -> Sampled:
    """A chain from each start, with at least so many `draws` among them."""
    rngs, cost = run.rng.spawn(len(starts)), evaluation_seconds(density)
    chains = [_Chain(density, start, rng) for start, rng in zip(starts, rngs, strict=True)]
    affordable = _PATIENCE / (cost * _USUAL_STEPS * len(chains))
    asked = math.ceil(draws / len(chains))
    count = max(asked, int(np.clip(affordable, _SHORTEST_RUN * _USUAL_MOVES, _USUAL_MOVES)))
    share, done = min(count / _USUAL_MOVES, 1.0), 0
    longest = count * np.clip(affordable / min(count, _USUAL_MOVES), 1, _MOST_ROUNDS)
    rounds: list[States] = []
    with (
        progress_bar("Drawing lambda", share * sum(_WINDOWS) + count, run.progress) as advance,
        workers(cost * _USUAL_STEPS * count) as each,
    ):
        _warm_up(chains, share, each, advance)
        while count > 0:
            at_once = math.ceil(min(count, max(1 / cost / _USUAL_STEPS, _BURST)))  # a second's work
            for first in range(0, count, at_once):
                length = min(at_once, count - first)
                parts = each(lambda chain: chain.sample(length), chains)  # noqa: B023
                rounds.append(States(*map(np.array, zip(*parts, strict=True))))
                advance(length)
            states, done = _joined(rounds, axis=1), done + count
            agreement = _agreement(states, sum(chain.divergences for chain in chains))
            if agreement.shortfall < 1:
                break
            count = int(min(done * np.clip(agreement.shortfall - 0.8, 0.4, 2), longest - done))
    return Sampled(states, chains[0].normal, agreement, sum(x.evaluations for x in chains))
