"""The terms of a dynamic linear model."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyspatial.components.columns import complete_numbers
from pyspatial.components.priors import CentredNormal, Normal
from pyspatial.components.terms.base import OPTIONAL, Context, Term
from pyspatial.components.terms.damped import DampedStates
from pyspatial.components.terms.state_space import (
    AutoregressiveStates,
    LinearStates,
    States,
    ar_shapes,
)
from pyspatial.errors import InputError, require_count
from pyspatial.geometry.time_axis import TimeAxis

MOST_STATES = 400
HIGHEST_AR_ORDER = 6


class StateTerm(Term):
    """A term of a DLM: some states, which move from each time to the next."""

    has_vague_part = True

    @property
    def placing(self) -> list[str]:
        return ["the model's time"]

    def bind(self, context: Context) -> States:
        assert context.axis is not None
        return self.on_axis(context, context.axis)

    @abstractmethod
    def on_axis(self, context: Context, axis: TimeAxis) -> States: ...


def _require_few(what: str, states: int) -> None:
    if states > MOST_STATES:
        raise InputError(
            f"{what} needs {states} states, and the limit is {MOST_STATES}. For a long period, "
            "use Harmonic with a few harmonics."
        )


def _period_text(given: float, steps: float) -> str:
    return f"{given:g}" if given == steps else f"{given:g} days, or {steps:.5g} working days"


@dataclass(frozen=True)
class Trend(StateTerm):
    """A random-walk level, in place of the intercept.

    Parameters
    ----------
    order : {1, 2}
        With 2, its slope walks too.
    name : str, optional
        Of the level. By default the states are "level" and "slope".
    damped : bool
        The slope is an AR(1), with `slope_rho`, about the long-run slope `slope_mean`.

    Examples
    --------
    >>> nile, terms = ps.datasets.load("nile"), [ps.Trend(2, damped=True)]
    >>> list(ps.DLM("flow ~ 1", nile, time="year", terms=terms).priors)[-3:]
    ['slope_rho', 'level_initial', 'slope_mean']
    """

    order: int = 1
    name: str | None = None
    damped: bool = field(default=False, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.damped and self.order != 2:
            raise InputError("It is the slope that is damped, so damped=True needs order=2.")
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise InputError(f"A Trend has order 1 or 2, not {self.order!r}.")

    @property
    def names(self) -> list[str]:
        return ([self.name, f"{self.name}_slope"] if self.name else ["level", "slope"])[
            : self.order
        ]

    def on_axis(self, context: Context, axis: TimeAxis) -> States:
        order, names = int(self.order), self.names
        priors = [
            CentredNormal(context.centre, context.vague_sd + context.slack),
            Normal(0, context.vague_sd / math.sqrt(axis.size)),
        ]
        if self.damped:
            return DampedStates(names, priors, axis, context)
        units = [1.0, axis.size**-0.5]
        return LinearStates(
            names[0],
            "local linear trend" if order == 2 else "local level",
            axis,
            context,
            transition=np.triu(np.ones((order, order))),
            noise=dict(zip(names, zip(units, [[0], [1]], strict=True), strict=False)),
            initial=dict(zip(names, zip(priors, [[0], [1]], strict=True), strict=False)),
            reports=dict(zip(names, np.eye(order), strict=True)),
            loadings={names[0]: 1.0},
            slopes=names[1:],
        )


@dataclass(frozen=True)
class Seasonal(StateTerm):
    """An effect for each season, whose sum over any `period` times in a row is noise.

    Parameters
    ----------
    period : int
        In time steps.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "seasonal".

    Examples
    --------
    >>> nile, terms = ps.datasets.load("nile"), [ps.Seasonal(4)]
    >>> list(ps.DLM("flow ~ 1", nile, time="year", terms=terms).priors)[-2:]
    ['seasonal_sd', 'seasonal_initial']
    """

    period: int
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("The period of Seasonal (Harmonic takes any other)", self.period, 2)
        _require_few(f"Seasonal({self.period})", self.period - 1)

    def on_axis(self, context: Context, axis: TimeAxis) -> States:
        period = axis.period_in_steps(self.period)
        if period != round(period):
            raise InputError(
                f"{self.period} calendar days are {period:.2f} of the working days in "
                f"{axis.name!r}, and Seasonal needs a whole number. Use Harmonic({self.period})."
            )
        name, size = self.label, round(period) - 1
        transition = np.eye(size, k=-1)
        transition[0] = -1
        return LinearStates(
            name,
            f"seasonal effects with period {_period_text(self.period, period)}",
            axis,
            context,
            transition=transition,
            noise={name: (1.0, [0])},
            initial={name: (Normal(0, context.vague_sd), list(range(size)))},
            reports={name: np.eye(size)[0]},
            loadings={name: 1.0},
        )


@dataclass(frozen=True)
class Harmonic(StateTerm):
    """Waves of the `period`, of half of it and so on, whose amplitudes and phases drift.

    Parameters
    ----------
    period : float
        In time steps.
    harmonics : int
        How many waves.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "harmonic".

    Examples
    --------
    >>> nile, terms = ps.datasets.load("nile"), [ps.Harmonic(11.5)]
    >>> list(ps.DLM("flow ~ 1", nile, time="year", terms=terms).priors)[-2:]
    ['harmonic_sd', 'harmonic_initial']
    """

    period: float
    harmonics: int = 1
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("harmonics", self.harmonics)
        if not isinstance(self.period, Real) or not 2 * self.harmonics <= self.period < math.inf:
            raise InputError(
                f"With {self.harmonics} harmonics the period must be a number of at least "
                f"{2 * self.harmonics} time steps, not {self.period!r}."
            )
        _require_few(f"Harmonic with {self.harmonics} harmonics", 2 * self.harmonics)

    def on_axis(self, context: Context, axis: TimeAxis) -> States:
        name, rotations = self.label, []
        period = axis.period_in_steps(self.period)
        count = min(self.harmonics, int(period // 2))  # a working week holds fewer
        for k in range(1, count + 1):
            cos, sin = (f(2 * math.pi * k / period) for f in (math.cos, math.sin))
            rotations.append([[-1.0]] if 2 * k == period else [[cos, sin], [-sin, cos]])
        transition = block_diag(*rotations)
        states = list(range(len(transition)))
        return LinearStates(
            name,
            f"{count} harmonic{'s' * (count > 1)} of period {_period_text(self.period, period)}",
            axis,
            context,
            transition=transition,
            noise={name: (1.0, states)},
            initial={name: (Normal(0, context.vague_sd), states)},
            reports={name: 1.0 - np.array(states) % 2},
            loadings={name: 1.0},
        )


@dataclass(frozen=True)
class Dynamic(StateTerm):
    """A coefficient that follows a random walk, in place of a fixed one.

    Parameters
    ----------
    column : str
        The covariate.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "dynamic_<column>".

    Examples
    --------
    >>> nile, terms = ps.datasets.load("nile"), [ps.Dynamic("year")]
    >>> list(ps.DLM("flow ~ 1", nile, time="year", terms=terms).priors)[-1:]
    ['dynamic_year_initial']
    """

    column: str
    name: str | None = None

    def spread(self, context: Context) -> tuple[float, float]:
        """The size of the covariate's mean, and its sd."""
        values = complete_numbers(context.data, self.column)
        return abs(values.mean()), values.std() or abs(values[0]) or 1.0

    def on_axis(self, context: Context, axis: TimeAxis) -> States:
        name, (mean, sd) = self.label, self.spread(context)
        return LinearStates(
            name,
            f"random-walk coefficient of {self.column!r}",
            axis,
            context,
            transition=np.eye(1),
            noise={name: (1 / math.hypot(mean, sd), [0])},
            initial={name: (Normal(0, context.vague_sd / sd), [0])},
            reports={name: np.ones(1)},
            loadings={name: self.column},
        )


