"""What the data, or the shape of a posterior, leave in doubt whichever model it is."""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.families.base import Family
from pyspatial.components.response import Response
from pyspatial.core.result import Problem, Result
from pyspatial.errors import FitWarning, listing, warn

_SKEWED = 0.6  # the largest skewness of an effect, below which no prediction is examined
_LOPSIDED = 2.7  # a linear predictor's skewness times its sd, at which a mean's sd is 10% off


def data_problems(response: Response, coefficients: Coefficients) -> list[Problem]:
    if cause := response.degeneracy():
        what = f"{cause}, so the data cannot place the estimates: the priors alone bound them."
        return [Problem(what, "Check the response, or choose priors that you can defend.")]
    if names := coefficients.separating(response):
        what = f"Separation: {listing(names)} can fit some responses perfectly."
        remedy = "Only the prior bounds these coefficients. Merge levels or drop the covariate."
        return [Problem(what, remedy)]
    return []


def warn_of_shape(family: Family, result: Result, eta: Array) -> None:
    """A Laplace fit's draws have the right mean, sd and skewness. An inverse link that bends
    across a wide, one-sided posterior needs more than those.
    """
    if family.has_units or result.diagnostics.get("max_skewness", 0) < _SKEWED:
        return
    gaps = eta - eta.mean(axis=0)
    squares = gaps**2
    if np.any(np.abs(np.mean(squares * gaps, axis=0)) > _LOPSIDED * squares.mean(axis=0)):
        warn(
            "Some of these rows have a wide, one-sided linear predictor, as when a group's "
            "responses all lie at one end. Their sds on the scale of the response may be off "
            'by over 10%. Fit with method="hmc" to predict them.',
            FitWarning,
        )
