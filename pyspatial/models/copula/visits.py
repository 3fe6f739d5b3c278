"""Correlation along time or within clusters."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.columns import name_rows, require_complete
from pyspatial.components.correlations import ARMA, Clustered
from pyspatial.components.parameters import Parameter, PriorBook
from pyspatial.components.priors import LogNormal
from pyspatial.errors import InputError, listing
from pyspatial.geometry.labels import distinct_labels, match_labels
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.geometry.time_reading import TimeColumn, only_reading
from pyspatial.models.copula.dependence import (
    Dependence,
    correlation_parameter,
    label_codes,
    refuse_dense,
    refuse_unseen,
    rows_by_code,
)
from pyspatial.models.copula.layouts import Chains, Decays, Layout, Matrices, Series
from pyspatial.models.copula.regions import Invertible, PositiveDefinite, Stationary

MAX_VISITS = 20
MAX_ORDER = 30


def _counted(codes: Array) -> Array:
    """How many earlier entries have the same code."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


class Visits(Dependence):
    """Rows keyed by cluster and time. Without a time column, rows count the time."""

    def __init__(self, data: pd.DataFrame, column: str | None, spec: ARMA | Clustered) -> None:
        time, self._spec = spec.time, spec
        self._column, self._time, self._title = column, time, self.kind
        self._clusters = distinct_labels(data[column]) if column else pd.Index([0])
        self._lengths = np.zeros(len(self._clusters), int)
        self._ordered = self.kind not in ("exchangeable", "independent")
        self.uses_row_order = self._ordered and time is None
        if time is not None and self._ordered:
            self._read_times(data[time])
        self.keys = self.locate(data)
        self._lengths = np.bincount(self.keys[:, 0].astype(int))
        repeated = pd.DataFrame(self.keys).duplicated(keep=False).to_numpy()
        if repeated.any():
            where = f" within one {column!r}" if column else ""
            raise InputError(
                f"The time {time!r} repeats{where} in {name_rows(data, repeated)}, but each time "
                "has one normal score. Sum or average these rows, tell their series apart with "
                "Clustered, or use DLM, whose rows can share a state."
            )

    def _read_times(self, times: pd.Series) -> None:
        spec = self._spec
        try:
            self.axis = TimeAxis(times, str(times.name), spec.time_format, spec.time_step)
        except InputError as error:
            if self._column is None or "not equally spaced" not in str(error):
                raise
            raise InputError(f'{error} So does the cluster structure "exponential".') from None

    def _locate_times(self, times: pd.Series) -> Array:
        assert self.axis is not None
        return self.axis.locate(times)

    def locate(self, new: pd.DataFrame) -> Array:
        clusters = np.zeros(len(new), int)
        if self._column is not None:
            clusters = label_codes(new, self._column, self._clusters)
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
        axis = f"; {self.axis}" if self.axis else ""
        return f"{self._title}{within if self._column else ''}{order}{axis}"


class Clusters(Visits):
    has_clusters = True

    def __init__(
        self, spec: Clustered, data: pd.DataFrame, observed: Array, book: PriorBook
    ) -> None:
        self.kind = spec.structure
        super().__init__(data, spec.column, spec)
        if self.kind == "independent":
            return
        if self.kind == "exchangeable":
            member = correlation_parameter(book, "rho", -1 / max(1, self._lengths.max() - 1))
        else:
            member = correlation_parameter(book, self.kind)
        self.members = (member,)
        if observed.any():
            places = Chains(self.keys[observed, 0], self.keys[observed, 1], self.kind).places
            pair = "responses one step apart" if self.kind == "ma1" else "two responses"
            refuse_unseen(member, places.any(), f"no {spec.column!r} has {pair}")

    def layout(self, keys: Array) -> Layout:
        return Chains(keys[:, 0], keys[:, 1] if self._ordered else np.arange(len(keys)), self.kind)


class UnequalVisits(Visits):
    """Times are numbers as they stand, or else days."""

    kind, has_clusters = "exponential", True

    def __init__(
        self, spec: Clustered, data: pd.DataFrame, observed: Array, book: PriorBook
    ) -> None:
        super().__init__(data, spec.column, spec)
        times = pd.Series(self.keys[:, 1]).sort_values().groupby(self.keys[:, 0])
        gaps = times.diff().dropna()
        typical = math.log(gaps.median()) if len(gaps) else 0.0
        self.members = (book.parameter("range", LogNormal(typical, 1.5)),)
        paired = not observed.any() or self.layout(self.keys[observed]).places.any()
        refuse_unseen(self.members[0], paired, f"no {spec.column!r} has two responses")

    def _read_times(self, times: pd.Series) -> None:
        self._given = times
        self._times = TimeColumn(times, str(times.name)).read(self._spec.time_format)
        self._unit, self._numbers = _as_numbers(self._times.index)
        unit = "" if self._unit == "numbers" else " (range in days)"
        self._title = f"exponential decay in {times.name!r}{unit}"

    def _locate_times(self, times: pd.Series) -> Array:
        name, found = str(times.name), [self._numbers]
        if not times.equals(self._given):
            year = getattr(self._times.index.max(), "year", None)
            readings = TimeColumn(times, name).readings(self._times.format, year)
            pairs = (_as_numbers(reading.index) for reading in readings)
            found = [numbers for unit, numbers in pairs if unit == self._unit]
        if not found or not np.isfinite(found).all():
            raise InputError(
                f"The times in {name!r} must all be finite {self._unit}, "
                f"but are {listing(times.unique(), 5)}."
            )
        return only_reading(found, times, name)

    def layout(self, keys: Array) -> Decays:
        return Decays(keys[:, 0], keys[:, 1])


