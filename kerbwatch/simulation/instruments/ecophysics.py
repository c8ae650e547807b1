"""An Eco Physics CLD 700 AL NOx analyser."""

from collections.abc import Sequence
from functools import reduce
from operator import xor

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.gas_bench import GasBench

_STX, _ETX, _ACK, _NAK = b"\x02", b"\x03", b"\x06", b"\x15"
_MAX_FRAME_BYTES = 128
_NO_ERROR, _BAD_BCC, _INCOMPLETE, _UNKNOWN = range(4)
_HOUSEKEEPING = {
    b"RP0": " 985",
    b"RP1": "  40",
    b"RT0": " 32",
    b"RT1": "-15",
    b"RT2": " 50",
    b"RT3": "375",
    b"RF": "0.7",
}


class Cld700:
    """The analyser. Tests may set `warning_pending` and `error_pending`.

    The order of the gases and the byte at which a reply's checksum (BCC) starts are unconfirmed, so
    both are options. No valve commands are known, so only `bench.mode` moves the valves. The range
    codes are not known either, so RR and SR count as unknown commands.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        address: int = 1,
        order: Sequence[str] = ("no2", "no", "nox"),
        bcc_from: str = "ack",
        noisy: bool = True,
    ) -> None:
        if not 0 <= address <= 99:
            raise ValueError(f"address must be 0 to 99, not {address}")
        if sorted(order) != ["no", "no2", "nox"]:
            raise ValueError(f"order must name no, no2 and nox once each, not {order}")
        check_choice("bcc_from", bcc_from, ("ack", "stx"))
        self.bench = GasBench(air, seed, lambda gas: f"ecophysics {gas}", noisy=noisy)
        self.warning_pending = False
        self.error_pending = False
        self._head = _STX + b"%02d" % address
        self._order = tuple(order)
        self._bcc_from = bcc_from
        self._frame = b""
        self._frame_was_interrupted = False

    def receive(self, data: bytes, time_s: float) -> bytes:
        self.bench.advance(time_s)
        reply = bytearray()
        for value in data:
            byte = bytes([value & 0x7F])  # the line has seven data bits
            # The BCC is looked for first because it can equal any control byte.
            if self._frame.endswith(_ETX):
                reply += self._execute(self._frame, byte[0], time_s)
                self._frame = b""
            elif byte == _STX:
                self._frame_was_interrupted |= self._frame.startswith(self._head)
                self._frame = byte
            elif self._frame:
                self._frame = self._frame[:_MAX_FRAME_BYTES] + byte
        return bytes(reply)

    def emit(self, time_s: float) -> bytes:
        self.bench.advance(time_s)
        return b""

    def _execute(self, frame: bytes, bcc: int, time_s: float) -> bytes:
        """Check a complete frame, and return the reply. Frames for other addresses get none."""
        if not frame.startswith(self._head):
            return b""
        if self._frame_was_interrupted:
            self._frame_was_interrupted = False
            return _NAK + self._error_byte(_INCOMPLETE) + _ETX
        if reduce(xor, frame) != bcc:
            return _NAK + self._error_byte(_BAD_BCC) + _ETX
        command = frame[len(self._head) : -1]
        if command in (b"HR0", b"HR1"):
            return _ACK + self._error_byte(_NO_ERROR) + _ETX
        data = self._reply_text(command, time_s)
        if data is None:
            return _ACK + self._error_byte(_UNKNOWN) + _ETX
        head, block = _ACK + self._error_byte(_NO_ERROR), _STX + data.encode() + _ETX
        checked = head + block if self._bcc_from == "ack" else block
        return head + block + bytes([reduce(xor, checked)])

    def _reply_text(self, command: bytes, time_s: float) -> str | None:
        """Return the data that a read command asks for, or None if the command is unknown."""
        if command == b"RD3":
            values_ppm = (self.bench.read(gas, "ppm", time_s) for gas in self._order)
            return ",".join(f"{value:6.3f}"[:6] for value in values_ppm)
        if command == b"RS":
            # Only the layout is known: these status bytes and codes are unconfirmed.
            return f"@@,{self.error_pending:02d},{self.warning_pending:02d}"
        return _HOUSEKEEPING.get(command)

    def _error_byte(self, code: int) -> bytes:
        return bytes([0x40 | self.error_pending << 5 | self.warning_pending << 4 | code])


def _create(setup: Setup) -> Cld700:
    return Cld700(setup.air, setup.seed, address=setup.settings.address, order=setup.settings.order)


SIMULATORS = {"ecophysics-cld700": _create}
