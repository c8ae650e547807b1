"""A weekly traffic profile, repeated over a period in local time.

It has a row for each time of day and a column for each day, or a row for each day and time.

Days may be `Mon` to `Sun`, `weekday` or `weekend`, and public holidays are ordinary days. For
classes, the headings are `day,hour,ldv,hdv`. `analyse` repeats the profile over the kerbside's
period. `read` and `import` need --from and --to, which may lie in the future.
"""

from collections.abc import Iterable
from datetime import UTC
from typing import NamedTuple

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.cells import Cells
from kerbwatch.files.tabular.columns import is_traffic, meaning_of
from kerbwatch.files.tabular.dates import times_of_day_ms
from kerbwatch.files.tabular.frames import FrameCells, FrameSheet
from kerbwatch.files.tabular.names import Heading, match_key
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.time_columns import time_part
from kerbwatch.files.tabular.traffic import ClassCounts, combine_classes
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, YEAR_MS, floor_to

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The days that each name stands for. Monday is 0, and may be written mo, mon, mond or in full.
_DAYS = {
    **{name[:length]: [day] for day, name in enumerate(_DAY_NAMES) for length in (2, 3, 4, 9)},
    **{name: [0, 1, 2, 3, 4] for name in ("weekday", "weekdays", "workday", "monfri")},
    **{name: [5, 6] for name in ("weekend", "satsun")},
    **{name: list(range(7)) for name in ("all", "daily")},
}
_DAY_HEADINGS = {"day", "weekday", "dow"}
_SHARE_HEADINGS = ("share", "fraction", "percent", "factor", "weight", "profile")
_MAX_TITLE_LINES = 20


class _Layout(NamedTuple):
    heading_index: int  # in the sheet's lines
    headings: list[str]
    time_position: int
    day_position: int | None  # of the column that names each row's day, if there is one
    day_columns: list[int]  # otherwise, the positions of the columns that are headed by a day


def read_profile(source: Source, sheet: Sheet | FrameSheet) -> Table | None:
    """Return the vehicles an hour over `source.period_ms`, or None if the sheet is no profile."""
    layout = _find_layout(source, sheet)
    if layout is None:
        return None
    classes = _share_columns(source, layout)
    if not classes:
        line = sheet.line_numbers[layout.heading_index]
        source.fail(line, 'a profile needs a column "share", or "ldv" and "hdv"')
    cells: Cells
    if isinstance(sheet, FrameSheet):
        cells = FrameCells(source, sheet, sheet.rows_with_cells(), classes)
    else:
        body = sheet.from_line(layout.heading_index + 1)
        textual = {layout.time_position, layout.day_position or 0} - set(classes)
        cells = TextCells(source, body.lines, body.line_numbers, body.separator, classes, textual)
    slots, step_ms = _time_slots(source, cells, layout.time_position)
    if layout.day_columns:
        week = _read_week(source, cells, layout, classes, slots, step_ms)
        counts = [ClassCounts(Heading("traffic"), "", week)]
    else:
        counts = []
        for position, heading in classes.items():
            week = _read_week(source, cells, layout, [position], slots, step_ms)
            counts.append(ClassCounts(heading, layout.headings[position], week))
    return _repeat_over_period(source, combine_classes(source, counts), step_ms)


def _find_layout(source: Source, sheet: Sheet | FrameSheet) -> _Layout | None:
    """Find a row of headings with a time of day, which has days beside it or below it."""
    searched = 1 if isinstance(sheet, FrameSheet) else _MAX_TITLE_LINES
    for index in range(min(len(sheet.line_numbers) - 1, searched)):
        headings = sheet.cells(index)
        keys = [match_key(text) for text in headings]
        times = [at for at, key in enumerate(keys) if time_part(key) == "hour" or key == "time"]
        if not times:
            continue
        for position, text in enumerate(sheet.cells(index + 1)):
            if match_key(text) in _DAYS:
                return _Layout(index, headings, times[0], position, [])
        day_columns = [position for position, key in enumerate(keys) if key in _DAYS]
        if len(day_columns) < 2 and _DAY_HEADINGS.intersection(keys):
            cure = "write days as Mon to Sun, since their numbers differ between countries"
            source.fail(sheet.line_numbers[index + 1], f"if this is a weekly profile, {cure}")
        if day_columns:
            return _Layout(index, headings, times[0], None, day_columns)
    return None


