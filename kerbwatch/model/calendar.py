"""A station's local time and public holidays."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, tzinfo
from functools import cache

DAY_TYPES = ("weekday", "saturday", "sunday")  # a public holiday counts as a Sunday


@dataclass(frozen=True, slots=True)
class Calendar:
    """A time zone, and the region whose public holidays apply, if any."""

    zone: tzinfo = UTC
    region: str = ""

    def is_holiday(self, day: int) -> bool:
        """Whether the day, as `date.toordinal` counts, is a public holiday."""
        return bool(self.region) and date.fromordinal(day) in _holidays(self.region)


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
