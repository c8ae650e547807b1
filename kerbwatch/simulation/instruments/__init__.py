"""Simulated instruments, which exchange the same bytes as the real ones.

They do no I/O and read no clock: the caller passes in the bytes and the time. The module of an
instrument ends with `SIMULATORS`, which maps each model's name in the station file to a function
that makes a `Device` from a `Setup`.

Tests cause faults by setting a device's public attributes. Where a device has a list `overwrites`,
it records the commands that would change a real instrument's calibration or stored settings, so
that tests can show that a driver sends none.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from kerbwatch.simulation.elementwise import Values
from kerbwatch.simulation.street import Air

# Both are functions of the Unix time in seconds.
AirSource = Callable[[Values], Air]  # of the Unix time
ValueSource = Callable[[float], Mapping[str, float]]


class Device(Protocol):
    """What every simulated instrument implements. The "host" is the computer with the driver."""

    def receive(self, data: bytes, time_s: float) -> bytes:
        """Accept bytes from the host, split anywhere, and return the reply, or b"" for none."""

    def emit(self, time_s: float) -> bytes:
        """Return the unsolicited output that is due. This is called once per sampling interval."""


@dataclass(frozen=True, slots=True)
class Setup:
    """What a simulator needs to know about the instrument that it replaces."""

    model: str  # as in the station file, such as "tsi-3775"
    settings: Any  # the driver's settings, as read from the station file
    interval_s: float
    air: AirSource  # at its inlet, with the instrument's zero and span errors already applied
    values: ValueSource  # its quantities by name, in kerbwatch's units, with those errors too
    seed: int  # for its noise

    @property
    def variant(self) -> str:
        """The model without its maker, such as "3775"."""
        return self.model.partition("-")[2]


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise `ValueError` if the option `name` has a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f'unknown {name} "{value}"; use one of {", ".join(map(str, choices))}')
