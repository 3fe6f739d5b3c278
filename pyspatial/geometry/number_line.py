"""A column of numbers or of times as places on a line, for terms that need no equal steps."""

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.time_reading import TimeColumn, only_reading

_DAY = pd.Timedelta(days=1)


class NumberLine:
    """Dates, periods and durations count days from the first. `places` has those of the rows."""

    def __init__(self, values: pd.Series, name: str, format: str | None = None) -> None:
        times = TimeColumn(values, name).read(format)
        self._name, self._format, self._given = name, times.format, values
        index = _instants(times.index)
        self._origin = None if index.dtype.kind in "if" else index.min()
        self.places = self._place(index)

    def _place(self, times: pd.Index) -> Array:
        if self._origin is None:
            return times.to_numpy(float)
        return ((times - self._origin) / _DAY).to_numpy()

    def _is_alike(self, times: pd.Index) -> bool:
        if not isinstance(self._origin, pd.Timestamp):
            return times.dtype.kind in ("if" if self._origin is None else "m")
        return times.dtype.kind == "M" and (times.tz is None) == (self._origin.tz is None)

    def locate(self, values: pd.Series) -> Array:
        if values.equals(self._given):
            return self.places
        year = getattr(self._origin, "year", None)
        readings = TimeColumn(values, self._name).readings(self._format, year)
        indexes = [_instants(times.index) for times in readings]
        found = [self._place(index) for index in indexes if self._is_alike(index)]
        if not found:
            raise InputError(
                f"{self._name!r} must hold the same kind of values as before, not "
                f"{listing(values.unique(), 3)}."
            )
        return only_reading(found, values, self._name)

    def label(self, places: Array) -> pd.Index:
        if self._origin is not None:
            spans = (places * 86_400e6).round().astype("timedelta64[us]")
            return (self._origin + pd.TimedeltaIndex(spans)).rename(self._name)
        whole = np.all(places == np.round(places)) and abs(places).max() < 2**53
        return pd.Index(places.astype(np.int64) if whole else places, name=self._name)


def _instants(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
