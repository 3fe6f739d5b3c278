"""The error of the tabulated log Z at 200 sites, over the default priors.

    python -m scripts.benchmarks.skew_normaliser

The reference is plain sequential importance sampling with Botev's tilt, which is unbiased for any
tilt and uses neither expectation propagation nor interpolation.
"""

import time

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

import pyspatial as ps
from pyspatial.linalg.orthant import _minimax_tilt
from pyspatial.models.skew.normaliser import selection_covariance


def reference(covariance, threshold, draws, rng):
    """log P(W > threshold) and its standard error."""
    root = np.linalg.cholesky(covariance)
    tilt = _minimax_tilt(root, threshold)[0]
    z, log_weight = np.zeros((len(root), draws)), np.zeros(draws)
    for i, shift in enumerate(tilt):
        log_mass = special.log_ndtr(shift - (threshold - root[i, :i] @ z[:i]) / root[i, i])
        z[i] = shift - special.ndtri_exp(log_mass - rng.standard_exponential(draws))
        log_weight += log_mass + shift * (shift / 2 - z[i])
    weights = np.exp(log_weight - log_weight.max())
    return np.log(weights.mean()) + log_weight.max(), weights.std() / weights.mean() / draws**0.5


def layouts(sites):
    rng = np.random.default_rng(0)
    uniform = rng.random((sites, 2))
    clustered = rng.random((8, 2))[rng.integers(8, size=sites)] + rng.normal(0, 0.03, (sites, 2))
    return {"uniform": uniform, "clustered": clustered}


def errors(xy, points, draws, priors=None):
    """At the corners of the priors' central 98%, and at evenly spread points within."""
    data = pd.DataFrame(xy, columns=["x", "y"]).assign(c=np.nan)
    model = ps.SkewSGLMM("c ~ 1", data, coords=("x", "y"), family="poisson", priors=priors)
    started = time.process_time()
    table = model._bound.target(progress=False).log_z
    seconds, rng, rows = time.process_time() - started, np.random.default_rng(1), []
    corners = [[r, g, 0.5] for r in (0, 0.5, 1) for g in (0.52, 1)]
    for levels in 0.01 + 0.98 * np.vstack([corners, qmc.Halton(3, seed=0).random(points - 6)]):
        members = zip(model._bound.parameters.members[1:], levels, strict=True)
        values = {member.name: float(member.quantile(level)) for member, level in members}
        covariance = selection_covariance(model._bound.sites, values["range"], values["skewness"])
        exact, se = reference(covariance, values["threshold"], draws, rng)
        rows.append(values | {"log Z": exact, "se": se, "error": table(values) - exact})
    return pd.DataFrame(rows).assign(seconds=seconds)


if __name__ == "__main__":
    runs = [(name, xy, None) for name, xy in layouts(200).items()]
    free = {"threshold": ps.priors.Normal(0, 0.5)}
    for name, xy, priors in [*runs, ("uniform, threshold ~ N(0, 0.5)", runs[0][1], free)]:
        table = errors(xy, 30, 30_000, priors)
        print(
            f"{name}: largest error {table['error'].abs().max():.3f}, "
            f"root mean square {np.sqrt((table['error'] ** 2).mean()):.3f}, "
            f"largest se of the reference {table['se'].max():.3f}, "
            f"table made in {table['seconds'][0]:.1f} CPU s"
        )
        print(table.loc[table["error"].abs().nlargest(3).index].iloc[:, :-1].round(3), flush=True)
