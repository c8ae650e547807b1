"""Watches the statuses and the store, and keeps the destinations and the outside monitor told.

A destination that fails is tried again, at first after 5 s and at last every 15 min, and then gets
what it missed as one message. Meanwhile it is a problem in the status, of which the other
destinations are told. Each recipient in a URL's `to=` is tried separately.

No heartbeat is sent while the processor is stalled, has no broker, cannot write its store or
reaches no destination, nor by a simulation. The first comes one interval after a start.
"""

import asyncio
import hashlib
import logging
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NoReturn
from zoneinfo import ZoneInfo

import msgspec

from kerbwatch.config.alarms import AlarmSettings, Destination
from kerbwatch.config.station import Station
from kerbwatch.daemon.alarms import sending, wording
from kerbwatch.daemon.alarms.decision import Delays, Observation, advance
from kerbwatch.daemon.alarms.findings import observe, observe_store
from kerbwatch.daemon.alarms.state import AlarmState, StateFile
from kerbwatch.daemon.health.status_reporter import STALE_S
from kerbwatch.daemon.health.timekeeper import Timekeeper
from kerbwatch.daemon.store.store import Store
from kerbwatch.daemon.tasks import run_in_thread, run_until_first_ends, wait_and_clear
from kerbwatch.model.faults import Backoff, Fault
from kerbwatch.model.status import ClockTrust, Status

log = logging.getLogger("kerbwatch")

STATE_FILE = "alarms.state"
_LONGEST_STEP_S = 5
_GATHER_S = 30  # alarms that start within this time go into one message
_SAVE_S = 60  # how often the timing of the alarms is saved; what is told is saved at once
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5, 900


