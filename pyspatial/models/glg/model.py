"""The Gaussian-log-Gaussian model, bound to its data."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import name_rows
from pyspatial.components.formula import Design
from pyspatial.components.priors import Normal, Uniform
from pyspatial.core.model import BoundModel, Layout
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.core.run import Run, Sampling
from pyspatial.errors import InputError, require_choice, require_count, require_flags
from pyspatial.geometry.coordinates import distinct_sites, read_coordinates, to_sphere
from pyspatial.geometry.georeference import Georeference
from pyspatial.geometry.kernels import MaternCorrelation, Metric
from pyspatial.inference.driver import METHODS
from pyspatial.linalg.dense import cholesky
from pyspatial.models.glg.hmc import sample_posterior
from pyspatial.models.glg.kriging import Kriging, mixing_from_normals
from pyspatial.models.glg.laplace import approximate_posterior
from pyspatial.models.glg.likelihood import Draw
from pyspatial.models.glg.ml import likely_angle, maximum_likelihood
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.one_site import OneSite
from pyspatial.models.glg.posterior import complete, likelihoods
from pyspatial.models.glg.priors import CovarianceParameters, covariance_parameters
from pyspatial.models.glg.sampled import sampled_posterior

MOST_SITES = 500
MOST_SITES_ML = 2000
MOST_JOINT_SITES = 1000


class BoundGLG(BoundModel):
    name = "GLG"
    parameters: CovarianceParameters

    def __init__(self, arguments: Arguments) -> None:
        mixing, family = arguments["mixing"], arguments["family"]
        anisotropy, published_priors = arguments["anisotropy"], arguments["published_priors"]
        reference = Georeference.of(*(arguments[x] for x in ("data", "coords", "crs", "lonlat")))
        coords, lonlat = reference.coords, reference.lonlat
        self._noise_mixing = isinstance(mixing, str) and mixing == "noise"
        if not self._noise_mixing and not isinstance(mixing, bool | np.bool_):
            raise InputError(f"mixing must be True, False or 'noise', not {mixing!r}.")
        require_flags(anisotropy=anisotropy, published_priors=published_priors)
        if family != "gaussian":
            raise InputError(f"GLG has no {family!r} family. Use SkewSGLMM, or STAR with SPDE.")
        super().__init__(arguments, coords, reference)
        self.coords, self.mixing, self.lonlat = coords, bool(mixing), bool(lonlat)
        self.layout = Layout(coords=self.coords, lonlat=self.lonlat)
        self._read_sites(read_coordinates(self.data, *self.coords, lonlat), bool(anisotropy))

        if published_priors:
            self.book.given.setdefault("coefficients", Normal(0, 100))
        response, design = self.response, Design(self._right_side, self.data)
        spread = (100 * response.scale,) * 2
        coefficients = Coefficients(design, self.book, response.centre, spread)
        if response.observed.any():
            coefficients.refuse_collinear(response.observed)
        sites = self._points[self._sites_in_use()]
        parameters = covariance_parameters(
            self.book,
            1.0 if published_priors else response.scale,
            response.scale,
            np.median(self.metric.distances(sites, sites)[np.triu_indices(len(sites), 1)]),
            self.mixing,
            self.metric.anisotropic,
        )
        self._declare([coefficients], parameters, {"mixing": ("observation",)} if mixing else {})
        self._require_nugget_where_needed()

    def _read_sites(self, xy: Array, anisotropy: bool) -> None:
        self.xy = xy
        self._points, self._point = distinct_sites(xy, self.lonlat)
        self._require_at_most(MOST_SITES if self.mixing else MOST_SITES_ML)
        if (count := len(self._sites_in_use())) < 3:
            raise InputError(f"GLG needs responses at 3 or more distinct sites, not {count}.")
        smoothness = self.book.given.get("smoothness")
        rough = smoothness is not None and smoothness.support[1] <= 0.5
        self.metric = Metric(self._points, self.lonlat, rough, anisotropy)

    def _sites_in_use(self) -> Array:
        """Those with a response; in a design for simulation, all."""
        observed = self.response.observed
        return np.unique(self._point[observed] if observed.any() else self._point)

    def _require_at_most(self, limit: int) -> None:
        if (count := len(self.xy if self._noise_mixing else self._points)) > limit:
            raise InputError(
                f"GLG works with dense matrices. Its limit is {MOST_SITES} "
                f"{'rows' if self._noise_mixing else 'sites'}, or {MOST_SITES_ML:,} sites with "
                f"mixing=False and fit('ml'); the data have {count:,}. "
                "Use STAR with an SPDE term. Sites that are only to be "
                "predicted belong in predict(new), which has no limit."
            )

    def _require_nugget_where_needed(self) -> None:
        if self.parameters.fixed.get("nugget_ratio") != 0:
            return
        if self._noise_mixing:
            raise InputError("mixing='noise' scales the nugget, so nugget_ratio cannot be 0.")
        observed = self.response.observed
        count = np.bincount(self._point, observed)
        if count.max() > 1:
            rows = name_rows(self.data, observed & (count[self._point] > 1))
            raise InputError(
                f"With nugget_ratio fixed at 0 a site has one value, but {rows} repeat sites. "
                "Estimate the nugget, or average these rows."
            )

    def notes(self) -> list[str]:
        field = "Gaussian-log-Gaussian" if self.mixing and not self._noise_mixing else "Gaussian"
        shape = "anisotropic Matern" if self.metric.anisotropic else "Matern"
        notes = [f"{field} {shape} field at {len(self._points)} sites ({self.metric.description})"]
        if self._noise_mixing:
            notes.append("Gaussian-log-Gaussian noise, independent from row to row")
        if self.parameters.coupled:
            notes.append("MaternRange: range * sqrt(2 smoothness) is exponential")
        return notes

    def _observe(self, flat: bool) -> Observations:
        y = self.response.values
        return Observations(
            y, self._points, self._point, self.coefficients, self.metric, flat, self._noise_mixing
        )

    @cached_property
    def observations(self) -> Observations:
        return self._observe(flat=False)

    def without(self, row: int) -> Self:
        """The same model and priors, with the response of one row hidden."""
        other = self.replace(lonlat=self.lonlat)
        response = other.response
        response.values = np.where(np.arange(len(self.data)) == row, np.nan, response.values)
        response.observed = ~np.isnan(response.values)
        other.coefficients.refuse_collinear(response.observed)
        return other

    def held_at_one(self, site: int) -> Self:
        """The same model with lambda = 1 at one site. Only its marginal likelihood is of use."""
        other = self.replace(lonlat=self.lonlat)
        other.observations.mixed[site] = 0
        return other

    # Fitting

    def _parameters_to_fit(self) -> CovarianceParameters:
        """A uniform direction is the same on any half turn: take one whose ends are unlikely."""
        self._require_at_most(MOST_SITES)
        parameters = self.parameters
        prior = self.priors.get("anisotropy_angle")
        if not isinstance(prior, Uniform) or prior.upper - prior.lower != 180:
            return parameters
        centre = likely_angle(self.observations, parameters)
        return parameters.changed("anisotropy_angle", prior=Uniform(centre - 90, centre + 90))

    def _with_variances(self, latent: dict[str, Array]) -> dict[str, Array]:
        """Lambda is log-normal, so it is its logarithm that is read."""
        return {name: np.log(draws) for name, draws in latent.items()}

    def fit_hmc(self, run: Run, sampling: Sampling) -> Result:
        parameters, data = self._parameters_to_fit(), self.observations
        if not self.mixing and not parameters.free:
            raise InputError(
                "With every covariance parameter fixed there is nothing for HMC to sample. "
                "fit('laplace') is then exact."
            )
        result, log_mixing = sample_posterior(data, parameters, run, sampling)
        shape = sampling.chains, sampling.draws
        return complete(result, log_mixing, data, parameters, shape, run)

    def fit_laplace(self, run: Run, *, draws: int = 1000, integration: str = "auto") -> Result:
        require_count("draws", draws, 4)
        require_choice("integration", integration, METHODS)
        parameters, data = self._parameters_to_fit(), self.observations
        if self.mixing:
            result = sampled_posterior(data, parameters, run, draws)
        else:
            result = approximate_posterior(data, parameters, run, draws, integration)
            result = complete(result, None, data, parameters, (1, draws), run)
        result.attrs["integration"] = integration
        return result

    def fit_ml(self, run: Run) -> Result:
        if self.mixing:
            raise InputError("fit('ml') is for the Gaussian model. Pass mixing=False to GLG.")
        return maximum_likelihood(self._observe(flat=True), self.parameters, self.coefficients)

    # Reading a result

    def draws(self, result: Result) -> Iterator[Draw]:
        data = self._observe(flat=True) if result.method == "ml" else self.observations
        values = self.values(result)
        log_mixing = np.log(values["mixing"][:, data.first_rows]) if self.mixing else None
        theta = {name: values[name] for name in self.parameters.names}
        return zip(likelihoods(data, theta, log_mixing), values["coefficients"], strict=True)

    def _noise_sd(self, result: Result) -> Array:
        values = self.values(result)
        return (values["sigma"] * np.sqrt(values["nugget_ratio"]))[:, None]

    def replicate(self, result: Result, rng: np.random.Generator) -> Array:
        fitted, sd = self.fitted_linear(result), self._noise_sd(result)
        if self._noise_mixing:
            sd = sd / np.sqrt(result.flat("mixing"))
        return fitted + sd * rng.standard_normal(fitted.shape)

    def kriging(self, xy: Array, design: Array) -> Kriging:
        """A point as close to a row of the data as rows that share a site takes that row's site."""
        known, wanted = (to_sphere(each) if self.lonlat else each for each in (self.xy, xy))
        gap, row = KDTree(known).query(wanted)
        shares = gap <= 1e-6 * np.linalg.norm(np.ptp(known, axis=0))
        xy = np.where(shares[:, None], self._points[self._point[row]], xy)
        points, point = np.unique(xy, axis=0, return_inverse=True)
        return Kriging(self.observations, points, point.ravel(), design)

    def krige(self, result: Result, xy: Array, design: Array, noise: Noise) -> Prediction:
        kriging = self.kriging(xy, design)
        if result.method == "ml":
            return kriging.universal(next(self.draws(result))[0], noise)
        return kriging.from_draws(self.draws(result), result.samples, noise)

    def predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        xy = read_coordinates(new, *self.coords, self.lonlat)
        noise.require_few_sites(xy, MOST_JOINT_SITES)
        linear = self.krige(result, xy, self.coefficients.design.apply(new), noise)
        if kind != "response":
            return linear
        sd, shape = self._noise_sd(result), linear.draws.shape
        errors, variance = sd * noise.normal("response", *shape), sd**2
        if self._noise_mixing:  # a new reading has a new lambda
            tail = self.values(result)["tail"][:, None]
            errors = errors / np.sqrt(mixing_from_normals(tail, noise.normal("mixing", *shape)))
            variance = variance * np.exp(tail)
        return replace(linear, draws=linear.draws + errors, variance=linear.variance + variance)

    def batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        return "the field between the data's sites"

    def linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        xy = read_coordinates(new, *self.coords, self.lonlat)
        return self.krige(result, xy, self.coefficients.design.apply(new), noise).draws

    def left_out(self, result: Result) -> Array:
        """Mean, variance and log density of each row given the rest: (3, samples, rows)."""
        return np.stack([OneSite(given).left_out() for given, _ in self.draws(result)], axis=1)

    def log_likelihood(self, result: Result) -> Array:
        """Of each row given the others, which is what leave-one-out criteria need."""
        return self.left_out(result)[2]

    def field(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        xy = read_coordinates(new, *self.coords, self.lonlat)
        no_covariates = np.zeros((len(new), len(self.coefficients.names)))
        return self.krige(result, xy, no_covariates, noise).summary()

    # Simulation

    def _draw_parameters(
        self, given: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, Any]:
        sigma, drawn = self.parameters["sigma"], {}
        if not np.isfinite(sigma.quantile(0.999)):  # so vague a prior would give infinite data
            drawn["sigma"] = replace(sigma, upper=100 * self.response.scale).quantile(rng.random())
        values = super()._draw_parameters(drawn | dict(given), rng)
        if "range" not in given:
            values["range"] /= self.parameters.range_factor(values["smoothness"])
        return values

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        for name in ("range", "smoothness"):
            if values[name] <= 0:
                raise InputError(f"{name} must be positive, not {values[name]}.")
        factor = cholesky(MaternCorrelation(self.metric, self._points, self._points)(values))
        field, normals = (factor @ rng.standard_normal((len(factor), 2)))[self._point].T
        noise = values["nugget_ratio"] ** 0.5 * rng.standard_normal(len(self.data))
        if self._noise_mixing:
            mixing = mixing_from_normals(values["tail"], rng.standard_normal(len(self.data)))
            noise = noise / np.sqrt(mixing)
        else:
            mixing = mixing_from_normals(values["tail"] if self.mixing else 0.0, normals)
            field = field / np.sqrt(mixing)
        trend = self.coefficients.design.matrix @ values["coefficients"]
        y = trend + values["sigma"] * (field + noise)
        return y, {"mixing": mixing} if self.mixing else {}
