"""What a driver is: bytes in, commands and values out, with no I/O of its own."""

import math
import operator
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import reduce
from typing import Generic, TypeVar

from kerbwatch.config.ports import MAIN
from kerbwatch.drivers.framing import Framer
from kerbwatch.model import flags
from kerbwatch.model.readings import LARGEST_VALUE
from kerbwatch.model.scans import Ramp, Sizer, Steps
from kerbwatch.model.time import to_ms

T = TypeVar("T")
S = TypeVar("S")


class ProtocolError(Exception):
    """A frame that cannot be trusted. It costs one reading."""


@dataclass(frozen=True, slots=True)
class Ask:
    """A command, and how to tell its reply from other frames. Without that, none is awaited."""

    command: bytes
    is_reply: Callable[[bytes], bool] | None = None
    optional: bool = False  # silence is then answered with an empty reply
    to: str = MAIN
    timeout_ms: int | None = None  # in place of the instrument's


@dataclass(frozen=True, slots=True)
class Wait:
    duration_ms: int


@dataclass(frozen=True, slots=True)
class Listen:
    """Passes the frames that have come to `hear`. There must be one before the timeout."""


@dataclass(frozen=True, slots=True)
class Sample:
    """Values in our units. By default they stand for the interval that starts now."""

    values: Mapping[str, float]
    flags: frozenset[str] = frozenset()
    record: str = ""  # what tells a stored record from the one before; a repeat is dropped
    span_ms: int = 0  # what it stands for, if not the interval
    has_ended: bool = False  # that span has just ended
    time_ms: int | None = None  # in place of now, from a sender whose clock is trusted
    clock_ms: int | None = None  # the instrument's own stamp, which only `decode` shows
    part: str = ""  # for `decode`: which of a poll's several replies this is


def in_standard_units(sample: Sample, conversions: Mapping[str, tuple[float, float]]) -> Sample:
    """Convert the values that a model declares in a unit of its own, like "nh3 [ppb]".

    `conversions` holds the gain and offset of each such value.
    """
    if not conversions:
        return sample
    values = dict(sample.values)
    for name, (gain, offset) in conversions.items():
        if name in values:
            # A message cannot hold more than this. Such a value is flagged as impossible anyway.
            values[name] = min(max(values[name] * gain + offset, -LARGEST_VALUE), LARGEST_VALUE)
    return replace(sample, values=values)


@dataclass(frozen=True, slots=True)
class Swept:
    """A sizer's scan, which grows while it is taken."""

    time_ms: int
    sizer: Sizer
    temperature_c: float
    pressure_hpa: float
    sweep: Steps | Ramp
    counts: list[float]
    flags: set[str]


# Yields commands, is sent their replies, and returns what it learnt.
Dialogue = Generator[Ask | Wait | Listen, bytes, T]


class Driver(Generic[S]):
    """One instrument's protocol. The object outlives reconnections."""

    streams = False  # readings come from `hear` instead of `poll`
    speaks_unasked = False  # so bytes between two polls may start a real frame
    start_unmarked = end_unmarked = False  # so a line that has lost it may pass for a whole one
    replies_alike = False  # so after a timeout the line must fall quiet; see `greet`

    def __init__(self, model: str, settings: S) -> None:
        self.model = model
        self.settings = settings
        self.hazard_link: str | None = None  # the link through which it can be left dangerous

    def framer(self) -> Framer:
        return Framer(b"\r")

    def greet(self) -> Dialogue[str]:
        """Puts the instrument in a known state and returns its identity.

        It runs on connecting and after every timeout. Its last question must have a reply that
        the first question of `poll` cannot take for its own: instruments answer in order, so
        whatever was late has then gone by. Where there is no such question, ask the usual one
        and set `replies_alike`.
        """
        yield from ()
        return self.model

    def secure(self, link: str) -> Dialogue[None]:
        """Makes the instrument safe as far as that one link can, and raises if it cannot.

        With a `hazard_link` it runs on each link as soon as that is open, and before it closes.
        """
        yield from ()

    def interrupted(self) -> Swept | None:
        """What there is of a poll that did not finish."""
        return None

    def poll(self, time_ms: int) -> Dialogue[Sample | Swept | None]:
        """None if the instrument is well, but has nothing yet."""
        yield from ()
        raise ProtocolError(f"{self.model} cannot be polled")

    def switch(self, gas: str) -> Dialogue[None]:
        """Moves the valves to "zero", "span" or "sample", and never touches the calibration."""
        yield from ()
        raise ProtocolError(f"{self.model} has no valves")

    def hear(self, frame: bytes, time_ms: int) -> Sample | None:
        """Takes a frame that is no reply to a question."""
        return None

    def split(self, capture: bytes) -> list[bytes]:
        """The frames of a capture, whose line ends a terminal program may have changed."""
        framer = self.framer()
        if framer.feed(b"?\r") == [b"?"] and not framer.feed(b"?\n"):  # it ends only at <CR>
            capture = capture.replace(b"\n", b"\r")
        return self.framer().feed(capture + b"\r\n")

    def decode(self, frame: bytes) -> Iterator[Sample]:
        """What a frame of a capture holds, with no question to go by."""
        if sample := self.hear(frame, 0):
            yield sample


def number(text: str) -> float:
    try:
        value = float(text) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if not abs(value) <= LARGEST_VALUE:
        raise ProtocolError(f"{text!r} is not a number")
    return value


def hexadecimal(text: str) -> int:
    if not re.fullmatch("[0-9A-Fa-f]{1,8}", text):
        raise ProtocolError(f"{text!r} is not a status word")
    return int(text, 16)


def clock_ms(text: str, layout: str) -> int:
    """An instrument's time stamp, read as if it were UTC."""
    try:
        return to_ms(datetime.strptime(text, layout).replace(tzinfo=UTC))
    except ValueError:
        raise ProtocolError(f"{text!r} is not a time") from None


def xor(data: bytes) -> int:
    return reduce(operator.xor, data, 0)


def with_gaps(values: Mapping[str, float], wanted: Iterable[str]) -> set[str]:
    """The flags for values that should be there and are not. Those that are there still count."""
    present = [name in values for name in wanted]
    return set() if all(present) else {flags.SOME_MISSING if any(present) else flags.NO_VALUE}
