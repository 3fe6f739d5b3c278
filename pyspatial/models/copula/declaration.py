"""The coefficients and other parameters of the margins, with their default priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.components.coefficients import Coefficients
from pyspatial.components.families.counts import Binomial
from pyspatial.components.families.zeros import ZEROS, WithZeros
from pyspatial.components.formula import Design, split_formula
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.response import Response
from pyspatial.components.row_parameters import dispersion_coefficients
from pyspatial.errors import InputError
from pyspatial.models.copula.inverse_link import ReciprocalGamma

_EXTRA_ZEROS_SDS = 2.5, 1.5  # narrow, since the data say no more once extra zeros are rare
_INVERSE_LINK_SD = 5.0  # in units of the response's scale


def is_hurdle(response: Response) -> bool:
    return isinstance(response.family, WithZeros) and response.family.is_hurdle


def zeros_of(response: Response) -> Response:
    values = np.where(response.observed, response.values == 0, np.nan)
    zeros = response.as_family(Binomial(), values, sized=False)
    zeros.name += " == 0"
    return zeros


def _of_mean(formula: Any, data: pd.DataFrame, book: PriorBook, response: Response) -> Coefficients:
    """Cutpoints replace the intercept."""
    family, y = response.family, response.values
    design = Design(formula, data, ["Intercept"] * family.ordered)
    if isinstance(family, WithZeros) and family.is_hurdle:
        response = response.as_family(family.blank, np.where(y == 0, np.nan, y))
    if not isinstance(family, ReciprocalGamma):
        return Coefficients.for_response(design, book, response, family.ordered)
    sd = _INVERSE_LINK_SD * response.scale
    return _identified(Coefficients(design, book, response.centre, (sd, sd)), response)


def _of_zeros(design: Design, book: PriorBook, response: Response) -> Coefficients:
    if not design.names:
        raise InputError("The zeros formula has no terms. Use '~ 1' or leave it out.")
    if is_hurdle(response):
        return Coefficients.for_response(design, book, zeros_of(response), prefix=f"{ZEROS}:")
    coefficients = Coefficients(design, book, 0.0, _EXTRA_ZEROS_SDS, prefix=f"{ZEROS}:")
    return _identified(coefficients, response)


def _identified(coefficients: Coefficients, response: Response) -> Coefficients:
    if response.observed.any():
        coefficients.refuse_collinear(response.observed)
    return coefficients


def coefficient_sets(
    formulas: Mapping[str, Any], data: pd.DataFrame, book: PriorBook, response: Response
) -> dict[str, Coefficients]:
    """Of the "mean", then of any "dispersion", then of any "zeros"."""
    family = response.family
    if ZEROS in formulas and not isinstance(family, WithZeros):
        raise InputError(f"zeros= is for zero-inflated and hurdle families, not the {family.name}.")
    sets = {"mean": _of_mean(formulas["mean"], data, book, response)}
    if "dispersion" in formulas:
        design = Design(formulas["dispersion"], data)
        sets["dispersion"] = dispersion_coefficients(design, book, response)
        if is_hurdle(response) and (response.values > 0).any():
            sets["dispersion"].refuse_collinear(response.values > 0)
    if isinstance(family, WithZeros):
        formula = formulas.get(ZEROS, split_formula("~ 1", response=False)[1])
        sets[ZEROS] = _of_zeros(Design(formula, data), book, response)
    return sets


def own_parameters(
    sets: Mapping[str, Coefficients], book: PriorBook, response: Response
) -> list[Parameter]:
    """Those of the family that follow no formula."""
    family = response.family
    if not family.ordered:
        modelled = [ZEROS, *family.names[: "dispersion" in sets]]
        return family.declare(book, response.scale, without=modelled)
    own = family.declare(book, response.scale, family.starts(response.scale))
    if fixed := [x.name for x in own[1:] if x.is_fixed]:
        raise InputError(f"Of the cutpoints only the first can be fixed, not {fixed[0]}.")
    return own
