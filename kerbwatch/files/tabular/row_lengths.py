"""How long each row is, where a table gives its end or names its averaging period.

Rows of another length than most, such as days among hours, are left out and reported;
--row-interval reads those instead. Without such columns, a row is as long as the usual step, and a
file with two resolutions is refused.
"""

import re

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import Timestamps
from kerbwatch.model.table import Mask, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, YEAR_MS, format_duration

_UNITS_MS = {"s": SECOND_MS, "m": MINUTE_MS, "h": HOUR_MS, "d": DAY_MS}
_NUMBER_AND_UNIT = re.compile(
    r"(?<![\d.,])(\d{1,4})[- ]?(s|sec|seconds?|mins?|minut\w+|h|hrs?|hours?|d|days?)\b"
)
_PERIOD_WORDS = (
    (r"half.?hour|halbstund|semi.?hora|demi.?heure", 30 * MINUTE_MS),
    (r"quarter.?hour|viertelstund|quart.?hora", 15 * MINUTE_MS),
    (r"\b(year|annu|anual|jahr|jaar)", YEAR_MS),
    (r"\b(month|mensu|mensil|monat|maand)", 30 * DAY_MS),
    (r"\b(week|woche|hebdo|seman|settiman)", 7 * DAY_MS),
    (r"\b(day|daily|tag|täglich|jour|di[aá]ri|giorn|dag|dygn|døgn)", DAY_MS),
    (r"\b(hour|(ein-?)?stund|stündlich|heure|hor[aá]|orari|uur|timm?e)", HOUR_MS),
)
# Scans and filter samples vary in length. Rows that differ by this factor are of another kind.
_OTHER_LENGTH_FACTOR = 1.5
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)


def named_length_ms(text: str) -> int:
    """Return the length that a cell like "hour", "24 HOUR" or "Tagesmittel" names, or else 0."""
    text = re.sub(r"^pt(\d+)m$", r"\1 min", text.lower())  # ISO 8601's PT10M
    match = _NUMBER_AND_UNIT.search(text)
    if match:
        return int(match[1]) * _UNITS_MS[match[2][0]]
    return next((length for words, length in _PERIOD_WORDS if re.search(words, text)), 0)


def differences_ms(earlier: Timestamps, later: Timestamps) -> Times:
    """Return the time between two columns of times, row by row."""
    if earlier.offset_ms is None or later.offset_ms is None:
        return later.wall_ms - earlier.wall_ms
    return (later.wall_ms - later.offset_ms) - (earlier.wall_ms - earlier.offset_ms)


def lengths_between(starts: Timestamps, ends: Timestamps) -> Times:
    """Return the time from each row's start to its end."""
    lengths_ms = differences_ms(starts, ends)
    # An end that is only a time of day lies before its start at midnight.
    lengths_ms[lengths_ms < 0] += DAY_MS
    # An end may be written as the last second or the last minute that belongs to the row.
    lengths_ms[lengths_ms % MINUTE_MS == MINUTE_MS - SECOND_MS] += SECOND_MS
    lacks_a_minute = (lengths_ms % (5 * MINUTE_MS) == 4 * MINUTE_MS) & (lengths_ms > 5 * MINUTE_MS)
    lengths_ms[lacks_a_minute] += MINUTE_MS
    return lengths_ms


def usual_length_ms(lengths_ms: Times) -> int | None:
    """Return the median of the lengths that are known, or the shorter of the middle two."""
    known_ms = np.sort(lengths_ms[lengths_ms > 0])
    return int(known_ms[(len(known_ms) - 1) // 2]) if len(known_ms) else None


def have_one_length(source: Source, starts: Timestamps, lengths_ms: Times) -> Mask:
    """Mark the rows of the usual length, or that of --row-interval, and remark on the others."""
    length_ms, from_user = usual_length_ms(lengths_ms), source.options.row_interval
    if from_user and _are_about(lengths_ms, from_user).any():
        length_ms = from_user
    if not length_ms:
        return np.ones(len(lengths_ms), np.bool_)
    is_other = (lengths_ms > 0) & ~_are_about(lengths_ms, length_ms)
    if is_other.any() and starts.offset_ms is None:
        is_other &= ~_may_span_a_clock_change(starts.wall_ms, lengths_ms - length_ms)
    other_ms = usual_length_ms(lengths_ms[is_other])
    if other_ms:
        other = format_duration(other_ms)
        source.note_rows(
            starts.line_numbers[is_other],
            f"of another length ({other}) among rows of {format_duration(length_ms)}, left out;"
            f" --row-interval {other.replace(' ', '')} reads those instead",
        )
    return ~is_other


def _are_about(lengths_ms: Times, length_ms: int) -> Mask:
    ratios = lengths_ms / length_ms
    return (ratios > 1 / _OTHER_LENGTH_FACTOR) & (ratios < _OTHER_LENGTH_FACTOR)


def _may_span_a_clock_change(wall_ms: Times, excess_ms: Times) -> Mask:
    """Mark rows that seem an hour too long or short, early on a Sunday in spring or autumn."""
    starts = pd.DatetimeIndex(wall_ms.astype("datetime64[ms]"))
    is_then = (
        (starts.day_of_week == 6) & (starts.hour < 4) & starts.month.isin(_CLOCK_CHANGE_MONTHS)
    )
    is_an_hour_off = np.isin(excess_ms, (HOUR_MS, -HOUR_MS, DAY_MS - HOUR_MS))
    # A whole day among hours is 23 hours too long as well.
    return np.asarray(is_then & is_an_hour_off & ((excess_ms <= HOUR_MS) | (starts.hour > 0)))
