"""TSI 3783 and 3786 water counters: 115200 8N1, commands and replies end in <CR>.

    3783  D,date,time,flags,concentration,elapsed s,live s,counts,mV,,pulse height mV,deviation
    3786  D,mode,flags,concentration,elapsed s,live s,counts,two photometric values
          S,flow cm³/min,pressure mbar,saturator,growth tube and optics °C

`SM` is the only setting that is ever sent: on the 3786 others can spoil the calibration.

Evidence for tsi-3783 (manual, code): one logger, and the manual of the same design.

Evidence for tsi-3786 (manual): the manual's example records. Its flag bits are unknown.
"""

from collections.abc import Iterator

from kerbwatch.config.ports import Line
from kerbwatch.drivers.framing import text_from_last
from kerbwatch.drivers.parsing import clock_ms, hexadecimal, number
from kerbwatch.drivers.particles.sample_state import PLAUSIBLE_HPA
from kerbwatch.drivers.particles.tsi_cpc import (
    CONCENTRATION,
    Cpc,
    is_ok_or_error,
    models,
)
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE

_BITS_3783 = {
    0x0001: "conditioner_temperature",
    0x0002: "growth_tube_temperature",
    0x0004: "optics_temperature",
    0x0008: "vacuum",
    0x0020: "laser_power",
    0x0040: "liquid_level",
    0x0080: flags.OVER_RANGE,
    0x0100: "pulse_height",
    0x0200: SAMPLE_PRESSURE,
    0x0400: "nozzle_pressure",
    0x0800: "separator_temperature",
    0x1000: flags.WARM_UP,
    0x4000: "service_due",
}
_RANGE_3786_CM3 = 1e5  # unconfirmed; its flag bits are unknown


class WaterCpc(Cpc):
    _read_command = b"RRD\r"

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"\r")
        yield Ask(b"SM,0,10\r", is_ok_or_error, optional=True)  # no stream; means of 1 s
        if self.model == "tsi-3783":
            # Our sources differ on the command that reads a record, so try both.
            for command in (b"RDD\r", b"RRD\r"):
                self._read_command = command
                reply = yield Ask(command, _is_record_or_error, optional=True)
                if _is_record("D", reply):
                    break
        # The wording of this reply is not known, but it is neither a record nor OK.
        version = yield Ask(b"RV\r", lambda frame: b"," not in frame[:3] and frame.strip() != b"OK")
        firmware = "" if is_ok_or_error(version) else version.decode("latin-1").strip()
        return f"TSI {self.model.removeprefix('tsi-')} {firmware}".strip()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        record = yield Ask(self._read_command, lambda frame: _is_record("D", frame))
        if self.model == "tsi-3783":
            return self._parse_record(record, self.settings.sample_pressure_hpa)
        reply = yield Ask(b"RRS\r", lambda frame: _is_record("S", frame))
        status = text_from_last("S,", reply)
        fields = status.split(",")
        if len(fields) < 6:
            raise ProtocolError(f"{status!r} is not an S record")
        return self._parse_record(record, number(fields[2]))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_record("D", frame):
            yield self._parse_record(frame, self.settings.sample_pressure_hpa)

    def _parse_record(self, record: bytes, hpa: float) -> Sample:
        text = text_from_last(r"D,(?=\d{4}/|\d,)", record)
        fields = [field.strip() for field in text.split(",")]
        is_3783 = self.model == "tsi-3783"
        at = 3 if is_3783 else 2  # the position of the flags, which the other fields follow
        if len(fields) != (12 if is_3783 else 9) or not CONCENTRATION.fullmatch(fields[at + 1]):
            raise ProtocolError(f"{record!r} is not a D record of a {self.model}")
        values = {
            "pn": number(fields[at + 1]),
            "live_time": number(fields[at + 3]),
            SAMPLE_TEMPERATURE: self.settings.sample_temperature_c,
            SAMPLE_PRESSURE: hpa,
        }
        raised = flags.from_status_word(hexadecimal(fields[at]), _BITS_3783 if is_3783 else {})
        if not PLAUSIBLE_HPA[0] <= hpa <= PLAUSIBLE_HPA[1]:
            raised.add(SAMPLE_PRESSURE)
        if not is_3783 and values["pn"] >= _RANGE_3786_CM3:
            raised.add(flags.OVER_RANGE)
        stamp_ms = clock_ms(" ".join(fields[1:3]), "%Y/%m/%d %H:%M:%S") if is_3783 else None
        return Sample(values, frozenset(raised), clock_ms=stamp_ms)


def _is_record(letter: str, frame: bytes) -> bool:
    return frame.lstrip().startswith(f"{letter},".encode())


def _is_record_or_error(frame: bytes) -> bool:
    return _is_record("D", frame) or frame.strip() == b"ERROR"


MODELS = models(("tsi-3783", "tsi-3786"), Line(115200), WaterCpc)
