"""The extra calls of a fit of a latent Gaussian model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import require_complete
from pyspatial.core.criteria import criteria_from_pointwise, pointwise_from_draws
from pyspatial.core.fitted import Fit
from pyspatial.core.importance import RELIABLE_K, smooth_weights
from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.inference.laplace.leave_out import leave_groups_out, leave_one_out, refit_without
from pyspatial.inference.laplace.stored import stored_mixture
from pyspatial.threads import one_blas_thread

_REPAIR_SECONDS = 20.0  # roughly, for the refits that are made without being asked for


class LatentFit(Fit):
    """A fit of a DLM or a STAR model."""

    model: Any

    def _require(self, call: str, *methods: str) -> None:
        if self.method not in methods:
            wanted = " or ".join(f'"{method}"' for method in methods)
            raise InputError(f'{call} needs a fit made by {wanted}, not by "{self.method}".')

    def _by_row(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, self.model.data.index[self.model._response.observed])

    @cached_property
    def _repairs(self) -> dict[int, tuple[float, float]]:
        return {}

    @one_blas_thread()
    def _repaired(self, most: int | None = None) -> dict[int, tuple[float, float]]:
        """The log CPO and the PIT of flagged observations, worst first, each from a refit."""
        stored = self._result.internal
        flagged = np.flatnonzero(stored["pointwise:unreliable"])
        if not len(flagged):
            return {}
        system = self.model._system
        if most is None:
            most = min(20, int(_REPAIR_SECONDS / (0.1 + 1000 * system.cost)))
        chosen = flagged[np.argsort(stored["pointwise:log_cpo"][flagged])][:most].tolist()
        for i in chosen:
            if i not in self._repairs:
                self._repairs[i] = refit_without(system, self._result, i)
        return {i: self._repairs[i] for i in chosen}

    @property
    def _has_design(self) -> bool:
        """An HMC fit has none if its guide failed, or if it was saved in format 1."""
        return "sites" in self._result.internal

    @cached_property
    def _pointwise(self) -> dict[str, Array]:
        known = {name: values.copy() for name, values in super()._pointwise.items()}
        if not self._has_design:
            return known
        for i, (log_cpo, _) in self._repaired().items():
            known["log_cpo"][i], known["unreliable"][i] = log_cpo, 0
        if "waic" not in self._result.criteria:
            drawn = pointwise_from_draws(self.model._log_likelihood(self._result))
            known |= {name: drawn[name] for name in ("mean", "variance", "log_mean")}
        return known

    def criteria(self) -> pd.Series:
        table = super().criteria()
        if self._has_design:
            scores = criteria_from_pointwise(self._pointwise, 0.0)
            table[["elpd_loo", "log_score"]] = scores["elpd_loo"], scores["log_score"]
        return table

    criteria.__doc__ = Fit.criteria.__doc__

    @one_blas_thread()
    def cpo(self, refits: int | None = None) -> pd.DataFrame:
        """For each observed row, given all the others: its density `cpo`, and `pit`, P(Y <= y).

        `flagged` marks rows where the shortcut fails. Up to `refits` of them are `repaired` by a
        Laplace fit without the row; the default is up to 20, fewer in large models.
        """
        self._require("cpo()", "laplace", "hmc")
        if refits is not None:
            require_count("refits", refits, 0)
        model, result = self.model._latent, self._result
        repaired = np.zeros(len(model.y), bool)
        if not self._has_design:
            log_weights, k = smooth_weights(-self.model._log_likelihood(result).T)
            eta = self.model._fitted(result)[:, self.model._response.observed]
            below = model.family.cdf(model.y, eta, self.model._aux(result), model.trials)
            log_cpo, flagged = self._pointwise["log_cpo"], k > RELIABLE_K
            pit = (np.exp(log_weights) * below.T).sum(axis=1)
        else:
            log_cpo, pit = leave_one_out(model, result)
            flagged = result.internal["pointwise:unreliable"] > 0
            for i, found in self._repaired(refits).items():
                (log_cpo[i], pit[i]), repaired[i] = found, True
        columns = {"cpo": np.exp(log_cpo), "log_cpo": log_cpo, "pit": pit.clip(0, 1)}
        return self._by_row(columns | {"flagged": flagged, "repaired": repaired})

    @one_blas_thread()
    def leave_group_out(self, group: str) -> pd.DataFrame:
        """The `log_density` of each observed row, given the rows in other groups, without refits.

        `group` names a column. `flagged` marks groups that sway the parameters too much for that.
        """
        self._require("leave_group_out()", "laplace")
        rows = self.model.data[self.model._response.observed]
        require_complete(rows, [group])
        groups = match_labels(rows[group], distinct_labels(rows[group]))
        log_density, reliable = leave_groups_out(self.model._system, self._result, groups)
        return self._by_row(
            {"group": rows[group].array, "log_density": log_density, "flagged": ~reliable}
        )

    def marginal(self, name: str, label: Any = None, points: int = 201) -> pd.Series:
        """The posterior density of a parameter, or of the latent term `name` at one `label`."""
        self._require("marginal()", "laplace", "hmc")
        require_count("points", points, 2)
        result, model = self._result, self.model
        scalars = model._scalars(result.draws)
        require_choice("parameter or latent term", name, [*scalars, *self._effect_names])
        if name in model._parameters.names:
            return _smoothed(scalars[name].ravel(), model._parameters, name, points)
        variable, index = (
            (name, model._index(name)) if name not in scalars else ("coefficients", None)
        )
        if index is None:
            position = model._coefficients.names.index(name)
        else:
            exact = isinstance(index, pd.MultiIndex | pd.DatetimeIndex | pd.PeriodIndex)
            position = (index.get_indexer([label]) if exact else match_labels([label], index))[0]
            if position < 0:
                raise InputError(
                    f"Give a label= from the index of effect({name!r}), not {label!r}."
                )
        if self.method == "hmc":
            draws = result.flat(variable).reshape(result.samples, -1)[:, position]
            return _smoothed(draws, (), name, points)
        mixture = stored_mixture(result, variable)[np.full(points, position)]
        mean, sd, _ = mixture.moments()
        values = mean + sd * np.linspace(-6, 6, points)
        return pd.Series(
            mixture.cdf_and_density(values)[1], pd.Index(values, name=name), name="density"
        )

    def divergence(self, name: str = "coefficients") -> pd.Series:
        """The symmetric Kullback-Leibler divergence of each normal marginal from its correction."""
        self._require("divergence()", "laplace")
        require_choice("latent term", name, ["coefficients", *self._effect_names])
        values = self._result.internal[f"divergence:{name}"]
        return pd.Series(values.ravel(), self.model._index(name), name="divergence")

    def residuals(self) -> pd.Series:
        """Pearson residuals of the observed rows, about their posterior mean."""
        model, result, rows = self.model, self._result, self.model._response.observed
        arguments = model._fitted(result)[:, rows], model._aux(result), model._latent.trials
        mean, variance = model._family.mean(*arguments), model._family.variance(*arguments)
        sd = np.sqrt(variance.mean(axis=0))
        pearson = (model._latent.y - mean.mean(axis=0)) / np.where(sd > 0, sd, 1)
        return self._by_row({"residual": pearson})["residual"]


def _smoothed(draws: Array, parameters: Any, name: str, points: int) -> pd.Series:
    """A kernel density estimate, reflected at the parameter's bounds."""
    low, high = next((x.bounds for x in parameters if x.name == name), (-np.inf, np.inf))
    width = (
        0.9 * min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34) * len(draws) ** -0.2
    )
    values = np.linspace(
        max(low, draws.min() - 3 * width), min(high, draws.max() + 3 * width), points
    )
    images = np.concatenate(
        [draws, *(2 * edge - draws for edge in (low, high) if np.isfinite(edge))]
    )
    heights = np.exp(-0.5 * ((values[:, None] - images) / width) ** 2).sum(axis=1)
    density = heights / (len(draws) * width * np.sqrt(2 * np.pi))
    return pd.Series(density, pd.Index(values, name=name), name="density")
