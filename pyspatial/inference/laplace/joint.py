"""Joint draws of the parameters and the effects. Those of the effects wait until they are read."""

import copy
from typing import Any

import numpy as np
from scipy.linalg import blas

from pyspatial.arrays import Array
from pyspatial.components.families.zeros import ZEROS
from pyspatial.core.deferred import Deferred
from pyspatial.core.latent import LatentModel
from pyspatial.errors import FitError
from pyspatial.inference.integration import Integration
from pyspatial.inference.laplace.draws import fill_draws
from pyspatial.inference.laplace.marginals import Mixture
from pyspatial.inference.laplace.nested import Design
from pyspatial.inference.laplace.vanishing import further_points
from pyspatial.threads import one_blas_thread
from pyspatial.workers import workers

_DRAW_SECONDS = 1e-8  # for each latent value or row in each draw


def drawing_seconds(model: LatentModel, draws: float) -> float:
    return _DRAW_SECONDS * (model.size + len(model.predictor)) * draws


def joint_draws(
    design: Design, mixture: Mixture, strategy: str, count: int, rng: np.random.Generator
) -> Any:
    """For `Result.draws`. `mixture` has the effects' marginals at the design's points."""
    integration, model = design.integration, design.nested.system.model
    u, counts = integration.resampled(rng, count)
    streams, followed = rng.spawn(len(integration.weights)), _followed(integration, model)
    drawn = [name for name in model.own if name not in followed]

    @one_blas_thread()
    def make() -> dict[str, Array]:
        owner = integration.owners(u, counts)
        thetas = np.array([at.setting.theta for at in design.approximations])
        at_points = model.parameters.values_of(thetas)
        made = _of_effects(design, mixture, strategy, u, owner, streams)
        return (
            made
            | {f"_drawn:{x}": at_points[x][None, owner] for x in drawn}
            | {"_point": owner[None]}
        )

    scalars, free = model.parameters.values(u), model.parameters.free_names
    draws = Deferred.of([*model.slices, *free, *(f"_drawn:{x}" for x in drawn), "_point"], make)
    draws.update({name: scalars[name][None].copy() for name in free})
    # Cutpoints are reported through the coefficients' draws; and some draw must show the shape.
    is_needed = any(part.family.ordered for part in model.likelihood.parts) or not free
    return dict(draws) if is_needed else draws


def _of_effects(
    design: Design,
    mixture: Mixture,
    strategy: str,
    u: Array,
    owner: Array,
    streams: list[np.random.Generator],
) -> dict[str, Array]:
    system, skewed = design.nested.system, strategy != "gaussian"
    model, streams = system.model, copy.deepcopy(streams)  # in case this is interrupted
    effects = np.empty((len(u), len(model.effects)))

    def at_point(k: int) -> None:
        at, rows = design.approximations[k], np.flatnonzero(owner == k)
        fill_draws(at, skewed, streams[k], effects, rows)
        at.release()
        if strategy == "full":
            sd = np.sqrt(at.variances[1])
            stretch = np.divide(mixture.sds[k], sd, out=np.ones_like(sd), where=sd > 0)
            effects[rows] = mixture.means[k] + (effects[rows] - model.effects(at.mean)) * stretch

    with workers(system.cost + drawing_seconds(model, len(u) / len(streams))) as each:
        each(at_point, range(len(streams)))
    if strategy in ("corrected", "gaussian"):
        for at, rows in further_points(design, u, owner):
            fill_draws(at, skewed, streams[0], effects, rows)
            at.release()
    if names := _followed(design.integration, model):
        effects += _moves(names, mixture.means, design.integration, u, owner)
    # What noise is left in the means goes to the draws that caused it: those of the widest points.
    mean, sd, _ = mixture.moments()
    widths = np.mean((mixture.sds / np.where(sd > 0, sd, 1)) ** 2, axis=1)[owner] + 1e-9
    residual, shares = mean - effects.mean(axis=0), widths / widths.mean()
    if np.isnan(residual).any():
        raise FitError("The fit gave undefined draws. Check the scale of the data and the priors.")
    if effects.size:
        effects = blas.dger(1.0, residual, shares, a=effects.T, overwrite_a=True).T
    return model.split(effects[None])


def _followed(integration: Integration, model: LatentModel) -> list[str]:
    """Cutpoints and extra zeros trade off against the effects, so predictions need both."""
    parts = (x for x in model.likelihood.parts if x.family.ordered or ZEROS in x.modelled)
    names = [name for each in parts for name in each.names]
    free = sum(name in names for name in model.parameters.free_names)
    return names if 0 < free < len(integration.weights) else []


def _moves(
    names: list[str], means: Array, integration: Integration, u: Array, owner: Array
) -> Array:
    """Of each draw, from its design point to its own values of these, by the points' regression."""
    own = [j for j, name in enumerate(integration.parameters.free_names) if name in names]
    points, weights = integration.points[:, own], integration.weights
    centred = (np.sqrt(weights)[:, None] * (x - weights @ x) for x in (points, means))
    return (u[:, own] - points[owner]) @ np.linalg.lstsq(*centred)[0]