def _as_numbers(times: pd.Index) -> tuple[str, Array]:
    """What kind of times these are, and their values."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        kind = "dates" if times.tz is None else "dates with a time zone"
        return kind, np.asarray((times - pd.Timestamp(0, tz=times.tz)) / pd.Timedelta(days=1))
    if isinstance(times, pd.TimedeltaIndex):
        return "durations", np.asarray(times / pd.Timedelta(days=1))
    return "numbers", times.to_numpy(float)


def _lag_coefficients(book: PriorBook, prefix: str, order: int) -> tuple[Parameter, ...]:
    reach = {f"{prefix}{lag}": math.comb(order, lag) for lag in range(1, order + 1)}
    return tuple(correlation_parameter(book, name, -x, x) for name, x in reach.items())


def _by_cluster(
    keys: Array, cells: Callable[[Array], Array], table: Callable[[Array], Array]
) -> Layout:
    """A matrix for each cluster, with the `cells` of its visits. Equal keys share a slot."""
    distinct, row = np.unique(keys, axis=0, return_inverse=True)
    layout = Matrices([(x, cells(distinct[x, 1])) for x in rows_by_code(distinct[:, 0])], table)
    layout.slots = layout.slots[row.ravel()]
    return layout


class MovingAverages(Visits):
    """Of order two or more, within clusters."""

    kind, has_clusters = "moving_average", True

    def __init__(
        self, spec: Clustered, data: pd.DataFrame, observed: Array, book: PriorBook
    ) -> None:
        self._order = spec.ma_order
        if self._order > MAX_ORDER:
            raise InputError(f"The order of {spec.structure!r} may be at most {MAX_ORDER}.")
        super().__init__(data, spec.column, spec)
        self._title = f"MA({self._order})"
        refuse_dense(self._lengths.max(), f"{self._title} within a cluster", "Use 'ar1' or 'ma1'.")
        self.members = _lag_coefficients(book, "ma", self._order)
        self.regions = (Invertible(self.members),)
        clusters, visits = self.keys[observed].T
        codes = clusters * (self.keys[:, 1].max() + self._order + 1) + visits
        for lag, member in enumerate(self.members, 1):
            paired = np.isin(codes + lag, codes).any() or not observed.any()
            refuse_unseen(member, paired, f"no {spec.column!r} has responses at a lag of {lag}")

    def _cells(self, visits: Array) -> Array:
        return np.minimum(np.abs(visits[:, None] - visits), self._order + 1)

    def _by_lag(self, values: Array) -> Array:
        """The correlation at each lag, up to the first at which it is zero."""
        weights = np.append(1.0, values)
        covariances = np.correlate(weights, weights, "full")[self._order :]
        return np.append(covariances / covariances[0], 0.0)

    def layout(self, keys: Array) -> Layout:
        return _by_cluster(keys, self._cells, self._by_lag)


class Unstructured(Visits):
    kind, has_clusters = "unstructured", True

    def __init__(
        self, spec: Clustered, data: pd.DataFrame, observed: Array, book: PriorBook
    ) -> None:
        super().__init__(data, spec.column, spec)
        if spec.time is None:
            self._visits = pd.RangeIndex(1, self._lengths.max() + 1)
        count, names = len(self._visits), self._visits.astype(str)
        if not 2 <= count <= MAX_VISITS:
            raise InputError(
                f"An unstructured correlation takes 2 to {MAX_VISITS} different visits, not "
                f"{count}. Use 'ar1' or 'exchangeable'."
            )
        self.members = tuple(
            correlation_parameter(book, f"rho_{a}_{b}") for a, b in combinations(names, 2)
        )
        self.regions = (PositiveDefinite(self.members),)
        self._cells = np.zeros((count, count), int)
        self._cells[np.triu_indices(count, 1)] = 1 + np.arange(len(self.members))
        self._cells += self._cells.T
        seen = np.zeros((len(self._clusters), count))
        seen[tuple(self.keys[observed].T)] = 1
        together = (seen.T @ seen)[np.triu_indices(count, 1)]
        for member, clusters in zip(self.members, together, strict=True):
            reason = f"no {spec.column!r} has a response at both visits"
            refuse_unseen(member, clusters or not observed.any(), reason)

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
        return _by_cluster(
            keys, lambda x: self._cells[x[:, None], x], lambda values: np.append(1.0, values)
        )


class Arma(Visits):
    def __init__(self, spec: ARMA, data: pd.DataFrame, book: PriorBook) -> None:
        self._p, self._q = spec.p, spec.q
        if max(spec.p, spec.q) > MAX_ORDER or spec.p + spec.q >= len(data):
            raise InputError(
                f"ARMA({spec.p}, {spec.q}) is too long: each order may be at most {MAX_ORDER}, and "
                f"their sum must be below the number of rows, {len(data)}. Lower the orders."
            )
        self.kind = {(1, 0): "ar1", (0, 1): "ma1"}.get((spec.p, spec.q), "arma")
        super().__init__(data, None, spec)
        self._title = f"ARMA({spec.p}, {spec.q})"
        for prefix, order, region in (("ar", spec.p, Stationary), ("ma", spec.q, Invertible)):
            members = _lag_coefficients(book, prefix, order)
            self.members += members
            self.regions += (region(members),) if members else ()
        self.layout(self.keys)

    def layout(self, keys: Array) -> Layout:
        if self.kind == "arma":
            return Series(keys[:, 1], self._p, self._q)
        return Chains(keys[:, 0], keys[:, 1], self.kind)
