"""Brechtel MCPC 1720 mixing condensation particle counter: 38400 8N1, commands end in <CR>.

A reply is lines like `concent=1234.0<CR>`, and ends with an empty line. It has no checksum. The
counter may also be set to send the reply to `read` by itself. No setting is ever sent.

Switch its labels on. Its error number shows neither a cold saturator nor a low flow, so readings
are flagged while the saturator is less than 20 K above the condenser, or the flow is below
`min_flow`. Give `range` from its data sheet.

Evidence (code): three loggers, and the statistics of one real log. The error bits are from one
logger.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, text_from_last
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.particles.sample_state import flags_for_pressure, read_sample_temperature_c
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE

_VALUE_NAMES = {
    "concent": "pn",
    "condtmp": "condenser_temperature",
    "satbtmp": "saturator_temperature",  # at its bottom
    "optctmp": "optics_temperature",
    "inlttmp": "inlet_temperature",
    "smpflow": "sample_flow",  # cm³/min
    "pressur": SAMPLE_PRESSURE,
}
_ERROR_BITS = {
    0x0003: "memory_fault",  # of the EEPROM, or of the configuration in it
    0x007C: "service_due",  # its clock or its SD card, neither of which kerbwatch uses
    0x0080: "saturator_flow",
    0x0100: "liquid_level",
    0x0600: "temperature_control",
    0xF800: "thermistor",
}
# The saturator runs 25 K above the condenser. The error number stays 0 while it is still cold.
_SMALLEST_DIFFERENCE_K = 20


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float
    min_flow_lpm: float  # the error number has no bit for the sample flow, which is about 0.34


def read_settings(section: Section) -> Settings:
    #: min_flow: A lower flow is flagged.
    min_flow_lpm = section.amount("min_flow", "l/min", "0.25 l/min", 0, 1)
    return Settings(read_sample_temperature_c(section), min_flow_lpm)


class Mcpc(Driver[Settings]):
    sends_unsolicited = True

    def framer(self) -> Framer:
        return Framer(b"\r\r")

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"\r")  # ends half a command that an earlier program may have left
        reply = yield Ask(b"mfginfo\r", lambda frame: b"ser_num=" in frame)
        info = _split_pairs(reply.decode("latin-1"))
        serial, firmware = info.get("ser_num", "unknown"), info.get("firmwar", "unknown")
        return f"Brechtel MCPC, serial number {serial}, firmware {firmware}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(b"read\r", _is_record)
        return self._parse_record(reply)

    def split_capture(self, capture: bytes) -> list[bytes]:
        # A terminal program may have changed the line ends, so cut before each record instead.
        return re.split(b"(?=concent=)", capture)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_record(frame):
            yield self._parse_record(frame)

    def _parse_record(self, record: bytes) -> Sample:
        texts = _split_pairs(text_from_last("concent=", record))
        for label in (*_VALUE_NAMES, "err_num"):
            if label not in texts:
                raise ProtocolError(f"the record {record[:40]!r} has no {label}")
        if not re.fullmatch("[0-9]{1,9}", texts["err_num"]):
            raise ProtocolError(f"{texts['err_num']!r} is not an error number")
        values = {name: number(texts[label]) for label, name in _VALUE_NAMES.items()}
        values["sample_flow"] /= 1000
        values[SAMPLE_TEMPERATURE] = self.settings.sample_temperature_c

        raised = flags.from_status_word(int(texts["err_num"]), _ERROR_BITS)
        raised |= flags_for_pressure(values[SAMPLE_PRESSURE])
        if values["sample_flow"] < self.settings.min_flow_lpm:
            raised.add(flags.SAMPLE_FLOW)
        difference_k = values["saturator_temperature"] - values["condenser_temperature"]
        if difference_k < _SMALLEST_DIFFERENCE_K:
            raised.add(flags.WARM_UP)
        return Sample(values, frozenset(raised))


def _is_record(frame: bytes) -> bool:
    return b"concent=" in frame


def _split_pairs(text: str) -> dict[str, str]:
    """Return each label's value. A repeated label is from a later record that lost its start."""
    pairs = re.findall(r"([a-z_]+)= *(\S*)", text)
    return dict(reversed(pairs))


MODELS = [Model("brechtel-1720", ("pn",), Line(38400), "1 s", read_settings, Mcpc)]
