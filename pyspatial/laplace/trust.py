"""Whether a Laplace fit can be trusted, judged without a sampler.

Importance weights of the whole latent vector degenerate as it grows, however good the marginals
are, so their Pareto k is reported but raises no alarm. The alarms come from the size of the
corrections: where the first-order ones are large, those left out are not small.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.errors import listing
from pyspatial.laplace.approximation import Approximation, at_mode, with_evidence
from pyspatial.laplace.draws import log_importance_weights
from pyspatial.laplace.marginals import Mixture
from pyspatial.laplace.nested import FAILURES, Design
from pyspatial.laplace.propagation import propagate
from pyspatial.results.importance import smooth_weights
from pyspatial.results.result import Problem

SKEWNESS_LIMIT = 0.6
# In posterior sds: for a correction that the strategy leaves out, and for one that it makes.
OMITTED_LIMIT, MADE_LIMIT = 0.2, 1.5
_RUN_HMC = 'Fit with method="hmc".'
_WEIGHED_VALUES = 200_000


def divergences(design: Design, mixture: Mixture) -> tuple[Array, Array]:
    """For each effect at the parameters' mode: the correction of its mean, in sds, and the
    symmetric Kullback-Leibler divergence between its normal and its corrected marginal.
    """
    plain, effects = design.laplace, design.laplace.system.model.effects
    corrected = propagate(plain)
    varying = plain.variances[1] > 0
    variance, other = (np.where(varying, at.variances[1], 1) for at in (plain, corrected))
    shift, ratio = effects.linear(corrected.mean - plain.mean), other / variance
    normal = (shift**2 * (1 / variance + 1 / other) + ratio + 1 / ratio - 2) / 2
    return shift / np.sqrt(other), normal + mixture.skewness**2 / 6


def parameter_shift(design: Design) -> Array:
    """How far, in sds, the correction of the likelihood moves each parameter from Laplace's."""
    start, mode = design.laplace, design.integration.mode
    system, sd = start.system, np.sqrt(np.diag(mode.covariance))

    def correction(u: Array) -> float:
        plain = with_evidence(at_mode(system, system.setting(u), start.mean))
        return propagate(plain).log_evidence - plain.log_evidence

    # A step of one sd in a parameter, with the others following, changes it by the shift.
    steps = mode.covariance / sd[:, None]
    return np.array([correction(mode.point + step) for step in steps]) - correction(mode.point)


def judge(
    design: Design, mixture: Mixture, strategy: str, rng: np.random.Generator
) -> tuple[dict[str, float], list[Problem], Array]:
    """Diagnostics, problems, and each effect's divergence, for a likelihood that is not normal."""
    model, problems = design.laplace.system.model, []
    try:
        shift, divergence = divergences(design, mixture)
        moves = np.abs(parameter_shift(design))
    except FAILURES:
        what = "The corrections to the Laplace approximation cannot be computed."
        return {}, [Problem(what, _RUN_HMC)], np.full(len(mixture.skewness), np.nan)
    diagnostics = {
        "max_kl": float(divergence.max(initial=0)),
        "max_skewness": float(np.abs(mixture.skewness).max(initial=0)),
        "parameter_correction": float(moves.max(initial=0)),
    }
    heaviest: Approximation = design.approximations[design.integration.weights.argmax()]
    if (count := min(1000, _WEIGHED_VALUES // len(model.y))) >= 100:
        diagnostics["pareto_k"] = float(
            smooth_weights(log_importance_weights(heaviest, rng, count))[1]
        )

    def among(flags: Array) -> str:
        return listing(
            name for name, at in model.split(flags).items() if at.any() and name[0] != "_"
        )

    if names := among(np.abs(mixture.skewness) > SKEWNESS_LIMIT):
        what = (
            f"The posterior of {names} is too skewed for a Laplace approximation (skewness up to "
            f"{diagnostics['max_skewness']:.2f}), as happens when few small counts or binary "
            "responses inform each effect."
        )
        problems.append(Problem(what, _RUN_HMC))
    corrected = strategy == "corrected"
    remedy = _RUN_HMC if corrected else 'Use strategy="corrected", or fit with method="hmc".'
    if strategy == "gaussian" and (names := among(np.abs(shift) > OMITTED_LIMIT)):
        what = f"The means of {names} lie up to {np.abs(shift).max():.2f} sd from their modes."
        problems.append(Problem(what, remedy))
    if (large := moves > (MADE_LIMIT if corrected else OMITTED_LIMIT)).any():
        names = listing(np.array(model.parameters.free_names)[large])
        what = f"Correcting the Laplace approximation moves {names} by up to {moves.max():.2f} sd."
        problems.append(Problem(what, remedy))
    if design.integration.weights @ [not at.converged for at in design.approximations] > 0.01:
        problems.append(Problem("The corrections to the approximation did not settle.", _RUN_HMC))
    return diagnostics, problems, divergence
