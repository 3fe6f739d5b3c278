"""Equally spaced times, from a column that may have gaps and repeats."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, warn
from pyspatial.geometry.seasons import (
    daily_period,
    follows_the_day,
    is_a_year,
    refuse_rare_weekdays,
    steps_in_cycle,
)
from pyspatial.geometry.time_codes import YEARS
from pyspatial.geometry.time_reading import TimeColumn, only_reading
from pyspatial.geometry.time_scales import Clock, Days, Elapsed, Months, Numbers, Periods
from pyspatial.geometry.time_steps import (
    inferred_scale,
    require_step,
    stated_scale,
    with_working_days_as_dates,
)

MAX_STEPS = 5_000_000
_ROUNDING = 0.1  # of a step: decimal years are often written to two places
_MANY_GAPS = 8  # enough to tell the usual gap from a stray one
_MOSTLY = 0.7  # of the gaps
_WIDEST_USUAL_GAP = 3  # in steps; beyond it, a time between the usual ones is likelier a slip


class TimeAxis:
    """The times from the first in a column to the last. `positions` places each row on it.

    `format` and `step` are the user's `time_format` and `time_step`. Without a step, it is the
    largest that divides every gap. `periods` are those of the model's seasons.
    """

    _step: Any

    def __init__(
        self,
        values: pd.Series,
        name: str,
        format: str | None = None,
        step: float | str | None = None,
        periods: Sequence[float] = (),
    ) -> None:
        require_step(step)
        self.name, self._stated, self._given = name, step is not None, values
        times = TimeColumn(values, name).read(format, seasonal=bool(periods))
        if step is None:
            times = with_working_days_as_dates(times, periods)
            self._scale = inferred_scale(times, periods)
        else:
            times, self._scale, self._step = stated_scale(times, step, name, periods)
        self._times, self._format = times.index, times.format
        counts = self._scale.count(self._times)
        self._origin, self._strays = counts.min(), self._times[:0]
        if step is None:
            self._infer_step(counts)
        else:
            self._start = self._scale.bin_start(self._origin, self._step)
            self._origin = self._scale.first_label(counts, self._step)
        self.positions = self._positions(self._times)
        self.size = int(self.positions.max()) + 1
        if self.size < 2:
            raise self._too_few()
        self.labels = self.label(np.arange(self.size))

    def _too_few(self) -> InputError:
        return InputError(f"The time column {self.name!r} needs at least two different times.")

    def _infer_step(self, counts: Array) -> None:
        distinct = np.unique(counts)
        gaps, whole = np.diff(distinct), counts.dtype.kind != "f"
        if not whole:
            gaps = gaps[gaps > 1e-13 * np.abs(distinct).max()]
        if not len(gaps):
            raise self._too_few()
        if whole:
            step = np.gcd.reduce(gaps)
            regular = step in self._scale.plain_steps or step == gaps.min()
        else:
            step, regular = _decimal_step(distinct, gaps)
        self._step = step
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        strays = self._times[_out_of_phase(counts, usual)].unique()
        if not regular:
            raise self._irregular(strays if len(strays) else self._times.unique())
        off_usual = np.abs(gaps / usual - np.round(gaps / usual).clip(1))
        has_usual_gap = len(gaps) >= _MANY_GAPS and np.mean(off_usual < _ROUNDING) > _MOSTLY
        if has_usual_gap and usual > 1.5 * step and len(strays):
            self._accept_strays(strays, usual / step)
        if whole and step > 1 and self._is_counted and len(gaps) < _MANY_GAPS:
            message = f"The times in {self.name!r} are taken to be {step} apart."
            warn(f"{message} To change or confirm that, give time_step=.")

    @property
    def _is_counted(self) -> bool:
        return isinstance(self._scale, Numbers | Periods)

    def _accept_strays(self, strays: pd.Index, usual_steps: float) -> None:
        """A few times shrink the step for all. That is normal for surveys in some years."""
        numbered = isinstance(self._scale, Numbers) and self._step == 1
        yearly = (
            (numbered and np.isin(self._times, YEARS).all())
            or (isinstance(self._scale, Months) and self._step == 12)
            or (isinstance(self._scale, Periods) and self._times.freqstr[0] == "Y")
        )
        plain = self._step in self._scale.plain_steps and usual_steps <= _WIDEST_USUAL_GAP
        if not yearly and not plain:
            raise self._irregular(strays)
        if not yearly and not numbered:
            warn(
                f"Most times in {self.name!r} are {usual_steps:g} steps apart, as the step is set "
                f"by {_shown(strays)}. Correct these times, or confirm the step with time_step=."
            )
        self._strays = strays

    def _irregular(self, strays: pd.Index) -> InputError:
        example = "1" if self._is_counted else '"day", "week" or "month"'
        return InputError(
            f"The times in {self.name!r} are not equally spaced: see {_shown(strays)}. Correct "
            f"them (gaps are fine), put them into steps with time_step={example}, or use STAR "
            "with an RW1 or RW2 term, which respects unequal spacing."
        )

    def locate(self, values: pd.Series) -> Array:
        """The position of each time, counted from the first; it may lie outside the axis."""
        if values.equals(self._given):
            return self.positions.copy()
        year = getattr(self._times.max(), "year", None)
        readings = TimeColumn(values, self.name).readings(self._format, year)
        found, errors = [], []
        for times in readings:
            try:
                if (alike := self._like_axis(times.index)) is not None:
                    found.append(self._positions(alike))
            except InputError as error:
                errors.append(error)
        if found:
            return only_reading(found, values, self.name)
        if errors:
            raise errors[0]
        like = f' (time_format="{self._format}")' if "%" in (self._format or "") else ""
        raise InputError(
            f"The times in {self.name!r} must all be like {self._times.min()}{like}, "
            f"but are {listing(values.unique(), 5)}."
        )

    def _like_axis(self, times: pd.Index) -> pd.Index | None:
        """As the kind of times that the data had, if they can be."""
        own = self._times
        if isinstance(own, pd.PeriodIndex):
            if isinstance(times, pd.DatetimeIndex):
                return times.tz_localize(None).to_period(own.freq)
            return times if times.dtype == own.dtype else None
        if not isinstance(own, pd.DatetimeIndex):
            kinds = "if" if own.dtype.kind in "if" else "m"
            return times if times.dtype.kind in kinds else None
        if isinstance(times, pd.PeriodIndex):
            return self._dates_of(times)
        if not isinstance(times, pd.DatetimeIndex):
            return None
        if own.tz is not None and times.tz is not None:
            return times.tz_convert(own.tz)
        if own.tz is not None and isinstance(self._scale, Days | Months):
            return times.tz_localize(own.tz, ambiguous=True, nonexistent="shift_forward")
        return times if own.tz is None and times.tz is None else None

    def _dates_of(self, periods: pd.PeriodIndex) -> pd.Index | None:
        """The one time of the axis that each period holds, such as the end of a month."""
        starts = periods.to_timestamp().tz_localize(self._times.tz, nonexistent="shift_forward")
        first = np.ceil((self._scale.count(starts) - self._origin) / self._step).astype(np.int64)
        held, following = (
            self.label(first + ahead).tz_localize(None).to_period(periods.freq) for ahead in (0, 1)
        )
        if (held == periods).all() and (following != periods).all():
            return self.label(first)
        return starts if self._stated else None

    def _positions(self, times: pd.Index) -> Array:
        counts = self._scale.count(times)
        offsets = (counts - self._origin) / self._step
        if np.abs(offsets).max() >= MAX_STEPS:
            raise InputError(
                f"The times in {self.name!r} span {np.abs(offsets).max():.3g} steps, and the limit "
                f"is {MAX_STEPS:,}. Look for a mistyped time, give a longer time_step=, or use "
                "STAR with an RW1 or RW2 term, which needs no regular axis."
            )
        if self._stated:
            positions = ((counts - self._start) // self._step).astype(np.int64)
            between = ~self._scale.works_on(times) if isinstance(self._scale, Days) else False
        else:
            positions = np.round(offsets).astype(np.int64)
            slack = _ROUNDING if isinstance(self._step, float) else 0
            between = (np.abs(offsets - positions) > slack) | ~self._scale.holds(times)
        if np.any(between):
            raise InputError(
                f"The times {_shown(times[between].unique())} in {self.name!r} fall between the "
                f"model's times, which run {self.describe_step()}. Correct them, or give the "
                "model a time_step= that holds them."
            )
        return positions

    def label(self, positions: Array) -> pd.Index:
        """The times at any positions, of the kind that the data had."""
        counts = self._origin + positions * self._step
        if counts.dtype.kind == "f":
            counts = counts.round(9 - int(np.floor(np.log10(self._step))))
        return self._scale.label(counts).rename(self.name)

    @property
    def real(self) -> Array:
        """False at the times that the local clock skipped."""
        counts = self._origin + np.arange(self.size) * self._step
        if not isinstance(self._scale, Clock):
            return np.ones(self.size, bool)
        return self._scale.count(self.labels) == counts

    def following(self, steps: int) -> pd.Index:
        """The next times after the data's."""
        if self.size + steps > MAX_STEPS:
            raise InputError(
                f"A forecast of {steps:,} steps is too long: a time axis has at most "
                f"{MAX_STEPS:,}, of which the data take {self.size:,}. Forecast fewer."
            )
        if not isinstance(self._scale, Clock):
            return self.label(np.arange(self.size, self.size + steps))
        # The clock may go back, or skip some times, by up to two hours.
        margin = 1 + pd.Timedelta(hours=2) // pd.Timedelta(microseconds=self._step)
        positions = np.arange(self.size - margin, self.size + 2 * steps + margin)
        instants = self._scale.instants(self._origin + positions * self._step)
        last = max(self._times.max(), self.labels[-1])
        return instants[instants > last][:steps].rename(self.name)

    def period_in_steps(self, period: float) -> float:
        """A season's period. It is refused where a few rows have changed what it counts."""
        if len(self._strays):
            raise InputError(
                f"The times in {self.name!r} are not equally spaced: see {_shown(self._strays)}. "
                f"With them, the period {period:g} would count steps that run "
                f"{self.describe_step()}. Correct them, or give the time_step= that it counts."
            )
        if isinstance(self._scale, Days) and self._step == 1:
            if not self._stated:
                refuse_rare_weekdays(period, self._scale, self._times, self.name)
            return daily_period(period, self._scale, self.name, self._stated)
        if type(self._scale) is Elapsed and not self._stated:
            self._warn_of_clock_change(period)
        if not self._stated and (cycle := steps_in_cycle(self._scale, self._times, self._step)):
            self._warn_of_other_units(period, cycle)
        return period

    def _warn_of_other_units(self, period: float, cycle: float) -> None:
        """Opening hours, summer months, or a year in days for data that are not daily."""
        used = len(np.unique(self.positions % cycle))
        skips_gaps = period == used < cycle < self.size and cycle.is_integer()
        if skips_gaps or is_a_year(period):
            warn(
                f"The period {period:g} counts all the steps of {self.name!r}, which run "
                f"{self.describe_step()}, those without rows too. A day or year of them has "
                f"{cycle:.4g}. Use such a period, or confirm this one with time_step=."
            )

    def _warn_of_clock_change(self, period: float) -> None:
        if getattr(self._times, "tz", None) is None or not follows_the_day(period, self._step):
            return
        offsets = self._times.tz_localize(None) - self._times.tz_convert(None)
        if offsets.nunique() > 1:
            warn(
                f"The clocks change within {self.name!r}, but its times keep to UTC, so the period "
                f"{period:g} does too. To confirm that, convert the times to UTC."
            )

    def describe_step(self) -> str:
        shown = self.label(np.arange(3)).astype(str)
        return f"{', '.join(shown)}, ...{self._scale.describe()}"

    def __str__(self) -> str:
        last = self.labels[-1:].astype(str)[0]
        read = f', read as "{self._format}"' if "%" in (self._format or "") else ""
        return f"{self.size} times in {self.name!r}{read}: {self.describe_step()} up to {last}"


