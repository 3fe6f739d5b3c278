"""The scalar parameters: their default priors, and the limits within which Z is tabulated."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from pyspatial.components.families.base import Family
from pyspatial.components.parameters import Parameter, Parameters, PriorBook, Role
from pyspatial.components.priors import PC, Fixed, LogNormal, Prior, Uniform
from pyspatial.components.response import Response
from pyspatial.errors import InputError
from pyspatial.models.skew.sites import Sites

MOST_SKEWNESS = 0.99
MOST_THRESHOLD = 2.0


def _limited(member: Parameter, low: float, high: float) -> Parameter:
    """A known value needs no table, and so no limits."""
    return member if member.is_fixed else replace(member, lower=low, upper=high)


def scalar_parameters(book: PriorBook, response: Response, sites: Sites, skew: bool) -> Parameters:
    scale, family = response.scale, response.family
    ranges: Prior = LogNormal(math.log(sites.median_distance / 3), 1.2)
    members = [
        book.parameter("field_sd", PC(3 * scale, 0.05), start=0.7 * scale, role=Role.SD),
        _limited(book.parameter("range", ranges), *sites.range_limits),
    ]
    if skew:
        default = Uniform(-MOST_SKEWNESS, MOST_SKEWNESS)
        skewness = book.parameter("skewness", default, lower=-1.0, upper=1.0)
        threshold = book.parameter("threshold", Fixed(0.0), lower=-math.inf)
        members.append(_limited(skewness, -MOST_SKEWNESS, MOST_SKEWNESS))
        members.append(_limited(threshold, -MOST_THRESHOLD, MOST_THRESHOLD))
    return Parameters([*members, *family.declare(book, scale)])


def require_possible(given: Mapping[str, Any], family: Family) -> None:
    """Of values to simulate from."""
    positive = ["range", *(own.name for own in family.parameters if own.role is not Role.SD)]
    limits = dict.fromkeys(positive, (0, math.inf, "a positive number")) | {
        "skewness": (-1, 1, "strictly between -1 and 1"),
        "threshold": (-math.inf, math.inf, "a finite number"),
    }
    for name, value in given.items():
        if name in limits:
            low, high, wanted = limits[name]
            if not isinstance(value, Real) or not low < float(value) < high:
                raise InputError(f"{name} must be {wanted}, not {value}.")
