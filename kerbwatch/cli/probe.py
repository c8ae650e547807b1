"""Taking one reading from each instrument, for `kerbwatch check --probe`.

It shows each one's identity and a reading, or what is wrong: no such port, no permission, a busy
port, silence, or garbage that suggests another baud rate. It also fails a value beyond physical
limits, and a reading that is flagged for a fault. It moves no valve and makes no scan. A running
station holds the ports open, so stop that first.
"""

import asyncio
from dataclasses import replace

from kerbwatch.config.ports import MqttPort
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.acquirer.file_reader import (
    ReaderFailed,
    newest_reading,
    read_in_process,
    request_for,
)
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.drivers.links.shared_line import SharedLine, shared_lines
from kerbwatch.drivers.links.transports import LinkError
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.runtime.conversation import NoResponse
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model import flags
from kerbwatch.model.followed import FileRefused, Rows
from kerbwatch.model.quantities import impossible_values, quantity, unit_of
from kerbwatch.model.readings import Reading
from kerbwatch.model.time import format_duration, format_iso, format_rough_duration

_TIMEOUT_S = 30
_FAULT_TOLERANCE_S = 3  # how long bad frames are tolerated, since the first is often incomplete
_POLL_S = 0.05
_MAX_TIMED_INTERVAL_MS = 2000  # the rate of slower instruments would take too long to measure


async def probe_instruments(instruments: list[Instrument]) -> bool:
    """Probe all the instruments at once, print a line for each, and return whether all work."""
    lines = shared_lines(instruments)
    outcomes = await asyncio.gather(
        *(_probe(instrument, lines.get(instrument.name)) for instrument in instruments)
    )
    for instrument, (works, text) in zip(instruments, outcomes, strict=True):
        print(f"{'ok    ' if works else 'FAILED'} {instrument.name} on {instrument.port}: {text}")
    return all(works for works, _ in outcomes)


class _FastClock(SystemClock):
    """A clock that does not wait until the next reading is due."""

    async def sleep_until(self, time_ms: int) -> None:
        await asyncio.sleep(0.2)


class _StoppedClock(SystemClock):
    """A clock on which no scan is ever due, so that a probe never switches on high voltage."""

    async def sleep_until(self, time_ms: int) -> None:
        await asyncio.Event().wait()


async def _probe(instrument: Instrument, line: SharedLine | None) -> tuple[bool, str]:
    """Connect to one instrument. Return whether it works, and its reading or what is wrong."""
    if instrument.is_followed:
        return await _probe_files(instrument)
    instrument = _without_side_effects(instrument)
    is_sizer = isinstance(instrument.settings, SizerSettings)
    clock = _StoppedClock() if is_sizer else _FastClock()
    # The two callbacks do nothing, so that nothing is recorded.
    session = Session(instrument, clock, lambda *_: None, lambda _: None, shared=line)
    try:
        # This returns as soon as any of the three ends.
        await run_until_first_ends(
            session.connect(),
            _wait_for_reading(session, instrument, is_sizer),
            asyncio.sleep(_TIMEOUT_S),
        )
    except (LinkError, NoResponse, ProtocolError) as error:
        return False, str(error)
    if is_sizer and session.identity:
        return True, f"{session.identity}; the voltage is off, and no scan was made"
    return _outcome(session, instrument)


async def _probe_files(instrument: Instrument) -> tuple[bool, str]:
    """Read the file that was changed last, and show its newest row."""
    now_ms = SystemClock().now_ms()
    try:
        versions = instrument.settings.list_files()
        if not versions:
            return False, "there is no such file yet; check the path"
        name = max(versions, key=lambda name: versions[name].modified_ns)
        fields = {"versions": versions, "changed": [name], "at_rest": frozenset([name]), "sent": {}}
        readings: list[Reading] = []
        async for message in read_in_process(request_for(instrument, now_ms=now_ms, **fields)):
            if isinstance(message, Rows):
                readings += map(newest_reading, message.series)
            elif isinstance(message, FileRefused):
                return False, f"{name}: {message.reason}"
            else:
                notes = [*message.notes, *message.warnings]
    except OSError as error:
        return False, f"{error.strerror}; check the path and its permissions"
    except ReaderFailed as error:
        return False, str(error)
    newest = max(readings, key=lambda reading: reading.time_ms)
    age_ms = now_ms - newest.time_ms - newest.span_ms
    text = f"{name}: its newest row starts at {format_iso(newest.time_ms)}"
    if age_ms > instrument.settings.silent_after_ms:
        ago = format_rough_duration(age_ms)
        return False, f"{text}, {ago} ago; check its writer, timezone and silent_after"
    row = ", ".join([text, *_values(newest, instrument)])
    return True, "\n       ".join([row, *notes])


def _without_side_effects(instrument: Instrument) -> Instrument:
    """Return a copy that moves no valve, and takes no MQTT message queued for the station."""
    connections = dict(instrument.ports)
    for link, connection in instrument.ports.items():
        if isinstance(connection.port, MqttPort):
            connections[link] = replace(connection, port=replace(connection.port, client_id=""))
    return replace(instrument, check=None, warm_up_ms=0, ports=connections)


async def _wait_for_reading(session: Session, instrument: Instrument, is_sizer: bool) -> None:
    """Wait for a reading, or for a sizer to be ready. Give up early if a fault persists."""
    fault_s = 0.0
    while not (session.is_connected if is_sizer else session.latest):
        await asyncio.sleep(_POLL_S)
        if session.fault.text:
            fault_s += _POLL_S
        if fault_s > _FAULT_TOLERANCE_S + 3 * instrument.timeout_ms / 1000:
            return
    if not is_sizer and instrument.interval_ms <= _MAX_TIMED_INTERVAL_MS:
        # Also wait until it is known whether the instrument keeps to its interval.
        while not session.measured_interval_ms:
            await asyncio.sleep(_POLL_S)


def _outcome(session: Session, instrument: Instrument) -> tuple[bool, str]:
    reading = session.latest
    if reading is None:
        if session.fault.text:
            return False, session.fault.text
        if session.answered_ms >= 0:
            return True, f"{session.identity}: it answers, but sent no record in {_TIMEOUT_S} s"
        return False, (
            f"the port opens, but no reading in {_TIMEOUT_S} s; it is to send one every"
            f" {format_duration(instrument.interval_ms)}"
        )
    if session.interval_fault.text:
        return False, session.interval_fault.text
    impossible = impossible_values(reading.values, instrument.declared)
    if impossible:
        return False, f"{session.identity}: {impossible}; check the model, the units and any map"
    raised = [flag for flag in reading.flags if flag != flags.AGE_UNKNOWN]
    parts = [*_values(reading, instrument), *(f"flagged {flag}" for flag in raised)]
    text = f"{session.identity}: {', '.join(parts)}"
    if flags.is_valid(set(raised) - flags.ROUTINE):
        return True, text
    return False, f"{text}; such readings are not used"


def _values(reading: Reading, instrument: Instrument) -> list[str]:
    return [
        f"{name} {value:g} {unit_of(name, instrument.declared)}"
        for name, value in reading.values.items()
        if quantity(name, instrument.declared)
    ]
