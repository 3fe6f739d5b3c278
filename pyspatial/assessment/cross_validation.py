"""K-fold cross-validation: refit without some responses, and score their predictions."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from pyspatial.arrays import Array
from pyspatial.assessment.folds import Fold, future_folds, given_folds, random_folds, spatial_folds
from pyspatial.assessment.places import Places
from pyspatial.assessment.refitting import refit, warn_of_failures
from pyspatial.cluster import each_result
from pyspatial.core.check import Check
from pyspatial.core.fitted import Fitted
from pyspatial.core.model import BoundModel
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Problem
from pyspatial.core.run import chosen_seed
from pyspatial.core.summaries import COLUMNS
from pyspatial.errors import InputError, listing, require_choice, require_count
from pyspatial.models.latent.assembly import Assembled
from pyspatial.models.latent.joint import PART
from pyspatial.plots.canvas import BLUE, GREY, SKY, new_figure, plain, with_legend
from pyspatial.plots.observed import draw_bounds
from pyspatial.progress import progress_bar
from pyspatial.reports.blocks import Block, Page, Table, Verdict
from pyspatial.threads import one_blas_thread

_NORMAL_QUANTILES = special.ndtri((np.arange(2000) + 0.5) / 2000)[:, None]
_ROWS_AT_ONCE = 1000
_COMPARED = ["rmse", "mae", "crps", "log_score"]
_OF_CENSORED = ["censored", "low", "high"]


@dataclass(frozen=True)
class CrossValidation:
    """`table` has the prediction of each held-out row, indexed as the data.

    error: observed minus mean. pit: the predicted chance of a smaller value, with ties broken at
    random. crps: the continuous ranked probability score, in the response's units; lower is
    better. `problems` has those of each fold whose fit fails its check; its rows still count.
    Where some responses are `censored`, between `low` and `high`, the only score is minus the mean
    `log_density`. So it is for the cells of a point process, and for the whole of a joint model.
    """

    table: pd.DataFrame
    response: str
    description: str
    seed: int
    problems: dict[Any, tuple[Problem, ...]]

    _scored_by_density: frozenset[str] = frozenset()  # the parts that have no other score

    def part(self, name: str) -> "CrossValidation":
        """The rows of one part of a joint model, with all the scores that suit them."""
        if PART not in self.table:
            raise InputError("part() is for the cross-validation of a Joint model.")
        require_choice("part", name, list(self.table[PART].unique()))
        table = self.table[self.table[PART] == name].drop(columns=PART)
        unused = [] if name in self._scored_by_density else ["log_density"]
        unused += [] if "low" not in table or table["censored"].any() else _OF_CENSORED
        return replace(self, table=table.drop(columns=unused), response=name)

    @staticmethod
    def _losses(table: pd.DataFrame) -> pd.DataFrame:
        if "log_density" in table:  # scores of exact responses alone would favour a biased model
            return pd.DataFrame({"log_score": -table["log_density"].to_numpy()})
        error = table["error"]
        inside = table["observed"].between(table["q2.5"], table["q97.5"])
        losses = {"bias": -error, "rmse": error**2, "mae": error.abs(), "crps": table["crps"]}
        losses |= {"coverage": inside * 1.0, "width": table["q97.5"] - table["q2.5"]}
        return pd.DataFrame({name: values.to_numpy() for name, values in losses.items()})

    def _standard_errors(self, losses: pd.DataFrame) -> pd.Series:
        """Of the mean: between rows or, since they are correlated, between folds if larger."""
        totals = (losses - losses.mean()).groupby(pd.factorize(self.table["fold"])[0]).sum()
        between = np.sqrt(len(totals) * totals.var()) / len(losses)
        return np.fmax(losses.sem(), between)

    def summary(self) -> pd.DataFrame:
        """Scores with their standard errors. `coverage` and `width` are of the 95% interval."""
        losses = self._losses(self.table)
        value, se = losses.mean(), self._standard_errors(losses)
        if "rmse" in losses:
            value["rmse"] **= 0.5
            se["rmse"] /= 2 * value["rmse"] or 1.0
        return pd.DataFrame({"value": value, "se": se}).rename_axis("score")

    def compare(self, other: "CrossValidation") -> pd.DataFrame:
        """This one's scores minus the other's, paired by row. Negative favours this one."""
        same = (
            isinstance(other, CrossValidation)
            and self.table["fold"].equals(other.table["fold"])
            and np.allclose(
                self.table["observed"], other.table["observed"], 1e-12, 0, equal_nan=True
            )
        )
        if not same:
            raise InputError(
                "compare needs a cross-validation of the same responses in the same folds. "
                "Give both the same data, scheme and seed."
            )
        first, second = (self._losses(each.table).filter(_COMPARED) for each in (self, other))
        differences = first - second
        if "rmse" in differences:  # a - b = (a^2 - b^2) / (a + b)
            differences["rmse"] /= first["rmse"].mean() ** 0.5 + second["rmse"].mean() ** 0.5 or 1.0
        found = {"difference": differences.mean(), "se": self._standard_errors(differences)}
        return pd.DataFrame(found).rename_axis("score")

    def _failures(self) -> str:
        return f"The fits for folds {listing(self.problems)} fail their check: see problems."

    def __repr__(self) -> str:
        lines = [self.description, self.summary().to_string(float_format="{:.4g}".format)]
        return "\n".join(lines + [self._failures()] * bool(self.problems))

    def _repr_html_(self) -> str:
        blocks: list[Block] = [Table.of(self.summary())]
        blocks += [Verdict("bad", self._failures())] * bool(self.problems)
        return Page(f"Cross-validation of {self.response}", self.description, blocks).fragment()

    def plot(self) -> Figure:
        """Each response beside its prediction, and the histogram of the PIT."""
        if PART in self.table:
            names = listing(self.table[PART].unique())
            raise InputError(f"The parts have their own units. Use part(name).plot(), for {names}.")
        figure, ((left, right),) = new_figure(1, 2)
        shown = self.table.iloc[:: -(len(self.table) // -500)]
        left.vlines(
            shown["mean"], shown["q2.5"], shown["q97.5"], SKY, alpha=0.5, label="95% interval"
        )
        left.plot(
            shown["mean"], shown["observed"], ".", color="black", markersize=4, label="observed"
        )
        if "censored" in shown:
            draw_bounds(left, *shown[["mean", "low", "high"]].to_numpy().T)
        left.set(xlabel="held-out prediction", ylabel=plain(self.response))
        bins = int(np.clip(len(self.table) // 10, 4, 20))
        right.hist(
            self.table["pit"].dropna(), bins, range=(0, 1), density=True, color=BLUE, alpha=0.6
        )
        right.axhline(1, color=GREY, linestyle="--", label="calibrated predictions")
        right.set(xlabel="PIT: flat if predictions are calibrated", ylabel="density")
        return with_legend(figure)


def validate(
    model: BoundModel,
    folds: Any,
    scheme: str,
    group: str | None,
    horizon: int | None,
    places: Places,
    method: str,
    seed: int | None,
    progress: bool,
    options: dict[str, Any],
    client: Any = None,
) -> CrossValidation:
    """The arguments are those of `pyspatial.cross_validate`."""
    if model.censored.any() and not isinstance(model, Assembled):
        raise InputError("A censored response has no error to score. Use elpd_loo of criteria().")
    require_choice("scheme", scheme, ("random", "spatial", "future"))
    seed = chosen_seed(seed)
    noise = Noise(seed, joint=False)
    made, extra = _divide(model, places, folds, scheme, group, horizon, noise.stream("folds"))
    seeds = [int(noise.stream("fit", k).integers(2**31)) for k in range(len(made))]
    work = partial(_scored_fold, model, method, options)
    found = each_result(work, zip(made, seeds, strict=True), client)
    scores, problems = [], {}
    with progress_bar("Cross-validating", len(made), progress) as advance:
        for fold, (scored, check) in zip(made, found, strict=True):
            scores.append(scored)
            if not check.ok:
                problems[fold.label] = check.problems
            advance(1)
    table = pd.concat(scores).sort_index()
    table = table.assign(**{name: values[table.index] for name, values in extra.items()})
    if model.censored.any():
        extra = dict(zip(_OF_CENSORED, (model.censored, *_limits(model)), strict=True))
        table = table.assign(**{name: values[table.index] for name, values in extra.items()})
        table.loc[table["censored"], ["observed", "error", "crps"]] = np.nan
    warn_of_failures(problems, "folds")
    kind = scheme if isinstance(folds, Integral) else "given"
    description = f"{len(table)} rows in {len(made)} {kind} folds, fitted by {method}"
    table.index = model.data.index[table.index]
    by_density = frozenset(name for name, x in model.parts.items() if _has_only_density(x))
    return CrossValidation(table, model.response.name, description, seed, problems, by_density)


@one_blas_thread()
def _scored_fold(
    model: BoundModel, method: str, options: dict[str, Any], task: tuple[Fold, int]
) -> tuple[pd.DataFrame, Check]:
    """The scores of a fold's rows, by position in the data, and the check of the fit without it."""
    fold, seed = task
    changes, label = model.hiding(fold.hidden, fold.kept), f"Without fold {fold.label}"
    fit = refit(model, changes, label, method, options | {"seed": seed, "progress": False})
    rows = np.flatnonzero(fold.hidden)
    new, y = model.data.iloc[rows].set_axis(rows), model.response.values[rows]
    scored = _score(fit, new, y, *(x[rows] for x in _limits(model)))
    if model.parts or _has_only_density(model):
        scored["log_density"] = _log_density(fit, model, fold)
    if model.parts:
        scored.insert(0, PART, new[PART].to_numpy())
    scored.insert(0, "fold", fold.label)
    return scored.set_axis(rows), fit.check()


