"""The base of the models whose responses are independent given a latent Gaussian field."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.formula import Design
from pyspatial.components.parameters import Parameters
from pyspatial.components.priors import Fixed, Normal, Same
from pyspatial.components.terms.base import BoundTerm, Context, Term
from pyspatial.components.terms.spde import Field
from pyspatial.components.terms.walks import Walk
from pyspatial.core.latent import LatentModel
from pyspatial.core.likelihood import Likelihood
from pyspatial.core.model import BoundModel, Simulation
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Problem, Result, variable_name
from pyspatial.core.run import Run, Sampling
from pyspatial.core.summaries import summarise
from pyspatial.errors import InputError, listing
from pyspatial.geometry.time_axis import TimeAxis, future_rows
from pyspatial.inference.laplace.directions import with_directions_centred
from pyspatial.inference.laplace.engine import fit_laplace
from pyspatial.inference.laplace.stored import stored_points
from pyspatial.inference.laplace.system import System
from pyspatial.models.latent import placing
from pyspatial.models.latent.hmc import sample_latent

_NARROW = 1e-9  # of the response's scale: the sd of a prior that stands for a known value
_RESERVED_DIMENSIONS = ("chain", "draw", "coefficient", "observation", "row")


def checked_terms(terms: Any, kind: type, model: str, examples: str) -> list[Any]:
    terms = [terms] if isinstance(terms, Term) else terms
    if not isinstance(terms, list | tuple):
        raise InputError(f"terms= takes a list of {examples}, not a {type(terms).__name__}.")
    for term in terms:
        if not isinstance(term, kind):
            shown = type(term).__name__ if isinstance(term, Term) else repr(term)
            raise InputError(f"The terms of a {model} are {examples}. {shown} is none of them.")
    return list(terms)


class BoundLatent(BoundModel):
    """A subclass calls this `__init__`, and then `_assemble`."""

    takes_same = True
    axis: Any = None  # the model's own TimeAxis, if it has one

    def __init__(self, arguments: Arguments, terms: list[Term], time: str | None = None) -> None:
        arguments["terms"] = terms
        reference = placing.georeference(arguments["data"], terms, arguments["crs"])
        self._stated = [
            term.with_leaves(placing.with_lonlat(leaf, reference) for leaf in term.leaves)
            for term in terms
        ]
        columns = [name for term in terms for name in term.columns]
        super().__init__(arguments, [time, *columns], reference)

    def _context(self) -> Context:
        response = self.response
        return Context(self.data, self.book, response, self.axis, self.crs, response.centre)

    def _assemble(self, without: Collection[str] = (), level: str | None = None) -> None:
        """`without` names fixed effects that terms replace, and `level` the effect, if any, that
        is the intercept.
        """
        response, family = self.response, self.family
        design = Design(self._right_side, self.data, without)
        coefficients = Coefficients.for_response(design, self.book, response, level is not None)
        own = family.declare(self.book, response.scale, family.starts(response.scale))
        if shared := [x.name for x in own if isinstance(x.prior, Same)]:
            raise InputError(
                f"{shared[0]} is the family's, and needs a prior of its own. Give the other "
                f"parameter the prior Same({shared[0]!r})."
            )
        context = self._context()
        self.terms = [term.bind(context) for term in self._stated]
        self.leaves = [leaf for term in self.terms for leaf in term.leaves]
        self.layout = placing.layout_of(self.leaves, self.axis)
        members = {x.name: x for term in self.terms for x in term.parameters}
        correlations = [names for term in self.terms for names in term.correlations]
        parameters = Parameters([*own, *members.values()], correlations)
        self._declare([coefficients], parameters, *self._dimensions())
        rows = [Likelihood.of(response)], response.observed, response.offset
        self.latent = LatentModel(*rows, coefficients, self.terms, parameters, self._centred(level))

    def saved_arguments(self) -> dict[str, Any]:
        terms = map(placing.with_mesh, self.arguments["terms"], self.terms)
        return super().saved_arguments() | {"terms": list(terms)}

    def _centred(self, level: str | None) -> str | None:
        return None

    def _dimensions(self) -> tuple[dict[str, tuple[str, ...]], dict[str, pd.Index]]:
        """Effects share a column's name as their dimension if they have the same labels."""
        effects = [item for term in self.terms for item in term.effects.items()]
        names = [name for name, effect in effects if effect.labels or name.startswith("_")]
        taken = {"coefficients", *self.book.chosen}
        if repeated := [x for x in names if names.count(x) > 1 or x in taken]:
            raise InputError(f"Two things are called {listing(repeated[:1])}. Give a term a name=.")
        dims: dict[str, tuple[str, ...]] = {}
        labels: dict[str, pd.Index] = {}
        for term in self.terms:
            for name, effect in term.effects.items():
                for column, index in effect.labels.items():
                    dim = variable_name(column, [*_RESERVED_DIMENSIONS, *names, *taken])
                    if not labels.get(dim, index).equals(index):
                        dim = variable_name(f"{term.name}_{column}")
                    labels[dim], dims[name] = index, (*dims.get(name, ()), dim)
        return dims, labels

    @cached_property
    def system(self) -> System:
        return with_directions_centred(System(self.latent))

    def notes(self) -> list[str]:
        return [f"{term.name}: {term.describe()}" for term in self.terms]

    # Fitting

    def fit_laplace(
        self,
        run: Run,
        *,
        draws: int | None = None,
        strategy: str = "corrected",
        integration: str = "auto",
        start: Mapping[str, float] | None = None,
    ) -> Result:
        options: Any = {"draws": draws, "strategy": strategy, "integration": integration}
        return fit_laplace(self.system, run.rng, run.progress, start=start or {}, **options)

    def fit_hmc(self, run: Run, sampling: Sampling, *, guide: bool = True) -> Result:
        return sample_latent(self.system, run, sampling, guide)

    def _examine(self, result: Result) -> None:
        super()._examine(result)
        values = self.values(result)
        result.problems += [Problem(*x) for leaf in self.leaves for x in leaf.problems(values)]

    # Reading a result

    def linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        values = self.values(result)
        eta = values["coefficients"] @ self.coefficients.design.apply(new).T
        eta += self.response.offset_of(new)
        for term in self.terms:
            eta += term.predict(values | self._at_design_points(result, term), new, noise)
        return eta

    def _at_design_points(self, result: Result, term: BoundTerm) -> dict[str, Array]:
        """The parameters that a term's values were drawn under, if those carry them forward.

        A state drawn at a correlation of 0.9999 may be huge, and must not decay at one of 0.99.
        """
        if "_point" not in result.draws or all(member.is_sd for member in term.parameters):
            return {}
        points = result.flat("_point").astype(int)
        values = self.parameters.values_of(stored_points(result, self.latent)[points])
        return {member.name: values[member.name] for member in term.parameters}

    @property
    def fields(self) -> list[Field]:
        """The terms that are a field and no more."""
        return [term for term in self.terms if isinstance(term, Field)]

    def field(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        return summarise(self.fields[0].predict(self.values(result), new, noise))

    def covers(self, sites: pd.DataFrame) -> Array:
        mesh = next(leaf.mesh for leaf in self.leaves if isinstance(leaf, Field))
        return mesh.project(sites[list(self.layout.coords or ())])[1]

    def batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        names = [term.name for term in self.terms if term.depends_on_batch(new)]
        return f"{names[0]}, away from its fitted values," if names else None

    def future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        """Without `new`, a row for each time in each series, if no other column is needed."""
        if (axis := self.layout.axis or self._axis_of_a_walk()) is None:
            return super().future(steps, new)
        series = placing.series_of(self.leaves, self.data, axis.name)
        if new is not None or series.empty or set(self.covariates) - {axis.name, *series}:
            return future_rows(axis, steps, new, self.covariates)
        rows = future_rows(axis, steps, None, []).merge(series, how="cross")
        return rows.set_axis(pd.MultiIndex.from_frame(rows))

    def _axis_of_a_walk(self) -> TimeAxis | None:
        """A walk that is crossed with something else is taken to run over time."""
        crossed = (leaf for term in self.terms for leaf in term.leaves if len(term.leaves) > 1)
        columns = {leaf.column for leaf in crossed if isinstance(leaf, Walk)}
        return TimeAxis(self.data[name := columns.pop()], name) if len(columns) == 1 else None

    # Simulation

    def simulate(self, parameters: Mapping[str, float] | None, seed: int | None) -> Simulation:
        given = dict(parameters or {})
        self._check_parameters(given)
        coefficients = np.array(self.coefficients.names)[self.coefficients.free]
        estimated = [*self.parameters.free_names, *coefficients]
        narrow = [name for leaf in self.leaves for name in leaf.never_fixed]
        # Fixed values, first states and trends are built into the model's structure.
        built_in = {
            name: Normal(value, _NARROW * self.response.scale) if name in narrow else Fixed(value)
            for name, value in given.items()
            if name not in estimated
        }
        model = self.replace(priors=self.priors | built_in) if built_in else self
        return BoundModel.simulate(model, given, seed)

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        model, coefficients = self.latent, self.coefficients.whiten(values["coefficients"])
        theta = self.parameters.theta_of(values)
        latent = np.concatenate([model.precision.sample(theta, rng), coefficients])
        eta, effects = model.all_rows(latent), model.split(model.effects(latent))
        responses = self.family.at(values, self.response.trials).sample(rng, eta)
        return responses, {name: effects[name] for name in list(self.dims)[1:]}
