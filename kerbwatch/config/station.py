"""What a station file describes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from kerbwatch.config.checks import Schedule
from kerbwatch.config.methods import Settings
from kerbwatch.config.ports import MAIN, Line, Plug, Port
from kerbwatch.config.reading import ReadOptions
from kerbwatch.config.section import Section
from kerbwatch.model.amendments import Corrections
from kerbwatch.model.calendar import Calendar
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import Declared
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.sizes import DEFAULT_CLASSES, SizeClass
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS

USUAL_PAGE_PORT = 8280
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Role(StrEnum):
    KERBSIDE = "kerbside"
    BACKGROUND = "background"
    WEATHER = "weather"


@dataclass(frozen=True, slots=True)
class Model:
    """What the station file needs to know about one kind of instrument."""

    name: str
    quantities: tuple[str, ...]  # unless its settings have `quantities`
    line: Line | None  # None: it is reached through a broker
    interval: str  # empty: the station file must give it
    read_settings: Callable[[Section], Any]
    driver: Callable[[str, Any], Any]  # makes a `Driver` of the name and the settings
    has_valves: bool = False  # whether its driver can `switch`, unless its settings say
    # For `decode`, in place of keys that a station file must give.
    assumed: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class CountsFolder:
    path: Path
    options: ReadOptions


@dataclass(frozen=True, slots=True)
class Login:
    username: str
    password: str = field(default="", repr=False)
    password_file: Path | None = None


@dataclass(frozen=True, slots=True)
class Site:
    name: str
    role: Role
    label: str
    computer: str
    counts: CountsFolder | None = None
    login: Login | None = None  # to the broker, in place of the station's


@dataclass(frozen=True, slots=True)
class Instrument:
    name: str
    site: str
    model: Model
    settings: Any  # whatever `model.read_settings` gave
    quantities: tuple[str, ...]
    plugs: Mapping[str, Plug]
    interval_ms: int
    timeout_ms: int = 2000
    command_gap_ms: int = 0
    settling_ms: int = 5 * MINUTE_MS
    analyse: bool = True
    ignore: frozenset[str] = frozenset()  # quantities that are only recorded
    warm_up_ms: int = 0
    stuck_after_ms: int = 0
    tops: Mapping[str, float] = field(default_factory=dict)  # of its ranges, by quantity
    check: Schedule | None = None
    corrections: Corrections = field(default_factory=Corrections)
    declared: Declared = field(default_factory=dict)  # its pollutants of no built-in name
    # The gain and offset that convert a driver's value to the standard unit, where it needs that.
    conversions: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def analysed(self) -> list[str]:
        return [name for name in self.quantities if self.analyse and name not in self.ignore]

    @property
    def addresses(self) -> frozenset[int]:
        """What tells its replies from those of others on its line. Empty: it cannot share one."""
        return frozenset(getattr(self.settings, "addresses", ()))

    @property
    def port(self) -> Port:
        return self.plugs[MAIN].port


@dataclass(frozen=True, kw_only=True)
class Street(Settings):
    name: str
    kerbside: str
    background: str  # empty if it has none
    wind_site: str
    weather_sites: tuple[str, ...] = ()
    light_bore: str = ""  # another street

    @property
    def sites(self) -> tuple[str, ...]:
        """The sites whose means its results depend on."""
        names = (self.kerbside, self.background, self.wind_site, *self.weather_sites)
        return tuple(dict.fromkeys(filter(None, names)))


@dataclass(frozen=True, slots=True)
class Analysis:
    interval_ms: int = 30 * MINUTE_MS
    windows_ms: tuple[int, ...] = (DAY_MS, 7 * DAY_MS, 28 * DAY_MS)
    min_coverage: float = 0.75
    min_intervals: int = 10
    size_classes: tuple[SizeClass, ...] = DEFAULT_CLASSES
    refit_ms: int = 6 * HOUR_MS
    first_window_ms: int = 0  # those that end earlier are not worked out


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int = 1883
    login: Login | None = None
    tls: bool = False
    ca_file: Path | None = None  # None: the computer's own authorities

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Influx:
    """A `bucket` goes with the version 2 write API, a `database` with version 1."""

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
    name: str
    timezone: str
    state_dir: Path
    keep_journal_ms: int
    sites: Mapping[str, Site]
    instruments: Mapping[str, Instrument]
    streets: Mapping[str, Street]
    analysis: Analysis
    broker: Broker | None  # None: the process runs its own, on loopback
    influx: Influx | None
    simulated: bool = False
    holidays: str = ""
    design: str = "street"  # of the simulated street
    keep_store_ms: int = 730 * DAY_MS
    clock_tolerance_ms: int = MINUTE_MS
    page: tuple[str, int | None] | None = None  # its address, and its port if one is chosen
    molar_masses_g: Mapping[str, float] = field(default_factory=dict)  # of further gases
    # By the table that names it, why a file with a secret cannot be read on this computer.
    unread_secrets: Mapping[tuple[str, ...], str] = field(default_factory=dict)

    @property
    def calendar(self) -> Calendar:
        return Calendar(ZoneInfo(self.timezone), self.holidays)

    @property
    def declared(self) -> Declared:
        """The pollutants of no built-in name that its instruments measure."""
        return all_declared(self.instruments.values())

    @property
    def world(self) -> str:
        """Keeps simulated data apart from real data, on disk and on the broker."""
        return "simulated" if self.simulated else "real"

    @property
    def data_dir(self) -> Path:
        return self.state_dir / self.name / self.world

    @property
    def corrections(self) -> dict[str, Corrections]:
        return {name: one.corrections for name, one in self.instruments.items()}

    @property
    def cabins(self) -> list[str]:
        """The sites that need an acquirer."""
        return [site for site in self.sites if self.instruments_at(site)]

    def need_secrets(self, *table: str) -> None:
        if table in self.unread_secrets:
            raise InputError(self.unread_secrets[table])

    def has_login(self, role: str | None) -> bool:
        """Whether the broker's password is here, for a site or for None, the processor."""
        return self._login_table(role) not in self.unread_secrets

    def broker_for(self, *roles: str | None) -> Broker | None:
        """With the login of the first of these roles that this computer has."""
        role = next((role for role in roles if self.has_login(role)), roles[0])
        self.need_secrets(*self._login_table(role))
        login = self.sites[role].login if role else None
        return replace(self.broker, login=login) if self.broker and login else self.broker

    def _login_table(self, role: str | None) -> tuple[str, ...]:
        return ("sites", role, "broker") if role and self.sites[role].login else ("broker",)

    def labels(self, street: Street) -> dict[str, str]:
        """Of its sites, by role."""
        sites = {"kerbside": street.kerbside, "background": street.background}
        return {role: self.sites[site].label for role, site in sites.items() if site}

    def sites_behind(self, street: Street) -> list[str]:
        """Its own, and those of its light bore."""
        bore = self.streets.get(street.light_bore)
        return list(dict.fromkeys((*street.sites, *(bore.sites if bore else ()))))

    def instruments_at(self, site: str) -> list[Instrument]:
        return [instrument for instrument in self.instruments.values() if instrument.site == site]

    def sources(self, site: str, stored: Iterable[str]) -> dict[str, frozenset[str]]:
        """Of the instruments with readings, those that count, and what each is not to give.

        The later holds: the site's own over those that it had before, and those over imports.
        """
        own = {one.name: one for one in self.instruments_at(site)}
        ranked = sorted(stored, key=lambda name: (name != IMPORTED, name in own, name))
        return {
            name: own[name].ignore if name in own else frozenset()
            for name in ranked
            if name not in own or own[name].analyse
        }

    def remarks(self) -> list[str]:
        """Secrets that travel in the clear, and what the streets need and no instrument gives.

        That is no error, as it may be imported.
        """
        remarks = []
        broker, influx = self.broker, self.influx
        has_login = broker and (broker.login or any(site.login for site in self.sites.values()))
        if broker and has_login and not (broker.tls or broker.host in _LOOPBACK):
            remarks.append("the broker's passwords cross the network in the clear; set tls = true")
        if influx and (influx.password or influx.token):
            url = urlsplit(influx.url)
            if url.scheme == "http" and url.hostname not in _LOOPBACK:
                remarks.append("InfluxDB's secret crosses the network in the clear; use https")
        for street in self.streets.values():
            for method, site, name in _needs(street):
                at = street.sites if name == "ldv" else [site]
                given = {q for one in at for own in self.instruments_at(one) for q in own.analysed}
                given |= {"ldv" for one in at if self.sites[one].counts or "traffic" in given}
                if name not in given:
                    remarks.append(
                        f'street "{street.name}" has no {method} factors unless {name} is imported'
                        f' to site "{site}", where no instrument measures it'
                    )
        return remarks


def _needs(street: Street) -> Iterator[tuple[str, str, str]]:
    """Each method's name with each site and quantity that it cannot do without."""
    for method in street.chosen_methods:
        needs = [(street.kerbside, name) for name in method.kerbside_needs]
        needs += [(street.background, name) for name in method.background_needs]
        if method.uses_dilution_model and street.shape:
            needs.append((street.wind_site, "wind_speed"))
        elif method.uses_dilution_model:
            needs.append((street.kerbside, "dilution"))
        if needs and street.sector:
            needs.append((street.wind_site, "wind_direction"))
        for site, name in needs:
            yield method.name, site, name
