"""Fits a latent Gaussian model by nested Laplace approximation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas

from pyspatial.arrays import Array
from pyspatial.components.families.zeros import ZEROS
from pyspatial.core.check import SD_ERROR, sd_errors
from pyspatial.core.criteria import criteria_from_pointwise
from pyspatial.core.latent import LatentModel
from pyspatial.core.likelihood import Likelihood
from pyspatial.core.result import Result
from pyspatial.core.summaries import summarise
from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.inference.driver import METHODS, from_draws
from pyspatial.inference.integration import Integration
from pyspatial.inference.laplace import full
from pyspatial.inference.laplace.approximation import Approximation, mean_corrected
from pyspatial.inference.laplace.draws import fill_draws
from pyspatial.inference.laplace.marginals import Mixture
from pyspatial.inference.laplace.nested import Design, Nested
from pyspatial.inference.laplace.stored import store_design, store_effects, stored_points
from pyspatial.inference.laplace.system import System
from pyspatial.inference.laplace.trust import judge
from pyspatial.inference.laplace.validation import Sites, pointwise, pointwise_at
from pyspatial.inference.laplace.vanishing import further_points
from pyspatial.progress import Advance, progress_bar
from pyspatial.workers import workers

_DRAWS_UP_TO = {500: 4000, 1500: 2000, 25_000: 1000, 100_000: 400}  # by the number of effects
_SKEWNESS_DRAWS = 1000
_DRAW_SECONDS = 1e-8  # for each latent value or row in each draw
_CALL = 3e-4  # seconds that a factorisation takes more when it is not in a stack
_LONGEST_FULL = 60.0  # seconds, roughly, for one design point


def default_draws(values: int) -> int:
    return next((draws for most, draws in _DRAWS_UP_TO.items() if values <= most), 200)


def fit_laplace(
    system: System,
    rng: np.random.Generator,
    progress: bool,
    *,
    draws: int | None,
    strategy: str,
    integration: str,
    start: Mapping[str, float],
) -> Result:
    model = system.model
    draws = default_draws(len(model.effects)) if draws is None else draws
    require_count("draws", draws, 4)
    require_choice("integration", integration, METHODS)
    normal = model.likelihood.is_normal
    if (
        strategy == "full"
        and not normal
        and (system.cost + _CALL) * full.NODES * len(model.effects) > _LONGEST_FULL
    ):
        raise InputError(
            f'strategy="full" factors the model {full.NODES} times for each of its '
            f'{len(model.effects)} effects, which is too many. Use "corrected", the default.'
        )
    with progress_bar("Laplace approximation", None, progress) as advance:
        design = Nested(system, strategy, start, advance).design(integration)
        result, mixture = _summarise(
            design, "gaussian" if normal else strategy, draws, rng, advance
        )
        result.diagnostics = design.integration.diagnostics()
        result.problems = design.integration.problems()
        divergence = np.zeros(len(model.effects))
        if not normal:
            with np.errstate(all="ignore"):
                diagnostics, problems, divergence = judge(design, mixture, strategy, rng)
            result.diagnostics |= diagnostics
            result.problems += problems
    store_effects(result, model, "divergence", divergence)
    result.attrs = {"strategy": strategy, "integration": integration, "draws": draws}
    return result


def _summarise(
    design: Design, strategy: str, draws: int, rng: np.random.Generator, advance: Advance
) -> tuple[Result, Mixture]:
    integration, system = design.integration, design.nested.system
    model, weights = system.model, integration.weights
    # The skewness is measured on the draws, so a few more may be made than are kept.
    kept = draws
    if strategy != "gaussian":
        draws = max(draws, min(default_draws(len(model.effects)), _SKEWNESS_DRAWS))
    u, owner = integration.draw(rng, draws)
    effects, streams = np.empty((draws, len(model.effects))), rng.spawn(len(weights))

    def at_point(k: int) -> tuple[Any, ...]:
        at = plain = design.approximations[k]
        if strategy in ("simplified", "full"):
            at = design.approximations[k] = mean_corrected(plain)
        moments = np.array([model.effects(at.mean), np.sqrt(at.variances[1]), 0 * at.variances[1]])
        rows = np.flatnonzero(owner == k)
        moments[2] = fill_draws(at, strategy != "gaussian", streams[k], effects, rows) / draws
        if strategy == "full":
            exact = full.full_moments(plain, moments[0])
            stretch = np.divide(
                exact[1], moments[1], out=np.ones_like(exact[1]), where=moments[1] > 0
            )
            effects[rows] = exact[0] + (effects[rows] - moments[0]) * stretch
            moments = exact * [[1], [1], [weights[k]]]
        sites = Sites.of(at)
        plain.release()
        at.release()
        advance(1)
        return moments, sites, pointwise_at(at.likelihood, sites)

    drawing = _DRAW_SECONDS * (model.size + len(model.predictor)) * draws / len(weights)
    with workers(system.cost + drawing) as each:
        moments, sites, by_point = zip(*each(at_point, range(len(weights))), strict=True)
    if strategy in ("corrected", "gaussian"):
        for at, rows in further_points(design, u, owner):
            fill_draws(at, strategy != "gaussian", streams[0], effects, rows)
            at.release()
    means, sds = (np.array([each[j] for each in moments]) for j in (0, 1))
    mixture = Mixture(weights, means, sds, np.sum([each[2] for each in moments], axis=0))
    summary = mixture.summary()
    if kept < draws:
        effects, u, owner = effects[:kept].copy(), u[:kept], owner[:kept]
    following = _follow_locations(effects, means, integration, u, owner, model)
    # What noise is left in the means goes to the draws that caused it: those of the widest points.
    widths = np.mean((sds / np.where(summary[1] > 0, summary[1], 1)) ** 2, axis=1)[owner] + 1e-9
    residual, shares = summary[0] - effects.mean(axis=0), widths / widths.mean()
    if effects.size:
        effects = blas.dger(1.0, residual, shares, a=effects.T, overwrite_a=True).T

    scalars, free = model.parameters.values(u), model.parameters.free_names
    thetas = np.array([at.setting.theta for at in design.approximations])
    result = Result(
        draws=model.split(effects[None]) | {name: scalars[name][None] for name in free},
        marginals=model.split(summary) | integration.marginals(),
    )
    at_points = model.parameters.values_of(thetas)
    drawn = [name for name in model.own if name not in following]
    result.draws |= {f"_drawn:{name}": at_points[name][None, owner] for name in drawn}
    result.draws["_point"] = owner[None]
    store_design(result, model, weights, thetas, sites)
    result.criteria = _score(result, model, integration, sites, np.array(by_point))
    result.criteria["log_marginal_likelihood"] = integration.log_evidence
    for kind, values in (("means", means), ("sds", sds), ("skewness", mixture.skewness)):
        store_effects(result, model, kind, values)
    return result, mixture


def _follow_locations(
    effects: Array,
    means: Array,
    integration: Integration,
    u: Array,
    owner: Array,
    model: LatentModel,
) -> list[str]:
    """Cutpoints and extra zeros trade off against the effects, and predictions need them jointly.
    So each draw moves from its design point to its own values, along the points' regression.

    Returns the parameters that were followed.
    """
    parts = (x for x in model.likelihood.parts if x.family.ordered or ZEROS in x.modelled)
    names, weights = [name for each in parts for name in each.names], integration.weights
    own = [j for j, name in enumerate(model.parameters.free_names) if name in names]
    if not 0 < len(own) < len(weights):
        return []
    points, root = integration.points[:, own], np.sqrt(weights)[:, None]
    slopes = np.linalg.lstsq(root * (points - weights @ points), root * (means - weights @ means))[
        0
    ]
    effects += (u[:, own] - points[owner]) @ slopes
    return names


def _score(
    result: Result,
    model: LatentModel,
    integration: Integration,
    sites: Sequence[Sites],
    by_point: Array,
) -> dict[str, float]:
    """Store the pointwise terms, and return the criteria."""
    weights, cloud_weights = integration.weights, integration.cloud_weights
    cloud = model.parameters.theta(integration.cloud)
    stored = pointwise(weights, sites, by_point, model.by_response)
    if model.likelihood.is_normal:
        # Each log density holds -log(sigma), whose tail toward zero the few points do not follow.
        points = stored_points(result, model)

        def gap(each: Likelihood) -> Array:
            sds = [model.own[name] for name in each.names if not each.modelled]
            means = weights @ np.log(points[:, sds]), cloud_weights @ np.log(cloud[:, sds])
            return np.full(len(each.y), np.sum(means[0] - means[1]))

        stored["mean"] += model.by_response(model.likelihood.by_row(gap))
    result.internal |= {f"pointwise:{name}": values for name, values in stored.items()}
    eta = weights @ np.array([each.eta for each in sites])
    at_mean = model.given(cloud_weights @ cloud).log_density(eta).sum()
    return criteria_from_pointwise(stored, at_mean)


def score_draws(result: Result, design: Design) -> None:
    """Give a sampler's result pointwise terms with the latent vector integrated out.

    Given a draw of the latent vector, a response that has an effect of its own is already known,
    and no weights can make the draws forget it. The parameters are the sampler's.
    """
    nested, found = design.nested, design.integration
    model, parameters = nested.system.model, nested.parameters
    if parameters.free:
        u = parameters.unconstrain({name: result.flat(name) for name in parameters.free_names})
        found = from_draws(nested, found, u[np.isfinite(u).all(axis=1)])
    approximations = nested.approximations(found.points)

    def at_point(at: Approximation) -> tuple[Sites, Array]:
        sites = Sites.of(at)
        at.release()
        return sites, pointwise_at(at.likelihood, sites)

    with workers(nested.system.cost) as each:
        sites, by_point = zip(*each(at_point, approximations), strict=True)
    thetas = np.array([at.setting.theta for at in approximations])
    store_design(result, model, found.weights, thetas, sites)
    result.internal["log_evidence"] = np.array(found.log_evidence)
    criteria = _score(result, model, found, sites, np.array(by_point))
    if model.likelihood.is_normal:  # for other families the draws are the more exact
        result.criteria = criteria
        if not design.integration.problems():
            _steady_rough_sds(result, design)


def _steady_rough_sds(result: Result, design: Design) -> None:
    """An sd that a thin tail of the parameters rules is noise among a sampler's draws. For a normal
    response the audited integration is exact, and draws that tail often, so it gives those sds.
    """
    model = design.nested.system.model
    rough = {name: sd_errors(result.draws[name], True) > SD_ERROR / 2 for name in model.slices}
    if not any(flags.any() for flags in rough.values()):
        return
    means = np.array([model.effects(at.mean) for at in design.approximations])
    sds = np.sqrt([at.variances[1] for at in design.approximations])
    exact = Mixture(design.integration.weights, means, sds, np.zeros(len(model.effects)))
    for name, sd in model.split(exact.moments()[1]).items():
        if rough[name].any():
            result.marginals[name] = summary = summarise(result.flat(name))
            summary[1][rough[name]] = sd[rough[name]]
    result.diagnostics["integrated_sds"] = sum(int(flags.sum()) for flags in rough.values())
