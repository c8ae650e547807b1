"""The data classes that a station file is read into."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from kerbwatch.config.alarms import AlarmSettings
from kerbwatch.config.checks import Control, Schedule
from kerbwatch.config.cylinders import Cylinder
from kerbwatch.config.methods import MethodSettings
from kerbwatch.config.page import PageSettings
from kerbwatch.config.ports import MAIN, FilePort, Line, Port, PortSettings
from kerbwatch.config.reading import ReadOptions
from kerbwatch.config.section import Section
from kerbwatch.config.simulation import Simulation
from kerbwatch.model.amendments import Corrections
from kerbwatch.model.calendar import Calendar
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import Declared
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.sizes import DEFAULT_CLASSES, SizeClass
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS

DEFAULT_PAGE_PORT = 8280
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Role(StrEnum):
    """What a site is for."""

    KERBSIDE = "kerbside"
    BACKGROUND = "background"
    WEATHER = "weather"


@dataclass(frozen=True, slots=True)
class Model:
    """One kind of instrument, as the key `model` names it. Drivers in other packages make these."""

    name: str
    # What it measures: built-in names, or a name with the unit in which the driver reports it, like
    # "nh3 [ppb]". If the settings have an attribute `quantities`, that is used instead.
    quantities: tuple[str, ...]
    line: Line | None  # the default serial settings; None if it publishes over MQTT or writes files
    interval: str  # the default, like "5 s"; empty if the station file must give it
    read_settings: Callable[[Section], Any]  # reads the keys that only this model has
    driver: Callable[[str, Any], Any]  # makes a `Driver` from the model's name and the settings
    # Whether the driver can move zero and span valves. If the settings have an attribute
    # `has_valves`, that is used instead.
    has_valves: bool = False
    # The values that `kerbwatch decode` assumes for keys that a station file would have to give.
    assumed: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class CountsFolder:
    """A folder that is watched for files of traffic counts, and how to read them."""

    path: Path
    options: ReadOptions


@dataclass(frozen=True, slots=True)
class Login:
    """A username and password for the MQTT broker."""

    username: str
    password: str = field(default="", repr=False)
    password_file: Path | None = None


@dataclass(frozen=True, slots=True)
class Site:
    """A place with instruments or imported data."""

    name: str
    role: Role
    label: str
    computer: str
    counts: CountsFolder | None = None
    login: Login | None = None  # its own login to the broker, in place of the station's


@dataclass(frozen=True, slots=True)
class Instrument:
    """One instrument, as its table in the station file describes it."""

    name: str
    site: str
    model: Model
    settings: Any  # the result of `model.read_settings`
    quantities: tuple[str, ...]  # their names, without units
    ports: Mapping[str, PortSettings]  # by the name of the link: MAIN, and for a sizer also SUPPLY
    interval_ms: int
    timeout_ms: int = 2000
    command_gap_ms: int = 0
    settling_ms: int = 5 * MINUTE_MS
    analyse: bool = True
    ignore: frozenset[str] = frozenset()  # quantities that are recorded but not analysed
    warm_up_ms: int = 0
    stuck_after_ms: int = 0
    range_limits: Mapping[str, float] = field(default_factory=dict)  # by pollutant
    check: Schedule | None = None
    control: Control = field(default_factory=Control)
    as_written: Mapping[str, str] = field(default_factory=dict)  # its keys, for the site log
    corrections: Corrections = field(default_factory=Corrections)
    declared: Declared = field(default_factory=dict)  # its pollutants that are not built in
    # The gain and offset that convert a driver's value to the standard unit, where it needs that.
    conversions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    span_error: float | None = None  # the half-width of its 95 % interval, as a fraction
    zero_errors: Mapping[str, float] = field(default_factory=dict)  # the same, by pollutant

    @property
    def analysed(self) -> list[str]:
        """The quantities that go into the site's means."""
        return [name for name in self.quantities if self.analyse and name not in self.ignore]

    @property
    def addresses(self) -> frozenset[int]:
        """Its addresses on a shared serial line. Without any, it cannot share a line."""
        return frozenset(getattr(self.settings, "addresses", ()))

    @property
    def is_followed(self) -> bool:
        """Whether its readings come from files, and not from a driver."""
        return isinstance(self.port, FilePort)

    @property
    def port(self) -> Port:
        return self.ports[MAIN].port


