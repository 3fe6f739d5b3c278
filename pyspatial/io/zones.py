"""Time zone objects of any library as names that another installation can look up."""

import datetime
import re
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pyspatial.errors import InputError

_OFFSET = re.compile(r"UTC([+-])(\d\d):(\d\d)(?::(\d\d))?")
_MOST_PROBES = 500


def named_zone(name: str) -> datetime.tzinfo:
    """Also reads what `str` gives of dateutil's and pytz's zones, as the first format stored."""
    if offset := _OFFSET.fullmatch(name):
        hours, minutes, seconds = (int(part or 0) for part in offset.groups()[1:])
        size = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return datetime.timezone(size if offset[1] == "+" else -size)
    if name in ("UTC", "tzutc()"):
        return datetime.UTC
    if fixed := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=int(fixed[1] or 60 * int(fixed[2]))))
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name)
    return zoneinfo.ZoneInfo(path[1] if path else name)


def zone_name(times: pd.DatetimeIndex) -> str:
    """Of a zone that shows the same clock at these times and, if one does, for a year after."""
    times = times.dropna().unique().sort_values()
    if not len(times):
        return "UTC"
    year_after = times[-1] + pd.to_timedelta(np.arange(0, 370, 3), unit="D").as_unit(times.unit)
    for probes in (times.append(year_after), times):
        sample = probes[:: -(len(probes) // -_MOST_PROBES)]
        for name in _candidates(times):
            with suppress(KeyError, ValueError, OSError):
                if _same_clock(sample, name) and _same_clock(probes, name):
                    return name
    raise InputError(
        f"The time zone {times.tz} has no name under which to save it. Convert the times to a "
        "named zone, as in times.dt.tz_convert('Europe/Berlin'), and fit again."
    )


def _candidates(times: pd.DatetimeIndex) -> Iterator[str]:
    own = str(times.tz)
    if "(" not in own:
        yield own
    else:
        with suppress(KeyError, ValueError, OSError):
            yield str(named_zone(own))
    yield str(datetime.timezone(times[0].utcoffset()))
    yield from sorted(zoneinfo.available_timezones())


def _same_clock(times: pd.DatetimeIndex, name: str) -> bool:
    return times.tz_convert(named_zone(name)).tz_localize(None).equals(times.tz_localize(None))
