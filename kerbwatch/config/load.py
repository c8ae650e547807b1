"""Reads a station file and refuses what cannot be right."""

import math
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

from kerbwatch.config.instrument import read_instrument, refuse_clashes
from kerbwatch.config.methods import read_settings
from kerbwatch.config.pollutants import read_molar_masses
from kerbwatch.config.reading import OPTIONS, ReadOptions
from kerbwatch.config.section import Section
from kerbwatch.config.servers import read_broker, read_influx, read_login, read_page
from kerbwatch.config.shipped import DESIGNS
from kerbwatch.config.station import (
    Analysis,
    CountsFolder,
    Instrument,
    Model,
    Role,
    Site,
    Station,
    Street,
)
from kerbwatch.model.calendar import parse_region
from kerbwatch.model.errors import suggest
from kerbwatch.model.methods import methods_named
from kerbwatch.model.readings import IMPORTED, is_name
from kerbwatch.model.sizes import SizeClass
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, label, parse_duration

_TABLES = (
    "station",
    "sites",
    "streets",
    "instruments",
    "molar_masses",
    "analysis",
    "broker",
    "influxdb",
    "page",
)


def load_station(file: Path, models: Mapping[str, Model]) -> Station:
    root = Section.load(file)
    present = {key for key in _TABLES if root.has(key)}
    root.finish()
    if "station" not in present:
        root.fail(
            None, "there is no [station]; `kerbwatch init street` prints a file to start from"
        )

    with root.table("station") as section:
        section.need("name", '"my-street"')
        name = section.text("name")
        if not is_name(name):
            section.fail("name", f'the name "{name}" may hold only letters, digits, - and _')
        timezone = section.parsed("timezone", _timezone, "UTC")
        state_dir = section.path("state_dir", "kerbwatch-state")
        keep_journal_ms = section.duration_ms("keep_journal", "30 d", least_ms=HOUR_MS)
        keep_store_ms = section.duration_ms("keep_store", "730 d", least_ms=7 * DAY_MS)
        tolerance_ms = section.duration_ms("clock_tolerance", "1 min", least_ms=2 * SECOND_MS)
        holidays = section.parsed("holidays", parse_region, "") if section.has("holidays") else ""
        design = section.choice("simulate", DESIGNS, "design", DESIGNS[0])
    with root.table("analysis") as section:
        analysis = _analysis(section)
    with root.table("molar_masses") as section:
        root.molar_masses_g.update(read_molar_masses(section))
    with root.table("page") as section:
        page = read_page(section)
    broker = influx = None
    if "broker" in present:
        with root.table("broker") as section:
            broker = read_broker(section)
    if "influxdb" in present:
        with root.table("influxdb") as section:
            influx = read_influx(section)

    sites = {section.name: _site(section) for section in root.tables("sites")}
    if not sites:
        root.fail(None, 'there is no site; add [sites.NAME] with a line like role = "kerbside"')
    instruments: dict[str, Instrument] = {}
    for section in root.tables("instruments"):
        instrument = _instrument(section, sites, models, analysis, timezone)
        refuse_clashes(section, instrument, instruments, sites)
        instruments[section.name] = instrument
    sections = root.tables("streets")
    streets = {s.name: _street(s, sites, instruments, timezone) for s in sections}
    for section in sections:
        others = [s.name for s in streets.values() if s.background and not s.light_bore]
        if (bore := streets[section.name].light_bore) and bore not in others:
            cure = "name the street, with a background site, that has only light vehicles"
            section.fail("light_bore", f'"{bore}" cannot be the light bore; {cure}')
    if not streets:
        root.fail(None, 'there is no street; add [streets.NAME] with a line like ef_nox = "1 g/km"')
    return Station(
        name,
        timezone,
        state_dir,
        keep_journal_ms,
        sites,
        instruments,
        streets,
        analysis,
        broker,
        influx,
        holidays=holidays,
        design=design,
        keep_store_ms=keep_store_ms,
        clock_tolerance_ms=tolerance_ms,
        page=page,
        molar_masses_g=root.molar_masses_g,
        unread_secrets=root.unread_secrets,
    )


def _timezone(text: str) -> str:
    try:
        ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
        near = suggest(text, known)
        cure = near if near.endswith("?") else 'write it like "Europe/Copenhagen"'
        raise ValueError(f'unknown time zone "{text}"; {cure}') from None
    return text


