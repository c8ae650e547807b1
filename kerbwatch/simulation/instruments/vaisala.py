"""A Vaisala WXT510, WXT520 or WXT530 in its polled ASCII protocol, with and without CRC."""

import re
from collections.abc import Collection

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.anemometer import KMH_PER_MS, KNOTS_PER_MS, MPH_PER_MS
from kerbwatch.simulation.instruments.vaisala_sensors import WxtSensors

_MAX_LINE_BYTES = 128
_MAX_OVERWRITES = 1000

# Unit letter: scale, offset and format. The first letter is the default.
# Real lines show only the defaults and bar, so the other units' decimals are unconfirmed.
_Units = dict[str, tuple[float, float, str]]
_DEGREES: _Units = {"D": (1, 0, "03.0f")}
_SPEED: _Units = {
    "M": (1, 0, ".1f"),
    "K": (KMH_PER_MS, 0, ".1f"),
    "S": (MPH_PER_MS, 0, ".1f"),
    "N": (KNOTS_PER_MS, 0, ".1f"),
}
_TEMPERATURE: _Units = {"C": (1, 0, ".1f"), "F": (1.8, 32, ".1f")}
_PRESSURE: _Units = {
    "H": (1, 0, ".1f"),
    "P": (100, 0, ".0f"),
    "B": (0.001, 0, ".4f"),
    "M": (760 / 1013.25, 0, ".1f"),
    "I": (760 / 1013.25 / 25.4, 0, ".2f"),
}
_RAIN: _Units = {"M": (1, 0, ".2f"), "I": (1 / 25.4, 0, ".3f")}
_INTENSITY: _Units = {"M": (1, 0, ".1f"), "I": (1 / 25.4, 0, ".2f")}
_SECONDS: _Units = {"s": (1, 0, ".0f")}
_HAIL: _Units = {"M": (1, 0, ".1f")}
_MESSAGES: dict[str, dict[str, _Units]] = {
    "R1": dict.fromkeys(("Dn", "Dm", "Dx"), _DEGREES) | dict.fromkeys(("Sn", "Sm", "Sx"), _SPEED),
    "R2": {"Ta": _TEMPERATURE, "Ua": {"P": (1, 0, ".1f")}, "Pa": _PRESSURE},
    "R3": {
        "Rc": _RAIN,
        "Rd": _SECONDS,
        "Ri": _INTENSITY,
        "Hc": _HAIL,
        "Hd": _SECONDS,
        "Hi": _HAIL,
        "Rp": _INTENSITY,
        "Hp": _HAIL,
    },
    "R5": {
        "Th": _TEMPERATURE,
        "Vh": {"N": (1, 0, ".1f")},
        "Vs": {"V": (1, 0, ".1f")},
        "Vr": {"V": (1, 0, ".3f")},
    },
}
_ITEMS = {key: units for message in _MESSAGES.values() for key, units in message.items()}
_DEFAULT_UNITS = {key: next(iter(units)) for key, units in _ITEMS.items()}
# The order and the other link settings of the first reply, and all of the second, are unconfirmed.
_LINK_REPLIES = {"XU": "XU,M=P,N=WXT530,V=1.00", "XU,M=P": "XU,M=P"}
_OVERWRITE = re.compile(r"XZ|[XWTRS]U,.*=", re.IGNORECASE)


