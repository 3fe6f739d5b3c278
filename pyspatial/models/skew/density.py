"""The joint density of the responses and the latent variables, at given parameters.

The latent vector is (e, z): the standardised field at each site, then the whitened coefficients.
Its density is N(e; 0, C) N(z; 0, I) times a gate Phi(slope e - cut) for each site and a
likelihood for each observed row, over the normalising constant Z.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from pyspatial.arrays import Array
from pyspatial.components.families.base import Family
from pyspatial.components.families.counts import Poisson
from pyspatial.components.families.links import Probit
from pyspatial.models.skew.sites import Sites


@dataclass(frozen=True)
class Rows:
    """Observed rows, whose linear predictor is offset + design z + field_sd e[site]."""

    family: Family
    y: Array
    trials: Array
    offset: Array
    design: Array
    site: Array

    @classmethod
    def none(cls) -> "Rows":
        empty = np.zeros(0)
        return cls(Poisson(), empty, empty, empty, np.zeros((0, 0)), np.zeros(0, int))

    def given(self, z: Array) -> "Rows":
        """The same rows with the coefficients known."""
        return replace(self, offset=self.offset + self.design @ z, design=self.design[:, :0])

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        count = len(self.site)
        shape = (self.site.max(initial=0) + 1, count)
        return sparse.csr_array((np.ones(count), (self.site, np.arange(count))), shape=shape)

    def sum_by_site(self, values: Array, sites: int) -> Array:
        """Along the first axis."""
        total = np.zeros((sites, *values.shape[1:]))
        total[: self._incidence.shape[0]] = self._incidence @ values
        return total


def gate_form(skewness: Any, threshold: Any) -> tuple[Any, Any]:
    """The slope and the cut of a gate."""
    noise = np.sqrt(1 - np.square(skewness))
    return skewness / noise, threshold / noise


class Density:
    """`values` holds the scalar parameters by name. Fields have one column for each draw."""

    def __init__(self, sites: Sites, rows: Rows, values: Mapping[str, Any]) -> None:
        self.rows, self.size = rows, sites.size
        self.precision, self.half_log_det = sites.precision(float(values["range"]))
        self.field_sd = float(values.get("field_sd", 1.0))
        self.slope, self.cut = gate_form(values.get("skewness", 0.0), values.get("threshold", 0.0))
        self.family = rows.family.at(values, rows.trials)

    def _predictor(self, field: Array) -> Array:
        """With a row for each draw."""
        return self.rows.offset + self.field_sd * field[self.rows.site].T

    def log_kernel(self, field: Array) -> Array:
        """The log density of the field and the responses at z = 0, plus log Z."""
        gaussian = self.half_log_det - 0.5 * np.einsum("ij,ij->j", field, self.precision @ field)
        gated = self.slope * field - self.cut if self.slope else np.full((self.size, 1), -self.cut)
        likelihood = self.family.log_density(self.rows.y, self._predictor(field)).T
        constant = 0.5 * self.size * math.log(2 * math.pi)
        return gaussian - constant + special.log_ndtr(gated).sum(axis=0) + likelihood.sum(axis=0)

    def gradient(self, field: Array) -> Array:
        """Of `log_kernel`."""
        score = self.family.derivatives(self.rows.y, self._predictor(field))[0].T
        total = self.field_sd * self.rows.sum_by_site(score, self.size) - self.precision @ field
        if self.slope:
            total += self.slope * Probit().log_p_derivatives(self.slope * field - self.cut)[0]
        return total
