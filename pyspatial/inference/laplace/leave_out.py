"""Cross-validation of a finished Laplace fit, from the sites that it stored."""

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.latent import LatentModel
from pyspatial.core.result import Result
from pyspatial.errors import InputError
from pyspatial.inference.laplace.approximation import Approximation
from pyspatial.inference.laplace.nested import Nested
from pyspatial.inference.laplace.stored import stored_points
from pyspatial.inference.laplace.system import System
from pyspatial.inference.laplace.validation import (
    Sites,
    pointwise_at,
    reweighted,
    transforms_at,
    without_groups,
)

LARGEST_GROUP = 2000


def leave_one_out(model: LatentModel, result: Result) -> Array:
    """The PIT of each response. Each must have one row of the likelihood."""
    log_cpos, transforms = [], []
    for theta, stored in zip(stored_points(result, model), result.internal["sites"], strict=True):
        sites, likelihood = Sites(*stored), model.given(theta)
        with np.errstate(all="ignore"):
            log_cpos.append(pointwise_at(likelihood, sites)[3])
        transforms.append(transforms_at(likelihood, *sites.cavity()))
    weights = reweighted(result.internal["weights"], np.array(log_cpos))[0]
    return model.by_response((weights * transforms).sum(axis=0))


def refit_without(system: System, result: Result, observation: int) -> tuple[float, float]:
    """The log CPO and the PIT of one observation, from a fit that has not seen it.

    The CPO is the ratio of the two marginal likelihoods. Unlike a mean over the refit's design,
    that holds for an outlier, whose density comes from far in the tail of the parameters.
    """
    model, rows = system.model, np.flatnonzero(system.model.owners == observation)
    start = {name: float(np.median(result.flat(name))) for name in model.parameters.free_names}
    nested = Nested(system.without(rows), result.attrs.get("strategy", "corrected"), start)
    design = nested.design(result.attrs.get("integration", "auto"))
    rows, pit = rows[:1], 0.0
    for weight, at in zip(design.integration.weights, design.approximations, strict=True):
        row = model.at(at.setting.theta).predictor.rows(rows)
        variance = row.linear(at.covariance.solve(row.transposed(np.ones(1)))).clip(0)
        likelihood = model.given(at.setting.theta).rows(rows)
        pit += weight * transforms_at(likelihood, row(at.mean), variance)[0]
        at.release()
    whole = result.internal.get("log_evidence", result.criteria.get("log_marginal_likelihood", 0.0))
    return float(whole - design.integration.log_evidence), float(pit)


def leave_groups_out(system: System, result: Result, groups: Array) -> tuple[Array, Array]:
    """Each observation's log density given the other groups, and whether that is reliable."""
    model, stored, groups = system.model, result.internal, groups[system.model.owners]
    sizes = np.bincount(groups)
    if sizes.max() > LARGEST_GROUP or len(sizes) < 2:
        raise InputError(
            f"There must be at least two groups, of at most {LARGEST_GROUP} rows each; the largest "
            f"of {len(sizes)} has {sizes.max()}. For large folds, refit with cross_validate."
        )
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(sizes)[:-1])
    each, together = np.empty((2, len(stored["weights"]), len(groups)))
    for k, (theta, (eta, _, *site)) in enumerate(
        zip(stored_points(result, system.model), stored["sites"], strict=True)
    ):
        at = Approximation(system.at(theta), system.precision.at(theta), np.zeros(0), eta, *site)
        each[k], together[k] = without_groups(at, members)
    weights, reliable = reweighted(stored["weights"], together)
    first = np.unique(model.owners, return_index=True)[1]
    each = np.apply_along_axis(model.by_response, 1, each)
    reliable &= np.isfinite(together).all(axis=0)
    return special.logsumexp(each, axis=0, b=weights[:, first]), reliable[first]
