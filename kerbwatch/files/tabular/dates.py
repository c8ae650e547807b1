"""Parsing dates and times of day in their many spellings. Time zones are applied in `timing`."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from kerbwatch.config.reading import parse_zone
from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.date_order import dates_to_wall_ms, split_date
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.table import Floats, Mask, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, MINUTE_MS, SECOND_MS

# These patterns are matched against text in lower case.
_MONTH = r"[^\W\d_]{3,}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = (
    r"\d{4} ?[-/.年년] ?\d\d? ?[-/.月월] ?\d\d?(?:[日일]|\.(?= |$))?"  # 2009-01-31
    r"|\d\d?(?:/\d\d?/|-\d\d?-|\. ?\d\d?\. ?)(?:\d{4}|\d\d)"  # 31/01/2009 or 1/31/09
    rf"|{_DAY}[-/. ]*{_MONTH}[-/., ]*(?:\d{{4}}|\d\d(?![:\d]))"  # 31-jan-2009
    rf"|{_MONTH} {_DAY},? \d{{4}}"  # january 31st, 2009
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"  # 2009-jan-31
    r"|(?:19|20)\d\d[01]\d[0-3]\d"  # 20090131
)
_WEEKDAY = r"[^\W\d_]+\.?,? "
_DATE_THEN_TIME = re.compile(
    rf"(?:{_WEEKDAY})??({_DATE})(?:(?:[t_,; ]+|(?<=\d{{8}}))(?:(?:at|um|à|om|klo?\.?|-) )?(\d.*))?"
)
_TIME_THEN_DATE = re.compile(rf"(\d\d?:\d\d\S*(?: [ap]m)?),? ({_DATE})")
_TIME_OF_DAY = re.compile(
    r"(?:klo?\.? ?)?(?P<hour>\d\d?)(?:(?:[:.u]| ?h ?)?(?P<minute>\d\d)"
    r"(?:(?:[:.]|m(?:in)? ?)?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?s?)?)?"
    r"(?: ?(?:h|hrs|uhr|uur|min|m))?"
    r" ?(?:(?P<am_pm>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|ces?t|mes?z|bst|ees?t|west)?"
)
_ZONE_HOURS = {"cet": 1, "mez": 1, "bst": 1, "west": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}

_TIME_RANGE = re.compile(r"(\d\d?)[:.h](\d\d)(?::00)? ?[-–] ?(\d\d?)[:.h](\d\d)(?::\d\d)?")
_CHINESE_MONTH = re.compile("(十[一二]?|[一二三四五六七八九])月")
_CHINESE_NUMERALS = ("一", "二", "三", "四", "五", "六", "七", "八", "九", "十", "十一", "十二")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OUT_OF_RANGE = "is not between 1970 and 2200; correct the year in the file, or remove such rows"
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?"
    r"(?P<zone>Z|\+00:00|(?<!\d{4})[-+]\d\d:\d\d)?"  # the general parser rounds finer local times
)
_MAX_OFFSET_HOURS = 14
_SERIAL_TIME = re.compile(r"[2-7]\d{4}([.,]\d+)?|[12]\d{9}(\.\d+)?|[12]\d{12}")
_EXCEL_DAY = re.compile(r"[2-7]\d{4}")
_EXCEL_DAYS_TO_1970 = 25569
_DAY_S = 86400


@dataclass(frozen=True, slots=True)
class Timestamps:
    """The times of a file's rows as they are written, before a time zone is applied."""

    wall_ms: Times  # the wall-clock time, counted from 1970 as if it were UTC
    line_numbers: Times
    offset_ms: Times | None = None  # from UTC, if each time states its own
    has_midnight_as_24: bool = False  # a sign that times mark the ends of rows
    are_dates: bool = False  # without a time of day

    def rows(self, which: Times | Mask) -> "Timestamps":
        """Return the timestamps of some of the rows."""
        return replace(
            self,
            wall_ms=stored(self.wall_ms[which]),
            line_numbers=stored(self.line_numbers[which]),
            offset_ms=None if self.offset_ms is None else stored(self.offset_ms[which]),
        )


