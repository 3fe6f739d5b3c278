"""Gaussian copula marginal regression: the model as users state it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.assessment.copula import CopulaFit
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import as_frame
from pyspatial.components.correlations import (
    ARMA,
    Clustered,
    Correlation,
    Crossed,
    Independent,
    Spatial,
)
from pyspatial.components.expressions import columns_used
from pyspatial.components.formula import Design, split_formula
from pyspatial.components.parameters import Parameters
from pyspatial.components.priors import Prior
from pyspatial.core.fitted import Fit
from pyspatial.core.importance import resample
from pyspatial.core.model import Layout, Model, Run
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Problem, Result
from pyspatial.core.summaries import summarise_weighted
from pyspatial.errors import InputError, listing, require_count, require_flags
from pyspatial.geometry.georeference import Georeference
from pyspatial.geometry.time_axis import future_rows
from pyspatial.inference.stan.interface import Sampling
from pyspatial.models.copula import laplace, layouts
from pyspatial.models.copula.censoring import censoring_limits, read_censored
from pyspatial.models.copula.dependence import Dependence, Uncorrelated
from pyspatial.models.copula.groups import Groups
from pyspatial.models.copula.hmc import sample_posterior
from pyspatial.models.copula.likelihood import Likelihood, Rows
from pyspatial.models.copula.margins import Margin
from pyspatial.models.copula.ml import maximum_likelihood
from pyspatial.models.copula.placement import needs_places, read_places
from pyspatial.models.copula.posterior import Posterior
from pyspatial.models.copula.prediction import Predictor
from pyspatial.models.copula.sites import Sites
from pyspatial.models.copula.space import Space
from pyspatial.models.copula.visits import Arma, Clusters, Unstructured
from pyspatial.progress import progress_bar


class CopulaRegression(Model):
    """A regression for each response's own distribution, joined by a Gaussian copula.

    Y = F^-1(Phi(Z)), where F is the `family` and Z is standard normal with the `correlation`.
    Coefficients mean what they do in a model of independent rows.

    correlation: `Independent()`, `Clustered`, `ARMA`, `Spatial` or `Crossed`.
    dispersion: a formula such as "~ z" for the log of the family's own parameter.
    event: a column that is 1 where the response is exact and 0 where it is right-censored.
    lonlat: the same as that of `Spatial`.
    crs: that of the coordinates, such as "EPSG:32639". By default, that of a GeoDataFrame.
    """

    _fit_class = CopulaFit

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        correlation: Correlation | None = None,
        family: str = "gaussian",
        link: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        dispersion: str | None = None,
        event: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "raise",
        crs: Any = None,
    ) -> None:
        self.correlation, self.event = _checked(correlation, lonlat), event
        reference = None
        if isinstance(spec := self.correlation, Spatial):
            reference = Georeference.of(data, (spec.x, spec.y), crs, spec.lonlat)
            self.correlation = replace(spec, lonlat=reference.lonlat)
        elif crs is not None:
            raise InputError("crs= describes the coordinates of a Spatial correlation.")
        terms = None if dispersion is None else split_formula(dispersion, response=False)[1]
        spread_by = [] if terms is None else columns_used(terms, as_frame(data).columns)
        super().__init__(
            formula,
            data,
            columns=[*self.correlation.reads, *spread_by],
            family=family,
            link=link,
            exposure=exposure,
            trials=trials,
            priors=priors,
            missing=missing,
            georeference=reference,
        )
        response, name = self._response, self._family.parameter
        self._censored = read_censored(self.data, event, response)
        self._columns += [event] if event is not None and event not in self._columns else []
        sets = [
            Coefficients.for_response(Design(self._right_side, self.data), self._book, response)
        ]
        default, own = self._family.default_prior(response.scale), []
        if terms is not None:
            sets.append(self._dispersion_coefficients(Design(terms, self.data), default))
        elif name is not None:
            own.append(self._book.parameter(name, default))
        self._dependence = self._bind()
        if self._dropped and self._dependence.uses_row_order:
            raise InputError(
                "Dropping incomplete rows would close up the gaps that they leave. Give the "
                "correlation a time= column."
            )
        self._space = Space(sets, own, self._dependence.members, self._dependence.regions)
        if isinstance(spec := self.correlation, Spatial):
            self._layout = Layout(coords=(spec.x, spec.y), lonlat=bool(spec.lonlat))
        elif self._dependence.axis is not None:
            self._layout = Layout(time=self._dependence.axis.name, axis=self._dependence.axis)
        self._margin = Margin(self._family)
        self._declare(sets, Parameters([*own, *self._dependence.members]))
        self._last: tuple[Result, dict[bool, Posterior]] | None = None

    def _dispersion_coefficients(self, design: Design, default: Prior) -> Coefficients:
        if self._family.parameter is None:
            raise InputError(
                f"The {self._family.name} family has no dispersion to model. Remove dispersion=, "
                "or for counts use family='negative_binomial'."
            )
        if not design.names:
            raise InputError("The dispersion formula has no terms. Use '~ 1' or leave it out.")
        centre = math.log(default.quantile(0.5))
        coefficients = Coefficients(design, self._book, centre, (2.5, 1.0), prefix="dispersion:")
        if self._response.observed.any():
            coefficients.refuse_collinear(self._response.observed)
        return coefficients

    def _bind(self) -> Dependence:
        spec, data, seen, book = self.correlation, self.data, self._response.observed, self._book
        if isinstance(spec, Clustered):
            kind = Unstructured if spec.structure == "unstructured" else Clusters
            return kind(spec, data, seen, book)
        if isinstance(spec, ARMA):
            return Arma(spec, data, book)
        if isinstance(spec, Crossed):
            return Groups(spec, data, seen, book)
        return Sites(spec, data, book) if isinstance(spec, Spatial) else Uncorrelated(data)

    def _notes(self) -> list[str]:
        notes = [f"correlation: {self._dependence.describe()}"]
        if self.event is not None:
            notes.append(f"{self._censored.sum()} responses are right-censored")
        regions = [x for x in self._dependence.regions if len(x.members) > 1]
        return notes + [
            f"the priors of {listing(x.names)} are cut to values that {x.requirement}"
            for x in regions
        ]

    def _rows(self, new: pd.DataFrame | None = None) -> Rows:
        """Of the data, or of new rows."""
        response, sets = self._response, self._coefficient_sets
        designs = [x.design.matrix if new is None else x.design.apply(new) for x in sets]
        design, dispersion = [*designs, designs[0][:, :0]][:2]
        if new is None:
            own = response.offset, response.trials, response.values, self._censored
        else:
            unknown = np.full(len(new), np.nan), np.zeros(len(new), bool)
            own = response.offset_of(new), response.trials_of(new), *unknown
        return Rows(design, dispersion, *own)

    @property
    def _known(self) -> Array:
        return self._dependence.keys[self._response.observed]

    @cached_property
    def _likelihood(self) -> Likelihood:
        rows, layout = self._rows()[self._response.observed], self._dependence.layout(self._known)
        return Likelihood(self._space, self._margin, rows, layout)

    # Fitting

    def _named(self, theta: Array) -> dict[str, Array]:
        space = self._space
        scalars = {x: theta[..., space.names.index(x)] for x in self._parameters.free_names}
        return {"coefficients": theta[..., : space.n_coefficients]} | scalars

    def _require_unknowns(self) -> None:
        if not self._space.size:
            raise InputError('Every parameter is fixed. Use fit("ml") to evaluate and predict.')

    def _fit_ml(self, run: Run, *, mc_error: float = 0.01) -> Result:
        if not isinstance(mc_error, Real) or not mc_error > 0:
            raise InputError(f"mc_error must be a positive number, not {mc_error!r}.")
        by_block = self._dependence.has_clusters
        return maximum_likelihood(self._likelihood, by_block, mc_error, run.rng)

    def _fit_laplace(self, run: Run, *, draws: int = 2000) -> Result:
        require_count("draws", draws, 4)
        self._require_unknowns()
        space, wanted = self._space, max(0.75 * draws, 200)
        rounds = laplace.MOST_ROUNDS
        with progress_bar("Weighing draws", rounds, run.progress) as advance:
            cloud = laplace.importance_sample(self._likelihood, wanted, rounds, run.rng, advance)
        theta = space.theta(cloud.u)
        summaries = np.column_stack([summarise_weighted(x, cloud.weights) for x in theta.T])
        return Result(
            self._named(theta[None, resample(cloud.weights, draws, run.rng)]),
            self._named(summaries),
            criteria={"log_marginal_likelihood": cloud.log_evidence + space.log_prior_constant},
            diagnostics={
                "importance_ess": cloud.effective,
                "pareto_k": cloud.pareto_k,
                "sd_error": cloud.sd_error,
                "kurtosis": cloud.kurtosis,
            },
            problems=cloud.problems(wanted),
        )

    def _fit_hmc(self, run: Run, sampling: Sampling) -> Result:
        self._require_unknowns()
        problem = self._likelihood, self._dependence, self._known
        return sample_posterior(*problem, sampling, run.rng, run.progress, self._named)

    def _data_problems(self) -> list[Problem]:
        if self._censored[self._response.observed].all():
            what = "Every response is censored, so the data cannot place the estimates."
            return [Problem(what, f"Check that {self.event!r} is 1 for exact responses.")]
        return super()._data_problems()

    # Reading a result

    def _theta(self, values: Mapping[str, Any]) -> Array:
        scalars = [np.asarray(values[name])[..., None] for name in self._parameters.names]
        return np.concatenate([values["coefficients"], *scalars], axis=-1)

    def _posterior(self, result: Result, plug_in: bool = False) -> Posterior:
        """The latest is kept, since its parts are costly. "ml" has draws for prediction."""
        if self._last is None or self._last[0] is not result:
            self._last = result, {}
        held = self._last[1]
        if plug_in not in held:
            drawn = result.method == "ml" and not plug_in
            theta = result.flat("_theta") if drawn else self._theta(self._values(result))
            held[plug_in] = Posterior(self._likelihood, theta, int(result.attrs["seed"]))
        return held[plug_in]

    def _log_likelihood(self, result: Result) -> Array:
        return self._posterior(result).log_likelihoods[0]

    def _linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        return self._rows(new).predictors(self._space, self._posterior(result).theta)[0]

    def _predict(
        self,
        result: Result,
        new: pd.DataFrame,
        kind: str,
        noise: Noise,
        *,
        conditional: bool = True,
        plug_in: bool = False,
    ) -> Prediction:
        require_flags(conditional=conditional, plug_in=plug_in)
        if plug_in and result.method != "ml":
            raise InputError('plug_in= belongs to fits made with method="ml".')
        keys, given = np.zeros((len(new), 0)), np.zeros(len(new), bool)
        if needs_places(kind, noise.joint, conditional):
            keys, given = read_places(self, new)
            given = given & conditional
        predictor = Predictor(self._posterior(result, plug_in), self._dependence, self._known)
        return predictor(self._rows(new), keys, given, kind, noise)

    def _batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        correlated = kind == "response" and self._dependence.members
        return "the normal scores of correlated rows" if correlated else None

    def _replicate(self, result: Result, rng: np.random.Generator) -> Array:
        noise = Noise(int(rng.integers(2**63)), joint=True)
        draws = self._predict(result, self.data, "response", noise).draws
        if self.event is None:
            return draws
        limits = censoring_limits(self._response.values, self._censored, rng, len(draws))
        return np.where(self._response.observed, np.minimum(draws, limits), draws)

    def _future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        if self._dependence.axis is not None:
            return future_rows(self._dependence.axis, steps, new, self._covariates)
        if not isinstance(self.correlation, ARMA):
            return super()._future(steps, new)
        if absent := [x for x in self._covariates if new is None or x not in new.columns]:
            raise InputError(f"A forecast needs the future values of {listing(absent)}. Pass new=.")
        rows = pd.DataFrame(index=range(steps)) if new is None else new[self._covariates]
        if len(rows) != steps:
            raise InputError(f"new has {len(rows)} rows for {steps} steps. Give one for each step.")
        return rows.set_axis(pd.RangeIndex(len(self.data), len(self.data) + steps))

    def _plots(self, fit: Fit) -> dict[str, Callable]:
        from pyspatial.plots.copula import figures

        return figures(fit)

    # Simulation

    def _draw_parameters(
        self, given: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, Any]:
        return super()._draw_parameters(
            {**given, **self._space.draw_regions(rng, dict(given))}, rng
        )

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        theta, rows = self._theta(values), self._rows()
        try:
            scores = self._whole_layout.draw(theta[self._space.correlation], rng)
        except np.linalg.LinAlgError:
            names = listing(member.name for member in self._dependence.members)
            raise InputError(f"These values of {names} give no valid correlation.") from None
        return self._margin.response(scores, *rows.predictors(self._space, theta), rows.trials), {}

    @cached_property
    def _whole_layout(self) -> layouts.Layout:
        return self._dependence.layout(self._dependence.keys)

    def simulate(
        self,
        parameters: Mapping[str, float] | None = None,
        seed: int | None = None,
        *,
        latent: bool = False,
    ) -> Any:
        """As for every model. With `event=`, responses are censored as those of the data were."""
        frame = super().simulate(parameters, seed)
        if self.event is not None:
            outcome, rng = self._response.outcome, np.random.default_rng(seed).spawn(1)[0]
            exact = outcome.read(frame)
            limits = censoring_limits(self._response.values, self._censored, rng, 1)[0]
            frame = outcome.write(frame, np.minimum(exact, limits), self._covariates)
            frame[self.event] = (exact <= limits).astype(int)
        return (frame, {}) if latent else frame


def _checked(correlation: Any, lonlat: bool | None) -> Correlation:
    correlation = Independent() if correlation is None else correlation
    if not isinstance(correlation, Independent | Clustered | ARMA | Spatial | Crossed):
        raise InputError(
            f"correlation= takes Independent(), Clustered(...), ARMA(...), Spatial(...) or "
            f"Crossed(...), not {correlation!r}."
        )
    if lonlat is None:
        return correlation
    if not isinstance(correlation, Spatial) or correlation.lonlat not in (None, lonlat):
        raise InputError("lonlat= belongs to a Spatial correlation. Give it once, there or here.")
    return replace(correlation, lonlat=lonlat)
