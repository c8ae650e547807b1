"""TSI condensation particle counters of the 377x and the 3750 families, on their serial port.

115200 8N1. Commands and replies end in <CR>; replies have no echo and no checksum.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import fmean

from kerbwatch.config.ports import MAIN, Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import LineFramer
from kerbwatch.drivers.protocol import (
    Ask,
    Dialogue,
    Driver,
    ProtocolError,
    Sample,
    hexadecimal,
    number,
)
from kerbwatch.model import flags
from kerbwatch.model.quantities import REFERENCE_HPA, SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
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
CONCENTRATION = re.compile(r"\d\.\d+[Ee][+-]?\d\d?|(0|[1-9]\d*)(\.\d+)?")
PLAUSIBLE_HPA = (500, 1150)
_FAMILY_3750 = ("tsi-3750", "tsi-3752", "tsi-3756", "tsi-3789")
_SWITCHABLE = ("tsi-3771", "tsi-3772", "tsi-3750", "tsi-3752", "tsi-3756")

VERSION = Ask(b"RV\r", lambda frame: b"model" in frame.lower())
READ_ALL = Ask(b"RALL\r", lambda frame: not frame.lstrip().startswith(b"U"))  # U: a streamed line


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float = 20.0
    sample_pressure_hpa: float = REFERENCE_HPA  # for a counter that does not report it
    corrects_coincidence: bool | None = None  # for one on which that can be switched


def read_settings(model: str, section: Section) -> Settings:
    celsius = section.amount("sample_temperature", "degC", "20 degC", -30, 50)
    if model in _SWITCHABLE:
        return Settings(celsius, corrects_coincidence=section.switch("coincidence", True))
    if model in ("tsi-3010", "tsi-3022a", "tsi-3025a", "tsi-3783"):
        hpa = section.amount("sample_pressure", "hPa", f"{REFERENCE_HPA} hPa", *PLAUSIBLE_HPA)
        return Settings(celsius, hpa)
    return Settings(celsius)


def models(names: Iterable[str], line: Line, driver: type["Cpc"]) -> list[Model]:
    return [Model(n, ("pn",), line, "1 s", partial(read_settings, n), driver) for n in names]


class Cpc(Driver[Settings]):
    """What all of TSI's counters have in common."""

    def split(self, capture: bytes) -> list[bytes]:
        return LineFramer().feed(capture + b"\r")


class Tsi377x(Cpc):
    def greet(self) -> Dialogue[str]:
        return greet(self.model, self.settings.corrects_coincidence)

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        return parse_rall((yield READ_ALL), self.settings)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        text = frame.decode("latin-1").strip()
        if text.startswith("U"):
            yield _parse_streamed(text)
        elif CONCENTRATION.fullmatch(text) and "E" in text.upper():  # as `RD` gives it
            yield Sample({"pn": number(text)})
        elif "," in text:
            yield parse_rall(frame, self.settings)


def greet(model: str, corrects_coincidence: bool | None = None) -> Dialogue[str]:
    # An earlier program may have left half a command, a running stream or SMPS mode behind.
    yield Ask(b"\r")
    if model not in _FAMILY_3750:
        yield Ask(b"SSTART,0\r", is_verdict, optional=True)
        yield Ask(b"SCM,0\r", is_verdict, optional=True)
    if corrects_coincidence is not None:  # some loggers leave it off, which costs up to 6 %
        yield Ask(b"SCC,%d\r" % corrects_coincidence, is_verdict, optional=True)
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
    if not (len(fields) == 11 and CONCENTRATION.fullmatch(fields[0])):
        raise ProtocolError(f"{reply!r} is not a reply to RALL")
    values = {"pn": number(fields[0]), SAMPLE_TEMPERATURE: settings.sample_temperature_c}
    for name, field in zip(_DIAGNOSTICS, fields[2:10], strict=True):
        value = number(field)
        values[name] = convert(value, "kPa", "hPa") if name.endswith("pressure") else value
    raised = flags.of_bits(hexadecimal(fields[1]), _ERROR_BITS)
    if fields[10].upper().startswith("NOTFULL"):
        raised.add("liquid_not_full")  # as before each automatic fill; too little sets an error bit
    if not PLAUSIBLE_HPA[0] <= values[SAMPLE_PRESSURE] <= PLAUSIBLE_HPA[1]:
        raised.add(SAMPLE_PRESSURE)  # a blocked inlet or a dead sensor; the mean is scaled by it
    return Sample(values, frozenset(raised))


def _parse_streamed(text: str) -> Sample:
    """Type 1: seconds, ten counts, ten concentrations, two analog inputs and the error word."""
    fields = text.split(",")
    if len(fields) != 24:
        raise ProtocolError(f"{text!r} is not a streamed record of type 1")
    raised = flags.of_bits(hexadecimal(fields[23].strip()), _ERROR_BITS)
    return Sample({"pn": fmean(map(number, fields[11:21]))}, frozenset(raised))


MODELS = models(
    ("tsi-3771", "tsi-3772", "tsi-3775", "tsi-3776", *_FAMILY_3750), Line(115200), Tsi377x
)
