"""The posterior of a linear predictor at any rows, from a Laplace fit's factors."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyspatial.arrays import Array
from pyspatial.components.terms.base import Kriging
from pyspatial.core.result import Result
from pyspatial.inference.laplace.marginals import Mixture
from pyspatial.inference.laplace.stored import stored_points
from pyspatial.inference.laplace.system import Covariance, System
from pyspatial.inference.laplace.validation import Sites
from pyspatial.linalg.affine import Affine
from pyspatial.workers import workers

_SAMPLED = 400  # variances of each kind that the fit stored, from which the skeleton is chosen
_CLOSE = 0.004  # the root mean square error of their logarithms that is close enough
_MOST_POINTS, _SECONDS, _FEWEST_POINTS = 12, 0.5, 3
_ROUNDING = 1e-7  # an sd below this share of the largest of its kind
_FARTHEST = 5.0  # that a log variance may lie above all those of the skeleton


def _sampled(sds: Array) -> Array:
    """Some columns, less those of constants."""
    some = sds[:, :: sds.shape[1] // _SAMPLED + 1]
    return some[:, some.min(axis=0) > _ROUNDING * some.max(axis=1, initial=0).min()]


def _skeleton(logs: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """A few rows of `logs`, and coefficients on them, adding up to 1, that give all the others."""
    centre, roots = weights.argmax(), np.sqrt(weights)[:, None]
    gaps = logs - logs[centre]
    _, triangle, order = linalg.qr((roots * gaps).T, mode="economic", pivoting=True)
    left = np.sqrt(np.cumsum((triangle**2).sum(axis=1)[::-1])[::-1] / logs.shape[1])
    others = order[: min(np.sum(left > _CLOSE), most - 1)]
    slopes = np.linalg.lstsq(gaps[others].T, gaps.T)[0].T
    return np.append(centre, others), np.column_stack([1 - slopes.sum(axis=1), slopes])


class Moments:
    """Means are exact at each point of the design. Variances are exact at a skeleton of them. Their
    logarithms at the others combine those, as the logarithms of the fit's own variances do.
    """

    def __init__(self, system: System, result: Result) -> None:
        self.system, self.result, model = system, result, system.model
        self.weights, self._thetas = result.internal["weights"], stored_points(result, model)
        self.values = model.parameters.values_of(self._thetas)
        stored = [result.internal[f"sds:{name}"] for name in model.slices]
        stored.append(result.internal["sites"][:, Sites._fields.index("variance")] ** 0.5)
        logs = 2 * np.log(np.hstack([*map(_sampled, stored)]))
        most = int(np.clip(_SECONDS / system.cost, _FEWEST_POINTS, _MOST_POINTS))
        self._skeleton, self._coefficients = _skeleton(logs, self.weights, most)

    @cached_property
    def _covariances(self) -> list[Covariance]:
        def at_point(k: int) -> Covariance:
            theta, sites = self._thetas[k], Sites(*self.result.internal["sites"][k])
            return self.system.at(theta).covariance(
                self.system.precision.at(theta), sites.curvature
            )

        with workers(self.system.cost) as each:
            return each(at_point, self._skeleton)

    def _in_latent(self, design: Mapping[str, Any]) -> Affine:
        model = self.system.model
        pairs = [(rows, model.effects.rows(model.slices[name])) for name, rows in design.items()]
        parts = [sparse.csr_array(rows) @ effect.sparse for rows, effect in pairs]
        dense = np.sum([rows @ effect.dense for rows, effect in pairs], axis=0)
        return Affine(sum(parts[1:], parts[0]), dense, np.zeros(len(dense)))

    def of(self, covariates: Array, terms: Sequence[Sequence[Kriging]]) -> Mixture:
        """`covariates` has a column for every coefficient. The sds of a row are NaN where some
        term's law is not known.
        """
        stored = self.result.internal
        means = stored["means:coefficients"] @ covariates.T
        own = np.zeros(means.shape)
        designs: list[dict[str, Any]] = [{"coefficients": covariates} for _ in self.weights]
        for draws, design, variances, scales in (each for term in terms for each in term):
            own[draws] += np.outer(scales, variances)
            for name, rows in design.items():
                used = np.unique(rows.indices)
                means[draws] += (rows[:, used] @ stored[f"means:{name}"][np.ix_(draws, used)].T).T
            for k in draws:
                designs[k] |= design

        def at_point(pair: tuple[int, Covariance]) -> Array:
            k, covariance = pair
            return covariance.of_rows(self._in_latent(designs[k]), np.nan_to_num(own[k]))

        with workers(self.system.cost) as each:
            found = each(at_point, zip(self._skeleton, self._covariances, strict=True))
        logs = np.log(np.array(found) + 1e-300)
        variances = own + np.exp(
            np.minimum(self._coefficients @ logs, logs.max(axis=0) + _FARTHEST)
        )
        return Mixture(self.weights, means, np.sqrt(variances), np.zeros(len(covariates)))
