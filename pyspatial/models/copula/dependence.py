"""A correlation structure bound to data: its parameters, and where each row stands in it."""

import math
from abc import ABC, abstractmethod
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows, require_complete
from pyspatial.components.correlations import ARMA, Clustered, Crossed
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.priors import Uniform
from pyspatial.errors import InputError, listing
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.linalg.rectangle import Rectangle
from pyspatial.models.copula.layouts import Chains, Layout, Matrices, Series
from pyspatial.models.copula.regions import PositiveDefinite, Region, Shares, Stationary

MAX_DENSE = 1500
MAX_VISITS = 20
MAX_ORDER = 30
_MAX_CELLS = 50_000_000
_ENOUGH_BLOCKS = 20


class Dependence(ABC):
    """`keys` has a row of numbers for each row of the data, which places it in the structure."""

    kind: str
    keys: Array
    members: tuple[Parameter, ...] = ()
    regions: tuple[Region, ...] = ()
    axis: TimeAxis | None = None
    uses_row_order = False
    has_clusters = False  # whether the blocks are the units of a sandwich standard error

    @abstractmethod
    def locate(self, new: pd.DataFrame) -> Array:
        """The keys of new rows."""

    @abstractmethod
    def layout(self, keys: Array) -> Layout:
        """Where the structure does not order the rows of a block, they keep their order."""

    @abstractmethod
    def describe(self) -> str: ...

    def place(self, keys: Array) -> Array:
        """Keys that are equal for new rows that stand alike toward the data."""
        return keys

    def stan_data(self, keys: Array, guide: Array) -> dict[str, Any]:
        """Beyond that of the layout. `guide` has approximate posterior draws of the members."""
        return {}

    def conditional(self, known: Array, new: Array, joint: bool) -> "Conditional":
        """Unless `joint`, only each new row's own moments are wanted."""
        return Recursion(self, known, new, joint)


class Conditional(ABC):
    """The scores of new rows given those of known ones, for one set of parameters at a time."""

    @abstractmethod
    def moments(self, values: Array, scores: Array) -> tuple[Array, Array]:
        """The mean and the variance of each."""

    @abstractmethod
    def draw(self, values: Array, scores: Array, rng: np.random.Generator) -> Array: ...


class Recursion(Conditional):
    """By a pass each way along the blocks that hold a new row."""

    def __init__(self, dependence: Dependence, known: Array, new: Array, joint: bool) -> None:
        alike = np.arange(len(new))
        if not joint:
            new, alike = np.unique(dependence.place(new), axis=0, return_inverse=True)
        whole = dependence.layout(np.vstack([known, new]))
        blocks = np.searchsorted(whole.starts, whole.slots, side="right")
        self._used = np.isin(blocks[: len(known)], blocks[len(known) :])
        self._layout = dependence.layout(np.vstack([known[self._used], new]))
        self._known, slots = np.split(self._layout.slots, [self._used.sum()])
        self._new = slots[alike.ravel()]

    def _rectangle(self, values: Array, scores: Array) -> Rectangle:
        layout, known = self._layout, scores[self._used]
        lower, upper = (layout.spread(known, x, self._known) for x in (-np.inf, np.inf))
        return Rectangle(layout.innovations(values), lower, upper, tolerance=np.inf)

    def moments(self, values: Array, scores: Array) -> tuple[Array, Array]:
        rectangle = self._rectangle(values, scores)
        mean, variance = (x[self._new] for x in rectangle.cavities)
        lower = rectangle.lower[self._new]
        return np.where(lower > -np.inf, lower, mean), np.where(lower > -np.inf, 0.0, variance)

    def draw(self, values: Array, scores: Array, rng: np.random.Generator) -> Array:
        return self._rectangle(values, scores).draw(rng, 1)[1][self._new]


def refuse_dense(size: int, what: str, instead: str) -> None:
    if size > MAX_DENSE:
        raise InputError(
            f"{what} needs a dense matrix for {size:,} rows, and the limit is {MAX_DENSE:,}. "
            + instead
        )


def _correlation(book: PriorBook, name: str, lower: float = -1, upper: float = 1) -> Parameter:
    default = Uniform(lower, upper)
    return book.parameter(name, default, lower=lower, upper=upper, may_fix_at_bound=lower == 0)


def _refuse_unseen(member: Parameter, seen: Any, reason: str) -> None:
    if not seen and not member.is_fixed:
        raise InputError(
            f"The data say nothing about {member.name}: {reason}. Choose a simpler correlation, "
            "or give it a Fixed prior."
        )


def _codes(frame: pd.DataFrame, name: str, labels: pd.Index) -> Array:
    """Positions in `labels`. Values that are not among them are numbered on from there."""
    require_complete(frame, [name])
    codes = match_labels(frame[name], labels)
    if (codes < 0).any():
        unseen = frame[name][codes < 0]
        codes[codes < 0] = len(labels) + match_labels(unseen, distinct_labels(unseen))
    return codes