def require_time_column(time: str | None, format: object, step: object) -> None:
    if time is None and (format is not None or step is not None):
        raise InputError("time_format= and time_step= describe a time column. Name it with time=.")


def _shown(times: pd.Index) -> str:
    return listing(times.astype(str), 5)


def _decimal_step(distinct: Array, gaps: Array) -> tuple[float, bool]:
    """The step, and whether every time is on it but for rounding."""
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    step = gaps.sum() / np.round(gaps / step).sum()
    offsets = (distinct - distinct[0]) / step
    regular = np.abs(offsets - np.round(offsets)).max() < _ROUNDING
    if step < 1 and abs(1 / step - round(1 / step)) * step * offsets[-1] < _ROUNDING:
        step = 1 / round(1 / step)
    return float(step), regular


def _out_of_phase(counts: Array, gap: float) -> Array:
    """True for the times that are not a whole number of gaps from most others."""
    phase = np.round((counts - counts.min()) / gap % 1, 1) % 1
    phases, frequency = np.unique(phase, return_counts=True)
    return phase != phases[frequency.argmax()]


def future_rows(
    axis: TimeAxis, steps: int, new: pd.DataFrame | None, needed: list[str]
) -> pd.DataFrame:
    """One row for each of the next `steps` times, or the rows of `new` at them, indexed by time.

    `needed` names the columns that a prediction reads.
    """
    absent = [x for x in needed if x != axis.name and (new is None or x not in new.columns)]
    if absent:
        raise InputError(f"A forecast needs the future values of {listing(absent)}. Pass new=.")
    labels = axis.following(steps)
    rows = pd.DataFrame(index=range(steps)) if new is None else new.copy()
    times = None if new is None else given_times(axis, new)
    if times is not None:
        labels = _matched(axis, times, labels)
    elif len(rows) != steps:
        raise InputError(f"new has {len(rows)} rows for {steps} steps. Give one for each step.")
    rows.index = labels
    rows[axis.name] = rows.index
    return rows


