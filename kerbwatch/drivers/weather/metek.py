"""Metek USA-1 sonic anemometer, streaming lines with no checksum, in cm/s, degrees and 0.01 °C:

    M:x =    -5 y =    10 z =    -5 t =  2215
    M:v =   460 d =     4 t =  2186

The first letter is the heater's state: M off, H on, D faulty. A time stamp may follow the colon.
The polar line is from the manual of the uSonic-2, which has no z, so keys may come in any order.

Set `interval` to its rate, and leave its own azimuth (`AZ`) at 0. Its lines must have their keys. A
line of zeros is an invalid sample, and is flagged `no_value`.

Evidence (capture, manual, code): two real lines; the axes and the invalid sample from one reader.
The polar line and the baud rate are unconfirmed on a USA-1.
"""

import re
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model import flags

_AXES = ("north", "east")  # left-handed, while the instrument's own azimuth (AZ) is 0
_ITEM = re.compile(r"([a-z][a-z\d]?) *= *(-?\d{1,6})")
_STAMP = r"(?:\d\d\.\d\d\.\d\d )?\d\d:\d\d:\d\d"
_DATA = re.compile(rf"[MHD]:(?:{_STAMP})?(?: *{_ITEM.pattern})+")
_KEY_SETS = [sorted(keys) for keys in ("xyzt", "vdzt", "vdt")]
_SONIC_RANGE_C = (-60, 70)


class MetekUsa1(Driver[Mounting]):
    streams = end_unmarked = True

    def framer(self) -> Framer:
        return LineFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        text = text_from_last("[MHD]:", frame)
        if text.startswith(("C:", "R:", "T:")):  # echoes (unconfirmed), replies and time stamps
            return None
        items = _ITEM.findall(text) if _DATA.fullmatch(text) else []
        keys = sorted(key for key, _ in items)
        if keys and set("xyzvdt").isdisjoint(keys):  # such as the line of its analogue inputs
            return None
        if keys not in _KEY_SETS:
            raise ProtocolError(f"{frame!r} is not a line of x, y, z and t, or of v, d and t")
        fields = {key: int(digits) for key, digits in items}
        raised = {"heater_fault"} if text[0] == "D" else set()
        # An invalid sample is all zeros. A true calm has a temperature.
        if not any(fields.values()):
            return Sample({}, frozenset({flags.NO_VALUE, *raised}))
        values = self._horizontal_wind(fields)
        if "z" in fields:
            values["wind_up"] = fields["z"] / 100
        celsius = values["sonic_temperature"] = fields["t"] / 100
        is_possible_celsius = _SONIC_RANGE_C[0] < celsius < _SONIC_RANGE_C[1]
        if not is_possible_celsius or abs(values.get("wind_up", 0)) >= 50:
            raised.add(flags.IMPOSSIBLE)
        return Sample(values, frozenset(raised))

    def _horizontal_wind(self, fields: dict[str, int]) -> dict[str, float]:
        """Return the speed and, unless it is calm, the direction."""
        if "x" in fields:
            return self.settings.polar(fields["x"] / 100, fields["y"] / 100)
        values = {"wind_speed": fields["v"] / 100}
        if fields["v"]:
            values["wind_direction"] = self.settings.bearing(fields["d"])
        return values


# The factory rate is unconfirmed.
MODELS = [
    Model("metek-usa1", WIND, Line(9600), "", partial(read_mounting, default_axes=_AXES), MetekUsa1)
]
