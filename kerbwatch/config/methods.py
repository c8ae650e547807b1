"""The settings of the emission-factor methods, and how a street's table gives them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from kerbwatch.config.changes import ChangeSettings, read_change_settings
from kerbwatch.config.pmf import Pmf, read_pmf
from kerbwatch.config.section import Section
from kerbwatch.config.uncertainty import (
    CalibrationError,
    InventoryFactor,
    read_calibration_errors,
    read_inventory,
)
from kerbwatch.model.errors import suggest
from kerbwatch.model.methods import DEFAULT_METHOD, FUELS, METHODS, Method, methods_named
from kerbwatch.model.sector import Sector
from kerbwatch.model.selection import parse_days, parse_grouping, parse_hours
from kerbwatch.model.time import parse_time

# No real fleet comes near these limits. A value beyond them was given in the wrong unit.
EF_NOX_RANGE_G_KM = (0.001, 50.0)
FUEL_USE_RANGE_G_KM = (10.0, 2000.0)
WETNESS_RANGE = (0.0, 1e6)


class Exponents(NamedTuple):
    """The absorption exponents of the two sources of black carbon."""

    traffic: float = 1.0
    wood: float = 2.0


@dataclass(frozen=True, slots=True)
class Canyon:
    """The geometry of a street canyon, for the dilution model."""

    inlet_side_deg: float  # the bearing from the middle of the street straight to the inlet
    width_m: float
    height_m: float  # of the buildings behind the inlet
    opposite_height_m: float
    length_m: float = 50.0  # to the next junction, in each direction
    inlet_height_m: float = 3.0
    traffic_speed_m_s: float = 40 / 3.6  # of the traffic, in m/s
    roof_wind: float = 0.8  # the wind speed at roof level, divided by the measured one
    traffic_turbulence: float = 1.0  # a site-specific factor on the turbulence from traffic


@dataclass(frozen=True, slots=True)
class Road:
    """The geometry of an open road, for the dilution model."""

    inlet_side_deg: float  # the bearing from the middle of the road straight to the inlet
    distance_m: float  # from the centre line to the inlet
    width_m: float = 0.0
    length_m: float = 1000.0
    inlet_height_m: float = 3.0
    wind_height_m: float = 10.0
    roughness_m: float = 0.1
    source_height_m: float = 1.0
    initial_spread_m: float = 1.5
    mixing_height_m: float = 800.0


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """Which methods to run and their inputs, from a street's table or the options of `analyse`."""

    methods: tuple[str, ...] = (DEFAULT_METHOD,)
    sector: Sector | None = None
    both_sides: bool = False  # whether the two sites swap roles in the opposite wind sector
    ef_nox_g_km: float | None = None  # the whole fleet's NOx emission factor
    # In its place, factors that each hold from a time on, as (time_ms, g/km) in order of time.
    ef_nox_by_date_g_km: tuple[tuple[int, float], ...] = ()
    ef_nox_by_class_g_km: tuple[float, float] | None = None  # light, heavy
    ef_nox_by_fuel_g_km: tuple[float, float] | None = None  # gasoline, diesel
    fuel: str = FUELS[0]
    fuel_use_g_km: tuple[float, float] | None = None  # light, heavy
    diesel_share: float | None = None  # the fraction of the vehicles that burn diesel
    geometry: Canyon | Road | None = None
    pmf: Pmf = Pmf()  # noqa: RUF009 (it is frozen)
    min_plume_ppm: float = 20.0  # the smallest rise in CO2 that counts as a plume
    exponents: Exponents = Exponents()  # noqa: RUF009 (it is a tuple)
    wet_above: float = 0.5  # the road_wetness above which the road is wet
    groupings: tuple[str, ...] = ()  # by which factors are also given, such as "month"
    split_ms: int | None = None  # the time that divides the data into before and after
    change: ChangeSettings = ChangeSettings()  # noqa: RUF009 (it is frozen)
    hours: tuple[int, ...] = ()  # of the local day that are used; empty for all
    days: tuple[int, ...] = ()  # of the week that are used, with Monday as 0; empty for all
    excluded_ms: tuple[tuple[int, int], ...] = ()  # the start and end of each period left out
    ef_nox_error: float | None = None  # the relative half-width of the NOx factors' 95 % interval
    calibration_errors: tuple[CalibrationError, ...] = ()  # of two for one thing, the later holds
    inventory: tuple[InventoryFactor, ...] = ()

    @property
    def has_fleet_nox_factor(self) -> bool:
        return bool(self.ef_nox_g_km or self.ef_nox_by_date_g_km)

    @property
    def selects_times(self) -> bool:
        return bool(self.hours or self.days or self.excluded_ms)

    @property
    def chosen_methods(self) -> list[Method]:
        return methods_named(self.methods)

    @property
    def uses_plumes(self) -> bool:
        return any(method.uses_plumes for method in self.chosen_methods)

    def find_conflict(self) -> str:
        """Return why the settings contradict each other, or "" if they do not."""
        if self.both_sides and (self.sector is None or self.sector.width_deg >= 180):
            return (
                "both sides need a wind sector of under 180 degrees, from which the wind crosses"
                " the road towards the kerbside site"
            )
        if self.both_sides and isinstance(self.geometry, Canyon):
            return "the sites of a canyon cannot swap roles, as neither is upwind of the traffic"
        if self.ef_nox_g_km and self.ef_nox_by_date_g_km:
            return "give either one NOx factor for the fleet or a table of them by date, not both"
        has_nox_factor = (
            self.has_fleet_nox_factor or self.ef_nox_by_class_g_km or self.ef_nox_by_fuel_g_km
        )
        if self.ef_nox_error is not None and not has_nox_factor:
            return "the error of the NOx factor is given, but no NOx factor"
        if self.pmf.names and len(self.pmf.names) != self.pmf.factors:
            return (
                f"PMF has {self.pmf.factors} factors, so give it as many names, or as many factors"
            )
        for what, pair in (
            ("NOx factor", self.ef_nox_by_class_g_km),
            ("fuel use", self.fuel_use_g_km),
        ):
            if pair and pair[0] > pair[1]:
                return (
                    f"the {what} of light vehicles is above that of heavy ones; are they swapped?"
                )
        return ""


