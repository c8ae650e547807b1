"""Palas Fidas 200, by its ASCII protocol: 57600 8N1 (settable), or TCP.

    <getVal 61; 62>CC<CR><LF>  is answered by  <sendVal 61=0.0083;62=0.0116>CC<CR><LF>

where the numbers are data channels, and CC is the XOR of the bytes from < to >, in hexadecimal.
`sendVal` from the host would write a channel, and is never sent.

Its UDP broadcast is not read. The masses are its running means (channels 61, 62 and 64), so set
`settling` to its averaging time. They are converted with the temperature and pressure of its
weather station. Each of its eight faults makes a reading invalid, including a drifted size
calibration (`channel_deviation`). Its particle count is recorded as `optical_count`.

Caution: A Fidas or T640 needs a lag of half its averaging time.

Evidence (manual, code): the manual of Palas's AQ Guard for the frames, and three loggers for the
channels. That channels 0 to 7 are its eight faults is inferred, and ambient volume is unconfirmed.
"""

import re
from collections.abc import Iterable, Iterator

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.parsing import flags_for_missing, number, xor
from kerbwatch.drivers.particles.sample_state import flags_for_pressure
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE, is_plausible
from kerbwatch.model.units import convert

_MASSES = {61: "pm1", 62: "pm25", 64: "pm10"}  # running means, in mg/m³
_DIAGNOSTICS = {
    23: "pump_output",  # %
    24: "dryer_temperature",
    27: "sample_flow",  # l/min
    40: SAMPLE_TEMPERATURE,  # this and the next two are from its weather station
    41: "ambient_rh",
    47: SAMPLE_PRESSURE,
    60: "optical_count",  # per cm³; it misses ultrafine particles, so it is not `pn`
}
# Each of these channels is 1 during its fault, and otherwise 0.
_FAULTS = {
    0: flags.SAMPLE_FLOW,
    1: "coincidence",
    2: "pump",
    3: "weather_station",
    4: "dryer",
    5: "channel_deviation",  # its size calibration has drifted
    6: "lamp",  # the temperature of its LED
    7: flags.SERVICE,  # it is not in its automatic mode
}
_POLLED = sorted({*_FAULTS, *_DIAGNOSTICS, *_MASSES})
_MODE = 22  # a poll never asks for this channel


class Fidas(Driver[None]):
    def framer(self) -> Framer:
        return PatternFramer(rb"<[^<>]{0,4000}>[0-9A-Fa-f]{2}")

    def initialise_and_identify(self) -> Dialogue[str]:
        reply = yield Ask(_request([_MODE]), lambda frame: _has_channel(frame, _MODE))
        _parse_channels(reply)  # raises if the checksum is wrong
        return "Palas Fidas 200"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(_request(_POLLED), _has_masses)
        return _parse_sample(reply)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _has_masses(frame):
            yield _parse_sample(frame)


def _request(channels: Iterable[int]) -> bytes:
    text = f"<getVal {'; '.join(map(str, channels))}>".encode()
    return text + b"%02X\r\n" % xor(text)


def _has_channel(frame: bytes, channel: int) -> bool:
    return frame.startswith(b"<sendVal") and bool(re.search(rb"\D%d=" % channel, frame))


def _has_masses(frame: bytes) -> bool:
    return any(_has_channel(frame, channel) for channel in _MASSES)


def _parse_channels(reply: bytes) -> dict[int, float]:
    """Check a reply, and return the value of each channel that has one."""
    if int(reply[-2:], 16) != xor(reply[:-2]):
        raise ProtocolError(f"wrong checksum in {reply!r}")
    pairs = re.findall(r"\b([0-9]{1,4})=([^;>]*)", reply.decode("latin-1"))
    return {int(channel): number(text) for channel, text in pairs if text.strip().lower() != "nan"}


def _parse_sample(reply: bytes) -> Sample:
    channels = _parse_channels(reply)
    values = {name: channels[key] for key, name in _DIAGNOSTICS.items() if key in channels}
    for channel, name in _MASSES.items():
        if channel in channels:
            values[name] = convert(channels[channel], "mg/m3", "ug/m3")
    raised = flags_for_missing(values, _MASSES.values())
    for channel, flag in _FAULTS.items():
        if channels.get(channel) == 1:
            raised.add(flag)
        elif channels.get(channel) != 0:
            raised.add(flags.UNKNOWN_FAULT)
    # The masses are per ambient volume, so they cannot be converted without the weather.
    celsius, hpa = values.get(SAMPLE_TEMPERATURE), values.get(SAMPLE_PRESSURE, 0)
    if celsius is None or not is_plausible("temperature", celsius) or flags_for_pressure(hpa):
        raised.add("weather_station")
    return Sample(values, frozenset(raised))


def read_settings(section: Section) -> None:
    """It has no keys of its own."""


MODELS = [Model("palas-fidas", ("pm1", "pm25", "pm10"), Line(57600), "10 s", read_settings, Fidas)]
