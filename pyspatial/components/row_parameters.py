"""A family's parameter that differs from row to row: it follows a formula, or is known."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.changes import Change, Whitened
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import name_rows, numbers
from pyspatial.components.formula import Design
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.priors import Fixed, Normal
from pyspatial.components.response import Response
from pyspatial.errors import InputError


@dataclass(frozen=True)
class RowValues:
    """`base` plus `matrix` times the parameters with these `names`, in their inner form. If
    `logged`, that is the logarithm of the value.
    """

    base: Array
    matrix: Array
    names: list[str]
    logged: bool

    def __call__(self, values: Mapping[str, Any]) -> Array:
        terms = zip(self.names, self.matrix.T, strict=True)
        total = sum((values[name] * column for name, column in terms), self.base)
        return np.exp(total) if self.logged else total

    def rows(self, which: Any) -> "RowValues":
        return replace(self, base=self.base[which], matrix=self.matrix[which])


class RowParameter(Protocol):
    members: list[Parameter]
    changes: list[Change]
    fitted: RowValues  # at every row of the data

    def draws(self, values: Mapping[str, Any], rows: pd.DataFrame) -> Array:
        """Broadcasts to (samples, rows)."""


class Regressed:
    """Its coefficients are integrated with the other parameters, and not as latent values."""

    def __init__(self, coefficients: Coefficients, logged: bool) -> None:
        self.coefficients, self._logged = coefficients, logged
        each = zip(coefficients.names, coefficients.mean, coefficients.free, strict=True)
        self.members = [
            Parameter(name, Normal(0, 1) if free else Fixed(float(mean)), lower=-math.inf)
            for name, mean, free in each
        ]
        free, matrix = coefficients.free, coefficients.design.matrix
        names = [member.name for member in self.members if not member.is_fixed]
        whitened = Whitened(names, coefficients.mean[free], coefficients.root[free])
        self.changes: list[Change] = [whitened] if names else []
        self.fitted = RowValues(
            matrix @ coefficients.mean, matrix @ coefficients.root, names, logged
        )

    def draws(self, values: Mapping[str, Any], rows: pd.DataFrame) -> Array:
        drawn = np.column_stack([values[name] for name in self.coefficients.names])
        total = drawn @ self.coefficients.design.apply(rows).T
        return np.exp(total) if self._logged else total


class KnownSd:
    """A row with no response needs none."""

    def __init__(self, column: str, data: pd.DataFrame, response: Response) -> None:
        if not response.family.is_normal:
            raise InputError(
                f"known_sd= needs the Gaussian family, not the {response.family.name}."
            )
        if not isinstance(column, str):
            raise InputError(
                f"Give known_sd= as a column's name, not as a {type(column).__name__}."
            )
        self.column, self.members, self.changes = column, list[Parameter](), list[Change]()
        self.require(data[response.observed])
        with np.errstate(all="ignore"):
            self.fitted = RowValues(
                np.log(self.draws({}, data)), np.zeros((len(data), 0)), [], True
            )

    def require(self, rows: pd.DataFrame) -> None:
        sds = self.draws({}, rows)
        if (invalid := ~(np.isfinite(sds) & (sds > 0))).any():
            raise InputError(
                f"The known sd {self.column!r} must be a positive number, but is not in "
                f"{name_rows(rows, invalid)}. Only the mean of such a row can be predicted."
            )

    def draws(self, values: Mapping[str, Any], rows: pd.DataFrame) -> Array:
        return numbers(rows, self.column)


def dispersion_coefficients(
    design: Design, book: PriorBook, response: Response, prefix: str = ""
) -> Coefficients:
    """Of the logarithm of the family's first parameter."""
    family = response.family
    if not family.parameters or not family.has_dispersion:
        raise InputError(
            f"The {family.name} family has no dispersion to model. Remove dispersion=, "
            "or for counts use family='negative_binomial'."
        )
    if not design.names:
        raise InputError("The dispersion formula has no terms. Use '~ 1' or leave it out.")
    centre = math.log(family.parameters[0].default(response.scale).quantile(0.5))
    coefficients = Coefficients(design, book, centre, (2.5, 1.0), prefix=f"{prefix}dispersion:")
    if response.observed.any():
        coefficients.refuse_collinear(response.observed)
    return coefficients
