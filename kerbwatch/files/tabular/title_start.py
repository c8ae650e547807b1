"""Tables whose rows hold an elapsed time or a time of day, and whose title holds the date.

If the first row comes one step after the start, the times mark the rows' ends.
"""

import re
from dataclasses import replace

import numpy as np

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular import time_words
from kerbwatch.files.tabular.dates import (
    is_time_of_day,
    is_timestamp,
    parse_timestamps,
    times_of_day_ms,
)
from kerbwatch.files.tabular.layout import is_any_time, is_number, pad_to
from kerbwatch.files.tabular.names import match_key
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.time_columns import find_time_parts, is_clock_heading
from kerbwatch.model.table import Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, format_iso

_SEARCHED_LINES = 100  # in which the headings must stand
_ELAPSED = re.compile(
    r"(?i)(?:elapsed(?:[ _]?time)?|time(?:[ _]elapsed| since start)?|run ?time|laufzeit|zeit)"
    r"[ _]?[\[(]?(?P<unit>s|secs?|seconds|min|minutes|h|hours|hh:mm:ss)?[)\]]?"
)
_UNITS_MS = {"s": SECOND_MS, "m": MINUTE_MS, "h": HOUR_MS}
_START = re.compile(r"(?i)start|begin|début|inicio|inizio")
_CLOCK = re.compile(
    r"(?i)(?<![\d:])\d\d?:\d\d(?::\d\d(?:\.\d+)?(?:z\b|[-+]\d\d:\d\d(?!:))?)?(?: ?[ap]m)?"
)
_WEEKDAY = re.compile(r"(?i)(mon|tues|wednes|thurs|fri|satur|sun|week)day|mon$|sun$|day$")
_MAX_WORDS_IN_A_DATE = 3

_DatedLine = tuple[int, str]  # the line's number, and the date in it


def with_full_times(source: Source, sheet: Sheet) -> Sheet:
    """Return the sheet with dates and times in its column of time, or as it is if it has them."""
    found = _find_time_without_date(sheet)
    if found is None:
        return sheet
    heading_index, first, position = found
    title = [
        (sheet.line_numbers[index], " ".join(filter(None, sheet.cells(index))))
        for index in range(heading_index)
    ]
    headings = sheet.cells(heading_index)
    heading = headings[position]
    has_clocks = is_time_of_day(sheet.cells(first)[position])
    is_elapsed = not (has_clocks and is_clock_heading(heading))
    if is_elapsed and not _ELAPSED.fullmatch(heading):
        return sheet
    dated = _start_date(source, title)
    start_clock = _start_clock(title)
    if dated is None or (is_elapsed and not start_clock):
        return sheet
    rows = [sheet.cells(index) for index in range(first, len(sheet.lines))]
    is_time = is_time_of_day if has_clocks else is_number
    timed = [at for at, row in enumerate(rows) if is_time(pad_to(row, position + 1)[position])]
    texts = [rows[at][position] for at in timed]
    line_numbers = np.asarray(sheet.line_numbers)[first:][timed]
    preamble = "\n".join(text for _, text in title)
    start = parse_timestamps(source, [dated[1]], np.array([dated[0]]), [start_clock], preamble)
    start_ms = int(start.wall_ms[0])
    if is_elapsed:
        wall_ms = start_ms + _elapsed_ms(source, heading, texts, line_numbers)
        origin = f"counted from {format_iso(start_ms).removesuffix('Z')}"
        source.note(f"{quoted(heading)} is {origin}, which is on line {dated[0]}")
        # If the first row comes one step after the start, times mark the ends of rows.
        steps_ms = np.diff(wall_ms[:2], prepend=start_ms)
        if heading.lower() in ("time", "zeit") and steps_ms[0] > 2 * steps_ms[-1]:
            source.fail(
                int(line_numbers[0]),
                f"{quoted(texts[0])} may be a time of day or the time since the start; write it"
                ' like 18:00, or head the column "Elapsed [s]"',
            )
        headings[position] = "End time" if steps_ms[0] == steps_ms[-1] > 0 else "Time"
    else:
        clock_ms = times_of_day_ms(source, texts, line_numbers)
        wall_ms = with_dates(clock_ms, start_ms if start_clock else start_ms + int(clock_ms[0]))
        source.note(f"its rows have no date, so they start on {quoted(dated[1])} (line {dated[0]})")
    zone = ""
    if start.offset_ms is not None:
        wall_ms, zone = wall_ms - start.offset_ms[0], "Z"
    full_times = np.datetime_as_string(wall_ms.astype("datetime64[ms]")).tolist()
    for at, text in zip(timed, full_times, strict=True):
        rows[at][position] = text + zone
    header = [*sheet.lines[:first]]
    header[heading_index] = sheet.separator.join(headings)
    return replace(sheet, lines=[*header, *map(sheet.separator.join, rows)])


