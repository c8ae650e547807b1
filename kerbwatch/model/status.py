"""The status message of an acquirer or a processor.

Its fields are public: see docs/reference/mqtt.md.
"""

from enum import IntEnum
from typing import Annotated, Literal

from msgspec import Meta, Struct

from kerbwatch.model.amendments import Time
from kerbwatch.model.checks import Value
from kerbwatch.model.readings import Name, ValueName

Text = Annotated[str, Meta(max_length=2000)]
Standing = Literal["starting", "working", "standing back"]
Count = Annotated[int, Meta(ge=0, lt=2**62)]
Milliseconds = Annotated[int, Meta(gt=-(2**53), lt=2**53)]


class Severity(IntEnum):
    """How serious a problem is. It is also the exit code of `kerbwatch status`, for monitoring."""

    OK = 0
    WARNING = 1
    CRITICAL = 2


class ClockTrust(IntEnum):
    """How far the time that an acquirer or a processor uses can be trusted."""

    WRONG = 0
    UNCONFIRMED = 1
    CONFIRMED = 2  # by another computer, or by a time server that is no longer reached
    SYNCHRONISED = 3


class Problem(Struct, frozen=True, omit_defaults=True):
    """Something that needs an operator's attention."""

    level: Literal["warning", "critical"]
    subject: Text
    text: Text
    since_ms: Time | None = None  # when the processor first saw it; a cabin does not say


class EndedProblem(Struct, frozen=True):
    """A problem that is over. A time is None if the processor's clock was wrong then."""

    level: str
    subject: str
    text: str  # as it was last seen
    since_ms: int | None
    until_ms: int | None


class InstrumentStatus(Struct, frozen=True):
    """One instrument's state and latest values."""

    name: Name
    state: Literal["ok", "checking", "flagged", "fault", "silent", "starting", "unknown"]
    age_s: Value | None = None  # of its latest reading
    flags: tuple[ValueName, ...] = ()
    reason: Text = ""
    values: dict[ValueName, Value] = {}


class RawLine(Struct, frozen=True):
    """A line that an instrument sent or was sent, with its bytes written as printable text."""

    time_ms: Time
    link: Text  # empty for the instrument's main port
    is_sent: bool  # to the instrument
    text: Text


class ClockOffset(Struct, frozen=True):
    """How far a cabin's time is ahead of the processor's, as bounded by a message's round trip."""

    low_ms: Milliseconds
    high_ms: Milliseconds
    # Identifies the processor's time against which this was measured. It changes at each jump.
    era: Text

    @property
    def middle_ms(self) -> int:
        return (self.low_ms + self.high_ms) // 2


class ClockStatus(Struct, frozen=True):
    """The state of the clock of an acquirer or a processor."""

    state: Literal["wrong", "unconfirmed", "confirmed", "synchronised"]
    computer: Text  # the same for roles that share a clock
    system_ahead_s: Value  # how far the computer's clock is ahead of the time that is used
    offset: ClockOffset | None = None

    @property
    def trust(self) -> ClockTrust:
        return ClockTrust[self.state.upper()]


class Duplicate(Struct, frozen=True):
    """A process's answer to another one that it has heard in its own role."""

    instance: Text  # the other's
    started_ms: Milliseconds  # its own start


class Status(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The whole message."""

    format: Literal[1]
    simulated: bool
    station: Name
    site: Name | None  # None for the processor
    running: bool
    problems: list[Problem]
    instruments: list[InstrumentStatus]
    # The MQTT last will, which the broker sends when a process vanishes, has none of the rest.
    instance: Text = ""  # new at each start
    version: Text = ""
    time_ms: Time | None = None
    steady_ms: Milliseconds | None = None  # on the monotonic clock
    clock: ClockStatus | None = None
    backlog: Count | None = None  # blocks without a receipt; for the processor, rows to be written
    backlog_s: Value | None = None  # how long there has been a backlog without a break
    disk_free_bytes: Count | None = None
    disk_bytes: Count | None = None
    influx_age_s: Value | None = None  # of the last write
    messages_set_aside: Count | None = None
    lines_set_aside: Count | None = None
    page: Text = ""  # the live page's address
    standing: Standing = "working"
    duplicate: Duplicate | None = None
    maintenance: list[Name] = []  # the instruments whose readings are left out for that
    cautions: Count = 0  # on the latest factors of all streets
    raw_lines: dict[Name, list[RawLine]] = {}  # of the instruments that the processor asked about

    @property
    def role(self) -> str:
        return role_name(self.site)

    @property
    def level(self) -> Severity:
        return max(
            (Severity[problem.level.upper()] for problem in self.problems), default=Severity.OK
        )


def role_name(site: str | None) -> str:
    """Name a site's acquirer, or for None the processor, in a message."""
    return f'site "{site}"' if site else "processor"
