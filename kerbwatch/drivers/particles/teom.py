"""TEOM 1400a and 1400ab, by the AK protocol: 9600 8N1, one register a request.

    <STX>4AREG K0 8<ETX>  is answered by  <STX>4AREG 0 8 23.4<ETX>

where the 0 is the number of status conditions. `EREG`, which writes a register, is never sent.

`reference_temperature` may be "ambient". Its value is a mean over about five minutes. Readings are
flagged as warm-up unless register 14 shows mode 4, which is unconfirmed; `ask_mode = false` turns
that off.

Caution: A TEOM needs a lag of 150 s. Undo a factory setting of 1.03 × value + 3 µg/m³.

Evidence (code): three loggers. The mode and status codes are unconfirmed.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.drivers.values import read_reference
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.units import convert

# Register numbers.
_MASS, _MODE, _LOADING, _FLOW, _STATUS, _SERIAL = 8, 14, 35, 39, 41, 63
_AMBIENT_C, _AMBIENT_ATM = 130, 131
_MEASURING = 4  # the mode in which it measures; unconfirmed, as is the mode's register
_REPLY = re.compile(r"\x02(.)AREG +(\d) +(?:SE|(\d+) +(\S+)) *\x03")


@dataclass(frozen=True, slots=True)
class Settings:
    quantities: tuple[str, ...]
    reference: Mapping[str, float]  # empty: it reports at ambient conditions
    station: str = "4"
    ask_mode: bool = True


def read_settings(section: Section) -> Settings:
    #: size: Its inlet's size fraction.
    size = section.choice("size", ("pm10", "pm25", "pm1"), "size")
    is_ambient = section.peek("reference_temperature") == "ambient"
    reference = {} if is_ambient else read_reference(section)
    section.has("reference_temperature")  # marks the key as known, which `peek` does not
    #: station, ask_mode: Its address, and whether to ask if it is warming up.
    station = section.text("station", "4")
    if not re.fullmatch("[!-~]", station):
        section.fail("station", 'station is one character, like "4"')
    return Settings((size,), reference, station, section.switch("ask_mode", True))


class Teom(Driver[Settings]):
    def framer(self) -> Framer:
        return PatternFramer(rb"\x02[^\x02\x03]{0,200}\x03")

    def initialise_and_identify(self) -> Dialogue[str]:
        # A poll never reads this register, so only a late refusal could pass for its reply.
        serial = yield from self._read_register(_SERIAL)
        return "TEOM 1400" if serial is None else f"TEOM 1400, serial number {serial[0]:.0f}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        settings = self.settings
        mass, conditions = yield from self._read_required(_MASS)
        values = {settings.quantities[0]: mass, **settings.reference}
        values["sample_flow"], _ = yield from self._read_required(_FLOW)
        values["filter_loading"], _ = yield from self._read_required(_LOADING)
        if not settings.reference:
            values[SAMPLE_TEMPERATURE], _ = yield from self._read_required(_AMBIENT_C)
            atm, _ = yield from self._read_required(_AMBIENT_ATM)
            values[SAMPLE_PRESSURE] = convert(atm, "atm", "hPa")
        raised = set()
        if conditions:
            values["status_word"], _ = yield from self._read_required(_STATUS)
            raised.add(flags.INSTRUMENT_FAULT)  # the code's bits are unconfirmed
        if settings.ask_mode:
            mode = yield from self._read_register(_MODE)
            if mode and mode[0] != _MEASURING:
                raised.add(flags.WARM_UP)
        return Sample(values, frozenset(raised))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        reply = _REPLY.fullmatch(frame.decode("latin-1"))
        if reply and reply[3] == str(_MASS):
            values = {self.settings.quantities[0]: number(reply[4]), **self.settings.reference}
            raised = set() if reply[2] == "0" else {flags.INSTRUMENT_FAULT}
            yield Sample(values, frozenset(raised))

    def _read_required(self, register: int) -> Dialogue[tuple[float, int]]:
        result = yield from self._read_register(register)
        if result is None:
            raise ProtocolError(f"it refuses to give register {register}")
        return result

    def _read_register(self, register: int) -> Dialogue[tuple[float, int] | None]:
        """Return the value and the number of status conditions, or None if it is refused."""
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
