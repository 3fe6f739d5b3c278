"""The DLM class."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from pyspatial.assessment.dlm import DLMFit
from pyspatial.components.priors import CentredNormal, Prior
from pyspatial.components.terms.base import BoundTerm, Context
from pyspatial.components.terms.states import Dynamic, Harmonic, Seasonal, StateTerm, Trend
from pyspatial.core.fitted import Fit
from pyspatial.core.limits import require_memory
from pyspatial.core.model import Layout, Run
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.errors import InputError
from pyspatial.geometry.time_axis import TimeAxis, future_rows
from pyspatial.inference.stan.interface import Sampling
from pyspatial.models.latent.dlm import hmc
from pyspatial.models.latent.dlm.joined import Joined
from pyspatial.models.latent.model import LatentGaussianModel, checked_terms, columns_of


class DLM(LatentGaussianModel):
    """A regression whose linear predictor adds states that move over `time` to the fixed effects.

    The terms are Trend, Seasonal, Harmonic, Dynamic, AR and StateBlock. Times are equally spaced,
    but may have gaps and repeats.

    time_format: how the times are written, where that is not clear: "%d/%m/%Y", "%Y%m", "excel".
    time_step: the step, such as "month", "2 weeks", "Sun-Thu" or 5. Times are put into such steps.
    """

    _fit_class = DLMFit

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        time: str,
        terms: Sequence[StateTerm] = (Trend(),),
        family: str = "gaussian",
        link: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "raise",
        time_format: str | None = None,
        time_step: float | str | None = None,
    ) -> None:
        examples = "Trend, Seasonal, Harmonic, Dynamic, AR or StateBlock"
        terms = self._arguments["terms"] = checked_terms(terms, StateTerm, "DLM", examples)
        trends = [term for term in terms if isinstance(term, Trend)]
        if not terms or len(trends) > 1 or not isinstance(time, str):
            raise InputError(
                "A DLM needs the name of a time column, and terms with at most one Trend."
            )
        super().__init__(
            formula,
            data,
            columns=[time, *columns_of(terms)],
            family=family,
            link=link,
            exposure=exposure,
            trials=trials,
            priors=priors,
            missing=missing,
        )
        periods = [term.period for term in terms if isinstance(term, Seasonal | Harmonic)]
        self._axis = axis = TimeAxis(self.data[time], time, time_format, time_step, periods)
        self._layout = Layout(time=time, axis=axis)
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

    def _notes(self) -> list[str]:
        return [str(self._axis), *super()._notes()]

    @cached_property
    def _joined(self) -> Joined:
        states: Any = self._terms
        return Joined(states, self._latent, self.data[self._response.observed])

    def _fit_hmc(self, run: Run, sampling: Sampling, *, guide: bool = True) -> Result:
        if self._family.name == "gaussian" and hmc.suits_the_filter(self._joined):
            return hmc.sample_filtered(self._system, self._joined, run, sampling, guide)
        return super()._fit_hmc(run, sampling, guide=guide)

    def _fit_ml(self, run: Run, *, start: Mapping[str, float] | None = None) -> Result:
        from pyspatial.models.latent.dlm.ml import fit_ml

        if self._family.name != "gaussian":
            raise InputError('fit("ml") needs the Gaussian family. Use "laplace" or "hmc".')
        return fit_ml(self._joined, self._coefficients, start or {}, run.progress)

    def _filter(self, result: Result) -> Any:
        """The Kalman filter at the estimates of an "ml" fit."""
        from pyspatial.models.latent.dlm.diffuse import Diffuse

        return Diffuse(self._joined, {x: v[0] for x, v in self._values(result).items()})

    def _predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        if result.method != "ml":
            return super()._predict(result, new, kind, noise)
        if noise.joint:
            raise InputError('An "ml" fit has no draws. Fit by "laplace" or "hmc" to get them.')
        joined, covariates = self._joined, self._coefficients.design.apply(new)
        times, rows = joined.locate(new), joined.observation(new)
        require_memory(
            times.max() * rows.shape[1] ** 2,
            f"The covariances of {rows.shape[1]} states at {times.max() + 1:,} times",
            'Forecast fewer steps, or fit by "laplace".',
        )
        mean, variance = self._filter(result).predict(times, rows, covariates, self._coefficients)
        variance = variance + (kind == "response") * self._aux(result)[0] ** 2
        return Prediction(mean[None], mean[None], variance[None], normal=True)

    def _future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        return future_rows(self._axis, steps, new, self._covariates)

    def _plots(self, fit: Fit) -> dict[str, Callable]:
        from pyspatial.plots.dlm import plot_components, plot_forecast

        return {"components": plot_components, "forecast": plot_forecast}