def validate_names(texts: Sequence[str], known: Collection[str], what: str) -> tuple[str, ...]:
    """Return the texts, or raise ValueError with a suggestion if one is not in `known`."""
    for text in texts:
        if text not in known:
            raise ValueError(f'unknown {what} "{text}"; {suggest(text, known)}')
    return tuple(texts)


def exponents_of(numbers: Sequence[float]) -> Exponents:
    """Return the pair, or raise ValueError unless it could be that of traffic and of wood."""
    if len(numbers) == 2:
        traffic, wood = numbers
        # Exponents that are close together would make the split all noise.
        if 0.5 <= traffic <= 1.5 and traffic + 0.35 <= wood <= 4:
            return Exponents(traffic, wood)
    raise ValueError(
        "give two absorption exponents, like 0.9 and 1.68: that of traffic, from 0.5 to 1.5, and"
        " then that of wood, which is at least 0.35 higher and at most 4"
    )


def read_method_settings(section: Section, zone: str) -> dict[str, Any]:
    """Read the method keys of a street's table, as keyword arguments for `MethodSettings`."""
    #: methods: Any of the [methods](methods.md) but `change`.
    methods = section.texts("methods", [DEFAULT_METHOD])
    for name in methods or [""]:  # an empty list is refused as an unknown method
        section.parse("methods", lambda text: validate_names([text], METHODS, "method"), name)
    if "change" in methods:
        section.fail(
            "methods",
            'take "change" out of methods, as it needs a longer record than a window. The station'
            " watches for a lasting shift without it, and tests the dates in"
            f" [streets.{section.name}.interventions]",
        )
    #: ef_nox: The fleet's NOx factor, as NO2. Without any, results are per gram of NOx.
    # This key is looked up first, or an error could take it for a misspelt ef_nox_hdv.
    has_ef_nox = section.has("ef_nox")
    #: by: Also give factors by these groups, like `["month", "road"]`.
    groupings = [section.parse("by", parse_grouping, text) for text in section.texts("by", [])]
    fields = {
        "methods": tuple(dict.fromkeys(methods)),
        #: both_sides: The sites swap roles in the opposite wind sector.
        "both_sides": section.switch("both_sides", False),
        #: ef_nox_ldv, ef_nox_hdv: The NOx factors of light and heavy vehicles.
        "ef_nox_by_class_g_km": _read_pair(section, "ef_nox", "ldv", "hdv", EF_NOX_RANGE_G_KM),
        #: ef_nox_gasoline, ef_nox_diesel: The NOx factors by fuel, for `pmf`.
        "ef_nox_by_fuel_g_km": _read_pair(section, "ef_nox", *FUELS, EF_NOX_RANGE_G_KM),
        #: fuel: The fuel of factors per kg.
        "fuel": section.choice("fuel", FUELS, "fuel", FUELS[0]),
        #: fuel_use_ldv, fuel_use_hdv: Fuel use, to share out a tunnel's CO2.
        "fuel_use_g_km": _read_pair(section, "fuel_use", "ldv", "hdv", FUEL_USE_RANGE_G_KM),
        #: least_plume: The smallest rise in CO2 that is a plume.
        "min_plume_ppm": section.amount("least_plume", "ppm", "20 ppm", 1, 5000),
        #: wet_above: The `road_wetness` above which the road is wet.
        "wet_above": section.number("wet_above", MethodSettings.wet_above, *WETNESS_RANGE),
        "groupings": tuple(dict.fromkeys(groupings)),
        #: split: Divides before from after, for `statistics`.
        "split_ms": section.time_ms("split", zone, 0) or None,
        "change": read_change_settings(section, zone),
        "geometry": _read_geometry(section),
        "pmf": read_pmf(section),
        "ef_nox_by_date_g_km": _read_nox_factors_by_date(section, zone),
        "calibration_errors": read_calibration_errors(section),
        "inventory": read_inventory(section),
    }
    #: hours, days: Analyse only these local times, like `"7-10,16-19"` and `"weekday"`.
    for key, parse in (("hours", parse_hours), ("days", parse_days)):
        if section.has(key):
            fields[key] = section.parsed(key, parse, "")
    #: absorption_exponents [`[1, 2]`]: Those of black carbon from traffic and from wood.
    if section.has("absorption_exponents"):
        pair = section.numbers("absorption_exponents")
        fields["exponents"] = section.parse(
            "absorption_exponents", lambda _: exponents_of(pair), ""
        )
    #: ef_nox_error: The error of the NOx factors.
    if section.has("ef_nox_error"):
        fields["ef_nox_error"] = section.amount("ef_nox_error", "%", "", 0, 100) / 100
    if has_ef_nox:
        fields["ef_nox_g_km"] = section.amount("ef_nox", "g/km", "", *EF_NOX_RANGE_G_KM)
    #: wind_sector: Analyse only these wind directions, clockwise, like `"105:225"`.
    if section.has("wind_sector"):
        fields["sector"] = section.parsed("wind_sector", Sector.parse, "")
    #: diesel_share: The share of vehicles that burn diesel.
    if section.has("diesel_share"):
        fields["diesel_share"] = section.amount("diesel_share", "%", "", 0, 100) / 100
    return fields


