"""One instrument's table in the station file, and its conflicts with other instruments."""

import math
from collections.abc import Mapping
from functools import partial
from types import MappingProxyType

from kerbwatch.config.checks import read_checks
from kerbwatch.config.corrections import read_corrections
from kerbwatch.config.cylinders import Cylinder
from kerbwatch.config.followed import FollowedFiles
from kerbwatch.config.hardware import COUNTERS
from kerbwatch.config.pollutants import read_quantities
from kerbwatch.config.ports import (
    MAIN,
    SUPPLY,
    FilePort,
    Line,
    PortSettings,
    endpoint_key,
    read_port_settings,
    read_subscription,
)
from kerbwatch.config.section import Section
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument, Model
from kerbwatch.model.amendments import CORRECTION_KINDS
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import BC_WAVELENGTHS, WIND, Declared, pollutants_among
from kerbwatch.model.time import MINUTE_MS, format_duration, parse_duration
from kerbwatch.model.units import parse_difference

NO_CYLINDERS: Mapping[str, Cylinder] = MappingProxyType({})
_MIN_INTERVAL_MS = 50
_TRAFFIC_COUNTS = {"ldv", "hdv", "traffic"}


def read_instrument(
    section: Section,
    model: Model,
    site: str,
    analysis_interval_ms: int,
    zone: str,
    cylinders: Mapping[str, Cylinder] = NO_CYLINDERS,
) -> Instrument:
    """Read the table [instruments.NAME]: first the model's own keys, then the common ones."""
    settings = model.read_settings(section)
    measured = read_quantities(section, getattr(settings, "quantities", model.quantities))
    quantities, declared = measured.names, measured.declared
    sizer = settings if isinstance(settings, SizerSettings) else None

    is_followed = isinstance(settings, FollowedFiles)
    # These judge single readings as they come from a driver.
    judges_readings = not (sizer or is_followed)

    if is_followed:
        connections = {MAIN: PortSettings(FilePort(settings.path), Line(9600))}
    elif model.line is None:
        connections = {MAIN: read_subscription(section, settings.has_times)}
    else:
        default_line = COUNTERS[sizer.counter].line if sizer else model.line
        connections = {MAIN: read_port_settings(section, default_line)}
    if sizer and sizer.supply.port_settings:
        connections[SUPPLY] = sizer.supply.port_settings

    interval_ms = _read_interval_ms(section, model, sizer)
    # Traffic counts may be coarser than the analysis; concentrations and weather may not.
    if interval_ms > analysis_interval_ms and not _TRAFFIC_COUNTS.issuperset(quantities):
        longest = format_duration(analysis_interval_ms)
        section.fail("interval", f"interval must not exceed the analysis interval, {longest}")

    has_valves = None if is_followed else getattr(settings, "has_valves", model.has_valves)
    check, control = read_checks(
        section, quantities, declared, has_valves, interval_ms, zone, cylinders
    )

    instrument = Instrument(
        name=section.name,
        site=site,
        model=model,
        settings=settings,
        quantities=quantities,
        ports=connections,
        interval_ms=interval_ms,
        #: timeout, command_gap: The wait for a reply, and the pause before a command.
        timeout_ms=section.duration_ms("timeout", "2 s", least_ms=10),
        command_gap_ms=section.duration_ms("command_gap", "0 s", least_ms=0),
        #: settling: How long readings stay flagged after a zero, span or service.
        settling_ms=section.duration_ms("settling", "5 min", least_ms=0),
        #: analyse: With `false`, readings are only recorded.
        analyse=section.switch("analyse", True),
        ignore=_read_ignored(section, quantities),
        #: warm_up: How long readings stay flagged after it was off.
        warm_up_ms=section.duration_ms("warm_up", "0 s", least_ms=0) if judges_readings else 0,
        #: stuck_after: A value unchanged this long is flagged; `"0 s"` for never.
        stuck_after_ms=section.duration_ms("stuck_after", "1 h", least_ms=0)
        if judges_readings
        else 0,
        range_limits=_read_range(section, quantities, declared) if judges_readings else {},
        check=check,
        control=control,
        as_written=section.as_written(skipped=(*CORRECTION_KINDS, "lag")),
        corrections=read_corrections(section, quantities, declared, zone),
        declared=declared,
        conversions=measured.conversions,
        span_error=_read_span_error(section, quantities, declared),
        zero_errors={} if sizer else _read_zero_errors(section, quantities, declared),
    )
    section.finish()
    return instrument


def _read_interval_ms(section: Section, model: Model, sizer: SizerSettings | None) -> int:
    """Read the time between readings. A sizer's default is raised to fit a whole scan."""
    #: interval [the model's]: The time between readings.
    if not model.interval:
        section.need("interval", '"1 min"')
        return section.duration_ms("interval", "1 min", least_ms=_MIN_INTERVAL_MS)
    default_ms = parse_duration(model.interval)
    if sizer and sizer.duration_ms > default_ms:
        default_ms = math.ceil(sizer.duration_ms / MINUTE_MS) * MINUTE_MS
    interval_ms = section.duration_ms(
        "interval", format_duration(default_ms), least_ms=_MIN_INTERVAL_MS
    )
    if sizer and interval_ms < sizer.duration_ms:
        scan_s = math.ceil(sizer.duration_ms / 1000)
        section.fail(
            "interval",
            f"a scan of {sizer.sizer.channels} channels takes {scan_s} s; make interval at least"
            " that, or the scan shorter",
        )
    return interval_ms


