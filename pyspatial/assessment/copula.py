"""What a fitted copula regression adds to `Fit`: residuals, profiles and tests."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from pyspatial.arrays import Array
from pyspatial.core.criteria import BAYESIAN, criteria_from_pointwise
from pyspatial.core.fitted import Fitted
from pyspatial.errors import InputError, listing, require_choice, require_count, require_share
from pyspatial.models.copula import hypotheses
from pyspatial.models.copula.form import neighbours_of
from pyspatial.models.copula.hypotheses import Test
from pyspatial.models.copula.likelihood import Likelihood
from pyspatial.models.copula.ml import STANDARD_ERRORS
from pyspatial.models.copula.model import BoundCopula
from pyspatial.models.copula.profile import Profile
from pyspatial.models.copula.residuals import quantile_residuals
from pyspatial.progress import progress_bar
from pyspatial.threads import one_blas_thread


class FittedCopula(Fitted):
    model: BoundCopula

    @property
    def centre(self) -> Array:
        """theta: the estimate, or the centre of the posterior."""
        return self.model.posterior(self.result, plug_in=self.method == "ml").centre

    @property
    def likelihood(self) -> Likelihood:
        """In the form that was fitted."""
        return self.model.likelihood_with(neighbours_of(self.result))

    @one_blas_thread()
    def criteria(self) -> pd.Series:
        """DIC is from the joint likelihood; the others predict each response from the rest."""
        if self.method == "ml":
            return super().criteria()
        mean = self.model.posterior(self.result).log_likelihoods[1].mean()
        point = next(self.likelihood.points(self.centre[None]))
        p_d = 2 * (point.approximate() - mean) if point else np.nan
        known = criteria_from_pointwise(self.pointwise(), np.nan)
        known |= {"dic": p_d - 2 * mean, "p_d": p_d} | self.result.criteria
        return pd.Series(dict.fromkeys(BAYESIAN, np.nan) | known, dtype=float)

    @one_blas_thread()
    def residuals(self, kind: str, *, randomise: bool, seed: int | None) -> pd.Series:
        require_choice("kind of residual", kind, ("conditional", "marginal"))
        model, rng = self.model, self.noise(seed).stream("residuals")
        observed = model.response.observed
        shares = rng.random(observed.sum()) + 2.0**-55 if randomise else np.full(1, 0.5)
        values = np.full(len(observed), np.nan)
        values[observed] = quantile_residuals(
            self.likelihood, self.centre, kind == "conditional", shares, rng
        )
        return pd.Series(values, model.data.index, name="residual")

    # Inference from the likelihood

    def estimates(self, what: str) -> pd.DataFrame:
        if self.result.estimates is None:
            raise InputError(f'{what} belongs to fits made with method="ml".')
        return self.result.estimates

    def covariance(self, se: str = "hessian") -> pd.DataFrame:
        names = self.estimates("covariance").index
        require_choice("standard error", se, STANDARD_ERRORS)
        return pd.DataFrame(self.result.internal[f"covariance:{se}"], names, names, copy=True)

    @property
    def _later_cutpoints(self) -> list[str]:
        return self.model.family.names[1:] if self.model.family.ordered else []

    def profile_of(self, name: str) -> Profile:
        table = self.estimates("profile")
        require_choice("parameter", name, list(table.index))
        if name in self._later_cutpoints:
            raise InputError(
                f"{name} has no profile, since only the first cutpoint can be held fixed. "
                "Use its interval in summary()."
            )
        covariance = self.covariance().to_numpy()
        return Profile(self.model, name, self.centre, covariance, neighbours_of(self.result))

    @one_blas_thread()
    def profile(self, names: str | Sequence[str] | None, level: float) -> pd.DataFrame:
        index = self.estimates("profile").index.drop(self._later_cutpoints)
        require_share("level", level)
        names = [names] if isinstance(names, str) else list(index if names is None else names)
        critical = special.ndtri((1 + level) / 2)
        rows = [
            [each.estimate, each.limit(-1, critical), each.limit(1, critical)]
            for each in map(self.profile_of, names)
        ]
        return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["estimate", "lower", "upper"])

    def wald_test(self, *equations: str, se: str) -> Test:
        estimates = self.estimates("wald_test")["estimate"]
        return hypotheses.wald(equations, estimates, self.covariance(se).to_numpy())

    def lr_test(self, other: "FittedCopula") -> Test:
        small, large = sorted((self, other), key=lambda fit: len(fit.estimates("lr_test")))
        a, b = (
            np.sort(rows.y + 1j * rows.censored)
            for rows in (fit.model.observed_rows for fit in (small, large))
        )
        kinds = {(fit.model.family.discrete, fit.model.family.has_zeros) for fit in (small, large)}
        if not np.array_equal(a, b) or len(kinds) > 1:
            raise InputError("A likelihood-ratio test needs two fits of the same responses.")
        kept, names = (list(fit.estimates("lr_test").index) for fit in (small, large))
        gain = large.result.criteria["loglik"] - small.result.criteria["loglik"]
        errors = "loglik_mc_error", "neighbour_loglik_change"
        noise = sum(abs(fit.result.diagnostics.get(x, 0)) for fit in (small, large) for x in errors)
        if len(kept) == len(names) or gain < -4 * noise - 1e-3:
            raise InputError(
                "These models are not nested: the larger must have more parameters and fit at "
                "least as well. Compare their AIC with compare_models."
            )
        dropped = f"the model without {listing(x for x in names if x not in kept)}"
        df = len(names) - len(kept)
        return hypotheses.chi_square("Likelihood-ratio", dropped, max(2 * gain, 0), df)

    @one_blas_thread()
    def hausman_test(self, replicates: int, seed: int | None) -> Test:
        space = self.model.space
        errors = self.estimates("hausman_test")["hessian"].to_numpy()[: space.n_marginal]
        require_count("replicates", replicates, max(19, 3 * len(errors)))
        if not self.model.dependence.members or not len(errors) or np.isnan(errors).any():
            raise InputError(
                "The Hausman test needs a correlation, and margins whose estimates all have "
                "standard errors."
            )
        u, rng = self.result.internal["u"], self.noise(seed).stream("hausman")
        with progress_bar("Refitting", replicates, True) as advance:
            return hypotheses.hausman(self.likelihood, u, errors, replicates, rng, advance)
