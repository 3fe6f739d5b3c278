"""Rules that find a series, groups, sites or a map in a table, and cut it to size.

Each rule returns a `Cut`, or None if the table has no such shape. Columns get fixed names: the
response `y`, covariates `x`, `z` and a binary `f`, the time `t`, groups `a` and `b`, `area`, and
`east` and `north`. Where there is a choice, a hash of the pair's name makes it.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import breadth_first_order

from scripts.benchmarks.promise.exact.families import DISCRETE
from scripts.benchmarks.promise.sources import MAPS, digest, read, titles

TIME = re.compile(r"time|years?|yr|date|month|quarter|day|week|period|t", re.I)
LABEL = re.compile(
    r"(.*[._])?id|.*(subj|school|patient|litter|herd|plot|block|site|firm|famil|clust|cent[er]{2}"
    r"|group|batch|count[r]?y|state|district|region|village|class|judge|item|index|code).*|no|obs",
    re.I,
)
SERIAL = re.compile(r"time.series|monthly|quarterly|annual|yearly|daily|weekly", re.I)
PERCENT = re.compile(r"pct|perc|rate|share|prop|unemp", re.I)
EAST, NORTH = (re.compile(x, re.I) for x in (r"x|xcoord|lon.*|east.*", r"y|ycoord|lat.*|north.*"))
LARGEST_COUNT = 1000
HELD_OUT = 6  # the last times or sites, which are forecast


@dataclass
class Cut:
    data: pd.DataFrame
    future: pd.DataFrame | None = None
    period: int | None = None
    adjacency: np.ndarray | None = None


def as_response(column, family):
    """The column as a response of this family, or None if it cannot be one."""
    seen = column.dropna()
    distinct = seen.nunique()
    if len(seen) < 0.9 * len(column):
        return None
    if family == "binomial":
        if distinct != 2:
            return None
        ones = (column == seen.iloc[0]).where(column.notna()).astype(float)
        return ones if 0.08 < ones.mean() < 0.92 else None
    if column.dtype.kind not in "if" or not np.isfinite(seen).all():
        return None
    if family in ("poisson", "negative_binomial"):
        counts = (seen % 1 == 0).all() and seen.between(0, LARGEST_COUNT).all()
        return column if counts and distinct >= 4 else None
    if distinct < min(20, len(seen) / 3) or (family != "gaussian" and seen.min() <= 0):
        return None
    if family == "beta" and seen.max() >= 1:
        return column / 100 if seen.max() < 100 and PERCENT.search(column.name) else None
    return column


class Table:
    def __init__(self, source):
        self.title, self.frame = titles()[source], read(source).reset_index(drop=True)
        self.frame.columns = self.frame.columns.astype(str)

    @cached_property
    def clock(self):
        """The step of a time column that rises evenly, 1 if only the title says so, or None."""
        for name in filter(TIME.fullmatch, self.frame):
            column = self.frame[name]
            if column.dtype.kind in "if":
                steps = np.diff(column)
                if steps.min() > 0 and np.ptp(steps) < 0.2 * steps.min():
                    return steps.mean()
        return 1 if SERIAL.search(self.title) and not self.groupings else None

    @cached_property
    def groupings(self):
        """The codes of each complete column that labels groups of rows."""
        found = {}
        for name, column in self.frame.items():
            if (column.dtype.kind not in "ifb" or LABEL.fullmatch(name)) and not TIME.match(name):
                codes = pd.factorize(column)[0]
                if codes.min() == 0 and 4 <= codes.max() + 1 <= len(codes) / 2:
                    found[name] = codes
        return found

    @cached_property
    def coordinates(self):
        numeric = [name for name, column in self.frame.items() if column.dtype.kind in "if"]
        found = [next(filter(pattern.fullmatch, numeric), None) for pattern in (EAST, NORTH)]
        named = None not in found and (len(found[0]) > 1 or not self.title)
        return found if named else None

    def variables(self, rows, family, covariates, name, structure=(), rises=False):
        """`y` and the `covariates` at these rows. With `rises`, a binary response may also be
        whether a measurement rose since the row before.
        """
        frame = self.frame.iloc[rows].drop(columns=list(structure)).reset_index(drop=True)
        free = sorted((x for x in frame if not LABEL.fullmatch(x)), key=lambda x: digest(name, x))
        found = {}
        for column in free:
            y = None if TIME.fullmatch(column) else as_response(frame[column], family)
            if y is None and rises and not TIME.fullmatch(column):
                amount = as_response(frame[column], "gaussian")
                y = None if amount is None else as_response(amount.diff() > 0, family)
            if y is not None and y.diff().nunique() > 2:
                found["y"] = y.astype(float)
                free.remove(column)
                break
        else:
            return None
        for role in covariates:
            for column in free:
                values = as_response(frame[column], "binomial" if role == "f" else "gaussian")
                if values is not None and values.notna().all():
                    found[role] = values.astype(float)
                    free.remove(column)
                    break
            else:
                return None
        return pd.DataFrame(found)


table_of = cache(Table)


def series(source, name, family, covariates, size, seasonal=False):
    """The last `size` times, and those held out."""
    table = table_of(source)
    if table.clock is None:
        return None
    periods = [p for p in (4, 12) if abs(table.clock * p - 1) < 0.05]
    periods += [p for p, word in ((4, "quarterly"), (12, "monthly")) if word in table.title.lower()]
    rows = np.arange(len(table.frame))[-size - HELD_OUT :]
    if (seasonal and not periods) or len(rows) < 30 + HELD_OUT:
        return None
    data = table.variables(rows, family, covariates, name, rises=family == "binomial")
    if data is None:
        return None
    data["t"] = np.arange(len(data))
    return Cut(data[:-HELD_OUT], data[-HELD_OUT:].drop(columns="y"), next(iter(periods), None))


def sample(source, name, family, covariates, size):
    """`size` rows, evenly spread."""
    table = table_of(source)
    rows = np.unique(np.linspace(0, len(table.frame) - 1, size).astype(int))
    data = table.variables(rows, family, covariates, name)
    return None if data is None else Cut(data)


def _first_of_each(codes, most):
    return pd.Series(codes).groupby(codes).cumcount().to_numpy() < most


def _with_groups(table, rows, groupings, family, *arguments):
    data = table.variables(rows, family, *arguments, structure=groupings.values())
    if data is None or data.y.isna().any():
        return None
    for role, column in groupings.items():
        data[role] = pd.factorize(table.groupings[column][rows])[0]
        # A continuous response that never varies within a group has no proper posterior.
        if family not in DISCRETE and data.groupby(role).y.nunique().max() == 1:
            return None
    return Cut(data)


def groups(source, name, family, covariates, size):
    """The first 2 to 5 rows of each group of the finest grouping, up to `size` rows."""
    table = table_of(source)
    if not table.groupings:
        return None
    column = max(table.groupings, key=lambda x: table.groupings[x].max())
    codes = table.groupings[column]
    rows = np.flatnonzero(_first_of_each(codes, 2 + digest(name) % 4))
    rows = rows[np.argsort(codes[rows], kind="stable")][:size]
    if len(rows) < max(30, size / 4) or codes[rows].max() + 1 > len(rows) / 1.5:
        return None
    return _with_groups(table, rows, {"a": column}, family, covariates, name)


def two_groupings(source, name, family, covariates, size, nested):
    """Groups `a` within groups `b`, or the first levels of two that cross."""
    table = table_of(source)
    for inner, outer in permutations(table.groupings, 2):
        a, b = table.groupings[inner], table.groupings[outer]
        cells = a * (b.max() + 1) + b
        if a.max() <= b.max() or (len(np.unique(cells)) == a.max() + 1) != nested:
            continue
        if nested:
            rank_within = pd.Series(a).groupby(b).rank(method="dense").to_numpy()
            rows = np.flatnonzero(_first_of_each(a, 3) & (rank_within <= 4))
            rows = rows[np.lexsort((a[rows], b[rows]))][:size]
        else:
            rows = np.flatnonzero(_first_of_each(cells, 1) & (b < 8))
            rows = rows[np.argsort(a[rows], kind="stable")][:size]
        inners, outers = len(set(a[rows])), len(set(b[rows]))
        if len(rows) >= max(30, 1.5 * inners) and outers >= 4 and inners >= 1.4 * outers:
            return _with_groups(table, rows, {"a": inner, "b": outer}, family, covariates, name)
    return None


def sites(source, name, family, covariates, size):
    """`size` distinct sites, evenly spread through the table, and those held out."""
    table = table_of(source)
    if table.coordinates is None:
        return None
    places = table.frame[table.coordinates].dropna().drop_duplicates()
    if len(places) < size + HELD_OUT:
        return None
    places = places.iloc[np.linspace(0, len(places) - 1, size + HELD_OUT).astype(int)]
    data = table.variables(places.index, family, covariates, name, table.coordinates)
    if data is None or data.y.isna().any():
        return None
    data[["east", "north"]] = places.to_numpy(float)
    held = np.isin(data.index, np.linspace(2, len(data) - 3, HELD_OUT).astype(int))
    return Cut(data[~held].reset_index(drop=True), data[held].drop(columns="y"))


def lattice_around(data):
    """The nodes of a square lattice that reaches past the sites, and the corners of a wall. That is
    the middle column of its cells, from the southern border to the middle.
    """
    places = data[["east", "north"]].to_numpy()
    low, high = places.min(axis=0), places.max(axis=0)
    steps = np.linspace(-0.75, 0.75, 10) * (high - low).max()
    east, north = (low + high)[:, None] / 2 + steps
    nodes = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
    return nodes, (east[4], north[0], east[5], north[5])


def areas(source, name, family, covariates, size, times=1):
    """The whole map if it is small, and else the `size` areas nearest to one; the last `times`."""
    roles = MAPS.get(source.removeprefix("shared."))
    if roles is None or (times > 1 and roles.time is None):
        return None
    frame = table_of(source).frame
    data = _areal_response(frame, roles, family)
    if data is None:
        return None
    data["x"], data["area"] = frame[roles.x].astype(float), frame[roles.area]
    data["t"] = frame[roles.time] if roles.time else 0
    data = data[data.t > data.t.max() - times]
    labels = pd.Index(data.area.unique())
    ends = read(f"shared.{roles.edges}_edges").apply(labels.get_indexer).to_numpy()
    adjacency = np.zeros((len(labels),) * 2)
    adjacency[tuple(ends[(ends >= 0).all(axis=1)].T)] = 1
    adjacency = np.maximum(adjacency, adjacency.T)
    kept = np.arange(len(labels))
    if len(labels) > size:
        kept = breadth_first_order(adjacency, digest(name) % len(labels))[0][:size]
    data = data.assign(area=labels[kept].get_indexer(data.area), t=data.t - data.t.min())
    data = data[data.area >= 0].sort_values(["t", "area"], ignore_index=True)
    future = None
    if times > 1:
        ahead = data.t.max() + 1 + np.arange(3)
        future = pd.MultiIndex.from_product([ahead, range(size)], names=["t", "area"]).to_frame(
            False
        )
    return Cut(data, future, adjacency=adjacency[np.ix_(kept, kept)])


def _areal_response(frame, roles, family):
    if family in ("poisson", "negative_binomial") and roles.count:
        return pd.DataFrame({"y": frame[roles.count], "exposure": frame[roles.exposure]})
    if family == "binomial" and roles.trials:
        return pd.DataFrame({"y": frame[roles.count], "trials": frame[roles.trials]})
    if family in ("gaussian", "gamma", "weibull") and roles.amount:
        return pd.DataFrame({"y": frame[roles.amount]})
    if family == "gaussian":
        return pd.DataFrame({"y": np.log((frame[roles.count] + 0.5) / frame[roles.exposure])})
    if family == "beta" and roles.amount and frame[roles.amount].max() < 100:
        return pd.DataFrame({"y": frame[roles.amount] / 100})
    return None