class Alarms:
    """The processor's alarms. Nothing here holds up the processor, or needs the store to write.

    `is_stalled` and `broker_fault` are the processor's. `in_maintenance` returns the names of the
    instruments that are to raise no alarm. It is called on the event loop, and must not block.
    """

    def __init__(
        self,
        station: Station,
        settings: AlarmSettings,
        store: Store,
        clock: Timekeeper,
        get_statuses: Callable[[], list[Status]],
        is_stalled: Callable[[], bool],
        broker_fault: Fault,
        in_maintenance: Callable[[], set[str]] = set,
    ) -> None:
        self.in_maintenance = in_maintenance
        self._station, self._settings, self._store, self._clock = station, settings, store, clock
        self._get_statuses, self._is_stalled = get_statuses, is_stalled
        self._broker_fault = broker_fault
        self._delays = Delays(settings.start_after_ms, settings.end_after_ms)
        self._step_s = min(min(self._delays) / 4000, _LONGEST_STEP_S)
        self._stored: Observation | None = None
        self._started_at = self._connected_at = time.monotonic()
        self._file = StateFile(station.data_dir / STATE_FILE)
        self._changed = asyncio.Event()
        self._file_fault = Fault(str(self._file.path), "it can be written again")
        self._watch_fault = Fault("alarms", "they are watched again", is_critical=True)
        self._store_fault = Fault("alarms, checks and cautions", "they can be read again")
        self._heartbeat_fault = Fault("alarms, heartbeat", "it gets through again")
        self._send_faults = {
            destination: Fault(f"alarms, {destination}", "messages reach it again")
            for destination in settings.destinations
        }
        self.faults = [self._file_fault, self._watch_fault, self._store_fault]
        self.faults += [self._heartbeat_fault, *self._send_faults.values()]
        self.state = self._load()

    def _load(self) -> AlarmState:
        try:
            state = self._file.load()
        except (OSError, ValueError) as error:
            log.warning("%s: %s; alarms that last will be told again", self._file.path, error)
            state = AlarmState()
        state.alarms = [msgspec.structs.replace(alarm, is_shown=False) for alarm in state.alarms]
        state.adopt_destinations([_key(destination) for destination in self._send_faults])
        return state

    async def run(self) -> None:
        tasks = [self._watch(), self._read_store(), self._save()]
        tasks += [self._deliver(destination) for destination in self._send_faults]
        # A simulation's heartbeat would hide the death of the real processor.
        if self._settings.heartbeat_url and not self._station.simulated:
            tasks.append(self._send_heartbeats())
        await run_until_first_ends(*tasks)

    async def _watch(self) -> NoReturn:
        while True:
            before = time.monotonic()
            await asyncio.sleep(self._step_s)
            # Nothing was seen while the event loop was held up, so that time does not count.
            elapsed_s = min(time.monotonic() - before, 2 * self._step_s)
            try:
                self._step(round(elapsed_s * 1000))
            except Exception as error:
                # A bug here must not stop the processor. The heartbeat stops, which tells of it.
                self._watch_fault.raise_(f"none can be told: {error!r}", "internal")
                log.debug("in watching for alarms", exc_info=True)
            else:
                self._watch_fault.clear()

    def _step(self, elapsed_ms: int) -> None:
        state, now_ms = self.state, self._trusted_now_ms()
        statuses, in_maintenance = self._get_statuses(), self.in_maintenance()
        if self._broker_fault.text:
            self._connected_at = time.monotonic()
        has_listened = time.monotonic() - self._connected_at > STALE_S
        seen = observe(self._station, statuses, self._stored, in_maintenance, has_listened)
        state.alarms, events = advance(state.alarms, seen, elapsed_ms, now_ms, self._delays)
        state.add(events)
        if events:
            self._changed.set()
        # Just after a start, a summary would say that no cabin reports.
        if now_ms is not None and time.monotonic() - self._started_at > STALE_S:
            date = summary_date(self._settings, self._station.timezone, now_ms)
            if date != state.summary_date:
                if date and state.summary_date:
                    arguments = state.alarms, statuses, in_maintenance, now_ms
                    state.add([wording.summary(self._station, *arguments)])
                state.summary_date = date
                self._changed.set()

    def _trusted_now_ms(self) -> int | None:
        return self._clock.now_ms() if self._clock.trust > ClockTrust.WRONG else None

    async def _read_store(self) -> NoReturn:
        """Read the checks and cautions apart from the rest, which a busy store must not delay."""
        while True:
            # With a wrong clock, it is not known which results are the latest.
            now_ms, stored = self._trusted_now_ms(), None
            try:
                if now_ms is not None:
                    stored = await self._store.run(
                        observe_store, self._store, self._station, now_ms
                    )
            except Exception as error:  # a corrupt store is for its owner to replace
                self._store_fault.raise_(f"they cannot be read: {error!r}", "unread")
            else:
                self._store_fault.clear()
            self._stored = stored
            await asyncio.sleep(4 * self._step_s)

    async def _save(self) -> NoReturn:
        saved = b""
        while True:
            encoded = msgspec.json.encode(self.state)
            try:
                if encoded != saved:
                    await run_in_thread(self._file.save, encoded)
            except OSError as error:
                self._file_fault.raise_(
                    f"it cannot be written ({error.strerror or error}); alarms are still sent, but"
                    " a restart may repeat them"
                )
            else:
                saved = encoded
                self._file_fault.clear()
            await wait_and_clear(self._changed, _SAVE_S)

    async def _deliver(self, destination: Destination) -> NoReturn:
        """Send one destination all that it lacks, as one message, until it has accepted that."""
        state, key, fault = self.state, _key(destination), self._send_faults[destination]
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while True:
            while state.cursors[key] == state.count:
                await asyncio.sleep(self._step_s)
            await asyncio.sleep(min(self._delays.start_ms / 1000, _GATHER_S))
            count, (events, dropped) = state.count, state.unsent(key)
            # That a destination is down is news only for the others.
            events = [event for event in events if event.subject != fault.subject]
            if events:
                message = wording.message_of(self._station, events, dropped)
                if reason := await sending.send(destination, message):
                    fault.raise_(f"a message cannot be sent, and will be tried again: {reason}")
                    await asyncio.sleep(backoff.next_s())
                    continue
                log.info("%s: sent %s", fault.subject, message.title)
            state.mark_sent(key, count)
            self._changed.set()
            fault.clear()
            backoff.reset()

    async def _send_heartbeats(self) -> NoReturn:
        """The first waits a whole interval, so a processor that keeps crashing sends none."""
        while True:
            await asyncio.sleep(self._settings.heartbeat_interval_ms / 1000)
            if not self._is_working():
                continue
            if reason := await sending.ping(self._settings.heartbeat_url):
                self._heartbeat_fault.raise_(f"it cannot be sent: {reason}")
            else:
                self._heartbeat_fault.clear()

    def _is_working(self) -> bool:
        """Whether the processor can receive, store and compute, and could tell of a problem."""
        faults = (self._broker_fault, self._store.fault, self._watch_fault)
        send_faults = self._send_faults.values()
        reaches_nobody = bool(send_faults) and all(fault.text for fault in send_faults)
        return not (self._is_stalled() or reaches_nobody or any(fault.text for fault in faults))


def summary_date(settings: AlarmSettings, zone: str, now_ms: int) -> str:
    """Return the local date of the latest summary that was due, or "" if none is wanted."""
    at = settings.daily_summary
    if at is None:
        return ""
    now = datetime.fromtimestamp(now_ms / 1000, ZoneInfo(zone))
    # Timestamps are compared, as local times repeat on the night when the clocks go back.
    is_due = now.timestamp() >= datetime.combine(now.date(), at, now.tzinfo).timestamp()
    return (now.date() - timedelta(days=0 if is_due else 1)).isoformat()


def _key(destination: Destination) -> str:
    """Identify a destination in the state file, by too little of a hash to give its secret away."""
    return hashlib.sha256(destination.url.encode()).hexdigest()[:6]
