"""The linear algebra of one latent Gaussian model: a pattern analysed once, factored many times."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import constraints, pins_of
from pyspatial.components.latent import Affine, LatentModel
from pyspatial.linalg.bordered import Bordered
from pyspatial.linalg.cholesky import Analysis
from pyspatial.linalg.forms import row_products

_STEP = 1e-5  # for derivatives of the weights, which are smooth and cheap


@dataclass(frozen=True)
class Setting:
    """One value of the parameters: the pieces' weights, and the family's own parameter."""

    theta: Array
    weights: Array
    factors: Array
    aux: float


class Covariance:
    """The inverse of the prior precision plus A' diag(curvature) A."""

    def __init__(self, system: "System", inverse: Bordered) -> None:
        self._system, self._inverse = system, inverse
        self.log_det, self.solve, self.sample = inverse.log_det, inverse.solve, inverse.sample

    @cached_property
    def _selected(self) -> Array:
        return self._inverse.factor.selected_inverse() * self._system.multiplicity

    def _variances(self, rows: Affine, products: sparse.csr_array) -> Array:
        low_rank = rows.linear(self._inverse.low_rank) ** 2 @ self._inverse.signs
        return np.maximum(products @ self._selected + low_rank, 0)

    @cached_property
    def of_predictor(self) -> Array:
        return self._variances(self._system.model.predictor, self._system.predictor_products)

    def of_effects(self) -> Array:
        return self._variances(self._system.model.effects, self._system.effect_products)

    def traces(self) -> Array:
        """The trace of the covariance times each piece."""
        system, low_rank = self._system, self._inverse.low_rank
        forms = system.forms(low_rank, low_rank) @ self._inverse.signs
        return system.piece_values @ self._selected + forms


class System:
    def __init__(self, model: LatentModel) -> None:
        self.model = model
        # An unsymmetric piece enters twice, once each way round, so that Q = left' diag(w) right.
        sides = [(k, x.left, x.other, x.right is None) for k, x in enumerate(model.pieces)]
        sides += [(k, right, left, False) for k, left, right, square in sides if not square]
        self._left = sparse.vstack([side[1] for side in sides], format="csr")
        self._right = sparse.vstack([side[2] for side in sides], format="csr")
        self._left_transposed = sparse.csr_array(self._left.T)
        rows = [side[1].shape[0] for side in sides]
        self._piece = np.repeat([side[0] for side in sides], rows)
        self._share = np.repeat([1.0 if side[3] else 0.5 for side in sides], rows)
        self._sum_by_piece = sparse.csr_array(
            (self._share, (self._piece, np.arange(sum(rows)))), (len(model.pieces), sum(rows))
        )
        maps = abs(sparse.vstack([model.all_rows.sparse, model.effects.sparse], format="csr"))
        maps.data += 1  # a stored zero counts too
        self.analysis = analysis = Analysis(abs(self._left.T) @ abs(self._right) + maps.T @ maps)
        self.multiplicity = 2.0 - (analysis.rows == analysis.cols)
        values = [sparse.csr_array(analysis.values(x.matrix())[None]) for x in model.pieces]
        self.piece_values = sparse.vstack(values, format="csr")
        self.predictor_products = row_products(model.predictor.sparse, analysis)
        self.effect_products = row_products(model.effects.sparse, analysis)
        self._by_entry = self.piece_values.T, self.predictor_products.T
        self._constraints, self._pins = constraints(model.groups, model.size), pins_of(model.groups)
        self._pin_entries = analysis.positions(self._pins, self._pins)
        self._pin_pieces = model.piece_starts[
            np.searchsorted(model.starts, self._pins, "right") - 1
        ]

    @property
    def cost(self) -> float:
        """Roughly the seconds of one factorisation with its set-up. It sets budgets of work."""
        rows = self.model.size + len(self.model.y)
        border = self.model.dense_size + 2 * len(self._pins)
        return 3e-4 + self.analysis.flops / 2e10 + rows * (3e-7 + 1e-8 * border)

    def without(self, observations: Array) -> "System":
        reduced = copy.copy(self)
        reduced.model = self.model.without(observations)
        kept = np.delete(np.arange(len(self.model.y)), observations)
        reduced.predictor_products = self.predictor_products[kept]
        reduced._by_entry = self.piece_values.T, reduced.predictor_products.T
        return reduced

    def setting(self, u: Array) -> Setting:
        """From the unconstrained values of the free parameters."""
        return self.setting_at(self.model.theta(self.model.parameters.values(u)))

    def setting_at(self, theta: Array) -> Setting:
        values, pieces = self.model.table(theta), len(self.model.pieces)
        return Setting(theta, values[:pieces], values[pieces:], np.float64(self.model.aux(theta)))

    def setting_slopes(self, u: Array) -> tuple[Array, Array]:
        """For each entry of u, the derivatives of the weights then the log factors, and of aux."""
        model, steps = self.model, _STEP * np.eye(len(u))
        theta = model.theta(model.parameters.values(np.array([u + steps, u - steps])), (2, len(u)))
        table, aux = model.table(theta), model.aux(theta)
        return (table[0] - table[1]) / (2 * _STEP), (aux[0] - aux[1]) / (2 * _STEP)

    def prior_log_det(self, setting: Setting, slopes: bool = False) -> tuple[float, Array]:
        """log|Q|, and if asked for its derivative in each log factor's value."""
        total, derivatives = self.model.constant, []
        for factor, value in zip(self.model.log_det, setting.factors, strict=True):
            own = (
                factor.matrix.log_det(value, slopes)
                if factor.matrix
                else (np.log(value), 1 / value)
            )
            total += factor.times * own[0]
            derivatives.append(factor.times * own[1])
        return total, np.array(derivatives)

    def forms(self, a: Array, b: Array) -> Array:
        """a'M b for each piece M, column by column."""
        size = self.model.size
        return self._sum_by_piece @ ((self._left @ a[:size]) * (self._right @ b[:size]))

    def prior_form(self, setting: Setting, latent: Array) -> float:
        dense = latent[self.model.size :]
        return float(setting.weights @ self.forms(latent, latent) + dense @ dense)

    def prior_times(self, setting: Setting, latent: Array) -> Array:
        size, weights = self.model.size, setting.weights[self._piece] * self._share
        product = self._left_transposed @ (weights * (self._right @ latent[:size]))
        return np.concatenate([product, latent[size:]])

    def covariance(self, setting: Setting, curvature: Array) -> Covariance:
        values = self._by_entry[0] @ setting.weights + self._by_entry[1] @ curvature
        strengths = setting.weights[self._pin_pieces]
        values[self._pin_entries] += strengths
        cross, corner = self.model.predictor.weighted_cross(curvature)
        corner += np.eye(len(corner))
        factor = self.analysis.factor(values)
        return Covariance(
            self, Bordered(factor, cross, corner, self._constraints, self._pins, strengths)
        )
