"""Which columns of a table hold its times, and what the text above the data says about them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo

from kerbwatch.config.reading import parse_zone
from kerbwatch.files.tabular.dates import is_time_of_day, is_timestamp
from kerbwatch.files.tabular.names import match_key, split_unit
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS

# The parts of a time that may have a column each, with the headings that mean them.
_PARTS = {
    "year": "year yyyy yr yy jahr år année vuosi",
    "month": "month mon mo monat månad mois",
    "day": "day dy dd dag jour tag",
    "doy": "doy dayofyear jday julianday",
    "hour": "hour hr hh hours stunde uur heure timme hourending hourbeginning hourofday",
    "minute": "minute min mi minutes mn",
    "second": "second sec ss seconds",
}
_PART_BY_ALIAS = {alias: part for part, aliases in _PARTS.items() for alias in aliases.split()}
TIME_OF_DAY_PARTS = ("hour", "minute", "second")
_CLOCK_HEADINGS = ("time", "hhmm", "uhrzeit")
_TIME_WORD = re.compile(r"time|date|datum|zeit|stamp|epoch|unix|fecha|^(start|end|tid)|^(from|to)$")
_END = re.compile(r"\b(end|ending|ende|bis|to|until|stop)\b|\bend(time|date|zeit)|(time|date)end")
_START = re.compile(r"start|begin|\b(von|from)\b")
_UTC_OFFSET = r"\b(?:utc|gmt)(?![a-z]) ?([-+] ?\d\d?(?::?\d\d)?)?"
# Above the headings a zone needs such words, since another may be that of the download's time.
_UTC_OFFSET_IN_PREAMBLE = rf"(?:all data|times?(?: ?zone)?(?: are)?(?: in)?:?) {_UTC_OFFSET}"
_NAMED_ZONE = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/-]+")
# People write CET with and without summer time, and EST on two continents.
_AMBIGUOUS_ZONE = re.compile(
    r"\b(bst|dst|[cew]es?t|mes?z|a?[cemp][sd]t|ist|jst|nz[sd]t)\b|(utc|gmt)[^a-z]*/|local.*(utc|gmt)\b"
)
_ZONE_HEADINGS = ("timezone", "tz", "utcoffset", "gmtoffset", "zeitzone")
_AIRMO_UNITS_MS = {"min": MINUTE_MS, "h": HOUR_MS, "d": DAY_MS}
_AIRMO_ZONE = timezone(timedelta(hours=1))  # it keeps winter time all year


@dataclass(slots=True)
class TimeColumns:
    """The positions of the columns that hold a row's time, and of any that hold its end."""

    date: int | None = None  # perhaps with the time of day
    clock: int | None = None  # the time of day, if it has its own column
    parts: dict[str, int] = field(default_factory=dict)  # columns of numbers: year, month, …
    am_pm: int | None = None
    end_date: int | None = None
    end_clock: int | None = None

    @property
    def start_positions(self) -> set[int]:
        positions = (self.date, self.clock, self.am_pm, *self.parts.values())
        return {position for position in positions if position is not None}

    @property
    def end_positions(self) -> set[int]:
        return {position for position in (self.end_date, self.end_clock) if position is not None}

    @property
    def main_position(self) -> int:
        """The column that holds a date or a year in every row of data."""
        return self.parts["year"] if self.date is None else self.date


def time_part(heading: str) -> str:
    """Return the part of a time that a heading names, such as "hour", or an empty string."""
    return _PART_BY_ALIAS.get(match_key(split_unit(heading)[0]), "")


def is_time_heading(heading: str) -> bool:
    return len(heading) < 40 and bool(time_part(heading) or _TIME_WORD.search(match_key(heading)))


def find_time_parts(headings: Sequence[str], units: Sequence[str] = ()) -> dict[str, int]:
    """Return the position of each part of a time that has a column, such as the year."""
    parts: dict[str, int] = {}
    for position, heading in enumerate(headings):
        part, name = time_part(heading), match_key(heading)
        if not part and name == "mm":
            part = "minute" if "month" in parts else "month"
        # With a unit, "DD" is a wind direction and "Hr" a humidity.
        unit = split_unit(heading)[1] or (units[position] if units else "")
        is_minimum = name == "min" and "max" in map(match_key, headings)
        if part and unit in ("", "h", "min", "s") and not is_minimum:
            parts.setdefault(part, position)
    return parts


