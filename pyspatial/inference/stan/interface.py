"""What a Stan back end is asked for, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from pyspatial.arrays import Array
from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.inference.stan.library import Program
from pyspatial.progress import Advance

# Stan's sampler columns under ArviZ's names.
STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


@dataclass(frozen=True)
class Sampling:
    """The options of `fit("hmc")`. None leaves the choice to the model."""

    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    backend: str = "auto"
    target_accept: float | None = None
    max_depth: int = 10

    def __post_init__(self) -> None:
        require_count("chains", self.chains)
        require_count("draws", self.draws, 4)
        require_count("max_depth", self.max_depth)
        if self.warmup is not None:
            require_count("warmup", self.warmup)
        require_choice("backend", self.backend, ("auto", "cmdstan", "embedded"))
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


@dataclass(frozen=True)
class Job:
    """One run of NUTS. `inits` has, for each chain, a value for every Stan parameter."""

    program: Program
    data: dict[str, Any]
    inits: list[dict[str, Any]]
    keep: tuple[str, ...]
    seed: int
    warmup: int
    draws: int
    thin: int
    target_accept: float
    max_depth: int
    metric: str
    show_progress: bool


@dataclass
class Samples:
    """Arrays of shape (chain, draw, ...). A variable of size zero is absent."""

    variables: dict[str, Array]
    statistics: dict[str, Array]
    attrs: dict[str, Any] = field(default_factory=dict)


class Backend(Protocol):
    def description(self) -> str: ...

    def sample(self, job: Job, advance: Advance) -> Samples:
        """Run the chains, calling `advance` with the number of iterations done since last time."""
