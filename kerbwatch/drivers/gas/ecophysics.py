"""Eco Physics CLD 700 AL NOx analyser: 9600 7N1.

A request is <STX>, a two-digit address, the command, <ETX> and the XOR of all that as one raw byte.
A reply is <ACK> or <NAK>, an error byte, and then <ETX>, or <STX>, data, <ETX> and the XOR.
Its status bits and valve commands are not in our sources, so a calibration is not seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.gases import NOX, gas_value, read_order, refuse_wrong_order
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number, xor

_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
_REPLY = rb"[\x06\x15][\x40-\x7f](?:\x03|\x02[\x20-\x7f]{0,200}\x03(?=(.)))"
_ERRORS = {
    1: "the request was damaged",
    2: "the previous request was incomplete",
    3: "unknown command",
    4: "invalid operation",
    6: "not allowed in this mode",
}
_PENDING = {0x10: "warning_pending", 0x20: "error_pending"}


@dataclass(frozen=True, slots=True)
class Settings:
    address: int = 1
    order: tuple[str, ...] = ("no2", "no", "nox")  # our sources differ


def read_settings(section: Section) -> Settings:
    return Settings(section.whole("address", 1, 0, 99), read_order(section, Settings().order))


def request(address: int, command: str) -> bytes:
    frame = b"\x02%02d%s\x03" % (address, command.encode())
    return frame + bytes([xor(frame)])


class _Framer(PatternFramer):
    def feed(self, data: bytes) -> list[bytes]:
        return super().feed(data.translate(_SEVEN_BITS))  # on a port left at eight bits


class Cld700(Driver[Settings]):
    def framer(self) -> Framer:
        return _Framer(_REPLY)

    def greet(self) -> Dialogue[str]:
        pressure = request(self.settings.address, "RP0")
        _data((yield Ask(pressure, lambda frame: b"," not in frame[3:-2])))
        return f"Eco Physics CLD at address {self.settings.address:02d}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        values = request(self.settings.address, "RD3")
        return self._sample((yield Ask(values, lambda f: b"," in f[3:-2] or len(f) == 3)))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if len(frame) > 20:  # the other replies are shorter
            yield self._sample(frame)

    def _sample(self, frame: bytes) -> Sample:
        fields = _data(frame).split(",")
        if len(fields) != 3:
            raise ProtocolError(f"{frame!r} is not a reply to RD3")
        values = {
            gas: gas_value(gas, number(text), "ppm", None)
            for gas, text in zip(self.settings.order, fields, strict=True)
        }
        refuse_wrong_order(values)
        return Sample(values, frozenset(f for mask, f in _PENDING.items() if frame[1] & mask))


def _data(frame: bytes) -> str:
    code = frame[1] & 0x0F
    if code or len(frame) == 3:
        raise ProtocolError(f"the analyser refused: {_ERRORS.get(code, f'error {code}')}")
    # Our sources do not settle whether the check starts at <ACK> or at <STX>.
    if frame[-1] not in (xor(frame[:-1]), xor(frame[2:-1])):
        raise ProtocolError(f"wrong checksum in {frame!r}")
    return frame[3:-2].decode()


MODELS = [Model("ecophysics-cld700", NOX, Line(9600, 7), "5 s", read_settings, Cld700)]
