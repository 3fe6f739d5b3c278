"""States on a time axis, in two forms: a recursion for Kalman filters, and a sparse precision."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, LogFactor, Piece
from pyspatial.components.columns import complete_numbers, name_rows
from pyspatial.components.polynomials import ONE, variable
from pyspatial.components.priors import Fixed, Normal, PCCorrelation
from pyspatial.components.terms.autoregression import ar_block, ar_coefficients, ar_covariance
from pyspatial.components.terms.base import (
    BoundTerm,
    Context,
    Effect,
    Extension,
    Randomness,
    Values,
    selection,
    times_of,
    within,
)
from pyspatial.components.terms.paths import Stretch, follow
from pyspatial.errors import InputError
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.linalg.deadbeat import Recursion


class States(BoundTerm):
    """x_t = G x_(t-1) + noise, from an x_1 with `initial_mean`.

    `noise_sds` names the sd of each state's noise, or has None. Each of the `reports` is a row
    that reads one effect off the states; `loadings` multiply effects into the linear predictor,
    by a number or by a column.
    """

    noise_sds: list[str | None]
    initial_mean: Array
    reports: Mapping[str, Array]
    loadings: Mapping[str, float | str]

    def __init__(self, name: str, axis: TimeAxis, context: Context) -> None:
        super().__init__(name, context)
        self.axis, self.extends = axis, True

    @property
    def reads(self) -> list[str]:  # type: ignore[override]
        return [self.axis.name, *(x for x in self.loadings.values() if isinstance(x, str))]

    @abstractmethod
    def transition(self, values: Mapping[str, Any]) -> Array:
        """G; one for each draw, if it depends on parameters and `values` holds draws."""

    def initial_covariance(self, values: Mapping[str, Any]) -> Array:
        """For the terms that a Kalman filter takes."""
        raise NotImplementedError

    def _loads(self, frame: pd.DataFrame) -> dict[str, Array]:
        return {
            name: complete_numbers(frame, x) if isinstance(x, str) else np.full(len(frame), x)
            for name, x in self.loadings.items()
        }

    def observation(self, frame: pd.DataFrame) -> Array:
        """F for each row."""
        return np.sum(
            [np.outer(x, self.reports[name]) for name, x in self._loads(frame).items()], 0
        )

    def locate(self, new: pd.DataFrame) -> Array:
        positions = times_of(new, self.axis)
        if (positions < 0).any():
            raise InputError(
                f"The time {self.axis.name!r} in {name_rows(new, positions < 0)} is before the "
                "model's first. To predict there, add the rows to the data with no response."
            )
        return positions

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        times = self.locate(frame)
        return {x: within(times, self.axis.size, load) for x, load in self._loads(frame).items()}

    def beyond(self, frame: pd.DataFrame) -> Array:
        return self.locate(frame) >= self.axis.size

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        steps = self.locate(frame) - (self.axis.size - 1)
        if steps.max() <= 0:
            return
        start, loads, rows = (
            values[f"_last_{self.name}"],
            self._loads(frame),
            self.observation(frame),
        )
        # A level is reported where the covariates are zero, but its state is kept at their means.
        shifts = {x: values[x][:, -1] - start @ self.reports[x] for x in loads}
        used = np.flatnonzero(rows.any(axis=0))
        for ahead, at, states in self._carried_on(values, steps, noise):
            shift: Any = sum(np.outer(shifts[x], load[ahead]) for x, load in loads.items())
            yield ahead, sum(states[at, :, j].T * rows[ahead, j] for j in used) + shift

    def _carried_on(self, values: Values, steps: Array, noise: Randomness) -> Iterator[Stretch]:
        start, transition = values[f"_last_{self.name}"], self.transition(values)
        noisy = [j for j, name in enumerate(self.noise_sds) if name]
        sds = np.array([values[name] for name in self.noise_sds if name]).reshape(-1, len(start))

        def shocks(rng: np.random.Generator, times: range) -> Array:
            drawn = np.zeros((len(times), *start.shape))
            drawn[..., noisy] = (sds * noise.normals(rng, len(times), *sds.shape)).swapaxes(1, 2)
            return drawn

        def advance(state: Array, shock: Array) -> Array:
            if transition.ndim == 2:
                return state.dot(transition.T) + shock
            return np.einsum("sij,sj->si", transition, state) + shock

        return follow(noise, (self.name,), start, steps, shocks, advance)


def mean_path(transition: Array, start: Array, times: int) -> Array:
    """start, G start, G^2 start, ..., by doubling."""
    path = start[None]
    while len(path) < times:
        path, transition = np.vstack([path, path @ transition.T]), transition @ transition
    return path[:times]


class LinearStates(States):
    """States with a known G and independent normal priors at the first time.

    `noise` gives, for each `<name>_sd`, its unit and its states. `initial` gives, for each
    `<name>_initial`, its default prior and its states. `slopes` names the noises that are summed
    twice, whose sds span many orders of magnitude from one series to another.
    """

    def __init__(
        self,
        name: str,
        description: str,
        axis: TimeAxis,
        context: Context,
        *,
        transition: Array,
        noise: Mapping[str, tuple[float, list[int]]],
        initial: Mapping[str, tuple[Normal, list[int]]],
        reports: Mapping[str, Array],
        loadings: Mapping[str, float | str],
        slopes: Collection[str] = (),
    ) -> None:
        super().__init__(name, axis, context)
        self._description = description
        self._transition, self.reports, self.loadings = transition, reports, loadings
        size = len(transition)
        self.parameters, self.noise_sds = [], [None] * size
        for key, (unit, states) in noise.items():
            reach = 1.0 if key in slopes else None
            sd = context.sd(f"{key}_sd", unit / 2, 0.2, reach, may_fix_at_bound=True)
            self.parameters.append(sd)
            for j in states:
                self.noise_sds[j] = None if sd.prior == Fixed(0) else sd.name
        self.initial_mean, self.initial_sd = np.zeros(size), np.zeros(size)
        for key, (default, states) in initial.items():
            prior = context.normal(f"{key}_initial", default)
            self.initial_mean[states], self.initial_sd[states] = prior

        noisy = np.array([j for j, sd_name in enumerate(self.noise_sds) if sd_name], int)
        recursion = Recursion(transition, noisy, axis.size)
        # The first variables are x_1 in prior sds from its mean, so that it may be known exactly.
        scales = sparse.diags_array(np.append(self.initial_sd, np.ones(recursion.size - size)))
        innovations = sparse.csr_array(recursion.innovations() @ scales)
        first = sparse.eye_array(size, recursion.size, format="csr")
        pieces = [Piece(ONE, first, vague=context.keeps_vague)]
        for sd_name in filter(None, dict.fromkeys(self.noise_sds)):
            own = np.tile([self.noise_sds[j] == sd_name for j in noisy], axis.size - 1)
            pieces.append(Piece(variable(sd_name) ** -2, innovations[own]))
        log_det = [LogFactor((x.weight,), x.left.shape[0]) for x in pieces]
        self.blocks = [Block(pieces, log_det, vague_rank=size * context.keeps_vague)]
        path = mean_path(transition, self.initial_mean, axis.size)
        labels = {axis.name: axis.labels}
        self.effects = {
            key: Effect(recursion.read(row[None]) @ scales, labels, path @ row)
            for key, row in reports.items()
        }
        final = recursion.read(np.eye(size), axis.size - 1) @ scales
        self.effects[f"_last_{name}"] = Effect(final, offset=path[-1])

    def transition(self, values: Mapping[str, Any]) -> Array:
        return self._transition

    def initial_covariance(self, values: Mapping[str, Any]) -> Array:
        return np.diag(self.initial_sd**2)

    def describe(self) -> str:
        return self._description


def ar_shapes(order: int) -> tuple[str, ...]:
    return ("rho",) if order == 1 else tuple(f"rho{lag + 1}" for lag in range(order))


class AutoregressiveStates(States):
    """The states are the newest value and its lags."""

    def __init__(self, name: str, order: int, axis: TimeAxis, context: Context) -> None:
        if axis.size < 2 * order:
            raise InputError(f"AR({order}) needs {2 * order} times, but there are {axis.size}.")
        super().__init__(name, axis, context)
        self.initial_mean = np.zeros(order)
        self.partial = [context.named(name, shape) for shape in ar_shapes(order)]
        self.parameters = [sd := context.sd(f"{name}_sd", levels_off=False)]
        for lag, rho in enumerate(self.partial):
            prior, start = PCCorrelation(0.9, 0.1 if lag else 0.3), 0.1 if lag else 0.5
            self.parameters.append(
                context.book.parameter(rho, prior, lower=-1, upper=1, start=start)
            )
        self.noise_sds = [sd.name, *[None] * (order - 1)]
        self.reports, self.loadings = {name: np.eye(order)[0]}, {name: 1.0}
        self.blocks = [ar_block(axis.size, self.partial, variable(sd.name) ** -2)]
        self.effects = {
            name: Effect(sparse.eye_array(axis.size, format="csr"), {axis.name: axis.labels}),
            f"_last_{name}": Effect(selection(axis.size - 1 - np.arange(order), axis.size)),
        }

    def transition(self, values: Mapping[str, Any]) -> Array:
        first_row = np.stack(ar_coefficients([values[name] for name in self.partial]), axis=-1)
        order = len(self.partial)
        transition = np.zeros((*first_row.shape, order)) + np.eye(order, k=-1)
        transition[..., 0, :] = first_row
        return transition

    def initial_covariance(self, values: Mapping[str, Any]) -> Array:
        return ar_covariance([values[name] for name in self.partial], values[f"{self.name}_sd"])

    def describe(self) -> str:
        return f"stationary autoregression of order {len(self.partial)}"
