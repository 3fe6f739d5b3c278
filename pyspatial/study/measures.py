"""Averages over replicates, each with its Monte Carlo standard error."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from pyspatial.study.job import Record

# A scenario, model and method; and its records by replicate.
Cell = tuple[str, str, str]
Cells = Mapping[Cell, Mapping[int, Record]]
Row = dict[str, Any]

# +1 where more is better.
CRITERIA = {
    "dic": -1,
    "waic": -1,
    "log_score": -1,
    "elpd_loo": 1,
    "log_marginal_likelihood": 1,
    "aic": -1,
    "bic": -1,
}
_SCORES = {
    "mean": "estimate",
    "bias": "error",
    "rmse": "squared_error",
    "coverage": "covered",
    "width": "width",
}


def average(values: Any, root: bool = False) -> Row:
    """Of the values that are defined. With `root`, its square root, by the delta method."""
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    n = len(values)
    with np.errstate(all="ignore"):
        mean = values.mean() if n else np.nan
        error = values.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
        if root:
            mean = np.sqrt(mean)
            error = error / (2 * mean) if error else error
    return {"value": mean, "mc_error": error, "n": n}


def _by_quantity(records: Mapping[int, Record]) -> dict[tuple[str, str], dict[int, Row]]:
    found: dict[tuple[str, str], dict[int, Row]] = defaultdict(dict)
    for replicate, record in records.items():
        for entry in record.get("scores", ()):
            found[entry["kind"], entry["quantity"]][replicate] = entry
    return dict(found)


def _differences(ours: dict[int, Row], theirs: dict[int, Row]) -> Iterator[Row]:
    """On the replicates that both methods fitted."""
    pairs = [(entry, theirs[i]) for i, entry in ours.items() if i in theirs]
    part = "values" if "values" in next(iter(ours.values())) else "estimate"
    with np.errstate(all="ignore"):
        gaps = np.array([np.abs(np.subtract(a[part], b[part])).mean() for a, b in pairs])
        scaled = gaps / np.array([(a["sd"] + b["sd"]) / 2 for a, b in pairs])
    yield {"measure": "difference"} | average(gaps)
    yield {"measure": "scaled_difference"} | average(scaled)


def _preferred(ours: dict[int, Row], rivals: list[dict[int, Row]], sign: int) -> Row:
    """The share of wins, where every model has the criterion. A tie is shared."""
    wins = []
    for i, entry in ours.items():
        if all(i in rival and rival[i]["basis"] == entry["basis"] for rival in rivals):
            values = np.array([sign * rival[i]["estimate"] for rival in rivals])
            best = values == values.max()
            wins.append((sign * entry["estimate"] == values.max()) / best.sum())
    return {"measure": "preferred"} | average(wins)


def estimation_rows(cells: Cells) -> dict[Cell, list[Row]]:
    """A difference is on the later method's rows, and `versus` names the earlier."""
    entries = {cell: _by_quantity(records) for cell, records in cells.items()}
    earlier: dict[Cell, list[Cell]] = defaultdict(list)
    for first, second in combinations(cells, 2):
        if first[:2] == second[:2]:
            earlier[second].append(first)
    rows: dict[Cell, list[Row]] = {cell: [] for cell in cells}
    for cell, quantities in entries.items():
        rivals = [other for other in cells if other[::2] == cell[::2]]
        for which, ours in quantities.items():
            found = [
                {"measure": measure}
                | average([x.get(part, np.nan) for x in ours.values()], root=measure == "rmse")
                for measure, part in _SCORES.items()
                if any(part in x for x in ours.values())
            ]
            if which[0] != "criterion":
                found += [
                    {"versus": other[2]} | row
                    for other in earlier[cell]
                    if which in entries[other]
                    for row in _differences(ours, entries[other][which])
                ]
            elif len(rivals) > 1:
                others = [entries[other].get(which, {}) for other in rivals]
                found.append(_preferred(ours, others, CRITERIA[which[1]]))
            rows[cell] += [{"kind": which[0], "quantity": which[1]} | row for row in found]
    return rows


def fit_rows(records: Mapping[int, Record]) -> list[Row]:
    """The shares of fits that failed and were flagged, and the time of those that ended."""
    columns = {x: [r["status"] == x for r in records.values()] for x in ("failed", "flagged")}
    columns |= {x: [r.get(x, np.nan) for r in records.values()] for x in ("seconds", "cpu_seconds")}
    head = {"kind": "fit", "quantity": "fit"}
    return [head | {"measure": name} | average(values) for name, values in columns.items()]
