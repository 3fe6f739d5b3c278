"""Whether a Laplace fit can be trusted, judged without a sampler.

Importance weights of the whole latent vector degenerate as it grows, however good the marginals
are, so their Pareto k is reported but raises no alarm. The alarms come from the expansion of
the same weights in cumulants, whose terms measure what the approximation leaves out.
"""

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.importance import smooth_weights
from pyspatial.core.result import Problem
from pyspatial.errors import FitError, listing
from pyspatial.inference.laplace.approximation import Approximation, NoMode
from pyspatial.inference.laplace.draws import log_importance_weights
from pyspatial.inference.laplace.marginals import Mixture
from pyspatial.inference.laplace.nested import FAILURES, Design, Nested
from pyspatial.inference.laplace.outliers import missed_modes
from pyspatial.inference.laplace.propagation import propagate
from pyspatial.inference.laplace.tilting import Matcher
from pyspatial.inference.laplace.validation import Sites
from pyspatial.linalg.affine import Affine
from pyspatial.workers import workers

SKEWNESS_LIMIT = 0.6  # where the sds are about 10% too small
_MOST_TRACED = 20  # effects, or rows, whose errors are traced to the sites
OMITTED_LIMIT = 0.1  # in posterior sds, for a correction that the strategy leaves out
_RUN_HMC = 'Fit with method="hmc".'
_MOST_WEIGHED, _PROBE_VALUES = 10_000, 60_000


def divergences(
    plain: Approximation, corrected: Approximation, mixture: Mixture
) -> tuple[Array, Array]:
    """For each effect at the parameters' mode: the correction of its mean, in sds, and the
    symmetric Kullback-Leibler divergence between its normal and its corrected marginal.
    """
    effects, varying = plain.system.model.effects, plain.variances[1] > 0
    variance, other = (np.where(varying, at.variances[1], 1) for at in (plain, corrected))
    shift, ratio = effects.linear(corrected.mean - plain.mean), other / variance
    normal = (shift**2 * (1 / variance + 1 / other) + ratio + 1 / ratio - 2) / 2
    return shift / np.sqrt(other), normal + mixture.skewness**2 / 6