def is_timestamp(text: str) -> bool:
    """Whether the text is a date, with or without a time of day."""
    is_short_number = text.replace(".", "", 1).isdecimal() and len(text) < 8
    if is_short_number or not 5 < len(text) < 60:
        return False
    return _split_timestamp(text) is not None


def is_serial_time(text: str) -> bool:
    """Whether the text could be Excel's days since 1900, or seconds or milliseconds since 1970."""
    return _SERIAL_TIME.fullmatch(text) is not None


def is_time_of_day(text: str) -> bool:
    return ":" in text and _parse_time_of_day(text) is not None


def may_be_time_of_day(text: str) -> bool:
    """Whether the text is a time of day if its heading says so, like 18.00, 18h00 or 1800."""
    is_number = re.fullmatch(r"\d{1,6}|\d\d?[.,]\d+", text)
    return bool(is_number or _TIME_RANGE.fullmatch(text) or (text and _parse_time_of_day(text)))


def parse_offset_ms(text: str, heading: str) -> int | None:
    """Parse an offset from UTC like -05:00, or a number of hours, minutes or seconds."""
    if re.fullmatch(r"[-+]?\d+(\.\d+)?", text) and not re.fullmatch(r"[-+][01]\d[03]0", text):
        unit_ms = MINUTE_MS if "min" in heading.lower() else HOUR_MS
        if re.search(r"sec|[\[(_]s\b", heading.lower()):
            unit_ms = SECOND_MS
        offset_ms = float(text) * unit_ms
        is_possible = (
            abs(offset_ms) <= _MAX_OFFSET_HOURS * HOUR_MS and offset_ms % (15 * MINUTE_MS) == 0
        )
        return round(offset_ms) if is_possible else None
    if not re.fullmatch(r"(?i)(utc|gmt)?[-+][\d:]+", text):
        return None
    parsed = _parse_time_of_day(f"00:00{text}")
    return parsed[1] if parsed else None


def parse_timestamps(
    source: Source,
    texts: list[str],
    line_numbers: Times,
    clocks: list[str] | None = None,
    preamble: str = "",
) -> Timestamps:
    """Parse a column of dates, with or without times of day, and refuse one that is neither.

    `clocks` are the times of day, if they have a column of their own. `preamble` is the text above
    the data, in which a date may settle the order of day and month.
    """
    timestamps = None
    if clocks is None:
        timestamps = _parse_iso(texts, line_numbers) or _parse_serial(texts, line_numbers)
    elif all(map(_EXCEL_DAY.fullmatch, texts)):  # a spreadsheet's dates that have lost their format
        days = np.array(texts, np.int64) - _EXCEL_DAYS_TO_1970
        texts = days.astype("datetime64[D]").astype(str).tolist()
    if timestamps is None:
        timestamps = _parse_any_spelling(source, texts, line_numbers, clocks, preamble)
    is_out_of_range = _is_out_of_range(timestamps.wall_ms)
    if is_out_of_range.any():
        row = is_out_of_range.argmax()
        message = f"{quoted(texts[row])} {_OUT_OF_RANGE}"
        source.fail(int(line_numbers[row]), message)
    return timestamps


