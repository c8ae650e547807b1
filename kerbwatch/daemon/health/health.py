"""Puts a role's faults, instruments, disk and clock together as its status."""

import secrets
import shutil
import time
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any, Literal, cast

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import Database
from kerbwatch.daemon.health.timekeeper import Timekeeper
from kerbwatch.daemon.mqtt.messages import FORMAT
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model import flags
from kerbwatch.model.faults import Fault, Pulse
from kerbwatch.model.quantities import quantity
from kerbwatch.model.status import (
    ClockStatus,
    InstrumentStatus,
    Offset,
    Problem,
    Status,
    role_name,
)
from kerbwatch.model.time import MINUTE_MS, roughly

LOW_BYTES, FULL_BYTES = 2**30, 64 * 2**20
_LOW_SHARE = 0.1
_LONG_BACKLOG_S = 600
_LONGEST_TEXT = 1000
_ROUTINE = flags.NOT_AMBIENT | {flags.SETTLING, flags.WARM_UP}


class Health:
    def __init__(
        self, station: Station, site: str | None, database: Database, clock: Timekeeper
    ) -> None:
        self._station, self._site, self._database, self._clock = station, site, database, clock
        self.instance = secrets.token_hex(4)
        self._version, self._name = version("kerbwatch"), role_name(site)
        self._disk = Fault(f"{self._name}, disk", "there is room again")
        self._stalled = Fault(self._name, "its work goes on again", is_grave=True)
        self._started_at = self._caught_up_at = time.monotonic()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._database.path.parent).free

    def is_stalled(self, pulses: Iterable[Pulse]) -> bool:
        if names := [one.name for one in pulses if one.is_overdue(self._database.occupied_at)]:
            self._stalled.raise_(f"its work has stalled: {'; '.join(names)}", "stalled")
        else:
            self._stalled.clear()
        return bool(names)

    def note_backlog(self, is_short: bool) -> None:
        if is_short:
            self._caught_up_at = time.monotonic()

    def status(
        self,
        faults: Iterable[Fault],
        backlog: int,
        sessions: Iterable[Session] = (),
        offset: Offset | None = None,
        **figures: Any,
    ) -> Status:
        clock, disk = self._clock, self._look_at_disk()
        self._database.loss.lapse()
        own = [self._database.fault, self._database.loss, self._disk, self._stalled, *clock.faults]
        found = _problems([*own, *faults])
        instruments = []
        for session in sessions:
            instruments.append(one := self._instrument(session))
            found += _instrument_problems(one, session)
        backlog_s = time.monotonic() - self._caught_up_at
        if backlog_s > _LONG_BACKLOG_S:
            text = f"there has been a backlog for {roughly(backlog_s * 1000)}"
            found.append(Problem("warning", self._name, text))
        found += [
            Problem("warning", str(path), "it is corrupt and was set aside; move it away")
            for path in self._database.corrupt_files()
        ]
        state = cast(Any, clock.trust.name.lower())
        return Status(
            **_head(self._station, self._site),
            running=True,
            problems=found,
            instruments=instruments,
            instance=self.instance,
            version=self._version,
            time_ms=clock.now_ms(),
            steady_ms=clock.steady_ms(),
            clock=ClockStatus(state, clock.computer, clock.system_ahead_ms / 1000, offset),
            backlog=backlog,
            backlog_s=round(backlog_s),
            **disk,
            **figures,
        )

    def ended(self, why: str) -> Status:
        return absent(self._station, self._site, why)

    def _look_at_disk(self) -> dict[str, Any]:
        try:
            total, _, free = shutil.disk_usage(self._database.path.parent)
        except OSError as error:
            self._disk.raise_(f"{error}", "gone")
            return {}
        if free < FULL_BYTES or free < min(LOW_BYTES, _LOW_SHARE * total):
            self._disk.is_grave = free < FULL_BYTES
            how = "full" if self._disk.is_grave else "nearly full"
            self._disk.raise_(f"it is {how}, with {free / 1e6:.0f} MB free; make room", how)
        else:
            self._disk.clear()
        return {"disk_free_bytes": free, "disk_bytes": total}

    def _instrument(self, session: Session) -> InstrumentStatus:
        latest, name, now = session.latest, session.instrument.name, time.monotonic()
        pace_ms = max(session.instrument.interval_ms, latest.span_ms if latest else 0)
        quiet_ms = (now - (session.latest_at or self._started_at)) * 1000
        reason = session.fault.text[:_LONGEST_TEXT]
        spoiling = set(latest.flags if latest else ()) - flags.ADVISORY
        state: Literal["ok", "checking", "flagged", "fault", "silent", "starting"]
        if quiet_ms > max(3 * pace_ms, MINUTE_MS) + 5 * MINUTE_MS * (not (latest or reason)):
            state, reason = "silent", reason or f"no reading for {roughly(quiet_ms)}"
        elif reason:
            state = "fault"
        elif latest is None:
            state = "starting"
        elif spoiling:
            state = "checking" if spoiling & _ROUTINE else "flagged"
        else:
            state = "ok"
        if latest is None:
            return InstrumentStatus(name, state, reason=reason)
        declared = session.instrument.declared
        values = {key: value for key, value in latest.values.items() if quantity(key, declared)}
        return InstrumentStatus(
            name, state, round(quiet_ms / 1000, 1), latest.flags, reason, values
        )


def absent(station: Station, site: str | None, why: str) -> Status:
    """For a role that cannot speak for itself."""
    instruments = station.instruments_at(site) if site else []
    return Status(
        **_head(station, site),
        running=False,
        problems=[Problem("critical", role_name(site), why)],
        instruments=[InstrumentStatus(one.name, "unknown") for one in instruments],
    )


def _problems(faults: Iterable[Fault]) -> list[Problem]:
    problems = []
    for fault in faults:
        fault.settle()
        if text := fault.text or (fault.recurring and f"now and then: {fault.recurring}"):
            is_critical = fault.is_grave and fault.text
            subject, text = fault.subject[:_LONGEST_TEXT], text[:_LONGEST_TEXT]
            problems.append(Problem("critical" if is_critical else "warning", subject, text))
    return problems


def _instrument_problems(one: InstrumentStatus, session: Session) -> list[Problem]:
    subject = session.fault.subject[:_LONGEST_TEXT]
    if one.state == "silent":
        return [Problem("critical", subject, one.reason), *_problems(session.side_faults)]
    flagged = [session.flagged] if one.state == "flagged" else []
    return _problems([session.fault, *flagged, *session.side_faults])


def _head(station: Station, site: str | None) -> dict[str, Any]:
    return {"format": FORMAT, "simulated": station.simulated, "station": station.name, "site": site}
