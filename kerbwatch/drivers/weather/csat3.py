"""Campbell Scientific CSAT3 and CSAT3B sonic anemometers, in unprompted output. Nothing is sent.

A CSAT3's record is five 16-bit words, low byte first, and the synchronisation code 55 AA: ux, uy,
uz, the speed of sound, and a word with four diagnostic flags (bits 15 to 12), the ranges of ux, uy
and uz (two bits each, 11 to 6) and a counter (5 to 0). It has no checksum.

A CSAT3B's line is ux, uy and uz in m/s, the sonic temperature in °C, a diagnostic word, a counter
and a signature:

    0.08945,0.06552,0.05726,19.69336,0,5,c3a6

`north_offset` is the bearing in which the head points, from the block to the transducers. Set a
CSAT3 to its own timer, with the synchronisation code (`rs 1`) and its RS-232 drivers always on (`ri
1`), and save the settings (`sr2718`). Without that code nothing is read, and the error speaks of
garbage. Set a CSAT3B to mode 2 or 3, on RS-485 or USB; if every line fails its signature, add
`checksum = false`. Each diagnostic flag makes the reading invalid, except a CSAT3B's internal
humidity, which is `service_due`. The shadow of the transducers is not corrected for.

Evidence (manual, code): for the CSAT3, its manual and two readers, and no real record. For the
CSAT3B, the manual's 12 example lines and two loggers; a real one's signature and missing values are
unconfirmed.
"""

import re
import struct
from dataclasses import dataclass, replace

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model import flags
from kerbwatch.model.quantities import ZERO_CELSIUS_KELVIN

# The head points along -x, and counts as the north mark. The axes are right-handed, with z upwards.
_AXES = ("south", "east")
# The diagnostic flags of both models, counted from the lowest of them.
_DIAGNOSTICS = {
    0x01: "path_blocked",  # the signal is too weak
    0x02: "signal_too_strong",
    0x04: "poor_signal_lock",
    0x08: "paths_disagree",  # on the speed of sound
}
_CSAT3B_DIAGNOSTICS = {
    **_DIAGNOSTICS,
    0x10: "acquiring_signal",
    0x20: "supply_voltage",
    0x40: "trigger_fault",
    0x80: "service_due",  # it is damp inside, and needs a new desiccant
    0x100: "memory_fault",
}

_WORDS = struct.Struct("<4hH")
_SYNC = b"\x55\xaa"
_COUNTER_PERIOD = 64
_MOST_BYTES_BEFORE_FIRST_RECORD = 72
_NOT_A_NUMBER = -0x8000
_MS_PER_COUNT = (0.002, 0.001, 0.0005, 0.00025)  # by range code
_SOUND_M2_S2_K = 402.684  # the ratio of specific heats times the gas constant, for dry air

_VALUE = r"(-?\d{1,5}\.\d+|-?nan)"  # the spelling of a missing value is unconfirmed
_LINE = re.compile(",".join([_VALUE] * 4) + r",(\d{1,10}),(\d{1,2}),([\da-f]{4})", re.IGNORECASE)
_LONGEST_LINE = 80


@dataclass(frozen=True, slots=True)
class Settings:
    mounting: Mounting
    checksum: bool = False


def read_csat3_settings(section: Section) -> Settings:
    return Settings(replace(read_mounting(section), axes=_AXES))


def read_csat3b_settings(section: Section) -> Settings:
    #: checksum: Whether to verify the signature.
    # The signature is confirmed only on the manual's examples, so it can be switched off.
    return replace(read_csat3_settings(section), checksum=section.switch("checksum", True))


