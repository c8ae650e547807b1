"""Metek USA-1 sonic anemometer, streaming lines with no checksum, in cm/s and 0.01 °C:

M:x =    -5 y =    10 z =    -5 t =  2215
"""

import re
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model import flags

_AXES = ("north", "east")  # unconfirmed
_DATA = re.compile(r"([MHD]):" + r" *".join(rf"{key} *= *(-?\d{{1,6}})" for key in "xyzt"))
_SONIC_RANGE_C = (-60, 70)


class MetekUsa1(Driver[Mounting]):
    streams = end_unmarked = True

    def framer(self) -> Framer:
        return LineFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        text = text_from_last("[MHD]:x", frame)
        if text.startswith(("C:", "R:", "T:")):  # unconfirmed: echoes, replies and time stamps
            return None
        data = _DATA.fullmatch(text)
        if not data:
            raise ProtocolError(f"{frame!r} is not a line of x, y, z and t")
        x, y, z, celsius = (int(part) / 100 for part in data.groups()[1:])
        values = {**self.settings.polar(x, y), "wind_up": z, "sonic_temperature": celsius}
        raised = {"heater_fault"} if data[1] == "D" else set()
        if not (_SONIC_RANGE_C[0] < celsius < _SONIC_RANGE_C[1] and abs(z) < 50):
            raised.add(flags.IMPOSSIBLE)
        return Sample(values, frozenset(raised))


# The factory rate is unconfirmed.
MODELS = [
    Model("metek-usa1", WIND, Line(9600), "", partial(read_mounting, default_axes=_AXES), MetekUsa1)
]
