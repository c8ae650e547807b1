"""A station's local time and public holidays."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from functools import cache

DAY_TYPES = ("weekday", "saturday", "sunday")  # a public holiday counts as a Sunday


@dataclass(frozen=True, slots=True)
class Calendar:
    """A time zone, and the region whose public holidays apply, if any."""

    zone: tzinfo = UTC
    region: str = ""

    def day_and_hour(self, time_ms: int) -> tuple[int, int, int]:
        """Return the local date as an ordinal, the day's index in `DAY_TYPES`, and the hour."""
        moment = datetime.fromtimestamp(time_ms / 1000, self.zone)
        is_holiday = self.region and moment.date() in _holidays(self.region)
        # weekday() is 0 to 4 from Monday to Friday, 5 on Saturday and 6 on Sunday.
        day_type = 2 if is_holiday else max(moment.weekday() - 4, 0)
        return moment.toordinal(), day_type, moment.hour


def parse_region(text: str) -> str:
    """Return a code such as "DK" or "DE-BY" in upper case, if its holidays are known."""
    try:
        _holidays(text.upper())
    except NotImplementedError:
        raise ValueError(
            f'"{text}" is no country or region with known holidays; write it like "DK" or "DE-BY"'
        ) from None
    return text.upper()


@cache
def _holidays(region: str) -> Container[date]:
    import holidays  # only here, since it is slow to import and often not needed

    country, _, subdivision = region.partition("-")
    return holidays.country_holidays(country, subdiv=subdivision or None)
