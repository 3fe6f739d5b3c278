"""A dynamic linear model, bound to its data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from pyspatial.components.arguments import Arguments
from pyspatial.components.priors import CentredNormal
from pyspatial.components.terms.base import BoundTerm, Context
from pyspatial.components.terms.states import Dynamic, Harmonic, Seasonal, StateTerm, Trend
from pyspatial.core.limits import require_memory
from pyspatial.core.model import Layout
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.core.run import Run, Sampling
from pyspatial.errors import InputError
from pyspatial.geometry.time_axis import TimeAxis, future_rows
from pyspatial.models.latent.dlm import hmc
from pyspatial.models.latent.dlm.diffuse import Diffuse
from pyspatial.models.latent.dlm.joined import Joined
from pyspatial.models.latent.model import BoundLatent, checked_terms, columns_of


class BoundDLM(BoundLatent):
    name = "DLM"

    def __init__(self, arguments: Arguments) -> None:
        examples, time = "Trend, Seasonal, Harmonic, Dynamic, AR or StateBlock", arguments["time"]
        terms = arguments["terms"] = checked_terms(arguments["terms"], StateTerm, "DLM", examples)
        trends = [term for term in terms if isinstance(term, Trend)]
        if not terms or len(trends) > 1 or not isinstance(time, str):
            raise InputError(
                "A DLM needs the name of a time column, and terms with at most one Trend."
            )
        super().__init__(arguments, [time, *columns_of(terms)])
        stated = arguments["time_format"], arguments["time_step"]
        periods = [term.period for term in terms if isinstance(term, Seasonal | Harmonic)]
        self.axis = axis = TimeAxis(self.data[time], time, *stated, periods)
        self.layout = Layout(time=time, axis=axis)
        dynamic = [term for term in terms if isinstance(term, Dynamic)]

        def bind(context: Context) -> list[BoundTerm]:
            spreads = [term.spread(context) for term in dynamic]
            slack = context.vague_sd * sum(mean / sd for mean, sd in spreads)
            return [
                x.bind(context, axis, slack) if isinstance(x, Trend) else x.bind(context, axis)
                for x in terms
            ]

        replaced = [term.column for term in dynamic] + ["Intercept"] * len(trends)
        self._assemble(bind, replaced, trends[0].names[0] if trends else None)

    def _centred(self, level: str | None) -> str | None:
        return level if isinstance(self.priors.get(f"{level}_initial"), CentredNormal) else None

    def notes(self) -> list[str]:
        return [str(self.axis), *super().notes()]

    @cached_property
    def joined(self) -> Joined:
        states: Any = self.terms
        return Joined(states, self.latent, self.data[self.response.observed])

    def fit_hmc(self, run: Run, sampling: Sampling, *, guide: bool = True) -> Result:
        if self.family.is_normal and hmc.suits_the_filter(self.joined):
            return hmc.sample_filtered(self.system, self.joined, run, sampling, guide)
        return super().fit_hmc(run, sampling, guide=guide)

    def fit_ml(self, run: Run, *, start: Mapping[str, float] | None = None) -> Result:
        from pyspatial.models.latent.dlm.ml import fit_ml

        if not self.family.is_normal:
            raise InputError('fit("ml") needs the Gaussian family. Use "laplace" or "hmc".')
        return fit_ml(self.joined, self.coefficients, start or {}, run.progress)

    def filter_at(self, result: Result) -> Diffuse:
        """The Kalman filter at the estimates of an "ml" fit."""
        return Diffuse(self.joined, {x: v[0] for x, v in self.values(result).items()})

    def predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        if result.method != "ml":
            return super().predict(result, new, kind, noise)
        if noise.joint:
            raise InputError('An "ml" fit has no draws. Fit by "laplace" or "hmc" to get them.')
        joined, covariates = self.joined, self.coefficients.design.apply(new)
        times, rows = joined.locate(new), joined.observation(new)
        require_memory(
            times.max() * rows.shape[1] ** 2,
            f"The covariances of {rows.shape[1]} states at {times.max() + 1:,} times",
            'Forecast fewer steps, or fit by "laplace".',
        )
        mean, variance = self.filter_at(result).predict(times, rows, covariates, self.coefficients)
        variance = variance + (kind == "response") * self.values(result)["sigma"] ** 2
        return Prediction(mean[None], mean[None], variance[None], normal=True)

    def future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        return future_rows(self.axis, steps, new, self.covariates)