def _remainder(at: Approximation, matcher: Matcher) -> float:
    """The leading term that the corrected log likelihood leaves out (Opper et al. 2013).

    It sums h_ik h_jk r_ij^k / k! over pairs of rows that are not tilted together, and k = 3, 4.
    Here r is the correlation of the linear predictors, and h a standardised cumulant of a tilted
    distribution. All but one power of r comes from Hermite polynomials of draws, so no dense
    matrix is made.
    """
    predictor, sites = at.system.model.predictor, Sites.of(at)
    tilted, sd = sites.tilted(at.likelihood), np.sqrt(sites.variance + 1e-300)
    gaps = tilted.nodes[:, None] - tilted.nodes @ tilted.weights
    terms = tilted.weights * gaps * gaps
    square, cube, fourth = (x.sum(axis=0) for x in (terms, terms * gaps, terms * gaps * gaps))
    count = int(np.clip(_PROBE_VALUES // max(len(sd), len(at.mean)), 8, 300))
    # The same draws serve every value of the parameters, so that differences have little noise.
    z = predictor.linear(at.covariance.fixed_sample(count)) / sd[:, None]
    squares = z * z
    total, spreads = 0.0, matcher.spreads(at)
    for cumulant, polynomial, divisor in (
        (cube / square**1.5, squares - 1, 2 * 6),
        (fourth / square**2 - 3, (squares - 3) * z, 6 * 24),
    ):
        polynomial *= (cumulant / sd)[:, None]
        pulls, own = predictor.transposed(polynomial), matcher.own_variance(polynomial.T, spreads)
        total += (np.vdot(pulls, at.covariance.solve(pulls)) - own) / divisor
    return total / (2 * count)


def _loadings(at: Approximation, readings: Affine) -> Array:
    """The covariance of each reading, over its sd, with each linear predictor."""
    columns = readings.toarray().T
    solved = at.covariance.solve(columns)
    sds = np.sqrt(np.einsum("ij,ij->j", columns, solved).clip(1e-300))
    return at.system.model.predictor.linear(solved / sds).T


def _traced_skewness(at: Approximation, matcher: Matcher, readings: Affine) -> tuple[Array, Array]:
    """The skewness of each reading, and the share of it that no tilted distribution has seen.

    The skewness is a sum over the rows. The square of each row's part, or each group's, is matched
    by its site; the products of different parts are not, and they make the variance too small.
    """
    parts = matcher.together((at.third * _loadings(at, readings) ** 3).T)
    total = parts.sum(axis=0)
    return total, np.sqrt(np.clip(1 - (parts**2).sum(axis=0) / (total**2 + 1e-300), 0, 1))


def joint_skewness(at: Approximation, matcher: Matcher, skewness: Array) -> Array:
    """That unseen part, for the effects whose whole `skewness` is over the limit."""
    joint = np.abs(skewness)
    over = np.flatnonzero(joint > SKEWNESS_LIMIT)
    over = over[np.argsort(-joint[over])]
    if len(over):
        shares = _traced_skewness(at, matcher, at.system.model.effects.rows(over[:_MOST_TRACED]))[1]
        joint[over] *= np.append(shares, np.full(len(over) - len(shares), shares.max()))
    return joint


def _skewness_of_rows(at: Approximation, matcher: Matcher) -> float:
    """The largest unseen skewness among the widest linear predictors."""
    widest = np.argsort(-at.variances[0])[:_MOST_TRACED]
    skewness, shares = _traced_skewness(at, matcher, at.system.model.predictor.rows(widest))
    return float(np.max(np.abs(skewness) * shares))


def _coefficient_error(at: Approximation, matcher: Matcher) -> float:
    """The largest relative error of a coefficient's sd. A group's sites match its rows as they
    move together, and only roughly as they move apart.
    """
    effects, own = at.system.model.effects, at.system.model.slices["coefficients"]
    if not own.stop:
        return 0.0
    loadings = _loadings(at, effects.rows(np.arange(own.stop)[:_MOST_TRACED]))
    precisions = np.maximum(1 - matcher.missed_variances(at, loadings), 0)
    return float(np.abs(np.sqrt(precisions) - 1).max())


def _plain(nested: Nested, points: Array) -> list[Approximation]:
    if nested.system.model.scales and len(points) > 1:
        return [at for point in points for at in _plain(nested, point[None])]
    stack = nested.plain(points, 1e-3)
    if not stack.converged.all():
        raise NoMode
    return [stack[k] for k in range(len(points))]


def _corrected(plain: Approximation, matcher: Matcher) -> Approximation:
    if (at := propagate(plain[None], matcher)[0]) is None:
        raise NoMode
    return at


def parameter_shifts(design: Design, corrected: bool) -> tuple[Array, Approximation]:
    """How far each parameter is moved, in sds, by what the strategy leaves out of the likelihood.
    Then the corrected approximation at the mode.
    """
    # A step of one sd in a parameter, with the others following, changes a term by the shift.
    nested, mode = design.nested, design.integration.mode
    steps = mode.covariance / np.sqrt(np.diag(mode.covariance))[:, None]
    points = np.vstack([mode.point, mode.point + steps])
    if corrected:
        found, omitted = nested.approximations(points), np.zeros(len(points))
    else:
        plain = _plain(nested, points)
        found = [_corrected(at, nested.matcher) for at in plain]
        omitted = np.array([at.log_evidence for at in found]) - [at.log_evidence for at in plain]

    def remainder(at: Approximation) -> float:
        value = _remainder(at, nested.matcher)
        at.release()
        return value

    with workers(4 * nested.system.cost) as each:
        omitted += each(remainder, found)
    return omitted[1:] - omitted[0], found[0]


def judge(
    design: Design, mixture: Mixture, strategy: str, rng: np.random.Generator
) -> tuple[dict[str, float], list[Problem], Array]:
    """Diagnostics, problems, and each effect's divergence, for a likelihood that is not normal."""
    model, corrected, problems = design.nested.system.model, strategy == "corrected", []
    try:
        shifts, central = parameter_shifts(design, corrected)
        (plain,) = _plain(design.nested, design.integration.mode.point[None])
        (shift, divergence), moves = divergences(plain, central, mixture), np.abs(shifts)
    except (FitError, *FAILURES):
        what = "The corrections to the Laplace approximation cannot be computed."
        return {}, [Problem(what, _RUN_HMC)], np.full(len(mixture.skewness), np.nan)
    diagnostics = {
        "max_kl": float(divergence.max(initial=0)),
        "max_skewness": float(np.abs(mixture.skewness).max(initial=0)),
        "parameter_error": float(moves.max(initial=0)),
    }
    heaviest: Approximation = design.approximations[design.integration.weights.argmax()]
    if max(len(model.predictor), model.size) <= _MOST_WEIGHED:
        count = int(np.clip(_PROBE_VALUES // max(len(model.predictor), model.size), 100, 1000))
        diagnostics["pareto_k"] = float(
            smooth_weights(log_importance_weights(heaviest, rng, count))[1]
        )

    def among(flags: Array) -> str:
        return listing(
            name for name, at in model.split(flags).items() if at.any() and name[0] != "_"
        )

    matcher, joint = design.nested.matcher, np.abs(mixture.skewness)
    if corrected:
        joint = joint_skewness(heaviest, matcher, mixture.skewness)
        if (error := _coefficient_error(heaviest, matcher)) > OMITTED_LIMIT:
            what = f"Within-group contrasts make a coefficient's sd wrong by about {error:.0%}."
            problems.append(Problem(what, _RUN_HMC))
    names = among(joint > SKEWNESS_LIMIT)
    suspect = corrected and not names and diagnostics["max_skewness"] > SKEWNESS_LIMIT / 2
    if suspect and (of_rows := _skewness_of_rows(heaviest, matcher)) > SKEWNESS_LIMIT:
        names = "the linear predictor"
        diagnostics["max_skewness"] = max(diagnostics["max_skewness"], of_rows)
    if names:
        what = (
            f"The posterior of {names} is too skewed for a Laplace approximation (skewness up to "
            f"{diagnostics['max_skewness']:.2f}), as happens when few small counts or binary "
            "responses inform each effect."
        )
        problems.append(Problem(what, _RUN_HMC))
    remedy = _RUN_HMC if corrected else 'Use strategy="corrected", or fit with method="hmc".'
    if strategy == "gaussian" and (names := among(np.abs(shift) > OMITTED_LIMIT)):
        what = f"The means of {names} lie up to {np.abs(shift).max():.2f} sd from their modes."
        problems.append(Problem(what, remedy))
    if (large := moves > OMITTED_LIMIT).any():
        names = listing(np.array(model.parameters.free_names)[large])
        what = (
            f"Terms that the approximation leaves out move {names} by about {moves.max():.2f} sd."
        )
        problems.append(Problem(what, remedy))
    if corrected and model.likelihood.heavy_tailed:
        error = missed_modes(design.approximations, design.integration.weights)
        diagnostics["outlier_error"] = error
        if not error <= OMITTED_LIMIT:
            what = (
                "Some responses may be outliers or large effects, and the approximation misses one "
                f"of the two accounts (errors of about {error:.2f} sd)."
            )
            problems.append(Problem(what, _RUN_HMC))
    if design.integration.weights @ [not at.converged for at in design.approximations] > 0.01:
        problems.append(Problem("The corrections to the approximation did not settle.", _RUN_HMC))
    return diagnostics, problems, divergence
