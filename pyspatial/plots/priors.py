"""The marginal prior of each scalar of a fit, to draw behind its posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameter, Parameters, Role
from pyspatial.components.priors import Normal
from pyspatial.core.fitted import Fitted
from pyspatial.models.copula.model import BoundCopula
from pyspatial.plots.densities import UNBOUNDED, smooth_density

Curve = Callable[[Array], Array]
_PROBES = 3  # draws, which show whether a prior is stated for the reported quantity
_DRAWS = 4000  # from which its density is found if it is not
_FEWEST = 200  # effective draws; fewer would give a shape that is mostly noise


def bounds_of(fit: Fitted, name: str) -> tuple[float, float]:
    parameters = fit.model.parameters
    name = parameters.same.get(name, name)
    return parameters.bounds_of(name) if name in parameters.names else UNBOUNDED


def prior_densities(fit: Fitted) -> dict[str, Curve]:
    """A cutpoint has none if its prior is stated at the means of the covariates, and nor has a
    coefficient whose prior is cut to keep the means positive.
    """
    model, result = fit.model, fit.result
    curves = _of_parameters(model.parameters)
    reported, stated = model.values(result), model.prior_values(result)
    curves = {x: f for x, f in curves.items() if np.array_equal(reported[x], stated[x])}
    if isinstance(model, BoundCopula):
        curves = _within_regions(model, curves)
        if model.space.positive is not None:
            return curves
    for each in model.coefficient_sets:
        sds = np.linalg.norm(each.root, axis=1)
        for name, mean, sd in zip(each.names, each.mean, sds, strict=True):
            if sd > 0:
                curves[name] = partial(_normal, Normal(float(mean), float(sd)))
    return curves


def _within_regions(model: BoundCopula, stated: dict[str, Curve]) -> dict[str, Curve]:
    """Correlations that constrain each other have a joint prior on their valid values."""
    rng, curves = np.random.default_rng(0), dict(stated)
    for region, _ in model.space.regions:
        values, log_weights = region.weighted_prior(rng, _DRAWS, {})
        if not log_weights.any():  # every value is valid
            continue
        curves = {name: x for name, x in curves.items() if name not in region.names}
        if np.isinf(log_weights).all():
            continue
        if 1 / np.sum((weights := special.softmax(log_weights)) ** 2) < _FEWEST:
            continue
        drawn = rng.choice(values, _DRAWS, p=weights)
        for name, draws in zip(region.names, drawn.T, strict=True):
            curves[name] = partial(_simulated, draws, (draws.min(), draws.max()))
    return curves


def _normal(prior: Normal, x: Array) -> Array:
    return np.exp(prior.log_density(x))


def _stated(member: Parameter, x: Array) -> Array:
    if member.role is Role.DIRECTION and np.isfinite(low := member.bounds[0]):
        x = low + (x - low) % 180
    with np.errstate(all="ignore"):  # at a bound the density may be infinite
        return np.exp(member.log_prior(x))


def _sample(parameters: Parameters, count: int) -> tuple[Array, dict[str, Array]]:
    """Draws of the quantities that the priors are stated for, and of those that are reported."""
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):  # a vague prior overflows
        u = np.column_stack([x.unconstrain(x.quantile(rng.random(count))) for x in parameters.free])
        stated = np.array([x.constrain(u[:, j]) for j, x in enumerate(parameters.free)])
        return stated, parameters.values(u)


def _simulated(draws: Array, bounds: tuple[float, float], x: Array) -> Array:
    return smooth_density(draws[np.isfinite(draws)], bounds).per_unit(x)


def _of_parameters(parameters: Parameters) -> dict[str, Curve]:
    if not parameters.free:
        return {}
    curves: dict[str, Curve] = {}
    stated, reported = _sample(parameters, _PROBES)
    for member, draws in zip(parameters.free, stated, strict=True):
        if np.array_equal(reported[member.name], draws, equal_nan=True):
            curves[member.name] = partial(_stated, member)
    if derived := [name for name in parameters.free_names if name not in curves]:
        reported = _sample(parameters, _DRAWS)[1]
        curves |= {x: partial(_simulated, reported[x], parameters.bounds_of(x)) for x in derived}
    return curves
