"""What a time axis counts: numbers, periods, elapsed or clock time, days or months."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.geometry.calendars import DAY, GREGORIAN, Calendar, week_text, weekday

EVERY_DAY = np.ones(7, bool)
MICROSECONDS_A_DAY = 86_400_000_000
CLOCK_SLACK = pd.Timedelta(hours=1)  # a stamp in UTC moves so far when the local clocks change
_HALF_DAY, _WHOLE_DAY = pd.Timedelta(hours=12), pd.Timedelta(days=1)
_MOST_DAYS_ADRIFT = 6  # as between the first Mondays of months
_A_MONDAY = np.datetime64("1970-01-05")


class Scale(ABC):
    """`plain_steps` are those in which times are commonly counted, with gaps of any length."""

    plain_steps: tuple[int, ...] = ()

    @abstractmethod
    def count(self, times: pd.Index) -> Array:
        """Each time as a number of the scale's unit."""

    @abstractmethod
    def label(self, counts: Array) -> pd.Index: ...

    def holds(self, times: pd.Index) -> Array:
        """False for times that lie between those that the scale counts."""
        return np.ones(len(times), bool)

    def bin_start(self, first: float, step: float) -> float:
        """Where the step that holds the first count starts, if times are put into steps."""
        return first - step / 2

    def first_label(self, counts: Array, step: float) -> float:
        """The count by which that step is known."""
        return counts.min()

    def describe(self) -> str:
        return ""


class Numbers(Scale):
    plain_steps = (1,)

    def count(self, times: pd.Index) -> Array:
        return times.to_numpy()

    def label(self, counts: Array) -> pd.Index:
        return pd.Index(counts)


class Periods(Scale):
    plain_steps = (1,)

    def __init__(self, times: pd.PeriodIndex) -> None:
        self._frequency = times.freq

    def count(self, times: pd.Index) -> Array:
        return times.asi8

    def label(self, counts: Array) -> pd.Index:
        return pd.PeriodIndex.from_ordinals(counts, freq=self._frequency)

    def bin_start(self, first: float, step: float) -> float:
        return first


class Elapsed(Scale):
    """Microseconds since the first instant or duration."""

    def __init__(self, times: pd.Index) -> None:
        self._first = times.min()
        if isinstance(times, pd.TimedeltaIndex):
            self.plain_steps = (MICROSECONDS_A_DAY,)

    def count(self, times: pd.Index) -> Array:
        return (times - self._first).as_unit("us").asi8

    def label(self, counts: Array) -> pd.Index:
        return self._first + pd.TimedeltaIndex(counts.astype("timedelta64[us]"))


class Clock(Elapsed):
    """The local clock, which skips an hour in spring and has one twice in autumn."""

    def __init__(self, times: pd.DatetimeIndex) -> None:
        super().__init__(times.tz_localize(None))
        self._zone = times.tz

    def count(self, times: pd.Index) -> Array:
        return super().count(times.tz_localize(None))

    def label(self, counts: Array) -> pd.Index:
        """Skipped times fall just before the change, so that labels are distinct and in order."""
        shown = super().label(counts)
        instants = _in_zone(shown, self._zone)
        return instants - (instants.tz_localize(None) - shown) // 10**6

    def instants(self, counts: Array) -> pd.DatetimeIndex:
        """All that show these times on the clock, in order."""
        shown = super().label(counts)
        summer, winter = (
            shown.tz_localize(self._zone, ambiguous=np.full(len(shown), x), nonexistent="NaT")
            for x in (True, False)
        )
        return summer.append(winter).dropna().unique().sort_values()

    def describe(self) -> str:
        return " (by the local clock)"