def _read_nox_factors_by_date(street: Section, zone: str) -> tuple[tuple[int, float], ...]:
    """Read the table `ef_nox_table`, whose keys are the dates from which each factor holds."""
    #: ef_nox_table (table): NOx factors from each date on, like `{ 2026-01-01 = "0.93 g/km" }`.
    with street.table("ef_nox_table") as table:
        factors = {
            table.parse(key, partial(parse_time, zone=zone), key): table.amount(
                key, "g/km", "", *EF_NOX_RANGE_G_KM
            )
            for key in table.keys()  # noqa: SIM118 (a Section is not a dict)
        }
    return tuple(sorted(factors.items()))


def _read_pair(
    section: Section, stem: str, first: str, second: str, limits: tuple[float, float]
) -> tuple[float, float] | None:
    """Read two amounts in g/km that must come together, such as ef_nox_ldv and ef_nox_hdv."""
    first_key, second_key = f"{stem}_{first}", f"{stem}_{second}"
    # Both are looked up, so that both count as known keys.
    has_first, has_second = section.has(first_key), section.has(second_key)
    if not (has_first or has_second):
        return None
    example = f'"{limits[1] / 25:g} g/km"'
    section.need(first_key, example)
    section.need(second_key, example)
    return (
        section.amount(first_key, "g/km", "", *limits),
        section.amount(second_key, "g/km", "", *limits),
    )


