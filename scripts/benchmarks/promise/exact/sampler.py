"""Adaptive multiple importance sampling over the parameters (Cornuet et al. 2012).

A target has a `space` of parameters and the `labels` of its other quantities. `smooth(u)` is a log
likelihood for the search. `evaluate(u, rng)` gives the exact one, or the log of an unbiased
estimate, with each quantity's mean and variance given u. Sampling stops once every Monte Carlo
error is under the target's `aim`, which loosens as its `budget` of evaluations is spent.
"""

import numpy as np
import pandas as pd
from scipy import special

from scripts.benchmarks.promise.exact.mixture import defended, fit_components
from scripts.benchmarks.promise.exact.modes import HIGHEST, LOWEST, find_modes

FIRST_BATCH, GROWTH, FEWEST_BATCHES = 500, 1.25, 4
CHUNK = 32  # evaluations whose matrices fit in the processor's cache
COMPONENTS = 8
LOOSEST_AIM = 0.028  # reached when half of the budget is spent


def _evaluate(target, u, rng):
    chunks = np.array_split(u.clip(LOWEST, HIGHEST), -(-len(u) // CHUNK))
    found = zip(*(target.evaluate(chunk, rng) for chunk in chunks), strict=True)
    log_likelihood, mean, variance = map(np.concatenate, found)
    parameters = target.space.reported(u.clip(LOWEST, HIGHEST))
    mean, variance = np.hstack([parameters, mean]), np.hstack([0 * parameters, variance])
    height = log_likelihood + target.space.log_prior(u)
    valid = np.isfinite(height + mean.sum(axis=1) + variance.sum(axis=1))
    height[~valid], mean[~valid], variance[~valid] = -np.inf, 0, 0
    return height, mean, variance


def _summarise(weights, means, variances):
    """Moments with their errors, and how much each point's weight matters to the worst of them."""
    used = weights > 0
    weights, means, variances = weights[used], means[used], variances[used]
    mean = weights @ means
    squares = (means - mean) ** 2
    variance = weights @ (squares + variances)
    on_mean = squares / variance
    on_sd = ((squares + variances) / variance - 1) ** 2 / 4
    errors = np.sqrt(weights**2 @ on_mean), np.sqrt(weights**2 @ on_sd)
    influence = np.zeros(len(used))
    influence[used] = np.sqrt(1 + on_mean[:, errors[0].argmax()] + on_sd[:, errors[1].argmax()])
    columns = {
        "mean": mean,
        "sd": np.sqrt(variance),
        "mean_error": errors[0],
        "sd_error": errors[1],
    }
    return columns, influence


def _flattened(log_weights, least):
    """Weights, raised to a power below 1 if that is needed to leave `least` effective points."""
    for power in 0.7 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if 1 / (weights @ weights) > least:
            break
    return weights


@np.errstate(all="ignore")
def integrate(target, seed=0, effort=1):
    """Each quantity's mean and sd, and their errors in sds. `attrs` describes the run."""
    rng = np.random.default_rng(seed)
    modes = find_modes(target, rng)
    components = [(1 / rank, *mode) for rank, mode in enumerate(modes, 1)]
    proposals, batches, spent = [], [], 0.0
    points, log_proposed = np.zeros((0, target.space.size)), np.zeros(0)
    while True:
        count, proposal = int(FIRST_BATCH * GROWTH ** len(batches)), defended(components)
        proposals.append((np.log(count), proposal))
        u = proposal.sample(count, rng)
        batches.append(_evaluate(target, u, rng))
        at_old = np.logaddexp(log_proposed, np.log(count) + proposal.log_density(points))
        at_new = np.logaddexp.reduce([size + each.log_density(u) for size, each in proposals])
        points, log_proposed = np.vstack([points, u]), np.append(at_old, at_new)

        heights, means, variances = map(np.concatenate, zip(*batches, strict=True))
        weights = special.softmax(heights - log_proposed)
        columns, influence = _summarise(weights, means, variances)
        error = max(columns["mean_error"].max(), columns["sd_error"].max())
        spent += count * getattr(target, "cost", 1) / (effort * target.budget)
        aim = max(target.aim, LOOSEST_AIM * min(1, 2 * spent)) / np.sqrt(effort)
        if (error < aim and len(batches) >= FEWEST_BATCHES) or spent > 1:
            break
        matters = heights - log_proposed + np.log(np.fmax(influence, 1))
        flat = _flattened(matters, 10 * target.space.size + 20)
        components = fit_components(points, flat, COMPONENTS, rng)
        if hasattr(target, "adapt"):
            target.adapt()
    inside = weights * ~target.space.at_edge(points.clip(LOWEST, HIGHEST))
    trimmed = _summarise(inside / inside.sum(), means, variances)[0]
    labels = pd.DataFrame(target.space.labels + target.labels, columns=["kind", "name", "position"])
    table = labels.assign(**columns)
    table.attrs = {
        "method": target.method,
        "modes": len(modes),
        "evaluations": len(points),
        "ess": float(1 / (weights @ weights)),
        "error": float(error),
        "edge_change": float(abs(trimmed["sd"] / columns["sd"] - 1).max()),
    }
    return table
