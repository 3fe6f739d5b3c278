"""The marginal prior of each scalar of a fit, to draw behind its posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.parameters import Parameter, Parameters, Role
from pyspatial.components.priors import Normal
from pyspatial.core.fitted import Fitted
from pyspatial.plots.densities import UNBOUNDED, smooth_density

Curve = Callable[[Array], Array]
_DRAWS = 20_000  # of a prior that is stated for several parameters together


def bounds_of(fit: Fitted, name: str) -> tuple[float, float]:
    parameters = fit.model.parameters
    name = parameters.same.get(name, name)
    return parameters.bounds_of(name) if name in parameters.names else UNBOUNDED


def prior_densities(fit: Fitted) -> dict[str, Curve]:
    """A cutpoint has none if its prior is stated at the means of the covariates."""
    model, result = fit.model, fit.result.without_deferred()
    curves = _of_parameters(model.parameters)
    reported, stated = model.values(result), model.prior_values(result)
    curves = {x: f for x, f in curves.items() if np.array_equal(reported.get(x), stated.get(x))}
    for each in model.coefficient_sets:
        sds = np.linalg.norm(each.root, axis=1)
        for name, mean, sd in zip(each.names, each.mean, sds, strict=True):
            if sd > 0:
                curves[name] = partial(_normal, Normal(float(mean), float(sd)))
    return curves


def _normal(prior: Normal, x: Array) -> Array:
    return np.exp(prior.log_density(x))


def _stated(member: Parameter, x: Array) -> Array:
    if member.role is Role.DIRECTION and np.isfinite(low := member.bounds[0]):
        x = low + (x - low) % 180
    with np.errstate(all="ignore"):  # at a bound the density may be infinite
        return np.exp(member.log_prior(x))


def _simulated(draws: Array, bounds: tuple[float, float], x: Array) -> Array:
    return smooth_density(draws[np.isfinite(draws)], bounds).per_unit(x)


def _of_parameters(parameters: Parameters) -> dict[str, Curve]:
    if not (free := parameters.free):
        return {}
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):  # a vague prior overflows
        u = np.column_stack([x.unconstrain(x.quantile(rng.random(_DRAWS))) for x in free])
        reported, own = parameters.values(u), [x.constrain(u[:, j]) for j, x in enumerate(free)]
    curves: dict[str, Curve] = {}
    for member, draws in zip(free, own, strict=True):
        name = member.name
        if np.array_equal(reported[name], draws, equal_nan=True):
            curves[name] = partial(_stated, member)
        else:
            curves[name] = partial(_simulated, reported[name], parameters.bounds_of(name))
    return curves
