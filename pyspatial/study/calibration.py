"""Simulation-based calibration (Talts et al. 2018)."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspatial.api.model import Model
from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice, require_count, require_share
from pyspatial.io.files import PathLike
from pyspatial.study.folder import Folder
from pyspatial.study.job import Key, Record
from pyspatial.study.methods import checked_options
from pyspatial.study.ranks import KEPT, RankJob
from pyspatial.study.runner import run_job
from pyspatial.study.scenario import require_same_response
from pyspatial.study.uniformity import p_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULTS = {"hmc": {"chains": 2, "draws": 300}, "laplace": {"draws": 1000}}
_FEWEST_RANKED, _MOST_FAILED = 50, 0.02
_COLUMNS = ["n", "mean_rank", "coverage90", "shrinkage", "p", "p_adjusted", "finding"]


def calibrate(
    model: Model,
    method: str = "hmc",
    replicates: int = 200,
    *,
    truth: Model | None = None,
    seed: int = 0,
    level: float = 0.01,
    folder: PathLike | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    **options: Any,
) -> "Calibration":
    """Test whether a method computes the posterior of a model.

    Each replicate draws parameters from the priors, simulates responses, fits them under the same
    priors, and ranks the truth among the draws. If the posterior is right the ranks are uniform.

    Parameters
    ----------
    model : Model
        Its responses serve only to scale any default priors.
    method : {"hmc", "laplace"}
        Of fitting.
    replicates : int
        The data sets to simulate. Fewer than 50 can fail a method, but cannot pass it.
    truth : Model, optional
        Another model to simulate from, to see what a wrong likelihood or prior does.
    seed : int
        Decides every data set and every fit.
    level : float
        The most that the chance of failing a correct method may be, over all quantities.
    folder, workers, client, progress : optional
        As for `Study.run`.
    **options
        Of `model.fit`.

    Returns
    -------
    Calibration
        With a `verdict`, `passed`, `p_value`, a `table`, the `ranks`, the `fits` and `plot()`.

    Examples
    --------
    >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
    >>> ps.calibrate(model, "laplace", replicates=5, workers=1).verdict
    'inconclusive'
    """
    source = model if truth is None else truth
    if not isinstance(model, Model) or not isinstance(source, Model):
        raise InputError("calibrate takes a model, such as ps.STAR(...), and not a fit.")
    require_choice("method to calibrate", method, _DEFAULTS)
    require_count("replicates", replicates)
    require_count("seed", seed, 0)
    require_share("level", level)
    require_same_response(source, model, "the model")
    options = checked_options(model, method, _DEFAULTS[method] | options)
    require_count("draws", options["draws"], -(-KEPT // options.get("chains", 1)))
    held = model.replace(priors=model.priors)  # defaults would follow each simulated data set
    job = RankJob(held, source, method, options, int(replicates), int(seed))
    store = None if folder is None else Folder(folder)
    records = run_job(job, store, {"replicates": job.replicates}, workers, client, progress)
    return Calibration(f"{type(model).__name__} by {method}", records, level)


class Calibration:
    """Made by `calibrate`.

    Attributes
    ----------
    ranks : DataFrame
        Replicates by quantities, from 0 to 99; NaN where the fit failed.
    fits : DataFrame
        Each replicate's `status` ("ok", "flagged" or "failed"), `message`, `draws` and time.
    """

    def __init__(self, title: str, records: Mapping[Key, Record], level: float) -> None:
        self.title, self.level = title, level
        index = pd.Index([key.replicate for key in records], name="replicate")
        found = [record.get("quantities", {}) for record in records.values()]
        self.ranks, self._truths, self._variances = (
            pd.DataFrame([{name: x[part] for name, x in each.items()} for each in found], index)
            for part in ("rank", "truth", "variance")
        )
        rows = [x | {"message": " ".join(x["problems"])} for x in records.values()]
        self.fits = pd.DataFrame(rows, index, ["status", "message", "draws", "cpu_seconds"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each quantity.

        mean_rank and coverage90 should be 0.5 and 0.9. shrinkage is the share of prior variance
        that the data remove: near 0, a row says little about the likelihood. p_adjusted is Holm's.
        """
        rows = {}
        for name in self.ranks:
            ranks = self.ranks[name].dropna().to_numpy(int)
            rows[name] = {
                "n": len(ranks),
                "mean_rank": ranks.mean() / KEPT,
                "coverage90": np.mean((ranks >= 5) & (ranks <= KEPT - 5)),
                "shrinkage": 1 - self._variances[name].mean() / self._truths[name].var(),
                "p": p_value(ranks, KEPT + 1),
                "finding": _fault(ranks),
            }
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"), _COLUMNS)
        ordered = table["p"].astype(float).sort_values()
        table["p_adjusted"] = (ordered * np.arange(len(table), 0, -1)).cummax().clip(upper=1)
        table["finding"] = table["finding"].where(table["p_adjusted"] <= self.level, "uniform")
        return table

    @property
    def p_value(self) -> float:
        """Of the hypothesis that the ranks of every quantity are uniform."""
        return float(self.table["p_adjusted"].min())

    def _judge(self) -> tuple[str, str]:
        failed, table = (self.fits["status"] == "failed").sum(), self.table
        if self.p_value <= self.level:
            names = listing(table.index[table["p_adjusted"] <= self.level])
            return "failed", f"The ranks of {names} are not uniform (p = {self.p_value:.2g})."
        if failed > _MOST_FAILED * len(self.fits):
            return "inconclusive", "Too many fits failed. If the priors are vague, narrow them."
        if table.empty:
            return "inconclusive", "The model estimates nothing whose true value is known."
        if len(self.fits) - failed < _FEWEST_RANKED:
            return "inconclusive", f"Under {_FEWEST_RANKED} replicates can show only gross errors."
        return "passed", f"The ranks are consistent with uniform (p = {self.p_value:.2g})."

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" and "inconclusive"."""
        return self._judge()[0]

    @property
    def passed(self) -> bool:
        """Whether the verdict is "passed". `bool(calibration)` is the same."""
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        status, (verdict, reason) = Counter(self.fits["status"]), self._judge()
        head = (
            f"Calibration of {self.title}: {len(self.fits)} replicates, {status['failed']} failed, "
            f"{status['flagged']} flagged and ranked with the rest"
        )
        table = [] if self.table.empty else [self.table.to_string(float_format="{:.3g}".format)]
        messages = Counter(filter(None, self.fits["message"])).most_common(3)
        notes = [f"{count} x {message}" for message, count in messages]
        return "\n".join([head, *table, *notes, f"Verdict: {verdict}. {reason}"])

    def plot(self, kind: str = "histogram") -> "Figure":
        """Draw the ranks of each quantity.

        Parameters
        ----------
        kind : {"histogram", "ecdf"}
            "ecdf" is their distribution function less the uniform one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
        >>> figure = ps.calibrate(model, "laplace", replicates=5, workers=1).plot("ecdf")
        """
        from pyspatial.study.rank_plots import plot_ranks

        require_choice("plot", kind, ("histogram", "ecdf"))
        failed = (self.fits["status"] == "failed").sum()
        title = f"{self.title}: {self.verdict} ({len(self.fits)} replicates, {failed} with no fit)"
        return plot_ranks(title, self.table, self.ranks, self.level, kind)


def _fault(ranks: Array) -> str:
    """The larger of the linear and the quadratic departure from uniform, in words."""
    x = 2 * (ranks + 0.5) / (KEPT + 1) - 1
    slope, curve = np.sqrt(3) * x.mean(), np.sqrt(5) * np.mean(1.5 * x**2 - 0.5)
    if 1.5 * abs(slope) > abs(curve):  # a large shift bends the ranks too
        return "posterior too low" if slope > 0 else "posterior too high"
    return "posterior too narrow" if curve > 0 else "posterior too wide"
