"""The base of the models whose responses are independent given a latent Gaussian field."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.formula import Design
from pyspatial.components.parameters import Parameters
from pyspatial.components.priors import Fixed, Normal
from pyspatial.components.terms.base import BoundTerm, Context, Term
from pyspatial.core.latent import LatentModel
from pyspatial.core.likelihood import Likelihood
from pyspatial.core.model import BoundModel, Simulation
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Problem, Result, variable_name
from pyspatial.core.run import Run, Sampling
from pyspatial.errors import InputError, listing
from pyspatial.inference.laplace.engine import fit_laplace
from pyspatial.inference.laplace.system import System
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
    def _assemble(
        self,
        bind: Callable[[Context], list[BoundTerm]],
        without: Collection[str] = (),
        level: str | None = None,
    ) -> None:
        """`without` names fixed effects that terms replace, and `level` the effect, if any, that
        is the intercept.
        """
        response, family = self.response, self.family
        design = Design(self._right_side, self.data, without)
        coefficients = Coefficients.for_response(design, self.book, response, level is not None)
        own = family.declare(self.book, response.scale, family.starts(response.scale))
        self.terms = bind(Context(self.data, self.book, response))
        parameters = Parameters([*own, *(x for term in self.terms for x in term.parameters)])
        self._declare([coefficients], parameters, *self._dimensions())
        rows = [Likelihood.of(response)], response.observed, response.offset
        self.latent = LatentModel(*rows, coefficients, self.terms, parameters, self._centred(level))

    def _centred(self, level: str | None) -> str | None:
        return None

    def _dimensions(self) -> tuple[dict[str, tuple[str, ...]], dict[str, pd.Index]]:
        """Effects share a column's name as their dimension if they have the same labels."""
        names = [name for term in self.terms for name in term.effects]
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
        return System(self.latent)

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
        result.problems += [Problem(*x) for term in self.terms for x in term.problems(values)]

    # Reading a result

    def linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        values = self.values(result)
        eta = values["coefficients"] @ self.coefficients.design.apply(new).T
        eta += self.response.offset_of(new)
        for term in self.terms:
            eta += term.predict(values | _at_design_points(result, term), new, noise)
        return eta

    # Simulation

    def simulate(self, parameters: Mapping[str, float] | None, seed: int | None) -> Simulation:
        given = dict(parameters or {})
        self._check_parameters(given)
        coefficients = np.array(self.coefficients.names)[self.coefficients.free]
        estimated = [*self.parameters.free_names, *coefficients]
        narrow = [name for term in self.terms for name in term.never_fixed]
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
        latent = np.concatenate([model.precision.sample(model.theta(values), rng), coefficients])
        eta, effects = model.all_rows(latent), model.split(model.effects(latent))
        responses = self.family.at(values, self.response.trials).sample(rng, eta)
        return responses, {name: effects[name] for name in list(self.dims)[1:]}


def _at_design_points(result: Result, term: BoundTerm) -> dict[str, Array]:
    """The parameters that a term's values were drawn under, if it carries them forward by those.

    A state drawn at a correlation of 0.9999 may be huge, and must not decay at one of 0.99.
    """
    if "_point" not in result.draws or all(member.is_sd for member in term.parameters):
        return {}
    points = result.flat("_point").astype(int)
    return {x.name: result.internal[f"point:{x.name}"][points] for x in term.parameters}


def columns_of(terms: Sequence[Term]) -> list[str]:
    return [name for term in terms for name in term.columns]