def given_times(axis: TimeAxis, new: pd.DataFrame) -> pd.Series | None:
    """The time column of new rows, or else an index that holds times."""
    if axis.name in new.columns:
        return new[axis.name]
    if axis.name in new.index.names:
        return pd.Series(new.index.get_level_values(axis.name))
    by_calendar = axis.labels.dtype.kind not in "if"
    for level in range(new.index.nlevels):
        labels = pd.Series(new.index.get_level_values(level))
        dated = labels.dtype.kind in "mM" or isinstance(labels.dtype, pd.PeriodDtype)
        if dated and by_calendar:
            return labels
        try:
            ahead = axis.locate(labels) - axis.size
        except InputError:
            continue
        # Numbers may just count the rows, unless they are the very times that follow the data.
        follow = ahead.min() == 0 and ahead.max() + 1 == len(np.unique(ahead))
        if follow or (by_calendar and not pd.api.types.is_numeric_dtype(labels)):
            return labels
    return None


def _matched(axis: TimeAxis, times: pd.Series, wanted: pd.Index) -> pd.Index:
    """The label of each of the `times`, which must be the `wanted` ones."""
    positions, wanted_positions = axis.locate(times), axis.locate(pd.Series(wanted))
    others = axis.label(np.setdiff1d(positions, wanted_positions))
    lacking = axis.label(np.setdiff1d(wanted_positions, positions))
    if len(others) or len(lacking):
        faults = [f"{x} {_shown(y)}" for x, y in (("has", others), ("lacks", lacking)) if len(y)]
        first, last = wanted[[0, -1]].astype(str)
        raise InputError(
            f"new must cover exactly the {len(wanted)} times from {first} to {last}, but it "
            f"{' and '.join(faults)}. For other times, use predict."
        )
    if getattr(times.dtype, "tz", None) and times.isin(wanted).all():
        return pd.Index(times, name=axis.name).tz_convert(wanted.tz)  # an hour may come twice
    return axis.label(positions)
