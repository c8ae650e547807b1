"""Thermo 48i and 48C CO analysers, by C-Link: 9600 8N1, or TCP port 9880.

The meaning of these models' flag bits is not documented in our sources. So the word is recorded
as it is, and the state comes from `gas mode`, `mode` and the sample flow.
"""

import re
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.clink import query
from kerbwatch.drivers.protocol import (
    Dialogue,
    Driver,
    ProtocolError,
    Sample,
    gas_value,
    number,
    read_mass_reference,
)
from kerbwatch.model import flags

_GAS_MODES = {"sample": None, "zero": flags.ZERO, "span": flags.SPAN}


@dataclass(frozen=True, slots=True)
class Settings:
    id: int = 48
    min_flow_lpm: float = 0.3  # unconfirmed: well under the usual 1 L/min
    mass_reference_kelvin: float | None = None


def read_settings(section: Section) -> Settings:
    return Settings(
        section.whole("id", 48, 0, 127),
        section.amount("min_flow", "l/min", "0.3 l/min", 0, 5),
        read_mass_reference(section),
    )


MODELS = [
    Model(name, ("co",), Line(9600), "5 s", read_settings) for name in ("thermo-48i", "thermo-48c")
]


class Thermo48(Driver):
    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._settings = settings
        self._has_flow = False

    def greet(self) -> Dialogue[str]:
        address = self._settings.id
        yield from query(address, "mode")
        # Old firmware ignores what it does not know.
        program = yield from query(address, "program no", optional=True)
        self._has_flow |= bool((yield from query(address, "flow", optional=True)))
        yield from query(address, "flags")
        return f"Thermo CO analyser {program}".strip()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        address = self._settings.id
        text, _, unit = (yield from query(address, "co")).partition(" ")
        # The panel's own character set stands in for the 3 of m3.
        unit = re.sub(r"/m[^3]$", "/m3", unit.strip())
        values = {"co": gas_value("co", number(text), unit, self._settings.mass_reference_kelvin)}
        gas_mode = yield from query(address, "gas mode")
        raised = {_GAS_MODES.get(gas_mode.lower(), flags.CALIBRATION)}
        if (yield from query(address, "mode")).lower() == "service":
            raised.add(flags.SERVICE)
        word = yield from query(address, "flags")
        if not re.fullmatch("[0-9A-Fa-f]{1,8}", word):
            raise ProtocolError(f"{word!r} is not a flag word")
        values["status_word"] = float(int(word, 16))
        if self._has_flow:
            values["sample_flow"] = number((yield from query(address, "flow")).partition(" ")[0])
            if values["sample_flow"] < self._settings.min_flow_lpm:
                raised.add(flags.SAMPLE_FLOW)
        return Sample(values, frozenset(flag for flag in raised if flag))
