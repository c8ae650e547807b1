"""The streets in the station file: which sites each one compares, and where its wind comes from."""

from collections.abc import Iterator, Mapping

from kerbwatch.config.methods import read_method_settings
from kerbwatch.config.section import Section
from kerbwatch.config.sites import require_site
from kerbwatch.config.station import Instrument, Role, Site, Street
from kerbwatch.config.uncertainty import CalibrationError
from kerbwatch.model.methods import methods_named
from kerbwatch.model.quantities import is_size_resolved, pollutants_among


def read_streets(
    root: Section, sites: Mapping[str, Site], instruments: Mapping[str, Instrument], zone: str
) -> dict[str, Street]:
    """Read all the tables [streets.NAME]."""
    sections = root.tables("streets")
    if not sections:
        root.fail(None, 'there is no street; add [streets.NAME] with a line like ef_nox = "1 g/km"')
    streets = {
        section.name: _read_street(section, sites, instruments, zone) for section in sections
    }
    possible_bores = [
        street.name for street in streets.values() if street.background and not street.light_bore
    ]
    for section in sections:
        bore = streets[section.name].light_bore
        if bore and bore not in possible_bores:
            advice = "name the street, with a background site, that has only light vehicles"
            section.fail("light_bore", f'"{bore}" cannot be the light bore; {advice}')
    return streets


def _read_street(
    section: Section, sites: Mapping[str, Site], instruments: Mapping[str, Instrument], zone: str
) -> Street:
    settings = read_method_settings(section, zone)
    methods = methods_named(settings["methods"])
    needs_background = any(method.subtracts_background for method in methods)
    by_role = _read_sites_by_role(section, sites, needs_background)
    #: light_bore: The street that is a tunnel's bore without heavy vehicles.
    light_bore = section.text("light_bore")
    # The street's own entries come last, and so replace those of an instrument.
    settings["calibration_errors"] = (
        *_errors_of_instruments(instruments, by_role),
        *settings["calibration_errors"],
    )

    # The wind in a street is not the wind above it, so the kerbside is the last choice.
    preferred = [*by_role[Role.WEATHER], *by_role[Role.BACKGROUND], *by_role[Role.KERBSIDE]]
    #: wind_site: Whose wind is used. By default the weather, background or kerbside site's, in that
    #:   order.
    if section.has("wind_site"):
        wind_sites = [require_site(section, "wind_site", section.text("wind_site"), sites)]
    else:
        with_anemometer = {
            instrument.site
            for instrument in instruments.values()
            if "wind_direction" in instrument.analysed
        }
        # A weather site without an anemometer is there to receive imported wind data.
        wind_sites = [name for name in preferred if name in with_anemometer]
        wind_sites = wind_sites or by_role[Role.WEATHER]
    section.finish()
    if "sector" in settings and not wind_sites:
        section.fail(
            "wind_sector",
            "wind_sector needs wind data; add an anemometer, or name the site to which wind is"
            ' imported in wind_site = "…"',
        )

    street = Street(
        name=section.name,
        kerbside=by_role[Role.KERBSIDE][0],
        background=by_role[Role.BACKGROUND][0] if by_role[Role.BACKGROUND] else "",
        wind_site=(wind_sites or preferred)[0],
        weather_sites=tuple(by_role[Role.WEATHER]),
        light_bore=light_bore,
        **settings,
    )
    conflict = street.find_conflict()
    if conflict:
        section.fail(None, conflict)
    return street


def _errors_of_instruments(
    instruments: Mapping[str, Instrument], by_role: Mapping[Role, list[str]]
) -> Iterator[CalibrationError]:
    """Yield the errors of span and zero that the street's instruments state in their tables."""
    for role in (Role.KERBSIDE, Role.BACKGROUND):
        for instrument in instruments.values():
            if instrument.site not in by_role[role]:
                continue
            for name in pollutants_among(instrument.analysed, instrument.declared):
                if instrument.span_error is not None and not is_size_resolved(name):
                    yield CalibrationError("span", name, role.value, instrument.span_error)
                if name in instrument.zero_errors:
                    yield CalibrationError("zero", name, role.value, instrument.zero_errors[name])


def _read_sites_by_role(
    section: Section, sites: Mapping[str, Site], needs_background: bool
) -> dict[Role, list[str]]:
    """Read a street's sites: one kerbside, at most one background, and any weather sites."""
    by_role: dict[Role, list[str]] = {role: [] for role in Role}
    #: sites [all]: One kerbside site, at most one background site, and any weather sites.
    for name in dict.fromkeys(section.texts("sites", list(sites))):
        require_site(section, "sites", name, sites)
        by_role[sites[name].role].append(name)

    for role, is_required in ((Role.KERBSIDE, True), (Role.BACKGROUND, needs_background)):
        if is_required and not by_role[role]:
            advice = f'add a site with role = "{role}"'
            if role is Role.BACKGROUND:
                advice += ', or choose methods = ["slope"] or ["single-site"]'
            section.fail("sites", f"it has no {role} site; {advice}")
        if len(by_role[role]) > 1:
            section.fail(
                "sites",
                f"it has several {role} sites ({', '.join(by_role[role])}); name one kerbside and"
                ' one background site in sites = ["…", "…"]',
            )
    return by_role