def _share_columns(source: Source, layout: _Layout) -> dict[int, Heading]:
    """Return the class of vehicles in each column of shares, by its position."""
    positions = layout.day_columns or [
        position
        for position, text in enumerate(layout.headings)
        if match_key(text) in _SHARE_HEADINGS
    ]
    classes = dict.fromkeys(positions, Heading("traffic"))
    for position, text in enumerate(layout.headings):
        heading = meaning_of(source, text)
        if isinstance(heading, Heading) and is_traffic(heading.name):
            classes[position] = heading
    return classes


def _time_slots(source: Source, cells: Cells, position: int) -> tuple[Times, int]:
    """Return the slot of the day that each row is for, counted from 0, and the length of a slot."""
    clock_ms = times_of_day_ms(source, cells.texts(position), cells.line_numbers)
    step_ms = DAY_MS // len(np.unique(clock_ms))
    if clock_ms.max() == DAY_MS or source.options.stamp == "end":
        clock_ms = clock_ms - step_ms
    if (clock_ms % step_ms).any() or DAY_MS % step_ms or step_ms < MINUTE_MS:
        source.fail(None, "a profile's times must divide the day evenly, like hours 0 to 23")
    return clock_ms % DAY_MS // step_ms, step_ms


def _read_week(
    source: Source,
    cells: Cells,
    layout: _Layout,
    positions: Iterable[int],
    slots: Times,
    step_ms: int,
) -> Floats:
    """Return a share for each slot from Monday 00:00 on. Each must be given exactly once."""
    week = np.full((7, DAY_MS // step_ms), np.nan)
    for position in positions:
        heading = layout.headings[position]
        if layout.day_position is None:
            day_names = [heading] * len(slots)
        else:
            day_names = cells.texts(layout.day_position)
        shares = cells.numbers(position, heading)
        for line, name, slot, share in zip(
            cells.line_numbers, day_names, slots, shares, strict=True
        ):
            days = _DAYS.get(match_key(name))
            if not days or np.isnan(share) or share < 0 or not np.isnan(week[days, slot]).all():
                source.fail(
                    int(line), f"{quoted(name)} needs one share, of 0 or more, for each time"
                )
            week[days, slot] = share
    for name, shares in zip(_DAY_NAMES, week, strict=True):
        if np.isnan(shares).any():
            source.fail(None, f"the profile does not cover all of {name.title()}")
    return week.ravel()


def _repeat_over_period(source: Source, week: dict[str, Floats], step_ms: int) -> Table:
    """Scale the shares so that the mean day has --daily-total vehicles, and repeat the week."""
    source.understood.format = "a weekly traffic profile"
    for option in ("timezone", "stamp", "daily_total"):
        source.mark_used(option)
    daily_total = source.options.daily_total
    sum_of_shares = float(np.sum(week.get("traffic", sum(week.values()))))
    if not daily_total or not sum_of_shares:
        source.fail(None, "this is a weekly profile; give the vehicles a day with --daily-total")
    if source.period_ms is None or source.period_ms[1] - source.period_ms[0] > 30 * YEAR_MS:
        source.fail(None, "this is a weekly profile; give the period with --from and --to")
    if source.options.timezone is None:
        source.note("the profile's hours are taken as UTC, since no zone is given; see --timezone")
    zone, span_ms = source.options.timezone or UTC, min(step_ms, HOUR_MS)
    from_ms, to_ms = source.period_ms
    # Rows start on the local hour, also in a zone that is half an hour off UTC.
    offset = pd.Timestamp(from_ms, unit="ms", tz=zone).utcoffset()
    offset_ms = round(offset.total_seconds() * 1000) if offset else 0
    time_ms = np.arange(floor_to(from_ms + offset_ms, span_ms) - offset_ms, to_ms, span_ms)
    local = pd.to_datetime(time_ms - source.options.shift, unit="ms", utc=True).tz_convert(zone)
    minute_of_week = np.asarray((local.day_of_week * 24 + local.hour) * 60 + local.minute, np.int64)
    slots = minute_of_week * MINUTE_MS // step_ms
    per_hour = 7 * daily_total / sum_of_shares * HOUR_MS / step_ms
    values = {name: shares[slots] * per_hour for name, shares in week.items()}
    return Table(source.path, span_ms, time_ms, values)
