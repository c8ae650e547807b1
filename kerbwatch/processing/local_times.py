"""The local day, type of day and hour of many times at once."""

from datetime import date, datetime, tzinfo
from typing import NamedTuple

import numpy as np

from kerbwatch.model.calendar import DAY_TYPES, Calendar
from kerbwatch.model.time import DAY_MS, HOUR_MS, WEEK_MS
from kerbwatch.processing.frame import Times

DAY_OF_1970 = date(1970, 1, 1).toordinal()


class LocalTimes(NamedTuple):
    """The local day and hour at which each interval starts."""

    day: Times  # as `date.toordinal` counts
    day_type: Times  # an index into `DAY_TYPES`
    hour: Times

    @property
    def slots(self) -> Times:
        """One number for each hour of each type of day."""
        return self.day_type * 24 + self.hour

    @property
    def weekday(self) -> Times:
        """Monday is 0, and a public holiday counts as a Sunday."""
        return np.where(self.day_type == DAY_TYPES.index("sunday"), 6, (self.day - 1) % 7)


def slot_tags(slot: int) -> dict[str, str]:
    """The type of day and the hour that a number from `LocalTimes.slots` stands for."""
    return {"day_type": DAY_TYPES[slot // 24], "hour": f"{slot % 24:02}"}


def local_times(calendar: Calendar, times_ms: Times) -> LocalTimes:
    """Convert times, which must be in order."""
    days, into_day_ms = np.divmod(times_ms + _offsets_ms(calendar.zone, times_ms), DAY_MS)
    days += DAY_OF_1970
    day_types = np.maximum((days - 1) % 7 - 4, 0)  # day 1 of the calendar was a Monday
    if calendar.region:
        holidays = [day for day in np.unique(days).tolist() if calendar.is_holiday(day)]
        day_types[np.isin(days, holidays)] = DAY_TYPES.index("sunday")
    return LocalTimes(days, day_types, into_day_ms // HOUR_MS)


def _offsets_ms(zone: tzinfo, times_ms: Times) -> Times:
    """Return the zone's offset from UTC at each time.

    Looking up every time is slow. No zone changes its clocks twice within a week, so a stretch
    that is no longer, and has the same offset at both ends, has it throughout.
    """

    def offset_at(row: int) -> int:
        offset = datetime.fromtimestamp(times_ms[row] / 1000, zone).utcoffset()
        return round(offset.total_seconds() * 1000) if offset else 0

    offsets = np.empty(len(times_ms), np.int64)
    first = 0
    while first < len(times_ms):
        end, offset = int(np.searchsorted(times_ms, times_ms[first] + WEEK_MS)), offset_at(first)
        while offset_at(end - 1) != offset:
            end = (first + end) // 2
        offsets[first:end], first = offset, end
    return offsets
