"""TEOM 1400a and 1400ab, by the AK protocol: 9600 8N1, one register a request.

    <STX>4AREG K0 8<ETX>  is answered by  <STX>4AREG 0 8 23.4<ETX>

where the 0 is the number of status conditions. `EREG`, which writes a register, is never sent.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number
from kerbwatch.drivers.values import read_reference
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.units import convert

_MASS, _MODE, _LOADING, _FLOW, _STATUS, _SERIAL = 8, 14, 35, 39, 41, 63
_AMBIENT_C, _AMBIENT_ATM = 130, 131
_MEASURING = 4  # unconfirmed, as is the register of the mode
_REPLY = re.compile(r"\x02(.)AREG +(\d) +(?:SE|(\d+) +(\S+)) *\x03")


@dataclass(frozen=True, slots=True)
class Settings:
    quantities: tuple[str, ...]
    reference: Mapping[str, float]  # empty: it reports at ambient conditions
    station: str = "4"
    ask_mode: bool = True


def read_settings(section: Section) -> Settings:
    size = section.choice("size", ("pm10", "pm25", "pm1"), "size")
    is_ambient = section.peek("reference_temperature") == "ambient"
    reference = {} if is_ambient else read_reference(section)
    section.has("reference_temperature")
    station = section.text("station", "4")
    if not re.fullmatch("[!-~]", station):
        section.fail("station", 'station is one character, like "4"')
    return Settings((size,), reference, station, section.switch("ask_mode", True))


class Teom(Driver[Settings]):
    def framer(self) -> Framer:
        return PatternFramer(rb"\x02[^\x02\x03]{0,200}\x03")

    def greet(self) -> Dialogue[str]:
        # Not a register of the poll, so no reply but a refusal could be taken for this one.
        serial = yield from self._read(_SERIAL)
        return "TEOM 1400" if serial is None else f"TEOM 1400, serial number {serial[0]:.0f}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        settings = self.settings
        mass, conditions = yield from self._needed(_MASS)
        values = {settings.quantities[0]: mass, **settings.reference}
        values["sample_flow"], _ = yield from self._needed(_FLOW)
        values["filter_loading"], _ = yield from self._needed(_LOADING)
        if not settings.reference:
            values[SAMPLE_TEMPERATURE], _ = yield from self._needed(_AMBIENT_C)
            atm, _ = yield from self._needed(_AMBIENT_ATM)
            values[SAMPLE_PRESSURE] = convert(atm, "atm", "hPa")
        raised = set()
        if conditions:
            values["status_word"], _ = yield from self._needed(_STATUS)
            raised.add(flags.INSTRUMENT_FAULT)  # the code's bits are unconfirmed
        mode = (yield from self._read(_MODE)) if settings.ask_mode else None
        if mode and mode[0] != _MEASURING:
            raised.add(flags.WARM_UP)
        return Sample(values, frozenset(raised))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        reply = _REPLY.fullmatch(frame.decode("latin-1"))
        if reply and reply[3] == str(_MASS):
            values = {self.settings.quantities[0]: number(reply[4]), **self.settings.reference}
            yield Sample(values, frozenset([flags.INSTRUMENT_FAULT] * (reply[2] != "0")))

    def _needed(self, register: int) -> Dialogue[tuple[float, int]]:
        if (found := (yield from self._read(register))) is None:
            raise ProtocolError(f"it refuses to give register {register}")
        return found

    def _read(self, register: int) -> Dialogue[tuple[float, int] | None]:
        """The value and the number of status conditions; None if it is refused."""
        station = self.settings.station

        def is_reply(frame: bytes) -> bool:
            reply = _REPLY.fullmatch(frame.decode("latin-1"))
            return reply is not None and reply[1] == station and reply[3] in (None, str(register))

        frame = yield Ask(f"\x02{station}AREG K0 {register}\x03".encode(), is_reply)
        _, conditions, echo, text = _REPLY.findall(frame.decode("latin-1"))[0]
        return (number(text), int(conditions)) if echo else None


MODELS = [
    Model(
        "thermo-teom1400",
        (),
        Line(9600),
        "10 s",
        read_settings,
        Teom,
        assumed={"size": "pm10", "reference_temperature": "25 degC"},
    )
]
