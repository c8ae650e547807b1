"""One instrument's table in the station file, and what it may not share with the others."""

import math
from collections.abc import Mapping
from functools import partial

from kerbwatch.config.checks import read_schedule
from kerbwatch.config.corrections import read_corrections
from kerbwatch.config.hardware import COUNTERS
from kerbwatch.config.pollutants import read_quantities
from kerbwatch.config.ports import MAIN, SUPPLY, read_plug, read_subscription, socket_of
from kerbwatch.config.section import Section
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument, Model, Site
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import WIND, Declared, pollutants_among
from kerbwatch.model.time import MINUTE_MS, label, parse_duration
from kerbwatch.model.units import parse_difference


def read_instrument(
    section: Section, model: Model, site: str, longest_ms: int, zone: str
) -> Instrument:
    settings = model.read_settings(section)
    measured = read_quantities(section, getattr(settings, "quantities", model.quantities))
    quantities, declared = measured.names, measured.declared
    sizer = settings if isinstance(settings, SizerSettings) else None
    if model.line is None:
        plugs = {MAIN: read_subscription(section, settings.has_times)}
    else:
        plugs = {MAIN: read_plug(section, COUNTERS[sizer.counter].line if sizer else model.line)}
    if sizer and sizer.supply.plug:
        plugs[SUPPLY] = sizer.supply.plug
    interval_ms = _interval_ms(section, model, sizer)
    if interval_ms > longest_ms and not {"ldv", "hdv", "traffic"}.issuperset(quantities):
        longest = label(longest_ms)
        section.fail("interval", f"interval must not exceed the analysis interval, {longest}")
    check = None
    if section.has("check"):
        with section.table("check") as table:
            has_valves = getattr(settings, "has_valves", model.has_valves)
            check = read_schedule(table, quantities, declared, has_valves, interval_ms, zone)
    instrument = Instrument(
        section.name,
        site,
        model,
        settings,
        quantities,
        plugs,
        interval_ms,
        timeout_ms=section.duration_ms("timeout", "2 s", least_ms=10),
        command_gap_ms=section.duration_ms("command_gap", "0 s", least_ms=0),
        settling_ms=section.duration_ms("settling", "5 min", least_ms=0),
        analyse=section.switch("analyse", True),
        ignore=_ignored(section, quantities),
        warm_up_ms=0 if sizer else section.duration_ms("warm_up", "0 s", least_ms=0),
        stuck_after_ms=0 if sizer else section.duration_ms("stuck_after", "1 h", least_ms=0),
        tops={} if sizer else _tops(section, quantities, declared),
        check=check,
        corrections=read_corrections(section, quantities, declared, zone),
        declared=declared,
        conversions=measured.conversions,
    )
    section.finish()
    return instrument


def _interval_ms(section: Section, model: Model, sizer: SizerSettings | None) -> int:
    if not model.interval:
        section.need("interval", '"1 min"')
        return section.duration_ms("interval", "1 min", least_ms=50)
    usual_ms = parse_duration(model.interval)
    if sizer and sizer.duration_ms > usual_ms:
        usual_ms = math.ceil(sizer.duration_ms / MINUTE_MS) * MINUTE_MS
    interval_ms = section.duration_ms("interval", label(usual_ms), least_ms=50)
    if sizer and interval_ms < sizer.duration_ms:
        seconds = math.ceil(sizer.duration_ms / 1000)
        takes = f"a scan of {sizer.sizer.channels} channels takes {seconds} s"
        section.fail("interval", f"{takes}; make interval at least that, or the scan shorter")
    return interval_ms


def _ignored(section: Section, quantities: tuple[str, ...]) -> frozenset[str]:
    names = set(section.texts("ignore", []))
    for name in sorted(names - set(quantities)):
        section.fail("ignore", f'it does not measure "{name}"; {suggest(name, quantities)}')
    if names and "pn_sizer" in quantities:
        section.fail("ignore", "a sizer's values go together; set analyse = false instead")
    return frozenset(names.union(WIND) if names.intersection(WIND) else names)


def _tops(section: Section, quantities: tuple[str, ...], declared: Declared) -> dict[str, float]:
    if not section.has("range"):
        return {}
    tops = {
        name: section.parsed("range", partial(parse_difference, quantity=pollutant), "")
        for name, pollutant in pollutants_among(quantities, declared).items()
    }
    if not tops or min(tops.values()) <= 0:
        section.fail("range", "range is the highest concentration that the instrument can show")
    return tops


def refuse_clashes(
    section: Section, new: Instrument, others: Mapping[str, Instrument], sites: Mapping[str, Site]
) -> None:
    for link, plug in new.plugs.items():
        key = "port" if link == MAIN else f"{link}_port"
        socket = socket_of(plug.port, sites[new.site].computer)
        if link != MAIN and socket == socket_of(new.port, sites[new.site].computer):
            cure = "the counter and the supply need a port each"
            section.fail(key, f'port "{plug.port}" is also that of "{new.name}"; {cure}')
        for other in others.values():
            computer = sites[other.site].computer
            is_taken = socket in (socket_of(one.port, computer) for one in other.plugs.values())
            if is_taken and (cure := cannot_share(new, other)):
                section.fail(key, f'port "{plug.port}" is also that of "{other.name}"; {cure}')
    for other in others.values():
        try:
            all_declared([other, new])
        except InputError as error:
            section.fail(None, f'it disagrees with "{other.name}": {error}')
        shared = [name for name in new.analysed if name in other.analysed]
        if shared and other.site == new.site:
            section.fail(
                None,
                f'"{other.name}" also measures {shared[0]} at site "{new.site}"; on the one that'
                f' is only to be recorded, set analyse = false or ignore = ["{shared[0]}"]',
            )


def cannot_share(one: Instrument, other: Instrument) -> str:
    """The cure if the two cannot be on one port; empty if they can."""
    if one.model.line is None and other.model.line is None:
        return ""  # each has a subscription of its own
    if one.site != other.site:
        return (
            "give each instrument its own port, or, if the sites have separate computers, give"
            ' each site computer = "NAME"'
        )
    if one.model is not other.model or not one.addresses or not other.addresses:
        return "give each instrument its own port"
    if both := one.addresses & other.addresses:
        return f"on one line each needs addresses of its own, and both have {min(both)}"
    if one.plugs[MAIN] != other.plugs[MAIN]:
        return "on one line, write port, baud and framing the same for both"
    return ""
