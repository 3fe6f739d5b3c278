"""The map from Stan's coordinates to (z, e) in one region: see the guide in skew_sglmm.stan."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.models.skew.chebyshev import coefficients, tensor_basis
from pyspatial.models.skew.laplace import Node
from pyspatial.models.skew.target import Target

_GUIDE_SIZE = (10, 10, 4)


def _aux_scaling(target: Target, typical: float) -> list[float]:
    """How the curvature of the log likelihood grows with the family's own parameter."""
    rows = target.rows
    if rows.family.discrete and rows.family.names:  # a count's is 1 / (1 / mean + dispersion)
        shift = float(1 / (np.median(rows.y) + 0.5)) if len(rows.y) else 0.0
        return [shift, typical + shift, -1.0]
    return [0.0, typical, -float(rows.family.noise_power)]


def own_name(target: Target) -> str:
    """Of the family's parameter."""
    return next(iter(target.rows.family.names), "unused")


def guide_size(target: Target) -> list[int]:
    return [min(axis.size, most) for axis, most in zip(target.log_z.axes, _GUIDE_SIZE, strict=True)]


def _prior_tables(target: Target, basis: Array) -> dict[str, Any]:
    """The approximate prior mean and precision of each coordinate of the field."""
    sites, table = target.sites, target.log_z
    ranges, squares, _ = (axis.nodes for axis in table.axes)
    gaussian = np.array([np.sum(basis * (sites.precision(r)[0] @ basis), axis=0) for r in ranges])
    log_precision = np.log(gaussian[:, None, None] + table.gate_precisions @ basis**2)
    odd_part = np.sqrt(squares) / (squares + 2 / sites.size)
    mean = table.field_means @ np.linalg.inv(basis).T / (odd_part[:, None, None] + 1e-300)
    size = guide_size(target)

    def leading(values: Array) -> Array:
        full = coefficients(table.axes, values).reshape(values.shape)
        return full[: size[0], : size[1], : size[2]].reshape(-1, sites.size).T

    return {
        "guide_mean": leading(mean),
        "guide_log_precision": leading(log_precision),
    }


def _quadratic(target: Target, nodes: list[Node]) -> dict[str, Any]:
    """In a basis that makes the field's prior and likelihood both diagonal at typical values."""
    rows, n = target.rows, target.sites.size
    values = {x: np.array([node.values[x] for node in nodes]) for x in target.parameters.names}
    ep_sites = [node.ep_sites for node in nodes]
    aux = np.broadcast_to(values.get(own_name(target), 1.0), len(ep_sites))
    scaling = _aux_scaling(target, float(np.median(aux)))
    weights = ((aux[:, None] + scaling[0]) / scaling[1]) ** scaling[2]
    precisions = np.array([found.precision for found in ep_sites])
    precision = np.mean(precisions[:, n:] / weights, axis=0)
    shift = np.mean(np.array([found.shift[n:] for found in ep_sites]) / weights, axis=0)

    prior = target.sites.precision(float(np.median(values["range"])))[0]
    prior = prior + np.diag(precisions[:, :n].mean(axis=0))
    # The ridge makes the basis follow the prior at sites without data.
    ridge = 1e-4 / (n * np.median(values["field_sd"]) ** 2)
    curvature, basis = linalg.eigh(np.diag(rows.sum_by_site(precision, n) + ridge), prior)
    weighted = precision[:, None] * rows.design
    return _prior_tables(target, basis) | {
        "guide_basis": basis,
        "field_curvature": np.maximum(curvature, 0),
        "field_slope": basis.T @ rows.sum_by_site(shift, n),
        "cross_curvature": basis.T @ rows.sum_by_site(weighted, n),
        "z_curvature": (rows.design.T @ weighted + weighted.T @ rows.design) / 2,
        "z_slope": rows.design.T @ shift,
        "aux_scaling": scaling,
    }


def _misfit(target: Target, guide: dict[str, Any], to_basis: Array, node: Node) -> Array:
    """The mean and log sd of the node's (z, e) in the quadratic's coordinates: 0 if it is right."""
    values, n = node.values, target.sites.size
    sd, skewness = values["field_sd"], values.get("skewness", 0.0)
    sizes = zip(target.log_z.axes, guide_size(target), strict=True)
    axes = [replace(axis, size=size) for axis, size in sizes]
    basis = tensor_basis(axes, (values["range"], skewness**2, values.get("threshold", 0.0)))
    shift, typical, power = guide["aux_scaling"]
    weight = ((values.get(own_name(target), 1.0) + shift) / typical) ** power
    prior = np.exp(guide["guide_log_precision"] @ basis)
    precision = prior + weight * sd**2 * guide["field_curvature"]
    slope = prior * skewness / (skewness**2 + 2 / n) * (guide["guide_mean"] @ basis)
    slope += weight * sd * guide["field_slope"]
    cross = weight * sd * guide["cross_curvature"]
    margin = weight * guide["z_curvature"] - (cross.T / precision) @ cross
    root = np.linalg.cholesky(margin + np.eye(len(margin)))
    centre_z = np.linalg.solve(root, weight * guide["z_slope"] - cross.T @ (slope / precision))

    gaussian = target.gaussian(values, node.ep_sites)
    columns = np.column_stack([gaussian.mean, gaussian.root.T])
    c, z = to_basis @ columns[:n], columns[n:]
    raw = np.vstack(
        [root.T @ z, (precision[:, None] * c + cross @ z) / np.sqrt(precision)[:, None]]
    )
    mean = raw[:, 0] - np.r_[centre_z, slope / np.sqrt(precision)]
    return np.r_[mean, np.log(np.linalg.norm(raw[:, 1:], axis=1))]


def guide_data(target: Target, theta_raw: Array, nodes: list[Node]) -> dict[str, Any]:
    """`theta_raw` has the sampler's coordinates of each node.

    The quadratic takes the gates as they act in the prior. Informative data change that, so what it
    misses at the nodes is fitted as a function of those coordinates.
    """
    guide = _quadratic(target, nodes)
    to_basis = np.linalg.inv(guide["guide_basis"])
    misfits = np.array([_misfit(target, guide, to_basis, node) for node in nodes])
    bounded = np.column_stack([np.ones(len(nodes)), 3 * np.tanh(theta_raw / 3)])
    features = (bounded[:, :, None] * bounded[:, None, :]).reshape(len(nodes), -1)
    ridge = np.diag(np.r_[0, np.full(features.shape[1] - 1, 0.3)])
    fitted = np.linalg.solve(features.T @ features + ridge, features.T @ misfits).T
    return guide | dict(zip(("raw_shift", "raw_log_scale"), np.split(fitted, 2), strict=True))
