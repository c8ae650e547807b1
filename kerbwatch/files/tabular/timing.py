"""From timestamps as a file writes them to the starts of its rows in UTC.

With a zone like `Europe/Berlin`, the hour that comes twice in autumn is resolved by the order of
the rows, and a value in the hour that spring skips is refused. Without a zone, a repeat at just the
hour of a European or US clock change is refused, and a gap there is reported. Years outside 1970 to
2200 are refused. Times over a year in the future are reported, and so is a first or last row that
is years from the others.
"""

from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.conventions import Timing as Timing
from kerbwatch.files.tabular.conventions import choose_stamp, choose_zone, is_offset_of
from kerbwatch.files.tabular.dates import Timestamps
from kerbwatch.model.large_arrays import in_turn, stored
from kerbwatch.model.table import Floats, Mask, Table, Times
from kerbwatch.model.time import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    SECOND_MS,
    YEAR_MS,
    format_date,
    format_duration,
    format_iso,
)

# A longer run of equal, unusual steps is a second resolution and not a series of gaps. If the step
# is a common resolution, a much shorter run is enough.
_MAX_EQUAL_GAPS = 12
_MAX_EQUAL_GAPS_OF_COMMON_LENGTH = 2
_COMMON_STEPS_MS = (30 * MINUTE_MS, HOUR_MS, DAY_MS)
_MAX_CONFLICTING_SHARE = 0.01  # of rows that repeat a time with other values
_ROWS_COMPARED_WITH_ZONE = 50  # spread over the file, so that both summer and winter are seen
_NO_TIME = np.iinfo(np.int64).min  # pandas's NaT, for a time that the clocks skipped
_SUMMER_TIME_ZONES = ("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York")


def find_span_ms(source: Source, timestamps: Timestamps, timing: Timing) -> int:
    """Return the length of a row, and refuse a file that mixes resolutions."""
    time_ms = timestamps.wall_ms
    if timestamps.offset_ms is not None:
        time_ms = time_ms - timestamps.offset_ms
    steps_ms, first_line = np.diff(time_ms), int(timestamps.line_numbers[0])
    lines = timestamps.line_numbers
    if (steps_ms <= 0).any():
        distinct_ms, rows = np.unique(time_ms, return_index=True)
        steps_ms, lines = np.diff(distinct_ms), lines[rows]
    stated_ms = source.options.row_interval or timing.span_ms
    if not stated_ms and timestamps.are_dates:
        stated_ms = DAY_MS
    cure = "state how long a row is, like --row-interval 1h"
    if not len(steps_ms):
        span_ms = stated_ms or timing.usual_span_ms
        if not span_ms:
            source.fail(first_line, f"a single row does not show its interval; {cure}")
        return span_ms
    span_ms = stated_ms or _usual_step_ms(steps_ms)
    if span_ms > YEAR_MS:
        source.fail(first_line, f"rows of more than a year cannot be used; {cure}")
    step = _find_other_resolution(steps_ms, span_ms, is_stated=bool(stated_ms))
    if step is not None:
        shorter = format_duration(min(int(steps_ms[step]), span_ms)).replace(" ", "")
        source.fail(
            int(lines[step + 1]),
            f"this row comes {format_duration(int(steps_ms[step]))} after another, but rows are"
            f" {format_duration(span_ms)} long; put each time resolution in a file of its"
            f" own, or if all are of one length, state it, like --row-interval {shorter}",
        )
    return span_ms


