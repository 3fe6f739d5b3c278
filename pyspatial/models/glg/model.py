"""The GLG model class."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyspatial.arrays import Array
from pyspatial.assessment.glg import GLGFit
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import name_rows
from pyspatial.components.formula import Design
from pyspatial.components.priors import Normal, Prior, Uniform
from pyspatial.core.fitted import Fit
from pyspatial.core.model import Layout, Model, Run
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.errors import InputError, require_count, require_flags
from pyspatial.geometry.coordinates import distinct_sites, read_coordinates, to_sphere
from pyspatial.geometry.georeference import Georeference
from pyspatial.inference.stan.interface import Sampling
from pyspatial.linalg.dense import cholesky
from pyspatial.models.glg.correlation import Correlation, Space
from pyspatial.models.glg.hmc import sample_posterior
from pyspatial.models.glg.kriging import Kriging, mixing_from_normals
from pyspatial.models.glg.laplace import approximate_posterior
from pyspatial.models.glg.likelihood import Draw, Likelihood
from pyspatial.models.glg.ml import likely_angle, maximum_likelihood
from pyspatial.models.glg.observations import Observations
from pyspatial.models.glg.one_site import OneSite
from pyspatial.models.glg.posterior import complete, likelihoods
from pyspatial.models.glg.priors import CovarianceParameters, covariance_parameters
from pyspatial.plots.glg import figures

MOST_SITES = 500
MOST_SITES_ML = 2000
MOST_JOINT_SITES = 1000


class GLG(Model):
    """A Gaussian field whose variance is itself a log-Gaussian field (Palacios and Steel 2006).

    response = fixed effects + sigma eps(s) / sqrt(lambda(s)) + noise. A small lambda marks an
    outlier: a place where the field is more variable than elsewhere.

    coords: the two coordinate columns; longitude first with `lonlat=True`. By default, the
        point geometry of a GeoDataFrame.
    crs: that of the coordinates, such as "EPSG:32639". By default, that of a GeoDataFrame.
    mixing: False sets lambda to 1. That is Bayesian kriging, and has `fit("ml")` too.
        "noise" gives each row an independent lambda, which scales its noise and not the field.
        An outlier is then a bad reading, with little pull on predictions.
    anisotropy: adds `anisotropy_ratio` and `anisotropy_angle`.
    priors: by name: coefficients, `sigma`, `nugget_ratio`, `tail`, `range`, `smoothness`.
    published_priors: take the defaults in the data's own units, as published.

    The limit is 500 sites, or 2,000 for `fit("ml")`.
    """

    _fit_class = GLGFit
    _parameters: CovarianceParameters

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        coords: Sequence[str] | None = None,
        mixing: bool | str = True,
        anisotropy: bool = False,
        lonlat: bool | None = None,
        priors: Mapping[str, Prior] | None = None,
        published_priors: bool = False,
        missing: str = "raise",
        family: str = "gaussian",
        crs: Any = None,
    ) -> None:
        reference = Georeference.of(data, coords, crs, lonlat)
        coords, lonlat = reference.coords, reference.lonlat
        self._noise_mixing = isinstance(mixing, str) and mixing == "noise"
        if not self._noise_mixing and not isinstance(mixing, bool | np.bool_):
            raise InputError(f"mixing must be True, False or 'noise', not {mixing!r}.")
        require_flags(anisotropy=anisotropy, published_priors=published_priors)
        if family != "gaussian":
            raise InputError(f"GLG has no {family!r} family. Use SkewSGLMM, or STAR with SPDE.")
        super().__init__(
            formula, data, columns=coords, priors=priors, missing=missing, georeference=reference
        )
        self.coords, self.mixing, self.lonlat = coords, bool(mixing), bool(lonlat)
        self._layout = Layout(coords=self.coords, lonlat=self.lonlat)
        self._read_sites(read_coordinates(self.data, *self.coords, lonlat), bool(anisotropy))

        if published_priors:
            self._book.given.setdefault("coefficients", Normal(0, 100))
        response, design = self._response, Design(self._right_side, self.data)
        spread = (100 * response.scale,) * 2
        coefficients = Coefficients(design, self._book, response.centre, spread)
        if response.observed.any():
            coefficients.refuse_collinear(response.observed)
        sites = self._points[self._sites_in_use()]
        parameters = covariance_parameters(
            self._book,
            1.0 if published_priors else response.scale,
            response.scale,
            np.median(self._space.distances(sites, sites)[np.triu_indices(len(sites), 1)]),
            self.mixing,
            self._space.anisotropic,
        )
        self._declare([coefficients], parameters, {"mixing": ("observation",)} if mixing else {})
        self._require_nugget_where_needed()

    def _read_sites(self, xy: Array, anisotropy: bool) -> None:
        self._xy = xy
        self._points, self._point = distinct_sites(xy, self.lonlat)
        self._require_at_most(MOST_SITES if self.mixing else MOST_SITES_ML)
        if (count := len(self._sites_in_use())) < 3:
            raise InputError(f"GLG needs responses at 3 or more distinct sites, not {count}.")
        smoothness = self._book.given.get("smoothness")
        rough = smoothness is not None and smoothness.support[1] <= 0.5
        self._space = Space(self._points, self.lonlat, anisotropy, rough)

    def _sites_in_use(self) -> Array:
        """Those with a response; in a design for simulation, all."""
        observed = self._response.observed
        return np.unique(self._point[observed] if observed.any() else self._point)

    def _require_at_most(self, limit: int) -> None:
        if (count := len(self._xy if self._noise_mixing else self._points)) > limit:
            raise InputError(
                f"GLG works with dense matrices. Its limit is {MOST_SITES} "
                f"{'rows' if self._noise_mixing else 'sites'}, or {MOST_SITES_ML:,} sites with "
                f"mixing=False and fit('ml'); the data have {count:,}. "
                "Use STAR with an SPDE term. Sites that are only to be "
                "predicted belong in predict(new), which has no limit."
            )

    def _require_nugget_where_needed(self) -> None:
        if self._parameters.fixed.get("nugget_ratio") != 0:
            return
        if self._noise_mixing:
            raise InputError("mixing='noise' scales the nugget, so nugget_ratio cannot be 0.")
        observed = self._response.observed
        count = np.bincount(self._point, observed)
        if count.max() > 1:
            rows = name_rows(self.data, observed & (count[self._point] > 1))
            raise InputError(
                f"With nugget_ratio fixed at 0 a site has one value, but {rows} repeat sites. "
                "Estimate the nugget, or average these rows."
            )

    def _notes(self) -> list[str]:
        field = "Gaussian-log-Gaussian" if self.mixing and not self._noise_mixing else "Gaussian"
        shape = "anisotropic Matern" if self._space.anisotropic else "Matern"
        notes = [f"{field} {shape} field at {len(self._points)} sites ({self._space.description})"]
        if self._noise_mixing:
            notes.append("Gaussian-log-Gaussian noise, independent from row to row")
        if self._parameters.coupled:
            notes.append("MaternRange: range * sqrt(2 smoothness) is exponential")
        return notes

    def _observe(self, flat: bool) -> Observations:
        y = self._response.values
        return Observations(
            y, self._points, self._point, self._coefficients, self._space, flat, self._noise_mixing
        )

    @cached_property
    def _observations(self) -> Observations:
        return self._observe(flat=False)

    def _without(self, row: int) -> Self:
        """The same model and priors, with the response of one row hidden."""
        other = self.replace(lonlat=self.lonlat)
        other._response.values = np.where(
            np.arange(len(self.data)) == row, np.nan, other._response.values
        )
        other._response.observed = ~np.isnan(other._response.values)
        other._coefficients.refuse_collinear(other._response.observed)
        return other

    def _held_at_one(self, site: int) -> Self:
        """The same model with lambda = 1 at one site. Only its marginal likelihood is of use."""
        other = self.replace(lonlat=self.lonlat)
        other._observations.mixed[site] = 0
        return other

    # Fitting

    def _parameters_to_fit(self) -> CovarianceParameters:
        """A uniform direction is the same on any half turn: take one whose ends are unlikely."""
        self._require_at_most(MOST_SITES)
        parameters = self._parameters
        prior = self.priors.get("anisotropy_angle")
        if not isinstance(prior, Uniform) or prior.upper - prior.lower != 180:
            return parameters
        centre = likely_angle(self._observations, parameters)
        return parameters.changed("anisotropy_angle", prior=Uniform(centre - 90, centre + 90))

    def _with_variances(self, latent: dict[str, Array]) -> dict[str, Array]:
        """Lambda is log-normal, so it is its logarithm that is read."""
        return {name: np.log(draws) for name, draws in latent.items()}

    def _fit_hmc(self, run: Run, sampling: Sampling) -> Result:
        parameters, data = self._parameters_to_fit(), self._observations
        if not self.mixing and not parameters.free:
            raise InputError(
                "With every covariance parameter fixed there is nothing for HMC to sample. "
                "fit('laplace') is then exact."
            )
        result, log_mixing = sample_posterior(data, parameters, run, sampling)
        shape = sampling.chains, sampling.draws
        return complete(result, log_mixing, data, parameters, shape, run)

    def _fit_laplace(self, run: Run, *, draws: int = 1000, integration: str = "auto") -> Result:
        require_count("draws", draws, 4)
        parameters, data = self._parameters_to_fit(), self._observations
        result, log_mixing = approximate_posterior(data, parameters, run, draws, integration)
        return complete(result, log_mixing, data, parameters, (1, draws), run)

    def _fit_ml(self, run: Run) -> Result:
        if self.mixing:
            raise InputError("fit('ml') is for the Gaussian model. Pass mixing=False to GLG.")
        return maximum_likelihood(self._observe(flat=True), self._parameters, self._coefficients)

    # Reading a result

    def _draws(self, result: Result) -> Iterator[Draw]:
        data = self._observe(flat=True) if result.method == "ml" else self._observations
        values = self._values(result)
        log_mixing = np.log(values["mixing"][:, data.first_rows]) if self.mixing else None
        theta = {name: values[name] for name in self._parameters.names}
        return zip(likelihoods(data, theta, log_mixing), values["coefficients"], strict=True)

    def _aux(self, result: Result) -> Array:
        values = self._values(result)
        return (values["sigma"] * np.sqrt(values["nugget_ratio"]))[:, None]

    def _replicate(self, result: Result, rng: np.random.Generator) -> Array:
        fitted, sd = self._fitted(result), self._aux(result)
        if self._noise_mixing:
            sd = sd / np.sqrt(result.flat("mixing"))
        return fitted + sd * rng.standard_normal(fitted.shape)

    def _kriging(self, xy: Array, design: Array) -> Kriging:
        """A point as close to a row of the data as rows that share a site takes that row's site."""
        known, wanted = (to_sphere(each) if self.lonlat else each for each in (self._xy, xy))
        gap, row = KDTree(known).query(wanted)
        shares = gap <= 1e-6 * np.linalg.norm(np.ptp(known, axis=0))
        xy = np.where(shares[:, None], self._points[self._point[row]], xy)
        points, point = np.unique(xy, axis=0, return_inverse=True)
        return Kriging(self._observations, points, point.ravel(), design)

    def _krige(self, result: Result, xy: Array, design: Array, noise: Noise) -> Prediction:
        kriging = self._kriging(xy, design)
        if result.method == "ml":
            given: Likelihood = next(self._draws(result))[0]
            return kriging.universal(given, noise)
        return kriging.from_draws(self._draws(result), result.samples, noise)

    def _predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        xy = read_coordinates(new, *self.coords, self.lonlat)
        noise.require_few_sites(xy, MOST_JOINT_SITES)
        linear = self._krige(result, xy, self._coefficients.design.apply(new), noise)
        if kind != "response":
            return linear
        sd, shape = self._aux(result), linear.draws.shape
        errors, variance = sd * noise.normal("response", *shape), sd**2
        if self._noise_mixing:  # a new reading has a new lambda
            tail = self._values(result)["tail"][:, None]
            errors = errors / np.sqrt(mixing_from_normals(tail, noise.normal("mixing", *shape)))
            variance = variance * np.exp(tail)
        return replace(linear, draws=linear.draws + errors, variance=linear.variance + variance)

    def _batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        return "the field between the data's sites"

    def _linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        xy = read_coordinates(new, *self.coords, self.lonlat)
        return self._krige(result, xy, self._coefficients.design.apply(new), noise).draws

    def _left_out(self, result: Result) -> Array:
        """Mean, variance and log density of each row given the rest: (3, samples, rows)."""
        return np.stack([OneSite(given).left_out() for given, _ in self._draws(result)], axis=1)

    def _log_likelihood(self, result: Result) -> Array:
        """Of each row given the others, which is what leave-one-out criteria need."""
        return self._left_out(result)[2]

    def _plots(self, fit: Fit) -> dict[str, Callable]:
        return figures(self.mixing, not set(self._covariates) <= set(self.coords))

    # Simulation

    def _draw_parameters(
        self, given: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, Any]:
        sigma, drawn = self._parameters["sigma"], {}
        if not np.isfinite(sigma.quantile(0.999)):  # so vague a prior would give infinite data
            drawn["sigma"] = replace(sigma, upper=100 * self._response.scale).quantile(rng.random())
        values = super()._draw_parameters(drawn | dict(given), rng)
        if "range" not in given:
            values["range"] /= self._parameters.range_factor(values["smoothness"])
        return values

    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        for name in ("range", "smoothness"):
            if values[name] <= 0:
                raise InputError(f"{name} must be positive, not {values[name]}.")
        factor = cholesky(Correlation(self._space, self._points, self._points)(values))
        field, normals = (factor @ rng.standard_normal((len(factor), 2)))[self._point].T
        noise = values["nugget_ratio"] ** 0.5 * rng.standard_normal(len(self.data))
        if self._noise_mixing:
            mixing = mixing_from_normals(values["tail"], rng.standard_normal(len(self.data)))
            noise = noise / np.sqrt(mixing)
        else:
            mixing = mixing_from_normals(values["tail"] if self.mixing else 0.0, normals)
            field = field / np.sqrt(mixing)
        trend = self._coefficients.design.matrix @ values["coefficients"]
        y = trend + values["sigma"] * (field + noise)
        return y, {"mixing": mixing} if self.mixing else {}
