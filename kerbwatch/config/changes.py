"""A street's interventions, and its watch for a lasting shift.

The processor runs the method `change` on each street in both ways, whatever its `methods`. A date
is its midnight UTC, and may lie in the future.

An intervention gets a verdict for every series once there are 2 weeks of data on each side. Until
then its result says what it waits for. Its record stops at the next intervention before or after
it. One that is under 4 weeks away cannot be told apart from it, and the verdicts say so.

The watch needs 6 weeks of data. It searches each pollutant's ratio to NOx, but not NO or size
classes, so it does not see a change that affects all pollutants alike. A street without such a
ratio has its increments searched. With neither, the result says that there is nothing to watch.

Both use the data up to the last midnight UTC. They run at the processor's start and after each
midnight. After late data, a flag or a correction that alters a mean in its record, a test runs
again, with a delay of one minute for each test that the station has.

A verdict names what happened to the street's analysed instruments at about its date: the start or
end of a flagged period, a correction that begins, changes or ends, another instrument taking over a
quantity, and a change in the model, serial number or firmware that an instrument reports. Many
report no serial number, so flag the hour in which you exchange one. Zero and span checks and the
flags `stuck` and `clock` do not count.

`kerbwatch analyse --station station.toml --method change` gives the same verdicts on the
interventions, with the same numbers if `--to` is the last midnight UTC. `--split` tests another
date in their place, and `--split none` searches the whole record.
"""

from dataclasses import dataclass
from datetime import date

from kerbwatch.config.section import Section
from kerbwatch.model.time import DAY_MS, format_duration, format_iso

_MAX_NAME_LENGTH = 80
_MIN_RECORD_MS = 56 * DAY_MS
_EXAMPLE = '"low-emission zone" = 2026-04-01'


@dataclass(frozen=True, slots=True)
class Intervention:
    """A measure whose effect is to be tested. Its name is free text."""

    name: str
    time_ms: int

    @property
    def tag(self) -> str:
        """Its date, which stands for it in topics and tags: 2026-04-01, or 2026-04-01T063000Z."""
        return format_iso(self.time_ms).removesuffix("T00:00:00Z").replace(":", "")


@dataclass(frozen=True, slots=True)
class ChangeSettings:
    """What a station tests for change, and over how long a record."""

    interventions: tuple[Intervention, ...] = ()  # in order of time
    side_ms: int = 365 * DAY_MS  # the record on each side of an intervention
    watch: bool = True
    watch_ms: int = 182 * DAY_MS


def read_change_settings(street: Section, zone: str) -> ChangeSettings:
    """Read the table `interventions` and the keys of the watch from a street's table."""
    default = ChangeSettings()
    by_time: dict[int, Intervention] = {}
    #: interventions (table): Dates to test for change, like `{ "bus lane" = 2026-04-01 }`.
    with street.table("interventions") as table:
        for name in table.keys():  # noqa: SIM118 (a Section is not a dict)
            one = _read_intervention(table, name, zone)
            if one.time_ms in by_time:
                table.fail(
                    name,
                    f'"{name}" has the date of "{by_time[one.time_ms].name}", so no test can tell'
                    " them apart; give the two one name",
                )
            by_time[one.time_ms] = one
    return ChangeSettings(
        interventions=tuple(by_time[time_ms] for time_ms in sorted(by_time)),
        #: intervention_record: The longest record used on each side of a date.
        side_ms=street.duration_ms(
            "intervention_record", format_duration(default.side_ms), _MIN_RECORD_MS
        ),
        #: watch, watch_record: Whether to search for a lasting shift, and how far back.
        watch=street.switch("watch", default.watch),
        watch_ms=street.duration_ms(
            "watch_record", format_duration(default.watch_ms), _MIN_RECORD_MS
        ),
    )


def _read_intervention(table: Section, name: str, zone: str) -> Intervention:
    value = table.peek(name)
    is_date = isinstance(value, date) or (isinstance(value, str) and value[:4].isdigit())
    if not is_date:
        table.fail(
            name,
            f'"{name}" needs a date; each line of this table is a name and a date, like {_EXAMPLE}',
        )
    if not (name.strip() and name.isprintable() and len(name) <= _MAX_NAME_LENGTH):
        table.fail(
            name, f"a name is one line of 1 to {_MAX_NAME_LENGTH} characters, like {_EXAMPLE}"
        )
    return Intervention(name, table.time_ms(name, zone, 0))