def with_dates(clock_ms: Times, start_ms: int) -> Times:
    """Add the date to times of day that follow the start, and may run past midnight."""
    start_of_day_ms, start_clock_ms = start_ms - start_ms % DAY_MS, start_ms % DAY_MS
    midnights_passed = np.cumsum(np.diff(clock_ms, prepend=start_clock_ms) < -DAY_MS // 2)
    return start_of_day_ms + midnights_passed * DAY_MS + clock_ms


def _find_time_without_date(sheet: Sheet) -> tuple[int, int, int] | None:
    """Return the indices of the headings and the first row of data, and the time's position."""
    rows = [sheet.cells(index) for index in range(min(len(sheet.lines), _SEARCHED_LINES + 3))]
    for index, row in enumerate(rows[1:-2], 1):
        positions = [
            position
            for position, text in enumerate(row[:3])
            if is_clock_heading(text) or _ELAPSED.fullmatch(text)
        ]
        if not positions or any(map(is_number, row)) or "year" in find_time_parts(row):
            continue
        position = positions[0]
        first = index + 1 if any(map(is_number, rows[index + 1])) else index + 2  # under units
        sample = [pad_to(below, len(row)) for below in rows[first : first + 2]]
        times = [below[position] for below in sample]
        if not all(is_time_of_day(text) or is_number(text) for text in times):
            continue
        has_dates = any(is_timestamp(cell) for cell in sample[0]) or is_any_time(times[0])
        has_date_heading = any(match_key(text).startswith(("date", "datum")) for text in row)
        is_weekly_profile = any(map(_WEEKDAY.match, [*row, *sample[0]]))
        return (
            None if has_dates or has_date_heading or is_weekly_profile else (index, first, position)
        )
    return None


def _start_date(source: Source, title: list[tuple[int, str]]) -> _DatedLine | None:
    """Return the date in a line about the start, or else the title's only date of the data."""
    dated = [(line, text, date) for line, text in title if (date := _date_in(text))]
    starts = [(line, date) for line, text, date in dated if _START.search(text)]
    others = [(line, date) for line, text, date in dated if not time_words.EVENT.search(text)]
    candidates = starts or others
    if len({date for _, date in candidates}) > 1:
        source.fail(
            candidates[1][0],
            "its rows have no date, and its title has several; keep only the line with the start",
        )
    return candidates[0] if candidates else None


def _date_in(text: str) -> str:
    """Return the first date among the words of a line, or an empty string."""
    words = [word.strip("[](),;") for word in re.split(r"[\s=]+|:(?!\d)|(?<=\d)T(?=\d)", text)]
    words = [word for word in words[:40] if word and not _CLOCK.match(word)]
    for first in range(len(words)):
        for count in range(1, _MAX_WORDS_IN_A_DATE + 1):
            date = " ".join(words[first : first + count])
            if is_timestamp(date) and not date.isdecimal():
                return date
    return ""


def _start_clock(title: list[tuple[int, str]]) -> str:
    clocks = (_CLOCK.search(text) for _, text in title if _START.search(text))
    return next((clock[0] for clock in clocks if clock), "")


def _elapsed_ms(source: Source, heading: str, texts: list[str], line_numbers: Times) -> Times:
    if is_time_of_day(texts[0]):
        if texts[0].count(":") != 2:
            message = f"{quoted(texts[0])} may be hours or minutes; write it like 00:01:30"
            source.fail(int(line_numbers[0]), message)
        return with_dates(times_of_day_ms(source, texts, line_numbers), 0)
    match = _ELAPSED.fullmatch(heading)
    unit = match["unit"] if match else None
    if not unit:
        source.note(f'{quoted(heading)} is taken as seconds; if not, head it like "time [min]"')
    try:
        numbers = np.array([text.replace(",", ".") for text in texts], np.float64)
    except ValueError:
        source.fail(None, f"{quoted(heading)} has separators of thousands; remove them")
    elapsed_ms = numbers * _UNITS_MS[(unit or "s")[0].lower()]
    return np.round(np.clip(elapsed_ms, -1e14, 1e14)).astype(np.int64)
