"""Terms on one column: independent effects, an autoregression and random walks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block
from pyspatial.components.columns import require_complete
from pyspatial.components.polynomials import one_minus_square, variable
from pyspatial.components.terms.autoregression import ar_block
from pyspatial.components.terms.base import (
    BoundTerm,
    Context,
    Effect,
    Extension,
    Randomness,
    StructuredTerm,
    Values,
    times_of,
    within,
)
from pyspatial.components.terms.paths import Stretch, follow
from pyspatial.components.terms.walks import Walk
from pyspatial.errors import listing, require_count
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.time_axis import TimeAxis


@dataclass(frozen=True)
class IID(StructuredTerm):
    """An independent normal effect for each value of a column.

    Parameters
    ----------
    column : str or list of str
        With several, there is an effect for each combination of their values that occurs.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "iid_<column>".

    Examples
    --------
    >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"), terms=[ps.IID("year")])
    >>> list(model.priors)[-1:]
    ['iid_year_sd']
    """

    column: str | Sequence[str]
    name: str | None = None
    takes_columns = True

    def bind(self, context: Context) -> BoundTerm:
        return Levels(self.label, self.columns, context)


@dataclass(frozen=True)
class AR1(StructuredTerm):
    """A stationary autoregression over equally spaced times. Its sd is marginal.

    Parameters
    ----------
    column : str
        The times.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "ar1_<column>".
    time_format, time_step : optional
        How the times are written and spaced, as for `DLM`.

    Examples
    --------
    >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"), terms=[ps.AR1("year")])
    >>> list(model.priors)[-2:]
    ['ar1_year_sd', 'ar1_year_rho']
    """

    column: str
    name: str | None = None
    time_format: str | None = None
    time_step: float | str | None = None

    @property
    def shapes(self) -> tuple[str, ...]:
        return ("rho",)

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
    """A random walk over the values of a column, which sums to zero.

    Parameters
    ----------
    column : str
        Numbers or times, at any spacing.
    cyclic : bool
        The first value follows the last.
    bins : int, optional
        Cut the range into so many equal parts.
    scale : bool
        The sd is the walk's typical distance from its mean, and not that of one step.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "rw1_<column>".
    time_format : str, optional
        How the times are written, as for `DLM`.

    Examples
    --------
    >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"), terms=[ps.RW1("year")])
    >>> list(model.priors)[-1:]
    ['rw1_year_sd']
    """

    def bind(self, context: Context) -> BoundTerm:
        return self._walk(1, context)


@dataclass(frozen=True)
class RW2(_RandomWalk):
    """A smooth curve over the values of a column, which sums to zero.

    Parameters
    ----------
    column : str
        Numbers or times, at any spacing.
    cyclic : bool
        The first value follows the last.
    bins : int, optional
        Cut the range into so many equal parts.
    scale : bool
        The sd is the curve's typical distance from a straight line, and not that of one second
        difference.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "rw2_<column>".
    time_format : str, optional
        How the times are written, as for `DLM`.

    Examples
    --------
    >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"), terms=[ps.RW2("year")])
    >>> list(model.priors)[-2:]
    ['rw2_year_sd', 'rw2_year_trend']
    """

    @property
    def has_vague_part(self) -> bool:  # type: ignore[override]
        return not self.cyclic

    def bind(self, context: Context) -> BoundTerm:
        return self._walk(2, context)


class Levels(BoundTerm):
    def __init__(self, name: str, columns: list[str], context: Context) -> None:
        super().__init__(name, context)
        self.column, self.reads, self.extends = "_".join(columns), columns, True
        self._each = [distinct_labels(context.data[x]).rename(x) for x in columns]
        self._seen = self._codes(context.data).unique().sort_values()
        self.labels = self._each[0]
        if len(columns) > 1:
            codes = [self._seen.get_level_values(k) for k in range(len(columns))]
            self.labels = pd.MultiIndex(self._each, codes, names=columns)
        self.parameters = [sd := context.sd(f"{name}_sd")]
        self.blocks = [Block.independent(len(self.labels), variable(sd.name) ** -2)]
        self.effects = {
            name: Effect(sparse.eye_array(len(self.labels)), {self.column: self.labels})
        }

    def _codes(self, frame: pd.DataFrame) -> pd.MultiIndex:
        require_complete(frame, self.reads)
        return pd.MultiIndex.from_arrays([match_labels(frame[x.name], x) for x in self._each])

    def _positions(self, frame: pd.DataFrame) -> Array:
        return self._seen.get_indexer(self._codes(frame))

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        return {self.name: within(self._positions(frame), len(self.labels))}

    def beyond(self, frame: pd.DataFrame) -> Array:
        return self._positions(frame) < 0

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        """A new level has its own stream of random numbers, named by its labels."""
        if not len(rows := np.flatnonzero(self.beyond(frame))):
            return
        labels = []
        for known in self._each:
            column = frame[known.name].iloc[rows]
            own, codes = distinct_labels(column), match_labels(column, known)
            unseen = own[match_labels(column, own)].astype(object)
            labels.append(unseen.where(codes < 0, known[codes].astype(object)))
        which, levels = pd.MultiIndex.from_arrays(labels).factorize()
        sd = values[self.parameters[0].name]
        drawn = [sd * noise.normals(noise.stream(self.name, *level), len(sd)) for level in levels]
        yield rows, np.array(drawn)[which].T

    def describe(self) -> str:
        return f"independent effects of {len(self.labels)} levels of {listing(self.reads)}"


def unit_autoregression(
    name: str, size: int, context: Context, precision: Any
) -> tuple[Any, Block]:
    """The parameter `<name>_rho`, and an AR(1) block with this marginal precision."""
    rho = context.autocorrelation(name)
    return rho, ar_block(size, [rho.name], precision * one_minus_square(rho.name) ** -1)


def off_the_axis(frame: pd.DataFrame, axis: TimeAxis) -> Array:
    positions = times_of(frame, axis)
    return (positions < 0) | (positions >= axis.size)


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
        self.column, self.axis, self.reads, self.extends = axis.name, axis, [axis.name], True
        sd = context.sd(f"{name}_sd")
        rho, block = unit_autoregression(name, axis.size, context, variable(sd.name) ** -2)
        self.parameters, self.blocks = [sd, rho], [block]
        self.effects = {name: Effect(sparse.eye_array(axis.size), {axis.name: axis.labels})}

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        return {self.name: within(times_of(frame, self.axis), self.axis.size)}

    def beyond(self, frame: pd.DataFrame) -> Array:
        return off_the_axis(frame, self.axis)

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        positions = times_of(frame, self.axis)
        fitted, (sd, rho) = values[self.name], (values[x.name] for x in self.parameters)
        innovation_sd = sd * np.sqrt(1 - rho**2)

        def shocks(rng: np.random.Generator, times: range) -> Array:
            return innovation_sd * noise.normals(rng, len(times), len(sd))

        for rows, at, states in beyond_both_ends(self.name, fitted, rho, positions, shocks, noise):
            yield rows, states[at].T

    def describe(self) -> str:
        return f"AR(1) over {self.axis}"
