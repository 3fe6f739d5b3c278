"""Nearest-neighbour fields as `whitened` in functions/fields.stan takes them.

Solving every site's system inside Stan would take fifty times as long as the rest of the model. So
each site's weights and log precision are a series in the field's shape, fitted about its posterior.
Any such root defines a proper prior, and its distance from the exact one is checked at the draws.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.vecchia import matern_root
from pyspatial.core.latent import LatentModel
from pyspatial.core.whitened import Placed, Whitened
from pyspatial.linalg import roots

_DEGREES = (0, 16, 12, 8, 6)  # of the series, by the number of coordinates that vary
_MOST_COEFFICIENTS, _LEAST_DEGREE = 2e7, 3
_NODES_PER_TERM, _NODE_SPREAD, _SCALE = 6, 1.5, 4.0  # the last two in posterior sds
_SD_IF_UNKNOWN = 1.0
_LOG_SMOOTHNESS = (-4.0, 3.0)  # of the nodes


def _coordinates(shapes: Array) -> Array:
    """Logs of the range and the smoothness, and the anisotropy as a point in the plane."""
    logs = np.log(shapes[:, :2])
    if shapes.shape[1] == 2:
        return np.pad(logs, ((0, 0), (0, 2)))
    stretch, turn = np.log(shapes[:, 2]), np.radians(2 * shapes[:, 3])
    return np.column_stack([logs, stretch * np.cos(turn), stretch * np.sin(turn)])


def _shapes(coordinates: Array, count: int) -> Array:
    first, second = coordinates[:, 2:].T
    stretch = np.exp(np.hypot(first, second)), np.degrees(np.arctan2(second, first)) / 2
    return np.column_stack([np.exp(coordinates[:, :2]), *stretch])[:, :count]


class Series:
    """Of one field, in rational Chebyshev functions, which level off far from the `centre`. The log
    precisions go on in straight lines there, so they have a linear part too.
    """

    def __init__(self, placed: Placed, thetas: Array, is_fixed: Array) -> None:
        self.placed, field = placed, placed.field
        drawn, fixed = _coordinates(thetas[:, placed.shape]), is_fixed[placed.shape]
        varies = ~np.array([*fixed[:2], *[fixed[2:].all()] * 2])
        sds = drawn.std(axis=0) if len(drawn) > 1 else _SD_IF_UNKNOWN
        sds, self.centre = np.where(varies, sds + 1e-3, 0.0), drawn.mean(axis=0)
        self.inverse_scale = varies / (_SCALE * sds + ~varies)
        for degree in range(_DEGREES[varies.sum()], -1, -1):
            every = np.array([*product(*(range(degree * x + 1) for x in varies))])
            self.degrees = every[every.sum(axis=1) <= degree]
            if (
                len(self.degrees) * field.members.size < _MOST_COEFFICIENTS
                or degree <= _LEAST_DEGREE
            ):
                break
        from scipy.stats import qmc  # slow to import

        even = qmc.Halton(4, seed=0).random(_NODES_PER_TERM * len(self.degrees))
        nodes = self.centre + _NODE_SPREAD * sds * special.ndtri(even)
        nodes[:, 1] = nodes[:, 1].clip(*_LOG_SMOOTHNESS)
        basis = self._basis(nodes)
        to_weights, to_logs = np.linalg.pinv(basis[:, 4:], 1e-7), np.linalg.pinv(basis, 1e-7)
        self.weights = np.zeros((len(self.degrees), field.size * field.count))
        self.logs = np.zeros((basis.shape[1], field.size))
        for some in np.array_split(np.arange(len(nodes)), _NODES_PER_TERM):
            shapes = _shapes(nodes[some], len(placed.shape))
            found = np.array([matern_root(field.points, field.members, x) for x in shapes])
            weights = -found[..., :-1] / found[..., -1:]
            self.weights += to_weights[:, some] @ weights.reshape(len(some), -1)
            self.logs += to_logs[:, some] @ np.log(found[..., -1])

    def _basis(self, coordinates: Array) -> Array:
        z = (coordinates - self.centre) * self.inverse_scale
        angles = np.pi / 2 - np.arctan(z)
        return np.hstack([z, np.cos(angles[:, None] * self.degrees).prod(axis=2)])

    def root(self, theta: Array) -> Array:
        (basis,) = self._basis(_coordinates(theta[None, self.placed.shape]))
        weights = (basis[4:] @ self.weights).reshape(self.placed.field.size, -1)
        return np.exp(basis @ self.logs)[:, None] * np.column_stack(
            [-weights, np.ones(len(weights))]
        )


class Fields:
    """`thetas` are rough draws of the parameters, or one value."""

    def __init__(self, model: LatentModel, thetas: Array) -> None:
        self._precision = precision = model.precision
        is_fixed = np.array([member.is_fixed for member in model.parameters])
        placed = precision.fields if isinstance(precision, Whitened) else []
        self._series = [Series(each, thetas, is_fixed) for each in placed]

    def stan_data(self) -> dict[str, Any]:
        sizes, places, indices, values = [], [], [np.zeros(0, int)], [np.zeros(0)]
        for each in self._series:
            field, entries, shape, _ = each.placed
            sizes.append([field.size, field.count, entries.shape[1], len(each.degrees)])
            places.append(np.pad(np.array(shape) + 1, (0, 4 - len(shape))))
            indices += [field.members[:, :-1].ravel() + 1, entries.T.ravel() + 1]
            values += [each.centre, each.inverse_scale, each.degrees.T.ravel()]
            values += [each.weights.ravel(), each.logs.ravel()]
        return {
            "n_fields": len(sizes),
            "field_sizes": np.array(sizes, int).reshape(-1, 4),
            "field_shape_of": np.array(places, int).reshape(-1, 4),
            "n_field_index": sum(map(len, indices)),
            "field_index": np.concatenate(indices),
            "n_field_values": sum(map(len, values)),
            "field_values": np.concatenate(values),
        }

    def error(self, thetas: Array, latents: Array) -> float:
        """The sd, over these draws, of the error in the log prior density."""
        precision, errors = self._precision, np.zeros(len(thetas))
        if not self._series:
            return 0.0
        for k, (theta, latent) in enumerate(zip(thetas, latents, strict=True)):
            setting, white = precision.at(theta), latent.copy()
            for each in self._series:
                (field, entries, *_), root = each.placed, each.root(theta)
                white[entries] = roots.times(field.members, root, latent[entries])
                ratios = root[:, -1] / each.placed.root(theta)[:, -1]
                errors[k] += entries.shape[1] * np.log(ratios).sum()
            exact = precision.whitened(setting, latent)
            errors[k] -= setting.weights @ precision.forms(white - exact, white + exact) / 2
        return float(errors.std())
