"""Times are whole milliseconds since 1970, UTC. An interval is [start, start + length)."""

from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Protocol
from zoneinfo import ZoneInfo

from kerbwatch.model.units import UnitError, parse_amount

SECOND_MS = 1000
MINUTE_MS = 60 * SECOND_MS
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
WEEK_MS = 7 * DAY_MS
YEAR_MS = 366 * DAY_MS
LAST_TIME_MS = 7_258_118_400_000  # the year 2200; InfluxDB's timestamps end in 2262

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


class Clock(Protocol):
    """The clock that dates readings and intervals. Timeouts use the monotonic clock instead."""

    def now_ms(self) -> int: ...

    async def sleep_until(self, time_ms: int) -> None: ...

    async def pause(self, duration_ms: int) -> None:
        """Wait for that long. A simulated clock advances by itself for this."""


def floor_to(time_ms: int, length_ms: int) -> int:
    """Round a time down to the start of its interval."""
    return time_ms - time_ms % length_ms


def to_ms(moment: datetime) -> int:
    """Convert a datetime to milliseconds since 1970. One without a zone is taken as UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND


def format_iso(time_ms: int) -> str:
    """Format a time in ISO 8601 and UTC, with milliseconds only if there are any."""
    digits = "milliseconds" if time_ms % SECOND_MS else "seconds"
    return (_EPOCH + time_ms * _MILLISECOND).isoformat(timespec=digits).replace("+00:00", "Z")


def parse_duration(text: str, least_ms: int = 1) -> int:
    """Parse a duration such as "30 min" into milliseconds."""
    length_ms = parse_amount(text, "s") * SECOND_MS
    if not least_ms <= length_ms <= 10 * YEAR_MS:
        raise UnitError(f'"{text}" is out of range; use {format_duration(least_ms)} to 10 years')
    return round(length_ms)


def parse_time(text: str, zone: str | tzinfo) -> int:
    """Parse an ISO 8601 time with its zone, or a date, which stands for its midnight in UTC.

    Where the local `zone` is not UTC, a time without one could mean either, and is refused.
    """
    try:
        moment = datetime.fromisoformat(text.strip())
        time_ms = to_ms(moment)
    except (ValueError, OverflowError):
        raise ValueError(f'"{text}" is not a time; write it like 2026-03-01T14:30Z') from None
    if not 0 <= time_ms < LAST_TIME_MS:
        raise ValueError(f'"{text}" is out of range; use the years 1970 to 2199')
    has_time_of_day = len(text.strip()) > len("2026-03-01")
    if has_time_of_day and moment.tzinfo is None and str(zone) != "UTC":
        local = moment.replace(tzinfo=ZoneInfo(zone) if isinstance(zone, str) else zone).isoformat()
        raise ValueError(
            f'"{text}" has no zone; write {format_iso(time_ms)} for UTC, {local} for {zone}'
        )
    return time_ms


def format_duration(length_ms: int) -> str:
    """Format a duration exactly, as it appears in topics and tags: 1min, 30min, 24h, 7d."""
    if length_ms > DAY_MS and length_ms % DAY_MS == 0:
        return f"{length_ms // DAY_MS}d"
    for size_ms, unit in ((HOUR_MS, "h"), (MINUTE_MS, "min"), (SECOND_MS, "s")):
        if length_ms and length_ms % size_ms == 0:
            return f"{length_ms // size_ms}{unit}"
    return f"{length_ms}ms"


def format_rough_duration(length_ms: float) -> str:
    """Format a duration in round figures, for people to read: 4 s, 12 min, 3.5 h."""
    for size_ms, unit in ((YEAR_MS, "years"), (DAY_MS, "days"), (HOUR_MS, "h"), (MINUTE_MS, "min")):
        if length_ms >= 2 * size_ms:
            count = length_ms / size_ms
            return f"{round(count, 1 if count < 10 else 0):g} {unit}"
    return f"{length_ms / SECOND_MS:.0f} s"


def format_date(time_ms: int) -> str:
    """Return the date in UTC, like "2026-03-01"."""
    return format_iso(time_ms)[:10]


def date_for_reader(time_ms: int, zone: tzinfo) -> date:
    """Return the local date, unless the time is a midnight UTC, which is what a bare date means."""
    return datetime.fromtimestamp(time_ms / 1000, zone if time_ms % DAY_MS else UTC).date()