@dataclass(frozen=True, kw_only=True)
class Street(MethodSettings):
    """The sites from which emission factors are calculated, and the settings of the methods."""

    name: str
    kerbside: str
    background: str  # empty if it has none
    wind_site: str
    weather_sites: tuple[str, ...] = ()
    light_bore: str = ""  # in a tunnel, the street that is the bore with only light vehicles

    @property
    def sites(self) -> tuple[str, ...]:
        """The sites whose means its results depend on."""
        names = (self.kerbside, self.background, self.wind_site, *self.weather_sites)
        return tuple(dict.fromkeys(name for name in names if name))


@dataclass(frozen=True, slots=True)
class Analysis:
    """The table [analysis]."""

    interval_ms: int = 30 * MINUTE_MS
    windows_ms: tuple[int, ...] = (DAY_MS, 7 * DAY_MS, 28 * DAY_MS)
    min_coverage: float = 0.75
    min_intervals: int = 10
    size_classes: tuple[SizeClass, ...] = DEFAULT_CLASSES
    refit_ms: int = 6 * HOUR_MS  # how often the slow methods are run
    first_window_ms: int = 0  # windows that end before this time are not calculated


@dataclass(frozen=True, slots=True)
class Broker:
    """How to reach the MQTT broker."""

    host: str
    port: int = 1883
    login: Login | None = None
    tls: bool = False
    ca_file: Path | None = None  # None to trust the computer's own certificate authorities
    is_metered: bool = False  # whether cabins send less often, and compress what they send

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Influx:
    """How to reach InfluxDB. A `database` selects its version 1 write API, a `bucket` version 2."""

    url: str
    database: str = ""
    username: str = ""
    password: str = field(default="", repr=False)
    bucket: str = ""
    org: str = ""
    token: str = field(default="", repr=False)
    ca_file: Path | None = None

    def __str__(self) -> str:
        return f"{self.url} ({self.bucket or self.database})"


