"""What a latent term is: first as the user states it, then bound to the data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block
from pyspatial.components.columns import require_complete
from pyspatial.components.parameters import Parameter, PriorBook, Role
from pyspatial.components.priors import PC, Fixed, Normal, PCCorrelation, Prior, Tapered
from pyspatial.components.response import Response
from pyspatial.errors import InputError, require_flags
from pyspatial.geometry.time_axis import TimeAxis

Values = Mapping[str, Array]  # posterior draws by name, along the first axis
Extension = Iterator[tuple[Array, Array]]  # rows, and draws with shape (samples, those rows)
MOST_VALUES = 2_000_000  # of one term
UNIT_SD = Parameter("_unit_sd", Fixed(1), role=Role.SD)
_SCALED_START = 4.0  # in the term's sds; a line that rises this much has an sd of about 1
# A field of a term that saved descriptions leave out at its default, as those before it did.
OPTIONAL = {"omit_default": True}


class Randomness(Protocol):
    """Repeatable random numbers for predictions. If `joint`, rows must be jointly right."""

    joint: bool

    def stream(self, *key: object) -> np.random.Generator: ...

    def normals(self, rng: np.random.Generator, *shape: int) -> Array:
        """Shocks, with the draws along the last axis. A term must be linear in them."""


def centred_normals(rng: np.random.Generator, *shape: int) -> Array:
    """Standard normals that average zero along the last axis, so that they move no mean."""
    normals = rng.standard_normal(shape)
    if shape[-1] < 50:
        return normals
    return (normals - normals.mean(-1, keepdims=True)) / normals.std(-1, keepdims=True)


@dataclass(frozen=True)
class Context:
    """What a term needs of its model, and of any term that it is a part of.

    `centre` and `slack` are where a level is expected, and how far other terms may move it. `size`
    is that of the covariates that multiply the term. A factor of a product may have `unit_scale`,
    under that name, and its shape parameters may have `numbers`. Unless it `keeps_vague`, what
    would have a vague prior is scaled like the rest of it.
    """

    data: pd.DataFrame
    book: PriorBook
    response: Response
    axis: TimeAxis | None = None
    crs: str | None = None
    centre: float = 0.0
    slack: float = 0.0
    size: float = 1.0
    is_factor: bool = False
    unit_scale: str | None = None
    keeps_vague: bool = True
    numbers: Mapping[str, str] = field(default_factory=dict)

    def per(self, size: float) -> "Context":
        """For a term that is multiplied by a covariate of this size."""
        return replace(self, size=self.size * size)

    @property
    def scale(self) -> float:
        """The spread of the term that default priors assume."""
        return self.response.scale / self.size

    @property
    def vague_sd(self) -> float:
        """The default prior sd of anything that acts like an intercept."""
        return 10 * self.scale if self.response.family.has_units else 5.0 / self.size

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
        if self.unit_scale and name in (f"{self.unit_scale}_sd", f"{self.unit_scale}1_sd"):
            return UNIT_SD
        if not self.keeps_vague and not self.unit_scale:  # the same for any order of the factors
            unit, start, reach = 1.0, 0.3, None
        scale = 1.0 if self.unit_scale else self.scale
        size = unit * scale
        default: Prior = PC(2 * size, 0.05)
        if reach is not None:
            default = Tapered(0.3 * size, max(reach, unit) * scale)
        return self.book.parameter(name, default, start=start * size, role=Role.SD, **details)

    def named(self, name: str, shape: str) -> str:
        return f"{name}_{shape}{self.numbers.get(shape, '')}"

    def autocorrelation(self, name: str, shape: str = "rho") -> Parameter:
        default = PCCorrelation(0.9, 0.3)
        return self.book.parameter(self.named(name, shape), default, lower=-1, upper=1, start=0.5)

    def normal(self, name: str, default: Normal) -> tuple[float, float]:
        """The mean and sd of a vague prior that must be normal. A fixed value has sd zero."""
        if not self.keeps_vague:
            return 0.0, _SCALED_START
        prior = self.book.choose(name, default)
        if not isinstance(prior, Normal | Fixed):
            raise InputError(f"{name!r} takes a Normal or Fixed prior, not {prior}.")
        mean, sd = (prior.value, 0.0) if isinstance(prior, Fixed) else (prior.mean, prior.sd)
        if mean and self.is_factor:
            raise InputError(f"In an interaction, the prior of {name!r} must have the mean 0.")
        return mean, sd


@dataclass(frozen=True)
class Effect:
    """Quantities to report: `matrix` times the term's latent vector, plus `offset`.

    `labels` names each dimension and its entries. An effect without them is a single number, or
    if its name starts with "_", is kept for prediction alone.
    """

    matrix: Any
    labels: dict[str, pd.Index] = field(default_factory=dict)
    offset: Any = 0.0


class Kriging(NamedTuple):
    """A term at some rows, for some `draws` of its parameters. Its mean there is `design` times its
    effects. About that mean each row has its own variance, times each draw's scale.
    """

    draws: Array
    design: dict[str, Any]
    variances: Array
    scales: Array


class BoundTerm(ABC):
    """A term on one data set. Its latent vector is its `blocks`, end to end.

    At any rows, the term is its `design` times its effects, plus its `extension` where the rows
    lie beyond what was fitted.
    """

    blocks: list[Block]
    effects: dict[str, Effect]
    reads: list[str]  # the columns that place a row in the term

    def __init__(self, name: str, context: Context, parts: Sequence["BoundTerm"] = ()) -> None:
        """A term that is made of `parts` starts with all that they have."""
        self.name, self.data = name, context.data
        self.leaves: list[BoundTerm] = [leaf for x in parts for leaf in x.leaves] or [self]
        self.parameters: list[Parameter] = [each for x in parts for each in x.parameters]
        self.correlations: list[list[str]] = [each for x in parts for each in x.correlations]
        self.axis: Any = None  # a TimeAxis, if the term has one of its own
        self.extends: bool = any(x.extends for x in parts)  # to rows beyond those fitted
        self.never_fixed: list[str] = []  # names whose prior must be normal, however narrow

    @property
    def spans(self) -> list[slice]:
        """Of each block, in the latent vector."""
        return [slice(*x) for x in pairwise(np.cumsum([0, *(x.size for x in self.blocks)]))]

    @abstractmethod
    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        """For each effect that the term reads, a sparse matrix from its entries to the rows."""

    def beyond(self, frame: pd.DataFrame) -> Array:
        """Which rows have an `extension`."""
        return np.zeros(len(frame), bool)

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        """Rows at unseen levels, times or values, with draws of what their design leaves out."""
        return iter(())

    def kriging(self, values: Values, frame: pd.DataFrame) -> Iterator[Kriging]:
        """`values` has only parameters. Where the law of a row is unknown, its variance is NaN."""
        count = len(next(iter(values.values())))
        variances = np.where(self.beyond(frame), np.nan, 0.0)
        yield Kriging(np.arange(count), self.design(frame), variances, np.ones(count))

    def reading(self, frame: pd.DataFrame) -> tuple[Any, Array]:
        """The matrix from the latent vector to rows that are not `beyond`, and their offset."""
        pairs = [(rows, self.effects[name]) for name, rows in self.design(frame).items()]
        parts = [sparse.csr_array(rows @ effect.matrix) for rows, effect in pairs]
        offsets = [rows @ (effect.offset + np.zeros(rows.shape[1])) for rows, effect in pairs]
        return sum(parts[1:], parts[0]).sorted_indices(), np.sum(offsets, axis=0)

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
        return any(leaf.depends_on_batch(new) for leaf in self.leaves if leaf is not self)

    def problems(self, values: Values) -> list[tuple[str, str]]:
        """What these draws show to be wrong with the term, and the remedy."""
        return []


class Term(ABC):
    """The base of the latent terms that users write.

    `shapes` names its parameters other than sds, less the term's name. A term `has_vague_part` if
    it has a first state or a trend.
    """

    has_vague_part: ClassVar[bool] = False
    takes_columns: ClassVar[bool] = False  # whether `column` may be a list

    def __post_init__(self) -> None:
        for key in ("column", "x", "y", "time", "name"):
            value = getattr(self, key, "")
            if key == "column" and self.takes_columns and isinstance(value, list | tuple):
                object.__setattr__(self, key, self._several(value))
            elif not isinstance(value, str) and not (value is None and key in ("time", "name")):
                raise InputError(
                    f"{type(self).__name__}: {key} must be a name, not a {type(value).__name__}."
                )
        if (name := getattr(self, "name", None)) is not None and name[:1] in ("", "_"):
            raise InputError(f"A term's name cannot be empty or start with '_', as {name!r} does.")
        flags = ("cyclic", "scale", "damped", "anisotropy")
        require_flags(**{x: getattr(self, x) for x in flags if hasattr(self, x)})

    def _several(self, names: Sequence[Any]) -> str | tuple[str, ...]:
        if not names or not all(isinstance(x, str) for x in names) or len(set(names)) < len(names):
            raise InputError(f"{type(self).__name__} takes different column names, not {names!r}.")
        return names[0] if len(names) == 1 else tuple(names)

    @abstractmethod
    def bind(self, context: Context) -> BoundTerm: ...

    @property
    def columns(self) -> list[str]:
        """The columns that the term reads."""
        names = (getattr(self, key, None) for key in ("column", "x", "y", "time"))
        return [str(x) for name in names if name is not None for x in np.atleast_1d(name)]

    @property
    def placing(self) -> list[str]:
        """What its entries run over."""
        return self.columns

    @property
    def shapes(self) -> tuple[str, ...]:
        return ()

    @property
    def label(self) -> str:
        """Its `name`, or else the default one."""
        default = [type(self).__name__.lower(), *np.atleast_1d(getattr(self, "column", []))]
        return getattr(self, "name", None) or "_".join(default)

    def named(self, name: str | None) -> Self:
        return replace(self, name=name)  # type: ignore[type-var]

    def prefixed(self, prefix: str) -> Self:
        return self.named(prefix + self.label) if prefix else self

    @property
    def leaves(self) -> list["Term"]:
        """The simple terms that it is made of."""
        return [self]

    @property
    def multipliers(self) -> list[str]:
        """The columns that multiply it."""
        return []

    def with_leaves(self, leaves: Iterator["Term"]) -> "Term":
        return next(leaves)


class StructuredTerm(Term):
    """A term of a STAR model, or of a DLM."""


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
