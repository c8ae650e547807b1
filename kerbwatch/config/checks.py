"""An instrument's schedule of zero and span checks in the station file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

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


def read_schedule(
    section: Section,
    quantities: Sequence[str],
    declared: Declared,
    has_valves: bool,
    interval_ms: int,
    zone: str,
) -> Schedule:
    """Read the table [instruments.NAME.check]."""
    names = [name for name in quantities if not is_from_sizer(name)]
    pollutants = pollutants_among(names, declared)
    if not pollutants or "pn_sizer" in quantities:
        section.fail(None, "this instrument takes no zero or span gas; remove its check")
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
    for gas in (flags.ZERO, flags.SPAN):
        if section.has(gas):
            length_ms = section.duration_ms(gas, "10 min", least_ms=shortest_ms)
            read_targets = _read_zero_targets if gas == flags.ZERO else _read_span_targets
            phases.append(Phase(gas, total_ms, length_ms, read_targets(section, pollutants)))
            total_ms += length_ms
    if not phases:
        section.need(flags.ZERO, '"10 min"')
    every_ms = section.duration_ms("every", "24 h")
    if every_ms < 2 * total_ms:
        section.fail(
            "every", f"every must be at least twice the check's {format_duration(total_ms)}"
        )
    return Schedule(_read_first_ms(section, zone), every_ms, tuple(phases), valves == "remote")


def _read_first_ms(section: Section, zone: str) -> int:
    """Read the time of the first check. A time of day stands for that time on 1 January 1970."""
    section.need("at", '"02:00"')
    time_of_day = _TIME_OF_DAY.fullmatch(str(section.peek("at")))
    if time_of_day:
        return int(time_of_day[1]) * HOUR_MS + int(time_of_day[2]) * MINUTE_MS
    return section.time_ms("at", zone, 0)


def _read_zero_targets(section: Section, pollutants: Mapping[str, Quantity]) -> Targets:
    targets = {}
    for name, pollutant in pollutants.items():
        if name not in _DEFAULT_ZERO_LIMITS:
            section.need("zero_limit", f'"1 {pollutant.unit}"')
        default = _DEFAULT_ZERO_LIMITS.get(name, "")
        targets[name] = (0.0, _read_concentration(section, "zero_limit", pollutant, default))
    return targets


def _read_span_targets(section: Section, pollutants: Mapping[str, Quantity]) -> Targets:
    relative_limit = section.amount("span_limit", "%", "5 %", 0.01, 100) / 100
    targets = {}
    with section.table("span_gas") as span_gas:
        for name, pollutant in pollutants.items():
            if span_gas.has(name):
                concentration = _read_concentration(span_gas, name, pollutant, "")
                targets[name] = (concentration, concentration * relative_limit)
    if not targets:
        example = f'{{ {next(iter(pollutants))} = "400 ppb" }}'
        section.fail("span", f"say what the span gas holds, like span_gas = {example}")
    return targets


def _read_concentration(section: Section, key: str, pollutant: Quantity, default: str) -> float:
    """Read a positive concentration, and return it in the pollutant's standard unit."""
    value = section.parsed(key, partial(parse_difference, quantity=pollutant), default)
    if value <= 0:
        section.fail(key, f"{key} must be above zero")
    return value