@dataclass(frozen=True)
class AR(StateTerm):
    """A stationary autoregression. Its `rho`s are partial autocorrelations; its sd, the noise's.

    Parameters
    ----------
    order : int
        From 1 to 6.
    name : str, optional
        Of the effect, and the start of its parameters' names. By default "ar".

    Examples
    --------
    >>> nile, terms = ps.datasets.load("nile"), [ps.AR(2)]
    >>> list(ps.DLM("flow ~ 1", nile, time="year", terms=terms).priors)[-2:]
    ['ar_rho1', 'ar_rho2']
    """

    order: int = 1
    name: str | None = None
    has_vague_part = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("The order of AR", self.order)
        if self.order > HIGHEST_AR_ORDER:
            raise InputError(
                f"The order of AR is at most {HIGHEST_AR_ORDER}. For cycles, add a Seasonal or "
                "Harmonic term."
            )

    @property
    def shapes(self) -> tuple[str, ...]:
        return ar_shapes(self.order)

    def on_axis(self, context: Context, axis: TimeAxis) -> States:
        return AutoregressiveStates(self.label, self.order, axis, context)


@dataclass(frozen=True)
class StateBlock(StateTerm):
    """States with x_t = G x_(t-1) + noise, which add F'x_t to the linear predictor.

    Each state has its own sd; the prior Fixed(0) takes its noise away.

    Parameters
    ----------
    F : list
        For each state, a number or the name of a column.
    G : square matrix
        The transition.
    name : str, optional
        By default "state", so that the states are `state1`, `state2` and so on.

    Examples
    --------
    >>> nile, terms = ps.datasets.load("nile"), [ps.StateBlock([1, 0], [[1, 1], [0, 0.9]])]
    >>> list(ps.DLM("flow ~ 1", nile, time="year", terms=terms).priors)[-1:]
    ['state2_initial']
    """

    F: Any
    G: Any
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            entries = np.array(self.F, dtype=object).ravel()
            loadings = tuple(x if isinstance(x, str) else float(x) for x in entries)
            transition = np.array(self.G, float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(
                "StateBlock takes a list F and a square matrix G of numbers."
            ) from None
        numbers = [*transition.ravel(), *(x for x in loadings if not isinstance(x, str))]
        if (
            transition.shape != (len(loadings),) * 2
            or not loadings
            or not np.isfinite(numbers).all()
        ):
            raise InputError(
                f"StateBlock: F has {len(loadings)} entries, so G must be a square matrix of that "
                f"size, and both must be finite. G has shape {transition.shape}."
            )
        _require_few("This StateBlock", len(loadings))
        object.__setattr__(self, "F", loadings)
        object.__setattr__(self, "G", tuple(map(tuple, transition.tolist())))

    @property
    def columns(self) -> list[str]:
        return [x for x in self.F if isinstance(x, str)]

    def on_axis(self, context: Context, axis: TimeAxis) -> States:
        name, size = self.name or "state", len(self.F)
        growth = np.abs(np.linalg.eigvals(self.G)).max()
        if growth > 1.001 and axis.size * math.log(growth) > 25:
            raise InputError(
                f"The G of {name} multiplies a state by {growth:.4g} at each of {axis.size} times, "
                "which no computation can follow. Check G, or model the logarithm."
            )
        names = [name] if size == 1 else [f"{name}{j + 1}" for j in range(size)]
        loads = [complete_numbers(context.data, x) if isinstance(x, str) else x for x in self.F]
        units = [1 / (np.sqrt(np.mean(np.square(load))) or 1.0) for load in loads]
        reach = context.vague_sd + abs(context.centre)
        return LinearStates(
            name,
            f"block of {size} state{'s' * (size > 1)}",
            axis,
            context,
            transition=np.array(self.G),
            noise={x: (units[j], [j]) for j, x in enumerate(names)},
            initial={x: (Normal(0, reach * units[j]), [j]) for j, x in enumerate(names)},
            reports=dict(zip(names, np.eye(size), strict=True)),
            loadings=dict(zip(names, self.F, strict=True)),
        )
