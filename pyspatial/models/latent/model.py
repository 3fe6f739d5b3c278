"""The base of the models whose responses are independent given a latent Gaussian field."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.assessment.latent import LatentFit
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.formula import Design
from pyspatial.components.parameters import Parameters
from pyspatial.components.priors import Fixed, Normal
from pyspatial.components.terms.base import BoundTerm, Context, Term
from pyspatial.core.fitted import Fit
from pyspatial.core.latent import LatentModel
from pyspatial.core.model import Model, Run
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Problem, Result, variable_name
from pyspatial.errors import InputError, listing
from pyspatial.inference.laplace.engine import fit_laplace
from pyspatial.inference.laplace.system import System
from pyspatial.inference.stan.interface import Sampling
from pyspatial.models.latent.hmc import sample_latent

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


class LatentGaussianModel(Model):
    _fit_class = LatentFit

    def _assemble(
        self,
        bind: Callable[[Context], list[BoundTerm]],
        without: Collection[str] = (),
        level: str | None = None,
    ) -> None:
        """`without` names fixed effects that terms replace, and `level` the effect, if any, that
        is the intercept.
        """
        response, family = self._response, self._family
        design = Design(self._right_side, self.data, without)
        coefficients = Coefficients.for_response(design, self._book, response, level is not None)
        own = []
        if family.parameter:
            start = {"sigma": response.scale / 3, "dispersion": 0.2}.get(family.parameter)
            prior = family.default_prior(response.scale)
            own.append(self._book.parameter(family.parameter, prior, start=start))
        self._terms = bind(Context(self.data, self._book, response))
        parameters = Parameters([*own, *(x for term in self._terms for x in term.parameters)])
        self._declare([coefficients], parameters, *self._dimensions())
        self._latent = LatentModel(
            response, coefficients, self._terms, parameters, self._centred(level)
        )

    def _centred(self, level: str | None) -> str | None:
        return None

    def _dimensions(self) -> tuple[dict[str, tuple[str, ...]], dict[str, pd.Index]]:
        """Effects share a column's name as their dimension if they have the same labels."""
        names = [name for term in self._terms for name in term.effects]
        taken = {"coefficients", *self._book.chosen}
        if repeated := [x for x in names if names.count(x) > 1 or x in taken]:
            raise InputError(f"Two things are called {listing(repeated[:1])}. Give a term a name=.")
        dims: dict[str, tuple[str, ...]] = {}
        labels: dict[str, pd.Index] = {}
        for term in self._terms:
            for name, effect in term.effects.items():
                for column, index in effect.labels.items():
                    dim = variable_name(column, [*_RESERVED_DIMENSIONS, *names, *taken])
                    if not labels.get(dim, index).equals(index):
                        dim = variable_name(f"{term.name}_{column}")
                    labels[dim], dims[name] = index, (*dims.get(name, ()), dim)
        return dims, labels

    @cached_property
    def _system(self) -> System:
        return System(self._latent)

    def _notes(self) -> list[str]:
        return [f"{term.name}: {term.describe()}" for term in self._terms]

    # Fitting

    def _fit_laplace(
        self,
        run: Run,
        *,
        draws: int | None = None,
        strategy: str = "corrected",
        integration: str = "auto",
        start: Mapping[str, float] | None = None,
    ) -> Result:
        options: Any = {"draws": draws, "strategy": strategy, "integration": integration}
        return fit_laplace(self._system, run.rng, run.progress, start=start or {}, **options)

    def _fit_hmc(self, run: Run, sampling: Sampling, *, guide: bool = True) -> Result:
        return sample_latent(self._system, run, sampling, guide)

    def _examine(self, result: Result) -> None:
        super()._examine(result)
        values = self._values(result)
        result.problems += [Problem(*x) for term in self._terms for x in term.problems(values)]

    # Reading a result

    def _linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        values = self._values(result)
        eta = values["coefficients"] @ self._coefficients.design.apply(new).T
        eta += self._response.offset_of(new)
        for term in self._terms:
            eta += term.predict(values | _as_drawn(result, term), new, noise)
        return eta

    def _log_likelihood(self, result: Result) -> Array:
        """Each latent draw is weighed with the family parameter that it was drawn under."""
        aux = result.flat("_aux")[:, None] if "_aux" in result.draws else self._aux(result)
        eta = self._fitted(result)[:, self._response.observed]
        return self._family.log_density(self._latent.y, eta, aux, self._latent.trials)

    def _plots(self, fit: Fit) -> dict[str, Callable]:
        from pyspatial.plots.latent import latent_plots

        return latent_plots(self)

    # Simulation

    def simulate(
        self,
        parameters: Mapping[str, float] | None = None,
        seed: int | None = None,
        *,
        latent: bool = False,
    ) -> Any:
        given = dict(parameters or {})
        self._check_parameters(given)
        estimated = [
            *self._parameters.free_names,
            *np.array(self._coefficients.names)[self._coefficients.free],
        ]
        # Fixed values, first states and trends are built into the model's structure.
        built_in = {
            name: Normal(value, 1e-9 * self._response.scale)
            if name.endswith("_trend")
            else Fixed(value)
            for name, value in given.items()
            if name not in estimated
        }
        model = self.replace(priors=self.priors | built_in) if built_in else self
        return Model.simulate(model, given, seed, latent=latent)

    simulate.__doc__ = Model.simulate.__doc__

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        model, coefficients = self._latent, self._coefficients.whiten(values["coefficients"])
        theta = model.theta(values)
        latent = model.sample(theta, coefficients, rng)
        eta, effects = model.all_rows(latent), model.split(model.effects(latent))
        responses = self._family.sample(rng, eta, model.aux(theta), self._response.trials)
        return responses, {name: effects[name] for name in list(self._dims)[1:]}


def _as_drawn(result: Result, term: BoundTerm) -> dict[str, Array]:
    """The parameters that a term's values were drawn under, if it carries them forward by those.

    A state drawn at a correlation of 0.9999 may be huge, and must not decay at one of 0.99.
    """
    if "_point" not in result.draws or all(member.is_sd for member in term.parameters):
        return {}
    points = result.flat("_point").astype(int)
    return {x.name: result.internal[f"point:{x.name}"][points] for x in term.parameters}


def columns_of(terms: Sequence[Term]) -> list[str]:
    return [name for term in terms for name in term.columns]
