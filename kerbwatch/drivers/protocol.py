"""What a driver is: bytes in, commands and values out, with no I/O of its own."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from kerbwatch.config.ports import MAIN
from kerbwatch.config.section import Section
from kerbwatch.drivers.framing import Framer
from kerbwatch.model.quantities import QUANTITIES, REFERENCE_KELVIN, ZERO_CELSIUS_KELVIN
from kerbwatch.model.readings import LARGEST_VALUE
from kerbwatch.model.scans import Ramp, Sizer, Steps
from kerbwatch.model.units import UnitError, conversion_for, is_mass_unit

T = TypeVar("T")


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
    values: Mapping[str, float]
    flags: frozenset[str] = frozenset()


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


class Driver:
    """One instrument's protocol. The object outlives reconnections."""

    streams: ClassVar[bool] = False  # readings come from `hear` instead of `poll`
    speaks_unasked: ClassVar[bool] = False  # so bytes between two polls may start a real frame

    def __init__(self, model: str, settings: Any) -> None:
        self.model = model
        self.hazard_link: str | None = None  # the link through which it can be left dangerous

    def framer(self) -> Framer:
        return Framer(b"\r")

    def greet(self) -> Dialogue[str]:
        """Puts the instrument in a known state and returns its identity.

        It runs on connecting and after every timeout. Its last question must have a reply that
        the first question of `poll` cannot take for its own: instruments answer in order, so
        whatever was late has then gone by.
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

    def poll(self, time_ms: int) -> Dialogue[Sample | Swept]:
        yield from ()
        raise ProtocolError(f"{self.model} cannot be polled")

    def hear(self, frame: bytes, time_ms: int) -> Sample | None:
        """Takes a frame that is no reply to a question."""
        return None


def number(text: str) -> float:
    try:
        value = float(text) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if not abs(value) <= LARGEST_VALUE:
        raise ProtocolError(f"{text!r} is not a number")
    return value


def read_mass_reference(section: Section) -> float | None:
    if not section.has("mass_reference"):
        return None
    return section.amount("mass_reference", "degC", "", 0, 30) + ZERO_CELSIUS_KELVIN


def gas_value(name: str, value: float, unit: str, mass_reference_kelvin: float | None) -> float:
    """A gas concentration in the unit set on an analyser's panel, in the unit that we keep."""
    if is_mass_unit(unit) and mass_reference_kelvin is None:
        # Makers refer mass units to 0, 20 or 25 °C, which differ by up to 9 %.
        raise ProtocolError(
            f"the analyser reports {unit}; set it to ppb or ppm, or give the temperature to which"
            ' it refers, like mass_reference = "20 degC"'
        )
    try:
        gain, _ = conversion_for(QUANTITIES[name], unit, mass_reference_kelvin or REFERENCE_KELVIN)
    except UnitError as error:
        raise ProtocolError(f"{name}: {error}") from None
    return value * gain
