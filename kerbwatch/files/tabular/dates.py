"""Dates and times of day, however they are spelt. What a zone makes of them is in `timing`."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from kerbwatch.config.reading import parse_zone
from kerbwatch.files.source import Source, quoted
from kerbwatch.model.table import Floats, Mask, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, MINUTE_MS, SECOND_MS

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            *("jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mei maj mag"),
            *("jun juin giu", "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov"),
            "dec dez dic",
        ),
        1,
    )
    for name in names.split()
}
_WORD = r"[^\W\d_]{3,}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = (
    r"\d{4} ?[-/.年년] ?\d\d? ?[-/.月월] ?\d\d?(?:[日일]|\.(?= |$))?"
    r"|\d\d?(?:/\d\d?/|-\d\d?-|\. ?\d\d?\. ?)(?:\d{4}|\d\d)"
    rf"|{_DAY}[-/. ]*{_WORD}[-/., ]*(?:\d{{4}}|\d\d(?![:\d]))"
    rf"|{_WORD} {_DAY},? \d{{4}}|\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?"
    r"|(?:19|20)\d\d[01]\d[0-3]\d"
)
_CLOCK = r"(\d\d?)(?:[:h.]?(\d\d)(?:[:.]?(\d\d)(?:[.,](\d+))?)?)? ?(?:([ap])\.?m\.?)?"
_ZONE = r"(z|utc|gmt|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|ces?t|mes?z|bst|ees?t|west)"
_STAMP = re.compile(rf"(?:[^\W\d_]+\.?,? )??({_DATE})(?:(?:[t_,; ]+|(?<=\d{{8}}))(?:at )?(\d.*))?")
_TIME_FIRST = re.compile(rf"(\d\d?:\d\d\S*(?: [ap]m)?),? ({_DATE})")
_TIME = re.compile(rf"{_CLOCK} ?{_ZONE}?")
_RANGE = re.compile(r"(\d\d?):(\d\d)(?::00)? ?[-–] ?(\d\d?):(\d\d)(?::\d\d)?")
_PLAIN_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?"
_ISO = re.compile(rf"{_PLAIN_ISO}(Z|\+00:00)?")
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?|[12]\d{9}(\.\d+)?|[12]\d{12}")
_NAMED_HOURS = {"cet": 1, "mez": 1, "bst": 1, "west": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_EXCEL_DAYS_TO_1970 = 25569
_EPOCH = date(1970, 1, 1)
_HINT = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_ ./]?([01]\d)[-_ ./]?([0-3]\d)")


@dataclass(frozen=True, slots=True)
class Stamps:
    """Times as they are written, counted as if they were UTC."""

    wall_ms: Times
    lines: Times
    offset_ms: Times | None = None  # if each states its own
    has_midnight_as_24: bool = False
    are_dates: bool = False

    def rows(self, which: Times | Mask) -> "Stamps":
        offset_ms = None if self.offset_ms is None else self.offset_ms[which]
        flags = self.has_midnight_as_24, self.are_dates
        return Stamps(self.wall_ms[which], self.lines[which], offset_ms, *flags)


def is_stamp(text: str) -> bool:
    is_decimal = text.replace(".", "", 1).isdecimal() and len(text) < 8
    parts = _split(text) if 5 < len(text) < 60 and not is_decimal else None
    return parts is not None and _fields(parts[0]) is not None


def is_serial(text: str) -> bool:
    """Days since 1900 as Excel counts them, or seconds or milliseconds since 1970."""
    return _SERIAL.fullmatch(text) is not None


def is_time_of_day(text: str) -> bool:
    return ":" in text and _time(text) is not None


def read_stamps(
    source: Source,
    texts: list[str],
    lines: Times,
    times: list[str] | None = None,
    evidence: str = "",
) -> Stamps:
    """`times` are from a column of their own. `evidence` may hold a date that settles the order."""
    stamps = (times is None and (_iso(texts, lines) or _serial(texts, lines))) or _spelt(
        source, texts, lines, times, evidence
    )
    for row in np.flatnonzero((stamps.wall_ms < DAY_MS) | (stamps.wall_ms > LAST_TIME_MS))[:1]:
        what = f"{quoted(texts[row])} is not between 1970 and 2200; correct the year"
        source.fail(int(lines[row]), what)
    return stamps


def from_parts(source: Source, parts: dict[str, Floats], lines: Times) -> Stamps:
    """From columns of numbers: year, month and day or the day of the year, and any of the rest."""
    year = np.where(parts["year"] < 100, 1970 + (parts["year"] - 70) % 100, parts["year"])
    date_parts = {"year": year, "month": parts.get("month", 1), "day": parts.get("day", 1)}
    is_wrong = np.any([np.isnan(part) | (part < 0) | (part > 2199) for part in parts.values()], 0)
    days = pd.to_datetime(
        pd.DataFrame(date_parts).mask(pd.Series(is_wrong), 1, axis=0), errors="coerce"
    )
    hour, minute = parts.get("hour", np.zeros(len(year))), parts.get("minute", 0)
    is_wrong |= days.isna().to_numpy() | (year < 1970) | (hour > 24) | (minute >= 60)
    for row in np.flatnonzero(is_wrong)[:1]:
        source.fail(int(lines[row]), f"its {', '.join(parts)} are no time; correct them")
    within_ms = hour * HOUR_MS + minute * MINUTE_MS + parts.get("second", 0) * SECOND_MS
    within_ms += (parts.get("doy", 1) - 1) * DAY_MS if "day" not in parts else 0
    wall_ms = days.to_numpy("datetime64[ms]").astype(np.int64) + np.round(within_ms).astype(
        np.int64
    )
    are_dates = "hour" not in parts and not (within_ms % DAY_MS).any()
    return Stamps(wall_ms, lines, None, bool((hour == 24).any()), are_dates)


def from_datetimes(source: Source, moments: pd.DatetimeIndex, lines: Times) -> Stamps:
    """Return the stamps of a DataFrame's datetimes, rounded to the millisecond."""
    if moments.hasnans:
        source.fail(int(lines[moments.isna().argmax()]), "a time is missing; correct it")
    is_aware = moments.tz is not None
    if is_aware:
        moments = moments.tz_convert(None)
    if moments.unit != "s":
        moments = moments.round("ms")
    wall_ms = moments.to_numpy("datetime64[ms]").astype(np.int64)
    is_wrong = (wall_ms < DAY_MS) | (wall_ms > LAST_TIME_MS)
    if is_wrong.any():
        row = is_wrong.argmax()
        what = f"{quoted(str(moments[row]))} is not between 1970 and 2200; correct the year"
        source.fail(int(lines[row]), what)
    if is_aware:
        return Stamps(wall_ms, lines, offset_ms=np.zeros(len(lines), np.int64))
    return Stamps(wall_ms, lines, are_dates=not (wall_ms % DAY_MS).any())


