"""Information criteria from draws of the pointwise log-likelihood."""

import numpy as np
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.importance import RELIABLE_K, Reweighted

BAYESIAN = ["dic", "p_d", "waic", "elpd_loo", "log_score", "log_marginal_likelihood"]
_BLOCK = 500


def pointwise_from_draws(log_likelihood: Array) -> dict[str, Array]:
    """From (samples, observations): the inputs of `criteria_from_pointwise`, and Pareto k."""
    blocks = []
    for start in range(0, log_likelihood.shape[1], _BLOCK):
        rows = np.ascontiguousarray(log_likelihood[:, start : start + _BLOCK].T)
        without = Reweighted(rows)
        log_mean = special.logsumexp(rows, axis=1) - np.log(rows.shape[1])
        blocks.append([rows.mean(1), rows.var(1), log_mean, without.log_density, without.pareto_k])
    names = ("mean", "variance", "log_mean", "log_cpo", "pareto_k")
    return dict(zip(names, np.concatenate(blocks, axis=1), strict=True))


def unreliable(pointwise: dict[str, Array]) -> Array:
    """The observations whose leave-one-out density is doubtful."""
    if "unreliable" in pointwise:
        return pointwise["unreliable"] > 0
    return np.asarray(pointwise.get("pareto_k", 0) > RELIABLE_K)


def criteria_from_pointwise(pointwise: dict[str, Array], at_mean: float) -> dict[str, float]:
    """`pointwise` has, for each observation, the posterior `mean` and `variance` of its log
    density, the log of its mean density (`log_mean`) and its leave-one-out `log_cpo`.

    `at_mean` is the log-likelihood at the posterior mean.
    """
    p_d = 2 * (at_mean - pointwise["mean"].sum())
    return {
        "dic": float(2 * p_d - 2 * at_mean),
        "p_d": float(p_d),
        "waic": float(-2 * np.sum(pointwise["log_mean"] - pointwise["variance"])),
        "elpd_loo": float(pointwise["log_cpo"].sum()),
        "log_score": float(-pointwise["log_cpo"].mean()),
    }


def likelihood_criteria(loglik: float, parameters: int, observations: int) -> dict[str, float]:
    return {
        "loglik": float(loglik),
        "aic": float(2 * parameters - 2 * loglik),
        "bic": float(parameters * np.log(observations) - 2 * loglik),
    }