def _usual_step_ms(steps_ms: Times) -> int:
    """Return the commonest step, or the median if the steps jitter as they do between scans."""
    lengths_ms, counts = np.unique(steps_ms, return_counts=True)
    if counts.max() >= len(steps_ms) / 2:
        return int(lengths_ms[counts.argmax()])
    return int(np.sort(steps_ms)[(len(steps_ms) - 1) // 2])


def _find_other_resolution(steps_ms: Times, span_ms: int, is_stated: bool) -> int | None:
    """Return the index of the first step that shows rows of another length, if there is one.

    If the length of a row is stated, longer steps are only gaps.
    """
    is_short = steps_ms <= span_ms / 2
    is_unusual = is_short if is_stated else is_short | (steps_ms >= 2 * span_ms)
    unusual = np.flatnonzero(is_unusual)
    if not len(unusual):
        return None
    # Split them into runs of equal steps that follow each other.
    starts_run = np.append(True, (np.diff(unusual) > 1) | (np.diff(steps_ms[unusual]) != 0))
    run_starts = unusual[starts_run]
    run_lengths = np.diff(np.append(np.flatnonzero(starts_run), len(unusual)))
    is_common = np.isin(steps_ms[run_starts], _COMMON_STEPS_MS) & (span_ms >= MINUTE_MS)
    is_other = run_lengths > np.where(is_common, _MAX_EQUAL_GAPS_OF_COMMON_LENGTH, _MAX_EQUAL_GAPS)
    if is_short.mean() > 0.1:
        is_other |= is_short[run_starts]
    return int(run_starts[is_other.argmax()]) if is_other.any() else None


def build_table(
    source: Source,
    timestamps: Timestamps,
    values: dict[str, Floats],
    timing: Timing,
    span_ms: int | None = None,
    site: str = "",
) -> Table:
    """Return a table whose times are the starts of its rows in UTC, sorted and without repeats."""
    span_ms = span_ms or find_span_ms(source, timestamps, timing)
    if source.options.date_order == "ymd":  # which is how ISO times and numbers are read anyway
        source.mark_used("date_order")
    stamp = choose_stamp(source, timestamps, timing)
    since_start_ms = {"start": 0, "middle": span_ms // 2, "end": span_ms}[stamp]
    if timestamps.offset_ms is not None:
        time_ms = _by_own_offsets(source, timestamps.wall_ms, timestamps.offset_ms) - since_start_ms
    else:
        zone = choose_zone(source, timing, span_ms)
        is_empty = np.ones(len(timestamps.wall_ms), np.bool_)
        for column in in_turn(values.values()):
            is_empty &= np.isnan(column)
        time_ms = _starts_in_utc(source, timestamps, zone, span_ms, since_start_ms, is_empty)
        if not (timing.zone or source.options.timezone):
            _check_for_summer_time(source, timestamps, span_ms, timing)
    rows = np.flatnonzero(time_ms != _NO_TIME)
    if not len(rows):
        source.fail(None, "none of its times exists in that zone; give another --timezone")
    if len(rows) < len(time_ms) or (np.diff(time_ms) <= 0).any():
        rows = rows[np.argsort(time_ms[rows], kind="stable")]
        values = {name: stored(column[rows]) for name, column in values.items()}
        time_ms, values = _merge_repeats(
            source, time_ms[rows], values, timestamps.line_numbers[rows]
        )
    if time_ms[0] + source.options.shift < 0:
        source.fail(None, "it starts before 1970; correct its times")
    _remark_on_implausible_years(source, time_ms + source.options.shift, span_ms)
    return Table(source.path, span_ms, stored(time_ms + source.options.shift), values, site)


def event_times_ms(source: Source, timestamps: Timestamps, timing: Timing) -> Times:
    """Return in UTC the times of events such as passing vehicles, which may coincide."""
    if timestamps.offset_ms is not None:
        time_ms = _by_own_offsets(source, timestamps.wall_ms, timestamps.offset_ms)
    else:
        zone, is_empty = choose_zone(source, timing, 0), np.zeros(len(timestamps.wall_ms), np.bool_)
        time_ms = _starts_in_utc(source, timestamps, zone, 0, 0, is_empty)
    return time_ms + source.options.shift


def _by_own_offsets(source: Source, wall_ms: Times, offset_ms: Times) -> Times:
    """Return in UTC times that state their own offsets, and remark on a --timezone that differs."""
    source.understood.zone = "in the zone that each row states"
    time_ms, from_user = wall_ms - offset_ms, source.options.timezone
    if not from_user:
        return time_ms
    rows = np.linspace(0, len(time_ms) - 1, _ROWS_COMPARED_WITH_ZONE).astype(np.int64)
    # A DataFrame's datetimes have come here in UTC, whatever their zone was.
    frame_zones = _zones_of(source.frame)
    stated = [_offsets_ms(time_ms[rows], zone) for zone in frame_zones] or [
        offset_ms[rows].tolist()
    ]
    if _offsets_ms(time_ms[rows], from_user) in stated:
        source.mark_used("timezone")
    elif not frame_zones:
        source.note("its times state their own offset from UTC; --timezone is not used")
    return time_ms


def _offsets_ms(time_ms: Times, zone: tzinfo) -> list[int]:
    utc = pd.DatetimeIndex(time_ms.astype("datetime64[ms]"), tz=UTC)
    offsets_ms: list[int] = (utc.tz_convert(zone).tz_localize(None).asi8 - time_ms).tolist()
    return offsets_ms


def _zones_of(frame: pd.DataFrame | None) -> list[tzinfo]:
    dtypes = [] if frame is None else [frame.index.dtype, *frame.dtypes]
    return [dtype.tz for dtype in dtypes if isinstance(dtype, pd.DatetimeTZDtype)]


def _remark_on_implausible_years(source: Source, time_ms: Times, span_ms: int) -> None:
    """Remark on sorted times that lie far in the future, or on one that is years from the rest."""
    if time_ms[-1] > datetime.now(UTC).timestamp() * SECOND_MS + YEAR_MS:
        source.note(
            f"its times reach {format_date(int(time_ms[-1]))}, in the future; check the clock"
            " that wrote them, and --date-order"
        )
    elif len(time_ms) > 2 and span_ms <= DAY_MS:
        for outer_ms, inner_ms in (time_ms[:2], time_ms[:-3:-1]):
            if abs(outer_ms - inner_ms) > 2 * YEAR_MS:
                day = format_date(int(outer_ms))
                source.note(f"the row of {day} is years from all others; check its date")


def _starts_in_utc(
    source: Source,
    timestamps: Timestamps,
    zone: tzinfo,
    span_ms: int,
    since_start_ms: int,
    is_empty: Mask,
) -> Times:
    """Return the start of each row in UTC, or `_NO_TIME` for an empty row in a skipped hour."""
    wall_ms = timestamps.wall_ms
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        return wall_ms - round(fixed_offset.total_seconds() * SECOND_MS) - since_start_ms
    stamp_ms = _local_to_utc(wall_ms, zone, span_ms)
    time_ms = np.where(stamp_ms == _NO_TIME, _NO_TIME, stamp_ms - since_start_ms)
    if since_start_ms:
        # At a clock change, some files write a row's end by the clock of that moment, and others
        # by the clock at the row's start. The reading that gives more distinct times is right.
        by_start_ms = _local_to_utc(wall_ms - since_start_ms, zone, span_ms)
        if _count_distinct(by_start_ms) > _count_distinct(time_ms):
            time_ms = by_start_ms
    is_skipped = time_ms == _NO_TIME
    if (is_skipped & ~is_empty).any():
        row = (is_skipped & ~is_empty).argmax()
        source.fail(
            int(timestamps.line_numbers[row]),
            f"the clocks of {zone} skipped {format_iso(int(wall_ms[row]))[:16]}, so the file"
            f" does not follow summer time; give a fixed offset, like --timezone UTC+1",
        )
    source.note_rows(
        timestamps.line_numbers[is_skipped],
        "without values in an hour that the clocks skipped, left out",
    )
    return time_ms


def _count_distinct(time_ms: Times) -> int:
    return len(np.unique(time_ms[time_ms != _NO_TIME]))


def _local_to_utc(wall_ms: Times, zone: tzinfo, span_ms: int) -> Times:
    """Convert local times. The order of the rows resolves the hour that comes twice in autumn."""
    local = pd.DatetimeIndex(wall_ms.astype("datetime64[ms]"))
    all_rows = np.ones(len(local), np.bool_)
    as_summer = local.tz_localize(zone, ambiguous=all_rows, nonexistent="NaT").asi8
    as_winter = local.tz_localize(zone, ambiguous=~all_rows, nonexistent="NaT").asi8
    time_ms: Times = np.minimum(as_summer, as_winter)
    ambiguous = np.flatnonzero(as_summer != as_winter)
    if wall_ms[0] > wall_ms[-1]:  # the newest row comes first
        ambiguous = ambiguous[::-1]
    days = wall_ms[ambiguous] // DAY_MS
    for day in np.unique(days):
        rows = ambiguous[days == day]
        steps_ms = np.diff(wall_ms[rows])
        if len(steps_ms) and steps_ms.min() < -20 * MINUTE_MS:  # here the clock goes back
            second_pass = rows[steps_ms.argmin() + 1 :]
        else:  # hourly rows, or rows that were sorted by the clock
            second_pass = rows[pd.Index(wall_ms[rows]).duplicated() & (span_ms >= MINUTE_MS)]
        time_ms[second_pass] = np.maximum(as_summer, as_winter)[second_pass]
    return time_ms


def _check_for_summer_time(
    source: Source, timestamps: Timestamps, span_ms: int, timing: Timing
) -> None:
    """Look for signs of local time in a file whose zone was only assumed.

    A repeat at just the hour of a clock change is refused, and a gap there gets a remark. The gap
    is refused too if the file names a zone like CET, since it shows that summer time is meant.
    """
    if span_ms > HOUR_MS:
        return
    assumed = timing.likely_zone or timing.usual_zone or UTC
    wall_ms = np.sort(timestamps.wall_ms)
    steps_ms = np.diff(wall_ms)
    repeats_ms = wall_ms[1:][steps_ms == 0]
    gaps_ms = wall_ms[:-1][steps_ms == span_ms + HOUR_MS] + span_ms
    repeats = pd.DatetimeIndex(repeats_ms.astype("datetime64[ms]"))
    for name in _SUMMER_TIME_ZONES:
        zone = ZoneInfo(name)
        if timing.likely_zone and not is_offset_of(timing.likely_zone, zone):
            continue
        is_ambiguous = repeats.tz_localize(
            zone, ambiguous="NaT", nonexistent="shift_forward"
        ).isna()
        if is_ambiguous.sum() >= max(1, HOUR_MS // span_ms // 2):
            time_ms = repeats_ms[is_ambiguous][0]
            source.fail(
                int(timestamps.line_numbers[timestamps.wall_ms == time_ms][1]),
                f"{format_iso(int(time_ms))[:16]} comes twice, as it does when summer time ends;"
                f" name the zone, like --timezone {name}, or insist with --timezone {assumed}"
                " --repeats first",
            )
        if not len(gaps_ms):
            continue
        skipped_ms = gaps_ms[_local_to_utc(gaps_ms, zone, span_ms) == _NO_TIME]
        if len(skipped_ms):
            message = (
                f"the hour from {format_iso(int(skipped_ms[0]))[:16]} is missing, as it is when"
                " summer time starts; if the times are local, give the zone, like"
                f" --timezone {name}"
            )
            if timing.likely_zone:
                source.fail(None, f"{message}, or insist with --timezone {assumed}")
            source.note(message)
            return


def _merge_repeats(
    source: Source, time_ms: Times, values: dict[str, Floats], line_numbers: Times
) -> tuple[Times, dict[str, Floats]]:
    """Reduce sorted rows to one for each time: the first value or the mean, as --repeats says."""
    is_first = np.append(True, np.diff(time_ms) != 0)
    if is_first.all():
        return time_ms, values
    # Only the rows of repeated times are compared, which in a long file are few.
    is_repeated = ~is_first | np.append(~is_first[1:], False)
    frame = pd.DataFrame({name: values[name][is_repeated] for name in in_turn(values)})
    by_time, cells = frame.groupby(time_ms[is_repeated]), frame.to_numpy()
    differs = (cells != by_time.transform("first").to_numpy()) & ~np.isnan(cells)
    conflicts = np.zeros(len(time_ms), np.bool_)
    conflicts[is_repeated] = differs.any(axis=1)
    if conflicts.sum() > _MAX_CONFLICTING_SHARE * len(time_ms) and not source.options.repeats:
        row = int(conflicts.argmax())
        earlier = source.describe_lines(line_numbers[time_ms == time_ms[row]][:1])
        source.fail(
            int(line_numbers[row]),
            f"{format_iso(int(time_ms[row]))} is also on {earlier}, with other values;"
            f" if a column tells"
            ' sites or lanes apart, give --column "HEADING=site" with --select, or --column'
            ' "HEADING=lane"; or else give --repeats first or --repeats mean',
        )
    if source.options.repeats == "mean":
        merged, used = by_time.mean(), "the mean is used"
    else:
        merged, used = by_time.first(), "the first is used; see --repeats"
    source.note_rows(line_numbers[conflicts], f"with a repeated time and other values; {used}")
    source.note_rows(
        line_numbers[~is_first & ~conflicts], "that only repeated an earlier one, left out"
    )
    distinct = {}
    for name, column in values.items():
        first_values = column[is_first]
        first_values[is_repeated[is_first]] = merged[name]
        distinct[name] = stored(first_values)
    return time_ms[is_first], distinct
