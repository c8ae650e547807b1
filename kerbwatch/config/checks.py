"""An instrument's zero and span checks in the station file: their schedule and their limits."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

from kerbwatch.config.cylinders import Cylinder
from kerbwatch.config.section import Section
from kerbwatch.model import flags
from kerbwatch.model.quantities import Declared, Quantity, is_from_sizer, pollutants_among
from kerbwatch.model.time import HOUR_MS, MINUTE_MS, format_duration
from kerbwatch.model.units import parse_difference

_DEFAULT_ZERO_LIMITS = {
    **dict.fromkeys(("nox", "no", "no2", "o3"), "4 ppb"),
    "co": "0.5 ppm",
    "co2": "5 ppm",
}
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)")
_WARNING_SHARE = 0.6  # of the action limit, by default
_MIN_READINGS_PER_PHASE = 6  # only the last third of a phase is averaged

# For each quantity, the concentration in the gas and the largest acceptable deviation from it.
Targets = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, slots=True)
class Phase:
    """The part of a check during which one gas flows."""

    gas: Literal["zero", "span"]
    offset_ms: int  # from the start of the check to the start of this phase
    length_ms: int
    targets: Targets
    cylinder: str = ""
    dilution: float = 1.0


class Limit(NamedTuple):
    """The deviations beyond which a check gives a warning, and beyond which it fails."""

    warning: float = math.inf
    action: float = math.inf


@dataclass(frozen=True, slots=True)
class Control:
    """How an instrument's checks and calibrations are judged and used."""

    zero: Mapping[str, Limit] = field(default_factory=dict)  # by pollutant, in its unit
    span: Limit = field(default_factory=Limit)  # as fractions
    is_automatic: bool = False  # whether each new check is applied at once


@dataclass(frozen=True, slots=True)
class Schedule:
    """When an instrument is checked, and with which gases."""

    first_ms: int
    every_ms: int
    phases: tuple[Phase, ...]
    moves_valves: bool  # False if a timer in the instrument or in a calibrator moves the valves

    def latest_start_ms(self, time_ms: int) -> int:
        """Return the start of the latest check that was due at or before that time."""
        return time_ms - (time_ms - self.first_ms) % self.every_ms

    def phase_at(self, time_ms: int) -> Phase | None:
        """Return the phase that is running at that time, or None between checks."""
        if time_ms < self.first_ms:
            return None
        elapsed_ms = time_ms - self.latest_start_ms(time_ms)
        for phase in self.phases:
            if elapsed_ms < phase.offset_ms + phase.length_ms:
                return phase
        return None


def read_checks(
    instrument: Section,
    quantities: Sequence[str],
    declared: Declared,
    has_valves: bool | None,
    interval_ms: int,
    zone: str,
    cylinders: Mapping[str, Cylinder],
) -> tuple[Schedule | None, Control]:
    """Read the table [instruments.NAME.check], which may be absent or hold only limits.

    `has_valves` is None if the readings come from files, and so cannot be checked automatically.
    """
    pollutants = gases_among(quantities, declared)
    with instrument.table("check") as section:
        if instrument.has("check") and not pollutants:
            section.fail(None, "this instrument takes no zero or span gas; remove its check")
        control = _read_control(section, pollutants)
        if not any(section.has(key) for key in ("at", flags.ZERO, flags.SPAN)):
            return None, control
        if has_valves is None:
            section.fail(None, "a followed file cannot be checked at set times; give only limits")
        schedule = _read_schedule(
            section, pollutants, control, has_valves, interval_ms, zone, cylinders
        )
    return schedule, control


def gases_among(quantities: Sequence[str], declared: Declared) -> dict[str, Quantity]:
    """Return the pollutants of an instrument that can be given zero or span gas."""
    if "pn_sizer" in quantities:
        return {}
    return pollutants_among([name for name in quantities if not is_from_sizer(name)], declared)


def _read_control(section: Section, pollutants: Mapping[str, Quantity]) -> Control:
    #: zero_limit [4 ppb; CO 0.5 ppm, CO2 5 ppm]: A zero further off fails. Further pollutants have
    #:   no default.
    zero = {}
    for name, pollutant in pollutants.items():
        default = _DEFAULT_ZERO_LIMITS.get(name, "")
        if default or section.has("zero_limit"):
            read = partial(_read_concentration, section, pollutant=pollutant, default=default)
            zero[name] = _read_limit(section, flags.ZERO, read)
    #: span_limit: A span further off fails.
    #: zero_warning, span_warning [60 % of the limit]: The control chart's warning limits.
    span = _read_limit(
        section, flags.SPAN, lambda key: section.amount(key, "%", "5 %", 0.01, 100) / 100
    )
    #: apply: Whether each calibration is applied as it arrives.
    return Control(zero, span, section.switch("apply", False))


