"""Ways to divide the rows that have a response into folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyspatial.arrays import Array
from pyspatial.assessment.places import Places
from pyspatial.components.columns import name_rows, require_complete
from pyspatial.errors import InputError, require_count
from pyspatial.geometry.coordinates import to_sphere
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.layout import graph_layout


@dataclass(frozen=True)
class Fold:
    """Masks of the rows to predict, and of the rows that stay in the model, those included."""

    label: Any
    hidden: Array
    kept: Array


def _numbered(fold: Array, observed: Array, labels: Any) -> list[Fold]:
    everything = np.ones(len(fold), bool)
    return [Fold(label, observed & (fold == k), everything) for k, label in enumerate(labels)]


def _require_enough(count: int, available: int, what: str) -> None:
    if count > available:
        raise InputError(f"folds is {count}, but only {available} {what} have a response.")


def _codes(values: pd.Series, observed: Array) -> tuple[Array, pd.Index]:
    if (absent := observed & values.isna().to_numpy()).any():
        raise InputError(f"There is no fold or group for {name_rows(values, absent)}. Give one.")
    labels, codes = distinct_labels(values[observed]), np.full(len(values), -1)
    codes[observed] = match_labels(values[observed], labels)
    return codes, labels


def given_folds(data: pd.DataFrame, observed: Array, folds: Any) -> list[Fold]:
    """From the name of a column, a Series matched by its index, or a label for each row."""
    if isinstance(folds, str):
        if folds not in data.columns and folds in ("random", "spatial", "future"):
            raise InputError(f"folds= takes a number or a column. Use scheme={folds!r}.")
        require_complete(data[observed], [folds])
        folds = data[folds]
    elif not isinstance(folds, pd.Series):
        if np.ndim(folds) != 1 or len(folds) != len(data):
            raise InputError(
                f"folds must be a whole number, a column, or {len(data)} labels: one for each row."
            )
        folds = pd.Series(list(folds), data.index)
    elif folds.index.equals(data.index[observed]):
        folds = folds.astype(object).set_axis(np.flatnonzero(observed))
        folds = folds.reindex(range(len(data))).set_axis(data.index)
    elif not folds.index.equals(data.index):
        if not folds.index.is_unique:
            raise InputError("The index of folds repeats and is not that of the data. Give a list.")
        folds = folds.astype(object).reindex(data.index)
    codes, labels = _codes(folds, observed)
    if len(labels) < 2:
        raise InputError("There is only one fold, which leaves nothing to fit. Give two or more.")
    return _numbered(codes, observed, labels)


def random_folds(
    data: pd.DataFrame, observed: Array, count: int, group: str | None, rng: np.random.Generator
) -> list[Fold]:
    """Rows of one `group` share a fold."""
    unit = np.cumsum(observed) - 1
    if group is not None:
        require_complete(data[observed], [group])
        unit = _codes(data[group], observed)[0]
    _require_enough(count, unit.max() + 1, "rows" if group is None else "groups")
    return _numbered((rng.permutation(unit.max() + 1) % count)[unit], observed, range(1, count + 1))


def spatial_folds(places: Places, observed: Array, count: int) -> list[Fold]:
    """Compact blocks with equal numbers of sites, or else of areas."""
    layout = places.layout
    if layout.coords is not None:
        points, unit = places.sites()
        points = to_sphere(points) if layout.lonlat else points
    elif layout.graph is not None:
        shapes, unit = layout.graph.polygons, places.areas()
        points = graph_layout(layout.graph) if shapes is None else _centres(shapes)
    else:
        raise InputError("Spatial folds need places. Give coords=(x, y), or area= and graph=.")
    used = np.unique(unit[observed])
    _require_enough(count, len(used), "places")
    fold = np.full(len(points), -1)
    for k, block in enumerate(_blocks(points, used, count)):
        fold[block] = k
    return _numbered(fold[unit], observed, range(1, count + 1))


def _centres(shapes: Array) -> Array:
    return shapely.get_coordinates(shapely.centroid(shapes))


def _blocks(points: Array, members: Array, count: int) -> list[Array]:
    """Cut across the direction of greatest spread, and again in each part."""
    if count == 1:
        return [members]
    centred = points[members] - points[members].mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    ordered, half = members[np.argsort(centred @ direction, kind="stable")], count // 2
    cut = len(members) * half // count
    return _blocks(points, ordered[:cut], half) + _blocks(points, ordered[cut:], count - half)


def future_folds(
    time: Array, observed: Array, count: int, horizon: int | None
) -> tuple[list[Fold], Array]:
    """Consecutive runs of `horizon` times at the end, each predicted from all that came before.

    Also gives how many steps past its fold's last known time each row is.
    """
    known = np.unique(time[observed])
    if horizon is None:
        horizon = max(1, len(known) // (2 * count))
    require_count("horizon", horizon)
    if (first := len(known) - count * horizon) < 2:
        raise InputError(
            f"{count} folds of {horizon} times leave under 2 of the {len(known)} times to start "
            "from. Use fewer folds or a shorter horizon."
        )
    folds, ahead = [], np.zeros(len(time), int)
    for k in range(count):
        origin, end = known[first + k * horizon - 1], known[first + (k + 1) * horizon - 1]
        hidden = observed & (time > origin) & (time <= end)
        ahead[hidden] = time[hidden] - origin
        folds.append(Fold(k + 1, hidden, time <= end))
    return folds, ahead
