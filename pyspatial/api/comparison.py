"""Comparing fits: of one model by two methods, or of several models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pyspatial.api.fit import Fit, fitted_of
from pyspatial.assessment.agreement import TOLERANCES, Agreement, agreement
from pyspatial.assessment.ranking import ranking
from pyspatial.errors import InputError
from pyspatial.io.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Comparison(Agreement):
    """`table` has a row for each parameter, and for each latent term at its worst element.

    difference: of the means, b minus a, in posterior sds. sd_ratio: b over a. distance: the
    largest gap between the distribution functions. mc_error: the Monte Carlo standard error of
    `difference`. `verdict` is "agree", "disagree" or, where the fits cannot tell, "inconclusive".
    """

    a: Fit
    b: Fit

    @property
    def agree(self) -> bool:
        """Whether the verdict is "agree"."""
        return self.verdict == "agree"

    @property
    def seconds(self) -> dict[str, float]:
        """The time that each fit took."""
        return dict(zip(self.names, (self.a.seconds, self.b.seconds), strict=True))

    def __repr__(self) -> str:
        times = ", ".join(f"{name} {seconds:.3g} s" for name, seconds in self.seconds.items())
        formats = dict.fromkeys([*TOLERANCES, "mc_error"], "{:.3f}".format)
        table = self.table.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="")
        head = f"a: {self.a.method}, b: {self.b.method}"
        return f"{head}\n{table}\nTime: {times}\nVerdict: {self.verdict}. {self.reason}"

    def _repr_html_(self) -> str:
        from pyspatial.reports.comparisons import comparison_display

        return comparison_display(fitted_of(self.a), fitted_of(self.b), self).fragment()

    def report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write one self-contained HTML page.

        Parameters
        ----------
        path : str or Path
            The file.
        title : str, optional
            The page's heading.

        Examples
        --------
        >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
        >>> fits = model.fit("laplace", seed=1), model.fit("laplace", seed=2, draws=500)
        >>> ps.compare_methods(*fits).report("comparison.html")
        """
        from pyspatial.reports.comparisons import comparison_report

        comparison_report(fitted_of(self.a), fitted_of(self.b), self, title).write(path)

    def plot(self) -> "Figure":
        """Both posteriors of each parameter, and both summaries of each latent term.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
        >>> fits = model.fit("laplace", seed=1), model.fit("laplace", seed=2, draws=500)
        >>> figure = ps.compare_methods(*fits).plot()
        """
        from pyspatial.plots.comparison import plot_comparison

        return plot_comparison(fitted_of(self.a), fitted_of(self.b), self)


def compare_methods(a: Fit, b: Fit) -> Comparison:
    """Whether two fits give the same posterior, allowing for Monte Carlo error.

    Parameters
    ----------
    a, b : Fit
        Usually of one model, by "hmc" and by "laplace".

    Returns
    -------
    Comparison
        With a `table`, a `verdict` and its `reason`, `agree`, `seconds`, `plot()` and `report()`.

    Examples
    --------
    >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
    >>> ps.compare_methods(model.fit("hmc", seed=1), model.fit("laplace", seed=1)).verdict
    'agree'
    """
    if not all(isinstance(fit, Fit) and fit.method != "ml" for fit in (a, b)):
        raise InputError('compare_methods takes two fits made by "hmc" or "laplace".')
    return Comparison(**vars(agreement(fitted_of(a), fitted_of(b))), a=a, b=b)


def compare_models(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of different models to the same responses.

    Parameters
    ----------
    fits : dict
        From names to fits.

    Returns
    -------
    DataFrame
        The criteria of each, best first by `elpd_loo`, or by `aic` for "ml" fits.
        `elpd_difference` and its standard error are against the best fit; `unreliable` counts the
        rows whose leave-one-out density is doubtful. `log_bayes_factor` is against the fit with the
        highest marginal likelihood, and `probability` gives the models equal prior chances.

    Examples
    --------
    >>> nile = ps.datasets.load("nile")
    >>> models = {"flat": ps.STAR("flow ~ 1", nile), "level": ps.DLM("flow ~ 1", nile, time="year")}
    >>> ps.compare_models({name: x.fit("laplace") for name, x in models.items()}).index[0]
    'level'
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("compare_models takes a dict from names to fits.")
    return ranking({name: fitted_of(fit) for name, fit in fits.items()})
