"""Equally spaced times, inferred from numbers, dates or periods that may have gaps and repeats."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, InputWarning, listing

MAX_STEPS = 5_000_000
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T].*)?)?")
_QUARTER = re.compile(r"\d{4}[- ]?Q[1-4]")
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_ROUNDING = 0.1  # of a step: decimal years are often written to two places


class TimeAxis:
    """The times from the first in a column to the last. `positions` places each row on it.

    Whole numbers and dates step by the largest amount that divides every gap, and a step that is
    shorter than every gap means that the times are irregular.
    """

    def __init__(self, values: pd.Series, name: str) -> None:
        self.name = name
        times = _read(values, name)
        self._first = times.min()
        self._unit, self._day = _unit(times)
        self._whole = times.dtype.kind != "f"
        counts = self._count(times)
        self._origin = counts.min()
        self._step = self._infer_step(np.unique(counts), times, counts)
        self.positions = self.locate(values)
        self.size = int(self.positions.max()) + 1
        self.labels = self.label(np.arange(self.size))

    def _count(self, times: pd.Index) -> Array:
        """Each time as a number of the axis's unit."""
        if self._unit == "number":
            return times.to_numpy()
        if self._unit == "period":
            return times.asi8
        if self._unit == "month":
            return (12 * times.year + times.month).to_numpy(np.int64)
        if self._unit == "instant":
            return (times - self._first).as_unit("us").asi8
        days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
        if self._unit == "day":
            return days.astype(np.int64)
        return np.busday_count(np.datetime64(self._first.date()), days)

    def _infer_step(self, distinct: Array, times: pd.Index, counts: Array) -> Any:
        gaps = np.diff(distinct)
        if not self._whole:
            gaps = gaps[gaps > 1e-13 * np.abs(distinct).max()]
        if not len(gaps):
            raise InputError(f"The time column {self.name!r} needs at least two different times.")
        if self._whole:
            step = np.gcd.reduce(gaps)
            # Counted times such as 1, 3, 6 are whole steps with gaps; dates that odd are not.
            counted = self._unit in ("number", "period", "month") and step == 1
            regular = counted or step == gaps.min()
        else:
            step = gaps[gaps < 1.5 * gaps.min()].mean()
            step = gaps.sum() / np.round(gaps / step).sum()
            offsets = (distinct - distinct[0]) / step
            regular = np.abs(offsets - np.round(offsets)).max() < _ROUNDING
            if step < 1 and abs(1 / step - round(1 / step)) * step * offsets[-1] < _ROUNDING:
                step = 1 / round(1 / step)
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        phase = np.round((counts - counts.min()) / usual % 1, 1) % 1
        kinds, frequency = np.unique(phase, return_counts=True)
        strays = times[phase != kinds[frequency.argmax()]]
        # One stray time among many must not shrink the step for all.
        off_usual = np.abs(gaps / usual - np.round(gaps / usual).clip(1))
        lone = usual > 1.5 * step and len(gaps) >= 8 and np.mean(off_usual < 0.1) > 0.7
        if not regular or (lone and len(strays)):
            raise InputError(
                f"The times in {self.name!r} are not equally spaced: see "
                f"{listing(map(str, strays.unique() if len(strays) else times.unique()), 5)}. "
                "Round them to a regular step (gaps are fine), or use STAR with an RW1 or RW2 "
                "term, which respects unequal spacing."
            )
        if self._whole and step > 1 and self._unit in ("number", "period") and len(gaps) < 8:
            message = f"The times in {self.name!r} are taken to be {step} apart."
            warnings.warn(f"{message} To change that, add a row with no response.", InputWarning, 2)
        return step

    def locate(self, values: pd.Series) -> Array:
        """The position of each time, counted from the first; it may lie outside the axis."""
        times = self._like_axis(_read(values, self.name))
        offsets = (self._count(times) - self._origin) / self._step
        if np.abs(offsets).max() >= MAX_STEPS:
            raise InputError(
                f"The times in {self.name!r} span {np.abs(offsets).max():.3g} steps, and the limit "
                f"is {MAX_STEPS:,}. Look for a mistyped time, use a coarser step, or use STAR with "
                "an RW1 or RW2 term, which needs no regular axis."
            )
        positions = np.round(offsets).astype(np.int64)
        off_axis = np.abs(offsets - positions) > (0 if self._whole else _ROUNDING)
        if self._unit in ("month", "day", "weekday") and self._day != "any":
            off_axis |= np.asarray(self.label(positions) != times)
        if off_axis.any():
            raise InputError(
                f"The times {listing(map(str, times[off_axis].unique()), 5)} in {self.name!r} fall "
                f"between the model's times, which run {self.describe_step()}."
            )
        return positions

    def _like_axis(self, times: pd.Index) -> pd.Index:
        first = self._first
        if self._unit == "period" and isinstance(times, pd.DatetimeIndex):
            times = times.to_period(first.freq)
        if self._unit == "period":
            alike = isinstance(times, pd.PeriodIndex) and times.freq == first.freq
        elif self._unit == "number":
            alike = times.dtype.kind in "if"
        else:
            alike = isinstance(times, pd.DatetimeIndex) and (times.tz is None) == (first.tz is None)
            times = times.tz_convert(first.tz) if alike and first.tz else times
        if not alike:
            raise InputError(f"The times in {self.name!r} must be like {first}, not {times[0]}.")
        return times

    def label(self, positions: Array) -> pd.Index:
        """The times at any positions, of the kind that the data had."""
        first, offsets = self._first, positions * self._step
        if self._unit == "number":
            labels = first + offsets
            digits = 9 - int(np.floor(np.log10(self._step)))
            return pd.Index(labels if self._whole else labels.round(digits), name=self.name)
        if self._unit == "period":
            return pd.PeriodIndex.from_ordinals(
                first.ordinal + offsets, freq=first.freq, name=self.name
            )
        if self._unit == "instant":
            return (first + pd.to_timedelta(offsets, unit="us")).rename(self.name)
        start = np.datetime64(first.date())
        if self._unit == "month":
            months = start.astype("datetime64[M]") + offsets * _MONTH
            day = first.day if self._day == "any" else self._day
            days = np.minimum(months + (day - 1) * _DAY, months + _MONTH - _DAY)
        else:
            days = (
                start + offsets * _DAY if self._unit == "day" else np.busday_offset(start, offsets)
            )
        clock = first.tz_localize(None) - first.tz_localize(None).normalize()
        dates = (pd.DatetimeIndex(days, name=self.name) + clock).as_unit(first.unit)
        return dates.tz_localize(first.tz, ambiguous=True, nonexistent="shift_forward")

    def describe_step(self) -> str:
        unit = " (weekdays only)" if self._unit == "weekday" else ""
        shown = self.label(np.arange(3)).astype(str)
        return f"{', '.join(shown)}, ...{unit}"

    def __str__(self) -> str:
        last = self.labels[-1:].astype(str)[0]
        return f"{self.size} times in {self.name!r}: {self.describe_step()} up to {last}"


