"""What a latent term is: first as the user states it, then bound to the data."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block
from pyspatial.components.columns import require_complete
from pyspatial.components.parameters import Parameter, PriorBook, Role
from pyspatial.components.priors import PC, Fixed, Normal, Prior, Tapered
from pyspatial.components.response import Response
from pyspatial.errors import InputError, require_flags
from pyspatial.geometry.time_axis import TimeAxis

Values = Mapping[str, Array]  # posterior draws by name, along the first axis
Extension = Iterator[tuple[Array, Array]]  # rows, and draws with shape (samples, those rows)


class Randomness(Protocol):
    """Repeatable random numbers for predictions. If `joint`, rows must be jointly right."""

    joint: bool

    def stream(self, *key: object) -> np.random.Generator: ...


def centred_normals(rng: np.random.Generator, *shape: int) -> Array:
    """Standard normals that average zero along the last axis, so that they move no mean."""
    normals = rng.standard_normal(shape)
    if shape[-1] < 50:
        return normals
    return (normals - normals.mean(-1, keepdims=True)) / normals.std(-1, keepdims=True)


@dataclass(frozen=True)
class Context:
    """What a term needs of its model."""

    data: pd.DataFrame
    book: PriorBook
    response: Response

    @property
    def scale(self) -> float:
        """The spread of the linear predictor that default priors assume."""
        return self.response.scale

    @property
    def vague_sd(self) -> float:
        """The default prior sd of anything that acts like an intercept."""
        return 10 * self.scale if self.response.family.has_units else 5.0

    def sd(
        self,
        name: str,
        unit: float = 1.0,
        start: float = 0.3,
        reach: float | None = None,
        **details: Any,
    ) -> Parameter:
        """An sd, of which `unit` times the scale is a large value.

        A walk's sd has a `reach`: the multiple of the scale that a lively series can need.
        """
        size = unit * self.scale
        default: Prior = PC(2 * size, 0.05)
        if reach is not None:
            default = Tapered(0.3 * size, max(reach, unit) * self.scale)
        return self.book.parameter(name, default, start=start * size, role=Role.SD, **details)

    def normal(self, name: str, default: Normal) -> tuple[float, float]:
        """The mean and sd of a prior that must be normal. A fixed value has sd zero."""
        prior = self.book.choose(name, default)
        if isinstance(prior, Fixed):
            return prior.value, 0.0
        if not isinstance(prior, Normal):
            raise InputError(f"{name!r} takes a Normal or Fixed prior, not {prior}.")
        return prior.mean, prior.sd


@dataclass(frozen=True)
class Effect:
    """Quantities to report: `matrix` times the term's latent vector, plus `offset`.

    `labels` names each dimension and its entries. An effect without them is kept for prediction.
    """

    matrix: Any
    labels: dict[str, pd.Index] = field(default_factory=dict)
    offset: Any = 0.0


class BoundTerm(ABC):
    """A term on one data set. Its latent vector is its `blocks`, end to end.

    At any rows, the term is its `design` times its effects, plus its `extension` where the rows
    lie beyond what was fitted.
    """

    parameters: list[Parameter]
    blocks: list[Block]
    effects: dict[str, Effect]
    axis: Any = None  # a TimeAxis, if the term has one
    never_fixed: Collection[str] = ()  # names whose prior must be normal, however narrow

    def __init__(self, name: str, context: Context) -> None:
        self.name, self.data = name, context.data

    @abstractmethod
    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        """For each effect that the term reads, a sparse matrix from its entries to the rows."""

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        """Rows at unseen levels, times or values, with draws of what their design leaves out."""
        return iter(())

    @cached_property
    def _fitted_design(self) -> list[tuple[Any, Effect]]:
        return [(rows, self.effects[name]) for name, rows in self.design(self.data).items()]

    @cached_property
    def matrix(self) -> Any:
        """From the latent vector to the rows of the data. `offset` is added to that."""
        parts = [sparse.csr_array(rows @ effect.matrix) for rows, effect in self._fitted_design]
        return sum(parts[1:], parts[0]).sorted_indices()

    @property
    def offset(self) -> Any:
        return sum(rows @ (x.offset + np.zeros(rows.shape[1])) for rows, x in self._fitted_design)

    def predict(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Array:
        """Draws of the term's share of the linear predictor, with shape (samples, rows)."""
        parts = [read(rows, values[name]) for name, rows in self.design(frame).items()]
        result = sum(parts[1:], parts[0])
        for rows, draws in self.extension(values, frame, noise):
            result[:, rows] += draws
        return result

    @abstractmethod
    def describe(self) -> str: ...

    def depends_on_batch(self, new: pd.DataFrame) -> bool:
        """Whether joint draws at these rows depend on which other rows are predicted with them."""
        return False

    def problems(self, values: Values) -> list[tuple[str, str]]:
        """What these draws show to be wrong with the term, and the remedy."""
        return []


class Term:
    """The base of the latent terms that users write."""

    def __post_init__(self) -> None:
        for key in ("column", "x", "y", "time", "name"):
            value = getattr(self, key, "")
            if not isinstance(value, str) and not (value is None and key in ("time", "name")):
                raise InputError(
                    f"{type(self).__name__}: {key} must be a name, not a {type(value).__name__}."
                )
        if (name := getattr(self, "name", None)) is not None and name[:1] in ("", "_"):
            raise InputError(f"A term's name cannot be empty or start with '_', as {name!r} does.")
        require_flags(**{x: getattr(self, x) for x in ("cyclic", "scale") if hasattr(self, x)})

    @property
    def columns(self) -> list[str]:
        """The columns that the term reads."""
        names = (getattr(self, key, None) for key in ("column", "x", "y", "time"))
        return [name for name in names if name is not None]

    @property
    def label(self) -> str:
        """Its `name`, or else the default one."""
        column = getattr(self, "column", None)
        default = type(self).__name__.lower() + ("" if column is None else f"_{column}")
        return getattr(self, "name", None) or default


class StructuredTerm(Term, ABC):
    """A term of a STAR model."""

    @abstractmethod
    def bind(self, context: Context) -> BoundTerm: ...


def selection(positions: Array, size: int, weights: Any = 1.0) -> sparse.csr_array:
    """The matrix whose row i picks entry `positions[i]`."""
    values = np.ones(len(positions)) * weights
    return sparse.csr_array((values, positions, np.arange(len(values) + 1)), (len(values), size))


def within(positions: Array, size: int, weights: Any = 1.0) -> sparse.csr_array:
    """The same, with nothing in the rows whose position lies outside the entries."""
    inside = (positions >= 0) & (positions < size)
    return selection(np.where(inside, positions, 0), size, inside * weights)


def read(matrix: Any, draws: Array) -> Array:
    """The matrix times each draw, reading only the entries that it needs."""
    used = np.unique(matrix.indices)
    return (matrix[:, used] @ draws.reshape(len(draws), -1).T[used]).T


def times_of(frame: pd.DataFrame, axis: TimeAxis) -> Array:
    require_complete(frame, [axis.name])
    return axis.locate(frame[axis.name])
