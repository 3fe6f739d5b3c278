"""One fit against its reference."""

import time
import warnings

import numpy as np
from scipy import stats

from scripts.benchmarks.promise.exact.families import linked
from scripts.benchmarks.promise.exact.priors import doubled, is_bounded

MEAN_LIMIT, SD_LIMIT = 0.15, 0.15
# A fit is wrong if it passes a limit by more than this many Monte Carlo errors.
ALLOWANCE = 2
# Parameters and predictions are read from draws, so a Laplace fit is asked for more than usual.
# A copula's draws are its approximation itself, and a GLG's are costly: both keep their default.
LAPLACE_DRAWS = 8000
# Chains with fewer effective draws than this get no further allowance for their noise.
FEWEST_EXCUSED = 400
# Problems with these words speak of the model, not of the computation.
ABOUT_THE_MODEL = {"prior": "default prior", "separation": "separation", "mesh": "the mesh's"}

# A warning with these words flags the predictions that it came with, and nothing else.
ONE_SIDED = "one-sided"


def _from_draws(draws):
    """Each column's mean, sd and kurtosis."""
    return np.column_stack([draws.mean(0), draws.std(0), stats.kurtosis(draws, fisher=False)])


def _read(pair, fit, kind, name):
    """The mean, sd and kurtosis of one quantity, by position. A table's are taken as normal."""
    if kind == "parameter":
        draws = np.ravel(fit.idata.posterior[name])[:, None]
        if not is_bounded(fit.model.priors[name]):
            return _from_draws(np.log(draws))
        table = fit.summary().loc[[name], ["mean", "sd"]]
        return np.column_stack([table, _from_draws(draws)[:, 2]])
    if kind == "axis":
        return _from_draws(np.column_stack(doubled(np.ravel(fit.idata.posterior[name]))))
    if kind == "coefficient":
        table = fit.summary().loc[[name]]
    elif kind == "effect":
        table = fit.effect(name)
    elif kind == "mean":
        table = fit.predict(kind="mean")
    elif kind == "prediction":
        sites = None if getattr(pair, "points", None) is None else pair.data[["east", "north"]]
        table = fit.predict(sites, "linear", **({"part": name} if name else {}))
    elif pair.kind == "CopulaRegression":
        draws = linked(pair.family, fit.predict(pair.future, draws=True).to_numpy())
        return _from_draws(draws.reshape(-1, len(pair.future)))
    else:
        table = fit.predict(pair.future, "response" if pair.family == "gaussian" else "linear")
    return table[["mean", "sd"]].assign(kurtosis=3).to_numpy()


def compare(pair, fit, reference):
    """The reference with the fit's values, their errors, and `excess`, which is over 1 if wrong."""
    table = reference.assign(warned=False)
    for (kind, name), rows in reference.groupby(["kind", "name"]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = _read(pair, fit, kind, name)[rows.position]
        table.loc[rows.index, "warned"] = any(ONE_SIDED in str(x.message) for x in caught)
        table.loc[rows.index, ["fit_mean", "fit_sd", "fit_kurtosis"]] = found
    table["mean_off"] = (table.fit_mean - table["mean"]) / table.sd
    table["sd_off"] = table.fit_sd / table.sd - 1
    draws = fit.idata.posterior.sizes["draw"]
    if fit.method == "hmc":
        draws = max(FEWEST_EXCUSED, fit.summary().ess_bulk.min())
    noise = 1 / np.sqrt(draws)
    on_mean = MEAN_LIMIT + ALLOWANCE * np.hypot(table.mean_error, noise)
    sd_noise = noise * np.sqrt(table.fit_kurtosis - 1) / 2
    on_sd = SD_LIMIT + ALLOWANCE * np.hypot(table.sd_error, sd_noise)
    excess = np.maximum(table.mean_off.abs() / on_mean, table.sd_off.abs() / on_sd)
    return table.assign(excess=excess.fillna(np.inf))


def topic_of(problem):
    text = " ".join(problem).lower()
    return next((x for x, words in ABOUT_THE_MODEL.items() if words in text), "computation")


def outcome_of(right, topics):
    """A problem of the model does not excuse a wrong computation, and is no false alarm."""
    if "computation" in topics:
        return "false alarm" if right else "wrong and flagged"
    if not right:
        return "wrong and passes"
    if not topics:
        return "right and passes"
    return f"right, {next(x for x in ABOUT_THE_MODEL if x in topics)} named"


def score(pair, model, reference, method):
    more_draws = method == "laplace" and pair.kind in ("DLM", "STAR", "SpaceTimeDLM")
    options = {"draws": LAPLACE_DRAWS} if more_draws else {}
    started = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = model.fit(method, seed=1, progress=False, **options)
            seconds = time.process_time() - started
            table, problems = compare(pair, fit, reference), fit.check().problems
    except Exception as error:
        return {"outcome": "crash", "detail": f"{type(error).__name__}: {error}"}
    worst = table.loc[table.groupby("kind").excess.idxmax()].sort_values("excess", ascending=False)
    shown = worst[(worst.excess > 1) | (worst.excess == worst.excess.max())]
    errors = [
        f"{x.kind} {x.name}[{x.position}]: mean {x.mean_off:+.2f} sd, sd {x.sd_off:+.0%}."
        for x in shown.itertuples()
    ]
    topics = {topic_of(x) for x in problems}
    if table.loc[table.excess > 1, "fit_sd"].isna().all() and table.fit_sd.isna().any():
        topics.add("computation")  # predict() withheld those sds, and warned
    if table.warned.any() and table.warned[table.excess > 1].all():
        topics.add("computation")
        errors.append("predict() warned.")
    return {
        "outcome": outcome_of(table.excess.max() <= 1, topics),
        "detail": " ".join([*errors, *(what for what, _ in problems)]),
        "excess": float(table.excess.max()),
        "seconds": seconds,
    }
