"""A weekly traffic profile, laid over a period in local time."""

from datetime import UTC

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular import traffic
from kerbwatch.files.tabular.cells import Cells
from kerbwatch.files.tabular.columns import is_traffic, told_heading
from kerbwatch.files.tabular.dates import times_of_day_ms
from kerbwatch.files.tabular.frames import FrameCells, FrameSheet
from kerbwatch.files.tabular.names import Heading, key
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.time_columns import part_of
from kerbwatch.model.table import Floats, Table
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, YEAR_MS, floor_to

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAYS = {
    **{name[:length]: [day] for day, name in enumerate(_DAY_NAMES) for length in (2, 3, 4, 9)},
    **{name: [0, 1, 2, 3, 4] for name in ("weekday", "weekdays", "workday", "monfri")},
    **{name: [5, 6] for name in ("weekend", "satsun")},
    **{name: list(range(7)) for name in ("all", "daily")},
}
_DAY_HEADINGS = {"day", "weekday", "dow"}
_SHARES = ("share", "fraction", "percent", "factor", "weight", "profile")


def read_profile(source: Source, sheet: Sheet | FrameSheet) -> Table | None:
    """Rows of hours with a column for each day, or rows of day and hour; None if it is neither."""
    for at in range(min(len(sheet.numbers) - 1, 1 if isinstance(sheet, FrameSheet) else 20)):
        texts = sheet.cells(at)
        keys = [key(text) for text in texts]
        hour = next((p for p, k in enumerate(keys) if part_of(k) == "hour" or k == "time"), None)
        first = sheet.cells(at + 1)
        day = next((p for p, text in enumerate(first) if key(text) in _DAYS), None)
        by_day = [p for p, k in enumerate(keys) if k in _DAYS] if day is None else []
        if hour is not None and day is None and len(by_day) < 2 and _DAY_HEADINGS & {*keys}:
            cure = "write days as Mon to Sun, since their numbers differ between countries"
            source.fail(sheet.numbers[at + 1], f"if this is a weekly profile, {cure}")
        if hour is not None and (day is not None or by_day):
            break
    else:
        return None
    named = {
        p: Heading("traffic") for p in by_day or [p for p, k in enumerate(keys) if k in _SHARES]
    }
    for position, text in enumerate(texts):
        if isinstance(heading := told_heading(source, text), Heading) and is_traffic(heading.name):
            named[position] = heading
    if not named:
        source.fail(sheet.numbers[at], 'a profile needs a column "share", or "ldv" and "hdv"')
    cells: Cells
    if isinstance(sheet, FrameSheet):
        cells = FrameCells(source, sheet, sheet.rows_with_cells(), named)
    else:
        body, textual = sheet.part(at + 1), {hour, day or 0} - set(named)
        cells = TextCells(source, body.lines, body.numbers, body.separator, named, textual)
    clock_ms = times_of_day_ms(source, cells.texts(hour), cells.line_numbers)
    step_ms = DAY_MS // len(np.unique(clock_ms))
    clock_ms = clock_ms - (
        step_ms if clock_ms.max() == DAY_MS or source.options.stamp == "end" else 0
    )
    if (clock_ms % step_ms).any() or DAY_MS % step_ms or step_ms < MINUTE_MS:
        source.fail(None, "a profile's times must divide the day evenly, like hours 0 to 23")
    weeks: dict[int, Floats] = {}
    for position in named:
        week = weeks.setdefault(0 if by_day else position, np.full((7, DAY_MS // step_ms), np.nan))
        days = [texts[position]] * len(clock_ms) if day is None else cells.texts(day)
        shares = cells.numbers(position, texts[position])
        for line, name, slot, share in zip(
            cells.line_numbers, days, clock_ms % DAY_MS // step_ms, shares, strict=True
        ):
            if (
                key(name) not in _DAYS
                or not share >= 0
                or not np.isnan(week[_DAYS[key(name)], slot]).all()
            ):
                source.fail(
                    int(line), f"{quoted(name)} needs one share, of 0 or more, for each time"
                )
            week[_DAYS[key(name)], slot] = share
    for week in weeks.values():
        for missing in np.flatnonzero(np.isnan(week).any(axis=1))[:1]:
            source.fail(None, f"the profile does not cover all of {_DAY_NAMES[missing].title()}")
    headings = {0: Heading("traffic")} if by_day else named
    values = traffic.by_class(
        source, [(headings[p], texts[p], w.ravel()) for p, w in weeks.items()]
    )
    return _laid_out(source, values, step_ms)


def _laid_out(source: Source, week: dict[str, Floats], step_ms: int) -> Table:
    """The daily total is the mean of the seven days."""
    total, zone = source.options.daily_total, source.options.timezone
    whole = float(np.sum(week.get("traffic", sum(week.values()))))
    if not total or not whole:
        source.fail(None, "this is a weekly profile; give the vehicles a day with --daily-total")
    if source.period_ms is None or source.period_ms[1] - source.period_ms[0] > 30 * YEAR_MS:
        source.fail(None, "this is a weekly profile; give the period with --from and --to")
    if zone is None:
        source.note("the profile's hours are taken as UTC, for want of knowing; see --timezone")
    span_ms = min(step_ms, HOUR_MS)
    from_ms, to_ms = source.period_ms
    offset = pd.Timestamp(from_ms, unit="ms", tz=zone or UTC).utcoffset()
    offset_ms = round(offset.total_seconds() * 1000) if offset else 0
    time_ms = np.arange(floor_to(from_ms + offset_ms, span_ms) - offset_ms, to_ms, span_ms)
    local = pd.to_datetime(time_ms - source.options.shift, unit="ms", utc=True).tz_convert(
        zone or UTC
    )
    slots = (
        np.asarray((local.day_of_week * 24 + local.hour) * 60 + local.minute, np.int64)
        * MINUTE_MS
        // step_ms
    )
    per_h = 7 * total / whole * HOUR_MS / step_ms
    return Table(source.path, span_ms, time_ms, {n: one[slots] * per_h for n, one in week.items()})