def _divide(
    model: BoundModel,
    places: Places,
    folds: Any,
    scheme: str,
    group: str | None,
    horizon: int | None,
    rng: np.random.Generator,
) -> tuple[list[Fold], dict[str, Array]]:
    """The folds, and any further columns of the table."""
    observed = model.response.observed
    if not observed.any():
        raise InputError(f"Every value of the response {model.response.name!r} is missing.")
    if group is not None and scheme != "random":
        raise InputError('group= belongs to scheme="random".')
    if horizon is not None and scheme != "future":
        raise InputError('horizon= belongs to scheme="future".')
    if not isinstance(folds, Integral):
        if scheme != "random" or group is not None:
            raise InputError("With scheme= or group=, folds must be the number of folds to make.")
        return given_folds(model.data, observed, folds), {}
    require_count("folds", folds, 1 if scheme == "future" else 2)
    if scheme == "future":
        made, ahead = future_folds(places.times(), observed, int(folds), horizon)
        return made, {"ahead": ahead}
    if scheme == "spatial":
        return spatial_folds(places, observed, int(folds)), {}
    return random_folds(model.data, observed, int(folds), group, rng), {}


def _has_only_density(model: BoundModel) -> bool:
    return bool(model.censored.any()) or model.region is not None


def _limits(model: BoundModel) -> Array:
    """The lower and upper limits of censored responses, and NaN for the others."""
    each = [x.response.censoring for x in model.each_part.values()]
    return np.hstack([[x.low, x.high] for x in each])


