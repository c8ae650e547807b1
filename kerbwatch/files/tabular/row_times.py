"""The time of each row of a general table, from whichever columns hold it.

Of local and UTC columns, UTC is used. Of two clocks, the first is used, and a difference of a
minute or more is reported. Whether `18.50` has minutes or is a decimal hour is settled by the
steps.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kerbwatch.files.source import Source, as_argument, quoted
from kerbwatch.files.tabular.cells import Cells
from kerbwatch.files.tabular.dates import (
    Timestamps,
    parse_offset_ms,
    parse_timestamps,
    times_of_day_ms,
    timestamps_from_parts,
)
from kerbwatch.files.tabular.frames import FrameSheet
from kerbwatch.files.tabular.layout import Layout, pad_to
from kerbwatch.files.tabular.names import match_key
from kerbwatch.files.tabular.row_lengths import (
    differences_ms,
    have_one_length,
    lengths_between,
    named_length_ms,
    usual_length_ms,
)
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.time_columns import TIME_OF_DAY_PARTS
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.errors import InputError
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.table import Floats, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, MINUTE_MS, format_duration

_WEBTRIS_SPAN_MS = 15 * MINUTE_MS
_COMPARED_ROWS = 200  # of a second column of times


class RowTimes:
    """The times of the selected rows, which are parsed together for one order of day and month.

    `parsed` has the timestamps of those columns that were read without a string for each row. The
    argument `rows` of the methods holds some of the `selected` positions, in rising order.
    """

    def __init__(
        self,
        source: Source,
        sheet: Sheet | FrameSheet,
        layout: Layout,
        cells: Cells,
        parsed: Mapping[int, Timestamps],
        timing: Timing,
        selected: Times,
    ) -> None:
        self._source, self._layout, self._cells, self._parsed = source, layout, cells, parsed
        self._timing, self._selected = timing, selected
        self._line_numbers = cells.line_numbers
        if len(selected) < len(cells.line_numbers):
            self._line_numbers = stored(cells.line_numbers[selected])
        self._lengths_ms: Times | None = None  # of each row, and 0 where it is not known
        self._starts = self._with_offsets(self._read_starts())
        if self._lengths_ms is None and not self._starts.are_dates:
            self._lengths_ms = self._named_lengths_ms()
        if isinstance(sheet, Sheet):
            self._compare_second_times(sheet)

    def timestamps(self, rows: Times) -> Timestamps:
        starts = self._starts
        if len(rows) != len(self._selected):
            starts = starts.rows(np.searchsorted(self._selected, rows))
        return _with_misdated_midnights_moved(self._source, starts)

    def of_one_length(self, rows: Times) -> Times:
        """Return the rows without those of another length, such as days among hours."""
        if self._lengths_ms is None:
            return rows
        at = np.searchsorted(self._selected, rows)
        return rows[have_one_length(self._source, self._starts.rows(at), self._lengths_ms[at])]

    def timing(self, rows: Times) -> Timing:
        """Return what the table states about its times, with any length that these rows show."""
        if self._lengths_ms is None:
            return self._timing
        at = np.searchsorted(self._selected, rows)
        length_ms = usual_length_ms(self._lengths_ms[at])
        if length_ms and not self._layout.time.end_positions:
            # A running mean, as over 8 hours, has a row more often than that.
            steps_ms = np.diff(np.unique(self._starts.wall_ms[at]))
            if len(steps_ms) and np.median(steps_ms) < length_ms:
                return self._timing
        return replace(self._timing, span_ms=length_ms or self._timing.span_ms)

    def _read_starts(self) -> Timestamps:
        source, layout, time = self._source, self._layout, self._layout.time
        line_numbers = self._line_numbers
        if time.date is None:
            parts, clocks = self._time_parts(), self._clocks(time.clock)
            if clocks:
                parts["hour"] = times_of_day_ms(source, clocks, line_numbers) / HOUR_MS
            return timestamps_from_parts(source, parts, line_numbers)
        ends = None
        if time.start_positions | time.end_positions <= self._parsed.keys():
            starts = self._parsed[time.date]
            if len(self._selected) < len(starts.wall_ms):
                starts = starts.rows(self._selected)
            if time.end_date is not None:
                ends = self._parsed[time.end_date].rows(self._selected)
                if (ends.offset_ms is None) != (starts.offset_ms is None):
                    source.fail(
                        None, "only one of its start and end has a time zone; give both one"
                    )
        else:
            clocks = self._clocks_from_parts() if time.parts else self._clocks(time.clock)
            dates = self._texts(time.date)
            if re.fullmatch(r"\d{6}", dates[0]):  # BASt's yymmdd
                dates = [f"20{text}" for text in dates]
            starts = parse_timestamps(source, dates, line_numbers, clocks, layout.preamble)
            clock_heading = "" if time.clock is None else layout.headings[time.clock]
            if match_key(clock_heading) == "timeperiodending":
                # WebTRIS gives a quarter of an hour the time of its last minute.
                self._timing = replace(self._timing, span_ms=_WEBTRIS_SPAN_MS)
                end_ms = (starts.wall_ms // _WEBTRIS_SPAN_MS + 1) * _WEBTRIS_SPAN_MS
                return replace(starts, wall_ms=end_ms)
            if time.end_positions:
                dates = dates if time.end_date is None else self._texts(time.end_date)
                clocks = self._clocks(time.end_clock)
                ends = parse_timestamps(source, dates, line_numbers, clocks, layout.preamble)
        if ends is not None:
            self._lengths_ms = lengths_between(starts, ends)
        elif starts.offset_ms is not None and match_key(layout.headings[time.date]) == "time":
            self._timing = replace(self._timing, is_clean_table=True)
        return starts

    def _with_offsets(self, starts: Timestamps) -> Timestamps:
        """Give local times the offsets from UTC that stand in a column of their own."""
        position = self._layout.time.offset
        if position is None or starts.offset_ms is not None:
            return starts
        heading = self._layout.headings[position]
        codes, texts = self._cells.factorized(position)
        offsets_ms = np.array([parse_offset_ms(text, heading) for text in texts], np.float64)
        offsets_ms = offsets_ms[codes[self._selected]]
        if np.isnan(offsets_ms).any():  # so the zone is still in doubt
            return starts
        return replace(starts, offset_ms=offsets_ms.astype(np.int64))

    def _named_lengths_ms(self) -> Times | None:
        if self._layout.time.length is None:
            return None
        codes, texts = self._cells.factorized(self._layout.time.length)
        return np.array([named_length_ms(text) for text in texts], np.int64)[codes[self._selected]]

    def _compare_second_times(self, sheet: Sheet) -> None:
        """Remark on a second column of times that disagrees, as a logger's clock may."""
        time, headings = self._layout.time, self._layout.headings
        if time.date is None or time.second_date is None:
            return
        at = np.unique(np.linspace(0, len(self._selected) - 1, _COMPARED_ROWS).astype(np.int64))
        indices = np.searchsorted(sheet.line_numbers, self._line_numbers[at]).tolist()
        texts = [pad_to(sheet.cells(index), len(headings))[time.second_date] for index in indices]
        at, texts = at[[bool(text) for text in texts]], list(filter(None, texts))
        if not texts:
            return
        without_remarks = Source(self._source.path, self._source.options)
        try:
            others = parse_timestamps(without_remarks, texts, self._line_numbers[at])
        except InputError:  # so it is no column of times, and is only listed as not used
            return
        most_ms = int(np.abs(differences_ms(self._starts.rows(at), others)).max())
        if most_ms >= MINUTE_MS:
            used, other = headings[time.date], headings[time.second_date]
            most = format_duration(most_ms // MINUTE_MS * MINUTE_MS)
            self._source.note(
                f"{quoted(used)} gives the times, but {quoted(other)} differs from it by as much"
                f" as {most}; to use that instead, give --column {as_argument(f'{used}=')}"
            )

    def _texts(self, position: int) -> list[str]:
        column, rows = self._cells.texts(position), self._selected
        return column if len(rows) == len(column) else [column[row] for row in rows.tolist()]

    def _time_parts(self) -> dict[str, Floats]:
        return {
            part: self._cells.numbers(position, self._layout.headings[position], self._selected)
            for part, position in self._layout.time.parts.items()
        }

    def _clocks(self, position: int | None) -> list[str] | None:
        """Return the times of day with any AM or PM, or None if they have no column."""
        if position is None:
            return None
        clocks, am_pm = self._texts(position), self._layout.time.am_pm
        if all(text.isdecimal() for text in clocks):
            # Bare numbers are hours, or if any is above 24, times like 930 or 180000.
            if max(map(int, clocks)) > 24:
                width = 6 if max(map(len, clocks)) == 6 else 4
                clocks = [text.zfill(width) for text in clocks]
        elif all(re.fullmatch(r"\d\d?([.,]\d+)?", text) for text in clocks):
            clocks = self._clocks_from_decimals(clocks)
        if am_pm is not None and position == self._layout.time.clock:
            pairs = zip(clocks, self._texts(am_pm), strict=True)
            clocks = [f"{clock} {half}" for clock, half in pairs]
        return clocks

    def _clocks_from_decimals(self, texts: list[str]) -> list[str]:
        """Read 18.30 as half past six, or 18.50 as that, whichever gives the more even steps."""
        numbers = np.array([text.replace(",", ".") for text in texts], np.float64)
        hours, hundredths = np.divmod(np.round(numbers * 100, 6), 100)
        as_minutes_s = np.round(hours * 3600 + hundredths * 60)
        as_hours_s = np.round(numbers * 3600)
        if (np.abs(as_hours_s - np.round(as_hours_s / 60) * 60) <= 18).all():  # 18.17 is 18:10
            as_hours_s = np.round(as_hours_s / 60) * 60
        can_be_minutes = ((hundredths < 60) & (hundredths % 1 == 0)).all()
        has_two_digits = all(re.fullmatch(r"\d+[.,]\d\d", text) for text in texts)
        advantage = _count_even_steps(as_minutes_s) - _count_even_steps(as_hours_s)
        if not hundredths.any() or (can_be_minutes and (advantage, has_two_digits) > (0, False)):
            seconds = as_minutes_s
        elif numbers.max() > 1 and (advantage < 0 or not can_be_minutes):
            seconds = as_hours_s
            self._source.note("its times of day are read as decimal hours, so 18.5 is 18:30")
        else:
            row = int(hundredths.argmax())
            self._source.fail(
                int(self._line_numbers[row]),
                f"{quoted(texts[row])} may have minutes or a fraction; write times like 18:30",
            )
        whole = seconds.astype(np.int64).tolist()
        return [f"{second // 3600}:{second // 60 % 60:02}:{second % 60:02}" for second in whole]

    def _clocks_from_parts(self) -> list[str]:
        """Return the times of day from columns of hours, minutes and seconds."""
        parts = self._time_parts()
        columns = [parts.get(part, np.zeros(len(self._selected))) for part in TIME_OF_DAY_PARTS]
        return [
            f"{hour:g}:{minute:02g}:{second:06.3f}"
            for hour, minute, second in zip(*columns, strict=True)
        ]


def _count_even_steps(seconds: Floats) -> int:
    """Return how many of the steps between the distinct times have the commonest length."""
    return int(np.unique(np.diff(np.unique(seconds)), return_counts=True)[1].max(initial=0))


def _with_misdated_midnights_moved(source: Source, timestamps: Timestamps) -> Timestamps:
    """Correct a file that ends each day with 00:00 under that same day's date."""
    wall_ms = timestamps.wall_ms
    goes_back = np.flatnonzero(wall_ms[1:] < wall_ms[:-1]) + 1
    padded_ms = np.concatenate(([0, 0], wall_ms, [LAST_TIME_MS]))
    earlier_ms, previous_ms, own_ms, next_ms = (padded_ms[goes_back + at] for at in range(4))
    is_misdated = (
        (own_ms % DAY_MS == 0)
        & ((previous_ms - own_ms) // HOUR_MS == 23)  # it follows the last hour of its day
        & (next_ms > own_ms + DAY_MS)
        & (earlier_ms < previous_ms)  # and the rows were rising until then
    )
    # Among shuffled rows, a midnight follows its day's last hour by chance.
    is_shuffled = (~is_misdated).sum() > 0.25 * len(wall_ms)
    if is_shuffled or not is_misdated.any():
        return timestamps
    source.note("00:00 after a day's last hour is taken as 24:00 of that day")
    wall_ms = wall_ms.copy()
    wall_ms[goes_back[is_misdated]] += DAY_MS
    return replace(timestamps, wall_ms=wall_ms, has_midnight_as_24=True)
