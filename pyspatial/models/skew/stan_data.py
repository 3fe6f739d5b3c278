"""The data of skew_sglmm.stan."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import STAN_TRANSFORMS, Parameter, Parameters, inverse_softplus
from pyspatial.components.priors import Fixed
from pyspatial.models.skew.chebyshev import Axis, coefficients
from pyspatial.models.skew.guide import guide_data, guide_size, own_name
from pyspatial.models.skew.laplace import Node
from pyspatial.models.skew.sites import Sites
from pyspatial.models.skew.target import Target

_TOLERANCE = 0.01
_MOST_ENTRIES = 1e7
_BY_REGION = ("theta_bounds", "theta_centre", "theta_root")

# For one region: its parameters, approximate draws of them, and a node near each draw.
Guide = tuple[Parameters, dict[str, Any], list[Node]]


def stan_parameters(target: Target, parameters: Parameters) -> Parameters:
    """The five entries of `theta`, with those that the model lacks fixed."""
    present = {member.name: member for member in parameters}
    aux = own_name(target)
    absent = {"field_sd": 1.0, "range": 1.0, "skewness": 0.0, "threshold": 0.0, aux: 1.0}
    return Parameters(
        present.get(name) or Parameter(name, Fixed(value), lower=-math.inf)
        for name, value in absent.items()
    )


def _precision_terms(sites: Sites, axis: Axis) -> list[Array]:
    """The coefficients of the contrasts, levels and log determinants that the program describes.

    The contrast grows in proportion to a long range while the level settles, hence the split.
    """
    parts = []
    for range_ in axis.nodes:
        precision, half_log_det = sites.precision(range_)
        level, growth = precision.sum(axis=0) / math.sqrt(precision.sum()), range_ + sites.spacing
        log_det = (sites.size - 1) * math.log(growth) - 2 * half_log_det
        parts.append(((precision - np.outer(level, level)) / growth, level, log_det))
    return [coefficients([axis], np.array(part)) for part in zip(*parts, strict=True)]


def _log_density_error(sites: Sites, axis: Axis, terms: list[Array], range_: float) -> float:
    """The bias plus the sd, over Gaussian fields, of the interpolated log density."""
    contrast, level, log_det = (np.tensordot(axis.basis(range_), part, 1) for part in terms)
    growth = range_ + sites.spacing
    precision = growth * contrast + np.outer(level, level)
    excess = precision @ sites.correlation(range_) - np.eye(sites.size)
    log_det_error = log_det - (sites.size - 1) * math.log(growth) + 2 * sites.precision(range_)[1]
    return abs(log_det_error + np.trace(excess)) / 2 + math.sqrt(abs(np.sum(excess * excess.T)) / 2)


def precision_table(sites: Sites, bounds: tuple[float, float]) -> dict[str, Any]:
    """With the fewest terms that are accurate; with none if that would be too many."""
    terms = [np.zeros((0, sites.size)), np.zeros((0, sites.size)), np.zeros(0)]
    for size in [*range(6, 20, 2), *range(20, 45, 4)]:
        axis = Axis(*bounds, size, sites.spacing, 0.05 * sites.diameter)
        if axis.size * sites.size**2 > _MOST_ENTRIES:
            break
        trial = _precision_terms(sites, axis)
        between = axis.at_angles(np.pi * np.arange(axis.size + 1) / axis.size)
        if all(_log_density_error(sites, axis, trial, r) < _TOLERANCE for r in between):
            terms = trial
            break
    return {
        "n_terms": len(terms[2]),
        "precision_axis": axis.stan_form(),
        "spacing": sites.spacing,
        "contrasts": terms[0].reshape(-1, sites.size),
        "levels": terms[1],
        "log_dets": terms[2],
    }


def _theta_raw(parameters: Parameters, data: dict[str, Any], nodes: list[Node]) -> Array:
    """The sampler's coordinates of the nodes, one a row."""
    u = np.empty((len(nodes), len(parameters.free)))
    for j, member in enumerate(parameters.free):
        i, values = parameters.names.index(member.name), [x.values[member.name] for x in nodes]
        low, _, knee = data["theta_bounds"][i]
        with np.errstate(all="ignore"):
            scaled = (np.array(values) - low) / knee
            softplus = STAN_TRANSFORMS[data["theta_transform"][i] - 1] == "softplus"
            plain = member.unconstrain(np.array(values))
            u[:, j] = inverse_softplus(scaled) if softplus else plain
    return np.nan_to_num(np.linalg.solve(data["theta_root"], (u - data["theta_centre"]).T).T)


def _region(target: Target, guide: Guide, shortest: float) -> dict[str, Any]:
    parameters, values, nodes = guide
    members = (
        replace(member, lower=shortest)
        if member.name == "range" and not member.is_fixed
        else member
        for member in stan_parameters(target, parameters)
    )
    sampled = Parameters(members)
    data, nodes = sampled.stan_data(values), list(dict.fromkeys(nodes))
    return data | guide_data(target, _theta_raw(sampled, data, nodes), nodes)


def stan_data(target: Target, guides: list[Guide], shortest: float) -> dict[str, Any]:
    """`shortest` is the least range that is sampled."""
    sites, rows, table = target.sites, target.rows, target.log_z
    data = {
        "n_sites": sites.size,
        "distance": sites.distances,
        "n_rows": len(rows.y),
        "n_coefficients": rows.design.shape[1],
        **rows.family.stan_codes(),
        "y": rows.y,
        "counts": rows.family.stan_counts(rows.y),
        "trials": rows.trials,
        "row_offset": rows.offset,
        "design": rows.design,
        "site": rows.site + 1,
        "table_axes": [axis.stan_form() for axis in table.axes],
        "table_size": [axis.size for axis in table.axes],
        "log_z_table": table.coefficients,
        "guide_size": guide_size(target),
        "n_regions": len(guides),
    }
    data |= precision_table(sites, (shortest, table.axes[0].high))
    common = stan_parameters(target, target.parameters).stan_data().keys() - _BY_REGION
    regions = [_region(target, guide, shortest) for guide in guides]
    return data | {
        name: value if name in common else np.array([region[name] for region in regions])
        for name, value in regions[0].items()
    }
