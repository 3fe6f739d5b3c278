"""A correlation structure bound to data: its parameters, and where each row stands in it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import require_complete
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.priors import Uniform
from pyspatial.errors import InputError
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.linalg.rectangle import Rectangle
from pyspatial.models.copula.layouts import Chains, Layout
from pyspatial.models.copula.regions import Region

MAX_DENSE = 1500


class Dependence(ABC):
    """`keys` has a row of numbers for each row of the data, which places it in the structure."""

    kind: str
    keys: Array
    members: tuple[Parameter, ...] = ()
    regions: tuple[Region, ...] = ()
    axis: TimeAxis | None = None
    uses_row_order = False
    has_clusters = False  # whether the blocks are the units of a sandwich standard error
    has_many_maxima = False  # of the likelihood, along the first member

    @abstractmethod
    def locate(self, new: pd.DataFrame) -> Array:
        """The keys of new rows."""

    @abstractmethod
    def layout(self, keys: Array) -> Layout:
        """Where the structure does not order the rows of a block, they keep their order."""

    @abstractmethod
    def describe(self) -> str: ...

    def for_drawing(self, keys: Array) -> Layout:
        """A layout that need only `draw`."""
        return self.layout(keys)

    def place(self, keys: Array) -> Array:
        """Keys that are equal for new rows that stand alike toward the data."""
        return keys

    def stan_data(self, keys: Array, guide: Array) -> dict[str, Any]:
        """Beyond that of the layout. `guide` has approximate posterior draws of the members."""
        return {}

    def conditional(self, known: Array, new: Array, joint: bool) -> "Conditional":
        """Unless `joint`, only each new row's own moments are wanted."""
        return Recursion(self, known, new, joint)


class Conditional(ABC):
    """The scores of new rows given those of known ones, for one set of parameters at a time."""

    @abstractmethod
    def moments(self, values: Array, scores: Array) -> tuple[Array, Array]:
        """The mean and the variance of each."""

    @abstractmethod
    def draw(self, values: Array, scores: Array, rng: np.random.Generator) -> Array: ...


class Recursion(Conditional):
    """By a pass each way along the blocks that hold a new row."""

    def __init__(self, dependence: Dependence, known: Array, new: Array, joint: bool) -> None:
        alike = np.arange(len(new))
        if not joint:
            new, alike = np.unique(dependence.place(new), axis=0, return_inverse=True)
        whole = dependence.layout(np.vstack([known, new]))
        blocks = np.searchsorted(whole.starts, whole.slots, side="right")
        self._used = np.isin(blocks[: len(known)], blocks[len(known) :])
        self._layout = dependence.layout(np.vstack([known[self._used], new]))
        self._known, slots = np.split(self._layout.slots, [self._used.sum()])
        self._new = slots[alike.ravel()]

    def _rectangle(self, values: Array, scores: Array) -> Rectangle:
        layout, known = self._layout, scores[self._used]
        lower, upper = (layout.spread(known, x, self._known) for x in (-np.inf, np.inf))
        return Rectangle(layout.innovations(values), lower, upper, tolerance=np.inf)

    def moments(self, values: Array, scores: Array) -> tuple[Array, Array]:
        rectangle = self._rectangle(values, scores)
        mean, variance = (x[self._new] for x in rectangle.cavities)
        lower = rectangle.lower[self._new]
        return np.where(lower > -np.inf, lower, mean), np.where(lower > -np.inf, 0.0, variance)

    def draw(self, values: Array, scores: Array, rng: np.random.Generator) -> Array:
        return self._rectangle(values, scores).draw(rng, 1)[1][self._new]


def refuse_dense(size: int, what: str, instead: str) -> None:
    if size > MAX_DENSE:
        raise InputError(
            f"{what} needs a dense matrix for {size:,} rows, and the limit is {MAX_DENSE:,}. "
            + instead
        )


def correlation_parameter(
    book: PriorBook, name: str, lower: float = -1, upper: float = 1
) -> Parameter:
    default = Uniform(lower, upper)
    return book.parameter(name, default, lower=lower, upper=upper, may_fix_at_bound=lower == 0)


def refuse_unseen(member: Parameter, seen: Any, reason: str) -> None:
    if not seen and not member.is_fixed:
        raise InputError(
            f"The data say nothing about {member.name}: {reason}. Choose a simpler correlation, "
            "or give it a Fixed prior."
        )


def label_codes(frame: pd.DataFrame, name: str, labels: pd.Index) -> Array:
    """Positions in `labels`. Values that are not among them are numbered on from there."""
    require_complete(frame, [name])
    codes = match_labels(frame[name], labels)
    if (codes < 0).any():
        unseen = frame[name][codes < 0]
        codes[codes < 0] = len(labels) + match_labels(unseen, distinct_labels(unseen))
    return codes


def rows_by_code(codes: Array) -> list[Array]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


class Uncorrelated(Dependence):
    kind = "independent"

    def __init__(self, data: pd.DataFrame) -> None:
        self.keys = self.locate(data)

    def locate(self, new: pd.DataFrame) -> Array:
        return np.zeros((len(new), 1), int)

    def layout(self, keys: Array) -> Layout:
        return Chains(np.arange(len(keys)), np.zeros(len(keys)), self.kind)

    def describe(self) -> str:
        return "independent rows"
