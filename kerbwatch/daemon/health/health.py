"""Builds a role's status from its faults, instruments, disk and clock.

A problem is critical if data is being lost or held up: a role is not running, an instrument has
been silent for a minute and three intervals, a server cannot be reached, a disk has under 64 MiB
free, or a clock is wrong. Others are warnings, such as a faulty or flagged instrument, a failed
check, a fault that comes and goes, a backlog of ten minutes, a disk with under 1 GB and 10 % free,
or a message that was set aside in the last five minutes.
"""

import secrets
import shutil
import time
from collections.abc import Iterable
from typing import Any, Literal, Protocol, cast

from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.database import Database
from kerbwatch.daemon.health.duplicates import Duplicates
from kerbwatch.daemon.health.timekeeper import Timekeeper
from kerbwatch.daemon.mqtt.messages import FORMAT
from kerbwatch.model import flags
from kerbwatch.model.faults import Fault, Heartbeat
from kerbwatch.model.quantities import quantity
from kerbwatch.model.readings import Reading
from kerbwatch.model.status import (
    ClockOffset,
    ClockStatus,
    InstrumentStatus,
    Problem,
    Status,
    role_name,
)
from kerbwatch.model.time import MINUTE_MS, format_rough_duration
from kerbwatch.model.version import VERSION

LOW_BYTES, FULL_BYTES = 2**30, 64 * 2**20
_LOW_FRACTION = 0.1
_LONG_BACKLOG_S = 600
_MAX_TEXT_LENGTH = 1000


class RunningInstrument(Protocol):
    """The `Session` of an instrument with a driver, or the `Follower` of one that writes files."""

    instrument: Instrument
    latest: Reading | None
    latest_at: float | None
    fault: Fault
    flags_fault: Fault

    @property
    def other_faults(self) -> list[Fault]: ...