def _read_geometry(street: Section) -> Canyon | Road | None:
    is_canyon, is_road = street.has("canyon"), street.has("road")
    if is_canyon and is_road:
        street.fail("road", "it is either a canyon or a road; keep one")
    if not (is_canyon or is_road):
        return None
    with street.table("canyon" if is_canyon else "road") as section:
        #: inlet_side: The bearing from mid-street straight to the inlet.
        section.need("inlet_side", '"345 deg"')
        inlet_side_deg = section.amount("inlet_side", "deg", "", 0, 360)
        #: inlet_height: The inlet's height above the street.
        inlet_height_m = _read_metres(section, "inlet_height", 3, 0.5, 30)
        if is_canyon:
            return _read_canyon(section, inlet_side_deg, inlet_height_m)
        return _read_road(section, inlet_side_deg, inlet_height_m)


def _read_canyon(section: Section, inlet_side_deg: float, inlet_height_m: float) -> Canyon:
    #: height: The height of the buildings behind the inlet.
    height_m = _read_metres(section, "height", None, 3, 200)
    return Canyon(
        inlet_side_deg=inlet_side_deg,
        #: width: The distance between the facades.
        width_m=_read_metres(section, "width", None, 4, 200),
        height_m=height_m,
        #: opposite_height [`height`]: The height of the buildings opposite.
        opposite_height_m=_read_metres(section, "opposite_height", height_m, 3, 200),
        #: length: The distance to the next junction, each way.
        length_m=_read_metres(section, "length", 50, 5, 5000),
        inlet_height_m=inlet_height_m,
        #: speed: The traffic's speed.
        traffic_speed_m_s=section.amount("speed", "m/s", "40 km/h", 1, 45),
        #: roof_wind: Roof-level over measured wind. Factors are nearly proportional to it.
        roof_wind=section.number("roof_wind", 0.8, 0.05, 3),
        #: traffic_turbulence: Scales the turbulence that vehicles make.
        traffic_turbulence=section.number("traffic_turbulence", 1, 0.1, 3),
    )


def _read_road(section: Section, inlet_side_deg: float, inlet_height_m: float) -> Road:
    #: width, length: The road's size, with the inlet halfway along it.
    width_m = _read_metres(section, "width", 0, 0, 100)
    return Road(
        inlet_side_deg=inlet_side_deg,
        #: distance: From the centre line to the inlet.
        distance_m=_read_metres(section, "distance", None, max(width_m / 2, 1), 500),
        width_m=width_m,
        length_m=_read_metres(section, "length", 1000, 50, 20_000),
        inlet_height_m=inlet_height_m,
        #: wind_height, source_height: The heights of the anemometer and the exhaust.
        wind_height_m=_read_metres(section, "wind_height", 10, 2, 100),
        #: roughness, mixing_height: The roughness length, and the mixed layer's depth.
        roughness_m=_read_metres(section, "roughness", 0.1, 0.001, 0.3),
        source_height_m=_read_metres(section, "source_height", 1, 0.1, 5),
        #: initial_spread: The vertical spread by vehicles' wakes. Kerbside results depend strongly
        #:   on it.
        initial_spread_m=_read_metres(section, "initial_spread", 1.5, 0.1, 10),
        mixing_height_m=_read_metres(section, "mixing_height", 800, 50, 4000),
    )


def _read_metres(
    section: Section, key: str, default_m: float | None, min_m: float, max_m: float
) -> float:
    """Read a length. Without a default, the key is required."""
    if default_m is None:
        section.need(key, '"20 m"')
        return section.amount(key, "m", "", min_m, max_m)
    return section.amount(key, "m", f"{default_m} m", min_m, max_m)
