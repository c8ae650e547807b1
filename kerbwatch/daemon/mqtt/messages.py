"""MQTT topics and payloads. They are public: see docs/reference/mqtt.md.

An acquirer publishes a block on `sites/SITE/blocks` at each commit, and a backlog as lists of
blocks. With `metered = true` it sends a list every 10 s, compressed with zlib, and its status every
25 s. A block looks like this:

    {"format": 1, "simulated": false, "site": "kerb", "journal": "9f2c41d07be35a68",
     "number": 812, "oldest": 1,
     "series": [{"instrument": "kerb-cpc", "span_ms": 1000, "time_ms": [1207224000000],
                 "values": {"pn": [27100.0]}, "flags": [[]]}]}

`number` counts the blocks of one `journal` from 1, and `oldest` is the first that it still holds.
`journal` is new at each start of the acquirer, so a cabin that is started from an old image cannot
reuse a number. `continues` is true while the cabin holds blocks of an earlier one. Each reading
covers the `span_ms` after its time, at most a day, and a missing value is null. `declared` gives
the units of further pollutants, like `{"nh3": {"unit": "ug/m3", "molar_mass_g": 17.0305}}`. A value
that is neither built in nor declared is a diagnostic, which is stored but not averaged.

A block may also hold up to 100 each of:

- `scans`, with `instrument`, `time_ms`, `span_ms`, `flags`, the raw `counts`, their `sweep`
  (`steps` with `volts` and `seconds`, or a `ramp`), `temperature_c`, `pressure_hpa`, the `sizer`'s
  settings, and the `total` that the site's counter measured meanwhile;
- `checks`, as they are published;
- `marks`, which are periods to flag, with `from_ms`, `to_ms`, `instrument`, `flag`, `reason`,
  `remove` and `author`;
- `identities`, with `instrument`, `time_ms` and `text`, sent at each start and on a change;
- `log` entries, whose form is internal.

With `replaces` (`instrument`, `from_ms`, `to_ms`), the block's readings replace that instrument's
in that period, even those that arrive later. With `whole`, none of the journal's blocks is used
until that many have arrived, and an incomplete set is discarded after 7 days.

Once a block is on its disk, the processor publishes a receipt, `{"format": 1, "number": 812}`, on
`sites/SITE/receipts/JOURNAL`. It means that the processor has every block up to that number. A
block that arrives twice is stored once.

The processor answers a cabin's status on `sites/SITE/time`. From that the cabin finds its clock's
`offset`, between `low_ms` and `high_ms`. The answer also shows when the store was opened anew, and
the cabin then asks for its receipts again. If it names an instrument in `raw_lines_of`, the cabin's
status has `raw_lines`, each with `time_ms`, `link`, `is_sent` and `text`.
"""

import zlib
from typing import Annotated, Final, Literal

import msgspec
from msgspec import Meta, Struct

from kerbwatch.config.station import Station
from kerbwatch.model.amendments import PeriodFlag, Replacement, Time
from kerbwatch.model.checks import Check
from kerbwatch.model.log import LogEntry
from kerbwatch.model.readings import Name, Series
from kerbwatch.model.results import (
    Changes,
    CheckResult,
    Exclusion,
    Identity,
    Increments,
    LogRecord,
    Means,
    Plumes,
    Result,
)
from kerbwatch.model.scans import Scan
from kerbwatch.model.status import ClockTrust, Milliseconds, Text
from kerbwatch.model.time import format_duration, format_iso

FORMAT: Final = 1
MAX_PAYLOAD_BYTES = 1_000_000
_ZLIB_START = b"\x78"  # no JSON starts with it
Number = Annotated[int, Meta(ge=0, lt=2**53)]


class Block(Struct, frozen=True):
    """One numbered unit of a site's data. Blocks are numbered from 1 within their journal.

    A block with the number 0 is empty, and only asks for the receipt.
    """

    format: Literal[1]
    simulated: bool
    site: Name
    journal: Name
    number: Number
    oldest: Number  # the first block that the journal still holds; earlier ones will not come
    series: list[Series] = []
    scans: list[Scan] = []
    checks: list[Check] = []
    marks: list[PeriodFlag] = []
    replaces: Replacement | None = None
    whole: Number = 0  # if set, the journal's blocks are used only once this many have arrived
    identities: list[Identity] = []
    log: list[LogEntry] = []
    continues: bool = False  # whether the journal still holds earlier blocks, under another id

    def __post_init__(self) -> None:
        period = self.replaces
        if period is None:
            return
        sent = [
            (series.instrument, time_ms) for series in self.series for time_ms in series.time_ms
        ]
        sent += [(scan.instrument, scan.time_ms) for scan in self.scans]
        for instrument, time_ms in sent:
            if instrument != period.instrument or not period.overlaps(time_ms, time_ms + 1):
                raise ValueError("it holds readings outside of what it replaces")