class Wxt:
    """The weather transmitter. `selection` holds the keys of the composite message R0.

    Tests may set two attributes. `invalid` holds the keys whose values are marked with "#". `units`
    maps each key to its unit letter; with a letter that the key does not have, the number is sent
    unconverted.

    `overwrites` lists the first 1000 commands to this address that ask for a reset or a setting.
    Resets are carried out, and settings are not.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        north_offset_deg: float = 0.0,
        address: str = "0",
        selection: Collection[str] = ("Dm", "Sm", "Ta", "Ua", "Pa", "Rc", "Th", "Vh"),
        noisy: bool = True,
    ) -> None:
        if not (len(address) == 1 and address.isascii() and address.isalnum()):
            raise ValueError(f'address must be one digit or letter, not "{address}"')
        for key in selection:
            check_choice("key in selection", key, _ITEMS)
        self.invalid: set[str] = set()
        self.units = dict(_DEFAULT_UNITS)
        self.overwrites: list[str] = []
        self._address = address
        self._messages = {"R0": {key: _ITEMS[key] for key in _ITEMS if key in selection}}
        self._messages |= _MESSAGES
        self._sensors = WxtSensors(air, seed, north_offset_deg, noisy)
        self._rain_letter = self._unit_letter("Rc")
        self._pending = b""

    def reset_rain(self) -> None:
        """Set the rain's amount and duration to zero, as of the last `receive` or `emit`."""
        self._sensors.reset_rain()

    def receive(self, data: bytes, time_s: float) -> bytes:
        self._advance(time_s)
        # `LineBuffer` converts to capitals, and here lower case means that a CRC follows.
        *lines, rest = (self._pending + data).split(b"\n")
        self._pending = rest[: _MAX_LINE_BYTES + 1]
        replies = [
            self._answer(line[:-1].decode("latin-1"), time_s)
            for line in lines
            if line.endswith(b"\r") and len(line) <= _MAX_LINE_BYTES
        ]
        return "".join(f"{reply}\r\n" for reply in replies if reply).encode("latin-1")

    def emit(self, time_s: float) -> bytes:
        """Return nothing, because it sends only when polled."""
        self._advance(time_s)
        return b""

    def _advance(self, time_s: float) -> None:
        """Add up the rain until this time. Changing the rain's unit resets the total."""
        if self._rain_letter != self._unit_letter("Rc"):
            self._rain_letter = self._unit_letter("Rc")
            self.reset_rain()
        self._sensors.collect_rain(time_s)

    def _answer(self, line: str, time_s: float) -> str:
        """Check a line's address and CRC, and return the reply, or "" for none."""
        if line == "?":
            return self._address
        if not line.startswith(self._address):
            return ""
        if _OVERWRITE.match(line, 1) and len(self.overwrites) < _MAX_OVERWRITES:
            self.overwrites.append(line)
        if not line[1:2].islower():
            reply = self._execute(line[1:], time_s)
            return self._address + reply if reply else ""
        request, crc = line[:-3], line[-3:]
        if len(request) < 2:
            return ""
        if crc != _crc(request):
            reply = f"TX,Use chksum {_crc(request)}"
        else:
            reply = self._execute(request[1].upper() + request[2:], time_s)
        if not reply:
            return ""
        reply = self._address + reply[0].lower() + reply[1:]
        return reply + _crc(reply)

    def _execute(self, command: str, time_s: float) -> str:
        """Return the reply without its address. Where no source gives one, there is none."""
        if command in self._messages:
            values = self._sensors.read(time_s)
            return command + "".join(
                self._item(key, values[key]) for key in self._messages[command]
            )
        # Unconfirmed: XZ clears the rain as well.
        if command in ("XZ", "XZRU"):
            self._sensors.reset_rain()
        if command in ("XZ", "XZRI"):
            self._sensors.reset_peak()
        return _LINK_REPLIES.get(command, "")

    def _item(self, key: str, value: float) -> str:
        """Return one item of a message, as in ",Ta=23.6C"."""
        letter, units = self._unit_letter(key), _ITEMS[key]
        scale, offset, spec = units.get(letter, units[_DEFAULT_UNITS[key]])
        return f",{key}={value * scale + offset:{spec}}{'#' if key in self.invalid else letter}"

    def _unit_letter(self, key: str) -> str:
        return self.units.get(key, _DEFAULT_UNITS[key])


def _crc(text: str) -> str:
    """Return the CRC-16 of the text as three printable characters."""
    crc = 0
    for byte in text.encode("latin-1"):
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return "".join(chr(0x40 | crc >> shift & 0x3F) for shift in (12, 6, 0))


def _create(setup: Setup) -> Wxt:
    address, offset_deg = setup.settings.address, setup.settings.mounting.north_offset_deg
    return Wxt(setup.air, setup.seed, address=address, north_offset_deg=offset_deg)


SIMULATORS = {"vaisala-wxt": _create}