def timestamps_from_parts(
    source: Source, parts: dict[str, Floats], line_numbers: Times
) -> Timestamps:
    """Combine columns of year, month and day or "doy", and any of hour, minute and second."""
    year = np.where(parts["year"] < 100, 1970 + (parts["year"] - 70) % 100, parts["year"])
    is_wrong = np.zeros(len(year), np.bool_)
    for part in parts.values():
        is_wrong |= np.isnan(part) | (part < 0) | (part > 2199)
    frame = pd.DataFrame({"year": year, "month": parts.get("month", 1), "day": parts.get("day", 1)})
    frame.loc[is_wrong] = 1  # or pandas would overflow before the row can be named
    days = pd.to_datetime(frame, errors="coerce")
    hour, minute = parts.get("hour", np.zeros(len(year))), parts.get("minute", 0)
    is_wrong |= days.isna().to_numpy() | (year < 1970) | (hour > 24) | (minute >= 60)
    if is_wrong.any():
        line = int(line_numbers[is_wrong.argmax()])
        source.fail(line, f"its {', '.join(parts)} are not a valid time; correct them")
    added_ms = hour * HOUR_MS + minute * MINUTE_MS + parts.get("second", 0) * SECOND_MS
    if "day" not in parts:
        added_ms += (parts.get("doy", 1) - 1) * DAY_MS
    day_ms = days.to_numpy("datetime64[ms]").astype(np.int64)
    return Timestamps(
        day_ms + np.round(added_ms).astype(np.int64),
        line_numbers,
        has_midnight_as_24=bool((hour == 24).any()),
        are_dates="hour" not in parts and not (added_ms % DAY_MS).any(),
    )


def timestamps_from_datetimes(
    source: Source, moments: pd.DatetimeIndex, line_numbers: Times
) -> Timestamps:
    """Convert a DataFrame's datetimes, rounded to the millisecond."""
    if moments.hasnans:
        source.fail(int(line_numbers[moments.isna().argmax()]), "a time is missing; correct it")
    is_aware = moments.tz is not None
    if is_aware:
        moments = moments.tz_convert(None)
    if moments.unit != "s":
        moments = moments.round("ms")
    wall_ms = moments.to_numpy("datetime64[ms]").astype(np.int64)
    is_out_of_range = _is_out_of_range(wall_ms)
    if is_out_of_range.any():
        row = is_out_of_range.argmax()
        message = f"{quoted(str(moments[row]))} {_OUT_OF_RANGE}"
        source.fail(int(line_numbers[row]), message)
    if is_aware:
        return Timestamps(wall_ms, line_numbers, offset_ms=np.zeros(len(wall_ms), np.int64))
    return Timestamps(wall_ms, line_numbers, are_dates=not (wall_ms % DAY_MS).any())


def timestamps_from_iso_bytes(
    chunks: Iterable[np.ndarray], line_numbers: Times
) -> Timestamps | None:
    """Parse ISO times quickly, or return None unless all are spelt exactly like the first.

    Each row of a chunk has the bytes of one time, and the separator after it.
    """
    example, walls_ms, offsets_ms = None, [], []
    for codes in chunks:
        example = codes[0] if example is None else example
        parsed = _parse_iso_bytes(codes, example)
        if parsed is None:
            return None
        walls_ms.append(parsed[0])
        offsets_ms += parsed[1:]
    wall_ms = stored(np.concatenate(walls_ms))
    if not offsets_ms:
        return Timestamps(wall_ms, line_numbers)
    offset_ms = stored(np.concatenate(offsets_ms))
    # "08:00-09:00" may be a range. Its end would have been taken for an offset.
    if offset_ms.max() <= 0 and offset_ms.any() and not np.ptp((offset_ms + wall_ms) % DAY_MS):
        return None
    return Timestamps(wall_ms, line_numbers, offset_ms)