class Receipt(Struct, frozen=True):
    """The processor has stored every block of the journal up to this number."""

    format: Literal[1]
    number: Number


class TimeReply(Struct, frozen=True, omit_defaults=True):
    """The processor's reply to a cabin's status, from which the cabin measures its clock offset."""

    format: Literal[1]
    instance: Text  # copied from the cabin's status
    steady_ms: Milliseconds  # copied too, so that the cabin can time the round trip
    time_ms: Time  # the processor's time
    era: Text  # changes whenever the processor's time jumps
    # The computer with the station's most trusted clock, and how far that is ahead of `time_ms`.
    best: Text
    trust: ClockTrust
    best_ahead_ms: Milliseconds
    store: Text = ""  # new each time that the store is opened, when it may have lost blocks
    # The instruments whose page someone has open, each with the end of its last stored reading.
    raw_lines_of: dict[Name, Time] = {}


class _Versioned(Struct):
    format: int


def check_format(payload: bytes | msgspec.Raw) -> None:
    """Raise `NewerFormat` if a message that did not decode comes from a newer kerbwatch.

    When the format changes, this is the place to convert messages of an older one.
    """
    try:
        version = msgspec.json.decode(payload, type=_Versioned).format
    except (ValueError, RecursionError):
        return
    if version > FORMAT:
        raise NewerFormat(f"it has format {version}, from a newer kerbwatch; upgrade this one")


def decompressed(payload: bytes) -> bytes:
    """Return a message's JSON, which a cabin on a metered link compresses with zlib.

    Raises `ValueError` if that is damaged, or if the JSON is over the limit.
    """
    if payload.startswith(_ZLIB_START):
        try:
            payload = zlib.decompressobj().decompress(payload, MAX_PAYLOAD_BYTES + 1)
        except zlib.error as error:
            raise ValueError(f"it cannot be decompressed: {error}") from None
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is larger than {MAX_PAYLOAD_BYTES} bytes")
    return payload


class NewerFormat(ValueError):
    """The message has a newer format. It gets no receipt, so its sender keeps it."""


def topic_prefix(station: Station) -> str:
    """Return the prefix that all of the station's topics share."""
    return f"kerbwatch/v1/{station.namespace}/{station.name}"


def blocks_topic(station: Station, site: str) -> str:
    return f"{topic_prefix(station)}/sites/{site}/blocks"


def receipts_topic(station: Station, site: str, journal: str) -> str:
    return f"{topic_prefix(station)}/sites/{site}/receipts/{journal}"


def status_topic(station: Station, site: str | None) -> str:
    return (
        f"{topic_prefix(station)}/sites/{site}/status"
        if site
        else f"{topic_prefix(station)}/status"
    )


def time_topic(station: Station, site: str) -> str:
    return f"{topic_prefix(station)}/sites/{site}/time"


def site_of(topic: str) -> str | None:
    """Return the site that a blocks or status topic names, or None for the processor's status."""
    levels = topic.split("/")
    return levels[5] if len(levels) > 5 else None


def result_topic(station: Station, result: Result) -> str:
    if isinstance(result, Means):
        path = (
            f"sites/{result.site}/means/{result.instrument}/{format_duration(result.interval_ms)}"
        )
    elif isinstance(result, Increments):
        path = f"streets/{result.street}/increments"
    elif isinstance(result, Changes):
        path = f"streets/{result.street}/changes/{result.test}"
    elif isinstance(result, Plumes):
        path = f"streets/{result.street}/plumes"
    elif isinstance(result, CheckResult):
        path = f"sites/{result.site}/checks/{result.check.instrument}/{result.check.gas}"
    elif isinstance(result, Exclusion):
        path = f"sites/{result.site}/exclusions"
    elif isinstance(result, LogRecord):
        path = f"sites/{result.site}/log"
    else:
        path = (
            f"streets/{result.street}/factors/{result.method}/{format_duration(result.window_ms)}"
        )
    return f"{topic_prefix(station)}/{path}"


def result_payload(station: Station, result: Result, has_details: bool = True) -> bytes:
    envelope = {
        "format": FORMAT,
        "simulated": station.simulated,
        "station": station.name,
        "time": format_iso(result.time_ms),
    }
    fields = msgspec.to_builtins(result)
    if isinstance(result, LogRecord):
        del fields["packed"]
    if not has_details and fields.get("details"):
        fields |= {"details": [], "details_left_out": True}
    return msgspec.json.encode(envelope | fields)
