"""Grimm EDM 180, by its own protocol: 9600 8N1. The driver only listens.

At the end of each storage interval it sends its state, and then that interval's means:

    P  year month day hour minute location factor×100 error supply% valve% five sensors interval
    N_,  PM10 PM2.5 PM1, in tenths of µg/m³

There is no checksum. Its other lines, such as counts and values of six seconds, are ignored.

Start it with mass output, and set `interval` to its storage interval. Any error code but 0 makes
the mean invalid, and is recorded as `status_word`. That includes 8, which is a low battery only on
Grimm's portable models.

Evidence (manual, code): no real line. The order of the columns is from one logger, so compare a
probed reading with the display. The error bits are unknown.
"""

import re
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import clock_ms
from kerbwatch.drivers.particles.sample_state import (
    read_sample_pressure_hpa,
    read_sample_temperature_c,
)
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE

_LINE_START = r"P:? |N_"
_STATE = re.compile(r"P:?((?: +[0-9]{1,5}){16})(?: .*)?")
_MEANS = re.compile(r"N_, *([0-9]{1,7}) +([0-9]{1,7}) +([0-9]{1,7})")
_LONGEST_AFTER_STATE_MS = 10_000  # an older P line belongs to another interval


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float
    sample_pressure_hpa: float


def read_settings(section: Section) -> Settings:
    return Settings(read_sample_temperature_c(section), read_sample_pressure_hpa(section))


@dataclass(frozen=True, slots=True)
class _State:
    """What a P line says of the means that follow it."""

    arrival_ms: int
    clock_ms: int
    gravimetric_factor: float
    error_code: int
    valve_percent: int


class Edm180(Driver[Settings]):
    streams = True
    end_unmarked = True
    _state: _State | None = None

    def framer(self) -> Framer:
        return LineFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        line = text_from_last(_LINE_START, frame)
        if not re.match(_LINE_START, line):
            return None
        state, self._state = self._state, None
        if line.startswith("P"):
            self._state = _parse_state(line, time_ms)
            return None
        if state is None or abs(time_ms - state.arrival_ms) > _LONGEST_AFTER_STATE_MS:
            raise ProtocolError(f"{line!r} came without the P line that has its error code")
        return self._parse_means(line, state)

    def _parse_means(self, line: str, state: _State) -> Sample:
        means = _MEANS.fullmatch(line)
        if not means:
            raise ProtocolError(f"{line!r} is not PM10, PM2.5 and PM1 in tenths of µg/m³")
        pm10, pm25, pm1 = (int(tenths) / 10 for tenths in means.groups())
        values = {
            "pm1": pm1,
            "pm25": pm25,
            "pm10": pm10,
            "gravimetric_factor": state.gravimetric_factor,
            "valve_current": float(state.valve_percent),
            "status_word": float(state.error_code),
            SAMPLE_TEMPERATURE: self.settings.sample_temperature_c,
            SAMPLE_PRESSURE: self.settings.sample_pressure_hpa,
        }
        raised = set()
        # No bit is taken as harmless. 0x08 is a low battery on Grimm's portable models, but the
        # EDM 180's manual gives it as a failed vacuum in the error status of its Gesytec mode.
        if state.error_code:
            raised.add(flags.INSTRUMENT_FAULT)
        if pm1 > pm10:  # a digit was lost, or the columns are in another order
            raised.add(flags.IMPOSSIBLE)
        return Sample(values, frozenset(raised), has_ended=True, clock_ms=state.clock_ms)


def _parse_state(line: str, arrival_ms: int) -> _State:
    match = _STATE.fullmatch(line)
    if not match:
        raise ProtocolError(f"{line!r} is not a whole P line")
    year, month, day, hour, minute, _, factor, error, _, valve, *_ = map(int, match[1].split())
    stamp_ms = clock_ms(f"{year:02d} {month} {day} {hour} {minute}", "%y %m %d %H %M")
    return _State(arrival_ms, stamp_ms, factor / 100, error, valve)


MODELS = [
    Model("grimm-edm180", ("pm1", "pm25", "pm10"), Line(9600), "1 min", read_settings, Edm180)
]
