"""The SkewSGLMM model class."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.assessment.skew import SkewFit
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.formula import Design
from pyspatial.components.priors import Prior
from pyspatial.core.model import Layout, Model, Run
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Problem, Result
from pyspatial.errors import InputError, require_choice, require_count, require_flags, require_share
from pyspatial.geometry.coordinates import distinct_sites, read_coordinates
from pyspatial.geometry.georeference import Georeference
from pyspatial.inference.driver import METHODS
from pyspatial.inference.stan.interface import Sampling
from pyspatial.models.skew.chains import ALGORITHMS
from pyspatial.models.skew.density import Rows
from pyspatial.models.skew.field import extend_field, simulate_field
from pyspatial.models.skew.hmc import sample_posterior
from pyspatial.models.skew.laplace import Posterior
from pyspatial.models.skew.ml import maximum_likelihood
from pyspatial.models.skew.normaliser import normaliser
from pyspatial.models.skew.parameters import require_possible, scalar_parameters
from pyspatial.models.skew.sites import Sites
from pyspatial.models.skew.target import Target
from pyspatial.plots.skew import figures

MOST_SITES = 500
MOST_JOINT_SITES = 2000
_FAMILIES = ("gaussian", "poisson", "binomial", "negative_binomial", "gamma")
_WORST_LOG_Z_ERROR = 0.3


class SkewSGLMM(Model):
    """A generalised linear model with a closed-skew-normal spatial field.

    linear predictor = fixed effects + field_sd e(s). The density of e is that of a Gaussian field
    with correlation exp(-distance / range), times a factor
    Phi((skewness e - threshold) / sqrt(1 - skewness^2)) for each site, normalised.

    coords: the two coordinate columns; longitude first with `lonlat=True`. By default, the
        point geometry of a GeoDataFrame.
    crs: that of the coordinates, such as "EPSG:32639". By default, that of a GeoDataFrame.
    skew: False gives the Gaussian field.
    family: "gaussian", "poisson", "binomial", "negative_binomial" or "gamma".
    priors: by name: coefficients, `field_sd`, `range`, `skewness`, `threshold` (0 unless given a
        prior), and the family's own parameter.

    Rows whose response is missing belong to the field. The limit is 500 sites.
    """

    _fit_class = SkewFit

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        coords: Sequence[str] | None = None,
        skew: bool = True,
        family: str = "gaussian",
        link: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "raise",
        crs: Any = None,
    ) -> None:
        reference = Georeference.of(data, coords, crs, lonlat)
        coords, lonlat = reference.coords, reference.lonlat
        require_flags(skew=skew)
        require_choice("family for SkewSGLMM", family, _FAMILIES)
        super().__init__(
            formula,
            data,
            columns=coords,
            family=family,
            link=link,
            exposure=exposure,
            trials=trials,
            priors=priors,
            missing=missing,
            georeference=reference,
        )
        self.coords, self.skew, self.lonlat = coords, bool(skew), bool(lonlat)
        self._layout = Layout(coords=self.coords, lonlat=self.lonlat)
        self._read_sites(read_coordinates(self.data, *self.coords, lonlat))
        design = Design(self._right_side, self.data)
        coefficients = Coefficients.for_response(design, self._book, self._response)
        parameters = scalar_parameters(self._book, self._response, self._sites, self.skew)
        self._declare([coefficients], parameters, {"field": ("observation",)})

    def _read_sites(self, xy: Array) -> None:
        points, self._site = distinct_sites(xy, self.lonlat)
        if len(points) > MOST_SITES:
            raise InputError(
                f"SkewSGLMM works with dense matrices. Its limit is {MOST_SITES} sites, and the "
                f"data have {len(points):,}. Use STAR with an SPDE term. Sites that are only to "
                "be predicted belong in predict(new), which has no limit."
            )
        if len(points) < 2:
            raise InputError("SkewSGLMM needs 2 or more distinct sites. Check the coordinates.")
        self._sites = Sites(points, self.lonlat)
        self._first_rows = np.unique(self._site, return_index=True)[1]

    def _notes(self) -> list[str]:
        kind = "closed-skew-normal" if self.skew else "Gaussian"
        units = "great-circle km" if self.lonlat else "planar"
        limits = ", ".join(
            f"{member.name} from {member.lower:.3g} to {member.upper:.3g}"
            for member in self._parameters.free
            if member.upper < np.inf
        )
        notes = [f"{kind} exponential field at {self._sites.size} sites ({units})"]
        return notes + ([f"priors are cut to: {limits}"] if limits else [])

    # Fitting

    def _target(self, progress: bool, coefficients: Array | None = None) -> Target:
        """With `coefficients`, they are taken as known."""
        response, prior, seen = self._response, self._coefficients, self._response.observed
        matrix = prior.design.matrix[seen]
        rows = Rows(
            self._family,
            response.values[seen],
            response.trials[seen],
            response.offset[seen] + matrix @ prior.mean,
            matrix @ prior.root,
            self._site[seen],
        )
        if coefficients is not None:
            rows = rows.given(prior.whiten(coefficients))
        bounds = {member.name: member.bounds for member in self._parameters}
        box = bounds["range"], bounds.get("skewness", (0, 0)), bounds.get("threshold", (0, 0))
        return Target(self._sites, rows, self._parameters, normaliser(self._sites, box, progress))

    def _verify_normaliser(self, result: Result, target: Target, run: Run) -> Result:
        if self.skew:
            draws = self._values(result)
            typical = np.argsort(np.abs(draws["skewness"]))[len(draws["skewness"]) * 3 // 4]
            error = target.log_z.error({x: draws[x][typical] for x in draws}, run.rng)
            result.diagnostics["log_z_error"] = error
            if abs(error) > _WORST_LOG_Z_ERROR:
                what = f"The field's log normalising constant is off by {abs(error):.2f}."
                remedy = "Narrow the priors of range, skewness and threshold."
                result.problems.append(Problem(what, remedy))
        return result

    def _add_latent(self, result: Result, field: Array, z: Array) -> None:
        latent = {"field": field[..., self._site]}
        result.draws = {"coefficients": self._coefficients.values(z)} | result.draws | latent

    def _fit_hmc(self, run: Run, sampling: Sampling) -> Result:
        target = self._target(run.progress)
        result, field, z = sample_posterior(target, run, sampling)
        self._add_latent(result, field, z)
        return self._verify_normaliser(result, target, run)

    def _fit_laplace(
        self,
        run: Run,
        *,
        draws: int = 4000,
        strategy: str = "corrected",
        integration: str = "auto",
    ) -> Result:
        require_count("draws", draws, 4)
        require_choice("strategy", strategy, ("corrected", "gaussian"))
        require_choice("integration", integration, METHODS)
        target = self._target(run.progress)
        posterior = Posterior(target, integration, run.progress)
        values, nodes = posterior.draw(run.rng, draws)
        result = Result(
            {name: x[None] for name, x in values.items()},
            posterior.marginals(),
            criteria={"log_marginal_likelihood": posterior.log_marginal_likelihood},
            diagnostics=posterior.diagnostics(),
            problems=posterior.problems(),
            attrs={"strategy": strategy, "integration": integration},
        )
        field, z = posterior.latent(nodes, run.rng, skewed=strategy == "corrected")
        self._add_latent(result, field[None], z[None])
        return self._verify_normaliser(result, target, run)

    def _fit_ml(
        self,
        run: Run,
        *,
        algorithm: str = "hmc-em",
        tolerance: float = 0.03,
        max_iterations: int = 30,
    ) -> Result:
        require_choice("algorithm", algorithm, ALGORITHMS)
        require_count("max_iterations", max_iterations)
        require_share("tolerance", tolerance)
        if causes := self._data_problems():
            what = causes[0].what.split(", so")[0].rstrip(".")
            raise InputError(f'{what}. The likelihood has no maximum: use method="laplace".')
        target = self._target(run.progress)
        result, field = maximum_likelihood(
            target, self._coefficients, run, algorithm, tolerance, max_iterations
        )
        result.draws = {"field": field[None, :, self._site]}
        return self._verify_normaliser(result, target, run)

    # Reading a result

    def _field(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        xy, values = read_coordinates(new, *self.coords, self.lonlat), self._values(result)
        noise.require_few_sites(xy, MOST_JOINT_SITES)
        sd = values["field_sd"][:, None]
        known = values["field"][:, self._first_rows] / sd
        return sd * extend_field(self._sites, known, values, xy, noise)

    def _batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        return "the field between the data's sites"

    def _linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        fixed = self._values(result)["coefficients"] @ self._coefficients.design.apply(new).T
        return self._response.offset_of(new) + fixed + self._field(result, new, noise)

    def _fitted(self, result: Result) -> Array:
        values = self._values(result)
        fixed = values["coefficients"] @ self._coefficients.design.matrix.T
        return self._response.offset + fixed + values["field"]

    def _plots(self, fit: Any) -> dict[str, Callable]:
        return figures(fit)

    # Simulation

    def _check_parameters(self, given: Mapping[str, float]) -> None:
        """The limits of the table of Z do not bind a simulation."""
        unlimited = ("range", "skewness", "threshold") if self.skew else ("range",)
        super()._check_parameters({x: given[x] for x in given if x not in unlimited})
        require_possible(given, self._family.parameter)

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        family, response = self._family, self._response
        shape = values["range"], values.get("skewness", 0.0), values.get("threshold", 0.0)
        field = values["field_sd"] * simulate_field(self._sites, *shape, rng)[0, self._site]
        eta = response.offset + self._coefficients.design.matrix @ values["coefficients"] + field
        aux = values.get(family.parameter or "", 1.0)
        return family.sample(rng, eta, aux, response.trials), {"field": field}
