"""The coefficients and other parameters of the margins, with their default priors."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyspatial.components.coefficients import Coefficients
from pyspatial.components.extra_zeros import (
    amount_of,
    inflation_coefficients,
    is_hurdle,
    zero_formula,
    zeros_of,
)
from pyspatial.components.families.zeros import ZEROS
from pyspatial.components.formula import Design
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.response import Response
from pyspatial.components.row_parameters import dispersion_coefficients
from pyspatial.errors import InputError
from pyspatial.models.copula.inverse_link import ReciprocalGamma

_INVERSE_LINK_SD = 5.0  # in units of the response's scale


def _of_mean(formula: Any, data: pd.DataFrame, book: PriorBook, response: Response) -> Coefficients:
    """Cutpoints replace the intercept."""
    family = response.family
    design = Design(formula, data, ["Intercept"] * family.ordered)
    response = amount_of(response) if is_hurdle(family) else response
    if not isinstance(family, ReciprocalGamma):
        return Coefficients.for_response(design, book, response, family.ordered)
    sd = _INVERSE_LINK_SD * response.scale
    coefficients = Coefficients(design, book, response.centre, (sd, sd))
    if response.observed.any():
        coefficients.refuse_collinear(response.observed)
    return coefficients


def _of_zeros(design: Design, book: PriorBook, response: Response) -> Coefficients:
    if not design.names:
        raise InputError("The zeros formula has no terms. Use '~ 1' or leave it out.")
    if is_hurdle(response.family):
        return Coefficients.for_response(design, book, zeros_of(response), prefix=f"{ZEROS}:")
    return inflation_coefficients(design, book, response)


def coefficient_sets(
    formulas: Mapping[str, Any], data: pd.DataFrame, book: PriorBook, response: Response
) -> dict[str, Coefficients]:
    """Of the "mean", then of any "dispersion", then of any "zeros"."""
    of_zeros = zero_formula(formulas, response.family)
    sets = {"mean": _of_mean(formulas["mean"], data, book, response)}
    if "dispersion" in formulas:
        design = Design(formulas["dispersion"], data)
        sets["dispersion"] = dispersion_coefficients(design, book, response)
        if is_hurdle(response.family) and (response.values > 0).any():
            sets["dispersion"].refuse_collinear(response.values > 0)
    if of_zeros is not None:
        sets[ZEROS] = _of_zeros(Design(of_zeros, data), book, response)
    return sets


def own_parameters(
    sets: Mapping[str, Coefficients], book: PriorBook, response: Response
) -> list[Parameter]:
    """Those of the family that follow no formula."""
    family = response.family
    if not family.ordered:
        modelled = [ZEROS, *family.names[: "dispersion" in sets]]
        return family.declare(book, response.scale, without=modelled)
    return family.declare(book, response.scale, family.starts(response.scale))
