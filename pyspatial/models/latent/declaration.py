"""The linear predictors and parameters of one response, from what the user stated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import as_frame
from pyspatial.components.expressions import columns_used
from pyspatial.components.extra_zeros import (
    amount_of,
    inflation_coefficients,
    is_hurdle,
    zero_formula,
    zeros_of,
)
from pyspatial.components.families.base import Family
from pyspatial.components.families.zeros import ZEROS
from pyspatial.components.formula import Design, split_formula
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.priors import CentredNormal, Fixed, Same
from pyspatial.components.response import Response
from pyspatial.components.row_parameters import (
    KnownSd,
    Regressed,
    RowParameter,
    dispersion_coefficients,
)
from pyspatial.components.terms.base import BoundTerm, Context, Term
from pyspatial.components.terms.shared import Borrowed
from pyspatial.components.terms.states import Dynamic, Trend
from pyspatial.core.latent import Observations, Predictor
from pyspatial.core.likelihood import likelihoods_of
from pyspatial.core.result import Problem, Result
from pyspatial.errors import InputError
from pyspatial.geometry.georeference import Georeference
from pyspatial.models.latent import placing
from pyspatial.models.latent.assembly import Assembled


def checked_terms(terms: Any, kind: type, model: str, examples: str) -> list[Any]:
    terms = [terms] if isinstance(terms, Term) else terms
    if not isinstance(terms, list | tuple):
        raise InputError(f"terms= takes a list of {examples}, not a {type(terms).__name__}.")
    for term in terms:
        if not isinstance(term, kind):
            shown = type(term).__name__ if isinstance(term, Term) else repr(term)
            raise InputError(f"The terms of a {model} are {examples}. {shown} is none of them.")
    return list(terms)


@dataclass(frozen=True)
class Within:
    """What a joint model gives a part: the start of its names, its priors, and the stated terms
    of others that it shares.
    """

    prefix: str
    book: PriorBook
    sources: Sequence[Term]


class Declared(Assembled):
    """A subclass calls this `__init__`, and then `_bind`.

    A hurdle has two `predictors`: of the amount, and of the zeros. Any other response has one. The
    family's parameters that are not the same in every row are `modelled`.
    """

    axis: Any = None  # the model's own TimeAxis, if it has one
    _shown: Predictor | RowParameter  # what `linear` gives

    def __init__(
        self,
        arguments: Arguments,
        kind: type,
        examples: str,
        within: Within | None = None,
        reference: Georeference | None = None,
    ) -> None:
        stated = {
            x: checked_terms(arguments[x], kind, self.name, examples)
            for x in ("terms", "zero_terms")
        }
        arguments["terms"], data = stated["terms"], arguments["data"]
        read = [*stated["terms"], *stated["zero_terms"], *(within.sources if within else ())]
        reference = reference or placing.georeference(data, read, arguments["crs"])
        self._stated = {
            key: [placing.with_lonlat(x, reference) for x in own] for key, own in stated.items()
        }
        self._formulas = {
            key: split_formula(arguments[key], response=False)[1]
            for key in (ZEROS, "dispersion")
            if arguments[key] is not None
        }
        columns = [arguments.get("time"), *(name for term in read for name in term.columns)]
        columns += [
            x
            for each in self._formulas.values()
            for x in columns_used(each, as_frame(data).columns)
        ]
        self._statements: dict[BoundTerm, Term] = {}
        self._within, self.prefix = within, within.prefix if within else ""
        super().__init__(arguments, columns, reference, within.book if within else None)

    def _bind(self) -> None:
        family, response = self.family, self.response
        of_zeros = zero_formula(self._formulas, family)
        if self._stated["zero_terms"] and not is_hurdle(family):
            raise InputError(f"zero_terms= is for hurdle families, not the {family.name}.")
        if is_hurdle(family):
            response = amount_of(response)
        coefficients = self._coefficients(self._right_side, "terms", response, self.prefix)
        self.modelled = self._modelled(response, None if is_hurdle(family) else of_zeros)
        self.members, self.changes = self._declare_family(response), family.changes(self.prefix)
        for each in self.modelled.values():
            self.members += each.members
            self.changes += each.changes
        self.predictors = [self._predictor(coefficients, "terms", response, self.prefix)]
        if is_hurdle(family):
            prefix, zeros = f"{self.prefix}{ZEROS}:", zeros_of(self.response)
            coefficients = self._coefficients(of_zeros, "zero_terms", zeros, prefix)
            self.predictors.append(self._predictor(coefficients, "zero_terms", zeros, prefix))
        self._shown = self.predictors[0]
        if self._within is None:
            self._assemble([self], may_wait=True)
            self._place()

    def _coefficients(
        self, formula: Any, key: str, response: Response, prefix: str
    ) -> Coefficients:
        """A trend or cutpoints replace the intercept, and a dynamic term replaces its column."""
        terms = self._stated[key]
        has_constant = response.family.ordered or any(isinstance(x, Trend) for x in terms)
        replaced = [x.column for x in terms if isinstance(x, Dynamic)] + [
            "Intercept"
        ] * has_constant
        design = Design(formula, self.data, replaced)
        return Coefficients.for_response(design, self.book, response, has_constant, prefix)

    def _predictor(
        self, coefficients: Coefficients, key: str, response: Response, prefix: str
    ) -> Predictor:
        terms = [term.prefixed(prefix) for term in self._stated[key]]
        context = Context(self.data, self.book, response, self.axis, self.crs, response.centre)
        spreads = [term.spread(context) for term in terms if isinstance(term, Dynamic)]
        context = replace(context, slack=context.vague_sd * sum(mean / sd for mean, sd in spreads))
        level = next((term.names[0] for term in terms if isinstance(term, Trend)), None)
        if level and response.family.ordered:  # the cutpoints say where the level starts
            self.book.given.setdefault(f"{level}_initial", Fixed(0))
        bound = [term.bind(context) for term in terms]
        self._statements |= dict(zip(bound, terms, strict=True))
        is_centred = isinstance(self.priors.get(f"{level}_initial"), CentredNormal)
        cutpoints = [prefix + name for name in response.family.names if response.family.ordered]
        if not isinstance(self.priors.get(f"{prefix}cutpoint1"), CentredNormal):
            cutpoints = []
        centred = level if is_centred else None
        return Predictor(self.data, response, coefficients, bound, centred, cutpoints)

    def _modelled(self, response: Response, inflation: Any) -> dict[str, RowParameter]:
        modelled: dict[str, RowParameter] = {}
        if (column := self.arguments["known_sd"]) is not None:
            if "dispersion" in self._formulas:
                raise InputError("With known_sd= there is no sd left for dispersion= to model.")
            modelled["sigma"] = KnownSd(column, self.data, response)
            self.columns += [column] * (column not in self.columns)
            self.sizes += [column] * (column not in self.covariates)
        if "dispersion" in self._formulas:
            design = Design(self._formulas["dispersion"], self.data)
            coefficients = dispersion_coefficients(design, self.book, response, self.prefix)
            modelled[self.family.names[0]] = Regressed(coefficients, logged=True)
        if inflation is not None:
            design = Design(inflation, self.data)
            coefficients = inflation_coefficients(design, self.book, response, self.prefix)
            modelled[ZEROS] = Regressed(coefficients, logged=False)
        return modelled

    def _declare_family(self, response: Response) -> list[Parameter]:
        family, scale = response.family, response.scale
        own = family.declare(self.book, scale, family.starts(scale), self.modelled, self.prefix)
        if shared := [x.name for x in own if isinstance(x.prior, Same)]:
            raise InputError(
                f"{shared[0]} is the family's, and needs a prior of its own. Give the other "
                f"parameter the prior Same({shared[0]!r})."
            )
        return own

    def _place(self) -> None:
        """Once every shared term has its source."""
        terms = [term for predictor in self.predictors for term in predictor.terms]
        self.terms = [term for term in terms if not isinstance(term, Borrowed)]
        sources = [term.source for term in terms if isinstance(term, Borrowed) and term.source]
        self.leaves = [leaf for term in [*self.terms, *sources] for leaf in term.leaves]
        self.layout = placing.layout_of(self.leaves, self.axis)

    def join(self, whole: Assembled) -> None:
        """Take on the names of a joint model, so as to read its results."""
        self.parameters, self.coefficient_sets = whole.parameters, whole.coefficient_sets
        self.whole = whole
        self.coefficients, self.latent = self.predictors[0].coefficients, whole.latent
        index = self.data.index if self.data.index.is_unique else pd.RangeIndex(len(self.data))
        self.dims, self.labels = whole.dims, whole.labels | {"observation": index}
        self._place()

    def prior_values(self, result: Result) -> dict[str, Array]:
        return self.whole.prior_values(result) if self.whole else super().prior_values(result)

    def observations(self) -> list[Observations]:
        owners, made = np.cumsum(self.response.observed) - 1, list[Observations]()
        modelled = {name: each.fitted for name, each in self.modelled.items()}
        for predictor, own in zip(self.predictors, (modelled, {}), strict=False):
            for likelihood, rows in likelihoods_of(predictor.response, own, self.prefix):
                made.append(Observations(likelihood, predictor, rows, owners[rows]))
        return made

    def problems(self, result: Result) -> list[Problem]:
        return []

    def stated(self, term: BoundTerm) -> Term:
        return self._statements[term]

    def pinned_terms(self) -> dict[str, list[Term]]:
        """The stated terms, with the meshes that were built for them."""
        return {
            key: list(map(placing.with_mesh, terms, predictor.terms))
            for (key, terms), predictor in zip(self._stated.items(), self.predictors, strict=False)
        }

    def saved_arguments(self) -> dict[str, Any]:
        """A part's priors are saved with its joint model."""
        given = super().saved_arguments() if self._within is None else self.arguments.maps[0]
        return {**given, **self.pinned_terms()}

    def notes(self) -> list[str]:
        notes = [f"{x.name}: {x.describe()}" for each in self.predictors for x in each.terms]
        if self.censored.any():
            notes.append(f"{self.censored.sum()} responses are censored")
        if self.family.ordered and len(self.family.names) > 1:
            notes.append("the prior of each later cutpoint is that of its step up from the last")
        return notes

    def _family_at(self, values: Mapping[str, Any], rows: pd.DataFrame, zeros: Any) -> Family:
        """`zeros` is the logit of a hurdle's zeros."""
        own = {ZEROS: zeros}
        for name in self.family.names:
            if name in self.modelled:
                own[name] = self.modelled[name].draws(values, rows)
            elif name != ZEROS:
                own[name] = np.reshape(values[self.prefix + name], (-1, 1))
        return self.family.at(own, self.response.trials_of(rows))

    def responses(
        self, values: Mapping[str, Any], etas: list[Array], rng: np.random.Generator
    ) -> Array:
        return self._family_at(values, self.data, etas[-1]).sample(rng, etas[0][None])[0]