def _read(values: pd.Series, name: str) -> pd.Index:
    """A column as numbers, dates or periods."""
    if values.isna().any():
        rows = listing(values.index[values.isna().to_numpy()])
        raise InputError(f"The time {name!r} is missing in rows {rows}. Fill it in.")
    native = isinstance(values.dtype, np.dtype | pd.PeriodDtype | pd.DatetimeTZDtype)
    times = pd.Index(values if native and values.dtype != object else values.tolist())
    kind = pd.api.types.infer_dtype(times)
    try:
        if kind == "string":
            text = times.str.strip()
            if text.str.fullmatch(_QUARTER.pattern).all():
                return pd.PeriodIndex(text.str.replace("[- ]", "", regex=True), freq="Q")
            dated = text.str.fullmatch(_ISO_DATE.pattern).all()
            times = pd.to_datetime(text, format="ISO8601") if dated else pd.to_numeric(text)
        elif kind in ("date", "datetime"):
            times = pd.DatetimeIndex(times)
    except ValueError:
        pass
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise InputError(
            f"The time {name!r} must hold finite numbers, dates or periods, not values such as "
            f"{times[0]!r}. Convert it, for example with pandas.to_datetime."
        )
    whole = (times == np.round(times)).all() and np.abs(times).max() < 2**62
    return times.astype(np.int64 if whole else float)


def _unit(times: pd.Index) -> tuple[str, Any]:
    """What the axis counts and, for months, the day of the month."""
    if not isinstance(times, pd.DatetimeIndex):
        return "period" if isinstance(times, pd.PeriodIndex) else "number", None
    dates = times.unique().sort_values().tz_localize(None)
    if (dates - dates.normalize()).nunique() > 1:
        return "instant", None
    day = int(dates.day.max())
    if (dates.day == np.minimum(day, dates.days_in_month)).all():
        return "month", 31 if dates.is_month_end.all() else day
    gaps = np.diff(dates.to_numpy()) // _DAY
    if gaps.min() >= 25 and np.gcd.reduce(gaps) < 7 and np.ptp(dates.day) <= 5:
        return "month", "any"  # such as the last working day
    if len(dates) >= 15 and gaps.min() == 1 and (dates.day_of_week < 5).all():
        return "weekday", None
    return "day", None


def future_rows(
    axis: TimeAxis, steps: int, new: pd.DataFrame | None, needed: list[str]
) -> pd.DataFrame:
    """One row for each of the next `steps` times, or the rows of `new` at them, indexed by time.

    `needed` names the columns that a prediction reads.
    """
    absent = [x for x in needed if x != axis.name and (new is None or x not in new.columns)]
    if absent:
        raise InputError(f"A forecast needs the future values of {listing(absent)}. Pass new=.")
    if axis.size + steps > MAX_STEPS:
        raise InputError(f"A time axis has at most {MAX_STEPS:,} steps. Forecast fewer.")
    positions = np.arange(axis.size, axis.size + steps)
    rows = pd.DataFrame(index=range(steps)) if new is None else new.copy()
    if axis.name in rows.columns:
        wanted, positions = positions, axis.locate(rows[axis.name])
        if set(positions) != set(wanted):
            first, last = axis.label(wanted[[0, -1]])
            raise InputError(
                f"new must cover exactly the {steps} times from {first} to {last}. "
                "For other times, use predict."
            )
    elif len(rows) != steps:
        raise InputError(f"new has {len(rows)} rows for {steps} steps. Give one for each step.")
    rows.index = axis.label(positions)
    rows[axis.name] = rows.index
    return rows