def find_time_columns(
    headings: Sequence[str],
    units: Sequence[str],
    rows: Sequence[Sequence[str]],
    date_position: int | None,
) -> TimeColumns:
    """Find the time columns from the headings and the first rows of data.

    `date_position` is a column that is known to hold dates, or None if the year has a column.
    """
    first_row = rows[0]
    parts = {
        part: position
        for part, position in find_time_parts(headings, units).items()
        if first_row[position].isdecimal()
    }
    clocks = [position for position, cell in enumerate(first_row) if is_time_of_day(cell)]
    numeric_clocks = [  # such as 930 for 09:30
        position
        for position, cell in enumerate(first_row)
        if cell.isdecimal() and match_key(headings[position]) in _CLOCK_HEADINGS
    ]
    am_pm = _first([at for at, cell in enumerate(first_row) if match_key(cell) in ("am", "pm")])
    if date_position is None:
        clock = None if "hour" in parts else _first(clocks or numeric_clocks)
        return TimeColumns(None, clock, parts, am_pm)
    dates = [at for at, cell in enumerate(first_row) if at == date_position or is_timestamp(cell)]
    is_end = [bool(_END.search(_as_words(heading))) for heading in headings]

    def preference(position: int) -> tuple[bool, bool]:
        """Sort a start before an end, and then a time in UTC before a local one."""
        return is_end[position], not re.search(_UTC_OFFSET, _as_words(headings[position]))

    date = min(dates, key=preference)
    columns = TimeColumns(date, am_pm=am_pm)
    # A date with the same time of day in every row, or with none, has the real one beside it.
    texts = [row[date] for row in rows if row[date_position][:1].isdigit()]
    times_of_day = {re.sub(r"^\S+?([ T]|$)", "", text) for text in texts}
    if len(times_of_day) < 2:
        candidates = clocks or [position for position in numeric_clocks if position not in dates]
        if candidates:
            columns.clock = min(candidates, key=preference)
        else:
            columns.parts = {part: at for part, at in parts.items() if part in TIME_OF_DAY_PARTS}
    if not any(is_end[position] for position in columns.start_positions):
        columns.end_clock = _first([position for position in clocks if is_end[position]])
        if columns.end_clock is not None or columns.clock is None:
            columns.end_date = _first([position for position in dates if is_end[position]])
    return columns


def stated_timing(columns: TimeColumns, header: Sequence[Sequence[str]], preamble: str) -> Timing:
    """Return what a table states about its times, and what is usual for its format.

    `header` is the row of headings, and the rows between that and the data.
    """
    positions = sorted(columns.start_positions)
    time_headings = [header[0][position] for position in positions]
    labels = _as_words(" ".join(row[position] for row in header for position in positions))
    stamp = "start" if columns.end_positions else _stated_stamp(labels, preamble)
    named_zone = _NAMED_ZONE.search(" ".join(time_headings))
    if named_zone:
        with suppress(ValueError):
            return Timing(parse_zone(named_zone[0]), stamp)
        return Timing(stamp=stamp, ambiguous_zone=time_headings[0])
    zone = _stated_offset(labels, preamble)
    ambiguous = [text for text in time_headings if _AMBIGUOUS_ZONE.search(_as_words(text))]
    if zone is None:
        ambiguous += [text for text in header[0] if match_key(text) in _ZONE_HEADINGS]
    if ambiguous:
        return Timing(stamp=stamp, ambiguous_zone=ambiguous[0])
    if is_airmo(preamble):
        interval = re.search(r"\s(min|h|d)([1-9]\d*)\s", preamble.lower())  # such as min30
        span_ms = _AIRMO_UNITS_MS[interval[1]] * int(interval[2]) if interval else None
        return Timing(zone, stamp, span_ms, usual_zone=_AIRMO_ZONE)
    if preamble.startswith("TOA5"):  # a Campbell logger gives a mean the time at which it stores it
        has_means = any(cell.lower() in ("avg", "tot", "wvc") for cell in header[-1])
        return Timing(zone, usual_stamp="end" if has_means else "start")
    if labels.strip() == "date" and {"ws", "wd"} <= set(header[0]):  # openair
        return Timing(usual_zone=UTC, usual_stamp="start")
    return Timing(zone, stamp)


def is_airmo(preamble: str) -> bool:
    """Whether the text above the data is that of an export from the AIRMO database."""
    has_time_heading = re.search(r"(?im)^(start|end)zeit", preamble) is not None
    return has_time_heading and preamble.count("\n") > 4


def _stated_stamp(labels: str, preamble: str) -> str:
    """Return "start" or "end" if the time columns' labels or the preamble say what a time marks."""
    if _START.search(labels):
        return "start"
    if _END.search(labels):
        return "end"
    statement = re.search(r"hour (ending|beginning|starting)", preamble.lower())
    if statement:
        return "end" if statement[1] == "ending" else "start"
    return ""


def _stated_offset(labels: str, preamble: str) -> tzinfo | None:
    """Return the zone if the labels or the preamble state one like UTC or GMT+1."""
    match = re.search(_UTC_OFFSET, labels) or re.search(_UTC_OFFSET_IN_PREAMBLE, preamble.lower())
    if not match:
        return None
    try:
        return parse_zone((match[1] or "UTC").replace(" ", ""))
    except ValueError:
        return None


def _as_words(text: str) -> str:
    return text.lower().replace("_", " ")


def _first(positions: list[int]) -> int | None:
    return positions[0] if positions else None
