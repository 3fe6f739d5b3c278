"""The result of fitting any model by any method."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.core.batches import BatchNoise, parts
from pyspatial.core.check import Check
from pyspatial.core.convergence import ess_and_r_hat
from pyspatial.core.criteria import (
    BAYESIAN,
    criteria_from_pointwise,
    pointwise_from_draws,
    unreliable,
)
from pyspatial.core.limits import require_memory
from pyspatial.core.prediction import KINDS, Noise
from pyspatial.core.result import Result
from pyspatial.core.summaries import COLUMNS, as_table, summarise, wald_table
from pyspatial.errors import (
    FitWarning,
    InputError,
    InputWarning,
    require_choice,
    require_count,
    require_flags,
)
from pyspatial.io.shapes import effect_on_map, rows_on_map
from pyspatial.progress import progress_bar
from pyspatial.threads import one_blas_thread

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from pyspatial.assessment.replicates import Replicates
    from pyspatial.assessment.sensitivity import Sensitivity
    from pyspatial.components.priors import Prior
    from pyspatial.core.model import Model
    from pyspatial.geometry.graph import Graph


class Fit:
    """Made by `model.fit` and `pyspatial.load`. `model` is the model that was fitted."""

    def __init__(self, model: "Model", result: Result) -> None:
        self.model, self._result = model, result
        self._batches: set[str] = set()

    @property
    def method(self) -> str:
        """One of "hmc", "laplace" and "ml"."""
        return self._result.method

    @property
    def seconds(self) -> float:
        """The time that the fit took."""
        return float(self._result.attrs["seconds"])

    def __repr__(self) -> str:
        head = f"{type(self.model).__name__} {self.model.formula}"
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"{head}, by {self.method} in {self.seconds:.2g} s\n{table}\n{self.check()}"

    def _repr_html_(self) -> str:
        from pyspatial.reports.fits import fit_display

        return fit_display(self).fragment()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._result)

    @cached_property
    @one_blas_thread()
    def _groups(self) -> dict[str, "xr.Dataset"]:
        from pyspatial.io.idata import groups

        return groups(self.model, self._result)

    @cached_property
    def idata(self) -> Any:
        """The fit as ArviZ data. Observation-sized draws are made when this is first used."""
        from pyspatial.io.idata import as_idata

        return as_idata(self._groups, self._result.attrs)

    def sample_prior(self, draws: int = 500, seed: int | None = None) -> Any:
        """Add the groups `prior` and `prior_predictive` to `idata`, and return it."""
        from pyspatial.io.idata import draws_dataset, rows_dataset

        require_count("draws", draws)
        prior, responses = self.model._sample_prior(draws, self._noise(seed).stream("prior"))
        observed = self.model._response.observed
        self._groups["prior"] = draws_dataset(self.model, prior)
        self._groups["prior_predictive"] = rows_dataset(
            self.model, responses[None, :, observed], observed
        )
        self.__dict__.pop("idata", None)
        return self.idata

    def summary(self, se: str | None = None) -> pd.DataFrame:
        """One row for each estimated parameter. `se` picks the standard error of an "ml" fit."""
        result = self._result
        if result.estimates is not None:
            kinds = list(result.estimates.columns[1:])
            require_choice("standard error", se or kinds[0], kinds)
            return wald_table(result.estimates["estimate"], result.estimates[se or kinds[0]])
        if se is not None:
            raise InputError('se= belongs to fits made with method="ml".')
        draws = self.model._scalars(result.draws)
        known = self.model._scalars(result.marginals)
        rows = [known[name] if name in known else summarise(draws[name].ravel()) for name in draws]
        table = as_table(np.array(rows).T, pd.Index(list(draws), name="parameter"))
        if self.method == "hmc" and draws:
            table["ess_bulk"], table["r_hat"] = ess_and_r_hat(np.stack([*draws.values()], axis=-1))
        return table

    @property
    def _effect_names(self) -> list[str]:
        held = {**self._result.draws, **self._result.marginals}
        return [name for name in self.model._dims if name in held and name != "coefficients"]

    def _marginal(self, name: str) -> Array:
        result = self._result
        return result.marginals[name] if name in result.marginals else summarise(result.flat(name))

    def effect(self, name: str, *, geometry: bool = False) -> pd.DataFrame:
        """One latent term, indexed by its areas, times or values.

        `geometry=True` gives a GeoDataFrame, with the shape of each area, site or node.
        """
        require_flags(geometry=geometry)
        require_choice("latent term", name, self._effect_names)
        table = as_table(self._marginal(name), self.model._index(name))
        return effect_on_map(self.model, name, table) if geometry else table

    def _noise(self, seed: int | None, joint: bool = False) -> Noise:
        if seed is not None:
            require_count("seed", seed, 0)
        return Noise(int(self._result.attrs["seed"] if seed is None else seed), joint)

    @one_blas_thread()
    def predict(
        self,
        new: pd.DataFrame | None = None,
        kind: str = "response",
        *,
        draws: bool = False,
        exceeds: float | None = None,
        seed: int | None = None,
        geometry: bool = False,
        progress: bool = True,
        **options: Any,
    ) -> Any:
        """Predict each row of `new`, or of the fitted data.

        `kind` is a new "response", its "mean", or the "linear" predictor, offset included.
        `exceeds=c` adds the column `exceeds`, the probability of a value above c. `draws=True`
        gives joint draws as an xarray DataArray in place of the table. `geometry=True` gives the
        table as a GeoDataFrame.

        Draws from several calls are joint too, if the rows differ in their index or values. The
        exceptions warn: a dense field, a copula, or a random walk away from its fitted values.
        """
        require_choice("kind", kind, KINDS)
        require_flags(draws=draws, geometry=geometry, progress=progress)
        if exceeds is not None and (draws or not isinstance(exceeds, Real) or np.isnan(exceeds)):
            raise InputError("exceeds= takes one number, and does not go with draws=True.")
        if draws and geometry:
            raise InputError("geometry=True goes with the table, not with draws=True.")
        rows, result = self._rows(new), self._result
        predict = self.model._with_options(self.model._predict, options, "predict", skip=4)
        if draws:
            noise = self._joint_noise(rows, kind, seed)
            return self._labelled(predict(result, rows, kind, noise).draws, rows.index, kind)
        columns = COLUMNS if exceeds is None else [*COLUMNS, "exceeds"]
        noise, values = self._noise(seed), np.empty((len(rows), len(columns)))
        with progress_bar("Predicting", len(rows), progress) as advance:
            for part in parts(rows, result.samples, self.model._layout.axis):
                made = predict(result, rows.iloc[part], kind, noise)
                extra: list[Array] = [] if exceeds is None else [made.exceedance(exceeds)]
                values[part] = np.vstack([made.summary(), *extra]).T
                advance(len(part))
        table = pd.DataFrame(values, index=rows.index, columns=columns)
        if marked := int(table["sd"].isna().sum()):
            warnings.warn(
                f"In {marked} of {len(table)} rows the predictive sd, and perhaps the mean, is "
                "infinite or ruled by a few draws, and is given as NaN. Use the median, q50, and "
                "the other quantiles.",
                FitWarning,
                stacklevel=3,
            )
        return rows_on_map(self.model, rows, table) if geometry else table

    def _rows(self, new: Any) -> pd.DataFrame:
        own = new is None or new is self.model.data
        return self.model.data if own else self.model._new_rows(new)

    def _joint_noise(self, rows: pd.DataFrame, kind: str, seed: int | None) -> Noise:
        samples = self._result.samples
        require_memory(
            samples * len(rows),
            f"{samples:,} draws for each of {len(rows):,} rows",
            "Predict the rows in batches, or leave out draws=True to get summaries.",
        )
        noise = self._noise(seed, joint=True)
        if rows is self.model.data:
            return noise
        noise = BatchNoise(noise.seed, rows)
        if shared := self.model._batch_dependence(rows, kind):
            self._batches.add(noise.batch)
            if len(self._batches) > 1:
                warnings.warn(
                    f"Draws from separate calls are not joint: each call draws {shared} anew. "
                    "To add up or compare rows, predict them in one call.",
                    InputWarning,
                    stacklevel=4,
                )
        return noise

    def _labelled(self, draws: Array, index: pd.Index, name: str) -> "xr.DataArray":
        import xarray as xr

        from pyspatial.io.idata import portable

        values = draws.reshape(self._result.shape[0], -1, len(index))
        chain, draw = map(np.arange, values.shape[:2])
        coords = {"chain": chain, "draw": draw, "observation": portable(index)}
        return xr.DataArray(values, coords=coords, dims=list(coords), name=name)

    def forecast(self, steps: int, new: pd.DataFrame | None = None, **options: Any) -> Any:
        """Predict the next `steps` times. `new` gives covariates, exposure and trials for them.

        Other keywords are those of `predict`.
        """
        require_count("steps", steps)
        future = self.model._future(steps, None if new is None else self.model._new_rows(new))
        return self.predict(future, **options)

    def surface(
        self,
        new: pd.DataFrame | None = None,
        kind: str = "mean",
        *,
        size: int = 60,
        exceeds: float | None = None,
    ) -> "xr.Dataset":
        """Predictions on a regular grid, by default over the data's sites, as xarray data."""
        from pyspatial.plots.surfaces import surface_dataset

        return surface_dataset(self, new, size, kind, exceeds)

    @cached_property
    @one_blas_thread()
    def _pointwise(self) -> dict[str, Array]:
        """The inputs of the criteria. An engine that knows them stores them as "pointwise:"."""
        stored = self._result.internal.items()
        known = {name.split(":")[1]: x for name, x in stored if name.startswith("pointwise:")}
        return known or pointwise_from_draws(self.model._log_likelihood(self._result))

    @one_blas_thread()
    def criteria(self) -> pd.Series:
        """Figures for choosing between models. A value that is not available is NaN."""
        known = self._result.criteria
        if self.method == "ml":
            return pd.Series(known, dtype=float)
        if "waic" not in known:
            at_mean = self.model._log_likelihood(self._result.at_mean()).sum()
            known = criteria_from_pointwise(self._pointwise, at_mean) | known
        if doubtful := int(unreliable(self._pointwise).sum()):
            warnings.warn(
                f"elpd_loo and log_score are unreliable: the leave-one-out density of {doubtful} "
                "rows cannot be found from this fit. Use cross_validate, which refits.",
                FitWarning,
                stacklevel=3,
            )
        return pd.Series(dict.fromkeys(BAYESIAN, np.nan) | known, dtype=float)

    def check(self) -> Check:
        """What is wrong with this fit and what to do about it."""
        return Check(tuple(self._result.problems), dict(self._result.diagnostics))

    def _require_posterior(self, call: str) -> None:
        if self.method == "ml":
            raise InputError(f'{call} needs a posterior. Fit by "laplace" or "hmc".')

    def sensitivity(
        self, alternatives: Mapping[str, Mapping[str, "Prior"]] | None = None, **options: Any
    ) -> "Sensitivity":
        """How much the priors matter: by power-scaling them, which needs no refit, or else under
        each of the named `alternatives`, such as `{"wider": {"sigma": PC(10, 0.01)}}`.

        Refits use this fit's method and settings, except for any `options` of `model.fit`.
        """
        from pyspatial.assessment.sensitivity import by_power_scaling, by_refits

        self._require_posterior("sensitivity()")
        if alternatives is not None:
            return by_refits(self, alternatives, options)
        if options:
            raise InputError("Options of fit go with alternatives. Power-scaling refits nothing.")
        return by_power_scaling(self)

    @cached_property
    @one_blas_thread()
    def _replicates(self) -> "Replicates":
        from pyspatial.assessment.replicates import replicates

        return replicates(self)

    @one_blas_thread()
    def predictive_checks(
        self,
        *,
        time: str | None = None,
        coords: tuple[str, str] | None = None,
        lonlat: bool | None = None,
        area: str | None = None,
        graph: "Graph | None" = None,
    ) -> pd.DataFrame:
        """Statistics of the data beside the 95% range of the model's replicates of them.

        `p` is the chance that a replicate exceeds the data; near 0 or 1 it marks a `misfit`. The
        keywords place the rows where the model does not, to look for dependence that it ignores.
        """
        from pyspatial.assessment.places import Places
        from pyspatial.assessment.predictive import predictive_checks

        self._require_posterior("predictive_checks()")
        return predictive_checks(self, Places(self.model, time, coords, lonlat, area, graph))

    def _plots(self) -> dict[str, Any]:
        """The model's own figures come first, and replace any other of the same name."""
        from pyspatial.assessment.predictive import PLOTS
        from pyspatial.plots.general import general_plots

        own = self.model._plots(self)
        return own | general_plots(self) | ({} if self.method == "ml" else PLOTS) | own

    @one_blas_thread()
    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw one figure. With no `kind`, the one that suits the model best."""
        plots = self._plots()
        kind = next(iter(plots), "posterior") if kind is None else kind
        require_choice("plot", kind, plots)
        return self.model._with_options(plots[kind], options, f"plot({kind!r})", skip=1)(self)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        plots: Sequence[str] | None = None,
    ) -> None:
        """Write one self-contained HTML page. `plots` names its figures; by default, all."""
        from pyspatial.reports.fits import fit_report

        fit_report(self, title, plots).write(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `pyspatial.load` and ArviZ open."""
        from pyspatial.io.netcdf import save

        save(self, path)