def duration_as_clock(seconds: float) -> str:
    """Write the time since midnight as a time of day, which may be 24:00."""
    minutes, seconds = divmod(seconds, 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"


def times_of_day_ms(source: Source, texts: list[str], lines: Times) -> Times:
    return _times(source, texts, lines)[0]


def _iso(texts: list[str], lines: Times) -> Stamps | None:
    if not _ISO.fullmatch(texts[0]):
        return None
    codes = np.frombuffer("\n".join([*texts, ""]).encode("ascii", "replace"), np.uint8)
    is_even = len(codes) == (len(texts[0]) + 1) * len(texts)
    return iso_stamps(codes.reshape(len(texts), -1), lines) if is_even else None


def iso_stamps(codes: np.ndarray, lines: Times) -> Stamps | None:
    """The quick way, for the commonest form. Each row has a cell's bytes, and the one after it."""
    if not (first := _ISO.fullmatch(codes[0, :-1].tobytes().decode("ascii", "replace"))):
        return None
    zone, width = first[1] or "", codes.shape[1]
    length = width - 1 - len(zone)
    # Each must have a digit where the first has one, and elsewhere the same character.
    is_digit = (codes[0] - ord("0") < 10) & (np.arange(width) < length)
    if not (codes - np.where(is_digit, ord("0"), codes[0]) <= 9 * is_digit.view(np.uint8)).all():
        return None
    try:
        plain = np.ascontiguousarray(codes[:, :length]).view(f"S{length}")[:, 0]
        wall_ms = plain.astype("datetime64[ms]").astype(np.int64)
    except ValueError:
        return None
    stamps = Stamps(wall_ms, lines, np.zeros(len(codes), np.int64) if zone else None)
    return stamps if wall_ms.min() >= DAY_MS and wall_ms.max() <= LAST_TIME_MS else None


def _serial(texts: list[str], lines: Times) -> Stamps | None:
    if is_stamp(texts[0]) or not all(map(is_serial, texts)):
        return None
    numbers = np.array([text.replace(",", ".") for text in texts], np.float64)
    if numbers.max() < 1e5:
        seconds = np.round((numbers - _EXCEL_DAYS_TO_1970) * 86400).astype(np.int64)
        minutes = (seconds + 30) // 60
        decimals = max(len(text.replace(",", ".").partition(".")[2]) for text in texts)
        if (np.abs(seconds - 60 * minutes) <= 86400 / 10**decimals).all():  # rounded as shown
            seconds = 60 * minutes
        return Stamps(seconds * SECOND_MS, lines)
    wall_ms = np.round(np.where(numbers < 1e11, numbers * SECOND_MS, numbers)).astype(np.int64)
    return Stamps(wall_ms, lines, np.zeros(len(texts), np.int64))


def _spelt(
    source: Source, texts: list[str], lines: Times, times: list[str] | None, evidence: str
) -> Stamps:
    codes, distinct = pd.factorize(np.array(texts, object))
    split = [_split(text) for text in distinct]
    for at in (at for at, parts in enumerate(split) if not (parts and _fields(parts[0]))):
        what = f"{quoted(distinct[at])} is not a date; write it like 2009-01-31 13:00"
        source.fail(int(lines[np.argmax(codes == at)]), what)
    dates, clocks = (
        np.array(column, object)[codes] for column in zip(*filter(None, split), strict=True)
    )
    clock_ms, offset_ms = _times(source, clocks.tolist() if times is None else times, lines)
    codes, distinct = pd.factorize(dates)
    wall_ms = _in_order(source, list(distinct), codes, clock_ms, lines, evidence)
    are_dates = times is None and not any(clocks)
    return Stamps(wall_ms, lines, offset_ms, bool((clock_ms == DAY_MS).any()), are_dates)


def _split(text: str) -> tuple[str, str] | None:
    text = unicodedata.normalize("NFKC", text).lower().strip(" '")
    if match := _STAMP.fullmatch(text):
        return match[1], match[2] or ""
    return (match[2], match[1]) if (match := _TIME_FIRST.fullmatch(text)) else None


def _time(text: str) -> tuple[int, int | None] | None:
    """Milliseconds since midnight, and those of a stated offset from UTC."""
    if not text:
        return 0, None
    if not (match := _TIME.fullmatch(unicodedata.normalize("NFKC", text).lower())):
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[5]:
        hour = hour % 12 + 12 * (match[5] == "p") if 0 < hour <= 12 else 99
    clock_ms = ((hour * 60 + minute) * 60 + second) * SECOND_MS
    clock_ms += round(float(f"0.{match[4] or 0}") * SECOND_MS)
    if minute > 59 or second > 60 or clock_ms > DAY_MS:
        return None
    if (zone := match[6]) is None or zone in _NAMED_HOURS:
        return clock_ms, _NAMED_HOURS[zone] * HOUR_MS if zone else None
    try:
        offset = parse_zone(zone.replace(" ", "")).utcoffset(None) or timedelta()
    except ValueError:
        return None
    return clock_ms, offset // timedelta(milliseconds=1)


def _times(source: Source, texts: list[str], lines: Times) -> tuple[Times, Times | None]:
    codes, distinct = pd.factorize(np.array(texts, object))
    distinct = _starts_of_ranges(list(distinct))
    parsed: list[tuple[int, int | None]] = []
    for at, text in enumerate(distinct):
        # Among others with a time, a bare date is midnight: that is how spreadsheets save it.
        if (found := _time(text)) is None or (
            parsed and (found[1] is None) != (parsed[0][1] is None)
        ):
            what = (
                "is not a time of day" if found is None else "differs from others in having a zone"
            )
            source.fail(int(lines[np.argmax(codes == at)]), f"{quoted(text)} {what}; correct it")
        parsed.append(found)
    clock_ms = np.array([clock for clock, _ in parsed], np.int64)[codes]
    if parsed[0][1] is None:
        return clock_ms, None
    return clock_ms, np.array([offset for _, offset in parsed], np.int64)[codes]


def _starts_of_ranges(texts: list[str]) -> list[str]:
    """Unlike an offset from UTC, the second time of "08:00-09:00" moves with the first."""
    ranges = [found.groups() for text in texts if (found := _RANGE.fullmatch(text))]
    lengths = {(int(c) * 60 + int(d) - int(a) * 60 - int(b)) % 1440 for a, b, c, d in ranges}
    if len(ranges) == len(texts) > 1 and len(lengths) == 1:
        return [f"{hour}:{minute}" for hour, minute, _, _ in ranges]
    return texts


def _fields(text: str) -> tuple[list[str], tuple[str, ...]] | None:
    """A date's three numbers, and the orders in which they may stand."""
    plain = (
        unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        if re.search("[a-z]", text)
        else text
    )
    numbers = re.findall(r"\d+", text)
    if word := re.search(r"(?<![a-z])(?!st|nd|rd|th)[a-z]{3,}", plain):
        month = _MONTHS.get(word[0][:4]) or _MONTHS.get(word[0][:3])
        if month is None or len(numbers) != 2:
            return None
        return [numbers[0], str(month), numbers[1]], ("ymd" if len(numbers[0]) == 4 else "dmy",)
    if len(numbers) == 1:
        numbers = [text[:4], text[4:6], text[6:]]
    if len(numbers[0]) == 4:
        return numbers, ("ymd",)
    if "." in text:  # nobody writes the month first with points
        return numbers, ("dmy",)
    return numbers, ("dmy", "mdy", *["ymd"] * ("-" in text and len(numbers[2]) == 2))


def _day(text: str, order: str, is_told: bool) -> int | None:
    """Days since 1970, if the date can be read in that order."""
    numbers, orders = _fields(text) or ([], ())
    is_open = len(orders) > 1 or (is_told and "." in text and len(numbers[0]) < 4)
    parts = dict(zip(order if is_open else orders[0], map(int, numbers), strict=True))
    if order == "ymd" and is_open and not (is_told or "ymd" in orders):
        return None
    year = parts["y"] if parts["y"] > 99 else 1970 + (parts["y"] - 70) % 100
    try:
        return (date(year, parts["m"], parts["d"]) - _EPOCH).days
    except ValueError:
        return None


def _in_order(
    source: Source, dates: Sequence[str], codes: Times, clock_ms: Times, lines: Times, evidence: str
) -> Times:
    told = source.options.date_order
    is_open = [len(fields[1]) > 1 for fields in filter(None, map(_fields, dates))]
    starts_with_year = [text[:4].isdecimal() for text in dates]
    if any(is_open) and any(starts_with_year):
        source.fail(
            int(lines[np.argmax(codes == is_open.index(True))]),
            f"{quoted(dates[is_open.index(True)])} stands among dates like"
            f" {quoted(dates[starts_with_year.index(True)])}, in which a spreadsheet may have"
            " swapped day and month; save the original again with one spelling",
        )
    days = {
        o: [_day(text, o, bool(told)) for text in dates]
        for o in ([told] if told else ("dmy", "mdy", "ymd"))
    }
    fitting = {tuple(found): order for order, found in reversed(days.items()) if None not in found}
    if not fitting:
        order = min(days, key=lambda order: days[order].count(None))
        at = days[order].index(None)
        what = f"{quoted(dates[at])} is no date, read as {order} like the others; correct it"
        source.fail(int(lines[np.argmax(codes == at)]), f"{what}, or give another --date-order")
    readings: dict[str, Times] = {
        order: np.array(found)[codes] * DAY_MS + clock_ms for found, order in fitting.items()
    }
    if len(readings) > 1:
        named = {
            _day("-".join(parts), "ymd", False)
            for parts in _HINT.findall(f"{source.path.name} {evidence}")
        }
        reasons = {
            "the file's name or heading has such a date": [
                o for found, o in fitting.items() if named & set(found)
            ],
            "otherwise its times would leap by months": _unbroken(readings),
        }
        why, (order, *_) = next(((w, o) for w, o in reasons.items() if len(o) == 1), ("", [""]))
        if not why:
            cures = " or ".join(f"--date-order {order}" for order in sorted(readings))
            what = f"{quoted(dates[0])} may have the day or the month first; give {cures}"
            source.fail(int(lines[0]), what)
        source.note(f"its dates are read as {order}, since {why}; --date-order says otherwise")
        return readings[order]
    ((order, wall_ms),) = readings.items()
    if not told and re.fullmatch(r"\d\d/\d\d/\d\d", dates[0]) and _day(dates[0], "ymd", True):
        source.note(f"its dates are read as {order}, the year last; --date-order says otherwise")
    return wall_ms


def _unbroken(readings: dict[str, Times]) -> list[str]:
    """The orders in which rows within days run on into the next day. Daily rows show nothing."""
    steps = {order: np.diff(np.unique(wall_ms)) for order, wall_ms in readings.items()}
    if not all(len(one) and one.min() < DAY_MS for one in steps.values()):
        return []
    longest = {order: one.max() for order, one in steps.items()}
    runs_on = [order for order in steps if longest[order] <= 7 * DAY_MS]
    leaps = [order for order in steps if longest[order] >= 26 * DAY_MS]
    return runs_on if len(runs_on) + len(leaps) == len(steps) else []
