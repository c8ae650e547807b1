"""Thermo 42 (NOx), 48 (CO) and 49 (O3), i and C series, by C-Link: 9600 8N1, or TCP port 9880.

Only the 49's flag bits are documented in our sources. So the status word is recorded as it is, and
the flags come from `gas mode`, `mode` and the sample flow.

Caution: A Thermo 42's or 48's temperature and source alarms are seen only by `generic-modbus`.

A check locks the panel while it lasts. The stored records that `decode` reads (`lrec`, `srec`) name
no unit.

Evidence for thermo-42* (manual): the 49i's framing; the commands `no` and `nox` are unconfirmed.

Evidence for thermo-48* (manual): the 49i's framing, and a manual.

Evidence for thermo-49* (capture, manual, code): 110 captured replies of a 49i.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.gas import clink
from kerbwatch.drivers.gas.clink import query
from kerbwatch.drivers.gases import NOX, convert_gas, read_mass_reference, with_no2
from kerbwatch.drivers.parsing import hexadecimal, number
from kerbwatch.drivers.protocol import Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags

_GASES = {42: ("no", "nox"), 48: ("co",), 49: ("o3",)}  # the 42's commands are unconfirmed
_GAS_MODES = {"sample": set(), "zero": {flags.ZERO}, "span": {flags.SPAN}}
_OZONE_BITS = {
    0x0033: "bench_temperature",  # or the ozonator's lamp: our sources swap the two
    0x000C: "lamp_temperature",
    0x00C0: "cell_pressure",
    0x0F00: flags.SAMPLE_FLOW,
    0xF000: "lamp",
    1 << 29: flags.SERVICE,
}


@dataclass(frozen=True, slots=True)
class Settings:
    id: int = 48
    min_flow_lpm: float = 0.3  # unconfirmed: well under the usual 0.6 to 1 L/min
    mass_reference_kelvin: float | None = None
    record_unit: str = "ppb"


def read_settings(series: int, section: Section) -> Settings:
    return Settings(
        #: id [42, 48 or 49]: Its instrument ID.
        section.whole("id", series, 0, 127),
        #: min_flow: A lower flow is flagged.
        section.amount("min_flow", "l/min", "0.3 l/min", 0, 5),
        read_mass_reference(section),
        #: record_unit: The unit of stored records, for `decode`.
        section.text("record_unit", "ppb"),
    )


class Thermo(Driver[Settings]):
    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._series = int(model[-3:-1])
        self._gases = _GASES[self._series]
        self._flow_command = "flow a" if self._series == 49 else "flow"
        self._has_flow: bool | None = None  # None until it has been asked
        self._was_remote: bool | None = None  # before the first check
        self._captured_flags: dict[
            str, set[str]
        ] = {}  # for `decode`, by the command that gave them
        self._records = clink.RecordReader()

    def initialise_and_identify(self) -> Dialogue[str]:
        address = self.settings.id
        yield from query(address, "mode")
        # Old firmware does not answer commands that it does not know.
        program = yield from query(address, "program no", optional=True)
        flow = yield from query(address, self._flow_command, optional=True)
        self._has_flow = self._has_flow or bool(flow)
        yield from query(address, "flags")  # always answered, so no late reply is left after it
        gas = self._gases[-1].upper().replace("X", "x")
        return f"Thermo {gas} analyser {program}".strip()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        address = self.settings.id
        values = {}
        raised = set()
        for gas in self._gases:
            data = yield from query(address, gas)
            values[gas] = self._parse_concentration(gas, data)
        for command in ("gas mode", "mode", "flags"):
            data = yield from query(address, command)
            raised |= self._status_flags(command, data)
        values["status_word"] = float(hexadecimal(data))  # the reply to "flags"
        flow = ""
        if self._has_flow is not False:  # it is None in a replay that starts in mid-connection
            flow = yield from query(address, self._flow_command, optional=not self._has_flow)
        if flow:
            values["sample_flow"] = number(flow.partition(" ")[0])
            if values["sample_flow"] < self.settings.min_flow_lpm:
                raised.add(flags.SAMPLE_FLOW)
        return Sample(with_no2(values), frozenset(raised))

    def switch_valves_to(self, gas: str) -> Dialogue[None]:
        address = self.settings.id
        if self._was_remote is None and gas != "sample":
            mode = yield from query(address, "mode")
            self._was_remote = mode.lower() == "remote"
        yield from query(address, "set mode remote")
        yield from query(address, f"set {gas}")
        if gas == "sample" and not self._was_remote:
            yield from query(address, "set mode local")  # this unlocks the front panel

    def split_capture(self, capture: bytes) -> list[bytes]:
        return clink.split_replies(capture)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        text = clink.reply_text(frame)
        yield from self._decode_stored_records(text)
        yield from self._decode_reply(text)

    def _decode_stored_records(self, text: str) -> Iterator[Sample]:
        unit, reference = self.settings.record_unit, self.settings.mass_reference_kelvin
        for record in self._records.read(text):
            values = {
                gas: convert_gas(gas, record.values[gas], record.unit or unit, reference)
                for gas in self._gases
                if gas in record.values
            }
            if not values:
                raise ProtocolError(f"the record holds {', '.join(record.values)}")
            raised = frozenset(self._status_flags("flags", record.status_word))
            yield Sample(with_no2(values), raised, record.stamp, clock_ms=record.clock_ms)

    def _decode_reply(self, text: str) -> Iterator[Sample]:
        """Yield a concentration, with the flags of the latest status replies in the capture."""
        command, data = re.findall(r"(?s)(gas mode|\S*)\s*(.*)", text)[0]
        if command in ("gas mode", "mode", "flags") and not clink.is_refusal(data):
            self._captured_flags[command] = self._status_flags(command, data)
        elif command in (*self._gases, "no2") and re.match(r"[-+.\d]", data):
            raised = frozenset().union(*self._captured_flags.values())
            yield Sample({command: self._parse_concentration(command, data)}, raised, part=command)

    def _parse_concentration(self, gas: str, data: str) -> float:
        text, _, unit = data.partition(" ")
        # The micro sign and the 3 of m3 come in the front panel's own character set.
        unit = re.sub(r"^[^mu]g/", "ug/", re.sub(r"/m[^3]$", "/m3", unit.strip()))
        return convert_gas(gas, number(text), unit, self.settings.mass_reference_kelvin)

    def _status_flags(self, command: str, data: str) -> set[str]:
        """Return the flags in a reply to "gas mode", "mode" or "flags"."""
        if command == "gas mode":
            return _GAS_MODES.get(data.lower(), {flags.CALIBRATION})
        if command == "mode":
            if data.lower() not in ("local", "remote", "service"):
                raise ProtocolError(f"{data!r} is not a mode")
            return {flags.SERVICE} if data.lower() == "service" else set()
        known_bits = sum(_OZONE_BITS) if self._series == 49 else 0
        return flags.from_status_word(hexadecimal(data) & known_bits, _OZONE_BITS)


MODELS = [
    Model(
        f"thermo-{series}{letter}",
        NOX if series == 42 else gases,
        Line(9600),
        "5 s",
        partial(read_settings, series),
        Thermo,
        has_valves=True,
    )
    for series, gases in _GASES.items()
    for letter in "ic"
]