def _read_limit(section: Section, gas: str, read: Callable[[str], float]) -> Limit:
    action, key = read(f"{gas}_limit"), f"{gas}_warning"
    warning = read(key) if section.has(key) else _WARNING_SHARE * action
    if warning > action:
        section.fail(key, f"{key} must not exceed {gas}_limit")
    return Limit(warning, action)


def _read_schedule(
    section: Section,
    pollutants: Mapping[str, Quantity],
    control: Control,
    has_valves: bool,
    interval_ms: int,
    zone: str,
    cylinders: Mapping[str, Cylinder],
) -> Schedule:
    #: valves: Whether kerbwatch or the instrument's own timer moves the valves.
    valves = section.choice("valves", ("remote", "own"), "kind of valves", "remote")
    if valves == "remote" and not has_valves:
        section.fail(
            "valves",
            "no command for this model's valves is known; if a timer of its own moves them, add"
            ' valves = "own" and give the times of that timer',
        )
    phases = []
    total_ms = 0
    shortest_ms = _MIN_READINGS_PER_PHASE * interval_ms
    #: zero, span: How long each gas flows, zero first.
    for gas in (flags.ZERO, flags.SPAN):
        if section.has(gas):
            length_ms = section.duration_ms(gas, "10 min", least_ms=shortest_ms)
            if gas == flags.ZERO:
                for name in pollutants.keys() - control.zero.keys():
                    section.need("zero_limit", f'"1 {pollutants[name].unit}"')
                targets = {name: (0.0, limit.action) for name, limit in control.zero.items()}
                phases.append(Phase(gas, total_ms, length_ms, targets))
            else:
                span_gas, cylinder, dilution = _read_span_gas(section, pollutants, cylinders)
                targets = {name: (c, c * control.span.action) for name, c in span_gas.items()}
                phases.append(Phase(gas, total_ms, length_ms, targets, cylinder, dilution))
            total_ms += length_ms
    if not phases:
        section.need(flags.ZERO, '"10 min"')
    #: every: The time between checks.
    every_ms = section.duration_ms("every", "24 h")
    if every_ms < 2 * total_ms:
        section.fail(
            "every", f"every must be at least twice the check's {format_duration(total_ms)}"
        )
    return Schedule(_read_first_ms(section, zone), every_ms, tuple(phases), valves == "remote")


def _read_first_ms(section: Section, zone: str) -> int:
    """Read the time of the first check. A time of day stands for that time on 1 January 1970."""
    #: at (text) [optional]: Schedules checks, at a time of day in **UTC** or from a first time.
    section.need("at", '"02:00"')
    time_of_day = _TIME_OF_DAY.fullmatch(str(section.peek("at")))
    if time_of_day:
        return int(time_of_day[1]) * HOUR_MS + int(time_of_day[2]) * MINUTE_MS
    return section.time_ms("at", zone, 0)


def _read_span_gas(
    section: Section, pollutants: Mapping[str, Quantity], cylinders: Mapping[str, Cylinder]
) -> tuple[dict[str, float], str, float]:
    """Read the span gas's concentrations, its cylinder, and by how much that is diluted."""
    #: cylinder (text): The cylinder of span gas.
    if section.has("cylinder"):
        if section.has("span_gas"):
            section.fail("span_gas", "the cylinder says what the gas holds; remove span_gas")
        if not cylinders:
            section.fail("cylinder", "there is no cylinder; add [cylinders.NAME]")
        name = section.choice("cylinder", cylinders, "cylinder")
        #: dilution: How many times a calibrator dilutes it.
        dilution = section.number("dilution", 1, 1, 1e6)
        try:
            return cylinders[name].delivered(pollutants, dilution), name, dilution
        except ValueError as error:
            section.fail("cylinder", str(error))
    #: span_gas (table): In place of `cylinder`, like `{ co = "8 ppm" }`.
    with section.table("span_gas") as table:
        span_gas = {
            name: _read_concentration(table, name, pollutant, "")
            for name, pollutant in pollutants.items()
            if table.has(name)
        }
    if not span_gas:
        example = f'{{ {next(iter(pollutants))} = "400 ppb" }}'
        section.fail("span", f"say what the span gas holds, like span_gas = {example}")
    return span_gas, "", 1.0


def _read_concentration(section: Section, key: str, pollutant: Quantity, default: str) -> float:
    """Read a positive concentration, and return it in the pollutant's standard unit."""
    value = section.parsed(key, partial(parse_difference, quantity=pollutant), default)
    if value <= 0:
        section.fail(key, f"{key} must be above zero")
    return value
