"""The E-step's samplers. They run many chains at once, one a column, in whitened coordinates."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pyspatial.arrays import Array
from pyspatial.linalg.dense import log_diagonal
from pyspatial.models.skew.propagation import Gaussian

CHAINS = 50
_CANDIDATES = 20


class Whitened:
    """The field as mean + root' u. Given the data, u is nearly standard normal."""

    def __init__(self, gaussian: Gaussian, log_z: float) -> None:
        self.density, self.mean, self.root = gaussian.density, gaussian.mean[:, None], gaussian.root
        self._constant = log_diagonal(self.root) - log_z

    def field(self, u: Array) -> Array:
        return self.mean + self.root.T @ u

    def log_density(self, u: Array) -> Array:
        """Of u and the responses, normalised."""
        with np.errstate(all="ignore"):
            value = self.density.log_kernel(self.field(u)) + self._constant
        return np.where(np.isnan(value), -np.inf, value)

    def excess(self, u: Array) -> Array:
        """The same over a standard normal density."""
        return self.log_density(u) + (np.einsum("ij,ij->j", u, u) + len(u) * math.log(math.tau)) / 2

    def excess_gradient(self, u: Array) -> Array:
        return self.root @ self.density.gradient(self.field(u)) + u


class Chains(ABC):
    """Both samplers turn u by an angle toward fresh noise, which is exact for a normal target."""

    _acceptance: float

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self.rng, self.angle = rng, 0.25
        self.u = rng.standard_normal((size, CHAINS))

    @abstractmethod
    def _propose(self, target: Whitened) -> tuple[Array, Array]:
        """New states, and their log acceptance ratio less the change in `excess`."""

    def _moves_between_draws(self) -> int:
        return 1

    def _move(self, target: Whitened, excess: Array) -> float:
        """Updates `excess` in place, and returns the share of chains that moved."""
        with np.errstate(all="ignore"):
            proposal, log_ratio = self._propose(target)
            proposed = target.excess(proposal)
            accept = proposed - excess + log_ratio > -self.rng.standard_exponential(CHAINS)
        self.u[:, accept], excess[accept] = proposal[:, accept], proposed[accept]
        return float(accept.mean())

    def _next_draw(self, target: Whitened, excess: Array) -> float:
        """Returns the share of moves that were accepted."""
        shares = [self._move(target, excess) for _ in range(self._moves_between_draws())]
        return float(np.mean(shares))

    def _offer_fresh_states(self, target: Whitened, excess: Array) -> None:
        """Independence moves. A normal draw can lie behind a steep gate, where HMC would stick."""
        for _ in range(_CANDIDATES):
            fresh = self.rng.standard_normal(self.u.shape)
            proposed = target.excess(fresh)
            accept = proposed > excess - self.rng.standard_exponential(CHAINS)
            self.u[:, accept], excess[accept] = fresh[:, accept], proposed[accept]

    def run(self, target: Whitened, warmup: int, length: int) -> Array:
        """Tune the angle for `warmup` draws, then keep `length`: shape (sites, length * CHAINS)."""
        excess, kept = target.excess(self.u), []
        self._offer_fresh_states(target, excess)
        for _ in range(warmup):
            change = np.exp(self._next_draw(target, excess) - self._acceptance)
            self.angle = float(np.clip(self.angle * change, 0.02, np.pi / 2))
        for _ in range(length):
            self._next_draw(target, excess)
            kept.append(self.u.copy())
        return np.hstack(kept)


class Hamiltonian(Chains):
    """A quarter turn in several steps, with a push from the gradient of the excess between them."""

    _acceptance = 0.8

    def _propose(self, target: Whitened) -> tuple[Array, Array]:
        u, momentum = self.u, self.rng.standard_normal(self.u.shape)
        # Short steps free a chain from a wall.
        angle = self.angle * self.rng.uniform(0.2, 1.4, CHAINS)
        cos, sin = np.cos(angle / 2), np.sin(angle / 2)
        log_ratio = np.zeros(CHAINS)
        for _ in range(round(math.pi / 2 / self.angle)):
            u, momentum = cos * u + sin * momentum, cos * momentum - sin * u
            push = angle * target.excess_gradient(u)
            log_ratio -= np.einsum("ij,ij->j", push, momentum + push / 2)
            momentum += push
            u, momentum = cos * u + sin * momentum, cos * momentum - sin * u
        return u, log_ratio


class Metropolis(Chains):
    """The preconditioned Crank-Nicolson random walk, thinned as its steps shrink."""

    _acceptance = 0.3

    def _moves_between_draws(self) -> int:
        return min(math.ceil(4 / self.angle**2), 200)

    def _propose(self, target: Whitened) -> tuple[Array, Array]:
        noise = self.rng.standard_normal(self.u.shape)
        return math.cos(self.angle) * self.u + math.sin(self.angle) * noise, np.zeros(CHAINS)


ALGORITHMS: dict[str, type[Chains]] = {"hmc-em": Hamiltonian, "metropolis-em": Metropolis}
