"""From times as a file writes them to the starts of its rows in UTC."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.dates import Stamps
from kerbwatch.model.table import Floats, Mask, Table, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, YEAR_MS, iso, label

_STEADY_STEPS = 12  # so many equal steps in a row are a resolution of their own, and no gaps
_USUAL_STEPS_MS = (30 * MINUTE_MS, HOUR_MS, DAY_MS)  # of which three in a row are enough
_FEW = 0.01  # of the rows
_NO_TIME = np.iinfo(np.int64).min
_SUMMER_TIME_ZONES = ("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York")


@dataclass(frozen=True, slots=True)
class Timing:
    """What a file states about its times, and what its format usually means by them."""

    zone: tzinfo | None = None
    stamp: str = ""
    span_ms: int | None = None
    usual_zone: tzinfo | None = None
    usual_stamp: str = ""
    usual_span_ms: int | None = None  # for a single row
    unclear_zone: str = ""  # a heading that speaks of a zone, but not beyond doubt
    is_clean: bool = False  # our own table, whose times are starts unless the user knows better


def span_of(source: Source, stamps: Stamps, timing: Timing) -> int:
    """How long a row is. A file has one resolution."""
    wall_ms = stamps.wall_ms - (0 if stamps.offset_ms is None else stamps.offset_ms)
    distinct_ms, rows = np.unique(wall_ms, return_index=True)
    steps, lines = np.diff(distinct_ms), stamps.lines[rows[1:]]
    given_ms = (
        source.options.row_interval or timing.span_ms or (DAY_MS if stamps.are_dates else None)
    )
    cure = "state how long a row is, like --row-interval 1h"
    if not len(steps):
        if span_ms := given_ms or timing.usual_span_ms:
            return span_ms
        source.fail(int(stamps.lines[0]), f"a single row does not show its interval; {cure}")
    lengths, counts = np.unique(steps, return_counts=True)
    # Where the steps jitter, as between scans, none of them is the usual one.
    is_steady = counts.max() >= len(steps) / 2
    span_ms = given_ms or int(
        lengths[counts.argmax()] if is_steady else np.sort(steps)[(len(steps) - 1) // 2]
    )
    if span_ms > YEAR_MS:
        source.fail(int(stamps.lines[0]), f"rows of more than a year cannot be used; {cure}")
    is_fine = steps <= span_ms / 2
    odd = np.flatnonzero(is_fine | ((steps >= 2 * span_ms) & (not given_ms)))
    for (step_ms, _), run in groupby(enumerate(odd), lambda n: (int(steps[n[1]]), n[1] - n[0])):
        (_, first), *more = run
        is_round = step_ms in _USUAL_STEPS_MS and span_ms >= MINUTE_MS
        if len(more) >= (2 if is_round else _STEADY_STEPS) or (
            is_fine[first] and is_fine.mean() > 0.1
        ):
            source.fail(
                int(lines[first]),
                f"this row comes {label(step_ms)} after another, but rows are {label(span_ms)}"
                f" long; put each time resolution in a file of its own, or {cure}",
            )
    return span_ms


def table_of(
    source: Source,
    stamps: Stamps,
    values: dict[str, Floats],
    timing: Timing,
    span_ms: int | None = None,
    site: str = "",
) -> Table:
    """The rows in order of time, with each time once."""
    span_ms = span_ms or span_of(source, stamps, timing)
    before_ms = {"start": 0, "middle": span_ms // 2, "end": span_ms}[_stamp(source, stamps, timing)]
    if stamps.offset_ms is not None:
        time_ms = stamps.wall_ms - stamps.offset_ms - before_ms
    else:
        zone = _zone(source, timing)
        is_empty = np.all([np.isnan(column) for column in values.values()], axis=0)
        time_ms = _in_utc(source, stamps, zone, span_ms, before_ms, is_empty)
        if not (timing.zone or source.options.timezone):
            _look_for_summer_time(source, stamps, span_ms)
    rows = np.flatnonzero(time_ms != _NO_TIME)
    if not len(rows):
        source.fail(None, "none of its times exists in that zone; give another --timezone")
    if len(rows) < len(time_ms) or (np.diff(time_ms) <= 0).any():
        rows = rows[np.argsort(time_ms[rows], kind="stable")]
        values = {name: column[rows] for name, column in values.items()}
        time_ms, values = _once_each(source, time_ms[rows], values, stamps.lines[rows])
    if time_ms[0] + source.options.shift < 0:
        source.fail(None, "it starts before 1970; correct its times")
    return Table(source.path, span_ms, time_ms + source.options.shift, values, site)


def utc_ms(source: Source, stamps: Stamps, timing: Timing) -> Times:
    """Of moments, which have no length and may coincide."""
    if stamps.offset_ms is not None:
        return stamps.wall_ms - stamps.offset_ms + source.options.shift
    is_empty = np.zeros(len(stamps.lines), np.bool_)
    return _in_utc(source, stamps, _zone(source, timing), 0, 0, is_empty) + source.options.shift


def _stamp(source: Source, stamps: Stamps, timing: Timing) -> str:
    told, usual = source.options.stamp, timing.usual_stamp or "end" * stamps.has_midnight_as_24
    if timing.stamp and told not in ("", timing.stamp):
        source.note(f"it states that times mark the {timing.stamp} of a row; --stamp is not used")
    if not (timing.stamp or told or stamps.are_dates or timing.is_clean):
        why = "as is usual for such a file" if usual else "for want of knowing"
        source.note(f"times are taken as the {usual or 'start'} of a row, {why}; see --stamp")
    return timing.stamp or told or usual or "start"


def _zone(source: Source, timing: Timing) -> tzinfo:
    told = source.options.timezone
    if timing.zone and told and told != timing.zone:
        source.note(f"it states that its times are {timing.zone}; --timezone is not used")
    if timing.unclear_zone and not told:
        source.fail(
            None,
            f"{quoted(timing.unclear_zone)} leaves the zone in doubt; give --timezone, like"
            " Europe/Berlin with summer time, or UTC+1 without",
        )
    if not (timing.zone or told):
        why = "as is usual for such a file" if timing.usual_zone else "for want of knowing"
        source.note(f"times are taken as {timing.usual_zone or UTC}, {why}; see --timezone")
    return timing.zone or told or timing.usual_zone or UTC


def _in_utc(
    source: Source, stamps: Stamps, zone: tzinfo, span_ms: int, before_ms: int, is_empty: Mask
) -> Times:
    """At a clock change some files stamp the end by the clock of that moment, and some number the
    hours by the clock at their start. The one that makes sense of the file is taken.
    """
    wall_ms = stamps.wall_ms
    if (offset := zone.utcoffset(None)) is not None:
        return wall_ms - round(offset.total_seconds() * SECOND_MS) - before_ms
    at_stamp = _localised(wall_ms, zone, span_ms)
    tries = [np.where(at_stamp == _NO_TIME, _NO_TIME, at_stamp - before_ms)]
    tries += [_localised(wall_ms - before_ms, zone, span_ms)] if before_ms else []
    time_ms = max(tries, key=lambda found: len(np.unique(found[found != _NO_TIME])))
    for row in np.flatnonzero((time_ms == _NO_TIME) & ~is_empty)[:1]:
        source.fail(
            int(stamps.lines[row]),
            f"the clocks of {zone} skipped {iso(int(wall_ms[row]))[:16]}, so the file does not"
            " follow summer time; give a fixed offset, like --timezone UTC+1",
        )
    source.note_rows(
        stamps.lines[time_ms == _NO_TIME], "left out, being empty and in a skipped hour"
    )
    return time_ms


def _localised(wall_ms: Times, zone: tzinfo, span_ms: int) -> Times:
    walls = pd.DatetimeIndex(wall_ms.astype("datetime64[ms]"))
    summer, winter = (
        walls.tz_localize(zone, ambiguous=np.full(len(walls), is_summer), nonexistent="NaT").asi8
        for is_summer in (True, False)
    )
    time_ms: Times = np.minimum(summer, winter)
    twice = np.flatnonzero(summer != winter)
    twice = twice[::-1] if wall_ms[0] > wall_ms[-1] else twice
    for day in np.unique(wall_ms[twice] // DAY_MS):
        rows = twice[wall_ms[twice] // DAY_MS == day]
        steps = np.diff(wall_ms[rows])
        if len(steps) and steps.min() < -20 * MINUTE_MS:  # here the clock goes back
            later = rows[steps.argmin() + 1 :]
        else:  # hourly rows, or rows that were sorted by the clock
            later = rows[pd.Index(wall_ms[rows]).duplicated() & (span_ms >= MINUTE_MS)]
        time_ms[later] = np.maximum(summer, winter)[later]
    return time_ms


def _look_for_summer_time(source: Source, stamps: Stamps, span_ms: int) -> None:
    """A repeat or a gap at just the hour of a clock change gives local time away."""
    wall_ms = np.sort(stamps.wall_ms)
    steps = np.diff(wall_ms)
    if span_ms > HOUR_MS:
        return
    repeats, gaps = wall_ms[1:][steps == 0], wall_ms[:-1][steps == span_ms + HOUR_MS] + span_ms
    for name in _SUMMER_TIME_ZONES:
        zone = ZoneInfo(name)
        twice = pd.DatetimeIndex(repeats.astype("datetime64[ms]")).tz_localize(
            zone, "NaT", "shift_forward"
        )
        if twice.isna().sum() >= max(1, HOUR_MS // span_ms // 2):
            time_ms = repeats[twice.isna()][0]
            source.fail(
                int(stamps.lines[stamps.wall_ms == time_ms][1]),
                f"{iso(int(time_ms))[:16]} comes twice, as it does when summer time ends; name the"
                f" zone, like --timezone {name}, or insist with --timezone UTC",
            )
        for time_ms in gaps[_localised(gaps, zone, span_ms) == _NO_TIME] if len(gaps) else ():
            source.note(
                f"the hour from {iso(int(time_ms))[:16]} is missing, as it is when summer time"
                f" starts; if the times are local, give the zone, like --timezone {name}"
            )
            return


def _once_each(
    source: Source, time_ms: Times, values: dict[str, Floats], lines: Times
) -> tuple[Times, dict[str, Floats]]:
    is_first = np.concatenate(([True], np.diff(time_ms) != 0))
    if is_first.all():
        return time_ms, values
    frame = pd.DataFrame(values).groupby(time_ms)
    merged = frame.mean() if source.options.repeats == "mean" else frame.first()
    firsts, table = frame.transform("first").to_numpy(), frame.obj.to_numpy()
    differs = ((table != firsts) & ~np.isnan(table)).any(axis=1)
    if differs.sum() > _FEW * len(time_ms) and not source.options.repeats:
        row = int(differs.argmax())
        source.fail(
            int(lines[row]),
            f"{iso(int(time_ms[row]))} is also on"
            f" {source.place(lines[time_ms == time_ms[row]][:1])}, with"
            " other values; if a column tells sites or lanes apart, name it with --column"
            ' "HEADING=site" or "HEADING=lane", or else give --repeats first or --repeats mean',
        )
    kept = "the mean" if source.options.repeats == "mean" else "the first; see --repeats"
    source.note_rows(lines[differs], f"with a time that came before; counted is {kept}")
    source.note_rows(lines[~is_first & ~differs], "left out, adding nothing to an earlier one")
    return time_ms[is_first], {
        name: merged[name].to_numpy(np.float64, copy=True) for name in values
    }
