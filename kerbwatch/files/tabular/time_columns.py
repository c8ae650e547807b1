"""Which columns of a table hold its times, and what its head says about them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo

from kerbwatch.config.reading import parse_zone
from kerbwatch.files.tabular.dates import is_stamp, is_time_of_day
from kerbwatch.files.tabular.names import key, without_unit
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS

_PARTS = {
    alias: part
    for part, aliases in {
        "year": "year yyyy yr yy jahr år année vuosi",
        "month": "month mon mo monat månad mois",
        "day": "day dy dd dag jour tag",
        "doy": "doy dayofyear jday julianday",
        "hour": "hour hr hh hours stunde uur heure timme hourending hourbeginning hourofday",
        "minute": "minute min mi minutes mn",
        "second": "second sec ss seconds",
    }.items()
    for alias in aliases.split()
}
_CLOCKS = ("time", "hhmm", "uhrzeit")
_OF_THE_DAY = ("hour", "minute", "second")
_TIME_WORD = re.compile(r"time|date|datum|zeit|stamp|epoch|unix|fecha|^(start|end|tid)|^(from|to)$")
_END = re.compile(r"\b(end|ending|ende|bis|to|until|stop)\b|\bend(time|date|zeit)|(time|date)end")
_START = re.compile(r"start|begin|\b(von|from)\b")
_ZONE = r"\b(?:utc|gmt)(?![a-z]) ?([-+] ?\d\d?(?::?\d\d)?)?"
# Elsewhere in a head, a zone may be that of the moment of the download.
_ZONE_IN_HEAD = rf"(?:all data|times?(?: ?zone)?(?: are)?(?: in)?:?) {_ZONE}"
_NAMED_ZONE = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/-]+")
# People write CET with and without summer time, and EST on two continents.
_DOUBTFUL_ZONE = re.compile(
    r"\b(bst|dst|[cew]es?t|mes?z|a?[cemp][sd]t|ist|jst|nz[sd]t)\b|(utc|gmt)[^a-z]*/|local.*(utc|gmt)\b"
)
_ZONE_COLUMNS = ("timezone", "tz", "utcoffset", "gmtoffset", "zeitzone")
_AIRMO_SPANS_MS = {"min": MINUTE_MS, "h": HOUR_MS, "d": DAY_MS}


@dataclass(slots=True)
class TimeColumns:
    date: int | None = None  # perhaps with the time of day
    clock: int | None = None
    parts: dict[str, int] = field(default_factory=dict)  # numbers: year, month, …
    half: int | None = None  # AM or PM
    end_date: int | None = None
    end_clock: int | None = None

    @property
    def of_start(self) -> set[int]:
        return {
            p for p in (self.date, self.clock, self.half, *self.parts.values()) if p is not None
        }

    @property
    def of_end(self) -> set[int]:
        return {p for p in (self.end_date, self.end_clock) if p is not None}

    @property
    def anchor(self) -> int:
        """The column that holds a time, or a part of one, in every row of data."""
        return self.parts["year"] if self.date is None else self.date


def part_of(heading: str) -> str:
    return _PARTS.get(key(without_unit(heading)[0]), "")


def is_time_heading(heading: str) -> bool:
    return len(heading) < 40 and bool(part_of(heading) or _TIME_WORD.search(key(heading)))


def numbered_parts(headings: Sequence[str], units: Sequence[str] = ()) -> dict[str, int]:
    parts: dict[str, int] = {}
    for position, heading in enumerate(headings):
        part = part_of(heading) or {"mm": "minute" if "month" in parts else "month"}.get(
            key(heading)
        )
        # With a unit, "DD" is a wind direction and "Hr" a humidity.
        unit = without_unit(heading)[1] or "".join(units[position : position + 1])
        is_least = key(heading) == "min" and "max" in map(key, headings)
        if part and unit in ("", "h", "min", "s") and not is_least:
            parts.setdefault(part, position)
    return parts


def find_time_columns(
    headings: Sequence[str], units: Sequence[str], rows: Sequence[Sequence[str]], date: int | None
) -> TimeColumns:
    """`date` is a column that is known to hold dates; None if the year has a column."""
    first, places = rows[0], range(len(headings))
    parts = {n: p for n, p in numbered_parts(headings, units).items() if first[p].isdecimal()}
    clocks = [p for p in places if is_time_of_day(first[p])]
    bare = [p for p in places if key(headings[p]) in _CLOCKS and first[p].isdecimal()]
    half = next((p for p in places if key(first[p]) in ("am", "pm")), None)
    if date is None:
        clock = next(iter(clocks or bare), None) if "hour" not in parts else None
        return TimeColumns(None, clock, parts, half)
    dates = [p for p in places if p == date or is_stamp(first[p])]
    is_end = [bool(_END.search(_spaced(heading))) for heading in headings]

    def best(positions: list[int]) -> int:
        return min(positions, key=lambda p: (is_end[p], not re.search(_ZONE, _spaced(headings[p]))))

    found = TimeColumns(best(dates), half=half)
    # A date with the same time of day in every row, or with none, has the real one beside it.
    dated = (row[best(dates)] for row in rows if row[date][:1].isdigit())
    if len({re.sub(r"^\S+?([ T]|$)", "", text) for text in dated}) < 2:
        if others := clocks or [p for p in bare if p not in dates]:
            found.clock = best(others)
        else:
            found.parts = {name: p for name, p in parts.items() if name in _OF_THE_DAY}
    if not any(is_end[p] for p in found.of_start):
        found.end_clock = next((p for p in clocks if is_end[p]), None)
        if found.end_clock is not None or found.clock is None:
            found.end_date = next((p for p in dates if is_end[p]), None)
    return found


def stated_timing(columns: TimeColumns, header: Sequence[Sequence[str]], head: str) -> Timing:
    """`header` is the row of headings, and the rows between that and the data."""
    labels = _spaced(" ".join(row[p] for row in header for p in sorted(columns.of_start)))
    lower = head.lower()
    told = re.search(r"hour (ending|beginning|starting)", lower)
    if columns.of_end or _START.search(labels):
        stamp = "start"
    elif _END.search(labels) or told:
        stamp = "start" if told and told[1] != "ending" and not _END.search(labels) else "end"
    else:
        stamp = ""
    zone = _zone(re.search(_ZONE, labels) or re.search(_ZONE_IN_HEAD, lower))
    headings = [header[0][p] for p in sorted(columns.of_start)]
    if named := _NAMED_ZONE.search(" ".join(headings)):
        with suppress(ValueError):
            return Timing(parse_zone(named[0]), stamp)
    doubts = [text for text in headings if named or _DOUBTFUL_ZONE.search(_spaced(text))]
    doubts += [text for text in header[0] if key(text) in _ZONE_COLUMNS and not zone]
    if doubts:
        return Timing(stamp=stamp, unclear_zone=doubts[0])
    if is_airmo(head):  # which keeps winter time all year
        span = re.search(r"\s(min|h|d)([1-9]\d*)\s", lower)
        span_ms = _AIRMO_SPANS_MS[span[1]] * int(span[2]) if span else None
        return Timing(zone, stamp, span_ms, usual_zone=timezone(timedelta(hours=1)))
    if head.startswith("TOA5"):  # a logger stamps a mean when it stores it
        is_mean = not {"avg", "tot", "wvc"}.isdisjoint(map(str.lower, header[-1]))
        return Timing(zone, usual_stamp="end" if is_mean else "start")
    if labels.strip() == "date" and {"ws", "wd"} <= set(header[0]):  # openair
        return Timing(usual_zone=UTC, usual_stamp="start")
    return Timing(zone, stamp)


def is_airmo(head: str) -> bool:
    return re.search(r"(?im)^(start|end)zeit", head) is not None and head.count("\n") > 4


def _spaced(text: str) -> str:
    return text.lower().replace("_", " ")


def _zone(stated: re.Match[str] | None) -> tzinfo | None:
    try:
        return parse_zone((stated[1] or "UTC").replace(" ", "")) if stated else None
    except ValueError:
        return None