def _read_ignored(section: Section, quantities: tuple[str, ...]) -> frozenset[str]:
    """Read which quantities are recorded but not analysed."""
    #: ignore: Quantities that are recorded but not analysed.
    names = set(section.texts("ignore", []))
    for name in sorted(names):
        if name not in quantities:
            section.fail("ignore", f'it does not measure "{name}"; {suggest(name, quantities)}')
    if names and "pn_sizer" in quantities:
        section.fail("ignore", "a sizer's values go together; set analyse = false instead")
    if names.intersection(WIND):
        names.update(WIND)  # speed, direction and turbulence must come from one instrument
    if "bc" in names:
        names.update(set(BC_WAVELENGTHS) & set(quantities))  # they split only their own bc
    return frozenset(names)


def _read_range(
    section: Section, quantities: tuple[str, ...], declared: Declared
) -> dict[str, float]:
    """Read the top of the measuring range, converted to each pollutant's standard unit."""
    #: range: The top of its measuring range, like `"1000 ppb"`.
    if not section.has("range"):
        return {}
    limits = {
        name: section.parsed("range", partial(parse_difference, quantity=pollutant), "")
        for name, pollutant in pollutants_among(quantities, declared).items()
    }
    if not limits or min(limits.values()) <= 0:
        section.fail("range", "range is the highest concentration that the instrument can show")
    return limits


def _read_span_error(
    section: Section, quantities: tuple[str, ...], declared: Declared
) -> float | None:
    #: span_error: The error of its span.
    if not section.has("span_error"):
        return None
    if not pollutants_among(quantities, declared):
        section.fail("span_error", "span_error is for an instrument that measures a pollutant")
    return section.amount("span_error", "%", "", 0, 100) / 100


def _read_zero_errors(
    section: Section, quantities: tuple[str, ...], declared: Declared
) -> dict[str, float]:
    """Read the uncertainty of the zero, converted to each pollutant's standard unit."""
    #: zero_error: The error of its zero, like `"0.5 ppb"`.
    if not section.has("zero_error"):
        return {}
    errors = {
        name: section.parsed("zero_error", partial(parse_difference, quantity=pollutant), "")
        for name, pollutant in pollutants_among(quantities, declared).items()
    }
    if not errors or min(errors.values()) < 0:
        section.fail("zero_error", 'zero_error is a half-width of concentration, like "0.5 ppb"')
    return errors


def refuse_conflicts(section: Section, new: Instrument, others: Mapping[str, Instrument]) -> None:
    """Fail if the new instrument conflicts with an earlier one over a quantity."""
    for other in others.values():
        try:
            if new.declared:
                all_declared([other, new])
        except InputError as error:
            section.fail(None, f'it disagrees with "{other.name}": {error}')
        if other.site != new.site:
            continue
        shared = [name for name in new.analysed if name in other.analysed]
        if shared:
            section.fail(
                None,
                f'"{other.name}" also measures {shared[0]} at site "{new.site}"; on the one that'
                f' is only to be recorded, set analyse = false or ignore = ["{shared[0]}"]',
            )


def claim_ports(
    section: Section, new: Instrument, computer: str, users: dict[tuple[str, str], list[Instrument]]
) -> None:
    """Add the instrument to the users of its ports, or fail if it cannot share one with them."""
    for link, connection in new.ports.items():
        key = "port" if link == MAIN else f"{link}_port"
        endpoint = endpoint_key(connection.port, computer)
        if link != MAIN and endpoint == endpoint_key(new.port, computer):
            advice = "the counter and the supply need a port each"
            section.fail(key, f'port "{connection.port}" is also that of "{new.name}"; {advice}')
        for other in users.setdefault(endpoint, []):
            if advice := port_sharing_problem(new, other):
                section.fail(
                    key, f'port "{connection.port}" is also that of "{other.name}"; {advice}'
                )
        users[endpoint].append(new)


def port_sharing_problem(one: Instrument, other: Instrument) -> str:
    """Return what to change if two instruments cannot share a port, or "" if they can."""
    if one.model.line is None and other.model.line is None:
        return ""  # each has its own MQTT subscription, or only reads files
    if one.site != other.site:
        return (
            "give each instrument its own port, or, if the sites have separate computers, give"
            ' each site computer = "NAME"'
        )
    if one.model is not other.model or not one.addresses or not other.addresses:
        return "give each instrument its own port"
    shared = one.addresses & other.addresses
    if shared:
        return f"on one line each needs addresses of its own, and both have {min(shared)}"
    if one.ports[MAIN] != other.ports[MAIN]:
        return "on one line, write port, baud and framing the same for both"
    return ""
