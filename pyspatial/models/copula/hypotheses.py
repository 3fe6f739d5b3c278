"""Wald, likelihood-ratio and Hausman tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from pyspatial.arrays import Array
from pyspatial.components.censoring import censoring_limits
from pyspatial.errors import FitError, InputError, listing
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.objective import Objective
from pyspatial.progress import Advance


@dataclass(frozen=True)
class Test:
    """A small `p_value` is evidence against the `hypothesis`."""

    name: str
    hypothesis: str
    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        figures = f"statistic {self.statistic:.4g}, df {self.df}, p {self.p_value:.3g}"
        return f"{self.name} test of {self.hypothesis}: {figures}"


def chi_square(name: str, hypothesis: str, statistic: float, df: int) -> Test:
    return Test(name, hypothesis, float(statistic), df, float(special.chdtrc(df, statistic)))


def wald(hypotheses: Sequence[str], estimates: pd.Series, covariance: Array) -> Test:
    names = list(estimates.index)
    if not hypotheses or not all(isinstance(each, str) for each in hypotheses):
        raise InputError("Give names of parameters, or equations such as 'a - 2 * b = 1'.")
    try:
        spelled = ", ".join(f"`{each}`" if each in names else each for each in hypotheses)
        constraints = LinearConstraints.from_spec(spelled, names)
    except Exception as error:
        raise InputError(
            f"Cannot read {listing(hypotheses)} as linear equations in {listing(names, 40)}. "
            "In an equation, put a name with symbols between backticks."
        ) from error
    used = constraints.constraint_matrix.any(axis=0)
    matrix = constraints.constraint_matrix[:, used]
    gap = matrix @ estimates.to_numpy()[used] - constraints.constraint_values
    spread = matrix @ covariance[used][:, used] @ matrix.T
    if not np.isfinite(spread).all():
        raise InputError("A parameter of this test has no such standard error. Use lr_test.")
    if not used.any() or np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=0)) < len(matrix):
        raise InputError("Some of these hypotheses follow from the others. Remove them.")
    shown = ", ".join(
        each if "=" in each and each not in names else f"{each} = 0" for each in hypotheses
    )
    return chi_square("Wald", shown, gap @ np.linalg.solve(spread, gap), len(matrix))


def _gap(likelihood: Likelihood, u: Array) -> Array | None:
    """The margins' estimates under independence, less those of the full model."""
    full = Objective(likelihood, posterior=False).climb(u, tolerance=1e-6)
    apart = full and Objective(likelihood, False, correlated=False).climb(full[0], tolerance=1e-6)
    if full is None or apart is None:
        return None
    space = likelihood.space
    return (space.theta(apart[0]) - space.theta(full[0]))[space.free][: space.n_marginal]


def hausman(
    likelihood: Likelihood,
    u: Array,
    errors: Array,
    replicates: int,
    rng: np.random.Generator,
    advance: Advance,
) -> Test:
    """The gap between the two estimates, judged against its parametric bootstrap distribution.

    `errors` are the standard errors of the margins' parameters, which set the scale of no gap.
    """
    space, rows, layout = likelihood.space, likelihood.rows, likelihood.layout
    theta, gaps = space.theta(u), [_gap(likelihood, u)]
    eta, family = rows.predictors(space, theta)
    for _ in range(replicates):
        scores = layout.draw(theta[space.correlation], rng)
        y = family.quantile(scores, eta)
        limits = censoring_limits(rows.y, rows.censored, rng, 1)[0]
        simulated = replace(rows, y=np.minimum(y, limits), censored=y > limits)
        gaps.append(_gap(likelihood.with_rows(simulated), u))
        advance(1)
    kept = np.array([gap for gap in gaps if gap is not None]) / errors
    if gaps[0] is None or len(kept) < 0.9 * replicates:
        raise FitError("Too many of the bootstrap's fits failed. See check().")
    # The observed gap is treated as the others are, which makes its rank a valid p value.
    centred = kept - kept.mean(axis=0)
    left, singular, right = np.linalg.svd(centred, full_matrices=False)
    varies = singular > 0.005 * np.sqrt(len(kept))
    if not varies.any():
        raise InputError("In this design both estimates are the same, so there is nothing to test.")
    distances = np.sum(left[:, varies] ** 2, axis=1)
    gap, others = np.split(kept @ right[varies].T, [1])
    gap = gap[0] - others.mean(axis=0)
    statistic = float(gap @ np.linalg.solve(np.atleast_2d(np.cov(others.T)), gap))
    p = float(np.mean(distances >= distances[0]))
    return Test("Hausman", "the copula and its correlation", statistic, int(varies.sum()), p)
