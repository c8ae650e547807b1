"""The live page's form for the site log: its choices, and the entry that a filled-in one makes.

The entry gets the user's name and the processor's time. A form that is sent again unchanged is
entered only once.
"""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from kerbwatch.config.station import Station
from kerbwatch.model import log
from kerbwatch.model.errors import InputError
from kerbwatch.model.log import LogEntry, Logged, id_for, plain_text
from kerbwatch.model.log_summary import LogSummary
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, format_rough_duration
from kerbwatch.views.labels import format_minute
from kerbwatch.views.live_log import entry_text, where

_LIMITS_MS = sorted(
    {30 * MINUTE_MS, 2 * HOUR_MS, 8 * HOUR_MS, DAY_MS, 3 * DAY_MS}
    | {log.DEFAULT_MAINTENANCE_MS, log.MAX_MAINTENANCE_MS}
)


class Form(Struct, frozen=True, forbid_unknown_fields=True):
    """What the browser sends. It has no say in the author or the time."""

    key: Annotated[str, Meta(min_length=8, max_length=64)]  # random, and the same on a retry
    action: Literal["note", "start", "end"]
    target: str  # a site's name, or "site/instrument"
    text: str = ""
    limit_ms: int = log.DEFAULT_MAINTENANCE_MS

    def entry_id(self, author: str) -> str:
        """The content is part of the id, so a form that is edited and sent again is not lost."""
        return id_for("live page", author, self)


def form_json(station: Station) -> dict[str, Any]:
    return {
        "targets": list(_targets(station).items()),
        "limits": [(str(limit_ms), format_rough_duration(limit_ms)) for limit_ms in _LIMITS_MS],
        "default_limit": str(log.DEFAULT_MAINTENANCE_MS),
        "max_length": log.MAX_TEXT_LENGTH,
    }


def entry_from(
    form: Form, author: str, station: Station, summary: LogSummary, now_ms: int
) -> tuple[str, LogEntry]:
    """Return the site and the entry that the form asks for, or raise `InputError`."""
    if form.target not in _targets(station):
        raise InputError("choose an instrument or a site from the list")
    site, _, name = form.target.partition("/")
    names = [name] if name else [instrument.name for instrument in station.instruments_at(site)]
    text = plain_text(form.text, "the note")
    action: log.Action = log.Note()
    if form.action == "start":
        if not names:
            raise InputError("that site has no instruments; add a note instead")
        if not MINUTE_MS <= form.limit_ms <= log.MAX_MAINTENANCE_MS:
            longest = format_rough_duration(log.MAX_MAINTENANCE_MS)
            raise InputError(f"the time limit must be from 1 min to {longest}")
        action = log.Maintenance(now_ms, now_ms + form.limit_ms)
    elif form.action == "end":
        visits = summary.under_maintenance(now_ms)
        if not any(period.is_open for one, (_, period) in visits.items() if one in names):
            raise InputError(
                "no maintenance is under way there; if its time limit passed before the work was"
                " done, enter the rest with `kerbwatch log --start-maintenance --at … --until …`"
            )
        action = log.MaintenanceEnd()
    elif not text:
        raise InputError("write the note first")
    return site, LogEntry(form.entry_id(author), now_ms, now_ms, author, name or None, text, action)


def confirmation(station: Station, logged: Logged, is_new: bool) -> str:
    when, place = format_minute(logged.entry.time_ms), where(station, logged)
    verb = "Stored" if is_new else "Not entered again: it was already stored"
    text = entry_text(station, logged.entry)
    return f"{verb} as entry {logged.number}, {when} UTC, {place}: {text}"


def _targets(station: Station) -> dict[str, str]:
    targets = {}
    for name, site in station.sites.items():
        targets[name] = f"{site.label}: the whole site"
        for instrument in station.instruments_at(name):
            targets[f"{name}/{instrument.name}"] = f"{site.label}: {instrument.name}"
    return targets
