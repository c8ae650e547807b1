"""naneos Partector 2, on its USB port: 9600 8N1. Commands end in ! or ?, and have no line end.

It is silent until `X0001!`, and then sends a line each second. That has no checksum, and these
columns between tabs:

    minutes running, diffusion current, corona voltage, four electrometer signals, °C, % RH, status,
    deposition voltage, battery voltage, l/min, LDSA µm²/cm³, diameter nm, number per cm³,
    differential pressure, hPa

Only the output is switched off and on. Its mode and its diagnostics are left as they are.

Leave `interval` at 1 s. The Pro is refused. `ldsa`, the lung-deposited surface area, is analysed
like any other pollutant, and `mean_diameter` (nm) is recorded. Any status but 0 makes a reading
invalid, and is recorded as `status_word`. `ignore = ["pn"]` leaves the number out.

Caution: A Partector infers `pn` from charge, so do not pair it with a condensation counter.

Evidence (code): the maker's library, and one other logger for the commands; no real line. Its
status bits are unknown.
"""

import re
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.particles.sample_state import flags_for_pressure, read_sample_temperature_c
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE

_COLUMNS = {
    1: "diffusion_current",
    2: "corona_voltage",
    7: "cabinet_temperature",
    8: "sample_rh",
    9: "status_word",
    12: "sample_flow",
    13: "ldsa",
    14: "mean_diameter",
    15: "pn",
    17: SAMPLE_PRESSURE,
}
# Early firmware appends one column, the gain test two, and the pulse diagnostics six.
_COLUMN_COUNTS = (18, 19, 20, 24, 26)
# These have no decimals, which shows up columns that have shifted in a damaged line.
_WHOLE_COLUMNS = (2, 8, 9, 10, 15, 16)
_WHOLE = re.compile(r"-?[0-9]{1,10}")
_FIRST_SERIAL_NUMBER = 1000  # lower ones are of the Partector 1
_FIRST_FIRMWARE_WITH_NAME = 310


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float
    ignored_bits: int


def read_settings(section: Section) -> Settings:
    #: ignored_bits: Harmless status bits.
    ignored_bits = section.whole("ignored_bits", 0, 0, 0xFFFF_FFFF)
    return Settings(read_sample_temperature_c(section), ignored_bits)


class Partector2(Driver[Settings]):
    streams = True
    end_unmarked = True

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"X0000!")
        # This comes first, because the end of a line that was under way can pass for a number.
        name = _text((yield Ask(b"name?", lambda frame: b"P2" in frame, optional=True)))
        serial = int(_text((yield Ask(b"N?", _is_whole_number))))
        firmware = int(_text((yield Ask(b"f?", _is_whole_number))))
        is_early_model = not name and firmware < _FIRST_FIRMWARE_WITH_NAME
        if serial < _FIRST_SERIAL_NUMBER or not (name == "P2" or is_early_model):
            # A Pro may be cycling its deposition voltage, and a Partector 1 has other columns.
            raise ProtocolError(
                f"it gives the name {name!r} and the serial number {serial}; only the plain"
                " Partector 2 can be read, and not the Pro or the Partector 1"
            )
        yield Ask(b"X0001!")
        return f"naneos Partector 2, serial number {serial}, firmware {firmware}"

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        fields = [field.strip() for field in _text(frame).split("\t")]
        if len(fields) == 1:  # the reply to a command
            return None
        if len(fields) not in _COLUMN_COUNTS or not all(
            _WHOLE.fullmatch(fields[column]) for column in _WHOLE_COLUMNS
        ):
            raise ProtocolError(f"{frame[:60]!r} is not a whole line of a Partector 2")
        values = {name: number(fields[column]) for column, name in _COLUMNS.items()}
        values[SAMPLE_TEMPERATURE] = self.settings.sample_temperature_c
        raised = flags_for_pressure(values[SAMPLE_PRESSURE])
        if int(values["status_word"]) & ~self.settings.ignored_bits:
            raised.add(flags.INSTRUMENT_FAULT)  # the meaning of its bits is not known
        return Sample(values, frozenset(raised))


def _text(frame: bytes) -> str:
    return frame.replace(b"\0", b"").decode("latin-1").strip()


def _is_whole_number(frame: bytes) -> bool:
    return bool(_WHOLE.fullmatch(_text(frame)))


MODELS = [
    Model(
        "naneos-partector2", ("pn", "ldsa [um2/cm3]"), Line(9600), "1 s", read_settings, Partector2
    )
]
