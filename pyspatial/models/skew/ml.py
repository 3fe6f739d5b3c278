"""The result of maximum likelihood, on the parameters' own scales."""

import time

import numpy as np
import pandas as pd
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.core.criteria import likelihood_criteria
from pyspatial.core.result import Result
from pyspatial.core.run import Run
from pyspatial.models.skew.chains import ALGORITHMS, CHAINS
from pyspatial.models.skew.em import EM, log_likelihood
from pyspatial.models.skew.target import Target

TRACE_COLUMNS = ["draws", "step", "monte_carlo_error"]
_FIELD_DRAWS = 2000


def maximum_likelihood(
    target: Target,
    coefficients: Coefficients,
    run: Run,
    algorithm: str,
    tolerance: float,
    iterations: int,
) -> tuple[Result, Array]:
    """The result, and draws of the field at the sites given the estimates."""
    em = EM(target, ALGORITHMS[algorithm](target.sites.size, run.rng))
    started = time.process_time()
    em.run(tolerance, iterations, run.progress)
    attrs = {"algorithm": algorithm, "em_cpu_seconds": time.process_time() - started}
    box, split, last = em.box, em.split, em.history[-1]

    def natural(point: Array) -> Array:
        beta = coefficients.values(point[:split])[coefficients.free]
        return np.r_[beta, box.natural(point[split:])]

    slopes = coefficients.root[coefficients.free], np.diag(box.slope(em.point[split:]))
    jacobian = linalg.block_diag(*slopes)[:, last.moving]
    se = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, last.covariance, jacobian))
    names = [name for name, free in zip(coefficients.names, coefficients.free, strict=True) if free]
    estimates = pd.DataFrame(
        {"estimate": natural(em.point), "louis": np.where(last.moving & last.definite, se, np.nan)},
        index=pd.Index([*names, *target.parameters.free_names], name="parameter"),
    )
    trace = np.array(
        [
            [*natural(x.point), x.draws, *map(x.in_standard_errors, (x.step, x.error))]
            for x in em.history
        ]
    )
    here, u = em.draw(_FIELD_DRAWS // CHAINS)
    loglik = log_likelihood(here, u, run.rng)
    result = Result(
        estimates=estimates,
        internal={"trace": trace},
        criteria=likelihood_criteria(loglik, len(estimates), len(target.rows.y)),
        diagnostics={"iterations": len(trace), "estimate_mc_error": float(trace[-1, -1])},
        problems=em.problems(),
        attrs=attrs,
    )
    return result, here.density.field_sd * here.field(u).T
