"""Terms on one column: independent effects, an autoregression and random walks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block
from pyspatial.components.columns import require_complete
from pyspatial.components.polynomials import one_minus_square, variable
from pyspatial.components.priors import PCCorrelation
from pyspatial.components.terms.autoregression import ar_block
from pyspatial.components.terms.base import (
    BoundTerm,
    Context,
    Effect,
    Extension,
    Randomness,
    StructuredTerm,
    Values,
    centred_normals,
    times_of,
    within,
)
from pyspatial.components.terms.paths import Stretch, follow
from pyspatial.components.terms.walks import Walk
from pyspatial.errors import require_count
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.time_axis import TimeAxis


@dataclass(frozen=True)
class IID(StructuredTerm):
    """An independent normal effect for each value of `column`."""

    column: str
    name: str | None = None

    def bind(self, context: Context) -> BoundTerm:
        return Levels(self.label, self.column, context)


@dataclass(frozen=True)
class AR1(StructuredTerm):
    """A stationary autoregression over the equally spaced times in `column`; its sd is marginal.

    `time_format` and `time_step` say how the times are written and spaced, as for `DLM`.
    """

    column: str
    name: str | None = None
    time_format: str | None = None
    time_step: float | str | None = None

    def bind(self, context: Context) -> BoundTerm:
        axis = TimeAxis(context.data[self.column], self.column, self.time_format, self.time_step)
        return Autoregression(self.label, axis, context)


@dataclass(frozen=True)
class _RandomWalk(StructuredTerm):
    column: str
    cyclic: bool = False
    bins: int | None = None
    scale: bool = True
    name: str | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bins is not None:
            require_count("bins", self.bins, 3)

    def _walk(self, order: int, context: Context) -> BoundTerm:
        options = order, self.cyclic, self.bins, self.scale
        return Walk(self.label, self.column, *options, context, self.time_format)


@dataclass(frozen=True)
class RW1(_RandomWalk):
    """A random walk over the values of `column`, which sums to zero. The options are RW2's."""

    def bind(self, context: Context) -> BoundTerm:
        return self._walk(1, context)


@dataclass(frozen=True)
class RW2(_RandomWalk):
    """A smooth curve over the values of `column`, which sums to zero.

    `cyclic` makes the first value follow the last. `bins` cuts the range into so many equal parts.
    With `scale`, the sd is the curve's typical distance from a straight line; without, it is that
    of one second difference. `time_format` says how a column of times is written, as for `DLM`.
    """

    def bind(self, context: Context) -> BoundTerm:
        return self._walk(2, context)


class Levels(BoundTerm):
    def __init__(self, name: str, column: str, context: Context) -> None:
        super().__init__(name, context)
        self.column = column
        self.labels = distinct_labels(context.data[column]).rename(column)
        size = len(self.labels)
        self.parameters = [context.sd(f"{name}_sd")]
        self.blocks = [Block.independent(size, variable(f"{name}_sd") ** -2)]
        self.effects = {name: Effect(sparse.eye_array(size), {column: self.labels})}

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        require_complete(frame, [self.column])
        return {self.name: within(match_labels(frame[self.column], self.labels), len(self.labels))}

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        rows = np.flatnonzero(match_labels(frame[self.column], self.labels) < 0)
        if len(rows):
            unseen, sd = frame[self.column].iloc[rows], values[f"{self.name}_sd"]
            levels = distinct_labels(unseen)
            drawn = [sd * centred_normals(noise.stream(self.name, x), len(sd)) for x in levels]
            yield rows, np.array(drawn)[match_labels(unseen, levels)].T

    def describe(self) -> str:
        return f"independent effects of {len(self.labels)} levels of {self.column!r}"


def unit_autoregression(
    name: str, size: int, context: Context, precision: Any
) -> tuple[Any, Block]:
    """The parameter `<name>_rho`, and an AR(1) block with this marginal precision."""
    rho = f"{name}_rho"
    parameter = context.book.parameter(rho, PCCorrelation(0.9, 0.3), lower=-1, upper=1, start=0.5)
    return parameter, ar_block(size, [rho], precision * one_minus_square(rho) ** -1)


def beyond_both_ends(
    name: str, fitted: Array, rho: Array, positions: Array, shocks: Any, noise: Randomness
) -> Iterator[Stretch]:
    """An AR(1) before and after the times along the second axis of `fitted`."""
    last = fitted.shape[1] - 1
    for edge, steps in ((0, -positions), (last, positions - last)):
        start = fitted[:, edge]
        yield from follow(noise, (name, edge), start, steps, shocks, lambda x, new: rho * x + new)


class Autoregression(BoundTerm):
    def __init__(self, name: str, axis: TimeAxis, context: Context) -> None:
        super().__init__(name, context)
        self.column, self.axis = axis.name, axis
        sd = context.sd(f"{name}_sd")
        rho, block = unit_autoregression(name, axis.size, context, variable(sd.name) ** -2)
        self.parameters, self.blocks = [sd, rho], [block]
        self.effects = {name: Effect(sparse.eye_array(axis.size), {axis.name: axis.labels})}

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        return {self.name: within(times_of(frame, self.axis), self.axis.size)}

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        positions = times_of(frame, self.axis)
        fitted, rho, sd = (values[self.name + part] for part in ("", "_rho", "_sd"))
        innovation_sd = sd * np.sqrt(1 - rho**2)

        def shocks(rng: np.random.Generator, times: range) -> Array:
            return innovation_sd * centred_normals(rng, len(times), len(sd))

        for rows, at, states in beyond_both_ends(self.name, fitted, rho, positions, shocks, noise):
            yield rows, states[at].T

    def describe(self) -> str:
        return f"AR(1) over {self.axis}"
