"""Magee AE31 aethalometer, in "dataline" mode: 9600 8N1, one line at the end of each time base.

    [number,] "date", "time", 7 × BC, flow, 7 × (4 signals, bypass fraction, attenuation)

It has no status, does not name its unit, and reads lower as its spot darkens. That is corrected as
by Virkkula et al. (2007): BC = (1 + k · ATN) · BC0.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, from_last
from kerbwatch.drivers.particles.ae33 import WAVELENGTHS_NM
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample, clock_ms, number
from kerbwatch.drivers.values import read_reference
from kerbwatch.model import flags
from kerbwatch.model.units import convert

_FIELDS = 52
_BC = WAVELENGTHS_NM.index(880)
_NEW_SPOT = 5  # a fall in attenuation that noise cannot give
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True, slots=True)
class Settings:
    loading_k: float
    reference: Mapping[str, float]
    unit: str = "ng/m3"


def read_settings(section: Section) -> Settings:
    section.need("loading_k", "0.005")  # it depends on the site's aerosol, so there is no default
    return Settings(
        section.number("loading_k", 0, -0.01, 0.05),
        read_reference(section),
        section.choice("unit", ("ng/m3", "ug/m3"), "unit", "ng/m3"),
    )


class Ae31(Driver[Settings]):
    streams = True
    _attenuation = 0.0

    def framer(self) -> Framer:
        return LineFramer()

    def hear(self, frame: bytes, time_ms: int) -> Sample:
        fields = [f.strip('" ') for f in from_last(r'"\d\d-[A-Za-z]{3}-\d\d"', frame).split(",")]
        day, month, year = [*fields[0].lower().split("-"), "", ""][:3]
        if len(fields) != _FIELDS or month not in _MONTHS:
            raise ProtocolError(f"{frame[:60]!r} is not a whole line in the expanded format")
        stamp = f"{year} {_MONTHS.index(month) + 1} {day} {fields[1][:5]}"
        stamp_ms, texts = clock_ms(stamp, "%y %m %d %H:%M"), fields[2:9]
        record = f"{stamp_ms} {fields[1]}"
        if not all(texts):
            raised = frozenset({flags.NO_VALUE})
            return Sample({}, raised, record, has_ended=True, clock_ms=stamp_ms)
        bcs = self._micrograms(texts)
        attenuation = number(fields[10 + 6 * _BC + 5])
        values = {
            "bc": (1 + self.settings.loading_k * attenuation) * bcs[_BC],
            **{f"bc0_{nm}": bc for nm, bc in zip(WAVELENGTHS_NM, bcs, strict=True)},
            "attenuation": attenuation,
            "sample_flow": number(fields[9]),
            **self.settings.reference,
        }
        found = {
            "tape_advance": attenuation < self._attenuation - _NEW_SPOT,
            flags.SAMPLE_FLOW: values["sample_flow"] < 1,  # it runs at 2 to 6 L/min
            flags.NO_VALUE: not any(bcs),
            flags.IMPOSSIBLE: not -50 < attenuation < 500,
        }
        self._attenuation = attenuation
        raised = frozenset(flag for flag, is_so in found.items() if is_so)
        return Sample(values, raised, record, has_ended=True, clock_ms=stamp_ms)

    def _micrograms(self, texts: list[str]) -> list[float]:
        unit = self.settings.unit
        if any("." in text for text in texts) != (unit == "ug/m3"):
            raise ProtocolError(f"{texts[_BC]} does not look like {unit}; check the key unit")
        return [convert(number(text), unit, "ug/m3") for text in texts]


MODELS = [
    Model(
        "magee-ae31",
        ("bc",),
        Line(9600),
        "5 min",
        read_settings,
        Ae31,
        assumed={"loading_k": 0, "reference_temperature": "20 degC"},
    )
]
