"""Modbus frames by pymodbus, without its I/O, so that the bytes go the way of all others."""

import re
from collections.abc import Callable, Sequence

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.protocol import ProtocolError

_READS: dict[int, type[ModbusPDU]] = {
    1: bit_message.ReadCoilsRequest,
    2: bit_message.ReadDiscreteInputsRequest,
    3: register_message.ReadHoldingRegistersRequest,
    4: register_message.ReadInputRegistersRequest,
}
_WRITE_COIL, _REFUSED = 5, 0x80
_REFUSALS = {1: "it lacks that function", 2: "it lacks that address", 3: "it refuses that value"}
_FUNCTION = re.compile(rb"[\x01-\x05\x81-\x85]")
_LONGEST = 270


class Frames:
    def __init__(self, rtu: bool, unit_id: int) -> None:
        self._rtu, self._unit_id = rtu, unit_id
        self._codec = (FramerRTU if rtu else FramerSocket)(DecodePDU(is_server=False))
        self._at = 1 if rtu else 7  # where the function stands

    def framer(self) -> Framer:
        return _Replies(self._rtu)

    def read(self, function: int, address: int, size: int, transaction: int) -> bytes:
        return self._codec.buildFrame(_READS[function](self._unit_id, transaction, address, size))

    def write_coil(self, address: int, is_on: bool) -> bytes:
        request = bit_message.WriteSingleCoilRequest(self._unit_id, address, address, bits=[is_on])
        return self._codec.buildFrame(request)

    def answers(self, command: bytes) -> Callable[[bytes], bool]:
        at = self._at
        return lambda reply: (
            (reply[at - 1], reply[at] & ~_REFUSED) == (command[at - 1], command[at])
            and (self._rtu or reply[:2] == command[:2])
        )

    def holds(self, reply: bytes, function: int, size: int) -> bool:
        return tuple(reply[self._at - 1 : self._at + 2]) == (self._unit_id, function, size)

    def payload(self, reply: bytes) -> Sequence[int]:
        """Its registers or bits."""
        if reply[self._at] & _REFUSED:
            code = reply[self._at + 1]
            raise ProtocolError(f"{_REFUSALS.get(code, f'Modbus exception {code}')}; check the map")
        try:
            _, message = self._codec.handleFrame(reply, 0, 0)
        except ModbusException:
            message = None
        if message is None:
            raise ProtocolError(f"{reply.hex(' ')} is not a Modbus reply")
        return message.registers or message.bits


class _Replies(Framer):
    """Finds replies among other bytes, where pymodbus would drop all that it holds."""

    def __init__(self, rtu: bool) -> None:
        super().__init__(b"")
        self._rtu = rtu

    def feed(self, data: bytes) -> list[bytes]:
        data, frames, used = self._pending + data, [], 0
        head, tail = (1, 2) if self._rtu else (7, 0)
        for match in _FUNCTION.finditer(data, 0, len(data) - 1):
            at, start = match.start(), match.start() - head
            if start < used:
                continue
            body = 2 if data[at] & _REFUSED else 5 if data[at] == _WRITE_COIL else 2 + data[at + 1]
            frame, is_whole = data[start : at + body + tail], at + body + tail <= len(data)
            if self._rtu:
                if not (is_whole and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))):
                    continue
            elif int.from_bytes(frame[2:6]) != body + 1:
                continue
            elif not is_whole:
                break
            frames.append(frame)
            used = start + len(frame)
        self._pending = data[max(used, len(data) - _LONGEST) :]
        return frames
