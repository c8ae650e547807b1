"""Any anemometer that streams NMEA 0183 MWV sentences, usually at 4800 8N1:

    $WIMWV,angle,reference,speed,unit,status*hh

The checksum is the XOR of what stands between $ and *. Other sentences are passed over.

Set `interval` to its rate. An angle marked `T` gets no `north_offset`.

Evidence (manual, code): a manual and one quoted sentence.
"""

import re

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.parsing import number, xor
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.weather import gill
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model import flags

_MWV = re.compile(r"..MWV,([^,]*),([RT]),([^,]*),([MNK]?),(A|V|[0-9A-F]{2})")


class NmeaWind(Driver[Mounting]):
    streams = True
    _has_relative = False

    def framer(self) -> Framer:
        return PatternFramer(rb"\$[^$*\r\n]{0,200}\*[^$]{2}")

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        body = frame[1:-3]
        if frame[-2:].upper() != b"%02X" % xor(body):
            raise ProtocolError(f"wrong checksum in {frame!r}")
        if body[2:5] != b"MWV":
            return None
        sentence = _MWV.fullmatch(body.decode("latin-1"))
        if not sentence:
            raise ProtocolError(f"{frame!r} is not a wind sentence")
        angle, reference, speed, unit, status = sentence.groups()
        self._has_relative |= reference == "R"
        if reference == "T" and self._has_relative:  # it sends the same wind as both R and T
            return None
        values = {}
        if speed and unit:
            values["wind_speed"] = number(speed) * gill.TO_MS[unit]
        if angle:
            mounting = self.settings if reference == "R" else Mounting()
            values["wind_direction"] = mounting.bearing(number(angle))
        # A is valid and V is invalid. A Gill may send its own status code instead.
        raised = set() if status in ("A", "V") else gill.status_flags(status)
        if status == "V" or "wind_speed" not in values:
            raised.add(flags.NO_VALUE)
        return Sample(values, frozenset(raised))


MODELS = [Model("nmea-mwv", WIND, Line(4800), "1 s", read_mounting, NmeaWind)]
