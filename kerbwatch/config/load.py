"""Reading and validating a whole station file.

Names hold up to 64 letters, digits, - and _, since they appear in topics and tags. Intervals and
refits are counted from midnight UTC.

When the processor starts and a street or analysis setting has changed, it recalculates all past
results. If an interval, window, method or street is removed from the file, its results stay in
InfluxDB as they were. A new size class is added to past increments and factors, but not to past
scans and their means. The store remembers `analyse` and `ignore` for an instrument that is renamed
or removed.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

from kerbwatch.config.alarms import read_alarms
from kerbwatch.config.cylinders import Cylinder, read_cylinder
from kerbwatch.config.instrument import claim_ports, read_instrument, refuse_conflicts
from kerbwatch.config.page import read_page
from kerbwatch.config.pollutants import read_molar_masses
from kerbwatch.config.section import Section
from kerbwatch.config.servers import read_broker, read_influx
from kerbwatch.config.shipped import DESIGNS
from kerbwatch.config.simulation import read_simulation
from kerbwatch.config.sites import read_site, require_site
from kerbwatch.config.station import Analysis, Instrument, Model, Site, Station
from kerbwatch.config.streets import read_streets
from kerbwatch.config.value_names import refuse_reserved_names
from kerbwatch.model.calendar import parse_region
from kerbwatch.model.errors import suggest
from kerbwatch.model.readings import IMPORTED, is_name
from kerbwatch.model.sizes import SizeClass
from kerbwatch.model.time import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    SECOND_MS,
    format_duration,
    parse_duration,
)

_TABLES = (
    "station",
    "sites",
    "streets",
    "instruments",
    "cylinders",
    "molar_masses",
    "analysis",
    "broker",
    "influxdb",
    "page",
    "alarms",
    "simulation",
)


def load_station(file: Path, models: Mapping[str, Model]) -> Station:
    """Read a station file, whose instruments may be of the given `models`.

    Raises `InputError` at the first mistake, with its line and how to fix it.
    """
    root = Section.load(file)
    # A misspelt table is reported first, since it would otherwise show up as a missing one.
    present = {key for key in _TABLES if root.has(key)}
    root.finish()
    if "station" not in present:
        root.fail(
            None, "there is no [station]; `kerbwatch init street` prints a file to start from"
        )

    with root.table("station") as section:
        #: name: Unique among stations that share a broker or database.
        section.need("name", '"my-street"')
        name = section.text("name")
        if not is_name(name):
            section.fail("name", f'the name "{name}" may hold only letters, digits, - and _')
        #: timezone: The traffic's local time. Data is always in UTC.
        timezone = section.parsed("timezone", _parse_timezone, "UTC")
        #: state_dir: Where the journals and the store are kept.
        state_dir = section.path("state_dir", "kerbwatch-state")
        #: keep_journal: How long a cabin keeps raw bytes and delivered readings.
        keep_journal_ms = section.duration_ms("keep_journal", "30 d", least_ms=HOUR_MS)
        #: commit_interval: How often a cabin saves, and so what a power cut loses.
        commit_interval_ms = section.duration_ms("commit_interval", "800 ms", least_ms=800)
        if commit_interval_ms > 30 * SECOND_MS:
            section.fail("commit_interval", 'commit_interval may be at most "30 s"')
        #: keep_store, archive_after: The age at which readings are deleted, or else archived. By
        #:   default, never.
        keep_store_ms, archive_after_ms = (
            section.duration_ms(key, "730 d", least_ms=7 * DAY_MS) if section.has(key) else None
            for key in ("keep_store", "archive_after")
        )
        if keep_store_ms and archive_after_ms:
            section.fail(
                "keep_store", "keep_store deletes what archive_after would keep; remove one of them"
            )
        #: clock_tolerance: A larger clock error flags the readings.
        tolerance_ms = section.duration_ms("clock_tolerance", "1 min", least_ms=2 * SECOND_MS)
        #: holidays: Public holidays of this region, like `"DE-BY"`, count as Sundays.
        holidays = section.parsed("holidays", parse_region, "") if section.has("holidays") else ""
        #: simulate: The design that `--simulate` uses.
        design = section.choice("simulate", DESIGNS, "design", DESIGNS[0])
    with root.table("analysis") as section:
        analysis = _read_analysis(section)
    with root.table("molar_masses") as section:
        # The instruments' tables, which are read below, share this dictionary.
        root.molar_masses_g.update(read_molar_masses(section))
    with root.table("page") as section:
        page = read_page(section)
    broker = influx = alarms = None
    if "broker" in present:
        with root.table("broker") as section:
            broker = read_broker(section)
    if "influxdb" in present:
        with root.table("influxdb") as section:
            influx = read_influx(section)
    if "alarms" in present:
        with root.table("alarms") as section:
            alarms = read_alarms(section)

    sites = {section.name: read_site(section) for section in root.tables("sites")}
    if not sites:
        root.fail(None, 'there is no site; add [sites.NAME] with a line like role = "kerbside"')
    cylinders = {one.name: read_cylinder(one, timezone) for one in root.tables("cylinders")}
    instruments = _read_instruments(root, sites, models, analysis, timezone, cylinders)
    streets = read_streets(root, sites, instruments, timezone)
    with root.table("simulation") as section:
        measured = {instrument.name: instrument.quantities for instrument in instruments.values()}
        simulation = read_simulation(section, measured, timezone)
    return Station(
        name=name,
        timezone=timezone,
        state_dir=state_dir,
        keep_journal_ms=keep_journal_ms,
        sites=sites,
        instruments=instruments,
        streets=streets,
        analysis=analysis,
        broker=broker,
        influx=influx,
        holidays=holidays,
        design=design,
        keep_store_ms=keep_store_ms,
        commit_interval_ms=commit_interval_ms,
        archive_after_ms=archive_after_ms,
        clock_tolerance_ms=tolerance_ms,
        page=page,
        molar_masses_g=root.molar_masses_g,
        cylinders=cylinders,
        unread_secrets=root.unread_secrets,
        simulation=simulation,
        alarms=alarms,
    )


def _parse_timezone(text: str) -> str:
    try:
        ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        advice = suggest(text, sorted(available_timezones()))
        if not advice.endswith("?"):  # no name is close, and there are too many to list
            advice = 'write it like "Europe/Copenhagen"'
        raise ValueError(f'unknown time zone "{text}"; {advice}') from None
    return text


def _read_analysis(section: Section) -> Analysis:
    default = Analysis()
    #: interval: The averaging interval, in whole minutes that divide a day.
    interval_ms = section.duration_ms(
        "interval", format_duration(default.interval_ms), least_ms=MINUTE_MS
    )
    if interval_ms % MINUTE_MS or DAY_MS % interval_ms:
        section.fail("interval", 'interval must be whole minutes that divide a day, like "30 min"')
    default_coverage = f"{default.min_coverage * 100:g} %"
    #: min_coverage: How much of an interval valid readings must cover.
    min_coverage = section.amount("min_coverage", "%", default_coverage, 1, 100) / 100
    #: min_intervals: How many valid intervals a factor needs.
    min_intervals = section.whole("min_intervals", default.min_intervals, 5, 100_000)

    #: windows: The rolling windows over which factors are calculated.
    windows = section.texts(
        "windows", [format_duration(window_ms) for window_ms in default.windows_ms]
    )
    windows_ms = sorted({section.parse("windows", parse_duration, text) for text in windows})
    if not windows_ms:
        section.fail("windows", 'windows is empty; write it like ["24 h", "7 d"]')
    for window_ms in windows_ms:
        if window_ms % interval_ms or window_ms < min_intervals * interval_ms:
            section.fail(
                "windows",
                f"the window {format_duration(window_ms)} must be a whole number of"
                f" {format_duration(interval_ms)}"
                f" intervals, and at least {min_intervals} of them; change windows or interval",
            )

    #: size_classes: Number (`pn`), surface (`pa`) or volume (`pv`) between two diameters in nm.
    names = section.texts("size_classes", [size_class.name for size_class in default.size_classes])
    classes = tuple(section.parse("size_classes", SizeClass.parse, name) for name in names)

    default_refit_ms = math.lcm(default.refit_ms, interval_ms)
    #: refit: How often the slow methods run.
    refit_ms = section.duration_ms("refit", format_duration(default_refit_ms))
    if refit_ms % interval_ms:
        section.fail(
            "refit", f"refit must be a whole number of {format_duration(interval_ms)} intervals"
        )
    return Analysis(interval_ms, tuple(windows_ms), min_coverage, min_intervals, classes, refit_ms)


def _read_instruments(
    root: Section,
    sites: Mapping[str, Site],
    models: Mapping[str, Model],
    analysis: Analysis,
    zone: str,
    cylinders: Mapping[str, Cylinder],
) -> dict[str, Instrument]:
    instruments: dict[str, Instrument] = {}
    port_users: dict[tuple[str, str], list[Instrument]] = {}
    for section in root.tables("instruments"):
        if section.name == IMPORTED:
            section.fail(None, "that name is reserved for readings from files; choose another")
        #: model (text): One of the [models](instruments.md).
        model = models[section.choice("model", models, "model")]
        #: site: The site where it stands.
        section.need("site", f'"{next(iter(sites))}"')
        site = require_site(section, "site", section.text("site"), sites)
        instrument = read_instrument(section, model, site, analysis.interval_ms, zone, cylinders)
        claim_ports(section, instrument, sites[instrument.site].computer, port_users)
        refuse_conflicts(section, instrument, instruments)
        refuse_reserved_names(section, instrument, has_influx=root.has("influxdb"))
        instruments[section.name] = instrument
    return instruments
