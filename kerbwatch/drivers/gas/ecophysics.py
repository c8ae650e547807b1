"""Eco Physics CLD 700 AL NOx analyser: 9600 7N1.

A request is <STX>, a two-digit address, the command, <ETX> and the XOR of all that as one raw byte.
A reply is <ACK> or <NAK>, an error byte, and then <ETX>, or <STX>, data, <ETX> and the XOR.
Its status bits and valve commands are not in our sources, so a calibration is not seen.

Caution: An Eco Physics does not report calibrations. Give its timer as a check with `valves =
"own"`, and flag manual ones.

Evidence (manual, code): a sister model's manual and three loggers. The order of NO and NO2 is
unconfirmed, so confirm it with NO span gas.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.gases import NOX, check_nox_sum, convert_gas, read_order
from kerbwatch.drivers.parsing import number, xor
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample

_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
_REPLY = rb"[\x06\x15][\x40-\x7f](?:\x03|\x02[\x20-\x7f]{0,200}\x03(?=(.)))"
_ERRORS = {
    1: "the request was damaged",
    2: "the previous request was incomplete",
    3: "unknown command",
    4: "invalid operation",
    6: "not allowed in this mode",
}
_STATUS_BITS = {0x10: "warning_pending", 0x20: "error_pending"}


@dataclass(frozen=True, slots=True)
class Settings:
    address: int = 1
    order: tuple[str, ...] = ("no2", "no", "nox")  # unconfirmed: our sources differ


def read_settings(section: Section) -> Settings:
    #: address: Its address.
    return Settings(section.whole("address", 1, 0, 99), read_order(section, Settings().order))


def request(address: int, command: str) -> bytes:
    """Frame a command for the analyser at that address."""
    frame = b"\x02%02d%s\x03" % (address, command.encode())
    return frame + bytes([xor(frame)])


class _SevenBitFramer(PatternFramer):
    """Clears the top bit of each byte, in case the port was left at eight data bits."""

    def feed(self, data: bytes) -> list[bytes]:
        return super().feed(data.translate(_SEVEN_BITS))


class Cld700(Driver[Settings]):
    def framer(self) -> Framer:
        return _SevenBitFramer(_REPLY)

    def initialise_and_identify(self) -> Dialogue[str]:
        # RP0 reads a pressure. Its reply has no comma, so it cannot pass for a reply to RD3.
        command = request(self.settings.address, "RP0")
        reply = yield Ask(command, lambda frame: b"," not in frame[3:-2])
        _reply_data(reply)  # raises if the analyser refused
        return f"Eco Physics CLD at address {self.settings.address:02d}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        command = request(self.settings.address, "RD3")
        # A reply of three bytes is a refusal.
        reply = yield Ask(command, lambda frame: b"," in frame[3:-2] or len(frame) == 3)
        return self._parse_sample(reply)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if len(frame) > 20:  # the other replies are shorter
            yield self._parse_sample(frame)

    def _parse_sample(self, frame: bytes) -> Sample:
        fields = _reply_data(frame).split(",")
        if len(fields) != 3:
            raise ProtocolError(f"{frame!r} is not a reply to RD3")
        values = {
            gas: convert_gas(gas, number(text), "ppm", None)
            for gas, text in zip(self.settings.order, fields, strict=True)
        }
        check_nox_sum(values)
        raised = frozenset(flag for mask, flag in _STATUS_BITS.items() if frame[1] & mask)
        return Sample(values, raised)


def _reply_data(frame: bytes) -> str:
    """Check a reply's error code and checksum, and return the text between <STX> and <ETX>."""
    code = frame[1] & 0x0F
    if code or len(frame) == 3:
        raise ProtocolError(f"the analyser refused: {_ERRORS.get(code, f'error {code}')}")
    # Our sources do not settle whether the checksum starts at <ACK> or at <STX>.
    if frame[-1] not in (xor(frame[:-1]), xor(frame[2:-1])):
        raise ProtocolError(f"wrong checksum in {frame!r}")
    return frame[3:-2].decode()


MODELS = [Model("ecophysics-cld700", NOX, Line(9600, 7), "5 s", read_settings, Cld700)]