def _parse_iso_bytes(codes: np.ndarray, example: np.ndarray) -> list[Times] | None:
    """Return the wall-clock times, followed by the offsets from UTC if the times state any."""
    match = _ISO.fullmatch(example[:-1].tobytes().decode("ascii", "replace"))
    if not match:
        return None
    zone = match["zone"] or ""
    length = len(example) - 1 - len(zone)
    # Each must have a digit where the example has one, and elsewhere the same character. The bytes
    # are unsigned, so one that is too low wraps around and fails the same comparison.
    is_digit = example - ord("0") < 10
    digits = codes - np.where(is_digit, ord("0"), example)
    if not (digits <= 9 * is_digit.view(np.uint8)).all():
        return None
    try:
        strings = np.ascontiguousarray(codes[:, :length]).view(f"S{length}")[:, 0]
        wall_ms = strings.astype("datetime64[ms]").astype(np.int64)
    except ValueError:
        return None
    if _is_out_of_range(wall_ms).any():
        return None
    if zone in ("", "Z"):
        return [wall_ms, np.zeros(len(codes), np.int64)] if zone else [wall_ms]
    hours, minutes = (10 * digits[:, at] + digits[:, at + 1] for at in (length + 1, length + 4))
    if hours.max() > _MAX_OFFSET_HOURS or minutes.max() > 59:
        return None
    offset_ms = hours.astype(np.int64) * HOUR_MS + minutes.astype(np.int64) * MINUTE_MS
    return [wall_ms, offset_ms if zone[0] == "+" else -offset_ms]