def _counted(codes: Array) -> Array:
    """How many earlier entries have the same code."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _blocks(codes: Array) -> list[Array]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


class Uncorrelated(Dependence):
    kind = "independent"

    def __init__(self, data: pd.DataFrame) -> None:
        self.keys = self.locate(data)

    def locate(self, new: pd.DataFrame) -> Array:
        return np.zeros((len(new), 1), int)

    def layout(self, keys: Array) -> Layout:
        return Chains(np.arange(len(keys)), np.zeros(len(keys)), self.kind)

    def describe(self) -> str:
        return "independent rows"


class Visits(Dependence):
    """Rows keyed by cluster and time. Without a time column, rows count the time."""

    def __init__(self, data: pd.DataFrame, column: str | None, time: str | None) -> None:
        self._column, self._time = column, time
        self._clusters = distinct_labels(data[column]) if column else pd.Index([0])
        self._lengths = np.zeros(len(self._clusters), int)
        self._ordered = self.kind not in ("exchangeable", "independent")
        self.uses_row_order = self._ordered and time is None
        if time is not None and self._ordered:
            self._read_times(data[time])
        self.keys = self.locate(data)
        self._lengths = np.bincount(self.keys[:, 0])
        repeated = pd.DataFrame(self.keys).duplicated(keep=False).to_numpy()
        if repeated.any():
            where = f" within one {column!r}" if column else ""
            raise InputError(
                f"The time {time!r} repeats{where} in {name_rows(data, repeated)}, but each time "
                "has one normal score. Sum or average these rows, tell their series apart with "
                "Clustered, or use DLM, whose rows can share a state."
            )

    def _read_times(self, times: pd.Series) -> None:
        self.axis = TimeAxis(times, str(times.name))

    def _locate_times(self, times: pd.Series) -> Array:
        assert self.axis is not None
        return self.axis.locate(times)

    def locate(self, new: pd.DataFrame) -> Array:
        clusters = np.zeros(len(new), int)
        if self._column is not None:
            clusters = _codes(new, self._column, self._clusters)
        if self._time is not None and self._ordered:
            require_complete(new, [self._time])
            return np.column_stack([clusters, self._locate_times(new[self._time])])
        so_far = np.append(self._lengths, 0)[np.minimum(clusters, len(self._lengths))]
        return np.column_stack([clusters, so_far + _counted(clusters)])

    def place(self, keys: Array) -> Array:
        return keys if self._ordered else keys * [1, 0]

    def describe(self) -> str:
        low, high = self._lengths.min(), self._lengths.max()
        sizes = f"{low} to {high}" if low < high else low
        within = f" within {len(self._clusters)} clusters of {self._column!r}, of {sizes} rows"
        order = ", in the order of the rows" if self.uses_row_order else ""
        return f"{within if self._column else ''}{order}{f'; {self.axis}' if self.axis else ''}"


class Clusters(Visits):
    has_clusters = True

    def __init__(
        self, spec: Clustered, data: pd.DataFrame, observed: Array, book: PriorBook
    ) -> None:
        self.kind = spec.structure
        super().__init__(data, spec.column, spec.time)
        if self.kind == "independent":
            return
        if self.kind == "exchangeable":
            member = _correlation(book, "rho", -1 / max(1, self._lengths.max() - 1))
        else:
            member = _correlation(book, self.kind)
        self.members = (member,)
        if observed.any():
            places = Chains(self.keys[observed, 0], self.keys[observed, 1], self.kind).places
            pair = "responses one step apart" if self.kind == "ma1" else "two responses"
            _refuse_unseen(member, places.any(), f"no {spec.column!r} has {pair}")

    def layout(self, keys: Array) -> Layout:
        return Chains(keys[:, 0], keys[:, 1] if self._ordered else np.arange(len(keys)), self.kind)

    def describe(self) -> str:
        return self.kind + super().describe()


class Unstructured(Visits):
    kind, has_clusters = "unstructured", True

    def __init__(
        self, spec: Clustered, data: pd.DataFrame, observed: Array, book: PriorBook
    ) -> None:
        super().__init__(data, spec.column, spec.time)
        if spec.time is None:
            self._visits = pd.RangeIndex(1, self._lengths.max() + 1)
        count, names = len(self._visits), self._visits.astype(str)
        if not 2 <= count <= MAX_VISITS:
            raise InputError(
                f"An unstructured correlation takes 2 to {MAX_VISITS} different visits, not "
                f"{count}. Use 'ar1' or 'exchangeable'."
            )
        self.members = tuple(_correlation(book, f"rho_{a}_{b}") for a, b in combinations(names, 2))
        self.regions = (PositiveDefinite(self.members),)
        self._cells = np.zeros((count, count), int)
        self._cells[np.triu_indices(count, 1)] = 1 + np.arange(len(self.members))
        self._cells += self._cells.T
        seen = np.zeros((len(self._clusters), count))
        seen[tuple(self.keys[observed].T)] = 1
        together = (seen.T @ seen)[np.triu_indices(count, 1)]
        for member, clusters in zip(self.members, together, strict=True):
            reason = f"no {spec.column!r} has a response at both visits"
            _refuse_unseen(member, clusters or not observed.any(), reason)

    def _read_times(self, times: pd.Series) -> None:
        self._visits = distinct_labels(times)

    def _locate_times(self, times: pd.Series) -> Array:
        return match_labels(times, self._visits)

    def layout(self, keys: Array) -> Layout:
        if ((keys[:, 1] < 0) | (keys[:, 1] >= len(self._visits))).any():
            raise InputError(
                f"An unstructured correlation knows only the visits {listing(self._visits)}. "
                "Predict other visits with conditional=False."
            )
        distinct, row = np.unique(keys, axis=0, return_inverse=True)
        visits = distinct[:, 1]
        blocks = [(x, self._cells[visits[x, None], visits[x]]) for x in _blocks(distinct[:, 0])]
        layout = Matrices(blocks, lambda values: np.append(1.0, values))
        layout.slots = layout.slots[row.ravel()]
        return layout

    def describe(self) -> str:
        return self.kind + super().describe()


class Arma(Visits):
    def __init__(self, spec: ARMA, data: pd.DataFrame, book: PriorBook) -> None:
        self._p, self._q = spec.p, spec.q
        if max(spec.p, spec.q) > MAX_ORDER or spec.p + spec.q >= len(data):
            raise InputError(
                f"ARMA({spec.p}, {spec.q}) is too long: each order may be at most {MAX_ORDER}, and "
                f"their sum must be below the number of rows, {len(data)}. Lower the orders."
            )
        self.kind = {(1, 0): "ar1", (0, 1): "ma1"}.get((spec.p, spec.q), "arma")
        super().__init__(data, None, spec.time)
        for prefix, order, sign in (("ar", spec.p, 1.0), ("ma", spec.q, -1.0)):
            reach = {f"{prefix}{lag}": math.comb(order, lag) for lag in range(1, order + 1)}
            members = tuple(_correlation(book, name, -x, x) for name, x in reach.items())
            self.members += members
            self.regions += (Stationary(members, sign),) if members else ()
        self.layout(self.keys)

    def layout(self, keys: Array) -> Layout:
        if self.kind == "arma":
            return Series(keys[:, 1], self._p, self._q)
        return Chains(keys[:, 0], keys[:, 1], self.kind)

    def describe(self) -> str:
        return f"ARMA({self._p}, {self._q}){super().describe()}"


class Groups(Dependence):
    kind = "groups"

    def __init__(self, spec: Crossed, data: pd.DataFrame, observed: Array, book: PriorBook) -> None:
        self._labels = {name: distinct_labels(data[name]) for name in spec.columns}
        self.keys = self.locate(data)
        self.members = tuple(_correlation(book, f"rho_{name}", 0.0) for name in spec.columns)
        self.regions = (Shares(self.members),)
        # Entry 0 of the table is the diagonal; entry 1 + b is for the columns in the bits of b.
        self._bits = 1 << np.arange(len(spec.columns))
        self._agree = (np.arange(2 * self._bits[-1])[:, None] & self._bits > 0).astype(float)
        self._count = len(self._linked(self.keys))
        self.has_clusters = self._count >= _ENOUGH_BLOCKS
        groupings: dict[bytes, str] = {}
        for name, member, codes in zip(
            spec.columns, self.members, self.keys[observed].T, strict=True
        ):
            codes = pd.factorize(codes)[0]
            if len(codes):
                twin = groupings.setdefault(codes.tobytes(), name)
                _refuse_unseen(member, twin == name, f"{name!r} and {twin!r} make the same groups")
                _refuse_unseen(member, codes.any(), f"{name!r} has only one value")
                _refuse_unseen(member, codes.max() + 1 < len(codes), f"no {name!r} has two rows")

    def locate(self, new: pd.DataFrame) -> Array:
        return np.column_stack([_codes(new, name, x) for name, x in self._labels.items()])

    @staticmethod
    def _linked(keys: Array) -> list[Array]:
        """The rows of each set that shared groups connect."""
        nodes = keys * keys.shape[1] + np.arange(keys.shape[1])
        edges = np.repeat(nodes[:, 0], keys.shape[1]), nodes.ravel()
        graph = sparse.coo_array((np.ones(nodes.size), edges), shape=(nodes.max() + 1,) * 2)
        blocks = _blocks(connected_components(graph, directed=False)[1][nodes[:, 0]])
        largest, instead = max(map(len, blocks)), "Use STAR with an IID term for each column."
        refuse_dense(largest, "The largest set of linked groups", instead)
        if largest * len(keys) > _MAX_CELLS:
            raise InputError(
                f"Crossed groups allow {_MAX_CELLS:,} as the number of rows ({len(keys):,}) times "
                f"the size of the largest linked set ({largest:,}). {instead}"
            )
        return blocks

    def layout(self, keys: Array) -> Layout:
        blocks = []
        for rows in self._linked(keys):
            cells = 1 + (keys[rows, None] == keys[rows]) @ self._bits
            np.fill_diagonal(cells, 0)
            blocks.append((rows, cells))
        return Matrices(blocks, lambda values: np.append(1.0, self._agree @ values))

    def describe(self) -> str:
        groups = " and ".join(f"{len(x)} of {name!r}" for name, x in self._labels.items())
        return f"groups, {groups}, in {self._count} linked sets"