@dataclass(frozen=True, slots=True)
class Station:
    """A whole station file."""

    name: str
    timezone: str
    state_dir: Path
    keep_journal_ms: int
    sites: Mapping[str, Site]
    instruments: Mapping[str, Instrument]
    streets: Mapping[str, Street]
    analysis: Analysis
    broker: Broker | None  # None if the process runs its own, on loopback
    influx: Influx | None
    simulated: bool = False
    holidays: str = ""  # the country or region, like "DE-BY"
    design: str = "street"  # the kind of street that --simulate uses
    keep_store_ms: int | None = None  # None keeps everything
    archive_after_ms: int | None = None
    clock_tolerance_ms: int = MINUTE_MS
    # With the time that the write takes, a kill then loses less than a second.
    commit_interval_ms: int = 800
    page: PageSettings | None = None  # None if the live page is not served
    molar_masses_g: Mapping[str, float] = field(default_factory=dict)  # the table [molar_masses]
    cylinders: Mapping[str, Cylinder] = field(default_factory=dict)
    # For each table whose password or token file cannot be read on this computer, the reason.
    unread_secrets: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    simulation: Simulation = field(default_factory=Simulation)  # only the simulator reads it
    alarms: AlarmSettings | None = None

    @property
    def calendar(self) -> Calendar:
        return Calendar(ZoneInfo(self.timezone), self.holidays)

    @property
    def declared(self) -> Declared:
        """The pollutants that its instruments measure and that are not built in."""
        return all_declared(self.instruments.values())

    @property
    def namespace(self) -> str:
        """The part of paths and MQTT topics that keeps simulated data apart from real data."""
        return "simulated" if self.simulated else "real"

    @property
    def data_dir(self) -> Path:
        return self.state_dir / self.name / self.namespace

    @property
    def corrections(self) -> dict[str, Corrections]:
        """Each instrument's corrections, by its name."""
        return {name: instrument.corrections for name, instrument in self.instruments.items()}

    @property
    def cabins(self) -> list[str]:
        """The sites that have instruments, and so need an acquirer."""
        return [site for site in self.sites if self.instruments_at(site)]

    def require_secrets(self, *table: str) -> None:
        """Raise `InputError` if the password or token file of that table cannot be read here."""
        if table in self.unread_secrets:
            raise InputError(self.unread_secrets[table])

    def has_login(self, role: str | None) -> bool:
        """Return whether this computer has the broker login of a site, or (None) the processor."""
        return self._login_table(role) not in self.unread_secrets

    def broker_for(self, *roles: str | None) -> Broker | None:
        """Return the broker, with the login of the first role whose password this computer has.

        A role is a site's name, or None for the processor. Raises `InputError` if it has none.
        """
        role = next((role for role in roles if self.has_login(role)), roles[0])
        self.require_secrets(*self._login_table(role))
        login = self.sites[role].login if role else None
        if self.broker and login:
            return replace(self.broker, login=login)
        return self.broker

    def _login_table(self, role: str | None) -> tuple[str, ...]:
        """Return the path of the table that has the role's broker login."""
        return ("sites", role, "broker") if role and self.sites[role].login else ("broker",)

    def site_labels(self, street: Street) -> dict[str, str]:
        """Return the labels of the street's kerbside and background sites, by role."""
        sites = {"kerbside": street.kerbside, "background": street.background}
        return {role: self.sites[site].label for role, site in sites.items() if site}

    def sites_needed_for(self, street: Street) -> list[str]:
        """Return all the sites that the street's factors need, those of its light bore included."""
        sites = list(street.sites)
        if street.light_bore in self.streets:
            sites += self.streets[street.light_bore].sites
        return list(dict.fromkeys(sites))

    def instruments_at(self, site: str) -> list[Instrument]:
        return [instrument for instrument in self.instruments.values() if instrument.site == site]

    def instruments_to_average(self, site: str, stored: Iterable[str]) -> dict[str, frozenset[str]]:
        """Choose which of the instruments with stored readings go into a site's means.

        Returns each one's name with the quantities to ignore from it, in rising order of priority:
        imports, then instruments that the site used to have, then those that it has now.
        """
        current = {instrument.name: instrument for instrument in self.instruments_at(site)}
        ignored: dict[str, frozenset[str]] = {}
        for name in sorted(stored, key=lambda name: (name != IMPORTED, name in current, name)):
            if name not in current:
                ignored[name] = frozenset()
            elif current[name].analyse:
                ignored[name] = current[name].ignore
        return ignored

    def warnings(self) -> list[str]:
        """Return warnings about secrets sent unencrypted, and about inputs that methods lack.

        A missing input is not an error, since it may be imported from files.
        """
        return [*self._unencrypted_secret_warnings(), *self._missing_input_warnings()]

    def _unencrypted_secret_warnings(self) -> Iterator[str]:
        broker, influx = self.broker, self.influx
        has_login = broker and (broker.login or any(site.login for site in self.sites.values()))
        if broker and has_login and not broker.tls and broker.host not in _LOOPBACK:
            yield "the broker's passwords cross the network in the clear; set tls = true"
        if influx and (influx.password or influx.token):
            url = urlsplit(influx.url)
            if url.scheme == "http" and url.hostname not in _LOOPBACK:
                yield "InfluxDB's secret crosses the network in the clear; use https"
        if self.page:
            yield from self.page.warnings()

    def _missing_input_warnings(self) -> Iterator[str]:
        for street in self.streets.values():
            for method, site, name in _required_inputs(street):
                if not self._has_input(street, site, name):
                    yield (
                        f'street "{street.name}" has no {method} factors unless {name} is imported'
                        f' to site "{site}", where no instrument measures it'
                    )

    def _has_input(self, street: Street, site: str, name: str) -> bool:
        if name != "ldv":
            return self._measures(site, name)
        # Counts may come from any of the street's sites, as a total, or from a watched folder.
        return any(
            self.sites[other].counts
            or self._measures(other, "ldv")
            or self._measures(other, "traffic")
            for other in street.sites
        )

    def _measures(self, site: str, name: str) -> bool:
        return any(name in instrument.analysed for instrument in self.instruments_at(site))


def _required_inputs(street: Street) -> Iterator[tuple[str, str, str]]:
    """Yield (method, site, quantity) for each input that one of the street's methods requires."""
    for method in street.chosen_methods:
        inputs = [(street.kerbside, name) for name in method.kerbside_needs]
        inputs += [(street.background, name) for name in method.background_needs]
        if method.uses_dilution_model and street.geometry:
            inputs.append((street.wind_site, "wind_speed"))
        elif method.uses_dilution_model:
            inputs.append((street.kerbside, "dilution"))
        if inputs and street.sector:
            inputs.append((street.wind_site, "wind_direction"))
        for site, name in inputs:
            yield method.name, site, name