def _log_density(fit: Fitted, model: BoundModel, fold: Fold) -> Array:
    """That of a censored response is of its interval."""
    if len(fit.model.data) < len(fold.kept):  # a point process keeps all its cells
        kept = [
            fold.kept[model.rows_of(name)] | (x.region is not None)  # type: ignore[attr-defined]
            for name, x in model.parts.items()
        ]
        hidden = fold.hidden[np.hstack(kept) if kept else fold.kept]
    else:
        hidden = fold.hidden
    logs = fit.model.log_densities(fit.result, hidden, model, fold.hidden)
    return special.logsumexp(logs, axis=0) - np.log(len(logs))


def _score(fit: Fitted, new: pd.DataFrame, y: Array, low: Array, high: Array) -> pd.DataFrame:
    """The PIT of a censored response is drawn evenly from that of its interval."""
    noise, parts = fit.noise(None), []
    ties = noise.stream("ties").random(len(y))
    for start in range(0, len(y), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        made = fit.model.predict(fit.result, new.iloc[rows], "response", noise)
        draws = (
            made.mean + np.sqrt(made.variance) * _NORMAL_QUANTILES if made.normal else made.draws
        )
        pit = np.mean(draws < y[rows], axis=0) + ties[rows] * np.mean(draws == y[rows], axis=0)
        start_at, end_at = (np.mean(draws <= x[rows], axis=0) for x in (low, high))
        pit = np.where(np.isnan(low[rows]), pit, start_at + ties[rows] * (end_at - start_at))
        parts.append(np.vstack([made.summary(), pit, crps(draws, y[rows])]).T)
    table = pd.DataFrame(np.concatenate(parts), columns=[*COLUMNS, "pit", "crps"])
    table.insert(0, "observed", y)
    table.insert(6, "error", y - table["mean"])
    return table


def crps(draws: Array, y: Array) -> Array:
    """E|X - y| - E|X - X'| / 2 for each column, as twice the mean quantile loss."""
    gaps = np.sort(draws, axis=0) - y
    levels = (np.arange(len(draws))[:, None] + 0.5) / len(draws)
    return 2 * np.mean(gaps * ((gaps > 0) - levels), axis=0)