class Health:
    """Watches one role: the acquirer of `site`, or the processor if `site` is None."""

    def __init__(
        self, station: Station, site: str | None, database: Database, clock: Timekeeper
    ) -> None:
        self._station = station
        self._site = site
        self._database = database
        self._clock = clock
        self.instance = secrets.token_hex(4)
        self.duplicates = Duplicates(station, site, self.instance, clock.now_ms())
        self._version = VERSION
        self._name = role_name(site)
        self._disk = Fault(f"{self._name}, disk", "there is room again")
        self._stalled = Fault(self._name, "its work goes on again", is_critical=True)
        self._started_at = self._caught_up_at = time.monotonic()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._database.path.parent).free

    def is_stalled(self, pulses: Iterable[Heartbeat]) -> bool:
        """Return whether any of these loops has hung, and raise or clear the fault for that."""
        names = [pulse.name for pulse in pulses if pulse.is_overdue(self._database.busy_at)]
        if names:
            self._stalled.raise_(f"its work has stalled: {'; '.join(names)}", "stalled")
        else:
            self._stalled.clear()
        return bool(names)

    def update_backlog(self, is_short: bool) -> None:
        """Record whether the backlog is short now. One that stays long becomes a warning."""
        if is_short:
            self._caught_up_at = time.monotonic()

    def status(
        self,
        faults: Iterable[Fault],
        backlog: int,
        sessions: Iterable[RunningInstrument] = (),
        offset: ClockOffset | None = None,
        **figures: Any,
    ) -> Status:
        """Return the role's present status. `figures` are further fields of `Status`."""
        clock, disk = self._clock, self._check_disk()
        self._database.loss.clear_if_quiet()
        own_faults = [
            self._database.fault,
            self._database.loss,
            self._disk,
            self._stalled,
            self.duplicates.fault,
            *clock.faults,
        ]
        problems = _problems([*own_faults, *faults])
        instruments = []
        for session in sessions:
            instrument = self._instrument_status(session)
            instruments.append(instrument)
            problems += _instrument_problems(instrument, session)
        backlog_s = time.monotonic() - self._caught_up_at
        if backlog_s > _LONG_BACKLOG_S:
            text = f"there has been a backlog for {format_rough_duration(backlog_s * 1000)}"
            problems.append(Problem("warning", self._name, text))
        problems += [
            Problem("warning", str(path), "it is corrupt and was set aside; move it away")
            for path in self._database.corrupt_files()
        ]
        state = cast(Any, clock.trust.name.lower())
        return Status(
            **_header(self._station, self._site),
            running=True,
            problems=problems,
            instruments=instruments,
            instance=self.instance,
            version=self._version,
            time_ms=clock.now_ms(),
            steady_ms=clock.steady_ms(),
            clock=ClockStatus(state, clock.computer, clock.system_ahead_ms / 1000, offset),
            backlog=backlog,
            backlog_s=round(backlog_s),
            **self.duplicates.status_fields(),
            **disk,
            **figures,
        )

    def ended(self, why: str) -> Status:
        """Return the status that the role has once it no longer runs."""
        return not_running_status(self._station, self._site, why)

    def _check_disk(self) -> dict[str, Any]:
        """Raise or clear the fault for a full disk, and return the disk's fields of `Status`."""
        try:
            total, _, free = shutil.disk_usage(self._database.path.parent)
        except OSError as error:
            self._disk.raise_(f"{error}", "gone")
            return {}
        if free < FULL_BYTES or free < min(LOW_BYTES, _LOW_FRACTION * total):
            self._disk.is_critical = free < FULL_BYTES
            state = "full" if self._disk.is_critical else "nearly full"
            self._disk.raise_(f"it is {state}, with {free / 1e6:.0f} MB free; make room", state)
        else:
            self._disk.clear()
        return {"disk_free_bytes": free, "disk_bytes": total}

    def _instrument_status(self, session: RunningInstrument) -> InstrumentStatus:
        """Classify an instrument by its latest reading and its session's fault."""
        latest = session.latest
        name = session.instrument.name
        now = time.monotonic()
        interval_ms = max(session.instrument.interval_ms, latest.span_ms if latest else 0)
        quiet_ms = (now - (session.latest_at or self._started_at)) * 1000
        reason = session.fault.text[:_MAX_TEXT_LENGTH]
        invalidating = set(latest.flags if latest else ()) - flags.ADVISORY
        state: Literal["ok", "checking", "flagged", "fault", "silent", "starting"]
        silent_after_ms = max(3 * interval_ms, MINUTE_MS)
        if session.instrument.is_followed:
            silent_after_ms = session.instrument.settings.silent_after_ms
        elif not (latest or reason):
            silent_after_ms += 5 * MINUTE_MS  # the first reading may take longer
        if quiet_ms > silent_after_ms:
            state, reason = "silent", reason or f"no reading for {format_rough_duration(quiet_ms)}"
        elif reason:
            state = "fault"
        elif latest is None:
            state = "starting"
        elif invalidating:
            state = "checking" if invalidating & flags.ROUTINE else "flagged"
        else:
            state = "ok"
        if latest is None:
            return InstrumentStatus(name, state, reason=reason)
        declared = session.instrument.declared
        # Only the processor inverts a sizer's scan, so a cabin has just the sum of its counts.
        values = {
            key: value
            for key, value in latest.values.items()
            if quantity(key, declared) or key == "counts"
        }
        return InstrumentStatus(
            name, state, round(quiet_ms / 1000, 1), latest.flags, reason, values
        )


def not_running_status(station: Station, site: str | None, why: str) -> Status:
    """Return a status for a role that is not running or cannot be reached."""
    instruments = station.instruments_at(site) if site else []
    return Status(
        **_header(station, site),
        running=False,
        problems=[Problem("critical", role_name(site), why)],
        instruments=[InstrumentStatus(instrument.name, "unknown") for instrument in instruments],
    )


def _problems(faults: Iterable[Fault]) -> list[Problem]:
    """Return a problem for each fault that is active or keeps coming back."""
    problems = []
    for fault in faults:
        fault.forget_if_quiet()
        if fault.text:
            text = fault.text
        elif fault.intermittent_text:
            text = f"now and then: {fault.intermittent_text}"
        else:
            continue
        is_critical = fault.is_critical and fault.text
        subject, text = fault.subject[:_MAX_TEXT_LENGTH], text[:_MAX_TEXT_LENGTH]
        problems.append(Problem("critical" if is_critical else "warning", subject, text))
    return problems


def _instrument_problems(instrument: InstrumentStatus, session: RunningInstrument) -> list[Problem]:
    subject = session.fault.subject[:_MAX_TEXT_LENGTH]
    if instrument.state == "silent":
        return [Problem("critical", subject, instrument.reason), *_problems(session.other_faults)]
    flagged = [session.flags_fault] if instrument.state == "flagged" else []
    return _problems([session.fault, *flagged, *session.other_faults])


def _header(station: Station, site: str | None) -> dict[str, Any]:
    return {"format": FORMAT, "simulated": station.simulated, "station": station.name, "site": site}