class Dated(Scale):
    """Dates, with the time of day that they all have, nearly have or, failing that, with none."""

    def __init__(self, times: pd.DatetimeIndex) -> None:
        self._zone, self._resolution = times.tz, times.unit
        clocks = _clocks(times)
        self._clock = pd.Series(clocks).mode()[0]
        self.same_clock = clocks.nunique() == 1
        self.steady_clock = bool((self._off_clock(times) <= CLOCK_SLACK).all())
        if not self.steady_clock:
            self._clock = pd.Timedelta(0)

    def _off_clock(self, times: pd.Index) -> pd.TimedeltaIndex:
        return abs((_clocks(times) - self._clock + _HALF_DAY) % _WHOLE_DAY - _HALF_DAY)

    def dates(self, times: pd.Index) -> Array:
        """With 23:00 on the date after it, if the other stamps are at midnight."""
        shown = times.tz_localize(None)
        if self.steady_clock:
            near = self._off_clock(times) <= CLOCK_SLACK
            shown = shown.where(~near, shown - self._clock + _HALF_DAY)
        return shown.to_numpy().astype("datetime64[D]")

    def holds(self, times: pd.Index) -> Array:
        if self.same_clock:
            return np.asarray(self._stamped(self.dates(times)) == times)
        return np.asarray(self._off_clock(times) <= CLOCK_SLACK) | (not self.steady_clock)

    def first_label(self, counts: Array, step: float) -> float:
        in_phase = not ((counts - counts.min()) % step).any()
        return counts.min() if in_phase else self.bin_start(counts.min(), step)

    def _stamped(self, dates: Array) -> pd.DatetimeIndex:
        shown = pd.DatetimeIndex(dates) + self._clock.as_unit(self._resolution)
        return _in_zone(shown.as_unit(self._resolution), self._zone)


class Days(Dated):
    """The days that `week` flags, from Monday on."""

    def __init__(self, times: pd.DatetimeIndex, week: Array = EVERY_DAY) -> None:
        super().__init__(times)
        self.week = week
        self._origin = np.busday_offset(_A_MONDAY, 0, roll="forward", weekmask=week)

    def count(self, times: pd.Index) -> Array:
        weeks = (self.dates(times) - _A_MONDAY) // (7 * DAY)
        earlier_in_week = np.cumsum(self.week) - self.week
        return weeks * self.week.sum() + earlier_in_week[weekday(self.dates(times))]

    def label(self, counts: Array) -> pd.Index:
        return self._stamped(np.busday_offset(self._origin, counts, weekmask=self.week))

    def works_on(self, times: pd.Index) -> Array:
        return self.week[weekday(self.dates(times))]

    def holds(self, times: pd.Index) -> Array:
        return super().holds(times) & self.works_on(times)

    def bin_start(self, first: float, step: float) -> float:
        return first - first % 7 if step % 7 == 0 else first

    def describe(self) -> str:
        return "" if self.week.all() else f" ({week_text(self.week)} only)"


class Months(Dated):
    """Labelled on the day of the month that the dates have, nearly have, or else on the first."""

    plain_steps = (1, 3, 12)

    def __init__(self, times: pd.DatetimeIndex, calendar: Calendar = GREGORIAN) -> None:
        super().__init__(times)
        self._calendar = calendar
        dates = np.unique(self.dates(times))
        days, lengths = calendar.day_of(dates), calendar.length(calendar.month_of(dates))
        self.same_day = bool((days == np.minimum(days.max(), lengths)).all())
        self.steady_day = self.same_day or np.ptp(days) <= _MOST_DAYS_ADRIFT
        self._day = days[0] if self.steady_day else 1
        if self.same_day:
            self._day = 31 if (days == lengths).all() else days.max()

    def count(self, times: pd.Index) -> Array:
        return self._calendar.month_of(self.dates(times))

    def _labelled_dates(self, months: Array) -> Array:
        day = np.minimum(self._day, self._calendar.length(months))
        return self._calendar.first_day(months) + (day - 1) * DAY

    def label(self, counts: Array) -> pd.Index:
        return self._stamped(self._labelled_dates(counts))

    def holds(self, times: pd.Index) -> Array:
        if not self.same_day:
            return np.ones(len(times), bool)
        return super().holds(times) & (self._labelled_dates(self.count(times)) == self.dates(times))

    def bin_start(self, first: float, step: float) -> float:
        return first - first % min(step, 12) if 12 % step == 0 or step % 12 == 0 else first

    def first_label(self, counts: Array, step: float) -> float:
        if self.steady_day:
            return super().first_label(counts, step)
        return self.bin_start(counts.min(), step)

    def describe(self) -> str:
        return "" if self._calendar is GREGORIAN else " (Solar Hijri months)"


def _clocks(times: pd.Index) -> pd.TimedeltaIndex:
    shown = times.tz_localize(None)
    return shown - shown.normalize()


def _in_zone(shown: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    return shown.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
