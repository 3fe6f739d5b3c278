"""The extra calls of a fit of a latent Gaussian model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import require_complete
from pyspatial.core.criteria import criteria_from_pointwise, pointwise_from_draws
from pyspatial.core.fitted import Fitted, once
from pyspatial.core.importance import RELIABLE_K, Reweighted
from pyspatial.core.model import BoundModel
from pyspatial.core.result import Result
from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.inference.laplace.leave_out import leave_groups_out, leave_one_out, refit_without
from pyspatial.inference.laplace.stored import stored_mixture
from pyspatial.models.latent.model import BoundLatent
from pyspatial.threads import one_blas_thread

_REPAIR_SECONDS = 20.0  # roughly, for the refits that are made without being asked for


class FittedLatent(Fitted):
    """A fit of a DLM or a STAR model."""

    model: BoundLatent

    def _by_row(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, self.model.data.index[self.model.response.observed])

    @cached_property
    def _repairs(self) -> dict[int, tuple[float, float]]:
        return {}

    @one_blas_thread()
    def _repaired(self, most: int | None = None) -> dict[int, tuple[float, float]]:
        """The log CPO and the PIT of flagged observations, worst first, each from a refit."""
        stored = self.result.internal
        flagged = np.flatnonzero(stored["pointwise:unreliable"])
        if not len(flagged):
            return {}
        system = self.model.system
        if most is None:
            most = min(20, int(_REPAIR_SECONDS / (0.1 + 1000 * system.cost)))
        chosen = flagged[np.argsort(stored["pointwise:log_cpo"][flagged])][:most].tolist()
        for i in chosen:
            if i not in self._repairs:
                self._repairs[i] = refit_without(system, self.result, i)
        return {i: self._repairs[i] for i in chosen}

    @property
    def _has_design(self) -> bool:
        """An HMC fit has none if its guide failed, or if it was saved in format 1."""
        return "sites" in self.result.internal

    @once
    def pointwise(self) -> dict[str, Array]:
        known = {name: values.copy() for name, values in super().pointwise().items()}
        if not self._has_design:
            return known
        for i, (log_cpo, _) in self._repaired().items():
            known["log_cpo"][i], known["unreliable"][i] = log_cpo, 0
        if "waic" not in self.result.criteria:
            drawn = pointwise_from_draws(self.model.log_likelihood(self.result))
            known |= {name: drawn[name] for name in ("mean", "variance", "log_mean")}
        return known

    def criteria(self) -> pd.Series:
        table = super().criteria()
        if self._has_design:
            scores = criteria_from_pointwise(self.pointwise(), 0.0)
            table["elpd_loo"], table["log_score"] = scores["elpd_loo"], scores["log_score"]
        return table

    @one_blas_thread()
    def cpo(self, refits: int | None = None) -> pd.DataFrame:
        self.require("cpo()", "laplace", "hmc")
        if refits is not None:
            require_count("refits", refits, 0)
        model, result = self.model.latent, self.result
        repaired = np.zeros(self.model.response.observed.sum(), bool)
        # The sites give no PIT for a response that has several rows of the likelihood.
        has_one_row = len(model.owners) == len(repaired)
        if not (self._has_design and has_one_row):
            without = Reweighted(self.model.log_likelihood(result).T)
            log_cpo, flagged = without.log_density, without.pareto_k > RELIABLE_K
            pit = without.mean(np.hstack([_transforms(x, result) for x in self._each_part]).T)
        if self._has_design:
            log_cpo = result.internal["pointwise:log_cpo"].copy()
            pit = leave_one_out(model, result) if has_one_row else pit
            flagged = result.internal["pointwise:unreliable"] > 0
            for i, (own_log_cpo, own_pit) in self._repaired(refits).items():
                log_cpo[i], pit[i], repaired[i] = (
                    own_log_cpo,
                    own_pit if has_one_row else pit[i],
                    True,
                )
        columns = {"cpo": np.exp(log_cpo), "log_cpo": log_cpo, "pit": pit.clip(0, 1)}
        return self._by_row(columns | {"flagged": flagged, "repaired": repaired})

    @one_blas_thread()
    def leave_group_out(self, group: str) -> pd.DataFrame:
        self.require("leave_group_out()", "laplace")
        rows = self.model.data[self.model.response.observed]
        require_complete(rows, [group])
        groups = match_labels(rows[group], distinct_labels(rows[group]))
        log_density, reliable = leave_groups_out(
            self.model.system_as_fitted(self.result), self.result, groups
        )
        return self._by_row(
            {"group": rows[group].array, "log_density": log_density, "flagged": ~reliable}
        )

    def marginal(self, name: str, label: Any = None, points: int = 201) -> pd.Series:
        self.require("marginal()", "laplace", "hmc")
        require_count("points", points, 2)
        result, model = self.result, self.model
        scalars = model.scalars(result.draws)
        require_choice("parameter or latent term", name, [*scalars, *self.effect_names])
        if name in model.parameters.names:
            bounds = model.parameters.bounds_of(name)
            return _smoothed(scalars[name].ravel(), *bounds, name, points)
        if name in model.latent.slices and name in scalars:
            variable, position = name, 0
        elif name in scalars:
            variable, position = "coefficients", model.labels["coefficient"].get_loc(name)
        else:
            variable, index = name, model.index(name)
            exact = isinstance(index, pd.MultiIndex | pd.DatetimeIndex | pd.PeriodIndex)
            position = (index.get_indexer([label]) if exact else match_labels([label], index))[0]
            if position < 0:
                raise InputError(
                    f"Give a label= from the index of effect({name!r}), not {label!r}."
                )
        if self.method == "hmc":
            draws = result.flat(variable).reshape(result.samples, -1)[:, position]
            return _smoothed(draws, -np.inf, np.inf, name, points)
        mixture = stored_mixture(result, variable)[np.full(points, position)]
        mean, sd, _ = mixture.moments()
        values = mean + sd * np.linspace(-6, 6, points)
        density = mixture.cdf_and_density(values)[1]
        return pd.Series(density, pd.Index(values, name=name), name="density")

    def divergence(self, name: str = "coefficients") -> pd.Series:
        self.require("divergence()", "laplace")
        require_choice("latent term", name, ["coefficients", *self.effect_names])
        values = self.result.internal[f"divergence:{name}"]
        return pd.Series(values.ravel(), self.model.index(name), name="divergence")

    @property
    def _each_part(self) -> list[Any]:
        return list(self.model.each_part.values())

    def residuals(self) -> pd.Series:
        pearson = np.hstack([_pearson(part, self.result) for part in self._each_part])
        return self._by_row({"residual": pearson})["residual"]


def _transforms(model: BoundModel, result: Result) -> Array:
    seen = model.response.observed
    family, eta = model.given_draws(result, seen)
    return family.cdf(model.response.values[seen], eta)


def _pearson(model: BoundModel, result: Result) -> Array:
    """A censored response has none."""
    seen = model.response.observed
    (family, eta), y = model.given_draws(result, seen), model.response.values[seen]
    sd = np.sqrt(family.squared_scale(eta).mean(axis=0))
    pearson = (y - family.mean(eta).mean(axis=0)) / np.where(sd > 0, sd, 1)
    return np.where(model.censored[seen], np.nan, pearson)


def _smoothed(draws: Array, low: float, high: float, name: str, points: int) -> pd.Series:
    """A kernel density estimate, reflected at the parameter's bounds."""
    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    width = 0.9 * spread * len(draws) ** -0.2  # Silverman's rule
    first, last = max(low, draws.min() - 3 * width), min(high, draws.max() + 3 * width)
    values = np.linspace(first, last, points)
    reflections = [2 * edge - draws for edge in (low, high) if np.isfinite(edge)]
    images = np.concatenate([draws, *reflections])
    heights = np.exp(-0.5 * ((values[:, None] - images) / width) ** 2).sum(axis=1)
    density = heights / (len(draws) * width * np.sqrt(2 * np.pi))
    return pd.Series(density, pd.Index(values, name=name), name="density")