def duration_as_clock(seconds: float) -> str:
    """Write the time since midnight as a time of day, which may be 24:00."""
    minutes, seconds = divmod(seconds, 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"


def times_of_day_ms(source: Source, texts: list[str], line_numbers: Times) -> Times:
    """Parse a column of times of day into milliseconds since midnight."""
    return _parse_times_of_day(source, texts, line_numbers)[0]


def _is_out_of_range(wall_ms: Times) -> Mask:
    # The first day of 1970 is what a clock shows that was never set.
    return (wall_ms < DAY_MS) | (wall_ms > LAST_TIME_MS)


def _parse_iso(texts: list[str], line_numbers: Times) -> Timestamps | None:
    if not _ISO.fullmatch(texts[0]):
        return None
    codes = np.frombuffer("\n".join([*texts, ""]).encode("ascii", "replace"), np.uint8)
    if len(codes) != (len(texts[0]) + 1) * len(texts):
        return None
    return timestamps_from_iso_bytes([codes.reshape(len(texts), -1)], line_numbers)


def _parse_serial(texts: list[str], line_numbers: Times) -> Timestamps | None:
    """Parse Excel's or Unix's numbers, or return None if the texts are something else."""
    if is_timestamp(texts[0]) or not all(map(is_serial_time, texts)):
        return None
    texts = [text.replace(",", ".") for text in texts]
    numbers = np.array(texts, np.float64)
    if numbers.max() >= 1e5:  # Unix time, which is in UTC
        wall_ms = np.round(np.where(numbers < 1e11, numbers * SECOND_MS, numbers)).astype(np.int64)
        return Timestamps(wall_ms, line_numbers, offset_ms=np.zeros(len(texts), np.int64))
    seconds = np.round((numbers - _EXCEL_DAYS_TO_1970) * _DAY_S).astype(np.int64)
    # Days with few decimals miss the whole minutes that they stand for by up to their last digit.
    whole_minutes_s = (seconds + 30) // 60 * 60
    decimals = max(len(text.partition(".")[2]) for text in texts)
    if (np.abs(seconds - whole_minutes_s) <= _DAY_S / 10**decimals).all():
        seconds = whole_minutes_s
    return Timestamps(seconds * SECOND_MS, line_numbers)


def _parse_any_spelling(
    source: Source, texts: list[str], line_numbers: Times, clocks: list[str] | None, preamble: str
) -> Timestamps:
    """Parse timestamps with the general patterns. Each distinct text is parsed only once."""
    codes, distinct = pd.factorize(np.array(texts, object))
    pairs = []
    for index, text in enumerate(distinct):
        pair = _split_timestamp(text)
        if pair is None:
            message = f"{quoted(text)} is not a date; write it like 2009-01-31 13:00"
            source.fail(int(line_numbers[np.argmax(codes == index)]), message)
        pairs.append(pair)
    dates, own_clocks = np.array(pairs, object)[codes].T
    are_dates = clocks is None and not any(own_clocks)
    if clocks is None:
        clocks = own_clocks.tolist()
    clock_ms, offset_ms = _parse_times_of_day(source, clocks, line_numbers)
    codes, distinct = pd.factorize(dates)
    wall_ms = dates_to_wall_ms(source, list(distinct), codes, clock_ms, line_numbers, preamble)
    has_midnight_as_24 = bool((clock_ms == DAY_MS).any())
    return Timestamps(wall_ms, line_numbers, offset_ms, has_midnight_as_24, are_dates)


def _split_timestamp(text: str) -> tuple[str, str] | None:
    """Return the date and the time of day, which may be empty, or None if there is no date."""
    text = unicodedata.normalize("NFKC", text).lower().strip(" '")
    if "月" in text:
        text = _CHINESE_MONTH.sub(lambda month: _MONTHS[_CHINESE_NUMERALS.index(month[1])], text)
    match = _DATE_THEN_TIME.fullmatch(text)
    if match:
        date, clock = match.groups("")
    else:
        match = _TIME_THEN_DATE.fullmatch(text)
        if not match:
            return None
        clock, date = match.groups()
    return (date, clock) if split_date(date) else None


def _parse_time_of_day(text: str) -> tuple[int, int | None] | None:
    """Return the milliseconds since midnight and any stated offset from UTC, or None if invalid."""
    if not text:  # spreadsheets save midnight as a bare date
        return 0, None
    match = _TIME_OF_DAY.fullmatch(unicodedata.normalize("NFKC", text).lower())
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if match["am_pm"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match["am_pm"] == "p" else 0)
    clock_ms = ((hour * 60 + minute) * 60 + second) * SECOND_MS
    clock_ms += round(float(f"0.{match['fraction'] or 0}") * SECOND_MS)
    if minute > 59 or second > 60 or clock_ms > DAY_MS:
        return None
    zone = match["zone"]
    if zone is None:
        return clock_ms, None
    if zone in _ZONE_HOURS:
        return clock_ms, _ZONE_HOURS[zone] * HOUR_MS
    try:
        offset = parse_zone(zone.replace(" ", "")).utcoffset(None) or timedelta()
    except ValueError:
        return None
    return clock_ms, offset // timedelta(milliseconds=1)


def _parse_times_of_day(
    source: Source, texts: list[str], line_numbers: Times
) -> tuple[Times, Times | None]:
    """Return the milliseconds since midnight, and the offsets from UTC if the times state them."""
    codes, distinct = pd.factorize(np.array(texts, object))
    clocks_ms, offsets_ms = [], list[int | None]()
    for index, text in enumerate(_starts_of_ranges(list(distinct))):
        parsed = _parse_time_of_day(text)
        if parsed is None:
            problem = "is not a time of day"
        elif offsets_ms and (parsed[1] is None) != (offsets_ms[0] is None):
            problem = "differs from others in having a zone"
        else:
            clocks_ms.append(parsed[0])
            offsets_ms.append(parsed[1])
            continue
        line = int(line_numbers[np.argmax(codes == index)])
        source.fail(line, f"{quoted(text)} {problem}; correct it")
    clock_ms = np.array(clocks_ms, np.int64)[codes]
    if offsets_ms[0] is None:
        return clock_ms, None
    return clock_ms, np.array(offsets_ms, np.int64)[codes]


def _starts_of_ranges(texts: list[str]) -> list[str]:
    """If the texts are ranges like "08:00-09:00", return their starts, and otherwise the texts.

    One such text could as well be a time with an offset from UTC. Ranges all have the same length.
    """
    starts, lengths_min = [], set()
    for text in texts:
        match = _TIME_RANGE.fullmatch(text)
        if not match:
            return texts
        hour, minute, end_hour, end_minute = map(int, match.groups())
        starts.append(f"{match[1]}:{match[2]}")
        lengths_min.add(((end_hour - hour) * 60 + end_minute - minute) % (24 * 60))
    return starts if len(texts) > 1 and len(lengths_min) == 1 else texts