def _analysis(section: Section) -> Analysis:
    default = Analysis()
    interval_ms = section.duration_ms("interval", label(default.interval_ms), least_ms=MINUTE_MS)
    if interval_ms % MINUTE_MS or DAY_MS % interval_ms:
        section.fail("interval", 'interval must be whole minutes that divide a day, like "30 min"')
    min_coverage = (
        section.amount("min_coverage", "%", f"{default.min_coverage * 100:g} %", 1, 100) / 100
    )
    min_intervals = section.whole("min_intervals", default.min_intervals, 5, 100_000)
    windows = section.texts("windows", [label(window_ms) for window_ms in default.windows_ms])
    windows_ms = sorted({section.parse("windows", parse_duration, text) for text in windows})
    if not windows_ms:
        section.fail("windows", 'windows is empty; write it like ["24 h", "7 d"]')
    for window_ms in windows_ms:
        if window_ms % interval_ms or window_ms < min_intervals * interval_ms:
            section.fail(
                "windows",
                f"the window {label(window_ms)} must be a whole number of {label(interval_ms)}"
                f" intervals, and at least {min_intervals} of them; change windows or interval",
            )
    names = section.texts("size_classes", [one.name for one in default.size_classes])
    classes = tuple(section.parse("size_classes", SizeClass.parse, name) for name in names)
    usual_ms = math.lcm(default.refit_ms, interval_ms)
    refit_ms = section.duration_ms("refit", label(usual_ms))
    if refit_ms % interval_ms:
        section.fail("refit", f"refit must be a whole number of {label(interval_ms)} intervals")
    return Analysis(interval_ms, tuple(windows_ms), min_coverage, min_intervals, classes, refit_ms)


def _site(section: Section) -> Site:
    role = Role(section.choice("role", [role.value for role in Role], "role"))
    counts = None
    if section.has("counts"):
        with section.table("counts") as table:
            counts = _counts(table)
    with section.table("broker") as table:
        login = read_login(table)
    name = section.name
    site = Site(name, role, section.text("label", name), section.text("computer"), counts, login)
    if any(unicodedata.category(character) == "Cc" for character in site.label):
        section.fail("label", "label holds a line break or control character; remove it")
    section.finish()
    return site


def _counts(section: Section) -> CountsFolder:
    section.need("folder", '"counts"')
    options = ReadOptions()
    for name, option in OPTIONS.items():
        if section.has(key := name.replace("-", "_")):
            is_list = option.repeats and isinstance(section.peek(key), list)
            texts = section.texts(key, []) if is_list else [str(section.peek(key))]
            try:
                options = options.given((name, text) for text in texts)
            except ValueError as error:
                section.fail(key, f"{key}: {error}")
    return CountsFolder(section.path("folder"), options)


def _site_name(section: Section, key: str, name: str, sites: Mapping[str, Site]) -> str:
    if name not in sites:
        section.fail(
            key, f'there is no site "{name}"; add [sites.{name}], or {suggest(name, sites)}'
        )
    return name


def _instrument(
    section: Section,
    sites: Mapping[str, Site],
    models: Mapping[str, Model],
    analysis: Analysis,
    zone: str,
) -> Instrument:
    if section.name == IMPORTED:
        section.fail(None, "that name is kept for readings from files; choose another")
    model = models[section.choice("model", models, "model")]
    section.need("site", f'"{next(iter(sites))}"')
    site = _site_name(section, "site", section.text("site"), sites)
    return read_instrument(section, model, site, analysis.interval_ms, zone)


def _street(
    section: Section, sites: Mapping[str, Site], instruments: Mapping[str, Instrument], zone: str
) -> Street:
    settings = read_settings(section, zone)
    needs_both = any(method.subtracts_background for method in methods_named(settings["methods"]))
    names = dict.fromkeys(section.texts("sites", list(sites)))
    own = [sites[_site_name(section, "sites", name, sites)] for name in names]
    by_role = {role: [site.name for site in own if site.role is role] for role in Role}
    for role in (Role.KERBSIDE, Role.BACKGROUND):
        if not by_role[role] and (role is Role.KERBSIDE or needs_both):
            other = ', or choose methods = ["single-site"]' * (role is Role.BACKGROUND)
            section.fail("sites", f'it has no {role} site; add a site with role = "{role}"{other}')
        if len(by_role[role]) > 1:
            section.fail(
                "sites",
                f"it has several {role} sites ({', '.join(by_role[role])}); name one kerbside and"
                ' one background site in sites = ["…", "…"]',
            )
    light_bore = section.text("light_bore")

    # The wind in a street is not the wind above it, so the kerbside is the last choice.
    ranked = [*by_role[Role.WEATHER], *by_role[Role.BACKGROUND], *by_role[Role.KERBSIDE]]
    vanes = {i.site for i in instruments.values() if "wind_direction" in i.analysed}
    candidates = [name for name in ranked if name in vanes] or by_role[Role.WEATHER]
    if section.has("wind_site"):
        candidates = [_site_name(section, "wind_site", section.text("wind_site"), sites)]
    section.finish()
    if "sector" in settings and not candidates:
        section.fail(
            "wind_sector",
            "wind_sector needs wind data; add an anemometer, or name the site to which wind is"
            ' imported in wind_site = "…"',
        )
    street = Street(
        name=section.name,
        kerbside=by_role[Role.KERBSIDE][0],
        background="".join(by_role[Role.BACKGROUND]),
        wind_site=(candidates or ranked)[0],
        weather_sites=tuple(by_role[Role.WEATHER]),
        light_bore=light_bore,
        **settings,
    )
    if objection := street.objection():
        section.fail(None, objection)
    return street
