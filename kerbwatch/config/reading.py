"""What a user can say about a file that the file does not say itself."""

import codecs
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from kerbwatch.model.errors import suggest
from kerbwatch.model.pollutants import can_declare, parse_molar_mass
from kerbwatch.model.time import DAY_MS, parse_duration
from kerbwatch.model.units import parse_amount

_OFFSET = re.compile(r"(?:UTC|GMT|Z)?\s*(?:([-+])(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class ReadOptions:
    timezone: tzinfo | None = None
    stamp: str = ""
    date_order: str = ""
    shift: int = 0  # ms
    row_interval: int | None = None  # ms
    year: int | None = None
    repeats: str = ""
    select: tuple[str, ...] = ()
    column: tuple[tuple[str, str], ...] = ()
    unit: tuple[tuple[str, str], ...] = ()
    quantity: str = ""
    molar_mass: tuple[tuple[str, float], ...] = ()  # of gases, in g/mol
    missing: tuple[str, ...] = ()
    flagged: str = "keep"
    volume_at: tuple[float, float] | None = None  # °C and hPa
    x_bearing: float | None = None
    heavy_from: float | None = None  # m
    daily_total: float | None = None
    decimal: str = ""
    encoding: str = ""
    sheet: str = ""

    def given(self, pairs: Iterable[tuple[str, str]]) -> "ReadOptions":
        """These options with more of them, as text. Raises ValueError for one that is wrong."""
        changes: dict[str, Any] = {}
        for key, text in pairs:
            if (option := OPTIONS.get(name := key.strip().lower().replace("_", "-"))) is None:
                raise ValueError(f'unknown option "{key}"; {suggest(name, OPTIONS)}')
            field, value = name.replace("-", "_"), option.parse(text.strip())
            # Another selection takes the place of the first; other lists grow.
            before = changes.get(field, () if field == "select" else getattr(self, field))
            changes[field] = (*before, value) if option.repeats else value
        return replace(self, **changes)


def parse_zone(text: str) -> tzinfo:
    """A name like Europe/London, or a fixed offset like +01:00 or UTC-7."""
    if text and (fixed := _OFFSET.fullmatch(text)) and int(fixed[2] or 0) <= 14:
        offset = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset) if offset else UTC
    # Short names like CET are left out: people mean them both with and without summer time.
    known = {name.lower(): name for name in available_timezones() if "/" in name}
    if text.lower() in known and not text.lower().startswith("etc/gmt"):
        return ZoneInfo(known[text.lower()])
    near = suggest(text, known.values()) if "/" in text else ""
    raise ValueError(
        f'"{text}" is no time zone; '
        + (near if near.endswith("?") else "write Europe/Berlin with summer time, or UTC+1 without")
    )


def _one_of(*known: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in known:
            raise ValueError(f'"{text}" is not known; {suggest(text, known)}')
        return text.lower()

    return parse


def _between(least: float, most: float, parse: Callable[[str], float]) -> Callable[[str], float]:
    def checked(text: str) -> float:
        if not least <= (value := parse(text)) <= most:
            raise ValueError(f'"{text}" is out of range')
        return value

    return checked


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f'"{text}" is not a whole number')
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    first, _, second = text.rpartition("=")
    return first.strip(), second.strip()


def _column(text: str) -> tuple[str, str]:
    if not (pair := _pair(text))[0]:
        raise ValueError(f'write "{text}" as HEADING=NAME, like "UFP=pn [1/cm3]"')
    return pair


def _molar_mass(text: str) -> tuple[str, float]:
    name, amount = _pair(text)
    if not name:
        raise ValueError(f'write "{text}" as NAME=G/MOL, like styrene=104.15')
    if not can_declare(name.lower()):
        raise ValueError(f'"{name}" is a built-in quantity, or no name like styrene or mp_xylene')
    return name.lower(), parse_molar_mass(amount)


def _state(text: str) -> tuple[float, float]:
    temperature, _, pressure = text.partition(",")
    celsius = _between(-60, 60, lambda text: parse_amount(text, "degC"))(temperature)
    hpa = _between(300, 1150, lambda text: parse_amount(text, "hPa"))(pressure or "1013.25 hPa")
    return celsius, hpa


def _encoding(text: str) -> str:
    try:
        b"a".decode(text, "ignore")
        return codecs.lookup(text).name
    except (LookupError, ValueError):
        raise ValueError(f'"{text}" is no encoding; write it like cp1252 or utf-16') from None


class Option(NamedTuple):
    parse: Callable[[str], Any]
    value: str
    help: str
    repeats: bool = False


OPTIONS = {
    "timezone": Option(parse_zone, "ZONE", "like Europe/London, or UTC+1 for no summer time"),
    "stamp": Option(_one_of("start", "middle", "end"), "start|middle|end", "what a time marks"),
    "date-order": Option(_one_of("dmy", "mdy", "ymd"), "dmy|mdy|ymd", "of day, month and year"),
    "shift": Option(
        _between(-366 * DAY_MS, 366 * DAY_MS, lambda text: round(parse_amount(text, "s") * 1000)),
        "LENGTH",
        "add this to every time, like 8s; write a negative one as --shift=-1h",
    ),
    "row-interval": Option(parse_duration, "LENGTH", "how long a row is, if not the usual step"),
    "year": Option(_between(1970, 2199, _whole), "YEAR", "of a .sum file whose name lacks it"),
    "repeats": Option(_one_of("first", "mean"), "first|mean", "what a repeated time counts as"),
    "select": Option(str, "SITE", "a site, or part of its name; counts of several add up", True),
    "column": Option(_column, "HEADING=NAME", "what a column holds; no NAME leaves it out", True),
    "unit": Option(_pair, "[NAME=]UNIT", "of columns that state none", True),
    "quantity": Option(str, "NAME", "of a file with a column for each site, or for each size"),
    "molar-mass": Option(_molar_mass, "NAME=G/MOL", "of an unusual gas that is given in ppb", True),
    "missing": Option(str, "TEXT", "a further mark for no value", True),
    "flagged": Option(_one_of("keep", "drop"), "keep|drop", "rows with an instrument's warning"),
    "volume-at": Option(_state, "T[,P]", "the state to which volumes refer, like 0degC,1013hPa"),
    "x-bearing": Option(
        _between(0, 360, lambda text: parse_amount(text.removesuffix("deg") + " deg", "deg")),
        "DEGREES",
        "to which a sonic's +x axis points, with y to its left",
    ),
    "heavy-from": Option(
        _between(1, 30, lambda text: parse_amount(text, "m")), "LENGTH", "of a vehicle, like 6.6m"
    ),
    "daily-total": Option(_between(1, 1e7, _whole), "N", "vehicles a day, for a weekly profile"),
    "decimal": Option(_one_of(".", ","), ".|,", "the decimal mark"),
    "encoding": Option(_encoding, "NAME", "like cp1251, if it is not UTF or Western"),
    "sheet": Option(str, "NAME", "of a workbook"),
}
