"""A test of an integration at fresh points, with the real likelihood.

The points come from the fitted posterior, from heavy tails about it, and from the prior. Each is
weighed twice, by the truth and by the surrogate that was integrated. The difference between the
two estimates is the surrogate's error, and has little noise where that error is small.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyspatial.arrays import Array
from pyspatial.inference.evidence import CHEAP, Evaluations, Target
from pyspatial.inference.mode import Mode
from pyspatial.inference.moments import Moments
from pyspatial.inference.proposals import StudentMixture, guarded

_SECONDS, _FEWEST, _MOST = 0.01, 8, 512  # `_FEWEST` is for each parameter; halved if costly
_FINAL_SECONDS = 0.25
_GUARD_SHARE = 0.6


@dataclass(frozen=True)
class Audit:
    """`error` is the largest found: of a mean in sds, of an sd as a share, or of the log evidence.

    `worst` orders the points by the part that they have in those errors.
    """

    points: Array
    found: Evaluations
    error: float
    worst: Array


def audit(
    target: Target,
    surrogate: Callable[[Array], Evaluations],
    log_evidence: float,
    moments: Moments,
    centres: Sequence[Mode],
    rng: np.random.Generator,
    final: bool,
) -> Audit:
    """`surrogate` gives the log posterior that was integrated, and the probes that went with it.

    The first of the `centres` describes the bulk of the fitted posterior. A `final` audit, which
    no repair can follow, takes more points, so that its noise raises no alarm.
    """
    fewest = (_FEWEST if target.cost < CHEAP else _FEWEST // 2) * (len(centres[0].point) + 1)
    seconds = _FINAL_SECONDS if final else _SECONDS
    count = int(np.clip(seconds / target.cost, fewest, max(_MOST, fewest)))
    fitted = StudentMixture.about(centres)
    proposal = guarded(fitted, target.parameters, centres[0], count, _GUARD_SHARE)
    points = proposal.draw(rng)
    found, guess = target.evaluate(points), surrogate(points)
    scale = proposal.log_intensity(points) + log_evidence

    def terms(log_posterior: Array, probes: Evaluations) -> Array:
        gaps = np.column_stack([np.ones(len(points)), moments.gaps(points, probes)])
        return np.exp(np.minimum(log_posterior - scale, 50))[:, None] * gaps

    true = terms(found.log_likelihoods + target.log_prior(points), found)
    differences = np.nan_to_num(true - terms(guess.log_likelihoods, guess))
    # Errors that happen to cancel are no comfort, so their standard error counts too.
    errors = np.maximum(np.abs(differences.sum(axis=0)), np.linalg.norm(differences, axis=0))
    worst = np.argsort(-np.abs(differences).max(axis=1))
    return Audit(points, found, float(errors.max()), worst)
