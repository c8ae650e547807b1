"""TSI 3771, 3772, 3775 and 3776 condensation particle counters.

115200 8N1. Commands and replies end in <CR>; replies have no echo and no checksum.
"""

import re
from dataclasses import dataclass

from kerbwatch.config.ports import MAIN, Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.units import convert

_ERROR_BITS = {
    0x01: "saturator_temperature",
    0x02: "condenser_temperature",
    0x04: "optics_temperature",
    0x08: "inlet_flow",
    0x10: flags.SAMPLE_FLOW,
    0x20: "laser_power",
    0x40: "liquid_level",
    0x80: flags.OVER_RANGE,
}
# RALL: concentration, error word, these eight, liquid level.
_DIAGNOSTICS = (
    "saturator_temperature",
    "condenser_temperature",
    "optics_temperature",
    "cabinet_temperature",
    SAMPLE_PRESSURE,
    "orifice_pressure",
    "nozzle_pressure",
    "laser_current",
)
# With no checksum, the number's shape is all that shows a lost or stray leading byte.
_CONCENTRATION = re.compile(r"\d\.\d+[Ee][+-]?\d\d?|(0|[1-9]\d*)(\.\d+)?")
_PLAUSIBLE_HPA = (500, 1150)

VERSION = Ask(b"RV\r", lambda frame: b"model" in frame.lower())
READ_ALL = Ask(b"RALL\r", lambda frame: not frame.lstrip().startswith(b"U"))  # U: a streamed line


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float = 20.0


def read_settings(section: Section) -> Settings:
    return Settings(section.amount("sample_temperature", "degC", "20 degC", -30, 50))


MODELS = [
    Model(f"tsi-{model}", ("pn",), Line(115200), "1 s", read_settings)
    for model in (3771, 3772, 3775, 3776)
]


class Tsi377x(Driver):
    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._settings = settings

    def greet(self) -> Dialogue[str]:
        return greet(self.model)

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        return parse_rall((yield READ_ALL), self._settings)


def greet(model: str) -> Dialogue[str]:
    # An earlier program may have left half a command, a running stream or SMPS mode behind.
    yield Ask(b"\r")
    yield Ask(b"SSTART,0\r", is_verdict, optional=True)
    yield Ask(b"SCM,0\r", is_verdict, optional=True)
    identity = (yield VERSION).decode("latin-1").strip()
    if model.removeprefix("tsi-") not in identity.partition("Ver")[0]:
        # The models differ in their smallest size, so their counts cannot be mixed.
        raise ProtocolError(f"it says {identity!r}; correct the model in the station file")
    return f"TSI {identity}"


def is_verdict(frame: bytes) -> bool:
    return frame.strip() in (b"OK", b"ERROR")


def command(text: str, link: str = MAIN) -> Dialogue[None]:
    """A setting, as TSI's serial instruments take them."""
    if (yield Ask(f"{text}\r".encode(), is_verdict, to=link)).strip() != b"OK":
        raise ProtocolError(f'the command "{text}" was refused')


def parse_rall(reply: bytes, settings: Settings) -> Sample:
    fields = [field.strip() for field in reply.decode("latin-1").split(",")]
    if not (
        len(fields) == 11
        and _CONCENTRATION.fullmatch(fields[0])
        and re.fullmatch("[0-9A-Fa-f]{1,8}", fields[1])
    ):
        raise ProtocolError(f"{reply!r} is not a reply to RALL")
    values = {"pn": number(fields[0]), SAMPLE_TEMPERATURE: settings.sample_temperature_c}
    for name, field in zip(_DIAGNOSTICS, fields[2:10], strict=True):
        value = number(field)
        values[name] = convert(value, "kPa", "hPa") if name.endswith("pressure") else value
    word = int(fields[1], 16)
    raised = {flag for bit, flag in _ERROR_BITS.items() if word & bit}
    if word & ~sum(_ERROR_BITS):
        raised.add(flags.UNKNOWN_FAULT)
    if fields[10].upper().startswith("NOTFULL"):
        raised.add("liquid_not_full")  # as before each automatic fill; too little sets an error bit
    if not _PLAUSIBLE_HPA[0] <= values[SAMPLE_PRESSURE] <= _PLAUSIBLE_HPA[1]:
        raised.add(SAMPLE_PRESSURE)  # a blocked inlet or a dead sensor; the mean is scaled by it
    return Sample(values, frozenset(raised))
