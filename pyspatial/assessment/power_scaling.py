"""How a posterior moves when its priors are raised to a power (Kallioinen et al. 2024).

With L the log prior density, the derivative of E f with respect to the power, at 1, is cov(f, L).
Changes are given for a doubling of the power, by that derivative.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.components.priors import Fixed, Uniform
from pyspatial.core.fitted import Fitted
from pyspatial.core.log_prior import of_scalars

DOUBLING = np.log(2)


def log_priors(fit: Fitted) -> tuple[dict[str, Array], list[str]]:
    """The log density at each draw, up to a constant, of each prior that a power changes.

    Also names the priors that are not fixed and cannot be scaled.
    """
    model, values = fit.model, fit.model.values(fit.result)
    logs: dict[str, Array] = {}
    start = 0
    for each in model.coefficient_sets:
        own = values["coefficients"][:, start : start + len(each.names)]
        start += len(each.names)
        if each.size:
            names = [name for name, free in zip(each.names, each.free, strict=True) if free]
            logs |= dict(zip(names, -0.5 * each.whiten(own).T ** 2, strict=True))
    flat = [member.name for member in model.parameters if isinstance(member.prior, Uniform)]
    of_priors = of_scalars(model.parameters, model.prior_values(fit.result))
    logs |= {x: log for x, log in of_priors.items() if x not in flat}
    logs = {name: x for name, x in logs.items() if np.isfinite(x).all()}
    return logs, [x for x, p in model.priors.items() if x not in logs and not isinstance(p, Fixed)]


def changes(draws: Array, log_prior: Array) -> tuple[Array, Array]:
    """For each column, the shift of its mean in sds, and the log of the ratio of its sds."""
    sd = draws.std(axis=0)
    varies = sd > 1e-9 * np.abs(draws).max(axis=0)
    z = np.divide(draws - draws.mean(axis=0), sd, out=np.zeros(draws.shape), where=varies)
    weights = DOUBLING * (log_prior - log_prior.mean()) / len(draws)
    return weights @ z, weights @ z**2 / 2


def distance(draws: Array, log_prior: Array) -> float:
    """The cumulative Jensen-Shannon distance, of the distribution or survival function if larger.

    For a small change d of the function P its square is int d^2 / P / (8 ln 2 int P).
    """
    order = np.argsort(draws)
    widths, below = np.diff(draws[order]), np.arange(1, len(draws)) / len(draws)
    change = DOUBLING * np.cumsum((log_prior - log_prior.mean())[order])[:-1] / len(draws)
    if not widths.any():
        return 0.0
    squares = [widths @ (change**2 / p) / (widths @ p) for p in (below, 1 - below)]
    return float(np.sqrt(max(squares) / (8 * np.log(2))))
