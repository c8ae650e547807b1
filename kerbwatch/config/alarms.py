"""The table [alarms]: whom to tell of a problem, and when."""

import re
from dataclasses import dataclass, field
from datetime import time
from urllib.parse import unquote

from kerbwatch.config.section import Section
from kerbwatch.model.time import MINUTE_MS, SECOND_MS, format_duration

_URL = re.compile(r"[A-Za-z][A-Za-z0-9]{1,19}://.*")
_SECOND_URL = re.compile(r"[\s,][A-Za-z0-9]+://")
_HEARTBEAT_URL = re.compile(r"https?://[^\s/?#]+\S*")
_RECIPIENTS = re.compile(r"(?<=[?&]to=)[^&]+")
_ADDRESS = re.compile(r'[^\s@"<>]+@[^\s@"<>]+')
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)")


@dataclass(frozen=True, slots=True)
class Destination:
    """One Apprise URL. Its text form never shows the URL, of which any part may be a secret."""

    label: str
    url: str = field(repr=False)

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True, slots=True)
class AlarmSettings:
    """The table [alarms]."""

    destinations: tuple[Destination, ...] = ()
    # Under the five minutes for which the status shows a single event, so that one is told.
    start_after_ms: int = 3 * MINUTE_MS
    end_after_ms: int = 15 * MINUTE_MS
    daily_summary: time | None = None  # in the station's time zone
    heartbeat_url: str = field(default="", repr=False)
    heartbeat_interval_ms: int = 5 * MINUTE_MS
    send_simulated: bool = False


def read_alarms(section: Section) -> AlarmSettings:
    """Read the table [alarms]. No error repeats a URL."""
    default = AlarmSettings()

    def duration_ms(key: str, default_ms: int) -> int:
        return section.duration_ms(key, format_duration(default_ms), least_ms=SECOND_MS)

    settings = AlarmSettings(
        #: send_to (secret): Apprise URLs to notify, as a list or one on each line.
        destinations=_read_destinations(section),
        #: start_after, end_after: How long a problem must last, and be gone, to be told.
        start_after_ms=duration_ms("start_after", default.start_after_ms),
        end_after_ms=duration_ms("end_after", default.end_after_ms),
        #: daily_summary (text): The local time of a daily message, like `"07:00"`.
        daily_summary=_read_summary_time(section),
        #: heartbeat: The URL of an outside monitor.
        heartbeat_url=_read_heartbeat(section),
        #: heartbeat_interval: How often that URL is requested.
        heartbeat_interval_ms=duration_ms("heartbeat_interval", default.heartbeat_interval_ms),
        #: send_simulated: Whether `--simulate` sends messages.
        send_simulated=section.switch("send_simulated", False),
    )
    section.finish()  # a misspelt key would otherwise be reported as a missing one
    has_destination = settings.destinations or section.has("send_to_file")
    has_only_heartbeat = settings.heartbeat_url or section.has("heartbeat_file")
    if not has_destination and (settings.daily_summary or not has_only_heartbeat):
        section.fail(None, 'there is nobody to tell; add send_to_file = "secrets/alarms"')
    return settings


def _read_destinations(section: Section) -> tuple[Destination, ...]:
    key = "send_to_file" if section.has("send_to_file") else "send_to"
    if key == "send_to" and not isinstance(section.peek(key), str):
        urls = [url.strip() for url in section.texts(key, [])]
    else:
        lines = [line.strip() for line in section.secret("send_to").splitlines()]
        urls = [line for line in lines if line and not line.startswith("#")]
        if lines and not urls:
            section.fail(key, f"{key} has only comments; give one URL on each line")
    destinations: dict[str, Destination] = {}
    for number, url in enumerate(urls, 1):
        if not (_URL.fullmatch(url) and url.isprintable()) or _SECOND_URL.search(url):
            section.fail(
                key,
                f"{key}: destination {number} is not one URL; write it like"
                " mailtos://USER:PASSWORD@smtp.example.org?to=you@example.org",
            )
        scheme = url.partition(":")[0].lower()
        single_urls = _one_for_each_recipient(url) if scheme in ("mailto", "mailtos") else [url]
        for position, single_url in enumerate(single_urls, 1):
            recipient = f", recipient {position}" if len(single_urls) > 1 else ""
            label = f"destination {number} ({scheme}{recipient})"
            destinations.setdefault(single_url, Destination(label, single_url))
    return tuple(destinations.values())


def _one_for_each_recipient(url: str) -> list[str]:
    """Split `to=a,b`, so that the retries for a refused address repeat nothing to the others."""
    found = _RECIPIENTS.search(url)
    addresses = re.split(r"\s*,\s*|%2[cC]", found[0]) if found else []
    if not (found and all(_ADDRESS.fullmatch(unquote(address)) for address in addresses)):
        return [url]
    return [url[: found.start()] + address + url[found.end() :] for address in addresses]


def _read_summary_time(section: Section) -> time | None:
    if not section.has("daily_summary"):
        return None
    found = _TIME_OF_DAY.fullmatch(str(section.peek("daily_summary")))
    if not found:
        section.fail("daily_summary", 'daily_summary must be a local time in quotes, like "07:00"')
    return time(int(found[1]), int(found[2]))


def _read_heartbeat(section: Section) -> str:
    url = section.secret("heartbeat")
    if url and not _HEARTBEAT_URL.fullmatch(url):
        key = "heartbeat_file" if section.has("heartbeat_file") else "heartbeat"
        section.fail(key, f"{key}: give one URL that starts with https:// or http://")
    return url