class RecordFramer(Framer):
    """Finds a CSAT3's records, and strips their synchronisation code.

    The code also occurs within the data, and a stray byte shifts the words into other plausible
    values. So ten bytes count as a record only if they stand between two codes, or if their counter
    shows that the bytes before them were one record that lost its end.
    """

    def __init__(self) -> None:
        super().__init__(_SYNC)
        self.reset()

    def reset(self) -> None:
        self._pending = _SYNC  # as if a record had just ended
        self._bytes_dropped = 0
        self._counter: int | None = None  # that of the latest record

    def feed(self, data: bytes) -> list[bytes]:
        data = self._pending + data
        spacing = len(_SYNC) + _WORDS.size
        records = []
        previous = 0  # where the previous code stands
        while (end := data.find(_SYNC, previous + spacing)) >= 0:
            record = data[end - _WORDS.size : end]
            counter = _WORDS.unpack(record)[4] % _COUNTER_PERIOD
            if data.startswith(_SYNC, end - spacing) or self._follows_broken_record(counter, end):
                records.append(record)
                self._counter = counter
            previous = end
        # Enough is kept for a code, a record and the first byte of the next code.
        kept_from = max(previous, len(data) - spacing - 1)
        self._pending = data[kept_from:]
        self._bytes_dropped += kept_from
        return records

    def _follows_broken_record(self, counter: int, end: int) -> bool:
        if self._counter is None:
            # An instrument that sends the code does so at once. A late one is a chance in the data.
            return self._bytes_dropped + end - _WORDS.size <= _MOST_BYTES_BEFORE_FIRST_RECORD
        return counter == (self._counter + 2) % _COUNTER_PERIOD


class Csat3(Driver[Settings]):
    streams = True

    def framer(self) -> Framer:
        return RecordFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample:
        *counts, sound, status = _WORDS.unpack(frame)
        if _NOT_A_NUMBER in (*counts, sound):  # it is acquiring its signals, or has no trigger
            return Sample({}, frozenset({flags.NO_VALUE}))
        x, y, z = (
            count * _MS_PER_COUNT[(status >> shift) & 0b11]
            for count, shift in zip(counts, (10, 8, 6), strict=True)
        )
        sound_ms = 340 + sound / 1000
        values = {
            **self.settings.mounting.polar(x, y),
            "wind_up": z,
            "sound_speed": sound_ms,
            "sonic_temperature": sound_ms**2 / _SOUND_M2_S2_K - ZERO_CELSIUS_KELVIN,
        }
        return Sample(values, frozenset(flags.from_status_word(status >> 12, _DIAGNOSTICS)))


def signature(text: str) -> int:
    """Return Campbell Scientific's 16-bit signature of the text, from the seed AAAA."""
    high = low = 0xAA
    for byte in text.encode("latin-1"):
        rotated = (low << 1) | (low >> 7)
        high, low = low, (rotated + high + byte) & 0xFF
    return (high << 8) | low


class Csat3b(Driver[Settings]):
    streams = start_unmarked = True

    def framer(self) -> Framer:
        return LineFramer()

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample:
        *texts, diagnostic, _, _ = self._checked_fields(frame)
        raised = flags.from_status_word(int(diagnostic), _CSAT3B_DIAGNOSTICS)
        if any("nan" in text.lower() for text in texts):
            return Sample({}, frozenset({flags.NO_VALUE, *raised}))
        x, y, z, celsius = map(number, texts)
        values = {**self.settings.mounting.polar(x, y), "wind_up": z, "sonic_temperature": celsius}
        return Sample(values, frozenset(raised))

    def _checked_fields(self, frame: bytes) -> tuple[str, ...]:
        text = frame.decode("latin-1").strip()
        whole = _LINE.fullmatch(text)
        if self.settings.checksum:
            # A line that has lost its end runs into the next. The signature finds that one.
            for start in range(max(len(text) - _LONGEST_LINE, 0), len(text)):
                line = _LINE.fullmatch(text, start)
                if line and _has_right_signature(line):
                    return line.groups()
        elif whole:
            return whole.groups()
        if whole:
            raise ProtocolError(f"wrong signature in {frame!r}; if all are, set checksum = false")
        raise ProtocolError(f"{frame!r} is not a CSAT3B's line of seven values")


def _has_right_signature(line: re.Match[str]) -> bool:
    """Whether the signature fits the line up to its counter, or up to its diagnostic word.

    The manual's text says the first, and its examples do the second.
    """
    stated = int(line[7], 16)
    return any(signature(line.string[line.start() : line.end(at)]) == stated for at in (6, 5))


MODELS = [
    Model("campbell-csat3", WIND, Line(9600), "", read_csat3_settings, Csat3),
    Model("campbell-csat3b", WIND, Line(115200), "", read_csat3b_settings, Csat3b),
]
