"""Calendar arithmetic on arrays. A month is numbered 12 * year + (0 to 11)."""

from abc import ABC, abstractmethod

import numpy as np

from pyspatial.arrays import Array

DAY = np.timedelta64(1, "D")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
SOLAR_HIJRI_YEARS = range(1300, 1500)  # 1921 to 2121


class Calendar(ABC):
    @abstractmethod
    def first_day(self, months: Array) -> Array:
        """The date on which each month starts."""

    @abstractmethod
    def month_of(self, dates: Array) -> Array: ...

    def length(self, months: Array) -> Array:
        return (self.first_day(months + 1) - self.first_day(months)) // DAY

    def day_of(self, dates: Array) -> Array:
        """The day of the month, from 1."""
        return (dates - self.first_day(self.month_of(dates))) // DAY + 1


class Gregorian(Calendar):
    _EPOCH = 12 * 1970

    def first_day(self, months: Array) -> Array:
        return (months - self._EPOCH).astype("datetime64[M]").astype("datetime64[D]")

    def month_of(self, dates: Array) -> Array:
        return dates.astype("datetime64[M]").astype(np.int64) + self._EPOCH


class SolarHijri(Calendar):
    """Six months of 31 days, five of 30, and one of 29 that has 30 in 8 years of every 33."""

    _EPOCH = np.datetime64("0622-03-21")
    _CYCLE_DAYS = 33 * 365 + 8
    _MONTH_STARTS = np.cumsum([0, *[31] * 6, *[30] * 5])

    def first_day(self, months: Array) -> Array:
        year, month = np.divmod(months, 12)
        before_year = 365 * (year - 1) + (8 * year + 21) // 33
        return self._EPOCH + (before_year + self._MONTH_STARTS[month]) * DAY

    def month_of(self, dates: Array) -> Array:
        year = 1 + (33 * ((dates - self._EPOCH) // DAY) + 3) // self._CYCLE_DAYS
        day = (dates - self.first_day(12 * year)) // DAY
        return 12 * year + np.searchsorted(self._MONTH_STARTS, day, side="right") - 1


GREGORIAN, SOLAR_HIJRI = Gregorian(), SolarHijri()


def weekday(dates: Array) -> Array:
    """From 0 for Monday."""
    return (dates.astype(np.int64) + WEEKDAYS.index("Thu")) % 7


def first_week(years: Array, starts_on: str, holds_day: int) -> Array:
    """The first date of the week that holds a given day of January."""
    held = GREGORIAN.first_day(12 * years) + (holds_day - 1) * DAY
    return held - (weekday(held) - WEEKDAYS.index(starts_on)) % 7 * DAY


def week_text(week: Array) -> str:
    """`Sat-Wed` or `Mon Wed Fri`, from seven flags."""
    starts = np.flatnonzero(week & ~np.roll(week, 1))
    if len(starts) != 1 or week.sum() == 1:
        return " ".join(np.array(WEEKDAYS)[week])
    return f"{WEEKDAYS[starts[0]]}-{WEEKDAYS[(starts[0] + week.sum() - 1) % 7]}"
