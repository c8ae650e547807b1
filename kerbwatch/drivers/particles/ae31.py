"""Magee AE31 aethalometer, in "dataline" mode: 9600 8N1, one line at the end of each time base.

    [number,] "date", "time", 7 × BC, flow, 7 × (4 signals, bypass fraction, attenuation)

It has no status, does not name its unit, and reads lower as its spot darkens. That is corrected as
by Virkkula et al. (2007): BC = (1 + k · ATN) · BC0.

Set it to the expanded format, and `interval` to its time base. `bc` is the value at 880 nm. To find
k, choose the one that removes the step at tape advances, and run `kerbwatch reprocess`. The
uncorrected values are recorded as `bc0_880` and so on, with `attenuation`. Its clock is not
trusted: a record covers the time base that ended when it was first seen.

Evidence (capture, manual): one real line, and a manual.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import clock_ms, number
from kerbwatch.drivers.particles.ae33 import WAVELENGTHS_NM
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.values import read_reference
from kerbwatch.model import flags
from kerbwatch.model.units import convert

_FIELDS = 52
_BC_CHANNEL = WAVELENGTHS_NM.index(880)
_TAPE_ADVANCE_FALL = 5  # a larger fall in attenuation is not noise, but a new spot
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True, slots=True)
class Settings:
    loading_k: float
    reference: Mapping[str, float]
    unit: str = "ng/m3"


def read_settings(section: Section) -> Settings:
    #: loading_k: The site's k in BC = (1 + k·ATN)·BC0.
    section.need("loading_k", "0.005")  # it depends on the site's aerosol, so there is no default
    return Settings(
        section.number("loading_k", 0, -0.01, 0.05),
        read_reference(section),
        #: unit: The unit set on it.
        section.choice("unit", ("ng/m3", "ug/m3"), "unit", "ng/m3"),
    )


class Ae31(Driver[Settings]):
    streams = True
    _previous_attenuation = 0.0

    def framer(self) -> Framer:
        return LineFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample:
        line = text_from_last(r'"\d\d-[A-Za-z]{3}-\d\d"', frame)
        fields = [field.strip('" ') for field in line.split(",")]
        day, month, year = [*fields[0].lower().split("-"), "", ""][
            :3
        ]  # padded, in case it is no date
        if len(fields) != _FIELDS or month not in _MONTHS:
            raise ProtocolError(f"{frame[:60]!r} is not a whole line in the expanded format")
        stamp = f"{year} {_MONTHS.index(month) + 1} {day} {fields[1][:5]}"
        stamp_ms = clock_ms(stamp, "%y %m %d %H:%M")
        texts = fields[2:9]  # BC at each wavelength
        record = f"{stamp_ms} {fields[1]}"
        if not all(texts):
            raised = frozenset({flags.NO_VALUE})
            return Sample({}, raised, record, has_ended=True, clock_ms=stamp_ms)
        bc0 = self._to_micrograms(texts)
        attenuation = number(fields[10 + 6 * _BC_CHANNEL + 5])  # each channel has six fields
        values = {
            "bc": (1 + self.settings.loading_k * attenuation) * bc0[_BC_CHANNEL],
            **{f"bc0_{nm}": bc for nm, bc in zip(WAVELENGTHS_NM, bc0, strict=True)},
            "attenuation": attenuation,
            "sample_flow": number(fields[9]),
            **self.settings.reference,
        }
        conditions = {
            "tape_advance": attenuation < self._previous_attenuation - _TAPE_ADVANCE_FALL,
            flags.SAMPLE_FLOW: values["sample_flow"] < 1,  # it runs at 2 to 6 L/min
            flags.NO_VALUE: not any(bc0),
            flags.IMPOSSIBLE: not -50 < attenuation < 500,
        }
        self._previous_attenuation = attenuation
        raised = frozenset(flag for flag, applies in conditions.items() if applies)
        return Sample(values, raised, record, has_ended=True, clock_ms=stamp_ms)

    def _to_micrograms(self, texts: list[str]) -> list[float]:
        """Convert to ug/m3. The instrument prints decimals in ug/m3, and none in ng/m3."""
        unit = self.settings.unit
        if any("." in text for text in texts) != (unit == "ug/m3"):
            raise ProtocolError(
                f"{texts[_BC_CHANNEL]} does not look like {unit}; check the key unit"
            )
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
