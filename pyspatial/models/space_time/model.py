"""The SpaceTimeDLM model class."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import complete_numbers, name_rows, require_complete
from pyspatial.components.formula import Design
from pyspatial.components.priors import Prior
from pyspatial.components.terms.base import Context
from pyspatial.components.terms.states import Dynamic, Trend
from pyspatial.core.fitted import Fit
from pyspatial.core.model import Layout, Model, Run
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.errors import InputError, InputWarning, listing
from pyspatial.geometry.graph import Graph
from pyspatial.geometry.time_axis import TimeAxis, future_rows, given_times
from pyspatial.inference.stan.interface import Sampling
from pyspatial.models.space_time.dynamics import Dynamics, checked_terms, require_proper
from pyspatial.models.space_time.field import Field
from pyspatial.models.space_time.hmc import sample_posterior
from pyspatial.models.space_time.laplace import approximate_posterior
from pyspatial.models.space_time.panel import MOST_TIMES, Panel, require_small_grid
from pyspatial.models.space_time.prediction import Predictor
from pyspatial.models.space_time.rounding import explaining_failure, rounding_problems


class SpaceTimeDLM(Model):
    """A dynamic linear model in every area of a graph (Vivar and Ferreira 2009).

    response = fixed effects + level + dynamic coefficients times their covariates + error. The
    errors of one time, and the changes in each state, are proper Gaussian Markov random fields.

    time, area: the columns that place each row. Rows with the same time and area share the states.
    time_format: how the times are written, where that is not clear: "%d/%m/%Y", "%Y%m", "excel".
    time_step: the step, such as "month", "2 weeks", "Sun-Thu" or 5. Times are put into such steps.
    graph: the neighbours. Areas and times without a response are kept and predicted.
    terms: `Trend(order=1 or 2)` and any number of `Dynamic(column)`.
    priors: by name: coefficients, `sigma`, `sigma_phi`, and for each state, such as `level`,
        `level_sd`, `level_phi`, `level_rho` (Fixed(1) by default) and `level_initial`.

    The limits are 4,000 areas, 5,000 times and 400,000 states; a Dynamic covariate that differs
    between areas, many missing cells, or several rows in a cell lower them to a few hundred areas.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        time: str,
        area: str,
        graph: Graph,
        terms: Sequence[Trend | Dynamic],
        priors: Mapping[str, Prior] | None = None,
        missing: str = "raise",
        family: str = "gaussian",
        time_format: str | None = None,
        time_step: float | str | None = None,
    ) -> None:
        if family != "gaussian":
            raise InputError(f"SpaceTimeDLM has no {family!r} family. Use STAR or DLM.")
        if not isinstance(graph, Graph):
            raise InputError(
                f"graph must be a Graph, not a {type(graph).__name__}. Make one with "
                "Graph.from_edges, from_adjacency, from_polygons or from_file."
            )
        if not isinstance(time, str) or not isinstance(area, str) or time == area:
            raise InputError("time and area must name two different columns.")
        self.terms, self.time, self.area, self.graph = checked_terms(terms), time, area, graph
        columns = [time, area, *(name for term in self.terms for name in term.columns)]
        super().__init__(formula, data, columns=columns, priors=priors, missing=missing)
        self._axis = axis = TimeAxis(self.data[time], time, time_format, time_step)
        self._layout = Layout(time=time, area=area, graph=graph, axis=axis)
        cell = axis.positions, graph.locate(self.data[area], area)
        self._dynamics = dynamics = Dynamics(
            self.terms,
            Context(self.data, self._book, self._response),
            axis.size,
            intercept=any(str(term) == "1" for term in self._right_side),
            linked=len(graph.islands) < len(graph),
        )
        require_small_grid(axis.size, len(graph), dynamics.size)
        design = Design(self._right_side, self.data, without=dynamics.replaces)
        coefficients = Coefficients.for_response(
            design, self._book, self._response, beside_constant="Intercept" in dynamics.replaces
        )
        self._refuse_name_clashes()
        self._declare(
            [coefficients],
            dynamics.parameters,
            dict.fromkeys(dynamics.names, (time, area)),
            {time: axis.labels, area: graph.areas.rename(area)},
        )
        y, loadings = self._response.values, dynamics.loadings(self.data)
        self._panel = Panel(Field(graph), dynamics, coefficients, axis.size, cell, y, loadings)
        self._panel.require_feasible()
        self._refuse_constant_loadings()
        self._warn_of_copies()
        if names := self._panel.confounded():
            warnings.warn(
                f"The first states of each area can stand in for {listing(names)}, so only the "
                "priors tell them apart. Remove these from the formula, or narrow the prior of "
                f"{dynamics.names[0]}_initial.",
                InputWarning,
                stacklevel=2,
            )

    def _warn_of_copies(self) -> None:
        rows = pd.DataFrame(np.column_stack([*self._panel.cell, self._response.values]))
        copies = rows.duplicated().to_numpy() & self._response.observed
        if len(self._panel.y) - self._panel.seen.sum() == copies.sum() > 0:
            warnings.warn(
                f"The time, area and response of {name_rows(self.data, copies)} are copies of "
                "an earlier row's, which pulls sigma toward 0. Remove any row entered twice.",
                InputWarning,
                stacklevel=3,
            )

    def _refuse_constant_loadings(self) -> None:
        observed = self._response.observed
        for term in self.terms[1:] if self._dynamics.order and observed.any() else []:
            if np.ptp(complete_numbers(self.data, term.columns[0])[observed]) == 0:
                raise InputError(
                    f"{term.columns[0]!r} has one value wherever the response is observed, so its "
                    "dynamic coefficient cannot be told from the level. Remove the term."
                )

    def _refuse_name_clashes(self) -> None:
        dims = ("chain", "draw", "observation", "coefficient")
        for name in (self.time, self.area):
            if name in dims:
                raise InputError(f"Results have a dimension called {name!r}. Rename that column.")
        for name in self._dynamics.names:
            if name in (*dims, "coefficients", self.time, self.area, *self.priors):
                raise InputError(f"The name {name!r} is taken. Give the term another, with name=.")

    def _notes(self) -> list[str]:
        graph, seen = self.graph, self._panel.seen
        notes = [
            str(self._axis),
            f"areas in {self.area!r}: {graph!r}",
            f"states in each area: {', '.join(self._dynamics.names)}",
        ]
        if graph.components.max():
            islands = "; an island's errors are independent" if len(graph.islands) else ""
            notes.append(f"each component of the graph is scaled by itself{islands}")
        if self._panel.repeats:
            notes.append("rows with one time and area share the states, and part of their error")
        if seen.any() and not seen.all():
            notes.append(f"{np.sum(~seen)} of {seen.size} cells have no response and are predicted")
        if seen.any() and len(empty := graph.areas[~seen.any(axis=0)]):
            notes.append(f"no data in {listing(empty)}: the first states there keep their priors")
        return notes

    # Fitting

    def _fit_laplace(
        self,
        run: Run,
        *,
        draws: int | None = None,
        integration: str = "auto",
        start: Mapping[str, float] | None = None,
    ) -> Result:
        with explaining_failure(self._response.degeneracy()):
            return approximate_posterior(self._panel, run, draws, integration, start)

    def _fit_hmc(self, run: Run, sampling: Sampling) -> Result:
        with explaining_failure(self._response.degeneracy()):
            return sample_posterior(self._panel, run, sampling)

    def _examine(self, result: Result) -> None:
        super()._examine(result)
        result.problems[:0] = rounding_problems(self._panel, self._values(result))

    # Reading a result

    def _locate(self, new: pd.DataFrame) -> tuple[Array, Array]:
        require_complete(new, [self.time, self.area])
        time = self._axis.locate(new[self.time])
        if (early := time < 0).any():
            raise InputError(
                f"{self.time!r} is before the model's first time in {name_rows(new, early)}. "
                "To predict there, add the rows to the data with no response."
            )
        if (late := time >= self._axis.size + MOST_TIMES).any():
            raise InputError(
                f"{self.time!r} is more than {MOST_TIMES:,} steps past the data in "
                f"{name_rows(new, late)}. Look for a mistyped time."
            )
        return time, self.graph.locate(new[self.area], self.area)

    def _predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        cell, values = self._locate(new), self._values(result)
        predictor = Predictor(self._panel, values, noise)
        draws = values["coefficients"] @ self._coefficients.design.apply(new).T
        draws += predictor.signal(*cell, self._dynamics.loadings(new))
        return Prediction(draws + predictor.errors(*cell) if kind == "response" else draws)

    def _linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        return self._predict(result, new, "linear", noise).draws

    def _replicate(self, result: Result, rng: np.random.Generator) -> Array:
        noise = Noise(int(rng.integers(2**63)), joint=True)
        return self._predict(result, self.data, "response", noise).draws

    def _log_likelihood(self, result: Result) -> Array:
        """Of each response given all the others, with states and coefficients integrated out."""
        return result.flat("_left_out")

    def _future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        """Without a column of areas, each row of `new` serves for all of them."""
        area, areas = self.area, self.graph.areas
        everywhere = new is None or area not in new.columns
        if steps > MOST_TIMES:
            raise InputError(f"A forecast has at most {MOST_TIMES:,} steps, not {steps:,}.")
        if new is not None and not everywhere and given_times(self._axis, new) is None:
            raise InputError(f"new names areas, so it also needs the time column {self.time!r}.")
        rows = future_rows(self._axis, steps, new, [x for x in self._covariates if x != area])
        if everywhere:
            rows = rows.iloc[np.repeat(np.arange(len(rows)), len(areas))].copy()
            rows[area] = np.tile(areas, len(rows) // len(areas))
        labels = areas[self.graph.locate(rows[area], area)].rename(area)
        return rows.set_axis(pd.MultiIndex.from_arrays([rows.index, labels]))

    def _plots(self, fit: Fit) -> dict[str, Callable]:
        from pyspatial.plots.space_time import plot_map, plot_series, plot_states

        return {"series": plot_series, "states": plot_states, "map": plot_map}

    # Simulation

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """A value given for `level_initial` or the like is the first state of every area."""
        panel, dynamics = self._panel, self._dynamics
        for name in ("sigma", *dynamics.names):
            require_proper(f"{name}_phi", values[f"{name}_phi"])
        sd, phi, transition = (each[0] for each in dynamics.theta(values))
        normals = rng.standard_normal((panel.shape[0], len(sd), panel.shape[1]))
        fields = panel.field.colour(sd, phi, normals)
        errors, states = fields[:, 0], fields[:, 1:]
        if panel.repeats:
            errors = panel.field.colour(sd[0], phi[0], normals[:, 0], shared=True)
        states[0] = dynamics.initial_mean[:, None] + dynamics.initial_sd[:, None] * normals[0, 1:]
        for j, name in enumerate(dynamics.names):
            states[0, j] = values.get(f"{name}_initial", states[0, j])
        for t in range(1, len(states)):
            states[t] += transition @ states[t - 1]
        coefficients, (time, area) = values["coefficients"], panel.cell
        states[:, 0] -= panel.centre @ coefficients
        y = self._coefficients.design.matrix @ coefficients + errors[time, area]
        y += np.sum(states[time, :, area] * dynamics.loadings(self.data), axis=1)
        if panel.repeats:
            y += rng.normal(0, np.sqrt(panel.field.own_variance(sd[0], phi[0])), len(y))
        return y, {name: states[:, j] for j, name in enumerate(dynamics.names)}
