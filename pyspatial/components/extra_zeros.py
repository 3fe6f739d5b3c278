"""The two sides of a response with extra zeros, and the formula of those zeros."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyspatial.components.coefficients import Coefficients
from pyspatial.components.families.base import Family
from pyspatial.components.families.counts import Binomial
from pyspatial.components.families.zeros import ZEROS, WithZeros
from pyspatial.components.formula import Design, split_formula
from pyspatial.components.parameters import PriorBook
from pyspatial.components.response import Response
from pyspatial.errors import InputError

_INFLATION_SDS = 2.5, 1.5  # narrow, since the data say no more once extra zeros are rare


def is_hurdle(family: Family) -> bool:
    return isinstance(family, WithZeros) and family.is_hurdle


def zero_formula(formulas: Mapping[str, Any], family: Family) -> Any:
    """None for a family that has no extra zeros."""
    if isinstance(family, WithZeros):
        return formulas.get(ZEROS, split_formula("~ 1", response=False)[1])
    if ZEROS in formulas:
        raise InputError(f"zeros= is for zero-inflated and hurdle families, not the {family.name}.")
    return None


def zeros_of(response: Response) -> Response:
    values = np.where(response.observed, response.values == 0, np.nan)
    zeros = response.as_family(Binomial(), values, sized=False)
    zeros.name += " == 0"
    return zeros


def amount_of(response: Response) -> Response:
    family, y = response.family, response.values
    assert isinstance(family, WithZeros)
    return response.as_family(family.blank, np.where(family.is_hurdle & (y == 0), np.nan, y))


def inflation_coefficients(
    design: Design, book: PriorBook, response: Response, prefix: str = ""
) -> Coefficients:
    coefficients = Coefficients(design, book, 0.0, _INFLATION_SDS, prefix=f"{prefix}{ZEROS}:")
    if response.observed.any():
        coefficients.refuse_collinear(response.observed)
    return coefficients
