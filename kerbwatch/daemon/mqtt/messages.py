"""MQTT topics and payloads. They are public: see docs/mqtt.md."""

from typing import Annotated, Final, Literal

import msgspec
from msgspec import Meta, Struct

from kerbwatch.config.station import Station
from kerbwatch.model.amendments import Mark, Replacement, Time
from kerbwatch.model.checks import Check
from kerbwatch.model.readings import Name, Series
from kerbwatch.model.results import Checked, Exclusion, Increments, Means, Plumes, Result
from kerbwatch.model.scans import Scan
from kerbwatch.model.status import Milliseconds, Text, Trust
from kerbwatch.model.time import iso, label

FORMAT: Final = 1
LARGEST_PAYLOAD = 1_000_000
Number = Annotated[int, Meta(ge=0, lt=2**53)]


class Block(Struct, frozen=True):
    """Readings of one site, numbered from 1 within their journal."""

    format: Literal[1]
    simulated: bool
    site: Name
    journal: Name
    number: Number
    oldest: Number  # the journal holds no earlier block, so none is to be waited for
    series: list[Series] = []
    scans: list[Scan] = []
    checks: list[Check] = []
    marks: list[Mark] = []
    replaces: Replacement | None = None
    whole: Number = 0  # if set, nothing of its journal counts until that many blocks have come

    def __post_init__(self) -> None:
        if (period := self.replaces) is None:
            return
        sent = [(one.instrument, time_ms) for one in self.series for time_ms in one.time_ms]
        for instrument, time_ms in (*sent, *((s.instrument, s.time_ms) for s in self.scans)):
            if instrument != period.instrument or not period.touches(time_ms, time_ms + 1):
                raise ValueError("it holds readings outside of what it replaces")


class Receipt(Struct, frozen=True):
    """The processor has stored every block of the journal up to this number."""

    format: Literal[1]
    number: Number


class TimeReply(Struct, frozen=True):
    """The processor's answer to a cabin's status."""

    format: Literal[1]
    instance: Text  # of that status
    steady_ms: Milliseconds  # of that status
    time_ms: Time  # the processor's
    era: Text
    # The most trusted clock of the station, and by how much it is ahead of the processor's.
    best: Text
    trust: Trust
    best_ahead_ms: Milliseconds


class _Versioned(Struct):
    format: int


def refuse_newer(payload: bytes | msgspec.Raw) -> None:
    """For a message that cannot be decoded. This is where an older format would be converted."""
    try:
        found = msgspec.json.decode(payload, type=_Versioned).format
    except (ValueError, RecursionError):
        return
    if found > FORMAT:
        raise NewerFormat(f"it has format {found}, from a newer kerbwatch; upgrade this one")


class NewerFormat(ValueError):
    """The message is sound, and its sender is to keep it until we can read it."""


def root(station: Station) -> str:
    return f"kerbwatch/v1/{station.world}/{station.name}"


def blocks_topic(station: Station, site: str) -> str:
    return f"{root(station)}/sites/{site}/blocks"


def receipts_topic(station: Station, site: str, journal: str) -> str:
    return f"{root(station)}/sites/{site}/receipts/{journal}"


def status_topic(station: Station, site: str | None) -> str:
    return f"{root(station)}/sites/{site}/status" if site else f"{root(station)}/status"


def time_topic(station: Station, site: str) -> str:
    return f"{root(station)}/sites/{site}/time"


def site_of(topic: str) -> str | None:
    """That of a topic of blocks or of status; None for the processor's."""
    levels = topic.split("/")
    return levels[5] if len(levels) > 5 else None


def result_topic(station: Station, result: Result) -> str:
    if isinstance(result, Means):
        path = f"sites/{result.site}/means/{result.instrument}/{label(result.interval_ms)}"
    elif isinstance(result, Increments):
        path = f"streets/{result.street}/increments"
    elif isinstance(result, Plumes):
        path = f"streets/{result.street}/plumes"
    elif isinstance(result, Checked):
        path = f"sites/{result.site}/checks/{result.check.instrument}/{result.check.gas}"
    elif isinstance(result, Exclusion):
        path = f"sites/{result.site}/exclusions"
    else:
        path = f"streets/{result.street}/factors/{result.method}/{label(result.window_ms)}"
    return f"{root(station)}/{path}"


def result_payload(station: Station, result: Result) -> bytes:
    envelope = {
        "format": FORMAT,
        "simulated": station.simulated,
        "station": station.name,
        "time": iso(result.time_ms),
    }
    return msgspec.json.encode(envelope | msgspec.to_builtins(result))
