"""TSI condensation particle counters of the 377x and the 3750 families, on their serial port.

115200 8N1. Commands and replies end in <CR>; replies have no echo and no checksum.

Temperatures (°C), pressures (hPa) and laser current (mA) are recorded where the counter gives them.

Caution: A TSI 3010, 3771 or 3772 flags readings above 10 000 cm⁻³, so at a kerbside its factor is
too low without a diluter.

Evidence for tsi-377* (capture, manual): manuals, and one real reply of a 3775.

Evidence (code): for the 3750 family, two loggers.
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
from kerbwatch.drivers.parsing import hexadecimal, number
from kerbwatch.drivers.particles.sample_state import (
    PLAUSIBLE_HPA,
    read_sample_pressure_hpa,
    read_sample_temperature_c,
)
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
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
# A reply to RALL holds the concentration, the error word, these eight and the liquid level.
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
_FAMILY_3750 = ("tsi-3750", "tsi-3752", "tsi-3756", "tsi-3789")
_WITH_COINCIDENCE_SWITCH = ("tsi-3771", "tsi-3772", "tsi-3750", "tsi-3752", "tsi-3756")

VERSION = Ask(b"RV\r", lambda frame: b"model" in frame.lower())
READ_ALL = Ask(
    b"RALL\r", lambda frame: not frame.lstrip().startswith(b"U")
)  # U starts a streamed line


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float = 20.0
    sample_pressure_hpa: float = REFERENCE_HPA  # for a counter that does not report it
    corrects_coincidence: bool | None = None  # None if the counter has no such switch


def read_settings(model: str, section: Section) -> Settings:
    celsius = read_sample_temperature_c(section)
    if model in _WITH_COINCIDENCE_SWITCH:
        #: coincidence: Switches the counter's own correction on.
        return Settings(celsius, corrects_coincidence=section.switch("coincidence", True))
    if model in ("tsi-3010", "tsi-3022a", "tsi-3025a", "tsi-3783"):
        return Settings(celsius, read_sample_pressure_hpa(section))
    return Settings(celsius)


def models(names: Iterable[str], line: Line, driver: type["Cpc"]) -> list[Model]:
    """Return a `Model` for each of these counters."""
    return [
        Model(name, ("pn",), line, "1 s", partial(read_settings, name), driver) for name in names
    ]


class Cpc(Driver[Settings]):
    """What all of TSI's counters have in common."""

    def split_capture(self, capture: bytes) -> list[bytes]:
        return LineFramer().feed(capture + b"\r")


class Tsi377x(Cpc):
    def initialise_and_identify(self) -> Dialogue[str]:
        return initialise_and_identify(self.model, self.settings.corrects_coincidence)

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield READ_ALL
        return parse_rall(reply, self.settings)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        text = frame.decode("latin-1").strip()
        if text.startswith("U"):
            yield _parse_streamed(text)
        elif CONCENTRATION.fullmatch(text) and "E" in text.upper():  # a reply to RD
            yield Sample({"pn": number(text)})
        elif "," in text:
            yield parse_rall(frame, self.settings)


def initialise_and_identify(model: str, corrects_coincidence: bool | None = None) -> Dialogue[str]:
    """Put the counter in its polled mode, check its model, and return its identity."""
    # An earlier program may have left half a command, a running stream or SMPS mode behind.
    yield Ask(b"\r")
    if model not in _FAMILY_3750:
        yield Ask(b"SSTART,0\r", is_ok_or_error, optional=True)
        yield Ask(b"SCM,0\r", is_ok_or_error, optional=True)
    if corrects_coincidence is not None:  # some loggers leave it off; it then reads up to 6 % low
        yield Ask(b"SCC,%d\r" % corrects_coincidence, is_ok_or_error, optional=True)
    reply = yield VERSION
    identity = reply.decode("latin-1").strip()
    if model.removeprefix("tsi-") not in identity.partition("Ver")[0]:
        # The models differ in their smallest size, so their counts cannot be mixed.
        raise ProtocolError(f"it says {identity!r}; correct the model in the station file")
    return f"TSI {identity}"


def is_ok_or_error(frame: bytes) -> bool:
    return frame.strip() in (b"OK", b"ERROR")


def send_setting(text: str, link: str = MAIN) -> Dialogue[None]:
    """Send a command to a TSI instrument, and raise `ProtocolError` unless it answers OK."""
    reply = yield Ask(f"{text}\r".encode(), is_ok_or_error, to=link)
    if reply.strip() != b"OK":
        raise ProtocolError(f'the command "{text}" was refused')


def read_line(command: bytes, link: str = MAIN) -> Dialogue[bytes]:
    """Send a command whose reply has no recognisable form, and return the next line, stripped."""
    reply = yield Ask(command, lambda frame: True, to=link)
    return reply.strip()


def parse_rall(reply: bytes, settings: Settings) -> Sample:
    """Parse a reply to RALL, which holds the concentration and all the diagnostics."""
    fields = [field.strip() for field in reply.decode("latin-1").split(",")]
    if not (len(fields) == 11 and CONCENTRATION.fullmatch(fields[0])):
        raise ProtocolError(f"{reply!r} is not a reply to RALL")
    values = {"pn": number(fields[0]), SAMPLE_TEMPERATURE: settings.sample_temperature_c}
    for name, field in zip(_DIAGNOSTICS, fields[2:10], strict=True):
        value = number(field)
        values[name] = convert(value, "kPa", "hPa") if name.endswith("pressure") else value
    raised = flags.from_status_word(hexadecimal(fields[1]), _ERROR_BITS)
    if fields[10].upper().startswith("NOTFULL"):
        # This is normal before each automatic fill. Too little liquid sets an error bit.
        raised.add("liquid_not_full")
    if not PLAUSIBLE_HPA[0] <= values[SAMPLE_PRESSURE] <= PLAUSIBLE_HPA[1]:
        # The inlet is blocked or the sensor is dead. It matters, as means are scaled by pressure.
        raised.add(SAMPLE_PRESSURE)
    return Sample(values, frozenset(raised))


def _parse_streamed(text: str) -> Sample:
    """Parse a streamed record of type 1.

    It holds the seconds, ten counts, ten concentrations, two analog inputs and the error word.
    """
    fields = text.split(",")
    if len(fields) != 24:
        raise ProtocolError(f"{text!r} is not a streamed record of type 1")
    raised = flags.from_status_word(hexadecimal(fields[23].strip()), _ERROR_BITS)
    return Sample({"pn": fmean(map(number, fields[11:21]))}, frozenset(raised))


MODELS = models(
    ("tsi-3771", "tsi-3772", "tsi-3775", "tsi-3776", *_FAMILY_3750), Line(115200), Tsi377x
)
